"""Plots of what each factor does to a response, and of how much each matters."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from almab._optimiser.space.factors.kinds import Choice
from almab._optimiser.views.plots.factor_axis import FactorAxis, values_to_show
from almab._optimiser.views.plots.look import (
    BLUE,
    ORANGE,
    SHORT_LABEL,
    View,
    mark_limits,
    panel_grid,
)
from almab._optimiser.views.predictions import recommended, with_conditional_values
from almab._optimiser.views.results import setting_factors

if TYPE_CHECKING:
    from almab._optimiser.study.study import Study

_MOST_OPTIONS = 12  # More labels than this overlap under a panel.
_COLUMNS = 4  # So many panels fit across a page.
_MOST_MARKED_POINTS = 25  # More markers than this merge into a thick line.
_CURVE_POINTS = 201  # This many make a curve look smooth.
_PROFILE_POINTS = 7  # These are few because each costs a search for the best setting.
_SENSITIVITY_SAMPLE = 600  # This many settings give an effect to within a few per cent.


def response(view: View) -> Figure:
    """Plot the prediction as each factor in turn is varied about the recommended setting."""
    response_name = view.names[0]
    factor_names = list(dict.fromkeys(view.factors or setting_factors(view.study)))
    best_mean = view.study.predict(pd.DataFrame([view.best]), response=response_name)["mean"].item()

    width = max(2.7, 6 / len(factor_names))  # The title needs six inches.
    figure, panels = panel_grid(len(factor_names), _COLUMNS, (width, 2.6), margin=(0, 0.5), sharey=True)
    for factor_name, axes in zip(factor_names, panels, strict=True):
        _draw_effect(view, axes, factor_name, best_mean)
    for first_in_row in panels[::_COLUMNS]:
        first_in_row.set_ylabel(f"Predicted {view.label(response_name, SHORT_LABEL)}")
    figure.suptitle("One factor varied about the recommendation (star): mean and 95% interval", fontsize="medium")
    return figure


def _draw_effect(view: View, axes: Axes, name: str, best_mean: float) -> None:
    """Draw the prediction along the factor `name`, with a star at the recommendation."""
    study = view.study
    factor = study.factors[name]
    label = view.label(name)
    values = values_to_show(view, name, _CURVE_POINTS, _MOST_OPTIONS)
    settings = _slice_through_best(view, name, values)
    if settings is None:
        settings = _profile(view, name, values)
        label += "\n(others re-chosen)"

    prediction = study.predict(settings, response=view.names[0], interval=0.95)
    mean, low, high = prediction[["mean", "low", "high"]].to_numpy().T
    x = FactorAxis(factor, settings[name].tolist())
    if isinstance(factor, Choice):
        axes.vlines(x.positions, low, high, color=BLUE)
        axes.plot(x.positions, mean, "o", color=BLUE)
        axes.margins(x=1 / max(len(mean), 5))
    else:
        axes.plot(x.positions, mean, BLUE, marker="." if len(mean) <= _MOST_MARKED_POINTS else "")
        axes.fill_between(x.positions, low, high, color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(x.locate([view.best.get(name, np.nan)]), best_mean, "*", color=ORANGE, markersize=13, zorder=3)
    x.set_ticks(axes, "x")
    mark_limits(axes.axhline, study.responses[view.names[0]])
    axes.set_xlabel(label)


def _slice_through_best(view: View, name: str, values: list[Any]) -> pd.DataFrame | None:
    """Return the recommendation with one factor set to each value, or None if the rules do not allow them all."""
    if name not in view.best:
        return None
    settings = pd.DataFrame([view.best | {name: value} for value in values])
    try:
        are_allowed = view.study.allows(settings).all()
    except ValueError:  # One of the values makes a conditional factor apply, and that factor has no value.
        return None
    return settings if are_allowed else None


def _profile(view: View, name: str, values: list[Any]) -> pd.DataFrame:
    """Return the best allowed setting at each value of one factor. A numeric factor gets only a few values."""
    study = view.study
    if not isinstance(study.factors[name], Choice):
        allowed_values = study.sample()[name].dropna()
        quantiles = allowed_values.quantile(np.linspace(0, 1, _PROFILE_POINTS), interpolation="nearest")
        values = np.unique(quantiles).tolist()
    settings = []
    for value in values:
        with suppress(ValueError):  # No allowed setting has this value.
            settings.append(recommended(study, {**(view.fixed or {}), name: value}))
    return pd.DataFrame(settings, columns=list(setting_factors(study)))


def importance(view: View) -> Figure:
    """Plot each factor's permutation importance, with a panel for each response."""
    factor_count = len(setting_factors(view.study))
    effects = pd.DataFrame({name: permutation_importance(view.study, name) for name in view.names})
    effects = effects.sort_values(view.names[0], kind="stable")

    figure, panels = panel_grid(len(view.names), 3, (3, 1 + 0.3 * factor_count), margin=(3.4, 0.4), sharey=True)
    for name, axes in zip(view.names, panels, strict=True):
        axes.barh(range(factor_count), effects[name], color=BLUE, height=0.65)
        axes.set_yticks(range(factor_count), [view.label(factor_name) for factor_name in effects.index])
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.set_xlabel(f"Typical change in {view.label(name, SHORT_LABEL)}")
    figure.suptitle("Which factors matter: the predicted effect of changing one at random", fontsize="medium")
    return figure


def permutation_importance(study: Study, response_name: str) -> pd.Series:
    """Return the root mean square change in the prediction when each factor alone is shuffled, largest first.

    Its square is twice Sobol's total effect, so a factor's interactions count towards it.
    """
    rng = np.random.default_rng(0)
    allowed = study.sample()
    rows = rng.choice(len(allowed), _SENSITIVITY_SAMPLE, replace=len(allowed) < _SENSITIVITY_SAMPLE)
    sample = with_conditional_values(study, allowed.iloc[rows].reset_index(drop=True), rng)

    before = study.predict(sample, response=response_name)["mean"]
    changes = {}
    for name in setting_factors(study):
        shuffled = sample.assign(**{name: rng.permutation(sample[name].to_numpy())})
        after = study.predict(shuffled, response=response_name)["mean"]
        changes[name] = math.hypot(*(after - before)) / math.sqrt(len(sample))  # Squares could overflow.
    return pd.Series(changes).sort_values(ascending=False, kind="stable")
