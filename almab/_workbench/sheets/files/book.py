"""A user's file, held in memory: a workbook, or a text file as a book of one sheet."""

import os
import re
from collections.abc import Collection
from pathlib import Path

from almab._workbench.sheets.files.delimited import Dialect, read_delimited
from almab._workbench.sheets.files.encoding import decoded
from almab._workbench.sheets.files.worksheet import Worksheet
from almab.core.checks import one_of

File = str | os.PathLike[str]

_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip archive (xlsx, ods), and xls
_OTHER_TEXT_FORMATS = ("<?xml", "<html", "<!doctype", "<table", "%pdf")


class Book:
    """The sheets of a file. Its kind is told from its bytes, since file names often mislead.

    `words` that the file should hold, such as the factors' names, help to tell its code page.

    Attributes
    ----------
    kind : "text", "xlsx", "ods" or "xls"
    grids : the sheets
    dialect : how a text file is written
    remark : a sentence for the report if a code page was guessed, and otherwise ""
    """

    def __init__(
        self,
        name: str,
        data: bytes,
        decimal: str | None = None,
        encoding: str | None = None,
        words: Collection[str] = (),
    ) -> None:
        one_of("decimal", decimal, (None, ".", ","))
        self.name = name
        self.data = data
        self.decimal = decimal
        self.dialect = Dialect()
        self.remark = ""
        if data.startswith(_WORKBOOK_SIGNATURES):
            from almab._workbench.sheets.files.workbooks import read_workbook  # openpyxl is slow to import

            self.kind, self.grids = read_workbook(name, data)
        else:
            self.kind = "text"
            self.grids = [self._read_text(encoding, words)]

    def _read_text(self, given_encoding: str | None, words: Collection[str]) -> Worksheet:
        text, encoding = decoded(self.name, self.data, given_encoding, words)
        if text.lstrip().lower().startswith(_OTHER_TEXT_FORMATS):
            raise ValueError(f"{self.name} is not a CSV or TSV file, nor a workbook. Save it as xlsx or CSV.")
        if not given_encoding and not encoding.startswith("utf"):
            sample = next(word for word in re.split("[ ;,]", text) if not word.isascii())
            self.remark = f"{self.name} was read as {encoding} text, as in {sample.strip()[:20]!r}."
        if not given_encoding and encoding == "utf-8" and text.isascii():
            encoding = "ascii"  # so that the file gets a byte-order mark if we add other characters to it
        rows, self.dialect = read_delimited(self.name, text, encoding)
        return Worksheet(rows=rows)

    @property
    def filled(self) -> list[Worksheet]:
        """The sheets that are visible and hold something."""
        visible = [grid for grid in self.grids if grid.visible]
        return [grid for grid in visible if any(cell != "" for row in grid.rows for cell in row)]


def name_and_bytes(path: File) -> tuple[str, bytes]:
    if not isinstance(path, str | os.PathLike) or not Path(path).expanduser().is_file():
        raise ValueError(f"There is no file {str(path)[:200]!r}.")
    file = Path(path).expanduser()
    return file.name, file.read_bytes()
