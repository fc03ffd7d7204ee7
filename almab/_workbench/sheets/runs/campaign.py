"""A study built from sheets, and its next runs."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from almab._optimiser.responses import Goal, checked_responses
from almab._optimiser.space.factors.blocking import Block
from almab._optimiser.space.sampling.domain import Domain
from almab._optimiser.space.space import Params, Rule, Space
from almab._optimiser.study.study import Study
from almab._workbench.sheets.files.book import Book
from almab._workbench.sheets.runs.dials import with_dials
from almab._workbench.sheets.runs.earlier import earlier_runs, earlier_table
from almab._workbench.sheets.runs.result_sheets import (
    find_tables,
    refuse_mixed_units,
    sheets_disagree,
    without_copies,
)
from almab._workbench.sheets.runs.results import ResultRow, ResultRows
from almab._workbench.sheets.runs.review import review
from almab._workbench.sheets.runs.widening import factors_for_old_runs
from almab._workbench.sheets.setup.columns import Columns
from almab._workbench.sheets.setup.design import Design, describe_aim
from almab._workbench.sheets.tables.read_report import ReadReport
from almab.core.errors import Exhausted, collecting_notices
from almab.core.options import Paper


@dataclass(frozen=True)
class Options:
    """The arguments of `next_runs` that say what to suggest."""

    response: str = "result"
    count: int = 4
    goal: Goal = "maximize"
    method: str | Paper = "auto"
    forbidden: Rule = None
    repeats: bool = True
    seed: int = 0
    sheet: str | None = None
    constraints: Sequence[str] = ()
    same: Sequence[str] = ()
    fixed: Params | None = None
    meanings: Mapping[str, Any] | None = None


class Campaign:
    """A design and its results, from which `build` makes a study.

    That is a separate step, so that `results` can be shown even if some of its cells are bad.

    Attributes
    ----------
    all_results : each sheet of results, as it was read, in the workbook's order
    results : the one among them that gets the new runs: the last that is not just a copy
    runs : the runs that count, with each replicate on its own. A run's position here is the id of its trial.
    goal : the study's goal
    constraints : those of the sheets and of the arguments
    fixed : the values that all new runs must have
    study : the study, once it is built
    names : the name that the sheet has for each of the study's responses
    """

    study: Study

    def __init__(self, design: Design, book: Book, options: Options, report: ReadReport) -> None:
        if not isinstance(options.meanings, Mapping | None):
            raise ValueError(f'meanings must be a dict such as {{"n.d.": "<0.1"}}, not {options.meanings!r}.')
        if not isinstance(options.response, str):
            raise ValueError(f"response must be the name of a column, not {options.response!r}.")
        self.design = design
        self.options = options
        self.report = report
        self.goal = self._choose_goal()
        self.constraints = [*design.constraints, *_as_list(options.constraints)]
        self._same = [*design.factors.same, *_as_list(options.same)]
        self.fixed = design.factors.fixed | dict(options.fixed or {})

        names = list(self.goal) if isinstance(self.goal, Mapping) else [options.response]
        checked = checked_responses(self.goal, ())
        responses = dict(zip(names, checked.values(), strict=True))
        self.names = dict(zip(checked, names, strict=True))
        self._in_study = dict(zip(names, checked, strict=True))
        report.note(describe_aim(responses))
        self.all_results = []
        for table in find_tables(book, options.sheet, design, responses, report):
            columns = Columns(table, design.factors, responses, error_bars=options.method == "auto")
            self.all_results.append(ResultRows(columns, options.meanings or {}))
            review(self.all_results[-1])
        refuse_mixed_units(self.all_results)
        self._earlier = {
            name: earlier_runs(table, design.factors, responses, options.meanings or {})
            for name, table in design.campaigns.items()
        }

        self.runs: list[ResultRow] = []
        for results, own_runs in zip(self.all_results, without_copies(self.all_results), strict=True):
            if own_runs or not results.runs:
                self.results = results
            self.runs += [each for run in own_runs if run.state != "skipped" for each in run.readings]

    def _choose_goal(self) -> Goal:
        """Return the sheet of responses, unless the arguments ask for something else."""
        listed = self.design.responses
        if not listed:
            return self.options.goal
        if self.options.goal == Options.goal and self.options.response in (Options.response, *listed):
            return listed
        self.report.caution("The sheet of responses is not used, since another response or goal was given.")
        return self.options.goal

    def build(self) -> None:
        """Make the study, or raise an error that lists every bad cell."""
        design = self.design
        self._wide_factors = factors_for_old_runs(design.factors, self.all_results)
        space = design.factors.space if design.table is None else design.table
        with self._reporting_notices(), self.report.collecting():
            self.study = self._new_study(space)
            if not self.report.problems and sheets_disagree(self.study, self.runs):
                self._set_earlier_sheets_apart()
                self.study = self._new_study(space)
        self.report.raise_problems()

        in_sheet = {name: name for name in self.study.factors} | self.names
        self.study.labels = {name: self.results.columns.label(each) for name, each in in_sheet.items()}

    def _set_earlier_sheets_apart(self) -> None:
        """Keep the runs from the last sheet with results on. The sheets before it become earlier campaigns."""
        finished = [run for run in self.runs if run.state in ("done", "failed")]
        last = finished[-1].table
        for run in finished:
            if run.table is not last:
                self._earlier.setdefault(run.table.grid.title, []).append(run)
        self.runs = [run for run in self.runs if run.table.grid.title not in self._earlier]
        self.report.caution(
            f"The sheets give different results for like settings. So those before {last.grid.title!r} only "
            "inform the model, as if they were named under 'learn from' in the sheet of factors. To pool sheets "
            "that differ only by day or batch, put that in a column, and give it the role 'block'."
        )

    def _new_study(self, space: Any) -> Study:
        """Return a study of this space that has been told each run without a bad cell.

        If old runs lie outside today's factors, the study starts with wider ones and is then narrowed.
        """
        options = self.options
        rules: dict[str, Any] = {"forbidden": self._forbidden(), "candidates": self.design.candidates}
        starts_wider = self._wide_factors != self.design.factors.space
        blocks = dict.fromkeys(self.design.factors.blocks, Block())
        if blocks:
            space = space | blocks
        study = Study(
            {**self._wide_factors, **blocks} if starts_wider else space,
            self.goal,
            options.method,
            options.count,
            options.seed,
            repeats=options.repeats,
            budget=len(self.runs) + options.count,
            constraints=self.constraints,
            **({} if starts_wider else rules),
        )
        bad_rows = {(problem.place.sheet, problem.place.row) for problem in self.report.problems if problem.place}
        for run in self.runs:
            where, place = run.table.place(run.row)
            if (place.sheet, place.row) not in bad_rows:
                with self.report.collecting(where, place), self._reporting_notices(where):
                    self._add(study, run)
        if starts_wider and not self.report.problems:
            study.change_space(space, **rules)
        if not self.report.problems:
            self._teach(study)
        return study

    def _teach(self, study: Study) -> None:
        for name, runs in self._earlier.items():
            with self.report.collecting(name):
                study.learn_from(earlier_table(runs, self._in_study), name)
                self.report.note(f"{name!r} is an earlier campaign. It informs the model, but holds no trials.")

    def _forbidden(self) -> Rule:
        """Join the rules of the sheets and of the argument into one."""
        given = self.options.forbidden
        if not self.design.forbidden:
            return given or None
        if callable(given):
            raise ValueError("forbidden must be text, not a function, when the sheets forbid something too.")
        rules = [*self.design.forbidden, given] if given else self.design.forbidden
        if len(rules) == 1:
            return rules[0]
        return " or ".join(f"({rule})" for rule in rules)

    def _add(self, study: Study, run: ResultRow) -> None:
        if run.state == "done":
            values: Any = {self._in_study[name]: value for name, value in run.values.items()}
            sd = {self._in_study[name]: size for name, size in run.sd.items()}
            trial = study.add(run.params, values, sd=sd or None)
        else:
            trial = study.add_pending(run.params)
        if run.state == "failed":
            study.fail(trial.id, "Marked as failed in the sheet.")
        ignored = [name for name, value in run.params.items() if value and name not in trial.params]
        if ignored:
            run.table.remark([run.row], f"{ignored[0]!r} is ignored, since it does not apply there")

    @contextmanager
    def _reporting_notices(self, where: str = "") -> Iterator[None]:
        """Put the study's notices into the report, in terms of the sheet."""
        with collecting_notices() as notices:
            yield
        for notice in notices:
            if notice.kind != "suspect":  # `suspects` names those trials by their rows
                self.report.caution(f"{where}: {notice.text}" if where else notice.text)

    def suspects(self) -> dict[tuple[int, str], str]:
        """Report the results that look like outliers. Return why, by row and header, for those of `results`."""
        reasons = {}
        for suspect in self.study.suspects().itertuples():
            run = self.runs[suspect.id]
            header = run.headers[self.names[suspect.response]]
            reason = f"{suspect.value:g} is suspect, being {suspect.why}."
            where, _ = run.table.place(run.row, header)
            self.report.caution(f"{where}: {reason}")
            if run.table is self.results.table:
                reasons[run.row, header] = reason
        return reasons

    @cached_property
    def _settable(self) -> Domain | None:
        """The settings of round values that the rules allow. None if runs are to be chosen without rounding."""
        design = self.design
        if design.table is not None or design.candidates is not None:
            return None
        factors = with_dials(design.factors.space, self.constraints, self.fixed, self._same)
        if factors == design.factors.space:
            return None
        try:
            space = Space(factors, self._forbidden(), self.constraints, modelled_factors=self._wide_factors)
            fixed = {name: value for name, value in self.fixed.items() if name not in design.factors.blocks}
            return Domain(space, fixed)
        except ValueError:  # the rules leave only a sliver, between the round values
            return None

    def ask(self) -> list[Params]:
        """Return the next runs, which become pending. The report says so if there are fewer than were wanted."""
        if self._settable is None:
            return self._ask(self.study)
        # The user's study keeps the factors as they were declared, so the choosing is left to a twin.
        space = self._settable.space
        said = dict(self.report.lines)
        with self._reporting_notices():
            twin = self._new_study(dict(zip(space.names, space.factors, strict=True)))
        self.report.lines = said  # the twin has nothing new to say of the old runs
        settings = self._ask(twin)
        self.study.stop_reason = twin.stop_reason
        for params in settings:
            self.study.add_pending(params)
        return settings

    def _ask(self, study: Study) -> list[Params]:
        count = self.options.count
        settings = self._ask_batch(study, count)  # at once, so that a first design is planned as a whole
        if not settings and self._same:  # one plate, as full as the space allows
            plates = (self._ask_batch(study, size) for size in range(count - 1, 0, -1))
            settings = next(filter(None, plates), [])
        elif not settings:  # whatever is left
            singles = (self._ask_batch(study, 1) for _ in range(count - 1))
            settings = [params for (params,) in itertools.takewhile(bool, singles)]
        if len(settings) < count:
            self.report.note(study.stop_reason)
        return settings

    def _ask_batch(self, study: Study, size: int) -> list[Params]:
        try:
            with self._reporting_notices():
                trials = study.ask_batch(size, same=self._same, fixed=self.fixed)
        except Exhausted as error:
            study.stop_reason = str(error)
            return []
        return [trial.params for trial in trials]

    def settable(self, params: Params) -> Params:
        """Return the nearest allowed setting of round values, or `params` if there is none near."""
        if self._settable is None:
            return params
        space = self._settable.space
        nearest = self._settable.nearest_allowed(space.codes(params)[None])
        return space.params(nearest[0]) if len(nearest) else params


def _as_list(texts: Sequence[str]) -> list[str]:
    """Return a list of texts, also where a single one was given without its list."""
    return [texts] if isinstance(texts, str) else list(texts)
