"""Draw the runs on the tuning problems, C1 to C3."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import BoundaryNorm, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from almab._optimiser.space.factors.kinds import Choice
from almab.core.region_bandit import partition
from almab.paper.claims.scores import final
from almab.paper.claims.statistics import Estimate, mean, short
from almab.paper.figures.designs import mean_with_interval
from almab.paper.figures.style import BLUE, RED, UCB, colour, legend_below, lines, panels
from almab.paper.methods.almab_dc import INITIAL_RUNS
from almab.paper.problems.measured import Benchmark

_FIRST_SHOWN = 8  # Before this evaluation every method is still guessing, and its poor values would set the scale.
_BARS = 3  # A long curve has about this many intervals.
_DODGE = 0.012  # On a short one, each method's bars are shifted by this share of the axis.
_MOST_TICKS = 6


def draw_means(axes: Any, runs: pd.DataFrame, x: str, y: str) -> None:
    """Draw each method's mean of the column `y` against the column `x`, with bars for its 95% interval.

    Bands would merge where the methods are close. So there are only a few bars, and no two share a place.
    """
    look = lines(runs)
    methods = look["hue_order"]
    for order, method in enumerate(methods):
        curve = mean_with_interval(runs[runs["method"] == method], x, y)
        axes.plot(curve["middle"], color=colour(method), dashes=look["dashes"][method], label=method)
        if len(curve) > _BARS * len(methods):
            bars = curve.iloc[::-1].iloc[order :: len(curve) // _BARS]
            places = bars.index.to_numpy()
        else:
            bars = curve
            places = bars.index.to_numpy() + _DODGE * np.ptp(curve.index) * (order - (len(methods) - 1) / 2)
        axes.vlines(places, bars["low"], bars["high"], color=colour(method), linewidth=0.9, alpha=0.7)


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


def visits_figure(case: Benchmark, runs: pd.DataFrame, response: str) -> Figure:
    """Draw the response over the two factors that matter most, and beside it where each method went.

    Both are averaged over any other factors. The random start is left out. If there are only two factors, lines
    mark the borders of ALMAB-DC's regions.
    """
    shape = case.setup.levels
    shown = sorted(np.argsort(-case.main_effects().round(9), kind="stable")[:2].tolist())
    hidden = tuple(axis for axis in range(len(shape)) if axis not in shown)

    def on_the_plane(values: np.ndarray) -> np.ndarray:
        """Average values (A,) over the hidden factors, with the first shown factor along the rows' length."""
        return np.atleast_2d(values.reshape(shape).mean(axis=hidden).T)

    later = runs[runs["sent"] > min(INITIAL_RUNS, runs["sent"].max() - 1)]
    methods = later["method"].unique()
    figure, (problem, *row) = panels(1 + len(methods), width=3.2, height=4, sharex=True, sharey=True)
    surface = on_the_plane(case.sign * case.truth)
    # The colours change at quantiles, since a few poor settings would otherwise take up the whole scale.
    edges = np.unique(np.quantile(surface, [0, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 1]))
    colours = "cividis" if case.sign > 0 else "cividis_r"
    cells = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    mesh = problem.imshow(surface, **cells, cmap=colours, norm=BoundaryNorm(edges, 256))
    bar = figure.colorbar(mesh, label=f"Mean {response.lower()}" if hidden else response, location="bottom")
    bar.set_ticks(edges[::4].tolist(), labels=[short(edge) for edge in edges[::4]])
    problem.set_title("The problem", fontsize="medium")

    visits = {}
    for method in methods:
        counts = np.bincount(later.loc[later["method"] == method, "candidate"], minlength=case.truth.size)
        visits[method] = 100 * on_the_plane(counts) / on_the_plane(counts).sum()
    most = max(shares.max() for shares in visits.values())
    for axes, (method, shares) in zip(row, visits.items(), strict=True):
        mesh = axes.imshow(shares, **cells, cmap="Greys", norm=PowerNorm(0.5, 0, most))
        axes.set_title(method, fontsize="medium")
    bar = figure.colorbar(mesh, ax=row, location="bottom", shrink=0.5, aspect=30, ticks=MaxNLocator(4))
    bar.set_label("Share of the evaluations (%)")

    best = np.array(np.unravel_index(case.truth.argmax(), shape))[shown]
    regions = on_the_plane(partition(case.setup.features, int(runs["workers"].max())))
    for axes in (problem, *row):
        axes.plot(best[0], best[1:].sum(), "*", color=RED, markersize=7, clip_on=False)
        _label_levels(axes.xaxis, case, shown[0])
        axes.tick_params(axis="x", labelrotation=35)
    if len(shape) == 2 and UCB in visits:
        for region in np.unique(regions):
            row[list(visits).index(UCB)].contour(regions == region, [0.5], colors=BLUE, linewidths=0.8)
    if len(shown) == 2:
        _label_levels(problem.yaxis, case, shown[1])
    return figure


def _label_levels(axis: Any, case: Benchmark, index: int) -> None:
    """Label an axis that counts one factor's levels with the factor's own values."""
    name, factor = list(case.space.items())[index]
    if isinstance(factor, Choice):
        labels = [str(option) for option in factor.options]
        step = 1
    else:
        labels = [short(value, 2) for value in factor.from_unit(case.levels[index])]
        step = math.ceil(len(labels) / _MOST_TICKS)
    axis.set_ticks(range(len(labels))[::step], labels[::step], fontsize="small")
    axis.set_label_text(name.replace("_", " "))
