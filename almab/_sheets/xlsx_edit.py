"""Change some cells of an xlsx file in its XML, so that all else stays as it was.

A library that loads and saves the workbook would drop shapes, parts of charts, and every formula's value.
"""

import io
import re
import zipfile
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any
from xml.dom import minidom

from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from almab._sheets.cells import Percent, fraction
from almab._sheets.grid import Cell, Edits, Grid, address, cell_at, corners
from almab._sheets.xlsx import Package, moved

_RANGES = {"conditionalFormatting": "sqref", "dataValidation": "sqref", "autoFilter": "ref", "table": "ref"}
_RANGE = re.compile(r"[A-Z]+\d+(:[A-Z]+\d+)?")
_TYPES = "[Content_Types].xml"
_WITH_MACROS = b"application/vnd.ms-excel.sheet.macroEnabled.main+xml"
_WITHOUT_MACROS = b"application/vnd.openxmlformats-officedocument.spreadsheetml.sheet.main+xml"
_BEFORE_CALCULATION = ("sheets", "functionGroups", "externalReferences", "definedNames")


def edited_xlsx(
    data: bytes, grid: Grid, edits: Edits, like: Sequence[int], stale: Collection[Cell], macros: bool
) -> bytes:
    """Edited rows below those in `like` take their formats and formulas. `stale` formulas lose their values."""
    package = Package(data)
    part = package.sheets[grid.title]
    sheet = _SheetXml(package, minidom.parseString(package.parts[part]), grid)
    added = sorted({row for row, _ in edits if like and row > max(like)})
    for row in added:
        sheet.continue_in(row, like)
    for at, value in edits.items():
        sheet.put(at, value)
    for at in set(stale) - set(edits):
        _remove(_children(sheet.cell(at), "v"))
    _remove(_all(sheet.document, "dimension"))
    documents = {part: sheet.document}
    documents |= {table: minidom.parseString(package.parts[table]) for table in package.related(part, "table")}
    span = [max(like), *added] if like else sorted({row for row, _ in edits})
    for name, document in documents.items():
        if span and (name == part or span[-1] - span[0] < len(span)):  # a table must not swallow its totals
            _extend_ranges(document, span[0], span[-1])
        package.parts[name] = document.toxml("utf-8")
    _ask_for_calculation(package)
    if not macros:  # Excel refuses a file whose contents do not suit its ending
        _drop_parts(package, "vbaProject")
        package.parts[_TYPES] = package.parts[_TYPES].replace(_WITH_MACROS, _WITHOUT_MACROS)
    with zipfile.ZipFile(written := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in package.parts.items():
            archive.writestr(name, content)
    return written.getvalue()


def _all(node: Any, name: str) -> list[Any]:
    return list(node.getElementsByTagNameNS("*", name))


def _children(node: Any, name: str) -> list[Any]:
    return [child for child in node.childNodes if child.localName == name]


def _remove(nodes: list[Any]) -> None:
    for node in list(nodes):
        node.parentNode.removeChild(node)


def _add(parent: Any, name: str, text: str = "", before: Any = None) -> Any:
    document = parent.ownerDocument
    node = document.createElementNS(parent.namespaceURI, f"{parent.prefix}:{name}" if parent.prefix else name)
    if text:
        node.appendChild(document.createTextNode(text))
    return parent.insertBefore(node, before)


class _SheetXml:
    def __init__(self, package: Package, document: Any, grid: Grid) -> None:
        self.package, self.document, self.grid = package, document, grid
        self.data = _all(document, "sheetData")[0]
        self.columns = [
            column for group in _children(document.documentElement, "cols") for column in _all(group, "col")
        ]
        self.rows: dict[int, Any] = {}
        self.cells: dict[int, dict[int, Any]] = {}
        row = 0
        for line in _children(self.data, "row"):
            row, column = int(line.getAttribute("r") or row + 1), 0
            line.setAttribute("r", str(row))
            self.rows[row], self.cells[row] = line, {}
            for cell in _children(line, "c"):
                column = cell_at(cell.getAttribute("r"))[1] if cell.hasAttribute("r") else column + 1
                cell.setAttribute("r", address((row, column)))
                self.cells[row][column] = cell

    def cell(self, at: Cell) -> Any:
        row, column = at
        if row not in self.rows:
            self.rows[row], self.cells[row] = _add(self.data, "row", before=_next(self.rows, row)), {}
            self.rows[row].setAttribute("r", str(row))
        if column not in (cells := self.cells[row]):
            if self.rows[row].hasAttribute("spans"):
                self.rows[row].removeAttribute("spans")
            cells[column] = _add(self.rows[row], "c", before=_next(cells, column))
            cells[column].setAttribute("r", address(at))
            for each in self.columns:
                if int(each.getAttribute("min")) <= column <= int(each.getAttribute("max")):
                    cells[column].setAttribute("s", each.getAttribute("style") or "0")
        return cells[column]

    def continue_in(self, row: int, like: Sequence[int]) -> None:
        """By what most runs have, since the last one may be highlighted or typed over."""
        for column in sorted({column for each in like for column in self.cells.get(each, ())}):
            above = [each for each in reversed(like) if column in self.cells.get(each, ())]
            styles = Counter(self.cells[each][column].getAttribute("s") or "0" for each in above)
            style, own = styles.most_common(1)[0][0], self.cells.get(row, {}).get(column)
            percent = self.package.percent_styles
            if (
                own is None
                or own.getAttribute("s") in ("", "0")
                or (style in percent) != (own.getAttribute("s") in percent)
            ):
                self.cell((row, column)).setAttribute("s", style)
            sources = [(each, column) for each in above if (each, column) in self.grid.formulas]
            usual = sources and (sources[0][0] == like[-1] or 2 * len(sources) >= len(like))
            if usual and self.grid[row, column] == "" and (row, column) not in self.grid.formulas:
                self._fill_down(sources[0], (row, column))

    def _fill_down(self, source: Cell, target: Cell) -> None:
        formula = self.grid.formulas[source]
        if not re.search(r"[A-Za-z]", formula):  # "=12.1/50" is a reading worked out by hand, not a rule
            return
        if not self.grid.references(source) and not re.search(r"[\[!]|ROW\(", formula):
            return
        if text := moved(formula, source, target):
            node = _add(self._emptied(target), "f", text)
            if _children(self.cell(source), "f")[0].getAttribute("t") == "array":
                node.setAttribute("t", "array")
                node.setAttribute("ref", address(target))

    def _emptied(self, at: Cell) -> Any:
        cell = self.cell(at)
        if any(f.getAttribute("t") == "shared" and f.firstChild for f in _children(cell, "f")):
            for other, text in self.grid.formulas.items():  # they may lean on this cell's text
                for node in _children(self.cell(other), "f"):
                    if node.getAttribute("t") == "shared":
                        _add(node.parentNode, "f", text, before=node)
                        _remove([node])
        _remove(cell.childNodes)
        for name in set(cell.attributes.keys()) - {"r", "s"}:
            cell.removeAttribute(name)
        return cell

    def put(self, at: Cell, value: Any) -> None:
        cell = self._emptied(at)
        if isinstance(value, Percent):
            value = fraction(value) if cell.getAttribute("s") in self.package.percent_styles else str(value)
        elif (
            cell.getAttribute("s") in self.package.percent_styles and not isinstance(value, str) and abs(value) > 1
        ):
            cell.setAttribute("s", "0")  # 50 would show as 5000%
        if isinstance(value, bool):
            cell.setAttribute("t", "b")
            _add(cell, "v", str(int(value)))
        elif isinstance(value, int | float):
            _add(cell, "v", repr(value))
        elif value != "":
            cell.setAttribute("t", "inlineStr")
            _add(_add(cell, "is"), "t", ILLEGAL_CHARACTERS_RE.sub("", str(value)))


def _next(nodes: dict[int, Any], number: int) -> Any:
    return nodes.get(min((each for each in nodes if each > number), default=0))


def _extend_ranges(document: Any, last: int, new_last: int) -> None:
    """Tables, filters, lists and colour rules that covered the last run cover the new ones."""

    def extended(match: re.Match[str]) -> str:
        first, end = corners(match[0])
        covers = first[0] <= last <= end[0] < new_last
        return f"{address(first)}:{address((new_last, end[1]))}" if covers else match[0]

    if document.documentElement.getAttribute("totalsRowCount") not in ("", "0"):
        return
    for name, attribute in _RANGES.items():
        for node in _all(document, name):
            if node.hasAttribute(attribute):
                node.setAttribute(attribute, _RANGE.sub(extended, node.getAttribute(attribute)))
    for node in _all(document, "sqref"):  # as Excel 2010's additions have it
        node.firstChild.data = _RANGE.sub(extended, node.firstChild.data)


def _ask_for_calculation(package: Package) -> None:
    """And drop the stored order of calculation, which Excel calls damaged if it lists a cell without a formula."""
    book: Any = minidom.parseString(package.parts[package.workbook]).documentElement
    earlier = [node for node in book.childNodes if node.localName in _BEFORE_CALCULATION][-1]
    settings = _children(book, "calcPr") or [_add(book, "calcPr", before=earlier.nextSibling)]
    settings[0].setAttribute("fullCalcOnLoad", "1")
    package.parts[package.workbook] = book.ownerDocument.toxml("utf-8")
    _drop_parts(package, "calcChain")


def _drop_parts(package: Package, kind: str) -> None:
    for name in package.related(package.workbook, kind):
        del package.parts[name]
        for index in (_TYPES, package.links_part(package.workbook)):
            package.parts[index] = re.sub(rb"<[^<>]*%s[^<>]*/>" % kind.encode(), b"", package.parts[index])
