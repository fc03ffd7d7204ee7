"""What is measured, and what is wanted of it."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any

import numpy as np

from almab.core.checks import number, one_of

DEFAULT_RESPONSE = "value"  # The name of a study's response, unless its goal is a dict.
MAX_GOALS = 4  # The cost of a hypervolume grows steeply with the number of goals.
MAX_RESPONSES = 12  # Each response has a surrogate of its own to fit.

_GOALS = ("maximize", "minimize", "map")
_NUMBERS = ("target", "at_least", "at_most", "low", "high")
# A pass is stored as 1 and a fail as 0, so a limit halfway between tells them apart.
_PASS_MARK = 0.5
# Of each pair of a Response's numbers, the first must lie below the second. Only a target may equal the other.
_ORDERED_PAIRS = (
    ("low", "high"),
    ("at_least", "at_most"),
    ("low", "at_most"),
    ("at_least", "high"),
    ("low", "target"),
    ("at_least", "target"),
    ("target", "high"),
    ("target", "at_most"),
)


@dataclass(frozen=True)
class Response:
    """Something that is measured, and what is wanted of it.

    Give a `goal`, or a `target`, or neither if the response only has to meet limits.

    Parameters
    ----------
    goal : {"maximize", "minimize", "map"}, optional
        Which way is better. With "map", the aim is to learn the response everywhere.
    target : float, optional
        A value to come as close to as possible.
    at_least, at_most : float, optional
        Limits that a setting must meet to be recommended.
    low, high : float, optional
        What is physically possible, such as 0 and 100 for a yield. Predictions stay within these, and
        a result beyond them is queried.
    must_pass : bool, default False
        The response is a test that a setting must pass, and its result is True or False. Give nothing else
        with this.

    Examples
    --------
    The highest yield whose impurity is at most 2:

    >>> import almab
    >>> goal = {"yield": almab.Response("maximize", low=0, high=100), "impurity": almab.Response(at_most=2)}
    >>> study = almab.Study({"temp": almab.Real(20, 80)}, goal=goal)
    >>> for temp, result, impurity in [(30, 55, 0.4), (50, 71, 1.5), (70, 80, 4.1)]:
    ...     trial = study.add({"temp": temp}, {"yield": result, "impurity": impurity})
    >>> study.front()["temp"].tolist()
    [50.0]
    """

    goal: str | None = None
    _: KW_ONLY
    target: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    low: float | None = None
    high: float | None = None
    must_pass: bool = False

    def __post_init__(self) -> None:
        one_of("A Response's goal", self.goal, (*_GOALS, None))
        one_of("A Response's must_pass", self.must_pass, (False, True))
        object.__setattr__(self, "must_pass", bool(self.must_pass))
        for name in ("goal", *_NUMBERS):
            if self.must_pass and getattr(self, name) is not None:
                raise ValueError(f"A response that must pass is pass or fail, so it takes no {_in_words(name)}.")
        for name in _NUMBERS:
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(self, name, number(f"A Response's {name}", value))
        if self.goal and self.target is not None:
            raise ValueError(f"A response has a goal or a target, not both {self.goal!r} and {self.target:g}.")
        if not (self.optimised or self.limited):
            raise ValueError('A response needs a goal such as "maximize", a target, a limit or a test to pass.')
        if self.goal == "map" and self.limited:
            raise ValueError('Limits have no meaning with the goal "map".')
        for lower_name, upper_name in _ORDERED_PAIRS:
            self._check_order(lower_name, upper_name)

    def _check_order(self, lower_name: str, upper_name: str) -> None:
        lower = getattr(self, lower_name)
        upper = getattr(self, upper_name)
        if lower is None or upper is None:
            return
        may_be_equal = "target" in (lower_name, upper_name)
        if lower > upper or (lower == upper and not may_be_equal):
            raise ValueError(
                f"{_in_words(lower_name)} ({lower:g}) must be below {_in_words(upper_name)} ({upper:g})."
            )

    @property
    def optimised(self) -> bool:
        """Whether it has a goal or a target, rather than limits alone."""
        return self.goal is not None or self.target is not None

    @property
    def limited(self) -> bool:
        """Whether it has a limit to meet, or a test to pass."""
        return self.must_pass or self.at_least is not None or self.at_most is not None

    @property
    def sign(self) -> float:
        """-1 if lower is better, and otherwise 1."""
        only_an_upper_limit = not self.optimised and self.at_least is None and not self.must_pass
        return -1.0 if self.goal == "minimize" or only_an_upper_limit else 1.0

    @property
    def limits(self) -> tuple[float, float]:
        """`at_least` and `at_most`, with an infinity for one that is not given."""
        return _interval(_PASS_MARK if self.must_pass else self.at_least, self.at_most)

    @property
    def physical_range(self) -> tuple[float, float]:
        """`low` and `high`, with an infinity for one that is not given."""
        return _interval(self.low, self.high)

    def merit(self, values: Any) -> Any:
        """The values on a scale on which larger is better."""
        if self.target is not None:
            return -np.abs(values - self.target)
        return self.sign * values

    def extremes(self, values: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each result may truly be.

        A side is 1 for a result that is "at least" its value, -1 for "at most", and 0 for an ordinary one.
        """
        low, high = self.physical_range
        least = np.where(sides < 0, np.minimum(low, values), values)
        most = np.where(sides > 0, np.maximum(high, values), values)
        return least, most

    def guaranteed_merit(self, values: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The worst merit that each result may truly have. A bound on the wrong side guarantees nothing."""
        least, most = self.extremes(values, sides)
        return np.minimum(self.merit(least), self.merit(most))

    def why_impossible(self, value: float) -> str:
        """Why a result is not physically possible. The text is empty if it is possible."""
        low, high = self.physical_range
        if value < low:
            return f"below the lowest possible, {low:g}"
        if value > high:
            return f"above the highest possible, {high:g}"
        return ""

    def met_by(self, values: Any) -> Any:
        """Which values lie within the limits. NaN does not."""
        at_least, at_most = self.limits
        return (values >= at_least) & (values <= at_most)


def _in_words(argument: str) -> str:
    """Return an argument's name as a sheet or the page heads its column."""
    return repr(argument.replace("_", " "))


def _interval(low: float | None, high: float | None) -> tuple[float, float]:
    return (-math.inf if low is None else low, math.inf if high is None else high)


@dataclass(frozen=True, kw_only=True)
class Bound:
    """A censored result: one known from one side only, such as a reading below the detection limit.

    Give it wherever a result is expected, with exactly one of its two arguments.

    Parameters
    ----------
    at_least : float, optional
        The true result is this or more, as when a sample outlasts the test.
    at_most : float, optional
        The true result is this or less, as when nothing is detected.

    Examples
    --------
    >>> import almab
    >>> study = almab.Study({"temp": almab.Real(20, 80)}, goal={"impurity": "minimize"})
    >>> trial = study.add({"temp": 40}, almab.Bound(at_most=0.1))
    >>> study.to_frame()[["temp", "impurity", "impurity bound"]]
       temp  impurity impurity bound
    0  40.0       0.1        at most
    """

    at_least: float | None = None
    at_most: float | None = None

    def __post_init__(self) -> None:
        if (self.at_least is None) == (self.at_most is None):
            raise ValueError("A Bound needs one of at_least and at_most.")
        number("A Bound", self.at_most if self.at_least is None else self.at_least)


# A censored result's side is 1 if the truth is at least its value, and -1 if at most. Tables hold it in words.
WORDS_OF_SIDE = {1: "at least", -1: "at most"}
SIDE_OF_WORDS = {words: side for side, words in WORDS_OF_SIDE.items()}


def as_told(value: float, side: float) -> float | Bound:
    """A result as a user would give it: a Bound if it has a side, and otherwise the number."""
    if side == 0:
        return value
    return Bound(at_least=value) if side > 0 else Bound(at_most=value)


Goal = str | Response | Mapping[str, str | Response]


def checked_responses(goal: Any, taken: Collection[str]) -> dict[str, Response]:
    """The responses that a study's `goal` describes, by name. `taken` are the names of its other columns."""
    if not isinstance(goal, Mapping):
        return {DEFAULT_RESPONSE: _as_response("goal", goal)}
    for name in goal:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"A response's name must be text, not {name!r}.")
        if name != DEFAULT_RESPONSE and name in taken:
            raise ValueError(f"Response {name!r} needs another name: a factor or the table of trials has it.")
    responses = {name: _as_response(f"The goal of {name!r}", given) for name, given in goal.items()}
    if not 1 <= len(responses) <= MAX_RESPONSES:
        raise ValueError(f"goal has {len(responses)} responses; the limit is 1 to {MAX_RESPONSES}.")
    goal_count = sum(response.optimised for response in responses.values())
    if goal_count > MAX_GOALS:
        raise ValueError(f"There are {goal_count} goals; the limit is {MAX_GOALS}. Turn some into limits.")
    if len(responses) > 1 and any(response.goal == "map" for response in responses.values()):
        raise ValueError('The goal "map" takes one response.')
    return responses


def _as_response(label: str, given: Any) -> Response:
    if isinstance(given, Response):
        return given
    one_of(label, given, _GOALS)
    return Response(given)


def goal_to_json(goal: Goal) -> Any:
    """A study's `goal` as plain values, in a form that keeps how the user wrote it."""
    if isinstance(goal, Mapping):
        return {"responses": {name: goal_to_json(given) for name, given in goal.items()}}
    return asdict(goal) if isinstance(goal, Response) else goal


def goal_from_json(stored: Any) -> Any:
    """The goal that `goal_to_json` was given."""
    if isinstance(stored, str):
        return stored
    if "responses" in stored:
        return {name: goal_from_json(given) for name, given in stored["responses"].items()}
    return Response(**stored)


def meets_limits(responses: Iterable[Response], values: np.ndarray, sides: np.ndarray | None = None) -> np.ndarray:
    """Which rows of `values` (n, responses) meet every limit. A missing value fails if its response has one.

    `sides` marks the censored values, as for `Response.extremes`. Such a value must guarantee its limit.
    """
    if sides is None:
        sides = np.zeros(values.shape)
    met = np.ones(len(values), bool)
    for response, column, side in zip(responses, values.T, sides.T, strict=True):
        if response.limited:
            least, most = response.extremes(column, side)
            met &= response.met_by(least) & response.met_by(most)
    return met


def pareto_optimal(merits: np.ndarray) -> np.ndarray:
    """Which rows of `merits` (n, goals) are on the Pareto front: no other is as good on all and better on one."""
    import moocore  # Imported here to keep `import almab` quick.

    if merits.shape[1] < 2 or not len(merits):
        best = merits.max(axis=0, initial=-np.inf)
        return (merits == best).all(axis=1)
    return moocore.is_nondominated(merits, maximise=True, keep_weakly=True)
