"""The design space: its factors and rules, and the three forms that a setting takes.

params    a dict of values in the user's units, from which a factor that does not apply is absent
codes     (n, F) floats for n settings of F factors: a number as it is, an option as its position, NaN if absent
features  (n, D) floats that the surrogate sees: numbers scaled to [0, 1], options one-hot and by descriptors

The label of a blocking factor, such as the day, is in a run's params only. It is no part of the setting.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from almab._optimiser.space.candidates import SiftedTable, sifted_table
from almab._optimiser.space.definition import (
    blocking_factors,
    constraint_texts,
    factors_and_table,
    ordered_conditions,
)
from almab._optimiser.space.factors.blocking import Block, checked_labels
from almab._optimiser.space.factors.kinds import Choice, Factor, Numeric, Real, column_of, whole_where_possible
from almab._optimiser.space.factors.options import is_absent, is_blank
from almab._optimiser.space.factors.widening import OVERSHOOT, SLIP
from almab._optimiser.space.rules.conditions import Condition
from almab._optimiser.space.rules.constraints import Constraints
from almab._optimiser.space.sameness import Sameness
from almab.core.checks import nearest_hint
from almab.core.errors import notify

Params = dict[str, Any]
Rule = Callable[[Params], bool] | str | None

# Weighing errors let a real run miss a constraint by this share of what its sum can vary, without remark.
_WEIGHING_TOLERANCE = 0.01


class Space:
    """A study's factors and rules. It converts settings between their forms; `Domain` says which may be tried.

    The first four arguments are those of `Study`. Unless `strict`, a condition that can never be true is
    let through, as a stored study needs.

    Attributes
    ----------
    names : list of str
        Those of the F factors.
    blocking : list of str
        The names of the blocking factors, which are not among those F.
    factors : list of Factor
        Today's factors, which suggestions keep to.
    modelled_factors : list of Factor
        The factors as the surrogate sees them. After a change of space they are wider than today's, to cover
        the old runs. A Choice lists its retired options last, so that a code means the same in both lists.
    by_name, modelled_by_name : dict of str to Factor
        Those two lists, by the factors' names.
    numeric, measured : (F,) bool arrays
        Which factors are numbers, and which are recorded but never chosen.
    factor_of_block : (B,) int array
        Features come in B blocks, which have a length-scale each. This is the factor behind each block.
    block_of_feature : (D,) int array
    conditions : dict of int to Condition
        The `when` of each factor that has one, by the factor's position, in the order to evaluate them.
    forbidden : str, callable or None
        As the user gave it.
    rule : Condition or None
        `forbidden` parsed, if it is text.
    constraints : Constraints
    sameness : Sameness
    table : pandas.DataFrame or None
        The candidates, if the user listed them.
    inferred : bool
        Whether the factors were inferred from the table, rather than given.
    """

    def __init__(
        self,
        definition: Mapping[str, Factor | Block] | pd.DataFrame,
        forbidden: Rule = None,
        constraints: Sequence[str] = (),
        candidates: pd.DataFrame | None = None,
        modelled_factors: Mapping[str, Factor] | None = None,
        strict: bool = True,
    ) -> None:
        factors, self.table = factors_and_table(definition, candidates)
        modelled = {name: (modelled_factors or factors)[name] for name in factors}
        self.inferred = isinstance(definition, pd.DataFrame)
        self.names = list(factors)
        self.blocking = blocking_factors(definition)
        self.factors = list(factors.values())
        self.modelled_factors = list(modelled.values())
        self.by_name = factors
        self.modelled_by_name = modelled
        self.numeric = np.array([isinstance(factor, Numeric) for factor in self.factors])
        self.measured = np.array([factor.measured for factor in self.factors])
        self.factor_of_block, self.block_of_feature = _feature_layout(self.modelled_factors)

        self.conditions = ordered_conditions(factors, modelled, strict)
        self.forbidden = forbidden
        self.rule: Condition | None = None
        if isinstance(forbidden, str):
            self.rule = Condition(f"The forbidden rule {forbidden!r}", forbidden, modelled, strict)
        elif forbidden is not None and not callable(forbidden):
            raise ValueError(f"forbidden must be a condition as text or a function of params, not {forbidden!r}.")
        self.constraints = Constraints(constraint_texts(constraints), factors)
        self.sameness = Sameness(self.factors, [self._numbers_in_table(name) for name in self.names])

    def _numbers_in_table(self, name: str) -> np.ndarray:
        if self.table is None or name not in self.table or not isinstance(self.by_name[name], Numeric):
            return np.empty(0)
        return pd.to_numeric(self.table[name], errors="coerce").to_numpy(float)

    # Working with codes

    def features(self, codes: np.ndarray) -> np.ndarray:
        """What the surrogate sees (n, D) of settings (n, F)."""
        blocks = []
        for factor, column in zip(self.modelled_factors, codes.T, strict=True):
            blocks += factor.blocks(column)
        return np.hstack(blocks)

    @property
    def is_option_block(self) -> np.ndarray:
        """(B,) which blocks tell a Choice's options apart. That is its first; any others hold its descriptors."""
        is_first_block = np.append(True, np.diff(self.factor_of_block) > 0)
        return is_first_block & ~self.numeric[self.factor_of_block]

    def is_among(self, codes: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Which rows of `codes` are the same setting as some row of `others`."""
        if not len(others):
            return np.zeros(len(codes), bool)
        return self.sameness.lookup(others)(codes)

    def without_repeats(self, codes: np.ndarray) -> np.ndarray:
        """Each setting once, in the order first seen."""
        return self.sameness.without_repeats(codes)

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        """Turn numbers (n, F) from 0 to 1 into codes that each factor can be set to, whatever the rules say."""
        columns = [factor.draw(column) for factor, column in zip(self.factors, uniform.T, strict=True)]
        return np.column_stack(columns)

    def snapped(self, codes: np.ndarray) -> np.ndarray:
        """The settings with each value moved to the nearest that its factor can be set to."""
        columns = [factor.nearest(column) for factor, column in zip(self.factors, codes.T, strict=True)]
        return np.column_stack(columns)

    def can_be_set(self, codes: np.ndarray) -> np.ndarray:
        """(n, F) which values keep to today's ranges, steps, levels and options. Absent and measured ones do."""
        return self.sameness.agree(self.snapped(codes), codes) | self.measured

    def applies(self, condition: Condition, codes: np.ndarray, otherwise: bool = False) -> np.ndarray:
        """Whether a condition holds at each setting, or `otherwise` where its arithmetic fails."""
        return condition.holds(self.rows(codes, condition.names), otherwise)

    def without_inactive(self, codes: np.ndarray) -> np.ndarray:
        """A copy of the settings, with NaN for each factor whose `when` is false."""
        codes = codes.copy()
        for index, condition in self.conditions.items():
            codes[~self.applies(condition, codes), index] = np.nan
        return codes

    # From codes to the user's values

    def column(self, codes: np.ndarray, name: str) -> list[Any]:
        """The values of one factor at settings (n, F). NaN marks where it does not apply."""
        index = self.names.index(name)
        column = codes[:, index]
        if not self.numeric[index]:
            return self.modelled_factors[index].decode(column)  # Only this one knows the retired options.
        if self.inferred and self.table is not None and self.table[name].dtype.kind in "iu":
            return whole_where_possible(column)
        return self.factors[index].decode(column)

    def rows(self, codes: np.ndarray, names: Sequence[str]) -> list[tuple[Any, ...]]:
        """The values of the factors `names`, which may be none, at each of the settings (n, F)."""
        if not names:
            return [()] * len(codes)
        return list(zip(*(self.column(codes, name) for name in names), strict=True))

    def all_params(self, codes: np.ndarray) -> list[Params]:
        """Settings (n, F) as a list of params."""
        settings = []
        for row in self.rows(codes, self.names):
            pairs = zip(self.names, row, strict=True)
            settings.append({name: value for name, value in pairs if not is_absent(value)})
        return settings

    def params(self, codes: np.ndarray) -> Params:
        """One setting (F,) as params."""
        return self.all_params(codes[None])[0]

    def frame(self, codes: np.ndarray) -> pd.DataFrame:
        """Settings (n, F) as a table with a column for each factor."""
        factors = self.modelled_by_name.items()
        return pd.DataFrame({name: column_of(factor, self.column(codes, name)) for name, factor in factors})

    # From the user's values to codes

    def code(self, name: str, value: Any, where: str = "") -> float:
        """One value, checked. A blank gives NaN if the factor may have one. `where` places it, for messages."""
        if name not in self.names:
            known = [*self.names, *self.blocking]
            raise ValueError(f"Unknown factor {name!r}; the factors are {known}.{nearest_hint(name, known)}")
        factor = self.by_name[name]
        modelled = self.modelled_by_name[name]
        is_option = isinstance(modelled, Choice) and modelled.position(value) is not None
        if (factor.when or factor.measured) and is_blank(value) and not is_option:
            return np.nan
        return modelled.code(value, f"Factor {name!r}{where}")

    def stored_codes(self, params: Params) -> np.ndarray:
        """The codes (F,) of a setting that was checked when it was stored."""
        codes = [self.code(name, params[name]) if name in params else np.nan for name in self.names]
        return self.without_stray_values(np.array([codes], dtype=float), took_place=True)[0]

    def codes(self, params: Any) -> np.ndarray:
        """The codes (F,) of a run that took place, checked. It may lie outside the ranges and break the rules."""
        if not isinstance(params, Mapping | pd.Series):
            raise ValueError(f"params must be a dict with a value for each factor, not {params!r}.")
        self._require_factors(params.keys(), may_lack_measured=True)
        given = {name: self.code(name, value) for name, value in params.items() if name not in self.blocking}
        row = [given.get(name, np.nan) for name in self.names]
        codes = self.without_stray_values(np.array([row], dtype=float), took_place=True)
        self.require_conditional_factors(codes, row_labels=None)
        for name, code in zip(self.names, codes[0], strict=True):
            self.refuse_slip(name, code)
        return codes[0]

    def checked_params(self, params: Any) -> Params:
        """The params of a run that took place, with its labels, in the form in which they are stored."""
        return self.params(self.codes(params)) | checked_labels(self.blocking, params)

    def frame_codes(self, frame: pd.DataFrame) -> np.ndarray:
        """The codes (n, F) of a table's rows, checked."""
        self._require_factors(frame.columns, may_lack_measured=False)
        codes = np.full((len(frame), len(self.names)), np.nan)
        for index, name in enumerate(self.names):
            if name in frame:
                codes[:, index] = self._column_codes(name, frame[name])
        codes = self.without_stray_values(codes, took_place=False)
        self.require_conditional_factors(codes, frame.index)
        return codes

    def _column_codes(self, name: str, column: pd.Series) -> np.ndarray:
        factor = self.modelled_by_name[name]
        if isinstance(factor, Real) and not factor.log and column.dtype.kind in "fiu":
            numbers = column.to_numpy(float, na_value=np.nan)
            if np.isfinite(numbers).all():  # Any finite number will do, so no cell needs a check of its own.
                return numbers
        return np.array([self.code(name, value, f" in row {row}") for row, value in column.items()], dtype=float)

    def _require_factors(self, given_names: Any, may_lack_measured: bool) -> None:
        for name, factor in self.by_name.items():
            may_be_missing = factor.when or (factor.measured and may_lack_measured)
            if name not in given_names and not may_be_missing:
                raise ValueError(f"Factor {name!r} is missing.")

    def without_stray_values(self, codes: np.ndarray, took_place: bool) -> np.ndarray:
        """A copy of settings that a user gave, with NaN for each factor that clearly does not apply.

        A condition on a measured factor cannot be judged while that is unknown. Nor can it overrule a run
        that `took_place`: the run was set up before the measurement, so what was set stands.
        """
        codes = codes.copy()
        for index, condition in self.conditions.items():
            is_stray = ~self.applies(condition, codes)
            measurements = codes[:, self.measured & condition.involved]
            if took_place and measurements.size:
                is_stray &= _is_placeholder(codes[:, index], self.factors[index])
            else:
                is_stray &= ~np.isnan(measurements).any(axis=1)
            codes[is_stray, index] = np.nan
        return codes

    def require_conditional_factors(self, codes: np.ndarray, row_labels: pd.Index | None) -> None:
        """Require a value wherever a factor applies, if whoever set the run up could know that it does."""
        for index, condition in self.conditions.items():
            if self.measured[index] or self.measured[condition.involved].any():
                continue
            lacking = np.isnan(codes[:, index]) & self.applies(condition, codes)
            if lacking.any():
                where = "" if row_labels is None else f" in row {row_labels[lacking.argmax()]}"
                raise ValueError(
                    f"Factor {self.names[index]!r}{where} is missing, yet {self.factors[index].when}."
                )

    @cached_property
    def sifted_table(self) -> SiftedTable:
        """The table of candidates as codes, without the rows that today's factors do not offer."""
        assert self.table is not None
        return sifted_table(self, self.table)

    # Runs that lie outside the space

    def refuse_slip(self, name: str, code: float) -> None:
        """Refuse a value so far outside its range that it is probably a typing slip."""
        factor = self.modelled_by_name[name]
        if isinstance(factor, Numeric) and factor.count > 1 and _ranges_outside(factor, code) > SLIP:
            raise ValueError(
                f"Factor {name!r} is {code:g}, far outside {factor.low:g} to {factor.high:g}. "
                "If that is no slip, widen its range."
            )

    def warn_if_outside(self, codes: np.ndarray) -> None:
        """Warn if a run (F,) that took place lies clearly outside the ranges or the constraints."""
        for name, factor, code in zip(self.names, self.factors, codes, strict=True):
            if isinstance(factor, Numeric) and not factor.measured and _ranges_outside(factor, code) > OVERSHOOT:
                notify(
                    f"Factor {name!r} is {code:g}, outside {factor.low:g} to {factor.high:g}. "
                    "The result is used, but new runs stay within the range."
                )
        if not self.constraints.met_by(codes[None], _WEIGHING_TOLERANCE)[0]:
            notify(f"The setting {self.params(codes)} breaks the constraints. It is used, but never suggested.")


def _feature_layout(factors: Sequence[Factor]) -> tuple[np.ndarray, np.ndarray]:
    """The factor behind each block of features, and the block of each feature."""
    factor_of_block: list[int] = []
    block_of_feature: list[int] = []
    for index, factor in enumerate(factors):
        for block in factor.blocks(np.empty(0)):
            block_of_feature += [len(factor_of_block)] * block.shape[1]
            factor_of_block.append(index)
    return np.array(factor_of_block), np.array(block_of_feature)


def _is_placeholder(codes: np.ndarray, factor: Factor) -> np.ndarray:
    """Which codes are a 0 below the factor's range, as people write for "not used"."""
    return (codes == 0) & (isinstance(factor, Numeric) and factor.low > 0)


def _ranges_outside(factor: Numeric, code: float) -> float:
    """How far a value lies beyond the nearer end, in ranges. It is negative within the range."""
    return float(abs(factor.to_unit(code) - 0.5) - 0.5)
