"""Checks of arguments. Each raises a ValueError that begins with `name` and says what is wrong."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


def number(name: str, value: Any, *, above: float | None = None, least: float | None = None) -> float:
    """Return `value` as a float, if it is a finite number above `above` and at least `least`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    if above is not None and float(value) <= above:
        raise ValueError(f"{name} must be above {above:g}, not {value}.")
    if least is not None and float(value) < least:
        raise ValueError(f"{name} must be at least {least:g}, not {value}.")
    return float(value)


def whole(name: str, value: Any, *, least: int | None = None) -> int:
    """Return `value` as an int, if it is a whole number such as 3 or 3.0, and at least `least`."""
    as_float = number(name, value, least=least)
    if not as_float.is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    if isinstance(value, Integral):
        return int(value)  # A float would lose the last digits of a large integer.
    return int(as_float)


def one_of(name: str, value: Any, options: Collection[Any]) -> None:
    """Refuse a `value` that is not one of `options`."""
    if value not in list(options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def nearest_hint(word: Any, options: Collection[Any]) -> str:
    """A sentence to append to a message, offering the option most like `word`. It is empty if none is close."""
    by_spelling = {str(option).casefold(): option for option in options}
    matches = difflib.get_close_matches(str(word).casefold().strip(), by_spelling, n=1)
    if not matches:
        return ""
    return f" Did you mean {by_spelling[matches[0]]!r}?"
