"""Equalities among factors, as the allowed settings show them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from almab._space.factors import Choice

if TYPE_CHECKING:
    from almab._study.study import Study


def equalities(study: Study) -> tuple[pd.DataFrame, np.ndarray]:
    """Weights (a row for each equality, a column for each factor in any) and the totals that they give."""
    sample = study.sample()[[name for name, each in study.factors.items() if not isinstance(each, Choice)]]
    sample = sample.astype(float).fillna(0)
    sample = sample.loc[:, sample.nunique() > 1]
    if not 1 < sample.shape[1] < len(sample):
        return pd.DataFrame(), np.empty(0)
    _, sizes, directions = np.linalg.svd((sample - sample.mean()) / sample.std(), full_matrices=False)
    flat = directions[sizes < 1e-6 * sizes[0]]
    weights = (pd.DataFrame(flat, columns=sample.columns) / sample.std()).loc[:, (abs(flat) > 1e-6).any(0)]
    return weights, weights.to_numpy() @ sample[weights.columns].mean().to_numpy()


def mixture_parts(study: Study) -> list[str]:
    """Three or more factors that always have the same sum, or none."""
    table = equalities(study)[0]
    names, weights = table.columns, table.to_numpy()
    within = np.linalg.pinv(weights) @ weights if weights.size else weights
    for column in within.T:  # factors that share an equality lean on each other
        parts = abs(column) > 1e-6
        if parts.sum() >= 3 and np.allclose(within @ parts, parts, atol=1e-5):
            return names[parts].tolist()
    return []


def balanced(study: Study, frame: pd.DataFrame, held: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """With the equalities restored by the factors that are not `held`, and which those are."""
    weights, totals = equalities(study)
    free = [name for name in weights if name not in held and frame[name].notna().all()]
    if not free or not set(held) & set(weights):
        return frame, []
    lack = totals - frame[weights.columns].astype(float).fillna(0).to_numpy() @ weights.to_numpy().T
    values = frame[free].to_numpy(float) + lack @ np.linalg.pinv(weights[free].to_numpy()).T
    return frame.assign(**dict(zip(free, values.round(12).T, strict=True))), free
