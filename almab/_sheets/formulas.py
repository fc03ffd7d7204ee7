"""Whether a formula's value is a result. It shows 0, 100 or an error while the cells that it reads are empty."""

import re
from collections.abc import Collection

from almab._sheets.cells import UNWORKED, is_error, is_number
from almab._sheets.grid import Cell, cell_at
from almab._sheets.table import Sheet

_ELSEWHERE = re.compile(r"(?:'([^']+)'|(\w+))!\$?([A-Z]{1,3})\$?(\d+)(?![\d:])")


class Formulas:
    """`idle` collects the cells whose values mean nothing yet. `settings` are the columns of factors."""

    def __init__(self, table: Sheet) -> None:
        self.table, self.grid, self.columns = table, table.grid, table.columns
        self.idle: set[Cell] = set()

    def holds(self, row: int, column: str) -> bool:
        return (row, self.columns[column]) in self.grid.formulas

    def inputs(self, row: int, column: str) -> set[str]:
        """The columns that a formula reads in its own row, directly or through other formulas."""
        found, waiting = {column}, [column]
        while waiting:
            at = row, self.columns[waiting.pop()]
            spans = [(a[1], b[1]) for a, b in self.grid.references(at) if a[0] == b[0] == row]
            named = re.findall(r"\[@?([^\[\]]+)\]", self.grid.formulas.get(at, ""))  # as in Runs[@mass]
            new = {c for c, n in self.columns.items() if c in named or any(a <= n <= b for a, b in spans)} - found
            found |= new
            waiting += new
        return {name for name in found - {column} if (row, self.columns[name]) not in self.grid.formulas}

    def follows_from(self, row: int, column: str, settings: Collection[str]) -> bool:
        """As a cost does, which is known before the run is made."""
        inputs = self.inputs(row, column)
        return (
            bool(inputs) and inputs <= set(settings) and "!" not in self.grid.formulas[row, self.columns[column]]
        )

    def awaits_input(self, row: int, column: str, settings: Collection[str]) -> bool:
        if not self.holds(row, column):
            return False
        at = row, self.columns[column]
        read = [self.table.cell(row, each) for each in self.inputs(row, column) - set(settings)]
        sheets = {grid.title: grid for grid in self.table.book.grids}
        for quoted, plain, letters, number in _ELSEWHERE.findall(self.grid.formulas[at]):
            if (title := quoted or plain) in sheets and title != self.grid.title:
                read.append(sheets[title][cell_at(letters + number)])
        if waits := "" in read and (set(read) == {""} or self.grid[at] == 0 or is_error(self.grid[at])):
            self.idle.add(at)
        return waits

    def awaits_result(self, row: int, column: str, settings: Collection[str]) -> bool:
        """Also where a look-up finds nothing, and where we filled a formula down that nothing has calculated."""
        cell = self.table.cell(row, column)
        if self.awaits_input(row, column, settings) or cell == "#N/A":
            return True
        if cell != UNWORKED or self.inputs(row, column) - set(settings):
            return False
        above = (each for each in self.table.rows if each < row and self.holds(each, column))
        if self.follows_from(row, column, settings) or any(is_number(self.table.cell(r, column)) for r in above):
            self.idle.add((row, self.columns[column]))
            self.table.account.caution(
                f"{self.table.name}: some formulas in column {column!r} were never calculated, "
                "and count as empty. Open and save the file in a spreadsheet."
            )
            return True
        return False

    def remark_on(self, row: int, column: str, settings: Collection[str]) -> None:
        """Say so if a value that is used could yet be one of these."""
        inputs = self.inputs(row, column) - set(settings)
        if empty := sorted(each for each in inputs if self.table.cell(row, each) == ""):
            self.table.remark([row], f"{column!r} is used, though its formula reads the empty {empty[0]!r}")
        if self.holds(row, column) and self.table.cell(row, column) == 0 and not self.inputs(row, column):
            self.table.remark([row], "0 counts as a result. If the formula gives it for none, write pending")
