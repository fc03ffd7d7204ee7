"""The report: the paper's main claims first, then every one. All its words are chosen by the verdicts."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from almab._views.plots import canvas
from almab.paper.claims import verdicts
from almab.paper.claims.statistics import short
from almab.paper.claims.verdicts import (
    CLOSE,
    DEPENDS,
    HOLDS,
    NOT_ATTAINABLE,
    NOT_REPRODUCED,
    NOT_RUN,
    REPRODUCED,
    VERDICTS,
    Measurements,
)
from almab.paper.figures.tables import Table
from almab.paper.notebook import PAPER_SCALE

_COLOURS = dict(zip(VERDICTS, ("#0072B2", "#9FD3F2", "#F0E442", "#D55E00", "#882255", "#FFFFFF"), strict=True))
_PUBLISHED = "variance (the paper's)"
_MARKS = {REPRODUCED: "o", CLOSE: "s", NOT_REPRODUCED: "X"}


def results_folder(results: str) -> Path:
    folder = Path(results).expanduser() if results else PAPER_SCALE
    if not folder.is_dir():
        raise ValueError(f"results {str(folder)!r} is not a folder.")
    return folder


def _title(notebook: str) -> str:
    return notebook.replace("_", " ")


def _groups(claims: pd.DataFrame) -> list[tuple[pd.Series, pd.DataFrame]]:
    """Each headline with its claims, labelled by the parts of their ids that tell them apart."""
    groups = []
    for _, headline in verdicts.headlines().iterrows():
        members = claims[claims.index.str.fullmatch(headline["claims"])]
        parts = [id.split(".") for id in members.index]
        shared = set.intersection(*map(set, parts))
        labels = [" ".join(part for part in each if part not in shared) for each in parts]
        groups.append((headline, members.assign(label=labels)))
    return groups


def _turning(claims: pd.DataFrame) -> str:
    return ", ".join(dict.fromkeys(filter(None, ", ".join(claims["depends on"]).split(", "))))


def finding(members: pd.DataFrame) -> str:
    """At our defaults, and then the open choices that turn any case."""
    if (members["verdict"] == NOT_RUN).any():
        return "Not run"
    holds = members["at our defaults"].isin(HOLDS) & (members["verdict"] != NOT_ATTAINABLE)
    mostly = holds.mean() >= 0.5
    exceptions = ", ".join(members["label"][holds != mostly])
    found = ("**Holds**" if mostly else "**Not reproduced**") + f", except for {exceptions}" * bool(exceptions)
    turned = [
        f"{row['label']} ({row['depends on']})" for _, row in members.iterrows() if row["verdict"] == DEPENDS
    ]
    return found + f". Depends on an unstated choice: {', '.join(turned)}" * bool(turned)


def _sureness(members: pd.DataFrame) -> str:
    parts = []
    for measure, rows in members[members["verdict"] != NOT_RUN].groupby("measure", sort=False):
        values, half = [each.value for each in rows["ours"]], max((e.high - e.low) / 2 for e in rows["ours"])
        span = " to ".join(dict.fromkeys(f"{end(values):.2f}" for end in (min, max)))
        parts.append(f"{measure} {span}" + (f" (±{short(half, 1)})" if half > 0 else ""))
    return "; ".join(parts)


def headline_table(claims: pd.DataFrame, notebooks: str, brief: bool = False) -> str:
    """Markdown. `notebooks` is the way to their folder. A `brief` one has only the first two columns."""
    rows = []
    for headline, members in _groups(claims):
        causes = members[members["evidence"] != ""].drop_duplicates("cause")
        rows.append(
            {
                "The paper says": headline["says"],
                "We find": finding(members),
                "How sure (range over cases, widest 95% interval)": _sureness(members),
                "Why they differ": " ".join(verdicts.link(claim, notebooks) for _, claim in causes.iterrows()),
            }
        )
    return Table(pd.DataFrame(rows).iloc[:, : 2 if brief else None]).markdown()


def takeaways(claims: pd.DataFrame) -> str:
    lines = []
    for headline, members in _groups(claims):
        if not (members["verdict"] == NOT_RUN).any():
            advice = headline["if it holds" if members["at our defaults"].isin(HOLDS).all() else "if not"]
            turning = _turning(members)
            lines.append(f"- {advice} (Open choices that bear on this: {turning}.)" if turning else f"- {advice}")
    return "\n".join(lines)


def bandit_answer(folder: Path) -> str:
    """From the table that the notebook on rewards wrote there."""
    if not (path := folder / "tab_rewards.csv").exists():
        return "Not run."
    rates = pd.read_csv(path).rename(columns={"Win rate": "rate"})
    rates["side"] = np.sign(rates["rate"] - 0.5) * (rates["Win rate p"] < verdicts.ALPHA)
    over_none, over_random = (rates[rates["Over"] == rival] for rival in ("No regions", "Random regions"))
    best = over_none.groupby("Method")["rate"].mean().drop(["Random regions", _PUBLISHED]).idxmax()

    def tally(table: pd.DataFrame, method: str) -> str:
        rows = table[table["Method"] == method]
        ahead, behind, rate = (rows["side"] > 0).sum(), (rows["side"] < 0).sum(), rows["rate"].mean()
        return f"ahead in {ahead} and behind in {behind} of {len(rows)} settings (mean win rate {rate:.2f})"

    paying = over_none.query("side > 0")["Problem"].unique()
    where = f"**Sometimes.** Regions pay on: {'; '.join(paying)}." if len(paying) else "**Not on these problems.**"
    return (
        f"{where}\n\n| Regions chosen by | Against no regions | Against random regions |\n| --- | --- | --- |\n"
        f"| chance | {tally(over_none, 'Random regions')} | |\n"
        f"| the paper's reward | {tally(over_none, _PUBLISHED)} | {tally(over_random, _PUBLISHED)} |\n"
        f"| the best of ours: {best} | {tally(over_none, best)} | {tally(over_random, best)} |"
    )


def choices_figure(measurements: Measurements) -> Figure:
    """The verdict of each headline claim under each open choice that bears on it."""
    rows = {
        claim["claim"]: verdicts.by_reading(claim, measurements.get(id, {}))
        for _, members in _groups(verdicts.paper_claims())
        for id, claim in members.iterrows()
    }
    columns = ["", *verdicts.choice_readings()]
    figure, axes = canvas(size=(12.5, 2.8 + 0.2 * len(rows)))
    grid = np.array([[found.get(column, "") for column in columns] for found in rows.values()])
    for verdict, mark in _MARKS.items():
        look = {"color": _COLOURS[verdict], "edgecolor": "0.2", "linewidth": 0.4, "zorder": 2}
        axes.scatter(*np.nonzero(grid == verdict)[::-1], 55, marker=mark, label=verdict, **look)
    axes.set(
        yticks=range(len(rows)), yticklabels=list(rows), ylim=(len(rows) - 0.4, -0.6), xlim=(-0.6, len(columns))
    )
    axes.set_xticks(
        range(len(columns)), ["Our defaults", *columns[1:]], rotation=55, ha="left", rotation_mode="anchor"
    )
    axes.tick_params(top=True, labeltop=True, bottom=False, labelbottom=False, labelsize="small")
    axes.grid(color="0.92")
    figure.legend(
        loc="outside lower center",
        ncols=3,
        frameon=False,
        title="A choice without a mark was not run for that claim",
    )
    return figure


def tally_figure(claims: pd.DataFrame) -> Figure:
    counts = (
        pd.crosstab(claims["notebook"].map(_title), claims["verdict"]).reindex(columns=VERDICTS).dropna(axis=1)
    )
    figure, axes = canvas(size=(9, 5.6))
    counts.plot.barh(
        stacked=True, color=_COLOURS, edgecolor="0.3", linewidth=0.4, width=0.8, legend=False, ax=axes
    )
    axes.set(xlabel="Claims of the paper", ylabel="Notebook", ylim=(len(counts) - 0.4, -0.6))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def sections(claims: pd.DataFrame, notebooks: str, folded: bool = False) -> str:
    """Markdown: a table for each notebook."""
    parts = []
    for name, rows in claims.groupby("notebook"):
        body = f"From [{name}]({notebooks}{name}.ipynb).\n\n{Table(verdicts.readable(rows, notebooks)).markdown()}"
        summary = f"{_title(name)}: {rows['verdict'].isin(HOLDS).sum()} of {len(rows)} hold under every choice"
        parts.append(
            f"<details><summary>{summary}</summary>\n\n{body}\n\n</details>"
            if folded
            else f"### {summary}\n\n{body}"
        )
    return "\n\n".join(parts)


def write(claims: pd.DataFrame, results: Path, folder: Path) -> None:
    """`claims.csv` and `README.md`."""
    Table(claims.reset_index()).numbers().to_csv(folder / "claims.csv", index=False, float_format="%.6g")
    parts = [
        "# Which claims of ALMAB-DC hold?",
        "These are the claims of the paper's abstract and conclusion. A win rate of 0.5 is level; "
        "[the rule](#the-rule) defines it. C1 to C3 ran on our own benchmarks, since the paper's are unpublished.",
        headline_table(claims, "../notebooks/"),
        "## What to take from it",
        takeaways(claims),
        "## Can a region bandit pay?",
        "As our extension, [we tried](../notebooks/22_region_rewards.ipynb) rewards that heed the results.",
        bandit_answer(results),
        "## Choices that the paper leaves open",
        "These were listed before they were run, and each changes one thing from our default.",
        "![The headline claims under each choice](fig_choices.png)",
        Table(verdicts.choices()).markdown(),
        "## The rule",
        verdicts.RULE,
        "## Every claim",
        "![Verdicts by notebook](fig_verdicts.png)",
        sections(claims, "../notebooks/"),
    ]
    (folder / "README.md").write_text("\n\n".join(part.strip() for part in parts) + "\n", encoding="utf-8")
