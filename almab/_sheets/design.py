"""What a study is to be, from the sheets beside the factors: responses, rules, descriptors and candidates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from almab._sheets.book import Book
from almab._sheets.cells import is_missing, is_percent, key, side_and_rest
from almab._sheets.factor_sheet import HEADERS, Factors, as_rule, described, option_for, read_factors
from almab._sheets.read_report import ReadReport
from almab._sheets.table import Sheet, matches
from almab._space.constraints import Constraints
from almab._space.factors import Choice
from almab._space.responses import Response
from almab._space.rules import Condition

_GOALS = {"max": "maximize", "min": "minimize", "map": "map", "tar": None, "lim": None, "": None}
_AMOUNTS = ("target", "at_least", "at_most", "low", "high")
_RULES = ("constraint", "constraints", "forbidden")


@dataclass
class Design:
    """`table` holds factors that were given as one. Others were read from these `sheets` of this `file`."""

    factors: Factors
    responses: dict[str, Response] = field(default_factory=dict)
    constraints: list[str] = field(default_factory=list)
    forbidden: list[str] = field(default_factory=list)
    candidates: pd.DataFrame | None = None
    table: pd.DataFrame | None = None
    sheets: set[str] = field(default_factory=set)
    file: bytes = b""

    @property
    def options(self) -> list[str]:
        choices = [each for each in self.factors.with_retired().values() if isinstance(each, Choice)]
        return [str(option) for choice in choices for option in choice.options]


def read_design(book: Book, account: ReadReport, beside: Callable[[str], Book]) -> Design:
    """`beside` opens a file that the sheet names."""
    named = [grid.title for grid in book.filled if key(grid.title) == "factors"]
    expected = [spelling for spellings in HEADERS.values() for spelling in spellings]
    table = Sheet(book, next(iter(named), None), expected, account)
    design = Design(Factors(), sheets={table.grid.title}, file=book.data)
    rule_columns = [column for name in _RULES if (column := table.find(name, required=False))]
    design.factors = read_factors(table, partial(_descriptors, book, account, beside, design.sheets), rule_columns)
    account.raise_problems()
    space = design.factors.space
    _check_conditions(table, design.factors)
    account.note(
        "Factors: " + "; ".join(described(name, each, design.factors) for name, each in space.items()) + "."
    )
    _read_rules(table, design)
    for grid in book.filled:
        if grid.title in design.sheets:
            continue
        if matches(grid, ["response", "goal"]) == 2:
            _read_responses(Sheet(book, grid.title, ["response", "goal"], account), design)
        elif key(grid.title) == "candidates":
            design.candidates = _candidates(Sheet(book, grid.title, list(space), account), design.factors)
        elif matches(grid, _RULES) and matches(grid, list(space)) < len(space):
            _read_rules(Sheet(book, grid.title, _RULES, account), design)
        else:
            continue
        design.sheets.add(grid.title)
    return design


def _check_conditions(table: Sheet, factors: Factors) -> None:
    rows = {str(table.cell(row, table.find(*HEADERS["factor"]))): row for row in table.rows}
    for name, factor in factors.space.items():
        if factor.when:
            with table.account.collecting(*table.place(rows[name], table.find(*HEADERS["when"]))):
                Condition(repr(factor.when), factor.when, factors.with_retired())


def _read_rules(table: Sheet, design: Design) -> None:
    for name in _RULES:
        column = table.find(name, required=False)
        for row in table.rows:
            if not is_missing(cell := table.cell(row, column)):
                with table.account.collecting(*table.place(row, column)):
                    text = as_rule(cell)
                    if name == "forbidden":
                        Condition(repr(text), text, design.factors.with_retired())
                    else:
                        Constraints([text], design.factors.space)
                    (design.forbidden if name == "forbidden" else design.constraints).append(text)
                    table.account.note(f"{'Never' if name == 'forbidden' else 'Always'}: {text}.")


def _read_responses(table: Sheet, design: Design) -> None:
    columns = {name: table.find(name, required=False) for name in ("response", "goal", *_AMOUNTS, "unit")}
    table.ignore_all_but(columns.values(), serious=lambda column: not key(column).startswith(("note", "comment")))
    for row in table.rows:
        cells = {name: cell for name, column in columns.items() if not is_missing(cell := table.cell(row, column))}
        if not cells:
            continue
        with table.account.collecting(*table.place(row, columns["goal"])):
            name, word = str(cells.get("response", "")), key(cells.get("goal", ""))[:3]
            if not name or key(name) in map(key, [*design.responses, *design.factors.space]):
                raise table.refusal(row, columns["response"], "each response needs a name of its own.")
            if word not in _GOALS:
                raise ValueError(f"the goal must be maximize, minimize, map or empty, not {cells['goal']!r}.")
            amounts = {each: _amount(table, row, columns[each], each) for each in _AMOUNTS if each in cells}
            design.responses[name] = Response(_GOALS[word], **amounts)
            design.factors.units[name] = str(cells.get("unit", "%" * any(map(is_percent, cells.values()))))


def _amount(table: Sheet, row: int, column: str | None, name: str) -> float:
    side, rest = side_and_rest(table.cell(row, column))
    return table.number(row, column, rest if side == name else None)


def aim_in_words(responses: Mapping[str, Response]) -> str:
    def words(response: Response) -> str:
        amounts = {name: getattr(response, name) for name in _AMOUNTS}
        given = [f"{name.replace('_', ' ')} {value:g}" for name, value in amounts.items() if value is not None]
        return ", ".join(filter(None, [response.goal, *given]))

    return "Aim: " + "; ".join(f"{name}: {words(each)}" for name, each in responses.items()) + "."


def _descriptors(
    book: Book, account: ReadReport, beside: Callable[[str], Book], used: set[str], factor: str, named: str
) -> pd.DataFrame | None:
    """From a sheet or a file, whose first column holds the options."""
    if not named:
        return None
    titles = [grid.title for grid in book.grids if key(grid.title) == key(named)]
    used.update(titles)
    table = Sheet(book, titles[0], account=account) if titles else Sheet(beside(named), account=account)
    first = table.find(factor, required=False) or next(iter(table.columns))
    frame = table.frame([column for column in table.columns if column != first]).select_dtypes(["number", "bool"])
    table.ignore_all_but([first, *frame], serious=lambda _: False)
    return frame.astype(float).set_axis(table.cells(first))


def _candidates(table: Sheet, factors: Factors) -> pd.DataFrame:
    columns: dict[str, list[Any]] = {}
    for name, factor in factors.space.items():
        if not factor.measured:
            column, columns[name] = table.find(name), []
            for row in table.rows:
                with table.account.collecting(*table.place(row, column)):
                    cell = table.cell(row, column)
                    value = (
                        option_for(cell, factor.options)
                        if isinstance(factor, Choice)
                        else table.number(row, column)
                    )
                    if not (factor.when and cell == ""):
                        factor.code(value, name)
                    columns[name].append(None if cell == "" else value)
    table.account.raise_problems()
    table.account.note(f"New runs come from the {len(table.rows)} rows of {table.name}.")
    return pd.DataFrame(columns)
