"""Change some cells of an xlsx file in its XML, so that all else stays as it was.

A library that loads and saves the workbook would drop shapes, parts of charts, and every formula's value.
In the XML, `c` is a cell, `r` its address, `s` its style, `t` its type, `f` its formula and `v` its value.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any
from xml.dom import minidom

from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from almab._workbench.sheets.files.cells import Percent, fraction
from almab._workbench.sheets.files.worksheet import Cell, Edits, Worksheet, address
from almab._workbench.sheets.files.xlsx.package import Package, copied_formula
from almab._workbench.sheets.files.xlsx.ranges import Growth, addressed_cells, grow_ranges, unshare_formulas
from almab._workbench.sheets.files.xlsx.xml_nodes import (
    add_child,
    children,
    descendants,
    remove,
    remove_attributes,
    text_of,
)

_CONTENT_TYPES = "[Content_Types].xml"
_TYPE_WITH_MACROS = b"application/vnd.ms-excel.sheet.macroEnabled.main+xml"
_TYPE_WITHOUT_MACROS = b"application/vnd.openxmlformats-officedocument.spreadsheetml.sheet.main+xml"
_BEFORE_CALCULATION_SETTINGS = (
    "sheets",
    "functionGroups",
    "externalReferences",
    "definedNames",
)  # the format's order
_DEFAULT_STYLE = "0"
_OWN_ROW_OF_TABLE = re.compile(r"\[#This Row\]|\[@", re.IGNORECASE)  # this means nothing outside the table


@dataclass(frozen=True)
class NewRows:
    """The cells of new runs, the rows of old runs that they are to be made `like`, and how the table grows."""

    rows: Sequence[int]
    columns: Sequence[int]
    like: Sequence[int]
    growth: Growth


def edited_xlsx(
    data: bytes, grid: Worksheet, edits: Edits, new: NewRows | None, outdated: Collection[Cell], keep_macros: bool
) -> bytes:
    """Return the workbook with edits to one sheet. `outdated` formulas lose their saved values.

    Rows are numbered as they will be after any have been inserted.
    """
    package = Package(data)
    part = package.sheets[grid.title]
    document = minidom.parseString(package.parts[part])
    remove(descendants(document, "dimension"))  # it is optional, and would become wrong
    sheet = _SheetXml(package, document)
    if new:
        grow_ranges(package, grid.title, document, new.growth)
        sheet = _SheetXml(package, document)  # since rows may have moved
        sheet.make_like(new, grid.formulas.keys())
    for cell, value in edits.items():
        sheet.put(cell, value)
    for cell in set(outdated) - set(edits):
        remove(children(sheet.element(cell), "v"))
    package.parts[part] = document.toxml("utf-8")

    _ask_for_calculation(package)
    if not keep_macros:  # Excel refuses a file whose contents do not suit its ending
        _drop_parts(package, "vbaProject")
        package.parts[_CONTENT_TYPES] = package.parts[_CONTENT_TYPES].replace(
            _TYPE_WITH_MACROS, _TYPE_WITHOUT_MACROS
        )
    return package.to_bytes()


class _SheetXml:
    """A sheet's XML, with its rows and cells indexed."""

    def __init__(self, package: Package, document: Any) -> None:
        self._document = document
        self._percent_styles = package.percent_styles
        self._sheet_data = descendants(document, "sheetData")[0]
        groups = children(document.documentElement, "cols")
        self._column_formats = [column for group in groups for column in children(group, "col")]
        self._cells: dict[int, dict[int, Any]] = defaultdict(dict)  # by row, and then by column
        for (row, column), element in addressed_cells(document):
            self._cells[row][column] = element
        self._rows = {int(element.getAttribute("r")): element for element in children(self._sheet_data, "row")}

    def element(self, cell: Cell) -> Any:
        """Return a cell's element, which is made if the sheet has none."""
        row, column = cell
        if row not in self._rows:
            self._rows[row] = add_child(self._sheet_data, "row", before=_following(self._rows, row))
            self._rows[row].setAttribute("r", str(row))
        elements = self._cells[row]
        if column not in elements:
            remove_attributes(self._rows[row], ["spans"])  # an optional hint of which columns the row has
            elements[column] = add_child(self._rows[row], "c", before=_following(elements, column))
            elements[column].setAttribute("r", address(cell))
            for columns in self._column_formats:
                if int(columns.getAttribute("min")) <= column <= int(columns.getAttribute("max")):
                    elements[column].setAttribute("s", columns.getAttribute("style") or _DEFAULT_STYLE)
        return elements[column]

    def _style(self, cell: Cell) -> str:
        row, column = cell
        element = self._cells[row].get(column)
        if element is None:
            return _DEFAULT_STYLE
        return element.getAttribute("s") or _DEFAULT_STYLE

    def make_like(self, new: NewRows, formulas: Collection[Cell]) -> None:
        """Give new rows the formats and formulas of most runs. The last may be highlighted or typed over."""
        for column in new.columns:
            models = [(row, column) for row in reversed(new.like) if column in self._cells[row]]
            if not models:
                continue
            ((usual_style, _),) = Counter(map(self._style, models)).most_common(1)
            calculated = [cell for cell in models if cell in formulas]
            is_calculated = (new.like[-1], column) in calculated or len(calculated) >= len(new.like) / 2
            for row in new.rows:
                self._take_style((row, column), usual_style)
                if is_calculated and self._is_empty((row, column)):
                    self._fill_down(calculated[0], (row, column), is_in_table=bool(new.growth.tables))

    def _take_style(self, cell: Cell, style: str) -> None:
        """Set a style, unless the cell has one of its own that shows numbers on the same scale."""
        own_style = self._style(cell)
        changes_scale = (style in self._percent_styles) != (own_style in self._percent_styles)
        if own_style == _DEFAULT_STYLE or changes_scale:
            self.element(cell).setAttribute("s", style)

    def _is_empty(self, cell: Cell) -> bool:
        return not any(children(self.element(cell), name) for name in ("f", "v", "is"))

    def _fill_down(self, source: Cell, target: Cell, is_in_table: bool) -> None:
        (original,) = children(self.element(source), "f")
        if not text_of(original):
            unshare_formulas(self._document)
        formula = text_of(original)
        copy = copied_formula(formula, source, target)
        # "=12.1/50" is a reading that was worked out by hand, and not a rule for the column.
        is_rule = copy != formula or re.search(r"[\[!$]|ROW\(", formula)
        is_array = original.getAttribute("t") == "array"
        fills_many_cells = is_array and ":" in original.getAttribute("ref")
        needs_table = _OWN_ROW_OF_TABLE.search(formula) and not is_in_table
        if not copy or not is_rule or fills_many_cells or needs_table:
            return
        element = add_child(self._emptied(target), "f", copy)
        if is_array:
            element.setAttribute("t", "array")
            element.setAttribute("ref", address(target))

    def _emptied(self, cell: Cell) -> Any:
        """Return a cell's element, with nothing left but its address and style."""
        element = self.element(cell)
        if any(formula.getAttribute("t") == "shared" and text_of(formula) for formula in children(element, "f")):
            unshare_formulas(self._document)  # others rely on the text in this cell
        remove(element.childNodes)
        remove_attributes(element, set(element.attributes.keys()) - {"r", "s"})
        return element

    def put(self, cell: Cell, value: Any) -> None:
        element = self._emptied(cell)
        shows_percent = element.getAttribute("s") in self._percent_styles
        if isinstance(value, Percent):
            value = fraction(value) if shows_percent else str(value)
        elif shows_percent and not isinstance(value, str) and abs(value) > 1:
            element.setAttribute("s", _DEFAULT_STYLE)  # or 50 would show as 5000%

        if isinstance(value, bool):
            element.setAttribute("t", "b")
            add_child(element, "v", str(int(value)))
        elif isinstance(value, int | float):
            add_child(element, "v", repr(value))
        elif value != "":
            element.setAttribute("t", "inlineStr")
            add_child(add_child(element, "is"), "t", ILLEGAL_CHARACTERS_RE.sub("", str(value)))


def _following(elements: dict[int, Any], number: int) -> Any:
    """Return the element with the next higher number, or None."""
    later = [other for other in elements if other > number]
    return elements[min(later)] if later else None


def _ask_for_calculation(package: Package) -> None:
    """Have the spreadsheet calculate every formula when it opens the file."""
    with package.editing(package.workbook) as document:
        book = document.documentElement
        if not children(book, "calcPr"):
            earlier = [node for node in book.childNodes if node.localName in _BEFORE_CALCULATION_SETTINGS]
            add_child(book, "calcPr", before=earlier[-1].nextSibling)
        children(book, "calcPr")[0].setAttribute("fullCalcOnLoad", "1")
    # Excel calls a file damaged if its stored order of calculation lists a cell that has no formula.
    _drop_parts(package, "calcChain")


def _drop_parts(package: Package, kind: str) -> None:
    """Remove the workbook's parts of one kind, and every mention of them."""
    mention = rb"<[^<>]*%s[^<>]*/>" % kind.encode()
    for name in package.related(package.workbook, kind):
        del package.parts[name]
        for index in (_CONTENT_TYPES, package.links_part(package.workbook)):
            package.parts[index] = re.sub(mention, b"", package.parts[index])
