"""A workbook as the page shows it: a grid for each sheet, and what is wrong, under the user's own run numbers."""

import re
from collections.abc import Collection
from typing import Any

from almab._workbench.page.column_roles import roles_in
from almab._workbench.page.workbook import RunTable, Workbook
from almab._workbench.sheets.files.cells import UNCALCULATED, key
from almab._workbench.sheets.files.worksheet import Cell, Worksheet, valid_title
from almab._workbench.sheets.runs.results import ResultRows
from almab._workbench.sheets.setup.columns import WHY
from almab._workbench.sheets.setup.setup_sheets import SETUP_COLUMNS, names_in
from almab._workbench.sheets.tables.read_report import ReadProblem, ReadReport, rows_text
from almab._workbench.sheets.tables.table import SheetTable

Json = dict[str, Any]

_MOST_PROBLEMS = 200  # more than anyone mends in one go
# The columns of the setup that are shown only on request, or once they are filled in.
_RARE_COLUMNS = {
    "factors": ("when", "role", "fixed", "earlier", "retired", "descriptors", "learn from"),
    "responses": ("low", "high"),
    "rules": (),
}
_FIELDS = {
    "decimal": "Choose the decimal mark",
    "meanings": 'Or settle it for all, with "{0.word} = {0.meaning}" in the meanings',
}


def tables(workbook: Workbook, sheet: str | None) -> Json:
    """The grids, the columns that are missing, and the problems that reading the cells finds.

    Of several sheets of results, the grid shows the one titled `sheet`, or else the one that gets new runs.
    """
    report = ReadReport()
    read: dict[str, ResultRows] = {}
    with report.collecting():
        campaign = workbook.campaign(report)
        read = {results.table.grid.title: results for results in campaign.all_results}
        sheet = sheet or campaign.results.table.grid.title
    table = workbook.table(sheet)
    results = read.get(table.sheet.grid.title)
    grids = {role: _setup_grid(workbook, role) for role in SETUP_COLUMNS}
    grids["results"] = _results_grid(workbook, table, results)
    found = findings(workbook, report)
    # A bad cell on one sheet can stop the others from being read, and it must still be within reach.
    with_problems = [problem["sheet"] for problem in found["problems"] if "sheet" in problem]
    titles = {*read, *with_problems, table.sheet.grid.title, workbook.details.sheet}
    titles -= set(workbook.details.setup_titles.values())
    return found | {
        "grids": grids,
        "resultSheets": [grid.title for grid in workbook.book.grids if grid.title in titles],
        "missing": [] if read else missing_columns(workbook),
    }


def missing_columns(workbook: Workbook) -> list[str]:
    """The factors and responses that have no column among the results."""
    names = [*workbook.factor_names, *workbook.response_names]
    return [name for name in names if not workbook.table().headers_of(name)]


def findings(workbook: Workbook, report: ReadReport) -> Json:
    """The report's problems, each with its cell if it has one, and its other lines."""
    problems = list(dict.fromkeys(report.problems))
    lines = dict.fromkeys(workbook.details.remarks, True) | report.lines
    return {
        "problems": [located(workbook, problem) for problem in problems[:_MOST_PROBLEMS]],
        "cautions": [_by_run_number(workbook, report, line) for line, serious in lines.items() if serious],
        "notes": [_by_run_number(workbook, report, line) for line, serious in lines.items() if not serious],
    }


def require_no_problems(workbook: Workbook, report: ReadReport) -> None:
    """Raise a ValueError that gives the first of the report's problems, if it has any."""
    if report.problems:
        problem = report.problems[0]
        lead = "First mend what is marked. " if problem.place else ""
        raise ValueError(lead + located(workbook, problem)["text"])


def located(workbook: Workbook, problem: ReadProblem) -> Json:
    """A problem in words that name its run or its factor, and the cell to mark."""
    place = problem.place
    if place is None:
        return {"text": _in_terms_of_page(problem, problem.where)}
    setup = {sheet.grid.title: sheet for sheet in workbook.setup.values()}
    if place.sheet in setup:
        sheet = setup[place.sheet]
        row_name = str(sheet.grid[place.row, min(sheet.columns.values())]) or place.sheet
    elif _has_runs(workbook, place.sheet):
        sheet = workbook.table(place.sheet).sheet
        row_name = workbook.table(place.sheet).run_name(place.row)
    else:  # candidates or descriptors, which the page does not show
        return {"text": _in_terms_of_page(problem, problem.where)}
    headers = [header for header, number in sheet.columns.items() if number == place.column]
    text = _in_terms_of_page(problem, ", ".join([row_name, *headers]))
    return {"text": text, "sheet": place.sheet, "row": place.row, "column": place.column}


def _in_terms_of_page(problem: ReadProblem, where: str) -> str:
    """The reader advises arguments of `next_runs`. On the page, those are fields."""
    text = f"{where}: {problem.cause}" if where else problem.cause
    remedy = problem.remedy
    return f'{text} {_FIELDS[remedy.argument].format(remedy)} under "How the table was read".' if remedy else text


def _has_runs(workbook: Workbook, title: str) -> bool:
    descriptors = names_in(workbook.setup["factors"], "descriptors")
    return key(title) not in map(key, ["candidates", *map(valid_title, descriptors)])


def _by_run_number(workbook: Workbook, report: ReadReport, line: str) -> str:
    """A line of a report, with "Entry 13" in place of "runs.xlsx, sheet 'results', row 14"."""
    title, rows, text = report.about_rows.get(line, (None, (), ""))
    if title != workbook.details.sheet:
        return line
    table = workbook.table()
    where = rows_text(rows)
    if all(map(table.label, rows)):
        _, numbers = where.split(maxsplit=1)
        where = f"{table.label_header} " + re.sub(r"\d+", lambda row: table.label(int(row[0])), numbers)
    return f"{where}: {text}."


def _grid(workbook: Workbook, table: SheetTable, columns: list[Json], hidden: Collection[Cell] = ()) -> Json:
    """Every row under the header, so that nothing that was typed is ever out of sight."""
    shown = Worksheet(rows=table.grid.with_edits(dict.fromkeys(hidden, "")))
    rows = [
        [workbook.text_of(shown[row, column["number"]]).replace(UNCALCULATED, "") for column in columns]
        for row in range(table.top + 1, len(table.grid.rows) + 1)
    ]
    while rows and not any(rows[-1]):
        rows.pop()
    return {"sheet": table.grid.title, "headerRow": table.top, "columns": columns, "rows": rows}


def _setup_grid(workbook: Workbook, role: str) -> Json:
    """A column that the sheet lacks is `absent`: its header is written with the first cell that is typed in it."""
    table = workbook.setup[role]
    numbers = workbook.setup_columns(role)
    numbers |= {header: number for header, number in table.columns.items() if number not in numbers.values()}
    columns = []
    for header, number in numbers.items():
        is_empty = all(table.grid[row, number] == "" for row in table.rows)
        is_absent = number not in table.columns.values()
        is_rare = is_empty and header in _RARE_COLUMNS[role]
        meaning = SETUP_COLUMNS[role].get(header)
        columns.append({"header": header, "number": number, "absent": is_absent, "rare": is_rare, "help": meaning})
    return _grid(workbook, table, columns)


def _results_grid(workbook: Workbook, table: RunTable, results: ResultRows | None) -> Json:
    """`results` are the runs of this sheet, if the setup can be read. They give each row its state."""
    sheet = table.sheet
    details = workbook.details
    roles: dict[str | None, str] = dict.fromkeys(results.columns.used if results else table.responses, "result")
    roles |= dict.fromkeys(table.settings, "setting")
    roles[table.label_header] = "label"
    columns = [
        {
            "header": header,
            "number": sheet.columns[header],
            "role": roles.get(header, "other"),
            "use": "measured" if roles.get(header) == "result" else use,  # as error bars are
            "response": table.responses.get(header),
            "reason": details.left_out.get(header, ""),
            "doubt": details.doubts.get(header, ""),
        }
        for header, use in roles_in(workbook, table).items()
        if header != WHY
    ]
    if WHY in sheet.columns:
        columns.append({"header": WHY, "number": sheet.columns[WHY], "role": "reason"})
    # A formula that still waits for its inputs shows 0 or an error, which is no result.
    grid = _grid(workbook, sheet, columns, hidden=results.formulas.idle if results else ())
    gets_new_runs = sheet.grid.title == details.sheet
    grid["reasons"] = details.reasons if gets_new_runs else {}
    grid["newRows"] = details.new_rows if gets_new_runs else []
    grid["totalRows"] = sheet.summaries
    grid["states"] = {}
    if results:
        rows = range(sheet.top + 1, sheet.top + 1 + len(grid["rows"]))
        grid["states"] = dict.fromkeys(rows, "no run") | {run.row: run.state for run in results.runs}
    return grid
