"""An xlsx file as an archive of XML parts, and what it says of its cells beyond their values.

Namespaces are ignored throughout, so that files in the Strict variant of the format are read alike.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple
from xml.dom import minidom
from xml.etree import ElementTree

from openpyxl.formula.tokenizer import TokenizerError
from openpyxl.formula.translate import Translator, TranslatorError

from almab._workbench.sheets.files.cells import UNCALCULATED
from almab._workbench.sheets.files.worksheet import Area, Cell, DeclaredTable, Worksheet, address, cell_at

_TRUE = ("1", "true")
_BUILT_IN_PERCENT_FORMATS = {"9": "0%", "10": "0.00%"}
_MOST_CELLS = 50_000_000  # a grid holds every cell up to its last, so one stray cell could fill the memory


def is_percent_format(code: str) -> bool:
    """Tell whether a number format multiplies by 100. A sign that is quoted or escaped is only a label."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", code)


def copied_formula(formula: str, origin: Cell, target: Cell) -> str:
    """Return a formula as a spreadsheet would copy it to another cell, or "" if it cannot be copied."""
    try:
        copy = Translator(f"={formula}", address(origin)).translate_formula(address(target))
    except (TokenizerError, TranslatorError):
        return ""
    return copy.removeprefix("=")


class _Link(NamedTuple):
    kind: str
    part: str


class Package:
    """The files, called parts, in an xlsx archive.

    Attributes
    ----------
    parts : the contents of each part, by its name
    workbook : the name of the main part
    sheets : the name of each sheet's part, by the sheet's title
    """

    def __init__(self, data: bytes) -> None:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            self.parts = {name: archive.read(name) for name in archive.namelist()}
        self.workbook = self.related("", "officeDocument")[0]
        links = self._links(self.workbook)
        self.sheets = {}
        for sheet in self.parsed(self.workbook).iterfind("{*}sheets/{*}sheet"):
            link_id = next((value for name, value in sheet.items() if name.endswith("}id")), "")
            if link_id:
                self.sheets[sheet.attrib["name"]] = links[link_id].part

    def parsed(self, part: str) -> ElementTree.Element:
        return ElementTree.fromstring(self.parts[part])

    @contextmanager
    def editing(self, part: str) -> Iterator[Any]:
        """Yield a part's document, and store it again if it was changed."""
        document = minidom.parseString(self.parts[part])
        before = document.toxml("utf-8")
        yield document
        after = document.toxml("utf-8")
        if after != before:
            self.parts[part] = after

    @staticmethod
    def links_part(part: str) -> str:
        """Return the name of the part that lists what another part links to."""
        folder, name = posixpath.split(part)
        return posixpath.join(folder, "_rels", f"{name}.rels")

    def _links(self, part: str) -> dict[str, _Link]:
        if self.links_part(part) not in self.parts:
            return {}
        links = {}
        for link in self.parsed(self.links_part(part)):
            target = posixpath.normpath(posixpath.join("/", posixpath.dirname(part), link.attrib["Target"]))
            links[link.attrib["Id"]] = _Link(posixpath.basename(link.attrib["Type"]), target.removeprefix("/"))
        return links

    def related(self, part: str, kind: str) -> list[str]:
        """Return the parts of one kind, such as "table", that a part links to."""
        return [link.part for link in self._links(part).values() if link.kind == kind and link.part in self.parts]

    @cached_property
    def _styles(self) -> ElementTree.Element:
        parts = self.related(self.workbook, "styles")
        return self.parsed(parts[0]) if parts else ElementTree.Element("styleSheet")

    def _styles_with(self, attribute: str, values: set[str]) -> set[str]:
        styles = self._styles.iterfind("{*}cellXfs/{*}xf")
        return {str(number) for number, style in enumerate(styles) if style.get(attribute) in values}

    @cached_property
    def percent_styles(self) -> set[str]:
        """The numbers of the cell styles that show a percentage."""
        formats = dict(_BUILT_IN_PERCENT_FORMATS)
        for custom in self._styles.iterfind("{*}numFmts/{*}numFmt"):
            formats[custom.attrib["numFmtId"]] = custom.get("formatCode", "")
        return self._styles_with(
            "numFmtId", {number for number, code in formats.items() if is_percent_format(code)}
        )

    @cached_property
    def crossed_out_styles(self) -> set[str]:
        """The numbers of the cell styles whose text is struck through."""
        fonts = set()
        for number, font in enumerate(self._styles.iterfind("{*}fonts/{*}font")):
            if any(strike.get("val", "1") in _TRUE for strike in font.iterfind("{*}strike")):
                fonts.add(str(number))
        return self._styles_with("fontId", fonts)

    def to_bytes(self) -> bytes:
        data = io.BytesIO()
        with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in self.parts.items():
                archive.writestr(name, content)
        return data.getvalue()


class XlsxAnnotator:
    """Adds formulas, errors, percentages, tables, and merged, hidden and crossed-out cells to the grids."""

    def __init__(self, data: bytes) -> None:
        self.package = Package(data)
        settings = self.package.parsed(self.package.workbook).iterfind("{*}calcPr")
        self._asks_for_calculation = any(each.get("fullCalcOnLoad") in _TRUE for each in settings)

    def annotate(self, grid: Worksheet) -> None:
        reader = _SheetReader(self.package, grid)
        reader.read()
        for part in self.package.related(self.package.sheets[grid.title], "table"):
            table = self.package.parsed(part)
            has_totals = table.get("totalsRowCount", "0") != "0"
            grid.tables.append(
                DeclaredTable(table.get("displayName", ""), Area.parse(table.attrib["ref"]), has_totals)
            )
        # XlsxWriter saves the value of every formula as 0, and asks the spreadsheet to calculate them.
        if self._asks_for_calculation and set(reader.saved_values.values()) <= {"0", "0.0"}:
            grid.errors |= dict.fromkeys(reader.saved_values, UNCALCULATED)


class _SheetReader:
    """Goes once through a sheet's XML, a row at a time, so that a large sheet needs little memory."""

    def __init__(self, package: Package, grid: Worksheet) -> None:
        self.package = package
        self.grid = grid
        self.saved_values: dict[Cell, str] = {}  # of formulas
        self._shared_formulas: dict[str | None, tuple[str, Cell]] = {}  # by id: the text, and the cell that has it
        self._width = 0
        self._namespace = ""

    def read(self) -> None:
        xml = self.package.parts[self.package.sheets[self.grid.title]]
        row = 0
        for _, element in ElementTree.iterparse(io.BytesIO(xml)):
            tag = element.tag.rpartition("}")[2]
            if tag == "mergeCell":
                self.grid.merged.append(Area.parse(element.attrib["ref"]))
            elif tag == "row" and "spreadsheetDrawing" not in element.tag:  # a shape's anchor has a "row" too
                self._namespace = element.tag.removesuffix(tag)
                row = int(element.get("r", row + 1))
                self._read_row(row, element)
                element.clear()

    def _read_row(self, row: int, row_element: ElementTree.Element) -> None:
        if row_element.get("hidden") in _TRUE:
            self.grid.hidden_rows.add(row)
        column = 0
        for element in row_element:
            column = cell_at(element.attrib["r"])[1] if "r" in element.attrib else column + 1
            has_content = len(element) > 0
            if has_content:
                self._width = max(self._width, column)
                if row * self._width > _MOST_CELLS:
                    corner = address((row, column))
                    raise ValueError(f"the sheet {self.grid.title!r} reaches to {corner}. Clear stray cells")
            self._read_cell((row, column), element)

    def _read_cell(self, cell: Cell, element: ElementTree.Element) -> None:
        """In the format, `s` is a cell's style, `t` its type, `f` its formula and `v` its value."""
        grid = self.grid
        if element.get("s", "0") in self.package.percent_styles:
            grid.percent.add(cell)
        if element.get("s") in self.package.crossed_out_styles:
            grid.crossed_out.add(cell)
        value = element.findtext(f"{self._namespace}v")
        if element.get("t") == "e":
            grid.errors[cell] = value or "#VALUE!"
        formula = element.find(f"{self._namespace}f")
        if formula is None:
            return
        grid.formulas[cell] = self._formula_text(cell, formula)
        gives_empty_text = value == "" and element.get("t") == "str"
        if value:
            self.saved_values[cell] = value
        elif not gives_empty_text:
            grid.errors[cell] = UNCALCULATED

    def _formula_text(self, cell: Cell, formula: ElementTree.Element) -> str:
        """A formula that was filled down is stored once, in its first cell, and shared by the others."""
        shared_id = formula.get("si")
        if formula.text:
            if formula.get("t") == "shared":
                self._shared_formulas[shared_id] = formula.text, cell
            return formula.text
        if shared_id in self._shared_formulas:
            return copied_formula(*self._shared_formulas[shared_id], cell)
        return ""
