"""Which column of the results holds each factor, response and error bar, and in what unit."""

from collections.abc import Mapping
from typing import Any

from almab._sheets.cells import bare, fraction, is_number, is_percent, key, name_and_unit, readings
from almab._sheets.factor_sheet import Factors
from almab._sheets.layout import is_unit
from almab._sheets.table import Sheet
from almab._space.factors import Choice
from almab._space.responses import Response

WHY = "why chosen"
_ERROR_BAR = ("sd", "std", "stdev", "std dev", "se", "sem", "error", "err", "uncertainty", "±", "+/-", "σ")
_SAME_UNIT = {"hr": "h", "hour": "h", "minute": "min", "sec": "s", "°c": "c", "degc": "c", "equiv": "eq"}
_LARGEST_FRACTION = 10  # a range such as 0.5 to 3 equivalents may be shown as 50% to 300%


class Columns:
    """`headers` maps factors and responses to theirs; one that is new to the sheet has none yet."""

    def __init__(
        self, table: Sheet, factors: Factors, responses: Mapping[str, Response], error_bars: bool
    ) -> None:
        self.table, self.factors, self.responses = table, factors, responses
        self.headers: dict[str, str] = {}
        for name in [*factors.space, *responses]:
            with table.account.collecting():
                self._find(name)
        table.account.raise_problems()
        self.settings = {self.headers[name] for name in factors.space if name in self.headers}
        self.fractions = {name for name in self.headers if self._holds_fractions(name)}
        self.bars = {name: bar for name in responses if error_bars and table.rows and (bar := self._bar(name))}
        self.used = [each for each in table.columns if each in (*self.headers.values(), *self.bars.values())]

    def _find(self, name: str) -> None:
        table, is_factor = self.table, name not in self.responses
        may_be_added = name in self.factors.earlier or (not table.rows and WHY in table.columns)
        hint = " If it is new, give its value in the old runs under 'earlier' in the sheet of factors."
        header = table.find(name, required=not may_be_added, hint=hint * is_factor)
        if header is None:
            return
        if header in self.headers.values():
            raise ValueError(
                f"{header!r} stands for two factors." if is_factor else f"response {name!r} is also a factor."
            )
        self.headers[name] = header
        declared, shown = self.factors.units.get(name), table.unit(header)
        if declared and is_unit(shown) and not table.is_percent(header) and _spelt(declared) != _spelt(shown):
            raise table.refusal(table.top, header, f"{name!r} is declared in {declared}. No unit is converted.")

    def _bar(self, name: str) -> str | None:
        forms = ["{0} {1}", "{1} {0}", "{0} ({1})", "{0}.{1}", "{2} {1}"]
        wanted = {
            key(form.format(name_and_unit(name)[0], word, self.headers[name]))
            for word in _ERROR_BAR
            for form in forms
        }
        wanted |= {"sd", "stdev", "±"} if len(self.responses) == 1 else set()
        free = [header for header in self.table.columns if header not in self.headers.values()]
        return next((each for each in free if wanted & {key(each), key(name_and_unit(each)[0])}), None)

    def unit(self, name: str) -> str:
        shown = self.table.unit(self.headers[name]) if name in self.headers else ""
        return self.factors.units.get(name) or ("" if shown == "%" and name in self.fractions else shown)

    def label(self, name: str) -> str:
        unit = self.unit(name)
        return f"{name} ({unit})" if unit and not name_and_unit(name)[1] else name

    def is_percent(self, name: str) -> bool:
        return name in self.headers and self.table.is_percent(self.headers[name])

    def _holds_fractions(self, name: str) -> bool:
        """Whether percentages stand for a quantity that was declared as a fraction, as 0.1 to 0.9."""
        declared = self.factors.space.get(name) or self.responses[name]
        if isinstance(declared, Choice) or self.factors.units.get(name) == "%" or not self.is_percent(name):
            return False
        low, high = declared.possible if isinstance(declared, Response) else (declared.low, declared.high)
        shown = [max(readings(bare(c)).values()) for c in self.table.cells(self.headers[name]) if is_percent(c)]
        as_shown, as_fractions = (sum(low <= each / scale <= high for each in shown) for scale in (1, 100))
        return high <= _LARGEST_FRACTION and as_fractions > as_shown if shown else high <= 1

    def number(self, row: int, name: str, text: Any) -> float:
        """`text` is the cell or a part of it."""
        table, header = self.table, self.headers[name]
        if isinstance(text, str) and (unit := self.factors.units.get(name, "%")) != "%":
            text = text.removesuffix(unit).strip()
        value = table.number(row, header, text)
        if is_percent(text):
            return fraction(value) if name in self.fractions else value
        if (
            0 < abs(value) <= 1
            and text == table.cell(row, header)
            and self.is_percent(name)
            and name not in self.fractions
        ):
            signs = [is_percent(cell) for cell in table.cells(header) if is_number(cell)]
            if name_and_unit(header)[1] != "%" or 2 * sum(signs) > len(signs):
                raise ValueError(
                    f"{text} among percentages could be {value:g}% or {100 * value:g}%. Give it a % sign."
                )
        return value


def _spelt(unit: str) -> str:
    word = key(unit).strip(".")
    word = word.removesuffix("s") if len(word) > 2 else word
    return _SAME_UNIT.get(word, word)
