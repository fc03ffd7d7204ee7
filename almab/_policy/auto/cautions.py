"""What the surrogate alone would get wrong: settings that fail, and readings that look wild."""

from collections.abc import Callable

import numpy as np

from almab._policy.acquisition import first_best
from almab._policy.history import History
from almab._space.domain import Domain
from almab._space.space import Space, among
from almab._surrogate.kernels import Prior, squared_distances
from almab._surrogate.posterior import Posterior, pieces

Filter = Callable[[np.ndarray], np.ndarray]
_SMOOTHED = 400  # runs at most
_SAME_PLACE = 0.01  # in ranges


def anywhere(codes: np.ndarray) -> np.ndarray:
    return np.ones(len(codes), bool)


def likely_to_work(space: Space, history: History) -> Filter:
    """Smooth success and failure over the space, and keep to where success is the likelier."""
    if not len(history.failed):
        return anywhere
    prior = Prior.shared("matern32", 0.3 * np.sqrt(len(space.names)), 1.0, 0.1)
    stride = -(-(len(history.done) + len(history.failed)) // _SMOOTHED)
    worked, failed = history.done[::-stride], history.failed[::-stride]
    outcomes = Posterior(prior, space.features(np.vstack([worked, failed]))[None])
    outcomes.observe(np.repeat([1.0, -1.0], [len(worked), len(failed)])[None], 0.5)

    def safe(codes: np.ndarray) -> np.ndarray:
        margins = [outcomes.mean_at(space.features(part[0])[None])[0] for part in pieces(codes[None])]
        return (np.hstack(margins) > 0.2) & ~among(codes, history.failed)

    return safe


def preferred(pool: np.ndarray, prefer: Filter) -> np.ndarray:
    """The preferred part of the pool, or all of it if none is."""
    keep = prefer(pool)
    return pool[keep] if keep.any() else pool


def second_look(
    history: History, domain: Domain, wild: set[int], barred: np.ndarray
) -> tuple[np.ndarray, int] | None:
    """A wild reading may be a true, narrow peak. Gives one more run, there or nearby, and the wild trial."""
    features = domain.space.features
    for id in sorted(wild - {note.get("checks") for note in history.notes}):
        setting = np.where(domain.space.measured, domain.held, history.done[history.ids == id])
        repeated = (squared_distances(features(setting), features(history.tried)) < _SAME_PLACE**2).sum() > 1
        if repeated or (domain.fixed and not domain.allowed(setting).all()):
            continue
        if (pool := domain.candidates) is None:
            beside = domain.beside(setting.repeat(32, 0), np.random.default_rng(id), _SAME_PLACE)
            pool = np.vstack([domain.nearest(setting), beside])
        if len(pool := pool[~among(pool, barred)]):
            return pool[first_best(-squared_distances(features(setting), features(pool))[0])], id
    return None
