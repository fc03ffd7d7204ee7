"""The prediction over two factors, or over three parts of a mixture, with the runs on it."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from almab._space.factors import Choice, Factor, Integer, Levels
from almab._views.mixtures import balanced, mixture_parts
from almab._views.plots.effects import influence, response
from almab._views.plots.look import GREY, ORANGE, View, canvas, scale_axis, shortened
from almab._views.reasons import completed

_POINTS, _MOST_OPTIONS = 61, 20
_CORNERS = np.array([[0.5, np.sqrt(0.75)], [0, 0], [1, 0]])


def _chosen(view: View, count: int, among: Sequence[str]) -> list[str]:
    if view.factors:
        if len(set(view.factors)) != count or not set(view.factors) <= set(among):
            raise ValueError(f"factors must name {count} of {list(among)}, not {list(view.factors)}.")
        return list(view.factors)
    if len(among) < count:
        raise ValueError(f'This picture needs {count} factors that vary. Try plot("response").')
    return (
        list(among)
        if len(among) == count
        else [n for n in influence(view.study, view.names[0]).index if n in among][:count]
    )


def _varying(view: View) -> list[str]:
    return [name for name, factor in view.study.factors.items() if factor.count > 1]


def _predicted(view: View, varied: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """NaN where a setting is not allowed; and in words, what the other factors are at."""
    study, centre = view.study, dict(view.best)
    for name, factor in study.factors.items():  # in case a varied factor makes it apply
        centre.setdefault(name, factor.decode(factor.draw(np.array([0.5])))[0])
    frame = completed(study, [centre] * len(varied)).assign(**{name: varied[name].to_numpy() for name in varied})
    frame, moved = balanced(study, frame, list(varied))
    moved = [name for name in moved if not np.allclose(frame[name], centre[name])]
    usable = np.ones(len(frame), bool)
    for name in [*varied, *moved]:
        if not isinstance(factor := study.factors[name], Choice):
            usable &= frame[name].between(factor.low - 1e-9, factor.high + 1e-9).to_numpy()
            usable &= not isinstance(factor, Integer) or (frame[name] % 1 == 0).to_numpy()
    usable[usable] = study.allows(frame[usable])
    if not usable.any():
        raise ValueError(
            f"The rules leave no room to vary {' and '.join(map(repr, varied))} alone. Give other factors=."
        )
    table = study.predict(frame[usable], response=view.names[0]).reindex(frame.index)
    held = [f"{view.label(n, 24)} {_shown(v)}" for n, v in view.best.items() if n not in varied and n not in moved]
    words = [f"Predicted at {', '.join(held[:8])}{', ...' * (len(held) > 8)}."] * bool(held)
    words += [f"The balance is {', '.join(map(view.label, moved))}."] * bool(moved)
    return table, " ".join(words)


def _shown(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else shortened(value)


def _along(view: View, name: str, factor: Factor) -> list[Any]:
    if isinstance(factor, Choice):
        tried = view.study.to_frame()[name].value_counts().index
        first = dict.fromkeys([view.best.get(name), *tried, *factor.options])
        kept = [option for option in first if option in factor.options][:_MOST_OPTIONS]
        return [option for option in factor.options if option in kept]
    if isinstance(factor, Integer | Levels):
        return factor.decode(np.unique(factor.draw(np.linspace(0, 1, 2 * _POINTS))))
    return (np.geomspace if factor.log else np.linspace)(factor.low, factor.high, _POINTS).tolist()


def _mark_runs(view: View, axes: Any, place: Any, star: bool) -> None:
    """`place` turns settings into x and y."""
    trials = view.study.to_frame()
    for state, style in (
        ("done", {"marker": "o", "markerfacecolor": "white", "label": "result"}),
        ("pending", {"marker": "^", "markerfacecolor": GREY, "label": "running"}),
        (
            "failed",
            {
                "marker": "X",
                "markerfacecolor": "black",
                "markeredgecolor": "white",
                "markersize": 8,
                "label": "failed",
            },
        ),
    ):
        if len(runs := trials[trials["state"] == state]):
            look = {
                "linestyle": "",
                "markersize": 5.5,
                "markeredgecolor": "black",
                "markeredgewidth": 0.7,
                "clip_on": False,
            }
            axes.plot(*place(runs), **look | style)
    if star:
        best = place(completed(view.study, [view.best]))
        axes.plot(
            *best, "*", color=ORANGE, markersize=16, markeredgecolor="white", label="recommended", clip_on=False
        )


def _caption(figure: Figure, axes: Any, text: str) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    if text.strip():
        figure.suptitle(textwrap.fill(text.strip(), int(11 * figure.get_figwidth())), fontsize="medium")


def _plane(view: View, quantities: Sequence[str]) -> Figure:
    names = _chosen(view, 2, _varying(view))
    factors = [view.study.factors[name] for name in names]
    values = [_along(view, name, factor) for name, factor in zip(names, factors, strict=True)]
    table, held = _predicted(
        view, pd.DataFrame(itertools.product(*values), columns=names, dtype=object).infer_objects()
    )
    places = [
        np.arange(len(v)) if isinstance(f, Choice) else np.array(v) for f, v in zip(factors, values, strict=True)
    ]

    def place(runs: pd.DataFrame) -> list[Any]:
        return [
            runs[name].map({option: n for n, option in enumerate(listed)})
            if isinstance(factor, Choice)
            else runs[name]
            for name, factor, listed in zip(names, factors, values, strict=True)
        ]

    figure, panels = canvas(1, len(quantities), (1.6 + 4.8 * len(quantities), 4.8), squeeze=False, sharey=True)
    for quantity, axes in zip(quantities, panels.flat, strict=True):
        heights = np.ma.masked_invalid(table[quantity].to_numpy().reshape(len(values[0]), -1).T)
        if any(isinstance(factor, Choice) or len(v) < 8 for factor, v in zip(factors, values, strict=True)):
            edges = [
                _edges(each, getattr(factor, "log", False)) for factor, each in zip(factors, places, strict=True)
            ]
            drawn = axes.pcolormesh(*edges, heights, cmap=_colours(quantity))
        else:
            drawn = axes.contourf(*places, heights, 12, cmap=_colours(quantity))
        figure.colorbar(drawn, ax=axes, label=_quantity_label(view, quantity))
        _mark_runs(view, axes, place, star=len(quantities) == 1)
        for which, name, factor, listed in zip("xy", names, factors, values, strict=True):
            axes.set(**{f"{which}label": view.label(name) * (which == "x" or axes is panels.flat[0])})
            if isinstance(factor, Choice):
                slant = {"rotation": 40, "ha": "right"} if which == "x" and len(listed) > 3 else {}
                getattr(axes, f"set_{which}ticks")(range(len(listed)), list(map(shortened, listed)), **slant)
            else:
                scale_axis(axes, which, factor)
    others = " Runs are shown whatever their other settings." * held.startswith("Predicted")
    _caption(figure, axes, held + others + " White is not allowed." * bool(table["mean"].isna().any()))
    return figure


def _edges(centres: np.ndarray, log: bool) -> np.ndarray:
    scaled = np.log(centres) if log else centres
    inner = (scaled[1:] + scaled[:-1]) / 2
    edges = np.array([2 * scaled[0] - inner[0], *inner, 2 * scaled[-1] - inner[-1]])
    return np.exp(edges) if log else edges


def _colours(quantity: str) -> str:
    return "viridis" if quantity == "mean" else "cividis"


def _quantity_label(view: View, quantity: str) -> str:
    name = view.label(view.names[0])
    return f"Predicted {name}" if quantity == "mean" else f"Uncertainty (sd) of {name}"


def contour(view: View) -> Figure:
    return _plane(view, ["mean"])


def mapped(view: View) -> Figure:
    if len(_varying(view)) < 2:
        return response(view)
    return (_triangles if len(mixture_parts(view.study)) == 3 and len(view.factors) != 2 else _plane)(
        view, ["mean", "sd"]
    )


def triangle(view: View) -> Figure:
    return _triangles(view, ["mean"])


def _triangles(view: View, quantities: Sequence[str]) -> Figure:
    """The smallest triangle that holds the parts' lower bounds; other parts stay as recommended."""
    study = view.study
    if not (parts := mixture_parts(study)):
        raise ValueError('A triangle needs a mixture: a constraint such as "a + b + c == 100".')
    names = _chosen(view, 3, parts)
    factors: list[Any] = [study.factors[name] for name in names]
    lows = np.array([factor.low for factor in factors], dtype=float)
    room = sum(view.best.get(name, 0) for name in names) - lows.sum()
    if room <= 1e-9:
        raise ValueError(f"The recommended mixture has the least of each of {names}. Give other factors=.")
    steps = round(room) if any(isinstance(factor, Integer) for factor in factors) and room < 200 else 100
    shares = np.array([(a, b, steps - a - b) for a in range(steps + 1) for b in range(steps + 1 - a)]) / steps
    table, held = _predicted(view, pd.DataFrame((lows + room * shares).round(12), columns=names))
    mesh = Triangulation(*(shares @ _CORNERS).T)
    mesh.set_mask(table["mean"].isna().to_numpy()[mesh.triangles].any(1))

    def place(runs: pd.DataFrame) -> np.ndarray:
        above = runs[names].astype(float).fillna(0).to_numpy() - lows
        return (above / np.where((total := above.sum(1, keepdims=True)) > 0, total, np.nan) @ _CORNERS).T

    figure, panels = canvas(1, len(quantities), (0.6 + 5.8 * len(quantities), 5.2), squeeze=False)
    for quantity, axes in zip(quantities, panels.flat, strict=True):
        drawn = axes.tricontourf(mesh, table[quantity].fillna(table[quantity].mean()), 12, cmap=_colours(quantity))
        figure.colorbar(drawn, ax=axes, label=_quantity_label(view, quantity), shrink=0.8)
        _rule_triangle(axes, list(map(view.label, names)), lows, room)
        _mark_runs(view, axes, place, star=len(quantities) == 1)
    _caption(figure, axes, held + " White is not allowed." * bool(table["mean"].isna().any()))
    return figure


def _rule_triangle(axes: Any, labels: list[str], lows: np.ndarray, room: float) -> None:
    """Each part's scale runs along one side towards its own corner, and its ticks continue its grid lines."""
    axes.set(aspect="equal", xlim=(-0.13, 1.13), ylim=(-0.17, 0.95))
    axes.axis("off")
    axes.fill(*_CORNERS.T, fill=False, linewidth=0.8)
    for part, (label, angle) in enumerate(zip(labels, (-60, 60, 0), strict=True)):
        own, start, other = _CORNERS[part], _CORNERS[part - 1], _CORNERS[part - 2]
        for value in MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(lows[part], lows[part] + room):
            if 0.02 < (share := (value - lows[part]) / room) <= 1 + 1e-9:
                near, far = start + share * (own - start), other + share * (own - other)
                axes.plot(
                    *np.transpose([near + 0.02 * (start - other), far]), color="black", linewidth=0.5, alpha=0.35
                )
                axes.text(*near + 0.06 * (start - other), f"{value:g}", ha="center", va="center", fontsize="small")
        middle = (own + start) / 2
        axes.text(
            *middle + 0.17 * (middle - other), label, rotation=angle * (len(label) > 3), ha="center", va="center"
        )
