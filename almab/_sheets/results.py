"""The rows of the results: what was set in each run, and what came of it."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from almab._sheets.cells import (
    Percent,
    bare,
    fraction,
    is_dash,
    is_error,
    is_missing,
    is_percent,
    key,
    readings,
    side_and_rest,
)
from almab._sheets.columns import Columns
from almab._sheets.factor_sheet import option_for
from almab._sheets.formulas import Formulas
from almab._sheets.table import why_no_number
from almab._space.factors import Choice, Factor
from almab._space.responses import Bound
from almab._space.space import Params

_STATES = {
    **dict.fromkeys(
        ["pending", "running", "inprogress", "planned", "queued", "todo", "tbd", "waiting"], "pending"
    ),
    **dict.fromkeys(["na", "n/a", "null"], "pending"),
    **dict.fromkeys(["failed", "fail", "nan"], "failed"),
    **dict.fromkeys(["skip", "skipped", "exclude", "excluded"], "skipped"),
}
_UNCLEAR = re.compile(r"n[./]?[dqr]\.?|[<b]?(lo[dq]|dl|lloq)|traces?|none|\?+|x")
_AMOUNT = re.compile(r"[-+<>~.,]?\d[\d.,]*\s*\S*")
_RELATIVE = "the error bar could be relative. Give it in the units of the result."


@dataclass
class Run:
    """`state` is "done", "pending", "failed", "skipped" or "unread"."""

    row: int
    params: Params = field(default_factory=dict)
    values: dict[str, float | Bound] = field(default_factory=dict)
    sd: dict[str, float] = field(default_factory=dict)
    state: str = "pending"


class Results:
    """Bad cells go into the account, so that all are found."""

    def __init__(self, columns: Columns, meanings: Mapping[str, Any]) -> None:
        self.columns, self.headers, self.table = columns, columns.headers, columns.table
        self.factors, self.account, self.formulas = columns.factors, self.table.account, Formulas(self.table)
        self._meanings = {_word(word): meaning for word, meaning in meanings.items()}
        self.runs = [self._run(row) for row in self.table.rows if self._is_run(row)]

    def _is_run(self, row: int) -> bool:
        """A template's row holds formulas and no settings. A remark holds words where a setting belongs."""
        filled = {
            name: cell
            for name, header in self.headers.items()
            if (cell := self.table.cell(row, header)) != "" and not self.formulas.awaits_input(row, header, ())
        }
        if len(filled) != 1 or len(self.headers) < 3:
            return bool(filled)
        ((name, cell),) = filled.items()
        options = getattr(self.factors.space.get(name), "options", ())
        if name not in self.factors.space or not isinstance(cell, str):
            return True
        if is_remark := not _AMOUNT.fullmatch(cell) and option_for(cell, options) not in options:
            self.table.remark([row], f"skipped as a remark ({cell[:40]!r})")
        return not is_remark

    def _run(self, row: int) -> Run:
        run, states = Run(row), list[str]()
        for name in self.columns.responses:
            with self.account.collecting(*self.table.place(row, self.headers[name])):
                states.append(self._read_result(run, name))
        foreseen = [
            self.formulas.follows_from(row, self.headers[name], self.columns.settings) for name in run.values
        ]
        if len(states) < len(self.columns.responses):
            run.state = "unread"
        else:
            ranked = ["skipped", *["done"] * (len(states) == 1 or not all(foreseen)), "failed", "pending", "done"]
            run.state = next(state for state in ranked if state in states)
        for name, factor in self.factors.space.items() if run.state != "skipped" else ():
            with self.account.collecting(*self.table.place(row, self.headers.get(name))):
                self._read_setting(run, name, factor)
        return run

    def _read_setting(self, run: Run, name: str, factor: Factor) -> None:
        cell = self.table.cell(run.row, self.headers.get(name))
        options = [*factor.options, *self.factors.retired.get(name, ())] if isinstance(factor, Choice) else []
        if (option := option_for(cell, options)) in options:
            run.params[name] = option
            if str(option) != str(cell) and not readings(bare(cell)):
                self.account.note(f"{str(cell)!r} is read as the option {option!r}.")
        elif is_error(cell):
            raise ValueError(why_no_number(cell))
        elif is_missing(cell) and name in self.factors.earlier:
            run.params[name] = self.factors.earlier[name]
            self.account.note(f"Where {name!r} is not given, it is taken as {run.params[name]}.")
        elif is_missing(cell):
            if not (factor.when or factor.measured):
                raise ValueError("the cell is empty." if cell == "" else f"{cell!r} does not say what was set.")
        elif isinstance(factor, Choice):
            run.params[name] = self.table.number(run.row, self.headers[name]) if readings(cell) else str(cell)
        else:
            factor.code(value := self.columns.number(run.row, name, cell), repr(name))
            run.params[name] = value

    def _read_result(self, run: Run, name: str) -> str:
        """Gives the state that this one cell stands for."""
        table, row, header = self.table, run.row, self.headers[name]
        cell = table.cell(row, header)
        if cell == "" or self.formulas.awaits_result(row, header, self.columns.settings):
            return "pending"
        if isinstance(cell, str) and _word(cell) in self._meanings:
            self.account.note(f"{cell!r} is read as {self._meanings[_word(cell)]!r}.")
            side, rest = side_and_rest(cell := self._meanings[_word(cell)])
            for value in readings(bare(rest)).values():  # with a point first, whatever the sheet's mark
                run.values[name] = Bound(**{side: value}) if side else value
                return "done"
        if key(cell) in _STATES:
            return _STATES[key(cell)]
        if is_dash(cell) or _UNCLEAR.fullmatch(key(cell)):
            raise ValueError(
                f"{cell!r} could mean not run yet, no result, or too little to detect. Write pending, failed, "
                f'0 or a bound such as <0.1; or settle it for all, as in meanings={{"{cell}": "<0.1"}}.'
            )
        if any(a[0] < row <= b[0] and a[1] == table.columns[header] for a, b in table.grid.merged):
            raise ValueError("one result is merged over several runs. Give each its own, or write skip.")
        self._read_value(run, name, cell)
        self._read_error_bar(run, name)
        return "done"

    def _read_value(self, run: Run, name: str, cell: Any) -> None:
        side, rest = side_and_rest(cell)
        if isinstance(rest, str) and len(parts := re.split(r"\s*(?:±|\+/-|\+-)\s*", rest)) == 2:
            rest, run.sd[name] = parts[0], self.columns.number(run.row, name, parts[1])
            if is_percent(parts[1]) and not is_percent(rest) and self.columns.unit(name) != "%":
                raise ValueError(_RELATIVE)
        if not math.isfinite(value := self.columns.number(run.row, name, rest)):
            raise ValueError(why_no_number(cell))
        run.values[name] = Bound(**{side: value}) if side else value
        self.formulas.remark_on(run.row, self.headers[name], self.columns.settings)

    def _read_error_bar(self, run: Run, name: str) -> None:
        table, row, header = self.table, run.row, self.columns.bars.get(name)
        if is_error(cell := table.cell(row, header)):
            table.remark([row], f"the error bar is {cell}, so the result counts as one without")
        if header is None or is_error(cell) or is_missing(cell):
            return
        size = table.number(row, header, cell.lstrip("± ") if isinstance(cell, str) else cell)
        if table.unit(header) == "%" and not self.columns.is_percent(name) and self.columns.unit(name) != "%":
            raise table.refusal(row, header, _RELATIVE)
        doubtful = size > 0 and (size < 0.1 or self.formulas.holds(row, header))  # STDEV gives 0.005 for 0.5%
        if name in self.columns.fractions:
            size = fraction(size) if is_percent(cell) else size
        elif isinstance(table.cell(row, self.headers[name]), Percent) and not is_percent(cell) and doubtful:
            cause = f"{size:g} could be {size:g}% or {100 * size:g}%. Format it as a percentage."
            raise table.refusal(row, header, cause)
        if size < 0:
            raise table.refusal(row, header, "an error bar cannot be negative.")
        run.sd[name] = size


def _word(text: Any) -> str:
    return "-" if is_dash(text) else key(text).replace(".", "")
