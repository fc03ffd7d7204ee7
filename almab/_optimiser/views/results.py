"""A study's results in the form that views need, read from `Study.to_frame`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from almab._optimiser.responses import SIDE_OF_WORDS, meets_limits
from almab._optimiser.space.factors.blocking import Block
from almab._optimiser.space.factors.kinds import Factor, Numeric

if TYPE_CHECKING:
    from almab._optimiser.study.study import Study


def setting_factors(study: Study) -> dict[str, Factor]:
    """Return the factors that make up a setting, which are all but the blocks."""
    return {name: factor for name, factor in study.factors.items() if not isinstance(factor, Block)}


def numeric_factors(study: Study) -> list[str]:
    """Return the names of the factors whose values are numbers."""
    return [name for name, factor in study.factors.items() if isinstance(factor, Numeric)]


def counted_trials(study: Study) -> pd.DataFrame:
    """Return the trials that are not withdrawn, with numeric factors and responses as floats. A pass is 1.

    A withdrawn trial may hold values that today's factors cannot take, so no view should see it.
    """
    trials = study.to_frame()
    trials = trials[trials["state"] != "withdrawn"]
    return trials.astype(dict.fromkeys([*numeric_factors(study), *study.responses], float))


def censoring(study: Study, trials: pd.DataFrame, name: str) -> np.ndarray:
    """Return, for one response, 1 where a result is "at least" its value, -1 where "at most", and otherwise 0."""
    words = _column_beside(study, trials, f"{name} bound", "side")
    return words.map(SIDE_OF_WORDS).fillna(0).to_numpy(float)


def error_bars(study: Study, trials: pd.DataFrame, name: str) -> pd.Series:
    """Return the error bars of one response, with NaN where there is none."""
    return _column_beside(study, trials, f"{name} sd", "error bar")


def shown_within_limits(study: Study, trials: pd.DataFrame) -> np.ndarray:
    """Say which trials' results show that every limit is met. A bound must guarantee it."""
    sides = np.column_stack([censoring(study, trials, name) for name in study.responses])
    return meets_limits(study.responses.values(), trials[list(study.responses)].to_numpy(float), sides)


def _column_beside(study: Study, trials: pd.DataFrame, label: str, kind: str) -> pd.Series:
    """Return a column that `to_frame` adds once it is needed, and renames if the user has taken its name."""
    if label in study.factors or label in study.responses:
        label = f"{label} ({kind})"
    return trials[label] if label in trials else pd.Series(np.nan, trials.index)
