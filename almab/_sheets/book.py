"""A user's file, held in memory: a workbook, or a text file as one sheet."""

import os
from collections.abc import Collection
from pathlib import Path

from almab._checks import one_of
from almab._sheets.delimited import Dialect, read_delimited
from almab._sheets.encoding import decoded
from almab._sheets.grid import Grid

File = str | os.PathLike[str]


class Book:
    """`kind` is "text", "xlsx", "ods" or "xls". `words` that the file should hold help to tell its code page."""

    def __init__(
        self,
        name: str,
        data: bytes,
        decimal: str | None = None,
        encoding: str | None = None,
        words: Collection[str] = (),
    ) -> None:
        one_of("decimal", decimal, (None, ".", ","))
        self.name, self.data, self.decimal, self.dialect, self.remark = name, data, decimal, Dialect(), ""
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            from almab._sheets.workbooks import read_workbook  # openpyxl is slow to import

            self.kind, self.grids = read_workbook(name, data)
            return
        text, found = decoded(name, data, encoding, words)
        if text.lstrip().lower().startswith(("<?xml", "<html", "<!doctype", "<table", "%pdf")):
            raise ValueError(f"{name} is not a CSV or TSV file, nor a workbook. Save it as xlsx or CSV.")
        if not encoding and not found.startswith("utf"):
            example = next(
                word for word in text.replace(";", " ").replace(",", " ").split(" ") if not word.isascii()
            )
            self.remark = f"{name} was read as {found} text, as in {example.strip()[:20]!r}."
        rows, self.dialect = read_delimited(
            name, text, "ascii" if found == "utf-8" and text.isascii() and not encoding else found
        )
        self.kind, self.grids = "text", [Grid(rows=rows)]

    @property
    def filled(self) -> list[Grid]:
        return [
            grid for grid in self.grids if grid.visible and any(cell != "" for row in grid.rows for cell in row)
        ]


def name_and_bytes(path: File) -> tuple[str, bytes]:
    if not isinstance(path, str | os.PathLike) or not (file := Path(path).expanduser()).is_file():
        raise ValueError(f"There is no file {str(path)[:200]!r}.")
    return file.name, file.read_bytes()
