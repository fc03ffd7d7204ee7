"""The user's file again, with rows added or cells changed."""

import itertools
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from almab._sheets.cells import Percent, is_numeric_type
from almab._sheets.columns import WHY, Columns
from almab._sheets.delimited import delimited_bytes
from almab._sheets.formulas import Formulas
from almab._sheets.grid import Cell, Edits, padded
from almab._sheets.read_report import quoted, rows_text
from almab._sheets.results import Results
from almab._sheets.table import Sheet
from almab._space.space import Params

XLSX_SUFFIXES = (".xlsx", ".xlsm")

_SHORTEST_SERIES = 3  # fewer cells in a row could be remarks, or count up by chance


def new_rows(results: Results, settings: list[Params], reasons: list[str]) -> tuple[list[int], Edits]:
    """Return the rows for the new runs, which are the first free ones after the last run, and what to write."""
    table = results.table
    last_run = max((run.row for run in results.runs), default=table.top)
    rows = _free_rows(results, last_run, len(settings))
    if rows and table.grid.formulas and any(summary < rows[-1] for summary in table.summaries):
        table.report.caution(
            f"The new runs are in {rows_text(rows)}, below the totals, which do not include them."
        )

    column_of, edits = _columns_and_new_headers(results)
    run_numbers = _last_run_numbers(results)
    for count, (row, params, reason) in enumerate(zip(rows, settings, reasons, strict=True), 1):
        for name, value in params.items():
            edits[row, column_of[name]] = _as_shown(results.columns, name, value)
        extras: dict[int, Any] = {column: last + count for column, last in run_numbers.items()}
        if WHY in column_of:
            extras[column_of[WHY]] = reason
        for column, value in extras.items():
            if table.grid[row, column] == "" and (last_run, column) not in table.grid.formulas:
                edits[row, column] = value
    return rows, edits


def _free_rows(results: Results, after: int, count: int) -> list[int]:
    grid = results.table.grid
    unusable = grid.hidden_rows | {row for area in grid.merged for row in area.rows}
    free = (row for row in itertools.count(after + 1) if row not in unusable and not is_taken(results, row))
    return list(itertools.islice(free, count))


def is_taken(results: Results, row: int, ignoring: Collection[str] = ()) -> bool:
    """Tell whether a row holds more than a template's spare row does: formulas, and labels or defaults."""
    table = results.table
    if row not in table.rows:
        return not table.grid.is_blank(row)
    for header in table.columns:
        is_typed = table.cell(row, header) != "" and not results.formulas.holds(row, header)
        if is_typed and header not in ignoring:
            is_label = header not in results.columns.used and _is_in_series(table, row, header)
            if not is_label:
                return True
    return False


def _is_in_series(table: Sheet, row: int, header: str) -> bool:
    """Tell whether a cell is one of several filled ones above each other, as labels such as R1, R2, R3 are."""
    for first in range(row - _SHORTEST_SERIES + 1, row + 1):
        series = range(first, first + _SHORTEST_SERIES)
        if all(each in table.rows and table.cell(each, header) != "" for each in series):
            return True
    return False


def _columns_and_new_headers(results: Results) -> tuple[dict[str, int], Edits]:
    """Return the column of each factor, each response and the reasons; and headers for those that are new."""
    table, columns = results.table, results.columns
    column_of = {name: table.columns[header] for name, header in columns.headers.items()}
    added = [name for name in [*results.factors.space, *columns.responses] if name not in column_of]
    if added:
        table.report.note(f"Columns are added for {quoted(added)}.")
    first_free = max(table.columns.values()) + 1
    reasons_header = table.find(WHY, required=False)
    if reasons_header:
        column_of[WHY] = table.columns[reasons_header]
        if added and not table.rows and column_of[WHY] == first_free - 1:  # its long text belongs at the end
            first_free = column_of[WHY]
            added.append(WHY)
    column_of |= {name: column for column, name in enumerate(added, first_free)}
    return column_of, {(table.top, column_of[name]): columns.label(name) for name in added}


def _last_run_numbers(results: Results) -> dict[int, int]:
    """Return the last number in each column that counts the runs."""
    last_numbers = {}
    for header, column in results.table.columns.items():
        cells = [str(results.table.cell(run.row, header)) for run in results.runs]
        if header in results.columns.used or len(cells) < _SHORTEST_SERIES or not cells[0].isdecimal():
            continue
        if cells == [str(int(cells[0]) + offset) for offset in range(len(cells))]:
            last_numbers[column] = int(cells[-1])
    return last_numbers


def _as_shown(columns: Columns, name: str, value: Any) -> Any:
    """Return a number as a percentage, if its column holds those."""
    if not is_numeric_type(value) or not columns.is_percent(name):
        return value
    return Percent.of(value) if name in columns.fractions else Percent(value)


def written(table: Sheet, edits: Edits, suffix: str, results: Results | None = None) -> bytes:
    """Return the file with these edits, in the form that `suffix` asks for. New rows are made like the runs."""
    if table.book.kind == "xlsx" and suffix in XLSX_SUFFIXES:
        run_rows = [run.row for run in results.runs] if results else []
        return _as_same_workbook(table, edits, suffix, run_rows)
    if results:  # the formulas will be lost, and the 0 of one that is waiting would then pass for a result
        edits = dict.fromkeys(results.formulas.idle, "") | edits
    if suffix in XLSX_SUFFIXES:
        return _as_new_workbook(table, edits)
    return _as_text_file(table, edits, suffix)


def _as_text_file(table: Sheet, edits: Edits, suffix: str) -> bytes:
    book = table.book
    if book.kind != "text":
        table.report.caution(
            f"A text file keeps only the values of {table.name}: no other sheet, format or formula."
        )
    rows = table.grid.with_edits(edits)
    width = max([table.width, *(column for _, column in edits)])
    to_pad = {row for row, _ in edits}
    if width > table.width:
        to_pad |= {table.top, *table.rows}
    for row in to_pad:
        rows[row - 1] = padded(rows[row - 1], width)
    dialect = replace(book.dialect, delimiter="\t") if suffix == ".tsv" else book.dialect
    return delimited_bytes(rows, dialect, table.decimal)


def _as_same_workbook(table: Sheet, edits: Edits, suffix: str, run_rows: list[int]) -> bytes:
    from almab._sheets.xlsx_edit import edited_xlsx  # openpyxl is slow to import

    book = table.book
    keep_macros = suffix == ".xlsm"
    if b"vbaProject" in book.data and not keep_macros:
        table.report.caution(f"The macros of {book.name} are kept only in a file that ends in .xlsm.")
    return edited_xlsx(book.data, table.grid, edits, run_rows, _outdated_formulas(table, edits), keep_macros)


def _outdated_formulas(table: Sheet, edits: Edits) -> list[Cell]:
    """Return the cells whose saved values no longer hold, since their formulas read an edited cell."""
    formulas = Formulas(table)
    outdated = []
    for row in {row for row, _ in edits if row in table.rows}:
        edited = {header for header, column in table.columns.items() if (row, column) in edits}
        outdated += [
            (row, column) for header, column in table.columns.items() if formulas.inputs(row, header) & edited
        ]
    return outdated


def _as_new_workbook(table: Sheet, edits: Edits) -> bytes:
    from almab._sheets.workbooks import plain_workbook, workbook_bytes  # openpyxl is slow to import

    book = table.book
    if book.kind == "text":
        numbers = {
            (row, column): table.typed(row, header)
            for row in table.rows
            for header, column in table.columns.items()
        }
        edits = numbers | edits
    else:
        table.report.caution(
            f"{book.name} comes back as xlsx, with the values of every sheet but without formats or formulas. "
            "To keep those, save it as xlsx first."
        )
    edited = replace(table.grid, rows=table.grid.with_edits(edits))
    return workbook_bytes(plain_workbook([edited if grid is table.grid else grid for grid in book.grids]))
