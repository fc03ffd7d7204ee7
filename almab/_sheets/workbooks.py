"""Workbooks as grids. Calamine reads the values; it shows neither errors nor formats, so each kind adds those."""

import io
import re
import zipfile
from collections.abc import Callable
from functools import partial
from typing import Any
from xml.etree import ElementTree

import openpyxl
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from almab._sheets.cells import UNWORKED, Percent, cleaned, fraction, is_error
from almab._sheets.grid import Grid
from almab._sheets.xlsx import Package, is_percent_format

_LONGEST_REPEAT = 5000  # OpenDocument pads a sheet to its full size with one repeated row or cell


def read_workbook(name: str, data: bytes) -> tuple[str, list[Grid]]:
    """Its kind ("xlsx", "ods" or "xls") and its sheets."""
    kind = "xls" if not data.startswith(b"PK") else "ods" if b"opendocument.spreadsheet" in data[:200] else "xlsx"
    if kind == "xls" and "EncryptedPackage".encode("utf-16-le") in data:
        raise ValueError(f"{name} is locked by a password. Save a copy without one.")
    try:
        mark = {"xlsx": lambda data: Package(data).mark, "ods": _ods_marker, "xls": _xls_marker}[kind](data)
        book, grids = CalamineWorkbook.from_filelike(io.BytesIO(data)), []
        for sheet in book.sheets_metadata:
            if sheet.typ == SheetTypeEnum.WorkSheet:
                grids.append(grid := Grid(sheet.name, visible=sheet.visible == SheetVisibleEnum.Visible))
                mark(grid)
                _fill(grid, book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False))
    except Exception as error:  # a damaged archive fails in many ways
        raise ValueError(
            f"{name} is not a readable {kind} file: {error}. Save it again as xlsx or CSV."
        ) from error
    return kind, grids


def _fill(grid: Grid, rows: list[list[Any]]) -> None:
    grid.rows = [list(map(cleaned, row)) for row in rows]
    for at in grid.percent:
        if type(grid[at]) in (int, float):
            grid[at] = Percent.of(grid[at])
    for at, error in grid.errors.items():
        grid[at] = error
    for first, last in grid.merged:  # downwards only: one across is a title, or a heading over several columns
        for row in range(first[0] + 1, min(last[0], first[0] + _LONGEST_REPEAT) + 1):
            grid[row, first[1]] = grid[first]


def _ods_marker(data: bytes) -> Callable[[Grid], None]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        tables = ElementTree.fromstring(archive.read("content.xml")).iterfind(".//{*}spreadsheet/{*}table")
    return partial(_mark_ods, {_attributes(table)["name"]: table for table in tables})


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {name.rpartition("}")[2]: value for name, value in element.items()}


def _mark_ods(tables: dict[str, ElementTree.Element], grid: Grid) -> None:
    row = 1
    for line in tables[grid.title].iterfind(".//{*}table-row"):
        rows, column = (
            range(row, row := row + int(_attributes(line).get("number-rows-repeated", 1)))[:_LONGEST_REPEAT],
            1,
        )
        if _attributes(line).get("visibility", "visible") != "visible":
            grid.hidden_rows.update(rows)
        for cell in line:
            said, text = _attributes(cell), "".join(cell.itertext()).strip()
            columns = range(column, column := column + int(said.get("number-columns-repeated", 1)))
            for at in (
                [(r, c) for r in rows for c in columns] if text or "formula" in said or "value" in said else []
            ):
                if said.get("value-type") == "percentage":
                    grid.percent.add(at)
                if "formula" in said:
                    grid.formulas[at] = _as_in_excel(said["formula"])
                    if is_error(text) or not ("value-type" in said or len(cell)):
                        grid.errors[at] = text or UNWORKED
                if (span := int(said.get("number-rows-spanned", 1))) > 1:
                    grid.merged.append((at, (at[0] + span - 1, at[1])))


def _as_in_excel(formula: str) -> str:
    """OpenDocument writes [.A1:.B2] and [$Sheet.A1]."""
    own = re.sub(r"\[\.([^\]]*)\]", r"\1", formula.removeprefix("of:="))
    return re.sub(r"\[\$?('[^']*'|[^.\]]+)\.([^\]]*)\]", r"\1!\2", own).replace(":.", ":")


def _xls_marker(data: bytes) -> Callable[[Grid], None]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())

    def mark(grid: Grid) -> None:
        sheet = book.sheet_by_name(grid.title)
        grid.hidden_rows = {row + 1 for row, info in sheet.rowinfo_map.items() if info.hidden}
        grid.merged = [((top + 1, left + 1), (bottom, right)) for top, bottom, left, right in sheet.merged_cells]
        for row, cells in enumerate(sheet.get_rows(), 1):
            for column, cell in enumerate(cells, 1):
                shown = book.format_map.get(book.xf_list[cell.xf_index].format_key)
                if shown and is_percent_format(shown.format_str or ""):
                    grid.percent.add((row, column))
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    grid.errors[row, column] = xlrd.error_text_from_code.get(cell.value, "#VALUE!")

    return mark


def plain_workbook(grids: list[Grid]) -> openpyxl.Workbook:
    """Values and percentages. No text in it can run as a formula."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for grid in grids:
        sheet = book.create_sheet(re.sub(r"[\\*?:/\[\]]", " ", grid.title)[:31] or "results")
        sheet.sheet_state = "visible" if grid.visible else "hidden"
        for row, values in enumerate(grid.rows, 1):
            for column, value in enumerate(values, 1):
                if isinstance(value, Percent):
                    sheet.cell(row, column, fraction(value)).number_format = "0.0#%"
                elif not isinstance(value, str):
                    sheet.cell(row, column, value)
                elif value:
                    sheet.cell(row, column, ILLEGAL_CHARACTERS_RE.sub("", value)).data_type = "s"
    return book


def workbook_bytes(book: openpyxl.Workbook) -> bytes:
    book.save(data := io.BytesIO())
    return data.getvalue()
