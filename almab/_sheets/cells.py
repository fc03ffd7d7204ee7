"""Numbers, names and words as people and spreadsheets write them."""

import re
import unicodedata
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
_PLAIN_DECIMAL = re.compile(r"-?\d+\.(?:\d{1,2}|\d{4,})", re.ASCII)
_PLAIN = {0x2212: "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # minus; full-width forms
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null"}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_BOUND = re.compile(r"(<=?|=<|[≤≦⩽])|(>=?|[≥≧⩾])")
_ERROR = re.compile(r"#[^\W\d][\w/ ]*[!?]|#(N/A|NV|Н/Д)|Err:\d+|#{3,}", re.IGNORECASE)
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$|(?:\s+/\s*|,\s+)([^\s,]{1,8})$|\s*(%|°[CF])$")

UNWORKED = "#UNCALCULATED!"  # stands for a formula that was saved without its value


class Percent(float):
    """A workbook's number that is shown as a percentage: 21.5, where the file holds 0.215."""

    @classmethod
    def of(cls, fraction: float) -> "Percent":
        return cls(f"{fraction * 100:.15g}")

    def __str__(self) -> str:
        return f"{self:.15g}%"


def fraction(percent: float) -> float:
    return float(f"{percent / 100:.15g}")


def key(name: Any) -> str:
    """A name without regard to letter case, spaces, hyphens or underscores."""
    return re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def name_and_unit(header: str) -> tuple[str, str]:
    """Of "time (h)", "time [h]", "time / h", "time, h" or "yield %"."""
    text = unicodedata.normalize("NFKC", header)
    found = _UNIT.search(text)
    if not found or not found.start():
        return text, ""
    return text[: found.start()], "".join(filter(None, found.groups())).strip()


def readings(cell: Any) -> dict[str, float]:
    """The number that a cell holds under each decimal mark that fits it: "1,234" has two."""
    if not isinstance(cell, str):
        return dict.fromkeys(".,", cell) if isinstance(cell, int | float) and not isinstance(cell, bool) else {}
    if _PLAIN_DECIMAL.fullmatch(cell):  # most cells of a large table
        return {".": float(cell)}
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


def bare(cell: Any) -> Any:
    """Without a percent sign."""
    return cell.rstrip("%％").rstrip() if isinstance(cell, str) else cell


def is_percent(cell: Any) -> bool:
    return isinstance(cell, Percent) or (isinstance(cell, str) and cell.endswith(("%", "％")) and is_number(cell))


def is_number(cell: Any) -> bool:
    return bool(readings(bare(cell)))


def side_and_rest(cell: Any) -> tuple[str, Any]:
    """ "<0.1" is ("at_most", "0.1"). Anything but a bound has no side."""
    found = _BOUND.match(cell.translate(_PLAIN)) if isinstance(cell, str) else None
    return ("at_most" if found[1] else "at_least", cell[found.end() :].strip()) if found else ("", cell)


def is_dash(cell: Any) -> bool:
    return isinstance(cell, str) and cell != "" and not cell.strip("-\u2013\u2014\u2212")


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and (cell.casefold() in _MISSING or is_dash(cell))


def is_error(cell: Any) -> bool:
    """A spreadsheet's, such as #DIV/0!, in any language."""
    return isinstance(cell, str) and bool(_ERROR.fullmatch(cell))


def as_text(cell: Any, decimal: str = ".") -> str:
    return str(cell).replace(".", decimal) if isinstance(cell, float) else str(cell)


def defused(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    risky = text.lstrip("'").startswith(_FORMULA_STARTS) and not is_number(text) and not is_dash(text)
    return f"'{text}" if risky else text


def cleaned(cell: Any) -> Any:
    """A cell without padding, and without the apostrophe of `defused`."""
    if cell is None:
        return ""
    if not isinstance(cell, str):
        return int(cell) if type(cell) is float and cell.is_integer() and abs(cell) < 1e15 else cell
    text = unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\ufeff", "").strip()
    return text[1:] if text.startswith("'") and text.lstrip("'").startswith(_FORMULA_STARTS) else text
