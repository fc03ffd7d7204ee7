"""Evaluate an objective on Ray actors, one per worker, and replace those that are lost."""

import math
import os
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from queue import Empty, SimpleQueue
from typing import Any, Literal

from almab._dispatch import worker
from almab._dispatch.errands import Errands
from almab._dispatch.wait_for_any import Outcome
from almab._errors import notify

_START_SECONDS = 180  # for the first worker
_DESERTED_SECONDS = 900  # for one to come back when none is left; a cloud takes minutes to add a node
_LATE_SECONDS = 15  # a worker that takes longer to start is done without
_ANSWER_SECONDS = 60  # a worker or node that is silent for longer is taken as lost
_TICK_SECONDS = 0.2
_FRESH_SECONDS = 0.01  # a result this recent shows that its worker lives as well as a knock would
_PLACING_OPTIONS = (
    "num_cpus",
    "num_gpus",
    "memory",
    "resources",
    "accelerator_type",
    "label_selector",
    "scheduling_strategy",
)

Step = Literal["vacant", "starting", "idle", "knocking", "evaluating", "inquiring"]


def roomiest(cores: Mapping[str, float], occupied: Iterable[str]) -> str:
    """The node on which one more worker would have the most cores to itself."""
    workers = Counter(occupied)
    return max(sorted(cores), key=lambda node: cores[node] / (workers[node] + 1))


@dataclass
class _Seat:
    """The place of one worker. Each step ends with an answer from Ray, or at its deadline.

    knocking: a trial is sent only once the worker has answered, so until then it surely has not begun.
    inquiring: the worker is gone. If its node still answers, the trial is to blame, and its output is fetched.
    """

    number: int
    step: Step = "vacant"
    answer: Future | None = None
    since: float = 0.0
    deadline: float = 0.0
    actor: Any = None
    node: str = ""
    output_file: str = ""
    trial: tuple[int, Any] = (-1, None)
    failure: Outcome | None = None
    false_starts: int = 0
    fresh_until: float = 0.0


class RayDispatcher:
    """A trial that may have begun is never sent again: that would repeat an experiment unasked.

    After the start, nothing here waits for any one worker, nor for the cluster's head.
    """

    def __init__(
        self,
        ray: Any,
        objective: Callable[..., float],
        workers: int,
        timeout: float | None,
        options: Mapping[str, Any],
        say: Callable[[str], None] = notify,
    ) -> None:
        self._ray, self._timeout, self._say = ray, timeout or math.inf, say
        try:
            self._objective = worker.packed(objective)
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
        ray.cloudpickle.register_pickle_by_value(worker)
        self._kind = ray.remote(**settings)(worker.Worker)
        self._read_output = ray.remote(num_cpus=0, max_retries=2)(worker.read_output)
        self._ray_places = any(options.get(name) for name in _PLACING_OPTIONS)
        own = (options.get("runtime_env") or {}).get("env_vars", {})
        given = [name for name in worker.THREAD_VARIABLES if name in os.environ and name not in own]
        self._threads = {name: os.environ[name] for name in given}
        self._seats = [_Seat(number) for number in range(workers)]
        self._unsent: deque[tuple[int, Any]] = deque()
        self._outcomes: list[Outcome] = []
        self._news: SimpleQueue[None] = SimpleQueue()
        # Hiring and dismissing block until the head answers. Results must be stored even if it never does.
        self._errands = Errands()
        self._failed_on: list[str] = []  # a node for each false start, so that others are tried
        self._load_error: BaseException | None = None
        self._announced = workers
        self._last_joined = self._last_staffed = time.monotonic()

    def __enter__(self) -> "RayDispatcher":
        try:
            self._advance()
            while self.workers < len(self._seats):
                waited, error = time.monotonic() - self._last_joined, self._load_error
                crashes = max(seat.false_starts for seat in self._seats)
                if isinstance(error, self._ray.exceptions.RayTaskError) or crashes >= 3:
                    raise RuntimeError(f"A worker could not load the objective: {error}") from error
                if self.workers and waited > _LATE_SECONDS:
                    break
                if waited > _START_SECONDS:
                    raise RuntimeError(
                        f"Workers did not start in {_START_SECONDS} s. Can the cluster meet `resources`?"
                    )
                self.wait_any()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for seat in self._seats:
            self._errands.add(self._dismiss, seat)
        self._errands.finish()

    @property
    def workers(self) -> int:
        return sum(seat.step not in ("vacant", "starting") for seat in self._seats)

    @property
    def busy(self) -> int:
        taken = sum(seat.step in ("knocking", "evaluating", "inquiring") for seat in self._seats)
        return taken + len(self._unsent)

    def now(self) -> float:
        return time.time()

    def submit(self, id: int, job: Any) -> None:
        self._unsent.append((id, job))
        for seat in self._hand_out():
            assert seat.answer is not None
            # As a rule the answer comes at once, and the trial need not wait for the next one to be chosen.
            if seat.step == "knocking" and wait([seat.answer], 0.02).done:
                self._proceed(seat)

    def wake(self, *_: object) -> None:
        """End a `wait_any`, from any thread."""
        self._news.put(None)

    def wait_any(self) -> list[Outcome]:
        for seat in self._seats:
            seat.fresh_until = 0
        soonest = min(seat.deadline for seat in self._seats) - time.monotonic()
        with suppress(Empty):
            self._news.get(timeout=min(max(soonest, 0), _TICK_SECONDS))
            while True:
                self._news.get_nowait()
        self._advance()
        return self.finished()

    def finished(self) -> list[Outcome]:
        """Everything that has returned. It starts nothing, and needs nothing of Ray."""
        for seat in self._seats:
            if seat.step == "evaluating" and seat.answer and seat.answer.done() and not seat.answer.exception():
                self._collect(seat, seat.answer.result())
        outcomes, self._outcomes = self._outcomes, []
        return sorted(outcomes, key=lambda outcome: outcome.finished)

    def _advance(self) -> None:
        for seat in self._seats:
            if (seat.answer and seat.answer.done()) or time.monotonic() >= seat.deadline:
                self._proceed(seat)
        self._hand_out()
        self._take_stock()

    def _hand_out(self) -> list[_Seat]:
        seats = [seat for seat in self._seats if seat.step == "idle"][: len(self._unsent)]
        for seat in seats:
            seat.trial = self._unsent.popleft()
            if time.monotonic() < seat.fresh_until:
                self._send(seat)
            else:
                self._enter(seat, "knocking", seat.actor.answer.remote().future(), _ANSWER_SECONDS)
        return seats

    def _send(self, seat: _Seat) -> None:
        self._enter(seat, "evaluating", seat.actor.evaluate.remote(seat.trial[1]).future(), self._timeout)

    def _enter(self, seat: _Seat, step: Step, answer: Future | None = None, seconds: float = math.inf) -> None:
        seat.answer = answer
        seat.step, seat.since, seat.deadline = step, time.monotonic(), time.monotonic() + seconds
        if seat.answer:
            seat.answer.add_done_callback(self.wake)

    def _proceed(self, seat: _Seat) -> None:
        """The seat's step has ended: well, with an error, or at its deadline."""
        answer = seat.answer if seat.answer and seat.answer.done() else None
        error = answer.exception() if answer else None
        well = answer is not None and error is None
        result: Any = answer.result() if answer and well else None
        match seat.step, well:
            case "vacant", _:
                self._enter(seat, "starting", self._errands.add(self._hire, seat))
            case "starting", True:
                (seat.node, seat.output_file), self._last_joined = result, time.monotonic()
                seat.false_starts, self._load_error = 0, None
                self._enter(seat, "idle")
            case "starting", False:
                self._failed_on.append(seat.node)
                seat.false_starts, self._load_error = seat.false_starts + 1, error
                self._enter(seat, "vacant", None, min(2 ** (seat.false_starts - 1) - 1, 60))
                self._errands.add(self._dismiss, seat)
            case "knocking", True:
                self._send(seat)
            case "knocking", False:
                self._unsent.appendleft(seat.trial)
                self._enter(seat, "vacant", None, 0)
            case "evaluating", True:
                self._collect(seat, result)
            case "evaluating", False:
                reason = (
                    f"The worker died: {error}" if error else f"Stopped at the timeout of {self._timeout:g} s."
                )
                started = self.now() - (time.monotonic() - seat.since)
                seat.failure = Outcome(seat.trial[0], seat.number, started, self.now(), reason=reason)
                self._enter(seat, "inquiring", self._errands.add(self._inquire, seat), _ANSWER_SECONDS)
            case "inquiring", _:
                assert seat.failure is not None
                lost = replace(seat.failure, reason="The worker died with its node, or lost touch.", lost=True)
                self._outcomes.append(replace(seat.failure, output=result) if well else lost)
                self._enter(seat, "vacant", None, 0)

    def _collect(self, seat: _Seat, fields: dict[str, Any]) -> None:
        self._outcomes.append(outcome := Outcome(seat.trial[0], seat.number, **fields))
        if outcome.lost:
            self._enter(seat, "vacant", None, 0)
        else:
            self._enter(seat, "idle")
            seat.fresh_until = time.monotonic() + _FRESH_SECONDS

    def _take_stock(self) -> None:
        """Say when the number of workers has changed for more than a moment."""
        now, wanted = time.monotonic(), len(self._seats)
        if self.workers:
            self._last_staffed = now
        why = "Can the cluster meet `resources`?"
        if self._load_error:
            why = f"One could not load the objective: {self._load_error}"
        if now - self._last_staffed > _DESERTED_SECONDS:
            raise RuntimeError(f"No worker has been available for {_DESERTED_SECONDS} s. {why}")
        absent = [seat for seat in self._seats if seat.step in ("vacant", "starting")]
        # Many workers start one after another, so none is late while others are still joining.
        late = [
            now - max(seat.since, self._last_joined) > _LATE_SECONDS or seat.false_starts >= 3 for seat in absent
        ]
        if all(late) and self.workers < self._announced:
            self._announced = self.workers
            self._say(f"Going on with {self.workers} of {wanted} workers until the others start. {why}")
        if not absent and self._announced < wanted:
            self._announced = wanted
            self._say(f"All {wanted} workers are at work now.")

    def _inquire(self, seat: _Seat) -> Future:
        self._dismiss(seat)
        return self._read_output.options(**_on(seat.node, soft=False)).remote(seat.output_file).future()

    def _hire(self, seat: _Seat) -> Future:
        self._dismiss(seat)
        seat.node, placement = "", {}
        # Ray's own spreading counts nodes and not cores, which only matters when no cores are reserved.
        if not self._ray_places:
            nodes = [node for node in self._ray.nodes() if node["Alive"]]
            cores = {node["NodeID"]: node["Resources"].get("CPU", 0) for node in nodes}
            seat.node = roomiest(cores, [*(each.node for each in self._seats), *self._failed_on])
            placement = _on(seat.node, soft=True)  # the node may have been lost without Ray knowing yet
        seat.actor = self._kind.options(**placement).remote()
        return seat.actor.load.remote(self._objective, sys.path, self._threads).future()

    def _dismiss(self, seat: _Seat) -> None:
        actor, seat.actor = seat.actor, None
        if actor is not None:
            self._ray.kill(actor)


def _on(node: str, soft: bool) -> dict[str, Any]:
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    return {"scheduling_strategy": NodeAffinitySchedulingStrategy(node, soft=soft)}
