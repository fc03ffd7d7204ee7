"""One sheet's cells, whatever kind of file they came from."""

import re
from dataclasses import dataclass, field
from typing import Any

Rows = list[list[Any]]
Cell = tuple[int, int]  # row and column, from 1
Edits = dict[Cell, Any]


@dataclass
class Grid:
    """`merged` holds first and last cells. `percent` holds the cells so formatted, empty ones included."""

    title: str = ""
    rows: Rows = field(default_factory=list)
    visible: bool = True
    percent: set[Cell] = field(default_factory=set)
    errors: dict[Cell, str] = field(default_factory=dict)
    formulas: dict[Cell, str] = field(default_factory=dict)
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    crossed_out: set[Cell] = field(default_factory=set)

    def __getitem__(self, cell: Cell) -> Any:
        row, column = cell
        return (
            self.rows[row - 1][column - 1] if row <= len(self.rows) and column <= len(self.rows[row - 1]) else ""
        )

    def __setitem__(self, cell: Cell, value: Any) -> None:
        row, column = cell
        self.rows += [[] for _ in range(row - len(self.rows))]
        self.rows[row - 1] += [""] * (column - len(self.rows[row - 1]))
        self.rows[row - 1][column - 1] = value

    def with_edits(self, edits: Edits) -> Rows:
        copy = Grid(rows=[list(row) for row in self.rows])
        for cell, value in edits.items():
            copy[cell] = value
        return copy.rows

    def references(self, cell: Cell) -> list[tuple[Cell, Cell]]:
        """The ranges of this sheet that a cell's formula names."""
        if cell not in self.formulas:
            return []
        formula = re.sub(rf"(?<![\w'])'?{re.escape(self.title)}'?!", "", self.formulas[cell])
        formula = re.sub(r"\"[^\"]*\"|'[^']*'|\w*![$\w:]+", "", formula).replace("$", "")
        return list(map(corners, re.findall(r"\b[A-Z]{1,3}\d+(?::[A-Z]{1,3}\d+)?\b(?![(\[])", formula)))


def address(cell: Cell) -> str:
    letters, column = "", cell[1]
    while column:
        column, last = divmod(column - 1, 26)
        letters = chr(ord("A") + last) + letters
    return f"{letters}{cell[0]}"


def cell_at(text: str) -> Cell:
    letters, column = text.rstrip("0123456789"), 0
    for letter in letters:
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(text[len(letters) :]), column


def corners(text: str) -> tuple[Cell, Cell]:
    """Of "B2:D9", or of "B2"."""
    ends = text.split(":")
    return cell_at(ends[0]), cell_at(ends[-1])
