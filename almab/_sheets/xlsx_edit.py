"""Change some cells of an xlsx file in its XML, so that all else stays as it was.

A library that loads and saves the workbook would drop shapes, parts of charts, and every formula's value.
In the XML, `c` is a cell, `r` its address, `s` its style, `t` its type, `f` its formula and `v` its value.
"""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any
from xml.dom import minidom

from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from almab._sheets.cells import Percent, fraction
from almab._sheets.grid import Area, Cell, Edits, Grid, address, cell_at
from almab._sheets.xlsx import Package, copied_formula
from almab._sheets.xml_nodes import add_child, children, descendants, remove

_RANGE_ATTRIBUTES = {
    "conditionalFormatting": "sqref",
    "dataValidation": "sqref",
    "autoFilter": "ref",
    "table": "ref",
}
_RANGE = re.compile(r"[A-Z]+\d+(:[A-Z]+\d+)?")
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


def edited_xlsx(
    data: bytes, grid: Grid, edits: Edits, run_rows: Sequence[int], outdated: Collection[Cell], keep_macros: bool
) -> bytes:
    """Return the workbook with edits to one sheet.

    Edited rows below the `run_rows` take their formats and formulas. `outdated` formulas lose their saved values.
    """
    package = Package(data)
    part = package.sheets[grid.title]
    sheet = _SheetXml(package, minidom.parseString(package.parts[part]), grid)
    span = sorted({row for row, _ in edits})
    if run_rows:
        new_rows = [row for row in span if row > max(run_rows)]
        span = [max(run_rows), *new_rows]
        for row in new_rows:
            sheet.make_like(row, run_rows)
    for cell, value in edits.items():
        sheet.put(cell, value)
    for cell in set(outdated) - set(edits):
        remove(children(sheet.element(cell), "v"))
    remove(descendants(sheet.document, "dimension"))  # it is optional, and would now be wrong

    if span:
        _extend_ranges(sheet.document, span[0], span[-1])
    package.parts[part] = sheet.document.toxml("utf-8")
    for table_part in package.related(part, "table"):
        table = minidom.parseString(package.parts[table_part])
        if span and span[-1] - span[0] < len(span):  # across a gap, a table would swallow its totals
            _extend_ranges(table, span[0], span[-1])
        package.parts[table_part] = table.toxml("utf-8")

    _ask_for_calculation(package)
    if not keep_macros:  # Excel refuses a file whose contents do not suit its ending
        _drop_parts(package, "vbaProject")
        package.parts[_CONTENT_TYPES] = package.parts[_CONTENT_TYPES].replace(
            _TYPE_WITH_MACROS, _TYPE_WITHOUT_MACROS
        )
    return package.to_bytes()


class _SheetXml:
    """A sheet's XML, with its rows and cells indexed. `grid` holds what the sheet said before any edit."""

    def __init__(self, package: Package, document: Any, grid: Grid) -> None:
        self.document = document
        self.grid = grid
        self._percent_styles = package.percent_styles
        self._sheet_data = descendants(document, "sheetData")[0]
        groups = children(document.documentElement, "cols")
        self._column_formats = [column for group in groups for column in children(group, "col")]
        self._rows: dict[int, Any] = {}
        self._cells: dict[int, dict[int, Any]] = {}  # by row, and then by column

        # An address may be left out, and then follows from the order. Inserting needs them all to be explicit.
        row = 0
        for row_element in children(self._sheet_data, "row"):
            row = int(row_element.getAttribute("r") or row + 1)
            row_element.setAttribute("r", str(row))
            self._rows[row] = row_element
            self._cells[row] = {}
            column = 0
            for element in children(row_element, "c"):
                column = cell_at(element.getAttribute("r"))[1] if element.hasAttribute("r") else column + 1
                element.setAttribute("r", address((row, column)))
                self._cells[row][column] = element

    def element(self, cell: Cell) -> Any:
        """Return a cell's element, which is made if the sheet has none."""
        row, column = cell
        if row not in self._rows:
            self._rows[row] = add_child(self._sheet_data, "row", before=_following(self._rows, row))
            self._rows[row].setAttribute("r", str(row))
            self._cells[row] = {}
        elements = self._cells[row]
        if column not in elements:
            if self._rows[row].hasAttribute("spans"):  # an optional hint of which columns the row has
                self._rows[row].removeAttribute("spans")
            elements[column] = add_child(self._rows[row], "c", before=_following(elements, column))
            elements[column].setAttribute("r", address(cell))
            for columns in self._column_formats:
                if int(columns.getAttribute("min")) <= column <= int(columns.getAttribute("max")):
                    elements[column].setAttribute("s", columns.getAttribute("style") or _DEFAULT_STYLE)
        return elements[column]

    def _style(self, cell: Cell) -> str:
        row, column = cell
        element = self._cells.get(row, {}).get(column)
        if element is None:
            return _DEFAULT_STYLE
        return element.getAttribute("s") or _DEFAULT_STYLE

    def make_like(self, row: int, run_rows: Sequence[int]) -> None:
        """Give a row the formats and formulas that most runs have. The last may be highlighted or typed over."""
        columns = {column for run_row in run_rows for column in self._cells.get(run_row, ())}
        for column in sorted(columns):
            target = row, column
            models = [(above, column) for above in reversed(run_rows) if column in self._cells.get(above, ())]
            ((usual_style, _),) = Counter(map(self._style, models)).most_common(1)
            own_style = self._style(target)
            changes_scale = (usual_style in self._percent_styles) != (own_style in self._percent_styles)
            if own_style == _DEFAULT_STYLE or changes_scale:
                self.element(target).setAttribute("s", usual_style)

            with_formula = [cell for cell in models if cell in self.grid.formulas]
            is_calculated = (run_rows[-1], column) in with_formula or len(with_formula) >= len(run_rows) / 2
            if is_calculated and self.grid[target] == "" and target not in self.grid.formulas:
                self._fill_down(with_formula[0], target)

    def _fill_down(self, source: Cell, target: Cell) -> None:
        formula = self.grid.formulas[source]
        depends_on_row = self.grid.references(source) or re.search(r"[\[!]|ROW\(", formula)
        if not depends_on_row:  # "=12.1/50" is a reading that was worked out by hand, not a rule for the column
            return
        copy = copied_formula(formula, source, target)
        if not copy:
            return
        element = add_child(self._emptied(target), "f", copy)
        if children(self.element(source), "f")[0].getAttribute("t") == "array":
            element.setAttribute("t", "array")
            element.setAttribute("ref", address(target))

    def _emptied(self, cell: Cell) -> Any:
        """Return a cell's element, with nothing left but its address and style."""
        element = self.element(cell)
        if any(formula.getAttribute("t") == "shared" and formula.firstChild for formula in children(element, "f")):
            self._unshare_formulas()  # others rely on the text in this cell
        remove(element.childNodes)
        for name in set(element.attributes.keys()) - {"r", "s"}:
            element.removeAttribute(name)
        return element

    def _unshare_formulas(self) -> None:
        """Give each cell that shares a formula its own copy."""
        for cell, text in self.grid.formulas.items():
            for formula in children(self.element(cell), "f"):
                if formula.getAttribute("t") == "shared":
                    add_child(formula.parentNode, "f", text, before=formula)
                    remove([formula])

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


def _extend_ranges(document: Any, last_run: int, new_last_run: int) -> None:
    """Make the tables, filters, lists and colour rules that covered the last run cover the new ones."""

    def extended(match: re.Match[str]) -> str:
        area = Area.parse(match[0])
        if area.top <= last_run <= area.bottom < new_last_run:
            return str(area._replace(bottom=new_last_run))
        return match[0]

    if document.documentElement.getAttribute("totalsRowCount") not in ("", "0"):
        return
    for name, attribute in _RANGE_ATTRIBUTES.items():
        for node in descendants(document, name):
            if node.hasAttribute(attribute):
                node.setAttribute(attribute, _RANGE.sub(extended, node.getAttribute(attribute)))
    for node in descendants(document, "sqref"):  # Excel 2010's additions have an element in place of the attribute
        node.firstChild.data = _RANGE.sub(extended, node.firstChild.data)


def _ask_for_calculation(package: Package) -> None:
    """Have the spreadsheet calculate every formula when it opens the file."""
    document = minidom.parseString(package.parts[package.workbook])
    book: Any = document.documentElement
    if not children(book, "calcPr"):
        earlier = [node for node in book.childNodes if node.localName in _BEFORE_CALCULATION_SETTINGS]
        add_child(book, "calcPr", before=earlier[-1].nextSibling)
    children(book, "calcPr")[0].setAttribute("fullCalcOnLoad", "1")
    package.parts[package.workbook] = document.toxml("utf-8")
    # Excel calls a file damaged if its stored order of calculation lists a cell that has no formula.
    _drop_parts(package, "calcChain")


def _drop_parts(package: Package, kind: str) -> None:
    """Remove the workbook's parts of one kind, and every mention of them."""
    mention = rb"<[^<>]*%s[^<>]*/>" % kind.encode()
    for name in package.related(package.workbook, kind):
        del package.parts[name]
        for index in (_CONTENT_TYPES, package.links_part(package.workbook)):
            package.parts[index] = re.sub(mention, b"", package.parts[index])
