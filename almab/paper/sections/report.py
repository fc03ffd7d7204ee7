"""Every claim with its verdict: a picture, a table and a page."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from almab._views.plots import canvas
from almab.paper.claims.verdicts import (
    NOT_COMPARABLE,
    NOT_REPRODUCED,
    RULE,
    VERDICTS,
    judge,
    load_measurements,
    readable,
)
from almab.paper.figures.tables import Table
from almab.paper.notebook import Notebook
from almab.paper.problems.datasets import PROJECT
from almab.paper.sections.takeaways import takeaways

_COLOURS = ("#0072B2", "#56B4E9", "#D55E00", "#882255", "#CCCCCC", "#FFFFFF")
_TITLES = {
    "01": "Framework",
    "02": "P1 response surface",
    "03": "P2 dose-response",
    "04": "P3 spatial sampling",
    "05": "C1 CIFAR-10",
    "06": "C2 airfoil",
    "07": "C3 HalfCheetah",
    "08": "Ablation",
    "09": "Sync against async",
    "10": "Scaling",
    "11": "Budget, rate and noise",
    "12": "GDSC",
    "13": "Meuse and Swiss rainfall",
    "14": "Theory",
    "15": "Gaussian mixture",
    "16": "Second generator",
}


class Report:
    """`results` is a folder that the other notebooks wrote to; by default the committed paper-scale one."""

    def __init__(self, notebook: Notebook, results: str = "") -> None:
        folder = Path(results).expanduser() if results else PROJECT / "figures"
        if not folder.is_dir():
            raise ValueError(f"results {str(folder)!r} is not a folder.")
        self.notebook, self.measurements = notebook, load_measurements(folder / "measurements")
        self.claims = judge(self.measurements)
        self.claims["section"] = self.claims["notebook"].str[:2].map(_TITLES)
        self._timed = self.claims["id"].str.startswith("surrogate.")  # these vary from run to run

    def counts(self) -> pd.DataFrame:
        counts = pd.crosstab(self.claims["section"], self.claims["verdict"])
        return counts.reindex(index=list(_TITLES.values()), columns=list(VERDICTS), fill_value=0)

    def tally(self) -> str:
        totals = "; ".join(f"{verdict}: **{count}**" for verdict, count in self.counts().sum().items() if count)
        return f"Of {len(self.claims)} claims, {totals}."

    def figure(self) -> Figure:
        counts = self.counts()
        figure, axes = canvas(size=(9, 5.6))
        left = pd.Series(0, counts.index)
        for (verdict, column), colour in zip(counts.items(), _COLOURS, strict=True):
            if column.any():
                label = f"{verdict} ({column.sum()})"
                bars = axes.barh(
                    counts.index, column, left=left, color=colour, edgecolor="0.3", linewidth=0.4, label=label
                )
                ink = "black" if colour in (_COLOURS[1], *_COLOURS[4:]) else "white"
                axes.bar_label(
                    bars, [count or "" for count in column], label_type="center", color=ink, fontsize="small"
                )
                left += column
        axes.set(xlabel="Claims of the paper", ylim=(len(counts) - 0.4, -0.6))
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
        return self.notebook.figure("verdicts", figure)

    def lessons(self) -> str:
        return "\n".join(f"{number}. {line}" for number, line in enumerate(takeaways(self.measurements), 1))

    def hypotheses(self) -> Table:
        return Table(readable(self.claims[self.claims["id"].str.fullmatch(r"[PC]\d\.H\d")].sort_values("id")))

    def open_choices(self) -> Table:
        changed = self.claims[self.claims["other readings"] != ""]
        return Table(changed[["claim", "reading", "verdict", "other readings"]].rename(columns=str.capitalize))

    def sections(self, notebooks: str, folded: bool, timed: bool | None = None) -> str:
        """Markdown: a table per section, linked to its notebook in the folder `notebooks`.

        `timed` keeps only the claims that rest on measured times, or only the others.
        """
        parts, chosen = [], self.claims if timed is None else self.claims[self._timed == timed]
        for (title, name), claims in chosen.groupby(["section", "notebook"], sort=False):
            link, judged = f"[{name}]({notebooks}{name}.ipynb)", claims[claims["verdict"] != NOT_COMPARABLE]
            failed = (judged["verdict"] == NOT_REPRODUCED).sum()
            if folded:
                parts.append(
                    _folded(f"{title}: {len(claims)} claims, {failed} not reproduced", f"From {link}.\n\n", claims)
                )
            else:
                parts.append(f"### {title}\n\nFrom {link}.\n\n{Table(readable(judged)).markdown()}")
                if len(rest := claims.drop(judged.index)):
                    parts.append(_folded(f"Numbers from the unpublished simulator: {len(rest)}", "", rest))
        return "\n\n".join(parts)

    def write(self) -> None:
        folder = self.notebook.folder
        Table(self.claims.drop(columns="supports")).numbers().to_csv(
            folder / "claims.csv", index=False, float_format="%.6g"
        )
        parts = [
            "# Which claims of ALMAB-DC hold?",
            self.tally(),
            "![Verdicts by section](fig_verdicts.png)",
            "## What to take from the paper",
            self.lessons(),
            "## The rule",
            RULE,
            "For a comparison, our figure is the mean advantage of the side that the paper favours.",
            "## Every claim",
            self.sections("../notebooks/", folded=False),
        ]
        (folder / "README.md").write_text("\n\n".join(part.strip() for part in parts) + "\n", encoding="utf-8")


def _folded(summary: str, preface: str, claims: pd.DataFrame) -> str:
    return f"<details><summary>{summary}</summary>\n\n{preface}{Table(readable(claims)).markdown()}\n\n</details>"
