"""Designs that use no surrogate, as methods for the replicate engine."""

import itertools
import math

import numpy as np

from almab._policy.acquisition import first_best
from almab._surrogate.kernels import squared_distances
from almab.paper.methods.engine import Chooser, Plan
from almab.paper.problems.definitions import Setup


def random_choice(setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
    def choose(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        picks, again = np.zeros(len(chosen), int), np.ones(len(chosen), bool)
        while again.any():
            picks[again] = rng.integers(len(setup.features), size=again.sum())
            again = (chosen == picks[:, None]).any(1) & (not setup.repeats)
        return picks

    return choose


def equal_spacing(setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
    """A scan of the candidates in raster order, with the stride that spans them within the budget."""
    scan: list[int] = []

    def choose(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not scan:  # the ends are left out where they are given already
            last, first_given, last_given = (
                len(setup.features) - 1,
                0 in chosen[0],
                len(setup.features) - 1 in chosen[0],
            )
            stops = np.linspace(0, last, plan.budget - chosen.shape[1] + first_given + last_given)
            scan.extend(np.floor(stops[first_given : len(stops) - last_given] + 0.5).astype(int))
        return np.full(len(chosen), scan.pop(0))

    return choose


def raster_scan(setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
    """The candidates in their own order, for as long as the budget lasts."""
    position = itertools.count()
    return lambda chosen, values: np.full(len(chosen), next(position) % len(setup.features))


def space_filling(setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
    """The candidate furthest from all chosen so far."""
    distances = squared_distances(setup.features, setup.features)
    nearest: list[np.ndarray] = []

    def choose(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        earlier = nearest.pop() if nearest else distances[chosen].min(1, initial=distances.max())
        nearest.append(np.minimum(earlier, distances[chosen[:, -1]]) if chosen.size else earlier)
        return first_best(nearest[0])

    return choose


def latin_hypercube(setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
    """A fresh design per replicate, each point snapped to the nearest candidate."""
    design: list[np.ndarray] = []

    def choose(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not design:
            shape = plan.budget - chosen.shape[1], len(chosen), setup.features.shape[1]
            design.extend((rng.random(shape).argsort(0) + rng.random(shape)) / shape[0])
        return squared_distances(design.pop(), setup.features).argmin(1)

    return choose


def grid_search(setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
    """The coarsest full factorial with at least as many points as the budget, in random order.

    Ordered factors take evenly spread levels; unordered ones a random few, drawn per replicate.
    """
    if not setup.levels:
        raise ValueError("grid_search needs factors with levels: make the problem with benchmark(table).")
    counts = [1] * len(setup.levels)
    while math.prod(counts) < plan.budget:
        counts[min(range(len(counts)), key=lambda f: (counts[f] == setup.levels[f], counts[f]))] += 1
    design: list[np.ndarray] = []

    def one_design() -> np.ndarray:
        axes = [
            ((np.arange(count) + 0.5) * size / count).astype(int) if ordered else rng.permutation(size)[:count]
            for count, size, ordered in zip(counts, setup.levels, setup.ordered, strict=True)
        ]
        return rng.permutation(np.ravel_multi_index(np.ix_(*axes), setup.levels).ravel())

    def choose(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not design:
            design.extend(np.array([one_design() for _ in chosen]).T)
        return design.pop()

    return choose
