"""`Study.run`: keep workers busy until there is a reason to stop."""

import os
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Self

import pandas as pd

from almab._checks import number, whole
from almab._dispatch.cluster import ray_session
from almab._dispatch.ray_workers import RayDispatcher
from almab._space.space import Params
from almab._storage.trials import checked_budget
from almab._study.clerk import Limits
from almab._study.ledger import Ledger
from almab._study.lookahead import Fixed
from almab._study.run import Run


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
        address: "host:port", "auto" or "local". Without one: a running Ray, RAY_ADDRESS, or a new local Ray.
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
        if not isinstance(resources, Mapping | None):
            raise ValueError(f'resources must be a dict such as {{"num_gpus": 1}}, not {resources!r}.')
        ledger.domain(None if callable(fixed) else fixed, ledger.current().history())  # refuses before Ray starts
        ledger.save()  # or a trial that has its result would be run again
        run = Run(ledger, limits, workers, rerun_pending, synchronous, fixed)

        def ended() -> int:
            return sum(record.state != "pending" for record in ledger.trials.records)

        with tqdm(
            total=limits.budget, initial=ended(), unit="trial", file=sys.stdout, disable=not progress
        ) as bar:
            self.stop_reason = run.clerk.reason_to_stop()
            try:
                if not self.stop_reason:
                    ledger.policy.prepare()
                    with (
                        ray_session(address) as ray,
                        RayDispatcher(ray, objective, workers, timeout, resources or {}, run.say) as pool,
                    ):
                        self.stop_reason = run.on(pool, lambda: progress and bar.update(ended() - bar.n))
            except KeyboardInterrupt:
                self.stop_reason = "The run was interrupted."
                raise
        if run.clerk.gave_up:
            self.stop_reason = run.clerk.gave_up
            raise RuntimeError(f"{self.stop_reason} The last failure was:\n{run.clerk.last_failure}")
        if progress:
            print(ledger.tally(), self.stop_reason)
        return self

    def output(self, id: int) -> str:
        """What the objective printed in a trial: its first 1,000 and last 3,000 bytes."""
        return self._ledger.current().find(id).output

    def unsaved(self) -> pd.DataFrame:
        """Results of `run` that the file would not take, and that only this object holds: id, value, reason."""
        rows = [(each.id, each.value, each.reason or "") for each in list(self._ledger.unsaved.values())]
        return pd.DataFrame(rows, columns=["id", "value", "reason"])

    def save(self, path: str | os.PathLike[str] | None = None) -> None:
        """Store the `unsaved` results. With `path`, first copy the study to that new file, and go on there."""
        if path is not None:
            with suppress(OSError, ValueError):  # the old file may be past reading
                self._ledger.log.refresh()
            self._ledger.log.move(path)
        self._ledger.save()
