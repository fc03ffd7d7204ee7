"""Many replicates of a study on finite candidates at once, on the virtual clock.

R replicates, A candidates, n evaluations in the order sent out. Larger values are better.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from almab._kernels import Prior
from almab.paper.streams import NOISE, Streams

_METHOD_STREAM = 2


@dataclass(frozen=True)
class Setup:
    """All that a method may know. Without a `prior` it fits its own; a `mean` of None is that of the readings."""

    features: np.ndarray  # (A, D)
    prior: Prior | None = None
    mean: float | None = None
    repeats: bool = False
    levels: tuple[int, ...] = ()  # of each factor, where the candidates are a full factorial
    ordered: tuple[bool, ...] = ()


@dataclass(frozen=True)
class Case:
    """A problem with its truth. `truth` and `given` have a row per replicate, or one for all."""

    setup: Setup
    truth: np.ndarray  # (R or 1, A)
    noise_sd: float = 0.0
    given: np.ndarray = field(default_factory=lambda: np.empty((1, 0), int))  # known at time zero
    readings: np.ndarray | None = None  # (A, 6) measured repeats, which replace the truth as the base of a reading
    durations: np.ndarray | None = None  # (A,)

    def true_values(self, chosen: np.ndarray, first: int = 0) -> np.ndarray:
        """`first` is the replicate of `chosen`'s first row."""
        return np.take_along_axis(rows_for(self.truth, range(first, first + len(chosen))), chosen, 1)

    def reading(self, chosen: np.ndarray, noise: np.ndarray, first: int = 0) -> np.ndarray:
        if self.readings is None:
            return self.true_values(chosen, first) + self.noise_sd * noise
        # The draw's later digits are uniform and say nothing of its size, so one draw serves twice.
        repeat = (np.abs(noise) * 6e3).astype(int) % self.readings.shape[1]
        return self.readings[chosen, repeat] + self.noise_sd * noise


def rows_for(array: np.ndarray, replicates: range) -> np.ndarray:
    if len(array) == 1:
        return np.broadcast_to(array, (len(replicates), array.shape[1]))
    return array[replicates.start : replicates.stop]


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

    def in_finishing_order(self) -> "Runs":
        order = np.argsort(self.finished, axis=1, kind="stable")
        return Runs(*(np.take_along_axis(array, order, 1) for array in (self.chosen, self.values, self.finished)))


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
