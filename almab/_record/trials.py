"""The state of every trial, replayed from a study's events."""

import math
import threading
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from almab._checks import whole
from almab._policy.base import History, Note
from almab._record.log import Event, Log
from almab._space.space import Params, Space

MAX_TRIALS = 3000


@dataclass
class Record:
    id: int
    params: Params
    codes: np.ndarray
    asked: float
    note: Note = field(default_factory=dict)
    state: str = "pending"
    value: float = math.nan
    reason: str = ""
    worker: int | None = None
    started: float = math.nan
    finished: float = math.nan


def result_fields(value: Any) -> Event:
    """A reading that is NaN or infinite is a failure."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"value must be a number, or NaN for a failed run, not {value!r}.")
    if math.isfinite(value):
        return {"state": "done", "value": float(value), "reason": ""}
    return failure_fields(f"The result was {'NaN' if math.isnan(value) else 'infinite'}.")


def failure_fields(reason: Any, state: str = "failed") -> Event:
    return {"state": state, "value": None, "reason": str(reason)}


class Trials:
    def __init__(self, space: Space, log: Log) -> None:
        self._space, self._log = space, log
        self._records: list[Record] = []
        self._replayed = 1
        self._lock = threading.Lock()

    @property
    def records(self) -> list[Record]:
        with self._lock:
            for event in self._log.events[self._replayed :]:
                self._apply(event)
                self._replayed += 1
        return self._records

    def _apply(self, event: Event) -> None:
        if event["id"] == len(self._records):
            self._records.append(Record(event["id"], {}, np.empty(0), event["time"], event.get("note", {})))
        record = self._records[event["id"]]
        if "params" in event:
            record.params, record.codes = event["params"], self._space.codes(event["params"])
        if "state" in event:
            record.state, record.reason = event["state"], event["reason"]
            record.value = math.nan if event["value"] is None else event["value"]
        if event["event"] in ("tell", "fail"):
            record.worker = event.get("worker")
            times = {"started": record.asked, "finished": event["time"]} | event
            record.started, record.finished = times["started"], times["finished"]

    def find(self, id: Any, pending: bool = False) -> Record:
        if isinstance(id, bool) or not isinstance(id, Integral):
            raise ValueError(f"A trial id is a whole number, such as trial.id, not {id!r}.")
        if not 0 <= int(id) < len(self.records):
            raise ValueError(f"Unknown trial id {id!r}; the study has {len(self.records)} trials.")
        record = self.records[int(id)]
        if pending and record.state != "pending":
            raise ValueError(
                f"Trial {id} is already {record.state}. To change its result, use correct({id}, value)."
            )
        return record

    def next_id(self, count: int = 1) -> int:
        if len(self.records) + count > MAX_TRIALS:
            raise ValueError(f"That would make {len(self.records) + count:,} trials; the limit is {MAX_TRIALS:,}.")
        return len(self.records)

    def in_state(self, state: str) -> list[Record]:
        return [record for record in self.records if record.state == state]

    def _codes(self, records: list[Record]) -> np.ndarray:
        return np.array([record.codes for record in records]).reshape(len(records), len(self._space.names))

    def history(self) -> History:
        done, pending, failed = map(self.in_state, ("done", "pending", "failed"))
        values, notes = np.array([record.value for record in done]), [record.note for record in self.records]
        return History(self._codes(done), values, self._codes(pending), self._codes(failed), notes)

    def frame(self) -> pd.DataFrame:
        records = self.records

        def column(name: str, dtype: Any) -> pd.Series:
            return pd.Series([getattr(record, name) for record in records], dtype=dtype)

        frame = self._space.frame(self._codes(records))
        frame.insert(0, "id", column("id", int))
        for name, dtype in (("value", float), ("state", str), ("reason", str), ("worker", "Int64")):
            frame[name] = column(name, dtype)
        for name in ("asked", "started", "finished"):
            frame[name] = pd.to_datetime(column(name, float), unit="s", utc=True)
        return frame.assign(duration=column("finished", float) - column("started", float))


def checked_budget(budget: int | None) -> int | None:
    if budget is not None and whole("budget", budget, least=1) > MAX_TRIALS:
        raise ValueError(f"budget is {budget:,}; the limit is {MAX_TRIALS:,} trials.")
    return None if budget is None else int(budget)
