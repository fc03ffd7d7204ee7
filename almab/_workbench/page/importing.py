"""Make one workbook of whatever the user brings: results, factors, both, or nothing.

An xlsx file of results is kept as it is, and gains the sheets of the setup that it lacks.
"""

import itertools
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from almab._workbench.page.column_roles import guesses_of, leave_directions_open
from almab._workbench.page.history import CellEdit
from almab._workbench.page.workbook import Details, RunTable, Workbook
from almab._workbench.sheets.files.book import Book
from almab._workbench.sheets.files.cells import is_number, key, may_be_label
from almab._workbench.sheets.files.workbooks import plain_workbook, workbook_bytes
from almab._workbench.sheets.files.worksheet import Worksheet, free_title, valid_title
from almab._workbench.sheets.files.xlsx.added_sheets import with_sheets
from almab._workbench.sheets.runs.result_sheets import table_to_propose_from
from almab._workbench.sheets.runs.round_trip import suffix_for
from almab._workbench.sheets.setup.column import Role
from almab._workbench.sheets.setup.columns import WHY
from almab._workbench.sheets.setup.proposal import Proposal, propose
from almab._workbench.sheets.setup.setup_sheets import LEARN_FROM, names_in, setup_sheets
from almab._workbench.sheets.tables.formulas import Formulas
from almab._workbench.sheets.tables.table import SheetTable, has_all, matches

_FIRST_HEADERS = ["run", WHY]  # of a sheet that has no runs yet
_USUAL_RESPONSE = "result"
_USUAL_GOAL = "maximize"


@dataclass(frozen=True)
class ImportOptions:
    """As for `bench`."""

    response: str = _USUAL_RESPONSE
    goal: str = _USUAL_GOAL
    forbidden: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def blank_workbook(options: ImportOptions) -> Workbook:
    grids = Proposal().grids()
    data = workbook_bytes(plain_workbook([*grids, Worksheet("results", [_FIRST_HEADERS])]))
    titles = {grid.title: grid.title for grid in grids}
    details = Details("experiment.xlsx", "results", _FIRST_HEADERS, titles, decimal=options.decimal)
    return _with_arguments(Workbook(data, details), options)


@dataclass
class _Sources:
    """Where the parts of a study were found. `table` is None if there is no sheet of results yet.

    `book` is the file that becomes the study's workbook. `borrowed` says what came from the study that was open.
    """

    book: Book
    table: SheetTable | None
    setup: dict[str, SheetTable]
    supporting_books: list[Book]
    borrowed: list[str]

    @property
    def factors(self) -> list[str]:
        return names_in(self.setup.get("factors"), "factor")

    @property
    def responses(self) -> list[str]:
        return names_in(self.setup.get("responses"), "response")


def imported(files: dict[str, bytes], options: ImportOptions, open_now: Workbook | None = None) -> Workbook:
    """The study in these files. Factors or results alone are completed from the study that is `open_now`."""
    sources = _sources(files, options, open_now)
    book = sources.book
    table = sources.table
    proposal = _proposal(table, sources.factors, sources.responses, options)
    proposal.assumptions = [*sources.borrowed, *proposal.assumptions]

    titles, added = _setup_grids(sources, proposal)
    added += _supporting_grids(sources)
    if table is None:
        title = free_title("results", book.grids)
        added.append(Worksheet(title, [_FIRST_HEADERS]))
    else:
        title = table.grid.title or "results"
    data = _as_xlsx(book, table, sources.factors or [row["factor"] for row in proposal.factors])

    books = [book, *(sheet.book for sheet in sources.setup.values())]
    remarks = [each.remark for each in books if each.remark]
    if book.kind in ("ods", "xls"):
        remarks.append(f"{book.name} comes back as xlsx, with its values but without formats or formulas.")
    names_response = bool(sources.responses) or _has_column(table, options.response)
    details = Details(
        name=Path(book.name).stem + (suffix_for(book) if book.kind == "xlsx" else ".xlsx"),
        sheet=title,
        headers=list(table.columns) if table else _FIRST_HEADERS,
        setup_titles=titles,
        only_sheet=bool(options.sheet),
        confirmed=bool(table and table.rows and sources.factors and names_response and not sources.borrowed),
        remarks=list(dict.fromkeys(remarks)),
        decimal=options.decimal,
        csv=_text_format(table),
        **guesses_of(proposal),
    )
    return _with_arguments(Workbook(with_sheets(data, added), details), options)


def _sources(files: dict[str, bytes], options: ImportOptions, open_now: Workbook | None) -> _Sources:
    factor_book, book, supporting_books = _sorted_out(files, options)
    sources = _Sources(book, None, setup_sheets(factor_book) if factor_book else {}, supporting_books, [])
    if open_now and not sources.setup and _has_columns(book, open_now.factor_names):
        sources.setup = open_now.setup
        sources.borrowed.append(f"The factors, goals and rules are those of {open_now.book.name}, which was open.")
    sources.table = _table_of_results(book, options.sheet, [*sources.factors, *sources.responses])
    if open_now and not sources.table and open_now.results.rows and _has_columns(open_now.book, sources.factors):
        sources.book = open_now.book
        sources.table = open_now.results
        sources.borrowed.append(f"The results are those of {open_now.book.name}, which was open.")
    sources.setup = setup_sheets(sources.book) | sources.setup
    return sources


def _sorted_out(files: dict[str, bytes], options: ImportOptions) -> tuple[Book | None, Book, list[Book]]:
    """The file of factors if any, the file of results (which may be the same), and those that the factors name."""
    factor_book = None
    for name, data in files.items():
        with suppress(ValueError):  # a file that cannot be read is reported below
            book = Book(name, data, options.decimal, options.encoding)
            if factor_book is None and setup_sheets(book):
                factor_book = book
    # The names of the factors help to tell the code page of the results.
    setup = setup_sheets(factor_book) if factor_book else {}
    words = names_in(setup.get("factors"), "factor")
    supporting_files = _named_by(setup.get("factors"))
    others = [
        Book(name, data, options.decimal, options.encoding, words)
        for name, data in files.items()
        if factor_book is None or name != factor_book.name
    ]
    supporting_books = [book for book in others if valid_title(book.name) in supporting_files and book.filled]
    result_books = [book for book in others if book not in supporting_books]
    if len(result_books) > 1:
        names = " and ".join(book.name for book in result_books)
        raise ValueError(f"{names} could each be the results. Upload one table of results at a time.")
    result_book = result_books[0] if result_books else factor_book
    if result_book is None or not result_book.filled:
        raise ValueError(f"{result_book.name if result_book else 'The upload'} is empty.")
    return factor_book, result_book, supporting_books


def _named_by(factors: SheetTable | None) -> list[str]:
    """The titles of the sheets of descriptors and of earlier campaigns, which files of them get too."""
    return [valid_title(name) for column in ("descriptors", LEARN_FROM) for name in names_in(factors, column)]


def _has_column(table: SheetTable | None, name: str) -> bool:
    return table is not None and bool(RunTable(table, [], [name], names_sheet=False).responses)


def _has_columns(book: Book, names: list[str]) -> bool:
    return any(has_all(grid, names) for grid in book.filled)


def _table_of_results(book: Book, sheet: str | None, names: list[str]) -> SheetTable | None:
    """The sheet that was asked for, or else the last of those with the most of these names."""
    expected = [*names, WHY]
    setup = setup_sheets(book)
    if sheet and book.kind != "text":
        return SheetTable(book, sheet, expected)
    taken = {key(each.grid.title) for each in setup.values()} | {"candidates"}
    taken |= set(map(key, _named_by(setup.get("factors"))))
    grids = [grid for grid in book.filled if key(grid.title) not in taken]
    if setup:  # its other sheets may be help or notes
        grids = [grid for grid in grids if matches(grid, expected)]
    if not grids:
        return None
    if not names and not setup:
        expected = list(table_to_propose_from(book, None).columns)
    grid = max(reversed(grids), key=lambda grid: matches(grid, expected))
    return SheetTable(book, grid.title or None, expected)


def _proposal(
    table: SheetTable | None, factors: list[str], responses: list[str], options: ImportOptions
) -> Proposal:
    """For what the user's own sheets do not say. If nothing can be proposed, the user fills it in."""
    if table is None or (factors and responses) or set(table.columns) <= set(_FIRST_HEADERS):
        return Proposal()
    named = [options.response] if _has_column(table, options.response) else []
    if not factors and not options.sheet and not setup_sheets(table.book):
        table = table_to_propose_from(table.book, None)  # with the rows of every round
    goal_is_given = named and (factors or options.goal != _USUAL_GOAL)  # as in `next_runs`
    roles: dict[Any, Role] = {table.find(name, required=False): "set" for name in factors}
    proposal = propose(table, dict.fromkeys(named), roles, goal=options.goal if goal_is_given else None)
    if proposal.problem and not table.rows and len(table.columns) < 2:
        raise ValueError(f"{table.name} holds no table of runs.")
    leave_directions_open(proposal)
    return Proposal(responses=proposal.responses) if factors else proposal


def _as_xlsx(book: Book, table: SheetTable | None, factors: list[str]) -> bytes:
    """Other kinds of file keep their values, and lose their formats and formulas."""
    if book.kind == "xlsx":
        return book.data
    if table is None:
        return workbook_bytes(
            plain_workbook([replace(grid, title=grid.title or "factors") for grid in book.grids])
        )
    titles = [grid.title for grid in book.filled if grid is not table.grid and has_all(grid, factors)]
    tables = [table, *(SheetTable(book, title, factors) for title in titles)]
    copies = {each.grid.title: _plain_copy(each, factors) for each in tables}
    workbook = plain_workbook([copies.get(grid.title, grid) for grid in book.grids])
    for each in tables:
        sheet = workbook.worksheets[book.grids.index(each.grid)]
        for header, row in itertools.product(filter(each.is_percent, each.columns), each.rows):
            if not is_number(each.cell(row, header)):  # so that a result typed there is a percentage too
                sheet.cell(row, each.columns[header]).number_format = "0.0#%"
    return workbook_bytes(workbook)


def _plain_copy(table: SheetTable, factors: list[str]) -> Worksheet:
    copy = replace(table.grid, title=table.grid.title or "results", rows=table.grid.with_edits({}))
    formulas = Formulas(table, [table.find(name, required=False) or "" for name in factors])
    for header, column in table.columns.items():
        if table.book.kind == "text":
            _store_as_numbers(table, header, copy)
        for row in table.rows:
            if formulas.awaits_input(row, header):  # without its formula, a 0 would pass for a result
                copy[row, column] = ""
    return copy


def _store_as_numbers(table: SheetTable, header: str, grid: Worksheet) -> None:
    """Unless the column holds labels that only their spelling tells apart, such as 1.1 and 1.10."""
    rows = [row for row in table.rows if not may_be_label(table.cell(row, header))]
    values = {table.cell(row, header): table.typed(row, header) for row in rows}
    decimals = {text: value for text, value in values.items() if table.decimal in text}
    if len(set(decimals.values())) == len(decimals):
        for row in rows:
            grid[row, table.columns[header]] = values[table.cell(row, header)]


def _setup_grids(sources: _Sources, proposal: Proposal) -> tuple[dict[str, str], list[Worksheet]]:
    """The title of each sheet of the setup, and those of them that are still to be written into the workbook."""
    present = setup_sheets(sources.book)
    titles = {}
    grids = []
    for proposed in proposal.grids():
        role = proposed.title
        if role in present:
            titles[role] = present[role].grid.title or role
        else:
            titles[role] = free_title(role, sources.book.grids)
        own = sources.setup.get(role)
        is_proposed = len(proposed.rows) > 1
        if own is None or is_proposed:
            grids.append(Worksheet(titles[role], proposed.rows))
        elif own.book is not sources.book:
            grids.append(Worksheet(titles[role], own.grid.rows))
    return titles, grids


def _supporting_grids(sources: _Sources) -> list[Worksheet]:
    """The candidates, descriptors and earlier campaigns that the factors need, and that the workbook lacks."""
    grids = [Worksheet(valid_title(book.name), book.filled[0].rows) for book in sources.supporting_books]
    factors = sources.setup.get("factors")
    if factors:
        wanted = {"candidates", *map(key, _named_by(factors))}
        wanted -= {key(grid.title) for grid in [*sources.book.grids, *grids]}
        grids += [Worksheet(grid.title, grid.rows) for grid in factors.book.filled if key(grid.title) in wanted]
    return grids


def _text_format(table: SheetTable | None) -> dict | None:
    if table is None or table.book.kind != "text":
        return None
    return {"name": table.book.name, "decimal": table.decimal, "dialect": asdict(table.book.dialect)}


def _with_arguments(workbook: Workbook, options: ImportOptions) -> Workbook:
    """Write the arguments of `bench` into the setup, where they can be seen and changed, and are downloaded."""
    if options.forbidden and options.forbidden not in names_in(workbook.setup["rules"], "forbidden"):
        workbook = workbook.with_setup_row("rules", {"forbidden": options.forbidden})
    listed = workbook.response_names
    names_another = options.response not in (_USUAL_RESPONSE, *listed)
    is_in_results = workbook.table().headers_of(options.response) or not workbook.results.rows
    if names_another and is_in_results:
        response = options.response
    elif options.goal != _USUAL_GOAL and listed:
        response = options.response if options.response in listed else listed[0]
    else:
        return workbook
    # As in `next_runs`, another response or goal replaces those of the sheet.
    sheet = workbook.setup["responses"]
    cleared = [
        CellEdit(sheet.grid.title, row, column, "") for row in sheet.rows for column in sheet.columns.values()
    ]
    return workbook.edited(cleared).with_setup_row("responses", {"response": response, "goal": options.goal})
