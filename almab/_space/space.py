"""The design space, in three forms.

params    {factor: value}, in the user's units; a factor that does not apply is absent
codes     (n, F) floats: a number as it is, a Choice as its option's position, NaN where absent
features  (n, D) what the surrogate sees: numbers scaled to [0, 1], a Choice one-hot and by its descriptors
"""

import graphlib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from almab._checks import nearest_hint
from almab._errors import notify
from almab._space.constraints import Constraints
from almab._space.factors import Choice, Factor, Numeric, Real, whole_where_possible
from almab._space.rules import Condition
from almab._space.widening import OVERSHOOT, SLIP

Params = dict[str, Any]
Rule = Callable[[Params], bool] | str | None

MAX_CANDIDATES, MAX_FACTORS, MAX_OPTIONS, MAX_DESCRIBED = 250_000, 32, 400, 5000
RESERVED = ("id", "value", "state", "reason", "worker", "asked", "started", "finished", "duration")
_SUM_TOLERANCE = 0.01  # weighing errors, as a share of what a constraint's factors can vary


class Space:
    """`factors` are today's. `known` are what the surrogate sees: the same, or wider after a change of space.

    The options of a known Choice start with today's, so that codes mean the same for both.
    """

    def __init__(
        self,
        definition: Mapping[str, Factor] | pd.DataFrame,
        forbidden: Rule = None,
        constraints: Sequence[str] = (),
        candidates: pd.DataFrame | None = None,
        known: Mapping[str, Factor] | None = None,
        strict: bool = True,
    ) -> None:
        if not isinstance(definition, Mapping | pd.DataFrame):
            raise ValueError("space must be a dict of factors or a DataFrame of candidates.")
        self.names: list[str] = list(definition)
        _check_names(self.names)
        self.inferred = isinstance(definition, pd.DataFrame)
        if isinstance(definition, pd.DataFrame):
            if candidates is not None:
                raise ValueError("With candidates=, space must be a dict that describes the table's columns.")
            candidates = _checked_table(definition, ())
            definition = {name: _column_factor(candidates[name]) for name in self.names}
        self.factors: list[Factor] = [definition[name] for name in self.names]
        _check_factors(definition)
        self.known: list[Factor] = [(known or definition)[name] for name in self.names]
        self.numeric = np.array([isinstance(factor, Numeric) for factor in self.factors])
        self.measured = np.array([factor.measured for factor in self.factors])
        widths = [[block.shape[1] for block in factor.blocks(np.empty(0))] for factor in self.known]
        self.factor_of = np.repeat(np.arange(len(widths)), list(map(len, widths)))  # the factor behind each block
        self.owner = np.repeat(np.arange(len(self.factor_of)), np.concatenate(widths))  # the block of each feature

        described = dict(zip(self.names, self.known, strict=True))
        self.conditions = _ordered_conditions(definition, described, strict)
        if not (isinstance(forbidden, str | None) or callable(forbidden)):
            raise ValueError(f"forbidden must be a condition as text or a function of params, not {forbidden!r}.")
        self.forbidden = forbidden
        self.rule = (
            Condition(f"forbidden={forbidden!r}", forbidden, described, strict)
            if isinstance(forbidden, str)
            else None
        )
        texts = [constraints] if isinstance(constraints, str) else constraints
        if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
            raise ValueError(f"constraints must be a list of texts such as 'a + b == 100', not {constraints!r}.")
        self.constraints = Constraints(texts, definition)
        self.table = candidates if candidates is None or self.inferred else self._described_table(candidates)

    def _described_table(self, table: Any) -> pd.DataFrame:
        if not isinstance(table, pd.DataFrame):
            raise ValueError(f"candidates must be a DataFrame, not {type(table).__name__}.")
        chosen = [name for name, measured in zip(self.names, self.measured, strict=True) if not measured]
        if missing := [name for name in chosen if name not in table]:
            raise ValueError(f"candidates has no column for the factor {missing[0]!r}.")
        blanks = [n for n, f in zip(self.names, self.factors, strict=True) if f.when or isinstance(f, Choice)]
        return _checked_table(table[chosen], blanks)

    @cached_property
    def table_codes(self) -> np.ndarray:
        assert self.table is not None
        return self.frame_codes(self.table, unmeasured=True)

    def features(self, codes: np.ndarray) -> np.ndarray:
        return np.hstack(
            [b for factor, column in zip(self.known, codes.T, strict=True) for b in factor.blocks(column)]
        )

    def is_among(self, codes: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Which rows of `codes` are the same setting as some row of `others`."""
        return among(codes, others)

    def without_repeats(self, codes: np.ndarray) -> np.ndarray:
        """Each setting once, in the order first seen."""
        return distinct(codes)

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        """Settable values of every factor, whatever the rules say."""
        return np.column_stack([f.draw(column) for f, column in zip(self.factors, uniform.T, strict=True)])

    def masked(self, codes: np.ndarray) -> np.ndarray:
        """With NaN for each factor that does not apply."""
        codes = codes.copy()
        for index, condition in self.conditions.items():
            codes[~self.applies(condition, codes), index] = np.nan
        return codes

    def applies(self, condition: Condition, codes: np.ndarray, otherwise: bool = False) -> np.ndarray:
        return condition.holds(self.columns(codes, condition.names), len(codes), otherwise)

    def columns(self, codes: np.ndarray, names: Sequence[str] | None = None) -> dict[str, list[Any]]:
        found = {}
        for name in self.names if names is None else names:
            index = self.names.index(name)
            whole = self.inferred and self.table is not None and self.table[name].dtype.kind in "iu"
            decode = (
                self.known[index].decode if isinstance(self.known[index], Choice) else self.factors[index].decode
            )
            found[name] = whole_where_possible(codes[:, index]) if whole else decode(codes[:, index])
        return found

    def all_params(self, codes: np.ndarray) -> list[Params]:
        rows = zip(*self.columns(codes).values(), strict=True)
        return [
            {name: value for name, value in zip(self.names, row, strict=True) if value == value} for row in rows
        ]

    def params(self, codes: np.ndarray) -> Params:
        return self.all_params(codes[None])[0]

    def frame(self, codes: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(self.columns(codes))

    def code(self, name: str, value: Any, where: str = "") -> float:
        """NaN for a blank, where a factor may have one."""
        if name not in self.names:
            raise ValueError(
                f"Unknown factor {name!r}; the factors are {self.names}.{nearest_hint(name, self.names)}"
            )
        factor, known = self.factors[index := self.names.index(name)], self.known[index]
        blank = pd.api.types.is_scalar(value) and (pd.isna(value) or value == "")
        if blank and (factor.when or factor.measured) and not _is_option(value, known):
            return np.nan
        return known.code(value, f"Factor {name!r}{where}")

    def stored_codes(self, params: Params) -> np.ndarray:
        """Those of a setting that was checked when it was stored."""
        codes = np.array(
            [[self.code(name, params[name]) if name in params else np.nan for name in self.names]], dtype=float
        )
        return self.masked(codes)[0]

    def codes(self, params: Any) -> np.ndarray:
        """Check the setting of a run that took place. It may lie outside the ranges and break the rules."""
        if not isinstance(params, Mapping | pd.Series):
            raise ValueError(f"params must be a dict with a value for each factor, not {params!r}.")
        self._require(params.keys(), unmeasured=True)
        given = {name: self.code(name, value) for name, value in params.items()}
        codes = self._complete(np.array([[given.get(name, np.nan) for name in self.names]]), [""])[0]
        for name, code in zip(self.names, codes, strict=True):
            self.refuse_slip(name, code)
        return codes

    def refuse_slip(self, name: str, code: float) -> None:
        known = self.known[self.names.index(name)]
        if isinstance(known, Numeric) and known.count > 1 and _ranges_outside(known, code) > SLIP:
            raise ValueError(
                f"Factor {name!r} is {code:g}, far outside {known.low:g} to {known.high:g}. "
                "If that is no slip, widen its range."
            )

    def remark_on(self, codes: np.ndarray) -> None:
        """Say so if a run that took place is not one that could be suggested."""
        for name, factor, code in zip(self.names, self.factors, codes, strict=True):
            if isinstance(factor, Numeric) and not factor.measured and _ranges_outside(factor, code) > OVERSHOOT:
                notify(
                    f"Factor {name!r} is {code:g}, outside {factor.low:g} to {factor.high:g}. "
                    "The result is used, but new runs stay within the range."
                )
        if self.constraints.texts and not self.constraints.met_by(codes[None], _SUM_TOLERANCE)[0]:
            notify(f"The setting {self.params(codes)} breaks the constraints. It is used, but never suggested.")

    def frame_codes(self, frame: pd.DataFrame, unmeasured: bool = False) -> np.ndarray:
        """`unmeasured` lets a measured factor's column be left out."""
        self._require(frame.columns, unmeasured)
        columns = []
        for name, known in zip(self.names, self.known, strict=True):
            column = frame[name] if name in frame else pd.Series(np.nan, frame.index)
            plain = isinstance(known, Real) and not known.log and column.dtype.kind in "fiu"
            if name in frame and not (plain and np.isfinite(column.to_numpy(float, na_value=np.nan)).all()):
                column = [self.code(name, value, f" in row {row}") for row, value in column.items()]
            columns.append(np.asarray(column, dtype=float))
        return self._complete(np.column_stack(columns), frame.index)

    def _require(self, names: Any, unmeasured: bool) -> None:
        for name, factor in zip(self.names, self.factors, strict=True):
            if name not in names and not factor.when and not (factor.measured and unmeasured):
                raise ValueError(f"Factor {name!r} is missing.")

    def _complete(self, codes: np.ndarray, rows: Any) -> np.ndarray:
        """A value is dropped where its factor does not apply, and required where it does."""
        codes = self.masked(codes)
        for index, condition in self.conditions.items():
            lacking = np.isnan(codes[:, index]) & self.applies(condition, codes)
            if lacking.any() and not self.measured[index]:
                where = "" if (row := rows[lacking.argmax()]) == "" else f" in row {row}"
                raise ValueError(
                    f"Factor {self.names[index]!r}{where} is missing, yet {self.factors[index].when}."
                )
        return codes


def _is_option(value: Any, factor: Factor) -> bool:
    return isinstance(factor, Choice) and (None if pd.isna(value) else value) in factor.options


def _ranges_outside(factor: Numeric, code: float) -> float:
    return float(abs(factor.to_unit(code) - 0.5) - 0.5)


def _keys(codes: np.ndarray) -> list[bytes]:
    plain = np.ascontiguousarray(np.where(np.isnan(codes), np.inf, codes + 0.0))
    return plain.view(f"V{8 * codes.shape[1]}").ravel().tolist()


def among(codes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which rows of `codes` are also rows of `others`."""
    if not len(others):
        return np.zeros(len(codes), bool)
    return np.fromiter(map(set(_keys(others)).__contains__, _keys(codes)), bool, len(codes))


def distinct(codes: np.ndarray) -> np.ndarray:
    """Without repeated rows, in the order first seen."""
    return codes[list({key: row for row, key in enumerate(_keys(codes))}.values())]


def _ordered_conditions(
    factors: Mapping[str, Factor], known: Mapping[str, Factor], strict: bool
) -> dict[int, Condition]:
    """By factor, each after those that it depends on."""
    found = {
        name: Condition(f"{name!r}'s when={f.when!r}", f.when, known, strict)
        for name, f in factors.items()
        if f.when
    }
    try:
        order = list(graphlib.TopologicalSorter({name: each.names for name, each in found.items()}).static_order())
    except graphlib.CycleError as error:
        raise ValueError(f"when= goes round in a circle: {' needs '.join(map(repr, error.args[1]))}.") from error
    return {list(factors).index(name): found[name] for name in order if name in found}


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


def _check_factors(factors: Mapping[str, Factor]) -> None:
    for name, factor in factors.items():
        if not isinstance(factor, Factor):
            raise ValueError(f"Factor {name!r} must be almab.Real, Integer, Levels or Choice, not {factor!r}.")
    if all(factor.measured for factor in factors.values()):
        raise ValueError("Every factor is measured, so there is nothing to choose.")
    for described, most in ((False, MAX_OPTIONS), (True, MAX_DESCRIBED)):
        counts = {
            name: len(factor.options)
            for name, factor in factors.items()
            if isinstance(factor, Choice) and (factor.descriptors is not None) == described
        }
        if sum(counts.values()) > most:
            widest = max(counts, key=lambda name: counts[name])
            advice = "" if described else " Leave out labels, or give the Choice descriptors."
            raise ValueError(
                f"Factor {widest!r} has {counts[widest]:,} options; the limit is {most:,} in all.{advice}"
            )


def _checked_table(table: pd.DataFrame, may_be_blank: Sequence[str]) -> pd.DataFrame:
    if not 1 <= len(table) <= MAX_CANDIDATES:
        raise ValueError(f"space has {len(table):,} candidates; the limit is 1 to {MAX_CANDIDATES:,}.")
    for name, column in table.items():
        if (unusable := (column.isna() & (name not in may_be_blank)) | column.isin([np.inf, -np.inf])).any():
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
