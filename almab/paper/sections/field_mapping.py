"""Case P3: place readings so that a spatial field is left with the least variance."""

import math
from functools import cache, cached_property
from typing import Any

import numpy as np

from almab._policy.algorithm1 import Paper
from almab._policy.auto.mapping import plan_readings
from almab._surrogate.posterior import Posterior
from almab.paper.claims import scores, statistics
from almab.paper.contests.live import LiveRun
from almab.paper.figures.style import AUTO, UCB
from almab.paper.figures.tables import Table
from almab.paper.methods import baselines
from almab.paper.methods.almab_dc import almab_dc
from almab.paper.methods.engine import Method, Plan, Runs
from almab.paper.notebook import Notebook
from almab.paper.problems import cases
from almab.paper.problems.definitions import Case
from almab.paper.sections.design import DesignSection


class FieldMapping(DesignSection):
    name, loss_label, target = "P3", "Integrated posterior variance", 0.11

    def __init__(self, notebook: Notebook, case: Case, workers: list[int], budget: int = 30) -> None:
        super().__init__(notebook, workers)
        self.case, self.evaluations = case, budget
        self.ours = almab_dc(Paper("max_variance"))
        self.best_found = cache(self._best_found)

    def budget(self, workers: int) -> int:
        return 4 + workers * ((self.evaluations - 4) // workers)

    def baselines(self) -> dict[str, Method]:
        return {
            "LHS": baselines.latin_hypercube,
            "Random": baselines.random_choice,
            "Greedy Max-Variance": almab_dc(Paper("max_variance", regions=1)),
            "Greedy IPV": almab_dc(Paper("ipv", regions=1)),
        }

    def loss(self, runs: Runs) -> np.ndarray:
        return scores.integrated_variance(self.case.setup, runs.chosen)

    @cached_property
    def finals(self) -> dict[str, np.ndarray]:
        return {name: self.loss(runs)[:, -1] for name, runs in self.sequential.items()}

    def _best_found(self, readings: int, starts: int = 40) -> float:
        """The least IPV that exchange search finds, corners fixed. A search, not a proof."""
        setup, rng, designs = self.case.setup, np.random.default_rng(0), []
        assert setup.prior is not None
        posterior = Posterior(setup.prior, cases.GRID[cases.CORNERS])
        free = np.setdiff1d(np.arange(len(cases.GRID)), cases.CORNERS)
        for order in (rng.permutation(free) for _ in range(starts)):
            start = list(range(readings - 4))
            plan = plan_readings(posterior, cases.GRID[order], cases.GRID, len(start), False, start)
            designs.append([*cases.CORNERS[0], *order[plan]])
        return float(scores.integrated_variance(setup, np.array(designs))[:, -1].min())

    def fewest_rounds(self, workers: int) -> dict[str, Any]:
        needed = next((n for n in range(16, self.evaluations + 1) if self.best_found(n) <= self.target), None)
        if needed is None or needed == 16:
            return {}
        nearly = self.best_found(needed - 1)
        note = f"Exchange search (not a proof) needs {needed} readings; with one fewer its best is {nearly:.3f}."
        return {"floor": math.ceil((needed - 4) / workers), "note": note}

    def results(self, with_auto: bool = True) -> Table:
        """Under a fixed GP the design of `auto` does not depend on the readings, so one run gives it."""
        finals, found = dict(self.finals), statistics.against_all(self.finals, UCB)
        if with_auto:
            live = LiveRun(self.case, Plan(self.evaluations), self.notebook.streams, "map", knows_prior=True)
            finals[f"{AUTO} (extra)"] = self.loss(live.over(self.notebook.jobs, 1)[0])[:, -1]
        rows = []
        for name, final in finals.items():
            gain = found.get(name)
            self.notebook.record(f"P3.ipv.{name}", statistics.median(final))
            row = {
                "Method": name,
                "R": len(final),
                "Median IPV": statistics.median(final),
                "Sd": final.std().round(10),
            }
            rows.append(
                row | ({"Advantage of ALMAB-DC": gain, "Effect size": gain.effect, "p": gain.p} if gain else {})
            )
            if gain:
                self.notebook.record(f"P3.beats.{name}", gain)
        rows.append(
            {
                "Method": "Best found by exchange search",
                "R": 1,
                "Median IPV": statistics.exact(self.best_found(self.evaluations)),
            }
        )
        self.notebook.record("P3.H2", statistics.weakest(found[name] for name in ("LHS", "Random")))
        same = self.sequential["Greedy IPV"].chosen[0, 4:] == self.sequential[UCB].chosen[0, 4:]
        self.notebook.record("P3.equivalent", statistics.exact(same.mean()))
        return self.notebook.table("caseP3", rows)

    def draw_problem(self, axes: Any) -> None:
        edge = 1 / 14
        field = axes.imshow(
            self.case.truth[0].reshape(8, 8).T,
            origin="lower",
            extent=(-edge, 1 + edge) * 2,
            cmap="cividis",
            aspect="auto",
        )
        axes.figure.colorbar(field, label="One draw of the field")
        axes.plot(*cases.GRID[self.sequential[UCB].chosen[0, 4:]].T, "o", mfc="white", mec="black", markersize=5)
        axes.plot(*cases.GRID[cases.CORNERS[0]].T, "s", mfc="black", mec="white")
        axes.set(xlabel="$s_1$ (unit square)", ylabel="$s_2$ (unit square)")
