"""A table as a DataFrame, for when nothing says what its columns should hold."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from almab._workbench.sheets.files.cells import (
    UNCALCULATED,
    fraction,
    has_leading_zero,
    is_dash,
    is_error,
    is_missing,
    is_number,
    is_percent,
    why_no_number,
)
from almab._workbench.sheets.tables.read_report import ReadProblem, Unreadable
from almab._workbench.sheets.tables.units import without_unit

if TYPE_CHECKING:
    from almab._workbench.sheets.tables.table import SheetTable


def to_frame(table: SheetTable, columns: Collection[str]) -> pd.DataFrame:
    series = {}
    for column in columns:
        with table.report.collecting():
            series[column] = to_series(table, column)
    table.report.raise_problems()
    return pd.DataFrame(series)


def to_series(table: SheetTable, column: str) -> pd.Series:
    """Return a column as numbers or as booleans if it holds nothing else, and otherwise as it stands."""
    unit = table.unit_above(column)
    cells = {row: without_unit(table.cell(row, column), unit) for row in table.rows}
    distinct = {cell for cell in cells.values() if not is_missing(cell)}
    errors = set(filter(is_error, distinct))
    for error in sorted(errors):
        rows = [row for row, cell in cells.items() if cell == error]
        if error == UNCALCULATED:
            raise Unreadable(*(ReadProblem(why_no_number(error), *table.place(row, column)) for row in rows))
        table.remark(rows, f"column {column!r} has the error {error}, which is read as missing")

    words = {cell for cell in distinct - errors if not is_number(cell)}
    if not words and not any(map(has_leading_zero, distinct)):
        return _numbers(table, column, {row: cell for row, cell in cells.items() if cell not in errors})
    texts = [str(cell).casefold() for cell in cells.values()]
    if set(texts) <= {"true", "false"}:
        return pd.Series([text == "true" for text in texts])
    word_rows = [row for row, cell in cells.items() if cell in words]
    if 0 < len(word_rows) <= sum(map(is_number, cells.values())):
        table.remark(
            word_rows, f"column {column!r} has {cells[word_rows[0]]!r} among numbers, so it is left as text"
        )
    return pd.Series([np.nan if cell == "" or cell in errors else cell for cell in table.cells(column)])


def _numbers(table: SheetTable, column: str, cells: dict[int, Any]) -> pd.Series:
    """Return the `cells`, which are given by row, as numbers. Other rows of the table are NaN."""
    dashes = [row for row, cell in cells.items() if is_dash(cell)]
    table.remark(dashes, f"a dash in column {column!r} is read as missing", serious=False)
    has_percentages = any(map(is_percent, cells.values()))
    if has_percentages:
        table.report.note(f"{table.name}: column {column!r} has percentages, read as fractions: 21.5% is 0.215.")

    numbers = dict.fromkeys(table.rows, np.nan)
    for row, cell in cells.items():
        try:  # cheaper than `table.reading`, which counts in a large table
            number = table.number(row, column)
            if has_percentages and is_percent(cell):
                number = fraction(number)
            elif has_percentages and abs(number) > 1:
                raise table.refusal(row, column, f"{cell} stands among percentages. Give it a % sign too.")
            numbers[row] = number
        except Unreadable as error:
            table.report.problems.extend(error.problems)
    if not numbers:
        return pd.Series([], dtype=float)
    return pd.Series(list(numbers.values()))
