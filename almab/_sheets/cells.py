"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable
from typing import Any

_GROUPING = "[ '\u2019\u00a0\u2009\u202f]"
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[{other}]|{_GROUPING})\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in ((".", ","), (",", "."))
}
_PLAIN = {0x2212: "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # minus; full-width forms
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "-", "\u2013", "\u2014"}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def readings(cell: Any) -> dict[str, float]:
    """The number that a cell holds under each decimal mark that fits it: "1,234" has two."""
    if not isinstance(cell, str):
        return dict.fromkeys(".,", cell) if isinstance(cell, int | float) and not isinstance(cell, bool) else {}
    text, found = cell.translate(_PLAIN), {}
    for mark, pattern in _PATTERNS.items():
        if pattern.fullmatch(text):
            plain = re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", ".")
            found[mark] = int(plain) if plain.lstrip("+-").isdigit() else float(plain)
    return found


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The marks that these cells prove to be in use."""
    marked = {cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)}
    return {mark for found in map(readings, marked) if len(found) == 1 for mark in found}


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def defused(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    return (
        f"'{text}" if text.lstrip("'").startswith(_FORMULA_STARTS) and not readings(text) and text != "-" else text
    )


def cleaned(cell: Any) -> Any:
    """A cell without padding, and without the apostrophe of `defused`."""
    if cell is None:
        return ""
    if not isinstance(cell, str):
        return cell
    text = cell.replace("\u200b", "").replace("\ufeff", "").strip()
    return text[1:] if text.startswith("'") and text.lstrip("'").startswith(_FORMULA_STARTS) else text
