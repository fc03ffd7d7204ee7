"""The spreadsheet round trip: factors and results in, next runs out."""

import itertools
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from almab._checks import whole
from almab._errors import Exhausted
from almab._policy.algorithm1 import Paper
from almab._sheets.cells import is_missing, readings
from almab._sheets.files import write_rows
from almab._sheets.table import Sheet, key
from almab._space.factors import Choice, Factor, Integer, Real
from almab._space.space import Params, Rule
from almab._views.study import Study

_KINDS = {
    "real": Real,
    "continuous": Real,
    "log": Real,
    "integer": Integer,
    "choice": Choice,
    "categorical": Choice,
}
_FAILED = ("failed", "fail", "nan")


@dataclass(frozen=True)
class NextRuns:
    """The new `runs`, the `path` that they were written to, and the `study` behind them."""

    runs: pd.DataFrame
    path: Path
    study: Study


def next_runs(
    factors: str | os.PathLike[str] | dict[str, Factor] | pd.DataFrame,
    results: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    response: str = "result",
    count: int = 4,
    goal: str = "maximize",
    method: str | Paper = "auto",
    forbidden: Rule = None,
    repeats: bool = True,
    seed: int = 0,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> NextRuns:
    """Copy the sheet of results to a new file, with `count` new runs at its end.

    factors: a sheet with the columns factor, type, low, high and options; or a space as for `Study`.
    results: a sheet with a column per factor and one named `response`. An empty result means still
        running, and "failed" a run without one. A header alone starts a study.
    output: a new file, or a folder. By default the next free NAME-2, NAME-3, ... beside `results`.
    decimal, encoding, sheet: as for `read_table`; `sheet` applies to `results`.
    """
    count, target = whole("count", count, least=1), _free_path(Path(results).expanduser(), output)
    space = read_factors(factors, decimal, encoding) if isinstance(factors, str | os.PathLike) else factors
    study = Study(space, goal, method, count, seed, forbidden=forbidden, repeats=repeats)
    table = Sheet(results, decimal, encoding, sheet, expect=[*study.factors, response])
    columns, outcome = {name: table.find(name) for name in study.factors}, table.find(response)
    if outcome in columns.values():
        raise ValueError(f"response {response!r} is also a factor.")
    runs = [
        row for row in table.rows if any(table.cell(row, column) != "" for column in [*columns.values(), outcome])
    ]
    study = Study(space, goal, method, count, seed, forbidden=forbidden, repeats=repeats, budget=len(runs) + count)
    for row in runs:
        _add(study, table, row, _setting(table, row, columns, study.factors), outcome)

    settings, rows = [], table.cells[: max(table.rows, default=len(table.cells))]
    for _ in range(count):
        try:
            trial = study.ask()
        except Exhausted as error:
            study.stop_reason = str(error)
            break
        settings.append(trial.params if isinstance(space, pd.DataFrame) else _rounded(trial.params, study))
        study.correct(trial.id, params=settings[-1])
        cells = {table.columns[str(columns[name])]: value for name, value in settings[-1].items()}
        rows.append([cells.get(position, "") for position in range(table.width)])
    target.parent.mkdir(parents=True, exist_ok=True)
    write_rows(target, rows, table.layout, table.decimal)
    return NextRuns(pd.DataFrame(settings, columns=list(study.factors)), target, study)


def _free_path(results: Path, output: str | os.PathLike[str] | None) -> Path:
    place = results.parent if output is None else Path(output).expanduser()
    if place.suffix and not place.is_dir():
        if place.exists():
            raise ValueError(f"output {str(output)!r} exists already, and no file is ever overwritten.")
        if place.suffix.lower() not in (".csv", ".tsv", ".txt", ".xlsx"):
            raise ValueError(f"output {str(output)!r} must end in .csv, .tsv, .txt or .xlsx.")
        return place
    numbered = re.fullmatch(r"(.*[^\d])-(\d{1,3})", results.stem)
    stem, last = (numbered[1], int(numbered[2])) if numbered else (results.stem, 1)
    suffix = ".xlsx" if results.suffix.lower() == ".xlsm" else results.suffix
    return next(path for n in itertools.count(last + 1) if not (path := place / f"{stem}-{n}{suffix}").exists())


def read_factors(path: str | os.PathLike[str], decimal: str | None, encoding: str | None) -> dict[str, Factor]:
    table = Sheet(path, decimal, encoding, expect=["factor", "name", "type", "low", "high", "options"])
    name, kind = table.find("factor", "name"), table.find("type", "kind", required=False)
    low, high = table.find("low", "min", required=False), table.find("high", "max", required=False)
    options = table.find("options", "levels", "choices", required=False)
    factors: dict[str, Factor] = {}
    for row in table.rows:
        label, listed = str(table.cell(row, name)), str(table.cell(row, options))
        listed = "" if is_missing(listed) else listed
        word = key(table.cell(row, kind)) if kind else "choice" if listed else "real"
        if not label or key(label) in map(key, factors):
            raise ValueError(f"{table.where(row, name)}: each factor needs a name of its own.")
        if word not in _KINDS:
            raise ValueError(
                f"{table.where(row, kind)}: the type must be real, log, integer or choice, not {word!r}."
            )
        bounds = [] if _KINDS[word] is Choice else [table.number(row, low), table.number(row, high)]
        try:
            factors[label] = _KINDS[word](*bounds, word == "log") if bounds else Choice(_options(listed))
        except ValueError as error:
            raise ValueError(f"{table.name}, row {row}, factor {label!r}: {error}") from error
    return factors


def _options(listed: str) -> list[str]:
    separator = next((mark for mark in "|;" if mark in listed), ",")
    return [option.strip() for option in listed.split(separator) if option.strip()]


def _setting(table: Sheet, row: int, columns: dict[str, str | None], factors: dict[str, Factor]) -> Params:
    params: Params = {}
    for (name, column), factor in zip(columns.items(), factors.values(), strict=True):
        if table.cell(row, column) == "":
            raise ValueError(f"{table.where(row, column)}: the cell is empty.")
        params[name] = (
            _option(table.cell(row, column), factor) if isinstance(factor, Choice) else table.number(row, column)
        )
    return params


def _option(cell: Any, factor: Choice) -> Any:
    """The option that a cell means, or the cell itself if that is not clear."""
    numbers = set(readings(cell).values())
    for alike in (
        lambda option: str(option) == str(cell),
        lambda option: numbers & set(readings(option).values()),
        lambda option: not numbers and key(option) == key(cell),
    ):
        if len(found := list(filter(alike, factor.options))) == 1:
            return found[0]
    return cell


def _add(study: Study, table: Sheet, row: int, params: Params, outcome: str | None) -> None:
    failed = key(table.cell(row, outcome)) in _FAILED
    value = math.nan if failed else table.number(row, outcome)
    try:
        trial = study.add_pending(params) if math.isnan(value) else study.add(params, value)
    except ValueError as error:
        raise ValueError(f"{table.name}, row {row}: {error}") from error
    if failed:
        study.fail(trial.id, "Marked as failed in the sheet.")


def _rounded(params: Params, study: Study) -> Params:
    """To about a thousandth of each range, which is as fine as a dial is set."""
    rounded = dict(params)
    for name, factor in study.factors.items():
        if isinstance(factor, Real):
            size = factor.span_near(params[name])
            rounded[name] = float(
                np.clip(round(params[name], 3 - round(math.log10(size))), factor.low, factor.high)
            )
    return rounded if study.allows(pd.DataFrame([rounded])).item() else params
