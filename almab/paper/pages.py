"""Fill the report's prose with the results of a run.

The prose lies in `text/`, as Jinja templates of Markdown. It holds no measured number of its own, but looks each
one up with the methods of `Results`. Each conclusion is followed by `check(...)`, with the condition under which
it is true. If a run does not meet that condition, the page says so at that place, and a test fails.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from almab.paper.claims import verdicts
from almab.paper.claims.statistics import Estimate, exact, mean, short
from almab.paper.figures.tables import Table

TEXT = Path(__file__).with_name("text")
UNSUPPORTED = "**(This run does not bear that out.)**"
NOT_RUN = "*A paragraph is left out here, because the results that it needs were not run.*"


class MissingResult(LookupError):
    """The prose asks for a result that this run does not have."""


class Results:
    """The tables and measurements in a run's folder, as the prose looks them up."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._tables: dict[str, pd.DataFrame] = {}
        self.measurements = verdicts.load_measurements(folder / "measurements")

    def frame(self, label: str) -> pd.DataFrame:
        """Return a table, whose cells may be estimates."""
        if label not in self._tables:
            path = self._folder / f"tab_{label}.csv"
            if not path.exists():
                raise MissingResult(f"There is no table {label!r}.")
            self._tables[label] = Table.load(path).frame
        return self._tables[label]

    def cells(self, label: str, *keys: Any) -> list[Estimate]:
        """Return the cells of one column of a table, leaving out the blank ones.

        The last key names the column. Any keys before it select rows by their leading cells, and None selects all.
        """
        *row_keys, column = keys
        rows = self.frame(label)
        for position, key in enumerate(row_keys):
            if key is not None:
                rows = rows[rows.iloc[:, position].astype(str) == str(key)]
        found = rows[column].dropna() if column in rows else []
        if len(found) == 0:
            raise MissingResult(f"The table {label!r} has nothing at {keys}.")
        return [cell if isinstance(cell, Estimate) else exact(cell) for cell in found]

    def at(self, label: str, *keys: Any) -> Estimate:
        """Return the one cell that the keys select, as in `at("caseC1", "Random", "Win rate")`."""
        found = self.cells(label, *keys)
        if len(found) > 1:
            raise ValueError(f"The table {label!r} has {len(found)} cells at {keys}.")
        return found[0]

    def claim(self, id: str, reading: str = verdicts.DEFAULTS) -> Estimate:
        """Return our estimate for a row of claims.csv, under one reading of the paper."""
        try:
            return self.measurements[id][reading]
        except KeyError:
            raise MissingResult(f"The claim {id!r} was not measured under {reading!r}.") from None

    def each(self, pattern: str) -> list[Estimate]:
        """Return our estimates for all the claims whose ids match a regular expression."""
        ids = verdicts.paper_claims().index
        return [self.claim(id) for id in ids[ids.str.fullmatch(pattern)]]

    def table(self, label: str, *columns: str) -> str:
        """Write a table in Markdown, with all of its columns or with those named."""
        frame = self.frame(label)
        if not set(columns) <= set(frame):
            raise MissingResult(f"The table {label!r} lacks one of {columns}.")
        return Table(frame[list(columns)] if columns else frame).markdown()


def _value(number: Estimate | float) -> float:
    return number.value if isinstance(number, Estimate) else number


def _as_text(thing: Any) -> Any:
    """Show a number without its interval, unless the prose asks for that with the filter `string`."""
    return short(_value(thing)) if isinstance(thing, Estimate | float) else thing


def _span(estimates: list[Estimate]) -> str:
    values = [estimate.value for estimate in estimates]
    return f"{min(values):.2f} to {max(values):.2f}"


def _check(condition: bool) -> str:
    return "" if condition else f" {UNSUPPORTED}"


_FILTERS: dict[str, Callable[..., Any]] = {
    "fixed": lambda number, decimals=2: f"{_value(number):,.{decimals}f}",
    "percent": lambda number: f"{_value(number):.0%}",
    "interval": lambda estimate: f"{estimate.value:.2f} [{estimate.low:.2f}, {estimate.high:.2f}]",
    "span": _span,
    "average": lambda estimates: mean([estimate.value for estimate in estimates]),
    "lowest": lambda estimates, part="value": min(getattr(estimate, part) for estimate in estimates),
    "highest": lambda estimates, part="value": max(getattr(estimate, part) for estimate in estimates),
}


def fill(template: str, results: Results, strict: bool = False, **names: Any) -> str:
    """Fill a template, one paragraph at a time. `names` are further values that it may use.

    A paragraph that needs a missing result is left out, or with `strict` it raises `MissingResult`.
    """
    import jinja2  # The base install lacks it, and needs no report.

    environment = jinja2.Environment(undefined=jinja2.StrictUndefined, finalize=_as_text, trim_blocks=True)
    environment.filters.update(_FILTERS)
    lookups = {name: getattr(results, name) for name in ("at", "cells", "claim", "each", "table")}
    environment.globals.update(lookups, paper=verdicts.paper_value, check=_check, **names)

    paragraphs: list[str] = []
    for source in template.strip().split("\n\n"):
        try:
            paragraphs.append(environment.from_string(source).render())
        except MissingResult:
            if strict:
                raise
            if paragraphs[-1:] != [NOT_RUN]:
                paragraphs.append(NOT_RUN)
    return "\n\n".join(paragraphs) + "\n"


def template(name: str) -> str:
    """Read one of the templates in `text/`."""
    return (TEXT / f"{name}.md").read_text(encoding="utf-8")
