"""The results themselves: in order, against their predictions, and against each other."""

import itertools
import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from almab._views.plots.look import (
    BLUE,
    GREY,
    ORANGE,
    View,
    canvas,
    legend_above,
    mark_limits,
    shortened,
    with_fonts,
)
from almab._views.reasons import completed, within_limits


def progress(view: View) -> Figure:
    study, names = view.study, view.names
    trials, responses = study.to_frame(), study.responses
    figure, panels = canvas(len(names), 1, (6.4, 1.8 + 1.8 * len(names)), sharex=True, squeeze=False)
    usable = within_limits(study, trials)
    for name, axes in zip(names, panels.flat, strict=True):
        axes.plot(trials["id"], trials[name], "o", color=GREY, markersize=4, label="result")
        if responses[name].goal in ("maximize", "minimize"):
            sign = responses[name].sign
            best = sign * (sign * trials[name]).where(usable).cummax().ffill()
            axes.step(
                trials["id"],
                best,
                BLUE,
                where="post",
                label="best within limits" if any(each.limited for each in responses.values()) else "best so far",
            )
        mark_limits(axes.axhline, responses[name])
        axes.set(ylabel=view.label(name))
    for state, marker in (("failed", "x"), ("pending", "|")):
        if len(ids := trials["id"][trials["state"] == state]):
            axes.plot(
                ids, [0.03] * len(ids), marker, color=ORANGE, label=state, transform=axes.get_xaxis_transform()
            )
    axes.set(xlabel="Trial")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_above(figure)
    return figure


def fit(view: View) -> Figure:
    study, names = view.study, view.names
    columns, suspects = min(len(names), 3), study.suspects()
    rows = math.ceil(len(names) / columns)
    figure, panels = canvas(rows, columns, (1.2 + 3.6 * columns, 0.8 + 3.4 * rows), squeeze=False)
    for name, axes in zip(names, panels.flat, strict=False):
        table = study.leave_one_out(name)
        colours = np.where(table["id"].isin(suspects["id"][suspects["response"] == name]), ORANGE, BLUE)
        axes.vlines(table["value"], table["low"], table["high"], color=colours, alpha=0.35)
        axes.scatter(table["value"], table["mean"], 16, colours)
        axes.axline((middle := table["value"].median(), middle), slope=1, color=GREY, linestyle="--")
        inside = table["value"].between(table["low"], table["high"]).sum()
        axes.set(
            xlabel=f"Measured {view.label(name)}",
            ylabel="Predicted from the other results",
        )
        title = f"{inside} of {len(table)} lie within their 95% interval" + "\nSuspects are orange" * (
            ORANGE in colours
        )
        axes.set_title(title, fontsize="medium")
    for axes in panels.flat[len(names) :]:
        axes.set_visible(False)
    return figure


def front(view: View) -> Figure:
    """Each pair of goals, or the one goal against each limit."""
    study = view.study
    responses, trials, best = study.responses, study.to_frame(), study.front()
    goals = [name for name, each in responses.items() if each.optimised]
    pairs = list(
        itertools.combinations(goals if len(goals) > 1 else [*goals, *(n for n in responses if n not in goals)], 2)
    )[:6]
    if not pairs:
        raise ValueError("A front needs a study with several responses.")
    chosen = study.predict(completed(study, [view.best]))["mean"]
    usable = within_limits(study, trials)
    columns = min(len(pairs), 3)
    figure, panels = canvas(
        math.ceil(len(pairs) / 3),
        columns,
        (3.2 + 3.2 * columns, 0.8 + 3.2 * math.ceil(len(pairs) / 3)),
        squeeze=False,
    )
    for (up, across), axes in zip(pairs, panels.flat, strict=False):
        axes.plot(trials[across][usable], trials[up][usable], "o", color=GREY, markersize=4, label="beaten")
        if not usable.all():
            axes.plot(
                trials[across][~usable], trials[up][~usable], "x", color=GREY, markersize=4, label="outside limits"
            )
        axes.plot(best[across], best[up], "o", color=BLUE, label="front")
        axes.plot(chosen[across], chosen[up], "*", color=ORANGE, markersize=14, label="recommended")
        mark_limits(axes.axhline, responses[up])
        mark_limits(axes.axvline, responses[across])
        axes.set(xlabel=view.label(across), ylabel=view.label(up))
    for axes in panels.flat[len(pairs) :]:
        axes.set_visible(False)
    legend_above(figure)
    return figure


def replay_figure(summary: pd.DataFrame, at_random: np.ndarray, best: float, name: str) -> Figure:
    figure, axes = canvas()
    runs, mean, half = summary["runs"], summary["best"], 2 * summary["best_se"]
    budget, needed = runs.iloc[-1], summary["random_runs"].iloc[-1]
    shown = np.arange(runs.iloc[0], min(int(1.2 * max(budget, needed)), len(at_random)) + 1)
    axes.axhline(best, color=GREY, linewidth=1, label="best in the table")
    axes.plot(shown, at_random[shown - 1], color=GREY, linestyle=":", label="random order")
    axes.plot(runs, mean, color="black", marker=".", label="almab auto, ± 2 se")
    axes.fill_between(runs, mean - half, mean + half, color="black", alpha=0.12, linewidth=0)
    axes.plot([budget, needed], [mean.iloc[-1]] * 2, color=ORANGE, marker="|")
    if needed > 4 * budget:  # or almab's whole curve would hug the axis
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="Runs", ylabel=f"Best {shortened(name)} so far (mean)")
    axes.set_title(f"Random order needs {needed} runs to match almab's {budget}", fontsize="medium")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return with_fonts(figure)
