"""The one workbook that holds a study on the page: its setup (factors, responses, rules) and its results."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from almab._workbench.page.history import CellEdit
from almab._workbench.sheets.files.book import Book
from almab._workbench.sheets.files.cells import (
    Percent,
    bare,
    cleaned,
    is_error,
    is_percent,
    may_be_label,
    readings,
)
from almab._workbench.sheets.files.worksheet import Area, Edits
from almab._workbench.sheets.files.xlsx.merged_cells import area_hiding, copies_for_rows, unmerged
from almab._workbench.sheets.runs.campaign import Campaign, Options
from almab._workbench.sheets.runs.results import ResultRows
from almab._workbench.sheets.runs.round_trip import suffix_for
from almab._workbench.sheets.runs.writing import written
from almab._workbench.sheets.setup.column import run_number_column
from almab._workbench.sheets.setup.columns import WHY, replicate_headers
from almab._workbench.sheets.setup.design import Design, read_design
from almab._workbench.sheets.setup.ranges import SheetRow
from almab._workbench.sheets.setup.setup_sheets import find_columns, names_in, setup_sheet, spellings
from almab._workbench.sheets.tables.read_report import ReadReport
from almab._workbench.sheets.tables.table import SheetTable

_TEXT_COLUMNS = ("factor", "response", "options", "retired", "unit")  # of the setup


@dataclass(frozen=True)
class Details:
    """What the page knows of a study beyond its workbook.

    Attributes
    ----------
    name
        The workbook's file name.
    sheet, headers, setup_titles
        The title and the headers of its sheet of results, and the title of each sheet of the setup by its role.
        They are settled once, so that nothing that is typed later can make one sheet pass for another.
    only_sheet
        Whether the user chose that sheet. Otherwise, all sheets with its columns are read, such as one a round.
    confirmed
        Whether the user wrote the setup, or has accepted it.
    assumptions, left_out
        As in a `Proposal`.
    doubts
        Why a column's role is in doubt, by its header, until the user has chosen it or confirmed the setup.
    recorded
        The headers of the measured columns, which the setup names only if they have a goal.
    chosen
        The headers of the columns whose role the user has chosen.
    remarks
        What the user should know of how the files were converted or written.
    decimal, meanings
        How cells are read. Meanings are as typed on the page: "n.d. = <0.1; - = failed".
    csv
        If the results came in a text file: its name, its decimal mark and the fields of its `Dialect`.
    reasons, new_rows
        Why each suggested run was chosen, by its row in `sheet` as text, and the rows of the latest ones.
    """

    name: str
    sheet: str
    headers: list[str]
    setup_titles: dict[str, str]
    only_sheet: bool = False
    confirmed: bool = False
    assumptions: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    recorded: list[str] = field(default_factory=list)
    chosen: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    decimal: str | None = None
    meanings: str = ""
    csv: dict[str, Any] | None = None
    reasons: dict[str, str] = field(default_factory=dict)
    new_rows: list[int] = field(default_factory=list)


class RunTable:
    """A sheet of results, as far as it can be told without reading the setup's ranges and goals.

    `settings` has the headers of the factors, and `responses` the response that each of its headers belongs to.
    `label_header` heads the user's own names for the runs, if there are any.
    """

    def __init__(self, sheet: SheetTable, factors: list[str], responses: list[str], names_sheet: bool) -> None:
        self.sheet = sheet
        self.prefix = f"{sheet.grid.title}, " if names_sheet else ""
        self.settings = [header for name in factors for header in self.headers_of(name)]
        self.responses = {header: name for name in responses for header in self.headers_of(name)}
        header = run_number_column(sheet)
        self.label_header = None if header in self.settings else header

    def headers_of(self, name: str) -> list[str]:
        """The column of a factor or a response, or those of its replicates. Empty if it has none."""
        with suppress(ValueError):
            header = self.sheet.find(name, required=False)
            if header:
                return [header]
        return replicate_headers(name, list(self.sheet.columns))

    def label(self, row: int) -> str:
        """The user's own number for the run in this row, or ""."""
        cell = self.sheet.grid[row, self.sheet.columns[self.label_header]] if self.label_header else ""
        return "" if is_error(cell) else str(cell)

    def run_name(self, row: int) -> str:
        """Such as "Entry 13"; or else the row's number."""
        label = self.label(row)
        return f"{self.prefix}{self.label_header} {label}" if label else f"{self.prefix}row {row}"


class Workbook:
    """A study's workbook at one moment. Its sheets can be shown and edited even while it has bad cells."""

    def __init__(self, data: bytes, details: Details) -> None:
        self.data = data
        self.details = details
        self.book = Book(details.name, data, details.decimal)
        self.suffix = suffix_for(self.book).lower()
        self.setup = {role: setup_sheet(self.book, role, title) for role, title in details.setup_titles.items()}
        self.factor_names = names_in(self.setup["factors"], "factor")
        self.response_names = names_in(self.setup["responses"], "response")
        self._tables: dict[str, RunTable] = {}

    def table(self, title: str | None = None) -> RunTable:
        """A sheet of results: by default, the one that gets the new runs."""
        title = title or self.details.sheet
        if title not in self._tables:
            sheet = SheetTable(self.book, title, [*self.details.headers, *self.factor_names])
            names_sheet = title != self.details.sheet
            self._tables[title] = RunTable(sheet, self.factor_names, self.response_names, names_sheet)
        return self._tables[title]

    @property
    def results(self) -> SheetTable:
        return self.table().sheet

    def design(self, report: ReadReport) -> Design:
        if not self.factor_names:
            raise ValueError("Name at least one factor: something that you can vary.")
        design = read_design(self.book, report, _no_other_file)
        report.raise_problems()
        if not design.responses:
            raise ValueError("Name the result that you measure, and give it a goal.")
        return design

    def campaign(self, report: ReadReport, count: int = 1, seed: int = 0) -> Campaign:
        """The runs as read, before `build` makes a study of them."""
        pairs = [pair.partition("=") for pair in self.details.meanings.split(";") if pair.strip()]
        meanings = {word.strip(): meaning.strip() for word, _, meaning in pairs}
        sheet = self.details.sheet if self.details.only_sheet else None
        options = Options(count=count, seed=seed, sheet=sheet, meanings=meanings)
        report.set_aside = {*self.details.recorded, *self.details.left_out, *self.details.chosen}
        return Campaign(self.design(report), self.book, options, report)

    def edited(self, cells: Iterable[CellEdit]) -> "Workbook":
        by_sheet: dict[str, list[CellEdit]] = defaultdict(list)
        for cell in cells:
            by_sheet[cell.sheet].append(cell)
        workbook = self
        # The results come last, since it takes the setup to tell which of their rows are runs.
        for title in sorted(by_sheet, key=lambda title: title not in self.details.setup_titles.values()):
            workbook = Workbook(workbook._with_cells(title, by_sheet[title]), self.details)
        return workbook

    def _with_cells(self, title: str, cells: list[CellEdit]) -> bytes:
        setup = {sheet.grid.title: sheet for sheet in self.setup.values()}
        table = setup.get(title) or self.table(title).sheet
        headers = {number: header for header, number in table.columns.items()}
        as_text = [table.find(*spellings(name), required=False) for name in _TEXT_COLUMNS if title in setup]
        edits: Edits = {}
        split: set[Area] = set()
        for _, row, column, text in cells:
            area = area_hiding(table.grid, (row, column))
            if area and area not in split:
                split.add(area)
                edits |= copies_for_rows(area, table.grid, edits)
            header = headers.get(column)
            if header is not None and header in as_text:
                edits[row, column] = text.strip()
            else:
                in_percent = header is not None and table.is_percent(header)
                edits[row, column] = _cell_value(cleaned(text), self.details.decimal, in_percent)
        runs = None if title in setup else self._runs_to_continue(table, {row for row, _ in edits})
        data = written(runs.table if runs else table, edits, self.suffix, runs)
        return unmerged(data, title, split)

    def _runs_to_continue(self, table: SheetTable, rows: set[int]) -> ResultRows | None:
        """The runs so far, whose formats and formulas are to be carried on, if these rows add to them.

        Not past totals or another table, which the runs' own table would then swallow.
        """
        new_rows = [row for row in rows if row > table.top and row not in table.rows]
        obstacles = [*table.summaries, *(area.top for area in table.other_tables if area.top > table.top)]
        if not new_rows or any(obstacle <= max(new_rows) for obstacle in obstacles):
            return None
        with suppress(ValueError):
            for results in self.campaign(ReadReport()).all_results:
                if results.table.grid is table.grid:
                    return results
        return None

    def setup_columns(self, role: str) -> dict[str, int]:
        """The number of each column of a sheet of the setup. One that it lacks is allotted the first free one.

        An allotment stays the same when another is taken up, so a page that is out of date never writes a
        header twice.
        """
        sheet = self.setup[role]
        taken = set(sheet.columns.values())
        free = (number for number in itertools.count(min(taken)) if number not in taken)
        headers = find_columns(sheet, role)
        return {name: sheet.columns[header] if header else next(free) for name, header in headers.items()}

    def setup_rows(self, role: str) -> dict[int, SheetRow]:
        """The rows of a sheet of the setup, by their numbers."""
        sheet = self.setup[role]
        headers = find_columns(sheet, role)
        return {row: {name: sheet.cell(row, header) for name, header in headers.items()} for row in sheet.rows}

    def free_setup_rows(self, role: str) -> Iterator[int]:
        sheet = self.setup[role]
        rows = itertools.count(sheet.top + 1)
        return (row for row in rows if all(sheet.grid[row, column] == "" for column in sheet.columns.values()))

    def setup_edits(self, role: str, row: int, values: SheetRow) -> Iterator[CellEdit]:
        """The edits that put these values into a row of the setup, with the headers that its sheet lacks."""
        sheet = self.setup[role]
        for name, column in self.setup_columns(role).items():
            if name in values and values[name] != sheet.grid[row, column]:
                if column not in sheet.columns.values():
                    yield CellEdit(sheet.grid.title, sheet.top, column, name)
                yield CellEdit(sheet.grid.title, row, column, self.text_of(values[name]))

    def with_setup_row(self, role: str, values: SheetRow) -> "Workbook":
        return self.edited(self.setup_edits(role, next(self.free_setup_rows(role)), values))

    def new_columns(self, headers: list[str]) -> list[CellEdit]:
        """The edits that add these columns to the results. The long reasons stay last while there are no runs."""
        table = self.results
        first = max(table.columns.values()) + 1
        if not table.rows and table.columns.get(WHY) == first - 1:
            first -= 1
            headers = [*headers, WHY]
        return [CellEdit(table.grid.title, table.top, at, header) for at, header in enumerate(headers, first)]

    def text_of(self, value: Any) -> str:
        """A cell as it is shown, which typed again gives the same cell."""
        if hasattr(value, "isoformat"):
            return str(value).removesuffix(" 00:00:00")
        if not isinstance(value, float):
            return str(value)
        text = f"{value:.15g}".replace(".", self.details.decimal or ".")
        return f"{text}%" if isinstance(value, Percent) else text


def _no_other_file(name: str) -> Book:
    raise ValueError(f"The factors name {name!r}, which is no sheet here. Upload that file together with them.")


def _cell_value(text: str, decimal: str | None, in_percent: bool) -> Any:
    """What a spreadsheet would make of it. A number that could be read in two ways stays text, to be queried."""
    numbers = readings(bare(text))
    if not numbers or may_be_label(text):
        return text
    if len(set(numbers.values())) > 1 and "." not in text and not decimal:
        return text
    number = numbers.get(decimal or ".", next(iter(numbers.values())))
    if not math.isfinite(number):
        return text
    return Percent(number) if in_percent or is_percent(text) else number
