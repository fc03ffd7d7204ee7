"""Panels that several notebooks draw alike."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from almab.paper.figures.style import UCB, hues, lines
from almab.paper.problems import cases, surfaces


def draw_progress(axes: Any, runs: pd.DataFrame, column: str, label: str) -> None:
    """Medians and interquartile ranges against evaluations, from the fourth, for each method."""
    import seaborn as sns

    shown = runs.query("evaluation >= 4")[::-1]
    sns.lineplot(shown, x="evaluation", y=column, estimator="median", errorbar=("pi", 50), ax=axes, **lines(shown))
    axes.set(xlabel="Evaluations (K = 1)", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def draw_rounds(axes: Any, runs: pd.DataFrame, column: str, label: str) -> None:
    """The same against rounds, for each number of workers, from runs with equal durations."""
    import seaborn as sns

    ends = runs.drop_duplicates(["workers", "replicate", "time"], keep="last")
    marks = {"markersize": 3, "linewidth": 1.3, "err_kws": {"linewidth": 0.8}, "dodge": 0.45, "native_scale": True}
    middle = {"estimator": "median", "errorbar": ("pi", 50)}
    sns.pointplot(ends, x="time", y=column, ax=axes, **middle, **marks, **hues(ends, "workers"))
    axes.set(xlabel="Rounds after the start", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(title=f"K, for {UCB}", frameon=False, ncols=2, loc="upper right")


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
