"""One workbook for a whole study: empty, or filled with a made-up example."""

from pathlib import Path
from typing import Any

import numpy as np

from almab._sheets.book import File
from almab._sheets.columns import WHY
from almab._sheets.grid import Grid, address

_COLUMNS = {
    "factors": {
        "factor": "Its name. Give the results sheet a column of the same name.",
        "type": "real, log (for a range that spans decades), integer, levels (only the listed numbers) or choice.",
        "low": "The range of a real, log or integer factor.",
        "high": "",
        "step": "Only low, low + step, ... are suggested.",
        "options": "For a choice or levels: water | ethanol, or 0.05 | 0.1 | 0.4.",
        "unit": "For the pictures.",
        "when": "The factor applies only if this holds: additive != 'none'.",
        "role": "measured: recorded, never chosen. plate: the same in all of a round's new runs.",
        "fixed": "A value that all new runs must have, such as today's humidity.",
        "earlier": "For a factor added later: its value in the runs that do not give one.",
        "retired": "Options or values in old runs that are no longer offered.",
        "descriptors": "The name of a sheet with a row of numbers for each option.",
    },
    "responses": {
        "response": "Its name. Give the results sheet a column of the same name.",
        "goal": "maximize, minimize or map; empty if it has a target or only limits.",
        "target": "A value to come close to.",
        "at least": "Limits that a setting must meet.",
        "at most": "",
        "low": "What is physically possible, such as 0 to 100.",
        "high": "",
        "unit": "For the pictures.",
    },
    "rules": {
        "constraint": "A sum that every run keeps to: a + b + c = 100, or a <= 2 * b.",
        "forbidden": "Settings never to suggest: temperature > 230 and solvent = 'ethanol'.",
    },
}
_RESULTS_HELP = (
    "A row per run. Leave a result empty while it is running; write failed if it gave none, skip to leave the row "
    "out, or a bound such as <0.1. Error bars go in a column such as 'yield sd'. "
    "If you have no runs yet, leave the sheet as it is: the headers are added for you."
)
_LISTS = {
    ("factors", "type"): "real,log,integer,levels,choice",
    ("factors", "role"): "measured,plate",
    ("responses", "goal"): "maximize,minimize,map",
}


def write_template(path: File, *, example: bool = False) -> Path:
    """Write a workbook with sheets for factors, responses, rules and results. No file is overwritten.

    example: fill it with a made-up reaction.
    """
    target = Path(path).expanduser()
    if target.suffix.lower() != ".xlsx" or target.exists() or not target.parent.is_dir():
        raise ValueError(
            f"path must be a new file that ends in .xlsx, in a folder that exists, not {str(path)!r}."
        )
    target.write_bytes(template_bytes(example))
    return target


def template_bytes(example: bool) -> bytes:
    from openpyxl.styles import Alignment, Font, PatternFill  # slow to import
    from openpyxl.worksheet.datavalidation import DataValidation

    from almab._sheets.workbooks import plain_workbook, workbook_bytes

    rows: dict[str, list[list[Any]]] = {title: [list(columns)] for title, columns in _COLUMNS.items()}
    rows["results"] = [[WHY]]
    rows["help"] = [["sheet", "column", "meaning"], ["results", "", _RESULTS_HELP]]
    rows["help"] += [[title, *pair] for title, columns in _COLUMNS.items() for pair in columns.items() if pair[1]]
    if example:
        _fill_in_example(rows)
    book = plain_workbook([Grid(title, each) for title, each in rows.items()])
    for sheet in book:
        sheet.freeze_panes = "A2"
        for column in sheet.columns:
            column[0].font, column[0].fill = Font(bold=True), PatternFill("solid", fgColor="DDEBF7")
            longest = (
                70 if example and column[0].value == WHY else max(len(str(cell.value or "")) for cell in column)
            )
            sheet.column_dimensions[column[0].column_letter].width = min(max(longest + 3, 12), 100)
    book["help"]["C2"].alignment = Alignment(wrap_text=True)
    for (title, name), options in _LISTS.items():
        column = list(_COLUMNS[title]).index(name) + 1
        cells = f"{address((2, column))}:{address((40, column))}"
        book[title].add_data_validation(DataValidation("list", f'"{options}"', allow_blank=True, sqref=cells))
    return workbook_bytes(book)


def _fill_in_example(rows: dict[str, list[list[Any]]]) -> None:
    rows["factors"] += [
        ["temperature", "real", 180, 240, 1, "", "°C"],
        ["catalyst", "log", 0.1, 10, "", "", "g/L"],
        ["stages", "integer", 1, 4],
        ["solvent", "choice", "", "", "", "water | ethanol"],
    ]
    rows["responses"] += [["yield", "maximize", "", "", "", 0, 100, "%"]]
    rows["rules"] += [["", "temperature > 230 and solvent = 'ethanol'"]]
    rows["results"] = [
        ["run", "temperature (°C)", "catalyst (g/L)", "stages", "solvent", "yield (%)", "notes", WHY]
    ]
    random, count = np.random.default_rng(3), 18
    for run, (a, b) in enumerate(zip(random.permutation(count), random.permutation(count), strict=True), 1):
        temperature, catalyst = (
            180 + round(60 * (a + 0.5) / count),
            float(f"{0.1 * 100 ** ((b + 0.5) / count):.2g}"),
        )
        stages, solvent = 1 + run // 2 % 4, "ethanol" if run % 2 and temperature <= 230 else "water"
        distance = ((temperature - 204) / 25) ** 2 + np.log10(catalyst / 2.3) ** 2
        value = 52 + 26 * np.exp(-distance) + 4 * (solvent == "ethanol") + stages + random.normal(0, 0.8)
        result = {7: ["failed", "seal leaked"], count - 1: [], count: []}.get(run, [round(float(value), 1)])
        rows["results"].append([run, temperature, catalyst, stages, solvent, *result])
