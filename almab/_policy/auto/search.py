"""Find the allowed setting with the best score. Only `Domain` knows what is allowed, so this suits every space."""

from collections.abc import Callable

import numpy as np

from almab._policy.auto.cautions import Filter
from almab._space.domain import Domain

Score = Callable[[np.ndarray], np.ndarray]  # codes -> larger is better
_PARENTS, _CHILDREN = 4, 40


def refine(
    score: Score, wanted: Filter, domain: Domain, pool: np.ndarray, rng: np.random.Generator, radii: np.ndarray
) -> np.ndarray:
    """`pool`, best first, joined by the `wanted` neighbours of its best within each of `radii` in turn."""
    values = score(pool)
    for radius in radii if domain.candidates is None else ():
        parents = pool[_ranked(values)[:_PARENTS]]
        children = domain.beside(parents[np.resize([0, 1, 0, 2, 0, 3], _CHILDREN) % len(parents)], rng, radius)
        if len(children) and len(children := children[wanted(children)]):
            pool, values = np.vstack([pool, children]), np.append(values, score(children))
    return pool[_ranked(values)]


def _ranked(values: np.ndarray) -> np.ndarray:
    return np.argsort(-values.round(8), kind="stable")  # near ties go to the first, whatever the CPU's rounding
