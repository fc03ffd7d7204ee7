"""A dispatcher that stands in for real workers."""

import heapq
from collections.abc import Callable
from typing import Any

from almab._dispatch.wait_for_any import Outcome


class VirtualClock:
    """Evaluates at once, then jumps to each completion. `evaluate(job)` gives (value, duration)."""

    def __init__(self, evaluate: Callable[[Any], tuple[Any, float]], workers: int) -> None:
        self.workers = workers
        self._evaluate = evaluate
        self._time = 0.0
        self._idle = list(range(workers))
        self._running: list[tuple[float, int, Outcome]] = []

    @property
    def busy(self) -> int:
        return len(self._running)

    def now(self) -> float:
        return self._time

    def spend(self, seconds: float) -> None:
        """Charge the coordinator's own thinking to the clock."""
        self._time += seconds

    def submit(self, id: int, job: Any) -> None:
        value, duration = self._evaluate(job)
        outcome = Outcome(id, heapq.heappop(self._idle), self._time, self._time + duration, value)
        heapq.heappush(self._running, (outcome.finished, id, outcome))

    def wait_any(self) -> list[Outcome]:
        self._time = max(self._time, self._running[0][0])
        outcomes = []
        while self._running and self._running[0][0] <= self._time:
            outcomes.append(heapq.heappop(self._running)[2])
            heapq.heappush(self._idle, outcomes[-1].worker)
        return outcomes
