"""The sheet of an earlier campaign, read as the table that `Study.learn_from` takes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from almab._optimiser.responses import Response
from almab._workbench.sheets.runs.results import ResultRow, ResultRows
from almab._workbench.sheets.runs.review import review
from almab._workbench.sheets.setup.columns import Columns, replicate_headers
from almab._workbench.sheets.setup.factor_sheet import Factors
from almab._workbench.sheets.tables.table import SheetTable


def earlier_runs(
    table: SheetTable, factors: Factors, responses: Mapping[str, Response], meanings: Mapping[str, Any]
) -> list[ResultRow]:
    """Read it like a sheet of results, but for what it may lack, and for the units of its responses."""
    space = {name: factor for name, factor in factors.space.items() if table.find(name, required=False)}
    measured = {
        name: response
        for name, response in responses.items()
        if table.find(name, required=False) or replicate_headers(name, table.columns)
    }
    if not space or not measured:
        raise ValueError(
            f"{table.name} needs a column for at least one of the factors, and for one of {list(responses)}. "
            f"Its columns are {list(table.columns)}."
        )
    units = {name: factors.units.get(name, "") for name in space}
    its_factors = replace(factors, space=space, units=units, earlier={}, blocks=[])
    results = ResultRows(Columns(table, its_factors, measured, error_bars=False), meanings)
    review(results)
    return [each for run in results.runs for each in run.readings if each.state in ("done", "failed")]


def earlier_table(runs: list[ResultRow], names: Mapping[str, str]) -> pd.DataFrame:
    """`names` gives the study's name for each of the sheet's responses."""
    rows = []
    for run in runs:
        values = {names[name]: value for name, value in run.values.items()}
        rows.append(run.params | values | {"state": run.state})
    return pd.DataFrame(rows, index=[run.row for run in runs], dtype=object)
