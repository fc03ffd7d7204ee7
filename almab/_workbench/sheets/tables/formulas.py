"""Whether a formula's value is a result yet. It shows 0, 100 or an error while its inputs are empty."""

import re
from collections.abc import Collection
from typing import Any

from almab._workbench.sheets.files.cells import UNCALCULATED, is_error, is_number
from almab._workbench.sheets.files.worksheet import Cell, cell_at
from almab._workbench.sheets.tables.table import SheetTable

_CELL_OF_A_SHEET = re.compile(r"(?:'([^']+)'|(\w+))!\$?([A-Z]{1,3})\$?(\d+)(?![\d:])")  # 'HPLC 1'!A2
_COLUMN_OF_A_TABLE = re.compile(r"\[@?([^\[\]]+)\]")  # Runs[@mass]


class Formulas:
    """The formulas of a table. `settings` are the headers of the factors, which are filled in before a run.

    `idle` collects the cells whose values were found to mean nothing yet.
    """

    def __init__(self, table: SheetTable, settings: Collection[str] = ()) -> None:
        self.table = table
        self.settings = set(settings)
        self.idle: set[Cell] = set()

    def _cell(self, row: int, column: str) -> Cell:
        return row, self.table.columns[column]

    def holds(self, row: int, column: str) -> bool:
        """Tell whether a cell holds a formula."""
        return self._cell(row, column) in self.table.grid.formulas

    def _direct_inputs(self, row: int, column: str) -> set[str]:
        grid = self.table.grid
        cell = self._cell(row, column)
        areas = [area for area in grid.references(cell) if area.top == area.bottom == row]
        named = _COLUMN_OF_A_TABLE.findall(grid.formulas.get(cell, ""))
        return {
            header
            for header, number in self.table.columns.items()
            if header in named or any(number in area.columns for area in areas)
        }

    def inputs(self, row: int, column: str) -> set[str]:
        """Return the typed columns that a formula reads in its own row, directly or through other formulas."""
        reached = {column}
        to_follow = [column]
        while to_follow:
            new = self._direct_inputs(row, to_follow.pop()) - reached
            reached |= new
            to_follow.extend(new)
        return {header for header in reached - {column} if not self.holds(row, header)}

    def _measured_inputs(self, row: int, column: str) -> set[str]:
        return self.inputs(row, column) - self.settings

    def _inputs_on_other_sheets(self, cell: Cell) -> list[Any]:
        grid = self.table.grid
        others = {other.title: other for other in self.table.book.grids if other.title != grid.title}
        values = []
        for quoted_title, plain_title, letters, digits in _CELL_OF_A_SHEET.findall(grid.formulas[cell]):
            title = quoted_title or plain_title
            if title in others:
                values.append(others[title][cell_at(letters + digits)])
        return values

    def follows_from_settings(self, row: int, column: str) -> bool:
        """Tell whether a formula reads only settings, as a cost does, so that it is known before the run."""
        inputs = self.inputs(row, column)
        if not inputs or not inputs <= self.settings:
            return False
        return "!" not in self.table.grid.formulas[self._cell(row, column)]

    def _awaits(self, row: int, column: str, inputs: Collection[str]) -> bool:
        """Tell whether all inputs are empty, or some are and the formula shows 0 or an error."""
        cell = self._cell(row, column)
        values = [self.table.cell(row, header) for header in inputs] + self._inputs_on_other_sheets(cell)
        shown = self.table.grid[cell]
        is_waiting = "" in values and (set(values) == {""} or shown == 0 or is_error(shown))
        if is_waiting:
            self.idle.add(cell)
        return is_waiting

    def awaits_input(self, row: int, column: str) -> bool:
        """Tell whether a cell holds a formula on cells that are still empty, as in a template's spare rows."""
        return self.holds(row, column) and self._awaits(row, column, self.inputs(row, column))

    def awaits_result(self, row: int, column: str) -> bool:
        """Tell whether a response's formula has no measurement to work on yet."""
        shown = self.table.cell(row, column)
        measured = self._measured_inputs(row, column)
        if self.holds(row, column) and self._awaits(row, column, measured):
            return True
        if shown == "#N/A":  # a look-up has found nothing
            return True
        if shown == UNCALCULATED and not measured and self._was_filled_down(row, column):
            self.idle.add(self._cell(row, column))
            self.table.report.caution(
                f"{self.table.name}: some formulas in column {column!r} were never calculated, "
                "and count as empty. Open and save the file in a spreadsheet."
            )
            return True
        return False

    def _was_filled_down(self, row: int, column: str) -> bool:
        """Tell whether a formula without a value could be one that we copied into a new run."""
        if self.follows_from_settings(row, column):
            return True
        formulas_above = [above for above in self.table.rows if above < row and self.holds(above, column)]
        return any(is_number(self.table.cell(above, column)) for above in formulas_above)

    def remark_if_doubtful(self, row: int, column: str) -> None:
        """Warn if a formula's value is used as a result, though it could still be waiting for one."""
        table = self.table
        empty = sorted(header for header in self._measured_inputs(row, column) if table.cell(row, header) == "")
        if empty:
            table.remark([row], f"{column!r} is used, though its formula reads the empty {empty[0]!r}")
        if self.holds(row, column) and table.cell(row, column) == 0 and not self.inputs(row, column):
            table.remark([row], "0 counts as a result. If the formula gives it for none, write pending")
