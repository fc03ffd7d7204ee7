"""The two forms of a problem.

The replicate engine runs a `Case`, which is a finite list of candidates, and shows its methods only the `Setup`.
An ask-and-tell optimiser is shown a `Task`, which has named factors. R is the number of replicates, A that of
candidates, and D that of features. Larger values are better.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from almab._optimiser.space.factors.kinds import Factor
from almab._optimiser.space.space import Params
from almab.core.kernels import Prior

# Under this key a setting may give its position among the candidates. No factor's name starts with a space.
ROW = " row"
# A normal draw times this has a whole part whose remainder is nearly uniform, and says nothing of its size.
_LATER_DIGITS = 6e3


@dataclass(frozen=True)
class Setup:
    """All that a method may know of a `Case`."""

    features: np.ndarray  # The candidates, (A, D).
    prior: Prior | None = None  # Without a fixed prior, a method fits its own.
    mean: float | None = None  # The prior mean. None stands for the mean of the readings.
    repeats: bool = False  # Whether a candidate may be chosen more than once.
    # For a full factorial, these give each factor's number of levels, and whether they have an order.
    levels: tuple[int, ...] = ()
    ordered: tuple[bool, ...] = ()


@dataclass(frozen=True)
class Case:
    """A problem together with its truth, which only the engine and the scores may see.

    `truth` and `given` have a row for each replicate, or one row for all. If the goal is to minimise, then
    `truth`, `readings` and `optimum` are stored negated.
    """

    setup: Setup
    truth: np.ndarray  # The noise-free values, (R or 1, A).
    noise_sd: float = 0.0
    given: np.ndarray = field(default_factory=lambda: np.empty((1, 0), int))  # The positions read at time zero.
    readings: np.ndarray | None = (
        None  # Measured repeats (A, repeats), which a reading uses in place of the truth.
    )
    durations: np.ndarray | None = None  # Measured durations (A,), in place of random ones.
    goal: str = "maximize"
    optimum: float | None = None  # Regret is measured from this, or else from the best candidate.

    @property
    def sign(self) -> float:
        """The factor that turns stored values back into the user's."""
        return sign_of(self.goal)

    def assuming(self, **changes: Any) -> Self:
        """Make the same problem with a change to what the methods are told.

        Parameters
        ----------
        **changes
            Another prior `mean`, another rule on `repeats`, or other `features` for the GP to see.

        Returns
        -------
        Case
            A changed copy of the problem.

        Examples
        --------
        >>> from almab.paper import problem
        >>> problem([0, 0.5, 1], truth=[1, 2, 3]).assuming(repeats=True).setup.repeats
        True
        """
        if changes.get("mean") is not None:
            changes["mean"] *= self.sign  # Methods always maximise, so they see a minimised response negated.
        return replace(self, setup=replace(self.setup, **changes))

    def true_values(self, chosen: np.ndarray, first: int = 0) -> np.ndarray:
        """Look up the truth at the positions `chosen` (R, n), whose first row is the replicate `first`."""
        truth = rows_for(self.truth, range(first, first + len(chosen)))
        return np.take_along_axis(truth, chosen, axis=1)

    def reading(self, chosen: np.ndarray, noise: np.ndarray, first: int = 0) -> np.ndarray:
        """Simulate readings at the positions `chosen` (R, n), from the standard normal draws `noise` (R, n)."""
        if self.readings is None:
            return self.true_values(chosen, first) + self.noise_sd * noise
        # One draw serves twice: its later digits choose among the measured repeats.
        repeat = (np.abs(noise) * _LATER_DIGITS).astype(int) % self.readings.shape[1]
        return self.readings[chosen, repeat] + self.noise_sd * noise


@dataclass(frozen=True)
class Task:
    """All that an ask-and-tell optimiser may know of its problem."""

    space: dict[str, Factor]
    budget: int
    workers: int
    given: tuple[Params, ...] = ()  # The settings that are read at time zero.
    fidelities: tuple[float, ...] = (1.0,)  # The shares of a full evaluation that may be asked for, rising.
    features: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # The candidates (A, D), if listed.


def sign_of(goal: str) -> float:
    """Return the factor that makes larger values better."""
    return -1.0 if goal == "minimize" else 1.0


def rows_for(array: np.ndarray, replicates: range) -> np.ndarray:
    """Take the rows of these replicates from an array that has a row for each replicate, or one row for all."""
    if len(array) == 1:
        return np.broadcast_to(array, (len(replicates), array.shape[1]))
    return array[replicates.start : replicates.stop]
