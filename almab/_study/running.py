"""`Study.run`: keep workers busy until there is a reason to stop."""

import math
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from almab._checks import number, whole
from almab._dispatch.cluster import ray_session
from almab._dispatch.ray_workers import RayDispatcher
from almab._dispatch.wait_for_any import Outcome, run_loop
from almab._errors import Exhausted
from almab._record.trials import Record, checked_budget
from almab._space.space import Params
from almab._study.ledger import Ledger

Fixed = Params | Callable[[], Params] | None


@dataclass(frozen=True)
class Limits:
    budget: int | None = None
    seconds: float | None = None
    target: float | None = None
    failures: float = math.inf


class Run:
    """A study as the loop's client."""

    def __init__(
        self,
        ledger: Ledger,
        limits: Limits,
        rerun: Sequence[Record] = (),
        report: Callable[[], object] = lambda: None,
        fixed: Fixed = None,
    ) -> None:
        self._ledger, self._limits, self._waiting, self._report = ledger, limits, list(rerun), report
        self._began: float | None = None
        self._streak, self._fixed = 0, fixed
        self.gave_up = self.last_failure = ""

    def reason_to_stop(self) -> str:
        limits, records, sign = self._limits, self._ledger.trials.records, self._ledger.policy.sign
        values = (value for record in records for value in record.values.values())
        if limits.target is not None and any(sign * value >= sign * limits.target for value in values):
            return f"The target of {limits.target:g} was reached."
        if limits.seconds is not None and self._began and time.time() - self._began >= limits.seconds:
            return f"The time limit of {limits.seconds:g} s was reached."
        if limits.budget is not None and len(records) >= limits.budget and not self._waiting:
            return f"The budget of {limits.budget} trials was reached."
        return ""

    def ask(self) -> tuple[int, Params]:
        self._began = self._began or time.time()
        if reason := self.gave_up or self.reason_to_stop():
            raise Exhausted(reason)
        record = (
            self._waiting.pop(0)
            if self._waiting
            else self._ledger.ask(self._limits.budget, self._fixed() if callable(self._fixed) else self._fixed)[0]
        )
        return record.id, dict(record.params)

    def tell(self, outcomes: list[Outcome]) -> None:
        for record in self._stored(outcomes):
            self._streak = self._streak + 1 if record.state == "failed" else 0
            if self._streak >= self._limits.failures:
                self.gave_up, self.last_failure = f"{self._streak} trials failed in a row.", record.reason
        self._report()

    def _stored(self, outcomes: list[Outcome]) -> list[Record]:
        """An interrupt that lands in the commit must not cost results that exist nowhere else."""
        try:
            return self._ledger.record(outcomes)
        except KeyboardInterrupt:
            pending = {record.id for record in self._ledger.current().in_state("pending")}
            self._ledger.record([outcome for outcome in outcomes if outcome.id in pending])
            raise


class Runnable:
    _ledger: Ledger
    stop_reason = ""

    def run(
        self,
        objective: Callable[[Params], Any],
        budget: int | None = None,
        timeout: float | None = None,
        *,
        max_seconds: float | None = None,
        target: float | None = None,
        max_failures: int | None = None,
        rerun_pending: bool = False,
        synchronous: bool = False,
        workers: int | None = None,
        address: str | None = None,
        resources: Mapping[str, Any] | None = None,
        progress: bool = True,
        fixed: Fixed = None,
    ) -> Self:
        """Evaluate `objective(params)` on Ray. `stop_reason` then says why the run ended.

        objective: returns a number, or a dict: the responses, and perhaps "NAME sd" and measured factors.
        budget: stop at this many trials, earlier and pending ones included.
        timeout: seconds after which one evaluation is stopped and recorded as failed.
        max_seconds, target: start nothing new after this long, or once a result is this good.
        max_failures: raise RuntimeError after this many in a row; by default twice the workers, at least 8.
        rerun_pending: first run again the trials that an interrupted run left pending.
        synchronous: wait for each whole batch, as a baseline.
        workers: overrides the study's number for this run.
        address: a Ray cluster. Without one, a running Ray is used or a local one started.
        resources: Ray's options for each worker, such as {"num_gpus": 1}.
        fixed: as for `ask`, or a function that gives that before each trial.
        """
        from tqdm import tqdm

        ledger = self._ledger
        if not callable(objective):
            raise ValueError(f"objective must be a function of params, not {objective!r}.")
        workers = ledger.policy.workers if workers is None else whole("workers", workers, least=1)
        timeout = None if timeout is None else number("timeout", timeout, above=0)
        limits = Limits(
            ledger.definition["budget"] if budget is None else checked_budget(budget),
            None if max_seconds is None else number("max_seconds", max_seconds, above=0),
            None if target is None else number("target", target),
            max(8, 2 * workers) if max_failures is None else whole("max_failures", max_failures, least=1),
        )
        if limits.budget is limits.seconds is limits.target is None:
            raise ValueError("run needs a budget, max_seconds or a target.")
        if target is not None and (
            len(ledger.responses) > 1 or ledger.policy.goal not in ("maximize", "minimize")
        ):
            raise ValueError("target needs a study with one response, to maximize or minimize.")
        ledger.domain(None if callable(fixed) else fixed, ledger.current().history())  # refuses before Ray starts
        pending = ledger.current().in_state("pending")

        def ended() -> int:
            return sum(record.state != "pending" for record in ledger.trials.records)

        with tqdm(
            total=limits.budget, initial=ended(), unit="trial", file=sys.stdout, disable=not progress
        ) as bar:
            run = Run(ledger, limits, pending if rerun_pending else [], lambda: bar.update(ended() - bar.n), fixed)
            self.stop_reason = run.reason_to_stop()
            if not self.stop_reason:
                ledger.policy.prepare()
                with (
                    ray_session(address) as ray,
                    RayDispatcher(ray, objective, workers, timeout, resources or {}) as pool,
                ):
                    try:
                        self.stop_reason = run_loop(run, pool, synchronous)
                    except KeyboardInterrupt:
                        self.stop_reason = "The run was interrupted."
                        ledger.record(pool.finished())
                        raise
        if run.gave_up:
            self.stop_reason = run.gave_up
            raise RuntimeError(f"{run.gave_up} The last failure was:\n{run.last_failure}")
        if progress:
            print(ledger.tally(), self.stop_reason)
        return self
