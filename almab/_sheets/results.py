"""The rows of the results: what was set in each run, and what came of it."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from almab._sheets.cells import (
    Percent,
    fraction,
    is_dash,
    is_error,
    is_missing,
    is_number,
    is_percent,
    key,
    possible_numbers,
    readings,
    split_bound,
    why_no_number,
)
from almab._sheets.columns import Columns
from almab._sheets.factor_sheet import option_for
from almab._sheets.formulas import Formulas
from almab._space.factors import Choice, Factor
from almab._space.responses import Bound
from almab._space.space import Params

_WORDS_FOR_STATES = {
    "pending": (
        "pending",
        "running",
        "inprogress",
        "planned",
        "queued",
        "todo",
        "tbd",
        "waiting",
        "na",
        "n/a",
        "null",
    ),
    "failed": ("failed", "fail", "nan"),
    "skipped": ("skip", "skipped", "exclude", "excluded"),
}
_STATE_OF_WORD = {word: state for state, words in _WORDS_FOR_STATES.items() for word in words}
_UNCLEAR_WORD = re.compile(r"n[./]?[dqr]\.?|[<b]?(lo[dq]|dl|lloq)|traces?|none|\?+|x")  # n.d., <LOD, trace
_AMOUNT = re.compile(r"[-+<>~.,]?\d[\d.,]*\s*\S*")  # a number, perhaps mistyped or with a unit
_PLUS_OR_MINUS = re.compile(r"\s*(?:±|\+/-|\+-)\s*")
_SMALL_ERROR_BAR = 0.1  # below this, a plain number beside a percentage is as likely to be a fraction
_COULD_BE_RELATIVE = "the error bar could be relative. Give it in the units of the result."


@dataclass
class Run:
    """One row of the results. `state` is "done", "pending", "failed", "skipped", or "unread" (a bad cell)."""

    row: int
    params: Params = field(default_factory=dict)
    values: dict[str, float | Bound] = field(default_factory=dict)
    sd: dict[str, float] = field(default_factory=dict)
    state: str = "pending"


class Results:
    """The `runs` of a table. Bad cells go into the report and reading goes on, so that all are found.

    `meanings` says what the user's own words among the results stand for.
    """

    def __init__(self, columns: Columns, meanings: Mapping[str, Any]) -> None:
        self.columns = columns
        self.headers = columns.headers
        self.factors = columns.factors
        self.table = columns.table
        self.report = columns.table.report
        self.formulas = Formulas(self.table, columns.settings)
        self._meanings = {_meaning_key(word): meaning for word, meaning in meanings.items()}
        self.runs = [self._read_run(row) for row in self.table.rows if self._is_run(row)]

    def _is_run(self, row: int) -> bool:
        """Tell a run from a template's spare row, which has only formulas, and from a remark."""
        filled = [
            name
            for name, header in self.headers.items()
            if self.table.cell(row, header) != "" and not self.formulas.awaits_input(row, header)
        ]
        others_are_empty = len(filled) == 1 and len(self.headers) > 2
        if others_are_empty and self._is_remark(row, filled[0]):
            text = self.table.cell(row, self.headers[filled[0]])
            self.table.remark([row], f"skipped as a remark ({text[:40]!r})")
            return False
        return bool(filled)

    def _is_remark(self, row: int, name: str) -> bool:
        """Tell whether a factor's cell holds words that are neither an amount nor one of its options."""
        cell = self.table.cell(row, self.headers[name])
        if name not in self.factors.space or not isinstance(cell, str) or _AMOUNT.fullmatch(cell):
            return False
        factor = self.factors.space[name]
        options = factor.options if isinstance(factor, Choice) else ()
        return option_for(cell, options) not in options

    def _read_run(self, row: int) -> Run:
        run = Run(row)
        states = []
        for name in self.columns.responses:
            with self.table.reading(row, self.headers[name]):
                states.append(self._read_result(run, name))
        run.state = self._state_of_run(run, states)
        if run.state != "skipped":
            for name, factor in self.factors.space.items():
                with self.table.reading(row, self.headers.get(name)):
                    self._read_setting(run, name, factor)
        return run

    def _state_of_run(self, run: Run, states: list[str]) -> str:
        """Combine the states of a run's results. A measurement makes it done, but a calculated cost does not."""
        if len(states) < len(self.columns.responses):
            return "unread"
        if "skipped" in states:
            return "skipped"
        if any(not self.formulas.follows_from_settings(run.row, self.headers[name]) for name in run.values):
            return "done"
        if "failed" in states:
            return "failed"
        return "pending" if "pending" in states else "done"

    def _read_setting(self, run: Run, name: str, factor: Factor) -> None:
        cell = self.table.cell(run.row, self.headers.get(name))
        options = self.factors.known_options(name)
        option = option_for(cell, options)
        if option in options:
            run.params[name] = option
            if str(option) != str(cell) and not is_number(cell):
                self.report.note(f"{str(cell)!r} is read as the option {option!r}.")
        elif is_error(cell):
            raise ValueError(why_no_number(cell))
        elif is_missing(cell):
            self._read_missing_setting(run, name, factor, cell)
        elif isinstance(factor, Choice):  # widening decides whether it is an old option or a slip
            run.params[name] = self.table.number(run.row, self.headers[name]) if readings(cell) else str(cell)
        else:
            value = self.columns.number(run.row, name, cell)
            factor.code(value, repr(name))  # refuses a fraction for an integer, and 0 on a log scale
            run.params[name] = value

    def _read_missing_setting(self, run: Run, name: str, factor: Factor, cell: str) -> None:
        if name in self.factors.earlier:
            run.params[name] = self.factors.earlier[name]
            self.report.note(f"Where {name!r} is not given, it is taken as {run.params[name]}.")
        elif not factor.when and not factor.measured:
            raise ValueError("the cell is empty." if cell == "" else f"{cell!r} does not say what was set.")

    def _read_result(self, run: Run, name: str) -> str:
        """Put a response's value into the run, if its cell has one, and return the cell's state."""
        header = self.headers[name]
        cell = self.table.cell(run.row, header)
        if cell == "" or self.formulas.awaits_result(run.row, header):
            return "pending"
        if isinstance(cell, str) and _meaning_key(cell) in self._meanings:
            meaning = self._meanings[_meaning_key(cell)]
            self.report.note(f"{cell!r} is read as {meaning!r}.")
            side, amount = split_bound(meaning)
            if is_number(amount):  # it was written in Python, so the sheet's decimal mark does not apply
                run.values[name] = _value_or_bound(possible_numbers(amount)[0], side)
                return "done"
            cell = meaning
        if key(cell) in _STATE_OF_WORD:
            return _STATE_OF_WORD[key(cell)]
        if is_dash(cell) or _UNCLEAR_WORD.fullmatch(key(cell)):
            raise ValueError(
                f"{cell!r} could mean not run yet, no result, or too little to detect. Write pending, failed, "
                f'0 or a bound such as <0.1; or settle it for all, as in meanings={{"{cell}": "<0.1"}}.'
            )
        column = self.table.columns[header]
        if any(area.top < run.row <= area.bottom and area.left == column for area in self.table.grid.merged):
            raise ValueError("one result is merged over several runs. Give each its own, or write skip.")
        self._read_value(run, name, cell)
        self._read_error_bar_column(run, name)
        return "done"

    def _read_value(self, run: Run, name: str, cell: Any) -> None:
        """Read a number, a bound such as "<0.1", or a number with its error bar such as "63 ± 0.5"."""
        side, amount = split_bound(cell)
        parts = _PLUS_OR_MINUS.split(amount) if isinstance(amount, str) else [amount]
        if len(parts) == 2:
            amount, error_bar = parts
            run.sd[name] = self.columns.number(run.row, name, error_bar)
            if is_percent(error_bar) and not is_percent(amount) and self.columns.unit(name) != "%":
                raise ValueError(_COULD_BE_RELATIVE)
        value = self.columns.number(run.row, name, amount)
        if not math.isfinite(value):
            raise ValueError(why_no_number(cell))
        run.values[name] = _value_or_bound(value, side)
        self.formulas.remark_if_doubtful(run.row, self.headers[name])

    def _read_error_bar_column(self, run: Run, name: str) -> None:
        table, row = self.table, run.row
        header = self.columns.error_bars.get(name)
        cell = table.cell(row, header)
        if is_error(cell):
            table.remark([row], f"the error bar is {cell}, so the result counts as one without")
            return
        if header is None or is_missing(cell):
            return
        size = table.number(row, header, cell.lstrip("± ") if isinstance(cell, str) else cell)
        result_is_percent = self.columns.is_percent(name) or self.columns.unit(name) == "%"
        if table.unit(header) == "%" and not result_is_percent:
            raise table.refusal(row, header, _COULD_BE_RELATIVE)
        if size < 0:
            raise table.refusal(row, header, "an error bar cannot be negative.")

        if name in self.columns.fractions:
            run.sd[name] = fraction(size) if is_percent(cell) else size
            return
        # STDEV of cells that show percentages gives 0.005 for 0.5%, unless it is formatted like them.
        lacks_format = isinstance(table.cell(row, self.headers[name]), Percent) and not is_percent(cell)
        if lacks_format and size > 0 and (size < _SMALL_ERROR_BAR or self.formulas.holds(row, header)):
            cause = f"{size:g} could be {size:g}% or {100 * size:g}%. Format it as a percentage."
            raise table.refusal(row, header, cause)
        run.sd[name] = size


def _value_or_bound(value: float, side: str) -> float | Bound:
    return Bound(**{side: value}) if side else value


def _meaning_key(word: Any) -> str:
    """Return a word in a form that is the same for "n.d." and "ND", and for every kind of dash."""
    return "-" if is_dash(word) else key(word).replace(".", "")
