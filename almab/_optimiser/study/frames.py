"""A study's trials and its events as DataFrames."""

import math
from collections.abc import Collection
from copy import deepcopy
from typing import Any

import pandas as pd

from almab._optimiser.responses import WORDS_OF_SIDE
from almab._optimiser.space.definition import RESERVED
from almab._optimiser.space.factors.kinds import column_of
from almab._optimiser.storage.event_log import Event
from almab._optimiser.storage.trials import Trials, metrics_of, params_of


def trials_frame(trials: Trials) -> pd.DataFrame:
    """Return the table of `Study.to_frame`."""
    with trials.log.lock:  # A run in another thread must not add a trial between two columns.
        records = trials.records
        columns = result_columns(trials)
        columns["state"] = pd.Series([record.state for record in records], dtype=str)
        columns["reason"] = pd.Series([record.reason for record in records], dtype=str)
        columns["worker"] = pd.Series([record.worker for record in records], dtype="Int64")
        columns["asked"] = _times([record.asked for record in records])
        columns["started"] = _times([record.started for record in records])
        columns["finished"] = _times([record.finished for record in records])
        columns["duration"] = pd.Series([record.finished - record.started for record in records], dtype=float)

        metric_names = dict.fromkeys(name for record in records for name in record.metrics)
        for name in metric_names:
            label = _free_name(name, "metric", {*columns, *RESERVED, *_derived_names(trials)})
            columns[label] = _metric_column([record.metrics.get(name) for record in records])
    return pd.DataFrame(columns)


def result_columns(trials: Trials) -> dict[str, pd.Series]:
    """Return the trials' ids, factors and responses, with error bars and bounds if there are any."""
    space = trials.space
    records = trials.records
    columns = {"id": pd.Series([record.id for record in records], dtype=int)}
    settings = trials.settings(records)
    for name, factor in zip(space.names, space.modelled_factors, strict=True):
        columns[name] = column_of(factor, [setting.get(name, math.nan) for setting in settings])
    for name in space.blocking:
        columns[name] = pd.Series([setting.get(name, math.nan) for setting in settings], dtype=object)

    users_names = {*space.names, *space.blocking, *trials.responses}
    for name, response in trials.responses.items():
        values = pd.Series([record.values.get(name, math.nan) for record in records], dtype=float)
        columns[name] = values.astype("boolean") if response.must_pass else values
        if any(name in record.sd for record in records):
            error_bars = [record.sd.get(name, math.nan) for record in records]
            columns[_free_name(f"{name} sd", "error bar", users_names)] = pd.Series(error_bars, dtype=float)
        if any(name in record.censoring for record in records):
            words = [WORDS_OF_SIDE.get(record.censoring.get(name, 0), "") for record in records]
            columns[_free_name(f"{name} bound", "side", users_names)] = pd.Series(words, dtype=str)
    return columns


def history_frame(trials: Trials) -> pd.DataFrame:
    """Return the table of `Study.history`."""
    rows = [_history_row(event, len(trials.responses)) for event in trials.log.events[1:]]
    optional = [name for name in ("sd", "bound", "metrics") if any(name in row for row in rows)]
    frame = pd.DataFrame(rows, columns=["time", "event", "id", "params", "value", "reason", *optional])
    frame["time"] = _times(frame["time"])
    return frame


def _history_row(event: Event, response_count: int) -> dict[str, Any]:
    def like_the_value(by_response: dict[str, Any]) -> Any:
        return by_response if response_count > 1 else next(iter(by_response.values()))

    row: dict[str, Any] = {key: event[key] for key in ("time", "event", "id", "value", "reason") if key in event}
    if isinstance(row.get("value"), dict):
        row["value"] = dict(row["value"])  # Editing the table must not change the study.
    for field_name in ("params", "reported"):
        if field_name in event:
            row["params"] = params_of(event, field_name)
    if "sd" in event:
        row["sd"] = like_the_value(dict(event["sd"]))
    if "side" in event:
        row["bound"] = like_the_value({name: WORDS_OF_SIDE[side] for name, side in event["side"].items()})
    if "metrics" in event:
        row["metrics"] = metrics_of(event)
    return row


def _derived_names(trials: Trials) -> list[str]:
    return [f"{name} {suffix}" for name in trials.responses for suffix in ("sd", "bound")]


def _free_name(name: str, kind: str, taken: Collection[str]) -> str:
    """Return `name`, followed by its kind in brackets if another column has that name."""
    while name in taken:
        name = f"{name} ({kind})"
    return name


def _metric_column(values: list[Any]) -> pd.Series:
    """Return a column whose type changes no value. None stands for a trial that lacks the metric."""
    kinds = {type(value) for value in values if value is not None}
    if kinds == {int} and all(abs(value or 0) < 2**63 for value in values):
        return pd.Series(values, dtype="Int64")
    if float in kinds and kinds <= {int, float}:
        return pd.Series(values, dtype=float)
    return pd.Series(deepcopy(values), dtype=object)  # Editing a list in the table must not change the study.


def _times(seconds: Any) -> pd.Series:
    return pd.to_datetime(pd.Series(seconds, dtype=float), unit="s", utc=True)
