"""Which sheets of a workbook hold results. People often start a new one for each round."""

from collections import Counter
from collections.abc import Collection, Hashable

from almab._optimiser.study.study import Study
from almab._workbench.sheets.files.book import Book
from almab._workbench.sheets.files.cells import is_number, name_key
from almab._workbench.sheets.files.worksheet import Worksheet
from almab._workbench.sheets.runs.results import ResultRow, ResultRows
from almab._workbench.sheets.setup.columns import WHY, replicate_headers
from almab._workbench.sheets.setup.design import Design
from almab._workbench.sheets.tables.layout import ROWS_SEARCHED, count_headers
from almab._workbench.sheets.tables.read_report import ReadReport
from almab._workbench.sheets.tables.table import SheetTable, matches
from almab._workbench.sheets.tables.units import is_unit, same_unit

_CHANCE_OF_DISAGREEMENT = 0.01  # of sheets that are rounds of one study


def find_tables(
    book: Book, title: str | None, design: Design, responses: Collection[str], report: ReadReport
) -> list[SheetTable]:
    """Return the sheet with this `title`, or else each visible one with the columns. Say which are not read."""
    factors = design.factors
    taken = design.sheets if design.file == book.data else set()
    taken = taken | {table.grid.title for table in design.campaigns.values() if table.grid.title in design.sheets}
    free = [grid for grid in book.grids if grid.rows and grid.title not in taken]
    required = [name for name in factors.space if name not in factors.earlier]
    complete = [grid.title for grid in free if _has_columns(grid, required, responses)]

    # Without any complete sheet, the closest is taken, so that the error can say what it lacks.
    visible = [grid.title for grid in book.filled if grid.title in complete]
    titles: list[str | None] = [*visible] if title is None and visible else [title]
    first_replicates = [f"{name} 1" for name in responses]
    expected = [*factors.space, *factors.blocks, *responses, *first_replicates, WHY]
    tables = [SheetTable(book, each, expected, report, design.options, taken) for each in titles]

    for grid in free:
        if any(table.grid is grid for table in tables):
            continue
        if grid.title in complete:
            report.caution(f"{book.name}: the sheet {grid.title!r} has the same columns, but is not read.")
        elif any(_has_columns(grid, required, [name]) for name in responses):
            report.caution(f"{book.name}: the sheet {grid.title!r} is not read, since it lacks some responses.")
        elif title is None and 2 * matches(grid, [*required, *responses]) >= len(required) + len(responses):
            # Half of the headers or more, as in a round with a renamed column.
            report.caution(
                f"{book.name}: the sheet {grid.title!r} is not read, since it has only some of the columns."
            )
        else:
            report.note(f"{book.name}: the sheet {grid.title!r} is not read.")
    return tables


def _has_columns(grid: Worksheet, factors: Collection[str], responses: Collection[str]) -> bool:
    for row in grid.rows[:ROWS_SEARCHED]:
        if all(count_headers(row, [name]) for name in factors):
            headers = [str(cell) for cell in row]
            if all(count_headers(row, [name]) or replicate_headers(name, headers) for name in responses):
                return True
    return False


def table_to_propose_from(book: Book, title: str | None) -> SheetTable:
    """Return the sheet with this `title`, or else the largest, with the rows of all that are like it.

    What is skipped is not reported here, since the sheets are read again once their factors are known.
    """
    if title is not None or len(book.filled) < 2:
        return SheetTable(book, title)
    tables = []
    failures = ReadReport()
    for grid in book.filled:
        with failures.collecting():  # a sheet of remarks need not be a table
            tables.append(SheetTable(book, grid.title))
    if not tables:
        failures.raise_problems()
    largest = max(tables, key=lambda table: sum(is_number(cell) for row in table.rows.values() for cell in row))
    for other in tables:
        if other is not largest and _numeric_columns(largest) <= set(map(name_key, other.columns)):
            largest.append_rows(other)
    return largest


def _numeric_columns(table: SheetTable) -> set[str]:
    """Return the `name_key` of each header above numbers. Rounds may differ in columns of notes."""
    return {name_key(header) for header in table.columns if any(map(is_number, table.cells(header)))}


def without_copies(all_results: list[ResultRows]) -> list[list[ResultRow]]:
    """Return the runs of each sheet, without those that an earlier sheet has with the very same results.

    Such a row was copied, into a summary or into the next round's sheet, and must not count twice. Nor does a run
    stay pending if a later sheet has its setting with a result.
    """
    earlier: Counter[Hashable] = Counter()
    runs_by_sheet: list[list[ResultRow]] = []
    for results in all_results:
        seen: Counter[Hashable] = Counter()
        own, copies = [], []
        for run in results.runs:
            content = _content(run)
            seen[content] += 1
            if seen[content] <= earlier[content]:
                copies.append(run.row)
            else:
                own.append(run)
        results.table.remark(copies, "the same as on an earlier sheet, so counted once")
        earlier |= seen
        for finished in own:
            if finished.state != "pending":
                _drop_pending_twin(finished, runs_by_sheet)
        runs_by_sheet.append(own)
    return runs_by_sheet


def _drop_pending_twin(finished: ResultRow, earlier_sheets: list[list[ResultRow]]) -> None:
    for runs in earlier_sheets:
        for position, run in enumerate(runs):
            if run.state == "pending" and run.params == finished.params:
                run.table.remark([run.row], "finished on a later sheet", serious=False)
                del runs[position]
                return


def _content(run: ResultRow) -> Hashable:
    readings = tuple(tuple(each.values.items()) for each in run.readings)
    return run.state, tuple(run.params.items()), readings


def sheets_disagree(study: Study, runs: list[ResultRow]) -> bool:
    """Tell whether the results on some sheets lie above or below what all the other runs predict for them.

    Later rounds that are better because their settings are better do not.
    """
    if len({run.table for run in runs if run.state == "done"}) < 2:
        return False
    from scipy.stats import f_oneway  # slow to import

    predicted = study.leave_one_out().dropna()
    errors = (predicted["value"] - predicted["mean"]) / predicted["sd"]
    sheets = predicted["id"].map(lambda trial: runs[trial].table.name)
    for _, of_response in errors.groupby(predicted["response"]):
        by_sheet = [each for _, each in of_response.rank().groupby(sheets) if len(each) > 1]
        if len(by_sheet) > 1 and f_oneway(*by_sheet).pvalue < _CHANCE_OF_DISAGREEMENT:
            return True
    return False


def refuse_mixed_units(all_results: list[ResultRows]) -> None:
    """Refuse a column whose unit differs from that on an earlier sheet."""
    units: dict[str, str] = {}
    for results in all_results:
        table = results.table
        for name, header in results.headers.items():
            unit = results.columns.unit(name)
            if is_unit(unit) and not same_unit(units.setdefault(name, unit), unit):
                raise table.refusal(
                    table.top, header, f"an earlier sheet has it in {units[name]}. No unit is converted."
                )
