"""The replicate engine, which simulates many independent runs of one method side by side.

The runs choose among a finite list of candidates, and their workers keep simulated time. Throughout this
folder R is the number of replicates, A that of candidates, D that of features, and n that of evaluations,
counted in the order in which they are sent out. Larger readings are better.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from almab.paper.problems.definitions import Case, Setup, rows_for
from almab.paper.problems.streams import METHOD, NOISE, Streams


@dataclass(frozen=True)
class Plan:
    """The resources of one run.

    The `budget` counts evaluations, including the points that the problem gives at the start. If the plan is
    `synchronous`, each batch of `workers` evaluations waits for the slowest of the batch before it.
    One coordinator sends out all the evaluations, one at a time, and each keeps it busy for the time `overhead`.
    """

    budget: int
    workers: int = 1
    synchronous: bool = False
    overhead: float = 0.0


@dataclass(frozen=True)
class Runs:
    """What R runs did. Each array has the shape (R, n)."""

    chosen: np.ndarray  # the position of each evaluation among the candidates
    values: np.ndarray  # its noisy reading
    finished: np.ndarray  # the time at which it ended

    @classmethod
    def joined(cls, parts: list["Runs"]) -> "Runs":
        """Stack blocks of replicates into one."""
        return cls(
            chosen=np.vstack([part.chosen for part in parts]),
            values=np.vstack([part.values for part in parts]),
            finished=np.vstack([part.finished for part in parts]),
        )


# A chooser is given the candidates chosen so far (R, n) and their readings (R, n), which are NaN where
# they are pending. It returns the next candidate of each replicate (R,).
Chooser = Callable[[np.ndarray, np.ndarray], np.ndarray]
# A method makes a fresh chooser for each block of replicates, so a chooser may keep state between steps.
Method = Callable[[Setup, Plan, np.random.Generator], Chooser]


def simulate(case: Case, method: Method, plan: Plan, streams: Streams, replicates: range) -> Runs:
    """Run `method` on `case` for each of `replicates`.

    At each step the worker that is free first takes the next evaluation, and the method sees only the
    readings that have ended by then.
    """
    count = len(replicates)
    rows = np.arange(count)
    noise = streams.normal(NOISE, replicates, plan.budget)
    durations = streams.durations(replicates, plan.budget)
    choose = method(case.setup, plan, np.random.default_rng([streams.seed, METHOD, replicates.start]))

    chosen = np.zeros((count, plan.budget), int)
    values = np.zeros((count, plan.budget))
    finished = np.zeros((count, plan.budget))
    given = case.given.shape[1]
    chosen[:, :given] = rows_for(case.given, replicates)
    values[:, :given] = case.reading(chosen[:, :given], noise[:, :given], replicates.start)

    free_at = np.zeros((count, plan.workers))
    coordinator_free_at = np.zeros(count)
    for step in range(given, plan.budget):
        if plan.synchronous and (step - given) % plan.workers == 0:
            free_at[:] = free_at.max(axis=1, keepdims=True)
        worker = free_at.argmin(axis=1)
        now = np.maximum(free_at[rows, worker], coordinator_free_at)

        has_ended = finished[:, :step] <= now[:, None]
        known_values = np.where(has_ended, values[:, :step], np.nan)
        chosen[:, step] = choose(chosen[:, :step], known_values)
        values[:, [step]] = case.reading(chosen[:, [step]], noise[:, [step]], replicates.start)

        duration = durations[:, step] if case.durations is None else case.durations[chosen[:, step]]
        coordinator_free_at = now + plan.overhead
        finished[:, step] = coordinator_free_at + duration
        free_at[rows, worker] = finished[:, step]
    return Runs(chosen, values, finished)


def blocks(replicates: int, size: int) -> list[range]:
    """Split the replicates into jobs of a fixed size, so that results do not depend on the number of cores."""
    return [range(start, min(start + size, replicates)) for start in range(0, replicates, size)]


def rule(choose: Callable[[np.ndarray, np.ndarray, np.ndarray, np.random.Generator], int]) -> Method:
    """Make a method from your own function, which chooses the next point of one run.

    The runs of such a method are never cached, so an edit to the function takes effect at once.

    Parameters
    ----------
    choose : callable
        It is called as `choose(candidates, tried, readings, rng)`, and returns a position in `candidates`,
        which has the shape (A, D). `tried` (n,) holds the positions chosen so far and `readings` (n,) their
        results, where larger is better and NaN is pending. `rng` is a NumPy random generator.

    Returns
    -------
    Method
        A method for `Notebook.replicate`.

    Examples
    --------
    >>> from almab.paper import Notebook, problem, rule
    >>> @rule
    ... def left_to_right(candidates, tried, readings, rng):
    ...     return len(tried)
    >>> slope = problem([0, 0.5, 1], truth=[1, 2, 3])
    >>> runs = Notebook("mine", output="results").replicate(slope, {"Mine": left_to_right}, budget=3)
    >>> runs.query("replicate == 0")["candidate"].tolist()
    [0, 1, 2]
    """

    def start(setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
        # The user's function gets copies, so that it cannot alter the problem or the record of the run.
        candidates = setup.features.copy()
        last = len(candidates) - 1

        def choose_for_one(tried: np.ndarray, readings: np.ndarray) -> int:
            position = choose(candidates, tried.copy(), readings, rng)
            if not isinstance(position, Integral) or not 0 <= position <= last:
                raise ValueError(f"{choose.__name__} must return a position from 0 to {last}: {position!r}.")
            return position

        def choose_for_all(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
            return np.array([choose_for_one(*run) for run in zip(chosen, values, strict=True)])

        return choose_for_all

    return start
