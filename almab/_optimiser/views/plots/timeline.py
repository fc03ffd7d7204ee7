"""The plot of when each trial ran: a Gantt chart of the workers."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from almab._optimiser.views.plots.look import BLUE, GREY, ORANGE, View, canvas

_LONG_UNITS = (("days", 86_400), ("h", 3600), ("min", 60))
_FEWEST_UNITS = 3  # An axis that spans fewer of its unit would have fractions for ticks.
_SHORTEST_PAUSE = 2  # A gap of fewer seconds is the time that choosing a trial takes, which should show.
_PAUSE_SHARE = 0.25  # A gap below this share of the active time leaves the bars wide enough to read.


def timeline(view: View) -> Figure:
    """Plot a bar for each trial, from its start to its end."""
    figure, axes = canvas(size=(6.4, 2.8))
    draw_timeline(axes, view.study.to_frame())
    return figure


def draw_timeline(
    axes: Axes, trials: pd.DataFrame, colour: str = BLUE, unit: tuple[str, int] | None = None
) -> None:
    """Draw a table from `Study.to_frame`. Panels that share an axis need one `unit` from `time_unit`."""
    timed = trials.dropna(subset="duration")
    if timed.empty:
        raise ValueError("No trial has been timed yet: only those asked for and then told or run have times.")
    durations = timed["duration"].to_numpy()
    elapsed = (timed["started"] - timed["started"].min()).dt.total_seconds().to_numpy()
    starts, pauses = without_pauses(elapsed, durations)
    unit_name, unit_seconds = unit or time_unit((starts + durations).max())

    if timed["worker"].isna().any():  # A trial that was run by hand has no worker.
        lanes = timed["id"]
        axes.set_ylabel("Trial")
    else:
        lanes = timed["worker"].astype(int) + 1
        axes.set_ylabel("Worker")
    colours = np.where(timed["state"] == "failed", ORANGE, colour)
    axes.barh(
        lanes, durations / unit_seconds, left=starts / unit_seconds, color=colours, edgecolor="white", height=0.7
    )
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    if (colours == ORANGE).any():
        axes.set_title("Failed trials are orange", fontsize="medium")

    for pause in pauses:
        axes.axvline(pause / unit_seconds, color=GREY, linestyle="--")
    time_label = f"Time ({unit_name})"
    if len(pauses):
        time_label += ", with pauses cut out at the dashed lines"
    axes.set_xlabel(time_label)


def time_unit(seconds: float) -> tuple[str, int]:
    """Return the name of the unit in which a span reads best, and that unit's length in seconds."""
    for name, length in _LONG_UNITS:
        if seconds >= _FEWEST_UNITS * length:
            return name, length
    return "s", 1


def without_pauses(starts: np.ndarray, durations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut out the long spells in which nothing ran, such as the night between two runs.

    Return the trials' new starts, in the order given, and the times at which the cuts were made.
    """
    order = np.argsort(starts, kind="stable")
    sorted_starts = starts[order]
    ends = starts + durations
    busy_until = np.maximum.accumulate(ends[order])
    idle_before = np.append(0, sorted_starts[1:] - busy_until[:-1]).clip(min=0)
    active_time = ends.max() - starts.min() - idle_before.sum()

    is_pause = idle_before > max(_PAUSE_SHARE * active_time, _SHORTEST_PAUSE)
    new_starts = sorted_starts - np.where(is_pause, idle_before, 0).cumsum()
    return new_starts[np.argsort(order)], new_starts[is_pause]
