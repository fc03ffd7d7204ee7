"""The paper's two diagrams of its framework. Positions are in inches from the lower left corner."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

from almab._optimiser.views.plots import BLUE, ORANGE, canvas
from almab.paper.figures.style import GREEN

Point = tuple[float, float]

_HALF_WIDTH = 1.25
_HALF_HEIGHT = 0.42
_CLEARANCE = 1.32  # An arrow ends this far from the centre of a box, which is just outside its side.
_FAINT = "18"  # Added to a hexadecimal colour, this makes it nearly transparent.


def overview() -> Figure:
    """Draw how the three parts of the framework meet in one Gaussian process."""
    figure, axes = _blank_canvas((10.4, 4.9))
    left, centre, right = 1.4, 5.2, 9
    top, middle, bottom = 3.3, 2, 0.7

    _box(axes, (centre, middle), "Gaussian process", "results and pending points", GREEN)
    _box(axes, (left, top), "Active learning", "which point: UCB, EI, variance, TS")
    _box(axes, (right, top), "Next query", "the best score in its region")
    _box(axes, (left, middle), "Multi-armed bandit", "which region: UCB-1 or Thompson")
    _box(axes, (right, middle), "Uncertainty", "a mean and variance everywhere")
    _box(axes, (left, bottom), "Distributed computing", "when: as soon as a worker is free")
    _box(axes, (right, bottom), "Allocation", "K workers, spread apart")
    for height in (top, middle, bottom):
        at_centre = middle + (height - middle) / 5  # The arrows converge without touching.
        _arrow(axes, (left + _CLEARANCE, height), (centre - _CLEARANCE, at_centre))
        _arrow(axes, (centre + _CLEARANCE, at_centre), (right - _CLEARANCE, height))
    _arrow(axes, (right, 3.8), (left, 3.8), ORANGE, bend=0.15)
    axes.text(centre, 4.6, "each result updates the posterior", color=ORANGE, ha="center")
    return figure


def pipeline() -> Figure:
    """Draw the cycle from a decision to a worker, and from its result back to the next decision."""
    figure, axes = _blank_canvas((10.4, 3.2))
    left, centre, right = 2, 5.5, 9
    upper, lower = 2.5, 0.7

    _box(axes, (left, upper), "Active learner", "scores the candidates")
    _box(axes, (centre, upper), "Bandit", "picks a region")
    _box(axes, (right, upper), "Scheduler", "sends one job, at once")
    _box(axes, (right, lower), "K workers", "Ray actors", GREEN)
    _box(axes, (centre, lower), "Result", "from whichever ends first", GREEN)
    _box(axes, (left, lower), "Surrogate update", "refit every K results", GREEN)
    for first, second in ((left, centre), (centre, right)):
        _arrow(axes, (first + _CLEARANCE, upper), (second - _CLEARANCE, upper))
        _arrow(axes, (second - _CLEARANCE, lower), (first + _CLEARANCE, lower))

    below_upper, above_lower = 2.02, 1.18
    _arrow(axes, (right, below_upper), (right, above_lower))
    _arrow(axes, (left, above_lower), (left, below_upper), ORANGE)
    axes.text(2.12, 1.6, "new posterior", color=ORANGE, va="center")
    for height, tier in ((upper, "Decide"), (lower, "Compute")):
        axes.text(0.35, height, tier, rotation=90, ha="center", va="center")
    return figure


def _blank_canvas(size: Point) -> tuple[Figure, Any]:
    width, height = size
    figure, axes = canvas(size=size)
    axes.set(xlim=(0, width), ylim=(0, height))
    axes.axis("off")
    return figure, axes


def _box(axes: Any, centre: Point, title: str, detail: str, colour: str = BLUE) -> None:
    x, y = centre
    outline = FancyBboxPatch(
        (x - _HALF_WIDTH, y - _HALF_HEIGHT),
        width=2 * _HALF_WIDTH,
        height=2 * _HALF_HEIGHT,
        boxstyle="round,pad=0.04",
        facecolor=colour + _FAINT,
        edgecolor=colour,
    )
    axes.add_patch(outline)
    axes.text(x, y + 0.16, title, ha="center", va="center", fontweight="bold")
    axes.text(x, y - 0.17, detail, ha="center", va="center", fontsize="small")


def _arrow(axes: Any, start: Point, end: Point, colour: str = "0.3", bend: float = 0.0) -> None:
    style = {"arrowstyle": "-|>", "color": colour, "linewidth": 1.5, "connectionstyle": f"arc3,rad={bend}"}
    axes.annotate("", xy=end, xytext=start, arrowprops=style)
