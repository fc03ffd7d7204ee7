"""Many replicates of a study on finite candidates at once, on the virtual clock.

R replicates, A candidates, n evaluations in the order sent out. Larger values are better.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from almab.paper.problems.definitions import Case, Setup, rows_for
from almab.paper.problems.streams import NOISE, Streams

_METHOD_STREAM = 2


@dataclass(frozen=True)
class Plan:
    """`budget` includes the given points."""

    budget: int
    workers: int = 1
    synchronous: bool = False


@dataclass(frozen=True)
class Runs:
    chosen: np.ndarray  # (R, n) candidates
    values: np.ndarray  # (R, n) readings
    finished: np.ndarray  # (R, n) times

    @classmethod
    def joined(cls, parts: list["Runs"]) -> "Runs":
        return cls(
            *(np.vstack([getattr(part, name) for part in parts]) for name in ("chosen", "values", "finished"))
        )


# (chosen so far, their readings with NaN where pending) -> the next candidate of each replicate
Chooser = Callable[[np.ndarray, np.ndarray], np.ndarray]
Method = Callable[[Setup, Plan, np.random.Generator], Chooser]


def simulate(case: Case, method: Method, plan: Plan, streams: Streams, replicates: range) -> Runs:
    count, given = len(replicates), case.given.shape[1]
    noise, durations = streams.normal(NOISE, replicates, plan.budget), streams.durations(replicates, plan.budget)
    choose = method(case.setup, plan, np.random.default_rng([streams.seed, _METHOD_STREAM, replicates.start]))
    chosen, values, finished = np.zeros(noise.shape, int), np.zeros(noise.shape), np.zeros(noise.shape)
    chosen[:, :given] = rows_for(case.given, replicates)
    values[:, :given] = case.reading(chosen[:, :given], noise[:, :given], replicates.start)
    free_at, everyone = np.zeros((count, plan.workers)), np.arange(count)
    for step in range(given, plan.budget):
        if plan.synchronous and (step - given) % plan.workers == 0:
            free_at[:] = free_at.max(1, keepdims=True)
        worker = free_at.argmin(1)
        now = free_at[everyone, worker]
        known = np.where(finished[:, :step] <= now[:, None], values[:, :step], np.nan)
        chosen[:, step] = choose(chosen[:, :step], known)
        values[:, [step]] = case.reading(chosen[:, [step]], noise[:, [step]], replicates.start)
        taken = durations[:, step] if case.durations is None else case.durations[chosen[:, step]]
        finished[:, step] = free_at[everyone, worker] = now + taken
    return Runs(chosen, values, finished)


def blocks(replicates: int, size: int) -> list[range]:
    """Jobs have a fixed size, so results do not depend on how many cores share them."""
    return [range(start, min(start + size, replicates)) for start in range(0, replicates, size)]


def rule(choose: Callable[[np.ndarray, np.ndarray, np.ndarray, np.random.Generator], int]) -> Method:
    """Make a method of a function that picks for one run: `choose(candidates, tried, readings, rng)`.

    It returns a position in `candidates`. `tried` holds the positions so far, and `readings` their
    results: larger is better, and NaN is pending.
    """

    def start(setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
        def checked(tried: np.ndarray, readings: np.ndarray) -> int:
            position, count = choose(candidates, tried.copy(), readings, rng), len(candidates)
            if not isinstance(position, Integral) or not 0 <= position < count:
                raise ValueError(f"{choose.__name__} must return a position from 0 to {count - 1}: {position!r}.")
            return position

        candidates = setup.features.copy()
        return lambda chosen, values: np.array(list(map(checked, chosen, values)))

    return start
