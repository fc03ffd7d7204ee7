"""The three kinds of factor, and how each maps to the unit interval that the surrogate sees."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from almab._checks import number, one_of, whole


@dataclass(frozen=True)
class _Range:
    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        kind = type(self).__name__
        check = whole if isinstance(self, Integer) else number
        object.__setattr__(self, "low", check(f"{kind}'s low bound", self.low))
        object.__setattr__(self, "high", check(f"{kind}'s high bound", self.high))
        one_of(f"{kind}'s log", self.log, (False, True))
        object.__setattr__(self, "log", bool(self.log))
        if self.low >= self.high:
            raise ValueError(
                f"{kind} bounds are reversed or equal: low {self.low} must be below high {self.high}."
            )
        if self.log and self.low <= 0:
            raise ValueError(f"A log range needs a low bound above 0, not {self.low}.")

    def _scale(self, values: Any) -> np.ndarray:
        values = np.asarray(values, dtype=float)
        return np.log(values) if self.log else values

    @property
    def span(self) -> float:
        return float(self._scale(self.high) - self._scale(self.low))

    def span_near(self, value: float) -> float:
        """The length that rounding is measured against: on a log scale, it shrinks with the value."""
        return value * min(self.span, 1) if self.log else self.span

    def to_unit(self, values: Any) -> np.ndarray:
        return (self._scale(values) - self._scale(self.low)) / self.span

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        scaled = self._scale(self.low) + unit * self.span
        values = np.clip(np.exp(scaled) if self.log else scaled, self.low, self.high)
        return np.where(unit <= 0, self.low, np.where(unit >= 1, self.high, values))


@dataclass(frozen=True)
class Real(_Range):
    """Any number from `low` to `high`. With `log=True`, equal ratios count as equal steps."""

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        return self.from_unit(uniform)


@dataclass(frozen=True)
class Integer(_Range):
    """A whole number from `low` to `high`, both included."""

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return np.rint(super().from_unit(unit))

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        # Half a step beyond each bound, or the end values would be drawn half as often.
        widened = Real(self.low - 0.5, self.high + 0.5, self.log)
        return np.clip(np.rint(widened.from_unit(uniform)), self.low, self.high)


@dataclass(frozen=True, init=False)
class Choice:
    """One of several unordered options: text, numbers, booleans or None."""

    options: tuple[Any, ...]

    def __init__(self, options: Iterable[Any]) -> None:
        # A set's order changes between runs, and so would the study's suggestions.
        if isinstance(options, str | bytes | set | frozenset) or not isinstance(options, Iterable):
            raise ValueError(f"Choice needs a list of options, not {options!r}.")
        plain = tuple(option.item() if isinstance(option, np.generic) else option for option in options)
        for option in plain:
            if not isinstance(option, str | bool | None):
                number("A Choice option that is not text", option)
        if not plain:
            raise ValueError("Choice needs at least one option.")
        if len(set(plain)) < len(plain):
            raise ValueError(f"Choice has a duplicate option: {list(plain)!r}.")
        object.__setattr__(self, "options", plain)

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        return np.minimum(np.floor(uniform * len(self.options)), len(self.options) - 1)


Factor = Real | Integer | Choice
