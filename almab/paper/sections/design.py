"""What P1, P2 and P3 share: a loss that falls with each evaluation, and its scaling with workers."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from almab.paper.claims import scores, statistics
from almab.paper.figures import style
from almab.paper.figures.style import UCB
from almab.paper.figures.tables import Table
from almab.paper.methods.engine import Method, Plan, Runs
from almab.paper.notebook import Notebook
from almab.paper.problems.definitions import Case


def record_scaling(
    notebook: Notebook, name: str, to_target: dict[int, np.ndarray], throughput: dict[int, Any]
) -> None:
    """H1 is judged at the number of workers where efficiency is lowest."""
    counts = [count for count in (2, 4, 8) if count in to_target]
    if 1 in to_target and counts:
        quality = {count: statistics.ratio(to_target[1], to_target[count], np.median) for count in counts}
        for reading, speed_ups in (("equal quality", quality), ("equal evaluations", throughput)):
            efficiencies = [speed_ups[count].times(1 / count) for count in counts]
            notebook.record(f"{name}.H1", min(efficiencies, key=lambda each: np.nan_to_num(each.value)), reading)
        if 4 in quality:
            notebook.record(f"{name}.faster", quality[4])


class DesignSection(ABC):
    name: str
    loss_label: str
    target: float
    ours: Method
    case: Case
    log_below = 0.0  # if set, losses are drawn on a log scale down to this

    def __init__(self, notebook: Notebook, workers: list[int]) -> None:
        self.notebook, self.workers = notebook, sorted({1, *workers})

    @abstractmethod
    def budget(self, workers: int) -> int: ...

    @abstractmethod
    def baselines(self) -> dict[str, Method]: ...

    @abstractmethod
    def loss(self, runs: Runs) -> np.ndarray:
        """After each evaluation, (R, n)."""

    @abstractmethod
    def draw_problem(self, axes: Any) -> None: ...

    def run(self, workers: int, synchronous: bool = False, **streams: Any) -> Runs:
        plan = Plan(self.budget(workers), workers, synchronous)
        return self.notebook.simulate(self.case, self.ours, plan, **streams).in_finishing_order()

    @cached_property
    def sequential(self) -> dict[str, Runs]:
        methods = self.baselines() | {UCB: self.ours}
        return {
            name: self.notebook.simulate(self.case, method, Plan(self.budget(1)))
            for name, method in methods.items()
        }

    @cached_property
    def parallel(self) -> dict[int, Runs]:
        return {count: self.run(count) for count in self.workers}

    def time_to_target(self, runs: Runs) -> np.ndarray:
        return scores.time_to(self.loss(runs) <= self.target, runs.finished)

    def scaling(self) -> Table:
        """Rounds are counted with equal durations, as in the paper; times with log-normal ones of mean 1."""
        rounds = {count: self.time_to_target(self.run(count, spread=0.0)) for count in self.workers}
        times = {count: self.time_to_target(runs) for count, runs in self.parallel.items()}
        given = self.case.given.shape[1]
        pace = {
            count: runs.finished[:, -1] / (self.budget(count) - given) for count, runs in self.parallel.items()
        }
        throughput = {count: statistics.ratio(pace[1], pace[count]) for count in self.workers}
        record_scaling(self.notebook, self.name, times, throughput)
        rows = []
        for count, runs in self.parallel.items():
            final = statistics.median(self.loss(runs)[:, -1])
            self.notebook.record(f"{self.name}.final.K{count}", final)
            self.notebook.record(
                f"{self.name}.rounds.K{count}", statistics.median(rounds[count]), **self.fewest_rounds(count)
            )
            self.notebook.record(
                f"{self.name}.speedup.K{count}", statistics.ratio(rounds[1], rounds[count], np.median)
            )
            rows.append(
                {
                    "K": count,
                    "Evaluations": self.budget(count),
                    "Final median": final,
                    "Rounds to target": statistics.median(rounds[count]),
                    "Time to target": statistics.median(times[count]),
                    "Speed-up, equal quality": statistics.ratio(times[1], times[count], np.median),
                    "Speed-up, equal evaluations": throughput[count],
                }
            )
        return self.notebook.table(f"case{self.name}_workers", rows)

    def least_loss(self) -> dict[str, Any]:
        """A limit on what the set-up allows, as `Notebook.record` takes it."""
        return {}

    def fewest_rounds(self, workers: int) -> dict[str, Any]:
        return {}

    def figure(self, label: str) -> Figure:
        figure, (problem, by_evaluation, by_time) = style.panels(3, height=3.9, width=4.2)
        self.draw_problem(problem)
        given = self.case.given.shape[1]
        for name, runs in reversed(self.sequential.items()):
            curves = self.loss(runs)[:, given - 1 :]
            style.median_band(by_evaluation, np.arange(curves.shape[1]) + given, curves, style.look(name))
        for count, runs in self.parallel.items():
            times = np.linspace(0, np.median(runs.finished[:, -1]), 80)
            style.median_band(
                by_time, times, scores.at_times(self.loss(runs), runs.finished, times), style.workers_look(count)
            )
        by_evaluation.set(xlabel="Evaluations (K = 1)", ylabel=self.loss_label)
        by_evaluation.xaxis.set_major_locator(MaxNLocator(integer=True))
        by_time.set(xlabel="Time (mean durations of one run)", ylabel=self.loss_label)
        if self.log_below:
            for axes in (by_evaluation, by_time):
                axes.set_yscale("symlog", linthresh=self.log_below)
                axes.set_yticks([0, 0.01, 0.03, 0.1], ["0", "0.01", "0.03", "0.1"])
        by_time.legend(frameon=False, title=UCB)
        style.legend_below(figure, by_evaluation)
        return self.notebook.figure(label, figure)
