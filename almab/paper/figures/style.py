"""One look for every figure, and one colour per method. Line styles repeat what the colours say."""

from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from almab._views.plots import canvas

UCB, TS, TPE, AUTO = "ALMAB-DC (UCB)", "ALMAB-DC (TS)", "Optuna (TPE)", "almab auto"
_BLUE, _SKY, _GREEN, _AMBER, _RED, _PINK = "#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00", "#CC79A7"
_WINE, _INDIGO, _OLIVE, _GREY = "#882255", "#332288", "#999933", "#777777"

# Names that share a look are one method under the paper's several names, or never meet in a figure.
_SOLID, _DASHED, _DOTTED, _MIXED = (), (4, 1.6), (1, 1.6), (5, 1.6, 1, 1.6)
_LOOKS: dict[tuple[str, ...], tuple[str, tuple[float, ...]]] = {
    (UCB, "GP-UCB", "Max-Variance", "Full", "Async", "almab paper", "GP"): (_BLUE, _SOLID),
    (TS, "Greedy IPV"): (_SKY, _SOLID),
    (AUTO,): ("#000000", _SOLID),
    ("Random",): (_GREY, _DOTTED),
    ("Equal Spacing", "Grid", "LHS", "Space-Filling"): (_AMBER, _MIXED),
    ("D-optimal", "BOHB", "BayBE", "MLP"): (_GREEN, _DASHED),
    ("Sequential BO", "Pure BO", "Greedy Max-Variance", "No regions", "Sync"): (_PINK, (2, 3)),
    (TPE,): (_RED, _DASHED),
    ("Optuna (GP)", "No AL", "RF", "BOHB, capped"): (_WINE, _MIXED),
    ("BoTorch (qLogNEI)", "BoTorch", "No MAB"): (_OLIVE, _DASHED),
}


def _look(method: str) -> tuple[str, tuple[float, ...]]:
    return next((look for names, look in _LOOKS.items() if method in names), (_INDIGO, _SOLID))


def colour(method: str | int) -> Any:
    """Of a method, or of a number of workers: darker for more."""
    if isinstance(method, str):
        return _look(method)[0]
    return mpl.colormaps["viridis"](0.85 * (1 - min(np.log2(method), 4) / 4))


def hues(runs: pd.DataFrame, by: str = "method") -> dict[str, Any]:
    """Arguments that give seaborn our colours."""
    names = runs[by].unique().tolist()
    return {"hue": by, "hue_order": names, "palette": {name: colour(name) for name in names}}


def lines(runs: pd.DataFrame) -> dict[str, Any]:
    """Likewise for `seaborn.lineplot`, with each method's dashes and a faint band."""
    dashes = {name: _look(name)[1] for name in runs["method"].unique()}
    band = {"alpha": 0.1, "linewidth": 0}
    return hues(runs) | {"style": "method", "style_order": [*dashes], "dashes": dashes, "err_kws": band}


def panels(
    columns: int, rows: int = 1, width: float = 4.0, height: float = 3.4, **options: Any
) -> tuple[Figure, Any]:
    figure, axes = canvas(rows, columns, (width * columns, height * rows), **options)
    for panel in np.ravel(axes):
        panel.title.set_fontsize("medium")
    if rows * columns > 1:
        for letter, panel in zip("abcdefghijkl", np.ravel(axes), strict=False):
            panel.set_title(f"({letter})", loc="left", fontsize="medium", fontweight="bold")
    return figure, axes


def legend_below(figure: Figure, *axes: Any, columns: int = 7) -> Figure:
    """One legend for these panels, or for all, placed where it covers nothing."""
    entries: dict[str, Any] = {}
    for panel in axes or figure.axes:
        entries |= dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True))
        if legend := panel.get_legend():
            legend.remove()
    figure.legend([*entries.values()], [*entries], loc="outside lower center", ncols=columns, frameon=False)
    return figure
