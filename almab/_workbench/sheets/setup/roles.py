"""Tell what was set from what was measured, and from what only keeps records.

Names give hints, but the values decide where they can. A verdict that may well be wrong carries a doubt.
"""

import re

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from almab._workbench.sheets.files.cells import name_key
from almab._workbench.sheets.setup.column import ENOUGH_RUNS, Column
from almab._workbench.sheets.setup.columns import WHY
from almab._workbench.sheets.setup.relations import frame_of
from almab._workbench.sheets.tables.units import is_unit

VERDICTS = {"pass", "passed", "fail", "failed"}
MOST_EMPTY = 0.2  # a column with a greater share of empty cells was not set in every run

# These two match a whole name, without its case, spaces or unit.
_RECORD = re.compile(
    r"(std|standard|run)order|(plate|well|vial|batch|lot|block|replicate|rep|repeat|round)(no|nr|id|number|#)?\.?"
    r"|operator|analyst|chemist|user|initials|who|seed|status|notebook|eln|pttype|centerpt|blocks"
)
_NOTE = re.compile(r"(note|comment|remark|observation|description|bemerkung|kommentar|примечани|备注).*")
# These match one word of a name.
_DATE_NAME = "date|datum|timestamp|дата|日期"
_STATISTIC = "sd|std|stdev|se|sem|err|uncertainty|rsd|cv|±|σ"
_AVERAGE = "mean|average|avg|median"
# This matches a cell.
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.](\d\d?|[A-Za-z]{3})[-/.](\d{4}|\d\d))([ T].*)?")

_LONGEST_OPTION = 4  # in words, on average; longer texts are notes
_SAME_RATIO = 0.1  # columns are proportional if their ratio varies by this share of what they do themselves
_EXPLAINED = 0.5  # of a column's variance; settings that are chosen freely say far less of each other
_CHANCE = 0.01


def why_not_data(column: Column, run_count: int) -> str:
    """Return why a column is neither a setting nor a result, or "" if it may be one."""
    name = name_key(column.header)
    cells = [str(cell) for cell in column.cells.values()]
    if column.header == WHY or _NOTE.fullmatch(name):
        return "notes"
    if column.is_called(_DATE_NAME) or 2 * sum(bool(_DATE.fullmatch(cell)) for cell in cells) > len(cells):
        return "dates"
    is_quantity = is_unit(column.unit)  # as "seed (wt%)" and "tube ID (mm)" are
    if not is_quantity and (_RECORD.fullmatch(name) or column.name_words[-1:] == ["id"]):
        return "record-keeping"
    if column.is_numeric:
        return (
            "error bars" if column.is_called(_STATISTIC) and (len(column.name_words) > 1 or name == "sd") else ""
        )
    if not column.words and not column.numbers:
        return "" if column.has_name_of_result else "empty"
    is_wordy = len(" ".join(cells).split()) > _LONGEST_OPTION * len(cells)
    is_sparse = len(cells) < (1 - MOST_EMPTY) * run_count
    return "notes" if is_wordy or (is_sparse and not column.has_levels and not column.values <= VERDICTS) else ""


def settings_in(columns: list[Column]) -> list[Column]:
    return [column for column in columns if column.role == "set"]


def sort_out(columns: list[Column], result: Column) -> None:
    """Take from the settings those that never vary, that count the runs, or that were plainly measured."""
    before = [column for column in settings_in(columns[: columns.index(result)]) if not column.has_name_of_result]
    # "M1" and "M4" are of one kind, as "size on day 1" and "size on day 7" are, unless all are called so.
    series = [column for column in settings_in(columns) if column.name_words == result.name_words]
    if series == settings_in(columns):
        series = []
    for column in settings_in(columns):
        if not column.cells:
            column.take_as("ignored", "empty")
        elif len(column.values) == 1 and len(column.cells) >= len(result.cells):
            column.take_as("ignored", f"always {next(iter(column.cells.values()))}")
        elif _is_named_as_measured(column) or column in series:
            column.take_as("measured", "it looks like another result")
        elif before and column not in before and not (column.has_name_of_setting or column.is_balanced):
            column.take_as("measured", "it stands after the result", is_sure=False)
    for column in settings_in(columns)[::-1]:
        others = [other for other in settings_in(columns) if other is not column]
        if others and not column.unit and not column.has_name_of_setting:
            _check_for_counter(column, others)
    for column in settings_in(columns)[::-1]:
        others = [other for other in settings_in(columns) if other is not column]
        if others and column.is_numeric and not column.has_levels:
            reason = _why_measured(column, others, result)
            if reason:
                column.take_as("measured", reason, is_sure=False)


def _is_named_as_measured(column: Column) -> bool:
    return column.has_name_of_result or column.is_called(_AVERAGE) or column.values <= {*VERDICTS, "ok"}


def _check_for_counter(column: Column, others: list[Column]) -> None:
    """A counter has a value for each run, or steps on with the rows. So may a setting, in a sorted table."""
    if len(column.data) < ENOUGH_RUNS:
        return
    settings = len(frame_of(others).drop_duplicates())
    if not column.is_numeric:
        if len(column.values) == len(frame_of([column, *others]).drop_duplicates()) >= ENOUGH_RUNS:
            column.take_as("ignored", "it has a name for each run", is_sure=False)
        return
    steps = column.data.diff().dropna()
    is_count = set(np.diff(sorted(column.values))) == {1}
    is_serial = (steps > 0).all() and (column.data % 1 == 0).all()
    restarts = column.data[1:] == column.data.min()
    follows_rows = steps.isin([0, 1]).all() or ((steps == 1) | (restarts & (steps < 0))).all()
    if is_serial or (is_count and column.data.is_unique):
        column.take_as("ignored", "it seems to count the runs", is_sure=False)
    elif is_count and follows_rows and column.data.min() in (0, 1):
        is_needless = 2 * settings > len(column.data) and not all(other.has_levels for other in others)
        column.take_as("ignored" if is_needless else "set", "it steps on with the rows", is_sure=False)


def _why_measured(column: Column, others: list[Column], result: Column) -> str:
    """Return what shows that a column of many different numbers was measured, or ""."""
    design = [other for other in others if other.is_balanced]
    numeric = [other for other in design if other.is_numeric]
    if len(numeric) > 1 or (len(design) > 1 and 2 * len(frame_of(design).drop_duplicates()) >= len(column.data)):
        return "it does not keep to levels, as the designed settings do"
    if column.has_name_of_setting:
        return ""
    if column.header in result.inputs:  # as the mass that a yield comes from
        return "the result is calculated from it"
    # Settings are known before a run is made, so they are filled in where the result is still to come.
    if set(others[0].cells) - set(result.numbers) and set(column.numbers) == set(result.numbers):
        return "it is empty until the run is made"
    if result.is_numeric:
        ratios = (column.data / result.data[result.data != 0]).dropna()
        varies_little = (
            ratios.std() * abs(column.data.mean()) < _SAME_RATIO * abs(ratios.mean()) * column.data.std()
        )
        if len(ratios) >= ENOUGH_RUNS and varies_little:
            return "it is proportional to the result"
    return ""


def sort_out_last(settings: list[Column], parts: list[Column]) -> None:
    """Results stand to the right of settings, so go leftwards while the columns depend on those before them.

    The `parts` of a recipe depend on each other too, but they were set.
    """
    *before, column = settings
    if not before or column in parts or not column.is_numeric or column.has_levels:
        return
    if len(column.data) < ENOUGH_RUNS or column.is_stated:
        return
    has_design = sum(other.is_numeric for other in before) > 1 and all(other.has_levels for other in before)
    if column.has_name_of_setting:
        if has_design:
            column.take_as("set", "it may have been measured, for it does not keep to levels", is_sure=False)
    elif has_design or _depends_on(column, before):
        column.take_as("measured", "it varies with the settings before it", is_sure=False)
        sort_out_last(before, parts)
    else:
        column.take_as("set", "nothing shows that it was not measured, like the result", is_sure=False)


def _depends_on(column: Column, others: list[Column]) -> bool:
    """Tell whether a regression on the others explains much of a column, by an F test on ranks."""
    runs = frame_of([column, *others]).loc[column.data.index].drop_duplicates()
    ranks = runs.select_dtypes("number").rank(pct=True).fillna(0)
    target = ranks.pop(column)
    options = [pd.get_dummies(runs[other]) for other in others if not other.is_numeric]
    terms = np.column_stack([np.ones(len(runs)), ranks, ranks**2, *options])
    weights, _, rank, _ = np.linalg.lstsq(terms, target)
    spare = len(runs) - rank
    unexplained = np.var(target - terms @ weights) / np.var(target) + np.finfo(float).eps
    if spare < 1 or unexplained * (len(runs) - 1) / spare > 1 - _EXPLAINED:
        return False
    return bool(fdtrc(rank - 1, spare, (1 / unexplained - 1) * spare / (rank - 1)) < _CHANCE)
