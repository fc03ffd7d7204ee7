"""The spreadsheet round trip: factors and results in, next runs out."""

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from almab._checks import whole
from almab._errors import notify
from almab._policy.algorithm1 import Paper
from almab._sheets.book import Book, File, name_and_bytes
from almab._sheets.campaign import Campaign, Options, design_of
from almab._sheets.read_report import ReadReport
from almab._sheets.writing import new_rows, written
from almab._space.factors import Factor
from almab._space.responses import Goal
from almab._space.space import Params, Rule
from almab._study.study import Study
from almab._views.reasons import reasons


@dataclass(frozen=True)
class NextRuns:
    """The new `runs`, the `path` that they were written to, and the `study` behind them.

    reasons: for each run, its `row` in the file and `why` it was chosen; for each response, its prediction.
    account: what was read, skipped or reinterpreted, a sentence each.
    """

    runs: pd.DataFrame
    path: Path
    study: Study
    reasons: pd.DataFrame
    account: tuple[str, ...]


def next_runs(
    factors: File | dict[str, Factor] | pd.DataFrame,
    results: File,
    output: File | None = None,
    *,
    response: str = "result",
    count: int = 4,
    goal: Goal = "maximize",
    method: str | Paper = "auto",
    forbidden: Rule = None,
    repeats: bool = True,
    seed: int = 0,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    constraints: Sequence[str] = (),
    same: Sequence[str] = (),
    fixed: Params | None = None,
    meanings: Mapping[str, Any] | None = None,
) -> NextRuns:
    """Copy the file of results to a new one, with `count` new runs after its last.

    factors: a sheet with the columns factor, type, low, high and options; or a space as for `Study`.
        One workbook may be given as both `factors` and `results`: see `write_template`.
    results: a sheet with a column per factor and one named `response`. An empty result means still
        running, "failed" a run without one, and "<0.1" a bound. A header alone starts a study.
    output: a new file, or a folder. By default the next free NAME-2, NAME-3, ... beside `results`.
    goal: as for `Study`; a dict names its own columns. By default the workbook's sheet of responses, if any.
    decimal, encoding, sheet: as for `read_table`; `sheet` applies to `results`.
    constraints, same, fixed: as for `Study` and `ask_batch`, beside those in the sheets.
    meanings: what words among the results stand for, such as {"n.d.": "<0.1", "-": "failed"}.

    One ValueError lists every bad cell. Whatever may change the advice is also a warning.
    """
    count, account = whole("count", count, least=1), ReadReport()
    folder = Path(factors).expanduser().parent if isinstance(factors, str | os.PathLike) else Path()
    space = (
        Book(*name_and_bytes(factors), decimal, encoding) if isinstance(factors, str | os.PathLike) else factors
    )
    design = design_of(space, account, lambda name: Book(*name_and_bytes(folder / name), decimal, encoding))
    book = Book(
        *name_and_bytes(results), decimal, encoding, [*design.factors.space, *design.options, str(response)]
    )
    target = _free_path(book, Path(results).expanduser().parent, output)
    options = Options(
        response, count, goal, method, forbidden, repeats, seed, sheet, constraints, same, fixed, meanings
    )
    campaign = Campaign(design, book, options, account)
    campaign.build()
    campaign.suspects()
    runs, why, data = planned(campaign, target.suffix.lower())
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("xb") as file:
            file.write(data)
    except OSError as error:
        raise ValueError(f"{str(target)!r} cannot be written: {error.strerror}. Give another output.") from error
    for caution in account.cautions:
        notify(caution)
    return NextRuns(runs, target, campaign.study, why, tuple(account.lines))


def planned(campaign: Campaign, suffix: str) -> tuple[pd.DataFrame, pd.DataFrame, bytes]:
    """The new runs, their reasons, and the file that holds them."""
    study, results, settings = campaign.study, campaign.results, campaign.ask()
    why = reasons(study, settings, campaign.names, campaign.fixed)
    rows, edits = new_rows(results, settings, why["why"].tolist())
    why.insert(0, "row", rows)
    data = written(results.table, edits, suffix, results)
    return pd.DataFrame(settings, columns=list(study.factors)), why, data


def suffix_for(book: Book) -> str:
    suffix = Path(book.name).suffix
    if book.kind == "text":
        return ".csv" if suffix.lower().startswith(".xls") else suffix
    return suffix if suffix.lower() in (".xlsx", ".xlsm") and book.kind == "xlsx" else ".xlsx"


def later_names(book: Book) -> Iterator[str]:
    stem = Path(book.name).stem
    numbered = re.fullmatch(r"(.*[^\d])-(\d{1,3})", stem)
    stem, last = (numbered[1], int(numbered[2])) if numbered else (stem, 1)
    return (f"{stem}-{number}{suffix_for(book)}" for number in itertools.count(last + 1))


def _free_path(book: Book, folder: Path, output: File | None) -> Path:
    place = folder if output is None else Path(output).expanduser()
    if not place.suffix or place.is_dir():
        return next(place / name for name in later_names(book) if not (place / name).exists())
    if place.exists():
        raise ValueError(f"output {str(output)!r} exists already, and no file is ever overwritten.")
    if place.suffix.lower() not in (".csv", ".tsv", ".txt", ".xlsx", suffix_for(book).lower()):
        raise ValueError(f"output {str(output)!r} must end in .csv, .tsv, .txt or .xlsx.")
    return place
