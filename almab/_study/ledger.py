"""A study's trials and its policy, kept in step with its log. Arguments are checked before they come here."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import pandas as pd

from almab._dispatch.wait_for_any import Outcome
from almab._errors import Exhausted
from almab._policy.algorithm1 import Paper
from almab._policy.base import Policy
from almab._record.log import Event, Log
from almab._record.trials import Record, Trials, failure_fields, result_fields
from almab._space.space import Params, Space
from almab._surrogate.model import GP, Model

_SMALL_STUDY = 300


class Ledger:
    def __init__(self, log: Log, policy: Policy) -> None:
        self.log, self.policy, self.space = log, policy, policy.space
        self.definition = log.events[0]
        self.trials = Trials(self.space, log)
        self._fitted: tuple[int, Model] | None = None

    def current(self) -> Trials:
        """The trials, with what other processes have written."""
        self.log.refresh()
        return self.trials

    def ask(self, budget: int | None = None) -> Record:
        self.require_rule()
        with self.log.writing() as events:
            id, planned = self.trials.next_id(), budget or self.definition["budget"]
            if budget is not None and id >= budget:  # another process took the last one
                raise Exhausted(f"The budget of {budget} trials was reached.")
            with threads_for(id):
                codes, note = self.policy.suggest(self.trials.history(), planned and max(planned - id, 1))
            events.append({"event": "ask", "id": id, "params": self.space.params(codes), "note": note})
        return self.trials.find(id)

    def change(
        self, event: str, id: int, fields: Event, params: Params | None = None, pending: bool = False
    ) -> None:
        with self.log.writing() as events:
            record = self.trials.find(id, pending)
            if params is not None:
                actual = record.params | dict(params) if isinstance(params, Mapping | pd.Series) else params
                fields["params"] = self.space.params(self.space.codes(actual))
            events.append({"event": event, "id": record.id, **fields})

    def add(self, params: Params, fields: Event) -> Record:
        with self.log.writing() as events:
            id = self.trials.next_id()
            events.append(
                {"event": "add", "id": id, "params": self.space.params(self.space.codes(params)), **fields}
            )
        return self.trials.find(id)

    def record(self, outcomes: list[Outcome]) -> list[Record]:
        with self.log.writing() as events:
            for outcome in outcomes:
                fields = result_fields(outcome.value) if outcome.reason is None else failure_fields(outcome.reason)
                if self.trials.find(outcome.id).state == "pending":
                    event = "tell" if outcome.reason is None else "fail"
                else:  # settled by hand meanwhile: that stands, and this reading goes into the history
                    event, fields = "late", {"value": fields["value"], "reason": fields["reason"]}
                timing = {"worker": outcome.worker, "started": outcome.started, "finished": outcome.finished}
                events.append({"event": event, "id": outcome.id, **fields, **timing})
        return [self.trials.find(outcome.id) for outcome in outcomes]

    def model(self) -> Model:
        history, version = self.current().history(), len(self.log.events)
        if not len(history.done):
            raise ValueError("The study has no results yet.")
        if self._fitted is None or self._fitted[0] != version:
            with threads_for(len(history.done)):
                self._fitted = version, self.policy.model(history)
        return self._fitted[1]

    def require_rule(self) -> None:
        if self.definition["forbidden"] is True and self.space.forbidden is None:
            raise ValueError(
                "This study has a forbidden function. Give it again: Study.open(path, forbidden=...)."
            )

    def tally(self) -> str:
        trials = self.current()
        counts = {state: len(trials.in_state(state)) for state in ("done", "pending", "failed", "withdrawn")}
        return ", ".join(f"{count} {state}" for state, count in counts.items() if count or state == "done") + "."


def make_policy(space: Space, definition: Event) -> Policy:
    # Imported here: SciPy's optimiser and samplers would double the time that `import almab` takes.
    from almab._policy.auto import AutoPolicy
    from almab._policy.paper import PaperPolicy

    common = (
        space,
        definition["goal"],
        GP(**definition["surrogate"]),
        *map(definition.get, ("workers", "seed", "repeats")),
    )
    return PaperPolicy(Paper(**definition["paper"]), *common) if definition["paper"] else AutoPolicy(*common)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def threads_for(trials: int) -> Iterator[None]:
    """On small matrices BLAS threads only spin, and take cores from the workers."""
    with _thread_pools().limit(limits=1 if trials < _SMALL_STUDY else None):
        yield
