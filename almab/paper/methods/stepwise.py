"""Drive one ask-and-tell optimiser through the library's loop: the route for methods that cannot be batched."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from almab._dispatch.virtual_clock import VirtualClock
from almab._dispatch.wait_for_any import Outcome, run_loop
from almab._errors import Exhausted
from almab._space.space import Params
from almab.paper.problems.definitions import Task
from almab.paper.problems.streams import NOISE, Streams


class Optimiser(Protocol):
    """Maximises. The n-th ask has the id n; a fidelity is a share of a full evaluation."""

    def add(self, params: Params, value: float) -> None: ...

    def ask(self) -> tuple[Params, float]: ...

    def tell(self, id: int, value: float) -> None: ...

    def recommend(self) -> Params: ...


@dataclass
class Trace:
    """One run, in dispatch order. `cpu_seconds` is the optimiser's own, per ask."""

    params: list[Params] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    fidelities: list[float] = field(default_factory=list)
    finished: list[float] = field(default_factory=list)
    cpu_seconds: float = 0.0
    recommended: Params = field(default_factory=dict)


Maker = Callable[[Task, int], Optimiser]
# (params, fidelity, a standard normal draw, a log-normal draw of mean 1) -> (reading, duration)
Measure = Callable[[Params, float, float, float], tuple[float, float]]


class Budgeted:
    """An optimiser as the loop's client, until `budget` full evaluations are spent.

    A job is (id, params, fidelity). `spend` is told the CPU seconds of each decision.
    """

    def __init__(
        self,
        optimiser: Optimiser,
        budget: float,
        cheapest: float = 1.0,
        spend: Callable[[float], None] | None = None,
    ) -> None:
        self._optimiser, self._left, self._cheapest, self._spend = optimiser, budget + 1e-9, cheapest, spend
        self.asked, self.cpu_seconds = 0, 0.0

    def ask(self) -> tuple[int, tuple[int, Params, float]]:
        if self._left >= self._cheapest:
            id, (params, fidelity) = self.asked, self._timed(self._optimiser.ask)
            self.asked, self._left = id + 1, self._left - fidelity
            if self._left >= 0:
                return id, (id, params, fidelity)
        raise Exhausted("The budget was reached.")

    def tell(self, outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            self._timed(self._optimiser.tell, outcome.id, outcome.value)

    def _timed(self, call: Callable[..., Any], *arguments: Any) -> Any:
        started = time.process_time()
        result = call(*arguments)
        self.cpu_seconds += (taken := time.process_time() - started)
        if self._spend:
            self._spend(taken)
        return result


def drive(
    make: Maker,
    task: Task,
    measure: Measure,
    streams: Streams,
    replicate: int,
    synchronous: bool = False,
    charged: bool = False,
) -> Trace:
    """Spend the task's budget on the virtual clock. If `charged`, the optimiser's own time goes on it too."""
    one, most = range(replicate, replicate + 1), int(task.budget / min(task.fidelities)) + 1
    noise, durations = streams.normal(NOISE, one, most)[0], streams.durations(one, most)[0]
    optimiser, trace = make(task, seed_of(streams, replicate)), Trace()

    def evaluate(params: Params, fidelity: float) -> tuple[float, float]:
        step = len(trace.values)
        value, duration = measure(params, fidelity, noise[step], durations[step])
        trace.params.append(params)
        trace.fidelities.append(fidelity)
        trace.values.append(value)
        trace.finished.append(clock.now() + duration if step >= len(task.given) else 0.0)
        return value, duration

    clock = VirtualClock(lambda job: evaluate(*job[1:]), task.workers)
    for params in task.given:
        optimiser.add(params, evaluate(params, 1.0)[0])
    client = Budgeted(
        optimiser, task.budget - len(task.given), min(task.fidelities), clock.spend if charged else None
    )
    run_loop(client, clock, synchronous)
    trace.cpu_seconds, trace.recommended = client.cpu_seconds / max(client.asked, 1), optimiser.recommend()
    return trace


def seed_of(streams: Streams, replicate: int) -> int:
    return streams.seed * 100_003 % 2**31 + replicate
