"""Evaluate an objective on Ray actors, one for each worker, and replace those that are lost."""

import math
import os
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from queue import Empty, SimpleQueue
from typing import Any, Self

from almab.core.errors import notify
from almab.core.ray import worker
from almab.core.ray.background_calls import BackgroundCalls
from almab.core.wait_for_any import Outcome

# How long to wait for the first worker.
_START_SECONDS = 180
# How long to wait once no worker is left. A cloud takes minutes to add a node.
_NO_WORKER_SECONDS = 900
# The run goes on without a worker that takes longer than this to start.
_LATE_SECONDS = 15
# A worker or a node that does not answer within this time is taken to be lost.
_ANSWER_SECONDS = 60
# A live worker answers a ping well within this time, so `submit` can afford to wait for it.
_PING_SECONDS = 0.02
# A worker that answered this recently is as surely alive as a ping would show, which saves a round trip.
_JUST_ANSWERED_SECONDS = 0.01
# `wait_any` returns at least this often, so that its caller can look at the clock and at interrupts.
_TICK_SECONDS = 0.2
# A worker that fails to start this many times in a row will probably go on failing.
_PERSISTENT_FAILURES = 3
_LONGEST_PAUSE_SECONDS = 60
# If the user gives any of these options, Ray decides where the workers go.
_PLACEMENT_OPTIONS = (
    "num_cpus",
    "num_gpus",
    "memory",
    "resources",
    "accelerator_type",
    "label_selector",
    "scheduling_strategy",
)
_DEFAULT_OPTIONS = {
    # With more workers than cores, a worker that reserved a core would wait for ever.
    "num_cpus": 0,
    # Ray puts an actor that reserves nothing at all on a random node, whatever its strategy.
    "memory": 1024,
    "scheduling_strategy": "SPREAD",
}
# Ray's retries would repeat an experiment without being asked.
_NO_RETRIES = {"max_restarts": 0, "max_task_retries": 0}


class _SlotState(Enum):
    VACANT = auto()  # There is no actor, and one will be started.
    STARTING = auto()  # The actor is loading the objective.
    IDLE = auto()
    PINGING = auto()  # A job is sent only once the actor has answered, so until then it has surely not begun.
    EVALUATING = auto()
    DIAGNOSING = auto()  # The actor is gone. If its node still answers, the job is to blame.


@dataclass
class _Slot:
    """The place of one worker, which successive actors fill. A state ends with `answer`, or at `deadline`."""

    number: int
    state: _SlotState = _SlotState.VACANT
    answer: Future | None = None
    since: float = 0.0
    deadline: float = 0.0
    actor: Any = None
    node: str = ""
    output_file: str = ""
    job_id: int = -1
    job: Any = None
    failure: Outcome | None = None
    failed_starts: int = 0

    @property
    def has_answer(self) -> bool:
        return self.answer is not None and self.answer.done()

    @property
    def has_worker(self) -> bool:
        return self.state not in (_SlotState.VACANT, _SlotState.STARTING)


def least_crowded_node(cores: Mapping[str, float], occupied: Iterable[str]) -> str:
    """Return the node on which one more worker would have the most cores to itself."""
    workers = Counter(occupied)
    return max(sorted(cores), key=lambda node: cores[node] / (workers[node] + 1))


class RayDispatcher:
    """A dispatcher for `run_loop`, used as a context manager. `options` are Ray's options for each actor.

    A job that may have begun is never sent again, because that would repeat an experiment.
    Once the workers have started, nothing here waits for any one of them, or for the cluster's head.
    """

    def __init__(
        self,
        ray: Any,
        objective: Callable[..., Any],
        workers: int,
        timeout: float | None,
        options: Mapping[str, Any],
        warn: Callable[[str], None] = notify,
    ) -> None:
        try:
            self._objective = worker.serialise(objective)
        except Exception as error:
            raise ValueError(f"objective cannot be sent to workers: {error}") from error
        self._ray = ray
        self._timeout = timeout or math.inf
        self._warn = warn

        ray.cloudpickle.register_pickle_by_value(worker)
        self._actor_class = ray.remote(**{**_DEFAULT_OPTIONS, **options, **_NO_RETRIES})(worker.Worker)
        self._read_output = ray.remote(num_cpus=0, max_retries=2)(worker.read_output)
        self._ray_chooses_nodes = any(options.get(name) for name in _PLACEMENT_OPTIONS)
        self._thread_settings = _thread_settings_to_pass_on(options)

        self._slots = [_Slot(number) for number in range(workers)]
        self._unsent: deque[tuple[int, Any]] = deque()
        self._outcomes: list[Outcome] = []
        self._answers_arrived: SimpleQueue[Future] = SimpleQueue()
        # Starting or stopping an actor blocks until the head answers, and results must be stored meanwhile.
        self._background = BackgroundCalls()

        self._nodes_of_failed_starts: list[str] = []
        self._start_error: BaseException | None = None
        self._announced_workers = workers
        self._last_start = time.monotonic()
        self._last_had_a_worker = time.monotonic()

    def __enter__(self) -> Self:
        try:
            self._wait_for_workers()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for slot in self._slots:
            self._background.add(self._stop_actor, slot)
        self._background.finish()

    @property
    def workers(self) -> int:
        return sum(slot.has_worker for slot in self._slots)

    @property
    def busy(self) -> int:
        with_a_job = [slot for slot in self._slots if slot.has_worker and slot.state is not _SlotState.IDLE]
        return len(with_a_job) + len(self._unsent)

    def now(self) -> float:
        return time.time()

    def submit(self, id: int, job: Any) -> None:
        self._unsent.append((id, job))
        for slot in self._assign_jobs():
            # Waiting for the ping here lets the job start before the caller chooses the next one.
            if slot.state is _SlotState.PINGING and slot.answer is not None:
                wait([slot.answer], _PING_SECONDS)
                if slot.has_answer:
                    self._end_state(slot)

    def wait_any(self) -> list[Outcome]:
        until_deadline = min(slot.deadline for slot in self._slots) - time.monotonic()
        with suppress(Empty):
            self._answers_arrived.get(timeout=min(max(until_deadline, 0), _TICK_SECONDS))
            while True:
                self._answers_arrived.get_nowait()
        for slot in self._slots:
            if slot.has_answer or time.monotonic() >= slot.deadline:
                self._end_state(slot)
        self._assign_jobs()
        self._watch_number_of_workers()
        return self.finished()

    def finished(self) -> list[Outcome]:
        """Return the outcomes that have arrived. This starts nothing, and needs nothing from Ray."""
        for slot in self._slots:
            if slot.state is _SlotState.EVALUATING and _succeeded(slot.answer):
                self._end_state(slot)
        outcomes = sorted(self._outcomes, key=lambda outcome: outcome.finished)
        self._outcomes = []
        return outcomes

    def _wait_for_workers(self) -> None:
        while self.workers < len(self._slots):
            error = self._start_error
            keeps_failing = any(slot.failed_starts >= _PERSISTENT_FAILURES for slot in self._slots)
            if isinstance(error, self._ray.exceptions.RayTaskError) or keeps_failing:
                raise RuntimeError(f"A worker could not load the objective: {error}") from error
            waited = time.monotonic() - self._last_start
            if self.workers > 0 and waited > _LATE_SECONDS:
                return
            if waited > _START_SECONDS:
                raise RuntimeError(
                    f"Workers did not start in {_START_SECONDS} s. Can the cluster meet `resources`?"
                )
            self.wait_any()

    def _assign_jobs(self) -> list[_Slot]:
        """Give the unsent jobs to idle slots, and return those slots."""
        idle = [slot for slot in self._slots if slot.state is _SlotState.IDLE]
        assigned = idle[: len(self._unsent)]
        for slot in assigned:
            slot.job_id, slot.job = self._unsent.popleft()
            if time.monotonic() - slot.since < _JUST_ANSWERED_SECONDS:
                self._send_job(slot)
            else:
                self._enter(slot, _SlotState.PINGING, slot.actor.ping.remote().future(), _ANSWER_SECONDS)
        return assigned

    def _send_job(self, slot: _Slot) -> None:
        self._enter(slot, _SlotState.EVALUATING, slot.actor.evaluate.remote(slot.job).future(), self._timeout)

    def _enter(
        self, slot: _Slot, state: _SlotState, answer: Future | None = None, seconds: float = math.inf
    ) -> None:
        slot.state = state
        slot.answer = answer
        slot.since = time.monotonic()
        slot.deadline = slot.since + seconds
        if answer is not None:
            answer.add_done_callback(self._answers_arrived.put)

    def _vacate(self, slot: _Slot, pause_seconds: float = 0) -> None:
        self._enter(slot, _SlotState.VACANT, seconds=pause_seconds)

    def _end_state(self, slot: _Slot) -> None:
        """Move a slot on, once its state has ended with a result, with an error or at its deadline."""
        result: Any = None
        error = None
        succeeded = False
        if slot.answer is not None and slot.answer.done():
            error = slot.answer.exception()
            succeeded = error is None
            if succeeded:
                result = slot.answer.result()

        match slot.state:
            case _SlotState.VACANT:
                self._enter(slot, _SlotState.STARTING, self._background.add(self._start_actor, slot))
            case _SlotState.STARTING if succeeded:
                slot.node, slot.output_file = result
                slot.failed_starts = 0
                self._start_error = None
                self._last_start = time.monotonic()
                self._enter(slot, _SlotState.IDLE)
            case _SlotState.STARTING:
                self._start_error = error
                self._nodes_of_failed_starts.append(slot.node)
                self._vacate(slot, pause_seconds=min(2**slot.failed_starts - 1, _LONGEST_PAUSE_SECONDS))
                slot.failed_starts += 1
                self._background.add(self._stop_actor, slot)
            case _SlotState.PINGING if succeeded:
                self._send_job(slot)
            case _SlotState.PINGING:
                self._unsent.appendleft((slot.job_id, slot.job))
                self._vacate(slot)
            case _SlotState.EVALUATING if succeeded:
                outcome = Outcome(slot.job_id, slot.number, **result)
                self._outcomes.append(outcome)
                if outcome.lost:
                    self._vacate(slot)
                else:
                    self._enter(slot, _SlotState.IDLE)
            case _SlotState.EVALUATING:
                slot.failure = self._failure(slot, error)
                output = self._background.add(self._stop_actor_and_fetch_output, slot)
                self._enter(slot, _SlotState.DIAGNOSING, output, _ANSWER_SECONDS)
            case _SlotState.DIAGNOSING:
                assert slot.failure is not None
                if succeeded:
                    self._outcomes.append(replace(slot.failure, output=result))
                else:
                    reason = "The worker died with its node, or lost touch."
                    self._outcomes.append(replace(slot.failure, reason=reason, lost=True))
                self._vacate(slot)

    def _failure(self, slot: _Slot, error: BaseException | None) -> Outcome:
        reason = f"The worker died: {error}" if error else f"Stopped at the timeout of {self._timeout:g} s."
        duration = time.monotonic() - slot.since
        return Outcome(slot.job_id, slot.number, self.now() - duration, self.now(), reason=reason)

    def _watch_number_of_workers(self) -> None:
        """Warn when the number of workers has changed for more than a moment, and give up if none comes back."""
        now = time.monotonic()
        if self.workers > 0:
            self._last_had_a_worker = now
        cause = "Can the cluster meet `resources`?"
        if self._start_error:
            cause = f"One could not load the objective: {self._start_error}"
        if now - self._last_had_a_worker > _NO_WORKER_SECONDS:
            raise RuntimeError(f"No worker has been available for {_NO_WORKER_SECONDS} s. {cause}")

        def is_late(slot: _Slot) -> bool:
            # Many workers start one after another, so none is late while others are still joining.
            waited = now - max(slot.since, self._last_start)
            return waited > _LATE_SECONDS or slot.failed_starts >= _PERSISTENT_FAILURES

        wanted = len(self._slots)
        missing = [slot for slot in self._slots if not slot.has_worker]
        if self.workers < self._announced_workers and all(map(is_late, missing)):
            self._announced_workers = self.workers
            self._warn(f"Going on with {self.workers} of {wanted} workers until the others start. {cause}")
        if not missing and self._announced_workers < wanted:
            self._announced_workers = wanted
            self._warn(f"All {wanted} workers are at work now.")

    def _start_actor(self, slot: _Slot) -> Future:
        self._stop_actor(slot)
        slot.node = ""
        placement = {}
        if not self._ray_chooses_nodes:
            # Ray's own spreading counts nodes and not cores, which matters when no cores are reserved.
            live_nodes = [node for node in self._ray.nodes() if node["Alive"]]
            cores = {node["NodeID"]: node["Resources"].get("CPU", 0) for node in live_nodes}
            # A node counts as more crowded for each failed start, so that other nodes get their turn.
            occupied = [other.node for other in self._slots] + self._nodes_of_failed_starts
            slot.node = least_crowded_node(cores, occupied)
            # The node may have been lost without Ray knowing yet, so the placement is only a preference.
            placement = _on_node(slot.node, soft=True)
        slot.actor = self._actor_class.options(**placement).remote()
        return slot.actor.load.remote(self._objective, sys.path, self._thread_settings).future()

    def _stop_actor(self, slot: _Slot) -> None:
        actor = slot.actor
        slot.actor = None
        if actor is not None:
            self._ray.kill(actor)

    def _stop_actor_and_fetch_output(self, slot: _Slot) -> Future:
        self._stop_actor(slot)
        return self._read_output.options(**_on_node(slot.node, soft=False)).remote(slot.output_file).future()


def _succeeded(answer: Future | None) -> bool:
    return answer is not None and answer.done() and answer.exception() is None


def _thread_settings_to_pass_on(options: Mapping[str, Any]) -> dict[str, str]:
    """Return this process's settings for BLAS threads, apart from those that the user gave for the workers."""
    given = (options.get("runtime_env") or {}).get("env_vars", {})
    return {name: os.environ[name] for name in worker.THREAD_VARIABLES if name in os.environ and name not in given}


def _on_node(node: str, soft: bool) -> dict[str, Any]:
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    return {"scheduling_strategy": NodeAffinitySchedulingStrategy(node, soft=soft)}
