"""What all plots share: the request, colours, layout, labels and fonts."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, MaxNLocator

from almab._optimiser.responses import DEFAULT_RESPONSE, Response
from almab._optimiser.space.space import Params
from almab._optimiser.views.predictions import recommended
from almab.core.errors import notify

if TYPE_CHECKING:
    from almab._optimiser.study.study import Study

# The blue and the orange are from Okabe and Ito's colour-blind-safe palette.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#888888"

SHORT_LABEL = 24  # This many characters fit beside a small panel, or after a few words of our own.
_LONG_LABEL = 32  # This many fill an axis.
_KEPT_ENDING = 8  # A shortened label keeps this many last characters, because units and numbers come last.
_MOST_NAMED_CHARACTERS = 12  # These are enough to show which script a missing font is for.
_LARGEST_DRAWN = 1e300  # Matplotlib's arithmetic on the limits of an axis overflows near the largest float.


@dataclass
class View:
    """A request for a plot, as `Study.plot` has checked it.

    `names` are the responses to show. `factors` are those to vary; if it is empty, the plot chooses.
    `fixed` holds factors at given values, and `labels` maps names to the text for their axes.
    """

    study: Study
    names: list[str]
    fixed: Params | None
    factors: Sequence[str]
    labels: Mapping[str, str]

    def label(self, name: str, max_length: int = _LONG_LABEL) -> str:
        """Return the text to show for a factor or a response."""
        default = "result" if name == DEFAULT_RESPONSE else name
        return shortened(self.labels.get(name, default), max_length)

    @cached_property
    def best(self) -> Params:
        """The recommended setting, given the fixed values."""
        return recommended(self.study, self.fixed)


def canvas(rows: int = 1, columns: int = 1, size: Any = (6.4, 3.6), **options: Any) -> tuple[Figure, Any]:
    """Return a figure and its axes, as `plt.subplots` does, in the project's style. `size` is in inches."""
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", **options)
    plt.close(figure)  # A notebook would otherwise show it twice: as an open figure, and as the cell's value.
    for panel in np.ravel(axes):
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def panel_grid(
    count: int, max_columns: int, panel: tuple[float, float], margin: tuple[float, float], **options: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its `count` panels in reading order. Spare places in the last row are left blank.

    `panel` is the width and height of each, and `margin` what the whole figure needs besides, in inches.
    """
    columns = min(count, max_columns)
    rows = math.ceil(count / columns)
    figure, grid = canvas(rows, columns, np.multiply(panel, (columns, rows)) + margin, squeeze=False, **options)
    panels = list(grid.flat)
    for spare in panels[count:]:
        spare.set_visible(False)
    return figure, panels[:count]


def shortened(text: Any, max_length: int = SHORT_LABEL) -> str:
    """Put a user's text on one short line, and keep Matplotlib from reading it as mathematics."""
    line = " ".join(str(text).split())
    if len(line) > max_length:
        beginning = line[: max_length - _KEPT_ENDING - 1]
        line = f"{beginning}…{line[-_KEPT_ENDING:]}"
    return line.replace("$", r"\$")


def drawable(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Return the table with the columns `names` cut off at the largest size that an axis can show."""
    return table.assign(**{name: np.clip(table[name], -_LARGEST_DRAWN, _LARGEST_DRAWN) for name in names})


def log_scale(axes: Axes, which: str) -> None:
    """Make the axis `which`, "x" or "y", logarithmic, with at least two plain numbers along what is drawn."""
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_data_interval()
    if high < 10 * low:
        axis.set_major_locator(MaxNLocator(4))
    elif high < 100 * low:  # Only a longer range is sure to hold two powers of ten.
        axis.set_major_locator(LogLocator(subs=(1, 3)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def mark_limits(draw_line: Callable[..., Any], response: Response) -> None:
    """Draw a response's limits and its target. `draw_line` is an axes' `axhline` or `axvline`."""
    for limit in (response.at_least, response.at_most):
        if limit is not None:
            draw_line(limit, color="black", linestyle="--", linewidth=1, label="limit")
    if response.target is not None:
        draw_line(response.target, color="black", linestyle=":", linewidth=1, label="target")


def legend_above(figure: Figure) -> None:
    """Add one legend for all panels, in which each label appears once."""
    handle_by_label = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            handle_by_label[label] = handle
    figure.legend(
        handle_by_label.values(),
        handle_by_label.keys(),
        loc="outside upper center",
        ncols=6,
        frameon=False,
        columnspacing=1,
        handletextpad=0.3,
    )


def with_fonts(figure: Figure) -> Figure:
    """Add installed fonts as fallbacks for what Matplotlib's own lacks, such as Chinese, Japanese and Korean."""
    available = _code_points(font_manager.findfont(font_manager.FontProperties()))
    undrawable: set[int] = set()
    for text in figure.findobj(Text):
        needed = frozenset(map(ord, text.get_text().replace("\n", ""))) - available
        if needed:
            families, missing = _fallback_fonts(needed)
            text.set_fontfamily([*text.get_fontfamily(), *families])
            undrawable |= missing
    if undrawable:
        characters = "".join(map(chr, sorted(undrawable)))[:_MOST_NAMED_CHARACTERS]
        notify(f"No installed font has {characters!r}, so boxes are drawn. Install one, such as Noto Sans CJK.")
    return figure


@cache
def _code_points(font_path: str) -> frozenset[int]:
    """Return the characters that a font can draw. A font that cannot be read draws none."""
    try:
        return frozenset(font_manager.get_font(font_path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@cache
def _fallback_fonts(needed: frozenset[int]) -> tuple[list[str], frozenset[int]]:
    """Return font families that have the `needed` characters, and the characters that no font has."""
    # The system is searched because Matplotlib's own list is made once, and misses fonts installed since.
    regular_first = sorted(font_manager.findSystemFonts(), key=lambda path: ("bold" in path.lower(), path))
    families = []
    for path in regular_first:
        if not needed:
            break
        if needed & _code_points(path):
            with suppress(OSError, RuntimeError):
                font_manager.fontManager.addfont(path)
                families.append(font_manager.get_font(path).family_name)
                needed -= _code_points(path)
    return families, needed
