"""Blocking factors: labels, such as the day or the plate, that shift results but are no part of a setting."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from almab._optimiser.space.factors.options import is_blank, plain
from almab.core.checks import number

Label = str | int | float


@dataclass(frozen=True)
class Block:
    """A label that shifts results, such as the day, the plate or the operator.

    It is recorded but never chosen, and no label need be listed beforehand. A label is text, a number or a date.
    The shift of each is learnt, and suggestions, predictions and recommendations are for a typical one.
    `Study.groups` reports the shifts. Results that come without a label count as one further block.

    Examples
    --------
    >>> import almab
    >>> study = almab.Study({"temp": almab.Real(20, 80), "day": almab.Block()})
    >>> trial = study.ask()
    >>> list(trial.params)
    ['temp']
    >>> study.tell(trial.id, 71.5, params={"day": "2026-03-02"})
    >>> study.to_frame()[["day", "value"]]
              day  value
    0  2026-03-02   71.5
    """

    # Code that goes through all of a study's factors asks these of each.
    measured: ClassVar[bool] = True
    when: ClassVar[None] = None


def checked_labels(names: list[str], given: Mapping[str, Any] | pd.Series) -> dict[str, Label]:
    """The labels that `given` has for the blocking factors `names`. A blank one is left out."""
    return {name: as_label(name, given[name]) for name in names if name in given and not is_blank(given[name])}


def as_label(name: str, value: Any) -> Label:
    """A label as a file can hold it. A date becomes text, and 3.0 becomes 3, so that each has one spelling."""
    if isinstance(value, datetime.date | np.datetime64):
        value = str(pd.Timestamp(value))
    value = plain(value)
    if isinstance(value, str):
        return value.strip().removesuffix(" 00:00:00")
    if isinstance(value, int):
        return value
    as_float = number(f"A label of the block {name!r} that is not text or a date", value)
    return int(as_float) if as_float.is_integer() else as_float
