"""One sheet's cells, whatever kind of file they came from. Rows and columns count from 1, as people see them."""

import itertools
import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from almab._workbench.sheets.files.cells import key

Rows = list[list[Any]]
Cell = tuple[int, int]  # row, column
Edits = dict[Cell, Any]

_LONGEST_TITLE = 31  # Excel's limit
_TEXT_OR_OTHER_SHEET = re.compile(r"\"[^\"]*\"|'[^']*'|\w*![$\w:]+")
_REFERENCE = re.compile(r"\b[A-Z]{1,3}\d+(?::[A-Z]{1,3}\d+)?\b(?![(\[])")  # not a function, such as LOG10(


def address(cell: Cell) -> str:
    """Return the name that a spreadsheet gives a cell: (9, 2) is "B9"."""
    from openpyxl.utils import get_column_letter  # slow to import, and only workbooks have addresses

    row, column = cell
    return f"{get_column_letter(column)}{row}"


def cell_at(name: str) -> Cell:
    """Return the row and column of a cell's name: "B9" is (9, 2)."""
    from openpyxl.utils import coordinate_to_tuple

    return coordinate_to_tuple(name)


class Area(NamedTuple):
    """A rectangle of cells, with its edges included."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def parse(cls, text: str) -> "Area":
        """Read "B2:D9", or a single cell such as "B2"."""
        corners = text.split(":")
        return cls(*cell_at(corners[0]), *cell_at(corners[-1]))

    def __str__(self) -> str:
        return f"{address((self.top, self.left))}:{address((self.bottom, self.right))}"

    @property
    def rows(self) -> range:
        return range(self.top, self.bottom + 1)

    @property
    def columns(self) -> range:
        return range(self.left, self.right + 1)


def overlap(first: range, second: range) -> bool:
    return max(first.start, second.start) < min(first.stop, second.stop)


class DeclaredTable(NamedTuple):
    """An area that the workbook itself declares to be a table, as Excel's "Format as Table" does."""

    name: str
    area: Area  # with its header and its totals
    has_totals: bool

    @property
    def last_data_row(self) -> int:
        return self.area.bottom - 1 if self.has_totals else self.area.bottom


@dataclass
class Worksheet:
    """The values of a sheet, indexed by cell, and what the file says of them. An empty cell holds ""."""

    title: str = ""
    rows: Rows = field(default_factory=list)
    visible: bool = True
    percent: set[Cell] = field(default_factory=set)  # formatted as percentages, even if empty
    errors: dict[Cell, str] = field(default_factory=dict)
    formulas: dict[Cell, str] = field(default_factory=dict)  # without the leading "="
    merged: list[Area] = field(default_factory=list)
    tables: list[DeclaredTable] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    crossed_out: set[Cell] = field(default_factory=set)

    def __getitem__(self, cell: Cell) -> Any:
        row, column = cell
        if row > len(self.rows) or column > len(self.rows[row - 1]):
            return ""
        return self.rows[row - 1][column - 1]

    def __setitem__(self, cell: Cell, value: Any) -> None:
        row, column = cell
        while len(self.rows) < row:
            self.rows.append([])
        self.rows[row - 1] = padded(self.rows[row - 1], column)
        self.rows[row - 1][column - 1] = value

    def with_edits(self, edits: Edits, inserted: range = range(0)) -> Rows:
        """Return a copy of the rows, in which empty ones have been `inserted`, and then these cells changed."""
        copy = Worksheet(rows=[list(row) for row in self.rows])
        for row in inserted:
            copy.rows.insert(row - 1, [])
        for cell, value in edits.items():
            copy[cell] = value
        return copy.rows

    def without(self, tables: list[DeclaredTable]) -> "Worksheet":
        """Return a copy in which these tables, with their values and formulas, have been cleared away."""
        if not tables:
            return self
        cleared = {(row, column) for table in tables for row in table.area.rows for column in table.area.columns}
        return replace(
            self,
            rows=self.with_edits({cell: "" for cell in cleared if self[cell] != ""}),
            formulas={cell: formula for cell, formula in self.formulas.items() if cell not in cleared},
            tables=[table for table in self.tables if table not in tables],
        )

    def merged_from(self, cell: Cell) -> Cell:
        """Return the first cell of the merged area that a cell lies in, or else the cell itself."""
        row, column = cell
        for area in self.merged:
            if row in area.rows and column in area.columns:
                return area.top, area.left
        return cell

    def references(self, cell: Cell) -> list[Area]:
        """Return the areas of this sheet that a cell's formula names."""
        if cell not in self.formulas:
            return []
        own_title = rf"(?<![\w'])'?{re.escape(self.title)}'?!"
        formula = re.sub(own_title, "", self.formulas[cell])
        formula = _TEXT_OR_OTHER_SHEET.sub("", formula).replace("$", "")
        return [Area.parse(reference) for reference in _REFERENCE.findall(formula)]


def valid_title(text: str) -> str:
    """Return text as Excel allows it in a sheet's title. A long one ends in a checksum, to keep it distinct."""
    title = re.sub(r"[\\*?:/\[\]\x00-\x1f]|^'|'$", " ", text)
    if len(title) <= _LONGEST_TITLE:
        return title
    ending = f" {zlib.crc32(text.encode()):08x}"
    return title[: _LONGEST_TITLE - len(ending)] + ending


def free_title(text: str, grids: Iterable[Worksheet]) -> str:
    """Return a valid title that none of these sheets has."""
    taken = {key(grid.title) for grid in grids}
    texts = itertools.chain([text], (f"{text} {number}" for number in itertools.count(2)))
    return next(title for title in map(valid_title, texts) if key(title) not in taken)


def padded(row: list[Any], width: int) -> list[Any]:
    """Return the row with empty cells added, if it is narrower than `width`."""
    return row + [""] * (width - len(row))
