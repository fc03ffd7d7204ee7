"""The design space, in three forms.

params    {factor: value}, in the user's units
codes     (n, F) floats: a number as it is, a Choice as its option's position
features  (n, D) what the surrogate sees: numbers scaled to [0, 1], a Choice one-hot
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from almab._checks import number, whole
from almab._space.factors import Choice, Factor, Integer, Real
from almab._space.rules import apply_rule, check_rule

Params = dict[str, Any]
Rule = Callable[[Params], bool] | str | None

MAX_CANDIDATES, MAX_FACTORS, MAX_FEATURES = 250_000, 32, 200
RESERVED = ("id", "value", "state", "reason", "worker", "asked", "started", "finished", "duration")
_LISTED = 5000  # a space of integers and choices up to this size is treated as a table
_OVERSHOOT = 0.1  # a real run may miss its setting by this share of the range; more is likely a typing error


class Space:
    def __init__(self, definition: Mapping[str, Factor] | pd.DataFrame, forbidden: Rule = None) -> None:
        if not isinstance(definition, Mapping | pd.DataFrame):
            raise ValueError("space must be a dict of factors or a DataFrame of candidates.")
        self.names: list[str] = list(definition)
        _check_names(self.names)
        self.table = _checked_table(definition) if isinstance(definition, pd.DataFrame) else None
        self.factors: list[Factor] = [
            definition[name] if self.table is None else _column_factor(self.table[name]) for name in self.names
        ]
        for name, factor in zip(self.names, self.factors, strict=True):
            if not isinstance(factor, Factor):
                raise ValueError(f"Factor {name!r} must be almab.Real, Integer or Choice, not {factor!r}.")
        widths = [len(factor.options) if isinstance(factor, Choice) else 1 for factor in self.factors]
        if sum(widths) > MAX_FEATURES:
            raise ValueError(
                f"Factor {self.names[np.argmax(widths)]!r} has {max(widths):,} options; the limit is "
                f"{MAX_FEATURES} over all factors. Leave out labels, or describe the options by numbers."
            )
        self.owner = np.repeat(np.arange(len(widths)), widths)  # the factor behind each feature
        self.numeric = np.array([not isinstance(factor, Choice) for factor in self.factors])
        if isinstance(forbidden, str):
            check_rule(forbidden, self.names)
        elif forbidden is not None and not callable(forbidden):
            raise ValueError(f"forbidden must be a condition as text or a function of params, not {forbidden!r}.")
        self.forbidden = forbidden
        self.candidates = self._list_candidates()
        if not len(self.pool(np.random.default_rng(0), 20_000 if forbidden else 1)):
            raise ValueError("forbidden rules out every setting that was tried.")

    def _list_candidates(self) -> np.ndarray | None:
        if self.table is not None:
            codes = self.frame_codes(self.table)
        elif any(isinstance(factor, Real) for factor in self.factors):
            return None
        else:
            ends = [
                (0, len(f.options)) if isinstance(f, Choice) else (int(f.low), int(f.high) + 1)
                for f in self.factors
            ]
            if math.prod(stop - start for start, stop in ends) > _LISTED:
                return None
            codes = np.array(list(itertools.product(*itertools.starmap(range, ends))), dtype=float)
        return codes[self.allowed(codes)]

    @cached_property
    def candidate_features(self) -> np.ndarray:
        assert self.candidates is not None
        return self.features(self.candidates)

    def features(self, codes: np.ndarray) -> np.ndarray:
        columns = [
            # Scaled so that two options lie as far apart as the ends of a range.
            (column[:, None] == np.arange(len(factor.options))) / np.sqrt(2)
            if isinstance(factor, Choice)
            else factor.to_unit(column)[:, None].round(12)  # rounding hides the units' last digits
            for factor, column in zip(self.factors, codes.T, strict=True)
        ]
        return np.hstack(columns)

    def moved(self, codes: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """`codes` with the numeric factors set to `unit` (n, numeric factors), rounded to valid values."""
        codes = codes.copy()
        ranges = [(index, f) for index, f in enumerate(self.factors) if not isinstance(f, Choice)]
        for (index, factor), column in zip(ranges, unit.round(6).T, strict=True):
            codes[:, index] = factor.from_unit(column)
        return codes

    def unit(self, codes: np.ndarray) -> np.ndarray:
        return self.features(codes)[:, self.numeric[self.owner]]

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        return np.column_stack([f.draw(column) for f, column in zip(self.factors, uniform.T, strict=True)])

    def pool(self, rng: np.random.Generator, size: int, near: np.ndarray | None = None) -> np.ndarray:
        """Allowed settings to score: every candidate, or random ones and as many again `near` given codes."""
        if self.candidates is not None:
            return self.candidates
        for count in (size, 20_000):  # a strict rule leaves few of the first draw
            codes = self.draw(rng.random((count, len(self.factors))))
            if near is not None and len(near):
                codes = np.vstack([codes, self._perturbed(near[rng.integers(len(near), size=size)], rng)])
            codes = codes[self.allowed(codes)]
            if len(codes) >= size / 20:
                break
        return codes

    def _perturbed(self, codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        unit = self.unit(codes)
        steps = 10 ** rng.uniform(-2.5, -0.5, (len(codes), 1)) * rng.standard_normal(unit.shape)
        redrawn = rng.random(codes.shape) < 0.5 / len(self.factors)
        return np.where(redrawn, self.draw(rng.random(codes.shape)), self.moved(codes, unit + steps))

    def allowed(self, codes: np.ndarray) -> np.ndarray:
        if self.forbidden is None:
            return np.ones(len(codes), bool)
        if isinstance(self.forbidden, str):
            return ~apply_rule(self.forbidden, self.frame(codes))
        return np.array([not self.forbidden(params) for params in self.all_params(codes)], dtype=bool)

    def _column(self, index: int, codes: np.ndarray) -> list[Any]:
        factor = self.factors[index]
        if isinstance(factor, Choice):
            return [factor.options[position] for position in codes.astype(int)]
        in_table = self.table is not None and self.table[self.names[index]].dtype.kind in "iu"
        if isinstance(factor, Integer) or in_table:
            return [int(value) if value.is_integer() else value for value in codes.tolist()]
        return codes.tolist()

    def all_params(self, codes: np.ndarray) -> list[Params]:
        columns = [self._column(index, column) for index, column in enumerate(codes.T)]
        return [dict(zip(self.names, row, strict=True)) for row in zip(*columns, strict=True)]

    def params(self, codes: np.ndarray) -> Params:
        return self.all_params(codes[None])[0]

    def frame(self, codes: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({name: self._column(index, codes[:, index]) for index, name in enumerate(self.names)})

    def codes(self, params: Any) -> np.ndarray:
        """Check the setting of a run that took place."""
        if not isinstance(params, Mapping | pd.Series):
            raise ValueError(f"params must be a dict with a value for each factor, not {params!r}.")
        self._require(params.keys())
        if unknown := [name for name in dict(params) if name not in self.names]:
            raise ValueError(f"Unknown factor {unknown[0]!r}; the factors are {self.names}.")
        codes = np.array([_code(name, f, params[name]) for name, f in zip(self.names, self.factors, strict=True)])
        for name, factor, code in zip(self.names, self.factors, codes, strict=True):
            if not isinstance(factor, Choice) and abs(factor.to_unit(code) - 0.5) > 0.5 + _OVERSHOOT:
                raise ValueError(f"Factor {name!r} is {code:g}, far outside {factor.low:g} to {factor.high:g}.")
        return codes

    def frame_codes(self, frame: pd.DataFrame) -> np.ndarray:
        self._require(frame.columns)
        columns = []
        for name, factor in zip(self.names, self.factors, strict=True):
            column = frame[name]
            plain = isinstance(factor, Real) and not factor.log and column.dtype.kind in "fiu"
            if not (plain and np.isfinite(column.to_numpy(float, na_value=np.nan)).all()):
                column = [_code(name, factor, value, f" in row {row}") for row, value in column.items()]
            columns.append(np.asarray(column, dtype=float))
        return np.column_stack(columns)

    def _require(self, names: Any) -> None:
        if missing := [name for name in self.names if name not in names]:
            raise ValueError(f"Factor {missing[0]!r} is missing.")

    def to_json(self) -> dict[str, Any]:
        if self.table is not None:
            return {"table": self.table.to_dict("list")}
        pairs = zip(self.names, self.factors, strict=True)
        return {"factors": {name: {"kind": type(factor).__name__, **asdict(factor)} for name, factor in pairs}}


def definition_from_json(stored: dict[str, Any]) -> dict[str, Factor] | pd.DataFrame:
    if "table" in stored:
        return pd.DataFrame(stored["table"])
    kinds: dict[str, Any] = {kind.__name__: kind for kind in (Real, Integer, Choice)}
    return {
        name: kinds[fields["kind"]](**{key: value for key, value in fields.items() if key != "kind"})
        for name, fields in stored["factors"].items()
    }


def among(codes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which rows of `codes` are also rows of `others`."""
    found = np.zeros(len(codes), bool)
    if len(others):
        known = set(map(tuple, others.tolist()))
        suspects = np.flatnonzero(np.isin(codes[:, 0], others[:, 0]))
        found[suspects] = [tuple(row) in known for row in codes[suspects].tolist()]
    return found


def _code(name: str, factor: Factor, value: Any, where: str = "") -> float:
    label = f"Factor {name!r}{where}"
    if not isinstance(factor, Choice):
        check = whole if isinstance(factor, Integer) else number
        return number(label, check(label, value), above=0 if factor.log else None)
    if pd.api.types.is_scalar(value):
        value = None if pd.isna(value) else value  # a DataFrame turns the option None into NaN
        if value in factor.options:
            return factor.options.index(value)
    raise ValueError(f"{label} must be one of {list(factor.options)}, not {value!r}.")


def _check_names(names: list[Any]) -> None:
    if not 1 <= len(names) <= MAX_FACTORS:
        raise ValueError(f"space has {len(names)} factors; the limit is 1 to {MAX_FACTORS}.")
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"A factor's name must be text, not {name!r}.")
        if name in RESERVED:
            raise ValueError(
                f"Factor {name!r} needs another name: the table of trials uses {', '.join(RESERVED)}."
            )
        if names.count(name) > 1:
            raise ValueError(f"Factor {name!r} appears twice.")


def _checked_table(table: pd.DataFrame) -> pd.DataFrame:
    if not 1 <= len(table) <= MAX_CANDIDATES:
        raise ValueError(f"space has {len(table):,} candidates; the limit is 1 to {MAX_CANDIDATES:,}.")
    for name, column in table.items():
        if (unusable := column.isna() | column.isin([np.inf, -np.inf])).any():
            raise ValueError(f"Factor {name!r} is empty or infinite in row {unusable.idxmax()} of the candidates.")
    # Through plain lists, so that a table behaves the same before and after it is stored.
    return pd.DataFrame(table.drop_duplicates().to_dict("list"))


def _column_factor(column: pd.Series) -> Factor:
    if column.dtype.kind in "fiu":
        low, high = float(column.min()), float(column.max())
        return Real(low, high if high > low else low + max(1.0, abs(low)))
    try:
        return Choice(column.drop_duplicates().tolist())
    except ValueError as error:
        raise ValueError(f"Factor {column.name!r}: {error}") from error
