"""Simulated workers, so that a run of many hours can be played in an instant."""

import heapq
from collections.abc import Callable
from typing import Any

from almab.core.wait_for_any import Outcome


class VirtualClock:
    """A dispatcher that evaluates each job at once, and then moves its clock to the time when the next one ends.

    `evaluate(job)` returns the job's value and the time that it would take.
    """

    def __init__(self, evaluate: Callable[[Any], tuple[Any, float]], workers: int) -> None:
        self.workers = workers
        self._evaluate = evaluate
        self._time = 0.0
        self._free_workers = list(range(workers))  # a heap, so that the lowest number is taken first
        self._running: list[tuple[float, int, Outcome]] = []  # a heap, by the time of finishing and then by id

    @property
    def busy(self) -> int:
        return len(self._running)

    def now(self) -> float:
        return self._time

    def spend(self, seconds: float) -> None:
        """Charge the clock with time that was spent choosing."""
        self._time += seconds

    def submit(self, id: int, job: Any) -> None:
        value, duration = self._evaluate(job)
        worker = heapq.heappop(self._free_workers)
        outcome = Outcome(id, worker, started=self._time, finished=self._time + duration, value=value)
        heapq.heappush(self._running, (outcome.finished, id, outcome))

    def wait_any(self) -> list[Outcome]:
        self._time = max(self._time, self._next_finish())
        outcomes = []
        while self._running and self._next_finish() <= self._time:
            _, _, outcome = heapq.heappop(self._running)
            heapq.heappush(self._free_workers, outcome.worker)
            outcomes.append(outcome)
        return outcomes

    def _next_finish(self) -> float:
        return self._running[0][0]
