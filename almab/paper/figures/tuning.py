"""Draw the runs on the tuning problems, C1 to C3."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from almab.paper.claims.scores import final
from almab.paper.claims.statistics import Estimate, mean
from almab.paper.figures.designs import mean_with_interval
from almab.paper.figures.style import colour, legend_below, lines, panels

_FIRST_SHOWN = 8  # Before this evaluation every method is still guessing, and its poor values would set the scale.


def draw_means(axes: Any, runs: pd.DataFrame, x: str, y: str) -> None:
    """Draw each method's mean of the column `y` against the column `x`, in a band that is its 95% interval."""
    look = lines(runs)
    for method in look["hue_order"]:
        curve = mean_with_interval(runs[runs["method"] == method], x, y)
        axes.plot(curve["middle"], color=colour(method), dashes=look["dashes"][method], label=method)
        axes.fill_between(curve.index, curve["low"], curve["high"], color=colour(method), **look["err_kws"])


def draw_estimates(axes: Any, estimates: Mapping[str, Estimate] | pd.Series) -> None:
    """Draw each method's estimate as a dot with its interval, one below the other."""
    names = [name for name, _ in estimates.items()]
    for row, (name, estimate) in enumerate(estimates.items()):
        axes.plot([estimate.low, estimate.high], [row, row], color=colour(str(name)))
        axes.plot(estimate.value, row, "o", color=colour(str(name)))
    axes.set(yticks=np.arange(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5))
    axes.grid(axis="y", color="0.92")


def progress_figure(runs: pd.DataFrame, response: str) -> Figure:
    """Draw the paper's two panels for one case, and the final regrets beside them."""
    figure, (progress, cumulative, final_regret) = panels(3, width=4.3, height=3.9)
    unit = response.lower()
    first_shown = min(_FIRST_SHOWN, runs["evaluation"].max())
    draw_means(progress, runs[runs["evaluation"] >= first_shown], "evaluation", "best")
    draw_means(cumulative, runs, "evaluation", "cumulative")
    draw_estimates(final_regret, final(runs, "observed").apply(mean))
    progress.set(xlabel="Evaluations", ylabel=f"{response} of the run's answer")
    cumulative.set(xlabel="Evaluations", ylabel=f"Cumulative regret ({unit})")
    final_regret.set(xlabel=f"Final regret ({unit})", xlim=(0, None))
    final_regret.locator_params(axis="x", nbins=4)
    return legend_below(figure, progress, columns=8)
