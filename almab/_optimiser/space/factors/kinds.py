"""The kinds of factor: Real, Integer, Levels and Choice.

Inside the library each value is held as a float, called its code. A number is its own code, the code of
an option is its position in the Choice, and NaN stands for a factor that does not apply. Every factor has:

count      how many values can be set, which is infinite for a continuous range
listed     the codes of those values, if they are finitely many
nearest    the codes that can be set and lie closest to given ones
draw       the codes that uniform random numbers select
code       a user's value, checked, as a code
decode     codes as a user's values
blocks     what the surrogate sees of codes: blocks of features, which have one length-scale each
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from almab._optimiser.space.factors.descriptors import Descriptors, checked_descriptors, option_features
from almab._optimiser.space.factors.options import as_option, check_option, is_absent, plain
from almab.core.checks import nearest_hint, number, one_of, whole

# Features are rounded, so that a study behaves alike whatever units its factors are in.
FEATURE_DECIMALS = 12
# In floating point 0.6 / 0.1 is just under 6. This much slack, in steps, keeps the last step in the range.
_STEP_SLACK = 1e-9
# A message lists the options of a Choice only if they fit in a line or two.
_MOST_OPTIONS_SHOWN = 20


@dataclass(frozen=True, repr=False)
class _Factor:
    """The arguments that every kind of factor takes."""

    _: KW_ONLY
    when: str | None = None
    measured: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.when, str | None):
            raise ValueError(f"when must be a condition such as \"additive != 'none'\", not {self.when!r}.")
        one_of("measured", self.measured, (False, True))
        object.__setattr__(self, "measured", bool(self.measured))

    def to_json(self) -> dict[str, Any]:
        """The factor's kind and arguments, from which `factor_from_json` makes it again."""
        arguments = {argument.name: getattr(self, argument.name) for argument in fields(self)}
        return {"kind": type(self).__name__, **arguments}

    def __repr__(self) -> str:
        shown = []
        for argument in sorted(fields(self), key=lambda argument: bool(argument.kw_only)):  # Keywords come last.
            value = getattr(self, argument.name)
            if argument.repr and value != argument.default:
                shown.append(f"{argument.name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


class Numeric(_Factor):
    """A factor whose values are numbers. Its one feature runs from 0 at `low` to 1 at `high`."""

    low: float
    high: float
    log: bool

    def _check_log(self) -> None:
        one_of(f"{type(self).__name__}'s log", self.log, (False, True))
        object.__setattr__(self, "log", bool(self.log))
        if self.log and self.low <= 0:
            raise ValueError(f"A log range needs a low bound above 0, not {self.low}.")

    def on_scale(self, values: Any) -> np.ndarray:
        """The values on the scale on which they are modelled: their logarithms, or themselves."""
        values = np.asarray(values, dtype=float)
        return np.log(values) if self.log else values

    @cached_property
    def span(self) -> float:
        """The length of the range on its scale. A single level gets a nominal one, so that it can divide."""
        length = float(self.on_scale(self.high) - self.on_scale(self.low))
        if length:
            return length
        return 1.0 if self.log else max(abs(self.low), 1)

    def span_near(self, value: float) -> float:
        """The length that rounding is measured against. On a log scale it shrinks with the value."""
        return value * min(self.span, 1) if self.log else self.span

    def to_unit(self, values: Any) -> np.ndarray:
        """Where values lie in the range: 0 at `low`, and 1 at `high`."""
        return (self.on_scale(values) - self.on_scale(self.low)) / self.span

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """The values that can be set, closest to these positions in the range."""
        scaled = self.on_scale(self.low) + unit * self.span
        values = np.exp(scaled) if self.log else scaled
        # The ends are given exactly, which exp(log(low)) would not be.
        values = np.where(unit <= 0, self.low, values)
        values = np.where(unit >= 1, self.high, values)
        return self.nearest(values)

    @property
    def count(self) -> float:
        return math.inf

    def nearest(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(values, self.low), self.high)

    def code(self, value: Any, label: str) -> float:
        return number(label, value, above=0 if self.log else None)

    def decode(self, codes: np.ndarray) -> list[Any]:
        return codes.tolist()

    def blocks(self, codes: np.ndarray) -> list[np.ndarray]:
        """One block of shape (n, 1). A factor that does not apply sits mid-range."""
        unit = self.to_unit(codes).round(FEATURE_DECIMALS)
        return [np.where(np.isnan(unit), 0.5, unit)[:, None]]


@dataclass(frozen=True, repr=False)
class _Range(Numeric):
    """What Real and Integer share: a range that is continuous, or is walked in steps from `low`."""

    low: float
    high: float
    log: bool = False
    step: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checked = whole if isinstance(self, Integer) else number
        object.__setattr__(self, "low", checked("The low bound", self.low))
        object.__setattr__(self, "high", checked("The high bound", self.high))
        if self.low >= self.high:
            raise ValueError(
                f"The bounds are reversed or equal: low {self.low:.15g} must be below high {self.high:.15g}."
            )
        self._check_log()
        if self.step is None:
            return
        step = number("The step", self.step, above=0)
        object.__setattr__(self, "step", checked("The step", step))
        if self.count < 2:
            raise ValueError(f"The step of {self.step:g} is wider than {self.low:g} to {self.high:g}.")

    @property
    def spacing(self) -> float | None:
        """The distance between neighbouring values, or None if the range is continuous."""
        return self.step

    @property
    def count(self) -> float:
        if not self.spacing:
            return math.inf
        return math.floor((self.high - self.low) / self.spacing + _STEP_SLACK) + 1

    @cached_property
    def _decimals(self) -> int:
        """How many decimals it takes to write any of the stepped values."""
        written = [Decimal(f"{value:.15g}") for value in (self.low, self.spacing)]
        return max(0, *(-int(value.as_tuple().exponent) for value in written))

    def _after_steps(self, steps: np.ndarray) -> np.ndarray:
        """The values so many steps above `low`, within the range, and 0.3 rather than 0.30000000000000004."""
        steps = np.minimum(np.maximum(steps, 0), self.count - 1)
        values = (self.low + steps * self.spacing).round(self._decimals)
        return np.minimum(values, self.high) + 0.0  # Adding zero turns -0.0 into 0.0.

    def listed(self) -> np.ndarray:
        return self._after_steps(np.arange(self.count))

    def nearest(self, values: np.ndarray) -> np.ndarray:
        if not self.spacing:
            return super().nearest(values)
        return self._after_steps(np.rint((values - self.low) / self.spacing))

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        if not self.spacing:
            return self.from_unit(uniform)
        # Draw from half a step beyond each end, or the end values would come half as often as the others.
        low = self.low - self.spacing / 2
        high = self.low + (self.count - 0.5) * self.spacing
        if self.log:
            low = max(low, self.low / 2)
        return self.nearest(Real(low, high, self.log).from_unit(uniform))


@dataclass(frozen=True, repr=False)
class Real(_Range):
    """A factor that takes any number in a range, such as a temperature.

    Parameters
    ----------
    low, high : float
        The ends of the range. Both may be suggested.
    log : bool, default False
        Whether equal ratios count as equal steps. Use it for a range that spans decades, such as a
        learning rate. `low` must then be above 0.
    step : float, optional
        Only `low`, `low + step`, `low + 2 * step` and so on are suggested.
    when : str, optional
        A condition on other factors, such as ``"additive != 'none'"``. Where it is false the factor
        does not apply, and is absent from a trial's `params`.
    measured : bool, default False
        Whether the factor is recorded and modelled but never chosen, as the humidity of the room is.

    Examples
    --------
    >>> import almab
    >>> study = almab.Study({"temp": almab.Real(20, 80, step=5), "rate": almab.Real(1e-4, 1e-1, log=True)})
    >>> params = study.ask().params
    >>> params["temp"] % 5
    0.0
    >>> 1e-4 <= params["rate"] <= 1e-1
    True

    A dose that exists only when there is an additive:

    >>> additive = almab.Choice(["none", "LiCl"])
    >>> dose = almab.Real(0.1, 5, when="additive != 'none'")
    >>> almab.Study({"additive": additive, "dose": dose}).ask(fixed={"additive": "none"}).params
    {'additive': 'none'}
    """


@dataclass(frozen=True, repr=False)
class Integer(_Range):
    """A factor that takes a whole number in a range, such as a count of layers.

    Parameters
    ----------
    low, high : int
        The ends of the range. Both may be suggested.
    log : bool, default False
        Whether equal ratios count as equal steps. `low` must then be above 0.
    step : int, optional
        Only `low`, `low + step`, `low + 2 * step` and so on are suggested. The default is 1.
    when : str, optional
        A condition on other factors. Where it is false, the factor does not apply.
    measured : bool, default False
        Whether the factor is recorded and modelled but never chosen.

    Examples
    --------
    >>> import almab
    >>> study = almab.Study({"layers": almab.Integer(2, 8, step=2)})
    >>> study.sample()["layers"].tolist()
    [2, 4, 6, 8]
    """

    @property
    def spacing(self) -> float:
        return self.step or 1

    def code(self, value: Any, label: str) -> float:
        return super().code(whole(label, value), label)

    def decode(self, codes: np.ndarray) -> list[Any]:
        return whole_where_possible(codes)


@dataclass(frozen=True, repr=False)
class Levels(Numeric):
    """A factor that takes one of a few listed numbers, such as the stock solutions on the shelf.

    Unlike the options of a `Choice`, levels are modelled as numbers, so a result at one level informs
    its neighbours. A run at any other number may still be recorded.

    Parameters
    ----------
    values : sequence of float
        The numbers that may be suggested, in any order. A single one holds the factor constant.
    log : bool, default False
        Whether equal ratios count as equal steps. Every value must then be above 0.
    when : str, optional
        A condition on other factors. Where it is false, the factor does not apply.
    measured : bool, default False
        Whether the factor is recorded and modelled but never chosen.

    Examples
    --------
    >>> import almab
    >>> study = almab.Study({"molarity": almab.Levels([0.5, 0.05, 0.1], log=True)})
    >>> study.sample()["molarity"].tolist()
    [0.05, 0.1, 0.5]
    """

    values: Sequence[float]
    log: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        values = _checked_items("Levels", "number", self.values, lambda value: number("Each of Levels", value))
        object.__setattr__(self, "values", tuple(sorted(values)))
        object.__setattr__(self, "low", float(min(values)))
        object.__setattr__(self, "high", float(max(values)))
        self._check_log()

    @property
    def count(self) -> float:
        return len(self.values)

    @cached_property
    def _levels(self) -> np.ndarray:
        return np.array(self.values, dtype=float)

    @cached_property
    def _as_given(self) -> dict[float, float]:
        """Each level by its code, so that 4 comes back as 4 and not as 4.0."""
        return {float(value): value for value in self.values}

    def listed(self) -> np.ndarray:
        return self._levels.copy()

    def nearest(self, values: np.ndarray) -> np.ndarray:
        midpoints = (self._levels[1:] + self._levels[:-1]) / 2
        closest = self._levels[np.searchsorted(midpoints, values)]
        return np.where(np.isnan(values), np.nan, closest)

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        return self._levels[_drawn_positions(uniform, len(self.values))]

    def decode(self, codes: np.ndarray) -> list[Any]:
        return [self._as_given.get(code, code) for code in codes.tolist()]


@dataclass(frozen=True, repr=False)
class Choice(_Factor):
    """A factor that takes one of several unordered options, such as a solvent.

    Parameters
    ----------
    options : sequence
        The options, which may be text, numbers, booleans, None, or tuples of these, such as the layer sizes
        ``(64, 64)``. They come back exactly as given.
    descriptors : pandas.DataFrame, optional
        Numbers that describe the options, with a row for each and the options as its index. Options
        that are described alike are expected to behave alike, so results inform untried ones. A cell
        may be empty.
    when : str, optional
        A condition on other factors. Where it is false, the factor does not apply.
    measured : bool, default False
        Whether the factor is recorded and modelled but never chosen.

    Examples
    --------
    >>> import almab
    >>> import pandas as pd
    >>> solvents = pd.DataFrame({"boils_at": [100, 78, 111]}, index=["water", "ethanol", "toluene"])
    >>> study = almab.Study({"solvent": almab.Choice(solvents.index, descriptors=solvents)})
    >>> sorted(trial.params["solvent"] for trial in study.ask_batch(3))
    ['ethanol', 'toluene', 'water']
    """

    options: Sequence[Any]
    descriptors: pd.DataFrame | Descriptors | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.options, set | frozenset):
            # A set's order changes between runs of Python, and so would the study's suggestions.
            raise ValueError(f"Choice needs a list of options, not {self.options!r}.")
        object.__setattr__(self, "options", _checked_items("Choice", "option", self.options, check_option))
        if self.descriptors is not None:
            object.__setattr__(self, "descriptors", checked_descriptors(self.descriptors, self.options))

    @property
    def count(self) -> float:
        return len(self.options)

    def listed(self) -> np.ndarray:
        return np.arange(len(self.options), dtype=float)

    def nearest(self, codes: np.ndarray) -> np.ndarray:
        """Retired options have codes beyond today's. The last of today's stands in for them."""
        return np.minimum(codes, len(self.options) - 1)

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        return _drawn_positions(uniform, len(self.options)).astype(float)

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return {option: position for position, option in enumerate(self.options)}

    def position(self, value: Any) -> int | None:
        """The position of the option that a value means, or None if it means none."""
        try:
            return self._positions.get(as_option(value))
        except TypeError:  # It cannot be hashed, so it is no option.
            return None

    def code(self, value: Any, label: str) -> float:
        position = self.position(value)
        if position is not None:
            return position
        if len(self.options) <= _MOST_OPTIONS_SHOWN:
            offered = str(list(self.options))
        else:
            offered = f"its {len(self.options)} options"
        raise ValueError(f"{label} must be one of {offered}, not {value!r}.{nearest_hint(value, self.options)}")

    def decode(self, codes: np.ndarray) -> list[Any]:
        return [math.nan if math.isnan(code) else self.options[int(code)] for code in codes.tolist()]

    @cached_property
    def _blocks_by_option(self) -> list[np.ndarray]:
        """Blocks with a row for each option, and a last row of zeros for a factor that does not apply."""
        blocks = option_features(len(self.options), self.descriptors)
        return [np.vstack([block, np.zeros(block.shape[1])]) for block in blocks]

    def blocks(self, codes: np.ndarray) -> list[np.ndarray]:
        rows = np.where(np.isnan(codes), -1, codes).astype(int)
        return [block[rows] for block in self._blocks_by_option]


Factor = Real | Integer | Levels | Choice


def factor_from_json(stored: dict[str, Any]) -> Factor:
    """The factor whose `to_json` gave `stored`."""
    kinds: dict[str, Any] = {kind.__name__: kind for kind in Factor.__args__}
    arguments = {key: value for key, value in stored.items() if key != "kind"}
    if "options" in arguments:
        arguments["options"] = as_option(arguments["options"])
    if arguments.get("descriptors"):
        arguments["descriptors"] = Descriptors(*arguments["descriptors"])
    return kinds[stored["kind"]](**arguments)


def latest_or_middle(factor: Factor, recorded: Sequence[Any]) -> Any:
    """What to assume of a measured factor: the last of its `recorded` values, or else the middle of its range."""
    if len(recorded):
        return recorded[-1]
    return factor.decode(factor.draw(np.array([0.5])))[0]


def column_of(factor: Factor, values: Sequence[Any]) -> pd.Series:
    """A table's column of a factor's `values`, with NaN where it does not apply.

    Left to itself, pandas would turn the option None into NaN, and 4 into 4.0 if it stands beside 0.5 or NaN.
    Such a column holds objects instead.
    """
    if not isinstance(factor, Choice):
        return pd.Series(values, dtype=None if len(values) else float)
    possible = (*factor.options, *values)
    types = {type(value) for value in possible}
    is_text_or_absent = all(isinstance(value, str) or is_absent(value) for value in possible)
    is_kept_by_pandas = is_text_or_absent or types in ({int}, {float}, {bool})
    return pd.Series(values, dtype=None if is_kept_by_pandas else object)


def whole_where_possible(codes: np.ndarray) -> list[Any]:
    """Whole numbers as ints. Any others, such as NaN or the value of an old run, stay floats."""
    return [int(value) if value.is_integer() else value for value in codes.tolist()]


def _drawn_positions(uniform: np.ndarray, count: int) -> np.ndarray:
    """Turn numbers from 0 to 1 into positions from 0 to `count - 1`, each equally likely."""
    return np.minimum(np.floor(uniform * count), count - 1).astype(int)


def _checked_items(kind: str, noun: str, given: Any, check_item: Callable[[Any], Any]) -> tuple[Any, ...]:
    """The values of Levels or the options of a Choice, as plain Python objects: at least one, and none twice."""
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise ValueError(f"{kind} needs a list of {noun}s, not {given!r}.")
    items = tuple(map(plain, given))
    if not items:
        raise ValueError(f"{kind} needs at least one {noun}.")
    for item in items:
        check_item(item)
    if len(set(items)) < len(items):
        duplicate = next(item for item in items if items.count(item) > 1)
        raise ValueError(f"{kind} has a duplicate {noun}: {duplicate!r}.")
    return items
