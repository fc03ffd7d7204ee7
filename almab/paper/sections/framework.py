"""The loop at work: step by step on P2, and live on Ray."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from almab._policy.region_bandit import partition
from almab._space.factors import Real
from almab._surrogate.options import GP
from almab._surrogate.posterior import Posterior
from almab._views.plots import BLUE, ORANGE, draw_timeline
from almab._views.study import Study
from almab.paper.claims import statistics
from almab.paper.figures import style
from almab.paper.figures.tables import Table
from almab.paper.jobs import release_ray, shared_ray
from almab.paper.methods.almab_dc import almab_dc
from almab.paper.methods.engine import Plan
from almab.paper.methods.peers.optuna import OptunaPeer
from almab.paper.methods.peers.study import RandomPeer
from almab.paper.methods.stepwise import drive
from almab.paper.notebook import Notebook
from almab.paper.problems import cases
from almab.paper.problems.definitions import Task
from almab.paper.problems.sleeping_polymer import SleepingPolymer


def optuna_is_asynchronous(notebook: Notebook, workers: int = 4) -> bool:
    """Tell the newest of several running trials, and ask again at once."""
    peer = OptunaPeer(Task({"x": Real(0, 1)}, 30, workers), notebook.streams.seed, "TPESampler")
    asked = [peer.ask()[0]["x"] for _ in range(workers)]
    for _ in range(20):
        peer.tell(len(asked) - 1, -((asked[-1] - 0.3) ** 2))
        asked.append(peer.ask()[0]["x"])
    went_on = len(set(asked)) == len(asked)
    notebook.record("framework.optuna", statistics.exact(not went_on))
    return went_on


def steps(notebook: Notebook, workers: int) -> Figure:
    case, doses = cases.dose_finding(), cases.DOSES
    assert case.setup.prior is not None
    runs = notebook.simulate(case, almab_dc(), Plan(4 + 4 * workers, workers), replicates=1)
    chosen, values, finished = runs.chosen[0], runs.values[0], runs.finished[0]
    labels = partition(case.setup.features, workers)
    figure, panels = style.panels(3, 2, height=2.9, sharex=True, sharey=True)
    for axes, step in zip(panels.flat, np.linspace(4, len(chosen) - 1, 6).astype(int), strict=True):
        now = np.sort(finished[:step])[max(step - workers, 3)]
        done, sent = finished[:step] <= now, doses[chosen[:step]]
        posterior = Posterior(case.setup.prior, sent[None, :, None])
        posterior.observe(np.where(done, values[:step], np.nan)[None])
        (mean,), (variance,) = posterior.moments(case.setup.features[None])
        region = doses[labels == labels[chosen[step]]]
        axes.axvspan(region[0] - 0.125, region[-1] + 0.125, color="0.92", label="Chosen region")
        axes.plot(doses, case.truth[0], "k:", label="Truth")
        axes.plot(doses, mean, color=BLUE, label="Mean ± √β sd")
        axes.fill_between(
            doses, mean - np.sqrt(2 * variance), mean + np.sqrt(2 * variance), color=BLUE, alpha=0.2, linewidth=0
        )
        axes.plot(sent[done], values[:step][done], "ko", markersize=4, label="Result")
        axes.plot(
            sent[~done], mean[chosen[:step]][~done], "o", mfc="white", mec="black", label="Pending, believed"
        )
        axes.plot(
            doses[chosen[step]],
            (mean + np.sqrt(2 * variance))[chosen[step]],
            "v",
            color=ORANGE,
            markersize=9,
            label="Next",
        )
        axes.set(xlabel="Dose", ylabel="Net benefit")
        axes.set_title(f"Evaluation {step + 1}, time {now:.1f}", fontsize="medium")
        axes.label_outer()
    style.legend_below(figure)
    return notebook.figure("loop_steps", figure)


class LiveComparison:
    """Algorithm 1 on real Ray actors, waiting for any and waiting for all."""

    def __init__(
        self, notebook: Notebook, workers: int, budget: int, seconds: float, surrogate: GP | None = None
    ) -> None:
        self.notebook, self.workers = notebook, workers
        shared_ray(notebook.jobs.ray_address)
        objective, self.trials = SleepingPolymer(seconds), {}
        for variant in ("Async", "Sync"):
            study = self._study(surrogate).run(objective, budget, synchronous=variant == "Sync", progress=False)
            self.trials[variant] = study.to_frame()
        self._objective = objective
        release_ray()

    def _study(self, surrogate: GP | None) -> Study:
        space = {"temperature": Real(0, 1), "catalyst": Real(0, 1)}
        return Study(
            space,
            method="paper",
            workers=self.workers,
            seed=self.notebook.streams.seed,
            surrogate=surrogate,
            repeats=False,
        )

    def _predicted(self, trials: pd.DataFrame, synchronous: bool) -> float:
        """The virtual clock, given the durations that the objective was set to take."""
        planned = iter(map(self._objective.outcome, trials[["temperature", "catalyst"]].to_dict("records")))
        task = Task({"x": Real(0, 1)}, len(trials), self.workers)
        return max(
            drive(RandomPeer, task, lambda *_: next(planned), self.notebook.streams, 0, synchronous).finished
        )

    def timings(self) -> Table:
        rows = []
        for variant, trials in self.trials.items():
            elapsed = (trials["finished"].max() - trials["started"].min()).total_seconds()
            predicted = self._predicted(trials, variant == "Sync")
            row = {
                "Variant": variant,
                "Trials": len(trials),
                "Elapsed (s)": elapsed,
                "Virtual clock (s)": predicted,
            }
            rows.append(
                row
                | {"Ratio": elapsed / predicted, "Workers busy": trials["duration"].sum() / self.workers / elapsed}
            )
        return self.notebook.table("live_ray", rows)

    def figure(self) -> Figure:
        figure, panels = style.panels(1, 2, width=9, height=2.1, sharex=True)
        for axes, (variant, trials) in zip(panels, self.trials.items(), strict=True):
            draw_timeline(axes, trials, style.look(variant)["color"], ("s", 1))
            axes.set_title(variant, fontsize="medium")
        return self.notebook.figure("live_ray", figure)
