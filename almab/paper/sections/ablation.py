"""Take the bandit and the surrogate away in turn."""

from dataclasses import replace
from functools import cached_property

import pandas as pd
from matplotlib.figure import Figure

from almab._policy.algorithm1 import Paper
from almab.paper.claims import statistics
from almab.paper.contests.computational import CASES, TPE, Contest
from almab.paper.figures import style
from almab.paper.figures.tables import Table
from almab.paper.methods.almab_dc import almab_dc
from almab.paper.methods.engine import Method
from almab.paper.notebook import Notebook
from almab.paper.sections.computational import draw_shortfall


class Ablation:
    def __init__(self, notebook: Notebook, workers: int, peer_replicates: int) -> None:
        if workers < 2:
            raise ValueError(
                "workers must be at least 2: with one worker there is one region, and no bandit to remove."
            )
        variants: dict[str, Method | str] = {
            "Full": style.UCB,
            "No MAB": almab_dc(Paper("ucb", bandit="random")),
            "No AL": almab_dc(guided=False),
            "Full, M = 4K": almab_dc(Paper("ucb", regions=4 * workers)),
            "No MAB, M = 4K": almab_dc(Paper("ucb", regions=4 * workers, bandit="random")),
            "No regions": almab_dc(Paper("ucb", regions=1)),
            TPE: TPE,
        }
        self.notebook = notebook
        self.contests = {name: Contest.of(notebook, name, workers, peer_replicates) for name in CASES}
        self.curves = {
            name: {variant: contest.curves(method) for variant, method in variants.items()}
            for name, contest in self.contests.items()
        }

    def results(self) -> Table:
        rows: dict[str, dict[str, object]] = {}
        for name, contest in self.contests.items():
            for variant, curves in self.curves[name].items():
                best = statistics.mean(contest.final(curves))
                self.notebook.record(f"ablation.{name}.{variant}", best)
                row = rows.setdefault(variant, {"Variant": variant, "R": best.replicates})
                row[f"{name}: {contest.response.lower()}"] = best
        return self.notebook.table("ablation", list(rows.values()))

    @cached_property
    def _answers(self) -> pd.DataFrame:
        questions = {
            "bandit": ("Does the bandit beat random regions (M = K)?", "Full", "No MAB"),
            "many": ("Does the bandit beat random regions (M = 4K)?", "Full, M = 4K", "No MAB, M = 4K"),
            "regions": ("Do regions beat no regions?", "Full", "No regions"),
            "finer": ("Do more regions help?", "Full, M = 4K", "Full"),
            "surrogate": ("Does the surrogate help?", "Full", "No AL"),
            "more": ("Does the surrogate matter more than the bandit?", "No MAB", "No AL"),
            "optuna": ("Does the bandit alone beat Optuna?", "No AL", TPE),
        }
        rows = []
        for key, (question, first, second) in questions.items():
            for name, curves in self.curves.items():
                gain = statistics.advantage(-curves[first].best[:, -1], -curves[second].best[:, -1])
                gain = replace(gain, p=min(1.0, gain.p * len(self.curves)))  # Bonferroni, over the cases
                self.notebook.record(f"ablation.{key}.{name}", gain)
                clear = gain.p < 0.05
                answer = "no clear difference" if not clear else "yes" if gain.effect > 0 else "no, worse"
                rows.append(
                    {
                        "Question": question,
                        "Case": name,
                        "Advantage": gain,
                        "Effect size": gain.effect,
                        "p": gain.p,
                        "Answer": answer,
                    }
                )
        return pd.DataFrame(rows)

    def contrasts(self) -> Table:
        return self.notebook.table("ablation_tests", self._answers)

    def effects(self) -> Figure:
        import seaborn

        sizes = self._answers.pivot_table("Effect size", "Question", "Case", sort=False)
        figure, axes = style.panels(1, width=8, height=3.6)
        scale = {"label": "Rank-biserial effect (above 0: yes)"}
        seaborn.heatmap(sizes, vmin=-1, vmax=1, cmap="RdBu", annot=True, fmt="+.2f", ax=axes, cbar_kws=scale)
        return self.notebook.figure("ablation_effects", figure)

    def figure(self) -> Figure:
        figure, panels = style.panels(3, height=3.8)
        for axes, (name, contest) in zip(panels, self.contests.items(), strict=True):
            draw_shortfall(axes, contest, self.curves[name])
            axes.set_title(name, fontsize="medium")
        style.legend_below(figure)
        return self.notebook.figure("ablation", figure)
