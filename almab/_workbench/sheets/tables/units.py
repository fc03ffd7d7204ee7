"""Units, in headers and typed into cells. They are compared, and never converted."""

import re
from typing import Any

from almab._workbench.sheets.files.cells import is_number, key

_METRIC = re.compile(r"[kmcdnpuµμMG]?(?:g|l|L|m|s|M|mol|Pa|bar|V|A|W|J|Hz|K|N)")
_METRIC_SPELLINGS = str.maketrans({"L": "l", "\N{MICRO SIGN}": "u", "\N{GREEK SMALL LETTER MU}": "u"})
_UNIT = re.compile(
    rf"""
      [(\[].*[)\]]                                              # anything in brackets
    | (?!n/[ad]$)(?![-+.,<>≤≥\#\d]).*[°℃%/µμ²³].* | 1/\w+        # a unit's sign, but not n/a or a number
    | {_METRIC.pattern}
    | (?i:h|hrs?|hours?|min|mins|minutes?|sec|seconds?|d|days?|[º˚]?c|deg\ ?[cf]?|celsius|eq\.?|equiv\.?
         |pp[mbt]|rpm|psi|atm|torr|percent|a\.?u\.?|units?|usd|eur|[$€£]|ч|мин|г|мл)
    """,
    re.VERBOSE,
)
_SYNONYMS = {
    "h": ("hr", "hour"),
    "min": ("minute",),
    "s": ("sec", "second"),
    "d": ("day",),
    "c": ("°c", "oc", "\N{COMBINING RING ABOVE}c", "degc", "degreesc", "celsiu"),  # as `_unit_key` leaves them
    "eq": ("equiv", "equivalent"),
    "%": ("percent",),
}
_USUAL_SPELLING = {synonym: unit for unit, synonyms in _SYNONYMS.items() for synonym in synonyms}
_NUMBER_THEN_TEXT = re.compile(r"(?P<number>[-+−]?[\d.,'’\s]*\d(?:[eE][-+]?\d+)?)\s*(?P<text>[^\d\s.,].*)")


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text))


def same_unit(first: str, second: str) -> bool:
    """Tell whether two spellings, such as "h" and "Hours", are one unit. Case matters in mM and mm."""
    if _METRIC.fullmatch(first) and _METRIC.fullmatch(second):
        return first.translate(_METRIC_SPELLINGS) == second.translate(_METRIC_SPELLINGS)
    return _unit_key(first) == _unit_key(second)


def _unit_key(unit: str) -> str:
    word = key(unit).strip(".").replace("\N{GREEK SMALL LETTER MU}", "u")
    if len(word) > 2:  # "s" and "ms" are not plurals
        word = word.removesuffix("s")
    return _USUAL_SPELLING.get(word, word)


def split_unit(cell: Any) -> tuple[Any, str]:
    """Split "50 °C" into ("50", "°C"). Anything else, a percentage included, gives (cell, "")."""
    found = isinstance(cell, str) and _NUMBER_THEN_TEXT.fullmatch(cell)
    if found and is_unit(found["text"]) and is_number(found["number"]) and not is_number(cell):
        return found["number"], found["text"]
    return cell, ""


def without_unit(cell: Any, unit: str) -> Any:
    """Return a cell without its unit if that is `unit`, and otherwise as it is."""
    if not unit or not isinstance(cell, str) or is_number(cell):
        return cell
    found = _NUMBER_THEN_TEXT.fullmatch(cell)
    if found and same_unit(found["text"], unit):
        return found["number"]
    number = cell.removesuffix(unit).strip()  # for a unit that starts with a digit, such as 1/s
    return number if is_number(number) else cell


def why_other_unit(cell: Any, unit: str) -> str:
    """Explain to the user why a number with a unit cannot be read, where `unit` is expected."""
    if unit:
        return f"{cell!r} is not a number in {unit}. No unit is converted."
    return f"{cell!r} is not a number, and the others have no unit. If all are in this one, put it in the header."
