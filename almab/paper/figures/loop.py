"""Pictures of one run of Algorithm 1 on a line of doses, for the notebook that builds it."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from almab._views.plots import BLUE, ORANGE, canvas
from almab.paper.figures.style import legend_below
from almab.paper.problems.cases import DOSES
from almab.paper.problems.surfaces import net_benefit


def draw_belief(axes: Any, mean: np.ndarray, variance: np.ndarray, results: list, pending: Any = ()) -> None:
    """`results` are pairs of a position among the doses and its reading; `pending` are positions."""
    reach, (tried, readings) = np.sqrt(2 * variance), zip(*results, strict=True)
    axes.plot(DOSES, net_benefit(DOSES), "k:", label="Truth")
    axes.plot(DOSES, mean, color=BLUE, label="Mean ± √β sd")
    axes.fill_between(DOSES, mean - reach, mean + reach, color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(DOSES[list(tried)], readings, "ko", markersize=4, label="Result")
    if len(pending):
        axes.plot(DOSES[pending], mean[pending], "o", mfc="white", mec="black", label="Pending, believed")
    axes.set(xlabel="Dose", ylabel="Net benefit", ylim=(-0.4, 1.8))


def draw_choice(axes: Any, position: int, height: float) -> None:
    axes.plot(DOSES[position], height, "v", color=ORANGE, markersize=9, label="Next")


def draw_indices(axes: Any, mean_rewards: np.ndarray, indices: np.ndarray) -> None:
    regions, finite = np.arange(len(indices)) + 1, np.isfinite(indices)
    axes.bar(regions, mean_rewards, color="0.35", label="Mean reward")
    bonus = axes.bar(regions, np.where(finite, indices - mean_rewards, 0), bottom=mean_rewards, color="0.8")
    axes.bar_label(bonus, np.where(finite, "", "∞"))
    bonus.set_label("Bonus for few pulls")
    axes.set(xlabel="Region", ylabel="UCB-1 index", xticks=regions, ylim=(0, 2.4))


def step_figure(steps: list[dict[str, Any]], number: int, labels: np.ndarray) -> Figure:
    """The state when evaluation `number` was chosen. Each step is what the notebook's loop noted."""
    figure, (belief, bandit, timeline) = canvas(1, 3, (12.4, 3.6), width_ratios=(2.2, 1, 1.6))
    step = steps[number - 1]
    region = DOSES[labels == labels[step["position"]]]
    belief.axvspan(region[0] - 0.125, region[-1] + 0.125, color="0.93", label="Chosen region")
    draw_belief(belief, step["mean"], step["variance"], step["results"], step["pending"])
    draw_choice(belief, step["position"], (step["mean"] + np.sqrt(2 * step["variance"]))[step["position"]])
    draw_indices(bandit, step["rewards"], step["indices"])
    for earlier in steps[: number - 1]:
        running, length = earlier["end"] > step["start"], min(earlier["end"], step["start"]) - earlier["start"]
        look = {"color": "white", "edgecolor": "black"} if running else {"color": BLUE, "edgecolor": "white"}
        timeline.barh(earlier["worker"] + 1, length, 0.6, earlier["start"], **look)
    timeline.plot(step["start"], step["worker"] + 1, ">", color=ORANGE, markersize=9, clip_on=False)
    workers, end = range(1, labels.max() + 2), 1.05 * steps[-1]["start"]
    timeline.set(xlabel="Time (s)", ylabel="Worker", yticks=workers, xlim=(0, end), ylim=(0.4, workers[-1] + 0.6))
    titles = "The GP picks the dose", "The bandit picks the region", "A free worker takes it at once"
    for axes, title in zip(figure.axes, titles, strict=True):
        axes.set_title(title, fontsize="medium")
    return legend_below(figure, columns=8)
