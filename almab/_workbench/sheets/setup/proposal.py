"""Propose the factors and the response of a study from a table of results alone.

A proposal is what the user would have written in the sheets of factors, responses and rules, so it is read,
checked and corrected like any other workbook. Every guess is put into words, since any of them can be wrong.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from almab._workbench.sheets.files.book import Book
from almab._workbench.sheets.files.cells import key, name_and_unit, near_spelling
from almab._workbench.sheets.files.worksheet import Worksheet
from almab._workbench.sheets.setup.column import MAXIMIZED, MINIMIZED, Column, Role, run_number_column, settings_in
from almab._workbench.sheets.setup.columns import WHY, replicate_headers
from almab._workbench.sheets.setup.design import Design, read_design
from almab._workbench.sheets.setup.ranges import SheetRow, factor_row, lone_far_value, part_row
from almab._workbench.sheets.setup.relations import Relation, find_relations, frame_of, in_rule
from almab._workbench.sheets.setup.roles import (
    MOST_EMPTY,
    VERDICTS,
    sort_out,
    sort_out_last,
    why_not_data,
)
from almab._workbench.sheets.setup.setup_sheets import SETUP_COLUMNS
from almab._workbench.sheets.tables.read_report import ReadReport, quoted
from almab._workbench.sheets.tables.table import SheetTable

_REPLICATE = re.compile(r"(.+?)[\s_.#-]*(?:(?:rep(?:licate|eat)?|run|trial)[\s_.#-]*\w\d?|\d\d?)", re.IGNORECASE)
_STAGE = "d|days?|weeks?|wk|months?|h|hrs?|hours?|min|t|step|stage|cycle|passage"  # as in "titer day 1"
# The share of all variance that replicates may have within a run, with the name of a result and without.
_SCATTER_IF_NAMED = 0.7
_SCATTER = 0.2


@dataclass
class Proposal:
    """The rows of the three sheets that set a study up, and the guesses behind them.

    Attributes
    ----------
    columns : each column of the table by its header, with its role and any doubt
    relations : the equations that the settings kept to in every run
    guessed_goals : a sentence for each response whose goal was not given
    unknown_directions : the responses that are maximised only for want of a clue
    assumptions : a sentence for each other guess
    problem : why the table is no study yet, or ""
    """

    factors: list[SheetRow] = field(default_factory=list)
    responses: list[SheetRow] = field(default_factory=list)
    rules: list[SheetRow] = field(default_factory=list)
    columns: dict[str, Column] = field(default_factory=dict)
    relations: list[Relation] = field(default_factory=list)
    guessed_goals: list[str] = field(default_factory=list)
    unknown_directions: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    problem: str = ""

    @property
    def left_out(self) -> dict[str, str]:
        """The reason for each column that is not used, by its header."""
        unused = [each for each in self.columns.values() if each.role != "set" and not each.response]
        return {column.header: column.reason for column in unused if column.reason}

    def grids(self) -> list[Worksheet]:
        """Return the sheets "factors", "responses" and "rules"."""
        grids = []
        for title, rows in {"factors": self.factors, "responses": self.responses, "rules": self.rules}.items():
            headers = list(SETUP_COLUMNS[title])
            body = [[row.get(header, "") for header in headers] for row in rows]
            grids.append(Worksheet(title, [headers, *body]))
        return grids

    def design(self, report: ReadReport) -> Design:
        """Read those sheets as if the user had written them. The assumptions and doubts go into the report."""
        from almab._workbench.sheets.files.workbooks import plain_workbook, workbook_bytes  # slow to import

        if self.problem:
            raise ValueError(self.problem)
        doubts = [column.doubt for column in self.columns.values() if column.doubt]
        for text in [*self.assumptions, *self.guessed_goals, *doubts]:
            report.caution(text)
        sure = [
            f"{each!r} ({why})"
            for each, why in self.left_out.items()
            if not self.columns[each].doubt and each != WHY
        ]
        if sure:
            report.caution(f"Left out: {'; '.join(sure)}.")
        book = Book("the proposed factors", workbook_bytes(plain_workbook(self.grids())))
        return read_design(book, report, lambda name: book)  # no proposal names another file


def propose(
    table: SheetTable,
    goals: Mapping[str, Any] = {},
    roles: Mapping[str, Role] = {},
    goal: Any = None,
) -> Proposal:
    """Propose a study for a table of results. Whatever the user has stated is neither guessed nor doubted.

    Parameters
    ----------
    goals : the results to optimise, each with its goal or None. By default one is guessed.
    roles : the roles of columns, by their headers
    goal : the goal of the results that have none of their own. By default it is guessed from their names.
    """
    proposal = Proposal(columns={header: Column(table, header, roles.get(header)) for header in table.columns})
    columns = list(proposal.columns.values())
    label = run_number_column(table)
    for column in columns:
        reason = "run numbers" if column.header == label else why_not_data(column, len(table.rows))
        if reason:
            column.take_as("ignored", reason)

    results = {name: _columns_named(table, name, proposal) for name in goals} or _likeliest_result(proposal)
    if not results:
        proposal.problem = f"{table.name} has no column of numbers that could be the result."
        return proposal
    for name, group in results.items():
        _add_response(proposal, name, group, goals.get(name) or goal)
    for column in settings_in(columns):
        if not goals and not column.is_stated and len(column.values) > 1 and column.values <= VERDICTS:
            _add_response(proposal, column.name, [column], None)

    sort_out(columns, result=next(iter(results.values()))[0])
    proposal.relations = find_relations(columns)
    proposal.rules = [{"constraint": each.rule} for each in proposal.relations]
    _add_factors(proposal, columns)
    if not settings_in(columns):
        proposal.problem = (
            f"{table.name} has no column that could be a factor: a setting that differs from run to run."
        )
    proposal.assumptions.append(
        "Ranges, steps and options are those of the runs so far, so nothing beyond them is suggested."
    )
    return proposal


def _columns_named(table: SheetTable, name: str, proposal: Proposal) -> list[Column]:
    replicates = replicate_headers(name, table.columns)
    header = table.find(name, required=not replicates)
    return [proposal.columns[each] for each in ([header] if header else replicates)]


def _likeliest_result(proposal: Proposal) -> dict[str, list[Column]]:
    """Return the first column with the name of a result, else replicates, else the last column of numbers."""
    columns = proposal.columns.values()
    data = [each for each in columns if each.role == "measured" or (each.role == "set" and not each.is_stated)]
    replicates = _replicate_groups(data)
    named = [column for column in data if column.has_name_of_result and (column.is_numeric or not column.words)]
    # A cost or an impurity is seldom the aim of a table that also has a yield.
    named.sort(key=lambda column: (not column.numbers, column.is_called(MINIMIZED)))
    numeric = sorted(
        (column for column in data if column.is_numeric),
        key=lambda column: len(column.values) > 1 and not column.is_balanced,
    )
    # A plan that has not been run yet ends in settings, and then an empty column.
    ends_in_setting = not numeric or numeric[-1].has_levels or numeric[-1].has_name_of_setting
    candidates = {
        "by its name": named,
        "since it was measured several times": [group[0] for group in reversed(replicates.values())],
        "since you measure it": [column for column in data[::-1] if column.is_stated],
        "since it is still empty": [each for each in columns if each.reason == "empty" and ends_in_setting],
        "since it is the last column of numbers": numeric[::-1],
    }
    for reason, found in candidates.items():
        for column in found:
            name = next((name for name, group in replicates.items() if column in group), column.name)
            proposal.assumptions.append(f"{name!r} is taken as the result, {reason}.")
            return {name: replicates.get(name, [column])}
    return {}


def _replicate_groups(data: list[Column]) -> dict[str, list[Column]]:
    """Return columns such as "yield 1" and "yield 2" by their common name, if they agree run by run."""
    by_header = {column.header: column for column in data if column.is_numeric or not column.cells}
    numbered = [_REPLICATE.fullmatch(name_and_unit(header)[0]) for header in by_header]
    groups = {
        each[1]: [by_header[header] for header in replicate_headers(each[1], by_header)]
        for each in numbered
        if each
    }
    return {name: group for name, group in groups.items() if group and _agree(group, data)}


def _agree(group: list[Column], data: list[Column]) -> bool:
    """Ranks are compared, so that one large run cannot make different quantities seem alike."""
    first = group[0]
    if first.is_called(_STAGE) or (
        first.has_name_of_setting and not first.has_name_of_result and data[-1] not in group
    ):
        return False
    readings = frame_of(group).dropna(thresh=2)
    if len(readings) < 3:
        return first.has_name_of_result
    ranks = readings.stack().dropna().rank()
    scatter = _SCATTER_IF_NAMED if first.has_name_of_result else _SCATTER
    return bool(ranks.groupby(level=0).var().mean() <= scatter * ranks.var())


def _add_response(proposal: Proposal, name: str, group: list[Column], goal: Any) -> None:
    """A `goal` that is a word goes into the row. Any other is for the caller to hand to the study."""
    for column in group:
        column.role = "measured"
        column.response = name
    first = group[0]
    if len(group) > 1:
        proposal.assumptions.append(
            f"{quoted(each.header for each in group)} are taken as replicates of {name!r}."
        )
    guess = "minimize" if first.is_called(MINIMIZED) else "maximize"
    if first.values and set(map(key, first.values)) <= {*VERDICTS, "yes", "no", "true", "false"}:
        guess = "must pass"
    proposal.responses.append(
        {"response": name, "goal": goal if isinstance(goal, str) else guess, "unit": first.unit}
    )
    if goal is not None:
        return
    if guess == "must pass":
        proposal.guessed_goals.append(f"{name!r} is taken as a test that a setting must pass.")
        return
    better = "Lower" if guess == "minimize" else "Higher"
    proposal.guessed_goals.append(f"{better} {name!r} is taken to be better.")
    if not first.is_called(f"{MAXIMIZED}|{MINIMIZED}"):
        proposal.unknown_directions.append(name)


def _add_factors(proposal: Proposal, columns: list[Column]) -> None:
    equations = {part: relation for relation in proposal.relations for part in relation.weights.index}
    for column in settings_in(columns):
        if column.is_calculated and column not in equations:
            column.take_as("ignored", "calculated by a formula")
    sort_out_last(settings_in(columns), equations)
    settings = settings_in(columns)
    for column in settings:
        row = part_row(column, equations[column]) if column in equations else factor_row(column)
        _explain_gaps(proposal, row, column, settings, is_part=column in equations)
        if column.role == "set":
            proposal.factors.append(row)
            _remark_on_values(proposal, row, column)
    proposal.factors += [{"factor": column.name, "role": "block"} for column in columns if column.role == "block"]


def _remark_on_values(proposal: Proposal, row: SheetRow, column: Column) -> None:
    if row["type"].startswith("log"):
        proposal.assumptions.append(f"{column.name!r} is taken on a log scale.")
    if column.is_numeric:
        if max(column.values) > row.get("high", max(column.values)):
            proposal.assumptions.append(
                f"The range of {column.name!r} leaves out {lone_far_value(column):g}, which may be a slip."
            )
        return
    usual = set(column.data[column.data.duplicated()])
    slips = [
        f"{column.header!r} has {option!r} only once. If you meant {near!r}, mend that cell."
        for option in column.options
        if option not in usual and (near := near_spelling(option, usual))
    ]
    column.doubt = " ".join([column.doubt, *slips]).strip()


def _explain_gaps(
    proposal: Proposal, row: SheetRow, column: Column, settings: list[Column], is_part: bool
) -> None:
    """Enter in a factor's `row` what its empty cells mean. Too many that nothing explains make it no factor."""
    runs = {run for each in settings for run in each.cells}
    filled = set(column.data.index)
    if filled == runs:
        return
    if is_part:
        row |= {"low": min(0, row["low"]), "earlier": 0}
        proposal.assumptions.append(f"An empty {column.name!r} is taken as 0.")
    elif condition := _condition_for(filled, settings):
        row["when"] = condition
        proposal.assumptions.append(f"{column.name!r} is taken to apply only when {condition}.")
    elif len(runs - set(column.cells)) <= MOST_EMPTY * len(runs):
        pass  # each gap is queried when the results are read
    elif column.is_numeric:
        column.take_as("ignored", f"empty in {len(runs - filled)} of {len(runs)} runs")
    else:
        nothing = next((option for option in column.options if key(option) == "none"), "none")
        row |= {"options": " | ".join(dict.fromkeys([*column.options, nothing])), "earlier": nothing}
        proposal.assumptions.append(f"An empty {column.name!r} is taken as the option {nothing!r}.")


def _condition_for(filled: set[int], settings: list[Column]) -> str:
    """Return a condition on one option of another factor that holds in exactly the `filled` rows, or ""."""
    for other in settings:
        empty = set(other.cells) - filled
        if other.is_numeric or len(empty) < 2:  # one empty cell is more likely an oversight
            continue
        for sign, wanted in (("=", filled), ("!=", empty)):
            for option in other.options:
                if wanted == set(other.data.index[other.data == option]):
                    return f"{in_rule(other.name)} {sign} {option!r}"
    return ""
