"""The table in a sheet: where it is, what its columns are called, and the numbers in its cells."""

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from almab._workbench.sheets.files.book import Book, File, name_and_bytes
from almab._workbench.sheets.files.cells import (
    Percent,
    bare,
    decimal_marks,
    has_leading_zero,
    is_dash,
    is_missing,
    is_number,
    is_percent,
    key,
    name_and_unit,
    name_key,
    readings,
    split_bound,
    why_no_number,
)
from almab._workbench.sheets.files.worksheet import Area, Worksheet, address, padded
from almab._workbench.sheets.tables.frames import to_frame
from almab._workbench.sheets.tables.layout import (
    ROWS_SEARCHED,
    count_headers,
    header_row,
    is_second_header,
    is_type_word,
    other_table_rows,
    summary_rows,
    unrelated_tables,
)
from almab._workbench.sheets.tables.read_report import (
    Place,
    ReadProblem,
    ReadReport,
    Remedy,
    Unreadable,
    quoted,
    rows_text,
)
from almab._workbench.sheets.tables.units import same_unit, split_unit, why_other_unit, without_unit
from almab.core.checks import nearest_hint
from almab.core.errors import notify

_MOST_EXTRA_HEADER_LINES = 2  # one of units and one of types
_CODE_FENCE = re.compile(r"```\w*")  # around a table that was copied from a chat or a README
# Ways in which a header may stand for a name, from the strictest to the loosest.
_HEADER_MATCHES: tuple[Callable[[str, str], bool], ...] = (
    lambda header, name: header == name,
    lambda header, name: key(header) == key(name),
    lambda header, name: name_key(header) == key(name),
    lambda header, name: key(header) == name_key(name),
)


def read_table(
    path: File, *, decimal: str | None = None, encoding: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, ods or xls file as people save them.

    The encoding, the delimiter, the decimal mark and the header's row are found from the file. Titles, lines
    of units and totals are skipped. A percentage is read as a fraction, so 21.5% is 0.215.

    Parameters
    ----------
    path : str or path
        The file, which is never changed.
    decimal : {".", ","}, optional
        The decimal mark. It is needed only if nothing in the file settles a number such as ``1,234``.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1251"``. It is needed only if the file leaves it in doubt.
    sheet : str, optional
        The sheet to read, if a workbook has several with numbers in them.

    Returns
    -------
    pandas.DataFrame
        A column holds numbers if each of its cells is a number or is empty. ``attrs["account"]`` has a sentence
        for whatever was skipped or reinterpreted. Anything that could have been data is also a `Notice` warning.

    Raises
    ------
    ValueError
        If the file is ambiguous. The message names each row and column, and the argument that settles it.

    Examples
    --------
    >>> import almab
    >>> from pathlib import Path
    >>> _ = Path("assay.csv").write_text("Assay of 3 March\\ndose;signal\\n0,5;12,1\\n1,5;30,4\\n")
    >>> table = almab.read_table("assay.csv")
    >>> table
       dose  signal
    0   0.5    12.1
    1   1.5    30.4
    >>> table.attrs["account"]
    ('assay.csv, row 1: above the header, so skipped.',)
    """
    table = SheetTable(Book(*name_and_bytes(path), decimal, encoding), sheet)
    for grid in table.book.filled:
        if sheet is None and grid is not table.grid:
            table.report.caution(f"{table.book.name}: the sheet {grid.title!r} has no numbers, and is not read.")
    frame = to_frame(table, table.columns)
    frame.attrs["account"] = tuple(table.report.lines)
    for caution in table.report.cautions:
        notify(caution)
    return frame


def matches(grid: Worksheet, expected: Collection[str]) -> int:
    """Count the `expected` headers in the row of the sheet that has most of them."""
    return max((count_headers(row, expected) for row in grid.rows[:ROWS_SEARCHED]), default=0)


def has_all(grid: Worksheet, expected: Collection[str]) -> bool:
    """Tell whether one row of the sheet has all the `expected` headers, of which there are some."""
    return 0 < len(expected) == matches(grid, expected)


def _choose_grid(book: Book, title: str | None, expected: Collection[str], taken: Collection[str]) -> Worksheet:
    """Return the sheet with this title, or else the one that has most of the `expected` headers."""
    if book.kind == "text":
        return book.grids[0]
    if title is not None:
        found = [grid for grid in book.grids if grid.title == title]
        found = found or [grid for grid in book.grids if key(grid.title) == key(title)]
    elif book.filled:
        hits = {grid.title: -1 if grid.title in taken else matches(grid, expected) for grid in book.filled}
        found = [grid for grid in book.filled if hits[grid.title] == max(hits.values())]
        if not expected:  # a sheet without any number is taken for notes
            found = [grid for grid in found if _has_numbers(grid)] or found
    else:
        found = book.grids[:1]
    if len(found) != 1:
        titles = [grid.title for grid in found or book.filled]
        raise ValueError(
            f"{book.name} has the sheets {titles}. Name one as the sheet, if they hold the results. "
            "Any other table must stand on one sheet."
        )
    return found[0]


def _is_decoration(cell: Any) -> bool:
    return cell == "" or is_dash(cell) or (isinstance(cell, str) and bool(_CODE_FENCE.fullmatch(cell)))


def _has_numbers(grid: Worksheet) -> bool:
    return bool(grid.formulas) or any(is_number(cell) for row in grid.rows for cell in row)


def _filled_rows(grid: Worksheet) -> dict[int, list[Any]]:
    """Return the rows that hold something, by their numbers. A line of dashes, or a code fence, does not."""
    numbered = enumerate(grid.rows, 1)
    return {number: row for number, row in numbered if not all(map(_is_decoration, row))}


class SheetTable:
    """The table in one sheet of a book, without its titles, lines of units and totals.

    Parameters
    ----------
    sheet : the sheet's title. By default it is the sheet that has most of the `expect`ed headers.
    expect : headers that the table should have, which help to find it
    report : where to say what was skipped
    options : words that are data, even if they look like a unit or the label of a total
    taken : the titles of sheets that hold something else

    Attributes
    ----------
    name : the file and the sheet, for messages
    top : the number of the header's row. Rows and columns are numbered as a spreadsheet shows them.
    rows : the cells of each row of data, by its number; all are `width` long
    columns : the number of each column, by its header
    summaries : the numbers of the rows of totals
    declared_parts : the tables that the workbook declares, and that this one is made of
    other_tables : the areas of other tables on the sheet, which are not read
    marks_in, is_percent, typed_unit : the private methods of these names, which remember their answers
    """

    def __init__(
        self,
        book: Book,
        sheet: str | None = None,
        expect: Collection[str] = (),
        report: ReadReport | None = None,
        options: Collection[str] = (),
        taken: Collection[str] = (),
    ) -> None:
        self.book = book
        self.report = report or ReadReport()
        self.grid = _choose_grid(book, sheet, expect, taken)
        self.name = book.name if len(book.filled) < 2 else f"{book.name}, sheet {self.grid.title!r}"
        if book.remark:
            self.report.note(book.remark)

        self.other_tables: list[Area] = []
        own_grid = self._without_unrelated_tables(expect)
        self.declared_parts = own_grid.tables
        header = self._find_table(own_grid, expect)
        option_keys = {key(option) for option in options}
        self._skip_tables_below(header, option_keys)
        self.skip([number for number, row in self.rows.items() if row == header], "the header again", False)
        self._units_line = self._skip_extra_header_lines(header, option_keys)
        self.summaries = summary_rows(own_grid, self.rows, option_keys)
        self.skip(self.summaries, "totals or statistics")
        self._remark_on_formats()
        self.columns = self._name_columns(header)

        # Each of these needs a pass over a column, and is asked for at every cell.
        self.marks_in = cache(self._marks_in)
        self.is_percent = cache(self._is_percent)
        self.typed_unit = cache(self._typed_unit)

    # Finding the table

    def _without_unrelated_tables(self, expect: Collection[str]) -> Worksheet:
        filled = _filled_rows(self.grid) if self.grid.tables else {}
        if not filled:
            return self.grid
        unrelated = unrelated_tables(self.grid, header_row(filled, expect), expect)
        for table in unrelated:
            self.other_tables.append(table.area)
            header = [self.grid[table.area.top, column] for column in table.area.columns]
            could_be_data = not expect or count_headers(header, expect) > 0
            self.report.note(f"{self.name}: the table {table.name!r} in {table.area} is not read.", could_be_data)
        return self.grid.without(unrelated)

    def _skip_tables_below(self, header: list[Any], option_keys: set[str]) -> None:
        rows = other_table_rows(self.rows, option_keys | set(map(name_key, header)))
        self.other_tables += [Area(row, 1, row, self.width) for row in rows]
        self.skip(rows, "another table")

    def _find_table(self, grid: Worksheet, expect: Collection[str]) -> list[Any]:
        """Set `top`, `width` and `rows`, and return the header's cells."""
        filled = _filled_rows(grid)
        if not filled:
            raise ValueError(f"{self.name} is empty.")
        self.top = header_row(filled, expect)
        header = filled[self.top]
        if all(is_number(cell) for cell in header if cell != ""):
            raise ValueError(f"{self.name}, row {self.top}: found numbers where the column headers should be.")

        below = {number: row for number, row in filled.items() if number > self.top}
        if self.book.kind == "text":
            self.width = len(header)
            self._refuse_long_rows(below)
        else:
            self.width = max(map(len, filled.values()))
        self.rows = {number: padded(row[: self.width], self.width) for number, row in below.items()}

        above = [number for number in filled if number < self.top]
        could_be_data = any(sum(map(is_number, filled[number])) > 1 for number in above)
        self.remark(above, "above the header, so skipped", serious=could_be_data)
        return padded(header, self.width)

    def _refuse_long_rows(self, rows: dict[int, list[Any]]) -> None:
        cause = f"more cells than headers. Does a value hold an unquoted {self.book.dialect.delimiter!r}?"
        too_long = [number for number, row in rows.items() if any(row[self.width :])]
        if too_long:
            raise Unreadable(
                *(ReadProblem(cause, f"{self.name}, row {row}, column {self.width + 1}") for row in too_long)
            )

    def _skip_extra_header_lines(self, header: list[Any], option_keys: set[str]) -> list[Any]:
        """Skip lines of units or types under the header, and return the first thing said of each column."""
        said: list[Any] = [""] * self.width
        for number in list(self.rows)[:_MOST_EXTRA_HEADER_LINES]:
            row, *below = list(self.rows.values())[:ROWS_SEARCHED]
            if option_keys & set(map(key, row)) or not is_second_header(row, header, below):
                break
            said = [earlier or cell for earlier, cell in zip(said, row, strict=True)]
            shown = ", ".join(str(cell) for cell in row if cell != "")
            self.skip([number], f"a second header line ({shown[:60]})")
        return said

    def skip(self, rows: Sequence[int], reason: str, serious: bool = True) -> None:
        self.remark(rows, f"skipped as {reason}", serious)
        for row in rows:
            del self.rows[row]

    def _remark_on_formats(self) -> None:
        grid = self.grid
        self.remark(grid.hidden_rows & set(self.rows), "hidden, but used like any other")
        crossed_out = {row for row, column in grid.crossed_out if row in self.rows and grid[row, column] != ""}
        self.remark(crossed_out, "crossed out, but used like any other")
        merged = [row for area in grid.merged for row in self.rows if area.top < row <= area.bottom]
        self.remark(merged, "given the value of the merged cell above", serious=False)

    def _name_columns(self, header: list[Any]) -> dict[str, int]:
        columns: dict[str, int] = {}
        for number, cell in enumerate(header, 1):
            name = " ".join(str(cell).split())
            if name in columns:
                raise ValueError(
                    f"{self.name}, row {self.top}, column {number}: the header {name!r} appears twice."
                )
            if name:
                columns[name] = number
            elif any(row[number - 1] != "" for row in self.rows.values()):
                columns[f"column {number}"] = number
                self._remark_on_merged_header(number)
        return columns

    def _remark_on_merged_header(self, column: int) -> None:
        """Warn of values under another column's header. They may be replicates, or a mean and its sd."""
        first_cell = self.grid.merged_from((self.top, column))
        if first_cell[1] != column and self.grid[first_cell] != "":
            name = self.grid[first_cell]
            self.report.caution(
                f"{self.name}: the header {name!r} is merged over several columns, and column {column} is not "
                f"read as part of it. If they are replicates, head them '{name} 1', '{name} 2' and so on."
            )

    def append_rows(self, other: "SheetTable") -> None:
        """Add the rows of a table with like headers. They are numbered on from the end of this sheet."""
        first_free = max([len(self.grid.rows), *self.rows]) + 1
        other_headers = {name_key(header): header for header in other.columns}
        header_at = {number: other_headers.get(name_key(header)) for header, number in self.columns.items()}
        for number, row in enumerate(other.rows, first_free):
            self.rows[number] = [other.cell(row, header_at.get(column)) for column in range(1, self.width + 1)]

    # Telling the user

    def remark(self, rows: Collection[int], text: str, serious: bool = True) -> None:
        """Say something of these rows in the report, if there are any."""
        if rows:
            line = f"{self.name}, {rows_text(rows)}: {text}."
            self.report.about_rows[line] = self.grid.title, rows, text
            self.report.note(line, serious)

    def report_unused(self, used: Collection[str | None], serious: Callable[[str], bool]) -> None:
        """List the filled columns that are not `used`. `serious` tells, of a header, whether to warn."""
        filled = [column for column in self.columns if any(cell != "" for cell in self.cells(column))]
        unused = [column for column in filled if column not in used]
        for is_serious in (True, False):
            if headers := [column for column in unused if serious(column) == is_serious]:
                self.report.note(f"{self.name}: columns not used: {quoted(headers)}.", is_serious)

    def place(self, row: int, column: str | None = None) -> tuple[str, Place]:
        """Return where a row or a cell is, in words and as a `Place`."""
        where = f"{self.name}, row {row}"
        number = self.columns.get(column or "")
        if number:
            where += f", column {column!r}"
            if self.book.kind != "text":
                where += f" ({address((row, number))})"
        return where, Place(self.book.name, self.grid.title, row, number)

    def refusal(self, row: int, column: str | None, cause: str, remedy: Remedy | None = None) -> Unreadable:
        """Return an error that names this cell."""
        return Unreadable(ReadProblem(cause, *self.place(row, column), remedy))

    def reading(self, row: int, column: str | None = None) -> AbstractContextManager[None]:
        """Return a context in which a ValueError is kept as a problem of this cell, and reading goes on."""
        return self.report.collecting(*self.place(row, column))

    # Columns

    def find(self, *names: str, required: bool = True, hint: str = "") -> str | None:
        """Return the header that stands for the first of `names` that has one. Either may carry a unit."""
        for name in names:
            for stands_for in _HEADER_MATCHES:
                found = [header for header in self.columns if stands_for(header, name)]
                if len(found) > 1:
                    raise ValueError(f"{self.name}: the columns {found} could each be {name!r}.")
                if found:
                    return found[0]
        if required:
            hints = nearest_hint(names[0], self.columns) + hint
            raise ValueError(
                f"{self.name} has no column {names[0]!r}. Its columns are {list(self.columns)}.{hints}"
            )
        return None

    def unit(self, column: str) -> str:
        """Return a column's unit: from above its cells, or else from the cells themselves; or else ""."""
        return self.unit_above(column) or ("%" if self.is_percent(column) else self.typed_unit(column))

    def unit_above(self, column: str) -> str:
        """Return the unit in a column's header or in a line of units, or ""."""
        _, in_header = name_and_unit(column)
        if in_header:
            return in_header
        below = str(self._units_line[self.columns[column] - 1]).strip("()[]")
        return "" if is_missing(below) or below == column or is_type_word(below) else below

    def _typed_unit(self, column: str) -> str:
        """Return the unit that is typed after most of a column's numbers, as in "50 °C", or ""."""
        amounts = [split_unit(split_bound(cell)[1]) for cell in self.cells(column)]
        units = [unit for number, unit in amounts if is_number(number)]
        commonest = max(dict.fromkeys(filter(None, units)), key=units.count, default="")
        is_usual = commonest and sum(same_unit(unit, commonest) for unit in units) > len(units) / 2
        return commonest if is_usual else ""

    def _is_percent(self, column: str) -> bool:
        """Tell whether a column holds percentages, or has no numbers yet and is formatted for them."""
        numbers = [cell for cell in self.cells(column) if is_number(cell)]
        if numbers:
            return any(map(is_percent, numbers))
        return (self.top + 1, self.columns[column]) in self.grid.percent

    def _marks_in(self, column: str) -> set[str]:
        """Return the decimal marks that a column proves to be in use. "2,4" among names proves nothing."""
        amounts = {split_bound(cell)[1] for cell in self.cells(column) if not is_missing(cell)}
        cells = {bare(split_unit(amount)[0]) for amount in amounts}
        is_numeric = sum(bool(readings(cell)) for cell in cells) > len(cells) / 2
        return decimal_marks(cells) if is_numeric else set()

    @cached_property
    def _marks_in_table(self) -> set[str]:
        return {mark for column in self.columns for mark in self.marks_in(column)}

    @property
    def _customary_mark(self) -> str:
        """Spreadsheets separate cells by semicolons in the countries that write a decimal comma."""
        return "," if self.book.dialect.delimiter == ";" else "."

    @property
    def decimal(self) -> str:
        """The decimal mark to write new numbers with."""
        if self.book.decimal:
            return self.book.decimal
        marks = self._marks_in_table or {self._customary_mark}
        return "," if marks == {","} else "."

    # Cells

    def cell(self, row: int, column: str | None) -> Any:
        """Return a cell. A column that the table does not have is given as None, and reads as empty."""
        return "" if column is None else self.rows[row][self.columns[column] - 1]

    def cells(self, column: str) -> list[Any]:
        return [row[self.columns[column] - 1] for row in self.rows.values()]

    def number(self, row: int, column: str | None, part: Any = None, unit: str = "") -> float:
        """Return the cell, or that `part` of it, as a number. An empty cell is NaN, and 21.5% is 21.5.

        The number may be followed by `unit`, which is by default the column's own.
        """
        cell = self.cell(row, column)
        if column is None or (part is None and is_missing(cell)):
            return np.nan
        text = cell if part is None else part
        by_mark = readings(bare(text))
        if not by_mark:
            unit = unit or self.unit(column)
            text = without_unit(text, unit)
            by_mark = readings(bare(text))
        if not by_mark and split_unit(text)[1]:
            raise self.refusal(row, column, why_other_unit(cell, unit))
        if not by_mark or (self.book.decimal and self.book.decimal not in by_mark):
            raise self.refusal(row, column, why_no_number(cell))

        if len(set(by_mark.values())) == 1:
            value = next(iter(by_mark.values()))
            return float(value) if isinstance(value, Percent) else value
        mark = self._mark_for(text, column)
        if mark is None:
            cause = f"{text!r} could be {by_mark['.']} or {by_mark[',']}."
            raise self.refusal(row, column, cause, Remedy("decimal"))
        return by_mark[mark]

    def _mark_for(self, text: str, column: str) -> str | None:
        """Return the decimal mark of a number such as 1,234, if the user, its column or the table settles it."""
        if self.book.decimal:
            return self.book.decimal
        marks = self.marks_in(column) or self._marks_in_table
        if len(marks) == 1:
            return next(iter(marks))
        if not marks and self._customary_mark in text:
            return self._customary_mark
        return None

    def typed(self, row: int, column: str) -> Any:
        """Return a cell of a text file as a workbook would hold it: as a number, if it clearly is one."""
        cell = self.cell(row, column)
        if not is_number(cell) or has_leading_zero(cell):
            return cell
        try:
            number = self.number(row, column)
        except ValueError:
            return cell
        return Percent(number) if is_percent(cell) else number
