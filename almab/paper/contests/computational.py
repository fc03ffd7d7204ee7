"""The six methods of cases C1 to C3 on one benchmark: same budget, workers, clock and noise."""

from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from almab._checks import whole
from almab._policy.algorithm1 import Paper
from almab.paper.claims import scores
from almab.paper.claims.curves import Curves, stepwise_curves
from almab.paper.figures.style import TS, UCB
from almab.paper.methods import baselines, stepwise
from almab.paper.methods.almab_dc import almab_dc
from almab.paper.methods.engine import Method, Plan, Runs, blocks
from almab.paper.methods.peers.bohb import BohbPeer
from almab.paper.methods.peers.optuna import OptunaPeer
from almab.paper.notebook import Notebook
from almab.paper.problems.datasets import data_file
from almab.paper.problems.measured import Benchmark, load_benchmark

TPE = "Optuna (TPE)"
METHODS = ("Grid", "Random", "BOHB", TPE, TS, UCB)
_STEPWISE: dict[str, stepwise.Maker] = {"BOHB": BohbPeer, TPE: partial(OptunaPeer, sampler="TPESampler")}
_BATCHED: dict[str, Method] = {
    "Grid": baselines.grid_search,
    "Random": baselines.random_choice,
    TS: almab_dc(Paper("thompson", bandit="thompson")),
    UCB: almab_dc(),
}
# file, goal, budget, and the response's name
CASES = {
    "C1": ("nasbench201.csv.gz", "maximize", 60, "Validation accuracy"),
    "C2": ("airfoil.csv", "minimize", 50, "Drag coefficient"),
    "C3": ("halfcheetah.csv", "maximize", 50, "Return"),
}


@dataclass(frozen=True)
class Contest:
    """`peer_replicates` is for Optuna and BOHB, which cannot be batched."""

    notebook: Notebook
    name: str
    benchmark: Benchmark
    plan: Plan
    response: str
    peer_replicates: int

    @classmethod
    def of(
        cls,
        notebook: Notebook,
        name: str,
        workers: int,
        peer_replicates: int = 2,
        table: str = "",
        goal: str = "",
        budget: int = 0,
    ) -> "Contest":
        file, usual_goal, usual_budget, response = CASES[name]
        benchmark = load_benchmark(Path(table) if table else data_file(file), goal or usual_goal)
        plan = Plan(budget or usual_budget, whole("workers", workers, least=1))
        return cls(
            notebook,
            name,
            benchmark,
            plan,
            "Value" if table else response,
            whole("peer_replicates", peer_replicates, least=2),
        )

    def runs(self, method: Method, **streams: Any) -> Runs:
        return self.notebook.simulate(self.benchmark.case, method, self.plan, **streams)

    def curves(self, method: str | Method, **streams: Any) -> Curves:
        if isinstance(method, str) and method in _STEPWISE:
            job = partial(
                stepwise_curves,
                _STEPWISE[method],
                self.benchmark,
                self.plan,
                replace(self.notebook.streams, **streams),
            )
            parts = [
                part for block in self.notebook.jobs.map(job, blocks(self.peer_replicates, 5)) for part in block
            ]
            return Curves(
                *(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Curves))
            )
        case, runs = (
            self.benchmark.case,
            self.runs(_BATCHED[method] if isinstance(method, str) else method, **streams),
        )
        regret = np.cumsum(case.truth.max() - case.true_values(runs.chosen), axis=1)
        return Curves(scores.best_observed(case, runs), regret, runs.finished.max(1))

    def all_curves(self, **streams: Any) -> dict[str, Curves]:
        return {method: self.curves(method, **streams) for method in METHODS}

    def final(self, curves: Curves) -> np.ndarray:
        """In the table's own units and sign."""
        return self.benchmark.sign * curves.best[:, -1]

    def shortfall(self, curves: Curves) -> np.ndarray:
        """Of the best so far from the benchmark's optimum, (R, N)."""
        return self.benchmark.truth.max() - curves.best

    @property
    def time_unit(self) -> str:
        return "mean durations" if self.benchmark.case.durations is None else "s"
