"""A study's public methods: they check arguments, and hand the work to the layers below."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import pandas as pd

from almab._checks import one_of, whole
from almab._policy.algorithm1 import Paper
from almab._space.changes import checked_space, described_change, following, from_json, to_json
from almab._space.factors import Factor
from almab._space.responses import Goal, Response, checked_responses, goal_from_json, goal_to_json
from almab._space.space import Params, Rule, Space
from almab._storage.log import Event, Log
from almab._storage.results import ErrorBars, Value, failure_fields
from almab._storage.trials import Record, checked_budget, latest_space_event
from almab._study.findings import Findings
from almab._study.ledger import Ledger, make_policy
from almab._study.running import Runnable
from almab._surrogate.options import GP

_SAME: Any = ...


@dataclass(frozen=True)
class Trial:
    id: int
    params: Params


class StudyCore(Findings, Runnable):
    """Everything but the pictures."""

    def __init__(
        self,
        space: Mapping[str, Factor] | pd.DataFrame,
        goal: Goal = "maximize",
        method: str | Paper = "auto",
        workers: int = 4,
        seed: int = 0,
        surrogate: GP | None = None,
        path: str | os.PathLike[str] | None = None,
        *,
        forbidden: Rule = None,
        repeats: bool = True,
        budget: int | None = None,
        constraints: Sequence[str] = (),
        candidates: pd.DataFrame | None = None,
    ) -> None:
        checked_responses(goal, ())
        one_of("repeats", repeats, (True, False))
        if not isinstance(method, Paper):
            one_of("method", method, ("auto", "paper"))
        if not isinstance(surrogate, GP | None):
            raise ValueError(f"surrogate must be an almab.GP or None, not {surrogate!r}.")
        checked = checked_space(space, forbidden, constraints, candidates)
        options = Paper() if method == "paper" else method
        definition = {
            "event": "create",
            **to_json(checked),
            "goal": goal_to_json(goal),
            "paper": asdict(options) if isinstance(options, Paper) else None,
            "workers": whole("workers", workers, least=1),
            "seed": whole("seed", seed, least=0),
            "surrogate": asdict(surrogate or GP()),
            "repeats": bool(repeats),
            "budget": checked_budget(budget),
        }
        policy = make_policy(checked, definition)  # its checks come before any file is made
        self._ledger = Ledger(Log.create(path, definition), policy)

    @classmethod
    def open(cls, path: str | os.PathLike[str], *, forbidden: Rule = None) -> Self:
        """Resume a study. A `forbidden` function cannot be stored, so give it again."""
        log = Log.open(path)
        return cls._holding(log, from_json(latest_space_event(log.events), forbidden))

    @classmethod
    def _holding(cls, log: Log, space: Space) -> Self:
        study = cls.__new__(cls)
        vars(study)["_ledger"] = Ledger(log, make_policy(space, log.events[0]))
        return study

    def ask(self, *, fixed: Params | None = None) -> Trial:
        """The next experiment to run, given those done and those still pending.

        fixed: values that it must have. A measured factor that is not given is taken at its latest,
            and left out of `params`: report it with the result.
        """
        return _trial(self._ledger.ask(fixed=fixed)[0])

    def ask_batch(self, count: int, *, same: Sequence[str] = (), fixed: Params | None = None) -> list[Trial]:
        """`count` different experiments. They share one value of each factor in `same`, as a plate does."""
        names = [same] if isinstance(same, str) else list(same)
        for name in names:
            one_of("Each of same", name, self.factors)
        return list(map(_trial, self._ledger.ask(fixed, whole("count", count, least=1), names)))

    def tell(self, id: int, value: Value, params: Params | None = None, *, sd: ErrorBars = None) -> None:
        """Report a result: a number, a `Bound`, or a dict of them by response. NaN counts as a failure.

        params: any factors that were measured, or set otherwise.
        sd: the result's error bar, one standard deviation; a dict, for several responses.
        """
        self._ledger.change("tell", id, lambda _: self._ledger.result(value, sd), params, pending=True)

    def fail(self, id: int, reason: str = "") -> None:
        """Report that a trial gave no result. Its setting is not suggested again."""
        self._ledger.change("fail", id, lambda _: failure_fields(reason), pending=True)

    def correct(
        self, id: int, value: Value | None = None, params: Params | None = None, *, sd: ErrorBars = None
    ) -> None:
        """Replace some of a trial's values, error bars or factors. `history` keeps the old ones."""
        if value is None and params is None and sd is None:
            raise ValueError(f"correct({id!r}) needs a value, params or sd.")

        def fields(record: Record) -> Event:
            return {} if value is None and sd is None else self._ledger.corrected(record, value, sd)

        self._ledger.change("correct", id, fields, params)

    def withdraw(self, id: int, reason: str = "") -> None:
        """Leave a trial out, as if it had never run. `history` keeps it."""
        self._ledger.change("withdraw", id, lambda _: failure_fields(reason, "withdrawn"))

    def add(self, params: Params, value: Value, *, sd: ErrorBars = None) -> Trial:
        """Record a result that was not asked for."""
        return _trial(self._ledger.add(params, self._ledger.result(value, sd)))

    def add_pending(self, params: Params) -> Trial:
        """Record an experiment that is running but was not asked for."""
        return _trial(self._ledger.add(params, {}))

    def change_space(
        self,
        space: Mapping[str, Factor] | pd.DataFrame,
        earlier: Params | None = None,
        *,
        forbidden: Rule = _SAME,
        constraints: Sequence[str] = _SAME,
        candidates: pd.DataFrame | None = _SAME,
    ) -> None:
        """Go on with other ranges, other options or more factors. Every old result still counts.

        earlier: each new factor's value in the runs so far.
        forbidden, constraints, candidates: replace the study's, if given.
        """

        def build() -> tuple[Space, Event]:
            old, runs = self._ledger.space, [record.params for record in self._ledger.trials.records]
            if forbidden is _SAME and self._ledger.trials.lacks_its_rule:
                raise ValueError("This study has a forbidden function. Give it again, or give forbidden=None.")
            table = None if old.inferred or isinstance(space, pd.DataFrame) else old.table
            kept = old.forbidden, old.constraints.texts, table
            rules = [
                was if new is _SAME else new
                for was, new in zip(kept, (forbidden, constraints, candidates), strict=True)
            ]
            new, values = following(old, space, rules, runs, earlier)
            return new, {"params": values, "reason": described_change(old, new)}

        self._ledger.change_space(build)

    def pending(self) -> list[Trial]:
        """Trials that await a result."""
        return list(map(_trial, self._ledger.current().in_state("pending")))

    def to_frame(self) -> pd.DataFrame:
        """A row per trial: id, factors, responses, state, reason, worker, times (UTC) and duration (s)."""
        return self._ledger.current().frame()

    def history(self) -> pd.DataFrame:
        """Every event in order, corrections and changes of space included."""
        self._ledger.log.refresh()
        columns = ["time", "event", "id", "params", "value", "reason"]
        events = pd.DataFrame(self._ledger.log.events[1:], columns=columns)
        return events.assign(time=pd.to_datetime(events["time"], unit="s", utc=True))

    @property
    def factors(self) -> dict[str, Factor]:
        """Today's factors; for a table of candidates, those that its columns imply."""
        space = self._ledger.current().space
        return dict(zip(space.names, space.factors, strict=True))

    @property
    def responses(self) -> dict[str, Response]:
        """By name. A study's only response is called "value", unless `goal` was a dict."""
        return dict(self._ledger.responses)

    @property
    def goal(self) -> Goal:
        return goal_from_json(self._ledger.definition["goal"])

    def allows(self, frame: pd.DataFrame) -> pd.Series:
        """Whether each row keeps to the constraints and `forbidden`."""
        policy = self._ledger.policy
        return pd.Series(policy.domain.allowed(policy.space.frame_codes(frame)), frame.index)

    def sample(self) -> pd.DataFrame:
        """Allowed settings that stand for the whole space: the candidates, or about 2,000 spread evenly."""
        return self._ledger.space.frame(self._ledger.policy.cover)

    def regions(self, frame: pd.DataFrame) -> pd.Series:
        """The bandit's region of each row."""
        return pd.Series(self._ledger.policy.regions_of(self._ledger.space.frame_codes(frame)), frame.index)

    def restarted(self, workers: int, seed: int) -> Self:
        """A study like this one with no trials, in memory."""
        changed = {"workers": whole("workers", workers, least=1), "seed": whole("seed", seed, least=0)}
        space = self._ledger.space
        return self._holding(Log.create(None, self._ledger.definition | to_json(space) | changed), space)

    def __repr__(self) -> str:
        status = f"{self._ledger.tally()} {self.stop_reason}".strip()
        aim = f"to {self.goal}" if isinstance(self.goal, str) else f"of {', '.join(self.responses)}"
        return f"<Study {aim} over {', '.join(self.factors)}: {status}>"


def _trial(record: Record) -> Trial:
    return Trial(record.id, dict(record.params))
