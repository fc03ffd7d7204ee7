"""One look for every figure, and one colour for each method.

Line styles repeat what the colours say, so that the figures can be read without colour.
"""

import string
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.image import imread

from almab._optimiser.views.plots import canvas

# These are the names of methods in tables and legends.
UCB = "ALMAB-DC (UCB)"
TS = "ALMAB-DC (TS)"
TPE = "Optuna (TPE)"
AUTO = "almab auto"

# These colours stay distinct for colour-blind readers.
BLUE = "#0072B2"
SKY = "#56B4E9"
GREEN = "#009E73"
AMBER = "#E69F00"
RED = "#D55E00"
PINK = "#CC79A7"
WINE = "#882255"
INDIGO = "#332288"
OLIVE = "#999933"
GREY = "#777777"
BLACK = "#000000"

# A line style lists the lengths of its dashes and gaps.
_SOLID = ()
_DASHED = (4, 1.6)
_DOTTED = (1, 1.6)
_DASH_DOT = (5, 1.6, 1, 1.6)
_SPARSE = (2, 3)

_LIGHTEST = 0.85  # The top of the viridis scale is too pale to see on white.
_DOUBLINGS = 4  # The darkest colour is for 16 workers, the most in the paper's tables.


class _Look(NamedTuple):
    colour: str
    dashes: tuple[float, ...]


# Names that share a look are either one method under the paper's several names, or never meet in a figure.
_LOOKS = {
    (UCB, "GP-UCB", "Max-Variance", "Full", "Async", "almab paper", "GP"): _Look(BLUE, _SOLID),
    (TS, "Greedy IPV"): _Look(SKY, _SOLID),
    (AUTO,): _Look(BLACK, _SOLID),
    ("Random",): _Look(GREY, _DOTTED),
    ("Equal Spacing", "Grid", "LHS", "Space-Filling"): _Look(AMBER, _DASH_DOT),
    ("D-optimal", "BOHB", "BayBE", "MLP"): _Look(GREEN, _DASHED),
    ("Sequential BO", "Pure BO", "Greedy Max-Variance", "No regions", "Without regions", "Sync"): _Look(
        PINK, _SPARSE
    ),
    (TPE,): _Look(RED, _DASHED),
    ("Optuna (GP)", "No AL", "RF", "BOHB, capped"): _Look(WINE, _DASH_DOT),
    ("BoTorch (qLogNEI)", "BoTorch", "No MAB"): _Look(OLIVE, _DASHED),
}


def _look(method: str) -> _Look:
    for names, look in _LOOKS.items():
        if method in names:
            return look
    return _Look(INDIGO, _SOLID)


def colour(method: str | int) -> Any:
    """Look up the colour that a method, or a number of workers, has in every figure.

    Parameters
    ----------
    method : str or int
        A method's name, or a number of workers. Unknown names are indigo, and more workers are darker.

    Returns
    -------
    str or tuple
        A colour for matplotlib.

    Examples
    --------
    >>> from almab.paper import UCB, colour
    >>> colour(UCB)
    '#0072B2'
    """
    if isinstance(method, str):
        return _look(method).colour
    darkness = min(np.log2(method), _DOUBLINGS) / _DOUBLINGS
    return mpl.colormaps["viridis"](_LIGHTEST * (1 - darkness))


def hues(runs: pd.DataFrame, by: str = "method") -> dict[str, Any]:
    """Make the arguments that give a seaborn plot our colours.

    Parameters
    ----------
    runs : DataFrame
        The rows to be plotted.
    by : str
        The column that decides the colour, such as "method" or "workers".

    Returns
    -------
    dict
        Keyword arguments, as in `seaborn.boxplot(runs, y="observed", **hues(runs))`.

    Examples
    --------
    >>> import pandas as pd
    >>> from almab.paper import hues
    >>> hues(pd.DataFrame({"method": ["Random"]}))
    {'hue': 'method', 'hue_order': ['Random'], 'palette': {'Random': '#777777'}}
    """
    names = runs[by].unique().tolist()
    return {"hue": by, "hue_order": names, "palette": {name: colour(name) for name in names}}


def lines(runs: pd.DataFrame) -> dict[str, Any]:
    """Make the arguments that give `seaborn.lineplot` each method's colour and dashes, and a faint error band.

    Parameters
    ----------
    runs : DataFrame
        The rows to be plotted, with a column "method".

    Returns
    -------
    dict
        Keyword arguments, as in `seaborn.lineplot(runs, x="evaluation", y="observed", **lines(runs))`.

    Examples
    --------
    >>> import pandas as pd
    >>> from almab.paper import lines
    >>> lines(pd.DataFrame({"method": ["Random"]}))["dashes"]
    {'Random': (1, 1.6)}
    """
    dashes = {name: _look(name).dashes for name in runs["method"].unique()}
    faint_band = {"alpha": 0.1, "linewidth": 0}
    return hues(runs) | {"style": "method", "style_order": list(dashes), "dashes": dashes, "err_kws": faint_band}


def panels(
    columns: int, rows: int = 1, width: float = 4.0, height: float = 3.4, **options: Any
) -> tuple[Figure, Any]:
    """Make a figure with a grid of panels, which are lettered (a), (b) and so on if there are several.

    Parameters
    ----------
    columns : int
        The number of panels side by side.
    rows : int
        The number of panels from top to bottom.
    width : float
        The width of one panel, in inches.
    height : float
        The height of one panel, in inches.
    **options
        Arguments for matplotlib's `subplots`, such as `sharey`.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    axes : Axes or array of Axes
        The panels.

    Examples
    --------
    >>> from almab.paper import panels
    >>> figure, (left, right) = panels(2)
    >>> right.get_title(loc="left")
    '(b)'
    """
    figure, axes = canvas(rows, columns, (width * columns, height * rows), **options)
    for panel in np.ravel(axes):
        panel.title.set_fontsize("medium")
    if rows * columns > 1:
        for letter, panel in zip(string.ascii_lowercase, np.ravel(axes), strict=False):
            panel.set_title(f"({letter})", loc="left", fontsize="medium", fontweight="bold")
    return figure, axes


def picture(path: Path, dpi: int) -> Figure:
    """Make a figure that shows a picture file, which was saved with `dpi` pixels to the inch."""
    pixels = imread(path)
    height, width = pixels.shape[:2]
    figure, axes = canvas(size=(width / dpi, height / dpi))
    axes.imshow(pixels)
    axes.set_axis_off()
    return figure


def legend_below(figure: Figure, *axes: Any, columns: int = 7) -> Figure:
    """Replace the legends of several panels by one below the figure, where it covers nothing.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
        A figure from `panels`.
    *axes : Axes
        The panels whose legends are merged. The default is all of them.
    columns : int
        The most entries in one row of the legend.

    Returns
    -------
    matplotlib.figure.Figure
        The same figure.

    Examples
    --------
    >>> from almab.paper import legend_below, panels
    >>> figure, axes = panels(2)
    >>> for panel in axes:
    ...     _ = panel.plot([0, 1], label="UCB")
    >>> [text.get_text() for text in legend_below(figure).legends[0].get_texts()]
    ['UCB']
    """
    handle_of: dict[str, Any] = {}
    for panel in axes or figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        handle_of.update(zip(labels, handles, strict=True))
        own_legend = panel.get_legend()
        if own_legend is not None:
            own_legend.remove()
    figure.legend(
        list(handle_of.values()), list(handle_of), loc="outside lower center", ncols=columns, frameon=False
    )
    return figure
