"""The report on the paper's claims: its headline claims first, and then every one.

The verdicts choose all of the report's words. In this file `claims` is the table from `verdicts.judge`, and
`cases` are its rows for one headline. `notebooks` is the path from the report to the notebooks, for links.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from almab._views.plots import canvas
from almab.paper.claims import verdicts
from almab.paper.claims.statistics import ALPHA, LEVEL, short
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
from almab.paper.figures.style import BLUE, RED, WINE
from almab.paper.figures.tables import Table
from almab.paper.notebook import PAPER_SCALE

_COLOURS = {
    REPRODUCED: BLUE,
    CLOSE: "#9FD3F2",
    DEPENDS: "#F0E442",
    NOT_REPRODUCED: RED,
    NOT_ATTAINABLE: WINE,
    NOT_RUN: "#FFFFFF",
}
_MARKERS = {REPRODUCED: "o", CLOSE: "s", NOT_REPRODUCED: "X"}

# These are names of methods in the table that the notebook on region rewards writes.
_PAPERS_REWARD = "variance (the paper's)"
_NO_REGIONS = "No regions"
_RANDOM_REGIONS = "Random regions"


def results_folder(results: str) -> Path:
    """Return the folder of results to report on. The default is that of the paper-scale run."""
    folder = Path(results).expanduser() if results else PAPER_SCALE
    if not folder.is_dir():
        raise ValueError(f"results {str(folder)!r} is not a folder.")
    return folder


def _title(notebook: str) -> str:
    return notebook.replace("_", " ")


def _by_headline(claims: pd.DataFrame) -> list[tuple[pd.Series, pd.DataFrame]]:
    """Pair each headline with its cases. A case's "label" is the part of its id that tells it from the others."""
    groups = []
    for _, headline in verdicts.headlines().iterrows():
        cases = claims[claims.index.str.fullmatch(headline["claims"])]
        split_ids = [id.split(".") for id in cases.index]
        in_every_id = set.intersection(*(set(parts) for parts in split_ids))
        labels = [" ".join(part for part in parts if part not in in_every_id) for parts in split_ids]
        groups.append((headline, cases.assign(label=labels)))
    return groups


def _all_were_run(cases: pd.DataFrame) -> bool:
    return bool((cases["verdict"] != NOT_RUN).all())


def _deciding_choices(cases: pd.DataFrame) -> list[str]:
    """List, once each, the open choices on which any of these verdicts depends."""
    choices = [choice for cell in cases["depends on"] if cell for choice in cell.split(", ")]
    return list(dict.fromkeys(choices))


def finding(cases: pd.DataFrame) -> str:
    """Say whether a headline holds at our defaults, and then which open choices overturn any of its cases."""
    if not _all_were_run(cases):
        return "Not run"
    holds = cases["at our defaults"].isin(HOLDS) & (cases["verdict"] != NOT_ATTAINABLE)
    if holds.mean() >= 0.5:
        text = "**Holds**"
        exceptions = ", ".join(cases["label"][~holds])
    else:
        text = "**Not reproduced**"
        exceptions = ", ".join(cases["label"][holds])
    if exceptions:
        text += f", except for {exceptions}"

    dependent = cases[cases["verdict"] == DEPENDS]
    if not dependent.empty:
        named = [f"{case['label']} ({case['depends on']})" for _, case in dependent.iterrows()]
        text += f". Depends on an unstated choice: {', '.join(named)}"
    return text


def _precision(cases: pd.DataFrame) -> str:
    """For each measure, give the range of our estimates over the cases, and the widest of their intervals."""
    measured = cases[cases["verdict"] != NOT_RUN]
    parts = []
    for measure, rows in measured.groupby("measure", sort=False):
        values = [estimate.value for estimate in rows["ours"]]
        lowest = f"{min(values):.2f}"
        highest = f"{max(values):.2f}"
        text = f"{measure} {lowest}"
        if highest != lowest:
            text += f" to {highest}"
        half_width = max((estimate.high - estimate.low) / 2 for estimate in rows["ours"])
        if half_width > 0:
            text += f" (±{short(half_width, 1)})"
        parts.append(text)
    return "; ".join(parts)


def headline_table(claims: pd.DataFrame, notebooks: str, brief: bool = False) -> str:
    """Write a Markdown table of the headlines. A `brief` one has only what the paper says and what we find."""
    rows = []
    for headline, cases in _by_headline(claims):
        row = {"The paper says": headline["says"], "We find": finding(cases)}
        if not brief:
            explained = cases[cases["evidence"] != ""].drop_duplicates("cause")
            row["How sure (range over cases, widest 95% interval)"] = _precision(cases)
            row["Why they differ"] = " ".join(verdicts.link(case, notebooks) for _, case in explained.iterrows())
        rows.append(row)
    return Table(rows).markdown()


def takeaways(claims: pd.DataFrame) -> str:
    """Write a Markdown list of the advice that follows from each headline that was run."""
    lines = []
    for headline, cases in _by_headline(claims):
        if not _all_were_run(cases):
            continue
        holds = cases["at our defaults"].isin(HOLDS).all()
        advice = headline["if it holds"] if holds else headline["if not"]
        choices = _deciding_choices(cases)
        if choices:
            advice += f" (Open choices that bear on this: {', '.join(choices)}.)"
        lines.append(f"- {advice}")
    return "\n".join(lines)


def bandit_answer(folder: Path) -> str:
    """Say in Markdown whether a bandit over regions pays, from the table of rewards in `folder`."""
    path = folder / "tab_rewards.csv"
    if not path.exists():
        return "Not run."
    rates = pd.read_csv(path)
    is_significant = rates["Win rate p"] < ALPHA
    rates["ahead"] = is_significant & (rates["Win rate"] > LEVEL)
    rates["behind"] = is_significant & (rates["Win rate"] < LEVEL)
    over_none = rates[rates["Over"] == _NO_REGIONS]
    over_random = rates[rates["Over"] == _RANDOM_REGIONS]
    mean_rates = over_none.groupby("Method")["Win rate"].mean()
    best = mean_rates.drop([_RANDOM_REGIONS, _PAPERS_REWARD]).idxmax()

    paying = over_none[over_none["ahead"]]["Problem"].unique()
    answer = (
        f"**Sometimes.** Regions pay on: {'; '.join(paying)}." if len(paying) else "**Not on these problems.**"
    )
    lines = [
        answer,
        "",
        "| Regions chosen by | Against no regions | Against random regions |",
        "| --- | --- | --- |",
        f"| chance | {_tally(over_none, _RANDOM_REGIONS)} | |",
        f"| the paper's reward | {_tally(over_none, _PAPERS_REWARD)} | {_tally(over_random, _PAPERS_REWARD)} |",
        f"| the best of ours: {best} | {_tally(over_none, best)} | {_tally(over_random, best)} |",
    ]
    return "\n".join(lines)


def _tally(rates: pd.DataFrame, method: str) -> str:
    rows = rates[rates["Method"] == method]
    return (
        f"ahead in {rows['ahead'].sum()} and behind in {rows['behind'].sum()} of {len(rows)} settings "
        f"(mean win rate {rows['Win rate'].mean():.2f})"
    )


def choices_figure(measurements: Measurements) -> Figure:
    """Draw the verdict on each case of the headlines, under each open choice that bears on it."""
    verdicts_of = {}
    for _, cases in _by_headline(verdicts.paper_claims()):
        for id, case in cases.iterrows():
            verdicts_of[case["claim"]] = verdicts.by_reading(case, measurements.get(id, {}))
    readings = [verdicts.DEFAULTS, *verdicts.choice_readings()]
    grid = np.array([[found.get(reading, "") for reading in readings] for found in verdicts_of.values()])

    figure, axes = canvas(size=(12.5, 2.8 + 0.2 * len(grid)))
    for verdict, marker in _MARKERS.items():
        rows, columns = np.nonzero(grid == verdict)
        look = {"color": _COLOURS[verdict], "edgecolor": "0.2", "linewidth": 0.4, "zorder": 2}
        axes.scatter(columns, rows, s=55, marker=marker, label=verdict, **look)
    axes.set(yticks=range(len(grid)), yticklabels=list(verdicts_of))
    axes.set(ylim=(len(grid) - 0.4, -0.6), xlim=(-0.6, len(readings)))
    headings = ["Our defaults", *verdicts.choice_readings()]
    axes.set_xticks(range(len(readings)), headings, rotation=55, ha="left", rotation_mode="anchor")
    axes.tick_params(top=True, labeltop=True, bottom=False, labelbottom=False, labelsize="small")
    axes.grid(color="0.92")
    note = "A choice without a mark was not run for that claim"
    figure.legend(loc="outside lower center", ncols=3, frameon=False, title=note)
    return figure


def tally_figure(claims: pd.DataFrame) -> Figure:
    """Draw how many of each notebook's claims got each verdict."""
    counts = pd.crosstab(claims["notebook"].map(_title), claims["verdict"])
    counts = counts[[verdict for verdict in VERDICTS if verdict in counts]]
    figure, axes = canvas(size=(9, 5.6))
    counts.plot.barh(
        stacked=True, color=_COLOURS, edgecolor="0.3", linewidth=0.4, width=0.8, legend=False, ax=axes
    )
    axes.set(xlabel="Claims of the paper", ylabel="Notebook", ylim=(len(counts) - 0.4, -0.6))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def sections(claims: pd.DataFrame, notebooks: str, folded: bool = False) -> str:
    """Write a Markdown section for each notebook, with a table of its claims. `folded` ones open on a click."""
    parts = []
    for name, rows in claims.groupby("notebook"):
        holding = rows["verdict"].isin(HOLDS).sum()
        summary = f"{_title(name)}: {holding} of {len(rows)} hold under every choice"
        table = Table(verdicts.readable(rows, notebooks))
        body = f"From [{name}]({notebooks}{name}.ipynb).\n\n{table.markdown()}"
        if folded:
            parts.append(f"<details><summary>{summary}</summary>\n\n{body}\n\n</details>")
        else:
            parts.append(f"### {summary}\n\n{body}")
    return "\n\n".join(parts)


def write(claims: pd.DataFrame, results: Path, folder: Path) -> None:
    """Write `claims.csv` and `README.md` to `folder`. `results` is the folder of the notebooks' tables."""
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
