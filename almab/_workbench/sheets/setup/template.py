"""One workbook for a whole study: empty, or filled with a made-up example."""

from pathlib import Path
from typing import Any

import numpy as np

from almab._workbench.sheets.files.book import File
from almab._workbench.sheets.files.worksheet import Area, Rows, Worksheet
from almab._workbench.sheets.setup.columns import WHY
from almab._workbench.sheets.setup.setup_sheets import SETUP_COLUMNS

_RESULTS_HELP = (
    "A row per run. Leave a result empty while it is running; write failed if it gave none, skip to leave the row "
    "out, or a bound such as <0.1. Error bars go in a column such as 'yield sd', and replicates in 'yield 1', "
    "'yield 2' and so on. "
    "If you have no runs yet, leave the sheet as it is: the headers are added for you."
)
_DROP_DOWN_LISTS = {
    ("factors", "type"): "real,log,integer,levels,choice",
    ("factors", "role"): "measured,plate,block",
    ("responses", "goal"): "maximize,minimize,map,must pass",
}
_LAST_ROW_WITH_LIST = 40  # more rows than a study can have factors
_HEADER_COLOUR = "DDEBF7"  # a pale blue
# Widths of columns, in characters.
_NARROWEST = 12
_WIDEST = 100
_MARGIN = 3
_REASON_LENGTH = 70

_EXAMPLE_RUNS = 18
_EXAMPLE_FAILED_RUN = 7
_EXAMPLE_PENDING_RUNS = (17, 18)


def write_template(path: File, *, example: bool = False) -> Path:
    """Write a workbook to fill in, with sheets for the factors, responses, rules and results of a study.

    A further sheet explains each column. Pass the workbook to `next_runs` as both its factors and its results.

    Parameters
    ----------
    path : str or path
        A new file that ends in ``.xlsx``, in a folder that exists. No file is ever overwritten.
    example : bool, default False
        Whether to fill the sheets with a made-up reaction and 18 runs of it.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> import almab
    >>> book = almab.write_template("reaction.xlsx", example=True)
    >>> almab.read_table(book, sheet="factors")[["factor", "type"]]
            factor     type
    0  temperature     real
    1     catalyst      log
    2       stages  integer
    3      solvent   choice
    """
    target = Path(path).expanduser()
    if target.suffix.lower() != ".xlsx" or target.exists() or not target.parent.is_dir():
        raise ValueError(
            f"path must be a new file that ends in .xlsx, in a folder that exists, not {str(path)!r}."
        )
    target.write_bytes(template_bytes(example))
    return target


def template_bytes(example: bool) -> bytes:
    from almab._workbench.sheets.files.workbooks import (  # openpyxl is slow to import
        plain_workbook,
        workbook_bytes,
    )

    sheets: dict[str, Rows] = {title: [list(columns)] for title, columns in SETUP_COLUMNS.items()}
    sheets["results"] = [[WHY]]
    sheets["help"] = _help_rows()
    if example:
        _fill_in_example(sheets)
    book = plain_workbook([Worksheet(title, rows) for title, rows in sheets.items()])
    _format(book, example)
    return workbook_bytes(book)


def _help_rows() -> Rows:
    rows = [["sheet", "column", "meaning"], ["results", "", _RESULTS_HELP]]
    for title, columns in SETUP_COLUMNS.items():
        rows += [[title, column, meaning] for column, meaning in columns.items() if meaning]
    return rows


def _format(book: Any, example: bool) -> None:
    """Mark the headers, fit the columns to their text, and add the drop-down lists."""
    from openpyxl.styles import Alignment, Font, PatternFill
    from openpyxl.worksheet.datavalidation import DataValidation

    for sheet in book:
        sheet.freeze_panes = "A2"
        for cells in sheet.columns:
            header = cells[0]
            header.font = Font(bold=True)
            header.fill = PatternFill("solid", fgColor=_HEADER_COLOUR)
            longest = max(len(str(cell.value or "")) for cell in cells)
            if example and header.value == WHY:
                longest = _REASON_LENGTH
            sheet.column_dimensions[header.column_letter].width = min(max(longest + _MARGIN, _NARROWEST), _WIDEST)
    book["help"]["C2"].alignment = Alignment(wrap_text=True)  # the long text on results
    for (title, name), options in _DROP_DOWN_LISTS.items():
        column = list(SETUP_COLUMNS[title]).index(name) + 1
        area = Area(2, column, _LAST_ROW_WITH_LIST, column)
        book[title].add_data_validation(DataValidation("list", f'"{options}"', allow_blank=True, sqref=str(area)))


def _fill_in_example(sheets: dict[str, Rows]) -> None:
    sheets["factors"] += [
        ["temperature", "real", 180, 240, 1, "", "°C"],
        ["catalyst", "log", 0.1, 10, "", "", "g/L"],
        ["stages", "integer", 1, 4],
        ["solvent", "choice", "", "", "", "water | ethanol"],
    ]
    sheets["responses"].append(["yield", "maximize", "", "", "", 0, 100, "%"])
    sheets["rules"].append(["", "temperature > 230 and solvent = 'ethanol'"])
    header = ["run", "temperature (°C)", "catalyst (g/L)", "stages", "solvent", "yield (%)", "notes", WHY]
    sheets["results"] = [header, *_example_runs()]


def _example_runs() -> Rows:
    """Return a Latin hypercube of runs of a made-up reaction, whose yield peaks at 204 °C and 2.3 g/L."""
    random = np.random.default_rng(3)
    temperature_positions = (random.permutation(_EXAMPLE_RUNS) + 0.5) / _EXAMPLE_RUNS
    catalyst_positions = (random.permutation(_EXAMPLE_RUNS) + 0.5) / _EXAMPLE_RUNS
    rows = []
    for run in range(1, _EXAMPLE_RUNS + 1):
        temperature = 180 + round(60 * temperature_positions[run - 1])
        catalyst = float(f"{0.1 * 100 ** catalyst_positions[run - 1]:.2g}")
        stages = 1 + (run // 2) % 4
        solvent = "ethanol" if run % 2 == 1 and temperature <= 230 else "water"

        distance_from_peak = ((temperature - 204) / 25) ** 2 + np.log10(catalyst / 2.3) ** 2
        solvent_effect = 4 if solvent == "ethanol" else 0
        measured = 52 + 26 * np.exp(-distance_from_peak) + solvent_effect + stages + random.normal(0, 0.8)

        row = [run, temperature, catalyst, stages, solvent]
        if run == _EXAMPLE_FAILED_RUN:
            row += ["failed", "seal leaked"]
        elif run not in _EXAMPLE_PENDING_RUNS:
            row.append(round(float(measured), 1))
        rows.append(row)
    return rows
