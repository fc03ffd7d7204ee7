"""Keep every range in an xlsx workbook right when new runs are added to one of its sheets.

Two things happen to a range. If rows are inserted, whatever lies below them moves down, as in a spreadsheet.
And a range that was meant for the runs, such as a filter or a chart's series, grows to take in the new ones.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from almab._workbench.sheets.files.worksheet import Area, Cell, address, cell_at, overlap
from almab._workbench.sheets.files.xlsx.package import Package, copied_formula
from almab._workbench.sheets.files.xlsx.xml_nodes import (
    children,
    descendants,
    remove_attributes,
    set_text,
    text_of,
)

Change = Callable[[Area], Area]

_LAST_ROW = 1_048_576  # of any sheet
_CELL = r"\$?[A-Z]{1,3}\$?\d+"
_RANGE = rf"{_CELL}(?::{_CELL})?"
_FORMULA_TOKEN = re.compile(
    rf"""
      "[^"]*"                                           # text, which only looks like a reference
    | (?<![\w.\]])
      (?P<sheet>(?:'(?:[^']|'')+'|(?:\[\d+\])?[\w.]+(?::[\w.]+)?)!)?
      (?P<reference>{_RANGE}|\$?\d+:\$?\d+)            # B2, B2:D9, or the whole rows 2:9
      (?![\w.(\[!])                                     # but not the start of a name, such as LOG10(
    | '(?:[^']|'')*'
    | \[[^\[\]]*\]                                      # the name of a table's column
    """,
    re.VERBOSE,
)
# Elements whose text is a formula that serves a format, a list or a table's column.
_RULE_FORMULAS = ("formula", "formula1", "formula2", "calculatedColumnFormula")
# Attributes that hold addresses on their own sheet. The last two are the inputs of a what-if table.
_ADDRESS_ATTRIBUTES = ("ref", "sqref", "r1", "r2")
_SORTS_AND_FILTERS = ("autoFilter", "sortState", "sortCondition")
_FORMATS_AND_LISTS = ("conditionalFormatting", "dataValidation", "ignoredError", "protectedRange")
# Pictures, charts and the boxes of notes are anchored by rows that count from 0.
_ANCHOR_ROW = re.compile(rb"(<(?:\w+:)?[Rr]ow>\s*)(\d+)(?=\s*</(?:\w+:)?[Rr]ow>)")
_NOTE_ANCHOR = re.compile(rb"(<(?:\w+:)?Anchor>)([\d\s,]+)")
_ROWS_IN_NOTE_ANCHOR = (2, 6)  # of its eight numbers, these are the top and the bottom


@dataclass(frozen=True)
class Growth:
    """How the table of results grows.

    Attributes
    ----------
    runs : the area of the old runs, or of the first new one if there are none
    new_bottom : the row of the last new run
    inserted : the rows that are inserted to make room, if any. They lie between the two.
    tables : the areas of the declared tables that hold the runs
    """

    runs: Area
    new_bottom: int
    inserted: range = range(0)
    tables: tuple[Area, ...] = ()

    def moved_row(self, row: int) -> int:
        if row < self.inserted.start:
            return row
        return min(row + len(self.inserted), _LAST_ROW)

    def moved(self, area: Area) -> Area:
        return area._replace(top=self.moved_row(area.top), bottom=self.moved_row(area.bottom))

    def grown(self, area: Area) -> Area:
        """Move an area, and extend it over the new runs if it covered the last old one."""
        moved = self.moved(area)
        if self.runs.bottom in area.rows and overlap(area.columns, self.runs.columns):
            return moved._replace(bottom=max(moved.bottom, self.new_bottom))
        return moved

    def grown_if_all_runs(self, area: Area) -> Area:
        """Move an area, and extend it only if it is a range of all the runs, rather than a chosen few."""
        is_all_runs = area.top <= self.runs.top and area.top < area.bottom
        return self.grown(area) if is_all_runs else self.moved(area)


def grow_ranges(package: Package, title: str, sheet: Any, growth: Growth) -> None:
    """Update `sheet`, which is the document of the sheet with this `title`, and all that refers to it."""
    part = package.sheets[title]
    _update_sheet(sheet, title, growth)
    for table in package.related(part, "table"):
        with package.editing(table) as document:
            _update_table(document, title, growth)
    _update_names(package, title, growth)
    _update_charts_and_pivots(package, title, growth)
    for other in set(package.sheets.values()) - {part}:
        xml = package.parts[other]  # a large sheet is slow to parse, and most have nothing to change
        if b"sparkline" in xml or (growth.inserted and b"!" in xml):
            with package.editing(other) as document:
                _update_formulas(document, title, growth, is_local=False)
    if growth.inserted:
        _move_attachments(package, part, growth)


# References


def _changed_reference(reference: str, change: Change) -> str:
    """Change the rows of a reference such as "$B$2:D9" or "2:9", and keep the rest of its spelling."""
    ends = reference.split(":")
    plain = reference.replace("$", "")
    if plain[0].isdigit():
        plain = "A{}:XFD{}".format(*plain.split(":"))
    area = change(Area.parse(plain))
    first = re.sub(r"\d+", str(area.top), ends[0])
    last = re.sub(r"\d+", str(area.bottom), ends[-1])
    return first if len(ends) == 1 and first == last else f"{first}:{last}"


def changed_formula(
    formula: str, title: str, is_local: bool, fixed: Change, relative: Change | None = None
) -> str:
    """Change a formula's references to the sheet with this `title`, which is its own sheet if it `is_local`.

    `relative`, if given, is the change for references whose last row has no $, and so differs from cell to cell.
    """

    def changed(token: re.Match[str]) -> str:
        reference, prefix = token["reference"], token["sheet"] or ""
        sheet = prefix.removesuffix("!").removeprefix("'").removesuffix("'").replace("''", "'")
        is_ours = sheet.casefold() == title.casefold() if prefix else is_local
        if not reference or not is_ours:
            return token[0]
        is_relative = not re.search(r"\$\d+$", reference)
        return prefix + _changed_reference(reference, relative if relative and is_relative else fixed)

    return _FORMULA_TOKEN.sub(changed, formula)


# Sheets and their tables


def _update_sheet(document: Any, title: str, growth: Growth) -> None:
    _update_formulas(document, title, growth, is_local=True)
    lists = " ".join(
        text_of(holder) for node in descendants(document, "dataValidation") for holder in _holders(node)
    )
    list_areas = [Area.parse(text.replace("$", "")) for text in re.findall(_RANGE, lists)]

    def grown_list(area: Area) -> Area:
        """A cell may have only one list of allowed values, so a list stops above the next."""
        grown = growth.grown(area)
        below = [other for other in list_areas if other.top > area.bottom and overlap(other.columns, area.columns)]
        return grown._replace(bottom=min([grown.bottom, *(growth.moved_row(other.top) - 1 for other in below)]))

    for node in descendants(document, "*"):
        if node.localName == "dataValidation":
            _change_addresses(node, grown_list)
        elif node.localName in (*_FORMATS_AND_LISTS, *_SORTS_AND_FILTERS):
            _change_addresses(node, growth.grown)
        elif growth.inserted and node.localName != "selection":  # merged cells, links, a sparkline's own cell
            _change_addresses(node, growth.moved)
    if growth.inserted:
        _move_rows(document, growth)


def _holders(node: Any) -> list[Any]:
    """Return the attributes that have a node's addresses, or the child that has them in Excel 2010's additions."""
    attributes = [node.getAttributeNode(name) for name in _ADDRESS_ATTRIBUTES if node.hasAttribute(name)]
    return [*attributes, *children(node, "sqref")]


def _change_addresses(node: Any, change: Change) -> None:
    """Change a node's list of ranges, such as "A2:A9 C2:C9"."""
    for holder in _holders(node):
        set_text(holder, re.sub(_RANGE, lambda found: _changed_reference(found[0], change), text_of(holder)))


def _move_rows(document: Any, growth: Growth) -> None:
    """Renumber the rows and cells, whose addresses must be explicit, and the page breaks."""
    for node in descendants(document, "row"):
        if node.parentNode.localName != "sheetData":  # the anchor of a button or a check box
            set_text(node, str(_moved_anchor(int(text_of(node)), growth)))
            continue
        row = growth.moved_row(int(node.getAttribute("r")))
        node.setAttribute("r", str(row))
        for cell in children(node, "c"):
            _, column = cell_at(cell.getAttribute("r"))
            cell.setAttribute("r", address((row, column)))
    for breaks in descendants(document, "rowBreaks"):
        for page_break in children(breaks, "brk"):
            page_break.setAttribute("id", str(_moved_anchor(int(page_break.getAttribute("id") or 0), growth)))


def _update_formulas(document: Any, title: str, growth: Growth, is_local: bool) -> None:
    """Update a sheet's formulas. A cell's formula keeps its meaning, and only totals take in the new runs."""
    for node in descendants(document, "*"):
        is_cell_formula = node.localName == "f" and node.parentNode.localName == "c"
        if node.localName in ("f", *_RULE_FORMULAS) and not is_cell_formula:
            is_series = node.parentNode.localName in ("sparkline", "sparklineGroup")
            relative = None if is_series else growth.moved
            set_text(node, changed_formula(text_of(node), title, is_local, growth.grown_if_all_runs, relative))
    if not growth.inserted:
        return
    unshare_formulas(document)
    for cell, node in _cell_formulas(document):
        row, column = cell
        is_total = is_local and row >= growth.inserted.start and column in growth.runs.columns
        change = growth.grown_if_all_runs if is_total else growth.moved
        set_text(node, changed_formula(text_of(node), title, is_local, change))
    for link in descendants(document, "hyperlink"):
        if link.hasAttribute("location"):
            link.setAttribute(
                "location", changed_formula(link.getAttribute("location"), title, is_local, growth.moved)
            )


def _cell_formulas(document: Any) -> Iterator[tuple[Cell, Any]]:
    for cell, element in addressed_cells(document):
        for formula in children(element, "f"):
            yield cell, formula


def addressed_cells(document: Any) -> Iterator[tuple[Cell, Any]]:
    """Yield each cell of a sheet and its element. An address that the file left to the order is made explicit."""
    row = 0
    for sheet_data in children(document.documentElement, "sheetData"):
        for row_element in children(sheet_data, "row"):
            row = int(row_element.getAttribute("r") or row + 1)
            row_element.setAttribute("r", str(row))
            column = 0
            for element in children(row_element, "c"):
                column = cell_at(element.getAttribute("r"))[1] if element.hasAttribute("r") else column + 1
                element.setAttribute("r", address((row, column)))
                yield (row, column), element


def unshare_formulas(document: Any) -> None:
    """Give each cell its own copy of a formula that is stored once for many, so that it can be changed alone."""
    originals: dict[str, tuple[str, Cell]] = {}
    for cell, node in _cell_formulas(document):
        if node.getAttribute("t") != "shared":
            continue
        if text_of(node):
            originals[node.getAttribute("si")] = text_of(node), cell
        elif node.getAttribute("si") in originals:
            set_text(node, copied_formula(*originals[node.getAttribute("si")], cell) or "#REF!")
        remove_attributes(node, ("t", "si", "ref"))


def _update_table(document: Any, title: str, growth: Growth) -> None:
    """Grow the table that holds the runs, with its filter. Any other table only moves."""
    holds_runs = Area.parse(document.documentElement.getAttribute("ref")) in growth.tables
    change = growth.grown if holds_runs else growth.moved
    for node in descendants(document, "*"):
        _change_addresses(node, change)
        if growth.inserted and node.localName == "totalsRowFormula":
            set_text(node, changed_formula(text_of(node), title, True, growth.grown_if_all_runs))
        elif growth.inserted and node.localName == "calculatedColumnFormula":
            set_text(node, changed_formula(text_of(node), title, True, growth.moved))


# The rest of the workbook


def _update_names(package: Package, title: str, growth: Growth) -> None:
    """Update the defined names, among which are the print area and the range of the sheet's filter."""
    with package.editing(package.workbook) as document:
        for node in descendants(document, "definedName"):
            name = node.getAttribute("name")
            if changed_formula(text_of(node), title, False, growth.grown) == text_of(node):
                continue  # it has nothing to do with the runs
            if name in ("_xlnm.Print_Area", "_xlnm._FilterDatabase"):
                change = growth.grown
            elif name.startswith("_xlnm.") or _is_used_with_fixed_range(package, name):
                change = growth.moved
            else:
                change = growth.grown_if_all_runs
            set_text(node, changed_formula(text_of(node), title, False, change, growth.moved))


def _is_used_with_fixed_range(package: Package, name: str) -> bool:
    """Tell whether a formula such as SUMPRODUCT(Yields, B2:B9) would break if only the name grew."""
    encoded = re.escape(name.encode())
    with_name = re.compile(
        rb"<(?:\w+:)?f(?: [^<>]*)?>([^<]*(?<![\w.])%s(?![\w.(!])[^<]*)" % encoded, re.IGNORECASE
    )
    formulas = [formula for part in package.sheets.values() for formula in with_name.findall(package.parts[part])]
    return any(re.search(f"{_CELL}:{_CELL}".encode(), formula) for formula in formulas)


def _update_charts_and_pivots(package: Package, title: str, growth: Growth) -> None:
    for sheet in package.sheets.values():
        for drawing in package.related(sheet, "drawing"):
            for chart in [*package.related(drawing, "chart"), *package.related(drawing, "chartEx")]:
                with package.editing(chart) as document:
                    for node in descendants(document, "f"):
                        set_text(node, changed_formula(text_of(node), title, False, growth.grown_if_all_runs))
    for cache in package.related(package.workbook, "pivotCacheDefinition"):
        with package.editing(cache) as document:
            for source in descendants(document, "worksheetSource"):
                is_in_other_file = any(name.endswith(":id") for name, _ in source.attributes.items())
                if source.getAttribute("sheet") == title and not is_in_other_file:
                    _change_addresses(source, growth.grown_if_all_runs)


def _move_attachments(package: Package, sheet: str, growth: Growth) -> None:
    """Move the notes, pivot tables, pictures and charts that lie on the sheet."""
    for kind in ("comments", "threadedComment", "pivotTable"):
        for part in package.related(sheet, kind):
            with package.editing(part) as document:
                for node in descendants(document, "*"):
                    _change_addresses(node, growth.moved)

    def moved_anchor(found: re.Match[bytes]) -> bytes:
        return b"%s%d" % (found[1], _moved_anchor(int(found[2]), growth))

    def moved_note(found: re.Match[bytes]) -> bytes:
        numbers = [int(number) for number in re.findall(rb"\d+", found[2])]
        moved = [_moved_anchor(n, growth) if at in _ROWS_IN_NOTE_ANCHOR else n for at, n in enumerate(numbers)]
        return found[1] + ", ".join(map(str, moved)).encode()

    # These are changed as text, since the old format of notes is often not well-formed XML.
    for part in [*package.related(sheet, "drawing"), *package.related(sheet, "vmlDrawing")]:
        package.parts[part] = _NOTE_ANCHOR.sub(moved_note, _ANCHOR_ROW.sub(moved_anchor, package.parts[part]))


def _moved_anchor(row_from_zero: int, growth: Growth) -> int:
    return growth.moved_row(row_from_zero + 1) - 1
