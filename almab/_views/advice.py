"""How many workers? Replay a study on its own fitted surface, with its own measured durations."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from almab._checks import whole
from almab._dispatch.virtual_clock import VirtualClock
from almab._dispatch.wait_for_any import Outcome, run_loop
from almab._errors import Exhausted, Notice
from almab._space.space import Params
from almab._views.plots import BLUE, canvas, time_unit

if TYPE_CHECKING:
    from almab._study.study import Study


@dataclass(frozen=True)
class Advice:
    """`table` has a row per number of workers: seconds, speed-up, and loss with its standard error.

    Loss is how far the recommendation falls short on the fitted surface; for a map, the mean
    predicted sd. The fitted surface is smoother than the truth, so compare rows rather than trust a level.
    """

    table: pd.DataFrame
    figure: Figure


def advise(study: Study, budget: int | None, workers: Sequence[int], replicates: int) -> Advice:
    if len(study.responses) > 1:
        raise ValueError("Advice on workers needs a study with one response.")
    counts = sorted({whole("workers", count, least=1) for count in np.ravel(workers).tolist()})
    durations = study.to_frame().query("state == 'done'")["duration"].dropna().to_numpy()
    if len(durations) < 2 or not counts:
        raise ValueError(
            "Advice needs at least two timed results, from run or from ask and tell, and some workers."
        )
    budget = budget or len(study.to_frame())
    best, rows = study.recommend().params, []
    for count in counts:
        with warnings.catch_warnings(action="ignore", category=Notice):  # about results that are only simulated
            runs = np.array([_replay(study, count, budget, durations, best, seed) for seed in range(replicates)])
        rows.append([count, *runs.mean(0), runs[:, 1].std(ddof=1) / np.sqrt(replicates)])
    table = pd.DataFrame(rows, columns=["workers", "seconds", "loss", "loss_se"])
    table.insert(2, "speed_up", budget * durations.mean() / table["seconds"])

    figure, axes = canvas()
    unit, seconds = time_unit(table["seconds"].max())
    axes.errorbar(table["seconds"] / seconds, table["loss"], 2 * table["loss_se"], fmt="o-", color=BLUE, capsize=3)
    for row in table.itertuples():
        axes.annotate(f"K = {row.workers}", (row.seconds / seconds, row.loss), (6, 6), textcoords="offset points")
    loss = "Mean predicted sd" if study.goal == "map" else "Shortfall of the recommendation"
    axes.set(
        xscale="log",
        xlabel=f"Simulated time for {budget} trials ({unit})",
        ylabel=f"{loss}\n(response units, ± 2 se)",
    )
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.margins(0.12)
    return Advice(table, figure)


@dataclass
class _Rehearsal:
    """A study as the loop's client, for `left` more trials."""

    study: Study
    left: int

    def ask(self) -> tuple[int, Params]:
        if not self.left:
            raise Exhausted("The budget was reached.")
        trial, self.left = self.study.ask(), self.left - 1
        return trial.id, trial.params

    def tell(self, outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            self.study.tell(outcome.id, outcome.value)


def _replay(
    study: Study, workers: int, budget: int, durations: np.ndarray, best: Params, seed: int
) -> tuple[float, float]:
    rng, ambient = (
        np.random.default_rng(seed),
        {name: best[name] for name, f in study.factors.items() if f.measured and name in best},
    )

    def response(params: Params) -> float:
        return study.predict(pd.DataFrame([ambient | params]))["mean"].item()

    def evaluate(params: Params) -> tuple[float, float]:
        at = pd.DataFrame([ambient | params])
        noise = study.predict(at, reading=True)["sd"].item() ** 2 - study.predict(at)["sd"].item() ** 2
        return response(params) + rng.normal(0, max(noise, 0) ** 0.5), rng.choice(durations)

    replay, clock = study.restarted(workers, seed), VirtualClock(evaluate, workers)
    run_loop(_Rehearsal(replay, budget), clock)
    if study.goal == "map":
        return clock.now(), replay.predict(study.sample())["sd"].mean()
    merit = next(iter(study.responses.values())).merit
    return clock.now(), max(merit(response(best)) - merit(response(replay.recommend().params)), 0)
