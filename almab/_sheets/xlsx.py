"""What an xlsx file says of its cells beyond their values. Namespaces are ignored, so Strict files read alike."""

import io
import posixpath
import re
import zipfile
from contextlib import suppress
from xml.etree import ElementTree

from openpyxl.formula.tokenizer import TokenizerError
from openpyxl.formula.translate import Translator, TranslatorError

from almab._sheets.cells import UNWORKED
from almab._sheets.grid import Cell, Grid, address, cell_at, corners

_TRUE = ("1", "true")
_MOST_CELLS = 50_000_000


def is_percent_format(code: str) -> bool:
    """A sign in quotes, or escaped, is only a label."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", code)


def moved(formula: str, origin: Cell, target: Cell) -> str:
    """As if copied; nothing if it cannot be."""
    with suppress(TokenizerError, TranslatorError):
        return Translator(f"={formula}", address(origin)).translate_formula(address(target))[1:]
    return ""


class Package:
    """`parts` are the archive's files; `sheets` names the one of each sheet."""

    def __init__(self, data: bytes) -> None:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            self.parts = {name: archive.read(name) for name in archive.namelist()}
        self.workbook = self.related("", "officeDocument")[0]
        book, links = ElementTree.fromstring(self.parts[self.workbook]), self._links(self.workbook)
        self.sheets = {
            sheet.attrib["name"]: links[next(v for k, v in sheet.items() if k.endswith("}id"))][1]
            for sheet in book.iterfind("{*}sheets/{*}sheet")
            if any(k.endswith("}id") and v for k, v in sheet.items())
        }
        self._asks_for_calculation = any(
            each.get("fullCalcOnLoad") in _TRUE for each in book.iterfind("{*}calcPr")
        )
        self.percent_styles, self.crossed_styles = set[str](), set[str]()
        for part in self.related(self.workbook, "styles"):
            self._read_styles(ElementTree.fromstring(self.parts[part]))

    @staticmethod
    def links_part(part: str) -> str:
        return posixpath.join(posixpath.dirname(part), "_rels", f"{posixpath.basename(part)}.rels")

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        folder = posixpath.dirname(part)
        return {
            link.attrib["Id"]: (
                link.attrib["Type"],
                posixpath.normpath(posixpath.join("/", folder, link.attrib["Target"]))[1:],
            )
            for link in ElementTree.fromstring(self.parts.get(self.links_part(part), b"<none/>"))
        }

    def related(self, part: str, kind: str) -> list[str]:
        return [to for link, to in self._links(part).values() if link.endswith(f"/{kind}") and to in self.parts]

    def _read_styles(self, styles: ElementTree.Element) -> None:
        codes = {"9": "0%", "10": "0.00%"}
        codes |= {f.attrib["numFmtId"]: f.get("formatCode", "") for f in styles.iterfind("{*}numFmts/{*}numFmt")}
        fonts = enumerate(styles.iterfind("{*}fonts/{*}font"))
        crossed = {
            str(n) for n, font in fonts for mark in font.iterfind("{*}strike") if mark.get("val", "1") in _TRUE
        }
        for number, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
            if is_percent_format(codes.get(style.get("numFmtId", ""), "")):
                self.percent_styles.add(str(number))
            if style.get("fontId") in crossed:
                self.crossed_styles.add(str(number))

    def mark(self, grid: Grid) -> None:
        shared: dict[str | None, tuple[str, Cell]] = {}
        saved: dict[Cell, str] = {}
        row = widest = 0
        for _, element in ElementTree.iterparse(io.BytesIO(self.parts[self.sheets[grid.title]])):
            space, _, tag = element.tag.rpartition("}")
            if tag == "mergeCell":
                grid.merged.append(corners(element.attrib["ref"]))
            if tag != "row" or "spreadsheetDrawing" in space:
                continue
            row, column = int(element.get("r", row + 1)), 0
            if element.get("hidden") in _TRUE:
                grid.hidden_rows.add(row)
            for cell in element:
                column = cell_at(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
                if len(cell) and row * (widest := max(widest, column)) > _MOST_CELLS:
                    raise ValueError(
                        f"the sheet {grid.title!r} reaches to {address((row, column))}. Clear stray cells"
                    )
                self._mark_cell(grid, (row, column), cell, f"{space}}}", shared, saved)
            element.clear()
        # XlsxWriter saves every formula as 0, and asks the spreadsheet to calculate them.
        if self._asks_for_calculation and set(saved.values()) <= {"0", "0.0"}:
            grid.errors |= dict.fromkeys(saved, UNWORKED)

    def _mark_cell(
        self,
        grid: Grid,
        at: Cell,
        cell: ElementTree.Element,
        space: str,
        shared: dict[str | None, tuple[str, Cell]],
        saved: dict[Cell, str],
    ) -> None:
        if cell.get("s", "0") in self.percent_styles:
            grid.percent.add(at)
        if cell.get("s") in self.crossed_styles:
            grid.crossed_out.add(at)
        if cell.get("t") == "e":
            grid.errors[at] = cell.findtext(f"{space}v") or "#VALUE!"
        if (formula := cell.find(f"{space}f")) is None:
            return
        if formula.text and formula.get("t") == "shared":
            shared[formula.get("si")] = formula.text, at
        grid.formulas[at] = formula.text or (
            moved(*shared[formula.get("si")], at) if formula.get("si") in shared else ""
        )
        value = cell.findtext(f"{space}v")
        if value:
            saved[at] = value
        elif value is None or cell.get("t") != "str":
            grid.errors[at] = UNWORKED
