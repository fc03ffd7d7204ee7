"""Draw the figures that set several cases side by side, from the tables that their notebooks saved."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from almab.paper.claims.statistics import LEVEL, Estimate
from almab.paper.figures.style import AUTO, GREY, TPE, UCB, colour, legend_below, panels
from almab.paper.figures.tuning import draw_estimates

_NEVER_HEIGHT = 0.6  # A cross at this height, below every speed-up worth having, marks one that does not exist.


def _values(column: pd.Series) -> list[float]:
    return [cell.value if isinstance(cell, Estimate) else math.nan for cell in column]


def draw_speed_ups(axes: Any, table: pd.DataFrame, case: str) -> None:
    """Draw one case's speed-ups and throughput gains. `table` is a `speed_up_table` with a column "Workers"."""
    workers = table["Workers"].astype(int).to_numpy()
    speed_ups = pd.Series(_values(table["Speed-up"]), workers)
    never = speed_ups.index[speed_ups.isna()]
    throughput = _values(table["Throughput gain"])
    axes.plot(workers, workers, color="0.8", label="Linear")
    axes.plot(workers, throughput, "s--", color=GREY, mfc="white", label="Throughput gain")
    axes.plot(speed_ups, "o-", color=colour(UCB), label="Speed-up to the target")
    axes.plot(never, [_NEVER_HEIGHT] * len(never), "x", color=colour(UCB), label="Most runs never reach it")
    axes.set(xscale="log", yscale="log", xlabel="Workers K", ylabel="Times as fast as one worker", title=case)
    axes.set_xticks(workers, workers)
    axes.set_yticks(workers, workers)
    axes.minorticks_off()


def speed_ups_figure(tables: Mapping[str, pd.DataFrame]) -> Figure:
    """Draw the speed-ups of the three design problems above those of the three tuning problems."""
    figure, grid = panels(3, 2, width=3.5, height=2.9, sharex=True, sharey=True)
    for axes, (case, table) in zip(grid.flat, tables.items(), strict=True):
        draw_speed_ups(axes, table[table["Workers"] <= 8], case)
        axes.label_outer()
    return legend_below(figure)


def tuning_figure(tables: Mapping[str, pd.DataFrame]) -> Figure:
    """Draw the win rates over Optuna, from each case's table of variants."""
    figure, row = panels(len(tables), width=3.6, height=2.3, sharex=True, sharey=True)
    for axes, (case, table) in zip(row, tables.items(), strict=True):
        win_rates = table.set_index("Method")[f"Over {TPE}"]
        draw_estimates(axes, win_rates[[UCB, "Without regions", AUTO]])
        axes.axvline(LEVEL, color="0.5", linewidth=1)
        axes.set(xlabel="Win rate over Optuna", xlim=(0, 1), title=case)
    return figure
