"""The plot of how alike each earlier campaign has proved, and of each block's shift."""

import re
from os.path import commonprefix

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from almab._optimiser.views.plots.look import BLUE, GREY, ORANGE, SHORT_LABEL, View, canvas, shortened

_MOST_ROWS = 50  # Of more blocks than this, a panel shows the latest.
_ROW_HEIGHT = 0.27  # inches
_PANEL_MARGIN = 1.1  # inches, for a panel's title and axis
_COLOURS = {"alike": BLUE, "opposite": ORANGE, "reads high": BLUE, "reads low": BLUE}


def groups(view: View) -> Figure:
    """Plot a panel of the earlier campaigns, and one for each blocking factor, for each response."""
    table = view.study.groups()
    table = table[table["response"].isin(view.names)]
    if table.empty:
        raise ValueError("This picture needs earlier results that vary, from learn_from, or results with a Block.")
    parts = [part.tail(_MOST_ROWS) for _, part in table.groupby(["response", "block"], sort=False)]
    row_counts = [len(part) for part in parts]
    height = _ROW_HEIGHT * sum(row_counts) + _PANEL_MARGIN * len(parts)
    figure, panels = canvas(len(parts), 1, (7.2, height), squeeze=False, height_ratios=row_counts)
    figure.set_layout_engine("constrained", hspace=0.1)

    for part, axes in zip(parts, panels.flat, strict=True):
        _draw_intervals(axes, part)
        response = view.label(part["response"].iloc[0], SHORT_LABEL)
        block = part["block"].iloc[0]
        if block:
            axes.set_title(f"How far each {view.label(block)} shifts the results", fontsize="medium")
            axes.set_xlabel(f"Shift in {response}, with its 90% interval")
        else:
            axes.set_title(_summary(part["verdict"]), fontsize="medium")
            axes.set_xlabel(f"Correlation with this study's {response}, with its 90% interval")
            axes.set(xlim=(-1.05, 1.05), xticks=[-1, -0.5, 0, 0.5, 1])
    return figure


def _draw_intervals(axes: Axes, part: pd.DataFrame) -> None:
    """Draw a row for each group, with its name on the left and its verdict on the right."""
    positions = range(len(part))
    colours = [_COLOURS.get(verdict, GREY) for verdict in part["verdict"]]
    axes.axvline(0, color="black", linewidth=0.8)
    axes.hlines(positions, part["low"], part["high"], colors=colours)
    axes.scatter(part["effect"], positions, color=colours, zorder=3)
    names = [
        f"{name} (n = {count:,})" for name, count in zip(_short_names(part["group"]), part["results"], strict=True)
    ]
    axes.set_yticks(positions, names)
    axes.set_ylim(len(part) - 0.5, -0.5)
    for position, verdict in enumerate(part["verdict"]):
        axes.text(1.02, position, verdict, va="center", transform=axes.get_yaxis_transform())


def _short_names(names: pd.Series) -> pd.Series:
    """Names that differ only in what shortening takes out are shown from the word in which they first differ."""
    short = names.map(shortened)
    for _, alike in names.groupby(short):
        if len(alike) > 1:
            shared_words = re.sub(r"[^\W_]*$", "", commonprefix(alike.tolist()))
            short[alike.index] = [shortened(f"…{name.removeprefix(shared_words)}") for name in alike]
    return short


def _summary(verdicts: pd.Series) -> str:
    if verdicts.eq("too early to say").all():
        return "There are too few results to judge the earlier campaigns"
    if verdicts.eq("alike").any():
        return f"Earlier campaigns that have proved alike: {verdicts.eq('alike').sum()} of {len(verdicts)}"
    if verdicts.eq("opposite").any():
        return "The earlier campaigns did not help: they point the wrong way"
    return "The earlier campaigns have not been seen to help"
