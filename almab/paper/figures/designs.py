"""Panels that several notebooks draw alike, for the design cases P1 to P3.

Where a function takes `runs`, it plots their `column` on a vertical axis that is named `label`.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, MaxNLocator

from almab.paper.figures.style import BLACK, BLUE, GREEN, GREY, OLIVE, RED, SKY, colour, lines
from almab.paper.problems import cases, surfaces

_GIVEN_POINTS = 4  # All three cases start from four points, so the methods cannot differ before then.
_STRIP_FILL = 0.82  # A strip takes this share of its row, and the rest is a gap.
_DODGE = 1.06  # Each number of workers is shifted by this factor, so that no bar hides another.
_ROOM_FOR_LEGEND = 0.2  # This share of a logarithmic axis is added above the data.
# Curves for different numbers of workers cross, so they need more contrast than shades of one scale give.
WORKER_LOOKS = ((BLUE, "o"), (OLIVE, "s"), (BLACK, "^"), (RED, "D"), (SKY, "v"))


def _quartiles(runs: pd.DataFrame, by: str, column: str) -> pd.DataFrame:
    """Return the lower quartile, median and upper quartile of `column`, with a row for each value of `by`."""
    return runs.groupby(by)[column].quantile(np.array([0.25, 0.5, 0.75])).unstack()


def mean_with_interval(runs: pd.DataFrame, by: str, column: str) -> pd.DataFrame:
    """Return the mean of `column` between the ends of its 95% interval, with a row for each value of `by`."""
    groups = runs.groupby(by)[column]
    middle = groups.mean()
    half_width = 1.96 * groups.sem()
    return pd.DataFrame({"low": middle - half_width, "middle": middle, "high": middle + half_width})


def draw_progress(axes: Any, runs: pd.DataFrame, column: str, label: str, means: bool = False) -> None:
    """Draw each method's median and interquartile range against the number of evaluations.

    With `means`, draw its mean and 95% interval instead, which tell apart methods that share a median.
    """
    after_start = runs[runs["evaluation"] >= _GIVEN_POINTS]
    summarise = mean_with_interval if means else _quartiles
    dashes = lines(runs)["dashes"]
    for method, its_runs in after_start.groupby("method", observed=True):
        summary = summarise(its_runs, "evaluation", column)
        low, middle, high = summary.to_numpy().T
        # Solid lines go underneath, so that a method that coincides with another shows through.
        layer = 3 if dashes[method] else 2
        look = {"color": colour(str(method)), "dashes": dashes[method], "zorder": layer}
        axes.plot(summary.index, middle, label=method, **look)
        axes.fill_between(summary.index, low, high, color=look["color"], alpha=0.1, linewidth=0)
    axes.set(xlabel="Evaluations (K = 1)", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _ends_of_rounds(runs: pd.DataFrame) -> pd.DataFrame:
    return runs.drop_duplicates(["workers", "replicate", "time"], keep="last")


def draw_rounds(axes: Any, runs: pd.DataFrame, column: str, label: str, target: float) -> None:
    """Draw the median and interquartile range for each number of workers, from runs that are `in_rounds`.

    Both axes are logarithmic. A curve that ends above the `target` is pointed out.
    """
    ends = _ends_of_rounds(runs.query("time > 0"))
    for order, (workers, its_ends) in enumerate(ends.groupby("workers")):
        quartiles = _quartiles(its_ends, "time", column)
        low, middle, high = quartiles.to_numpy().T
        its_colour, marker = WORKER_LOOKS[order % len(WORKER_LOOKS)]
        rounds = quartiles.index * _DODGE**order
        axes.plot(rounds, middle, color=its_colour, marker=marker, markersize=4, label=f"K = {workers}")
        axes.vlines(rounds, low, high, color=its_colour, linewidth=0.8, alpha=0.6)
        if middle[-1] > target:
            arrow = {"arrowstyle": "->", "color": its_colour}
            note = {"textcoords": "offset points", "ha": "center", "color": its_colour, "arrowprops": arrow}
            axes.annotate(f"K = {workers}\nends here", (rounds[-1], middle[-1]), (-46, -68), **note)
    axes.axhline(target, color=GREY, linestyle="--", linewidth=1, label="Target")
    axes.set(xlabel="Rounds after the start", ylabel=label, yscale="log")
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    bottom, top = axes.get_ylim()
    axes.set_ylim(top=top * (top / bottom) ** _ROOM_FOR_LEGEND)
    axes.legend(ncols=3, fontsize="small", columnspacing=1, frameon=False, loc="upper center")


def draw_rounds_apart(axes: Any, runs: pd.DataFrame, column: str, label: str) -> None:
    """Draw what `draw_rounds` does with a strip for each number of workers, for curves that would overlap."""
    ends = _ends_of_rounds(runs.query("time > 0"))
    quartiles = ends.groupby(["workers", "time"])[column].quantile([0.25, 0.5, 0.75]).unstack()
    # The first round is left out of the scale, since it would flatten all the others.
    top = 1.25 * quartiles.query("time > 1").max(axis=None)
    worker_counts = ends["workers"].unique()
    strips = len(worker_counts)
    for row, workers in enumerate(worker_counts, start=1):
        strip = axes.inset_axes((0, 1 - row / strips, 1, _STRIP_FILL / strips))
        rounds = quartiles.loc[workers].index
        low, middle, high = quartiles.loc[workers].to_numpy().T
        strip.plot(rounds, middle, "o-", color=colour(workers), markersize=3)
        strip.fill_between(rounds, low, high, color=colour(workers), alpha=0.25, linewidth=0)
        strip.annotate(f"K = {workers}", (1, 1), xycoords="axes fraction", ha="right", va="center")
        strip.set(ylim=(-0.1 * top, top or 1))
        strip.tick_params(labelbottom=row == strips)
        strip.spines[["top", "right"]].set_visible(False)
    axes.set(xticks=[], yticks=[], frame_on=False)
    axes.set_xlabel("Rounds after the start", labelpad=20)
    axes.set_ylabel(label, labelpad=42)


def draw_arrivals(axes: Any, times: pd.Series, until: float, **look: Any) -> None:
    """Draw the percentage of runs that have reached a target, against time. `times` holds when each did."""
    moments = np.linspace(0, until, 200)
    arrived = np.searchsorted(np.sort(times), moments, side="right")
    axes.plot(moments, 100 * arrived / len(times), **look)
    axes.set(xlim=(0, until), ylim=(0, 102))


def draw_doses(axes: Any) -> None:
    """Draw the efficacy, toxicity and net benefit of P2, and mark its best dose."""
    dose = np.linspace(0, 8, 161)
    best_dose = cases.DOSES[surfaces.net_benefit(cases.DOSES).argmax()]
    axes.plot(dose, surfaces.efficacy(dose), "--", color=BLUE, label="Efficacy")
    axes.plot(dose, surfaces.toxicity(dose), "--", color=RED, label="Toxicity")
    axes.plot(dose, surfaces.net_benefit(dose), color="black", label="Net benefit")
    axes.axvline(best_dose, color=GREEN, label="Optimum")
    axes.set(xlabel="Dose (arbitrary units)", ylabel="Probability, or net benefit")
    axes.legend(frameon=False, loc="lower right", fontsize="small")


def draw_field(axes: Any, field: np.ndarray) -> None:
    """Draw one `field` (64,) of P3, and mark the corners that are given at the start."""
    side = 8
    half_cell = 1 / (side - 1) / 2
    extent = (-half_cell, 1 + half_cell, -half_cell, 1 + half_cell)
    image = axes.imshow(field.reshape(side, side).T, origin="lower", extent=extent, cmap="cividis")
    axes.figure.colorbar(image, label="One draw of the field")
    corners = cases.GRID[cases.CORNERS[0]]
    axes.plot(corners[:, 0], corners[:, 1], "s", markerfacecolor="black", markeredgecolor="white")
    axes.set(xlabel="$s_1$ (unit square)", ylabel="$s_2$ (unit square)", aspect="auto")
