"""Draw the paper's figures on the budget, convergence and noise."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from almab.paper.figures.style import UCB, colour, legend_below, panels
from almab.paper.figures.tuning import draw_means


def budget_figure(sweep: pd.DataFrame, leads: pd.Series) -> Figure:
    """Draw the accuracy against the budget, and beside it UCB's lead over Optuna."""
    figure, (level, difference) = panels(2, width=4.8, height=3.9)
    draw_means(level, sweep, "evaluation", "best")
    middle, low, high = np.array([(estimate.value, estimate.low, estimate.high) for estimate in leads]).T
    error_bars = np.abs([middle - low, high - middle])
    difference.errorbar(leads.index, middle, error_bars, fmt="o-", color=colour(UCB), capsize=3)
    difference.axhline(0, color="0.5", linewidth=1)
    level.set(xlabel="Budget (evaluations)", ylabel="Validation accuracy")
    difference.set(xlabel="Budget (evaluations)", ylabel="UCB less Optuna (points of accuracy)")
    return legend_below(figure, columns=3)


def convergence_figure(runs: pd.DataFrame, fitted_gaps: Mapping[str, pd.Series], table: pd.DataFrame) -> Figure:
    """Draw the mean gaps with their fits, and from the `table` the evaluations needed and the rates."""
    figure, (gaps, counts, rates) = panels(3, height=4, width=4.2)
    draw_means(gaps, runs, "evaluation", "observed")
    for name, fitted in fitted_gaps.items():
        gaps.plot(np.unique(runs["evaluation"]), fitted, color=colour(name), linewidth=0.6)
    names = list(table.index)
    colours = [colour(name) for name in names]
    rates.barh(names, table["Rate λ"], 0.6, color=colours)

    budget = runs["evaluation"].max()
    beyond = 1.15 * budget  # A level that most runs never reach is drawn here.
    for marker, (label, needed) in zip("os", table.filter(like="Evaluations to ").items(), strict=True):
        counts.scatter([min(each.value, beyond) for each in needed], names, marker=marker, color=colours)
        counts.scatter([], [], marker=marker, color="0.4", label=str(label).replace("Evaluations to", "Accuracy"))
    ticks = list(range(0, budget + 1, 20))
    counts.set_xticks([*ticks, beyond], [*ticks, "never"])
    counts.grid(axis="y", color="0.92")

    gaps.set(xlabel="Evaluations", ylabel="Mean gap in accuracy (thin: fit)", yscale="log")
    counts.set(xlabel="Median evaluations to reach an accuracy")
    rates.set(xlabel="Rate λ (per evaluation)")
    return legend_below(figure, columns=8)


def noise_figure(ends_by_case: Mapping[str, pd.DataFrame], responses: Mapping[str, str]) -> Figure:
    """Draw a row for each case, with the final value and the loss against the noise."""
    figure, rows = panels(2, len(ends_by_case), width=4.8, height=2.9, squeeze=False)
    for (name, ends), row in zip(ends_by_case.items(), rows, strict=True):
        labels = {"best": f"{name}: {responses[name]}", "loss": f"Loss in {responses[name]}"}
        for axes, (column, label) in zip(row, labels.items(), strict=True):
            draw_means(axes, ends, "noise", column)
            axes.set(xlabel="Noise (sd of the response = 1)", ylabel=label, xticks=np.unique(ends["noise"]))
    return legend_below(figure, columns=3)
