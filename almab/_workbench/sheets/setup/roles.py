"""Tell what was set from what was measured, and from what only keeps records.

Names give hints, but the values decide where they can. A verdict that may well be wrong carries a doubt.
"""

import itertools
import re
from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from almab._workbench.sheets.files.cells import name_key
from almab._workbench.sheets.setup.column import ENOUGH_RUNS, Column, Role, settings_in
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
_NUMBER_OF = re.compile(
    r"(?:^|[\W_])(?i:id|nr)\W*$|[a-z][\W_]?(?:I[Dd]|No|Nr)\W*$"
)  # as in "PlantNo", but not "NO"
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
    if not is_quantity and (_RECORD.fullmatch(name) or _NUMBER_OF.search(column.header)):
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


def sort_out(columns: list[Column], result: Column) -> None:
    """Take from the settings those that never vary, that count the runs, or that were plainly measured."""
    before = [
        column
        for column in settings_in(columns)
        if column.number < result.number and not column.has_name_of_result
    ]
    # "M1" and "M4" are of one kind, as "size on day 1" and "size on day 7" are, unless all are called so.
    series = [column for column in settings_in(columns) if column.name_words == result.name_words]
    if series == settings_in(columns):
        series = []
    for column in settings_in(columns):
        if len(column.values) == 1 and len(column.cells) >= len(result.cells):
            column.take_as("ignored", f"always {next(iter(column.cells.values()))}")
        elif (
            column.has_name_of_result
            or column in series
            or column.is_called(_AVERAGE)
            or column.values <= {*VERDICTS, "ok"}
        ):
            column.take_as("measured", "it looks like another result", is_sure=column.number > result.number)
        elif before and column not in before and not (column.has_name_of_setting or column.is_balanced):
            column.take_as("measured", "it stands after the result", is_sure=False)
    for check in (_check_for_counter, _check_for_measurement):
        for column in settings_in(columns)[::-1]:
            others = [other for other in settings_in(columns) if other is not column]
            if others:
                check(column, others, result)


def _check_for_counter(column: Column, others: list[Column], result: Column) -> None:
    """A counter has a value for each run, or steps on by one with the rows. So may a setting, if sorted."""
    data = column.data
    if len(data) < ENOUGH_RUNS or column.unit or column.has_name_of_setting:
        return
    if not column.is_numeric:
        if len(column.values) == len(frame_of([column, *others]).drop_duplicates()) >= ENOUGH_RUNS:
            column.take_as("ignored", "it has a name for each run", is_sure=False)
        return
    steps = set(np.diff(data))
    is_count = set(np.diff(sorted(column.values))) == {1}
    if (is_count and data.is_unique) or (min(steps) == 1 and not any(data % 1)):
        column.take_as("ignored", "it seems to count the runs", is_sure=False)
    elif is_count and data.min() in (0, 1) and (steps == {0, 1} or (0 not in steps and max(steps) == 1)):
        column.counts_up = True
        is_needless = any(other.has_name_of_setting and not other.has_levels for other in others)
        column.take_as("ignored" if is_needless else "set", "it steps on with the rows", is_sure=False)


def _check_for_measurement(column: Column, others: list[Column], result: Column) -> None:
    if not column.is_numeric or column.is_balanced:
        return
    design = [other for other in others if other.is_balanced and len(other.data) >= len(column.data)]
    # A few columns may be balanced by chance, but not most. Results stand together, with no setting between them.
    is_design = len(design) > 1 and 3 * len(design) >= 2 * sum(other.has_levels for other in others)
    if is_design and all((each.number < column.number) == (each.number < result.number) for each in design):
        may_be_set = column.has_name_of_setting and not _depends_on(column, design)
        role: Role = "set" if column.has_levels or may_be_set else "measured"
        column.take_as(role, "its values do not follow the design of the other settings", is_sure=False)
    elif column.has_name_of_setting or column.has_levels:
        return
    elif column.header in result.inputs:  # as the mass that a yield comes from
        column.take_as("measured", "the result is calculated from it", is_sure=False)
    elif set(column.numbers) == set(result.numbers) < set(others[0].cells):
        column.take_as("measured", "it is empty until the run is made", is_sure=False)
    elif result.is_numeric and _are_proportional(column.data, result.data):
        column.take_as("measured", "it is proportional to the result", is_sure=False)


def _are_proportional(values: pd.Series, results: pd.Series) -> bool:
    ratios = (values / results[results != 0]).dropna()
    varies_little = ratios.std() * abs(values.mean()) < _SAME_RATIO * abs(ratios.mean()) * values.std()
    return len(ratios) >= ENOUGH_RUNS and varies_little


def sort_out_last(settings: list[Column], parts: Collection[Column]) -> None:
    """Look for results among the columns of free numbers, and doubt the rest. The `parts` of a sum are settings.

    Results stand to the right of settings. So of the last columns, the first that depends on those before it
    starts the results.
    """
    numeric = [column for column in settings if column.is_numeric]
    free = [column for column in numeric if not (column.is_stated or column.has_levels or column in parts)]
    # Where most settings keep to levels, a name is not enough: it may be a final pH, or a drying time.
    names_suffice = 2 * sum(column.has_levels for column in numeric) <= len(numeric)
    for column in free:
        if len(settings) > 1 and not column.doubt and not (column.has_name_of_setting and names_suffice):
            column.take_as("set", "nothing shows whether it was set or measured", is_sure=False)

    def may_be_result(column: Column) -> bool:
        return column in free and not column.has_name_of_setting and len(column.data) >= ENOUGH_RUNS

    are_results = False
    for column in reversed(list(itertools.takewhile(may_be_result, settings[:0:-1]))):
        before = settings[: settings.index(column)]
        follows_design = all(other.has_levels for other in before) and sum(each.is_numeric for each in before) > 1
        are_results = are_results or follows_design or _depends_on(column, before)
        if are_results:
            column.take_as("measured", "it seems to depend on the settings before it", is_sure=False)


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
