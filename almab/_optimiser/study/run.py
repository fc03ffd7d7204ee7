"""One call of `Study.run`: the study as the client of the WaitForAny loop.

Everything happens in the caller's thread. A result goes from the worker through the dispatcher to `Run.tell`,
which commits it to the log before that worker gets its next trial.
"""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from statistics import fmean
from typing import TypeVar

from almab._optimiser.space.factors.blocking import checked_labels
from almab._optimiser.space.space import Params
from almab._optimiser.storage import sqlite_file
from almab._optimiser.storage.event_log import Event
from almab._optimiser.storage.sqlite_file import Locked, UnusableFile
from almab._optimiser.storage.trials import TrialRecord
from almab._optimiser.study.results import save_outcomes, warn_of_odd_result
from almab._optimiser.study.stopping import StoppingRules
from almab._optimiser.study.suggester import Suggester
from almab.core.errors import Exhausted, notify
from almab.core.ray.dispatcher import RayDispatcher
from almab.core.ray.interrupts import DeferredInterrupts
from almab.core.wait_for_any import Outcome, run_loop

Fixed = Params | Callable[[], Params] | None
T = TypeVar("T")

# How long to go on trying a file that cannot be written. A file that is only locked gets longer.
_RETRY_SECONDS = 60.0
_RETRY_PAUSE_SECONDS = 0.1
# How long a run that is cut short waits for another writer, before it shows the results that it holds.
_LAST_CHANCE_SECONDS = 5.0
# A worker may wait this share of an evaluation for a choice that knows the worker's own result.
_HARMLESS_WAIT = 0.005
# How many recent evaluations and choices are averaged to judge that.
_TIMINGS_KEPT = 64
_RESULT_EVENTS = ("tell", "fail", "late")


def is_worth_choosing_ahead(workers: int, evaluation_seconds: float, choice_seconds: float) -> bool:
    """Return whether to choose the next setting before a worker is free.

    That setting misses the worker's result. So it is not done where workers would hardly wait anyway, nor with one
    worker, where each run should follow from all before it.
    """
    # Choices also queue behind one another, which matters once they take up much of the time between results.
    slack_seconds = evaluation_seconds - workers * choice_seconds
    return workers > 1 and choice_seconds >= _HARMLESS_WAIT * slack_seconds


class Run:
    """Hands out trials and stores their results.

    While the file cannot be written, results are held in `unsaved` and no trial starts. The trials that are
    running are still collected, and still stopped at their timeout.
    """

    def __init__(
        self,
        suggester: Suggester,
        unsaved: dict[int, Outcome],
        stopping: StoppingRules,
        fixed: Fixed = None,
        rerun_pending: bool = False,
        synchronous: bool = False,
        on_progress: Callable[[], object] = lambda: None,
    ) -> None:
        self._suggester = suggester
        self._trials = suggester.trials
        self._unsaved = unsaved
        self._stopping = stopping
        self._synchronous = synchronous
        self._on_progress = on_progress
        self._rerun_ids = [record.id for record in self._trials.in_state("pending")] if rerun_pending else []
        self._interrupts = DeferredInterrupts()
        self._running = 0
        self._deferred_error: Exception | None = None

        self._fixed_function = fixed if callable(fixed) else None
        self._fixed_values = None if callable(fixed) else fixed
        self._has_next_fixed_values = not callable(fixed)

        self._chosen_ahead: Event | None = None
        self._may_choose_ahead = False
        self._evaluation_seconds: deque[float] = deque(maxlen=_TIMINGS_KEPT)
        self._choice_seconds: deque[float] = deque(maxlen=_TIMINGS_KEPT)

        self._file_failing_since: float | None = None
        self._failing_kind = ""
        self._has_warned_of_file = False

    def on(self, dispatcher: RayDispatcher) -> str:
        """Run to the end, and return why it stopped. However it ends, each result is stored, or held and shown."""
        with self._interrupts:
            try:
                reason = run_loop(self, dispatcher, self._synchronous, self._choose_ahead)
                while self._unsaved:
                    time.sleep(_RETRY_PAUSE_SECONDS)
                    self.tell([])
            except BaseException as error:
                self._rescue(dispatcher.finished())
                if not self._unsaved:
                    raise
                if isinstance(error, Exception):
                    raise OSError(f"{error}\n{self._describe_unsaved()}") from error
                error.add_note(self._describe_unsaved())
                if isinstance(error, SystemExit):  # No traceback will show the note.
                    print(self._describe_unsaved(), file=sys.stderr)
                raise
        if self._deferred_error is not None:
            raise self._deferred_error
        return reason

    def reason_to_stop(self) -> str:
        if self._deferred_error is not None:
            return repr(self._deferred_error)
        return self._stopping.reason_to_stop(self._trials, has_reruns=bool(self._rerun_ids))

    def warn(self, message: str) -> None:
        # Python shows a repeated warning only once, unless its text differs, as the time does.
        with self._deferring_errors():
            notify(f"{time.strftime('%H:%M:%S')} {message}")

    @contextmanager
    def _deferring_errors(self) -> Iterator[None]:
        """Raise an error of the block only once the trials that are running have been stored.

        Telling the user something can fail, as when warnings are errors or the output is a closed pipe.
        """
        try:
            yield
        except Exception as error:
            self._deferred_error = self._deferred_error or error

    def ask(self) -> tuple[int, Params] | None:
        self._stopping.start_clock()
        # Committing nothing shows that the file works, and takes in what others have written to it.
        if self._rerun_ids and self._try_file("ask", lambda: self._trials.log.append(list, wait=False)) is None:
            return None
        self._drop_reruns_that_must_not_start()
        reason = self.reason_to_stop()
        if reason:
            raise Exhausted(reason)
        if self._unsaved:
            return None
        record = self._trials.find(self._rerun_ids.pop(0)) if self._rerun_ids else self._start_trial()
        if record is None:
            return None
        self._running += 1
        space = self._trials.space
        labels = checked_labels(space.blocking, record.params)
        return record.id, space.params(self._trials.codes([record])[0]) | labels

    def tell(self, outcomes: list[Outcome]) -> str:
        self._running -= len(outcomes)
        # A signal to the whole job ends the workers too. Their trials should stay pending, as after any interrupt,
        # so an interrupt takes effect before the lost trials are kept.
        self._unsaved.update({outcome.id: outcome for outcome in outcomes if not outcome.lost})
        self._interrupts.deliver()
        self._unsaved.update({outcome.id: outcome for outcome in outcomes if outcome.lost})
        self._evaluation_seconds.extend(outcome.finished - outcome.started for outcome in outcomes)

        if self._unsaved:
            saved = self._try_file("tell", lambda: save_outcomes(self._trials, self._unsaved, wait=False))
            for record in saved or []:
                self._stopping.count(record)
                if record.state == "done" and record.reason:
                    self.warn(f"Only part of trial {record.id}'s result is used. {record.reason}")
            with self._deferring_errors():
                for record in saved or []:
                    warn_of_odd_result(self._trials, record)
                self._on_progress()
        return self.reason_to_stop()

    def _drop_reruns_that_must_not_start(self) -> None:
        """Make sure that the next rerun is still pending, and that today's ranges and rules allow it."""
        while self._rerun_ids:
            record = self._trials.find(self._rerun_ids[0])
            if record.state == "pending":
                if self._suggester.may_run(record):
                    return
                self.warn(f"Trial {record.id} is not run again, because its setting is no longer allowed.")
            self._rerun_ids.pop(0)

    def _start_trial(self) -> TrialRecord | None:
        """Commit the next trial and return it, or None if the file cannot be written just now."""
        if self._fixed_function is not None and not self._has_next_fixed_values:
            with self._interrupts.allowed():
                self._fixed_values = self._fixed_function()
            self._has_next_fixed_values = True

        def build() -> list[Event]:
            ahead = self._chosen_ahead
            if ahead is not None and self._still_stands(ahead):
                return [ahead]
            return [self._choose()]

        events = self._try_file("ask", lambda: self._trials.log.append(build, wait=False))
        if events is None:
            return None
        self._chosen_ahead = None
        self._has_next_fixed_values = self._fixed_function is None
        # A function gives the fixed values for a trial that starts now, so nothing can be chosen ahead with it.
        self._may_choose_ahead = not self._synchronous and self._fixed_function is None
        return self._trials.find(events[0]["id"])

    def _choose(self) -> Event:
        """Return the `ask` event of the next trial, with all that is needed to derive it again."""
        began = time.monotonic()
        budget = self._stopping.budget
        if self._stopping.budget_is_spent(self._trials):  # Another process may have added trials.
            raise Exhausted(f"The budget of {budget} trials was reached.")
        with self._trials.log.lock, self._interrupts.allowed():
            (event,) = self._suggester.choose(fixed=self._fixed_values, budget=budget)
            event |= {"seen": len(self._trials.log.events), "budget": budget}
        if self._fixed_values is not None:
            labels = {name: event["params"].get(name) for name in self._trials.space.blocking}
            event["fixed"] = {name: labels.get(name, value) for name, value in dict(self._fixed_values).items()}
        self._choice_seconds.append(time.monotonic() - began)
        return event

    def _choose_ahead(self) -> None:
        """Choose one setting while all workers are busy. It becomes a trial only when a worker takes it."""
        if not self._may_choose_ahead or not self._evaluation_seconds or self.reason_to_stop():
            return
        self._may_choose_ahead = False
        if is_worth_choosing_ahead(self._running, fmean(self._evaluation_seconds), fmean(self._choice_seconds)):
            # By the time that a worker is free, a lost trial may have given its setting back.
            with suppress(Exhausted):
                self._chosen_ahead = self._choose()

    def _still_stands(self, ahead: Event) -> bool:
        """Return whether a setting that was chosen ahead may be used. Only results may have come since."""
        later = self._trials.log.events[ahead["seen"] :]
        if any(event["event"] not in _RESULT_EVENTS for event in later):
            return False
        # One of those trials may have failed at this very setting, or have reported that it was run there.
        ended = [self._trials.find(event["id"]) for event in later if event["event"] != "late"]
        space = self._trials.space
        return not space.is_among(space.stored_codes(ahead["params"])[None], self._trials.codes(ended))[0]

    def _try_file(self, kind: str, commit: Callable[[], T]) -> T | None:
        """Return None if the file is unusable. Raise once that has lasted long and no trial is running."""
        try:
            result = commit()
        except (OSError, UnusableFile) as error:
            if self._file_failing_since is None:
                self._file_failing_since = time.monotonic()
                self._failing_kind = kind
            seconds = time.monotonic() - self._file_failing_since
            patience = sqlite_file.LOCK_SECONDS if isinstance(error, Locked) else _RETRY_SECONDS
            if self._running == 0 and seconds >= patience:
                raise
            if seconds >= sqlite_file.SILENT_SECONDS and not self._has_warned_of_file:
                self._has_warned_of_file = True
                self.warn(f"{error} Results are held, and no trial starts, while it is tried again.")
            return None
        # A nearly full disk may take a short event, and still refuse the kind that failed.
        if kind == self._failing_kind:
            if self._has_warned_of_file:
                self.warn("The study file works again, and has every result.")
            self._file_failing_since = None
            self._has_warned_of_file = False
        return result

    def _rescue(self, outcomes: list[Outcome]) -> None:
        """Try to store the results that have arrived, when the run is cut short."""
        self._unsaved.update({outcome.id: outcome for outcome in outcomes if not outcome.lost})
        deadline = time.monotonic() + _LAST_CHANCE_SECONDS
        with suppress(Exception):  # Whatever is left will be shown.
            while self._unsaved and time.monotonic() < deadline:
                with suppress(Locked):
                    save_outcomes(self._trials, self._unsaved, wait=False)

    def _describe_unsaved(self) -> str:
        lines = ["These results are not in the file. The study holds them: call save(), or save(another_path)."]
        for outcome in self._unsaved.values():
            if outcome.reason is None:
                result = repr(outcome.value)
            else:
                result = f"failed: {outcome.reason.strip().splitlines()[-1]}"
            lines.append(f"  trial {outcome.id}, {self._trials.find(outcome.id).params}: {result}")
        return "\n".join(lines)
