"""A study built from sheets, and its next runs."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd

from almab._errors import Exhausted, Notice
from almab._policy.algorithm1 import Paper
from almab._sheets.book import Book
from almab._sheets.columns import WHY, Columns
from almab._sheets.design import Design, describe_aim, read_design
from almab._sheets.factor_sheet import Factors
from almab._sheets.read_report import ReadReport
from almab._sheets.results import Results, Run
from almab._sheets.review import review
from almab._sheets.rounding import rounded
from almab._sheets.table import Sheet, matches
from almab._sheets.widening import factors_for_old_runs
from almab._space.factors import Factor
from almab._space.responses import Goal, checked_responses
from almab._space.space import Params, Rule, Space
from almab._study.study import Study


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


def design_of(
    factors: Book | Mapping[str, Factor] | pd.DataFrame, report: ReadReport, open_beside: Callable[[str], Book]
) -> Design:
    """Return the design that a file, a dict of factors or a table of candidates stands for."""
    if isinstance(factors, Book):
        return read_design(factors, report, open_beside)
    space = Space(factors)
    table = factors if isinstance(factors, pd.DataFrame) else None
    return Design(Factors(dict(zip(space.names, space.factors, strict=True))), table=table)


class Campaign:
    """A design and its results, from which `build` makes a study.

    That is a separate step, so that `results` can be shown even if some of its cells are bad.

    Attributes
    ----------
    results : the table of results, as it was read
    runs : those of its runs that count. A run's position here is the id of its trial.
    goal : the study's goal
    fixed : the values that all new runs must have
    study : the study, once it is built
    names : the name that the sheet has for each of the study's responses, once it is built
    """

    study: Study
    names: dict[str, str]

    def __init__(self, design: Design, book: Book, options: Options, report: ReadReport) -> None:
        if not isinstance(options.meanings, Mapping | None):
            raise ValueError(f'meanings must be a dict such as {{"n.d.": "<0.1"}}, not {options.meanings!r}.')
        if not isinstance(options.response, str):
            raise ValueError(f"response must be the name of a column, not {options.response!r}.")
        self.design = design
        self.options = options
        self.report = report
        self.account = report  # OLD NAME
        self.goal = self._choose_goal()
        self.fixed = design.factors.fixed | dict(options.fixed or {})

        names = list(self.goal) if isinstance(self.goal, Mapping) else [options.response]
        responses = dict(zip(names, checked_responses(self.goal, ()).values(), strict=True))
        report.note(describe_aim(responses))
        table = self._find_results(book, [*design.factors.space, *responses])
        columns = Columns(table, design.factors, responses, error_bars=options.method == "auto")
        self.results = Results(columns, options.meanings or {})
        review(self.results)
        self.runs = [run for run in self.results.runs if run.state != "skipped"]

    def _choose_goal(self) -> Goal:
        """Return the sheet of responses, unless the arguments ask for something else."""
        listed = self.design.responses
        if not listed:
            return self.options.goal
        if self.options.goal == Options.goal and self.options.response in (Options.response, *listed):
            return listed
        self.report.caution("The sheet of responses is not used, since another response or goal was given.")
        return self.options.goal

    def _find_results(self, book: Book, headers: list[str]) -> Sheet:
        """Return the table of results, and say which sheets are left unread."""
        taken = self.design.sheets if self.design.file == book.data else set()
        table = Sheet(book, self.options.sheet, [*headers, WHY], self.report, self.design.options, taken)
        for grid in book.grids:
            if not grid.rows or grid is table.grid or grid.title in taken:
                continue
            if matches(grid, headers) == len(headers):
                self.report.caution(
                    f"{book.name}: the sheet {grid.title!r} has the same columns, but is not read."
                )
            else:
                self.report.note(f"{book.name}: the sheet {grid.title!r} is not read.")
        return table

    def build(self) -> None:
        """Make the study, or raise an error that lists every bad cell.

        If old runs lie outside today's factors, the study starts with wider ones and is then narrowed.
        """
        design = self.design
        wide = factors_for_old_runs(self.results)
        today = design.factors.space if design.table is None else design.table
        rules: dict[str, Any] = {"forbidden": self._forbidden(), "candidates": design.candidates}
        with self._reporting_notices(), self.report.collecting():
            if wide == design.factors.space:
                self._start_study(today, **rules)
            else:
                self._start_study(wide)
                if not self.report.problems:
                    self.study.change_space(today, **rules)
        self.report.raise_problems()

        label = self.results.columns.label
        factor_labels = {name: label(name) for name in design.factors.space}
        self.study.labels = factor_labels | {response: label(name) for response, name in self.names.items()}

    def _start_study(self, space: Any, **rules: Any) -> None:
        """Make a study, and tell it each run that has no bad cell."""
        options = self.options
        self.study = Study(
            space,
            self.goal,
            options.method,
            options.count,
            options.seed,
            repeats=options.repeats,
            budget=len(self.runs) + options.count,
            constraints=[*self.design.constraints, *_as_list(options.constraints)],
            **rules,
        )
        self.names = dict(zip(self.study.responses, self.results.columns.responses, strict=True))
        bad_rows = {problem.place.row for problem in self.report.problems if problem.place}
        for run in self.runs:
            if run.row not in bad_rows:
                where, place = self.results.table.place(run.row)
                with self.report.collecting(where, place), self._reporting_notices(where):
                    self._add(run)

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

    def _add(self, run: Run) -> None:
        if run.state == "done":
            values: Any = {
                response: run.values[name] for response, name in self.names.items() if name in run.values
            }
            sd = {response: run.sd[name] for response, name in self.names.items() if name in run.sd}
            trial = self.study.add(run.params, values, sd=sd or None)
        else:
            trial = self.study.add_pending(run.params)
        if run.state == "failed":
            self.study.fail(trial.id, "Marked as failed in the sheet.")
        ignored = [name for name, value in run.params.items() if value and name not in trial.params]
        if ignored:
            self.results.table.remark([run.row], f"{ignored[0]!r} is ignored, since it does not apply there")

    @contextmanager
    def _reporting_notices(self, where: str = "") -> Iterator[None]:
        """Put the study's notices into the report, in terms of the sheet."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", Notice)
            yield
        for warning in caught:
            text = str(warning.message).replace(" Give it by params=.", "")
            if warning.category is not Notice:
                warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
            elif not re.match(r"Trial \d+ ", text):  # `suspects` names those trials by their rows
                self.report.caution(f"{where}: {text}" if where else text)

    def suspects(self) -> dict[tuple[int, str], str]:
        """Report the results that look like outliers, and return why, by row and header."""
        reasons = {}
        for suspect in self.study.suspects().itertuples():
            row = self.runs[suspect.id].row
            header = self.results.headers[self.names[suspect.response]]
            reason = f"{suspect.value:g} is suspect, being {suspect.why}."
            where, _ = self.results.table.place(row, header)
            self.report.caution(f"{where}: {reason}")
            reasons[row, header] = reason
        return reasons

    def ask(self) -> list[Params]:
        """Return the next runs. There are fewer than were wanted if no setting is left, and the report says so."""
        count = self.options.count
        same = [*self.design.factors.same, *_as_list(self.options.same)]
        settings: list[Params] = []
        if same:  # one plate, as full as the space allows
            for size in range(count, 0, -1):
                settings = self._ask_batch(size, same)
                if settings:
                    break
        else:
            for _ in range(count):
                batch = self._ask_batch(1, same)
                if not batch:
                    break
                settings += batch
        if len(settings) < count:
            self.report.note(self.study.stop_reason)
        return settings

    def _ask_batch(self, size: int, same: Sequence[str]) -> list[Params]:
        try:
            with self._reporting_notices():
                trials = self.study.ask_batch(size, same=same, fixed=self.fixed)
        except Exhausted as error:
            self.study.stop_reason = str(error)
            return []
        settings = []
        for trial in trials:
            settings.append(self.settable(trial.params, same))
            self.study.correct(trial.id, params=settings[-1])
        return settings

    def settable(self, params: Params, same: Sequence[str] = ()) -> Params:
        """Round a setting to what can be set at the bench. One from a table of candidates stays as it is."""
        if self.design.table is not None or self.design.candidates is not None:
            return params
        return rounded(self.study, params, self.fixed, same)


def _as_list(texts: Sequence[str]) -> list[str]:
    """Return a list of texts, also where a single one was given without its list."""
    return [texts] if isinstance(texts, str) else list(texts)
