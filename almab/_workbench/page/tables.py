"""A workbook as the page shows it: a grid for each sheet, and what is wrong, under the user's own run numbers."""

import re
from typing import Any

from almab._workbench.page.workbook import USUAL_COLUMNS, RunTable, Workbook
from almab._workbench.sheets.files.cells import UNCALCULATED, key
from almab._workbench.sheets.runs.results import ResultRows
from almab._workbench.sheets.setup.columns import WHY
from almab._workbench.sheets.setup.setup_sheets import names_in
from almab._workbench.sheets.tables.read_report import ReadProblem, ReadReport
from almab._workbench.sheets.tables.table import SheetTable

Json = dict[str, Any]

_MOST_PROBLEMS = 200  # more than anyone mends in one go
_ROWS = re.compile(r"^, rows? (\d+(?:(?: to |, )\d+)*)")
_READING_SECTION = 'under "How the table was read"'


def tables(workbook: Workbook, sheet: str | None) -> Json:
    """The grids, the columns that are not used or are missing, and the problems that reading the cells finds.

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
    grids = {role: _setup_grid(workbook, role) for role in USUAL_COLUMNS}
    grids["results"] = _results_grid(workbook, table, results)
    left_out = workbook.details.left_out
    unused = [column["header"] for column in grids["results"]["columns"] if column["role"] == "other"]
    if table.label_header in left_out:  # a setting that counts up can be mistaken for run numbers
        unused.insert(0, table.label_header)
    found = findings(workbook, report)
    # A bad cell on one sheet can stop the others from being read, and it must still be within reach.
    with_problems = [problem["sheet"] for problem in found["problems"] if "sheet" in problem]
    titles = {*read, *with_problems, table.sheet.grid.title, workbook.details.sheet}
    titles -= set(workbook.details.setup_titles.values())
    return found | {
        "grids": grids,
        "resultSheets": [grid.title for grid in workbook.book.grids if grid.title in titles],
        "unused": [{"header": header, "reason": left_out.get(header, "")} for header in unused],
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
        "cautions": [by_run_number(workbook, line) for line, serious in lines.items() if serious],
        "notes": [by_run_number(workbook, line) for line, serious in lines.items() if not serious],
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
        return {"text": by_run_number(workbook, str(problem))}
    setup = {sheet.grid.title: sheet for sheet in workbook.setup.values()}
    if place.sheet in setup:
        sheet = setup[place.sheet]
        row_name = str(sheet.grid[place.row, min(sheet.columns.values())]) or place.sheet
    elif _has_runs(workbook, place.sheet):
        sheet = workbook.table(place.sheet).sheet
        row_name = workbook.table(place.sheet).run_name(place.row)
    else:  # candidates or descriptors, which the page does not show
        return {"text": str(problem)}
    headers = [header for header, number in sheet.columns.items() if number == place.column]
    text = f"{', '.join([row_name, *headers])}: {_in_terms_of_page(problem)}"
    return {"text": text, "sheet": place.sheet, "row": place.row, "column": place.column}


def _in_terms_of_page(problem: ReadProblem) -> str:
    """The reader advises arguments of `next_runs`. On the page, those are fields."""
    remedy = problem.remedy
    if remedy is None:
        return problem.cause
    if remedy.argument == "decimal":
        return f"{problem.cause} Choose the decimal mark {_READING_SECTION}."
    entry = f'"{remedy.word} = {remedy.meaning}"'
    return f"{problem.cause} Or settle it for all, with {entry} in the meanings {_READING_SECTION}."


def _has_runs(workbook: Workbook, title: str) -> bool:
    descriptors = names_in(workbook.setup["factors"], "descriptors")
    return key(title) not in map(key, ["candidates", *descriptors])


def by_run_number(workbook: Workbook, line: str) -> str:
    """A line of a report, with "Entry 13" in place of "runs.xlsx, sheet 'results', row 14"."""
    table = workbook.table()
    if not line.startswith(table.sheet.name):
        return line
    rest = line.removeprefix(table.sheet.name)
    rows = _ROWS.match(rest)
    if rows is None:
        return f"Results{rest}"
    if not all(table.label(int(row)) for row in re.findall(r"\d+", rows[1])):
        return rest.removeprefix(", ")
    labels = re.sub(r"\d+", lambda row: table.label(int(row[0])), rows[1])
    return f"{table.label_header} {labels}{rest[rows.end() :]}"


def _grid(workbook: Workbook, table: SheetTable, columns: list[Json]) -> Json:
    """Every row under the header, so that nothing that was typed is ever out of sight."""
    rows = [
        [workbook.text_of(table.grid[row, column["number"]]).replace(UNCALCULATED, "") for column in columns]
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
        is_rare = is_empty and header not in USUAL_COLUMNS[role]
        columns.append({"header": header, "number": number, "absent": is_absent, "rare": is_rare})
    return _grid(workbook, table, columns)


def _results_grid(workbook: Workbook, table: RunTable, results: ResultRows | None) -> Json:
    """`results` are the runs of this sheet, if the setup can be read. They give each row its state."""
    sheet = table.sheet
    if results:
        used = results.columns.used
    else:
        used = [header for name in workbook.response_names for header in table.headers_of(name)]
    roles: dict[str | None, str] = dict.fromkeys(used, "result")
    roles |= dict.fromkeys(table.settings, "setting")
    roles |= {table.label_header: "label", WHY: "reason"}
    columns = [
        {"header": header, "number": number, "role": roles.get(header, "other")}
        for header, number in sheet.columns.items()
    ]
    grid = _grid(workbook, sheet, columns)
    details = workbook.details
    gets_new_runs = sheet.grid.title == details.sheet
    grid["reasons"] = details.reasons if gets_new_runs and WHY not in sheet.columns else {}
    grid["newRows"] = details.new_rows if gets_new_runs else []
    grid["totalRows"] = sheet.summaries
    grid["states"] = {}
    if results is None:
        return grid
    rows = dict(enumerate(grid["rows"], sheet.top + 1))
    grid["states"] = dict.fromkeys(rows, "no run") | {run.row: run.state for run in results.runs}
    # A formula that still waits for its inputs shows 0 or an error, which is no result.
    for row, texts in rows.items():
        for position, number in enumerate(sheet.columns.values()):
            if (row, number) in results.formulas.idle:
                texts[position] = ""
    return grid
