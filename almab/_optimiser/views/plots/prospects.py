"""The plot of whether more runs are likely to pay. It shows the study now, and as it stood at earlier times."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from almab._optimiser.penalties import is_far_out
from almab._optimiser.responses import Bound, as_told
from almab._optimiser.views.plots.look import BLUE, ORANGE, View, drawable, panel_grid
from almab._optimiser.views.predictions import candidate_settings, measured_values, predicted_means, within_limits
from almab._optimiser.views.results import censoring, counted_trials, error_bars, setting_factors
from almab.core.acquisition import log_expected_improvement
from almab.core.errors import collecting_notices

if TYPE_CHECKING:
    from almab._optimiser.study.study import Study

_STAGES = 5  # These show a trend, and each costs a fit.
_WORTH_A_RUN = 0.02  # An expected improvement below this share of the results' range is hardly noticeable.
_WELL_MAPPED = 0.1  # A map whose sd is this share of the results' sd explains 99% of their variance.
_RESULTS_PER_FACTOR = 4  # With fewer, a model that sees no gain may just have missed it.
_LEAST_SD = 1e-300  # A prediction that is certain must not cause a division by zero.


@dataclass(frozen=True)
class _Prospect:
    """What the model expects of one response at one stage, in the response's units.

    `expected` is the best posterior mean, and `extreme` is the best end of any setting's 95% interval; with a
    target, both are distances from it. `gain` is the largest expected improvement. For a map, `expected` and
    `gain` are the mean posterior sd, and `extreme` is the largest.
    """

    expected: float
    extreme: float
    gain: float


def prospects(view: View) -> Figure:
    """Plot the best prediction and the best plausible value against the number of results, with a verdict."""
    study = view.study
    names = [name for name in view.names if study.responses[name].optimised]
    if not names:
        raise ValueError("Prospects need a response with a goal or a target.")

    # Every stage is judged at today's measured values, so that only the model's knowledge changes.
    fixed = measured_values(study, view.best) | dict(view.fixed or {})
    histories: dict[str, dict[int, _Prospect]] = {name: {} for name in names}
    with collecting_notices():
        for result_count, stage in _stages(study):
            settings = candidate_settings(stage, fixed)
            is_feasible = within_limits(stage, predicted_means(stage, settings))
            if is_feasible.any():
                settings = settings[is_feasible]
            for name in names:
                histories[name][result_count] = _prospect(stage, settings, name)

    figure, panels = panel_grid(len(names), 1, (6.4, 2.4), margin=(0, 1.4), sharex=True)
    for name, axes in zip(names, panels, strict=True):
        _draw_history(view, axes, name, histories[name])
    bottom = panels[-1]
    bottom.set_xlabel("Results so far")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(*bottom.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _draw_history(view: View, axes: Axes, name: str, history: Mapping[int, _Prospect]) -> None:
    response = view.study.responses[name]
    expected_label = "best prediction"
    extreme_label = "plausible at best (95%)"
    axis_label = view.label(name)
    if response.goal == "map":
        expected_label = "on average"
        extreme_label = "at worst"
        axis_label = f"Uncertainty (sd) of\n{axis_label}"
    elif response.target is not None:
        axis_label = f"Distance from target of\n{axis_label}"

    table = pd.DataFrame(history.values(), index=list(history))
    axes.fill_between(table.index, table["expected"], table["extreme"], color=ORANGE, alpha=0.12, linewidth=0)
    axes.plot(table["extreme"], "^--", color=ORANGE, label=extreme_label)
    axes.plot(table["expected"], "o-", color=BLUE, label=expected_label)
    axes.set_ylabel(axis_label)
    axes.set_title(_verdict(view.study, name, table["gain"].iloc[-1]), fontsize="medium")


def _stages(study: Study) -> Iterator[tuple[int, Study]]:
    """Yield a few numbers of results, each with the study as it then stood. The last is the study itself.

    The earlier stages are one copy that keeps growing, so use each before taking the next.
    """
    trials = counted_trials(study).query("state == 'done'")
    settings = trials[list(study.factors)].to_dict("records")
    readings = pd.DataFrame({name: _readings(study, trials, name) for name in study.responses}).to_dict("records")
    sds = pd.DataFrame({name: error_bars(study, trials, name) for name in study.responses}).to_dict("records")
    first_count = min(len(setting_factors(study)) + 2, len(trials))
    shown_counts = np.linspace(first_count, len(trials), _STAGES).round().astype(int)
    copy = study.restarted(1, 0)
    for count in range(1, len(trials)):
        copy.add(settings[count - 1], readings[count - 1], sd=sds[count - 1])
        if count in shown_counts:
            yield count, copy
    yield len(trials), study


def _readings(study: Study, trials: pd.DataFrame, name: str) -> list[float | Bound]:
    """Return a response's results as they were told: a number, or a bound if it was censored."""
    return list(map(as_told, trials[name], censoring(study, trials, name)))


def _prospect(study: Study, settings: pd.DataFrame, name: str) -> _Prospect:
    response = study.responses[name]
    prediction = study.predict(settings, response=name, interval=0.95)
    sd = prediction["sd"]
    if response.goal == "map":
        return _Prospect(expected=sd.mean(), extreme=sd.max(), gain=sd.mean())

    merit = response.merit(prediction["mean"])
    optimistic_merit = response.merit(prediction[["low", "high"]]).max(axis=1)
    if response.target is not None:
        could_hit_target = (prediction["low"] <= response.target) & (prediction["high"] >= response.target)
        optimistic_merit[could_hit_target] = 0
    # Expected improvement assumes an unbounded merit. The interval respects targets and physical bounds.
    plausible_gain = optimistic_merit.max() - merit.max()
    log_gains = log_expected_improvement(merit - merit.max(), sd.clip(lower=_LEAST_SD))
    gain = min(np.exp(log_gains.max()), plausible_gain)
    sign = response.sign if response.target is None else -1  # A target's merit is minus the distance from it.
    return _Prospect(expected=sign * merit.max(), extreme=sign * optimistic_merit.max(), gain=gain)


def _verdict(study: Study, name: str, gain: float) -> str:
    """Say whether `gain` is worth more runs, against the spread of the results that are not outliers."""
    outliers = study.suspects()
    outlier_ids = outliers.loc[outliers["response"] == name, "id"]
    values = drawable(counted_trials(study), [name])[name].drop(outlier_ids).dropna()
    if study.responses[name].goal == "map":
        is_worthwhile = gain > _WELL_MAPPED * values.std()
        detail = f"The map is uncertain by about {gain:.2g}."
    else:
        # Beside a penalty of 1e9, no gain would seem worth a run.
        is_penalty = is_far_out(study.responses[name].merit(values.to_numpy()))
        is_worthwhile = gain > _WORTH_A_RUN * np.ptp(values[~is_penalty])
        detail = f"The most promising run is expected to gain {gain:.2g}."

    if is_worthwhile:
        return f"More runs are likely to pay, as far as the model can see.\n{detail}"
    if len(values) < _RESULTS_PER_FACTOR * (len(setting_factors(study)) + 1):
        return f"Too few results to call it finished.\n{detail}"
    return f"More runs are unlikely to pay, as far as the model can see.\n{detail}"
