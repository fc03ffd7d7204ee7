"""What may be an option of a Choice, and how to know one again after NumPy, pandas or JSON has handled it."""

from typing import Any

import numpy as np
import pandas as pd

from almab.core.checks import number


def check_option(option: Any) -> None:
    """Refuse anything that a study's file could not give back as it was."""
    if isinstance(option, tuple):
        for member in option:
            check_option(member)
    elif isinstance(option, list):
        raise ValueError(f"A Choice option cannot be a list. Write {option!r} as a tuple, {as_option(option)!r}.")
    elif not isinstance(option, str | bool | None):
        number("A Choice option that is not text, None or a tuple", option)


def plain(value: Any) -> Any:
    """The value with Python's own numbers and text in place of NumPy's, within tuples too."""
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    return value.item() if isinstance(value, np.generic) else value


def as_option(value: Any) -> Any:
    """The option that a value stands for. JSON turns a tuple into a list, and a DataFrame turns None into NaN."""
    if type(value) in (str, int, float):  # These are most of a large table's cells, and pandas is slow to ask.
        return None if is_absent(value) else value
    if isinstance(value, list | tuple):
        return tuple(map(as_option, value))
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    return plain(value)


def is_blank(value: Any) -> bool:
    """Whether a value is None, NaN or empty text."""
    return pd.api.types.is_scalar(value) and bool(pd.isna(value) or value == "")


def is_absent(value: Any) -> bool:
    """Whether a decoded value is NaN, which stands for a factor that does not apply."""
    return value != value
