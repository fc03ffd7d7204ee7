"""The spreadsheet round trip: factors and results in, next runs out."""

import itertools
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from almab._optimiser.responses import Goal, checked_responses
from almab._optimiser.space.factors.blocking import Block
from almab._optimiser.space.factors.kinds import Factor
from almab._optimiser.space.space import Params, Rule, Space
from almab._optimiser.study.study import Study
from almab._optimiser.views.reasons import reasons
from almab._workbench.sheets.files.book import Book, File, name_and_bytes
from almab._workbench.sheets.files.cells import is_number, key
from almab._workbench.sheets.runs.campaign import Campaign, Options
from almab._workbench.sheets.runs.result_sheets import table_to_propose_from
from almab._workbench.sheets.runs.writing import XLSX_SUFFIXES, place_runs, run_edits, written
from almab._workbench.sheets.setup.column import Role
from almab._workbench.sheets.setup.design import Design, read_design
from almab._workbench.sheets.setup.factor_sheet import Factors
from almab._workbench.sheets.setup.proposal import propose
from almab._workbench.sheets.tables.read_report import ReadReport, quoted
from almab._workbench.sheets.tables.table import SheetTable
from almab.core.checks import whole
from almab.core.errors import notify
from almab.core.options import Paper

_NUMBERED_NAME = re.compile(r"(.*[^\d])-(\d{1,3})")  # "results-2", but not the date in "results-2026-03-02"


class _Default(str):
    """An argument's default, which can be told by its identity from the same text that a caller has given."""


_GOAL_NOT_GIVEN = _Default("maximize")


@dataclass(frozen=True)
class NextRuns:
    """The plan that `next_runs` returns: the new runs, where they were written, and why they were chosen.

    Attributes
    ----------
    runs : pandas.DataFrame
        The new settings, with a row for each run and a column for each factor.
    path : pathlib.Path
        The new file. Fill in its results, and pass it to `next_runs` for the round after.
    study : Study
        The study behind the plan, for recommendations, predictions and plots. The new runs are pending in it.
    reasons : pandas.DataFrame
        For each run, its ``row`` in the file and ``why`` it was chosen. For each response, the prediction and
        the interval that should hold 19 of 20 readings, as in ``yield predicted``, ``yield low``, ``yield high``.
    account : tuple of str
        A sentence for each thing that was read, skipped or reinterpreted.

    Examples
    --------
    >>> import almab
    >>> book = almab.write_template("study.xlsx", example=True)
    >>> plan = almab.next_runs(book, book, count=2)
    >>> list(plan.runs.columns)
    ['temperature', 'catalyst', 'stages', 'solvent']
    >>> plan.reasons["row"].tolist()
    [20, 21]
    >>> plan.account[2]
    'Aim: yield: maximize, low 0, high 100.'
    """

    runs: pd.DataFrame
    path: Path
    study: Study
    reasons: pd.DataFrame
    account: tuple[str, ...]


def next_runs(
    factors: File | dict[str, Factor | Block] | pd.DataFrame | list[str] | None,
    results: File,
    output: File | None = None,
    *,
    response: str = "result",
    count: int = 4,
    goal: Goal = _GOAL_NOT_GIVEN,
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
    """Read a spreadsheet of results, and write a copy of it with the next runs added.

    Your own files are never changed. Anything that was read in a way that may change the advice is also
    given as a `Notice` warning.

    Parameters
    ----------
    factors : str, path, dict, pandas.DataFrame, list of str or None
        A file with a row for each factor, under headers such as factor, type, low, high and options; or a space
        as `Study` takes it. One workbook may be given as both `factors` and `results`: see `write_template`.
        With None, the factors and the response are proposed from the columns of `results`, and each assumption
        is a warning. A list names the columns that are settings, whose ranges are then proposed.
    results : str or path
        A CSV, TSV, xlsx, ods or xls file with a column for each factor and each response. An empty result means
        that the run is still going, ``failed`` that it gave none, and ``<0.1`` is a bound. A header alone
        starts a study.
    output : str or path, optional
        A new file, or a folder. By default it is the first free name of NAME-2, NAME-3, ... beside `results`.
    response : str, default "result"
        The column of results, if there is one response and no sheet of responses.
    count : int, default 4
        How many runs to add.
    goal : str, Response or dict, default "maximize"
        As for `Study`. The keys of a dict name its columns. By default the sheet of responses decides.
    method : str or Paper, default "auto"
        How runs are chosen, as for `Study`.
    forbidden : str or callable, optional
        Settings never to suggest, as for `Study`, besides those that the sheets forbid.
    repeats : bool, default True
        Whether a setting that was already run may be suggested again.
    seed : int, default 0
        The same files and seed give the same runs.
    decimal : {".", ","}, optional
        The decimal mark, if the files leave it in doubt.
    encoding : str, optional
        The encoding of text files, if they leave it in doubt.
    sheet : str, optional
        The one sheet of `results` to read. By default, all that have the factors and responses as columns.
    constraints : sequence of str, optional
        Linear constraints, as for `Study`, besides those in the sheets.
    same : sequence of str, optional
        Factors that have one value in all the new runs, as for `Study.ask_batch`.
    fixed : dict, optional
        Values that all the new runs must have, as for `Study.ask_batch`.
    meanings : dict, optional
        What your own words among the results stand for, such as ``{"n.d.": "<0.1", "-": "failed"}``.

    Returns
    -------
    NextRuns
        The new runs, the file that holds them, the reasons for them, and an account of what was read.

    Raises
    ------
    ValueError
        If anything cannot be read. One error lists every bad cell, and nothing is written.

    Examples
    --------
    >>> import almab
    >>> from pathlib import Path
    >>> _ = Path("bake.csv").write_text("temp,rise\\n160,2.1\\n190,3.4\\n220,failed\\n")
    >>> plan = almab.next_runs({"temp": almab.Real(150, 230, step=5)}, "bake.csv", response="rise", count=2)
    >>> plan.path.name
    'bake-2.csv'
    >>> plan.study.to_frame()["state"].tolist()
    ['done', 'done', 'failed', 'pending', 'pending']
    """
    options = Options(
        response=response,
        count=whole("count", count, least=1),
        goal=Options.goal if goal is _GOAL_NOT_GIVEN else goal,
        method=method,
        forbidden=forbidden,
        repeats=repeats,
        seed=seed,
        sheet=sheet,
        constraints=constraints,
        same=same,
        fixed=fixed,
        meanings=meanings,
    )
    report = ReadReport()

    def open_book(path: File, words: Collection[str] = ()) -> Book:
        return Book(*name_and_bytes(path), decimal, encoding, words)

    if factors is None or isinstance(factors, list):
        book = open_book(results)
        design, options = _proposed_design(book, factors, options, report, goal is not _GOAL_NOT_GIVEN)
    else:
        design = _declared_design(factors, open_book, report)
        book = open_book(results, words=[*design.factors.space, *design.options, str(response)])
    target = _free_path(book, Path(results).expanduser().parent, output)

    campaign = Campaign(design, book, options, report)
    campaign.build()
    campaign.suspects()
    if factors is None:
        _say_how_to_correct(campaign, results)
    runs, why, data = planned(campaign, target.suffix.lower())
    _write_new_file(target, data)
    for caution in report.cautions:
        notify(caution)
    return NextRuns(runs, target, campaign.study, why, tuple(report.lines))


def _declared_design(
    factors: File | dict[str, Factor | Block] | pd.DataFrame, open_book: Callable[[File], Book], report: ReadReport
) -> Design:
    if isinstance(factors, str | os.PathLike):
        folder = Path(factors).expanduser().parent
        return read_design(open_book(factors), report, lambda name: open_book(folder / name))
    space = Space(factors)
    table = factors if isinstance(factors, pd.DataFrame) else None
    return Design(Factors(dict(zip(space.names, space.factors, strict=True)), blocks=space.blocking), table=table)


def _proposed_design(
    book: Book, settings: list[str] | None, options: Options, report: ReadReport, goal_is_given: bool
) -> tuple[Design, Options]:
    """Return a design for a table of results alone, and the options that go with it. Arguments beat guesses."""
    if any(key(grid.title) == "factors" for grid in book.filled):
        raise ValueError(f"{book.name} has a sheet of factors. Give the file as both factors and results.")
    table = table_to_propose_from(book, options.sheet)
    if isinstance(options.goal, Mapping):
        named = list(options.goal)
    else:
        is_given = options.response != Options.response
        named = [options.response] if is_given or _has_numbers_under(table, options.response) else []
    checked_responses(options.goal, ())
    proposed = partial(propose, table, dict.fromkeys(named), goal=options.goal if goal_is_given else None)
    roles: dict[Any, Role] = {table.find(name): "set" for name in settings or ()}
    proposal = proposed(roles)
    if settings is not None:
        others = [header for header, column in proposal.columns.items() if not column.response]
        if both := roles.keys() - others:
            raise ValueError(f"{quoted(both)} cannot be both a setting and the result.")
        ignored: dict[str, Role] = dict.fromkeys(others, "ignored")
        proposal = proposed(ignored | roles)
        proposal.rules = []
    design = proposal.design(report)
    for relation in proposal.relations:
        if settings is None:
            report.caution(relation.sentence)
        elif relation.rule not in options.constraints:
            report.caution(f"The runs so far keep to {relation.rule}. Add that to constraints, or new ones won't.")
    if not goal_is_given:
        return design, options

    response, *others = design.responses
    if others and not isinstance(options.goal, Mapping):
        if options.goal == "map":
            report.caution(f"A map is of one response, so it leaves out {quoted(others)} after all.")
        else:  # The goal is for the first response. The others, such as a test to pass, still count.
            options = replace(options, goal={**design.responses, response: options.goal})
    return replace(design, responses={}), replace(options, response=response)


def _say_how_to_correct(campaign: Campaign, results: File) -> None:
    """Spell a proposal out as a call that gives the same study, for the user to edit."""
    settings = list(campaign.study.factors)
    response, *others = campaign.names.values()
    arguments = [repr(settings), repr(str(results))]
    if not others:
        arguments.append(f"response={response!r}")
    if campaign.design.constraints:
        arguments.append(f"constraints={campaign.constraints}")
    campaign.report.caution(
        f"The settings are taken to be {quoted(settings)}. To correct that, edit this line and add any other "
        f"arguments that you gave: next_runs({', '.join(arguments)})"
    )
    if len({run.table for run in campaign.runs}) > 1:
        campaign.report.caution(
            "The sheets are pooled, as rounds of one study. If they are of different things, name one as the "
            "sheet, or write a sheet of factors with the others under 'learn from'."
        )


def _has_numbers_under(table: SheetTable, name: str) -> bool:
    header = table.find(name, required=False)
    return header is not None and any(map(is_number, table.cells(header)))


def planned(campaign: Campaign, suffix: str) -> tuple[pd.DataFrame, pd.DataFrame, bytes]:
    """Ask for the next runs. Return them, their reasons, and the file that holds them in the form of `suffix`."""
    settings = campaign.ask()
    why = reasons(campaign.study, settings, campaign.names, campaign.fixed)
    results = campaign.results
    placement = place_runs(results, len(settings))
    edits = run_edits(results, placement, settings, why["why"].tolist())
    why.insert(0, "row", placement.rows)
    if len(campaign.all_results) > 1:
        campaign.report.note(f"The new runs are in {results.table.name}.")
    data = written(results.table, edits, suffix, results, placement.inserted)
    return pd.DataFrame(settings, columns=list(campaign.study.factors)), why, data


def suffix_for(book: Book) -> str:
    """Return the ending of the file that we give back, which follows the contents rather than the old name."""
    suffix = Path(book.name).suffix
    if book.kind == "text":
        return ".csv" if suffix.lower().startswith(".xls") else suffix
    if book.kind == "xlsx" and suffix.lower() in XLSX_SUFFIXES:
        return suffix
    return ".xlsx"


def later_names(book: Book) -> Iterator[str]:
    """Yield names for the file's later versions: after "runs.csv" come "runs-2.csv", "runs-3.csv" and so on."""
    stem = Path(book.name).stem
    version = 1
    numbered = _NUMBERED_NAME.fullmatch(stem)
    if numbered:
        stem = numbered[1]
        version = int(numbered[2])
    for number in itertools.count(version + 1):
        yield f"{stem}-{number}{suffix_for(book)}"


def _free_path(book: Book, default_folder: Path, output: File | None) -> Path:
    path = default_folder if output is None else Path(output).expanduser()
    if not path.suffix or path.is_dir():
        return next(path / name for name in later_names(book) if not (path / name).exists())
    if path.exists():
        raise ValueError(f"output {str(output)!r} exists already, and no file is ever overwritten.")
    if path.suffix.lower() not in (".csv", ".tsv", ".txt", ".xlsx", suffix_for(book).lower()):
        raise ValueError(f"output {str(output)!r} must end in .csv, .tsv, .txt or .xlsx.")
    return path


def _write_new_file(path: Path, data: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(data)
    except OSError as error:
        raise ValueError(f"{str(path)!r} cannot be written: {error.strerror}. Give another output.") from error
