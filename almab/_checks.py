"""Argument checks that name what is wrong."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


def number(name: str, value: Any, *, above: float | None = None, least: float | None = None) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    if above is not None and float(value) <= above:
        raise ValueError(f"{name} must be above {above:g}, not {value}.")
    if least is not None and float(value) < least:
        raise ValueError(f"{name} must be at least {least:g}, not {value}.")
    return float(value)


def whole(name: str, value: Any, *, least: int | None = None) -> int:
    if not number(name, value, least=least).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    return int(value) if isinstance(value, Integral) else int(float(value))


def one_of(name: str, value: Any, options: Collection[Any]) -> None:
    if value not in list(options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def nearest_hint(word: Any, options: Collection[Any]) -> str:
    """A sentence that offers the option most like `word`, or nothing."""
    folded = {str(option).casefold(): option for option in options}
    found = difflib.get_close_matches(str(word).casefold().strip(), folded, 1)
    return f" Did you mean {folded[found[0]]!r}?" if found else ""
