"""The study: the one object that users hold."""

import html
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import pandas as pd

from almab._actors import RayDispatcher
from almab._algorithm1 import Paper
from almab._checks import number, one_of, whole
from almab._cluster import ray_session
from almab._dispatch import Outcome
from almab._factors import Factor
from almab._policy import Policy
from almab._runner import Limits, reason_to_stop, run_loop
from almab._space import Exhausted, Params, Rule, Space, definition_from_json
from almab._storage import Event, Log
from almab._surrogate import GP, Model
from almab._trials import MAX_TRIALS, Record, Trials, failure_fields, result_fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from almab._advice import Advice

_SMALL_STUDY = 300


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


class Study:
    """Chooses experiments, and keeps their results.

    space: {name: Real | Integer | Choice}, or a DataFrame with a row per candidate.
    goal: "maximize", "minimize", or "map" to learn the whole surface.
    method: "auto", our best rule; "paper", Algorithm 1; or `Paper(...)` for that with options.
    workers: how many experiments run at once.
    surrogate: a `GP` whose given values are fixed.
    path: a new SQLite file that keeps the study; `Study.open(path)` resumes it.
    forbidden: settings never to suggest: a condition such as "temp > 220 and depth == 4", or a
        function of params.
    repeats: whether a setting may be suggested more than once.
    budget: the number of trials planned. It lets a map be planned as a whole, and is `run`'s default.

    Bad input raises ValueError and changes nothing.
    """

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
            "budget": _checked_budget(budget),
        }
        policy = _make_policy(checked, definition)  # its checks come before any file is made
        self._attach(Log.create(path, definition), policy)

    @classmethod
    def open(cls, path: str | os.PathLike[str], *, forbidden: Rule = None) -> "Study":
        """Resume a study. A `forbidden` function cannot be stored, so give it again."""
        log = Log.open(path)
        definition = log.events[0]
        if forbidden is None and definition["forbidden"] is not True:
            forbidden = definition["forbidden"]
        study = cls.__new__(cls)
        study._attach(log, _make_policy(Space(definition_from_json(definition["space"]), forbidden), definition))
        return study

    def _attach(self, log: Log, policy: Policy) -> None:
        self._log, self._policy, self._space = log, policy, policy.space
        self._definition = log.events[0]
        self._trials = Trials(self._space, log)
        self._fitted: tuple[int, Model] | None = None
        self.stop_reason = ""

    def ask(self) -> Trial:
        """The next experiment to run, given those done and those still pending."""
        return self._ask(None)

    def _ask(self, budget: int | None) -> Trial:
        self._require_rule()
        with self._log.writing() as events:
            id, planned = self._trials.next_id(), budget or self._definition["budget"]
            if budget is not None and id >= budget:  # another process took the last one
                raise Exhausted(f"The budget of {budget} trials was reached.")
            with _threads_for(id):
                codes, note = self._policy.suggest(self._trials.history(), planned and max(planned - id, 1))
            events.append({"event": "ask", "id": id, "params": self._space.params(codes), "note": note})
        return Trial(id, self._space.params(codes))

    def tell(self, id: int, value: float, params: Params | None = None) -> None:
        """Report a result; NaN counts as a failure. `params` gives any factors that were set otherwise."""
        self._change("tell", id, result_fields(value), params, pending=True)

    def fail(self, id: int, reason: str = "") -> None:
        """Report that a trial gave no result. Its setting is not suggested again."""
        self._change("fail", id, failure_fields(reason), pending=True)

    def correct(self, id: int, value: float | None = None, params: Params | None = None) -> None:
        """Replace a trial's value, some of its factors, or both. `history` keeps the old ones."""
        if value is None and params is None:
            raise ValueError(f"correct({id!r}) needs a value or params.")
        self._change("correct", id, {} if value is None else result_fields(value), params)

    def withdraw(self, id: int, reason: str = "") -> None:
        """Leave a trial out, as if it had never run. `history` keeps it."""
        self._change("withdraw", id, failure_fields(reason, "withdrawn"))

    def _change(
        self, event: str, id: int, fields: Event, params: Params | None = None, pending: bool = False
    ) -> None:
        with self._log.writing() as events:
            record = self._trials.find(id, pending)
            if params is not None:
                actual = record.params | dict(params) if isinstance(params, Mapping | pd.Series) else params
                fields["params"] = self._space.params(self._space.codes(actual))
            events.append({"event": event, "id": record.id, **fields})

    def add(self, params: Params, value: float) -> Trial:
        """Record a result that was not asked for."""
        return self._add([(params, result_fields(value))])[0]

    def add_pending(self, params: Params) -> Trial:
        """Record an experiment that is running but was not asked for."""
        return self._add([(params, {})])[0]

    def _add(self, runs: Sequence[tuple[Params, Event]]) -> list[Trial]:
        with self._log.writing() as events:
            for id, (params, fields) in enumerate(runs, self._trials.next_id(len(runs))):
                events.append(
                    {"event": "add", "id": id, "params": self._space.params(self._space.codes(params)), **fields}
                )
        return [Trial(event["id"], event["params"]) for event in events]

    def run(
        self,
        objective: Callable[[Params], float],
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
    ) -> "Study":
        """Evaluate `objective(params)` on Ray. `stop_reason` then says why the run ended.

        budget: stop at this many trials, earlier and pending ones included.
        timeout: seconds after which one evaluation is stopped and recorded as failed.
        max_seconds, target: start nothing new after this long, or once a result is this good.
        max_failures: raise RuntimeError after this many in a row; by default twice the workers, at least 8.
        rerun_pending: first run again the trials that an interrupted run left pending.
        synchronous: wait for each whole batch, as a baseline.
        workers: overrides the study's number for this run.
        address: a Ray cluster. Without one, a running Ray is used or a local one started.
        resources: Ray's options for each worker, such as {"num_gpus": 1}.
        """
        from tqdm import tqdm

        if not callable(objective):
            raise ValueError(f"objective must be a function of params, not {objective!r}.")
        workers = self._policy.workers if workers is None else whole("workers", workers, least=1)
        timeout = None if timeout is None else number("timeout", timeout, above=0)
        limits = Limits(
            self._definition["budget"] if budget is None else _checked_budget(budget),
            None if max_seconds is None else number("max_seconds", max_seconds, above=0),
            None if target is None else number("target", target),
            max(8, 2 * workers) if max_failures is None else whole("max_failures", max_failures, least=1),
        )
        if limits.budget is limits.seconds is limits.target is None:
            raise ValueError("run needs a budget, max_seconds or a target.")
        if target is not None and self._policy.goal == "map":
            raise ValueError('target has no meaning with goal="map".')
        self._require_rule()
        self._log.refresh()
        rerun = self.pending() if rerun_pending else []
        self.stop_reason = reason_to_stop(self, limits, 0, bool(rerun))
        with tqdm(
            total=limits.budget, initial=self._ended(), unit="trial", file=sys.stdout, disable=not progress
        ) as bar:
            if not self.stop_reason:
                self._policy.prepare()
                with (
                    ray_session(address) as ray,
                    RayDispatcher(ray, objective, workers, timeout, resources or {}) as pool,
                ):
                    try:
                        self.stop_reason = run_loop(
                            self, pool, limits, synchronous, rerun, lambda: bar.update(self._ended() - bar.n)
                        )
                    except KeyboardInterrupt:
                        self.stop_reason = "The run was interrupted."
                        self._record(pool.finished())
                        raise
        if progress:
            print(self._status())
        return self

    def _ended(self) -> int:
        return sum(record.state != "pending" for record in self._trials.records)

    def _record(self, outcomes: list[Outcome]) -> list[Record]:
        with self._log.writing() as events:
            for outcome in outcomes:
                fields = result_fields(outcome.value) if outcome.reason is None else failure_fields(outcome.reason)
                if self._trials.find(outcome.id).state == "pending":
                    event = "tell" if outcome.reason is None else "fail"
                else:  # settled by hand meanwhile: that stands, and this reading goes into the history
                    event, fields = "late", {"value": fields["value"], "reason": fields["reason"]}
                timing = {"worker": outcome.worker, "started": outcome.started, "finished": outcome.finished}
                events.append({"event": event, "id": outcome.id, **fields, **timing})
        return [self._trials.find(outcome.id) for outcome in outcomes]

    def recommend(self) -> Recommendation:
        """The setting to use: the best by the surrogate, which may not have been tried. For a map, the highest."""
        self._require_rule()
        model = self._model()
        with _threads_for(len(model.scaled)):
            codes = self._policy.recommend(self._trials.history(), model)
        mean, sd = model.predict(self._space.features(codes[None]))
        return Recommendation(self._space.params(codes), mean.item(), sd.item())

    def predict(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Mean and standard deviation of the noise-free response at each row."""
        if not isinstance(frame, pd.DataFrame):
            raise ValueError(f"frame must be a DataFrame with a column per factor, not {type(frame).__name__}.")
        features = self._space.features(self._space.frame_codes(frame))
        mean, sd = self._model().predict(features)
        return pd.DataFrame({"mean": mean, "sd": sd}, index=frame.index)

    def _model(self) -> Model:
        self._log.refresh()
        version, history = len(self._log.events), self._trials.history()
        if not len(history.done):
            raise ValueError("The study has no results yet.")
        if self._fitted is None or self._fitted[0] != version:
            with _threads_for(len(history.done)):
                self._fitted = version, self._policy.model(history)
        return self._fitted[1]

    def _require_rule(self) -> None:
        if self._definition["forbidden"] is True and self._space.forbidden is None:
            raise ValueError(
                "This study has a forbidden function. Give it again: Study.open(path, forbidden=...)."
            )

    def pending(self) -> list[Trial]:
        """Trials that await a result."""
        self._log.refresh()
        return [Trial(record.id, dict(record.params)) for record in self._trials.in_state("pending")]

    def to_frame(self) -> pd.DataFrame:
        """A row per trial: id, factors, value, state, reason, worker, times (UTC) and duration (s)."""
        self._log.refresh()
        return self._trials.frame()

    def history(self) -> pd.DataFrame:
        """Every event in order, corrections included."""
        self._log.refresh()
        events = pd.DataFrame(self._log.events[1:], columns=["time", "event", "id", "params", "value", "reason"])
        return events.assign(time=pd.to_datetime(events["time"], unit="s", utc=True))

    def plot(self, kind: str = "progress") -> "Figure":
        """ "progress", "response", "fit" (leave-one-out), "timeline" (workers) or "regions"."""
        from almab._plots import PLOTS

        one_of("kind", kind, PLOTS)
        return PLOTS[kind](self)

    def advise_workers(
        self, budget: int | None = None, workers: Sequence[int] = (1, 2, 4, 8, 16), replicates: int = 10
    ) -> "Advice":
        """Simulate a study like this one with each number of workers: its `table` and `figure`."""
        from almab._advice import advise

        return advise(self, _checked_budget(budget), workers, whole("replicates", replicates, least=2))

    def _status(self) -> str:
        self._log.refresh()
        counts = {state: len(self._trials.in_state(state)) for state in ("done", "pending", "failed", "withdrawn")}
        tally = ", ".join(f"{count} {state}" for state, count in counts.items() if count or state == "done")
        return f"{tally}. {self.stop_reason}".strip()

    def __repr__(self) -> str:
        return f"<Study to {self._policy.goal} over {', '.join(self._space.names)}: {self._status()}>"

    def _repr_html_(self) -> str:
        frame = self.to_frame()[["id", *self._space.names, "value", "state"]]
        shown = frame.sort_values("value", ascending=self._policy.sign < 0, kind="stable").head(5)
        table = shown.to_html(index=False, float_format="{:.4g}".format, na_rep="", notebook=False)
        return f"<p>{html.escape(repr(self)[1:-1])}</p>" + (f"<p>Best results:</p>{table}" if len(frame) else "")


def _make_policy(space: Space, definition: Event) -> Policy:
    # Imported here: SciPy's optimiser and samplers would double the time that `import almab` takes.
    from almab._auto_policy import AutoPolicy
    from almab._paper_policy import PaperPolicy

    common = (
        space,
        definition["goal"],
        GP(**definition["surrogate"]),
        *map(definition.get, ("workers", "seed", "repeats")),
    )
    return PaperPolicy(Paper(**definition["paper"]), *common) if definition["paper"] else AutoPolicy(*common)


def _checked_budget(budget: int | None) -> int | None:
    if budget is not None and whole("budget", budget, least=1) > MAX_TRIALS:
        raise ValueError(f"budget is {budget:,}; the limit is {MAX_TRIALS:,} trials.")
    return None if budget is None else int(budget)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def _threads_for(trials: int) -> Iterator[None]:
    """On small matrices BLAS threads only spin, and take cores from the workers."""
    with _thread_pools().limit(limits=1 if trials < _SMALL_STUDY else None):
        yield
