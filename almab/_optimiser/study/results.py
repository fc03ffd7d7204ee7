"""Turn a result into the fields of an event. One route serves `tell`, `add`, `correct` and `run`."""

import difflib
import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from almab._optimiser.responses import Bound, Response
from almab._optimiser.space.factors.blocking import checked_labels
from almab._optimiser.space.factors.options import as_option
from almab._optimiser.space.space import Params, Space
from almab._optimiser.storage.event_log import Event
from almab._optimiser.storage.trials import TrialRecord, Trials, metrics_to_json
from almab.core.checks import nearest_hint, number
from almab.core.errors import Remark, notify
from almab.core.ray.worker import plain_value
from almab.core.wait_for_any import Outcome

Value = float | Bound | Mapping[str, Any]
ErrorBars = float | Mapping[str, float | None] | None

# How alike two names must be, on difflib's scale of 0 to 1, for one to be taken for a misspelling of the other.
_NEAR_MISS = 0.7


@dataclass
class Result:
    """A result, sorted into its parts.

    A part that cannot be understood is left out, and `problems` says why. A person is then asked to mend the
    result. A worker cannot be asked, and its result was expensive, so the other parts are stored.
    """

    values: dict[str, float | Bound] = field(default_factory=dict)  # NaN or infinite where there is none
    sd: dict[str, float] = field(default_factory=dict)
    params: Params | None = None  # the whole setting, if the result reports any of it
    metrics: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)

    @contextmanager
    def noting_problems(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, OverflowError) as error:
            self.problems.append(str(error))

    def or_error(self) -> "Result":
        if self.problems:
            raise ValueError(self.problems[0])
        return self


def read_result(trials: Trials, asked: Params, value: Any, params: Any = None, sd: Any = None) -> Result:
    """Read a result for the setting that was `asked`. `params` and `sd` are as for `Study.tell`.

    A dict may hold responses, their error bars as "NAME sd", factors, and further metrics.
    """
    result = Result()
    responses = trials.responses
    entries = _named_entries(result, responses, value)

    for name, response in responses.items():
        if name in entries:
            with result.noting_problems():
                label = "value" if len(responses) == 1 else f"The value of {name!r}"
                result.values[name] = checked_reading(
                    label, response, entries[name], may_be_none=len(responses) > 1
                )
    others = {name: entry for name, entry in entries.items() if name not in responses}

    factor_names = [*trials.space.names, *trials.space.blocking]
    reported = {name: as_option(others.pop(name)) for name in factor_names if name in others}
    if reported or params is not None:
        _read_setting(result, trials.space, asked, reported, params)

    error_bars = {name: others.pop(f"{name} sd") for name in responses if f"{name} sd" in others}
    if sd is not None:
        with result.noting_problems():
            error_bars |= by_response(responses, "sd", sd)
    for name, error_bar in error_bars.items():
        with result.noting_problems():
            if not _is_blank(error_bar):
                label = "sd" if len(responses) == 1 else f"The sd of {name!r}"
                result.sd[name] = number(label, plain_value(error_bar), least=0)

    result.metrics = others
    _query_misspelt_names(result, trials, entries)
    if trials.definition["paper"]:
        _refuse_what_the_paper_lacks(result)
    return result


def result_fields(result: Result, responses: Collection[str]) -> Event:
    """Return an event's fields. A response that is NaN or infinite is missing. If all are, the trial fails."""
    numbers = {}
    sides = {}
    for name, value in result.values.items():
        reading, side = number_and_side(value)
        if math.isfinite(reading):
            numbers[name] = reading
        if side:
            sides[name] = side

    if numbers:
        stored = numbers if len(responses) > 1 else next(iter(numbers.values()))
        fields: Event = {"state": "done", "value": stored, "reason": ""}
    else:
        is_infinite = any(value in (math.inf, -math.inf) for value in result.values.values())
        fields = failure_fields(f"The result was {'infinite' if is_infinite else 'NaN'}.")
    error_bars = {name: error_bar for name, error_bar in result.sd.items() if name in numbers}
    if error_bars:
        fields["sd"] = error_bars
    if sides:
        fields["side"] = sides
    if result.params is not None:
        fields["params"] = result.params
    return fields | metrics_to_json(result.metrics)


def number_and_side(value: float | Bound) -> tuple[float, int]:
    """Return a result as it is stored. The side is 1 for "at least", -1 for "at most", and otherwise 0."""
    if not isinstance(value, Bound):
        return value, 0
    return float(value.at_least or value.at_most or 0), -1 if value.at_least is None else 1


def failure_fields(reason: Any, state: str = "failed") -> Event:
    return {"state": state, "value": None, "reason": str(reason)}


def correction_fields(trials: Trials, record: TrialRecord, value: Any, params: Any, sd: Any) -> Event:
    """Return the fields of a `correct` event. Whatever is not given stays as it was."""
    if params is None and record.state == "withdrawn":
        params = {}  # The trial will count again, so its setting must be checked against today's space.
    new = read_result(trials, record.params, {} if value is None else value, params, sd).or_error()
    if not new.values and not new.sd and sd is None:
        if new.params is None:
            raise ValueError(f"correct({record.id}) needs a value, params or sd.")
        return {"params": new.params}
    if not new.values and not record.values:
        raise ValueError(f"Trial {record.id} has no value for an sd to go with.")

    old = record.before_withdrawal or record
    given_sd = {} if sd is None else by_response(trials.responses, "sd", sd)
    new.values = old.result | new.values
    new.sd = {name: error_bar for name, error_bar in old.sd.items() if name not in given_sd} | new.sd
    return result_fields(new, trials.responses)


def outcome_event(trials: Trials, outcome: Outcome) -> Event:
    """Return the event for what a worker has reported. Any problem with its result goes into `reason`."""
    record = trials.find(outcome.id)
    if outcome.reason is not None:
        event = {"event": "fail", **failure_fields(outcome.reason)}
    else:
        result = read_result(trials, record.params, _truth_as_number(trials.responses, outcome.value))
        event = {"event": "tell", **result_fields(result, trials.responses)}
        if result.problems:
            event["reason"] = f"The objective returned {outcome.value!r:.2000}. {' '.join(result.problems)}"
    if event["state"] == "failed" and outcome.output.strip():
        event["reason"] = f"{event['reason'].rstrip()}\nIt printed:\n{outcome.output}"
    if outcome.lost:
        event["lost"] = True

    if record.state != "pending":
        # The user has settled the trial by hand meanwhile. That stands, and this result only joins the history.
        kept: Event = {key: event[key] for key in ("value", "reason", "sd", "side", "metrics") if key in event}
        if "params" in event:
            kept["reported"] = event["params"]
        event = {"event": "late", **kept}
    if outcome.output:
        event["output"] = outcome.output
    timing = {"worker": outcome.worker, "started": outcome.started, "finished": outcome.finished}
    return {"id": outcome.id, **event, **timing}


def save_outcomes(trials: Trials, unsaved: dict[int, Outcome], wait: bool = True) -> list[TrialRecord]:
    """Commit the `unsaved` outcomes, and return their trials. They stay in `unsaved` until that has worked."""
    outcomes = list(unsaved.values())
    if not outcomes:
        return []

    def build() -> list[Event]:
        # An earlier commit may have reached the file even though it ended in an error or an interrupt.
        new = [outcome for outcome in outcomes if trials.find(outcome.id).finished != outcome.finished]
        return [outcome_event(trials, outcome) for outcome in new]

    trials.log.append(build, wait)
    for outcome in outcomes:
        unsaved.pop(outcome.id, None)
    return [trials.find(outcome.id) for outcome in outcomes]


def warn_of_odd_result(trials: Trials, record: TrialRecord) -> None:
    """Warn of whatever in a trial's result was accepted, but deserves a look."""
    if record.state != "done":
        return
    space = trials.space
    codes = trials.codes([record])[0]
    for index in np.flatnonzero(space.measured & np.isnan(codes)):
        if index not in space.conditions:
            text = f"A result came without the measured factor {space.names[index]!r}, so it counts as mid-range."
            notify(Remark(text, trial=record.id, remedy="Give it by params=."))
    for name in space.blocking:
        if name not in record.params:
            text = f"A result came without a label for the block {name!r}. All such results count as one block."
            notify(Remark(text, trial=record.id, remedy="Give it by params=."))
    for name, value in record.values.items():
        impossibility = trials.responses[name].why_impossible(value)
        if impossibility:
            text = f"Trial {record.id} has {name} {value:g}, which is {impossibility}."
            notify(Remark(text, "suspect", record.id, remedy="See suspects()."))


def checked_setting(space: Space, asked: Params, changes: Any) -> Params:
    """Return the setting of a run that took place: that which was `asked`, with any `changes` that were made."""
    if changes is None:
        changes = {}
    if not isinstance(changes, Mapping | pd.Series):
        raise ValueError(f"params must be a dict with a value for each factor, not {changes!r}.")
    return space.checked_params(asked | dict(changes))


def by_response(responses: Collection[str], label: str, given: Any) -> dict[str, Any]:
    """Return an argument as a dict by response. A study with one response may give its entry alone."""
    if not isinstance(given, Mapping | pd.Series):
        if len(responses) == 1:
            return dict.fromkeys(responses, given)
        raise ValueError(f"{label} must be a dict with a number for each of {list(responses)}, not {given!r}.")
    for name in dict(given):
        if name not in responses:
            raise ValueError(_unknown_name(label, name, responses))
    return dict(given)


def _read_setting(result: Result, space: Space, asked: Params, reported: Params, params: Any) -> None:
    """Set `result.params`, with as many of the `reported` factors as can be understood."""
    understood = {}
    for name, value in reported.items():
        with result.noting_problems():
            if name in space.blocking:
                checked_labels([name], reported)
            else:
                space.refuse_slip(name, space.code(name, value))
            understood[name] = value
    with result.noting_problems():
        result.params = checked_setting(space, asked | understood, params)


def _named_entries(result: Result, responses: Collection[str], value: Any) -> dict[str, Any]:
    plain = plain_value(value)
    if isinstance(plain, dict):
        return plain
    if isinstance(plain, float) and math.isnan(plain):
        return dict.fromkeys(responses, plain)
    with result.noting_problems():
        return by_response(responses, "value", plain)
    return {}


def checked_reading(label: str, response: Response, value: Any, may_be_none: bool) -> float | Bound:
    if value is None and may_be_none:
        return math.nan
    if response.must_pass:
        if value in (True, False):
            return float(value)
        if _is_blank(value):
            return math.nan
        raise ValueError(f"{label} must be True for a pass or False for a fail, not {value!r}.")
    if isinstance(value, Bound):
        return value
    if isinstance(value, bool):
        raise ValueError(
            f"{label} must be a number, not {value}. For pass or fail, declare almab.Response(must_pass=True)."
        )
    if not isinstance(value, int | float):
        raise ValueError(f"{label} must be a number, or NaN if there is none, not {value!r}.")
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def _is_blank(value: Any) -> bool:
    plain = plain_value(value)
    return plain is None or (isinstance(plain, float) and math.isnan(plain))


def _truth_as_number(responses: Mapping[str, Response], value: Any) -> Any:
    """Take True and False from an objective as 1 and 0, which is what `float` makes of them."""
    if isinstance(value, dict):
        return {name: _truth_as_number({}, entry) if name in responses else entry for name, entry in value.items()}
    return float(value) if isinstance(value, bool) else value


def _query_misspelt_names(result: Result, trials: Trials, entries: Mapping[str, Any]) -> None:
    """Note a metric that is probably a response or a measured factor that the result lacks."""
    if result.metrics and not any(name in entries for name in trials.responses):
        closest = max(result.metrics, key=lambda name: bool(nearest_hint(name, trials.responses)))
        result.problems.append(_unknown_name("value", closest, trials.responses))
        return
    measured = [
        name for name, factor in zip(trials.space.names, trials.space.factors, strict=True) if factor.measured
    ]
    lacking = [name for name in trials.responses if name not in entries]
    lacking += [name for name in [*measured, *trials.space.blocking] if name not in (result.params or {})]
    by_folded_name = {_folded(name): name for name in lacking}
    error_bar_names = {_folded(f"{name} sd"): f"{name} sd" for name in trials.responses if name not in result.sd}
    for name in result.metrics:
        alike = difflib.get_close_matches(_folded(name), by_folded_name, n=1, cutoff=_NEAR_MISS)
        meant = by_folded_name[alike[0]] if alike else error_bar_names.get(_folded(name))
        if meant is not None:
            result.problems.append(f"value names {name!r}, and lacks {meant!r}. Did you mean {meant!r}?")


def _folded(name: str) -> str:
    return name.casefold().replace("_", " ").strip()


def _unknown_name(label: str, name: Any, responses: Collection[str]) -> str:
    return f"{label} names {name!r}; the responses are {list(responses)}.{nearest_hint(name, responses)}"


def _refuse_what_the_paper_lacks(result: Result) -> None:
    if result.sd:
        result.problems.append('sd: not in the paper\'s method. Use method="auto".')
        result.sd = {}
    if any(isinstance(value, Bound) for value in result.values.values()):
        result.problems.append('A Bound: not in the paper\'s method. Use method="auto".')
        result.values = {}
