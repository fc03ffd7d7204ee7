"""Plots of what each factor does to a response, and of how much each matters."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from almab._optimiser.space.factors.kinds import Choice
from almab._optimiser.views.plots.look import (
    BLUE,
    ORANGE,
    SHORT_LABEL,
    View,
    grid_shape,
    mark_limits,
    panel_grid,
    scale_axis,
    shortened,
)
from almab._optimiser.views.predictions import recommended
from almab._optimiser.views.results import counted_trials, setting_factors

if TYPE_CHECKING:
    from almab._optimiser.study.study import Study

_MOST_OPTIONS = 12  # More labels than this overlap under a panel.
_MOST_SLANTED_LABELS = 5  # More labels than this must stand upright.
_MOST_MARKED_POINTS = 25  # More markers than this merge into a thick line.
_CURVE_POINTS = 201  # This many make a curve look smooth.
_PROFILE_POINTS = 7  # These are few because each costs a search for the best setting.
_SENSITIVITY_SAMPLE = 600  # This many settings give an effect to within a few per cent.


def response(view: View) -> Figure:
    """Plot the prediction as each factor in turn is varied about the recommended setting."""
    response_name = view.names[0]
    factor_names = list(dict.fromkeys(view.factors or setting_factors(view.study)))
    best_mean = view.study.predict(pd.DataFrame([view.best]), response=response_name)["mean"].item()

    rows, columns = grid_shape(len(factor_names), max_columns=4)
    size = (max(2.7 * columns, 6), 2.6 * rows + 0.5)
    figure, panels = panel_grid(len(factor_names), (rows, columns), size, sharey=True)
    for factor_name, axes in zip(factor_names, panels, strict=True):
        _draw_effect(view, axes, factor_name, best_mean)
    for first_in_row in panels[::columns]:
        first_in_row.set_ylabel(f"Predicted {view.label(response_name, SHORT_LABEL)}")
    figure.suptitle("One factor varied about the recommendation (star): mean and 95% interval", fontsize="medium")
    return figure


def _draw_effect(view: View, axes: Axes, name: str, best_mean: float) -> None:
    """Draw the prediction along the factor `name`, with a star at the recommendation."""
    study = view.study
    factor = study.factors[name]
    label = view.label(name)
    values = _values_to_show(view, name)
    settings = _slice_through_best(view, name, values)
    if settings is None:
        settings = _profile(view, name, values)
        label += "\n(others re-chosen)"

    prediction = study.predict(settings, response=view.names[0], interval=0.95)
    mean, low, high = prediction[["mean", "low", "high"]].to_numpy().T
    levels = settings[name].tolist()
    best_position = view.best.get(name, np.nan)
    if isinstance(factor, Choice):
        positions = range(len(levels))
        best_position = levels.index(best_position) if best_position in levels else np.nan
        axes.vlines(positions, low, high, color=BLUE)
        axes.plot(positions, mean, "o", color=BLUE)
        _label_options(axes, levels)
    else:
        axes.plot(levels, mean, BLUE, marker="." if len(levels) <= _MOST_MARKED_POINTS else "")
        axes.fill_between(levels, low, high, color=BLUE, alpha=0.2, linewidth=0)
        scale_axis(axes, "x", factor)
    axes.plot(best_position, best_mean, "*", color=ORANGE, markersize=13, zorder=3)
    mark_limits(axes.axhline, study.responses[view.names[0]])
    axes.set_xlabel(label)


def _label_options(axes: Axes, options: list[Any]) -> None:
    are_few = len(options) <= _MOST_SLANTED_LABELS
    labels = [shortened(option) for option in options]
    axes.set_xticks(
        range(len(options)), labels, rotation=25 if are_few else 90, rotation_mode="anchor", ha="right"
    )
    axes.margins(x=0.2 if are_few else 0.05)


def _values_to_show(view: View, name: str) -> list[Any]:
    """Return values across a factor's range. Of many options, keep the recommended one and those tried most."""
    factor = view.study.factors[name]
    if not isinstance(factor, Choice) or factor.count <= _MOST_OPTIONS:
        return factor.decode(np.unique(factor.draw(np.linspace(0, 1, _CURVE_POINTS))))
    options = [view.best[name]] if name in view.best else []
    for option in counted_trials(view.study)[name].value_counts().index:
        if option in factor.options and option not in options:
            options.append(option)
    return options[:_MOST_OPTIONS]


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

    rows, columns = grid_shape(len(view.names), max_columns=3)
    size = (3.4 + 3 * columns, 0.4 + rows * (1 + 0.3 * factor_count))
    figure, panels = panel_grid(len(view.names), (rows, columns), size, sharey=True)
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
    sample = allowed.iloc[rows].reset_index(drop=True)
    for name, factor in setting_factors(study).items():
        if factor.when:  # Shuffling another factor may make this one apply, so it needs a value everywhere.
            random_values = factor.decode(factor.draw(rng.random(len(sample))))
            sample[name] = sample[name].fillna(pd.Series(random_values))

    before = study.predict(sample, response=response_name)["mean"]
    changes = {}
    for name in setting_factors(study):
        shuffled = sample.assign(**{name: rng.permutation(sample[name].to_numpy())})
        after = study.predict(shuffled, response=response_name)["mean"]
        changes[name] = np.hypot.reduce((after - before).to_numpy()) / np.sqrt(
            len(sample)
        )  # Squares could overflow.
    return pd.Series(changes).sort_values(ascending=False, kind="stable")
