"""What each factor does."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from almab._space.factors import Choice
from almab._space.space import Params
from almab._views.plots.look import BLUE, ORANGE, View, canvas, mark_limits, scale_axis, shortened
from almab._views.reasons import recommended

if TYPE_CHECKING:
    from almab._study.study import Study

_MOST_OPTIONS = 12


def _varied(study: Study, name: str, best: Params, fixed: Params) -> tuple[pd.DataFrame, bool]:
    """Settings along one factor, and whether the rules made the others move too, to their best at each value."""
    factor = study.factors[name]
    values = factor.decode(np.unique(factor.draw(np.linspace(0, 1, 201))))
    if isinstance(factor, Choice) and factor.count > _MOST_OPTIONS:
        values = [best[name]] if name in best else []
        values += [
            each
            for each in study.to_frame()[name].value_counts().index
            if each in factor.options and each not in values
        ]
        values = values[:_MOST_OPTIONS]
    with suppress(ValueError):  # a factor would be missing where it applies
        if name in best and study.allows(line := pd.DataFrame([best | {name: value} for value in values])).all():
            return line, False
    if not isinstance(factor, Choice):
        values = np.unique(
            study.sample()[name].dropna().quantile(np.linspace(0, 1, 7), interpolation="nearest")
        ).tolist()
    rows = []
    for value in values:
        with suppress(ValueError):  # no allowed setting has this value
            rows.append(recommended(study, fixed | {name: value}))
    return pd.DataFrame(rows, columns=list(study.factors)), True


def response(view: View) -> Figure:
    """Each factor varied in turn about the recommended setting."""
    study, names = view.study, view.names
    factors = {name: study.factors[name] for name in view.factors or study.factors}
    best, name = view.best, names[0]
    height, columns = study.predict(pd.DataFrame([best]), response=name)["mean"].item(), min(len(factors), 4)
    rows = math.ceil(len(factors) / columns)
    figure, panels = canvas(rows, columns, (max(2.7 * columns, 6), 2.6 * rows + 0.5), sharey=True, squeeze=False)
    for index, ((varied, factor), axes) in enumerate(zip(factors.items(), panels.flat, strict=False)):
        line, others_move = _varied(study, varied, best, dict(view.fixed or {}))
        mean, _, low, high = study.predict(line, response=name, interval=0.95).to_numpy().T
        levels, centre = line[varied].tolist(), best.get(varied, np.nan)
        if isinstance(factor, Choice):
            places, centre = range(len(levels)), levels.index(centre) if centre in levels else np.nan
            axes.vlines(places, low, high, color=BLUE)
            axes.plot(places, mean, "o", color=BLUE)
            axes.set_xticks(
                places,
                list(map(shortened, levels)),
                rotation=25 if len(levels) < 6 else 90,
                rotation_mode="anchor",
                ha="right",
            )
            axes.margins(x=0.2 if len(levels) < 6 else 0.05)
        else:
            axes.plot(levels, mean, BLUE, marker="." if len(levels) <= 25 else "")
            axes.fill_between(levels, low, high, color=BLUE, alpha=0.2, linewidth=0)
            scale_axis(axes, "x", factor)
        axes.plot(centre, height, "*", color=ORANGE, markersize=13, zorder=3)
        mark_limits(axes.axhline, study.responses[name])
        axes.set_xlabel(view.label(varied) + "\n(others re-chosen)" * others_move)
        axes.set_ylabel("" if index % columns else f"Predicted {view.label(name, 24)}")
    for axes in panels.flat[len(factors) :]:
        axes.set_visible(False)
    figure.suptitle("One factor varied about the recommendation (star): mean and 95% interval", fontsize="medium")
    return figure


def influence(study: Study, name: str) -> pd.Series:
    """How far the prediction typically moves when one factor alone is drawn again. Largest first.

    Its square is twice Sobol's total effect, so interactions count.
    """
    random, sample = np.random.default_rng(0), study.sample()
    sample = sample.iloc[random.choice(len(sample), 600, replace=len(sample) < 600)].reset_index(drop=True)
    for factor, each in study.factors.items():  # so that it has a value if a redraw makes it apply
        if each.when:
            sample[factor] = sample[factor].fillna(pd.Series(each.decode(each.draw(random.random(len(sample))))))
    before, moved = study.predict(sample, response=name)["mean"], {}
    for factor in study.factors:
        redrawn = sample.assign(**{factor: random.permutation(sample[factor].to_numpy())})
        moved[factor] = np.sqrt(np.mean((study.predict(redrawn, response=name)["mean"] - before) ** 2))
    return pd.Series(moved).sort_values(ascending=False, kind="stable")


def importance(view: View) -> Figure:
    columns, count = min(len(view.names), 3), len(view.study.factors)
    rows = math.ceil(len(view.names) / columns)
    figure, panels = canvas(
        rows, columns, (3.4 + 3 * columns, 0.4 + rows * (1 + 0.3 * count)), sharey=True, squeeze=False
    )
    sizes = pd.DataFrame({name: influence(view.study, name) for name in view.names})
    sizes = sizes.sort_values(view.names[0], kind="stable")
    for name, axes in zip(view.names, panels.flat, strict=False):
        axes.barh(range(count), sizes[name], color=BLUE, height=0.65)
        axes.set_yticks(range(count), list(map(view.label, sizes.index)))
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.set(xlabel=f"Typical change in {view.label(name, 24)}")
    for axes in panels.flat[len(view.names) :]:
        axes.set_visible(False)
    figure.suptitle("Which factors matter: the predicted effect of changing one at random", fontsize="medium")
    return figure
