"""Which column of the results holds each factor, response and error bar, and in what unit."""

from collections.abc import Mapping
from typing import Any

from almab._sheets.cells import fraction, is_number, is_percent, key, name_and_unit, name_key, possible_numbers
from almab._sheets.factor_sheet import Factors
from almab._sheets.layout import is_unit
from almab._sheets.table import Sheet
from almab._space.factors import Choice
from almab._space.responses import Response

WHY = "why chosen"  # the header of a column that gets each new run's reason

_ERROR_BAR_WORDS = ("sd", "std", "stdev", "std dev", "se", "sem", "error", "err", "uncertainty", "±", "+/-", "σ")
_ERROR_BAR_HEADERS = ("{name} {word}", "{word} {name}", "{name} ({word})", "{name}.{word}", "{header} {word}")
_LONE_ERROR_BAR_HEADERS = {"sd", "stdev", "±"}  # these need no name while there is one response
_UNIT_SYNONYMS = {"hr": "h", "hour": "h", "minute": "min", "sec": "s", "°c": "c", "degc": "c", "equiv": "eq"}
_LARGEST_FRACTION = 10  # a range such as 0.5 to 3 equivalents may be shown as 50% to 300%
_NEW_FACTOR_HINT = " If it is new, give its value in the old runs under 'earlier' in the sheet of factors."


class Columns:
    """The columns of a table of results, matched with the factors and responses.

    Attributes
    ----------
    headers : the header of each factor and response. One that is new to the sheet has none yet.
    settings : the headers of the factors
    fractions : the names whose cells show percentages, but whose declared range is in fractions
    error_bars : the header of each response's error bars, if it has such a column
    used : all these headers, from left to right
    """

    def __init__(
        self, table: Sheet, factors: Factors, responses: Mapping[str, Response], error_bars: bool
    ) -> None:
        self.table = table
        self.factors = factors
        self.responses = responses
        self.headers: dict[str, str] = {}
        for name in [*factors.space, *responses]:
            with table.report.collecting():
                self._match(name)
        table.report.raise_problems()

        self.settings = {self.headers[name] for name in factors.space if name in self.headers}
        self.fractions = {name for name in self.headers if self._is_declared_as_fraction(name)}
        self.error_bars = self._find_error_bars() if error_bars and table.rows else {}
        used = {*self.headers.values(), *self.error_bars.values()}
        self.used = [header for header in table.columns if header in used]

    def _match(self, name: str) -> None:
        table = self.table
        is_factor = name not in self.responses
        is_empty_template = not table.rows and WHY in table.columns
        may_be_added = is_empty_template or name in self.factors.earlier
        header = table.find(name, required=not may_be_added, hint=_NEW_FACTOR_HINT if is_factor else "")
        if header is None:
            return
        if header in self.headers.values():
            if is_factor:
                raise ValueError(f"{header!r} stands for two factors.")
            raise ValueError(f"response {name!r} is also a factor.")
        self.headers[name] = header

        declared = self.factors.units.get(name)
        shown = table.unit(header)
        if (
            declared
            and is_unit(shown)
            and not table.is_percent(header)
            and _unit_key(declared) != _unit_key(shown)
        ):
            raise table.refusal(table.top, header, f"{name!r} is declared in {declared}. No unit is converted.")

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
        return "" if shown == "%" and name in self.fractions else shown

    def label(self, name: str) -> str:
        """Return a name with its unit, for an axis or a new header."""
        unit = self.unit(name)
        _, unit_in_name = name_and_unit(name)
        return f"{name} ({unit})" if unit and not unit_in_name else name

    def is_percent(self, name: str) -> bool:
        return name in self.headers and self.table.is_percent(self.headers[name])

    def _is_declared_as_fraction(self, name: str) -> bool:
        """Tell whether a column's percentages fit the declared range better when they are divided by 100."""
        declared = self.factors.space.get(name) or self.responses[name]
        if isinstance(declared, Choice) or self.factors.units.get(name) == "%" or not self.is_percent(name):
            return False
        low, high = declared.physical_range if isinstance(declared, Response) else (declared.low, declared.high)
        shown = [max(possible_numbers(cell)) for cell in self.table.cells(self.headers[name]) if is_percent(cell)]
        if not shown:
            return high <= 1
        fit_as_shown = sum(low <= value <= high for value in shown)
        fit_as_fractions = sum(low <= value / 100 <= high for value in shown)
        return high <= _LARGEST_FRACTION and fit_as_fractions > fit_as_shown

    def number(self, row: int, name: str, text: Any) -> float:
        """Return `text`, which is a cell or a part of one, as a number on the study's scale."""
        header = self.headers[name]
        declared_unit = self.factors.units.get(name, "%")
        if isinstance(text, str) and declared_unit != "%":
            text = text.removesuffix(declared_unit).strip()
        value = self.table.number(row, header, text)
        if is_percent(text):
            return fraction(value) if name in self.fractions else value
        is_whole_cell = text == self.table.cell(row, header)
        if 0 < abs(value) <= 1 and is_whole_cell and self._needs_percent_signs(name):
            raise ValueError(
                f"{text} among percentages could be {value:g}% or {100 * value:g}%. Give it a % sign."
            )
        return value

    def _needs_percent_signs(self, name: str) -> bool:
        """Tell whether a plain 0.45 in this column could be either 0.45% or 45%."""
        if not self.is_percent(name) or name in self.fractions:
            return False
        header = self.headers[name]
        _, unit_in_header = name_and_unit(header)
        numbers = [cell for cell in self.table.cells(header) if is_number(cell)]
        return unit_in_header != "%" or sum(map(is_percent, numbers)) > len(numbers) / 2


def _unit_key(unit: str) -> str:
    """Return a unit in a form that is the same for "h", "hr" and "Hours"."""
    word = key(unit).strip(".")
    if len(word) > 2:  # "s" and "ms" are not plurals
        word = word.removesuffix("s")
    return _UNIT_SYNONYMS.get(word, word)
