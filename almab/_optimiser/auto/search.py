"""Maximise a score over the allowed settings, by a random local search of our own.

It needs no gradient, and only `Domain` knows what is allowed, so the same search suits every kind of space.
"""

from collections.abc import Callable, Iterable

import numpy as np

from almab._optimiser.space.sampling.domain import Domain

Score = Callable[[np.ndarray], np.ndarray]  # from codes (S, F) to scores (S,), where larger is better
Filter = Callable[[np.ndarray], np.ndarray]  # from codes (S, F) to a mask (S,) of those to keep

# In each round the best setting gets half of the neighbours, and the next three share the rest, in case they
# lie on a higher peak.
_NEIGHBOURS = 40
_PARENT_RANKS = np.resize([0, 1, 0, 2, 0, 3], _NEIGHBOURS)


def local_search(
    score: Score, keep: Filter, domain: Domain, pool: np.ndarray, rng: np.random.Generator, radii: Iterable[float]
) -> np.ndarray:
    """The settings of `pool` and those found near its best, ranked with the best first.

    There is one round for each of `radii`, which are shares of the factors' ranges. A new setting counts only if
    it passes `keep`. If the domain lists its candidates, `pool` is merely ranked.
    """
    scores = score(pool)
    if domain.candidates is None:
        for radius in radii:
            parents = pool[best_first(scores)[_PARENT_RANKS % len(pool)]]
            neighbours = domain.neighbours(parents, rng, radius)
            if len(neighbours):
                neighbours = neighbours[keep(neighbours)]
            if len(neighbours):
                pool = np.vstack([pool, neighbours])
                scores = np.append(scores, score(neighbours))
    return pool[best_first(scores)]


def best_first(scores: np.ndarray) -> np.ndarray:
    """Positions in order of falling score. Near ties go to the first, whatever the CPU's rounding."""
    return np.argsort(-scores.round(8), kind="stable")
