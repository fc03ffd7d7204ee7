"""Tables and a figure from the stored replays of measured tables."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from almab.paper.claims import statistics
from almab.paper.claims.standing import by_problem, standing
from almab.paper.contests.tables import METHODS
from almab.paper.figures import style
from almab.paper.figures.style import AUTO
from almab.paper.figures.tables import Table
from almab.paper.notebook import Notebook
from almab.paper.problems.datasets import data_file
from almab.paper.problems.tables import HELD_OUT


class Replays:
    def __init__(self, notebook: Notebook) -> None:
        self.notebook = notebook
        runs = pd.read_csv(data_file("peers/tables.csv"))
        held_out = runs["problem"].isin(HELD_OUT)
        self.runs = {"tables": runs[~held_out], "held_out": runs[held_out]}

    def standing(self, group: str, score: str = "gap") -> Table:
        return self.notebook.table(f"peers_{group}_{score}", standing(self.runs[group], score, AUTO))

    def by_table(self, group: str) -> Table:
        return self.notebook.table(f"peers_{group}", by_problem(self.runs[group], "gap", AUTO))

    def honesty(self) -> Table:
        ours = pd.concat(self.runs.values()).query("method == @AUTO").groupby("problem", sort=False)
        shares = ours[["covered at 20", "covered at 40", "recommendation covered", "suspect"]].mean()
        return self.notebook.table("peers_intervals", shares.reset_index().rename(columns=str.capitalize))

    def fronts(self) -> Table:
        runs = pd.read_csv(data_file("peers/fronts.csv"))
        rows = by_problem(runs, "hypervolume", AUTO, sign=-1)
        for row in rows:
            pair = runs[runs["problem"] == row["Problem"]].pivot(index="seed", columns="method").dropna()
            volume, cpu = pair["hypervolume"], pair["cpu_ms"].mean()
            lead = statistics.mean((volume[AUTO] - volume["BoTorch"]).to_numpy())
            row |= {"Shared seeds": len(pair), "Lead over BoTorch": lead, "CPU ratio": cpu[AUTO] / cpu["BoTorch"]}
        return self.notebook.table("peers_fronts", rows)

    def figure(self) -> Figure:
        figure, panels = style.panels(2, width=5.2, height=5.4)
        for axes, title, runs in zip(panels, ("Ten tables", "Six held out"), self.runs.values(), strict=True):
            tables = list(runs["problem"].unique())
            for offset, method in zip(np.linspace(-0.3, 0.3, len(METHODS)), METHODS, strict=True):
                look = {
                    "color": style.look(method)["color"],
                    "marker": "osD^x"[METHODS.index(method)],
                    "markersize": 4,
                }
                for table, gaps in runs[runs["method"] == method].groupby("problem")["gap"]:
                    mean = statistics.mean(gaps.to_numpy())
                    axes.errorbar(
                        mean.value, tables.index(table) + offset, xerr=mean.high - mean.value, label=method, **look
                    )
            axes.set(yticks=range(len(tables)), yticklabels=tables, ylim=(len(tables) - 0.5, -0.5), xlim=(0, None))
            axes.set_xlabel("Gap (share of best − median), 95% interval")
            axes.set_title(title, fontsize="medium")
        style.legend_below(figure)
        return self.notebook.figure("peers_tables", figure)
