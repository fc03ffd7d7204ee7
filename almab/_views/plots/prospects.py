"""Whether more runs are likely to pay: the study as it stood at several earlier times, and now."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtr

from almab._errors import Notice
from almab._space.responses import Bound
from almab._views.plots.look import BLUE, ORANGE, View, canvas
from almab._views.reasons import predicted, rivals, within_limits

if TYPE_CHECKING:
    from almab._study.study import Study

_STAGES = 5
_WORTH_A_RUN = 0.02  # an expected gain, as a share of the results' range
_MAPPED = 0.1  # a map's uncertainty, as a share of the spread of the results
_RESULTS_PER_FACTOR = 4  # with fewer, a model that sees no gain may just have missed it


def _stages(study: Study) -> Iterator[tuple[int, Study]]:
    trials = study.to_frame().query("state == 'done'").to_dict("records")
    counts = np.linspace(min(len(study.factors) + 2, len(trials)), len(trials), _STAGES).round().astype(int)
    earlier = study.restarted(1, 0)
    for count, trial in enumerate(trials[:-1], 1):
        values, bars = {}, {name: trial.get(f"{name} sd") for name in study.responses}
        for name in study.responses:
            side = trial.get(f"{name} bound")
            values[name] = (
                Bound(**{side.replace(" ", "_"): trial[name]}) if side in ("at least", "at most") else trial[name]
            )
        earlier.add({name: trial[name] for name in study.factors}, values, sd=bars)
        if count in counts:
            yield count, earlier
    yield len(trials), study


def _outlook(study: Study, settings: pd.DataFrame, name: str) -> dict[str, float]:
    """The best prediction, the best that any setting could plausibly give, and the largest expected gain."""
    response = study.responses[name]
    table = study.predict(settings, response=name, interval=0.95)
    if response.goal == "map":
        return {"best": table["sd"].mean(), "hope": table["sd"].max(), "gain": table["sd"].mean()}
    merit, sd = response.merit(table["mean"]), table["sd"].clip(lower=1e-300)
    hope = response.merit(table[["low", "high"]]).max(axis=1)
    if response.target is not None:
        hope[table["low"].le(response.target) & table["high"].ge(response.target)] = 0
    z = ((merit - merit.max()) / sd).clip(-30)
    gain = min((sd * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))).max(), hope.max() - merit.max())
    sign = response.sign if response.target is None else -1
    return {"best": sign * merit.max(), "hope": sign * hope.max(), "gain": gain}


def _verdict(study: Study, name: str, gain: float) -> str:
    values = study.to_frame()[name].drop(study.suspects().query("response == @name")["id"]).dropna()
    if study.responses[name].goal == "map":
        pays, size = gain > _MAPPED * values.std(), f"The map is uncertain by about {gain:.2g}"
    else:
        pays, size = gain > _WORTH_A_RUN * np.ptp(values), f"The most promising run is expected to gain {gain:.2g}"
    if not pays and len(values) < _RESULTS_PER_FACTOR * (len(study.factors) + 1):
        return f"Too few results to call it finished.\n{size}."
    return f"More runs are {'likely' if pays else 'unlikely'} to pay, as far as the model can see.\n{size}."


def prospects(view: View) -> Figure:
    study = view.study
    if not (names := [name for name in view.names if study.responses[name].optimised]):
        raise ValueError("Prospects need a response with a goal or a target.")
    measured = {name: value for name, value in view.best.items() if study.factors[name].measured}
    history = {}
    with warnings.catch_warnings(action="ignore", category=Notice):
        for count, earlier in _stages(study):
            settings = rivals(earlier, measured | dict(view.fixed or {}))
            usable = within_limits(earlier, predicted(earlier, settings))
            for name in names:
                history[name, count] = _outlook(earlier, settings[usable] if usable.any() else settings, name)
    figure, panels = canvas(len(names), 1, (6.4, 1.4 + 2.4 * len(names)), sharex=True, squeeze=False)
    for name, axes in zip(names, panels.flat, strict=True):
        table, response = pd.DataFrame(history).T.loc[name], study.responses[name]
        is_map = response.goal == "map"
        best, hope = ("on average", "at worst") if is_map else ("best prediction", "plausible at best (95%)")
        axes.fill_between(table.index, table["best"], table["hope"], color=ORANGE, alpha=0.12, linewidth=0)
        axes.plot(table["hope"], "^--", color=ORANGE, label=hope)
        axes.plot(table["best"], "o-", color=BLUE, label=best)
        prefix = (
            "Uncertainty (sd) of\n" if is_map else "" if response.target is None else "Distance from target of\n"
        )
        axes.set_ylabel(prefix + view.label(name))
        axes.set_title(_verdict(study, name, table["gain"].iloc[-1]), fontsize="medium")
    axes.set_xlabel("Results so far")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure
