"""CSV, TSV and xlsx files as rows of cells, read as they were saved and written back alike."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from almab._sheets.cells import cleaned, defused, readings

Rows = list[list[Any]]
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NO_DELIMITER = "\x1f"


@dataclass(frozen=True)
class Layout:
    """How a text file was saved. A workbook has no delimiter."""

    delimiter: str = ""
    encoding: str = "utf-8"


def read_rows(path: Path, encoding: str | None, sheet: str | None) -> tuple[Rows, Layout]:
    if not path.is_file():
        raise ValueError(f"There is no file {str(path)!r}.")
    data = path.read_bytes()
    if data.startswith(b"PK\x03\x04"):
        return _workbook_rows(path.name, data, sheet), Layout()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path.name} is an old or locked Excel file. Save it as xlsx or CSV.")
    text, encoding = _decoded(path.name, data, encoding)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        text, delimiter = text[declared.end() :], declared[1]
    else:
        delimiter = max("\t;|,", key=lambda each: _regularity(text[:100_000], each))
        rows = [row for row in _split(text[:100_000], delimiter) if any(row)]
        split = [row for row in rows if len(row) > 1]
        if not split or (len(rows[0]) == 1 and len(split[0]) == 2 and all(map(readings, split[0]))):
            delimiter = _NO_DELIMITER  # one column, perhaps with decimal commas
    rows, reader = [], csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cell.count("\n") and cell.count(delimiter) > 1 for cell in row[-1:]) and text.count('"') % 2:
                raise csv.Error("a quotation mark is never closed")
            rows.append([cleaned(cell) for cell in row])
    except csv.Error as error:
        raise ValueError(f"{path.name}, row {len(rows) + 1}: {error}.") from error
    return rows, Layout("," if delimiter == _NO_DELIMITER else delimiter, encoding)


def _split(text: str, delimiter: str) -> Rows:
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True))


def _regularity(text: str, delimiter: str) -> tuple[bool, int]:
    """Whether `delimiter` splits most rows, and else how many it splits evenly. Commas also occur in numbers."""
    widths = [len(row) for row in _split(text, delimiter) if any(row)]
    even = max(Counter(width for width in widths if width > 1).values(), default=0)
    return delimiter != "," and sum(width > 1 for width in widths) > max(len(widths) * 0.75, 1), even


def _decoded(name: str, data: bytes, encoding: str | None) -> tuple[str, str]:
    encoding = next((marked for mark, marked in _MARKS.items() if data.startswith(mark)), encoding)
    if encoding is None and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"encoding {encoding!r} is unknown.") from error
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"{name} is not {encoding} text: {error}.") from error
        text, encoding = data.decode("cp1252", "replace"), "cp1252"
        # Western text has no runs of accented letters, nor symbols within words; other code pages read so.
        if odd := re.search(r"\ufffd|[À-ÿ]{3}|[¡¢¤¦¨][ã-ÿ]|[^\0-\x7f\s]{4}|[^\W\d][¡-¯³¶¸¹»-¿ˆ˜ƒ†‡][^\W\d]", text):
            line = text[: odd.start()].split("\n")
            column = max(map(line[-1].count, "\t;,")) + 1
            raise ValueError(
                f"{name}, row {len(line)}, column {column}: the code page is unclear. "
                'Save the file as UTF-8, or give it, as in encoding="cp1251".'
            ) from error
    if "\0" in text:
        raise ValueError(f"{name} is not a CSV, TSV or xlsx file.")
    return unicodedata.normalize("NFC", text), encoding or "utf-8"


def _workbook_rows(name: str, data: bytes, sheet: str | None) -> Rows:
    import openpyxl

    def pages(data_only: bool) -> dict[str, Rows]:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
        for page in book.worksheets:
            page.reset_dimensions()  # some programs write a wrong size
        shown = [page for page in book.worksheets if page.sheet_state == "visible" or page.title == sheet]
        return {page.title: [list(row) for row in page.iter_rows(values_only=True)] for page in shown}

    try:
        with warnings.catch_warnings(action="ignore"):
            values = pages(data_only=True)
            formulas = pages(data_only=False) if _has_unworked_formula(data) else values
    except Exception as error:  # a damaged archive fails in many ways
        raise ValueError(f"{name} is not a readable xlsx file: {error}") from error
    filled = [title for title, rows in values.items() if any(cell is not None for row in rows for cell in row)]
    if sheet not in values and (sheet is not None or len(filled) > 1):
        raise ValueError(f"{name} has the sheets {filled}. Choose one with sheet=.")
    title = sheet or (filled or list(values))[0]
    for number, (row, written) in enumerate(zip(values[title], formulas[title], strict=True), 1):
        for column, (cell, formula) in enumerate(zip(row, written, strict=True), 1):
            if cell is None and formula is not None:
                raise ValueError(
                    f"{name}, row {number}, column {column}: a formula has no value. Open and save the file."
                )
    return [[cleaned(cell) for cell in row] for row in values[title]]


def _has_unworked_formula(data: bytes) -> bool:
    """Programs other than spreadsheets save formulas without their values, which would read as empty."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        pages = (archive.read(member) for member in archive.namelist() if member.startswith("xl/worksheets/"))
        return any(
            re.search(rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>', page) for page in pages
        )


def write_rows(path: Path, rows: Rows, layout: Layout, decimal: str) -> None:
    """Write a new file. No text in it can run as a formula."""
    if path.suffix.lower() == ".xlsx":
        data = _workbook_bytes(rows)
    else:
        delimiter = "\t" if path.suffix.lower() == ".tsv" else layout.delimiter or ","
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter).writerows(
            [[_as_text(cell, decimal) for cell in row] for row in rows]
        )
        try:
            data = text.getvalue().encode(layout.encoding)
        except UnicodeEncodeError:
            data = text.getvalue().encode("utf-8-sig")
    with path.open("xb") as file:
        file.write(data)


def _as_text(cell: Any, decimal: str) -> str:
    return repr(cell).replace(".", decimal) if isinstance(cell, float) else defused(str(cell))


def _workbook_bytes(rows: Rows) -> bytes:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book, data = openpyxl.Workbook(), io.BytesIO()
    for number, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            if not isinstance(value, str):
                book.active.cell(number, column, value)
            elif value:
                book.active.cell(number, column, ILLEGAL_CHARACTERS_RE.sub("", value)).data_type = "s"
    book.save(data)
    return data.getvalue()
