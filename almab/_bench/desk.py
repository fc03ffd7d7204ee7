"""The files that lie open on the page, and what is made of them. No widgets here, and nothing on disk."""

import re
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from almab._sheets.book import Book
from almab._sheets.campaign import Campaign, Options, design_of
from almab._sheets.cells import Percent, as_text, bare, cleaned, is_percent, readings
from almab._sheets.columns import WHY
from almab._sheets.factor_sheet import HEADERS
from almab._sheets.read_report import Place, ReadReport
from almab._sheets.round_trip import later_names, planned, suffix_for
from almab._sheets.table import Sheet, matches
from almab._sheets.template import template_bytes
from almab._sheets.writing import written

_EXAMPLE = "example.xlsx"
_FACTOR_HEADERS = [spelling for spellings in HEADERS.values() for spelling in spellings]


@dataclass(frozen=True)
class Papers:
    """`files` keep the names that they came with; `changed` gives those to save them under."""

    files: dict[str, bytes] = field(default_factory=dict)
    changed: dict[str, str] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()
    runs: pd.DataFrame | None = None


class Desk:
    def __init__(self, options: Options) -> None:
        self.options = options
        self.decimal: str | None = None
        self.encoding: str | None = None
        self.papers, self.earlier = Papers(), list[Papers]()
        self.read()

    def _move_to(self, papers: Papers) -> None:
        self.earlier.append(self.papers)
        self.papers = papers
        self.read()

    def undo(self) -> None:
        self.papers = self.earlier.pop()
        self.read()

    def load(self, files: dict[str, bytes]) -> None:
        """Added to those already here, so that the factors and the results may come one at a time."""
        if files:
            dropped = {*files, _EXAMPLE}
            kept = {name: data for name, data in self.papers.files.items() if name not in dropped}
            changed = {name: new for name, new in self.papers.changed.items() if name not in dropped}
            self._move_to(Papers(kept | files, changed))

    def load_example(self) -> None:
        self._move_to(Papers({_EXAMPLE: template_bytes(example=True)}))

    def book(self, name: str) -> Book:
        if name not in self.papers.files:
            raise ValueError(
                f"The factors name {name!r}, which is neither one of their sheets nor an uploaded file."
            )
        if name not in self._books:
            self._books[name] = Book(name, self.papers.files[name], self.decimal, self.encoding, self._words)
        return self._books[name]

    def read(self) -> None:
        """`campaign` is there if the table of results was found, and `ready` if no cell is bad."""
        self._books, self._words = dict[str, Book](), list[str]()
        self.account, self.ready = ReadReport(dict.fromkeys(self.papers.remarks, True)), False
        self.campaign: Campaign | None = None
        if self.papers.files:
            with self.account.collecting():
                self.campaign = self._campaign()
                self.campaign.build()
                self.ready = True
            self.account.problems = list(dict.fromkeys(self.account.problems))

    def _campaign(self) -> Campaign:
        """The newest file that has factors, and the newest that has their results."""
        names, unread = list(reversed(self.papers.files)), ReadReport()
        source = None
        for name in names:
            with unread.collecting():
                source = source or (self.book(name) if _lists_factors(self.book(name)) else None)
        if source is None:
            unread.raise_problems()
            raise ValueError(
                "Now upload the factors too: a sheet with the columns factor, type, low, high, options."
            )
        design = design_of(source, self.account, self.book)
        self._words, self._books = (
            [*design.factors.space, *design.options, self.options.response],
            {source.name: source},
        )
        mentioned = {cell for grid in source.grids for row in grid.rows for cell in row}  # files of descriptors
        for book in map(self.book, (name for name in names if name not in mentioned)):
            others = [grid for grid in book.filled if book is not source or grid.title not in design.sheets]
            if not _lists_factors(book) or any(
                matches(grid, [*design.factors.space, WHY]) for grid in others if len(book.filled) > 1
            ):
                if book is not source:
                    self.account.note(f"The factors are from {source.name}.")
                return Campaign(design, book, self.options, self.account)
        raise ValueError("Now upload the results too: a sheet with a column for each factor and each response.")

    def text_at(self, place: Place) -> str:
        grid = next(grid for grid in self.book(place.file).grids if grid.title == place.sheet)
        at = place.row, place.column or 1
        if self.campaign and grid is self.campaign.results.table.grid:
            return (
                ""
                if at in self.campaign.results.formulas.idle
                else as_text(grid[at], self.campaign.results.table.decimal)
            )
        return as_text(grid[at])

    def type_in(self, place: Place, text: str) -> None:
        book, results = self.book(place.file), self.campaign.results if self.campaign else None
        if not results or (results.table.book, results.table.grid.title) != (book, place.sheet):
            results = None
        table = results.table if results else Sheet(book, place.sheet or None)
        column = next((name for name, number in table.columns.items() if number == place.column), None)
        value = _as_cell(cleaned(text), book, bool(column and table.is_percent(column)))
        self.account.lines.clear()
        self._keep(
            book,
            written(table, {(place.row, place.column or 1): value}, suffix_for(book).lower(), results),
            table.account.cautions,
            self.papers.runs,
        )

    def plan(self) -> None:
        assert self.campaign
        book = self.campaign.results.table.book
        known = set(self.account.lines)
        runs, reasons, data = planned(self.campaign, suffix_for(book).lower())
        remarks = [line for line in self.account.lines if line not in known]
        labels = {name: self.campaign.results.columns.label(name) for name in runs}
        self._keep(
            book, data, remarks, pd.concat([reasons["row"], runs.rename(columns=labels), reasons["why"]], axis=1)
        )

    def _keep(self, book: Book, data: bytes, remarks: list[str], runs: pd.DataFrame | None) -> None:
        papers = self.papers
        changed = {book.name: next(later_names(book))} | papers.changed
        remarks = list(dict.fromkeys([*papers.remarks, *remarks]))
        self._move_to(Papers(papers.files | {book.name: data}, changed, tuple(remarks), runs))


def _lists_factors(book: Book) -> bool:
    return any(matches(grid, HEADERS["factor"]) and matches(grid, _FACTOR_HEADERS) > 1 for grid in book.filled)


def _as_cell(text: str, book: Book, in_percent: bool) -> Any:
    """What a spreadsheet would make of it. A number that could be read in two ways stays text, to be queried."""
    numbers = readings(bare(text))
    if not numbers or re.fullmatch(r"0\d+", text):
        return text
    if book.kind == "text":
        return text + "%" * (in_percent and not is_percent(text))
    if len(set(numbers.values())) > 1 and "." not in text and not book.decimal:
        return text
    number = numbers.get(book.decimal or ".", next(iter(numbers.values())))
    return Percent(number) if in_percent or is_percent(text) else number
