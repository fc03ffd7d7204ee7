"""Which column of the results holds each factor, response and error bar, and in what unit."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from almab._optimiser.responses import Response
from almab._optimiser.space.factors.kinds import Choice
from almab._workbench.sheets.files.cells import (
    fraction,
    is_number,
    is_percent,
    key,
    name_and_unit,
    name_key,
    possible_numbers,
)
from almab._workbench.sheets.setup.factor_sheet import Factors
from almab._workbench.sheets.tables.table import SheetTable
from almab._workbench.sheets.tables.units import is_unit, same_unit, why_other_unit

WHY = "why chosen"  # the header of a column that gets each new run's reason

_ERROR_BAR_WORDS = ("sd", "std", "stdev", "std dev", "se", "sem", "error", "err", "uncertainty", "±", "+/-", "σ")
_ERROR_BAR_HEADERS = ("{name} {word}", "{word} {name}", "{name} ({word})", "{name}.{word}", "{header} {word}")
_LONE_ERROR_BAR_HEADERS = {"sd", "stdev", "±"}  # these need no name while there is one response
_REPLICATE_WORD = r"(?:rep|replicate|repeat|run|trial|r|n|no)?"
# A letter counts only after such a word, since "yield A" and "yield B" may be of different products.
_COUNT = r"\d+|(?:(?<=rep)|(?<=rep\.)|(?<=replicate)|(?<=repeat)|(?<=run)|(?<=trial))[a-z]"
_LARGEST_FRACTION = 10  # a range such as 0.5 to 3 equivalents may be shown as 50% to 300%
_NEW_FACTOR_HINT = " If it is new, give its value in the old runs under 'earlier' in the sheet of factors."


def replicate_headers(name: str, headers: Collection[str]) -> list[str]:
    """Return the headers "yield 1", "yield 2" and so on, if a response has such columns side by side.

    They must count from 1 or from A, since "yield 24" and "yield 48" are more likely readings at different times.
    """
    response = re.escape(name_key(name))
    pattern = re.compile(  # as in "yield (%), rep 1" and "rep 1: yield"
        rf"{response}(?:[(\[][^()\[\]]*[)\]])?\W*{_REPLICATE_WORD}\W*(?P<after>{_COUNT})[)\]]?"
        rf"|{_REPLICATE_WORD}\W*(?P<before>{_COUNT})\W*{response}"
    )
    numbered = []
    for header in headers:
        found = pattern.fullmatch(key(header)) or pattern.fullmatch(name_key(header))
        if found:
            mark = found["after"] or found["before"]
            numbered.append((int(mark) if mark.isdecimal() else ord(mark) - ord("a") + 1, header))
    numbered.sort()
    counts_from_one = [number for number, _ in numbered] == list(range(1, len(numbered) + 1))
    return [header for _, header in numbered] if counts_from_one and len(numbered) > 1 else []


class Columns:
    """The columns of a table of results, matched with the factors and responses.

    Attributes
    ----------
    headers : the header of each factor and response. One that is new to the sheet has none yet.
    replicates : the headers of each response whose replicates stand side by side. `headers` has the first.
    settings : the headers of the factors
    fractions : the names whose cells show percentages, but whose declared range is in fractions
    error_bars : the header of each response's error bars, if it has such a column
    used : all these headers, from left to right
    span : the numbers of the table's columns: those that are used, and all that adjoin them
    """

    def __init__(
        self, table: SheetTable, factors: Factors, responses: Mapping[str, Response], error_bars: bool
    ) -> None:
        self.table = table
        self.factors = factors
        self.responses = responses
        self.headers: dict[str, str] = {}
        self.replicates: dict[str, list[str]] = {}
        for name in [*factors.space, *factors.blocks, *responses]:
            with table.report.collecting():
                self._match(name)
        table.report.raise_problems()

        self._mostly_percent = {name for name in self.headers if self._is_mostly_percent(name)}
        self.settings = {self.headers[name] for name in factors.space if name in self.headers}
        self.fractions = {name for name in self.headers if self._is_declared_as_fraction(name)}
        spreads = self._find_error_bars() if error_bars and table.rows else {}
        # Beside replicates, such a column holds their scatter, which the model sees for itself.
        self.error_bars = {name: header for name, header in spreads.items() if name not in self.replicates}
        used = {header for name in self.headers for header in self.headers_of(name)} | set(
            self.error_bars.values()
        )
        self.used = [header for header in table.columns if header in used]
        self.span = self._find_span()

    def headers_of(self, name: str) -> list[str]:
        """Return the header of a factor or response, or those of all its replicates."""
        return self.replicates.get(name) or [self.headers[name]]

    def _match(self, name: str) -> None:
        table = self.table
        is_factor = name not in self.responses
        is_empty_template = not table.rows and WHY in table.columns
        may_be_added = is_empty_template or name in self.factors.earlier or name in self.factors.blocks
        replicates = [] if is_factor else self._find_replicates(name)
        if replicates:
            self.replicates[name] = replicates
            header: str | None = replicates[0]
        else:
            header = table.find(name, required=not may_be_added, hint=_NEW_FACTOR_HINT if is_factor else "")
        if header is None:
            return
        if header in self.headers.values():
            if is_factor:
                raise ValueError(f"{header!r} stands for two factors.")
            raise ValueError(f"response {name!r} is also a factor.")
        self.headers[name] = header
        self._check_units(name)

    def _find_replicates(self, name: str) -> list[str]:
        """A column under the response's own name, such as their mean, comes first. So do other declared names."""
        other_names = {key(other) for other in [*self.factors.space, *self.responses] if other != name}
        free = [header for header in self.table.columns if other_names.isdisjoint([key(header), name_key(header)])]
        replicates = replicate_headers(name, free)
        has_own_column = any(name_key(header) == name_key(name) for header in free if header not in replicates)
        return [] if has_own_column else replicates

    def _check_units(self, name: str) -> None:
        table = self.table
        declared = self.factors.units.get(name)
        expected = declared
        for header in self.headers_of(name):
            shown = table.unit_above(header)
            if not is_unit(shown) or table.is_percent(header):
                continue
            expected = expected or shown
            if not same_unit(expected, shown):
                cause = (
                    f"{name!r} is declared in {declared}" if declared else f"other replicates are in {expected}"
                )
                raise table.refusal(table.top, header, f"{cause}. No unit is converted.")

    def _find_span(self) -> range:
        numbers = set(self.table.columns.values())
        used = [self.table.columns[header] for header in self.used] or list(numbers)
        left, right = min(used), max(used)
        while left - 1 in numbers:
            left -= 1
        while right + 1 in numbers:
            right += 1
        return range(left, right + 1)

    def _find_error_bars(self) -> dict[str, str]:
        free = [header for header in self.table.columns if header not in self.headers.values()]
        found: dict[str, str] = {}
        for response in self.responses:
            name, _ = name_and_unit(response)
            wanted = {
                key(form.format(name=name, word=word, header=self.headers[response]))
                for word in _ERROR_BAR_WORDS
                for form in _ERROR_BAR_HEADERS
            }
            if len(self.responses) == 1:
                wanted |= _LONE_ERROR_BAR_HEADERS
            for header in free:
                if key(header) in wanted or name_key(header) in wanted:
                    found.setdefault(response, header)
        return found

    def unit(self, name: str) -> str:
        """Return the unit in which the study holds a factor or response, or ""."""
        if self.factors.units.get(name):
            return self.factors.units[name]
        if name not in self.headers:
            return ""
        shown = self.table.unit(self.headers[name])
        if name in self.replicates and not is_unit(shown):  # the "1" of "yield (1)"
            return ""
        return "" if shown == "%" and name in self.fractions else shown

    def label(self, name: str) -> str:
        """Return a name with its unit, for an axis or a new header."""
        unit = self.unit(name)
        _, unit_in_name = name_and_unit(name)
        return f"{name} ({unit})" if unit and not unit_in_name else name

    def is_percent(self, name: str) -> bool:
        return name in self.headers and any(map(self.table.is_percent, self.headers_of(name)))

    def _is_declared_as_fraction(self, name: str) -> bool:
        """Tell whether a column's percentages fit the declared range better when they are divided by 100."""
        if name in self.factors.blocks:
            return False
        declared = self.factors.space.get(name) or self.responses[name]
        if isinstance(declared, Choice) or self.factors.units.get(name) == "%" or not self.is_percent(name):
            return False
        low, high = declared.physical_range if isinstance(declared, Response) else (declared.low, declared.high)
        shown = [max(possible_numbers(cell)) for cell in self._cells(name) if is_percent(cell)]
        if not shown:
            return high <= 1
        fit_as_shown = sum(low <= value <= high for value in shown)
        fit_as_fractions = sum(low <= value / 100 <= high for value in shown)
        return high <= _LARGEST_FRACTION and fit_as_fractions > fit_as_shown

    def _cells(self, name: str) -> list[Any]:
        return [cell for header in self.headers_of(name) for cell in self.table.cells(header)]

    def number(self, row: int, name: str, header: str, text: Any) -> float:
        """Return `text`, which is the cell under `header` or a part of it, as a number on the study's scale."""
        unit = self.unit(name)
        value = self.table.number(row, header, text, unit)
        if is_percent(text):
            if is_unit(unit) and "%" not in unit and name not in self._mostly_percent:
                raise ValueError(why_other_unit(str(text), unit))
            return fraction(value) if name in self.fractions else value
        is_whole_cell = text == self.table.cell(row, header)
        if 0 < abs(value) <= 1 and is_whole_cell and self._needs_percent_signs(name, header):
            raise ValueError(
                f"{text} among percentages could be {value:g}% or {100 * value:g}%. Give it a % sign."
            )
        return value

    def _is_mostly_percent(self, name: str) -> bool:
        if not self.is_percent(name):
            return False
        numbers = [cell for cell in self._cells(name) if is_number(cell)]
        return sum(map(is_percent, numbers)) > len(numbers) / 2

    def _needs_percent_signs(self, name: str, header: str) -> bool:
        """Tell whether a plain 0.45 in this column could be either 0.45% or 45%."""
        if not self.is_percent(name) or name in self.fractions:
            return False
        _, unit_in_header = name_and_unit(header)
        return unit_in_header != "%" or name in self._mostly_percent
