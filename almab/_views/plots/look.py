"""What all pictures share: colours, labels and fonts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter, MaxNLocator, NullFormatter

from almab._errors import notify
from almab._space.factors import Integer, Numeric
from almab._space.responses import ONLY, Response
from almab._space.space import Params
from almab._views.reasons import recommended

if TYPE_CHECKING:
    from almab._study.study import Study

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#888888"  # from Okabe and Ito's colour-blind-safe set


@dataclass
class View:
    """What is to be drawn: the responses in `names`, and the `factors` that were asked for, if any."""

    study: Study
    names: list[str]
    fixed: Params | None
    factors: Sequence[str]
    labels: Mapping[str, str]

    def label(self, name: str, most: int = 32) -> str:
        return shortened(self.labels.get(name, "result" if name == ONLY else name), most)

    @cached_property
    def best(self) -> Params:
        return recommended(self.study, self.fixed)


def canvas(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 3.6), **options: Any
) -> tuple[Figure, Any]:
    """A figure that a notebook shows once, when it is a cell's value."""
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", **options)
    plt.close(figure)
    for panel in np.ravel(axes):
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def shortened(text: Any, most: int = 24) -> str:
    """The user's text, never read as mathematics, and short enough to leave room for the picture."""
    text = " ".join(str(text).split())
    if len(text) > most:  # from the middle, since units and numbers come last
        text = f"{text[: most - 9]}…{text[-8:]}"
    return text.replace("$", r"\$")


def scale_axis(axes: Any, which: str, factor: Numeric) -> None:
    axis = getattr(axes, f"{which}axis")
    if factor.log:
        axes.set(**{f"{which}scale": "log"})
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(LogFormatter() if factor.high < 10 * factor.low else NullFormatter())
    elif isinstance(factor, Integer):
        axis.set_major_locator(MaxNLocator(5, integer=True))


def mark_limits(line: Any, response: Response) -> None:
    """`line` is an axes' axhline or axvline."""
    for level, label in ((response.at_least, "limit"), (response.at_most, "limit"), (response.target, "target")):
        if level is not None:
            line(level, color="black", linestyle="--" if label == "limit" else ":", linewidth=1, label=label)


def legend_above(figure: Figure) -> None:
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries,
        loc="outside upper center",
        ncols=6,
        frameon=False,
        columnspacing=1,
        handletextpad=0.3,
    )


def with_fonts(figure: Figure) -> Figure:
    """Matplotlib's own font lacks Chinese, Japanese and Korean, so text borrows from any installed one."""
    own, lacking = _characters(font_manager.findfont(font_manager.FontProperties())), set[int]()
    for text in figure.findobj(Text):
        if needed := frozenset(map(ord, text.get_text().replace("\n", ""))) - own:
            families, missing = _fonts_for(needed)
            text.set_fontfamily([*text.get_fontfamily(), *families])
            lacking |= missing
    if lacking:
        signs = "".join(map(chr, sorted(lacking)))[:12]
        notify(f"No installed font has {signs!r}, so boxes are drawn. Install one, such as Noto Sans CJK.")
    return figure


@cache
def _characters(path: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):
        return frozenset(font_manager.get_font(path).get_charmap())
    return frozenset()


@cache
def _fonts_for(needed: frozenset[int]) -> tuple[list[str], frozenset[int]]:
    """Their families, and what none of them has."""
    families = []
    # Not from Matplotlib's list, which is made once and misses fonts installed since.
    for path in sorted(font_manager.findSystemFonts(), key=lambda path: ("bold" in path.lower(), path)):
        if needed and needed & _characters(path):
            with suppress(OSError, RuntimeError):
                font_manager.fontManager.addfont(path)
                families.append(font_manager.get_font(path).family_name)
                needed -= _characters(path)
    return families, needed
