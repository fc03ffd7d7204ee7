"""A factor along one axis of a plot."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from almab._optimiser.space.factors.kinds import Choice, Factor, Integer
from almab._optimiser.views.plots.look import View, log_scale, shortened
from almab._optimiser.views.results import counted_trials

_MOST_SLANTED_LABELS = 5  # More labels than this must stand upright.


def values_to_show(view: View, name: str, points: int, most_options: int) -> list[Any]:
    """Return values across a factor's range. Of many options, keep the recommended one and those tried most."""
    factor = view.study.factors[name]
    if not isinstance(factor, Choice):
        return factor.decode(np.unique(factor.draw(np.linspace(0, 1, points))))
    most_tried = counted_trials(view.study)[name].value_counts().index
    by_priority = dict.fromkeys([view.best.get(name), *most_tried, *factor.options])
    shown = [option for option in by_priority if option in factor.options][:most_options]
    return [option for option in factor.options if option in shown]


@dataclass(frozen=True)
class FactorAxis:
    """A factor, with the values at which the response is predicted. Options stand at 0, 1, 2 and so on."""

    factor: Factor
    values: list[Any]

    @property
    def positions(self) -> np.ndarray:
        return self.locate(self.values)

    def locate(self, values: Any) -> np.ndarray:
        """Return the coordinate of each value, or NaN for an option that is not shown."""
        if isinstance(self.factor, Choice):
            values = [self.values.index(option) if option in self.values else np.nan for option in values]
        return np.array(values, float)

    def set_ticks(self, axes: Axes, which: str) -> None:
        """Give the axis `which`, "x" or "y", the scale and the ticks that suit the factor."""
        axis = getattr(axes, f"{which}axis")
        if isinstance(self.factor, Choice):
            rotation = 25 if len(self.values) <= _MOST_SLANTED_LABELS else 90
            slant = {"rotation": rotation, "rotation_mode": "anchor", "ha": "right"} if which == "x" else {}
            axis.set_ticks(self.positions, [shortened(option) for option in self.values], **slant)
        elif self.factor.log:
            log_scale(axes, which)
        elif isinstance(self.factor, Integer):
            axis.set_major_locator(MaxNLocator(5, integer=True))
