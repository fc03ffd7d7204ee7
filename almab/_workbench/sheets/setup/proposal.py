"""Propose the factors and the response of a study from a table of results alone.

A proposal is what the user would have written in the sheets of factors, responses and rules, so it is read,
checked and corrected like any other workbook. Every guess is put into words, since any of them can be wrong.
"""

import keyword
import math
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from functools import cached_property
from typing import Any

import numpy as np

from almab._optimiser.responses import Goal, checked_responses
from almab._workbench.sheets.files.book import Book
from almab._workbench.sheets.files.cells import is_error, is_missing, is_number, key, name_and_unit, split_bound
from almab._workbench.sheets.files.worksheet import Worksheet
from almab._workbench.sheets.setup.columns import WHY, replicate_headers
from almab._workbench.sheets.setup.design import Design, read_design
from almab._workbench.sheets.tables.formulas import Formulas
from almab._workbench.sheets.tables.read_report import ReadReport
from almab._workbench.sheets.tables.table import SheetTable
from almab._workbench.sheets.tables.units import is_unit

SheetRow = dict[str, Any]  # a row of a sheet, by header
SETUP_HEADERS = {
    "factors": ("factor", "type", "low", "high", "step", "options", "unit", "when", "earlier"),
    "responses": ("response", "goal", "target", "at least", "at most", "unit"),
    "rules": ("constraint", "forbidden"),
}

# These four patterns match a whole name, without its case, spaces or unit.
_RUN_NUMBER = re.compile(
    r"(run|entry|exp|expt|experiment|sample|trial|test|reaction|rxn|versuch|essai|опыт)\.?"
    r"(no|nr|id|num|number|name|code|#)?\.?|(no|nr|id|#|№|index|name|编号|序号)\.?"
)
_RECORD = re.compile(
    r"(std|standard|run)order|(plate|well|vial|batch|lot|block|replicate|rep|repeat|round)(no|nr|id|number|#)?\.?"
    r"|operator|analyst|chemist|user|initials|who|seed|status|notebook|eln|pttype|centerpt|blocks"
)
_NOTE = re.compile(r"(note|comment|remark|observation|description|bemerkung|kommentar|примечани|备注).*")
_DATE_NAME = re.compile(r"date|datum|timestamp|дата|日期")
# These match one word of a name.
_MAXIMIZED = re.compile(
    r"yields?|conversion|conv|selectivity|purity|ee|recovery|efficiency|strength|toughness|hardness|conductivity"
    r"|tit(er|re)|viability|accuracy|score|results?|response|output|outcome|objective|ausbeute|rendement|выход|[产收]率"
)
_MINIMIZED = re.compile(r"loss|error|rmse|mse|mae|cost|impurit(y|ies)|degradation|defects?|roughness|waste|pdi")
_SETTING = re.compile(
    r"temp|temperature|time|pressure|ph|speed|rate|conc|concentration|equiv|eq|ratio|dose|flow"
    r"|solvent|catalyst|ligand|base|additive|material|method|zone"
)
_MAKES_SETTING = re.compile(r"ionic|field|laser")  # as in "ionic strength" and "laser output"
_STAGE = re.compile(r"d|days?|weeks?|wk|months?|h|hrs?|hours?|min|t|step|stage|cycle|passage")
_STATISTIC = re.compile(r"sd|std|stdev|se|sem|err|uncertainty|rsd|cv|±|σ")
_AVERAGE = re.compile(r"mean|average|avg|median")
# These match a cell.
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.](\d\d?|[A-Za-z]{3})[-/.](\d{4}|\d\d))([ T].*)?")
_NO_RESULT = re.compile(r"fail(ed)?|skip(ped)?|pending|running|planned|tbd|n\.?[dr]\.?|traces?|<lo[dq]", re.I)
_NUMBER_AND_UNIT = re.compile(r"([-+]?[\d.,]*\d)\s*([^\d\s.,].*)")
_REPLICATE = re.compile(r"(.+?)[\s_.#-]*(?:rep(?:licate)?|run|trial)?[\s_.#-]*\d{1,2}", re.IGNORECASE)

_VERDICTS = {"pass", "passed", "fail", "failed"}

_FEWEST_STEPS = 8  # a coarser step would leave nothing to try between the levels of a factorial design
_MOST_STEPS = 1000  # a finer step is the precision of a record, and no limit on what can be set
_LOG_RATIO = 50  # values that span this ratio, and crowd at the low end, were chosen on a log scale
_MOST_EMPTY = 0.2  # a column with a greater share of empty cells was not set in every run
_LONGEST_OPTION = 4  # in words, on average; longer texts are notes
_SLIP = 5  # a lone value this many ranges beyond all others is more likely a typing slip than a setting
_SUM_TOLERANCE = 0.011  # three parts of 33% are still a recipe
_ENOUGH_RUNS = 8  # with fewer, a pattern in the values could well be chance


@dataclass
class Proposal:
    """The rows of the three sheets that set a study up, and the guesses behind them.

    `left_out` gives, for the header of each column that is not used, the reason.
    """

    factors: list[SheetRow] = field(default_factory=list)
    responses: list[SheetRow] = field(default_factory=list)
    rules: list[SheetRow] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)

    def grids(self) -> list[Worksheet]:
        """The sheets "factors", "responses" and "rules"."""
        sheets = {"factors": self.factors, "responses": self.responses, "rules": self.rules}
        grids = []
        for title, rows in sheets.items():
            headers = SETUP_HEADERS[title]
            body = [[row.get(header, "") for header in headers] for row in rows]
            grids.append(Worksheet(title, [list(headers), *body]))
        return grids

    def design(self, report: ReadReport) -> Design:
        """Read those sheets as if the user had written them. The assumptions go into the report."""
        from almab._workbench.sheets.files.workbooks import (  # openpyxl is slow to import
            plain_workbook,
            workbook_bytes,
        )

        for assumption in self.assumptions:
            report.caution(assumption)
        book = Book("the proposed factors", workbook_bytes(plain_workbook(self.grids())))
        return read_design(book, report, lambda name: book)  # no proposal names another file


class Column:
    """What one column of the table holds. `cells` has the filled ones and `numbers` the numeric ones, by row."""

    def __init__(self, table: SheetTable, header: str) -> None:
        self.header = header
        self.name = _short_name(table, header)
        self.unit = table.unit(header)
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name_and_unit(header)[0])
        self.words = re.findall(r"[^\W\d_]+|±", spaced.casefold())
        self.cells = {row: table.cell(row, header) for row in table.rows if table.cell(row, header) != ""}
        formulas = Formulas(table)
        calculated_rows = [row for row in table.rows if formulas.holds(row, header)]
        self.is_calculated = 2 * len(calculated_rows) > len(self.cells)
        self.inputs = formulas.inputs(calculated_rows[0], header) if self.is_calculated else set()
        self.numbers: dict[int, float] = {}
        for row, cell in self.cells.items():
            self._read_number(table, row, cell)
        self.texts = [
            str(cell)
            for row, cell in self.cells.items()
            if row not in self.numbers and not (is_missing(cell) or is_error(cell))
        ]

    def _read_number(self, table: SheetTable, row: int, cell: Any) -> None:
        """Also the number in "<0.1", "63 ± 0.5" and "50 °C"."""
        _, part = split_bound(cell)
        if isinstance(part, str):
            if re.fullmatch(r"0\d+", part):  # a label, such as 007
                return
            part = part.partition("±")[0].strip()
            with_unit = _NUMBER_AND_UNIT.fullmatch(part)
            if with_unit and not is_number(part) and is_unit(with_unit[2]):
                part = with_unit[1]
                self.unit = self.unit or with_unit[2]
        with suppress(ValueError):  # the cell is a word, or a number that is queried when the results are read
            number = table.number(row, self.header, part)
            if math.isfinite(number):
                self.numbers[row] = number

    @cached_property
    def is_numeric(self) -> bool:
        """A few words among numbers are slips, to be queried. One number among several words is an option."""
        words = [text for text in self.texts if not _NO_RESULT.fullmatch(text)]
        return len(self.numbers) > len(words) and len(set(self.numbers.values())) > len(set(words))

    @cached_property
    def values(self) -> set[Any]:
        """The distinct ones."""
        if self.is_numeric:
            return set(self.numbers.values())
        return {key(cell) for cell in self.cells.values()}

    def is_called(self, word: re.Pattern[str]) -> bool:
        return any(map(word.fullmatch, self.words))

    @property
    def has_name_of_result(self) -> bool:
        """The last telling word decides: "catalyst cost" is a result, and "recovery time" a setting."""
        if self.words[-1:] in (["strength"], ["output"]) and self.is_called(_MAKES_SETTING):
            return False
        for word in reversed(self.words):
            if _SETTING.fullmatch(word):
                return False
            if _MAXIMIZED.fullmatch(word) or _MINIMIZED.fullmatch(word):
                return True
        return False


def propose(
    table: SheetTable, responses: Sequence[str] = (), factors: Collection[str] = (), goal: Goal | None = None
) -> Proposal:
    """Propose a study for a table of results.

    `responses` names the columns of results, if they are known. `factors` names those that are known to be
    factors; then no others are proposed. If the user has given a `goal`, nothing is assumed about which way is
    better. A ValueError says so if the table has no response or no factor.
    """
    if goal is not None:
        checked_responses(goal, ())
    proposal = Proposal()
    known_factors = {table.find(name, required=False) for name in factors}
    columns = [Column(table, header) for header in table.columns if header not in known_factors]
    replicates = _replicate_groups(columns)
    given = {name: _columns_named(table, name, columns, replicates) for name in responses}
    given_columns = [column for group in given.values() for column in group]

    label = run_number_column(table)
    for column in columns:
        reason = "run numbers" if column.header == label else _why_not_data(column, len(table.rows))
        if reason and column not in given_columns:
            proposal.left_out[column.header] = reason

    chosen = given or _likeliest_response(table, columns, replicates, proposal)
    for name, group in chosen.items():
        _add_response(proposal, name, group, goal)
    if not factors:
        data = [column for column in columns if column.header not in proposal.left_out]
        results = [column for group in chosen.values() for column in group]
        for column in data:
            if not given and column not in results and _is_pass_or_fail(column):
                _add_response(proposal, column.name, [column])
                results.append(column)
        _add_factors(proposal, table, _settings_among(data, results, proposal))
        reasons = [f"{header!r} ({reason})" for header, reason in proposal.left_out.items() if header != WHY]
        if reasons:
            proposal.assumptions.append(f"Left out: {'; '.join(reasons)}.")
    return proposal


def run_number_column(table: SheetTable) -> str | None:
    """The header of the column by which the user tells the runs apart, if there is one."""
    for header in table.columns:
        cells = [cell for cell in table.cells(header) if cell != ""]
        mostly_distinct = 2 * len(set(cells)) >= len(cells)
        if _RUN_NUMBER.fullmatch(key(header)) and mostly_distinct:
            return header
    # Under any other name, it comes first, and counts up by one, as 1, 2, 3 or AB-07, AB-08, AB-09 do.
    first = next(iter(table.columns))
    column = Column(table, first)
    endings = [re.fullmatch(r"\D*(?:\d+\D+)*(\d+)", str(cell)) for cell in column.cells.values()]
    counts = [int(ending[1]) for ending in endings if ending]
    could_be_setting = column.unit or column.is_called(_SETTING) or len(table.columns) < 3
    if could_be_setting or len(counts) < max(len(endings), 4):
        return None
    return first if set(np.diff(counts)) == {1} else None


def factor_row(column: Column) -> SheetRow:
    """The row of the sheet of factors that covers the values in this column."""
    row: SheetRow = {"factor": column.name, "unit": column.unit}
    if not column.is_numeric:
        return row | {"type": "choice", "unit": "", "options": " | ".join(_options(column))}
    values = sorted(set(column.numbers.values()) - {_lone_far_value(column)})
    low, high = values[0], values[-1]
    is_count = not column.unit and all(value == int(value) for value in values)
    if is_count and len(values) > 2 and low > 0 and high >= 16 and all(math.log2(v).is_integer() for v in values):
        return row | {"type": "log levels", "options": " | ".join(str(int(value)) for value in values)}
    row |= {"type": "real", "low": low, "high": high}
    if low > 0 and high >= _LOG_RATIO * low and _crowds_at_low_end(values):
        return row | {"type": "log integer" if is_count else "log"}
    step = _round_step(values, high - low)
    if is_count and (step is None or step <= 1):
        return row | {"type": "integer"}
    if step is None and low < high:
        digits = 2 - math.floor(math.log10(high - low))  # the ends need no more than a hundredth of the range
        return row | {"low": _rounded(low, digits, ROUND_FLOOR), "high": _rounded(high, digits, ROUND_CEILING)}
    return row | {"step": step or ""}


def _rounded(value: float, digits: int, direction: str) -> float:
    return float(Decimal(str(value)).quantize(Decimal(1).scaleb(-digits), direction))


def response_row(column: Column) -> SheetRow:
    """The row of the sheet of responses for this column, with the goal that its name suggests."""
    goal = "minimize" if column.is_called(_MINIMIZED) else "maximize"
    if column.values and column.values <= {*_VERDICTS, "yes", "no", "true", "false"}:
        goal = "must pass"
    return {"response": column.name, "goal": goal, "unit": column.unit}


def _short_name(table: SheetTable, header: str) -> str:
    """The header without its unit, if that still tells it from the others."""
    name = name_and_unit(header)[0]
    namesakes = [other for other in table.columns if key(name_and_unit(other)[0]) == key(name)]
    if len(namesakes) > 1 or name_and_unit(name)[1]:
        return header
    return name


def _why_not_data(column: Column, run_count: int) -> str:
    """Why a column is neither a setting nor a result, or "" if it may be one."""
    name = key(name_and_unit(column.header)[0])
    dates = [cell for cell in column.cells.values() if hasattr(cell, "year") or _DATE.fullmatch(str(cell))]
    if column.header == WHY or _NOTE.fullmatch(name):
        return "notes"
    if column.is_called(_DATE_NAME) or 2 * len(dates) > len(column.cells):
        return "dates"
    is_quantity = is_unit(column.unit)  # as "seed (wt%)" and "tube ID (mm)" are
    if not is_quantity and (_RECORD.fullmatch(name) or column.words[-1:] == ["id"]):
        return "record-keeping"
    if column.is_called(_STATISTIC) and (len(column.words) > 1 or column.words == ["sd"]) and column.is_numeric:
        return "error bars"
    if _is_pass_or_fail(column):
        return ""
    if column.is_numeric or (column.has_name_of_result and all(map(_NO_RESULT.fullmatch, column.texts))):
        return ""
    if all(map(_NO_RESULT.fullmatch, column.texts)) and not column.numbers:
        return "empty"
    is_wordy = statistics.fmean(len(str(cell).split()) for cell in column.cells.values()) > _LONGEST_OPTION
    is_sparse = len(column.cells) < (1 - _MOST_EMPTY) * run_count
    seldom_recurs = 2 * len(column.values) > len(column.cells)
    return "notes" if is_wordy or (is_sparse and seldom_recurs) else ""


def _replicate_groups(columns: list[Column]) -> dict[str, list[Column]]:
    """Columns such as "yield 1" and "yield 2", by their common name."""
    groups = defaultdict(list)
    for column in columns:
        numbered = _REPLICATE.fullmatch(name_and_unit(column.header)[0])
        if numbered and (column.is_numeric or not column.cells):
            groups[numbered[1]].append(column)
    return {name: group for name, group in groups.items() if _are_replicates(name, group, columns)}


def _are_replicates(name: str, group: list[Column], columns: list[Column]) -> bool:
    """Numbered columns may also be a series, as "titer day 1" is, or settings, as "x1" and "zone 1" are."""
    first = group[0]
    if not replicate_headers(name, [column.header for column in group]):
        return False
    if first.words and _STAGE.fullmatch(first.words[-1]):
        return False
    if first.has_name_of_result:
        return True
    later_numbers = [column for column in columns[columns.index(group[-1]) + 1 :] if column.is_numeric]
    result_follows = any(not (each.is_called(_AVERAGE) or each.is_called(_STATISTIC)) for each in later_numbers)
    if first.is_called(_SETTING) and result_follows:
        return False
    return _agree(group)


def _agree(group: list[Column]) -> bool:
    """Whether the columns differ much less within a run than the runs differ from each other."""
    rows = set.intersection(*(set(column.numbers) for column in group))
    if len(rows) < 3:
        return False
    readings = np.array([[column.numbers[row] for column in group] for row in rows])
    return bool(readings.std(axis=1, ddof=1).mean() < readings.mean(axis=1).std() / 2)


def _columns_named(
    table: SheetTable, name: str, columns: list[Column], replicates: dict[str, list[Column]]
) -> list[Column]:
    groups = [group for common, group in replicates.items() if key(common) == key(name)]
    header = table.find(name, required=not groups)
    return [column for column in columns if column.header == header] if header else groups[0]


def _likeliest_response(
    table: SheetTable, columns: list[Column], replicates: dict[str, list[Column]], proposal: Proposal
) -> dict[str, list[Column]]:
    """The first column with the name of a result, else replicates, else the last column of numbers."""
    data = [column for column in columns if column.header not in proposal.left_out]
    numeric = [column for column in data if column.is_numeric]
    named = [column for column in data if column.has_name_of_result and (column.is_numeric or not column.values)]
    # A cost or an impurity is seldom the aim of a table that also has a yield.
    named.sort(key=lambda column: (not column.numbers, column.is_called(_MINIMIZED)))
    replicated = [column for group in replicates.values() for column in group if column in data]
    varying = [column for column in numeric if len(column.values) > 1]
    # A plan that has not been run yet ends in settings, and then an empty column.
    blank = [column for column in columns if proposal.left_out.get(column.header) == "empty"]
    ends_in_setting = not varying or _has_few_levels(varying[-1]) or varying[-1].is_called(_SETTING)
    if named:
        column, reason = named[0], "by its name"
    elif replicated:
        column, reason = replicated[-1], "since it was measured several times"
    elif blank and ends_in_setting:
        column, reason = blank[0], "since it is still empty"
        del proposal.left_out[column.header]
    elif numeric:
        column, reason = (varying or numeric)[-1], "since it is the last column of numbers"
    else:
        raise ValueError(f"{table.name} has no column of numbers that could be the result.")
    chosen = {name: group for name, group in replicates.items() if column in group} or {column.name: [column]}
    proposal.assumptions.append(f"{next(iter(chosen))!r} is taken as the result, {reason}.")
    return chosen


def _is_pass_or_fail(column: Column) -> bool:
    return len(column.values) > 1 and column.values <= _VERDICTS


def _add_response(proposal: Proposal, name: str, group: list[Column], goal: Goal | None = None) -> None:
    """A `goal` that is a word goes into the row. Any other is for the caller to hand to the study."""
    row = response_row(group[0]) | {"response": name}
    if isinstance(goal, str):
        row["goal"] = goal
    proposal.responses.append(row)
    if len(group) > 1:
        headers = ", ".join(repr(column.header) for column in group)
        proposal.assumptions.append(f"{headers} are taken as replicates of {name!r}.")
    if row["goal"] == "must pass":
        proposal.assumptions.append(f"{name!r} is taken as a test that a setting must pass.")
    elif goal is None:
        better = "Lower" if row["goal"] == "minimize" else "Higher"
        proposal.assumptions.append(f"{better} {name!r} is taken to be better.")


def _settings_among(data: list[Column], results: list[Column], proposal: Proposal) -> list[Column]:
    """The columns that were set and not measured. The others are entered in `left_out`."""
    others = [column for column in data if column not in results]
    first_result = data.index(results[0])
    before = [column for column in data[:first_result] if not column.has_name_of_result]
    settings = []
    for column in others:
        follows_results = bool(before) and data.index(column) > first_result
        if len(column.values) == 1 and len(column.cells) >= len(results[0].cells):
            proposal.left_out[column.header] = f"always {next(iter(column.cells.values()))}"
        elif not column.cells:
            proposal.left_out[column.header] = "empty"
        elif _looks_measured(column, others, results[0], follows_results):
            proposal.left_out[column.header] = "it looks like another result"
        else:
            settings.append(column)
    return settings


def _looks_measured(column: Column, others: list[Column], result: Column, follows_results: bool) -> bool:
    if follows_results and not column.is_called(_SETTING):
        return True
    if not column.is_numeric:
        return column.has_name_of_result or column.values <= {*_VERDICTS, "ok"}
    if column.has_name_of_result or column.is_called(_AVERAGE):
        return True
    is_series = len(column.words) > 1 and column.words == result.words  # as "size on day 1" and "size on day 7"
    if is_series:
        return True
    if column.is_called(_SETTING):
        return False
    if column.header in result.inputs and not _has_few_levels(column):  # as the mass that a yield comes from
        return True
    # Settings are known before a run is made, so they are filled in where the result is still to come.
    unfinished = set(others[0].cells) - set(result.numbers)
    if unfinished and set(column.numbers) == set(result.numbers):
        return True
    # In a designed experiment the settings recur, and only what was measured differs in every run.
    earlier = others[: others.index(column)]
    all_differ = len(column.values) > max(0.9 * len(column.numbers), _ENOUGH_RUNS)
    has_many_digits = _round_step(list(column.values), max(column.values) - min(column.values)) is None
    return all_differ and has_many_digits and len(earlier) > 1 and all(map(_has_few_levels, earlier))


def _has_few_levels(column: Column) -> bool:
    return 3 * len(column.values) <= len(column.cells)


def _add_factors(proposal: Proposal, table: SheetTable, settings: list[Column]) -> None:
    runs = {row for column in settings for row in column.cells}
    parts, total = _recipe(settings, runs)
    rows = {}
    for column in settings:
        row = factor_row(column)
        filled = set(column.numbers if column.is_numeric else column.cells)
        if column.is_calculated and column not in parts:
            proposal.left_out[column.header] = "calculated by a formula"
        elif filled == runs or _explain_gaps(proposal, row, column, settings, runs, column in parts):
            rows[column] = row
        else:
            proposal.left_out[column.header] = f"empty in {len(runs - filled)} of {len(runs)} runs"
    if not rows:
        raise ValueError(
            f"{table.name} has no column that could be a factor: a setting that differs from run to run."
        )
    proposal.factors = list(rows.values())
    if parts:
        _add_recipe(proposal, {part: rows[part] for part in parts}, total)
    proposal.assumptions.append(
        "Ranges, steps and options are those of the runs so far, so nothing beyond them is suggested."
    )
    for column, row in rows.items():
        if row["type"].startswith("log"):
            proposal.assumptions.append(f"{column.name!r} is taken on a log scale.")
        if column.is_numeric and _lone_far_value(column) is not None:
            proposal.assumptions.append(
                f"The range of {column.name!r} leaves out {_lone_far_value(column):g}, which may be a slip."
            )


def _explain_gaps(
    proposal: Proposal, row: SheetRow, column: Column, settings: list[Column], runs: set[int], is_part: bool
) -> bool:
    """Enter in a factor's `row` what its empty cells mean. False if there are too many that nothing explains."""
    filled = set(column.numbers if column.is_numeric else column.cells)
    condition = _condition_for(filled, [other for other in settings if other is not column])
    if is_part:
        row |= {"low": 0, "earlier": 0}
        proposal.assumptions.append(f"An empty {column.name!r} is taken as 0.")
    elif condition:
        row["when"] = condition
        proposal.assumptions.append(f"{column.name!r} is taken to apply only when {condition}.")
    elif len(runs - set(column.cells)) <= _MOST_EMPTY * len(runs):
        pass  # each gap is queried when the results are read
    elif column.is_numeric:
        return False
    else:
        options = _options(column)
        nothing = next((option for option in options if key(option) == "none"), "none")
        row |= {"options": " | ".join(dict.fromkeys([*options, nothing])), "earlier": nothing}
        proposal.assumptions.append(f"An empty {column.name!r} is taken as the option {nothing!r}.")
    return True


def _condition_for(filled: set[int], others: list[Column]) -> str:
    """A condition on one option of another factor that holds in exactly the `filled` rows, or ""."""
    for other in others:
        if other.is_numeric:
            continue
        empty = set(other.cells) - filled
        if len(empty) < 2:  # one empty cell is more likely an oversight
            continue
        for sign, wanted in (("=", filled), ("!=", empty)):
            for option in _options(other):
                if wanted == {row for row, cell in other.cells.items() if _spelling(cell) == _spelling(option)}:
                    return f"{_in_rule(other.name)} {sign} {option!r}"
    return ""


def _recipe(settings: list[Column], runs: set[int]) -> tuple[list[Column], float]:
    """The fewest columns that have the same sum in nearly every run, and that sum. An empty cell counts as 0."""
    numeric = [column for column in settings if column.is_numeric]
    neighbours = [
        numeric[start:end] for start in range(len(numeric)) for end in range(start + 2, len(numeric) + 1)
    ]
    same_unit = [[column for column in numeric if column.unit == each.unit] for each in numeric]
    for parts in sorted([*neighbours, *same_unit], key=len):
        if len(parts) < 2 or len(runs) <= len(parts):
            continue
        amounts = np.array([[part.numbers.get(row, 0) for part in parts] for row in runs], dtype=float)
        sums = amounts.sum(axis=1)
        total = float(f"{np.median(sums):.6g}")
        tolerance = 1e-6 * abs(total)
        whole = [each for each in (1, 100) if abs(total - each) <= _SUM_TOLERANCE * each]
        if whole:
            total, tolerance = whole[0], _SUM_TOLERANCE * whole[0]
        elif len(runs) < _ENOUGH_RUNS or len({part.unit for part in parts}) > 1:
            continue
        all_vary = np.ptp(amounts, axis=0).min() > 2 * tolerance
        if all_vary and amounts.min() >= 0 and np.mean(abs(sums - total) <= tolerance) >= 0.9:
            return parts, total
    return [], 0


def _add_recipe(proposal: Proposal, rows: dict[Column, SheetRow], total: float) -> None:
    """The parts share one step, since steps of their own might never add up to the total."""
    amounts = [amount for part in rows for amount in part.values]
    step = _round_step([*amounts, total], min(max(part.values) - min(part.values) for part in rows))
    for part, row in rows.items():
        low = row.get("earlier", min(part.values))
        row |= {"type": "real", "low": low, "high": max(part.values), "step": step or "", "options": ""}
    rule = f"{' + '.join(_in_rule(part.name) for part in rows)} = {total:g}"
    proposal.rules.append({"constraint": rule})
    proposal.assumptions.append(f"The runs look like a recipe, so new ones keep to {rule}.")


def _in_rule(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _spelling(cell: Any) -> str:
    """Without regard to case or spaces, unless it is so short that case matters, as in Co and CO."""
    text = "".join(str(cell).split())
    return text.casefold() if len(text) > 2 else text


def _options(column: Column) -> list[str]:
    """Each in its commonest spelling, in the order of the runs."""
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    for cell in column.cells.values():
        if not is_error(cell):
            spellings[_spelling(cell)][str(cell)] += 1
    return [counts.most_common(1)[0][0] for counts in spellings.values()]


def _crowds_at_low_end(values: list[float]) -> bool:
    """Whether the middle of these sorted values lies nearer the middle of a log scale than of a linear one."""
    low, middle, high = values[0], statistics.median(values), values[-1]
    linear_position = (middle - low) / (high - low)
    log_position = math.log(middle / low) / math.log(high / low)
    return abs(log_position - 0.5) < abs(linear_position - 0.5)


def _lone_far_value(column: Column) -> float | None:
    """The largest value, if it stands alone so far above the rest that it may be a slip, as 2100 for 210."""
    values = sorted(column.numbers.values())
    if len(values) < _ENOUGH_RUNS or len(set(values)) < 4:
        return None
    low, second, largest = values[0], values[-2], values[-1]
    spans_decades = low >= 0 and second > 10 * min(value for value in values if value > 0)
    if spans_decades or largest - second <= _SLIP * (second - low):
        return None
    return largest


def _round_step(values: list[float], span: float) -> float | None:
    """The largest of ..., 0.1, 0.5, 1, 5, ... that divides every value, and cuts `span` finely enough."""
    if span <= 0:
        return None
    largest_power = math.floor(math.log10(span))
    for power in range(largest_power, largest_power - 4, -1):
        for digit in (5, 1):
            step = float(f"{digit}e{power}")
            multiples = np.array(values) / step
            if _FEWEST_STEPS <= span / step <= _MOST_STEPS and np.allclose(multiples, np.rint(multiples), 0, 1e-6):
                return step
    return None
