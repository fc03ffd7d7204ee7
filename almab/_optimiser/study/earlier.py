"""Turn the table of an earlier campaign into a `learn` event."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd

from almab._optimiser.responses import SIDE_OF_WORDS, Response
from almab._optimiser.space.factors.kinds import Choice, Factor
from almab._optimiser.space.factors.options import as_option, check_option, is_blank
from almab._optimiser.storage.event_log import Event
from almab._optimiser.storage.trials import MAX_TRIALS, Trials
from almab._optimiser.study.results import checked_reading, number_and_side
from almab.core.checks import nearest_hint, number, one_of
from almab.core.ray.worker import plain_value

MAX_CAMPAIGNS = 50  # Each has a Gaussian process of its own, which every suggestion consults.
_FEWEST_RUNS = 2  # One result says nothing of which settings are better.
_MOST_NAMED = 5  # options in a warning


def learn_event(trials: Trials, table: pd.DataFrame, name: Any) -> tuple[Event, list[str]]:
    """Return the event for `Study.learn_from`, and a sentence on each thing that deserves a look."""
    if trials.definition["paper"]:
        raise ValueError('learn_from: not in the paper\'s method. Use method="auto".')
    factors = dict(zip(trials.space.names, trials.space.modelled_factors, strict=True))
    table = _finished_runs(table, list(factors), list(trials.responses))

    settings = {each: _settings(table[each], factor) for each, factor in factors.items() if each in table}
    results = {}
    sides = {}
    for each, response in trials.responses.items():
        if each in table:
            results[each], sides[each] = _results(table, each, response)
    failed = table["state"].eq("failed").tolist()
    if not any(len(set(values) - {None}) > 1 for values in [*results.values(), failed]):
        raise ValueError("The results of earlier are all the same, so they say nothing of where to look.")
    if name is None:  # A cell that is run twice must not count the same campaign twice.
        as_stored = json.loads(json.dumps([settings, results]))  # in which a tuple is a list
        copies = (old for old in trials.earlier.values() if [old["settings"], old["results"]] == as_stored)
        name = next((old["name"] for old in copies), None)
    name = _checked_name(name, trials.earlier)
    event = {
        "event": "learn",
        "name": name,
        "settings": settings,
        "results": results,
        "sides": sides,
        "failed": failed,
        "reason": f"{len(table):,} runs of {name!r}",
    }

    doubts = []
    for each in [*factors, *trials.responses]:
        if each not in table:
            unused = [column for column in table if column not in factors and column not in trials.responses]
            doubts.append(f"it has no column {each!r}, so it says nothing of that.{nearest_hint(each, unused)}")
        elif each in factors:
            doubts += _doubts_about_factor(each, factors[each], settings[each])
        elif _never_meets_limits(trials.responses[each], results[each]):
            doubts.append(
                f"none of its results meets the limit on {each!r}. If its units differ, convert them: the first "
                "runs lean to where it comes nearest to the limit."
            )
    replaced = trials.earlier.get(name)
    if replaced is not None and replaced["results"] != results:
        doubts.append("it replaces the one that had this name.")
    return event, doubts


def _never_meets_limits(response: Response, values: list[float | None]) -> bool:
    is_numeric_limit = response.limited and not response.must_pass
    return is_numeric_limit and not response.met_by(np.array(values, dtype=float)).any()


def _checked_name(name: Any, taken: dict[str, Event]) -> str:
    if name is None:
        defaults = (f"campaign {count}" for count in range(1, len(taken) + 2))
        name = next(default for default in defaults if default not in taken)
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"name must be text, not {name!r}.")
    if name not in taken and len(taken) >= MAX_CAMPAIGNS:
        raise ValueError(f"The study has {MAX_CAMPAIGNS} earlier campaigns, which is the limit.")
    return name


def _finished_runs(table: pd.DataFrame, factors: list[str], responses: list[str]) -> pd.DataFrame:
    """Return the rows that have a result or have failed, with a column "state" that says which."""
    for kind, names in (("factors", factors), ("responses", responses)):
        if not any(name in table for name in names):
            raise ValueError(
                f"earlier has none of the {kind} {names}. Its columns are {list(table.columns)!r:.300}; "
                f"give it as a table, with the right ones renamed.{nearest_hint(names[0], table.columns)}"
            )
    for name in [*factors, *responses, "state"]:
        if list(table.columns).count(name) > 1:
            raise ValueError(f"earlier has two columns called {name!r}.")
    if "state" not in table:
        table = table.assign(state="done")
    states = ["done" if is_blank(state) else str(state).strip().casefold() for state in table["state"]]
    for row, state in zip(table.index, states, strict=True):
        one_of(f"The state in row {row} of earlier", state, ("done", "failed", "pending", "withdrawn"))
    table = table.assign(state=states)
    has_result = table[[name for name in responses if name in table]].notna().any(axis=1)
    is_left_out = table["state"].isin(["pending", "withdrawn"])
    table = table[(has_result | table["state"].isin(["failed"])) & ~is_left_out]
    if not _FEWEST_RUNS <= len(table) <= MAX_TRIALS:
        raise ValueError(f"earlier has {len(table):,} finished runs; it needs {_FEWEST_RUNS} to {MAX_TRIALS:,}.")
    return table.assign(state=np.where(table["state"].isin(["failed"]), "failed", "done"))


def _settings(column: pd.Series, factor: Factor) -> list[Any]:
    """Return one factor's values, with None for a blank."""
    values = []
    for row, cell in column.items():
        label = f"Factor {column.name!r} in row {row} of earlier"
        if isinstance(factor, Choice):
            try:
                check_option(as_option(cell))
            except ValueError as error:
                raise ValueError(f"{label}: {error}") from error
            values.append(as_option(cell))
        else:
            values.append(None if is_blank(cell) else number(label, cell))
    return values


def _results(table: pd.DataFrame, name: str, response: Response) -> tuple[list[float | None], list[int]]:
    """Return one response's values, with None where there is none, and on which side of each the truth lies."""
    values: list[float | None] = []
    sides = []
    bounds = table.get(f"{name} bound", [""] * len(table))
    for (row, cell), bound, state in zip(table[name].items(), bounds, table["state"], strict=True):
        given = None if state == "failed" or is_blank(cell) else plain_value(cell)
        reading = checked_reading(f"{name!r} in row {row} of earlier", response, given, may_be_none=True)
        value, side = number_and_side(reading)
        values.append(value if math.isfinite(value) else None)
        sides.append(side or SIDE_OF_WORDS.get(str(bound), 0))
    return values, sides


def _doubts_about_factor(name: str, factor: Factor, values: list[Any]) -> list[str]:
    """Point out what may be a misspelt option, or other units."""
    given = [value for value in dict.fromkeys(values) if value is not None]
    if not given:
        return [f"its column {name!r} is empty, so it says nothing of that."]
    if isinstance(factor, Choice):
        unknown = [value for value in given if factor.position(value) is None]
        if not unknown:
            return []
        hint = nearest_hint(unknown[0], factor.options)
        return [f"{name!r} has no options {unknown[:_MOST_NAMED]}, so they count as an average option.{hint}"]
    if min(given) > factor.high or max(given) < factor.low:
        return [f"its {name!r} is never within {factor.low:g} to {factor.high:g}. Is it in the same units?"]
    return []
