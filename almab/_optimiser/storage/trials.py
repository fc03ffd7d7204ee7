"""The state of every trial, and today's space, worked out from a study's events."""

import json
import math
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np

from almab._optimiser.policy.history import EarlierCampaign, History, Note
from almab._optimiser.responses import Bound, as_told, checked_responses, goal_from_json
from almab._optimiser.space.factors.options import as_option
from almab._optimiser.space.serialization import space_from_json
from almab._optimiser.space.space import Params, Space
from almab._optimiser.storage.earlier import campaign_of
from almab._optimiser.storage.event_log import Event, EventLog

MAX_TRIALS = 20_000


@dataclass(frozen=True)
class Trial:
    """One experiment, as `Study.ask` returns it.

    Attributes
    ----------
    id : int
        Its number in the study, counted from 0. `Study.tell` takes this, or the trial itself.
    params : dict
        The value of each factor. A factor that does not apply is left out.

    Examples
    --------
    >>> import almab
    >>> trial = almab.Study({"temp": almab.Real(20, 80)}).ask()
    >>> trial.id, list(trial.params)
    (0, ['temp'])
    """

    id: int
    params: Params


@dataclass
class TrialRecord:
    """All that is known of a trial. `values`, `sd` and `censoring` are dicts by response."""

    id: int
    asked: float
    params: Params = field(default_factory=dict)
    note: Note = field(default_factory=dict)  # the policy's state when it chose this trial
    state: str = "pending"
    values: dict[str, float] = field(default_factory=dict)
    sd: dict[str, float] = field(default_factory=dict)
    censoring: dict[str, int] = field(default_factory=dict)  # 1 for "at least", -1 for "at most"
    metrics: dict[str, Any] = field(default_factory=dict)  # kept, but not modelled
    reason: str = ""
    worker: int | None = None
    started: float = math.nan
    finished: float = math.nan
    output: str = ""
    lost: bool = False  # whether it failed through no fault of its setting
    before_withdrawal: "TrialRecord | None" = None  # what a correction of a withdrawn trial starts from

    @property
    def result(self) -> dict[str, float | Bound]:
        """The values as a user would give them."""
        return {name: as_told(value, self.censoring.get(name, 0)) for name, value in self.values.items()}


class Trials:
    """A log's trials. Every method first applies the events that the log has gained.

    Replaying an event never checks a setting against the space. A setting that was later corrected or withdrawn
    need not fit today's space, and must not stop the study from opening.
    """

    def __init__(self, log: EventLog, space: Space) -> None:
        self.log = log
        self.definition = log.events[0]
        self.responses = checked_responses(goal_from_json(self.definition["goal"]), ())
        self._space = space
        self._space_number = latest_space_number(log.events)
        self._events_applied = 1
        self._records: list[TrialRecord] = []
        self._done: dict[int, TrialRecord] = {}  # in the order in which their results arrived
        self._withdrawn_ids: set[int] = set()
        self._revision = 0  # rises whenever a result that had arrived changes
        self._codes: dict[int, np.ndarray] = {}
        self._last_history: History | None = None
        self._earlier: dict[str, Event] = {}
        self._earlier_in_todays_space: tuple[EarlierCampaign, ...] | None = None

    @property
    def records(self) -> list[TrialRecord]:
        self._apply_new_events()
        return self._records

    @property
    def space(self) -> Space:
        self._apply_new_events()
        return self._space

    @property
    def earlier(self) -> dict[str, Event]:
        """The latest `learn` event of each earlier campaign, by its name."""
        self._apply_new_events()
        return self._earlier

    @property
    def space_event(self) -> Event:
        """The `create` or `space` event that defines today's space."""
        self._apply_new_events()
        return self.log.events[self._space_number]

    @property
    def lacks_forbidden_function(self) -> bool:
        """Whether the study has a `forbidden` function, which no file can hold, and we have not been given it."""
        return self.space_event["forbidden"] is True and self.space.forbidden is None

    def use_space(self, space: Space, event_number: int) -> None:
        """Take the space of an event that we have just written ourselves, with its `forbidden` function."""
        self._space = space
        self._space_number = event_number

    def find(self, id: Any) -> TrialRecord:
        if isinstance(id, Trial):
            id = id.id
        if isinstance(id, bool) or not isinstance(id, Integral):
            raise ValueError(f"A trial is given as a Trial or as its id, which is a whole number, not {id!r}.")
        if not 0 <= int(id) < len(self.records):
            raise ValueError(f"Unknown trial id {id!r}; the study has {len(self.records)} trials.")
        return self.records[int(id)]

    def find_pending(self, id: Any) -> TrialRecord:
        record = self.find(id)
        if record.state != "pending":
            raise ValueError(
                f"Trial {record.id} is already {record.state}. "
                f"To change its result, use correct({record.id}, value)."
            )
        return record

    def in_state(self, state: str) -> list[TrialRecord]:
        return [record for record in self.records if record.state == state]

    def budget_used(self) -> int:
        """Return how many trials count towards a budget: all but the withdrawn ones."""
        with self.log.lock:
            return len(self.records) - len(self._withdrawn_ids)

    def codes(self, records: list[TrialRecord]) -> np.ndarray:
        """Return the settings of trials that are not withdrawn, as codes (trials, factors) in today's space."""
        with self.log.lock:
            space = self.space
            for record in records:
                if record.id not in self._codes:
                    self._codes[record.id] = space.stored_codes(record.params)
            rows = [self._codes[record.id] for record in records]
        return np.array(rows).reshape(len(records), len(space.names))

    def settings(self, records: list[TrialRecord]) -> list[Params]:
        """Return each trial's params, without the factors that do not apply to it in today's space."""
        space = self.space
        settings = [dict(record.params) for record in records]
        for record, setting in zip(records, settings, strict=True):
            if space.conditions and record.state != "withdrawn":
                for index in np.flatnonzero(np.isnan(self.codes([record])[0])):
                    setting.pop(space.names[index], None)
        return settings

    def history(self) -> History:
        """Return all that a policy may know."""
        with self.log.lock:
            records = self.records
            pending = [record for record in records if record.state == "pending"]
            failed = [record for record in records if record.state == "failed" and not record.lost]
            if self._earlier_in_todays_space is None:
                self._earlier_in_todays_space = tuple(
                    campaign_of(event, self._space, self.responses) for event in self._earlier.values()
                )
            return replace(
                self._results(),
                earlier=self._earlier_in_todays_space,
                pending=self.codes(pending),
                failed=self.codes(failed),
                notes=[record.note for record in records],
            )

    def _results(self) -> History:
        """Return a history of the results alone. Unless one was revised, only the new ones are encoded."""
        done = list(self._done.values())
        last = self._last_history
        if last is None or last.revision != self._revision:
            self._last_history = self._history_of(done)
        elif len(done) > len(last.ids):
            self._last_history = _joined(last, self._history_of(done[len(last.ids) :]))
        assert self._last_history is not None
        return self._last_history

    def _history_of(self, done: list[TrialRecord]) -> History:
        def by_response(parts: list[dict[str, Any]], missing: float) -> np.ndarray:
            cells = [part.get(name, missing) for part in parts for name in self.responses]
            return np.array(cells, dtype=float).reshape(len(parts), len(self.responses))

        codes = self.codes(done)
        blocking = self._space.blocking
        labels = [_label(record.params.get(name, "")) for record in done for name in blocking]
        return History(
            ids=np.array([record.id for record in done], dtype=int),
            done=codes,
            features=self._space.features(codes),
            values=by_response([record.values for record in done], math.nan),
            sd=by_response([record.sd for record in done], 0),
            censoring=by_response([record.censoring for record in done], 0),
            pending=codes[:0],
            failed=codes[:0],
            notes=[],
            revision=self._revision,
            labels=np.array(labels, dtype=str).reshape(len(done), len(blocking)) if blocking else None,
        )

    def _apply_new_events(self) -> None:
        with self.log.lock:
            events = self.log.events
            while self._events_applied < len(events):
                event = events[self._events_applied]
                if event["event"] == "space":
                    self._apply_change_of_space(event, self._events_applied)
                elif event["event"] == "learn":
                    self._earlier[event["name"]] = event
                    self._earlier_in_todays_space = None
                    self._revision += 1
                else:
                    self._apply_to_trial(event)
                self._events_applied += 1

    def _apply_change_of_space(self, event: Event, number: int) -> None:
        if number > self._space_number:
            # Another Study object made this change. Our own rule still holds only if it says that it kept its own.
            kept_rule = self._space.forbidden if event.get("same_forbidden") else None
            self.use_space(space_from_json(event, kept_rule), number)
        self._revision += 1
        self._codes.clear()
        self._earlier_in_todays_space = None
        earlier = params_of(event)
        for record in self._records:
            record.note = {}  # Fitted hyperparameters do not carry over to another space.
            record.params = earlier | record.params

    def _apply_to_trial(self, event: Event) -> None:
        if event["id"] == len(self._records):
            self._records.append(TrialRecord(event["id"], asked=event["time"], note=event.get("note", {})))
        record = self._records[event["id"]]
        if record.state == "done" and event["event"] != "late":
            self._revision += 1
        if "params" in event:
            record.params = params_of(event)
            self._codes.pop(record.id, None)
        if "state" in event:
            self._apply_result(record, event)
        if event["event"] != "late":
            record.metrics = record.metrics | metrics_of(event)
        record.output = event.get("output", record.output)
        if event["event"] in ("tell", "fail"):
            record.worker = event.get("worker")
            record.started = float(event.get("started", record.asked))
            record.finished = float(event["finished" if "finished" in event else "time"])

    def _apply_result(self, record: TrialRecord, event: Event) -> None:
        if event["state"] != "withdrawn":
            record.before_withdrawal = None
            self._withdrawn_ids.discard(record.id)
        elif record.state != "withdrawn":
            record.before_withdrawal = replace(record)
            self._withdrawn_ids.add(record.id)
        value = event["value"]
        if value is None:
            record.values = {}
        elif isinstance(value, dict):
            record.values = value
        else:
            record.values = dict.fromkeys(self.responses, float(value))
        record.state = event["state"]
        record.reason = event["reason"]
        record.sd = event.get("sd", {})
        record.censoring = event.get("side", {})
        record.lost = "lost" in event
        if record.state == "done":
            self._done[record.id] = record
        else:
            self._done.pop(record.id, None)


def _label(value: Any) -> str:
    """A block that was once a factor has old labels such as 1.0, which are today's 1."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _joined(first: History, second: History) -> History:
    names = ("ids", "done", "features", "values", "sd", "censoring", "labels")
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(first, name), getattr(second, name)])
        for name in names
        if getattr(first, name) is not None
    }
    return replace(first, **arrays)


def latest_space_number(events: list[Event]) -> int:
    """Return the position of the last event that defines a space."""
    return max(number for number, event in enumerate(events) if "space" in event)


def params_of(event: Event, field_name: str = "params") -> Params:
    """Return an event's setting. JSON holds an option that is a tuple as a list."""
    return {name: as_option(value) for name, value in event[field_name].items()}


def metrics_to_json(metrics: dict[str, Any]) -> Event:
    """Return an event's field for metrics. They are nested as text, since strict JSON has no NaN or infinity."""
    return {"metrics": json.dumps(metrics, default=repr)} if metrics else {}


def metrics_of(event: Event) -> dict[str, Any]:
    return json.loads(event["metrics"]) if "metrics" in event else {}


def check_room_for(trials: int) -> None:
    if trials > MAX_TRIALS:
        raise ValueError(f"That would make {trials:,} trials; the limit is {MAX_TRIALS:,}.")
