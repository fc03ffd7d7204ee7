"""Keep a study's workers busy until there is a reason to stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from almab._dispatch import Dispatcher, Outcome, wait_all
from almab._space import Exhausted
from almab._trials import Record

if TYPE_CHECKING:
    from almab._study import Study, Trial


@dataclass(frozen=True)
class Limits:
    budget: int | None = None
    seconds: float | None = None
    target: float | None = None
    failures: float = math.inf


def reason_to_stop(study: "Study", limits: Limits, elapsed: float, rerunning: bool) -> str:
    records, sign = study._trials.records, study._policy.sign
    if limits.target is not None and any(sign * record.value >= sign * limits.target for record in records):
        return f"The target of {limits.target:g} was reached."
    if limits.seconds is not None and elapsed >= limits.seconds:
        return f"The time limit of {limits.seconds:g} s was reached."
    if limits.budget is not None and len(records) >= limits.budget and not rerunning:
        return f"The budget of {limits.budget} trials was reached."
    return ""


def _stored(study: "Study", outcomes: list[Outcome]) -> list[Record]:
    """An interrupt that lands in the commit must not cost results that exist nowhere else."""
    try:
        return study._record(outcomes)
    except KeyboardInterrupt:
        pending = {trial.id for trial in study.pending()}
        study._record([outcome for outcome in outcomes if outcome.id in pending])
        raise


def run_loop(
    study: "Study",
    dispatcher: Dispatcher,
    limits: Limits,
    synchronous: bool = False,
    rerun: "list[Trial] | None" = None,
    report: Callable[[], None] = lambda: None,
) -> str:
    """Returns why it stopped. Trials in flight are always waited for."""
    began, waiting, stop, streak, last_failure = dispatcher.now(), list(rerun or []), "", 0, ""
    try:
        while True:
            while not stop and dispatcher.busy < dispatcher.workers:
                stop = reason_to_stop(study, limits, dispatcher.now() - began, bool(waiting))
                try:
                    if not stop:
                        trial = waiting.pop(0) if waiting else study._ask(limits.budget)
                        dispatcher.submit(trial.id, trial.params)
                except Exhausted as error:
                    stop = str(error)
            if not dispatcher.busy:
                break
            for outcomes in wait_all(dispatcher) if synchronous else [dispatcher.wait_any()]:
                for record in _stored(study, outcomes):
                    streak = streak + 1 if record.state == "failed" else 0
                    if streak >= limits.failures:
                        stop, last_failure = f"{streak} trials failed in a row.", record.reason
                report()
    except Exception:
        # A fault on our side, or in the user's rule, must not cost the experiments that are running.
        for outcomes in wait_all(dispatcher):
            _stored(study, outcomes)
        raise
    if last_failure:
        study.stop_reason = stop
        raise RuntimeError(f"{stop} The last failure was:\n{last_failure}")
    return stop
