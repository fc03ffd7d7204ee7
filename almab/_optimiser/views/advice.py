"""Advice on how many workers to use, from simulating a study on its own fitted surface."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from almab._optimiser.space.space import Params
from almab._optimiser.views.plots import BLUE, canvas, time_unit
from almab._optimiser.views.plots.look import log_scale
from almab._optimiser.views.predictions import measured_values
from almab.core.checks import whole
from almab.core.errors import Exhausted, collecting_notices
from almab.core.virtual_clock import VirtualClock
from almab.core.wait_for_any import Outcome, run_loop

if TYPE_CHECKING:
    from almab._optimiser.study.study import Study


@dataclass(frozen=True)
class Advice:
    """What `Study.advise_workers` returns: the time that more workers save, and the quality that they cost.

    The simulations treat the study's fitted surface as the truth, and draw durations from those it has measured.
    That surface is smoother than the real one, so compare the rows with each other and do not trust their level.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each number of `workers`. `seconds` is the mean simulated time, and `speed_up` is the time
        that the trials would take one after another, divided by it. `loss` is the simple regret: how far the
        simulated recommendation falls short of the study's own, in the response's units. For the goal "map" it is
        the mean predicted standard deviation. `loss_se` is its standard error.
    figure : matplotlib.figure.Figure
        The loss against the time, with a point for each number of workers.

    Examples
    --------
    >>> import almab
    >>> study = almab.Study({"x": almab.Real(0, 1)})
    >>> for _ in range(4):
    ...     trial = study.ask()
    ...     _ = study.tell(trial.id, trial.params["x"] ** 2)
    >>> advice = study.advise_workers(workers=[1, 2], replicates=2)
    >>> list(advice.table.columns)
    ['workers', 'seconds', 'speed_up', 'loss', 'loss_se']
    """

    table: pd.DataFrame
    figure: Figure


def advise(study: Study, budget: int | None, workers: Sequence[int], replicates: int) -> Advice:
    """Simulate the study `replicates` times with each number of workers."""
    if len(study.responses) > 1:
        raise ValueError("Advice on workers needs a study with one response.")
    worker_counts = sorted({whole("workers", count, least=1) for count in np.ravel(workers).tolist()})
    trials = study.to_frame()
    durations = trials.loc[trials["state"] == "done", "duration"].dropna().to_numpy()
    if len(durations) < 2 or not worker_counts:
        raise ValueError(
            "Advice needs at least two timed results, from run or from ask and tell, and some workers."
        )
    budget = budget or len(trials)
    simulator = _Simulator(study, study.recommend().params, durations, budget)

    rows = []
    for count in worker_counts:
        # Notices about simulated results would read as if they were about the user's own.
        with collecting_notices():
            runs = np.array([simulator.run(count, seed) for seed in range(replicates)])
        seconds, loss = runs.mean(axis=0)
        rows.append(
            {
                "workers": count,
                "seconds": seconds,
                "speed_up": budget * durations.mean() / seconds,
                "loss": loss,
                "loss_se": runs[:, 1].std(ddof=1) / np.sqrt(replicates),
            }
        )
    table = pd.DataFrame(rows)
    return Advice(table, _loss_against_time(table, budget, is_map=study.goal == "map"))


@dataclass(frozen=True)
class _Simulator:
    """Runs fresh copies of `study` on a virtual clock, with its posterior mean as the true response."""

    study: Study
    best: Params
    durations: np.ndarray
    budget: int

    def run(self, workers: int, seed: int) -> tuple[float, float]:
        """Return the seconds that one simulated study takes, and its loss."""
        rng = np.random.default_rng(seed)

        def evaluate(params: Params) -> tuple[float, float]:
            reading = self._true_value(params) + rng.normal(0, self._noise_sd(params))
            return reading, rng.choice(self.durations)

        simulated = self.study.restarted(workers, seed)
        clock = VirtualClock(evaluate, workers)
        run_loop(_BudgetedStudy(simulated, self.budget), clock)
        return clock.now(), self._loss(simulated)

    def _loss(self, simulated: Study) -> float:
        if self.study.goal == "map":
            return simulated.predict(self.study.sample())["sd"].mean()
        (response,) = self.study.responses.values()
        attainable = response.merit(self._true_value(self.best))
        attained = response.merit(self._true_value(simulated.recommend().params))
        return max(attainable - attained, 0)

    def _true_value(self, params: Params) -> float:
        return self.study.predict(self._as_frame(params))["mean"].item()

    def _noise_sd(self, params: Params) -> float:
        setting = self._as_frame(params)
        variance_of_reading = self.study.predict(setting, reading=True)["sd"].item() ** 2
        variance_of_mean = self.study.predict(setting)["sd"].item() ** 2
        return max(variance_of_reading - variance_of_mean, 0) ** 0.5

    def _as_frame(self, params: Params) -> pd.DataFrame:
        """Make a one-row table in which measured factors, such as humidity, are as at the recommendation."""
        return pd.DataFrame([measured_values(self.study, self.best) | params])


@dataclass
class _BudgetedStudy:
    """Lets the WaitForAny loop ask and tell a study until its budget is spent."""

    study: Study
    trials_left: int

    def ask(self) -> tuple[int, Params]:
        if self.trials_left == 0:
            raise Exhausted("The budget was reached.")
        trial = self.study.ask()
        self.trials_left -= 1
        return trial.id, trial.params

    def tell(self, outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            self.study.tell(outcome.id, outcome.value)


def _loss_against_time(table: pd.DataFrame, budget: int, is_map: bool) -> Figure:
    figure, axes = canvas()
    unit, unit_seconds = time_unit(table["seconds"].max())
    times = table["seconds"] / unit_seconds
    axes.errorbar(times, table["loss"], 2 * table["loss_se"], fmt="o-", color=BLUE, capsize=3)
    for workers, time, loss in zip(table["workers"], times, table["loss"], strict=True):
        axes.annotate(f"K = {workers}", (time, loss), xytext=(6, 6), textcoords="offset points")

    loss_name = "Mean predicted sd" if is_map else "Shortfall of the recommendation"
    log_scale(axes, "x")
    axes.set_xlabel(f"Simulated time for {budget} trials ({unit})")
    axes.set_ylabel(f"{loss_name}\n(response units, ± 2 se)")
    axes.margins(0.12)
    return figure
