"""A study's public methods: they check arguments, and hand the work to the layers below."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Self

import pandas as pd

from almab._checks import one_of, whole
from almab._policy.algorithm1 import Paper
from almab._record.log import Log
from almab._record.trials import Record, checked_budget, failure_fields, result_fields
from almab._space.factors import Factor
from almab._space.space import Params, Rule, Space, definition_from_json
from almab._study.ledger import Ledger, make_policy, threads_for
from almab._study.running import Runnable
from almab._surrogate.model import GP


@dataclass(frozen=True)
class Trial:
    id: int
    params: Params


@dataclass(frozen=True)
class Recommendation:
    """A setting, with the mean and standard deviation of its noise-free response."""

    params: Params
    mean: float
    sd: float


class StudyCore(Runnable):
    """Everything but the pictures."""

    def __init__(
        self,
        space: Mapping[str, Factor] | pd.DataFrame,
        goal: str = "maximize",
        method: str | Paper = "auto",
        workers: int = 4,
        seed: int = 0,
        surrogate: GP | None = None,
        path: str | os.PathLike[str] | None = None,
        *,
        forbidden: Rule = None,
        repeats: bool = True,
        budget: int | None = None,
    ) -> None:
        one_of("goal", goal, ("maximize", "minimize", "map"))
        one_of("repeats", repeats, (True, False))
        if not isinstance(method, Paper):
            one_of("method", method, ("auto", "paper"))
        if not isinstance(surrogate, GP | None):
            raise ValueError(f"surrogate must be an almab.GP or None, not {surrogate!r}.")
        checked, options = Space(space, forbidden), Paper() if method == "paper" else method
        definition = {
            "event": "create",
            "space": checked.to_json(),
            "goal": goal,
            "paper": asdict(options) if isinstance(options, Paper) else None,
            "workers": whole("workers", workers, least=1),
            "seed": whole("seed", seed, least=0),
            "surrogate": asdict(surrogate or GP()),
            "forbidden": True if callable(forbidden) else forbidden,
            "repeats": bool(repeats),
            "budget": checked_budget(budget),
        }
        policy = make_policy(checked, definition)  # its checks come before any file is made
        self._ledger = Ledger(Log.create(path, definition), policy)

    @classmethod
    def open(cls, path: str | os.PathLike[str], *, forbidden: Rule = None) -> Self:
        """Resume a study. A `forbidden` function cannot be stored, so give it again."""
        log = Log.open(path)
        definition = log.events[0]
        if forbidden is None and definition["forbidden"] is not True:
            forbidden = definition["forbidden"]
        space = Space(definition_from_json(definition["space"]), forbidden)
        return cls._holding(Ledger(log, make_policy(space, definition)))

    @classmethod
    def _holding(cls, ledger: Ledger) -> Self:
        study = cls.__new__(cls)
        vars(study)["_ledger"] = ledger
        return study

    def ask(self) -> Trial:
        """The next experiment to run, given those done and those still pending."""
        return _trial(self._ledger.ask())

    def tell(self, id: int, value: float, params: Params | None = None) -> None:
        """Report a result; NaN counts as a failure. `params` gives any factors that were set otherwise."""
        self._ledger.change("tell", id, result_fields(value), params, pending=True)

    def fail(self, id: int, reason: str = "") -> None:
        """Report that a trial gave no result. Its setting is not suggested again."""
        self._ledger.change("fail", id, failure_fields(reason), pending=True)

    def correct(self, id: int, value: float | None = None, params: Params | None = None) -> None:
        """Replace a trial's value, some of its factors, or both. `history` keeps the old ones."""
        if value is None and params is None:
            raise ValueError(f"correct({id!r}) needs a value or params.")
        self._ledger.change("correct", id, {} if value is None else result_fields(value), params)

    def withdraw(self, id: int, reason: str = "") -> None:
        """Leave a trial out, as if it had never run. `history` keeps it."""
        self._ledger.change("withdraw", id, failure_fields(reason, "withdrawn"))

    def add(self, params: Params, value: float) -> Trial:
        """Record a result that was not asked for."""
        return _trial(self._ledger.add(params, result_fields(value)))

    def add_pending(self, params: Params) -> Trial:
        """Record an experiment that is running but was not asked for."""
        return _trial(self._ledger.add(params, {}))

    def recommend(self) -> Recommendation:
        """The setting to use: the best by the surrogate, which may not have been tried. For a map, the highest."""
        ledger = self._ledger
        ledger.require_rule()
        model = ledger.model()
        with threads_for(len(model.scaled)):
            codes = ledger.policy.recommend(ledger.trials.history(), model)
        mean, sd = model.predict(ledger.space.features(codes[None]))
        return Recommendation(ledger.space.params(codes), mean.item(), sd.item())

    def predict(self, frame: pd.DataFrame, *, reading: bool = False) -> pd.DataFrame:
        """Mean and standard deviation of the noise-free response at each row, or of a `reading` there."""
        if not isinstance(frame, pd.DataFrame):
            raise ValueError(f"frame must be a DataFrame with a column per factor, not {type(frame).__name__}.")
        space = self._ledger.space
        features = space.features(space.frame_codes(frame))
        mean, sd = self._ledger.model().predict(features, reading)
        return pd.DataFrame({"mean": mean, "sd": sd}, index=frame.index)

    def leave_one_out(self) -> pd.DataFrame:
        """Each result as the others predict it: id, value, and the mean and sd of a reading there."""
        mean, sd = self._ledger.model().leave_one_out()
        done = self.to_frame().query("state == 'done'")
        return done[["id", "value"]].assign(mean=mean, sd=sd).reset_index(drop=True)

    def pending(self) -> list[Trial]:
        """Trials that await a result."""
        return list(map(_trial, self._ledger.current().in_state("pending")))

    def to_frame(self) -> pd.DataFrame:
        """A row per trial: id, factors, value, state, reason, worker, times (UTC) and duration (s)."""
        return self._ledger.current().frame()

    def history(self) -> pd.DataFrame:
        """Every event in order, corrections included."""
        self._ledger.log.refresh()
        columns = ["time", "event", "id", "params", "value", "reason"]
        events = pd.DataFrame(self._ledger.log.events[1:], columns=columns)
        return events.assign(time=pd.to_datetime(events["time"], unit="s", utc=True))

    @property
    def factors(self) -> dict[str, Factor]:
        """Today's factors; for a table of candidates, those that its columns imply."""
        return dict(zip(self._ledger.space.names, self._ledger.space.factors, strict=True))

    @property
    def goal(self) -> str:
        return self._ledger.policy.goal

    def allows(self, frame: pd.DataFrame) -> pd.Series:
        """Whether the rules allow each row."""
        space = self._ledger.space
        return pd.Series(space.allowed(space.frame_codes(frame)), frame.index)

    def sample(self) -> pd.DataFrame:
        """Allowed settings that stand for the whole space; the index is the bandit's region of each."""
        policy = self._ledger.policy
        return policy.space.frame(policy.cover).set_index(pd.Index(policy.labels, name="region"))

    def regions(self, frame: pd.DataFrame) -> pd.Series:
        """The bandit's region of each row."""
        return pd.Series(self._ledger.policy.regions_of(self._ledger.space.frame_codes(frame)), frame.index)

    def restarted(self, workers: int, seed: int) -> Self:
        """A study like this one with no trials, in memory."""
        changed = {"workers": whole("workers", workers, least=1), "seed": whole("seed", seed, least=0)}
        definition = self._ledger.definition | changed
        return self._holding(Ledger(Log.create(None, definition), make_policy(self._ledger.space, definition)))

    def __repr__(self) -> str:
        status = f"{self._ledger.tally()} {self.stop_reason}".strip()
        return f"<Study to {self.goal} over {', '.join(self.factors)}: {status}>"


def _trial(record: Record) -> Trial:
    return Trial(record.id, dict(record.params))
