"""How the trials are shared among the bandit's regions."""

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from almab._space.factors import Choice, Factor, Numeric
from almab._views.plots.look import BLUE, GREY, ORANGE, View, canvas, shortened


def _extent(factors: dict[str, Factor], members: pd.DataFrame) -> str:
    """Where a region lies, by the three factors that confine it most."""
    limits = []
    for name, factor in factors.items():
        column = members[name] if isinstance(factor, Choice) else members[name].dropna()
        if column.empty:
            continue
        if isinstance(factor, Choice):
            options = [str(option) for option in factor.options if column.isin([option]).any()]
            limits.append(
                (len(options) / len(factor.options), f"{shortened(name)} {shortened(', '.join(options))}")
            )
        else:
            ends = dict.fromkeys(_rounded(end, factor) for end in (column.min(), column.max()))
            limits.append((np.ptp(factor.to_unit(column)), f"{shortened(name)} {' to '.join(ends)}"))
    confining = sorted((share, position) for position, (share, _) in enumerate(limits) if share < 0.9)[:3]
    return "\n".join(limits[position][1] for position in sorted(p for _, p in confining)) or "everywhere"


def _rounded(value: float, factor: Numeric) -> str:
    """To about a hundredth of the range."""
    size = factor.span_near(value)
    return f"{round(value, 1 - math.floor(math.log10(size))) + 0:.12g}"


def regions(view: View) -> Figure:
    study = view.study
    sample = study.sample()
    names = [_extent(study.factors, members) for _, members in sample.groupby(study.regions(sample))]
    count, frame = len(names), study.to_frame()
    lines = max(name.count("\n") for name in names) + 1
    figure, axes = canvas(size=(6.4, 1.2 + count * (0.15 + 0.17 * lines)))
    left = np.zeros(count)
    for state, colour in (("done", BLUE), ("pending", GREY), ("failed", ORANGE)):
        if len(settings := frame[frame["state"] == state]):
            trials = np.bincount(study.regions(settings), minlength=count)
            axes.barh(range(count), trials, left=left, color=colour, label=state)
            left += trials
    axes.set(xlabel="Trials", ylabel="Region", ylim=(count - 0.5, -0.5))
    axes.set_yticks(range(count), names, fontsize="small")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if left.any():
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
