"""The rules that end a run."""

import time
from dataclasses import dataclass

from almab._optimiser.storage.trials import TrialRecord, Trials


@dataclass
class StoppingRules:
    """The limits of one run, and how near it has come to them. None means no limit."""

    budget: int | None = None
    max_seconds: float | None = None
    target: float | None = None
    max_failures: int | None = None

    started: float | None = None
    failures_in_a_row: int = 0
    final_failure: TrialRecord | None = None  # the trial that made too many failures in a row

    def start_clock(self) -> None:
        if self.started is None:
            self.started = time.monotonic()

    def count(self, record: TrialRecord) -> None:
        """Take note of a trial that has ended. One that was lost with its worker says nothing of the objective."""
        if record.lost or self.final_failure is not None:
            return
        self.failures_in_a_row = self.failures_in_a_row + 1 if record.state == "failed" else 0
        if self.max_failures is not None and self.failures_in_a_row >= self.max_failures:
            self.final_failure = record

    def reason_to_stop(self, trials: Trials, has_reruns: bool) -> str:
        """Return why no more trials should start, or an empty string. Reruns are already within the budget."""
        if self.final_failure is not None:
            return f"{self.failures_in_a_row} trials failed in a row."
        if self._target_is_reached(trials):
            return f"The target of {self.target:g} was reached."
        if self._time_is_up():
            return f"The time limit of {self.max_seconds:g} s was reached."
        if self.budget_is_spent(trials) and not has_reruns:
            return f"The budget of {self.budget} trials was reached."
        return ""

    def budget_is_spent(self, trials: Trials) -> bool:
        return self.budget is not None and trials.budget_used() >= self.budget

    def _time_is_up(self) -> bool:
        if self.max_seconds is None or self.started is None:
            return False
        return time.monotonic() - self.started >= self.max_seconds

    def _target_is_reached(self, trials: Trials) -> bool:
        if self.target is None:
            return False
        (response,) = trials.responses.values()
        history = trials.history()
        merits = response.guaranteed_merit(history.values[:, 0], history.censoring[:, 0])
        return bool((merits >= response.merit(self.target)).any())
