"""The paper's theory beside measurements on P1."""

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar

from almab._policy.algorithm1 import Paper
from almab._policy.region_bandit import partition
from almab._surrogate.posterior import Posterior
from almab.paper.claims import statistics, theory
from almab.paper.figures import style
from almab.paper.figures.tables import Table
from almab.paper.methods.almab_dc import almab_dc
from almab.paper.methods.engine import Plan
from almab.paper.notebook import Notebook
from almab.paper.problems import cases


def worker_counts(notebook: Notebook, settings: list[list[float]], budget: int) -> Table:
    """For each (p, alpha, beta): the printed K*, and the K that a numerical search finds."""
    rows, overshoots = [], []
    for model in settings:
        searched = minimize_scalar(theory.time_per_task, bounds=(1, 1e4), args=tuple(model), method="bounded").x
        printed = theory.printed_best_workers(*model)
        overshoots.append(printed / searched)
        row: dict[str, object] = dict(zip(("Serial p", "α", "β"), model, strict=True))
        row |= {
            "Printed K*": printed,
            "Numerical minimiser": searched,
            "Corrected formula": theory.best_workers(*model),
        }
        row["Time at printed / least"] = theory.time_per_task(printed, *model) / theory.time_per_task(
            searched, *model
        )
        rows.append(row | {"K† (mean cost 1)": theory.statistical_workers(budget, 1)})
    notebook.record("theory.kstar", statistics.exact(overshoots[0]))
    return notebook.table("theory_workers", rows)


def believer_equation(notebook: Notebook) -> Table:
    """On P1 after its corners, with three neighbours pending: the printed deflation, and the exact one."""
    prior, grid, pending = cases.polymer().setup.prior, cases.GRID, [1, 8, 9]
    assert prior is not None
    before = Posterior(prior, grid[cases.CORNERS]).at(grid[None]).variance[0]
    printed = before - (
        prior.covariance(grid, grid[pending])[0] ** 2 / (before[pending] + prior.noise.item())
    ).sum(1)
    exact = Posterior(prior, grid[np.append(cases.CORNERS, pending)][None]).at(grid[None]).variance[0]
    notebook.record("theory.believer", statistics.exact(printed.min()))
    return Table([{"Least variance, as printed": printed.min(), "Least variance, exact": exact.min()}])


class Decomposition:
    """Cumulative regret from the best grid point, after the corners, as layers are added."""

    def __init__(self, notebook: Notebook, workers: int, steps: int) -> None:
        self.notebook, self.workers, self.steps, self.case = (
            notebook,
            workers,
            np.arange(steps) + 1,
            cases.polymer(),
        )
        self.plain = self._regret(Paper("ucb", regions=1), 1)
        self.regions = self._regret(Paper("ucb", regions=workers), 1)
        self.delayed = self._regret(Paper("ucb", regions=1), workers)
        self.full = self._regret(Paper("ucb", regions=workers), workers)

    def _regret(self, options: Paper, workers: int) -> np.ndarray:
        runs = self.notebook.simulate(self.case, almab_dc(options), Plan(4 + len(self.steps), workers))
        return np.cumsum(self.case.truth.max() - self.case.true_values(runs.chosen[:, 4:]), axis=1)

    def results(self) -> Table:
        terms = {
            "Surrogate: one worker, no regions": self.plain,
            "Bandit: regions added": self.regions - self.plain,
            "Delay: workers added after the regions": self.full - self.regions,
            "Total": self.full,
            "Delay: workers added without regions": self.delayed - self.plain,
        }
        summed = (self.regions + self.delayed - self.plain)[:, -1]
        self.notebook.record("theory.additive", statistics.ratio(summed, self.full[:, -1]))
        self.notebook.record("theory.sublinear", statistics.bootstrap(self._exponent, self.full))
        rows = [
            {"Term": term, "Cumulative regret": statistics.mean(regret[:, -1])} for term, regret in terms.items()
        ]
        for row, regret in ((rows[0], self.plain), (rows[3], self.full)):
            row["Late growth exponent"] = statistics.bootstrap(self._exponent, regret)
        truth, labels = self.case.truth[0], partition(cases.GRID, self.workers)
        forced = truth.max() - np.mean([truth[labels == region].max() for region in np.unique(labels)])
        rows.append(
            {
                "Term": "Least possible, visiting regions equally",
                "Cumulative regret": statistics.exact(forced * len(self.steps)),
            }
        )
        return self.notebook.table("theory_decomposition", rows)

    def _exponent(self, regret: np.ndarray) -> float:
        """How the regret per step falls over the last half, plus one: 1 is linear growth, 0.5 a square root."""
        late = self.steps > len(self.steps) / 2
        return 1 + np.polyfit(np.log(self.steps[late]), np.log(np.diff(regret.mean(0), prepend=0)[late]), 1)[0]

    def _information(self) -> np.ndarray:
        """An upper bound on the information gain: greedy choice attains at least 1 - 1/e of it."""
        prior, gains = self.case.setup.prior, []
        assert prior is not None
        posterior = Posterior(prior, np.empty((1, 0, 2)), len(self.steps))
        for _ in self.steps:
            posterior.observe(np.zeros((1, posterior.n)))
            variance = posterior.at(cases.GRID[None]).variance[0]
            gains.append(np.log1p(variance.max() / prior.noise.item()) / 2)
            posterior.add(cases.GRID[[variance.argmax()]])
        return np.cumsum(gains) / (1 - 1 / np.e)

    def figure(self) -> Figure:
        figure, panels = style.panels(3, height=3.8)
        steps, prior, colour = self.steps, self.case.setup.prior, style.look(style.UCB)["color"]
        assert prior is not None
        sd = prior.variance.item() ** 0.5
        ucb = theory.ucb_bound(steps, self._information(), len(cases.GRID), sd**2 / prior.noise.item())
        terms = [
            ("Surrogate term", self.plain, ucb),
            ("Bandit term", self.regions - self.plain, theory.bandit_bound(steps, self.workers)),
            ("Delay term", self.full - self.regions, theory.delay_bound(steps, self.workers)),
        ]
        for axes, (title, regret, bound) in zip(panels, terms, strict=True):
            style.mean_band(axes, steps, regret, {"color": colour, "label": "Measured"})
            axes.plot(steps, sd * bound, "--", color="0.3", label="The paper's bound, scaled by the prior's sd")
            axes.set(xlabel="Evaluations after the corners", ylabel="Cumulative regret (points of yield)")
            axes.set_title(title, fontsize="medium")
        style.legend_below(figure)
        return self.notebook.figure("theory_regret", figure)
