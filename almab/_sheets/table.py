"""Find the table in a file, and read its columns."""

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from almab._checks import nearest_hint
from almab._errors import notify
from almab._sheets.book import Book, File, name_and_bytes
from almab._sheets.cells import (
    UNWORKED,
    Percent,
    bare,
    decimal_marks,
    fraction,
    is_dash,
    is_error,
    is_missing,
    is_number,
    is_percent,
    key,
    name_and_unit,
    readings,
    side_and_rest,
)
from almab._sheets.grid import Grid, address
from almab._sheets.layout import header_hits, header_row, is_second_header, summary_rows
from almab._sheets.read_report import Place, Problem, ReadReport, Unreadable, rows_text


def read_table(
    path: File, *, decimal: str | None = None, encoding: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, ods or xls file as people save them.

    Encoding, delimiter, decimal mark and header row are found from the file. Where it is
    ambiguous, a ValueError names the row and column, and `decimal`, `encoding` or `sheet` settles it.
    Whatever was skipped or reinterpreted is in `attrs["account"]`, and is a warning if it could be data.
    """
    table = Sheet(Book(*name_and_bytes(path), decimal, encoding), sheet)
    frame = table.frame()
    frame.attrs["account"] = tuple(table.account.lines)
    for caution in table.account.cautions:
        notify(caution)
    return frame


def matches(grid: Grid, expected: Collection[str]) -> int:
    """How many of the `expected` headers one of its first rows has."""
    return max((header_hits(row, expected) for row in grid.rows[:200]), default=0)


def _chosen_grid(book: Book, sheet: str | None, expected: Collection[str], taken: Collection[str]) -> Grid:
    if book.kind == "text":
        return book.grids[0]
    if sheet is None:
        hits = [-1 if grid.title in taken else matches(grid, expected) for grid in book.filled]
        found = [grid for grid, n in zip(book.filled, hits, strict=True) if n == max(hits)] or book.grids[:1]
    else:
        found = [g for g in book.grids if g.title == sheet] or [
            g for g in book.grids if key(g.title) == key(sheet)
        ]
    if len(found) != 1:
        raise ValueError(
            f"{book.name} has the sheets {[g.title for g in found or book.filled]}. Choose one with sheet=."
        )
    return found[0]


class Sheet:
    """`expect` lists headers, which mark the sheet and its header row. `options` are words that are data.
    Sheets that are `taken` hold something else.

    Rows are numbered as a spreadsheet shows them, and `columns` gives each header's number, from 1.
    """

    def __init__(
        self,
        book: Book,
        sheet: str | None = None,
        expect: Collection[str] = (),
        account: ReadReport | None = None,
        options: Collection[str] = (),
        taken: Collection[str] = (),
    ) -> None:
        self.book, self.account, self.grid = (
            book,
            account or ReadReport(),
            _chosen_grid(book, sheet, expect, taken),
        )
        self.name = book.name if len(book.filled) < 2 else f"{book.name}, sheet {self.grid.title!r}"
        if book.remark:
            self.account.note(book.remark)
        filled = {
            number: row
            for number, row in enumerate(self.grid.rows, 1)
            if not all(c == "" or is_dash(c) for c in row)
        }
        if not filled:
            raise ValueError(f"{self.name} is empty.")
        self.top = header_row(filled, expect)
        header = filled[self.top]
        if all(is_number(cell) for cell in header if cell != ""):
            raise ValueError(f"{self.name}, row {self.top}: found numbers where the column headers should be.")
        self.rows = {number: row for number, row in filled.items() if number > self.top}
        if book.kind == "text":
            self._refuse_long_rows(len(header))
        self.width = len(header) if book.kind == "text" else max(map(len, filled.values()))
        header = header + [""] * (self.width - len(header))
        self.rows = {n: row[: self.width] + [""] * (self.width - len(row)) for n, row in self.rows.items()}
        if titles := [number for number in filled if number < self.top]:
            could_be_data = any(sum(map(is_number, filled[number])) > 1 for number in titles)
            self.remark(titles, "above the header, so skipped", could_be_data)
        self._second_header: list[Any] = [""] * self.width
        self.summaries: list[int] = []
        self._skip_rows(header, {key(option) for option in options})
        self.columns = self._named_columns(header)
        self._marks: dict[str, set[str]] = {}
        self._percent: dict[str, bool] = {}

    def _refuse_long_rows(self, width: int) -> None:
        cause = f"more cells than headers. Does a value hold an unquoted {self.book.dialect.delimiter!r}?"
        if long := [number for number, row in self.rows.items() if any(row[width:])]:
            raise Unreadable(
                *(Problem(cause, f"{self.name}, row {number}, column {width + 1}") for number in long)
            )

    def _skip_rows(self, header: list[Any], options: set[str]) -> None:
        self.skip([n for n, row in self.rows.items() if row == header], "the header again", serious=False)
        for number, row in list(self.rows.items())[:2]:
            below = [line for n, line in list(self.rows.items())[:200] if n > number]
            if options & set(map(key, row)) or not is_second_header(row, header, below):
                break
            self._second_header = [old or new for old, new in zip(self._second_header, row, strict=True)]
            self.skip([number], f"a second header line ({', '.join(str(c) for c in row if c != '')[:60]})")
        self.summaries = summary_rows(self.grid, self.rows, options)
        self.skip(self.summaries, "totals or statistics")
        self.remark(self.grid.hidden_rows & set(self.rows), "hidden, but used like any other")
        crossed = {at[0] for at in self.grid.crossed_out if at[0] in self.rows and self.grid[at] != ""}
        self.remark(crossed, "crossed out, but used like any other")
        merged = [row for a, b in self.grid.merged for row in self.rows if a[0] < row <= b[0]]
        self.remark(merged, "given the value of the merged cell above", serious=False)

    def _named_columns(self, header: list[Any]) -> dict[str, int]:
        columns: dict[str, int] = {}
        for number, cell in enumerate(header, 1):
            name = " ".join(str(cell).split())
            if name in columns:
                raise ValueError(
                    f"{self.name}, row {self.top}, column {number}: the header {name!r} appears twice."
                )
            if name or any(row[number - 1] != "" for row in self.rows.values()):
                columns[name or f"column {number}"] = number
        return columns

    def remark(self, rows: Collection[int], text: str, serious: bool = True) -> None:
        if rows:
            (self.account.caution if serious else self.account.note)(f"{self.name}, {rows_text(rows)}: {text}.")

    def skip(self, rows: Sequence[int], reason: str, serious: bool = True) -> None:
        self.remark(rows, f"skipped as {reason}", serious)
        for row in rows:
            del self.rows[row]

    def find(self, *names: str, required: bool = True, hint: str = "") -> str | None:
        """The header that stands for the first of `names` that has one. Either may carry a unit."""

        def plain(text: str) -> str:
            return key(name_and_unit(text)[0])

        for name in names:
            for alike in (
                lambda header, name: header == name,
                lambda header, name: key(header) == key(name),
                lambda header, name: plain(header) == key(name),
                lambda header, name: key(header) == plain(name),
            ):
                found = [header for header in self.columns if alike(header, name)]
                if len(found) > 1:
                    raise ValueError(f"{self.name}: the columns {found} could each be {name!r}.")
                if found:
                    return found[0]
        if required:
            hint = nearest_hint(names[0], self.columns) + hint
            raise ValueError(
                f"{self.name} has no column {names[0]!r}. Its columns are {list(self.columns)}.{hint}"
            )
        return None

    def ignore_all_but(self, used: Collection[str | None], serious: Callable[[str], bool]) -> None:
        unused = [c for c in self.columns if c not in used and any(cell != "" for cell in self.cells(c))]
        for say, columns in (
            (self.account.caution, list(filter(serious, unused))),
            (self.account.note, [column for column in unused if not serious(column)]),
        ):
            if columns:
                say(f"{self.name}: columns not used: {', '.join(map(repr, columns))}.")

    def unit(self, column: str) -> str:
        """From its header, or from a line of units."""
        below = str(self._second_header[self.columns[column] - 1]).strip("()[]")
        usable = not is_missing(below) and below != column and self._second_header.count(below) < self.width
        return name_and_unit(column)[1] or below * usable or "%" * self.is_percent(column)

    def place(self, row: int, column: str | None = None) -> tuple[str, Place]:
        """In words, and as a place."""
        where, number = f"{self.name}, row {row}", self.columns.get(column or "")
        if number:
            where += f", column {column!r}" + f" ({address((row, number))})" * (self.book.kind != "text")
        return where, Place(self.book.name, self.grid.title, row, number)

    def refusal(self, row: int, column: str | None, cause: str) -> Unreadable:
        return Unreadable(Problem(cause, *self.place(row, column)))

    def cell(self, row: int, column: str | None) -> Any:
        return "" if column is None else self.rows[row][self.columns[column] - 1]

    def cells(self, column: str) -> list[Any]:
        return [row[self.columns[column] - 1] for row in self.rows.values()]

    def is_percent(self, column: str) -> bool:
        if column not in self._percent:
            numbers = [cell for cell in self.cells(column) if is_number(cell)]
            formatted = (self.top + 1, self.columns[column]) in self.grid.percent
            self._percent[column] = any(map(is_percent, numbers)) if numbers else formatted
        return self._percent[column]

    def marks_in(self, column: str) -> set[str]:
        """The decimal marks that it proves to be in use. Not from text such as "2,4" among names."""
        if column not in self._marks:
            cells = {bare(side_and_rest(cell)[1]) for cell in self.cells(column) if not is_missing(cell)}
            numeric = 2 * sum(bool(readings(cell)) for cell in cells) > len(cells)
            self._marks[column] = decimal_marks(cells) if numeric else set()
        return self._marks[column]

    @cached_property
    def _file_marks(self) -> set[str]:
        return set().union(*map(self.marks_in, self.columns))

    @property
    def decimal(self) -> str:
        """The mark to write new numbers with."""
        comma = self._file_marks == {","} or (not self._file_marks and self.book.dialect.delimiter == ";")
        return self.book.decimal or ("," if comma else ".")

    def number(self, row: int, column: str | None, part: Any = None) -> float:
        """The cell, or that `part` of it, as a number; NaN if it is empty. 21.5% is 21.5."""
        whole, given = self.cell(row, column), self.book.decimal
        cell = whole if part is None else part
        if column is None or (part is None and is_missing(cell)):
            return np.nan
        found = readings(bare(cell))
        if not found and (unit := self.unit(column)) and isinstance(cell, str):
            found = readings(cell.removesuffix(unit).strip())
        if not found or (given and given not in found):
            raise self.refusal(row, column, why_no_number(whole))
        if len(set(found.values())) == 1:
            value = next(iter(found.values()))
            return float(value) if isinstance(value, Percent) else value
        marks = {given} if given else self.marks_in(column) or self._file_marks
        usual = "," if self.book.dialect.delimiter == ";" else "."
        if len(marks) == 1 or (not marks and usual in cell):
            return found[next(iter(marks), usual)]
        cause = f"{cell!r} could be {found['.']} or {found[',']}. " + 'Give decimal="." or decimal=",".'
        raise self.refusal(row, column, cause)

    def typed(self, row: int, column: str) -> Any:
        """A cell of a text file as a workbook would hold it."""
        cell = self.cell(row, column)
        if is_number(cell) and not re.fullmatch(r"0\d+", str(cell)):
            with suppress(ValueError):
                return Percent(self.number(row, column)) if is_percent(cell) else self.number(row, column)
        return cell

    def values(self, column: str) -> pd.Series:
        """Numbers if every cell is one or is empty; otherwise the cells as they are. 21.5% is 0.215."""
        cells = dict(zip(self.rows, self.cells(column), strict=True))
        distinct = {cell for cell in cells.values() if not is_missing(cell)}
        errors = set(filter(is_error, distinct))
        words = {cell for cell in distinct - errors if not is_number(cell)}
        for error in sorted(errors):
            rows = [row for row, cell in cells.items() if cell == error]
            if error == UNWORKED:
                raise Unreadable(*(Problem(why_no_number(error), *self.place(row, column)) for row in rows))
            self.remark(rows, f"column {column!r} has the error {error}, which is read as missing")
        is_label = any(isinstance(cell, str) and re.fullmatch(r"0\d+", cell) for cell in distinct)  # such as 007
        if not is_label and not words:
            return self._numbers(column, {row: cell for row, cell in cells.items() if cell not in errors})
        if {str(cell).casefold() for cell in cells.values()} <= {"true", "false"}:
            return pd.Series([str(cell).casefold() == "true" for cell in cells.values()])
        odd = [row for row, cell in cells.items() if cell in words]
        if odd and len(odd) <= sum(map(is_number, cells.values())):
            self.remark(odd, f"column {column!r} has {cells[odd[0]]!r} among numbers, so it is left as text")
        return pd.Series([np.nan if cell == "" or cell in errors else cell for cell in cells.values()])

    def _numbers(self, column: str, cells: dict[int, Any]) -> pd.Series:
        numbers, percent = dict.fromkeys(self.rows, np.nan), any(map(is_percent, cells.values()))
        self.remark(
            [r for r, c in cells.items() if is_dash(c)], f"a dash in column {column!r} is read as missing", False
        )
        if percent:
            self.account.note(
                f"{self.name}: column {column!r} has percentages, read as fractions: 21.5% is 0.215."
            )
        for row, cell in cells.items():
            try:
                number = self.number(row, column)
                if percent and not is_percent(cell) and abs(number) > 1:
                    raise self.refusal(row, column, f"{cell} stands among percentages. Give it a % sign too.")
                numbers[row] = fraction(number) if percent and is_percent(cell) else number
            except Unreadable as error:
                self.account.problems += error.problems
        return pd.Series(list(numbers.values()), dtype=None if numbers else float)

    def frame(self, columns: Collection[str] | None = None) -> pd.DataFrame:
        found = {}
        for name in self.columns if columns is None else columns:
            with self.account.collecting():
                found[name] = self.values(name)
        self.account.raise_problems()
        return pd.DataFrame(found)


def why_no_number(cell: Any) -> str:
    if cell == UNWORKED:
        return (
            "a formula has no value. Open the file in a spreadsheet, recalculate and save it, or type the value."
        )
    if is_error(cell):
        return f"the formula gives {cell}. Mend it, or type the value."
    if hasattr(cell, "strftime") or hasattr(cell, "total_seconds"):
        return f"the spreadsheet holds a date or time ({cell}), not a number."
    return f"{cell!r} is not a number."
