"""The two threads of a run.

The caller's thread chooses settings. That changes nothing, so an interrupt may land anywhere in it.
A second thread, which no signal reaches, runs the loop: it collects, stores and dispatches.
"""

import gc
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue

from almab._dispatch.ray_workers import RayDispatcher
from almab._dispatch.wait_for_any import Outcome, run_loop
from almab._errors import Exhausted, notify
from almab._space.space import Params
from almab._storage.log import Locked
from almab._storage.trials import Record
from almab._study.clerk import Clerk, Limits
from almab._study.ledger import Ledger
from almab._study.lookahead import Fixed, Lookahead

_TICK_SECONDS = 0.1
_LAST_CHANCE_SECONDS = 5.0  # for another writer to finish, when the run is cut short


class _Halted(BaseException):
    """Ends the loop without waiting for the trials in flight."""


@contextmanager
def _short_collections() -> Iterator[None]:
    """A full collection of garbage stops every thread for a tenth of a second, most of it spent on libraries."""
    ours = gc.get_freeze_count() < 1000  # Python freezes a few hundred objects itself; more are the user's doing
    gc.freeze() if ours else None
    try:
        yield
    finally:
        gc.unfreeze() if ours else None


class Run:
    """The threads signal by flags and simple queues: an interrupt can leave a Condition or an Event locked."""

    def __init__(
        self, ledger: Ledger, limits: Limits, workers: int, rerun: bool, synchronous: bool, fixed: Fixed
    ) -> None:
        self._ledger, self._synchronous, self._caller = ledger, synchronous, threading.current_thread()
        self._lookahead = Lookahead(ledger, limits.budget, fixed, 1 if synchronous else workers)
        self.clerk = Clerk(ledger, limits, ledger.trials.in_state("pending") * rerun, self._next_trial, self.say)
        self._to_caller: SimpleQueue[str] = SimpleQueue()  # a notice, or nothing but a nudge
        self._chosen: SimpleQueue[None] = SimpleQueue()
        self._halted = self._over = self._stopping = False
        self._reason = ""
        self._error: BaseException | None = None

    def say(self, message: str) -> None:
        """Warn in the caller's thread. The time is added, or Python would show a repeated warning only once."""
        message = f"{time.strftime('%H:%M:%S')} {message}"
        notify(message) if threading.current_thread() is self._caller else self._to_caller.put(message)

    def on(self, pool: RayDispatcher, report: Callable[[], object] = lambda: None) -> str:
        """Returns why it stopped. However it ends, each result that has arrived is stored, or held and shown."""
        thread = threading.Thread(target=self._loop, args=[pool], name="almab-run", daemon=True)
        with self._ledger.log.kept_open(), _short_collections():
            try:
                thread.start()
                self._choose(pool, report)
            except BaseException as error:
                self._halted = True
                pool.wake()
                while thread.ident and not self._over:
                    with suppress(KeyboardInterrupt, SystemExit):  # storing takes only a moment
                        time.sleep(0.01)
                if self._ledger.unsaved:
                    error.add_note(self._held())
                    if isinstance(error, SystemExit):  # no traceback will show it
                        print(self._held(), file=sys.stderr)
                raise
        failure = self._error or self._lookahead.error
        if self._ledger.unsaved:
            raise OSError(f"{failure}\n{self._held()}") from failure
        if failure and not isinstance(failure, Exhausted):
            raise failure
        return self._reason

    def _held(self) -> str:
        lines = ["These results are not in the file. The study holds them: call save(), or save(another_path)."]
        for each in list(self._ledger.unsaved.values()):
            result = repr(each.value) if each.reason is None else f"failed: {each.reason.strip().splitlines()[-1]}"
            lines.append(f"  trial {each.id}, {self._ledger.trials.find(each.id).params}: {result}")
        return "\n".join(lines)

    def _choose(self, pool: RayDispatcher, report: Callable[[], object]) -> None:
        while not (self._over and self._to_caller.empty()):
            if busy := not self._stopping and self._lookahead.choose():
                pool.wake()
                self._chosen.put(None) if self._synchronous else None
            try:
                with suppress(Empty):
                    message = self._to_caller.get(timeout=0 if busy else _TICK_SECONDS)
                    while True:
                        notify(message) if message else None
                        message = self._to_caller.get_nowait()
                report()
            except Exception as error:  # such as a warning made an error: the trials in flight are still stored
                self._lookahead.error = error

    def _loop(self, pool: RayDispatcher) -> None:
        try:
            self._reason = run_loop(self, pool, self._synchronous)
            while self._ledger.unsaved:
                time.sleep(_TICK_SECONDS)
                self.tell([])
        except BaseException as error:
            self._error = error
            # A signal to the whole job ends the workers too. Their trials stay pending, as after an interrupt.
            self._ledger.unsaved.update({each.id: each for each in pool.finished() if not each.lost})
            deadline = time.monotonic() + _LAST_CHANCE_SECONDS
            with suppress(Exception):  # what is left will be shown
                while self._ledger.unsaved and time.monotonic() < deadline:
                    with suppress(Locked):
                        self._ledger.save(hurried=True)
        finally:
            self._over = True
            self._to_caller.put("")

    def ask(self) -> tuple[int, Params] | None:
        if self._halted:
            raise _Halted
        return self.clerk.ask()

    def tell(self, outcomes: list[Outcome]) -> str:
        kept = [each for each in outcomes if not (each.lost and self._halted)]
        reason = self.clerk.tell(kept)
        self._lookahead.durations.extend(each.finished - each.started for each in kept)
        self._stopping = bool(reason)
        if self._halted:
            raise _Halted
        return reason

    def _next_trial(self) -> Record | None:
        """A synchronous batch must be whole before any of it is waited for."""
        while True:
            record = self._lookahead.take()
            self._to_caller.put("")
            if record or not self._synchronous or self._halted:
                return record
            with suppress(Empty):
                self._chosen.get(timeout=_TICK_SECONDS)
