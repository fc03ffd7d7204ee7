"""A workbook as the page shows it: a grid for each sheet, and what is wrong, under the user's own run numbers."""

import re
from typing import Any

from almab._bench.workbook import USUAL_COLUMNS, Workbook
from almab._sheets.campaign import Campaign
from almab._sheets.cells import UNCALCULATED
from almab._sheets.columns import WHY
from almab._sheets.read_report import Problem, ReadReport
from almab._sheets.table import Sheet

Json = dict[str, Any]

_MOST_PROBLEMS = 200  # more than anyone mends in one go
_ROWS = re.compile(r"^, rows? (\d+(?:(?: to |, )\d+)*)")


def tables(workbook: Workbook) -> Json:
    """The grids, the columns that are not used or are missing, and the problems that reading the cells finds."""
    report = ReadReport()
    campaign = None
    with report.collecting():
        campaign = workbook.campaign(report)
    grids = {role: _setup_grid(workbook, role) for role in USUAL_COLUMNS}
    grids["results"] = _results_grid(workbook, campaign)
    used = {*_used_headers(workbook, campaign), WHY}
    return {
        "grids": grids,
        "unused": [
            {"header": header, "reason": workbook.details.left_out.get(header, "")}
            for header in workbook.results.columns
            if header not in used
        ],
        "missing": [] if campaign else missing_columns(workbook),
        **findings(workbook, report),
    }


def missing_columns(workbook: Workbook) -> list[str]:
    """The factors and responses that have no column among the results."""
    return [name for name in [*workbook.factor_names, *workbook.response_names] if not workbook.header_of(name)]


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


def located(workbook: Workbook, problem: Problem) -> Json:
    """A problem in words that name its run or its factor, and the cell to mark."""
    place = problem.place
    if place is None:
        return {"text": by_run_number(workbook, str(problem))}
    where = problem.where
    for table in [workbook.results, *workbook.setup.values()]:
        if table.grid.title != place.sheet:
            continue
        if table is workbook.results:
            row_name = workbook.run_name(place.row)
        else:
            row_name = str(table.grid[place.row, min(table.columns.values())]) or table.grid.title
        headers = [header for header, number in table.columns.items() if number == place.column]
        where = ", ".join([row_name, *headers])
    return {"text": f"{where}: {problem.cause}", "sheet": place.sheet, "row": place.row, "column": place.column}


def by_run_number(workbook: Workbook, line: str) -> str:
    """A line of a report, with "Entry 13" in place of "runs.xlsx, sheet 'results', row 14"."""
    table = workbook.results
    if not line.startswith(table.name):
        return line
    rest = line.removeprefix(table.name)
    rows = _ROWS.match(rest)
    if rows is None:
        return f"Results{rest}"
    header = workbook.run_number_header
    names = {number: workbook.run_name(int(number)) for number in re.findall(r"\d+", rows[1])}
    if header is None or not all(name.startswith(f"{header} ") for name in names.values()):
        return rest.removeprefix(", ")
    labels = re.sub(r"\d+", lambda number: names[number[0]].removeprefix(f"{header} "), rows[1])
    return f"{header} {labels}{rest[rows.end() :]}"


def _used_headers(workbook: Workbook, campaign: Campaign | None) -> list[str | None]:
    if campaign:
        return list(campaign.results.columns.used)
    return [workbook.header_of(name) for name in [*workbook.factor_names, *workbook.response_names]]


def _grid(workbook: Workbook, table: Sheet, columns: list[Json]) -> Json:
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


def _results_grid(workbook: Workbook, campaign: Campaign | None) -> Json:
    table = workbook.results
    settings = [workbook.header_of(name) for name in workbook.factor_names]
    roles: dict[str | None, str] = dict.fromkeys(_used_headers(workbook, campaign), "result")
    roles |= dict.fromkeys(settings, "setting")
    roles |= {workbook.run_number_header: "label", WHY: "reason"}
    columns = [
        {"header": header, "number": number, "role": roles.get(header, "other")}
        for header, number in table.columns.items()
    ]
    grid = _grid(workbook, table, columns)
    grid["reasons"] = {} if WHY in table.columns else workbook.details.reasons
    grid["newRows"] = workbook.details.new_rows
    grid["states"] = {run.row: run.state for run in campaign.results.runs} if campaign else {}
    # A formula that still waits for its inputs shows 0 or an error, which is no result.
    for row, number in campaign.results.formulas.idle if campaign else ():
        if row - table.top <= len(grid["rows"]):
            grid["rows"][row - table.top - 1][list(table.columns.values()).index(number)] = ""
    return grid
