"""Why a run was suggested and what to expect of it, in words for someone at the bench."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from almab._optimiser.space.factors.kinds import Choice
from almab._optimiser.space.space import Params
from almab._optimiser.views.predictions import candidate_settings, completed, predicted_means, within_limits
from almab._optimiser.views.results import counted_trials, setting_factors

if TYPE_CHECKING:
    from almab._optimiser.study.study import Study

# A prediction is near the best if it is in the top quarter of the way from the median prediction to the best.
_NEAR_THE_BEST = 0.25
# Two numbers within this share of their factor's range are the same setting for practical purposes.
_SAME_SETTING = 0.01


def is_informed(study: Study) -> bool:
    """Say whether there are enough results for predictions to be worth showing."""
    result_count = int((study.to_frame()["state"] == "done").sum())
    return result_count > max(len(setting_factors(study)), 2)


def reasons(study: Study, settings: Sequence[Params], names: Mapping[str, str], fixed: Params) -> pd.DataFrame:
    """Explain each of `settings`, in a table with one row apiece.

    The column `why` has the explanation. `names` maps responses to what the user calls them, and each gets the
    columns "NAME predicted", "NAME low" and "NAME high": the mean, and the 95% interval of a new reading.
    """
    columns = [f"{label} {part}" for label in names.values() for part in ("predicted", "low", "high")]
    if not settings or not is_informed(study):
        table = pd.DataFrame(np.nan, index=range(len(settings)), columns=columns)
        has_earlier = study.history()["event"].eq("learn").any()
        purpose = "guided by the earlier campaigns" if has_earlier else "explores"
        table.insert(0, "why", f"{purpose}: too few results yet to predict")
        return table

    frame = completed(study, settings)
    intervals = {}
    for name in names:
        prediction = study.predict(frame, response=name, reading=True, interval=0.95)
        intervals[name] = prediction[["mean", "low", "high"]].to_numpy()

    explanations = []
    for row, purpose in enumerate(_purposes(study, frame, fixed)):
        expected = [_expectation(study, name, label, intervals[name][row]) for name, label in names.items()]
        explanations.append(f"{purpose}; expect {', '.join(expected)}")
    table = pd.DataFrame(np.hstack(list(intervals.values())), columns=columns)
    table.insert(0, "why", explanations)
    return table


def _expectation(study: Study, name: str, label: str, interval: np.ndarray) -> str:
    mean, low, high = interval
    if study.responses[name].must_pass and np.isfinite(mean):
        return f"{label} {mean:.0%} likely to pass"
    return f"{label} {with_interval(mean, low, high)}"


def with_interval(mean: float, low: float, high: float) -> str:
    """Write "mean (low to high)", rounded to the second significant digit of the interval's width."""
    width = high - low
    if not np.isfinite(width):
        return "unknown"
    scale = max(width, abs(mean) * 1e-9) or 1  # An interval may have no width, and its mean may be zero.
    decimals = 1 - int(np.floor(np.log10(scale)))

    def rounded(value: float) -> str:
        return f"{round(value, decimals):z.10g}"

    return f"{rounded(mean)} ({rounded(low)} to {rounded(high)})"


def _purposes(study: Study, settings: pd.DataFrame, fixed: Params) -> list[str]:
    """Say of each setting whether it checks an outlier, explores, or refines (exploits).

    This is judged afterwards from the predictions, so it serves for any method of choosing.
    """
    if any(response.goal == "map" for response in study.responses.values()):
        return ["explores: where it does most for the map"] * len(settings)

    means = predicted_means(study, settings)
    candidate_means = predicted_means(study, candidate_settings(study, fixed))
    goals = [
        name
        for name, response in study.responses.items()
        if response.optimised and candidate_means[name].notna().all()
    ]
    merits = _merits(study, means, goals)
    candidate_merits = _merits(study, candidate_means, goals)
    margin = _NEAR_THE_BEST * (candidate_merits.max(axis=0) - np.median(candidate_merits, axis=0))
    feasible_merits = candidate_merits[within_limits(study, candidate_means)]
    is_feasible = within_limits(study, means)

    purposes = []
    for row, is_check in enumerate(_repeats_a_suspect(study, settings)):
        is_dominated = (feasible_merits >= merits[row] + margin).all(axis=1).any()
        if is_check:
            purposes.append("checks: repeats a suspect result")
        elif not is_feasible[row]:
            purposes.append("explores: predicted outside the limits, but could meet them")
        elif not goals:
            purposes.append("refines: predicted within the limits")
        elif is_dominated:
            purposes.append("explores: not the best prediction, but uncertain")
        elif len(goals) == 1:
            purposes.append("refines: predicted near the best")
        else:
            purposes.append("refines: predicted near the best trade-offs")
    return purposes


def _merits(study: Study, means: pd.DataFrame, goals: list[str]) -> np.ndarray:
    """Turn predictions into scores (settings, goals) in which larger is better."""
    merits = np.empty((len(means), len(goals)))
    for column, name in enumerate(goals):
        merits[:, column] = study.responses[name].merit(means[name].to_numpy())
    return merits


def _repeats_a_suspect(study: Study, settings: pd.DataFrame) -> np.ndarray:
    """Say of each setting whether it agrees with a suspected outlier in every factor that can be set."""
    suspects = counted_trials(study).loc[study.suspects()["id"]]
    agrees = np.ones((len(settings), len(suspects)), bool)
    for name, factor in setting_factors(study).items():
        if factor.measured:
            continue
        ours, theirs = settings[name].to_numpy()[:, None], suspects[name].to_numpy()
        if isinstance(factor, Choice):
            is_same = ours == theirs
        else:
            is_same = abs(factor.to_unit(ours) - factor.to_unit(theirs)) < _SAME_SETTING
        agrees &= is_same | (pd.isna(ours) & pd.isna(theirs))  # The factor may apply to neither.
    return agrees.sum(axis=1) > 0
