"""Cases P1 and P2: find the best setting from noisy readings."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from almab._policy.algorithm1 import Paper
from almab.paper.claims import scores, statistics
from almab.paper.contests.live import LiveRun
from almab.paper.figures.style import AUTO, UCB
from almab.paper.figures.tables import Table
from almab.paper.methods import baselines
from almab.paper.methods.almab_dc import almab_dc
from almab.paper.methods.d_optimal import d_optimal, gaussian_peak, two_logistics
from almab.paper.methods.engine import Method, Plan, Runs
from almab.paper.notebook import Notebook
from almab.paper.problems import cases, surfaces
from almab.paper.problems.definitions import Case
from almab.paper.sections.design import DesignSection


class OptimumFinding(DesignSection):
    optimum: float
    plain_name: str  # the paper's name for GP-UCB without the bandit
    model_based: Method

    def __init__(self, notebook: Notebook, case: Case, workers: list[int], beta: float) -> None:
        super().__init__(notebook, workers)
        self.case, self.beta = case, beta
        self.ours = almab_dc(Paper("ucb", beta))

    def baselines(self) -> dict[str, Method]:
        return {
            "Equal Spacing": baselines.equal_spacing,
            "Random": baselines.random_choice,
            "D-optimal": self.model_based,
            self.plain_name: almab_dc(Paper("ucb", self.beta, regions=1)),
        }

    def loss(self, runs: Runs) -> np.ndarray:
        return self.optimum - scores.visited(self.case, runs)

    def least_loss(self) -> dict[str, Any]:
        least = self.optimum - self.case.truth.max()
        return {"floor": least, "note": f"No candidate has a regret below {least:.3f}."} if least > 1e-9 else {}

    @cached_property
    def regrets(self) -> dict[str, dict[str, np.ndarray]]:
        """method -> kind of regret -> a value per replicate."""
        return {
            name: scores.final_regrets(self.case, runs, self.optimum) for name, runs in self.sequential.items()
        }

    def results(self, auto_replicates: int = 0) -> Table:
        """`auto` is an extra row: it fits its own hyperparameters, and its recommendation is its own."""
        regrets = dict(self.regrets)
        if auto_replicates:
            live = LiveRun(self.case, Plan(self.budget(1)), self.notebook.streams)
            runs, best = live.over(self.notebook.jobs, auto_replicates)
            own = {"recommended": self.optimum - self.case.truth[0, best]}
            regrets[f"{AUTO} (extra)"] = scores.final_regrets(self.case, runs, self.optimum) | own
        rows = []
        for name, kinds in regrets.items():
            row = {"Method": name, "R": len(kinds["visited"])}
            for kind, regret in kinds.items():
                row[f"Median regret, {kind}"] = statistics.median(regret)
                self.notebook.record(
                    f"{self.name}.regret.{name}", statistics.median(regret), kind, **self.least_loss()
                )
            row["Sd, visited"] = float(kinds["visited"].std().round(12))
            for kind, regret in kinds.items():
                row[f"Success, {kind}"] = statistics.share(regret <= self.target)
                self.notebook.record(f"{self.name}.success.{name}", statistics.share(regret <= self.target), kind)
            rows.append(row)
        return self.notebook.table(f"case{self.name}", rows)

    def significance(self) -> Table:
        rows = []
        for kind in scores.REGRETS:
            found = statistics.against_all({name: kinds[kind] for name, kinds in self.regrets.items()}, UCB)
            for name, gain in found.items():
                self.notebook.record(f"{self.name}.beats.{name}", gain, kind)
                rows.append(
                    {
                        "Regret": kind,
                        "Against": name,
                        "Mean advantage": gain,
                        "Effect size": gain.effect,
                        "p": gain.p,
                    }
                )
            others = [gain for name, gain in found.items() if name != self.plain_name]
            self.notebook.record(f"{self.name}.H2", statistics.weakest(others), kind)
        return self.notebook.table(f"case{self.name}_tests", rows)

    def open_choices(self) -> Table:
        """ALMAB-DC and Random again, under the other reading of each choice that the paper leaves open."""
        setup, rows = self.case.setup, []
        other_mean = ("prior mean zero", 0.0) if setup.mean is None else ("prior mean of the readings", None)
        variants = [
            (other_mean[0], UCB, self.ours, replace(setup, mean=other_mean[1])),
            ("no repeats", UCB, self.ours, replace(setup, repeats=False)),
            ("no repeats", "Random", baselines.random_choice, replace(setup, repeats=False)),
        ]
        for choice, name, method, changed in variants:
            regret = self.loss(
                self.notebook.simulate(replace(self.case, setup=changed), method, Plan(self.budget(1)))
            )[:, -1]
            middle, success = statistics.median(regret), statistics.share(regret <= self.target)
            self.notebook.record(f"{self.name}.regret.{name}", middle, choice, **self.least_loss())
            self.notebook.record(f"{self.name}.success.{name}", success, choice)
            rows.append(
                {"Choice": choice, "Method": name, "Median regret, visited": middle, "Success, visited": success}
            )
        return self.notebook.table(f"case{self.name}_choices", rows)


class Polymer(OptimumFinding):
    name, plain_name, loss_label = "P1", "Sequential BO", "Visited regret (points of yield)"
    optimum, target = 88.0, 1.0

    def __init__(
        self, notebook: Notebook, case: Case, workers: list[int], budget: int = 20, beta: float = 2.0
    ) -> None:
        super().__init__(notebook, case, workers, beta)
        self.evaluations = budget
        # A peak of any plausible height in the middle, as wide as the GP's length-scale.
        self.model_based = d_optimal(gaussian_peak, (70, 10, 0.5, 0.5, 1.7, 1.7), (50, 15, 0.25, 0.25, 1, 1))

    def budget(self, workers: int) -> int:
        return self.evaluations

    def significance(self) -> Table:
        ours, plain = (self.regrets[name]["visited"] <= self.target for name in (UCB, self.plain_name))
        same = "With one worker there is one region, so the two are the same algorithm."
        self.notebook.record("P1.gap", statistics.mean(1.0 * ours - plain), floor=0, ceiling=0, note=same)
        reached = (self.loss(self.sequential[UCB]) > self.target).sum(1) + 1.0
        self.notebook.record("P1.evaluations", statistics.median(np.where(ours, reached, np.inf)))
        return super().significance()

    def draw_problem(self, axes: Any) -> None:
        unit = np.linspace(0, 1, 101)
        surface = axes.contourf(
            180 + 60 * unit, 0.5 + 3 * unit, surfaces.polymer_yield(*np.meshgrid(unit, unit)), 9, cmap="cividis"
        )
        axes.figure.colorbar(surface, label="Yield (%)")
        temperature, catalyst = (cases.GRID * [60, 3] + [180, 0.5]).T
        axes.plot(temperature, catalyst, ".", color="white", markersize=2)
        axes.plot(
            temperature[cases.CORNERS[0]], catalyst[cases.CORNERS[0]], "o", mfc="white", mec="black", clip_on=False
        )
        axes.plot(204, 2.3, "*", color="black", markersize=12)
        axes.set(xlabel="Temperature (°C)", ylabel="Catalyst (g/L)")


class DoseFinding(OptimumFinding):
    name, plain_name, loss_label = "P2", "Pure BO", "Visited regret (net benefit)"
    log_below = 0.01

    def __init__(
        self, notebook: Notebook, case: Case, workers: list[int], rounds: int = 10, beta: float = 2.0
    ) -> None:
        super().__init__(notebook, case, workers, beta)
        self.rounds, self.optimum = rounds, float(case.truth.max())
        self.target = 0.005  # the paper sets none; this admits the best dose and the next best
        # Efficacy and toxicity rising at one and two thirds of the range.
        self.model_based = d_optimal(two_logistics, (8 / 3, 16 / 3, 0, 0), (2, 2, 1, 1))
        notebook.record("P2.optimum", statistics.exact(self.optimum))
        notebook.record("P2.dose", statistics.exact(cases.DOSES[case.truth.argmax()]))

    def budget(self, workers: int) -> int:
        return self.case.given.shape[1] + self.rounds * workers

    def scaling(self) -> Table:
        if 4 in self.parallel:
            many, one = (self.loss(self.parallel[count])[:, -1] for count in (4, 1))
            self.notebook.record("P2.more", statistics.advantage(many, one))
        if 8 in self.parallel:
            spread = statistics.bootstrap(
                lambda x: np.ptp(np.quantile(x, [0.25, 0.75])), self.loss(self.parallel[8])[:, -1]
            )
            self.notebook.record("P2.iqr.K8", spread)
        return super().scaling()

    def draw_problem(self, axes: Any) -> None:
        dose = np.linspace(0, 8, 161)
        axes.plot(dose, surfaces.efficacy(dose), "--", color="0.4", label="Efficacy")
        axes.plot(dose, surfaces.toxicity(dose), ":", color="0.4", label="Toxicity")
        axes.plot(dose, surfaces.net_benefit(dose), color="black", label="Net benefit")
        axes.plot(cases.DOSES[self.case.truth.argmax()], self.optimum, "*", color="black", markersize=12)
        axes.set(xlabel="Dose (arbitrary units)", ylabel="Probability, or net benefit")
        axes.legend(frameon=False, loc="lower right", fontsize="small")
