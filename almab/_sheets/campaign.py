"""A study built from sheets, and its next runs."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from almab._errors import Exhausted, Notice
from almab._policy.algorithm1 import Paper
from almab._sheets.book import Book
from almab._sheets.columns import WHY, Columns
from almab._sheets.design import Design, aim_in_words, read_design
from almab._sheets.factor_sheet import Factors
from almab._sheets.read_report import ReadReport
from almab._sheets.results import Results, Run
from almab._sheets.review import review
from almab._sheets.table import Sheet, matches
from almab._sheets.widening import widened
from almab._space.factors import Factor, Real
from almab._space.responses import Goal, checked_responses
from almab._space.space import Params, Rule, Space
from almab._study.study import Study
from almab._views.reasons import completed


@dataclass(frozen=True)
class Options:
    """As for `next_runs`."""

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
    factors: Book | Mapping[str, Factor] | pd.DataFrame, account: ReadReport, beside: Callable[[str], Book]
) -> Design:
    if isinstance(factors, Book):
        return read_design(factors, account, beside)
    space = Space(factors)
    design = Design(Factors(dict(zip(space.names, space.factors, strict=True))))
    design.table = factors if isinstance(factors, pd.DataFrame) else None
    return design


class Campaign:
    """Reading takes two steps, so that `results` is there to be shown even if `build` finds bad cells."""

    study: Study

    def __init__(self, design: Design, book: Book, options: Options, account: ReadReport) -> None:
        self.design, self.options, self.account = design, options, account
        if not isinstance(options.meanings, Mapping | None):
            raise ValueError(f'meanings must be a dict such as {{"n.d.": "<0.1"}}, not {options.meanings!r}.')
        if not isinstance(options.response, str):
            raise ValueError(f"response must be the name of a column, not {options.response!r}.")
        self.goal, names = self._aim()
        responses = dict(zip(names, checked_responses(self.goal, ()).values(), strict=True))
        account.note(aim_in_words(responses))
        taken = design.sheets if design.file == book.data else set()
        table = Sheet(book, options.sheet, [*design.factors.space, *names, WHY], account, design.options, taken)
        for grid in (
            grid for grid in book.grids if grid.rows and grid is not table.grid and grid.title not in taken
        ):
            if matches(grid, [*design.factors.space, *names]) == len(design.factors.space) + len(names):
                account.caution(f"{book.name}: the sheet {grid.title!r} has the same columns, but is not read.")
            else:
                account.note(f"{book.name}: the sheet {grid.title!r} is not read.")
        columns = Columns(table, design.factors, responses, error_bars=options.method == "auto")
        self.results = Results(columns, options.meanings or {})
        review(self.results)
        self.runs = [run for run in self.results.runs if run.state != "skipped"]  # a trial's id is its place here
        self.fixed = design.factors.fixed | dict(options.fixed or {})

    def _aim(self) -> tuple[Goal, list[str]]:
        """The sheet of responses, unless the arguments ask for something else."""
        options, listed = self.options, self.design.responses
        if listed and options.goal == Options.goal and options.response in (Options.response, *listed):
            return listed, list(listed)
        if listed:
            self.account.caution("The sheet of responses is not used, since another response or goal was given.")
        return options.goal, list(options.goal) if isinstance(options.goal, Mapping) else [options.response]

    def build(self) -> None:
        design, options, results = self.design, self.options, self.results
        wide, today = widened(results), design.factors.space if design.table is None else design.table
        changed = wide != design.factors.space
        given = [options.constraints] if isinstance(options.constraints, str) else options.constraints
        rules: dict[str, Any] = {"forbidden": self._forbidden(), "candidates": design.candidates}
        with self.heeding(), self.account.collecting():
            self.study = Study(
                wide if changed else today,
                self.goal,
                options.method,
                options.count,
                options.seed,
                repeats=options.repeats,
                budget=len(self.runs) + options.count,
                constraints=[*design.constraints, *given],
                **({} if changed else rules),
            )
            refused = {problem.place.row for problem in self.account.problems if problem.place}
            for run in (run for run in self.runs if run.row not in refused):
                with self.account.collecting(*results.table.place(run.row)), self.heeding(run.row):
                    self._add(run)
            if changed and not self.account.problems:
                self.study.change_space(today, **rules)
        self.account.raise_problems()
        self.names = dict(zip(self.study.responses, results.columns.responses, strict=True))
        self.study.labels = {n: results.columns.label(n) for n in wide} | {
            n: results.columns.label(c) for n, c in self.names.items()
        }

    def _forbidden(self) -> Rule:
        listed, given = self.design.forbidden, self.options.forbidden
        if listed and callable(given):
            raise ValueError("forbidden must be text, not a function, when the sheets forbid something too.")
        rules: list[Any] = [*listed, *filter(None, [given])]
        return " or ".join(f"({rule})" for rule in rules) if len(rules) > 1 else next(iter(rules), None)

    def _add(self, run: Run) -> None:
        names = dict(zip(self.results.columns.responses, self.study.responses, strict=True))
        if run.state == "done":
            values, sd = ({names[name]: each for name, each in part.items()} for part in (run.values, run.sd))
            trial = self.study.add(run.params, values, sd=sd or None)  # type: ignore[arg-type]
        else:
            trial = self.study.add_pending(run.params)
        if run.state == "failed":
            self.study.fail(trial.id, "Marked as failed in the sheet.")
        if dropped := [name for name in run.params if name not in trial.params and run.params[name]]:
            self.results.table.remark([run.row], f"{dropped[0]!r} is ignored, since it does not apply there")

    @contextmanager
    def heeding(self, row: int | None = None) -> Iterator[None]:
        """The study's notices go into the account. It speaks of trials, and a sheet has rows."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", Notice)
            yield
        for each in caught:
            text = str(each.message).replace(" Give it by params=.", "")
            if each.category is not Notice:
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
            elif not re.match(r"Trial \d+ ", text):  # `suspects` says those
                self.account.caution(f"{self.results.table.place(row)[0]}: {text}" if row else text)

    def suspects(self) -> dict[tuple[int, str], str]:
        """Why each is in doubt, by row and column."""
        found = {}
        for each in self.study.suspects().itertuples():
            row, column = self.runs[each.id].row, self.results.headers[self.names[each.response]]
            found[row, column] = f"{each.value:g} is suspect, being {each.why}."
            self.account.caution(f"{self.results.table.place(row, column)[0]}: {found[row, column]}")
        return found

    def ask(self) -> list[Params]:
        """Fewer than were wanted if no setting is left; `study.stop_reason` then says so."""
        options, study, settings = self.options, self.study, list[Params]()
        same = [*self.design.factors.same, *([options.same] if isinstance(options.same, str) else options.same)]
        size = options.count if same else 1
        while size and len(settings) < options.count:
            try:
                with self.heeding():
                    trials = study.ask_batch(size, same=same, fixed=self.fixed)
            except Exhausted as error:
                study.stop_reason, size = str(error), size - 1
                continue
            for trial in trials:
                settings.append(self.settable(trial.params, same))
                study.correct(trial.id, params=settings[-1])
            size *= not same
        if len(settings) < options.count:
            self.account.note(study.stop_reason)
        return settings

    def settable(self, params: Params, same: Sequence[str] = ()) -> Params:
        """To about a thousandth of each range, which is as fine as a dial is set, if the rules then still hold."""
        if self.design.table is not None or self.design.candidates is not None:
            return params
        dials = {
            name: factor
            for name, factor in self.study.factors.items()
            if isinstance(factor, Real) and not factor.step and name in params and name not in self.fixed
        }
        sizes = {name: 3 - round(math.log10(factor.span_near(params[name]))) for name, factor in dials.items()}
        for finer in range(6):
            rounded = params | {
                n: float(np.clip(round(params[n], sizes[n] + finer), f.low, f.high)) for n, f in dials.items()
            }
            tries = [rounded]
            for name in sorted(set(dials) - set(same), key=lambda name: (-sizes[name], name)):
                for steps in sorted(range(-20, 21), key=abs)[
                    1:
                ]:  # one part makes up what rounding took from a sum
                    value = round(rounded[name] + steps * 10.0 ** -(sizes[name] + finer), sizes[name] + finer)
                    tries += [rounded | {name: value}] * (dials[name].low <= value <= dials[name].high)
            for batch in (tries[:1], tries):
                with suppress(ValueError):  # rounding has crossed the edge of a condition
                    if (allowed := self.study.allows(completed(self.study, batch))).any():
                        return batch[allowed.argmax()]
        return params
