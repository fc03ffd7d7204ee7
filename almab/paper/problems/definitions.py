"""The two shapes of a problem: a `Case` on finite candidates, and a `Task` over factors.

R replicates, A candidates. Larger values are better.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from almab._space.factors import Factor
from almab._space.space import Params
from almab._surrogate.kernels import Prior

ROW = " row"  # in place of factors, a setting may name its candidate. No factor's name starts with a space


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
    """A problem with its truth. `truth` and `given` have a row per replicate, or one for all.

    Regret is measured from `optimum`, or else from the best candidate.
    """

    setup: Setup
    truth: np.ndarray  # (R or 1, A)
    noise_sd: float = 0.0
    given: np.ndarray = field(default_factory=lambda: np.empty((1, 0), int))  # known at time zero
    readings: np.ndarray | None = None  # (A, 6) measured repeats, which replace the truth as the base of a reading
    durations: np.ndarray | None = None  # (A,)
    goal: str = "maximize"  # to minimise, `truth` and `readings` are stored negated
    optimum: float | None = None

    @property
    def sign(self) -> float:
        return -1.0 if self.goal == "minimize" else 1.0

    def assuming(self, **changes: Any) -> Self:
        """With another prior `mean`, rule on `repeats`, or `features` for the GP."""
        return replace(self, setup=replace(self.setup, **changes))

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
class Task:
    """What an optimiser may know of its problem."""

    space: dict[str, Factor]
    budget: int
    workers: int
    given: tuple[Params, ...] = ()
    fidelities: tuple[float, ...] = (1.0,)
    features: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # of candidates, if it has a list
