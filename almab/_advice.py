"""How many workers? Replay a study on its own fitted surface, with its own measured durations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from almab._algorithm1 import Paper
from almab._checks import whole
from almab._dispatch import VirtualClock
from almab._plots import BLUE, canvas, time_unit
from almab._runner import Limits, run_loop
from almab._space import Params
from almab._study import Study


@dataclass(frozen=True)
class Advice:
    """`table` has a row per number of workers: seconds, speed-up, and loss with its standard error.

    Loss is how far the recommendation falls short on the fitted surface; for a map, the mean
    predicted sd. The fitted surface is smoother than the truth, so compare rows rather than trust a level.
    """

    table: pd.DataFrame
    figure: Figure


def advise(study: Study, budget: int | None, workers: Sequence[int], replicates: int) -> Advice:
    counts = sorted({whole("workers", count, least=1) for count in np.ravel(workers).tolist()})
    durations = study.to_frame().query("state == 'done'")["duration"].dropna().to_numpy()
    if len(durations) < 2 or not counts:
        raise ValueError(
            "Advice needs at least two timed results, from run or from ask and tell, and some workers."
        )
    budget = budget or len(study._trials.records)
    best, rows = study.recommend().params, []
    for count in counts:
        runs = np.array([_replay(study, count, budget, durations, best, seed) for seed in range(replicates)])
        rows.append([count, *runs.mean(0), runs[:, 1].std(ddof=1) / np.sqrt(replicates)])
    table = pd.DataFrame(rows, columns=["workers", "seconds", "loss", "loss_se"])
    table.insert(2, "speed_up", budget * durations.mean() / table["seconds"])

    figure, axes = canvas()
    unit, seconds = time_unit(table["seconds"].max())
    axes.errorbar(table["seconds"] / seconds, table["loss"], 2 * table["loss_se"], fmt="o-", color=BLUE, capsize=3)
    for row in table.itertuples():
        axes.annotate(f"K = {row.workers}", (row.seconds / seconds, row.loss), (6, 6), textcoords="offset points")
    loss = "Mean predicted sd" if study._policy.goal == "map" else "Shortfall of the recommendation"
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


def _replay(
    study: Study, workers: int, budget: int, durations: np.ndarray, best: Params, seed: int
) -> tuple[float, float]:
    space, policy, model = study._space, study._policy, study._model()
    surface, rng = model.posterior(), np.random.default_rng([policy.seed, seed])

    def response(params: Params, noise: float = 0.0) -> float:
        scaled = surface.mean_at(space.features(space.codes(params)[None])[None])[0] + noise
        return model.scaling.back(scaled, np.zeros(1))[0].item()

    def evaluate(params: Params) -> tuple[float, float]:
        return response(params, rng.normal(0, model.prior.noise.item() ** 0.5)), rng.choice(durations)

    replay = Study(
        dict(zip(space.names, space.factors, strict=True)) if space.table is None else space.table,
        policy.goal,
        Paper(**study._definition["paper"]) if study._definition["paper"] else "auto",
        workers,
        seed,
        policy.gp,
        forbidden=space.forbidden,
        repeats=policy.repeats,
    )
    clock = VirtualClock(evaluate, workers)
    run_loop(replay, clock, Limits(budget))
    if policy.goal == "map":
        return clock.now(), replay._model().predict(policy.reference)[1].mean()
    return clock.now(), max(policy.sign * (response(best) - response(replay.recommend().params)), 0)
