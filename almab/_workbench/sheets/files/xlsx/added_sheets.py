"""Put sheets of plain values into an xlsx file, in its XML, so that the user's own sheets stay as they are."""

import itertools
import posixpath
from typing import Any
from xml.dom import minidom
from xml.sax.saxutils import escape

from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from almab._workbench.sheets.files.cells import Percent
from almab._workbench.sheets.files.worksheet import Worksheet, address
from almab._workbench.sheets.files.xlsx.package import Package

_CONTENT_TYPES = "[Content_Types].xml"
_SHEET_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml.worksheet+xml"
_COLUMN_WIDTH = 16  # in characters: room for most names of factors


def with_sheets(data: bytes, grids: list[Worksheet]) -> bytes:
    """The workbook with these sheets after its own. A sheet that has the title of one of them is replaced."""
    if not grids:
        return data
    package = Package(data)
    namespace = _parsed(package, package.workbook).documentElement.namespaceURI
    for grid in grids:
        part = package.sheets.get(grid.title) or _new_part(package, grid.title)
        package.parts[part] = _sheet_xml(grid, namespace).encode()
        package.parts.pop(package.links_part(part), None)
    return package.to_bytes()


def _parsed(package: Package, part: str) -> Any:
    return minidom.parseString(package.parts[part])


def _new_part(package: Package, title: str) -> str:
    """Enter a sheet in the three lists that name a workbook's sheets, and return the name of its part."""
    folder = posixpath.dirname(package.workbook)
    names = (f"worksheets/added{number}.xml" for number in itertools.count(1))
    name = next(name for name in names if posixpath.join(folder, name) not in package.parts)
    part = posixpath.join(folder, name)
    link = f"rId{posixpath.basename(name).removesuffix('.xml')}"

    workbook = _parsed(package, package.workbook)
    sheets = workbook.getElementsByTagNameNS("*", "sheet")
    link_attribute = next(each for each in sheets[0].attributes.values() if each.localName == "id")
    number = 1 + max(int(sheet.getAttribute("sheetId")) for sheet in sheets)
    entry = {"name": title, "sheetId": str(number), link_attribute.name: link}
    entry[f"xmlns:{link_attribute.prefix}"] = link_attribute.namespaceURI
    _append_like(sheets[0], entry)

    links_part = package.links_part(package.workbook)
    links = _parsed(package, links_part)
    relation = {"Id": link, "Type": f"{link_attribute.namespaceURI}/worksheet", "Target": name}
    _append_like(links.getElementsByTagNameNS("*", "Relationship")[0], relation)

    types = _parsed(package, _CONTENT_TYPES)
    content_type = {"PartName": f"/{part}", "ContentType": _SHEET_TYPE}
    _append_like(types.getElementsByTagNameNS("*", "Override")[0], content_type)

    for changed, document in ((package.workbook, workbook), (links_part, links), (_CONTENT_TYPES, types)):
        package.parts[changed] = document.toxml("utf-8")
    return part


def _append_like(sibling: Any, attributes: dict[str, str]) -> None:
    element = sibling.ownerDocument.createElementNS(sibling.namespaceURI, sibling.tagName)
    for name, value in attributes.items():
        element.setAttribute(name, value)
    sibling.parentNode.appendChild(element)


def _sheet_xml(grid: Worksheet, namespace: str) -> str:
    rows = []
    for row, values in enumerate(grid.rows, 1):
        cells = [_cell_xml(address((row, column)), value) for column, value in enumerate(values, 1) if value != ""]
        rows.append(f'<row r="{row}">{"".join(cells)}</row>')
    return (
        f'<?xml version="1.0" encoding="utf-8"?><worksheet xmlns="{namespace}">'
        f'<sheetFormatPr defaultColWidth="{_COLUMN_WIDTH}" defaultRowHeight="15"/>'
        f"<sheetData>{''.join(rows)}</sheetData></worksheet>"
    )


def _cell_xml(reference: str, value: Any) -> str:
    """Text is stored as text, so it cannot run as a formula. So is a percentage, which would need a format."""
    if isinstance(value, int | float) and not isinstance(value, bool | Percent):
        return f'<c r="{reference}"><v>{value}</v></c>'
    text = escape(ILLEGAL_CHARACTERS_RE.sub("", str(value)))
    return f'<c r="{reference}" t="inlineStr"><is><t>{text}</t></is></c>'
