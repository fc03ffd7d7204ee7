"""CSV and TSV files, read as they were saved and written back alike."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from almab._workbench.sheets.files.cells import as_text, cleaned, decimal_marks, escape_formula, readings
from almab._workbench.sheets.files.worksheet import Rows

_DELIMITERS = "\t;|,"  # the first wins a tie
_NO_DELIMITER = "\x1f"  # a character that no text holds, for a file of one column
_DECLARATION = re.compile(r'"?sep=(.)"?[;,\t]*(?=[\r\n])')
_SAMPLE_LENGTH = 100_000  # characters: enough rows to tell the delimiter, and quick to split four ways
_LONGEST_PREAMBLE = 50  # rows of titles and remarks above the header
_MOST_ROWS = 0.75  # the share of rows that a delimiter must split; titles and remarks make up the rest


@dataclass(frozen=True)
class Dialect:
    """How a text file is written. `declared`: its first line is Excel's "sep=;", which is read as empty."""

    delimiter: str = ","
    encoding: str = "utf-8-sig"
    newline: str = "\r\n"
    declared: bool = False


def read_delimited(name: str, text: str, encoding: str) -> tuple[Rows, Dialect]:
    declaration = _DECLARATION.match(text)
    if declaration:
        text = text[declaration.end() :]
    has_odd_quote = text.count('"') % 2 == 1
    rows: Rows = []
    try:
        delimiter = declaration[1] if declaration else _detect_delimiter(text[:_SAMPLE_LENGTH])
        for row in _split(text, delimiter):
            if has_odd_quote and row and _holds_further_rows(row[-1], delimiter):
                raise csv.Error("a quotation mark is never closed")
            rows.append([cleaned(cell) for cell in row])
    except csv.Error as error:
        raise ValueError(f"{name}, row {len(rows) + 1}: {error}.") from error
    newline = re.search(r"\r\n?|\n", text)
    dialect = Dialect(
        delimiter=Dialect.delimiter if delimiter == _NO_DELIMITER else delimiter,
        encoding=encoding,
        newline=newline[0] if newline else Dialect.newline,
        declared=bool(declaration),
    )
    return rows, dialect


def _split(text: str, delimiter: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _holds_further_rows(cell: str, delimiter: str) -> bool:
    return delimiter in cell and ("\n" in cell or "\r" in cell)


def _detect_delimiter(text: str) -> str:
    tables = {delimiter: [row for row in _split(text, delimiter) if any(row)] for delimiter in _DELIMITERS}
    delimiter = max(tables, key=lambda each: _regularity(tables[each], each))
    # Lists of options can fill most rows with bars or semicolons. Then the delimiter is the one in the header.
    header_rows = {each: _header_position(rows) for each, rows in tables.items()}
    earliest = min(header_rows, key=lambda each: header_rows[each])
    if _splits_above(tables, earliest, header_rows[earliest], delimiter):
        delimiter = earliest
    rows = tables[delimiter]
    first_split = next((row for row in rows if len(row) > 1), None)
    if first_split is None:
        return _NO_DELIMITER
    splits_only_decimals = len(rows[0]) == 1 and len(first_split) == 2 and all(map(readings, first_split))
    return _NO_DELIMITER if splits_only_decimals else delimiter


def _header_position(rows: Rows) -> int:
    """Return the position of the first row of words that heads a table, or the number of rows if none does."""
    widths = [len(row) for row in rows]
    for position, row in enumerate(rows[:_LONGEST_PREAMBLE]):
        below = widths[position + 1 :]
        if len(row) < 2 or any(map(readings, row)) or not below:
            continue
        if below[0] > 1 and max(below) <= len(row) and sum(width > 1 for width in below) > _MOST_ROWS * len(below):
            return position
    return len(rows)


def _splits_above(tables: dict[str, Rows], delimiter: str, header: int, rival: str) -> bool:
    """Tell whether `delimiter` finds a header that `rival` does not split, and cuts no decimal commas to do so."""
    rival_rows = tables[rival]
    if header >= min(len(tables[delimiter]), len(rival_rows)) or len(rival_rows[header]) > 1:
        return False
    return delimiter != "," or "," not in decimal_marks(cell.strip() for row in rival_rows for cell in row)


def _regularity(rows: Rows, delimiter: str) -> tuple[bool, int]:
    """Rank a delimiter by whether it splits most rows, and then by how many it splits to the same width.

    A comma is ranked by the second alone, since commas also occur in numbers.
    """
    widths = [len(row) for row in rows if len(row) > 1]
    splits_most = delimiter != "," and len(widths) > max(_MOST_ROWS * len(rows), 1)
    return splits_most, max(Counter(widths).values(), default=0)


def delimited_bytes(rows: Rows, dialect: Dialect, decimal: str) -> bytes:
    """Return the rows as a text file, in which no text can run as a formula."""
    lines = [_line(row, dialect.delimiter, decimal) for row in rows]
    if dialect.declared:
        lines[0] = f"sep={dialect.delimiter}"
    text = "".join(line + dialect.newline for line in lines)
    try:
        return text.encode(dialect.encoding)
    except UnicodeEncodeError:
        return text.encode("utf-8-sig")  # without the byte-order mark, Excel takes UTF-8 for a code page


def _line(row: list[object], delimiter: str, decimal: str) -> str:
    cells = [escape_formula(cell) if isinstance(cell, str) else as_text(cell, decimal) for cell in row]
    line = io.StringIO()
    csv.writer(line, delimiter=delimiter).writerow(cells)
    return line.getvalue().removesuffix("\r\n")
