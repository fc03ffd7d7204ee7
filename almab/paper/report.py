"""The report on the paper's claims: an article, the ledger of every verdict, and the causes of the misses.

In this file `claims` is the table from `verdicts.judge`, and `cases` are its rows for one headline. `report` is
the path to the folder of the report's pages, for links.
"""

import re
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from almab._optimiser.views.plots import canvas
from almab.paper import pages
from almab.paper.claims import verdicts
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
from almab.paper.figures.style import BLUE, RED, WINE, panels
from almab.paper.figures.tables import Table
from almab.paper.notebook import PAPER_SCALE

_COLOURS = {
    REPRODUCED: BLUE,
    CLOSE: "#9FD3F2",
    DEPENDS: "#DDDDDD",
    NOT_REPRODUCED: RED,
    NOT_ATTAINABLE: WINE,
    NOT_RUN: "#FFFFFF",
}
_MARKERS = {REPRODUCED: "o", CLOSE: "s", NOT_REPRODUCED: "X"}
_NOT_RUN = "Not run"
_PAGES = {"README.md": "article", "claims.md": "ledger", "causes.md": "causes"}  # Each file, and its template.


def results_folder(results: str) -> Path:
    """Return the folder of results to report on. The default is that of the paper-scale run."""
    folder = Path(results).expanduser() if results else PAPER_SCALE
    if not folder.is_dir():
        raise ValueError(f"results {str(folder)!r} is not a folder.")
    return folder


def _title(notebook: str) -> str:
    number, *words = notebook.split("_")
    return " ".join([number, *(word.upper() if re.fullmatch(r"[pc]\d", word) else word for word in words)])


def _cases(claims: pd.DataFrame, headline: str) -> pd.DataFrame:
    return claims[claims.index.str.fullmatch(verdicts.headlines().at[headline, "claims"])]


def _at_defaults(claims: pd.DataFrame) -> pd.Series:
    """Return each claim's verdict at our default reading of the paper, whatever other readings give."""
    return claims["at our defaults"].where(claims["verdict"] != NOT_ATTAINABLE, NOT_ATTAINABLE)


def finding(cases: pd.DataFrame) -> str:
    """Say whether a headline holds at our defaults. It does so only if every one of its cases does."""
    if (cases["verdict"] == NOT_RUN).any():
        return _NOT_RUN
    holding = _at_defaults(cases).isin(HOLDS).sum()
    if holding == len(cases):
        return "Holds"
    if holding == 0:
        return "Not reproduced"
    return f"Mixed: {holding} of {len(cases)} cases hold"


def headline_table(claims: pd.DataFrame, report: str) -> str:
    """Write a Markdown table of the claims in the paper's abstract and conclusion."""
    rows = []
    for headline, says in verdicts.headlines()["says"].items():
        cases = _cases(claims, str(headline))
        choices = [choice for cell in cases["depends on"] if cell for choice in cell.split(", ")]
        causes = [verdicts.cause_link(cause, report) for cause in cases["cause"].unique() if cause]
        rows.append(
            {
                "The paper says": says,
                "We find": finding(cases),
                "Open choices that turn a case": ", ".join(dict.fromkeys(choices)),
                "Why we differ": "; ".join(causes),
            }
        )
    return Table(rows).markdown()


def bandit_answer(folder: Path) -> str:
    """Say where regions help, from the table of win rates that the notebook on rewards wrote to `folder`.

    Copies of that notebook from an earlier release end with this.
    """
    path = folder / "tab_rewards.csv"
    if not path.exists():
        return f"{_NOT_RUN}."
    rates = pd.read_csv(path)
    is_ahead = (rates["Win rate"] > 0.5) & (rates["Win rate p"] < verdicts.ALPHA)
    problems = rates.loc[is_ahead & (rates["Over"] == "No regions"), "Problem"].unique()
    if not len(problems):
        return "No way of choosing regions is significantly ahead of having none."
    return f"Some way of choosing regions is significantly ahead of having none on: {'; '.join(problems)}."


def choices_figure(measurements: Measurements) -> Figure:
    """Draw the cases of the headlines that an open choice turns, with their verdicts under those choices."""
    verdicts_of = {}
    turning = set()
    for headline in verdicts.headlines().index:
        for id, case in _cases(verdicts.paper_claims(), headline).iterrows():
            _, overturning = verdicts.decide(case, measurements.get(id, {}))
            if overturning:
                verdicts_of[textwrap.fill(case["claim"], 60)] = verdicts.by_reading(case, measurements[id])
                turning.update(overturning)
    choices = [reading for reading in verdicts.choice_readings() if reading in turning]
    grid = pd.DataFrame(verdicts_of, index=[verdicts.DEFAULTS, *choices]).T.to_numpy()

    figure, axes = canvas(size=(10, 2.6 + 0.33 * len(grid)))
    for verdict, marker in _MARKERS.items():
        rows, columns = np.nonzero(grid == verdict)
        look = {"color": _COLOURS[verdict], "edgecolor": "0.2", "linewidth": 0.4, "zorder": 2}
        axes.scatter(columns, rows, s=55, marker=marker, label=verdict, **look)
    axes.set(yticks=range(len(grid)), yticklabels=list(verdicts_of))
    axes.set(ylim=(len(grid) - 0.4, -0.6), xlim=(-0.6, len(choices) + 1))
    headings = ["Our defaults", *choices]
    axes.set_xticks(range(len(headings)), headings, rotation=55, ha="left", rotation_mode="anchor")
    axes.tick_params(top=True, labeltop=True, bottom=False, labelbottom=False, labelsize="small")
    axes.grid(color="0.92")
    note = "A choice without a mark was not run for that claim"
    figure.legend(loc="outside lower center", ncols=3, frameon=False, title=note)
    return figure


def tally_figure(claims: pd.DataFrame) -> Figure:
    """Draw how many of each notebook's claims got each of the ledger's verdicts.

    Printed numbers are counted apart from conclusions, since one table of the paper can hold dozens of them.
    """
    figure, row = panels(2, width=5, height=5.2, sharey=True)
    notebooks = claims["notebook"].map(_title)
    is_number = claims["rule"] == "number"
    found = claims["verdict"]
    shown = [verdict for verdict in VERDICTS if verdict in set(found)]
    for axes, kind, of_kind in zip(row, ("Conclusions", "Printed numbers"), (~is_number, is_number), strict=True):
        counts = pd.crosstab(notebooks[of_kind], found[of_kind])
        counts = counts.reindex(index=sorted(set(notebooks)), columns=shown, fill_value=0)
        counts.plot.barh(
            stacked=True, color=_COLOURS, edgecolor="0.3", linewidth=0.4, width=0.8, legend=False, ax=axes
        )
        axes.set(xlabel=f"{kind} (count)", ylabel="Notebook", ylim=(len(counts) - 0.4, -0.6))
        axes.locator_params(axis="x", integer=True)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def _sections(claims: pd.DataFrame) -> str:
    """Write a Markdown section for each notebook, with a table of its claims."""
    parts = []
    for name, rows in claims.groupby("notebook"):
        table = Table(verdicts.readable(rows, report=""))
        parts.append(f"### [{_title(str(name))}](../notebooks/{name}.ipynb)\n\n{table.markdown()}")
    return "\n\n".join(parts)


def page(name: str, results: pages.Results, strict: bool = False) -> str:
    """Fill one of the templates in `text/`. With `strict`, a missing result raises an error."""
    claims = verdicts.judge(results.measurements)

    def finding_on(headline: str) -> str:
        found = finding(_cases(claims, headline))
        if found == _NOT_RUN:
            raise pages.MissingResult(f"The headline {headline!r} was not run.")
        return found

    return pages.fill(
        pages.template(name),
        results,
        strict,
        claims=claims,
        finding=finding_on,
        verdict=lambda comparison: results.frame("population").set_index("Comparison").at[comparison, "Verdict"],
        tally=lambda verdict: (claims["verdict"] == verdict).sum(),
        findings=lambda: page("findings", results, strict).strip(),
        headlines=lambda: headline_table(claims, report=""),
        choices=lambda: Table(verdicts.choices()).markdown(),
        sections=lambda: _sections(claims),
        rule=verdicts.RULE.strip(),
    )


def seen_from_notebooks(text: str) -> str:
    """Make the links of one of the report's pages work in a notebook."""
    return re.sub(r"\]\((?!https?:|\.\./)", "](../figures/", text)


def write(results: pages.Results, folder: Path) -> None:
    """Write the report's three pages, and `claims.csv`, to `folder`."""
    claims = verdicts.judge(results.measurements)
    Table(claims.reset_index()).numbers().to_csv(folder / "claims.csv", index=False, float_format="%.6g")
    for file, name in _PAGES.items():
        (folder / file).write_text(page(name, results), encoding="utf-8")
