"""The kinds of factor. Each turns its values into codes (floats), and codes into what the surrogate sees."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from almab._checks import nearest_hint, number, one_of, whole
from almab._space.descriptors import Descriptors, checked_descriptors, option_features


@dataclass(frozen=True, repr=False)
class _Factor:
    _: KW_ONLY
    when: str | None = None
    measured: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.when, str | None):
            raise ValueError(f"when must be a condition such as \"additive != 'none'\", not {self.when!r}.")
        one_of("measured", self.measured, (False, True))
        self._set(measured=bool(self.measured))

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    def to_json(self) -> dict[str, Any]:
        stored = {each.name: getattr(self, each.name) for each in fields(self) if each.init}
        return {"kind": type(self).__name__, **stored}

    def __repr__(self) -> str:
        shown = sorted(
            (each for each in fields(self) if each.init and each.repr), key=lambda each: bool(each.kw_only)
        )
        given = [f"{f.name}={getattr(self, f.name)!r}" for f in shown if getattr(self, f.name) != f.default]
        return f"{type(self).__name__}({', '.join(given)})"


class Numeric(_Factor):
    """A factor whose code is its value, and whose one feature runs from 0 to 1 over its range."""

    low: float
    high: float
    log: bool

    def _check_log(self) -> None:
        one_of(f"{type(self).__name__}'s log", self.log, (False, True))
        self._set(log=bool(self.log))
        if self.log and self.low <= 0:
            raise ValueError(f"A log range needs a low bound above 0, not {self.low}.")

    def _scale(self, values: Any) -> np.ndarray:
        values = np.asarray(values, dtype=float)
        return np.log(values) if self.log else values

    @cached_property
    def span(self) -> float:
        return float(self._scale(self.high) - self._scale(self.low)) or (
            1.0 if self.log else max(abs(self.low), 1)
        )

    def span_near(self, value: float) -> float:
        """The length that rounding is measured against: on a log scale, it shrinks with the value."""
        return value * min(self.span, 1) if self.log else self.span

    def to_unit(self, values: Any) -> np.ndarray:
        return (self._scale(values) - self._scale(self.low)) / self.span

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        scaled = self._scale(self.low) + unit * self.span
        values = np.exp(scaled) if self.log else scaled
        return self.nearest(np.where(unit <= 0, self.low, np.where(unit >= 1, self.high, values)))

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The settable values closest to these."""
        return np.minimum(np.maximum(values, self.low), self.high)

    @property
    def count(self) -> float:
        """How many values can be set."""
        return math.inf

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        return self.from_unit(uniform)

    def code(self, value: Any, label: str) -> float:
        return number(label, value, above=0 if self.log else None)

    def decode(self, codes: np.ndarray) -> list[Any]:
        return codes.tolist()

    def blocks(self, codes: np.ndarray) -> list[np.ndarray]:
        """Features, in blocks that each have a length-scale. A factor that does not apply sits mid-range."""
        unit = self.to_unit(codes).round(12)  # rounding hides the units' last digits
        return [np.where(np.isnan(unit), 0.5, unit)[:, None]]


@dataclass(frozen=True, repr=False)
class _Range(Numeric):
    low: float
    high: float
    log: bool = False
    step: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        kind, check = type(self).__name__, whole if isinstance(self, Integer) else number
        self._set(low=check(f"{kind}'s low bound", self.low), high=check(f"{kind}'s high bound", self.high))
        if self.low >= self.high:
            raise ValueError(
                f"{kind} bounds are reversed or equal: low {self.low} must be below high {self.high}."
            )
        self._check_log()
        if self.step is not None:
            self._set(step=check(f"{kind}'s step", number(f"{kind}'s step", self.step, above=0)))
            if self.count < 2:
                raise ValueError(f"{kind}'s step of {self.step:g} is wider than {self.low:g} to {self.high:g}.")

    @property
    def spacing(self) -> float | None:
        return self.step

    @property
    def count(self) -> float:
        return math.floor((self.high - self.low) / self.spacing + 1e-9) + 1 if self.spacing else math.inf

    @cached_property
    def _decimals(self) -> int:
        return max(-int(Decimal(f"{each:.15g}").as_tuple().exponent) for each in (self.low, self.spacing, 1))

    def _at(self, steps: np.ndarray) -> np.ndarray:
        values = self.low + np.minimum(np.maximum(steps, 0), self.count - 1) * self.spacing
        return np.minimum(values.round(self._decimals), self.high) + 0.0

    def listed(self) -> np.ndarray:
        return self._at(np.arange(self.count))

    def nearest(self, values: np.ndarray) -> np.ndarray:
        return self._at(np.rint((values - self.low) / self.spacing)) if self.spacing else super().nearest(values)

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        if not self.spacing:
            return self.from_unit(uniform)
        # Half a step beyond each end, or the end values would be drawn half as often.
        low = max(self.low - self.spacing / 2, self.low / 2) if self.log else self.low - self.spacing / 2
        return self.nearest(Real(low, self.low + (self.count - 0.5) * self.spacing, self.log).from_unit(uniform))


@dataclass(frozen=True, repr=False)
class Real(_Range):
    """Any number from `low` to `high`. With `log=True`, equal ratios count as equal steps.

    step: only `low`, `low + step`, ... are suggested.
    when: a condition on other factors, such as "additive != 'none'". Elsewhere the factor is absent.
    measured: recorded and modelled, but never chosen.
    """


@dataclass(frozen=True, repr=False)
class Integer(_Range):
    """A whole number from `low` to `high`, both included. Other arguments are as for `Real`."""

    @property
    def spacing(self) -> float:
        return self.step or 1

    def code(self, value: Any, label: str) -> float:
        return super().code(whole(label, value), label)

    def decode(self, codes: np.ndarray) -> list[Any]:
        return whole_where_possible(codes)


@dataclass(frozen=True, repr=False)
class Levels(Numeric):
    """Only these numbers are suggested; they are modelled as numbers. Other arguments are as for `Real`."""

    values: Sequence[float]
    log: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        values = _listed("Levels", "number", self.values, ordered=False)
        for value in values:
            number("Each of Levels", value)
        self._set(values=tuple(sorted(values)), low=float(min(values)), high=float(max(values)))
        self._check_log()

    @property
    def count(self) -> float:
        return len(self.values)

    def listed(self) -> np.ndarray:
        return np.array(self.values, dtype=float)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        levels = self.listed()
        found = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]
        return np.where(np.isnan(values), np.nan, found)

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        return self.listed()[_position(uniform, len(self.values))]

    def decode(self, codes: np.ndarray) -> list[Any]:
        as_given = {float(value): value for value in self.values}
        return [as_given.get(code, code) for code in codes.tolist()]


@dataclass(frozen=True, repr=False)
class Choice(_Factor):
    """One of several unordered options: text, numbers, booleans or None.

    descriptors: a DataFrame with a row for each option, indexed by its name. Options that are
        described alike are expected to behave alike. Other arguments are as for `Real`.
    """

    options: Sequence[Any]
    descriptors: pd.DataFrame | Descriptors | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(options=_listed("Choice", "option", self.options, ordered=True))
        for option in self.options:
            if not isinstance(option, str | bool | None):
                number("A Choice option that is not text", option)
        if self.descriptors is not None:
            self._set(descriptors=checked_descriptors(self.descriptors, self.options))

    @property
    def count(self) -> float:
        return len(self.options)

    def listed(self) -> np.ndarray:
        return np.arange(len(self.options), dtype=float)

    def nearest(self, codes: np.ndarray) -> np.ndarray:
        return np.minimum(codes, len(self.options) - 1)

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        return _position(uniform, len(self.options)).astype(float)

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return {option: position for position, option in enumerate(self.options)}

    def code(self, value: Any, label: str) -> float:
        if pd.api.types.is_scalar(value):
            value = None if pd.isna(value) else value  # a DataFrame turns the option None into NaN
            if value in self._positions:
                return self._positions[value]
        shown = str(list(self.options)) if len(self.options) <= 20 else f"its {len(self.options)} options"
        raise ValueError(f"{label} must be one of {shown}, not {value!r}.{nearest_hint(value, self.options)}")

    def decode(self, codes: np.ndarray) -> list[Any]:
        return [self.options[int(code)] if code == code else code for code in codes.tolist()]

    @cached_property
    def _blocks(self) -> list[np.ndarray]:
        """A last row of zeros stands for a factor that does not apply."""
        blocks = option_features(len(self.options), self.descriptors)
        return [np.vstack([block, np.zeros(block.shape[1])]) for block in blocks]

    def blocks(self, codes: np.ndarray) -> list[np.ndarray]:
        rows = np.where(np.isnan(codes), -1, codes).astype(int)
        return [block[rows] for block in self._blocks]


Factor = Real | Integer | Levels | Choice


def factor_from_json(stored: dict[str, Any]) -> Factor:
    kinds: dict[str, Any] = {kind.__name__: kind for kind in Factor.__args__}
    arguments = {key: value for key, value in stored.items() if key != "kind"}
    if arguments.get("descriptors"):
        arguments["descriptors"] = Descriptors(*arguments["descriptors"])
    return kinds[stored["kind"]](**arguments)


def latest_or_middle(factor: Factor, recorded: Sequence[Any]) -> Any:
    """What to assume of a measured factor: the last of its `recorded` values, or else the middle of its range."""
    if len(recorded):
        return recorded[-1]
    return factor.decode(factor.draw(np.array([0.5])))[0]


def whole_where_possible(codes: np.ndarray) -> list[Any]:
    return [int(value) if value.is_integer() else value for value in codes.tolist()]


def _position(uniform: np.ndarray, count: int) -> np.ndarray:
    return np.minimum(np.floor(uniform * count), count - 1).astype(int)


def _listed(kind: str, noun: str, items: Any, ordered: bool) -> tuple[Any, ...]:
    # A set's order changes between runs, and so would the study's suggestions.
    if (
        isinstance(items, str | bytes)
        or not isinstance(items, Iterable)
        or (ordered and isinstance(items, set | frozenset))
    ):
        raise ValueError(f"{kind} needs a list of {noun}s, not {items!r}.")
    plain = tuple(item.item() if isinstance(item, np.generic) else item for item in items)
    if not plain:
        raise ValueError(f"{kind} needs at least one {noun}.")
    if all(pd.api.types.is_scalar(item) for item in plain) and len(set(plain)) < len(plain):
        raise ValueError(f"{kind} has a duplicate {noun}: {next(x for x in plain if plain.count(x) > 1)!r}.")
    return plain
