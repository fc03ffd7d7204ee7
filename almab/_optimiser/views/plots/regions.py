"""The plot of how the trials are shared among the bandit's regions."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from almab._optimiser.space.factors.kinds import Choice, Factor, Numeric
from almab._optimiser.views.plots.look import BLUE, GREY, ORANGE, View, canvas, shortened
from almab._optimiser.views.results import counted_trials, setting_factors

_MOST_LINES = 3  # A region's label has a line for each factor, and more would crowd out the bars.
_WHOLE_RANGE = 0.9  # A sample never quite reaches a factor's ends, so this share counts as all of its range.


def regions(view: View) -> Figure:
    """Plot a bar for each region, with its trials stacked by their state."""
    study = view.study
    trials = counted_trials(study)
    sample = study.sample()
    labels = [
        _region_label(setting_factors(study), members) for _, members in sample.groupby(study.regions(sample))
    ]
    region_count = len(labels)
    line_count = max(label.count("\n") for label in labels) + 1

    figure, axes = canvas(size=(6.4, 1.2 + region_count * (0.15 + 0.17 * line_count)))
    totals = np.zeros(region_count)
    for state, colour in (("done", BLUE), ("pending", GREY), ("failed", ORANGE)):
        in_state = trials[trials["state"] == state]
        if not in_state.empty:
            counts = np.bincount(study.regions(in_state), minlength=region_count)
            axes.barh(range(region_count), counts, left=totals, color=colour, label=state)
            totals += counts
    axes.set(xlabel="Trials", ylabel="Region", ylim=(region_count - 0.5, -0.5))
    axes.set_yticks(range(region_count), labels, fontsize="small")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if totals.any():
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def _region_label(factors: Mapping[str, Factor], members: pd.DataFrame) -> str:
    """Say where the settings `members` lie, by the factors that confine them most."""
    shares = {}
    lines = {}
    for name, factor in factors.items():
        share, extent = _extent(factor, members[name])
        if share < _WHOLE_RANGE:
            shares[name] = share
            lines[name] = f"{shortened(name)} {extent}"
    narrowest = sorted(shares, key=lambda name: shares[name])[:_MOST_LINES]
    return "\n".join(line for name, line in lines.items() if name in narrowest) or "everywhere"


def _extent(factor: Factor, values: pd.Series) -> tuple[float, str]:
    """Return the share of a factor's range or options that `values` cover, and the same in words."""
    if isinstance(factor, Choice):
        present = set(values)
        options = [str(option) for option in factor.options if option in present]
        return len(options) / len(factor.options), shortened(", ".join(options))
    values = values.dropna()
    if values.empty:  # The factor applies nowhere in this region, so it does not confine it.
        return 1.0, ""
    low = _rounded(values.min(), factor)
    high = _rounded(values.max(), factor)
    words = low if low == high else f"{low} to {high}"
    return np.ptp(factor.to_unit(values)), words


def _rounded(value: float, factor: Numeric) -> str:
    """Write a value to about a hundredth of its factor's range."""
    decimals = 1 - math.floor(math.log10(factor.span_near(value)))
    return f"{round(value, decimals):z.12g}"
