"""The rows of the results: what was set in each run, and what came of it."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from almab._optimiser.responses import Bound
from almab._optimiser.space.factors.kinds import Choice, Factor
from almab._optimiser.space.space import Params
from almab._workbench.sheets.files.cells import (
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
from almab._workbench.sheets.files.worksheet import Edits
from almab._workbench.sheets.setup.columns import Columns
from almab._workbench.sheets.setup.factor_sheet import label_in, option_for
from almab._workbench.sheets.tables.formulas import Formulas
from almab._workbench.sheets.tables.read_report import Remedy
from almab._workbench.sheets.tables.table import SheetTable
from almab._workbench.sheets.tables.units import without_unit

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
_PASSES = ("pass", "passed", "yes", "y", "true", "ok", "1", "1.0", "✓", "✔", "ja", "oui", "wahr", "vrai")
_FAILS = (
    "fail",
    "failed",
    "no",
    "n",
    "false",
    "notok",
    "nok",
    "0",
    "0.0",
    "✗",
    "✘",
    "nein",
    "non",
    "falsch",
    "faux",
)
_VERDICTS = dict.fromkeys(_PASSES, True) | dict.fromkeys(_FAILS, False)
_PRECEDENCE = ("unread", "done", "failed", "skipped", "pending")  # which replicate gives a row its state
_UNCLEAR_WORD = re.compile(r"n[./]?[dqr]\.?|[<b]?(lo[dq]|dl|lloq)|traces?|none|\?+|x")  # n.d., <LOD, trace
_AMOUNT = re.compile(r"[-+<>~.,]?\d[\d.,]*\s*\S*")  # a number, perhaps mistyped or with a unit
_WORDS = re.compile(r"[^\W\d]\D*")
_PLUS_OR_MINUS = re.compile(r"\s*(?:±|\+/-|\+-)\s*")
_SMALL_ERROR_BAR = 0.1  # below this, a plain number beside a percentage is as likely to be a fraction
_COULD_BE_RELATIVE = "the error bar could be relative. Give it in the units of the result."


@dataclass
class ResultRow:
    """One row of the results, or one of the replicates that stand side by side in a row.

    Attributes
    ----------
    table, row : where it stands
    params, values, sd : its settings, and the value and error bar of each response that has one
    headers : the column that each response was read from
    state : "done", "pending", "failed", "skipped", or "unread" if a result's cell is bad
    replicates : those of the row that count, if it has several. The first that is done gives its other fields.
    """

    table: SheetTable = field(repr=False, compare=False)
    row: int
    headers: dict[str, str]
    params: Params = field(default_factory=dict)
    values: dict[str, float | Bound] = field(default_factory=dict)
    sd: dict[str, float] = field(default_factory=dict)
    state: str = "pending"
    replicates: list["ResultRow"] = field(default_factory=list)

    @property
    def readings(self) -> list["ResultRow"]:
        """What counts as a run of its own: each replicate, or else the row."""
        return self.replicates or [self]


class ResultRows:
    """The `runs` of a table. Bad cells go into the report and reading goes on, so that all are found.

    `meanings` says what the user's own words among the results stand for.
    `merged_words` collects the words that results take from a cell that is merged across them.
    """

    def __init__(self, columns: Columns, meanings: Mapping[str, Any]) -> None:
        self.columns = columns
        self.headers = columns.headers
        self.factors = columns.factors
        self.table = columns.table
        self.report = self.table.report
        self.formulas = Formulas(self.table, columns.settings)
        self._meanings = {_meaning_key(word): meaning for word, meaning in meanings.items()}
        self.merged_words: Edits = {}
        self._skip_rows_beyond_table()
        self.runs = [self._read_run(row) for row in self.table.rows if self._is_run(row)]

    def _skip_rows_beyond_table(self) -> None:
        """Below the end of a declared table, take a row for a run only if it has all of a run's settings."""
        table = self.table
        ends = [each.area.bottom for each in table.declared_parts]
        needed = [
            self.headers[name]
            for name, factor in self.factors.space.items()
            if name in self.headers and not (factor.when or factor.measured or name in self.factors.earlier)
        ]
        beyond = [row for row in table.rows if ends and row > max(ends) and self._filled(row)]
        incomplete = [row for row in beyond if any(table.cell(row, header) == "" for header in needed)]
        table.skip(incomplete, "lying below the table, without all of a run's settings")

    def _filled(self, row: int) -> list[tuple[str, str]]:
        """Return the name and the header of each setting and result that a row has."""
        return [
            (name, header)
            for name in self.headers
            if name not in self.factors.blocks  # a date may be filled in ahead of its runs
            for header in self.columns.headers_of(name)
            if self.table.cell(row, header) != "" and not self.formulas.awaits_input(row, header)
        ]

    def _is_run(self, row: int) -> bool:
        """Tell a run from a template's spare row, which has only formulas, and from a remark."""
        filled = self._filled(row)
        if len(filled) == 1 and len(self.headers) > 2:
            ((name, header),) = filled
            if self._is_remark(row, name):
                self.table.remark([row], f"skipped as a remark ({self.table.cell(row, header)[:40]!r})")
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

    def _read_run(self, row: int) -> ResultRow:
        replicates = [self._read_results(row, headers) for headers in self._headers_by_replicate()]
        # A replicate that is empty, while another has been made, is most likely never going to be.
        counting = [each for each in replicates if each.state in ("done", "failed")]
        first = min(replicates, key=lambda each: _PRECEDENCE.index(each.state))
        run = replace(first, replicates=counting if len(replicates) > 1 else [])
        if self._is_marked_to_skip(row):
            run = replace(run, state="skipped", replicates=[])
        if run.state != "skipped":
            for name, factor in self.factors.space.items():
                with self.table.reading(row, self.headers.get(name)):
                    self._read_setting(run, name, factor)
            for name in self.factors.blocks:
                with self.table.reading(row, self.headers.get(name)):
                    self._read_label(run, name)
        for replicate in run.replicates:
            replicate.params = run.params
        return run

    def _headers_by_replicate(self) -> list[dict[str, str]]:
        """Return the column of each response in each replicate. One with a single column is in the first."""
        headers = {name: self.columns.headers_of(name) for name in self.columns.responses}
        count = max(map(len, headers.values()))
        return [{name: each[at] for name, each in headers.items() if at < len(each)} for at in range(count)]

    def _is_marked_to_skip(self, row: int) -> bool:
        """Tell whether "skip" stands for the whole row of replicates, being in a column that has none."""
        if not self.columns.replicates:
            return False
        single = [self.headers[name] for name in self.columns.responses if name not in self.columns.replicates]
        return any(key(self.table.cell(row, header)) in _WORDS_FOR_STATES["skipped"] for header in single)

    def _read_results(self, row: int, headers: dict[str, str]) -> ResultRow:
        run = ResultRow(self.table, row, headers)
        states = {}
        for name, header in headers.items():
            with self.table.reading(row, header):
                states[name] = self._read_result(run, name)
        run.state = self._state_of_run(run, list(states.values()))
        for name, state in states.items():
            if state == "failed" and run.state == "done" and self.columns.responses[name].limited:
                self.table.remark([row], f"{name!r} counts as not measured, and not as outside its limit")
        return run

    def _state_of_run(self, run: ResultRow, states: list[str]) -> str:
        """Combine the states of a run's results. A measurement makes it done, but a calculated cost does not."""
        if len(states) < len(run.headers):
            return "unread"
        if "skipped" in states:
            return "skipped"
        if any(not self.formulas.follows_from_settings(run.row, run.headers[name]) for name in run.values):
            return "done"
        if "failed" in states:
            return "failed"
        return "pending" if "pending" in states else "done"

    def _read_setting(self, run: ResultRow, name: str, factor: Factor) -> None:
        cell = self.table.cell(run.row, self.headers.get(name))
        options = self.factors.known_options(name)
        unit = self.columns.unit(name)
        option = option_for(cell, options, unit)
        if option in options:
            run.params[name] = option
            if str(option) != str(cell) and not is_number(without_unit(cell, unit)):
                self.report.note(f"{str(cell)!r} is read as the option {option!r}.")
        elif is_error(cell):
            raise ValueError(why_no_number(cell))
        elif is_missing(cell):
            self._read_missing_setting(run, name, factor, cell)
        elif isinstance(factor, Choice):  # widening decides whether it is an old option or a slip
            run.params[name] = self.table.number(run.row, self.headers[name]) if readings(cell) else str(cell)
        else:
            value = self.columns.number(run.row, name, self.headers[name], cell)
            factor.code(value, repr(name))  # refuses a fraction for an integer, and 0 on a log scale
            run.params[name] = value

    def _read_label(self, run: ResultRow, name: str) -> None:
        """Read a block's label, which is often merged over its runs."""
        cell: Any = ""
        if name in self.headers:
            grid = self.table.grid
            cell = grid[grid.merged_from((run.row, self.table.columns[self.headers[name]]))]
        if is_error(cell):
            raise ValueError(why_no_number(cell))
        if not is_missing(cell):
            run.params[name] = label_in(cell)
        elif name in self.factors.earlier and run.state != "pending":
            run.params[name] = self.factors.earlier[name]

    def _read_missing_setting(self, run: ResultRow, name: str, factor: Factor, cell: str) -> None:
        if name in self.factors.earlier:
            run.params[name] = self.factors.earlier[name]
            self.report.note(f"Where {name!r} is not given, it is taken as {run.params[name]}.")
        elif not factor.when and not factor.measured:
            raise ValueError("the cell is empty." if cell == "" else f"{cell!r} does not say what was set.")

    def _read_result(self, run: ResultRow, name: str) -> str:
        """Put a response's value into the run, if its cell has one, and return the cell's state."""
        header = run.headers[name]
        cell = self.table.cell(run.row, header)
        if cell == "":
            cell = self._merged_word(run.row, header)
        if cell == "" or self.formulas.awaits_result(run.row, header):
            return "pending"
        response = self.columns.responses[name]
        has_meaning = isinstance(cell, str) and _meaning_key(cell) in self._meanings
        if has_meaning:
            meaning = self._meanings[_meaning_key(cell)]
            self.report.note(f"{cell!r} is read as {meaning!r}.")
            cell = meaning
        if response.must_pass:
            return self._read_verdict(run, name, cell)
        side, amount = split_bound(cell)
        if has_meaning and is_number(amount):  # written in Python, so the sheet's decimal mark does not apply
            run.values[name] = _value_or_bound(possible_numbers(amount)[0], side)
            return "done"
        if response.limited and key(cell) in _VERDICTS and not is_number(cell) and key(cell) != "failed":
            raise ValueError(
                f"{cell!r} is not a number to hold against the limit. If {name!r} is a test that is passed or "
                "failed, give it the goal 'must pass'. For no result, write failed."
            )
        if key(cell) in _STATE_OF_WORD:
            return _STATE_OF_WORD[key(cell)]
        if is_dash(cell) or _UNCLEAR_WORD.fullmatch(key(cell)):
            cause = (
                f"{cell!r} could mean not run yet, no result, or too little to detect. "
                "Write pending, failed, 0 or a bound such as <0.1."
            )
            raise self.table.refusal(run.row, header, cause, Remedy("meanings", cell, "<0.1"))
        if isinstance(cell, str) and _WORDS.fullmatch(cell):
            cause = f"{why_no_number(cell)} If it means no result, write failed."
            raise self.table.refusal(run.row, header, cause, Remedy("meanings", cell, "failed"))
        first_row, _ = self.table.grid.merged_from((run.row, self.table.columns[header]))
        if first_row < run.row:
            raise ValueError("one result is merged over several runs. Give each its own, or write skip.")
        self._read_value(run, name, cell)
        self._read_error_bar_column(run, name)
        return "done"

    def _read_verdict(self, run: ResultRow, name: str, cell: Any) -> str:
        """Read the result of a test that must be passed. Here "failed" is a result, and not the lack of one."""
        verdict = str(cell).casefold() if is_number(cell) else key(cell)  # `key` would drop the sign of -1
        if verdict in _VERDICTS:
            run.values[name] = _VERDICTS[verdict]
            return "done"
        if key(cell) in _STATE_OF_WORD:
            return _STATE_OF_WORD[key(cell)]
        cause = f"{cell!r} is neither pass nor fail. Write one of those."
        raise self.table.refusal(run.row, run.headers[name], cause, Remedy("meanings", str(cell), "fail"))

    def _merged_word(self, row: int, header: str) -> Any:
        """Return the word, such as "insoluble", that is merged across an empty cell from its left; or else ""."""
        own = row, self.table.columns[header]
        word = self.table.grid[self.table.grid.merged_from(own)]
        if word == "":
            return ""
        if not isinstance(word, str) or is_number(split_bound(word)[1]):
            raise ValueError("one result is merged across several columns. Give each its own.")
        self.merged_words[own] = word
        return word

    def _read_value(self, run: ResultRow, name: str, cell: Any) -> None:
        """Read a number, a bound such as "<0.1", or a number with its error bar such as "63 ± 0.5"."""
        side, amount = split_bound(cell)
        parts = _PLUS_OR_MINUS.split(amount) if isinstance(amount, str) else [amount]
        if len(parts) == 2:
            amount, error_bar = parts
            if is_percent(error_bar) and not is_percent(amount) and self.columns.unit(name) != "%":
                raise ValueError(_COULD_BE_RELATIVE)
            run.sd[name] = self.columns.number(run.row, name, run.headers[name], error_bar)
        value = self.columns.number(run.row, name, run.headers[name], amount)
        if not math.isfinite(value):
            raise ValueError(why_no_number(cell))
        run.values[name] = _value_or_bound(value, side)
        self.formulas.remark_if_doubtful(run.row, run.headers[name])

    def _read_error_bar_column(self, run: ResultRow, name: str) -> None:
        table, row = self.table, run.row
        header = self.columns.error_bars.get(name)
        cell = table.cell(row, header)
        if is_error(cell):
            table.remark([row], f"the error bar is {cell}, so the result counts as one without")
            return
        if header is None or is_missing(cell):
            return
        amount = cell.lstrip("± ") if isinstance(cell, str) else cell
        size = table.number(row, header, amount, self.columns.unit(name))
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
