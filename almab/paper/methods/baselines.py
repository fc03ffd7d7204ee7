"""Designs that use no surrogate model, as methods for `Notebook.replicate`.

Pass the functions themselves, without calling them. They are `random_choice`, `equal_spacing`, `raster_scan`,
`space_filling`, `latin_hypercube` and `grid_search`.

Examples
--------
>>> from almab.paper import Notebook, baselines, problem
>>> slope = problem([0, 0.25, 0.5, 0.75, 1], truth=[1, 2, 3, 4, 5])
>>> runs = Notebook("mine", output="results").replicate(slope, {"Even": baselines.equal_spacing}, budget=3)
>>> runs.query("replicate == 0")["candidate"].tolist()
[0, 2, 4]
"""

import itertools
import math

import numpy as np

from almab.core.acquisition import first_best
from almab.core.kernels import squared_distances
from almab.paper.methods.engine import Chooser, Plan
from almab.paper.problems.definitions import Setup


def random_choice(setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
    """Choose uniformly at random, and draw again where a repeat is not allowed."""

    def choose(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        picks = rng.integers(len(setup.features), size=len(chosen))
        if setup.repeats:
            return picks
        while True:
            repeated = (chosen == picks[:, None]).any(axis=1)
            if not repeated.any():
                return picks
            picks[repeated] = rng.integers(len(setup.features), size=repeated.sum())

    return choose


def equal_spacing(setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
    """Scan the candidates in their own order, with the stride that spans them within the budget."""
    remaining: list[int] = []

    def scan(given: np.ndarray) -> np.ndarray:
        """List the positions to visit, leaving out either end if it is given already."""
        last = len(setup.features) - 1
        skipped_at_start = 1 if 0 in given else 0
        skipped_at_end = 1 if last in given else 0
        count = plan.budget - len(given)
        stops = np.linspace(0, last, skipped_at_start + count + skipped_at_end)
        stops = stops[skipped_at_start : skipped_at_start + count]
        return np.floor(stops + 0.5).astype(int)

    def choose(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not remaining:
            remaining.extend(scan(given=chosen[0]))
        return np.full(len(chosen), remaining.pop(0))

    return choose


def raster_scan(setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
    """Take the candidates one after another in their own order, for as long as the budget lasts."""
    positions = itertools.cycle(range(len(setup.features)))

    def choose(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.full(len(chosen), next(positions))

    return choose


def space_filling(setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
    """Choose the candidate that is furthest from all those chosen so far: a greedy maximin design."""
    distances = squared_distances(setup.features, setup.features)
    to_nearest_chosen: np.ndarray | None = None  # (R, A)

    def choose(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        nonlocal to_nearest_chosen
        if to_nearest_chosen is None:
            to_nearest_chosen = distances[chosen].min(axis=1, initial=distances.max())
        else:
            to_nearest_chosen = np.minimum(to_nearest_chosen, distances[chosen[:, -1]])
        return first_best(to_nearest_chosen)

    return choose


def latin_hypercube(setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
    """Draw a Latin hypercube in the unit cube for each replicate, and snap each point to the nearest candidate."""
    remaining: list[np.ndarray] = []  # Each entry is one step's points, (R, D).

    def choose(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not remaining:
            steps = plan.budget - chosen.shape[1]
            shape = (steps, len(chosen), setup.features.shape[1])
            strata = rng.random(shape).argsort(axis=0)
            within_stratum = rng.random(shape)
            remaining.extend((strata + within_stratum) / steps)
        return squared_distances(remaining.pop(), setup.features).argmin(axis=1)

    return choose


def grid_search(setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
    """Run the coarsest full factorial that has at least as many points as the budget, in random order.

    An ordered factor takes evenly spread levels. An unordered one takes a random few, drawn for each replicate.
    """
    if not setup.levels:
        raise ValueError("grid_search needs factors with levels: make the problem with benchmark(table).")
    counts = _coarsest_grid(setup.levels, plan.budget)
    remaining: list[np.ndarray] = []  # Each entry is one step's candidates, (R,).

    def shuffled_grid() -> np.ndarray:
        axes = []
        for count, available, is_ordered in zip(counts, setup.levels, setup.ordered, strict=True):
            if is_ordered:
                cell_centres = (np.arange(count) + 0.5) * available / count
                axes.append(cell_centres.astype(int))
            else:
                axes.append(rng.permutation(available)[:count])
        grid = np.ravel_multi_index(np.ix_(*axes), setup.levels)
        return rng.permutation(grid.ravel())

    def choose(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not remaining:
            grids = np.array([shuffled_grid() for _ in chosen])
            remaining.extend(grids.T)
        return remaining.pop()

    return choose


def _coarsest_grid(available: tuple[int, ...], points: int) -> list[int]:
    """Count the levels of each factor, adding one at a time to the factor that has fewest and can take more."""
    counts = [1] * len(available)
    while math.prod(counts) < points:
        with_room = [factor for factor, count in enumerate(counts) if count < available[factor]]
        coarsest = min(with_room or range(len(counts)), key=lambda factor: counts[factor])
        counts[coarsest] += 1
    return counts
