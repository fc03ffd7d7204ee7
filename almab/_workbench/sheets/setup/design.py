"""What a study is to be, from the sheets beside the factors: responses, rules, candidates and so on."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from almab._optimiser.responses import Response
from almab._optimiser.space.factors.kinds import Choice
from almab._optimiser.space.rules.conditions import Condition
from almab._optimiser.space.rules.constraints import Constraints
from almab._workbench.sheets.files.book import Book
from almab._workbench.sheets.files.cells import is_missing, is_percent, key, split_bound
from almab._workbench.sheets.files.worksheet import Worksheet, valid_title
from almab._workbench.sheets.setup.factor_sheet import Factors, is_not_of_remarks, option_for, read_factors
from almab._workbench.sheets.setup.setup_sheets import (
    LEARN_FROM,
    SETUP_COLUMNS,
    find_columns,
    role_beside_factors,
    spellings,
)
from almab._workbench.sheets.tables.frames import to_frame
from almab._workbench.sheets.tables.read_report import ReadReport
from almab._workbench.sheets.tables.table import SheetTable

# A goal is known by its first three letters, so that "Maximise" and "max" both work.
_GOALS = {"max": "maximize", "min": "minimize", "map": "map", "tar": None, "lim": None, "": None}
_MUST_PASS = ("mustpass", "pass", "pass/fail", "passfail", "passorfail", "yes/no")
_RESPONSE_AMOUNTS = ("target", "at_least", "at_most", "low", "high")


@dataclass
class Design:
    """All that defines a study, apart from its results."""

    factors: Factors
    responses: dict[str, Response] = field(default_factory=dict)
    constraints: list[str] = field(default_factory=list)
    forbidden: list[str] = field(default_factory=list)
    candidates: pd.DataFrame | None = None  # from a sheet of candidates
    table: pd.DataFrame | None = None  # candidates that were given in place of factors
    campaigns: dict[str, SheetTable] = field(default_factory=dict)  # earlier ones, by name
    sheets: set[str] = field(default_factory=set)  # the titles of the sheets that were read for it
    file: bytes = b""  # the file that has those sheets

    @property
    def options(self) -> list[str]:
        """The options of all factors, retired ones included, as text."""
        return [str(option) for name in self.factors.space for option in self.factors.known_options(name)]


def read_design(book: Book, report: ReadReport, open_beside: Callable[[str], Book]) -> Design:
    """Read a file of factors. `open_beside` opens another file that it names."""
    return _DesignReader(book, report, open_beside).read()


def describe_aim(responses: Mapping[str, Response]) -> str:
    """Put the responses in words, so that the user can see that they were understood."""
    aims = []
    for name, response in responses.items():
        words = [response.goal] if response.goal else []
        if response.must_pass:
            words.append("must pass")
        for amount in _RESPONSE_AMOUNTS:
            value = getattr(response, amount)
            if value is not None:
                words.append(f"{amount.replace('_', ' ')} {value:g}")
        aims.append(f"{name}: {', '.join(words)}")
    return f"Aim: {'; '.join(aims)}."


class _DesignReader:
    def __init__(self, book: Book, report: ReadReport, open_beside: Callable[[str], Book]) -> None:
        self.book = book
        self.report = report
        self.open_beside = open_beside
        self.design = Design(Factors(), file=book.data)

    def read(self) -> Design:
        self._read_sheet_of_factors()
        for grid in self.book.filled:
            if grid.title not in self.design.sheets:
                self._read_other_sheet(grid)
        return self.design

    def _take(self, title: str | None, headers: Collection[str]) -> SheetTable:
        """Return the table of a sheet, and record that the sheet holds no results."""
        table = SheetTable(self.book, title, headers, self.report)
        self.design.sheets.add(table.grid.title)
        return table

    def _read_sheet_of_factors(self) -> None:
        title = next((grid.title for grid in self.book.filled if key(grid.title) == "factors"), None)
        table = self._take(title, spellings(*SETUP_COLUMNS["factors"], *SETUP_COLUMNS["rules"]))
        factors = read_factors(table, self._read_descriptors)
        self.design.factors = factors
        self.report.raise_problems()
        self._check_conditions(table)
        self.report.note(f"Factors: {'; '.join(map(factors.describe, factors.space))}.")
        if factors.blocks:
            self.report.note(f"Blocks, whose shifts are allowed for: {', '.join(factors.blocks)}.")
        self._read_rules(table)
        column = table.find(LEARN_FROM, required=False)
        for row in table.rows:
            source = table.cell(row, column)
            if not is_missing(source):
                with table.reading(row, column):
                    self.design.campaigns[str(source)] = self._sheet_or_file(str(source), list(factors.space))

    def _sheet_or_file(self, source: str, headers: Collection[str] = ()) -> SheetTable:
        """Return the table of the sheet with this title, or else of the file with this name."""
        titles = [
            grid.title for grid in self.book.grids if key(grid.title) in (key(source), key(valid_title(source)))
        ]
        if titles:
            return self._take(titles[0], headers)
        return SheetTable(self.open_beside(source), None, headers, self.report)

    def _read_other_sheet(self, grid: Worksheet) -> None:
        names = list(self.design.factors.space)
        role = role_beside_factors(grid, names)
        if key(grid.title) == "candidates":
            self._read_candidates(self._take(grid.title, names))
        elif role:
            read = self._read_responses if role == "responses" else self._read_rules
            read(self._take(grid.title, spellings(*SETUP_COLUMNS[role])))

    def _check_conditions(self, table: SheetTable) -> None:
        """Parse each `when` now, while a fault can still be pinned to its cell."""
        factors = self.design.factors
        columns = find_columns(table, "factors")
        row_of = {str(table.cell(row, columns["factor"])): row for row in table.rows}
        for name, factor in factors.space.items():
            if factor.when:
                with table.reading(row_of[name], columns["when"]):
                    Condition(repr(factor.when), factor.when, factors.with_retired())

    def _read_rules(self, table: SheetTable) -> None:
        for header in spellings(*SETUP_COLUMNS["rules"]):
            column = table.find(header, required=False)
            add_rule = self._add_forbidden if header == "forbidden" else self._add_constraint
            for row in table.rows:
                cell = table.cell(row, column)
                if not is_missing(cell):
                    with table.reading(row, column):
                        add_rule(str(cell))

    def _add_forbidden(self, rule: str) -> None:
        Condition(repr(rule), rule, self.design.factors.with_retired())  # raises if the rule is faulty
        self.design.forbidden.append(rule)
        self.report.note(f"Never: {rule}.")

    def _add_constraint(self, rule: str) -> None:
        Constraints([rule], self.design.factors.space)  # raises if the rule is faulty
        self.design.constraints.append(rule)
        self.report.note(f"Always: {rule}.")

    def _read_responses(self, table: SheetTable) -> None:
        columns = find_columns(table, "responses")
        table.report_unused(columns.values(), serious=is_not_of_remarks)
        for row in table.rows:
            with table.reading(row, columns["goal"]):
                self._read_response(table, row, columns)

    def _read_response(self, table: SheetTable, row: int, columns: dict[str, str | None]) -> None:
        design = self.design
        cells = {name: table.cell(row, column) for name, column in columns.items()}
        cells = {name: cell for name, cell in cells.items() if not is_missing(cell)}
        if not cells:
            return
        name = str(cells.get("response", ""))
        if not name or key(name) in map(key, [*design.responses, *design.factors.space, *design.factors.blocks]):
            raise table.refusal(row, columns["response"], "each response needs a name of its own.")
        goal = key(cells.get("goal", ""))
        must_pass = goal in _MUST_PASS
        if goal[:3] not in _GOALS and not must_pass:
            raise ValueError(
                f"the goal must be maximize, minimize, map, must pass or empty, not {cells['goal']!r}."
            )

        implied_unit = "%" if any(map(is_percent, cells.values())) else ""
        unit = str(cells.get("unit", implied_unit))
        amounts: dict[str, Any] = {}
        for amount in _RESPONSE_AMOUNTS:
            column = amount.replace("_", " ")
            if column in cells:
                side, number = split_bound(cells[column])  # "≤0.5" may stand under "at most", and only there
                amounts[amount] = table.number(row, columns[column], number if side == amount else None, unit)
        design.responses[name] = Response(_GOALS.get(goal[:3]), must_pass=must_pass, **amounts)
        design.factors.units[name] = unit

    def _read_descriptors(self, factor: str, source: str) -> pd.DataFrame:
        """Read a sheet, or else a file, that has the options in its first column and numbers in the others."""
        table = self._sheet_or_file(source)
        options = table.find(factor, required=False) or next(iter(table.columns))
        others = [column for column in table.columns if column != options]
        numbers = to_frame(table, others).select_dtypes(["number", "bool"])
        table.report_unused([options, *numbers], serious=lambda _: False)
        return numbers.astype(float).set_axis(table.cells(options))

    def _read_candidates(self, table: SheetTable) -> None:
        chosen = [name for name, factor in self.design.factors.space.items() if not factor.measured]
        values: dict[str, list[Any]] = {name: [] for name in chosen}
        for name in chosen:
            column = table.find(name)
            for row in table.rows:
                with table.reading(row, column):
                    values[name].append(self._candidate_value(table, row, column, name))
        self.report.raise_problems()
        self.report.note(f"New runs come from the {len(table.rows)} rows of {table.name}.")
        self.design.candidates = pd.DataFrame(values)

    def _candidate_value(self, table: SheetTable, row: int, column: str | None, name: str) -> Any:
        factor = self.design.factors.space[name]
        unit = self.design.factors.units[name]
        cell = table.cell(row, column)
        if cell == "" and factor.when:
            return None
        if isinstance(factor, Choice):
            value = option_for(cell, factor.options, unit)
        else:
            value = table.number(row, column, unit=unit)
        factor.code(value, name)  # raises if the factor cannot take this value
        return value
