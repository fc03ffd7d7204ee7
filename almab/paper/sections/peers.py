"""Tables and a figure from the stored comparison with peers on synthetic problems."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from almab._checks import one_of
from almab.paper.claims import statistics
from almab.paper.claims.standing import by_problem, standing
from almab.paper.contests.synthetic import MAKERS, OPTUNA_GP, measure_all
from almab.paper.figures import style
from almab.paper.figures.style import AUTO
from almab.paper.figures.tables import Table
from almab.paper.jobs import release_ray
from almab.paper.notebook import Notebook
from almab.paper.problems.datasets import PROJECT
from almab.paper.problems.further import further_problems
from almab.paper.problems.synthetic import problems

_RULES = {"own": "own recommendation", "same": "best reading"}


class PeerResults:
    def __init__(self, notebook: Notebook, folder: Path) -> None:
        self.notebook, self.folder = notebook, folder
        self.runs = pd.read_csv(folder / "runs.csv")
        self.problems = list(self.runs["problem"].unique())

    @classmethod
    def of(cls, notebook: Notebook, rerun: bool, workers: int) -> "PeerResults":
        one_of("rerun", rerun, (False, True))
        folder = PROJECT / "data" / "peers"
        if rerun:
            measure_all(notebook.jobs, folder, workers, notebook.streams.seed, notebook.replicates)
            release_ray()
        return cls(notebook, folder)

    def provenance(self) -> str:
        record = json.loads((self.folder / "record.json").read_text())
        versions = ", ".join(f"{name} {record['versions'][name]}" for name in ("optuna", "botorch", "torch"))
        return "From `{command}` with seed {seed} and K = {workers}, on {machine}; ".format(**record) + versions

    def _sample(self, problem: str, method: str, column: str) -> np.ndarray:
        return self.runs[(self.runs["problem"] == problem) & (self.runs["method"] == method)][column].to_numpy()

    def regrets(self, rule: str) -> Table:
        runs = self.runs.rename(columns={"replicate": "seed"})
        return self.notebook.table(f"peers_{rule}", by_problem(runs, rule, AUTO))

    def standing(self, rule: str) -> Table:
        """Regrets as shares of a random setting's, so that problems can be averaged."""
        units = {name: problem.median_regret for name, problem in (problems() | further_problems()).items()}
        runs = self.runs.rename(columns={"replicate": "seed"}).assign(
            gap=self.runs[rule] / self.runs["problem"].map(units)
        )
        return self.notebook.table(
            "peers" if rule == "own" else f"peers_standing_{rule}", standing(runs, "gap", AUTO)
        )

    def right_on_p1(self) -> Table:
        rows = [
            {"Method": method}
            | {
                f"Right, by {label}": statistics.share(self._sample("P1", method, rule) < 1e-9)
                for rule, label in _RULES.items()
            }
            for method in MAKERS
        ]
        return self.notebook.table("peers_P1", rows)

    def speed(self) -> Table:
        speed = pd.read_csv(self.folder / "speed.csv").rename(columns={"problem": "Problem", "results": "Results"})
        speed["Ratio"] = speed[AUTO] / speed[OPTUNA_GP]
        return self.notebook.table(
            "peers_speed", speed.rename(columns={name: f"{name}, CPU ms" for name in MAKERS})
        )

    def figure(self) -> Figure:
        figure, panels = style.panels(3, 4, width=3.8, height=2.4, sharey=True)
        shown = [*((problem, problem, "own", "Regret (response units)") for problem in self.problems)]
        shown.append(("Cost on Hartmann-6", "Hartmann-6", "cpu_ms", "CPU per suggestion (ms)"))
        for axes, (title, problem, column, label) in zip(panels.flat, shown, strict=False):
            for position, method in enumerate(MAKERS):
                estimate = statistics.bootstrap(np.mean, self._sample(problem, method, column))
                colour = style.look(method)["color"]
                axes.plot([estimate.low, estimate.high], [-position] * 2, color=colour)
                axes.plot(estimate.value, -position, "o", color=colour)
            axes.set(xscale="log", xlabel=label, yticks=-np.arange(len(MAKERS)), yticklabels=list(MAKERS))
            axes.tick_params(axis="x", which="minor", labelbottom=False)
            low, high = np.log10(axes.get_xlim())
            axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
            axes.set_title(title, fontsize="medium")
        return self.notebook.figure("peers", figure)
