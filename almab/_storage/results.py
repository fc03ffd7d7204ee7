"""A result as users give it, checked and turned into the fields of an event."""

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from almab._checks import nearest_hint, number
from almab._space.responses import Bound
from almab._storage.log import Event

Value = float | Bound | Mapping[str, float | Bound | None]
ErrorBars = float | Mapping[str, float | None] | None


def result_fields(responses: Collection[str], value: Any, sd: Any = None) -> Event:
    """A response that is left out, NaN or infinite is missing. With all of them missing, the run failed."""
    given = by_response(responses, "value", value)
    readings = {
        name: _reading("value" if len(responses) == 1 else f"The value of {name!r}", each, len(responses) > 1)
        for name, each in given.items()
    }
    values = {name: each for name, (each, _) in readings.items() if math.isfinite(each)}
    bars = {
        name: number(f"The sd of {name!r}" if len(responses) > 1 else "sd", each, least=0)
        for name, each in ({} if sd is None else by_response(responses, "sd", sd)).items()
        if not (pd.api.types.is_scalar(each) and pd.isna(each))
    }
    if not values:
        return failure_fields(
            f"The result was {'infinite' if any(math.isinf(v) for v, _ in readings.values()) else 'NaN'}."
        )
    extras = {
        "sd": {n: bar for n, bar in bars.items() if n in values},
        "side": {n: s for n, (_, s) in readings.items() if s},
    }
    stored = values if len(responses) > 1 else next(iter(values.values()))
    return {"state": "done", "value": stored, "reason": ""} | {key: each for key, each in extras.items() if each}


def failure_fields(reason: Any, state: str = "failed") -> Event:
    return {"state": state, "value": None, "reason": str(reason)}


def by_response(responses: Collection[str], label: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | pd.Series):
        if len(responses) == 1:
            return dict.fromkeys(responses, given)
        if label == "value" and isinstance(given, float) and math.isnan(given):
            return {}
        raise ValueError(f"{label} must be a dict with a number for each of {list(responses)}, not {given!r}.")
    for name in dict(given):
        if name not in responses:
            raise ValueError(
                f"{label} names {name!r}; the responses are {list(responses)}.{nearest_hint(name, responses)}"
            )
    return dict(given)


def _reading(label: str, value: Any, may_be_none: bool) -> tuple[float, int]:
    """The number, and +1 if the truth is at least that, or -1 if at most."""
    if isinstance(value, Bound):
        return (float(value.at_least), 1) if value.at_least is not None else (float(value.at_most or 0), -1)
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if may_be_none and (value is None or value is pd.NA):
        return math.nan, 0
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"{label} must be a number, or NaN if there is none, not {value!r}.")
    return float(value), 0
