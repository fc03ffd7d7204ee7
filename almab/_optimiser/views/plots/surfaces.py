"""Plots of the response surface over two factors, or over three parts of a mixture, with the runs on it.

Each has a panel for each of its `quantities`, which are columns of `Study.predict`: "mean" and "sd".
"""

import itertools
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from scipy.ndimage import binary_erosion

from almab._optimiser.space.factors.kinds import Choice, Factor, Integer, Real, latest_or_middle
from almab._optimiser.views.mixtures import mixture_parts, restore_equalities
from almab._optimiser.views.plots.effects import permutation_importance, response
from almab._optimiser.views.plots.factor_axis import FactorAxis, values_to_show
from almab._optimiser.views.plots.look import GREY, ORANGE, SHORT_LABEL, View, panel_grid, shortened
from almab._optimiser.views.predictions import completed
from almab._optimiser.views.results import counted_trials, setting_factors

_GRID_POINTS = 61  # This many along each axis give smooth contours.
_FEWEST_CONTOUR_POINTS = 8  # With fewer, contours would suggest settings between the levels, so cells are drawn.
_CONTOUR_LEVELS = 12  # The eye cannot match many more shades to the colour bar.
_MOST_OPTIONS = 20  # More labels than this overlap along an axis.
_MOST_NAMED_FACTORS = 8  # More would make the caption longer than about three lines.
_CHARACTERS_PER_INCH = 11  # So many fit in a caption.
_TRIANGLE_STEPS = 100  # Each side is divided into per cents.
_MOST_WHOLE_STEPS = 200  # The mesh grows with the square of the steps, so finer ones are too slow.
_ROUNDING = 1e-9  # A value this far beyond a bound is still on it.

_COLOUR_MAPS = {"mean": "viridis", "sd": "cividis"}
_CORNERS = np.array([[0.5, np.sqrt(0.75)], [0, 0], [1, 0]])  # These are the triangle's top, left and right.
_SIDE_ANGLES = (-60, 60, 0)  # These are the slopes, in degrees, of the sides that lead to those corners.
_RUN_STYLE: dict[str, Any] = {
    "linestyle": "",
    "markersize": 5.5,
    "markeredgecolor": "black",
    "markeredgewidth": 0.7,
}
_STATE_STYLES: dict[str, dict[str, Any]] = {
    "done": {"label": "result", "marker": "o", "markerfacecolor": "white"},
    "pending": {"label": "running", "marker": "^", "markerfacecolor": GREY},
    "failed": {
        "label": "failed",
        "marker": "X",
        "markerfacecolor": "black",
        "markeredgecolor": "white",
        "markersize": 8,
    },
}


def contour(view: View) -> Figure:
    """Plot the posterior mean over two factors."""
    return _plane_figure(view, ["mean"])


def triangle(view: View) -> Figure:
    """Plot the posterior mean over three parts of a mixture, as a ternary plot."""
    return _ternary_figure(view, ["mean"])


def map_with_uncertainty(view: View) -> Figure:
    """Plot the posterior mean beside its standard deviation, in whichever form suits the factors."""
    if len(_varying_factors(view)) < 2:
        return response(view)
    if len(mixture_parts(view.study)) == 3 and len(view.factors) != 2:
        return _ternary_figure(view, ["mean", "sd"])
    return _plane_figure(view, ["mean", "sd"])


def _varying_factors(view: View) -> list[str]:
    return [name for name, factor in setting_factors(view.study).items() if factor.count > 1]


def _ranked_factors(view: View, count: int, among: Sequence[str]) -> list[str]:
    """Return the `count` factors that the user asked for, or else all, with those that matter most first."""
    if view.factors:
        if len(set(view.factors)) != count or not set(view.factors) <= set(among):
            raise ValueError(f"factors must name {count} of {list(among)}, not {list(view.factors)}.")
        return list(view.factors)
    if len(among) < count:
        raise ValueError(f'This picture needs {count} factors that vary. Try plot("response").')
    if len(among) == count:
        return list(among)
    return [name for name in permutation_importance(view.study, view.names[0]).index if name in among]


@dataclass(frozen=True)
class _Slice:
    """The prediction over a grid of a few factors, on a slice through the recommended setting.

    `prediction` has a row for each point of the grid, with NaN where the point is not allowed. The factors in
    `held` stay as recommended, and those in `balancing` move so that the equality constraints still hold.
    """

    prediction: pd.DataFrame
    held: list[str]
    balancing: list[str]


def _predict_slice(view: View, grid: pd.DataFrame) -> _Slice:
    study = view.study
    varied = list(grid.columns)
    # A varied factor may make a conditional one apply, which then takes its middle.
    middles = {name: latest_or_middle(factor, recorded=[]) for name, factor in setting_factors(study).items()}
    centre = middles | view.best
    settings = completed(study, [centre] * len(grid))
    for name in varied:
        settings[name] = grid[name].to_numpy()
    settings, free = restore_equalities(study, settings, held=varied)
    balancing = [name for name in free if not np.allclose(settings[name], centre[name])]

    is_allowed = np.ones(len(settings), bool)
    for name in [*varied, *balancing]:
        is_allowed &= _is_in_range(study.factors[name], settings[name])
    is_allowed[is_allowed] = study.allows(settings[is_allowed])

    prediction = study.predict(settings[is_allowed], response=view.names[0]).reindex(settings.index)
    held = [name for name in view.best if name not in varied and name not in balancing]
    return _Slice(prediction, held, balancing)


def _is_in_range(factor: Factor, values: pd.Series) -> np.ndarray:
    if isinstance(factor, Choice):
        return np.ones(len(values), bool)
    in_range = values.between(factor.low - _ROUNDING, factor.high + _ROUNDING)
    if isinstance(factor, Integer):
        in_range &= values % 1 == 0
    return in_range.to_numpy()


def _caption(view: View, surface: _Slice, mention_runs: bool) -> str:
    """Say what the factors that are not on the axes are set to, and what a blank area means."""
    sentences = []
    if surface.held:
        values = [f"{view.label(name, SHORT_LABEL)} {_as_text(view.best[name])}" for name in surface.held]
        if len(values) > _MOST_NAMED_FACTORS:
            values = [*values[:_MOST_NAMED_FACTORS], "..."]
        sentences.append(f"Predicted at {', '.join(values)}.")
    if surface.balancing:
        sentences.append(f"The balance is {', '.join(map(view.label, surface.balancing))}.")
    if surface.held and mention_runs:
        sentences.append("Runs are shown whatever their other settings.")
    if surface.prediction["mean"].isna().any():
        sentences.append("White is not allowed.")
    return " ".join(sentences)


def _as_text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else shortened(value)


def _surface_figure(
    view: View,
    surface: _Slice,
    quantities: Sequence[str],
    draw: Callable[..., Any],
    to_xy: Callable[..., Any],
    **layout: Any,
) -> Figure:
    """Make a panel of each quantity, with a colour bar and the runs. `draw(axes, heights, cmap)` shades one."""
    figure, panels = panel_grid(len(quantities), len(quantities), **layout)
    name = view.label(view.names[0])
    for quantity, axes in zip(quantities, panels, strict=True):
        shading = draw(axes, surface.prediction[quantity], _COLOUR_MAPS[quantity])
        label = f"Predicted {name}" if quantity == "mean" else f"Uncertainty (sd) of {name}"
        figure.colorbar(shading, ax=axes, label=label, shrink=1 if axes.axison else 0.8)
        _mark_runs(view, axes, to_xy, with_best=len(quantities) == 1)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    caption = _caption(view, surface, mention_runs=axes.axison)
    if caption:
        line_length = int(_CHARACTERS_PER_INCH * figure.get_figwidth())
        figure.suptitle(textwrap.fill(caption, line_length), fontsize="medium")
    return figure


def _mark_runs(view: View, axes: Axes, to_xy: Callable[[pd.DataFrame], Any], with_best: bool) -> None:
    """Mark the trials, and the recommendation if `with_best`. `to_xy` turns settings into their x and y."""
    trials = counted_trials(view.study)
    for state, style in _STATE_STYLES.items():
        runs = trials[trials["state"] == state]
        if not runs.empty:
            axes.plot(*to_xy(runs), clip_on=False, **(_RUN_STYLE | style))
    if with_best:
        x, y = to_xy(completed(view.study, [view.best]))
        axes.plot(
            x, y, "*", color=ORANGE, markersize=16, markeredgecolor="white", label="recommended", clip_on=False
        )


def _no_room(names: Sequence[str]) -> ValueError:
    varied = " and ".join(map(repr, names))
    return ValueError(f'The rules leave no room to vary {varied} alone. Give other factors=, or try "response".')


def _grid_axis(view: View, name: str) -> FactorAxis:
    factor = view.study.factors[name]
    if isinstance(factor, Real):  # Its contours are smooth, whatever its step.
        spaced = np.geomspace if factor.log else np.linspace
        return FactorAxis(factor, spaced(factor.low, factor.high, _GRID_POINTS).tolist())
    return FactorAxis(factor, values_to_show(view, name, 2 * _GRID_POINTS, _MOST_OPTIONS))


def _is_coarse(axis: FactorAxis) -> bool:
    return isinstance(axis.factor, Choice) or len(axis.values) < _FEWEST_CONTOUR_POINTS


def _cell_edges(axis: FactorAxis) -> np.ndarray:
    """Return the edges of cells that are centred on the values, as the axis's scale shows them."""
    is_log = not isinstance(axis.factor, Choice) and axis.factor.log
    centres = np.log(axis.positions) if is_log else axis.positions
    inner = (centres[1:] + centres[:-1]) / 2
    edges = np.array([2 * centres[0] - inner[0], *inner, 2 * centres[-1] - inner[-1]])
    return np.exp(edges) if is_log else edges


def _plane_figure(view: View, quantities: Sequence[str]) -> Figure:
    """Plot the pair of factors that matters most, among those that the rules let vary together."""
    ranked = _ranked_factors(view, 2, among=_varying_factors(view))
    for x_name, y_name in itertools.combinations(ranked, 2):
        x, y = _grid_axis(view, x_name), _grid_axis(view, y_name)
        grid = pd.DataFrame(itertools.product(x.values, y.values), columns=[x_name, y_name], dtype=object)
        surface = _predict_slice(view, grid.infer_objects())
        is_allowed = surface.prediction["mean"].notna().to_numpy().reshape(len(x.values), -1)
        # Along a fine axis an area needs two allowed points side by side. A line or a point would not show.
        smallest_area = np.ones([1 if _is_coarse(axis) else 2 for axis in (x, y)])
        if binary_erosion(is_allowed, smallest_area).any():
            break
    else:
        raise _no_room(ranked[:2])

    def draw(axes: Axes, predicted: pd.Series, cmap: str) -> Any:
        heights = predicted.to_numpy().reshape(is_allowed.shape).T  # Matplotlib wants a row for each y.
        shading: Any
        if _is_coarse(x) or _is_coarse(y):
            shading = axes.pcolormesh(_cell_edges(x), _cell_edges(y), heights, cmap=cmap)
        else:
            shading = axes.contourf(x.positions, y.positions, heights, _CONTOUR_LEVELS, cmap=cmap)
        axes.set_xlabel(view.label(x_name))
        x.set_ticks(axes, "x")
        y.set_ticks(axes, "y")
        return shading

    def to_xy(settings: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return x.locate(settings[x_name]), y.locate(settings[y_name])

    figure = _surface_figure(
        view, surface, quantities, draw, to_xy, panel=(4.8, 4.8), margin=(1.6, 0), sharey=True
    )
    figure.axes[0].set_ylabel(view.label(y_name))
    return figure


def _ternary_figure(view: View, quantities: Sequence[str]) -> Figure:
    """Plot three parts in pseudo-components: at each corner, the two other parts are at their lower bounds.

    Any further parts of the mixture stay as recommended.
    """
    parts = mixture_parts(view.study)
    if not parts:
        raise ValueError('A triangle needs a mixture: a constraint such as "a + b + c == 100".')
    names = _ranked_factors(view, 3, among=parts)[:3]
    factors: list[Any] = [view.study.factors[name] for name in names]
    lows = np.array([factor.low for factor in factors], dtype=float)
    free_amount = sum(view.best.get(name, 0) for name in names) - lows.sum()
    if free_amount <= _ROUNDING:
        raise ValueError(f"The recommended mixture has the least of each of {names}. Give other factors=.")

    steps = _TRIANGLE_STEPS
    if any(isinstance(factor, Integer) for factor in factors) and free_amount < _MOST_WHOLE_STEPS:
        steps = round(free_amount)  # The points of the mesh then fall on whole numbers.
    shares = _simplex_lattice(steps)
    surface = _predict_slice(view, pd.DataFrame((lows + free_amount * shares).round(12), columns=names))
    mesh = Triangulation(*(shares @ _CORNERS).T)
    is_forbidden = surface.prediction["mean"].isna().to_numpy()
    is_hidden = is_forbidden[mesh.triangles].any(axis=1)
    is_inside = shares.min(axis=1) > 0
    if is_hidden.any() and not is_inside[mesh.triangles[~is_hidden]].any():  # Only the sides are left, if that.
        raise _no_room(names)
    mesh.set_mask(is_hidden)

    def to_xy(settings: pd.DataFrame) -> np.ndarray:
        excess = settings[names].astype(float).fillna(0).to_numpy() - lows
        total = excess.sum(axis=1, keepdims=True)
        proportions = excess / np.where(total > 0, total, np.nan)
        return (proportions @ _CORNERS).T

    def draw(axes: Axes, predicted: pd.Series, cmap: str) -> Any:
        heights = predicted.fillna(predicted.mean())  # The mask hides these points, but they must be finite.
        shading = axes.tricontourf(mesh, heights, _CONTOUR_LEVELS, cmap=cmap)
        axes.set(aspect="equal", xlim=(-0.13, 1.13), ylim=(-0.17, 0.95))
        axes.axis("off")
        axes.fill(*_CORNERS.T, fill=False, linewidth=0.8)
        for part, name in enumerate(names):
            _draw_ternary_scale(axes, part, view.label(name), lows[part], free_amount)
        return shading

    return _surface_figure(view, surface, quantities, draw, to_xy, panel=(5.8, 5.2), margin=(0.6, 0))


def _simplex_lattice(steps: int) -> np.ndarray:
    """Return every three shares (points, 3) that sum to one and are multiples of 1 / steps."""
    points = []
    for first in range(steps + 1):
        for second in range(steps + 1 - first):
            points.append((first, second, steps - first - second))
    return np.array(points) / steps


def _draw_ternary_scale(axes: Axes, part: int, label: str, low: float, span: float) -> None:
    """Draw one part's scale, which runs along a side towards its own corner. Its ticks continue its grid lines."""
    own_corner = _CORNERS[part]
    start_corner = _CORNERS[part - 1]
    opposite_corner = _CORNERS[part - 2]
    outward = start_corner - opposite_corner
    for value in MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(low, low + span):
        share = (value - low) / span
        if 0.02 < share <= 1 + _ROUNDING:  # A tick at the very start would collide with the previous side's last.
            on_scale = start_corner + share * (own_corner - start_corner)
            on_far_side = opposite_corner + share * (own_corner - opposite_corner)
            grid_line = np.array([on_scale + 0.02 * outward, on_far_side])
            axes.plot(*grid_line.T, color="black", linewidth=0.5, alpha=0.35)
            x, y = on_scale + 0.06 * outward
            axes.text(x, y, f"{value:g}", ha="center", va="center", fontsize="small")

    middle = (own_corner + start_corner) / 2
    x, y = middle + 0.17 * (middle - opposite_corner)
    rotation = _SIDE_ANGLES[part] if len(label) > 3 else 0  # A very short label reads better level.
    axes.text(x, y, label, rotation=rotation, ha="center", va="center")
