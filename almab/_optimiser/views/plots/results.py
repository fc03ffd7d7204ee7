"""Plots of the results themselves: in order, against their predictions, and against each other."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from almab._optimiser.responses import Response
from almab._optimiser.views.plots.look import (
    BLUE,
    GREY,
    ORANGE,
    View,
    drawable,
    legend_above,
    mark_limits,
    panel_grid,
)
from almab._optimiser.views.predictions import completed
from almab._optimiser.views.results import censoring, counted_trials, shown_within_limits

_MOST_PAIRS = 6  # Four goals, the most that a study may have, make six pairs.
_RESULT_MARKERS = {0: ("o", "result"), 1: ("^", "at least this"), -1: ("v", "at most this")}
_RUG_HEIGHT = 0.03  # Trials without a result are marked just above the axis, at this share of the panel.


def progress(view: View) -> Figure:
    """Plot the results in the order of their trials, with the best so far."""
    study = view.study
    trials = counted_trials(study)
    is_feasible = shown_within_limits(study, trials)
    has_limits = any(response.limited for response in study.responses.values())
    best_label = "best within limits" if has_limits else "best so far"

    figure, panels = panel_grid(len(view.names), 1, (6.4, 1.8), margin=(0, 1.8), sharex=True)
    for name, axes in zip(view.names, panels, strict=True):
        response = study.responses[name]
        values = drawable(trials, [name])[name].to_numpy()
        sides = censoring(study, trials, name)
        for side, (marker, label) in _RESULT_MARKERS.items():
            shown = sides == side
            if side == 0 or shown.any():
                axes.plot(trials["id"][shown], values[shown], marker, color=GREY, markersize=4, label=label)
        if response.goal in ("maximize", "minimize"):
            merits = pd.Series(response.guaranteed_merit(values, sides))
            best_so_far = response.sign * merits.where(is_feasible & np.isfinite(merits)).cummax().ffill()
            axes.step(trials["id"], best_so_far, BLUE, where="post", label=best_label)
        mark_limits(axes.axhline, response)
        axes.set_ylabel(view.label(name))

    bottom = panels[-1]
    _mark_trials_without_results(bottom, trials)
    bottom.set_xlabel("Trial")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_above(figure)
    return figure


def _mark_trials_without_results(axes: Axes, trials: pd.DataFrame) -> None:
    for state, marker in (("failed", "x"), ("pending", "|")):
        ids = trials.loc[trials["state"] == state, "id"]
        if not ids.empty:
            heights = np.full(len(ids), _RUG_HEIGHT)
            axes.plot(ids, heights, marker, color=ORANGE, label=state, transform=axes.get_xaxis_transform())


def fit(view: View) -> Figure:
    """Plot each result against its prediction from the other settings, with suspected outliers in orange."""
    outliers = view.study.suspects()
    figure, panels = panel_grid(len(view.names), 3, (3.6, 3.4), margin=(1.2, 0.8))
    for name, axes in zip(view.names, panels, strict=True):
        table = drawable(view.study.leave_one_out(name), ["value", "mean", "low", "high"])
        is_outlier = table["id"].isin(outliers.loc[outliers["response"] == name, "id"])
        colours = np.where(is_outlier, ORANGE, BLUE).tolist()
        axes.vlines(table["value"], table["low"], table["high"], color=colours, alpha=0.35)
        axes.scatter(table["value"], table["mean"], s=16, c=colours)
        median = table["value"].median()  # The diagonal is anchored among the data so as not to widen the axes.
        axes.axline((median, median), slope=1, color=GREY, linestyle="--")
        axes.set_xlabel(f"Measured {view.label(name)}")
        if view.study.responses[name].must_pass:
            axes.set_xticks([0, 1], ["fail", "pass"])
            axes.set_ylabel("Chance of a pass, from the other settings")
            title = f"{(table['mean'].round() == table['value']).sum()} of {len(table)} are predicted rightly"
        else:
            axes.set_ylabel("Predicted from the other settings")
            covered = table["value"].between(table["low"], table["high"]).sum()
            title = f"{covered} of {len(table)} lie within their 95% interval"
        if is_outlier.any():
            title += "\nSuspects are orange"
        axes.set_title(title, fontsize="medium")
    return figure


def front(view: View) -> Figure:
    """Plot the Pareto front among all the results, with a panel for each pair of responses."""
    study = view.study
    trials = drawable(counted_trials(study), list(study.responses))
    pareto_set = drawable(study.front(), list(study.responses))
    pairs = _response_pairs(study.responses)
    if not pairs:
        raise ValueError("A front needs a study with several responses.")
    best_means = study.predict(completed(study, [view.best]))["mean"]
    is_feasible = shown_within_limits(study, trials)
    feasible = trials[is_feasible]
    infeasible = trials[~is_feasible]

    figure, panels = panel_grid(len(pairs), 3, (3.2, 3.2), margin=(3.2, 0.8))
    for (y, x), axes in zip(pairs, panels, strict=True):
        axes.plot(feasible[x], feasible[y], "o", color=GREY, markersize=4, label="beaten")
        if not infeasible.empty:
            axes.plot(infeasible[x], infeasible[y], "x", color=GREY, markersize=4, label="outside limits")
        axes.plot(pareto_set[x], pareto_set[y], "o", color=BLUE, label="front")
        axes.plot(best_means[x], best_means[y], "*", color=ORANGE, markersize=14, label="recommended")
        mark_limits(axes.axhline, study.responses[y])
        mark_limits(axes.axvline, study.responses[x])
        axes.set(xlabel=view.label(x), ylabel=view.label(y))
    legend_above(figure)
    return figure


def _response_pairs(responses: Mapping[str, Response]) -> list[tuple[str, str]]:
    """Pair the goals with each other. With fewer than two goals, include the responses that only have limits."""
    names = [name for name, response in responses.items() if response.optimised]
    if len(names) < 2:
        names += [name for name, response in responses.items() if not response.optimised]
    return list(itertools.combinations(names, 2))[:_MOST_PAIRS]
