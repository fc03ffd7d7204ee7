"""Linear equality constraints, such as a recipe that sums to 100, recovered from a study's allowed settings.

Every allowed setting obeys the equalities, so they are the directions in which a sample of settings has no
spread. Finding them so also works for a table of candidates, where nobody wrote them down.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from almab._optimiser.views.results import numeric_factors

if TYPE_CHECKING:
    from almab._optimiser.study.study import Study

_NEGLIGIBLE = 1e-6  # A relative size below this is rounding error.
_FEWEST_PARTS = 3  # Two parts with a fixed sum lie on a line, and need no triangle.


def mixture_parts(study: Study) -> list[str]:
    """Return three or more factors that always have the same sum, or an empty list if there are none."""
    weights, _ = _equalities(study)
    if weights.empty:
        return []
    # This projects onto the span of the equalities. Entry (i, j) is zero unless they link factors i and j.
    projection = np.linalg.pinv(weights.to_numpy()) @ weights.to_numpy()
    for column in projection.T:
        linked = abs(column) > _NEGLIGIBLE
        # The plain sum of the linked factors is constant if its weights, all ones, lie in that span.
        has_fixed_sum = np.allclose(projection @ linked, linked, atol=10 * _NEGLIGIBLE)
        if linked.sum() >= _FEWEST_PARTS and has_fixed_sum:
            return weights.columns[linked].tolist()
    return []


def restore_equalities(study: Study, settings: pd.DataFrame, held: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """Make `settings` meet the equalities by the least-squares change to the factors that are not `held`.

    Return the new settings, and the names of the factors that were free to change.
    """
    weights, totals = _equalities(study)
    free = [name for name in weights if name not in held and settings[name].notna().all()]
    if not free or set(held).isdisjoint(weights.columns):
        return settings, []
    amounts = settings[weights.columns].astype(float).fillna(0).to_numpy()
    residuals = totals - amounts @ weights.to_numpy().T
    corrections = residuals @ np.linalg.pinv(weights[free].to_numpy()).T
    corrected = (settings[free].to_numpy(float) + corrections).round(12)
    return settings.assign(**dict(zip(free, corrected.T, strict=True))), free


def _equalities(study: Study) -> tuple[pd.DataFrame, np.ndarray]:
    """Return `weights` (equalities, factors in any of them) and `totals`, such that weights @ setting = totals."""
    sample = study.sample()[numeric_factors(study)].astype(float).fillna(0)  # An absent factor adds nothing.
    sample = sample.loc[:, sample.nunique() > 1]
    setting_count, factor_count = sample.shape
    if factor_count < 2 or setting_count <= factor_count:  # So few settings would lie on a plane by chance.
        return pd.DataFrame(), np.empty(0)

    standardised = (sample - sample.mean()) / sample.std()
    _, singular_values, directions = np.linalg.svd(standardised, full_matrices=False)
    null_space = directions[singular_values < _NEGLIGIBLE * singular_values[0]]
    involved = (abs(null_space) > _NEGLIGIBLE).any(axis=0)
    weights = pd.DataFrame(null_space, columns=sample.columns) / sample.std()
    weights = weights.loc[:, involved]
    totals = weights.to_numpy() @ sample[weights.columns].mean().to_numpy()
    return weights, totals
