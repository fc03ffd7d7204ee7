"""The user's file again, with rows added or cells changed."""

import copy
import itertools
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from almab._optimiser.space.space import Params
from almab._workbench.sheets.files.cells import Percent, as_text, cleaned, is_numeric_type
from almab._workbench.sheets.files.delimited import delimited_bytes
from almab._workbench.sheets.files.worksheet import Area, Cell, DeclaredTable, Edits, overlap, padded
from almab._workbench.sheets.runs.results import ResultRows
from almab._workbench.sheets.setup.column import run_number_column
from almab._workbench.sheets.setup.columns import WHY, Columns
from almab._workbench.sheets.tables.formulas import Formulas
from almab._workbench.sheets.tables.read_report import quoted, rows_text
from almab._workbench.sheets.tables.table import SheetTable

if TYPE_CHECKING:
    from almab._workbench.sheets.files.xlsx.edit import NewRows

XLSX_SUFFIXES = (".xlsx", ".xlsm")

_SHORTEST_SERIES = 3  # fewer cells in a row could be remarks


@dataclass(frozen=True)
class Placement:
    """The `rows` for new runs, and those among them that are `inserted`. Both count as in the new file."""

    rows: list[int]
    inserted: range = range(0)


def place_runs(results: ResultRows, count: int) -> Placement:
    """Choose the first free rows after the last run. Rows are inserted where the table has no room to grow."""
    table = results.table
    last_run = _last_run(results)
    declared = _declared_tables(results)
    free = (row for row in itertools.count(last_run + 1) if _is_free(results, row))
    rows = list(itertools.islice(free, count))
    obstacle = _first_obstacle(results, rows[-1] + 1) if rows else None
    if obstacle is None:
        if rows and table.grid.formulas and any(summary < rows[-1] for summary in table.summaries):
            table.report.caution(
                f"The new runs are in {rows_text(rows)}, below the totals, which do not include them."
            )
        return Placement(rows)

    # Rows that were prepared for runs are used. Empty ones are left, to keep the table apart from what follows.
    def is_prepared(row: int) -> bool:
        return row in table.rows or any(row <= each.last_data_row for each in declared)

    prepared = [row for row in rows if row < obstacle and is_prepared(row)]
    first_inserted = max([last_run, *prepared]) + 1
    inserted = range(first_inserted, first_inserted + count - len(prepared))
    if inserted:
        table.report.note(
            f"{table.name}: to make room for {rows_text(inserted)}, what stood below has moved down."
        )
    return Placement([*prepared, *inserted], inserted)


def _last_run(results: ResultRows) -> int:
    return max((run.row for run in results.runs), default=results.table.top)


def _declared_tables(results: ResultRows) -> list[DeclaredTable]:
    """Return the workbook's own table that holds the last run, if any; or several, if they stand side by side."""
    return [declared for declared in results.table.declared_parts if _last_run(results) in declared.area.rows]


def _first_obstacle(results: ResultRows, down_to: int) -> int | None:
    """Return the first row after the runs, and no later than `down_to`, that new runs must stay above.

    That is another table. A declared table cannot reach past its own totals either, or past anything below it.
    """
    table = results.table
    last_run = _last_run(results)
    below = [
        area for area in table.other_tables if area.top > last_run and overlap(area.columns, results.columns.span)
    ]
    obstacles = [area.top for area in below if area.top <= down_to]
    for declared in _declared_tables(results):
        if declared.has_totals:
            obstacles.append(declared.area.bottom)
        else:
            obstacles += [row for row in range(declared.area.bottom + 1, down_to) if not _is_free(results, row)]
    return min(obstacles, default=None)


def _is_free(results: ResultRows, row: int) -> bool:
    grid = results.table.grid
    is_merged = any(row in area.rows and overlap(area.columns, results.columns.span) for area in grid.merged)
    return not is_merged and row not in grid.hidden_rows and not is_taken(results, row)


def is_taken(results: ResultRows, row: int, ignoring: Collection[str] = ()) -> bool:
    """Tell whether a row holds more than a template's spare row does: formulas, and labels or defaults."""
    table, span = results.table, results.columns.span
    if row not in table.rows:
        return any(table.grid[row, column] != "" for column in table.columns.values() if column in span)
    for header, column in table.columns.items():
        is_typed = table.cell(row, header) != "" and not results.formulas.holds(row, header)
        if is_typed and column in span and header not in ignoring:
            is_label = header not in results.columns.used and _is_in_series(table, row, header)
            if not is_label:
                return True
    return False


def run_edits(results: ResultRows, placement: Placement, settings: list[Params], reasons: list[str]) -> Edits:
    """Return what to write for the new runs: their settings, their numbers and reasons, and any new headers."""
    column_of, edits = _columns_and_new_headers(results)
    for row, params, reason in zip(placement.rows, settings, reasons, strict=True):
        for name, value in params.items():
            edits[row, column_of[name]] = _as_shown(results.columns, name, value)
        if WHY in column_of and _is_open(results, placement, (row, column_of[WHY])):
            edits[row, column_of[WHY]] = reason
    return edits | _run_numbers(results, placement)


def _is_open(results: ResultRows, placement: Placement, cell: Cell) -> bool:
    """Tell whether a new run's cell is empty, and will not get a formula from the runs above."""
    grid = results.table.grid
    row, column = cell
    return (row in placement.inserted or grid[cell] == "") and (_last_run(results), column) not in grid.formulas


def _is_in_series(table: SheetTable, row: int, header: str) -> bool:
    """Tell whether a cell is one of several filled ones above each other, as labels such as R1, R2, R3 are."""
    for first in range(row - _SHORTEST_SERIES + 1, row + 1):
        series = range(first, first + _SHORTEST_SERIES)
        if all(each in table.rows and table.cell(each, header) != "" for each in series):
            return True
    return False


def _columns_and_new_headers(results: ResultRows) -> tuple[dict[str, int], Edits]:
    """Return the column of each factor, each response and the reasons; and headers for those that are new."""
    table, columns = results.table, results.columns
    column_of = {name: table.columns[header] for name, header in columns.headers.items()}
    added = [
        name
        for name in [*results.factors.space, *results.factors.blocks, *columns.responses]
        if name not in column_of
    ]
    if added:
        table.report.note(f"Columns are added for {quoted(added)}.")
    first_free = max([*table.columns.values(), *(area.right for area in table.other_tables)]) + 1
    reasons_header = table.find(WHY, required=False)
    if reasons_header:
        column_of[WHY] = table.columns[reasons_header]
        if added and not table.rows and column_of[WHY] == first_free - 1:  # its long text belongs at the end
            first_free = column_of[WHY]
            added.append(WHY)
    column_of |= {name: column for column, name in enumerate(added, first_free)}
    return column_of, {(table.top, column_of[name]): columns.label(name) for name in added}


def _run_numbers(results: ResultRows, placement: Placement) -> Edits:
    """Label the new runs that have no label yet. They go on from the highest like the last, as AB-09 to AB-10."""
    table = results.table
    header = run_number_column(table)
    if header is None or header in results.columns.used:
        return {}
    filled = [str(cell) for cell in table.cells(header) if cell != ""]
    labels = [label for text in filled if (label := re.fullmatch(r"(.*?)(\d+)", text))]
    if filled and not labels:
        return {}
    prefix, digits = labels[-1].groups() if labels else ("", "")
    highest = max((int(label[2]) for label in labels if label[1] == prefix), default=len(results.runs))
    cells = [(row, table.columns[header]) for row in placement.rows]
    edits: Edits = {}
    for number, cell in enumerate((cell for cell in cells if _is_open(results, placement, cell)), highest + 1):
        text = prefix + str(number).zfill(len(digits))
        edits[cell] = number if text == str(number) else text
    return edits


def _as_shown(columns: Columns, name: str, value: Any) -> Any:
    """Return a number as its column shows them: as a percentage, or with a unit that only the cells state."""
    table, header = columns.table, columns.headers.get(name)
    if not is_numeric_type(value) or header is None:
        return value
    if columns.is_percent(name):
        return Percent.of(value) if name in columns.fractions else Percent(value)
    if table.typed_unit(header) and not table.unit_above(header):
        return f"{as_text(cleaned(value), table.decimal)} {table.typed_unit(header)}"
    return value


def written(
    table: SheetTable, edits: Edits, suffix: str, results: ResultRows | None, inserted: range = range(0)
) -> bytes:
    """Return the file with rows `inserted` and then these edits made, in the form that `suffix` asks for.

    If the table's `results` are given, edited rows below its runs are new runs, and are made like them.
    """
    if table.book.kind == "xlsx" and suffix in XLSX_SUFFIXES:
        return _as_same_workbook(table, edits, suffix, results, inserted)
    if results:
        table = _with_plain_cells(results)
    if suffix in XLSX_SUFFIXES:
        return _as_new_workbook(table, edits, inserted)
    return _as_text_file(table, edits, suffix, inserted)


def _with_plain_cells(results: ResultRows) -> SheetTable:
    """Return the table as it must stand in a file without formulas and merged cells, to be read alike.

    There, the 0 of a waiting formula would pass for a result, and a word merged across results would be lost.
    """
    table = copy.copy(results.table)
    changes = dict.fromkeys(results.formulas.idle, "") | results.merged_words
    table.grid = replace(table.grid, rows=table.grid.with_edits(changes))
    return table


def _as_text_file(table: SheetTable, edits: Edits, suffix: str, inserted: range) -> bytes:
    book = table.book
    if book.kind != "text":
        table.report.caution(
            f"A text file keeps only the values of {table.name}: no other sheet, format or formula."
        )
    rows = table.grid.with_edits(edits, inserted)
    width = max([table.width, *(column for _, column in edits)])
    to_pad = {row for row, _ in edits}
    if width > table.width:
        to_pad |= {table.top, *table.rows, *inserted}
    for row in to_pad:
        rows[row - 1] = padded(rows[row - 1], width)
    dialect = replace(book.dialect, delimiter="\t") if suffix == ".tsv" else book.dialect
    return delimited_bytes(rows, dialect, table.decimal)


def _as_same_workbook(
    table: SheetTable, edits: Edits, suffix: str, results: ResultRows | None, inserted: range
) -> bytes:
    from almab._workbench.sheets.files.xlsx.edit import edited_xlsx  # openpyxl is slow to import

    book = table.book
    keep_macros = suffix == ".xlsm"
    if b"vbaProject" in book.data and not keep_macros:
        table.report.caution(f"The macros of {book.name} are kept only in a file that ends in .xlsm.")
    new = _new_rows(results, edits, inserted) if results else None
    edits_in_place = {cell: value for cell, value in edits.items() if cell[0] not in inserted}
    return edited_xlsx(book.data, table.grid, edits, new, _outdated_formulas(table, edits_in_place), keep_macros)


def _new_rows(results: ResultRows, edits: Edits, inserted: range) -> "NewRows | None":
    """Describe the edited rows below the last run, if there are any and the table can grow to take them in."""
    from almab._workbench.sheets.files.xlsx.edit import NewRows
    from almab._workbench.sheets.files.xlsx.ranges import Growth

    last_run = _last_run(results)
    rows = sorted({row for row, _ in edits if row > last_run})
    if not rows:
        return None
    obstacle = _first_obstacle(results, rows[-1])
    if obstacle is not None and obstacle <= rows[-1] and not inserted:
        return None
    like = [run.row for run in results.runs] or rows[:1]
    span = results.columns.span
    columns = [column for column in results.table.columns.values() if column in span]
    tables = tuple(declared.area for declared in _declared_tables(results))
    growth = Growth(Area(like[0], span[0], like[-1], span[-1]), rows[-1], inserted, tables)
    return NewRows(rows, columns, like, growth)


def _outdated_formulas(table: SheetTable, edits: Edits) -> list[Cell]:
    """Return the cells whose saved values no longer hold, since their formulas read an edited cell."""
    formulas = Formulas(table)
    outdated = []
    for row in {row for row, _ in edits if row in table.rows}:
        edited = {header for header, column in table.columns.items() if (row, column) in edits}
        outdated += [
            (row, column) for header, column in table.columns.items() if formulas.inputs(row, header) & edited
        ]
    return outdated


def _as_new_workbook(table: SheetTable, edits: Edits, inserted: range) -> bytes:
    from almab._workbench.sheets.files.workbooks import (  # openpyxl is slow to import
        plain_workbook,
        workbook_bytes,
    )

    book, grid = table.book, table.grid
    if book.kind == "text":
        numbers = {
            (row, column): table.typed(row, header)
            for row in table.rows
            for header, column in table.columns.items()
        }
        grid = replace(grid, rows=grid.with_edits(numbers))
    else:
        table.report.caution(
            f"{book.name} comes back as xlsx, with the values of every sheet but without formats or formulas. "
            "To keep those, save it as xlsx first."
        )
    edited = replace(grid, rows=grid.with_edits(edits, inserted))
    return workbook_bytes(plain_workbook([edited if each.title == grid.title else each for each in book.grids]))
