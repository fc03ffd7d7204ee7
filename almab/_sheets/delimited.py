"""CSV and TSV files, read as they were saved and written back alike."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass

from almab._sheets.cells import as_text, cleaned, defused, readings
from almab._sheets.grid import Rows

_NO_DELIMITER = "\x1f"


@dataclass(frozen=True)
class Dialect:
    """`declared` is whether the first line is Excel's "sep=;". It counts as an empty row."""

    delimiter: str = ","
    encoding: str = "utf-8-sig"
    newline: str = "\r\n"
    declared: bool = False


def read_delimited(name: str, text: str, encoding: str) -> tuple[Rows, Dialect]:
    rows: Rows = []
    try:
        if declared := re.match(r'"?sep=(.)"?[;,\t]*(?=[\r\n])', text):
            text = text[declared.end() :]
        delimiter = declared[1] if declared else _delimiter(text[:100_000])
        for row in csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True):
            if any(re.search("[\r\n]", cell) and delimiter in cell for cell in row[-1:]) and text.count('"') % 2:
                raise csv.Error("a quotation mark is never closed")
            rows.append([cleaned(cell) for cell in row])
    except csv.Error as error:
        raise ValueError(f"{name}, row {len(rows) + 1}: {error}.") from error
    newline = re.search(r"\r\n?|\n", text)
    return rows, Dialect(
        delimiter.replace(_NO_DELIMITER, ","), encoding, newline[0] if newline else "\r\n", bool(declared)
    )


def _delimiter(text: str) -> str:
    delimiter = max("\t;|,", key=lambda each: _regularity(text, each))
    rows = _split(text, delimiter)
    split = [row for row in rows if len(row) > 1]
    if not split or (len(rows[0]) == 1 and len(split[0]) == 2 and all(map(readings, split[0]))):
        return _NO_DELIMITER  # one column, perhaps with decimal commas
    return delimiter


def _split(text: str, delimiter: str) -> Rows:
    return list(filter(any, csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)))


def _regularity(text: str, delimiter: str) -> tuple[bool, int]:
    """Whether `delimiter` splits most rows, and else how many it splits evenly. Commas also occur in numbers."""
    widths = list(map(len, _split(text, delimiter)))
    even = max(Counter(width for width in widths if width > 1).values(), default=0)
    return delimiter != "," and sum(width > 1 for width in widths) > max(len(widths) * 0.75, 1), even


def delimited_bytes(rows: Rows, dialect: Dialect, decimal: str) -> bytes:
    """No text in it can run as a formula."""
    lines = [f"sep={dialect.delimiter}"] * dialect.declared
    for row in rows[dialect.declared :]:
        cells = [defused(cell) if isinstance(cell, str) else as_text(cell, decimal) for cell in row]
        csv.writer(line := io.StringIO(), delimiter=dialect.delimiter).writerow(cells)
        lines.append(line.getvalue().removesuffix("\r\n"))
    text = dialect.newline.join([*lines, ""])
    try:
        return text.encode(dialect.encoding)
    except UnicodeEncodeError:
        return text.encode("utf-8-sig")  # without the mark, Excel takes UTF-8 for a code page
