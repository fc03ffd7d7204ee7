"""Drive one ask-and-tell optimiser on the virtual clock: the route for methods that cannot be batched."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from almab._dispatch import VirtualClock
from almab._factors import Factor
from almab.paper.streams import NOISE, Streams

Params = dict[str, Any]


class Optimiser(Protocol):
    """Maximises. The n-th ask has the id n; a fidelity is a share of a full evaluation."""

    def add(self, params: Params, value: float) -> None: ...

    def ask(self) -> tuple[Params, float]: ...

    def tell(self, id: int, value: float) -> None: ...

    def recommend(self) -> Params: ...


@dataclass(frozen=True)
class Task:
    """What an optimiser may know of its problem."""

    space: dict[str, Factor]
    budget: int
    workers: int
    given: tuple[Params, ...] = ()
    fidelities: tuple[float, ...] = (1.0,)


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


def drive(make: Maker, task: Task, measure: Measure, streams: Streams, replicate: int) -> Trace:
    """Spend the budget, counted in full evaluations, on asynchronous workers."""
    one, most = range(replicate, replicate + 1), int(task.budget / min(task.fidelities)) + 1
    noise, durations = streams.normal(NOISE, one, most)[0], streams.durations(one, most)[0]
    optimiser, trace = make(task, streams.seed * 100_003 % 2**31 + replicate), Trace()

    def evaluate(job: tuple[Params, float]) -> tuple[float, float]:
        step = len(trace.values)
        value, duration = measure(*job, noise[step], durations[step])
        trace.params.append(job[0])
        trace.fidelities.append(job[1])
        trace.values.append(value)
        trace.finished.append(clock.now() + duration if step >= len(task.given) else 0.0)
        return value, duration

    def timed(call: Callable[..., Any], *arguments: Any) -> Any:
        started = time.process_time()
        result = call(*arguments)
        trace.cpu_seconds += time.process_time() - started
        return result

    clock = VirtualClock(evaluate, task.workers)
    for params in task.given:
        optimiser.add(params, evaluate((params, 1.0))[0])
    asked, left = 0, task.budget - len(task.given) + 1e-9
    while clock.busy or left >= min(task.fidelities):
        while clock.busy < task.workers and left >= min(task.fidelities):
            job = timed(optimiser.ask)
            left -= job[1]
            if left >= 0:
                clock.submit(asked, job)
            asked += 1
        for outcome in clock.wait_any() if clock.busy else []:
            timed(optimiser.tell, outcome.id, outcome.value)
    trace.cpu_seconds /= max(asked, 1)
    trace.recommended = optimiser.recommend()
    return trace
