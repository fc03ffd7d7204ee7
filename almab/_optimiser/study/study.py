"""The `Study` class. Its methods check their arguments, and hand the work to the modules beside this one."""

import html
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from almab._optimiser.policy.base import Policy
from almab._optimiser.responses import (
    DEFAULT_RESPONSE,
    Goal,
    Response,
    checked_responses,
    goal_from_json,
    goal_to_json,
)
from almab._optimiser.space.changes import changed_space, checked_space, described_change
from almab._optimiser.space.factors.blocking import Block
from almab._optimiser.space.factors.kinds import Factor
from almab._optimiser.space.serialization import space_from_json, space_to_json
from almab._optimiser.space.space import Params, Rule, Space
from almab._optimiser.storage.event_log import Event, EventLog, ExistingFile, FilePath
from almab._optimiser.storage.salvage import salvage
from almab._optimiser.storage.sqlite_file import DamagedFile
from almab._optimiser.storage.trials import (
    MAX_TRIALS,
    Trial,
    TrialRecord,
    Trials,
    check_room_for,
    latest_space_number,
)
from almab._optimiser.study import findings, frames, groups, results
from almab._optimiser.study.earlier import learn_event
from almab._optimiser.study.findings import Recommendation
from almab._optimiser.study.results import ErrorBars, Value
from almab._optimiser.study.resume import differences
from almab._optimiser.study.run import Fixed, Run
from almab._optimiser.study.stopping import StoppingRules
from almab._optimiser.study.suggester import Suggester, make_policy
from almab.core.checks import number, one_of, whole
from almab.core.errors import notify
from almab.core.options import GP, Paper
from almab.core.ray.cluster import ray_session
from almab.core.ray.dispatcher import RayDispatcher
from almab.core.wait_for_any import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from almab._optimiser.views.advice import Advice

# The default of arguments for which None has a meaning of its own.
_UNCHANGED: Any = ...
# Unless told otherwise, a run gives up after this many failures in a row, or twice the workers if that is more.
_FAILURES_TOLERATED = 8
_ROWS_SHOWN = 5


class Study:
    """A campaign of experiments: it chooses the next ones, and keeps their results.

    Call `ask` and `tell` yourself, or let `run` evaluate a function on parallel workers. Then call `recommend`.
    In every method, bad input raises `ValueError` and changes nothing.

    Parameters
    ----------
    space : dict or pandas.DataFrame
        The factors by name, each a `Real`, `Integer`, `Levels`, `Choice` or `Block`. A DataFrame is instead a list
        of the only settings to choose from, one to a row.
    goal : str, Response or dict, default "maximize"
        "maximize", "minimize", or "map" to learn the whole surface. A `Response` adds limits or a target.
        For several responses, give a dict with one of these for each name.
    method : {"auto", "paper"} or Paper, default "auto"
        "auto" is our best method. "paper" is the paper's Algorithm 1, and `Paper` is that with options.
    workers : int, default 4
        How many experiments run at once.
    seed : int, default 0
        The same seed and the same results, in the same order, give the same suggestions.
    surrogate : GP, optional
        Hyperparameters of the Gaussian process that you want to fix. The others are fitted.
    path : str or path, optional
        A new SQLite file in which the study is kept. `Study.open` resumes it, and so does ``resume=True``.
    forbidden : str or callable, optional
        Settings that must never be suggested: a condition such as ``"temp > 220 and depth == 4"``, or a function
        that takes a dict of factors and returns True for them.
    repeats : bool, default True
        Whether a setting may be suggested more than once.
    budget : int, optional
        The number of trials that you plan. It lets a map be planned as a whole, and is the default of `run`.
    constraints : list of str, optional
        Linear constraints that every suggestion meets, such as ``["a + b + c == 100", "a <= 2 * b"]``.
    candidates : pandas.DataFrame, optional
        The only settings to choose from, when `space` is a dict that describes the table's columns.
    resume : bool, default False
        Open `path` if it holds this study, and create it if there is none, so that every job of an array can run
        the same script. If the file holds another study, the error says what differs.

    Attributes
    ----------
    stop_reason : str
        Why the last call of `run` ended.
    labels : dict
        What plots call the factors and responses, such as ``{"temp": "Temperature (°C)"}``. It is not stored.

    Examples
    --------
    >>> import almab
    >>> study = almab.Study({"temp": almab.Real(20, 80, step=5)}, goal="maximize")
    >>> for _ in range(10):
    ...     trial = study.ask()
    ...     study.tell(trial.id, 90 - (trial.params["temp"] - 60) ** 2 / 50)
    >>> study.recommend().params
    {'temp': 60.0}
    """

    stop_reason: str = ""
    labels: Mapping[str, str] = MappingProxyType({})

    def __init__(
        self,
        space: Mapping[str, Factor | Block] | pd.DataFrame,
        goal: Goal = "maximize",
        method: str | Paper = "auto",
        workers: int = 4,
        seed: int = 0,
        surrogate: GP | None = None,
        path: FilePath | None = None,
        *,
        forbidden: Rule = None,
        repeats: bool = True,
        budget: int | None = None,
        constraints: Sequence[str] = (),
        candidates: pd.DataFrame | None = None,
        resume: bool = False,
    ) -> None:
        checked_responses(goal, ())
        one_of("repeats", repeats, (True, False))
        one_of("resume", resume, (True, False))
        if resume and path is None:
            raise ValueError("resume=True needs the path of the study's file.")
        if not isinstance(method, Paper):
            one_of("method", method, ("auto", "paper"))
        if not isinstance(surrogate, GP | None):
            raise ValueError(f"surrogate must be an almab.GP or None, not {surrogate!r}.")
        checked = checked_space(Space(space, forbidden, constraints, candidates))
        paper_options = Paper() if method == "paper" else method
        definition = {
            "event": "create",
            **space_to_json(checked),
            "goal": goal_to_json(goal),
            "paper": asdict(paper_options) if isinstance(paper_options, Paper) else None,
            "workers": whole("workers", workers, least=1),
            "seed": whole("seed", seed, least=0),
            "surrogate": asdict(surrogate or GP()),
            "repeats": bool(repeats),
            "budget": _checked_budget(budget),
        }
        policy = make_policy(checked, definition)  # It may refuse the study, and then no file should be made.
        self._attach(EventLog.create(definition), policy)
        if path is not None:
            try:
                self._log.move(path)
            except ExistingFile:
                if not resume:
                    raise
                self._resume(path, forbidden)

    def _resume(self, path: FilePath, forbidden: Rule) -> None:
        """Become the study in a file, provided that it is defined as this one is."""
        stored = Study.open(path)._trials  # noqa: SLF001
        found = differences(stored, self._trials)
        if found:
            remedy = "Choose another path, or call Study.open to go on with that study as it is."
            raise ValueError("\n".join([f"path {str(path)!r} holds another study.", *found, remedy]))
        self._attach(stored.log, make_policy(space_from_json(stored.space_event, forbidden), stored.definition))

    @classmethod
    def open(cls, path: FilePath, *, forbidden: Rule = None, salvage_to: FilePath | None = None) -> Self:
        """Resume a study from its file.

        Several processes on one machine may have the same file open. Each sees what the others write.

        Parameters
        ----------
        path : str or path
            The study's file.
        forbidden : str or callable, optional
            Takes the place of the stored rule in this object, and in the file too once you call `change_space`.
            A file cannot hold a function, so give that again here.
        salvage_to : str or path, optional
            For a file that is damaged: copy whatever is sound to this new file, and open that instead.
            A warning says what was lost. The damaged file is left as it is.

        Returns
        -------
        Study

        Examples
        --------
        >>> import almab
        >>> first = almab.Study({"temp": almab.Real(20, 80)}, path="oven.sqlite")
        >>> _ = first.add({"temp": 50}, 71.5)
        >>> almab.Study.open("oven.sqlite")
        <Study to maximize over temp: 1 done.>
        """
        if salvage_to is not None:
            salvage(path, salvage_to)
            path = salvage_to
        try:
            log = EventLog.open(path)
        except DamagedFile as error:
            remedy = 'To save what is sound in it, call Study.open(path, salvage_to="new file").'
            raise ValueError(f"{error} {remedy}") from error
        return cls._from_log(log, space_from_json(log.events[latest_space_number(log.events)], forbidden))

    @classmethod
    def _from_log(cls, log: EventLog, space: Space) -> Self:
        study = cls.__new__(cls)
        Study._attach(study, log, make_policy(space, log.events[0]))
        return study

    def _attach(self, log: EventLog, policy: Policy) -> None:
        self._log = log
        self._trials = Trials(log, policy.space)
        self._suggester = Suggester(self._trials, policy)
        self._unsaved: dict[int, Outcome] = {}

    @contextmanager
    def _up_to_date(self) -> Iterator[None]:
        """Take in what other processes have written, and keep other threads from changing the study."""
        self._log.refresh()
        with self._log.lock:
            yield

    # Choosing experiments

    def ask(self, *, fixed: Params | None = None) -> Trial:
        """Choose the next experiment, given those that are done and those that are still pending.

        Parameters
        ----------
        fixed : dict, optional
            Values that the experiment must have. A measured factor that is not given here is assumed to keep its
            latest value, and is left out of the trial's `params`. Report it with the result.

        Returns
        -------
        Trial
            It is pending until you call `tell` or `fail`.

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80), "solvent": almab.Choice(["water", "ethanol"])})
        >>> study.ask(fixed={"solvent": "water"}).params["solvent"]
        'water'
        """
        return self.ask_batch(1, fixed=fixed)[0]

    def ask_batch(self, count: int, *, same: Sequence[str] = (), fixed: Params | None = None) -> list[Trial]:
        """Choose several different experiments at once.

        Parameters
        ----------
        count : int
            How many.
        same : list of str, optional
            Factors for which all of them share one value, as the wells of a plate share a temperature.
        fixed : dict, optional
            Values that all of them must have, as for `ask`.

        Returns
        -------
        list of Trial

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80), "dose": almab.Real(0, 5)})
        >>> plate = study.ask_batch(6, same=["temp"])
        >>> len({trial.params["temp"] for trial in plate}), len({trial.params["dose"] for trial in plate})
        (1, 6)
        """
        count = whole("count", count, least=1)
        shared = self._factor_names("same", same)
        results.save_outcomes(self._trials, self._unsaved)
        events = self._log.append(lambda: self._suggester.choose(count, fixed, shared))
        return [self._as_trial(self._trials.find(event["id"])) for event in events]

    # Recording results

    def tell(self, id: int | Trial, value: Value, params: Params | None = None, *, sd: ErrorBars = None) -> None:
        """Report the result of a pending trial.

        Parameters
        ----------
        id : int or Trial
            The trial, or its id.
        value : float, Bound or dict
            The result. Anything that `float` takes as one number will do, such as a tensor. NaN means that the
            trial failed. For several responses give a dict, in which some may be missing. A dict may also hold
            error bars as ``"NAME sd"``, factors, and further metrics, which are kept but not modelled.
        params : dict, optional
            Any factors that were measured or were set otherwise than asked, and the label of each `Block`.
        sd : float or dict, optional
            The result's error bar, as one standard deviation. For several responses give a dict.

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"rate": almab.Real(0.001, 0.1, log=True)}, goal={"loss": "minimize"})
        >>> trial = study.ask()
        >>> study.tell(trial.id, {"loss": 0.3, "epochs": 12}, params={"rate": 0.01})
        >>> study.to_frame()[["rate", "loss", "epochs"]]
           rate  loss  epochs
        0  0.01   0.3      12
        """

        def build() -> Event:
            record = self._trials.find_pending(id)
            result = results.read_result(self._trials, record.params, value, params, sd).or_error()
            return {"event": "tell", "id": record.id, **results.result_fields(result, self._trials.responses)}

        self._commit(build)

    def fail(self, id: int | Trial, reason: str = "") -> None:
        """Report that a pending trial gave no result. Its setting is not suggested again.

        If the setting was not to blame, use `withdraw` instead.

        Parameters
        ----------
        id : int or Trial
            The trial, or its id.
        reason : str, optional
            What went wrong, for your own records.

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80)})
        >>> study.fail(study.ask().id, "It boiled over.")
        >>> study
        <Study to maximize over temp: 0 done, 1 failed.>
        """
        fields = results.failure_fields(reason)
        self._commit(lambda: {"event": "fail", "id": self._trials.find_pending(id).id, **fields})

    def add(self, params: Params, value: Value, *, sd: ErrorBars = None) -> Trial:
        """Record the result of an experiment that the study did not ask for.

        Parameters
        ----------
        params : dict
            The value of each factor. It may lie outside the ranges or break the rules; the result is still used.
        value : float, Bound or dict
            The result, as for `tell`.
        sd : float or dict, optional
            Its error bar, as for `tell`.

        Returns
        -------
        Trial

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80)})
        >>> study.add({"temp": 50}, 71.5, sd=0.4)
        Trial(id=0, params={'temp': 50.0})
        """

        def build() -> Event:
            event = self._new_trial_event(params)
            result = results.read_result(self._trials, event["params"], value, sd=sd).or_error()
            return event | results.result_fields(result, self._trials.responses)

        return self._as_trial(self._commit(build))

    def add_pending(self, params: Params) -> Trial:
        """Record an experiment that the study did not ask for, and that has no result yet.

        Later suggestions allow for it. `run` evaluates it first if you pass ``rerun_pending=True``.

        Parameters
        ----------
        params : dict
            The value of each factor.

        Returns
        -------
        Trial

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80)})
        >>> trial = study.add_pending({"temp": 50})
        >>> study.tell(trial.id, 71.5)
        """
        return self._as_trial(self._commit(lambda: self._new_trial_event(params)))

    def correct(
        self, id: int | Trial, value: Value | None = None, params: Params | None = None, *, sd: ErrorBars = None
    ) -> None:
        """Mend a slip in a trial. Whatever you leave out stays as it was, and `history` keeps the old entry.

        Parameters
        ----------
        id : int or Trial
            The trial, or its id.
        value : float, Bound or dict, optional
            The right result, as for `tell`. A failed or withdrawn trial that is given one counts again.
        params : dict, optional
            The right values of some factors.
        sd : float or dict, optional
            The right error bar. NaN removes it.

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80)})
        >>> trial = study.add({"temp": 50}, 715)
        >>> study.correct(trial.id, 71.5)
        >>> study.history()["value"].tolist()
        [715.0, 71.5]
        """
        if value is None and params is None and sd is None:
            raise ValueError(f"correct({id!r}) needs a value, params or sd.")

        def build() -> Event:
            record = self._trials.find(id)
            fields = results.correction_fields(self._trials, record, value, params, sd)
            return {"event": "correct", "id": record.id, **fields}

        self._commit(build)

    def withdraw(self, id: int | Trial, reason: str = "") -> None:
        """Leave a trial out, as if it had never run. `history` keeps it.

        Parameters
        ----------
        id : int or Trial
            The trial, or its id.
        reason : str, optional
            Why, for your own records.

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80)})
        >>> trial = study.add({"temp": 50}, 12.0)
        >>> study.withdraw(trial.id, "The wrong bottle was used.")
        >>> study
        <Study to maximize over temp: 0 done, 1 withdrawn.>
        """
        fields = results.failure_fields(reason, "withdrawn")
        self._commit(lambda: {"event": "withdraw", "id": self._trials.find(id).id, **fields})

    def learn_from(self, earlier: "Study | pd.DataFrame", name: str | None = None) -> None:
        """Let a related campaign inform the model, such as another substrate, data set or year.

        Its results count from the first suggestion, and are stored with the study. They are not trials: they
        spend no budget and bar no setting. They may be on another scale, lack factors or responses, and have other
        ranges and options. How far to trust them is learnt from this study's results; `groups` reports it.

        Call this once for each campaign.

        Parameters
        ----------
        earlier : Study or pandas.DataFrame
            A table has a row for each run, and columns named like this study's factors and responses. It may have
            the columns "state" and "NAME bound" of `to_frame`. Other columns are ignored.
        name : str, optional
            What to call the campaign. One that has this name already is replaced.

        Examples
        --------
        >>> import almab
        >>> import pandas as pd
        >>> last_year = pd.DataFrame({"temp": [20, 30, 40, 50, 60, 70, 80], "value": [1, 3, 5, 8, 9, 7, 4]})
        >>> study = almab.Study({"temp": almab.Real(20, 80, step=10)})
        >>> study.learn_from(last_year, name="last year")
        >>> study.ask().params
        {'temp': 60.0}
        """
        if isinstance(earlier, Study):
            table = _table_for(self, earlier)
        elif isinstance(earlier, pd.DataFrame):
            table = earlier
        else:
            raise ValueError(f"earlier must be a Study or a DataFrame, not {type(earlier).__name__}.")
        doubts: list[str] = []

        def build() -> list[Event]:
            event, doubts[:] = learn_event(self._trials, table, name)
            if isinstance(earlier, Study):
                doubts.extend(_differences(self, earlier))
            return [event]

        (stored,) = self._log.append(build)
        for doubt in doubts:
            notify(f"Earlier campaign {stored['name']!r}: {doubt}")

    def _new_trial_event(self, params: Params) -> Event:
        id = len(self._trials.records)
        check_room_for(id + 1)
        return {"event": "add", "id": id, "params": self._trials.space.checked_params(params)}

    def _commit(self, build: Callable[[], Event]) -> TrialRecord:
        """Store one event of a trial. Warnings come afterwards, so that making them errors loses nothing."""
        (event,) = self._log.append(lambda: [build()])
        record = self._trials.find(event["id"])
        if "params" in event:
            self._trials.space.warn_if_outside(self._trials.codes([record])[0])
        if "state" in event:
            results.warn_of_odd_result(self._trials, record)
        return record

    # Changing the plan

    def change_space(
        self,
        space: Mapping[str, Factor | Block] | pd.DataFrame,
        earlier: Params | None = None,
        *,
        forbidden: Rule = _UNCHANGED,
        constraints: Sequence[str] = _UNCHANGED,
        candidates: pd.DataFrame | None = _UNCHANGED,
    ) -> None:
        """Go on with other ranges, other options, other rules or more factors. Every old result still counts.

        Parameters
        ----------
        space : dict or pandas.DataFrame
            All the factors from now on. None can be dropped, because it explains the old results. Hold it at one
            value instead, as in ``Levels([5])``.
        earlier : dict, optional
            The value that each new factor had in the runs so far.
        forbidden : str, callable or None, optional
            Replaces the study's rule, if it is given.
        constraints : list of str, optional
            Replaces the study's constraints, if it is given.
        candidates : pandas.DataFrame or None, optional
            Replaces the study's table of candidates, if it is given.

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80)})
        >>> _ = study.add({"temp": 50}, 71.5)
        >>> wider = {"temp": almab.Real(40, 120), "stirring": almab.Levels([300, 600])}
        >>> study.change_space(wider, earlier={"stirring": 300})
        >>> study.to_frame()[["temp", "stirring", "value"]]
           temp  stirring  value
        0  50.0       300   71.5
        """
        trials = self._trials
        policy: Policy

        def build() -> list[Event]:
            nonlocal policy
            old = trials.space
            if forbidden is _UNCHANGED and trials.lacks_forbidden_function:
                raise ValueError("This study has a forbidden function. Give it again, or give forbidden=None.")
            keeps_table = not old.inferred and not isinstance(space, pd.DataFrame)
            old_table = old.table if keeps_table else None
            rules = (
                old.forbidden if forbidden is _UNCHANGED else forbidden,
                old.constraints.texts if constraints is _UNCHANGED else constraints,
                old_table if candidates is _UNCHANGED else candidates,
            )
            settings = {record.id: record.params for record in trials.records if record.state != "withdrawn"}
            new, earlier_values = changed_space(old, space, rules, settings, earlier)
            policy = make_policy(new, trials.definition)  # It may refuse the space, and then nothing is stored.

            stored = space_to_json(new)
            event = {"event": "space", **stored, "params": earlier_values, "reason": described_change(old, new)}
            # This tells other Study objects on the file whether the function that they were given still holds.
            event["same_forbidden"] = (
                forbidden is _UNCHANGED and stored["forbidden"] == trials.space_event["forbidden"]
            )
            return [event]

        with self._log.lock:
            self._log.append(build)
            trials.use_space(policy.space, len(self._log.events) - 1)
            self._suggester = Suggester(trials, policy)

    def restarted(self, workers: int, seed: int) -> Self:
        """Return a study like this one that has no trials, and no file. It keeps the earlier campaigns.

        Parameters
        ----------
        workers : int
            The new study's number of workers.
        seed : int
            The new study's seed.

        Returns
        -------
        Study

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80)}, goal="minimize")
        >>> _ = study.add({"temp": 50}, 71.5)
        >>> study.restarted(workers=8, seed=1)
        <Study to minimize over temp: 0 done.>
        """
        changes = {"workers": whole("workers", workers, least=1), "seed": whole("seed", seed, least=0)}
        with self._up_to_date():
            self._suggester.require_rules()
            space = self._trials.space
            campaigns = list(self._trials.earlier.values())
        log = EventLog.create(self._trials.definition | space_to_json(space) | changes)
        log.append(lambda: campaigns)
        return self._from_log(log, space)

    # Running on workers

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
        """Evaluate a function on parallel Ray workers, and give each a new trial as soon as it is free.

        Give at least one of `budget`, `max_seconds` and `target`. Afterwards `stop_reason` says why the run ended.

        Parameters
        ----------
        objective : callable
            Takes a dict of factors, and returns a result as for `tell`. If it raises, the trial fails.
        budget : int, optional
            Stop once the study has this many trials, counting earlier and pending ones but not withdrawn ones.
        timeout : float, optional
            Seconds after which one evaluation is stopped, and recorded as failed.
        max_seconds : float, optional
            Start no trial after this many seconds.
        target : float, optional
            Start no trial once a result is known to be this good.
        max_failures : int, optional
            Raise `RuntimeError` after this many failures in a row. By default twice the workers, and at least 8.
        rerun_pending : bool, default False
            First evaluate the trials that are pending, such as those that an interrupted run left.
            One that today's ranges or rules do not allow stays pending, with a warning.
        synchronous : bool, default False
            Wait for each whole batch before starting the next. This is slower, and serves as a baseline.
        workers : int, optional
            The number of workers for this run, in place of the study's.
        address : str, optional
            A Ray cluster's "host:port", "auto" or "local". By default almab uses a Ray that is running in this
            process, or else the one in RAY_ADDRESS, or else starts one on this machine.
        resources : dict, optional
            Ray's options for each worker, such as ``{"num_gpus": 1}``.
        progress : bool, default True
            Whether to show a progress bar.
        fixed : dict or callable, optional
            Values that every trial must have, as for `ask`, or a function that returns them before each trial.

        Returns
        -------
        Study
            This study.

        Examples
        --------
        >>> import almab
        >>> def objective(params):
        ...     return 90 - (params["temp"] - 60) ** 2 / 50
        >>> study = almab.Study({"temp": almab.Real(20, 80)}, workers=2)
        >>> study.run(objective, budget=6, progress=False).stop_reason
        'The budget of 6 trials was reached.'
        """
        from tqdm import tqdm

        if not callable(objective):
            raise ValueError(f"objective must be a function of params, not {objective!r}.")
        if not isinstance(resources, Mapping | None):
            raise ValueError(f'resources must be a dict such as {{"num_gpus": 1}}, not {resources!r}.')
        workers = whole("workers", self._trials.definition["workers"] if workers is None else workers, least=1)
        if timeout is not None:
            timeout = number("timeout", timeout, above=0)
        if max_failures is None:
            max_failures = max(_FAILURES_TOLERATED, 2 * workers)
        stopping = self._stopping_rules(budget, max_seconds, target, max_failures)
        with self._up_to_date():
            self._suggester.domain(None if callable(fixed) else fixed)  # Refuse bad values before Ray starts.
        results.save_outcomes(self._trials, self._unsaved)  # Or a trial that has its result would be run again.

        def trials_ended() -> int:
            return sum(record.state in ("done", "failed") for record in self._trials.records)

        bar = tqdm(
            total=stopping.budget, initial=trials_ended(), unit="trial", file=sys.stdout, disable=not progress
        )

        def show_progress() -> None:
            if progress:
                bar.update(trials_ended() - bar.n)

        run = Run(self._suggester, self._unsaved, stopping, fixed, rerun_pending, synchronous, show_progress)
        try:
            self.stop_reason = run.reason_to_stop()
            if not self.stop_reason:
                self._suggester.policy.prepare()
                with (
                    ray_session(address) as ray,
                    RayDispatcher(ray, objective, workers, timeout, resources or {}, run.warn) as dispatcher,
                ):
                    self.stop_reason = run.on(dispatcher)
        except KeyboardInterrupt:
            self.stop_reason = "The run was interrupted."
            raise
        finally:
            bar.close()

        if stopping.final_failure is not None:
            self.stop_reason = run.reason_to_stop()
            raise RuntimeError(f"{self.stop_reason} The last failure was:\n{stopping.final_failure.reason}")
        if progress:
            print(self._tally(), self.stop_reason)
        return self

    def _stopping_rules(
        self, budget: int | None, max_seconds: float | None, target: float | None, max_failures: int
    ) -> StoppingRules:
        rules = StoppingRules(
            budget=self._trials.definition["budget"] if budget is None else _checked_budget(budget),
            max_seconds=None if max_seconds is None else number("max_seconds", max_seconds, above=0),
            target=None if target is None else number("target", target),
            max_failures=whole("max_failures", max_failures, least=1),
        )
        if rules.budget is None and max_seconds is None and target is None:
            raise ValueError("run needs a budget, max_seconds or a target.")
        goals = [response.goal for response in self._trials.responses.values()]
        if target is not None and goals not in (["maximize"], ["minimize"]):
            raise ValueError("target needs a study with one response, to maximize or minimize.")
        return rules

    def output(self, id: int | Trial) -> str:
        """Return what the objective printed during a trial of `run`.

        Parameters
        ----------
        id : int or Trial
            The trial, or its id.

        Returns
        -------
        str
            The first 1,000 and the last 3,000 bytes. It is empty for a trial that no worker ran.

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80)})
        >>> study.output(study.add({"temp": 50}, 71.5).id)
        ''
        """
        with self._up_to_date():
            return self._trials.find(id).output

    def unsaved(self) -> pd.DataFrame:
        """List the results of `run` that the file would not take, as when the disk was full.

        Only this object holds them, until you call `save`.

        Returns
        -------
        pandas.DataFrame
            The columns are id, value and reason.

        Examples
        --------
        >>> import almab
        >>> almab.Study({"temp": almab.Real(20, 80)}).unsaved().empty
        True
        """
        outcomes = list(self._unsaved.values())
        rows = [(outcome.id, outcome.value, outcome.reason or "") for outcome in outcomes]
        return pd.DataFrame(rows, columns=["id", "value", "reason"])

    def save(self, path: FilePath | None = None) -> None:
        """Store the `unsaved` results, or move the study to a new file.

        A study that has a file stores every other change at once, so you seldom need this.

        Parameters
        ----------
        path : str or path, optional
            A new file. The whole study is copied there, and goes on there.

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80)})
        >>> _ = study.add({"temp": 50}, 71.5)
        >>> study.save("kept.sqlite")
        >>> almab.Study.open("kept.sqlite")
        <Study to maximize over temp: 1 done.>
        """
        if path is not None:
            self._log.move(path)
        results.save_outcomes(self._trials, self._unsaved)

    # What the study has learnt

    def recommend(
        self, *, fixed: Params | None = None, weights: Mapping[str, float] | None = None
    ) -> Recommendation:
        """Return the setting to use: the best one according to the model. It may not have been tried.

        With noisy results, trust this rather than the best reading. For the goal "map" it is the highest point.

        Parameters
        ----------
        fixed : dict, optional
            Values that the setting must have. A measured factor that is not given is taken at its latest value.
        weights : dict, optional
            How much each of several goals matters. A goal that is not named has weight 1.

        Returns
        -------
        Recommendation

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80, step=10)})
        >>> for temp, value in zip(range(20, 90, 10), [58, 72, 82, 88, 90, 88, 82]):
        ...     _ = study.add({"temp": temp}, value)
        >>> best = study.recommend()
        >>> best.params, round(best.mean)
        ({'temp': 60.0}, 90)
        """
        with self._up_to_date():
            return findings.recommend(self._suggester, fixed, weights)

    def predict(
        self,
        frame: pd.DataFrame,
        *,
        response: str | None = None,
        reading: bool = False,
        interval: float | None = None,
    ) -> pd.DataFrame:
        """Predict the response at any settings.

        Parameters
        ----------
        frame : pandas.DataFrame
            The settings, with a column for each factor.
        response : str, optional
            One of several responses. Without it all are predicted, as in ``predict(frame)["mean"]["yield"]``.
        reading : bool, default False
            Predict one reading, with its noise, rather than the true response.
        interval : float, optional
            A probability, such as 0.9, for which to add an interval.

        Returns
        -------
        pandas.DataFrame
            The columns are mean and sd, and with `interval` also low and high. The index is that of `frame`.

        Examples
        --------
        >>> import almab
        >>> import pandas as pd
        >>> study = almab.Study({"temp": almab.Real(20, 80)})
        >>> for temp, value in zip(range(20, 90, 10), [58, 72, 82, 88, 90, 88, 82]):
        ...     _ = study.add({"temp": temp}, value)
        >>> predicted = study.predict(pd.DataFrame({"temp": [45]}), interval=0.9)
        >>> list(predicted), round(predicted["mean"].item() / 5) * 5
        (['mean', 'sd', 'low', 'high'], 85)
        """
        with self._up_to_date():
            return findings.predict(self._suggester, frame, response, reading, interval)

    def leave_one_out(self, response: str | None = None, interval: float = 0.95) -> pd.DataFrame:
        """Predict each result from the others, to show how far the model can be trusted.

        Parameters
        ----------
        response : str, optional
            One of several responses. By default all of them.
        interval : float, default 0.95
            The probability of the interval.

        Returns
        -------
        pandas.DataFrame
            For each result its id, response and value, and the mean, sd, low and high of the predicted reading.

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80)})
        >>> for temp, value in zip(range(20, 90, 10), [58, 72, 82, 88, 90, 88, 82]):
        ...     _ = study.add({"temp": temp}, value)
        >>> list(study.leave_one_out())
        ['id', 'response', 'value', 'mean', 'sd', 'low', 'high']
        """
        with self._up_to_date():
            return findings.leave_one_out(self._suggester, response, interval)

    def suspects(self) -> pd.DataFrame:
        """List the results that are in doubt: outliers, and values that are physically impossible.

        An outlier is set aside, and its setting is suggested again. It counts once a repeat agrees with it.
        If it is a slip, `correct` or `withdraw` it.

        Returns
        -------
        pandas.DataFrame
            The columns are id, response, value, predicted (by the other results) and why.

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80)})
        >>> for temp in range(20, 85, 5):
        ...     _ = study.add({"temp": temp}, 90 - (temp - 60) ** 2 / 50)
        >>> study.correct(4, 820.0)  # The decimal point has slipped.
        >>> study.suspects()[["id", "value"]]
           id  value
        0   4  820.0
        """
        with self._up_to_date():
            return findings.suspects(self._suggester)

    def groups(self) -> pd.DataFrame:
        """Report how alike each earlier campaign has proved, and how far each block shifts the results.

        Returns
        -------
        pandas.DataFrame
            A row for each response and group. The columns are response, block (the name of a `Block`, and empty
            for a campaign), group (its label or name), results (how many it has), effect, low and high (a 90%
            interval), and verdict. A block's effect is its shift from a typical block, in the response's units.
            A campaign's effect is the correlation between what it predicts and this study's response.

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80), "day": almab.Block()})
        >>> for day, shift in [("Monday", -10), ("Tuesday", 10)]:
        ...     for temp in range(20, 90, 10):
        ...         _ = study.add({"temp": temp, "day": day}, 70 - (temp - 60) ** 2 / 50 + shift)
        >>> study.groups()[["group", "effect"]].round(-1)
             group  effect
        0   Monday   -10.0
        1  Tuesday    10.0
        """
        with self._up_to_date():
            return groups.groups_frame(self._suggester)

    def front(self) -> pd.DataFrame:
        """Return the Pareto front: the trials that meet the limits, and that no other beats on every goal.

        A `Bound` counts only for what it guarantees.

        Returns
        -------
        pandas.DataFrame
            The id, factors and results of those trials, with the best on the first goal first.

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"dose": almab.Real(0, 5)}, goal={"yield": "maximize", "cost": "minimize"})
        >>> for dose, result, cost in [(1, 60, 10), (2, 80, 20), (3, 75, 30)]:
        ...     _ = study.add({"dose": dose}, {"yield": result, "cost": cost})
        >>> study.front()
           id  dose  yield  cost
        1   1   2.0   80.0  20.0
        0   0   1.0   60.0  10.0
        """
        with self._up_to_date():
            return findings.pareto_front(self._trials)

    def plot(
        self,
        kind: str = "progress",
        *,
        response: str | None = None,
        fixed: Params | None = None,
        factors: Sequence[str] = (),
        labels: Mapping[str, str] | None = None,
    ) -> "Figure":
        """Draw a picture that answers one question about the study.

        Parameters
        ----------
        kind : str, default "progress"
            "progress" shows the results in order, "importance" which factors matter, and "response" what each
            does. "contour" shows two factors at once, "triangle" a mixture, and "map" a surface with its
            uncertainty. "front" shows the trade-offs, "prospects" whether more runs will pay, "fit" the
            leave-one-out predictions, "groups" the earlier campaigns and the blocks, "timeline" the workers,
            and "regions" the bandit's regions.
        response : str, optional
            One of several responses. A picture that has room for only one otherwise shows the first.
        fixed : dict, optional
            Values at which to hold factors, as for `recommend`.
        factors : list of str, optional
            The factors to vary. By default "response" takes all, and other pictures those that matter most.
        labels : dict, optional
            Names with units, such as ``{"temp": "Temperature (°C)", "value": "Yield (%)"}``.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80)})
        >>> for temp, value in zip(range(20, 90, 10), [58, 72, 82, 88, 90, 88, 82]):
        ...     _ = study.add({"temp": temp}, value)
        >>> figure = study.plot("response", labels={"temp": "Temperature (°C)", "value": "Yield (%)"})
        >>> figure.savefig("response.png")
        """
        # Matplotlib is slow to import, so it is imported only when it is needed.
        from almab._optimiser.views.plots import PLOTS
        from almab._optimiser.views.plots.look import View, with_fonts

        one_of("kind", kind, PLOTS)
        one_of("response", response, [*self.responses, None])
        varied = self._factor_names("factors", factors)
        for name in varied:
            if isinstance(self.factors[name], Block):
                raise ValueError(f'{name!r} is a Block, which no picture varies. Try plot("groups").')
        for name in labels or {}:
            one_of("Each key of labels", name, [*self.factors, *self.responses])
        shown = list(self.responses) if response is None else [response]
        view = View(self, shown, fixed, varied, {**self.labels, **(labels or {})})
        return with_fonts(PLOTS[kind](view))

    def advise_workers(
        self, budget: int | None = None, workers: Sequence[int] = (1, 2, 4, 8, 16), replicates: int = 10
    ) -> "Advice":
        """Estimate how time and quality depend on the number of workers, by simulating studies like this one.

        The study's model stands in for the experiment, so the study needs one response, and results
        that came by `run` or by `ask` and `tell`, which time them.

        Parameters
        ----------
        budget : int, optional
            The number of trials in each simulated study. By default it is as many as this one has.
        workers : list of int, default (1, 2, 4, 8, 16)
            The numbers of workers to compare.
        replicates : int, default 10
            How many studies to simulate for each.

        Returns
        -------
        Advice
            It has a `table` and a `figure`.

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80)})
        >>> for _ in range(6):
        ...     trial = study.ask()
        ...     study.tell(trial.id, 90 - (trial.params["temp"] - 60) ** 2 / 50)
        >>> list(study.advise_workers(budget=6, workers=[1, 2], replicates=2).table)
        ['workers', 'seconds', 'speed_up', 'loss', 'loss_se']
        """
        from almab._optimiser.views.advice import advise

        return advise(self, _checked_budget(budget), workers, whole("replicates", replicates, least=2))

    # The record

    def to_frame(self) -> pd.DataFrame:
        """Return every trial as a row of a table.

        Returns
        -------
        pandas.DataFrame
            The columns are id, the factors, the responses, state, reason, worker, asked, started and finished
            (in UTC), duration (in seconds), and any further metrics. A response also gets "NAME sd" and
            "NAME bound" once a result has them. The state is "pending", "done", "failed" or "withdrawn".

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80)})
        >>> _ = study.add({"temp": 50}, 71.5)
        >>> _ = study.add_pending({"temp": 60})
        >>> study.to_frame()[["id", "temp", "value", "state"]]
           id  temp  value    state
        0   0  50.0   71.5     done
        1   1  60.0    NaN  pending
        """
        with self._up_to_date():
            return frames.trials_frame(self._trials)

    def pending(self) -> list[Trial]:
        """Return the trials that await a result.

        Returns
        -------
        list of Trial

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80)})
        >>> _ = study.add_pending({"temp": 60})
        >>> study.pending()
        [Trial(id=0, params={'temp': 60.0})]
        """
        with self._up_to_date():
            return [self._as_trial(record) for record in self._trials.in_state("pending")]

    def history(self) -> pd.DataFrame:
        """Return every event in order, including corrections and changes of the space.

        Returns
        -------
        pandas.DataFrame
            The columns are time, event, id, params, value and reason. The columns sd, bound and metrics follow
            once an event has them.

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80)})
        >>> trial = study.add({"temp": 50}, almab.Bound(at_most=0.1))
        >>> study.correct(trial.id, 0.4)
        >>> study.history()[["event", "value", "bound"]]
             event  value    bound
        0      add    0.1  at most
        1  correct    0.4      NaN
        """
        with self._up_to_date():
            return frames.history_frame(self._trials)

    # The definition

    @property
    def factors(self) -> dict[str, Any]:
        """Today's factors. For a table of candidates, they are those that its columns imply.

        Returns
        -------
        dict
            Each factor by its name. Any `Block` comes last.

        Examples
        --------
        >>> import almab
        >>> almab.Study({"temp": almab.Real(20, 80)}).factors
        {'temp': Real(low=20.0, high=80.0)}
        """
        with self._up_to_date():
            space = self._trials.space
        return dict(zip(space.names, space.factors, strict=True)) | dict.fromkeys(space.blocking, Block())

    @property
    def responses(self) -> dict[str, Response]:
        """What is measured, and what is wanted of it.

        Returns
        -------
        dict
            Each `Response` by its name. Unless `goal` was a dict, the only one is called "value".

        Examples
        --------
        >>> import almab
        >>> almab.Study({"temp": almab.Real(20, 80)}, goal="minimize").responses["value"].goal
        'minimize'
        """
        return dict(self._trials.responses)

    @property
    def goal(self) -> Goal:
        """The goal, in the form in which it was given.

        Returns
        -------
        str, Response or dict

        Examples
        --------
        >>> import almab
        >>> almab.Study({"temp": almab.Real(20, 80)}).goal
        'maximize'
        """
        return goal_from_json(self._trials.definition["goal"])

    def allows(self, frame: pd.DataFrame) -> pd.Series:
        """Say which settings keep to the constraints and to `forbidden`. Ranges and steps are not checked.

        Parameters
        ----------
        frame : pandas.DataFrame
            The settings, with a column for each factor.

        Returns
        -------
        pandas.Series
            True or False for each row.

        Examples
        --------
        >>> import almab
        >>> import pandas as pd
        >>> study = almab.Study({"temp": almab.Real(20, 80)}, forbidden="temp > 70")
        >>> study.allows(pd.DataFrame({"temp": [50, 75]})).tolist()
        [True, False]
        """
        with self._up_to_date():
            self._suggester.require_rules()
            codes = self._trials.space.frame_codes(frame)
            return pd.Series(self._suggester.policy.domain.meets_rules(codes), frame.index)

    def sample(self) -> pd.DataFrame:
        """Return allowed settings that stand for the whole space.

        Returns
        -------
        pandas.DataFrame
            All the allowed settings if they can be listed, and otherwise about 2,000 that are spread evenly.

        Examples
        --------
        >>> import almab
        >>> study = almab.Study({"temp": almab.Real(20, 80, step=20)}, forbidden="temp > 70")
        >>> study.sample()["temp"].tolist()
        [20.0, 40.0, 60.0]
        """
        with self._up_to_date():
            self._suggester.require_rules()
            return self._trials.space.frame(self._suggester.policy.domain.space_filling_set)

    def regions(self, frame: pd.DataFrame) -> pd.Series:
        """Say in which of the bandit's regions each setting lies. Only the paper's method uses the regions.

        Parameters
        ----------
        frame : pandas.DataFrame
            The settings, with a column for each factor.

        Returns
        -------
        pandas.Series
            The number of each row's region, counted from 0.

        Examples
        --------
        >>> import almab
        >>> import pandas as pd
        >>> study = almab.Study({"temp": almab.Real(20, 80)}, method="paper", workers=2)
        >>> study.regions(pd.DataFrame({"temp": [25, 75]})).tolist()
        [0, 1]
        """
        with self._up_to_date():
            self._suggester.require_rules()
            codes = self._trials.space.frame_codes(frame)
            return pd.Series(self._suggester.policy.regions_of(codes), frame.index)

    def _as_trial(self, record: TrialRecord) -> Trial:
        return Trial(record.id, self._trials.settings([record])[0])

    def _factor_names(self, argument: str, given: Sequence[str]) -> list[str]:
        """Check an argument that is a list of factors, or the name of one."""
        names = [given] if isinstance(given, str) else list(given)
        for name in names:
            one_of(f"Each of {argument}", name, self.factors)
        return names

    def _tally(self) -> str:
        with self._up_to_date():
            counts = {
                state: len(self._trials.in_state(state)) for state in ("done", "pending", "failed", "withdrawn")
            }
        counts["unsaved"] = len(self._unsaved)
        return ", ".join(f"{count} {state}" for state, count in counts.items() if count or state == "done") + "."

    def __repr__(self) -> str:
        aim = f"to {self.goal}" if isinstance(self.goal, str) else f"of {', '.join(self.responses)}"
        status = f"{self._tally()} {self.stop_reason}".strip()
        return f"<Study {aim} over {', '.join(self.factors)}: {status}>"

    def _repr_html_(self) -> str:
        summary = f"<p>{html.escape(repr(self)[1:-1])}</p>"
        with self._up_to_date():
            best = findings.best_trials(self._trials).head(_ROWS_SHOWN)
        if best.empty:
            return summary
        table = best.to_html(index=False, float_format="{:.4g}".format, na_rep="", notebook=False)
        return f"{summary}<p>Best results:</p>{table}"


def _table_for(study: Study, earlier: Study) -> pd.DataFrame:
    """Return the trials of an earlier study. A lone response needs no name, in either study."""
    table = earlier.to_frame()
    ours, theirs = list(study.responses), list(earlier.responses)
    if len(ours) == len(theirs) == 1 and DEFAULT_RESPONSE in (*ours, *theirs) and ours[0] not in table:
        return table.rename(columns={theirs[0]: ours[0], f"{theirs[0]} bound": f"{ours[0]} bound"})
    return table


def _differences(study: Study, earlier: Study) -> list[str]:
    """Say what an earlier study's definition shows, and its table of trials does not."""
    doubts = []
    ignored = [name for name in earlier.factors if name not in study.factors]
    if ignored:
        doubts.append(f"this study lacks its factors {ignored}, so what they did counts as noise.")
    for name, response in study.responses.items():
        goals = {response.goal, earlier.responses.get(name, response).goal}
        if len(study.responses) == len(earlier.responses) == 1:  # Their one response may have another name.
            goals = {response.goal, *(each.goal for each in earlier.responses.values())}
        if goals == {"maximize", "minimize"}:
            doubts.append(
                f"its goal is the opposite of this study's for {name!r}. "
                "Its high results are taken to predict high ones."
            )
    return doubts


def _checked_budget(budget: int | None) -> int | None:
    if budget is None:
        return None
    budget = whole("budget", budget, least=1)
    if budget > MAX_TRIALS:
        raise ValueError(f"budget is {budget:,}; the limit is {MAX_TRIALS:,} trials.")
    return budget
