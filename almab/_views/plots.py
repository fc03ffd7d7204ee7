"""Pictures of a live study."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from almab._space.factors import Choice, Factor, Integer, Real
from almab._study.core import StudyCore

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#888888"  # from Okabe and Ito's colour-blind-safe set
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


def progress(study: StudyCore) -> Figure:
    trials = study.to_frame()
    figure, axes = canvas()
    axes.plot(trials["id"], trials["value"], "o", color=GREY, markersize=4, label="result")
    if study.goal != "map":
        sign = -1 if study.goal == "minimize" else 1
        axes.step(
            trials["id"], sign * (sign * trials["value"]).cummax().ffill(), BLUE, where="post", label="best so far"
        )
    for state, marker in (("failed", "x"), ("pending", "|")):
        if len(ids := trials["id"][trials["state"] == state]):
            axes.plot(
                ids, [0.03] * len(ids), marker, color=ORANGE, label=state, transform=axes.get_xaxis_transform()
            )
    axes.set(xlabel="Trial", ylabel="Response")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def response(study: StudyCore) -> Figure:
    """Each factor varied in turn about the recommended setting."""
    factors, best = study.factors, study.recommend()
    columns = min(len(factors), 4)
    rows = math.ceil(len(factors) / columns)
    figure, panels = canvas(rows, columns, (max(2.7 * columns, 6), 2.6 * rows + 0.5), sharey=True, squeeze=False)
    for index, ((name, factor), axes) in enumerate(zip(factors.items(), panels.flat, strict=False)):
        grid = np.linspace(0, 1, 201)
        levels = np.unique(factor.draw(grid))
        values = [factor.options[int(n)] for n in levels] if isinstance(factor, Choice) else levels
        mean, sd = study.predict(pd.DataFrame([best.params | {name: value} for value in values])).to_numpy().T
        if isinstance(factor, Choice):
            axes.errorbar(levels, mean, 2 * sd, fmt="o", color=BLUE, capsize=4)
            axes.set_xticks(levels, [_label(factor.options[int(n)]) for n in levels], rotation=25, ha="right")
            axes.margins(x=0.2)
        else:
            axes.plot(levels, mean, BLUE)
            axes.fill_between(levels, mean - 2 * sd, mean + 2 * sd, color=BLUE, alpha=0.2, linewidth=0)
            if factor.log:
                axes.set_xscale("log")
            elif isinstance(factor, Integer):
                axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        centre = factor.options.index(best.params[name]) if isinstance(factor, Choice) else best.params[name]
        axes.plot(centre, best.mean, "*", color=ORANGE, markersize=13, zorder=3)
        axes.set(xlabel=_label(name, 32), ylabel="" if index % columns else "Predicted response")
    for axes in panels.flat[len(factors) :]:
        axes.set_visible(False)
    figure.suptitle("One factor varied about the recommendation (star): mean ± 2 sd", fontsize="medium")
    return figure


def fit(study: StudyCore) -> Figure:
    values, mean, sd = study.leave_one_out()[["value", "mean", "sd"]].to_numpy().T
    figure, axes = canvas(size=(4.8, 4.2))
    axes.errorbar(values, mean, 2 * sd, fmt="o", color=BLUE, ecolor=BLUE + "55", markersize=4)
    axes.axline((values[0], values[0]), slope=1, color=GREY, linestyle="--")
    inside = int((np.abs(values - mean) <= 2 * sd).sum())
    axes.set(xlabel="Measured response", ylabel="Predicted from the other results")
    axes.set_title(f"{inside} of {len(values)} results lie within 2 sd", fontsize="medium")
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


def timeline(study: StudyCore) -> Figure:
    figure, axes = canvas(size=(6.4, 2.8))
    draw_timeline(axes, study.to_frame())
    return figure


def _extent(factors: dict[str, Factor], members: pd.DataFrame) -> str:
    """Where a region lies, by the three factors that confine it most."""
    limits = []
    for name, factor in factors.items():
        column = members[name]
        if isinstance(factor, Choice):
            options = [str(option) for option in factor.options if column.isin([option]).any()]
            limits.append((len(options) / len(factor.options), f"{_label(name)} {_label(', '.join(options))}"))
        else:
            ends = dict.fromkeys(_rounded(end, factor) for end in (column.min(), column.max()))
            limits.append((np.ptp(factor.to_unit(column)), f"{_label(name)} {' to '.join(ends)}"))
    confining = sorted((share, position) for position, (share, _) in enumerate(limits) if share < 0.9)[:3]
    return "\n".join(limits[position][1] for position in sorted(p for _, p in confining)) or "everywhere"


def _rounded(value: float, factor: Real | Integer) -> str:
    """To about a hundredth of the range."""
    size = factor.span_near(value)
    return f"{round(value, 1 - math.floor(math.log10(size))) + 0:.12g}"


def regions(study: StudyCore) -> Figure:
    names = [_extent(study.factors, members) for _, members in study.sample().groupby(level=0)]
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


PLOTS = {plot.__name__: plot for plot in (progress, response, fit, timeline, regions)}
