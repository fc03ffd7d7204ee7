"""Panels that several notebooks draw alike."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from almab.paper.figures.style import UCB, colour, hues, lines
from almab.paper.problems import cases, surfaces


def draw_progress(axes: Any, runs: pd.DataFrame, column: str, label: str) -> None:
    """Medians and interquartile ranges against evaluations, from the fourth, for each method."""
    import seaborn as sns

    shown = runs.query("evaluation >= 4")[::-1]
    sns.lineplot(shown, x="evaluation", y=column, estimator="median", errorbar=("pi", 50), ax=axes, **lines(shown))
    axes.set(xlabel="Evaluations (K = 1)", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def draw_rounds(axes: Any, runs: pd.DataFrame, column: str, label: str) -> None:
    """The same against rounds, for each number of workers, from runs `in_rounds`."""
    import seaborn as sns

    ends = runs.drop_duplicates(["workers", "replicate", "time"], keep="last")
    marks = {"markersize": 3, "linewidth": 1.3, "err_kws": {"linewidth": 0.8}, "dodge": 0.45, "native_scale": True}
    middle = {"estimator": "median", "errorbar": ("pi", 50)}
    sns.pointplot(ends, x="time", y=column, ax=axes, **middle, **marks, **hues(ends, "workers"))
    axes.set(xlabel="Rounds after the start", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(title=f"K, for {UCB}", frameon=False, ncols=2, loc="upper right")


def draw_rounds_apart(axes: Any, runs: pd.DataFrame, column: str, label: str) -> None:
    """Likewise with a strip for each number of workers, for curves that would lie on each other."""
    ends = runs.query("time > 0").drop_duplicates(["workers", "replicate", "time"], keep="last")
    quartiles = ends.groupby(["workers", "time"])[column].quantile([0.25, 0.5, 0.75]).unstack()
    counts, top = ends["workers"].unique(), 1.25 * quartiles.query("time > 1").max(axis=None)
    for place, count in enumerate(counts):
        strip = axes.inset_axes((0, 1 - (place + 1) / len(counts), 1, 0.82 / len(counts)))
        low, middle, high = quartiles.loc[count].T.to_numpy()
        strip.plot(quartiles.loc[count].index, middle, "o-", color=colour(count), markersize=3)
        strip.fill_between(quartiles.loc[count].index, low, high, color=colour(count), alpha=0.25, linewidth=0)
        strip.annotate(f"K = {count}", (1, 1), xycoords="axes fraction", ha="right", va="center")
        strip.set(ylim=(-0.1 * top, top or 1))
        strip.tick_params(labelbottom=place == len(counts) - 1)
        strip.spines[["top", "right"]].set_visible(False)
    axes.set(xticks=[], yticks=[], frame_on=False)
    axes.set_xlabel("Rounds after the start", labelpad=20)
    axes.set_ylabel(label, labelpad=42)


def draw_doses(axes: Any) -> None:
    dose = np.linspace(0, 8, 161)
    axes.plot(dose, surfaces.efficacy(dose), "--", color="#0072B2", label="Efficacy")
    axes.plot(dose, surfaces.toxicity(dose), "--", color="#D55E00", label="Toxicity")
    axes.plot(dose, surfaces.net_benefit(dose), color="black", label="Net benefit")
    axes.axvline(cases.DOSES[surfaces.net_benefit(cases.DOSES).argmax()], color="#009E73", label="Optimum")
    axes.set(xlabel="Dose (arbitrary units)", ylabel="Probability, or net benefit")
    axes.legend(frameon=False, loc="lower right", fontsize="small")


def draw_field(axes: Any, field: np.ndarray) -> None:
    edge = 1 / 14
    image = axes.imshow(field.reshape(8, 8).T, origin="lower", extent=(-edge, 1 + edge) * 2, cmap="cividis")
    axes.figure.colorbar(image, label="One draw of the field")
    axes.plot(*cases.GRID[cases.CORNERS[0]].T, "s", mfc="black", mec="white")
    axes.set(xlabel="$s_1$ (unit square)", ylabel="$s_2$ (unit square)", aspect="auto")
