"""What is measured, and what is wanted of it."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any

import numpy as np

from almab._checks import number, one_of

ONLY = "value"  # the name of a study's one response
MAX_GOALS, MAX_RESPONSES = 4, 12


@dataclass(frozen=True)
class Response:
    """goal: "maximize" or "minimize"; or give a `target` to come close to, or only limits.

    at_least, at_most: limits that a setting must meet.
    low, high: what is physically possible. Predictions stay within, and a result beyond is queried.
    """

    goal: str | None = None
    _: KW_ONLY
    target: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        one_of("A Response's goal", self.goal, ("maximize", "minimize", "map", None))
        for name, value in asdict(self).items():
            if name != "goal" and value is not None:
                vars(self)[name] = number(f"A Response's {name}", value)
        if self.goal and self.target is not None:
            raise ValueError(f"A Response has a goal or a target, not both {self.goal!r} and {self.target:g}.")
        if not (self.goal or self.target is not None or self.limited):
            raise ValueError('A Response needs a goal such as "maximize", a target, at_least or at_most.')
        if self.goal == "map" and self.limited:
            raise ValueError('at_least and at_most have no meaning with the goal "map".')
        for lower, upper in _ORDERED:
            a, b = getattr(self, lower), getattr(self, upper)
            if a is not None and b is not None and (a > b or (a == b and "target" not in (lower, upper))):
                raise ValueError(f"A Response's {lower} ({a:g}) must be below its {upper} ({b:g}).")

    @property
    def optimised(self) -> bool:
        return self.goal is not None or self.target is not None

    @property
    def limited(self) -> bool:
        return self.at_least is not None or self.at_most is not None

    @property
    def sign(self) -> float:
        """-1 where lower is better."""
        return -1.0 if self.goal == "minimize" or (not self.optimised and self.at_least is None) else 1.0

    @property
    def limits(self) -> tuple[float, float]:
        return _ends(self.at_least, self.at_most)

    @property
    def possible(self) -> tuple[float, float]:
        return _ends(self.low, self.high)

    def merit(self, values: Any) -> Any:
        """Larger is better."""
        return self.sign * values if self.target is None else -np.abs(values - self.target)

    def objection_to(self, value: float) -> str:
        """Why a result is not physically possible, or nothing."""
        low, high = self.possible
        if value < low:
            return f"below the lowest possible, {low:g}"
        return f"above the highest possible, {high:g}" if value > high else ""

    def met_by(self, values: Any) -> Any:
        return (values >= self.limits[0]) & (values <= self.limits[1])


_ORDERED = [
    ("low", "high"),
    ("at_least", "at_most"),
    ("low", "at_most"),
    ("at_least", "high"),
    *((name, "target") for name in ("low", "at_least")),
    *(("target", name) for name in ("high", "at_most")),
]


def _ends(low: float | None, high: float | None) -> tuple[float, float]:
    return -math.inf if low is None else low, math.inf if high is None else high


@dataclass(frozen=True, kw_only=True)
class Bound:
    """A result known from one side only, such as one below the detection limit: `Bound(at_most=0.1)`."""

    at_least: float | None = None
    at_most: float | None = None

    def __post_init__(self) -> None:
        if (self.at_least is None) == (self.at_most is None):
            raise ValueError("A Bound needs one of at_least and at_most.")
        number("A Bound", self.at_most if self.at_least is None else self.at_least)


Goal = str | Response | Mapping[str, str | Response]


def checked_responses(goal: Any, taken: Collection[str]) -> dict[str, Response]:
    """`taken` holds the names that other columns of the table of trials have."""
    if not isinstance(goal, Mapping):
        return {ONLY: _response("goal", goal)}
    for name in goal:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"A response's name must be text, not {name!r}.")
        if name != ONLY and name in taken:
            raise ValueError(f"Response {name!r} needs another name: a factor or the table of trials has it.")
    responses = {name: _response(f"The goal of {name!r}", each) for name, each in goal.items()}
    if not 1 <= len(responses) <= MAX_RESPONSES:
        raise ValueError(f"goal has {len(responses)} responses; the limit is 1 to {MAX_RESPONSES}.")
    if (goals := sum(each.optimised for each in responses.values())) > MAX_GOALS:
        raise ValueError(f"goal has {goals} goals; the limit is {MAX_GOALS}. Turn some into limits, with at_most.")
    if len(responses) > 1 and any(each.goal == "map" for each in responses.values()):
        raise ValueError('The goal "map" takes one response.')
    return responses


def _response(label: str, given: Any) -> Response:
    if isinstance(given, Response):
        return given
    one_of(label, given, ("maximize", "minimize", "map"))
    return Response(given)


def goal_to_json(goal: Goal) -> Any:
    if isinstance(goal, Mapping):
        return {"responses": {name: goal_to_json(each) for name, each in goal.items()}}
    return asdict(goal) if isinstance(goal, Response) else goal


def goal_from_json(stored: Any) -> Any:
    if isinstance(stored, str):
        return stored
    if "responses" in stored:
        return {name: goal_from_json(each) for name, each in stored["responses"].items()}
    return Response(**stored)


def meets_limits(responses: Iterable[Response], values: np.ndarray) -> np.ndarray:
    """Which rows of `values` (n, responses) meet every limit. A missing value fails if its response has one."""
    met = np.ones(len(values), bool)
    for response, column in zip(responses, values.T, strict=True):
        if response.limited:
            met &= response.met_by(column)
    return met


def pareto_optimal(merits: np.ndarray) -> np.ndarray:
    """Which rows (n, goals) no other matches on every goal and beats on one."""
    import moocore

    if merits.shape[1] < 2 or not len(merits):
        return (merits == merits.max(0, initial=-np.inf)).all(1)
    return moocore.is_nondominated(merits, maximise=True, keep_weakly=True)
