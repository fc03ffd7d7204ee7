"""Find the table in a sheet, and read its columns."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from almab._checks import one_of
from almab._sheets.cells import decimal_marks, is_missing, readings
from almab._sheets.files import read_rows


def read_table(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file as people save them.

    Encoding, delimiter, decimal mark and header row are found from the file. Where it is
    ambiguous, a ValueError names the row and column, and `decimal`, `encoding` or `sheet` settles it.
    """
    return Sheet(path, decimal, encoding, sheet).frame()


def key(name: Any) -> str:
    """A name without regard to letter case, spaces, hyphens or underscores."""
    return re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def _without_unit(name: str) -> str:
    return re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", unicodedata.normalize("NFKC", name))


def _is_blank(row: list[Any]) -> bool:
    """Empty, or only dashes: a ruled line, or a row of units where there are none."""
    return all(isinstance(cell, str) and not cell.strip("-\u2013\u2014") for cell in row)


def _starts_with_units(rows: list[list[Any]]) -> bool:
    """Whether the first row has words above every column of numbers that it fills, and nothing above any other."""
    filled = [(str(first), rest) for first, *rest in zip(*rows[:200], strict=True) if not is_missing(first)]
    return len(filled) > 1 and all(
        not re.match(r"[-+.,\d]", first)
        and any(map(readings, rest))
        and all(readings(c) or is_missing(c) or key(c) == "failed" for c in rest)
        for first, rest in filled
    )


class Sheet:
    """`expect` lists headers, any of which marks the header row. Rows are numbered as a spreadsheet shows them."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        expect: Collection[str] = (),
    ) -> None:
        one_of("decimal", decimal, (None, ".", ","))
        self.name, self._decimal = Path(path).name, decimal
        self.cells, self.layout = read_rows(Path(path).expanduser(), encoding, sheet)
        filled = {number: row for number, row in enumerate(self.cells, 1) if not _is_blank(row)}
        if not filled:
            raise ValueError(f"{self.name} is empty.")
        top = self._header_row(filled, set(map(key, expect)))
        header = filled[top]
        self.rows = {number: row for number, row in filled.items() if number > top and row != header}
        for number, row in self.rows.items():
            if self.layout.delimiter and any(row[len(header) :]):
                raise ValueError(
                    f"{self.name}, row {number}, column {len(header) + 1}: more cells than headers. "
                    f"Does a value hold an unquoted {self.layout.delimiter!r}?"
                )
        self.width = max(map(len, [header, *self.rows.values()])) if not self.layout.delimiter else len(header)
        self.rows = {number: row + [""] * (self.width - len(row)) for number, row in self.rows.items()}
        if _starts_with_units(list(self.rows.values())):
            del self.rows[min(self.rows)]
        self.columns: dict[str, int] = {}
        for position, cell in enumerate(header + [""] * (self.width - len(header))):
            name = " ".join(str(cell).split())
            if name in self.columns:
                raise ValueError(
                    f"{self.name}, row {top}, column {position + 1}: the header {name!r} appears twice."
                )
            if name or any(row[position] != "" for row in self.rows.values()):
                self.columns[name or f"column {position + 1}"] = position
        self._marks: dict[str, set[str]] = {}

    def _header_row(self, filled: dict[int, list[Any]], expected: set[str]) -> int:
        first = dict(list(filled.items())[:200])
        hits = {n: len({key(_without_unit(str(cell))) for cell in row} & expected) for n, row in first.items()}
        if max(hits.values()) > 1:
            return max(hits, key=lambda number: hits[number])
        counts = {number: sum(cell != "" for cell in row) for number, row in first.items()}
        usual = max(
            Counter(n for n in counts.values() if n > 1).items(), key=lambda pair: pair[::-1], default=(1,)
        )[0]
        # A title is narrower than the table; a header may lack only the name of an index column.
        wide = [
            n for n, row in first.items() if counts[n] >= usual or (counts[n] == usual - 1 > 1 and row[0] == "")
        ]
        top = wide[0]
        if any(map(readings, first[top])):
            above = [n for n in first if n < top and counts[n] > 1 and not any(map(readings, first[n]))]
            if above:  # the rows are wider than their header
                return above[-1]
            if all(readings(cell) for cell in first[top] if cell != ""):
                raise ValueError(f"{self.name}, row {top}: found numbers where the column headers should be.")
        return top

    def find(self, *names: str, required: bool = True) -> str | None:
        """The header that stands for the first of `names` that has one. It may carry a unit in brackets."""
        for name in names:
            for simplify in (str, key, lambda text: key(_without_unit(text))):
                found = [header for header in self.columns if simplify(header) in (name, key(name))]
                if len(found) > 1:
                    raise ValueError(f"{self.name}: the columns {found} could each be {name!r}.")
                if found:
                    return found[0]
        if required:
            raise ValueError(f"{self.name} has no column {names[0]!r}. Its columns are {list(self.columns)}.")
        return None

    def where(self, row: int, column: str | None) -> str:
        return f"{self.name}, row {row}, column {column!r}"

    def cell(self, row: int, column: str | None) -> Any:
        return "" if column is None else self.rows[row][self.columns[column]]

    @cached_property
    def _file_marks(self) -> set[str]:
        numeric = [name for name in self.columns if self._is_numeric(name)]
        return decimal_marks(self.cell(row, name) for name in numeric for row in self.rows)

    @property
    def decimal(self) -> str:
        """The mark to write new numbers with."""
        comma = self._file_marks == {","} or (not self._file_marks and self.layout.delimiter == ";")
        return self._decimal or ("," if comma else ".")

    def number(self, row: int, column: str | None) -> float:
        """The cell as a number, NaN if it is empty."""
        cell = self.cell(row, column)
        if column is None or is_missing(cell):
            return np.nan
        found = readings(cell)
        if not found or (self._decimal and self._decimal not in found):
            raise ValueError(f"{self.where(row, column)}: {cell!r} is not a number.")
        if len(set(found.values())) == 1:
            return next(iter(found.values()))
        if column not in self._marks:
            self._marks[column] = decimal_marks(self.cell(each, column) for each in self.rows) or self._file_marks
        marks = {self._decimal} if self._decimal else self._marks[column]
        usual = "," if self.layout.delimiter == ";" else "."
        if len(marks) == 1 or (not marks and usual in cell):
            return found[next(iter(marks), usual)]
        raise ValueError(
            f"{self.where(row, column)}: {cell!r} could be {found['.']} or {found[',']}. "
            'Give decimal="." or decimal=",".'
        )

    def _is_numeric(self, column: str) -> bool:
        return all(is_missing(cell) or readings(cell) for cell in {self.cell(row, column) for row in self.rows})

    def values(self, column: str) -> pd.Series:
        """Numbers if every cell is one or is empty; otherwise the cells as they are."""
        cells = [self.cell(row, column) for row in self.rows]
        is_label = any(isinstance(cell, str) and re.fullmatch(r"0\d+", cell) for cell in cells)  # such as 007
        if not is_label and self._is_numeric(column):
            return pd.Series([self.number(row, column) for row in self.rows], dtype=None if cells else float)
        if {str(cell).casefold() for cell in cells} <= {"true", "false"}:
            return pd.Series([str(cell).casefold() == "true" for cell in cells])
        return pd.Series([np.nan if cell == "" else cell for cell in cells])

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame({name: self.values(name) for name in self.columns})
