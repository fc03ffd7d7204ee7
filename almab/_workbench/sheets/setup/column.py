"""One column of a table of results: what it holds, what its name suggests, and the role that it is given."""

import math
import re
import statistics
from contextlib import suppress
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from almab._workbench.sheets.files.cells import (
    has_leading_zero,
    is_error,
    is_missing,
    key,
    name_and_unit,
    name_key,
    split_bound,
)
from almab._workbench.sheets.tables.formulas import Formulas
from almab._workbench.sheets.tables.table import SheetTable
from almab._workbench.sheets.tables.units import split_unit

Role = Literal["set", "measured", "block", "ignored"]

ENOUGH_RUNS = 8  # with fewer, a pattern in the values could well be chance

# This matches a whole name, without its case or spaces.
_RUN_NUMBER = re.compile(
    r"(run|entry|exp|expt|experiment|sample|trial|test|reaction|rxn|versuch|essai|опыт)\.?"
    r"(no|nr|id|num|number|name|code|#)?\.?|(no|nr|id|#|№|index|name|编号|序号)\.?"
)
# These match one word of a name.
MAXIMIZED = (
    "yields?|conversion|conv|selectivity|purity|ee|recovery|efficiency|strength|toughness|hardness|conductivity"
    "|tit(er|re)|viability|accuracy|score|ausbeute|rendement|выход|[产收]率"
)
MINIMIZED = "loss|error|rmse|mse|mae|cost|impurit(y|ies)|degradation|defects?|roughness|waste|pdi"
_RESULT = f"{MAXIMIZED}|{MINIMIZED}|results?|response|output|outcome|objective"
_SETTING = (
    "temp|temperature|time|pressure|ph|speed|rate|conc|concentration|equiv|eq|ratio|dose|flow"
    "|solvent|catalyst|ligand|base|additive|material|method|zone"
)
_MAKES_SETTING = "ionic|field|laser"  # as in "ionic strength" and "laser output"
# This matches a cell.
_NO_RESULT = re.compile(r"fail(ed)?|skip(ped)?|pending|running|planned|tbd|n\.?[dr]\.?|traces?|<lo[dq]", re.I)
_ROLE_IN_WORDS = {"set": "a setting, but", "measured": "measured, since", "ignored": "no setting, since"}


class Column:
    """A column is taken as a setting until the user, or a test of its cells, says otherwise.

    Attributes
    ----------
    cells, numbers : the filled cells and the numeric ones, by row
    words : the cells that are neither a number nor a way to say that there is none
    data : by row, its numbers, or else its cells in their usual spelling
    inputs : the headers of the typed columns that it is calculated from, if it holds formulas
    role, is_stated : what it is taken for, and whether the user has said so
    reason : a few words on why it is no setting
    doubt : a sentence for the user, if the role may well be wrong
    counts_up : whether it steps on with the rows, as 1, 1, 2, 2 and 1, 2, 1, 2 do
    response : the name of the response that it holds, if any. Replicates share one.
    """

    def __init__(self, table: SheetTable, header: str, role: Role | None = None) -> None:
        self.header = header
        self.number = table.columns[header]
        self.role: Role = role or "set"
        self.is_stated = role is not None
        self.counts_up = False
        self.reason = self.doubt = self.response = ""
        self.name = _short_name(table, header)
        self.unit = table.unit(header)
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name_and_unit(header)[0])
        self.name_words = re.findall(r"[^\W\d_]+|±", spaced.casefold())
        self.has_name_of_setting = self.is_called(_SETTING)

        self.cells = {row: cell for row in table.rows if (cell := table.cell(row, header)) != ""}
        formulas = Formulas(table)
        calculated_rows = [row for row in table.rows if formulas.holds(row, header)]
        self.is_calculated = 2 * len(calculated_rows) > len(self.cells)
        self.inputs = formulas.inputs(calculated_rows[0], header) if self.is_calculated else set()
        self.numbers: dict[int, float] = {}
        self.words: list[str] = []
        for row, cell in self.cells.items():
            self._read(table, row, cell)
        # A few words among numbers are slips, to be queried. One number among several words is an option.
        has_more_values = len(set(self.numbers.values())) > len(set(self.words))
        self.is_numeric = len(self.numbers) > len(self.words) and has_more_values
        self.data = pd.Series(self.numbers, dtype=float) if self.is_numeric else _in_usual_spelling(self.cells)
        self.values = set(self.data)

    def _read(self, table: SheetTable, row: int, cell: object) -> None:
        """Also find the number in "<0.1", "63 ± 0.5" and "50 °C"."""
        _, part = split_bound(cell)
        if isinstance(part, str):
            part, _ = split_unit(part.partition("±")[0].strip())
        with suppress(ValueError):  # the cell is a word, or a number that is queried when the results are read
            number = table.number(row, self.header, part)
            if math.isfinite(number) and not has_leading_zero(part):
                self.numbers[row] = number
                return
        if not (is_missing(cell) or is_error(cell) or _NO_RESULT.fullmatch(str(cell))):
            self.words.append(str(cell))

    @property
    def options(self) -> list[str]:
        """The words in a column that is not numeric, in the order of the runs."""
        return [option for option in self.data.unique() if not is_error(option)]

    def take_as(self, role: Role, reason: str, is_sure: bool = True) -> None:
        """Give the column a role, unless the user has."""
        if not self.is_stated:
            self.role = role
            self.reason = reason
            self.doubt = "" if is_sure else f"{self.header!r} is taken as {_ROLE_IN_WORDS[role]} {reason}."

    def is_called(self, word: str) -> bool:
        """Tell whether a word of the name matches this pattern."""
        return any(re.fullmatch(word, each) for each in self.name_words)

    @property
    def has_name_of_result(self) -> bool:
        """The last telling word decides: "catalyst cost" is a result, and "recovery time" a setting."""
        if self.name_words[-1:] in (["strength"], ["output"]) and self.is_called(_MAKES_SETTING):
            return False
        telling = [word for word in self.name_words if re.fullmatch(f"{_SETTING}|{_RESULT}", word)]
        return bool(telling and re.fullmatch(_RESULT, telling[-1]))

    @property
    def has_levels(self) -> bool:
        """Whether a few values recur, as those of a designed setting do, and those of a measurement do not."""
        most = 2 + math.sqrt(len(self.data)) if self.is_numeric else math.inf  # rounded readings recur too
        return len(self.values) <= min((len(self.data) + 1) / 2, most)

    @cached_property
    def is_balanced(self) -> bool:
        """Whether low and high levels were run equally often, as in factorial and response surface designs."""
        counts = self.data.value_counts().sort_index().tolist()
        return self.has_levels and len(self.data) >= ENOUGH_RUNS and counts == counts[::-1]


def settings_in(columns: list[Column]) -> list[Column]:
    return [column for column in columns if column.role == "set"]


def _in_usual_spelling(cells: dict[int, object]) -> pd.Series:
    """Return the cells as text, each in the commonest of the spellings that mean the same."""
    texts = pd.Series(cells, dtype=object).map(str)
    return texts.groupby(texts.map(_spelling)).transform(statistics.mode)


def _spelling(cell: str) -> str:
    """Return a cell without spaces or a stray full stop. Case matters only in text as short as Co and CO."""
    text = "".join(cell.split())
    return text.casefold().rstrip(".,;") if len(text) > 2 else text


def _short_name(table: SheetTable, header: str) -> str:
    """Return the header without its unit, if that still tells it from the others."""
    name, _ = name_and_unit(header)
    has_namesake = list(map(name_key, table.columns)).count(key(name)) > 1
    return header if has_namesake or name_and_unit(name)[1] else name


def run_number_column(table: SheetTable) -> str | None:
    """Return the header of the column by which the user tells the runs apart, if there is one."""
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
    could_be_setting = column.unit or column.has_name_of_setting or len(table.columns) < 3
    if could_be_setting or len(counts) < max(len(endings), 4):
        return None
    return first if set(np.diff(counts)) == {1} else None
