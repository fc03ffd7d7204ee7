"""Split the merged cells that are typed into. A spreadsheet shows only the first cell of a merged area."""

from xml.dom import minidom

from almab._workbench.sheets.files.worksheet import Area, Cell, Edits, Worksheet
from almab._workbench.sheets.files.xlsx.package import Package
from almab._workbench.sheets.files.xlsx.xml_nodes import descendants, remove


def area_hiding(grid: Worksheet, cell: Cell) -> Area | None:
    """The merged area that a cell lies in, unless it is the first cell there."""
    row, column = cell
    for area in grid.merged:
        if row in area.rows and column in area.columns and cell != (area.top, area.left):
            return area
    return None


def copies_for_rows(area: Area, grid: Worksheet, edits: Edits) -> Edits:
    """The edits by which each row of an area keeps the value that it shares now, after the `edits` so far."""
    first = (area.top, area.left)
    shared = edits.get(first, grid[first])
    return {(row, area.left): shared for row in area.rows[1:]}


def unmerged(data: bytes, title: str, areas: set[Area]) -> bytes:
    """The xlsx workbook in which these areas of one sheet are no longer merged."""
    if not areas:
        return data
    package = Package(data)
    part = package.sheets[title]
    sheet = minidom.parseString(package.parts[part])
    remove(node for node in descendants(sheet, "mergeCell") if Area.parse(node.getAttribute("ref")) in areas)
    remaining = len(descendants(sheet, "mergeCell"))
    for listing in descendants(sheet, "mergeCells"):
        listing.setAttribute("count", str(remaining))
        if not remaining:  # the format forbids an empty list
            remove([listing])
    package.parts[part] = sheet.toxml("utf-8")
    return package.to_bytes()
