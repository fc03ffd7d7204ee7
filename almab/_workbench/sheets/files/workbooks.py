"""Workbooks as grids, and grids as a plain workbook.

Calamine reads the values of every kind of workbook. It shows neither errors, formulas nor formats,
so each kind has an annotator that adds those to a grid.
"""

import io
import itertools
import re
import zipfile
from typing import Any
from xml.etree import ElementTree

import openpyxl
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from almab._workbench.sheets.files.cells import UNCALCULATED, Percent, cleaned, fraction, is_error
from almab._workbench.sheets.files.worksheet import Area, Cell, Worksheet, valid_title
from almab._workbench.sheets.files.xlsx.package import XlsxAnnotator, is_percent_format

_LONGEST_REPEAT = 5000  # a sheet may be padded to its full size with one repeated or merged row
_ODS_SIGNATURE_LENGTH = 200  # an ods archive names its type in its first entry


def read_workbook(name: str, data: bytes) -> tuple[str, list[Worksheet]]:
    """Return a workbook's kind ("xlsx", "ods" or "xls") and its sheets."""
    kind = _kind_of(data)
    if kind == "xls" and "EncryptedPackage".encode("utf-16-le") in data:
        raise ValueError(f"{name} is locked by a password. Save a copy without one.")
    grids = []
    try:
        annotator = _ANNOTATORS[kind](data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for sheet in book.sheets_metadata:
            if sheet.typ == SheetTypeEnum.WorkSheet:
                grid = Worksheet(sheet.name, visible=sheet.visible == SheetVisibleEnum.Visible)
                annotator.annotate(grid)  # first, since it refuses a sheet that would fill the memory
                _fill(grid, book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False))
                grids.append(grid)
    except Exception as error:  # a damaged archive fails in many ways
        raise ValueError(
            f"{name} is not a readable {kind} file: {error}. Save it again as xlsx or CSV."
        ) from error
    return kind, grids


def _kind_of(data: bytes) -> str:
    if not data.startswith(b"PK"):
        return "xls"
    return "ods" if b"opendocument.spreadsheet" in data[:_ODS_SIGNATURE_LENGTH] else "xlsx"


def _fill(grid: Worksheet, rows: list[list[Any]]) -> None:
    """Give an annotated grid its values, as the spreadsheet shows them."""
    grid.rows = [[cleaned(cell) for cell in row] for row in rows]
    for cell in grid.percent:
        if type(grid[cell]) in (int, float):
            grid[cell] = Percent.of(grid[cell])
    for cell, error in grid.errors.items():
        grid[cell] = error
    for area in grid.merged:  # only downwards: a cell merged across is a title, or a heading over several columns
        for row in area.rows[1 : _LONGEST_REPEAT + 1]:
            grid[row, area.left] = grid[area.top, area.left]


class _OdsAnnotator:
    def __init__(self, data: bytes) -> None:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            content = ElementTree.fromstring(archive.read("content.xml"))
        self.tables = {
            _attributes(table)["name"]: table for table in content.iterfind(".//{*}spreadsheet/{*}table")
        }

    def annotate(self, grid: Worksheet) -> None:
        first_row = 1
        for row_element in self.tables[grid.title].iterfind(".//{*}table-row"):
            attributes = _attributes(row_element)
            repeats = int(attributes.get("number-rows-repeated", 1))
            rows = range(first_row, first_row + min(repeats, _LONGEST_REPEAT))
            first_row += repeats
            if attributes.get("visibility", "visible") != "visible":
                grid.hidden_rows.update(rows)
            self._annotate_rows(grid, rows, row_element)

    def _annotate_rows(self, grid: Worksheet, rows: range, row_element: ElementTree.Element) -> None:
        first_column = 1
        for element in row_element:
            attributes = _attributes(element)
            columns = range(first_column, first_column + int(attributes.get("number-columns-repeated", 1)))
            first_column = columns.stop
            if _text(element) or "formula" in attributes or "value" in attributes:
                for cell in itertools.product(rows, columns):
                    self._annotate_cell(grid, cell, element)

    def _annotate_cell(self, grid: Worksheet, cell: Cell, element: ElementTree.Element) -> None:
        attributes = _attributes(element)
        if attributes.get("value-type") == "percentage":
            grid.percent.add(cell)
        if "formula" in attributes:
            grid.formulas[cell] = _as_in_excel(attributes["formula"])
            if is_error(_text(element)):
                grid.errors[cell] = _text(element)
            elif "value-type" not in attributes and len(element) == 0:
                grid.errors[cell] = UNCALCULATED
        height = int(attributes.get("number-rows-spanned", 1))
        width = int(attributes.get("number-columns-spanned", 1))
        if height > 1 or width > 1:
            row, column = cell
            grid.merged.append(Area(row, column, row + height - 1, column + width - 1))


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    """Return an element's attributes, without their namespaces."""
    return {name.rpartition("}")[2]: value for name, value in element.items()}


def _text(element: ElementTree.Element) -> str:
    return "".join(element.itertext()).strip()


def _as_in_excel(formula: str) -> str:
    """Turn OpenDocument's [.A1:.B2] and [$Sheet.A1] into A1:B2 and Sheet!A1."""
    formula = formula.removeprefix("of:=")
    formula = re.sub(r"\[\.([^\]]*)\]", r"\1", formula)
    formula = re.sub(r"\[\$?('[^']*'|[^.\]]+)\.([^\]]*)\]", r"\1!\2", formula)
    return formula.replace(":.", ":")


class _XlsAnnotator:
    """xlrd counts from 0, and does not show formulas."""

    def __init__(self, data: bytes) -> None:
        import xlrd  # needed only for this old format

        self.book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())

    def annotate(self, grid: Worksheet) -> None:
        import xlrd

        sheet = self.book.sheet_by_name(grid.title)
        grid.hidden_rows = {row + 1 for row, info in sheet.rowinfo_map.items() if info.hidden}
        grid.merged = [Area(top + 1, left + 1, bottom, right) for top, bottom, left, right in sheet.merged_cells]
        for row, cells in enumerate(sheet.get_rows(), 1):
            for column, cell in enumerate(cells, 1):
                number_format = self.book.format_map.get(self.book.xf_list[cell.xf_index].format_key)
                if number_format and is_percent_format(number_format.format_str or ""):
                    grid.percent.add((row, column))
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    grid.errors[row, column] = xlrd.error_text_from_code.get(cell.value, "#VALUE!")


_ANNOTATORS: dict[str, Any] = {"xlsx": XlsxAnnotator, "ods": _OdsAnnotator, "xls": _XlsAnnotator}


def plain_workbook(grids: list[Worksheet]) -> openpyxl.Workbook:
    """Return a workbook of values and percentages, in which no text can run as a formula."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for grid in grids:
        sheet = book.create_sheet(valid_title(grid.title) or "results")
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
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()
