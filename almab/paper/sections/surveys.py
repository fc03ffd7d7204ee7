"""Meuse zinc and Swiss rainfall: choose a few real sites, and predict the rest."""

import numpy as np
from matplotlib.figure import Figure

from almab._policy.algorithm1 import Paper
from almab.paper.claims import scores, statistics
from almab.paper.contests.live import LiveRun
from almab.paper.figures import style
from almab.paper.figures.style import AUTO
from almab.paper.figures.tables import Table
from almab.paper.methods import baselines
from almab.paper.methods.almab_dc import almab_dc
from almab.paper.methods.engine import Plan, Runs
from almab.paper.notebook import Notebook
from almab.paper.problems.cases import Survey

PAPER_STARTS = 10
_EXTRA = f"{AUTO} (extra)"


class SurveySection:
    """RMSE and average posterior variance (APV) are over the sites not chosen, on the log scale."""

    def __init__(
        self, notebook: Notebook, name: str, survey: Survey, auto_replicates: int = 0, reading: str = ""
    ) -> None:
        self.notebook, self.name, self.survey, self.reading = notebook, name, survey, reading
        (self.prior,) = notebook.jobs.map(Survey.calibrated, [survey])
        count, plan = max(notebook.replicates, PAPER_STARTS), Plan(survey.budget)
        self.case = survey.case(self.prior, notebook.streams, max(count, auto_replicates))
        methods = {
            "Max-Variance": almab_dc(Paper("max_variance")),
            "Space-Filling": baselines.space_filling,
            "Random": baselines.random_choice,
        }
        self.runs = {method: notebook.simulate(self.case, rule, plan, count) for method, rule in methods.items()}
        if auto_replicates:
            for label, method in (("Greedy IPV", Paper("ipv")), (_EXTRA, "auto")):
                live = LiveRun(self.case, plan, notebook.streams, "map", method, knows_prior=True)
                self.runs[label] = live.over(notebook.jobs, auto_replicates)[0]
        self.losses = {method: self._losses(runs) for method, runs in self.runs.items()}

    def _losses(self, runs: Runs) -> dict[str, np.ndarray]:
        mean, variance = scores.final_belief(self.case.setup, runs)
        unseen = np.ones(mean.shape, bool)
        np.put_along_axis(unseen, runs.chosen, False, 1)
        return {
            "RMSE": np.sqrt(((mean - self.survey.response) ** 2).mean(1, where=unseen)),
            "APV": variance.mean(1, where=unseen),
        }

    def hyperparameters(self) -> dict[str, str | float]:
        prior = self.prior
        fitted = {
            "Variance": prior.variance,
            "Length-scale (km)": prior.lengthscale,
            "Noise variance": prior.noise,
        }
        return {
            "Data": f"{self.name} {self.reading}".strip(),
            **{name: value.item() for name, value in fitted.items()},
        }

    def results(self, label: str) -> Table:
        """The paper's ten starts, then all. Its numbers are judged on ten; its rankings on all."""
        rows = []
        for starts in (PAPER_STARTS, None):
            for method, losses in self.losses.items():
                row = {"Method": method, "Starts": len(losses["RMSE"][:starts])}
                for measure, loss in losses.items():
                    row[f"Median {measure}"] = statistics.median(loss[:starts])
                    if starts:
                        self.notebook.record(
                            f"{self.name}.{measure}.{method}", statistics.median(loss[:starts]), self.reading
                        )
                    shared = min(len(loss[:starts]), len(self.losses["Random"][measure]))
                    if method != "Random":
                        gain = statistics.advantage(
                            loss[:shared], self.losses["Random"][measure][:shared], paired=True
                        )
                        row[f"p ({measure} against Random)"] = gain.p
                        if not starts:
                            self.notebook.record(f"{self.name}.beats.{measure}.{method}", gain, self.reading)
                rows.append(row)
        for measure, winner, other in (
            ("RMSE", "Max-Variance", "Space-Filling"),
            ("APV", "Space-Filling", "Max-Variance"),
        ):
            lead = statistics.advantage(self.losses[winner][measure], self.losses[other][measure], paired=True)
            self.notebook.record(f"{self.name}.best.{measure}", lead, self.reading)
        return self.notebook.table(label, rows)

    def maps(self, label: str, response: str, size: tuple[float, float]) -> Figure:
        """The sites chosen from the first start."""
        shown = [method for method in self.runs if method != "Greedy IPV"]
        rows = 2 if size[0] > size[1] else 1
        figure, panels = style.panels(-(-len(shown) // rows), rows, *size, sharex=True, sharey=True)
        sites, given = self.survey.sites, self.survey.given
        for axes, method in zip(panels.flat, shown, strict=False):
            dots = axes.scatter(*sites.T, c=self.survey.response, s=12, cmap="cividis")
            chosen = sites[self.runs[method].chosen[0]]
            axes.plot(*chosen[:given].T, "s", mfc="none", mec="black", markersize=9, label="Given")
            axes.plot(*chosen[given:].T, "o", mfc="none", mec="#D55E00", mew=1.5, markersize=9, label="Chosen")
            axes.set(xlabel="East (km)", ylabel="North (km)", aspect="equal")
            axes.set_title(method, fontsize="medium")
            axes.label_outer()
        figure.colorbar(dots, ax=panels, label=response, shrink=0.7)
        style.legend_below(figure)
        return self.notebook.figure(label, figure)
