"""Panels that several notebooks draw alike, for the design cases P1 to P3.

Where a function takes `runs`, it plots their `column` on a vertical axis that is named `label`.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from almab.paper.figures.style import BLUE, GREEN, RED, UCB, colour, hues, lines
from almab.paper.problems import cases, surfaces

_MEDIAN_AND_QUARTILES: dict[str, Any] = {"estimator": "median", "errorbar": ("pi", 50)}
_GIVEN_POINTS = 4  # All three cases start from four points, so the methods cannot differ before then.
_STRIP_FILL = 0.82  # A strip takes this share of its row, and the rest is a gap.


def draw_progress(axes: Any, runs: pd.DataFrame, column: str, label: str) -> None:
    """Draw each method's median and interquartile range against the number of evaluations."""
    import seaborn as sns

    after_start = runs[runs["evaluation"] >= _GIVEN_POINTS]
    shown = after_start[::-1]  # The order is reversed so that the first method is drawn on top.
    sns.lineplot(shown, x="evaluation", y=column, ax=axes, **_MEDIAN_AND_QUARTILES, **lines(shown))
    axes.set(xlabel="Evaluations (K = 1)", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _ends_of_rounds(runs: pd.DataFrame) -> pd.DataFrame:
    return runs.drop_duplicates(["workers", "replicate", "time"], keep="last")


def draw_rounds(axes: Any, runs: pd.DataFrame, column: str, label: str) -> None:
    """Draw the median and interquartile range for each number of workers, from runs that are `in_rounds`."""
    import seaborn as sns

    ends = _ends_of_rounds(runs)
    sns.pointplot(
        ends,
        x="time",
        y=column,
        ax=axes,
        markersize=3,
        linewidth=1.3,
        err_kws={"linewidth": 0.8},
        dodge=0.45,
        native_scale=True,
        **_MEDIAN_AND_QUARTILES,
        **hues(ends, "workers"),
    )
    axes.set(xlabel="Rounds after the start", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(title=f"K, for {UCB}", frameon=False, ncols=2, loc="upper right")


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
