"""The figure of a replay. It has a file of its own because Matplotlib is slow to import."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from almab._optimiser.views.plots.look import GREY, ORANGE, canvas, log_scale, shortened, with_fonts

_LOG_SCALE_RATIO = 4  # If random order needs over this many times the budget, a linear axis squeezes our curve.


def replay_figure(summary: pd.DataFrame, random_best: np.ndarray, table_best: float, response: str) -> Figure:
    """Plot the best row so far against the runs, for almab and for random order.

    `summary` is `Replay.table`, and `random_best` is the expected best after 1, 2, ... rows in random order.
    """
    runs = summary["runs"]
    mean = summary["best"]
    half_width = 2 * summary["best_se"]
    budget = runs.iloc[-1]
    needed = summary["random_runs"].iloc[-1]
    last_shown = min(int(1.2 * max(budget, needed)), len(random_best))
    random_runs = np.arange(runs.iloc[0], last_shown + 1)

    figure, axes = canvas()
    axes.axhline(table_best, color=GREY, linewidth=1, label="best in the table")
    axes.plot(random_runs, random_best[random_runs - 1], color=GREY, linestyle=":", label="random order")
    axes.plot(runs, mean, color="black", marker=".", label="almab auto, ± 2 se")
    axes.fill_between(runs, mean - half_width, mean + half_width, color="black", alpha=0.12, linewidth=0)
    final_best = mean.iloc[-1]
    axes.plot([budget, needed], [final_best, final_best], color=ORANGE, marker="|")  # This spans the runs saved.
    if needed > _LOG_SCALE_RATIO * budget:
        log_scale(axes, "x")
    axes.set(xlabel="Runs", ylabel=f"Best {shortened(response)} so far (mean)")
    axes.set_title(f"Random order needs {needed} runs to match almab's {budget}", fontsize="medium")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return with_fonts(figure)
