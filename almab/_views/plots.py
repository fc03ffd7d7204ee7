"""Pictures of a live study."""

import itertools
import math
import warnings
from contextlib import suppress
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from almab._errors import Notice
from almab._space.factors import Choice, Factor, Integer, Numeric
from almab._space.responses import ONLY, Response
from almab._space.space import Params
from almab._study.core import StudyCore

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#888888"  # from Okabe and Ito's colour-blind-safe set
_MOST_OPTIONS = 12
_TIME_UNITS = (("days", 86_400), ("h", 3600), ("min", 60), ("s", 1))
_SHORTEST_PAUSE = 2  # seconds; less is the time that choosing a trial takes, which should show


def canvas(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 3.6), **options: Any
) -> tuple[Figure, Any]:
    """A figure that a notebook shows once, when it is a cell's value."""
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", **options)
    plt.close(figure)
    for panel in np.ravel(axes):
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _label(text: Any, most: int = 24) -> str:
    """The user's text, never read as mathematics, and short enough to leave room for the picture."""
    text = str(text)
    return (text if len(text) <= most else f"{text[: most - 1]}…").replace("$", r"\$")


def _response_label(name: str) -> str:
    return "Response" if name == ONLY else _label(name, 32)


def _mark_limits(line: Any, response: Response) -> None:
    """`line` is an axes' axhline or axvline."""
    for level, label in ((response.at_least, "limit"), (response.at_most, "limit"), (response.target, "target")):
        if level is not None:
            line(level, color="black", linestyle="--" if label == "limit" else ":", linewidth=1, label=label)


def _legend_above(figure: Figure) -> None:
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=6, frameon=False)


def progress(study: StudyCore, names: list[str], fixed: Params | None) -> Figure:
    trials, responses = study.to_frame(), study.responses
    figure, panels = canvas(len(names), 1, (6.4, 1.8 + 1.8 * len(names)), sharex=True, squeeze=False)
    usable = np.all(
        [each.met_by(trials[name]) for name, each in responses.items() if each.limited] or [True], axis=0
    )
    for name, axes in zip(names, panels.flat, strict=True):
        axes.plot(trials["id"], trials[name], "o", color=GREY, markersize=4, label="result")
        if responses[name].goal in ("maximize", "minimize"):
            sign = responses[name].sign
            best = sign * (sign * trials[name]).where(np.broadcast_to(usable, len(trials))).cummax().ffill()
            axes.step(
                trials["id"],
                best,
                BLUE,
                where="post",
                label="best so far" if np.all(usable) else "best within limits",
            )
        _mark_limits(axes.axhline, responses[name])
        axes.set(ylabel=_response_label(name))
    for state, marker in (("failed", "x"), ("pending", "|")):
        if len(ids := trials["id"][trials["state"] == state]):
            axes.plot(
                ids, [0.03] * len(ids), marker, color=ORANGE, label=state, transform=axes.get_xaxis_transform()
            )
    axes.set(xlabel="Trial")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _legend_above(figure)
    return figure


def _recommended(study: StudyCore, fixed: Params | None) -> Params:
    with warnings.catch_warnings(action="ignore", category=Notice):
        return study.recommend(fixed=fixed).params


def _varied(study: StudyCore, name: str, best: Params, fixed: Params) -> tuple[pd.DataFrame, bool]:
    """Settings along one factor, and whether the rules made the others move too, to their best at each value."""
    factor = study.factors[name]
    values = factor.decode(np.unique(factor.draw(np.linspace(0, 1, 201))))
    if isinstance(factor, Choice) and factor.count > _MOST_OPTIONS:
        values = [best[name]] if name in best else []
        values += [
            each
            for each in study.to_frame()[name].value_counts().index
            if each in factor.options and each not in values
        ]
        values = values[:_MOST_OPTIONS]
    with suppress(ValueError):  # a factor would be missing where it applies
        if name in best and study.allows(line := pd.DataFrame([best | {name: value} for value in values])).all():
            return line, False
    if not isinstance(factor, Choice):
        values = np.unique(
            study.sample()[name].dropna().quantile(np.linspace(0, 1, 7), interpolation="nearest")
        ).tolist()
    rows = []
    for value in values:
        with suppress(ValueError):  # no allowed setting has this value
            rows.append(_recommended(study, fixed | {name: value}))
    return pd.DataFrame(rows, columns=list(study.factors)), True


def response(study: StudyCore, names: list[str], fixed: Params | None) -> Figure:
    """Each factor varied in turn about the recommended setting."""
    factors, best, name = study.factors, _recommended(study, fixed), names[0]
    height, columns = study.predict(pd.DataFrame([best]), response=name)["mean"].item(), min(len(factors), 4)
    rows = math.ceil(len(factors) / columns)
    figure, panels = canvas(rows, columns, (max(2.7 * columns, 6), 2.6 * rows + 0.5), sharey=True, squeeze=False)
    for index, ((varied, factor), axes) in enumerate(zip(factors.items(), panels.flat, strict=False)):
        line, others_move = _varied(study, varied, best, dict(fixed or {}))
        mean, _, low, high = study.predict(line, response=name, interval=0.95).to_numpy().T
        levels, centre = line[varied].tolist(), best.get(varied, np.nan)
        if isinstance(factor, Choice):
            places, centre = range(len(levels)), levels.index(centre) if centre in levels else np.nan
            axes.vlines(places, low, high, color=BLUE)
            axes.plot(places, mean, "o", color=BLUE)
            axes.set_xticks(places, list(map(_label, levels)), rotation=25 if len(levels) < 6 else 60, ha="right")
            axes.margins(x=0.2)
        else:
            axes.plot(levels, mean, BLUE, marker="." if len(levels) <= 25 else "")
            axes.fill_between(levels, low, high, color=BLUE, alpha=0.2, linewidth=0)
            if factor.log:
                axes.set_xscale("log")
            elif isinstance(factor, Integer):
                axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.plot(centre, height, "*", color=ORANGE, markersize=13, zorder=3)
        _mark_limits(axes.axhline, study.responses[name])
        axes.set_xlabel(_label(varied, 32) + "\n(others re-chosen)" * others_move)
        axes.set_ylabel("" if index % columns else f"Predicted {'response' if name == ONLY else _label(name)}")
    for axes in panels.flat[len(factors) :]:
        axes.set_visible(False)
    figure.suptitle("One factor varied about the recommendation (star): mean and 95% interval", fontsize="medium")
    return figure


def fit(study: StudyCore, names: list[str], fixed: Params | None) -> Figure:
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
            xlabel=f"Measured {'response' if name == ONLY else _label(name)}",
            ylabel="Predicted from the other results",
        )
        title = f"{inside} of {len(table)} lie within their 95% interval" + "\nSuspects are orange" * (
            ORANGE in colours
        )
        axes.set_title(title, fontsize="medium")
    for axes in panels.flat[len(names) :]:
        axes.set_visible(False)
    return figure


def front(study: StudyCore, names: list[str], fixed: Params | None) -> Figure:
    """Each pair of goals, or the one goal against each limit."""
    responses, trials, best = study.responses, study.to_frame(), study.front()
    goals = [name for name, each in responses.items() if each.optimised]
    pairs = list(
        itertools.combinations(goals if len(goals) > 1 else [*goals, *(n for n in responses if n not in goals)], 2)
    )[:6]
    if not pairs:
        raise ValueError("A front needs a study with several responses.")
    chosen = study.predict(pd.DataFrame([_recommended(study, fixed)]))["mean"]
    usable = np.all(
        [np.ones(len(trials), bool), *(r.met_by(trials[n]) for n, r in responses.items() if r.limited)], axis=0
    )
    columns = min(len(pairs), 3)
    figure, panels = canvas(
        math.ceil(len(pairs) / 3),
        columns,
        (2.8 + 3.2 * columns, 0.8 + 3.2 * math.ceil(len(pairs) / 3)),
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
        _mark_limits(axes.axhline, responses[up])
        _mark_limits(axes.axvline, responses[across])
        axes.set(xlabel=_label(across, 32), ylabel=_label(up, 32))
    _legend_above(figure)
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
    axes.set(xlabel="Runs", ylabel=f"Best {_label(name)} so far (mean)")
    axes.set_title(f"Random order needs {needed} runs to match almab's {budget}", fontsize="medium")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def time_unit(seconds: float) -> tuple[str, int]:
    """The unit in which a span reads best, and its length in seconds."""
    return next((unit for unit in _TIME_UNITS if seconds >= 3 * unit[1]), _TIME_UNITS[-1])


def without_pauses(start: np.ndarray, duration: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Starts with the long spells removed in which nothing ran, as between two runs; and where those were."""
    order = np.argsort(start, kind="stable")
    idle = np.append(0, start[order][1:] - np.maximum.accumulate((start + duration)[order])[:-1]).clip(0)
    active = (start + duration).max() - start.min() - idle.sum()
    cut = np.where(idle > max(active / 4, _SHORTEST_PAUSE), idle, 0)
    moved = start[order] - cut.cumsum()
    return moved[np.argsort(order)], moved[cut > 0]


def draw_timeline(
    axes: Any, trials: pd.DataFrame, colour: str = BLUE, unit: tuple[str, int] | None = None
) -> None:
    timed = trials.dropna(subset="duration")
    if timed.empty:
        raise ValueError("No trial has been timed yet: only those asked for and then told or run have times.")
    duration = timed["duration"].to_numpy()
    start, pauses = without_pauses(
        (timed["started"] - timed["started"].min()).dt.total_seconds().to_numpy(), duration
    )
    name, seconds = unit or time_unit((start + duration).max())
    by_hand = timed["worker"].isna().any()
    colours = np.where(timed["state"] == "failed", ORANGE, colour)
    lanes = timed["id"] if by_hand else timed["worker"].astype(int) + 1
    axes.barh(lanes, duration / seconds, left=start / seconds, color=colours, edgecolor="white", height=0.7)
    for pause in pauses:
        axes.axvline(pause / seconds, color=GREY, linestyle="--")
    cuts = ", with pauses cut out at the dashed lines" if len(pauses) else ""
    axes.set(xlabel=f"Time ({name}){cuts}", ylabel="Trial" if by_hand else "Worker")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    if (colours == ORANGE).any():
        axes.set_title("Failed trials are orange", fontsize="medium")


def timeline(study: StudyCore, *_: Any) -> Figure:
    figure, axes = canvas(size=(6.4, 2.8))
    draw_timeline(axes, study.to_frame())
    return figure


def _extent(factors: dict[str, Factor], members: pd.DataFrame) -> str:
    """Where a region lies, by the three factors that confine it most."""
    limits = []
    for name, factor in factors.items():
        column = members[name] if isinstance(factor, Choice) else members[name].dropna()
        if column.empty:
            continue
        if isinstance(factor, Choice):
            options = [str(option) for option in factor.options if column.isin([option]).any()]
            limits.append((len(options) / len(factor.options), f"{_label(name)} {_label(', '.join(options))}"))
        else:
            ends = dict.fromkeys(_rounded(end, factor) for end in (column.min(), column.max()))
            limits.append((np.ptp(factor.to_unit(column)), f"{_label(name)} {' to '.join(ends)}"))
    confining = sorted((share, position) for position, (share, _) in enumerate(limits) if share < 0.9)[:3]
    return "\n".join(limits[position][1] for position in sorted(p for _, p in confining)) or "everywhere"


def _rounded(value: float, factor: Numeric) -> str:
    """To about a hundredth of the range."""
    size = factor.span_near(value)
    return f"{round(value, 1 - math.floor(math.log10(size))) + 0:.12g}"


def regions(study: StudyCore, *_: Any) -> Figure:
    sample = study.sample()
    names = [_extent(study.factors, members) for _, members in sample.groupby(study.regions(sample))]
    count, frame = len(names), study.to_frame()
    lines = max(name.count("\n") for name in names) + 1
    figure, axes = canvas(size=(6.4, 1.2 + count * (0.15 + 0.17 * lines)))
    left = np.zeros(count)
    for state, colour in (("done", BLUE), ("pending", GREY), ("failed", ORANGE)):
        if len(settings := frame[frame["state"] == state]):
            trials = np.bincount(study.regions(settings), minlength=count)
            axes.barh(range(count), trials, left=left, color=colour, label=state)
            left += trials
    axes.set(xlabel="Trials", ylabel="Region", ylim=(count - 0.5, -0.5))
    axes.set_yticks(range(count), names, fontsize="small")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if left.any():
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


PLOTS = {plot.__name__: plot for plot in (progress, response, fit, front, timeline, regions)}
