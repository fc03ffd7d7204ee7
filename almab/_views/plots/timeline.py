"""When each trial ran."""

from typing import Any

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
)

_TIME_UNITS = (("days", 86_400), ("h", 3600), ("min", 60), ("s", 1))
_SHORTEST_PAUSE = 2  # seconds; less is the time that choosing a trial takes, which should show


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


def timeline(view: View) -> Figure:
    study = view.study
    figure, axes = canvas(size=(6.4, 2.8))
    draw_timeline(axes, study.to_frame())
    return figure
