"""Drive one ask-and-tell optimiser through the library's own loop, in simulated time.

This is the route for methods that the replicate engine cannot run side by side, such as Optuna's.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from almab._optimiser.space.space import Params
from almab.core.errors import Exhausted
from almab.core.virtual_clock import VirtualClock
from almab.core.wait_for_any import Outcome, run_loop
from almab.paper.methods.engine import Runs
from almab.paper.problems.definitions import Task
from almab.paper.problems.streams import NOISE, Streams

COST_TOLERANCE = 1e-9  # Fidelities such as 1/3 add up to a whole evaluation only to within rounding.
_SEED_STRIDE = 100_003  # It exceeds any number of replicates, so neighbouring seeds share no optimiser's seed.
_SEED_LIMIT = 2**31  # Some optimisers take seeds of 32 bits only.


class Optimiser(Protocol):
    """What `drive` needs of an optimiser, which maximises. A value is a number, or a dict of several responses."""

    def add(self, params: Params, value: Any) -> None:
        """Take a result that was not asked for."""

    def ask(self) -> tuple[Params, float]:
        """Return the next setting and its fidelity, which is a share of a full evaluation."""

    def tell(self, id: int, value: Any) -> None:
        """Take the result of an ask. Asks are numbered from 0."""

    def recommend(self) -> Params:
        """Return the setting that the optimiser believes to be best."""


@dataclass
class Trace:
    """One run, in the order in which its evaluations were sent. `cpu_seconds` is the optimiser's time per ask."""

    params: list[Params] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    fidelities: list[float] = field(default_factory=list)
    finished: list[float] = field(default_factory=list)
    cpu_seconds: float = 0.0
    recommended: Params = field(default_factory=dict)

    def as_runs(self, position: Callable[[Params], int]) -> Runs:
        """Express the run as one replicate of the engine. `position` finds a setting among the candidates."""
        chosen = [position(params) for params in self.params]
        return Runs(np.array([chosen]), np.array([self.values]), np.array([self.finished]))


# A maker builds an optimiser from a task and a seed.
Maker = Callable[[Task, int], Optimiser]
# A measure takes a setting, a fidelity, a standard normal draw for the noise and a log-normal draw of mean 1
# for the duration. It returns the reading and the duration.
Measure = Callable[[Params, float, float, float], tuple[Any, float]]
# A job is the number of its ask, the setting and the fidelity.
Job = tuple[int, Params, float]


class Budgeted:
    """Presents an optimiser to `run_loop`, and stops it when `budget` full evaluations are spent.

    `cheapest` is the lowest fidelity that it may ask for. `spend` is told the CPU seconds of each decision.
    """

    def __init__(
        self,
        optimiser: Optimiser,
        budget: float,
        cheapest: float = 1.0,
        spend: Callable[[float], None] | None = None,
    ) -> None:
        self._optimiser = optimiser
        self._budget_left = budget + COST_TOLERANCE
        self._cheapest = cheapest
        self._spend = spend
        self.asked = 0
        self.cpu_seconds = 0.0

    def ask(self) -> tuple[int, Job]:
        if self._budget_left < self._cheapest:
            raise Exhausted("The budget was reached.")
        with self._timed():
            params, fidelity = self._optimiser.ask()
        id = self.asked
        self.asked += 1
        self._budget_left -= fidelity
        if self._budget_left < 0:
            raise Exhausted("The budget was reached.")
        return id, (id, params, fidelity)

    def tell(self, outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            with self._timed():
                self._optimiser.tell(outcome.id, outcome.value)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        started = time.process_time()
        yield
        seconds = time.process_time() - started
        self.cpu_seconds += seconds
        if self._spend is not None:
            self._spend(seconds)


def drive(
    make: Maker,
    task: Task,
    measure: Measure,
    streams: Streams,
    replicate: int,
    synchronous: bool = False,
    charged: bool = False,
) -> Trace:
    """Spend the task's budget in simulated time. If `charged`, the optimiser's own CPU time passes too."""
    cheapest = min(task.fidelities)
    most_evaluations = int(task.budget / cheapest) + 1
    this_replicate = range(replicate, replicate + 1)
    (noise,) = streams.normal(NOISE, this_replicate, most_evaluations)
    (durations,) = streams.durations(this_replicate, most_evaluations)
    optimiser = make(task, seed_of(streams, replicate))
    trace = Trace()

    def evaluate(params: Params, fidelity: float) -> tuple[float, float]:
        step = len(trace.values)
        value, duration = measure(params, fidelity, noise[step], durations[step])
        is_given = step < len(task.given)
        trace.params.append(params)
        trace.fidelities.append(fidelity)
        trace.values.append(value)
        trace.finished.append(0.0 if is_given else clock.now() + duration)
        return value, duration

    def run_job(job: Job) -> tuple[float, float]:
        _, params, fidelity = job
        return evaluate(params, fidelity)

    clock = VirtualClock(run_job, task.workers)
    for params in task.given:
        value, _ = evaluate(params, fidelity=1.0)
        optimiser.add(params, value)
    client = Budgeted(optimiser, task.budget - len(task.given), cheapest, clock.spend if charged else None)
    run_loop(client, clock, synchronous)
    trace.cpu_seconds = client.cpu_seconds / max(client.asked, 1)
    trace.recommended = optimiser.recommend()
    return trace


def seed_of(streams: Streams, replicate: int) -> int:
    """Return the seed for the optimiser's own random numbers in one replicate."""
    return streams.seed * _SEED_STRIDE % _SEED_LIMIT + replicate
