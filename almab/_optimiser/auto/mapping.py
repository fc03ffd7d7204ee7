"""For the goal "map": plan the readings that leave the least integrated posterior variance (IPV).

The criterion is that of Seo et al. (2000). We plan several readings at once: first greedily, and then by
exchanging each in turn for the best one given the others.
"""

from collections.abc import Sequence

import numpy as np

from almab.core.acquisition import first_best, variance_reduction
from almab.core.posterior import Posterior, chunks

_MOST_SWEEPS = 4  # of exchanges over the whole plan, which caps the time
_LEAST_NOISE = 1e-6  # times the signal variance, so that a plan with repeats can be inverted


class _VarianceReduction:
    """The fall in IPV from a reading at each of S candidates, given any readings that are already planned."""

    def __init__(self, posterior: Posterior, points: np.ndarray, reference: np.ndarray) -> None:
        belief = posterior.at(points[None])
        with_reference = posterior.covariance(belief, posterior.at(reference[None]))[0]
        self._covariance = posterior.covariance(belief, belief)[0]  # (S, S)
        # (S, S): the mean, over the reference points, of the product of two candidates' covariances with them.
        self._overlap = with_reference @ with_reference.T / len(reference)
        self._noise = max(posterior.prior.noise.item(), _LEAST_NOISE * posterior.prior.variance.item())

    def given(self, planned: list[int]) -> np.ndarray:
        """The fall (S,), once the candidates at the positions `planned` have been read."""
        covariance = self._covariance[planned]
        overlap = self._overlap[planned]
        gram = covariance[:, planned] + self._noise * np.eye(len(planned))
        weights = np.linalg.inv(gram) @ covariance  # (planned, S), which predict each candidate from the plan
        overlap_change = (weights * (overlap[:, planned] @ weights - 2 * overlap)).sum(0)
        variance = np.maximum(self._covariance.diagonal() - (weights * covariance).sum(0), 0)
        return (self._overlap.diagonal() + overlap_change) / (variance + self._noise)


def shortlist(
    posterior: Posterior, points: np.ndarray, reference: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """At most `size` positions in `points` (S, D) to plan among: half the most useful alone, half at random."""
    if len(points) <= size:
        return np.arange(len(points))
    reference_belief = posterior.at(reference[None])
    reductions = np.hstack(
        [variance_reduction(posterior, posterior.at(chunk), reference_belief)[0] for chunk in chunks(points[None])]
    )
    most_useful = np.argsort(-reductions.round(12), kind="stable")[: size // 2]
    return np.union1d(most_useful, rng.integers(len(points), size=size // 2))


def plan_readings(
    posterior: Posterior,
    points: np.ndarray,
    reference: np.ndarray,
    count: int,
    repeats: bool,
    start: Sequence[int] = (),
) -> list[int]:
    """The positions in `points` (S, D) of `count` readings that leave the least variance over `reference`.

    The search begins with the positions `start`. The most useful comes first, in case the study ends early.
    """
    reduction = _VarianceReduction(posterior, points, reference)

    def best_addition(planned: list[int]) -> int:
        gains = reduction.given(planned)
        if not repeats:
            gains[planned] = -np.inf
        return int(first_best(gains, gains.max()))

    if not repeats:
        count = min(count, len(points))
    plan = list(start)
    while len(plan) < count:
        plan.append(best_addition(plan))

    for _ in range(_MOST_SWEEPS):
        before = list(plan)
        for slot in range(len(plan)):
            plan[slot] = best_addition(plan[:slot] + plan[slot + 1 :])
        if plan == before:
            break

    ordered: list[int] = []
    while plan:
        gains = reduction.given(ordered)
        ordered.append(plan.pop(first_best(gains[plan], gains.max())))
    return ordered
