"""A study as the loop's client: it hands out trials, stores their results, and knows when to stop."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from almab._dispatch.wait_for_any import Outcome
from almab._errors import Exhausted
from almab._space.space import Params
from almab._storage.log import LOCK_SECONDS, Locked
from almab._storage.trials import Record
from almab._study.ledger import Ledger

_RETRY_SECONDS = 60.0  # for a file that cannot be written; one that is only locked gets longer
_SILENT_SECONDS = 2.0
T = TypeVar("T")


@dataclass(frozen=True)
class Limits:
    budget: int | None = None
    seconds: float | None = None
    target: float | None = None
    failures: float = math.inf


class Clerk:
    """While the file takes nothing, results are held and no trial starts, but those in flight are seen to."""

    def __init__(
        self,
        ledger: Ledger,
        limits: Limits,
        rerun: Sequence[Record],
        next_trial: Callable[[], Record | None],
        say: Callable[[str], None],
    ) -> None:
        self._ledger, self._limits, self._waiting = ledger, limits, list(rerun)
        self._next_trial, self._say, self._sign = next_trial, say, ledger.policy.sign
        self._began: float | None = None
        self._in_flight = self._streak = 0
        self._stuck_since: float | None = None
        self._said_stuck = False
        self.gave_up = self.last_failure = ""

    def reason_to_stop(self) -> str:
        limits, trials, sign = self._limits, self._ledger.trials, self._sign
        if self.gave_up:
            return self.gave_up
        if limits.target is not None and (sign * trials.history().values >= sign * limits.target).any():
            return f"The target of {limits.target:g} was reached."
        if limits.seconds is not None and self._began and time.monotonic() - self._began >= limits.seconds:
            return f"The time limit of {limits.seconds:g} s was reached."
        if limits.budget is not None and len(trials.records) >= limits.budget and not self._waiting:
            return f"The budget of {limits.budget} trials was reached."
        return ""

    def ask(self) -> tuple[int, Params] | None:
        self._began = self._began or time.monotonic()
        self._waiting = [record for record in self._waiting if record.state == "pending"]
        if reason := self.reason_to_stop():
            raise Exhausted(reason)
        if self._ledger.unsaved:
            return None
        record = self._waiting.pop(0) if self._waiting else self._tried(self._next_trial)
        if record is None:
            return None
        self._in_flight += 1
        return record.id, dict(record.params)

    def tell(self, outcomes: list[Outcome]) -> str:
        self._ledger.unsaved.update({outcome.id: outcome for outcome in outcomes})
        self._in_flight -= len(outcomes)
        for record in self._tried(lambda: self._ledger.save(hurried=True)) or []:
            if not record.lost:
                self._streak = self._streak + 1 if record.state == "failed" else 0
                if self._streak >= self._limits.failures:
                    self.gave_up, self.last_failure = f"{self._streak} trials failed in a row.", record.reason
        return self.reason_to_stop()

    def _tried(self, commit: Callable[[], T]) -> T | None:
        """None if the file is unusable, until that has lasted too long and there is nothing else to wait for."""
        try:
            result = commit()
        except Exhausted:
            raise
        except (OSError, ValueError) as error:
            self._stuck_since = self._stuck_since or time.monotonic()
            stuck = time.monotonic() - self._stuck_since
            if not self._in_flight and stuck >= (LOCK_SECONDS if isinstance(error, Locked) else _RETRY_SECONDS):
                raise
            if stuck >= _SILENT_SECONDS and not self._said_stuck:
                self._said_stuck = True
                self._say(f"{error} Results are held, and no trial starts, while it is tried again.")
            return None
        if result:
            if self._said_stuck:
                self._say("The study file works again, and has every result.")
            self._stuck_since, self._said_stuck = None, False
        return result
