"""Pictures of one run of Algorithm 1 on the doses of P2, for the notebook that builds the algorithm."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from almab._optimiser.views.plots import BLUE, ORANGE, canvas
from almab.paper.figures.style import legend_below
from almab.paper.methods.rewards import PAPER_BETA
from almab.paper.problems.cases import DOSES
from almab.paper.problems.surfaces import net_benefit

# The notebook notes each evaluation in a plain dict, so that its loop needs nothing from this package. It holds
# the "position" chosen, the "worker", the times of its "start" and "end", and what was known when it was chosen:
# the posterior's "mean" and "variance", the "results", the "pending" positions, and each region's mean
# "rewards" and UCB-1 "indices".
Step = dict[str, Any]


def draw_belief(axes: Any, mean: np.ndarray, variance: np.ndarray, results: list, pending: Any = ()) -> None:
    """Draw the posterior over the doses, beside the truth.

    Each of `results` is a position among the doses and its reading. `pending` lists positions.
    """
    half_width = np.sqrt(PAPER_BETA * variance)
    tried = [position for position, _ in results]
    readings = [reading for _, reading in results]
    axes.plot(DOSES, net_benefit(DOSES), "k:", label="Truth")
    axes.plot(DOSES, mean, color=BLUE, label="Mean ± √β sd")
    axes.fill_between(DOSES, mean - half_width, mean + half_width, color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(DOSES[tried], readings, "ko", markersize=4, label="Result")
    if len(pending):
        axes.plot(DOSES[pending], mean[pending], "o", mfc="white", mec="black", label="Pending, believed")
    axes.set(xlabel="Dose", ylabel="Net benefit")


def draw_choice(axes: Any, position: int, height: float) -> None:
    """Mark the dose that is to be tried next."""
    axes.plot(DOSES[position], height, "v", color=ORANGE, markersize=9, label="Next")


def draw_indices(axes: Any, mean_rewards: np.ndarray, indices: np.ndarray) -> None:
    """Draw each region's UCB-1 index as its mean reward, with the exploration bonus stacked on top."""
    regions = np.arange(1, len(indices) + 1)
    was_pulled = np.isfinite(indices)
    bonuses = np.where(was_pulled, indices - mean_rewards, 0)
    axes.bar(regions, mean_rewards, color="0.35", label="Mean reward")
    bars = axes.bar(regions, bonuses, bottom=mean_rewards, color="0.8", label="Bonus for few pulls")
    axes.bar_label(bars, np.where(was_pulled, "", "∞"))
    winner = indices.argmax()
    top = mean_rewards[winner] + bonuses[winner]
    axes.bar(regions[winner], top, fill=False, edgecolor=ORANGE, linewidth=2)
    axes.plot(regions[winner], top + 0.3, "v", color=ORANGE, markersize=9)
    axes.set(xlabel="Region", ylabel="UCB-1 index", xticks=regions, ylim=(0, max(top + 0.6, 2)))


def step_figure(steps: list[Step], number: int, labels: np.ndarray) -> Figure:
    """Draw the state in which evaluation `number`, from 1, was chosen. `labels` gives each dose's region."""
    figure, (timeline, bandit, belief) = canvas(1, 3, (12.4, 3.6), width_ratios=(1.6, 1.1, 2.2))
    step = steps[number - 1]
    position = step["position"]

    region = DOSES[labels == labels[position]]
    half_spacing = (DOSES[1] - DOSES[0]) / 2
    upper_bound = step["mean"] + np.sqrt(PAPER_BETA * step["variance"])
    belief.axvspan(region[0] - half_spacing, region[-1] + half_spacing, color="0.93", label="Chosen region")
    draw_belief(belief, step["mean"], step["variance"], step["results"], step["pending"])
    draw_choice(belief, position, upper_bound[position])
    belief.set_title("3. The GP picks the dose, and the worker starts at once", fontsize="medium")

    draw_indices(bandit, step["rewards"], step["indices"])
    bandit.set_title("2. The bandit picks a region", fontsize="medium")

    _draw_timeline(timeline, steps, number, workers=labels.max() + 1)
    timeline.set_title("1. A worker comes free", fontsize="medium")
    return legend_below(figure, columns=5)


def _draw_timeline(axes: Any, steps: list[Step], number: int, workers: int) -> None:
    """Draw a bar for each evaluation before `number`. Those that are still running are hollow."""
    current = steps[number - 1]
    now = current["start"]
    for earlier in steps[: number - 1]:
        if earlier["end"] > now:
            look = {"color": "white", "edgecolor": "black"}
        else:
            look = {"color": BLUE, "edgecolor": "white"}
        length = min(earlier["end"], now) - earlier["start"]
        axes.barh(earlier["worker"] + 1, length, height=0.6, left=earlier["start"], **look)
    axes.barh(1, 0, color=BLUE, label="Finished")
    axes.barh(1, 0, color="white", edgecolor="black", label="Running")
    axes.plot(now, current["worker"] + 1, ">", color=ORANGE, markersize=9, clip_on=False)
    axes.axvline(now, color="0.5", linewidth=0.8, zorder=0)
    axes.set(xlabel="Time (mean durations)", xlim=(0, 1.1 * max(now, 1)))
    axes.set(ylabel="Worker", yticks=range(1, workers + 1), ylim=(0.4, workers + 0.6))
