"""The user's file again, with rows added or cells changed."""

import itertools
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from almab._sheets.cells import Percent
from almab._sheets.columns import WHY, Columns
from almab._sheets.delimited import delimited_bytes
from almab._sheets.formulas import Formulas
from almab._sheets.grid import Edits
from almab._sheets.read_report import rows_text
from almab._sheets.results import Results
from almab._sheets.table import Sheet
from almab._space.space import Params


def new_rows(results: Results, settings: list[Params], reasons: list[str]) -> tuple[list[int], Edits]:
    """The first free rows after the last run, and what to write there."""
    table, grid = results.table, results.table.grid
    last_run = max([run.row for run in results.runs], default=table.top)
    blocked = grid.hidden_rows | {each for a, b in grid.merged for each in range(a[0], b[0] + 1)}
    free = (row for row in itertools.count(last_run + 1) if row not in blocked and not is_taken(results, row))
    rows = list(itertools.islice(free, len(settings)))
    if rows and any(each < rows[-1] for each in table.summaries) and grid.formulas:
        table.account.caution(
            f"The new runs are in {rows_text(rows)}, below the totals, which do not include them."
        )
    numbers, edits = _with_all_columns(results)
    counters = _counters(results)
    for count, (row, params, reason) in enumerate(zip(rows, settings, reasons, strict=True), 1):
        edits |= {(row, numbers[name]): _as_shown(results.columns, name, value) for name, value in params.items()}
        extras: dict[int, Any] = {number: last + count for number, last in counters.items()}
        for number, value in (extras | ({numbers[WHY]: reason} if WHY in numbers else {})).items():
            if grid[row, number] == "" and (last_run, number) not in grid.formulas:
                edits[row, number] = value
    return rows, edits


def is_taken(results: Results, row: int, ignoring: Collection[str] = ()) -> bool:
    """Whether a row holds more than a template does: formulas, and labels or defaults that run on."""
    table = results.table

    def runs_on(header: str) -> bool:
        around = [each in table.rows and table.cell(each, header) != "" for each in range(row - 2, row + 3)]
        return header not in results.columns.used and any(all(around[n : n + 3]) for n in range(3))

    if row not in table.rows:
        return row <= len(table.grid.rows) and any(cell != "" for cell in table.grid.rows[row - 1])
    typed = (
        each for each in table.columns if table.cell(row, each) != "" and not results.formulas.holds(row, each)
    )
    return any(header not in ignoring and not runs_on(header) for header in typed)


def _with_all_columns(results: Results) -> tuple[dict[str, int], Edits]:
    """The column of each factor and response and of the reasons, and the headers to add for that."""
    table, columns = results.table, results.columns
    numbers = {name: table.columns[header] for name, header in columns.headers.items()}
    absent = [name for name in [*results.factors.space, *columns.responses] if name not in numbers]
    last = max(table.columns.values())
    if absent:
        table.account.note(f"Columns are added for {', '.join(map(repr, absent))}.")
    if why := table.find(WHY, required=False):
        numbers[WHY] = table.columns[why]
        if absent and numbers[WHY] == last and not table.rows:  # its long text belongs at the end
            absent, last = [*absent, WHY], last - 1
    numbers |= {name: number for number, name in enumerate(absent, last + 1)}
    return numbers, {(table.top, numbers[name]): columns.label(name) for name in absent}


def _counters(results: Results) -> dict[int, int]:
    """The last number in each column that counts the runs."""
    found = {}
    for header, number in results.table.columns.items():
        cells = [str(results.table.cell(run.row, header)) for run in results.runs]
        first = int(cells[0]) if len(cells) > 2 and cells[0].isdecimal() else -1
        if (
            first >= 0
            and header not in results.columns.used
            and cells == [str(first + n) for n in range(len(cells))]
        ):
            found[number] = int(cells[-1])
    return found


def _as_shown(columns: Columns, name: str, value: Any) -> Any:
    """A number as a percentage, where its column holds those."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not columns.is_percent(name):
        return value
    return Percent.of(value) if name in columns.fractions else Percent(value)


def written(table: Sheet, edits: Edits, suffix: str, results: Results | None = None) -> bytes:
    """The file with these edits, in the form that `suffix` asks for. New rows are made like those of `results`."""
    book, grid, account = table.book, table.grid, table.account
    like = [run.row for run in results.runs] if results else []
    if results and not (book.kind == "xlsx" and suffix in (".xlsx", ".xlsm")):
        edits = (
            dict.fromkeys(results.formulas.idle, "") | edits
        )  # without its formula, a 0 would pass for a result
    if suffix not in (".xlsx", ".xlsm"):
        if book.kind != "text":
            account.caution(
                f"A text file keeps only the values of {table.name}: no other sheet, format or formula."
            )
        dialect = replace(book.dialect, delimiter="\t") if suffix == ".tsv" else book.dialect
        rows, touched = grid.with_edits(edits), {row for row, _ in edits}
        width = max([table.width, *(column for _, column in edits)])
        for number in {table.top, *table.rows, *touched} if width > table.width else touched:
            rows[number - 1] += [""] * (width - len(rows[number - 1]))
        return delimited_bytes(rows, dialect, table.decimal)
    from almab._sheets.workbooks import plain_workbook, workbook_bytes  # openpyxl is slow to import
    from almab._sheets.xlsx_edit import edited_xlsx

    if book.kind == "xlsx":
        if b"vbaProject" in book.data and suffix != ".xlsm":
            account.caution(f"The macros of {book.name} are kept only in a file that ends in .xlsm.")
        touched = {row for row, _ in edits} & set(table.rows)
        stale = [
            (row, number)
            for row in touched
            for column, number in table.columns.items()
            if any((row, table.columns[each]) in edits for each in Formulas(table).inputs(row, column))
        ]
        return edited_xlsx(book.data, grid, edits, like, stale, macros=suffix == ".xlsm")
    if book.kind != "text":
        account.caution(
            f"{book.name} comes back as xlsx, with the values of every sheet but without formats or formulas. "
            "To keep those, save it as xlsx first."
        )
    copy = replace(grid, rows=grid.with_edits(edits))
    for row in table.rows if book.kind == "text" else ():
        for column, number in table.columns.items():
            copy[row, number] = table.typed(row, column) if (row, number) not in edits else edits[row, number]
    return workbook_bytes(plain_workbook([copy if each is grid else each for each in book.grids]))
