"""What each column of the results is, and how the setup follows when the user says otherwise.

The sheets of the setup stay the one record of what is set and what is wanted. A new role changes in them only
what it changes in a proposal, so the ranges and rules that the user has typed stay as they are.
"""

from collections.abc import Iterator
from typing import Any

from almab._workbench.page.history import CellEdit, Step
from almab._workbench.page.workbook import RunTable, Workbook
from almab._workbench.sheets.files.cells import key
from almab._workbench.sheets.setup.column import Role
from almab._workbench.sheets.setup.proposal import Proposal, propose
from almab._workbench.sheets.setup.ranges import SheetRow
from almab._workbench.sheets.setup.setup_sheets import LEARN_FROM, names_in
from almab._workbench.sheets.tables.table import SheetTable, has_all

_NAMING_COLUMNS = {"factors": "factor", "responses": "response", "rules": "constraint"}
_ROLES_OF_FACTORS: dict[str, Role] = {"block": "block", "measured": "measured"}  # any other factor is set


def roles_in(workbook: Workbook, table: RunTable) -> dict[str, Role]:
    """The role of each column, by its header."""
    recorded = [*workbook.details.recorded, *table.responses]
    roles: dict[str, Role] = {each: "measured" if each in recorded else "ignored" for each in table.sheet.columns}
    for factor in workbook.setup_rows("factors").values():
        for header in table.headers_of(str(factor["factor"])):
            roles[header] = _ROLES_OF_FACTORS.get(key(factor["role"]), "set")
    return roles


def leave_directions_open(proposal: Proposal) -> None:
    """Take out the goals that nothing speaks for. The page asks for them."""
    for row in proposal.responses:
        if row["response"] in proposal.unknown_directions:
            row["goal"] = ""


def guesses_of(proposal: Proposal) -> dict[str, Any]:
    """The fields of `Details` that keep what a proposal says beyond its sheets."""
    columns = proposal.columns.items()
    sentences = [proposal.problem, *(relation.sentence for relation in proposal.relations), *proposal.assumptions]
    return {
        "assumptions": list(filter(None, sentences)),
        "left_out": proposal.left_out,
        "doubts": {header: column.doubt for header, column in columns if column.doubt},
        "recorded": [header for header, column in columns if column.role == "measured"],
    }


def with_role(workbook: Workbook, table: RunTable, header: str, role: Role, goal: str | None) -> Step:
    """The step that gives a column this role. Choosing the role that it has only ends any doubt of it.

    A measured column is optimised if it gets a `goal`, or if there is no other result. Otherwise it is recorded.
    """
    details = workbook.details
    roles = roles_in(workbook, table)
    doubts = {other: doubt for other, doubt in details.doubts.items() if other != header}
    chosen = sorted({*details.chosen, header})
    if role == roles[header] and goal is None:
        return Step(details={"doubts": doubts, "chosen": chosen})

    # Only what was left out by a guess is guessed again, since it may have followed from this column.
    stated = {each: roles[each] for each in roles if roles[each] != "ignored" or each not in details.left_out}
    goals: dict[str, str | None] = dict.fromkeys(table.responses.values())
    runs = _all_runs(workbook, table)
    before = propose(runs, goals, stated)
    goals.pop(table.responses.get(header, ""), None)
    if goal or (role == "measured" and not table.responses):
        goals[before.columns[header].name] = goal or None
    if not goals:
        raise ValueError(
            "First say which column is your result: choose 'I measure it' there, and give it a goal. "
            "If it has no column yet, name it under 'What do you measure?', and add one."
        )
    after = propose(runs, goals, stated | {header: role})
    leave_directions_open(before)
    leave_directions_open(after)
    for rule in _lifted_rules(workbook, before, after):
        doubts[header] = f"With this role for {header!r}, new runs no longer keep to {rule}."
    cells = [cell for part in _NAMING_COLUMNS for cell in _changes(workbook, table, header, part, before, after)]
    return Step(cells=tuple(cells), details=guesses_of(after) | {"doubts": doubts, "chosen": chosen})


def _lifted_rules(workbook: Workbook, before: Proposal, after: Proposal) -> list[str]:
    """The constraints of the setup that go with the change of role."""
    gone = [row["constraint"] for row in before.rules if row not in after.rules]
    return [rule for rule in names_in(workbook.setup["rules"], "constraint") if rule in gone]


def _all_runs(workbook: Workbook, table: RunTable) -> SheetTable:
    """The table with the rows of the other rounds, so that a range covers them all."""
    book = workbook.book
    runs = SheetTable(book, table.sheet.grid.title, table.sheet.columns)
    for grid in [] if workbook.details.only_sheet else book.filled:
        if grid is not runs.grid and table.settings and has_all(grid, [*table.settings, *table.responses]):
            runs.append_rows(SheetTable(book, grid.title, table.settings))
    return runs


def _changes(
    workbook: Workbook, table: RunTable, header: str, part: str, before: Proposal, after: Proposal
) -> Iterator[CellEdit]:
    """The edits to one sheet of the setup, after the role of the column under `header` has changed."""

    def subject(row: SheetRow) -> tuple[str, ...]:
        """What a row is about, however its name is spelt: the headers of its columns, or else its rule."""
        name = str(row[_NAMING_COLUMNS[part]])
        return tuple(table.headers_of(name)) or (name,)

    written = workbook.setup_rows(part)
    row_numbers = {subject(row): number for number, row in written.items()}
    old = {subject(row): row for row in getattr(before, part)}
    new = {subject(row): row for row in getattr(after, part)}
    old = {each: row for each, row in old.items() if header not in each}
    old |= {subject(row): row for row in written.values() if header in subject(row)}
    free_rows = workbook.free_setup_rows(part)
    for each in old | new:
        was, becomes = old.get(each, {}), new.get(each, {})
        if each in row_numbers:
            names = (was | becomes).keys() - {LEARN_FROM}  # which may stand in any row
            changed = {name: becomes.get(name, "") for name in names if was.get(name) != becomes.get(name)}
            yield from workbook.setup_edits(part, row_numbers[each], changed)
        elif not was:  # or else the user has taken it out
            yield from workbook.setup_edits(part, next(free_rows), becomes)
