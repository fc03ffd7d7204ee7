"""One look for every figure, and one colour per method. Line styles repeat what the colours say."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from almab._views.plots import canvas

UCB, TS, AUTO = "ALMAB-DC (UCB)", "ALMAB-DC (TS)", "almab auto"
_BLUE, _SKY, _GREEN, _AMBER, _RED, _PINK = "#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00", "#CC79A7"
_WINE, _INDIGO, _OLIVE, _GREY = "#882255", "#332288", "#999933", "#777777"

# Names that share a look are one method under the paper's several names, or never meet in a figure.
_LOOKS = {
    (UCB, "GP-UCB", "Max-Variance", "Full", "Async", "almab paper", "GP"): (_BLUE, "-"),
    (TS, "Full, M = 4K"): (_SKY, "-"),
    (AUTO,): ("#000000", "-"),
    ("Random",): (_GREY, ":"),
    ("Equal Spacing", "Grid", "LHS", "Space-Filling"): (_AMBER, "-."),
    ("D-optimal", "BOHB", "BayBE", "Greedy IPV", "MLP"): (_GREEN, "--"),
    ("Sequential BO", "Pure BO", "Greedy Max-Variance", "No regions", "Sync"): (_PINK, (0, (2, 3))),
    ("Optuna (TPE)",): (_RED, "--"),
    ("Optuna (GP)", "No AL", "RF"): (_WINE, "-."),
    ("BoTorch (qLogNEI)", "BoTorch", "No MAB"): (_OLIVE, "--"),
}


def look(method: str) -> dict[str, Any]:
    colour, line = next((style for names, style in _LOOKS.items() if method in names), (_INDIGO, "-"))
    return {"color": colour, "linestyle": line, "label": method}


def workers_look(workers: int) -> dict[str, Any]:
    """Darker for more workers."""
    shade = mpl.colormaps["viridis"](0.85 * (1 - min(np.log2(workers), 4) / 4))
    return {"color": shade, "label": f"K = {workers}"}


def panels(
    columns: int, rows: int = 1, width: float = 4.0, height: float = 3.4, **options: Any
) -> tuple[Figure, Any]:
    figure, axes = canvas(rows, columns, (width * columns, height * rows), **options)
    if rows * columns > 1:
        for letter, panel in zip("abcdefghijkl", np.ravel(axes), strict=False):
            panel.set_title(f"({letter})", loc="left", fontsize="medium", fontweight="bold")
    return figure, axes


def median_band(axes: Any, x: np.ndarray, curves: np.ndarray, style: dict[str, Any]) -> None:
    """The median over replicates, with the interquartile range shaded."""
    low, middle, high = np.quantile(curves, [0.25, 0.5, 0.75], axis=0)
    _band(axes, x, middle, low, high, style)


def mean_band(axes: Any, x: np.ndarray, curves: np.ndarray, style: dict[str, Any]) -> None:
    """The mean over replicates, with its 95% interval shaded."""
    middle, half = curves.mean(0), 1.96 * curves.std(0) / np.sqrt(len(curves))
    _band(axes, x, middle, middle - half, middle + half, style)


def _band(
    axes: Any, x: np.ndarray, middle: np.ndarray, low: np.ndarray, high: np.ndarray, style: dict[str, Any]
) -> None:
    axes.plot(x, middle, **style)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.12, linewidth=0)


def legend_below(figure: Figure, *axes: Any, columns: int = 8) -> None:
    """One legend outside the panels, where it covers nothing."""
    entries = {
        label: handle
        for panel in axes or figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)
