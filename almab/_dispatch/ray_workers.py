"""Evaluate an objective on Ray actors, one per worker."""

import math
import os
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from almab._dispatch.cluster import HOME_VARIABLE
from almab._dispatch.wait_for_any import Outcome

_START_SECONDS = 180
_PLACING_OPTIONS = (
    "num_cpus",
    "num_gpus",
    "memory",
    "resources",
    "accelerator_type",
    "label_selector",
    "scheduling_strategy",
)


def roomiest(cores: Mapping[str, float], occupied: Iterable[str]) -> str:
    """The node on which one more worker would have the most cores to itself."""
    workers = Counter(occupied)
    return max(sorted(cores), key=lambda node: cores[node] / (workers[node] + 1))


def _worker_class() -> type:
    # Defined in a function so that Ray sends it whole: nodes need not have almab, nor spend time importing it.
    def plain(result: Any) -> Any:
        if type(result).__name__ == "Bound":
            return result
        if not hasattr(result, "__float__"):
            raise TypeError(f"The objective must return a number, or a dict of them, not {result!r:.100}.")
        return float(result)

    class Worker:
        def load(self, objective: bytes, paths: list[str]) -> None:
            from ray import cloudpickle

            if home := os.environ.get(HOME_VARIABLE):
                os.environ["HOME"] = home
            sys.path += [path for path in paths if path not in sys.path]
            self.objective = cloudpickle.loads(objective)

        def evaluate(self, params: dict[str, Any]) -> tuple[float, float, Any, str | None]:
            started, value, reason = time.time(), None, None
            try:
                result = self.objective(params)
                if isinstance(result, Mapping):
                    value = {
                        name: each if isinstance(each, str | bool | None) else plain(each)
                        for name, each in result.items()
                    }
                else:
                    value = plain(result)
            except (Exception, SystemExit):
                reason = traceback.format_exc()
            return started, time.time(), value, reason

    return Worker


class RayDispatcher:
    """Nothing is ever retried: a second try would repeat an experiment unasked."""

    def __init__(
        self,
        ray: Any,
        objective: Callable[..., float],
        workers: int,
        timeout: float | None,
        options: Mapping[str, Any],
    ) -> None:
        self.workers = workers
        self._ray, self._timeout = ray, timeout or math.inf
        try:
            self._objective = ray.cloudpickle.dumps(objective)
        except Exception as error:
            raise ValueError(f"objective cannot be sent to workers: {error}") from error
        # No CPU is reserved by default, or more workers than cores would wait forever. A token of memory
        # is, because Ray puts an actor that reserves nothing on a random node, whatever its strategy.
        settings = {
            "num_cpus": 0,
            "memory": 1024,
            "scheduling_strategy": "SPREAD",
            **options,
            "max_restarts": 0,
            "max_task_retries": 0,
        }
        self._kind = ray.remote(**settings)(_worker_class())
        self._ray_places = any(options.get(name) for name in _PLACING_OPTIONS)
        self._actors: dict[int, Any] = {}
        self._nodes: dict[int, str] = {}
        self._running: dict[Any, tuple[int, int, float]] = {}  # reference -> trial, worker, time sent

    def __enter__(self) -> "RayDispatcher":
        try:
            self._hire(list(range(self.workers)))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for worker in list(self._actors):
            self._dismiss(worker)

    @property
    def busy(self) -> int:
        return len(self._running)

    def now(self) -> float:
        return time.time()

    def submit(self, id: int, job: Any) -> None:
        idle = set(range(self.workers)) - {worker for _, worker, _ in self._running.values()}
        worker = min(idle & set(self._actors) or idle)
        if worker not in self._actors:
            self._hire([worker])
        self._running[self._actors[worker].evaluate.remote(job)] = id, worker, self.now()

    def wait_any(self) -> list[Outcome]:
        outcomes: list[Outcome] = []
        while not outcomes:
            deadline = min(sent for _, _, sent in self._running.values()) + self._timeout
            self._ray.wait(list(self._running), num_returns=1, timeout=min(max(deadline - self.now(), 0), 1))
            outcomes = self.finished()
        return outcomes

    def finished(self) -> list[Outcome]:
        """Everything that has returned or run out of time, without waiting."""
        if not self._running:
            return []
        now = self.now()
        ready, _ = self._ray.wait(list(self._running), num_returns=len(self._running), timeout=0)
        outcomes = []
        for reference, (id, worker, sent) in list(self._running.items()):
            if reference in ready:
                try:
                    outcomes.append(Outcome(id, worker, *self._ray.get(reference)))
                except self._ray.exceptions.RayError as error:
                    outcomes.append(Outcome(id, worker, sent, now, reason=f"The worker died: {error}"))
                    self._dismiss(worker)
            elif now - sent >= self._timeout:
                outcomes.append(
                    Outcome(id, worker, sent, now, reason=f"Stopped at the timeout of {self._timeout:g} s.")
                )
                self._dismiss(worker)
            else:
                continue
            del self._running[reference]
        return sorted(outcomes, key=lambda outcome: outcome.finished)

    def _hire(self, workers: list[int]) -> None:
        for worker in workers:
            self._actors[worker] = self._kind.options(**self._placement(worker)).remote()
        loading = [self._actors[worker].load.remote(self._objective, sys.path) for worker in workers]
        try:
            self._ray.get(loading, timeout=_START_SECONDS)
        except self._ray.exceptions.GetTimeoutError as error:
            raise RuntimeError(
                f"Workers did not start in {_START_SECONDS} s. Can the cluster meet `resources`?"
            ) from error
        except self._ray.exceptions.RayError as error:
            raise RuntimeError(f"A worker could not load the objective: {error}") from error

    def _placement(self, worker: int) -> dict[str, Any]:
        """Ray's own spreading counts nodes and not cores, which only matters when no cores are reserved."""
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        if self._ray_places:
            return {}
        cores = {node["NodeID"]: node["Resources"].get("CPU", 0) for node in self._ray.nodes() if node["Alive"]}
        self._nodes[worker] = roomiest(cores, self._nodes.values())
        # Soft, because the node may have been lost without Ray knowing yet.
        return {"scheduling_strategy": NodeAffinitySchedulingStrategy(self._nodes[worker], soft=True)}

    def _dismiss(self, worker: int) -> None:
        self._nodes.pop(worker, None)
        self._ray.kill(self._actors.pop(worker))
