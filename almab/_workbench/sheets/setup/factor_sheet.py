"""The sheet of factors: a row for each, saying what may be tried."""

import datetime
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from almab._optimiser.space.factors.blocking import Label, as_label
from almab._optimiser.space.factors.kinds import Choice, Factor, Integer, Levels, Real
from almab._optimiser.space.space import Params
from almab._workbench.sheets.files.cells import (
    decimal_marks,
    is_missing,
    is_number,
    is_numeric_type,
    is_percent,
    key,
    may_be_label,
    possible_numbers,
    readings,
)
from almab._workbench.sheets.setup.setup_sheets import LEARN_FROM, find_columns, spellings
from almab._workbench.sheets.tables.table import SheetTable
from almab._workbench.sheets.tables.units import split_unit, without_unit
from almab.core.checks import nearest_hint

# Finds a factor's table of descriptors, given the factor's name and the name of a sheet or file.
DescriptorFinder = Callable[[str, str], pd.DataFrame]

_WORDS_FOR_TYPES = {
    "real": ("real", "continuous", "number", "numeric", "float"),
    "integer": ("integer", "int"),
    "choice": ("choice", "categorical", "category"),
    "levels": ("levels", "discrete"),
}
_TYPE_OF_WORD = {word: kind for kind, words in _WORDS_FOR_TYPES.items() for word in words}
_COLUMNS_IGNORED_BY_TYPE = {
    "real": ("options", "descriptors"),
    "integer": ("options", "descriptors"),
    "choice": ("low", "high", "step"),
    "levels": ("low", "high", "step", "descriptors"),
}
_COLUMNS_IGNORED_BY_BLOCK = ("low", "high", "step", "options", "when", "retired", "descriptors")
_PLATE_ROLES = ("plate", "platewide", "perplate")
_ROLES = ("", "chosen", "measured", "block", *_PLATE_ROLES)

_LOCANT = r"(?:\d{1,2}|[NOSPα-ω])['′]*"  # a position in a chemical's name
_ITEM_BETWEEN_COMMAS = re.compile(
    rf"""(?:
          (?<![^\s,(-]){_LOCANT}(?:,{_LOCANT})+-(?=\D)  # the commas of 1,4-dioxane and N,N-DMF separate nothing
        | [(\[][^()\[\]]*[)\]]                          # nor do those in brackets, as in Pd(dppf,Cl)
        | [^,]
    )+""",
    re.VERBOSE,
)
_MOST_OPTIONS_SHOWN = 12  # in the report, so that a factor takes a line or two


@dataclass
class Factors:
    """What the sheet says of the factors. Each dict is keyed by a factor's name."""

    space: dict[str, Factor] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)  # those of the responses too
    blocks: list[str] = field(default_factory=list)  # labels such as the day, which are not in `space`
    same: list[str] = field(default_factory=list)  # the factors that all new runs share
    fixed: Params = field(default_factory=dict)  # values for all new runs
    earlier: Params = field(default_factory=dict)  # values for old runs that give none
    retired: dict[str, list[Any]] = field(default_factory=dict)  # values in old runs that are no longer offered
    descriptors: dict[str, pd.DataFrame] = field(default_factory=dict)  # with the rows of retired options

    def known_options(self, name: str) -> list[Any]:
        """Return a Choice's options, with the retired ones. Other factors have none."""
        factor = self.space[name]
        if not isinstance(factor, Choice):
            return []
        return list(dict.fromkeys([*factor.options, *self.retired.get(name, ())]))

    def with_retired(self) -> dict[str, Factor]:
        """Return factors against which to check rules, which may still name a retired option."""
        return {
            name: Choice(self.known_options(name)) if isinstance(factor, Choice) else factor
            for name, factor in self.space.items()
        }

    def describe(self, name: str) -> str:
        """Put a factor in words, so that the user can see that it was understood."""
        factor = self.space[name]
        details = []
        if isinstance(factor, Choice):
            values = _list_in_words(factor.options)
            if factor.descriptors is not None:
                details.append(f"described by {len(factor.descriptors.columns)} columns")
        elif isinstance(factor, Levels):
            values = _list_in_words(factor.values)
        else:
            values = f"{factor.low:g} to {factor.high:g}"
            if factor.step:
                details.append(f"in steps of {factor.step:g}")
            elif isinstance(factor, Integer):
                details.append("whole numbers")
        if not isinstance(factor, Choice) and factor.log:
            details.append("on a log scale")
        if factor.when:
            details.append(f"when {factor.when}")
        if factor.measured:
            details.append("measured")
        if name in self.same:
            details.append("the same in all new runs")
        if name in self.fixed:
            details.append(f"fixed at {self.fixed[name]}")
        heading = f"{name}: {values} {self.units.get(name, '')}".strip()
        return ", ".join([heading, *details])


def _list_in_words(items: Collection[Any]) -> str:
    shown = [str(item) for item in items][:_MOST_OPTIONS_SHOWN]
    if len(items) > len(shown):
        shown.append(f"... ({len(items)} in all)")
    return " | ".join(shown)


def option_for(cell: Any, options: Collection[Any], unit: str = "") -> Any:
    """Return the one option that a cell means, or the cell itself if that is not clear.

    An option that is a number may be typed with the factor's `unit`.
    """
    exact = [option for option in options if str(option) == str(cell)]
    if len(exact) == 1:
        return exact[0]
    numbers = set(possible_numbers(without_unit(cell, unit)))
    if numbers:
        amounts = {option: possible_numbers(without_unit(option, unit)) for option in options}
        alike = [option for option in options if numbers.intersection(amounts[option])]
    else:
        alike = [option for option in options if _option_key(option) == _option_key(cell)]
    return alike[0] if len(alike) == 1 else cell


def is_not_of_remarks(header: str) -> bool:
    return not re.match("note|comment|descr|remark", key(header))


def label_in(cell: Any) -> Label:
    """Return the label of a block that a cell holds. A time of day, which no `Block` takes, becomes text."""
    return str(cell) if isinstance(cell, datetime.time | datetime.timedelta) else as_label("", cell)


def _option_key(option: Any) -> str:
    """Return the `key` of an option, but keep a hyphen that joins nothing: it is a sign, as in (-)-sparteine."""
    return key(re.sub(r"(?<!\w)-|-(?!\w)", "\N{MINUS SIGN}", str(option)))


def read_factors(table: SheetTable, find_descriptors: DescriptorFinder) -> Factors:
    """Read every row, apart from the columns of rules and of earlier campaigns."""
    table.find(*spellings("factor"))  # raises if there is none
    columns = find_columns(table, "factors")
    used = [*columns.values(), *find_columns(table, "rules").values()]
    table.report_unused(used, serious=is_not_of_remarks)
    del columns[LEARN_FROM]
    factors = Factors()
    for row in table.rows:
        if any(table.cell(row, header) != "" for header in columns.values()):
            with table.reading(row):
                _FactorRow(table, row, columns).add_to(factors, find_descriptors)
    if not factors.space and not table.report.problems:
        raise ValueError(f"{table.name} lists no factor yet.")
    return factors


class _FactorRow:
    """One row of the sheet. Its methods name a column as `SETUP_COLUMNS` does, whatever the user called it."""

    def __init__(self, table: SheetTable, row: int, headers: dict[str, str | None]) -> None:
        self.table = table
        self.row = row
        self.headers = headers

    def add_to(self, factors: Factors, find_descriptors: DescriptorFinder) -> None:
        name = str(self._cell("factor"))
        if not name or key(name) in map(key, [*factors.space, *factors.blocks]):
            raise self._refusal("factor", "each factor needs a name of its own.")
        role = key(self._text("role"))
        if role not in _ROLES:
            raise self._refusal(
                "role", f"the role must be measured, plate, block or empty, not {self._text('role')!r}."
            )
        if role == "block":
            self._add_block(factors, name)
            return

        if self._text("descriptors"):
            descriptors = find_descriptors(name, self._text("descriptors"))
            options = [*self._list("options"), *self._list("retired")]
            factors.descriptors[name] = descriptors.set_axis(
                [option_for(each, options) for each in descriptors.index]
            )
        factor = self._factor(factors.descriptors.get(name), measured=role == "measured")
        factors.space[name] = factor
        factors.units[name] = self._unit()
        factors.retired[name] = self._list("retired") if isinstance(factor, Choice) else self._numbers("retired")
        if role in _PLATE_ROLES:
            factors.same.append(name)
        if self._text("fixed"):
            factors.fixed[name] = self._setting("fixed", factor)
        if self._text("earlier"):
            factors.earlier[name] = self._setting("earlier", factor)

    def _add_block(self, factors: Factors, name: str) -> None:
        factors.blocks.append(name)
        for column, labels in (("fixed", factors.fixed), ("earlier", factors.earlier)):
            if self._text(column):
                labels[name] = label_in(self._cell(column))
        self._remark_on_ignored(_COLUMNS_IGNORED_BY_BLOCK, "a block takes any label")

    def _remark_on_ignored(self, columns: Collection[str], reason: str) -> None:
        if filled := list(filter(self._text, columns)):
            self.table.remark([self.row], f"{' and '.join(filled)} ignored, since {reason}")

    def _factor(self, descriptors: pd.DataFrame | None, measured: bool) -> Factor:
        kind, log = self._type()
        when = self._text("when") or None
        self._remark_on_ignored(_COLUMNS_IGNORED_BY_TYPE[kind], f"the type is {kind}")

        if kind == "choice":
            options = self._list("options")
            if not options and descriptors is not None:
                retired = self._list("retired")
                options = [option for option in descriptors.index if option not in retired]
            return Choice(options, descriptors=descriptors, when=when, measured=measured)
        if kind == "levels":
            return Levels(self._numbers("options"), log, when=when, measured=measured)
        low = self._number("low")
        high = self._number("high")
        step = self._number("step") if self._text("step") else None
        if low == high:  # the user has stopped varying it
            return Levels([low], log, when=when, measured=measured)
        range_type = Integer if kind == "integer" else Real
        return range_type(low, high, log, step=step, when=when, measured=measured)

    def _type(self) -> tuple[str, bool]:
        """Return the factor's type, and whether it is on a log scale. The filled columns imply a missing type."""
        word = key(self._text("type")).replace(",", "")
        without_log = re.sub(r"\(?log(arithmic)?\)?", "", word)
        log = without_log != word
        if without_log in _TYPE_OF_WORD:
            return _TYPE_OF_WORD[without_log], log
        if without_log:
            cause = f"the type must be real, log, integer, levels or choice, not {word!r}."
            raise self._refusal("type", cause + nearest_hint(word, _TYPE_OF_WORD))
        has_list = self._text("options") or self._text("descriptors")
        if has_list and not log:
            return "choice", log
        if has_list and not self._text("low"):
            return "levels", log
        return "real", log

    def _unit(self) -> str:
        """Return the unit from its own column, or else as it is typed in the range or the levels."""
        if self._text("unit"):
            return self._text("unit")
        if is_percent(self._cell("low")) or is_percent(self._cell("high")) or self._text("options").endswith("%"):
            return "%"
        amounts = [self._cell("low"), self._cell("high")]
        if self._type()[0] == "levels":
            amounts = _split_list(self._text("options"), self.table.decimal)
        units = [split_unit(amount)[1] for amount in amounts]
        return next(filter(None, units), "")

    def _cell(self, column: str) -> Any:
        return self.table.cell(self.row, self.headers[column])

    def _text(self, column: str) -> str:
        cell = self._cell(column)
        return "" if is_missing(cell) else str(cell)

    def _refusal(self, column: str, cause: str) -> ValueError:
        return self.table.refusal(self.row, self.headers[column], cause)

    def _number(self, column: str, part: Any = None) -> float:
        if not self._text(column):
            raise self._refusal(column, f"a range needs a number for {column}.")
        return self.table.number(self.row, self.headers[column], part, self._unit())

    def _setting(self, column: str, factor: Factor) -> Any:
        if isinstance(factor, Choice):
            return option_for(self._cell(column), factor.options, self._unit())
        return self._number(column)

    def _numbers(self, column: str) -> list[float]:
        return [self._number(column, item) if isinstance(item, str) else item for item in self._list(column)]

    def _list(self, column: str) -> list[Any]:
        """Return the items of a cell such as "water | ethanol", with those that are numbers as numbers."""
        if is_numeric_type(self._cell(column)):
            return [self._number(column)]
        items = _split_list(self._text(column), self.table.decimal)
        proven_marks = decimal_marks(items)
        values: list[Any] = []
        for item in items:
            if not readings(item) or may_be_label(item.upper()) or item.startswith("+"):  # +2 is a charge
                values.append(item)
            elif len(proven_marks) == 1:
                (mark,) = proven_marks
                values.append(readings(item)[mark])
            else:
                values.append(self._number(column, item))
        are_labels = len(set(values)) < len(set(items))  # as 1.1 and 1.10 are
        return list(items) if are_labels else values


def _split_list(text: str, decimal: str) -> list[str]:
    """Split at bars, semicolons or line ends; or, if there are none, at those commas that separate items."""
    separators = [mark for mark in "|;\n" if mark in text]
    spaced = text.split(", ")
    if separators:
        items = text.split(separators[0])
    elif all(map(is_number, spaced)) and (len(spaced) > 1 or decimal == ","):  # as in "0,5, 1,5"
        items = spaced
    else:
        items = _ITEM_BETWEEN_COMMAS.findall(text)
    return [item.strip() for item in items if item.strip()]
