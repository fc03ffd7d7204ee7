"""Draw the figures that set several cases side by side, from the tables that their notebooks saved."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from almab.paper.claims.statistics import LEVEL, NEGLIGIBLE
from almab.paper.claims.targets import NEAR_LINEAR
from almab.paper.figures.designs import WORKER_LOOKS
from almab.paper.figures.style import AUTO, TPE, UCB, colour, legend_below, panels
from almab.paper.figures.tuning import draw_estimates

_TARGET_UNITS = {
    "P1": "regret (points of yield)",
    "P2": "regret (net benefit)",
    "P3": "mean variance",
    "C1": "regret (accuracy)",
    "C2": "regret (drag coefficient)",
    "C3": "regret (return)",
}


def draw_speed_ups(axes: Any, table: pd.DataFrame, case: str) -> None:
    """Draw one case's speed-ups against the target, from its saved table of `speed_ups_by_target`."""
    speed_ups = table.set_index("Target").filter(like="K = ").astype(float)
    targets = speed_ups.index.to_numpy(float)
    for label, curve in speed_ups.items():
        workers = int(str(label).removeprefix("K = "))
        colour, marker = WORKER_LOOKS[(workers - 1).bit_length()]
        axes.plot(targets, curve, color=colour, marker=marker, markersize=3.5, linewidth=1.2, label=label)
        axes.axhline(NEAR_LINEAR * workers, color=colour, linestyle=":", linewidth=1)
    axes.plot([], [], ":", color="0.4", label="K/2, the least that is near-linear")

    if targets.min() > 0:
        axes.set_xscale("log")
        if targets.max() < 2 * targets.min():
            axes.xaxis.set_major_locator(MaxNLocator(4))
        elif targets.max() < 100 * targets.min():
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_xlim(1.4 * targets.max(), targets.min() / 1.4)
    else:
        least = targets[targets > 0].min(initial=1)
        axes.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(least)), linscale=0.5)
        axes.set_xlim(1.25 * targets.max(), -least / 10)
    axes.set(yscale="log", ylim=(0.7, 11), xlabel=f"Target: {_TARGET_UNITS[case]}", ylabel="Speed-up", title=case)
    axes.set_yticks([1, 2, 4, 8], [1, 2, 4, 8])
    axes.minorticks_off()


def speed_ups_figure(tables: Mapping[str, pd.DataFrame]) -> Figure:
    """Draw the speed-ups of the three design problems above those of the three tuning problems."""
    figure, grid = panels(3, 2, width=3.6, height=2.9)
    for axes, (case, table) in zip(grid.flat, tables.items(), strict=True):
        draw_speed_ups(axes, table, case)
    return legend_below(figure)


def tuning_figure(tables: Mapping[str, pd.DataFrame]) -> Figure:
    """Draw the win rates over Optuna, from each case's table of variants."""
    figure, row = panels(len(tables), width=3.0, height=2.3, sharex=True, sharey=True)
    for axes, (case, table) in zip(row, tables.items(), strict=True):
        win_rates = table.set_index("Method")[f"Over {TPE}"]
        draw_estimates(axes, win_rates[[UCB, "Without regions", AUTO]])
        axes.axvline(LEVEL, color="0.5", linewidth=1)
        axes.set(xlabel="Win rate over Optuna", xlim=(0, 1), title=case)
    return figure


def forest_figure(rates: pd.DataFrame, pooled: pd.Series, family_of: Mapping[str, str]) -> Figure:
    """Draw a panel for each comparison, with each problem's win rate above the mean over the problems.

    `rates` has a row for each problem and a column for each comparison, which is named "FIRST over SECOND".
    """
    labels = [f"{family_of[problem]}: {problem}" for problem in rates.index]
    last = len(labels) + 0.5
    figure, row = panels(len(rates.columns), width=2.3, height=1.5 + 0.24 * last, sharex=True, sharey=True)
    for axes, (comparison, column) in zip(row, rates.items(), strict=True):
        first, second = str(comparison).split(" over ")
        its_colour = colour(UCB if first == "ALMAB-DC" else first)
        axes.axvspan(LEVEL - NEGLIGIBLE, LEVEL + NEGLIGIBLE, color="0.92")
        axes.axvline(LEVEL, color="0.5", linewidth=1)
        for height, rate in enumerate(column):
            axes.plot([rate.low, rate.high], [height, height], color=its_colour, linewidth=1)
            axes.plot(rate.value, height, "o", color=its_colour, markersize=3.5)
        overall = pooled[comparison]
        corners = [overall.low, overall.value, overall.high, overall.value]
        axes.fill(corners, [last, last - 0.45, last, last + 0.45], color=its_colour, zorder=3)
        axes.set_title(f"{first} over\n{second}", fontsize="small")
        axes.set(xlabel="Win rate", xlim=(0, 1), ylim=(last + 0.9, -0.7))
        axes.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
        axes.grid(axis="y", color="0.95")
    row[0].set_yticks([*range(len(labels)), last], [*labels, "Mean over the tables"], fontsize="small")
    return figure
