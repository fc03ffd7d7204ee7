"""The two diagrams of the framework."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

from almab._views.plots import BLUE, ORANGE, canvas

Point = tuple[float, float]
_HALF_WIDTH, _HALF_HEIGHT = 1.25, 0.42


def _board(size: Point) -> tuple[Figure, Any]:
    figure, axes = canvas(size=size)
    axes.set(xlim=(0, size[0]), ylim=(0, size[1]))
    axes.axis("off")
    return figure, axes


def _box(axes: Any, at: Point, title: str, detail: str, colour: str = BLUE) -> None:
    corner = at[0] - _HALF_WIDTH, at[1] - _HALF_HEIGHT
    axes.add_patch(
        FancyBboxPatch(corner, 2 * _HALF_WIDTH, 2 * _HALF_HEIGHT, "round,pad=0.04", fc=colour + "18", ec=colour)
    )
    axes.text(at[0], at[1] + 0.16, title, ha="center", va="center", fontweight="bold")
    axes.text(at[0], at[1] - 0.17, detail, ha="center", va="center", fontsize="small")


def _arrow(axes: Any, start: Point, end: Point, colour: str = "0.3", bend: float = 0.0) -> None:
    style = {"arrowstyle": "-|>", "color": colour, "linewidth": 1.5, "connectionstyle": f"arc3,rad={bend}"}
    axes.annotate("", end, start, arrowprops=style)


def overview() -> Figure:
    figure, axes = _board((10.4, 4.9))
    parts = [
        (
            ("Active learning", "which point: UCB, EI, variance, TS"),
            ("Next query", "the best score in its region"),
        ),
        (
            ("Multi-armed bandit", "which region: UCB-1 or Thompson"),
            ("Uncertainty", "a mean and variance everywhere"),
        ),
        (
            ("Distributed computing", "when: as soon as a worker is free"),
            ("Allocation", "K workers, spread apart"),
        ),
    ]
    _box(axes, (5.2, 2), "Gaussian process", "results and pending points", "#009E73")
    for height, (left, right) in zip((3.3, 2, 0.7), parts, strict=True):
        _box(axes, (1.4, height), *left)
        _box(axes, (9, height), *right)
        near = 2 + (height - 2) / 5
        _arrow(axes, (2.72, height), (3.88, near))
        _arrow(axes, (6.52, near), (7.68, height))
    _arrow(axes, (9, 3.8), (1.4, 3.8), ORANGE, 0.15)
    axes.text(5.2, 4.6, "each result updates the posterior", color=ORANGE, ha="center")
    return figure


def pipeline() -> Figure:
    figure, axes = _board((10.4, 3.2))
    decide = [
        ("Active learner", "scores the candidates"),
        ("Bandit", "picks a region"),
        ("Scheduler", "sends one job, at once"),
    ]
    compute = [
        ("Surrogate update", "refit every K results"),
        ("Result", "from whichever ends first"),
        ("K workers", "Ray actors"),
    ]
    for x, top, bottom in zip((2, 5.5, 9), decide, compute, strict=True):
        _box(axes, (x, 2.5), *top)
        _box(axes, (x, 0.7), *bottom, "#009E73")
        if x < 9:
            _arrow(axes, (x + 1.32, 2.5), (x + 2.18, 2.5))
            _arrow(axes, (x + 2.18, 0.7), (x + 1.32, 0.7))
    _arrow(axes, (9, 2.02), (9, 1.18))
    _arrow(axes, (2, 1.18), (2, 2.02), ORANGE)
    axes.text(2.12, 1.6, "new posterior", color=ORANGE, va="center")
    for height, tier in ((2.5, "Decide"), (0.7, "Compute")):
        axes.text(0.35, height, tier, rotation=90, ha="center", va="center")
    return figure
