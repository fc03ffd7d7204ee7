"""The sheets that set a study up: their columns, and how they are told from other sheets."""

from collections.abc import Collection

from almab._workbench.sheets.files.book import Book
from almab._workbench.sheets.files.cells import key
from almab._workbench.sheets.files.worksheet import Worksheet
from almab._workbench.sheets.tables.layout import ROWS_SEARCHED, count_headers
from almab._workbench.sheets.tables.table import SheetTable, has_all

LEARN_FROM = "learn from"

# The columns of each sheet, and what the template's sheet of help says of them.
SETUP_COLUMNS = {
    "factors": {
        "factor": "Its name. Give the results sheet a column of the same name.",
        "type": "real, log (for a range that spans decades), integer, levels (only the listed numbers) or choice.",
        "low": "The range of a real, log or integer factor.",
        "high": "",
        "step": "Only low, low + step, ... are suggested.",
        "options": "For a choice or levels: water | ethanol, or 0.05 | 0.1 | 0.4.",
        "unit": "For the pictures.",
        "when": "The factor applies only if this holds: additive != 'none'.",
        "role": "measured: recorded, never chosen. plate: the same in all of a round's new runs. "
        "block: a label that shifts results, such as the day.",
        "fixed": "A value that all new runs must have, such as today's humidity.",
        "earlier": "For a factor added later: its value in the runs that do not give one.",
        "retired": "Options or values in old runs that are no longer offered.",
        "descriptors": "The name of a sheet with a row of numbers for each option.",
        LEARN_FROM: "In any row: the name of a sheet or file that holds an earlier, related campaign.",
    },
    "responses": {
        "response": "Its name. Give the results sheet a column of the same name.",
        "goal": "maximize, minimize, map, or must pass (for pass/fail); empty if it has a target or only limits.",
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
_OTHER_SPELLINGS = {
    "factor": "name, parameter, variable",
    "type": "kind",
    "low": "min, minimum, lower, from",
    "high": "max, maximum, upper, to",
    "step": "step size, increment, resolution",
    "options": "levels, choices, values",
    "unit": "units",
    "when": "only when, condition",
    "constraint": "constraints",
}


def spellings(*columns: str) -> list[str]:
    """Return the headers that these columns of the set-up may have."""
    return [each for column in columns for each in [column, *_OTHER_SPELLINGS.get(column, "").split(", ")] if each]


def find_columns(sheet: SheetTable, role: str) -> dict[str, str | None]:
    """Return the header that a sheet has for each column of its role, or None where it has none."""
    if role == "responses":  # whose "min" could be a limit as well as the low end of its range
        return {column: sheet.find(column, required=False) for column in SETUP_COLUMNS[role]}
    return {column: sheet.find(*spellings(column), required=False) for column in SETUP_COLUMNS[role]}


def names_in(sheet: SheetTable | None, column: str) -> list[str]:
    """Return the filled cells in a column of the set-up."""
    header = sheet.find(*spellings(column), required=False) if sheet else None
    return [str(cell) for cell in sheet.cells(header) if cell != ""] if sheet and header else []


def setup_sheet(book: Book, role: str, title: str) -> SheetTable:
    """Return the table in the sheet with this title, found by the columns of its role."""
    return SheetTable(book, title, spellings(*SETUP_COLUMNS[role]))


def setup_sheets(book: Book) -> dict[str, SheetTable]:
    """Return those of the sheets of "factors", "responses" and "rules" that a file has, whatever their titles."""
    grids = sorted(book.filled, key=lambda grid: key(grid.title) not in SETUP_COLUMNS)
    factors = next(filter(_lists_factors, grids), None)
    if factors is None:
        return {}
    found = {"factors": setup_sheet(book, "factors", factors.title)}
    for grid in grids:
        role = role_beside_factors(grid, names_in(found["factors"], "factor"))
        if role and role not in found and grid is not factors:
            found[role] = setup_sheet(book, role, grid.title)
    return found


def _lists_factors(grid: Worksheet) -> bool:
    def has(row: list[str], *columns: str) -> bool:
        return count_headers(row, spellings(*columns)) > 0

    return any(
        has(row, "factor") and (has(row, "options", "descriptors") or (has(row, "low") and has(row, "high")))
        for row in grid.rows[:ROWS_SEARCHED]
        if all(isinstance(cell, str) for cell in row)
    )


def role_beside_factors(grid: Worksheet, factors: Collection[str]) -> str:
    """Return "responses" or "rules" for such a sheet in a workbook with these factors, and otherwise ""."""
    if has_all(grid, ["response", "goal"]):
        return "responses"
    has_rules = any(has_all(grid, [header]) for header in spellings(*SETUP_COLUMNS["rules"]))
    return "rules" if has_rules and not has_all(grid, factors) else ""  # among results, it is just a word
