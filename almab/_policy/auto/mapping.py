"""Plan the readings that leave the least variance: greedy choices, then exchanges."""

from collections.abc import Sequence

import numpy as np

from almab._policy.acquisition import first_best, variance_reduction
from almab._surrogate.posterior import Posterior, pieces

_SWEEPS = 4


class _Design:
    """Covariances among candidates, and with the reference points, given the readings planned so far."""

    def __init__(self, posterior: Posterior, points: np.ndarray, reference: np.ndarray) -> None:
        belief = posterior.at(points[None])
        self._among = posterior.covariance(belief, belief)[0]
        across = posterior.covariance(belief, posterior.at(reference[None]))[0]
        self._overlap = across @ across.T / len(reference)
        self._noise = max(posterior.prior.noise.item(), 1e-6 * posterior.prior.variance.item())

    def gains(self, planned: list[int]) -> np.ndarray:
        """The fall in mean variance from one more reading at each candidate."""
        among, overlap = self._among[planned], self._overlap[planned]
        explained = np.linalg.inv(among[:, planned] + self._noise * np.eye(len(planned))) @ among
        squares = self._overlap.diagonal() + (explained * (overlap[:, planned] @ explained - 2 * overlap)).sum(0)
        return squares / (np.maximum(self._among.diagonal() - (explained * among).sum(0), 0) + self._noise)


def shortlist(
    posterior: Posterior, points: np.ndarray, reference: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Up to `size` positions in `points` to plan among: the most useful alone, and a random half."""
    if len(points) <= size:
        return np.arange(len(points))
    over = posterior.at(reference[None])
    gains = np.hstack([variance_reduction(posterior, posterior.at(part), over) for part in pieces(points[None])])[
        0
    ]
    return np.union1d(
        np.argsort(-gains.round(12), kind="stable")[: size // 2], rng.integers(len(points), size=size // 2)
    )


def plan_readings(
    posterior: Posterior,
    points: np.ndarray,
    reference: np.ndarray,
    count: int,
    repeats: bool,
    start: Sequence[int] = (),
) -> list[int]:
    """Positions in `points` (S, D), the most useful first, in case the study ends early."""
    design = _Design(posterior, points, reference)

    def best_beside(planned: list[int], among: list[int] | None = None) -> int:
        gains = design.gains(planned)
        if among is None and not repeats:
            gains[planned] = -np.inf
        return (
            int(first_best(gains, gains.max())) if among is None else among[first_best(gains[among], gains.max())]
        )

    plan = list(start)
    while len(plan) < (count if repeats else min(count, len(points))):
        plan.append(best_beside(plan))
    for _ in range(_SWEEPS):
        before = list(plan)
        for slot in range(len(plan)):
            plan[slot] = best_beside(plan[:slot] + plan[slot + 1 :])
        if plan == before:
            break
    ordered: list[int] = []
    while plan:
        ordered.append(best_beside(ordered, plan))
        plan.remove(ordered[-1])
    return ordered
