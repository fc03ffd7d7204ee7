"""The state of every trial, and today's space, replayed from a study's events."""

import math
import threading
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from almab._checks import whole
from almab._policy.history import History, Note
from almab._space.changes import from_json
from almab._space.responses import Bound, checked_responses, goal_from_json
from almab._space.space import Params, Space
from almab._storage.log import Event, Log

MAX_TRIALS = 20_000
SIDES = {1: "at least", -1: "at most", 0: ""}


@dataclass
class Record:
    """`values`, `sd` and `side` are by response, and lack those that have none."""

    id: int
    params: Params
    codes: np.ndarray
    asked: float
    note: Note = field(default_factory=dict)
    state: str = "pending"
    values: dict[str, float] = field(default_factory=dict)
    sd: dict[str, float] = field(default_factory=dict)
    side: dict[str, int] = field(default_factory=dict)
    reason: str = ""
    worker: int | None = None
    started: float = math.nan
    finished: float = math.nan
    output: str = ""
    lost: bool = False  # it failed through no fault of its setting

    @property
    def result(self) -> dict[str, float | Bound]:
        """As a user would give it."""
        bounds = {n: Bound(**{SIDES[side].replace(" ", "_"): self.values[n]}) for n, side in self.side.items()}
        return {**self.values, **bounds}


class Trials:
    """`space` is that of the latest `create` or `space` event."""

    def __init__(self, log: Log, space: Space) -> None:
        self._log, self._space = log, space
        self.responses = checked_responses(goal_from_json(log.events[0]["goal"]), ())
        self._replayed, self._lock = 1, threading.RLock()
        self._records: list[Record] = []
        self._space_event = latest_space_event(log.events)
        self._arrived: dict[int, Record] = {}  # those done, in order
        self._revision = 0
        self._results: tuple[int, list[np.ndarray]] = -1, []

    @property
    def records(self) -> list[Record]:
        with self._lock:
            fresh = self._log.events[self._replayed :]
            if (event := latest_space_event([self._space_event, *fresh])) is not self._space_event:
                function = self._space.forbidden if callable(self._space.forbidden) else None
                self.adopt(from_json(event, function if event["forbidden"] is True else None), event)
            for event in fresh:
                self._apply(event)
                self._replayed += 1
        return self._records

    @property
    def space(self) -> Space:
        _ = self.records
        return self._space

    @property
    def lacks_its_rule(self) -> bool:
        """Whether the study has a `forbidden` function, which no file can hold, and it was not given again."""
        return self.space.forbidden is None and self._space_event["forbidden"] is True

    def adopt(self, space: Space, event: Event) -> None:
        """Take `space` as that of a `space` event which has yet to be replayed."""
        self._space, self._space_event = space, event

    def _apply(self, event: Event) -> None:
        if event["event"] == "space":
            self._revision += 1
            for record in self._records:
                record.note = {}
                self._place(record, event["params"] | record.params)
            return
        if event["id"] == len(self._records):
            self._records.append(Record(event["id"], {}, np.empty(0), event["time"], event.get("note", {})))
        record = self._records[event["id"]]
        self._revision += record.state == "done" and event["event"] != "late"
        if "params" in event:
            self._place(record, event["params"])
        if "state" in event:
            value: Any = event["value"]
            record.state, record.reason = event["state"], event["reason"]
            record.values = (
                {} if value is None else value if isinstance(value, dict) else dict.fromkeys(self.responses, value)
            )
            record.sd, record.side, record.lost = event.get("sd", {}), event.get("side", {}), "lost" in event
            if record.state == "done":
                self._arrived[record.id] = record
            else:
                self._arrived.pop(record.id, None)
        record.output = event.get("output", record.output)
        if event["event"] in ("tell", "fail"):
            record.worker = event.get("worker")
            times = {"started": record.asked, "finished": event["time"]} | event
            record.started, record.finished = times["started"], times["finished"]

    def _place(self, record: Record, params: Params) -> None:
        record.params, record.codes = params, self._space.stored_codes(params)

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

    def in_state(self, state: str) -> list[Record]:
        return [record for record in self.records if record.state == state]

    def _codes(self, records: list[Record]) -> np.ndarray:
        return np.array([record.codes for record in records]).reshape(len(records), len(self._space.names))

    def _by_response(self, records: list[Record], part: str, otherwise: float) -> np.ndarray:
        cells = [getattr(record, part).get(name, otherwise) for record in records for name in self.responses]
        return np.array(cells, dtype=float).reshape(len(records), len(self.responses))

    def history(self) -> History:
        return self.snapshot()[2]

    def snapshot(self) -> tuple[int, Space, History]:
        """How many events there are, and the space and history that they make, though another thread adds more."""
        with self._lock:
            others = [record for record in self.records if record.state != "done" and not record.lost]
            pending = self._codes([record for record in others if record.state == "pending"])
            failed = self._codes([record for record in others if record.state == "failed"])
            # The arrays of results only grow until one is revised, so a long study adds to the last ones.
            kept = self._results[1] if self._results[0] == self._revision else []
            fresh = list(self._arrived.values())[len(kept[0]) if kept else 0 :]
            if fresh or not kept:
                parts = [np.array([record.id for record in fresh], dtype=int), codes := self._codes(fresh)]
                parts += [self._space.features(codes), self._by_response(fresh, "values", math.nan)]
                parts += [self._by_response(fresh, part, 0) for part in ("sd", "side")]
                kept = list(map(np.concatenate, zip(kept, parts, strict=True))) if kept else parts
                self._results = self._revision, kept
            ids, done, features, values, sd, side = kept
            notes = [record.note for record in self._records]
            history = History(ids, done, features, values, sd, side, pending, failed, notes, self._revision)
            return self._replayed, self._space, history

    def frame(self) -> pd.DataFrame:
        with self._lock:  # a run's thread must not add to the records between two columns
            return self._frame(self.records)

    def _frame(self, records: list[Record]) -> pd.DataFrame:
        def column(name: str, dtype: Any) -> pd.Series:
            return pd.Series([getattr(record, name) for record in records], dtype=dtype)

        frame = self._space.frame(self._codes(records))
        frame.insert(0, "id", column("id", int))
        parts = (self._by_response(records, part, math.nan).T for part in ("values", "sd", "side"))
        for name, values, sd, side in zip(self.responses, *parts, strict=True):
            frame[name] = values
            if not np.isnan(sd).all():
                frame[f"{name} sd"] = sd
            if not np.isnan(side).all():
                frame[f"{name} bound"] = [SIDES[each] for each in np.nan_to_num(side)]
        for name, dtype in (("state", str), ("reason", str), ("worker", "Int64")):
            frame[name] = column(name, dtype)
        for name in ("asked", "started", "finished"):
            frame[name] = pd.to_datetime(column(name, float), unit="s", utc=True)
        return frame.assign(duration=column("finished", float) - column("started", float))


def latest_space_event(events: list[Event]) -> Event:
    return next(event for event in reversed(events) if "space" in event)


def check_room(trials: int) -> None:
    if trials > MAX_TRIALS:
        raise ValueError(f"That would make {trials:,} trials; the limit is {MAX_TRIALS:,}.")


def checked_budget(budget: int | None) -> int | None:
    if budget is not None and whole("budget", budget, least=1) > MAX_TRIALS:
        raise ValueError(f"budget is {budget:,}; the limit is {MAX_TRIALS:,} trials.")
    return None if budget is None else int(budget)
