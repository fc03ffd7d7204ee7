"""Numbers, names and words as people and spreadsheets write them in a single cell."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

UNCALCULATED = "#UNCALCULATED!"  # stands for a formula that was saved without its value


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Match a number with these marks. Spaces and apostrophes may also separate thousands."""
    separator = f"[{thousands} '\u2019\u00a0\u2009\u202f]"
    whole_part = rf"\d+|[1-9]\d{{0,2}}(?:{separator}\d{{3}})+"
    digits = rf"(?:{whole_part})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER_BY_MARK = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_CLEAR_DECIMAL = re.compile(r"-?\d+\.(?:\d{1,2}|\d{4,})", re.ASCII)  # three decimals could be thousands
_FULL_WIDTH_TO_ASCII = {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_TO_ASCII = _FULL_WIDTH_TO_ASCII | {ord("\N{MINUS SIGN}"): "-"}
_DASHES = "-\N{EN DASH}\N{EM DASH}\N{MINUS SIGN}"
_PERCENT_SIGNS = ("%", "％")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null"}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_BOUND = re.compile(r"(?P<at_most><=?|=<|[≤≦⩽])|(?P<at_least>>=?|[≥≧⩾])")
_ERROR = re.compile(r"#[^\W\d][\w/ ]*[!?]|#(N/A|NV|Н/Д)|Err:\d+|#{3,}", re.IGNORECASE)
_UNIT_IN_HEADER = re.compile(
    r"""
      \s*[(\[]([^()\[\]]*)[)\]]$        # time (h), time [h]
    | (?:\s+/\s*|,\s+)([^\s,]{1,8})$    # time / h, or after a comma
    | \s*(%|°[CF])$                     # yield %
    """,
    re.VERBOSE,
)
_NEAR_SPELLING = 0.75  # difflib's similarity, at which one wrong letter in four still counts as a slip
_LARGEST_EXACT_WHOLE = 1e15  # spreadsheets keep 15 digits


class Percent(float):
    """A workbook's number that is shown as a percentage: 21.5, where the file holds 0.215."""

    @classmethod
    def of(cls, fraction: float) -> "Percent":
        return cls(f"{fraction * 100:.15g}")

    def __str__(self) -> str:
        return f"{self:.15g}%"


def fraction(percent: float) -> float:
    """Divide by 100, without leaving a rounding error in the last digits."""
    return float(f"{percent / 100:.15g}")


def key(name: Any) -> str:
    """Return a name in a form that ignores letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def near_spelling(word: str, known: Iterable[Any]) -> Any:
    """Return the known word of which this one may be a slip, or None."""
    by_key = {key(each): each for each in known}
    near = difflib.get_close_matches(key(word), by_key, 1, _NEAR_SPELLING)
    return by_key[near[0]] if near else None


def name_and_unit(header: str) -> tuple[str, str]:
    """Split a header such as "time (h)". The unit is "" if there is none."""
    text = unicodedata.normalize("NFKC", header)
    found = _UNIT_IN_HEADER.search(text)
    if not found or found.start() == 0:
        return text, ""
    unit = "".join(found.groups(default=""))
    return text[: found.start()], unit.strip()


def name_key(header: Any) -> str:
    """Return the `key` of a header without its unit."""
    name, _ = name_and_unit(str(header))
    return key(name)


def is_numeric_type(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def readings(cell: Any) -> dict[str, float]:
    """Return the number that a cell holds under each decimal mark that fits it.

    "1,234" gives {".": 1234, ",": 1.234}, "1,5" gives {",": 1.5}, and a word gives {}.
    """
    if is_numeric_type(cell):
        return {".": cell, ",": cell}
    if not isinstance(cell, str):
        return {}
    if _CLEAR_DECIMAL.fullmatch(cell):  # a short cut for most cells of a large table
        return {".": float(cell)}
    text = cell.translate(_TO_ASCII)
    found: dict[str, float] = {}
    for mark, pattern in _NUMBER_BY_MARK.items():
        if pattern.fullmatch(text):
            plain = re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", ".")
            found[mark] = int(plain) if plain.lstrip("+-").isdigit() else float(plain)
    return found


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """Return the decimal marks that these cells prove to be in use, by making sense with no other."""
    return {mark for fitting in map(readings, set(cells)) if len(fitting) == 1 for mark in fitting}


def bare(cell: Any) -> Any:
    """Return the cell without a percent sign."""
    if isinstance(cell, str):
        return cell.rstrip("".join(_PERCENT_SIGNS)).rstrip()
    return cell


def possible_numbers(cell: Any) -> list[float]:
    """Return what a number or percentage could be, with a decimal point first. Anything else gives []."""
    return list(readings(bare(cell)).values())


def is_number(cell: Any) -> bool:
    return bool(possible_numbers(cell))


def is_percent(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.endswith(_PERCENT_SIGNS) and is_number(cell)
    return isinstance(cell, Percent)


def has_leading_zero(cell: Any) -> bool:
    """Tell whether the cell is a label such as 007, which must not become the number 7."""
    return isinstance(cell, str) and bool(re.fullmatch(r"0\d+", cell))


def may_be_label(text: str) -> bool:
    """Tell whether text could lose something as a number, as 007, the well 1E5 and a long bar code would."""
    return has_leading_zero(text) or bool(re.fullmatch(r"\d+E\d+|\d{16,}", text))


def split_bound(cell: Any) -> tuple[str, Any]:
    """Split "<0.1" into ("at_most", "0.1"). Anything that is not a bound gives ("", cell)."""
    found = isinstance(cell, str) and _BOUND.match(cell.translate(_TO_ASCII))
    if not found:
        return "", cell
    return str(found.lastgroup), cell[found.end() :].strip()


def is_dash(cell: Any) -> bool:
    return isinstance(cell, str) and cell != "" and not cell.strip(_DASHES)


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and (cell.casefold() in _MISSING or is_dash(cell))


def is_error(cell: Any) -> bool:
    """Tell whether the cell holds a spreadsheet's error, such as #DIV/0!, in any language."""
    return isinstance(cell, str) and bool(_ERROR.fullmatch(cell))


def why_no_number(cell: Any) -> str:
    """Explain to the user why a cell cannot be read as a number."""
    if cell == UNCALCULATED:
        return (
            "a formula has no value. Open the file in a spreadsheet, recalculate and save it, or type the value."
        )
    if is_error(cell):
        return f"the formula gives {cell}. Mend it, or type the value."
    if hasattr(cell, "strftime") or hasattr(cell, "total_seconds"):
        return f"the spreadsheet holds a date or time ({cell}), not a number."
    return f"{cell!r} is not a number."


def as_text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return str(cell).replace(".", decimal)
    return str(cell)


def _starts_like_formula(text: str) -> bool:
    return text.lstrip("'").startswith(_FORMULA_STARTS)


def escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if _starts_like_formula(text) and not is_number(text) and not is_dash(text):
        return f"'{text}"
    return text


def cleaned(cell: Any) -> Any:
    """Return a cell as it is read: without padding or the apostrophe of `escape_formula`, and 4.0 as 4."""
    if cell is None:
        return ""
    if type(cell) is float and cell.is_integer() and abs(cell) < _LARGEST_EXACT_WHOLE:
        return int(cell)
    if not isinstance(cell, str):
        return cell
    text = unicodedata.normalize("NFC", cell)
    text = text.replace("\N{ZERO WIDTH SPACE}", "").replace("\N{BYTE ORDER MARK}", "").strip()
    if _starts_like_formula(text):
        return text.removeprefix("'")
    return text
