"""A study's trials and its policy, kept in step with its log."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from almab._dispatch.wait_for_any import Outcome
from almab._errors import Exhausted, notify
from almab._policy.algorithm1 import Paper
from almab._policy.base import Policy, Request
from almab._policy.history import History, Note
from almab._space.changes import to_json
from almab._space.domain import Domain, typical
from almab._space.responses import checked_responses, goal_from_json
from almab._space.space import RESERVED, Params, Space
from almab._storage.log import Event, Log
from almab._storage.results import by_response, failure_fields, result_fields
from almab._storage.trials import Record, Trials, check_room
from almab._surrogate.model import Model
from almab._surrogate.options import GP

_RESULTS = ("tell", "fail", "late")


@dataclass(frozen=True)
class Suggestion:
    """An `ask` event not yet in the log. It follows from the first `seen` events and the `assumed` asks."""

    event: Event
    assumed: list[Event]
    space: Space


class Ledger:
    def __init__(self, log: Log, policy: Policy) -> None:
        self.log, self.definition = log, log.events[0]
        self.trials, self._policy = Trials(log, policy.space), policy
        self.responses = self.trials.responses
        self._fitted: tuple[Any, list[Model | None]] = None, []
        self._domain = policy.domain
        self._choosing = threading.RLock()  # a policy's caches serve one thread at a time
        self.unsaved: dict[int, Outcome] = {}

    @property
    def space(self) -> Space:
        return self.trials.space

    @property
    def policy(self) -> Policy:
        if self._policy.space is not self.space:
            self._policy = make_policy(self.space, self.definition)
        return self._policy

    def current(self) -> Trials:
        """The trials, with what other processes have written."""
        self.log.refresh()
        return self.trials

    def domain(self, fixed: Any, history: History) -> Domain:
        """With the `fixed` values, and for any other measured factor its latest."""
        if not isinstance(fixed, Mapping | pd.Series | None):
            raise ValueError(f"fixed must be a dict of factors and their values, not {fixed!r}.")
        if self.trials.lacks_its_rule:
            raise ValueError(
                "This study has a forbidden function. Give it again: Study.open(path, forbidden=...)."
            )
        policy = self.policy
        values = (typical(policy.space, history.done) if policy.space.measured.any() else {}) | dict(
            {} if fixed is None else fixed
        )
        if not values:
            return policy.domain
        if self._domain.space is not policy.space or repr(self._domain.fixed) != repr(values):
            self._domain = Domain(policy.space, values, policy.seed)
        return self._domain

    def ask(self, fixed: Params | None = None, count: int = 1, same: Sequence[str] = ()) -> list[Record]:
        """`count` different settings, committed together."""
        self.save()
        events = self.log.append(lambda: self._choose(self.trials.history(), None, fixed, count, same))
        return [self.trials.find(event["id"]) for event in events]

    def suggest(self, budget: int | None, fixed: Params | None, ahead: Sequence[Suggestion] = ()) -> Suggestion:
        """What to ask after those `ahead`. The log is not held, so results can be stored meanwhile."""
        seen, space, history = self.trials.snapshot()
        assumed = [each.event for each in ahead if each.event["id"] >= len(history.notes) and each.space is space]
        for event in assumed:
            history = _with_pending(history, space.stored_codes(event["params"]), event["note"])
        if budget is not None and len(history.notes) >= budget:
            raise Exhausted(f"The budget of {budget} trials was reached.")
        try:
            (event,) = self._choose(history, budget, fixed)
        except Exception:
            if self.space is space:
                raise
            return self.suggest(budget, fixed)  # the space was changed under it
        request = {"seen": seen, "budget": budget} | ({} if fixed is None else {"fixed": dict(fixed)})
        return Suggestion(event | request, assumed, space)

    def accept(self, suggestion: Suggestion) -> tuple[Record, bool]:
        """Commit it. If more than results have come between, another is chosen now, and the flag is False."""
        event, stands = suggestion.event, True

        def gist(events: list[Event]) -> list[tuple[Any, ...]]:
            return [(e["event"], e.get("id"), e.get("params")) for e in events if e["event"] not in _RESULTS]

        def build() -> list[Event]:
            nonlocal stands
            stands = gist(self.log.events[event["seen"] :]) == gist(suggestion.assumed)
            return [event if stands else self.suggest(event["budget"], event.get("fixed")).event]

        return self.trials.find(self.log.append(build, hurried=True)[0]["id"]), stands

    def _choose(
        self, history: History, budget: int | None, fixed: Params | None, count: int = 1, same: Sequence[str] = ()
    ) -> list[Event]:
        first, planned, events = len(history.notes), budget or self.definition["budget"], []
        check_room(first + count)
        with self._choosing, one_thread():
            policy = self.policy
            space, domain = policy.space, self.domain(fixed, history)
            history = history.under(np.where(space.measured, domain.held, np.nan))
            if shared := [name for name in same if name not in domain.fixed]:
                values = policy.shared_values(history, Request(domain), shared, count)
                domain = Domain(space, domain.fixed | values, policy.seed, absent=set(shared) - set(values))
            assumed = space.measured & ~np.isin(space.names, list({} if fixed is None else dict(fixed)))
            for id in range(first, first + count):
                codes, note = policy.suggest(
                    history, Request(domain, planned and max(planned - id, 1), id - first)
                )
                params = space.params(np.where(assumed, np.nan, codes))
                events.append({"event": "ask", "id": id, "params": params, "note": note})
                history = _with_pending(history, codes, note)
        return events

    def result(self, value: Any, sd: Any = None) -> Event:
        fields = result_fields(self.responses, value, sd)
        if self.definition["paper"] and ("sd" in fields or "side" in fields):
            refused = "sd" if "sd" in fields else "A Bound"
            raise ValueError(f'{refused}: not in the paper\'s method. Use method="auto".')
        return fields

    def corrected(self, record: Record, value: Any, sd: Any) -> Event:
        """What is not given stays as it was."""
        values = record.result | ({} if value is None else by_response(self.responses, "value", value))
        if not values:
            raise ValueError(f"Trial {record.id} has no value for an sd to go with.")
        return self.result(values, record.sd | ({} if sd is None else by_response(self.responses, "sd", sd)))

    def change(
        self,
        event: str,
        id: int,
        fields: Callable[[Record], Event],
        params: Params | None = None,
        pending: bool = False,
    ) -> None:
        def build() -> list[Event]:
            record = self.trials.find(id, pending)
            return [{"event": event, "id": record.id, **fields(record), **self._setting(record, params)}]

        self._remark_on(*self.log.append(build))

    def _setting(self, record: Record, params: Any) -> Event:
        if params is None:
            return {}
        actual = record.params | dict(params) if isinstance(params, Mapping | pd.Series) else params
        return {"params": self.space.params(self.space.codes(actual))}

    def add(self, params: Params, fields: Event) -> Record:
        def build() -> list[Event]:
            check_room((id := len(self.trials.records)) + 1)
            return [{"event": "add", "id": id, "params": self.space.params(self.space.codes(params)), **fields}]

        (event,) = self.log.append(build)
        self._remark_on(event)
        return self.trials.find(event["id"])

    def _remark_on(self, event: Event) -> None:
        """After the commit, so that a warning turned into an error loses nothing."""
        record = self.trials.find(event["id"])
        space = self.space
        if "params" in event:
            space.remark_on(record.codes)
        if event.get("state") != "done":
            return
        for index in np.flatnonzero(space.measured & np.isnan(record.codes)):
            if index not in space.conditions:
                notify(
                    f"A result came without the measured factor {space.names[index]!r}, "
                    "so it counts as mid-range. Give it by params=."
                )
        for name, value in record.values.items():
            if why := self.responses[name].objection_to(value):
                notify(f"Trial {record.id} has {name} {value:g}, which is {why}. See suspects().")

    def save(self, hurried: bool = False) -> list[Record]:
        """Commit the `unsaved` outcomes of workers. They stay there until that has worked."""
        outcomes: list[Outcome] = []

        def build() -> list[Event]:
            outcomes[:] = self.unsaved.values()
            # A commit may have held though it ended in an error or an interrupt.
            return [self._report(each) for each in outcomes if self.trials.find(each.id).finished != each.finished]

        if self.unsaved:
            self.log.append(build, hurried)
        for outcome in outcomes:
            self.unsaved.pop(outcome.id, None)
        return [self.trials.find(outcome.id) for outcome in outcomes]

    def _report(self, outcome: Outcome) -> Event:
        record, failed = self.trials.find(outcome.id), outcome.reason is not None
        fields = failure_fields(outcome.reason) if failed else self._returned(record, outcome.value)
        if fields["state"] == "failed" and outcome.output.strip():
            fields["reason"] = f"{fields['reason'].rstrip()}\nIt printed:\n{outcome.output}"
        if record.state == "pending":
            fields = {"event": "fail" if failed else "tell", **fields} | ({"lost": True} if outcome.lost else {})
        else:  # settled by hand meanwhile: that stands, and this reading goes into the history
            fields = {"event": "late", "value": fields["value"], "reason": fields["reason"]}
        timing = {"worker": outcome.worker, "started": outcome.started, "finished": outcome.finished}
        return {"id": outcome.id, **fields, **timing} | ({"output": outcome.output} if outcome.output else {})

    def _returned(self, record: Record, value: Any) -> Event:
        """An objective's dict may hold responses, their error bars as "NAME sd", and measured factors."""
        try:
            if not isinstance(value, Mapping):
                return self.result(value)
            rest = dict(value)
            params = {name: rest.pop(name) for name in self.space.names if name in rest}
            sd = {name: rest.pop(f"{name} sd") for name in self.responses if f"{name} sd" in rest}
            return self.result(rest, sd) | self._setting(record, params or None)
        except (ValueError, TypeError) as error:
            return failure_fields(f"The objective returned {value!r}. {error}")

    def change_space(self, build: Callable[[], tuple[Space, Event]]) -> None:
        """`build` gives the new space and the event's other fields, while no one else can write."""
        made: list[tuple[Policy, int]] = []

        def event() -> list[Event]:
            space, fields = build()
            # The policy's checks come before anything is stored.
            made.append((make_policy(space, self.definition), len(self.log.events)))
            return [{"event": "space", **to_json(space), **fields}]

        self.log.append(event)
        policy, position = made[-1]
        self.trials.adopt(policy.space, self.log.events[position])
        self._policy = policy

    def models(self) -> list[Model | None]:
        history = self.current().history()
        if not len(history.done):
            raise ValueError("The study has no results yet.")
        if self._fitted[0] != (version := len(self.log.events)):
            with self._choosing, one_thread():
                self._fitted = version, self.policy.models(history)
        return self._fitted[1]

    def tally(self) -> str:
        trials = self.current()
        counts = {state: len(trials.in_state(state)) for state in ("done", "pending", "failed", "withdrawn")}
        counts["unsaved"] = len(self.unsaved)
        return ", ".join(f"{count} {state}" for state, count in counts.items() if count or state == "done") + "."


def _with_pending(history: History, codes: np.ndarray, note: Note) -> History:
    return replace(history, pending=np.vstack([history.pending, codes]), notes=[*history.notes, note])


def make_policy(space: Space, definition: Event) -> Policy:
    # Imported here: SciPy's optimiser and samplers would double the time that `import almab` takes.
    from almab._policy.auto.policy import AutoPolicy
    from almab._policy.paper import PaperPolicy

    responses = checked_responses(goal_from_json(definition["goal"]), [*RESERVED, *space.names])
    settings = GP(**definition["surrogate"]), *map(definition.get, ("workers", "seed", "repeats"))
    common = space, list(responses.values()), *settings
    return PaperPolicy(Paper(**definition["paper"]), *common) if definition["paper"] else AutoPolicy(*common)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Our matrices are small, so more BLAS threads only spin, and take cores from the workers."""
    with _thread_pools().limit(limits=1):
        yield
