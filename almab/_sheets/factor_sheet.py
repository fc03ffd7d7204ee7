"""The sheet of factors: a row for each, saying what may be tried."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from almab._checks import nearest_hint
from almab._sheets.cells import bare, is_missing, is_number, is_percent, key, readings
from almab._sheets.table import Sheet
from almab._space.factors import Choice, Factor, Integer, Levels, Real
from almab._space.space import Params

HEADERS = {
    "factor": ("factor", "name", "parameter", "variable"),
    "type": ("type", "kind"),
    "low": ("low", "min", "minimum", "lower", "from"),
    "high": ("high", "max", "maximum", "upper", "to"),
    "step": ("step", "step size", "increment", "resolution"),
    "options": ("options", "levels", "choices", "values"),
    "unit": ("unit", "units"),
    "when": ("when", "only when", "condition"),
    "role": ("role",),
    "fixed": ("fixed",),
    "earlier": ("earlier",),
    "retired": ("retired",),
    "descriptors": ("descriptors",),
}
_KINDS = {
    **dict.fromkeys(["real", "continuous", "number", "numeric", "float"], "real"),
    **dict.fromkeys(["integer", "int"], "integer"),
    **dict.fromkeys(["choice", "categorical", "category"], "choice"),
    **dict.fromkeys(["levels", "discrete"], "levels"),
}
_ROLES = {
    "": "",
    "chosen": "",
    "measured": "measured",
    "plate": "plate",
    "platewide": "plate",
    "perplate": "plate",
}
_LOCANT = r"(?:\d{1,2}|[NOSPα-ω])['′]*"
# The commas of 1,4-dioxane, N,N-DMF and Pd(dppf,Cl) separate nothing.
_OPTION = re.compile(rf"(?:(?<![^\s,(-]){_LOCANT}(?:,{_LOCANT})+-(?=\D)|[(\[][^()\[\]]*[)\]]|[^,])+")
_RULE_SIGNS = str.maketrans(
    {"≤": "<=", "≥": ">=", "≠": "!=", "×": "*", "−": "-", "‘": "'", "’": "'", "“": '"', "”": '"'}
)


@dataclass
class Factors:
    """same: those that new runs share. earlier: values for empty cells. retired: values no longer offered."""

    space: dict[str, Factor] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    same: list[str] = field(default_factory=list)
    fixed: Params = field(default_factory=dict)
    earlier: Params = field(default_factory=dict)
    retired: dict[str, list[Any]] = field(default_factory=dict)
    descriptors: dict[str, pd.DataFrame] = field(default_factory=dict)

    def with_retired(self) -> dict[str, Factor]:
        """For checking rules, which may still name an option that is no longer offered."""
        return {
            name: Choice(list(dict.fromkeys([*each.options, *self.retired.get(name, ())])))
            if isinstance(each, Choice)
            else each
            for name, each in self.space.items()
        }


def as_rule(cell: Any) -> str:
    """With a spreadsheet's = and <>, and a word processor's quotes, as Python has them."""
    parts = re.split(r"""('[^']*'|"[^"]*"|`[^`]*`)""", str(cell).translate(_RULE_SIGNS))
    for n in range(0, len(parts), 2):
        text = re.sub(r"(?<![=<>!])=(?!=)", "==", parts[n].replace("<>", "!="))
        parts[n] = re.sub(r"\b(AND|OR|NOT)\b", lambda word: word[0].lower(), text)
    return "".join(parts)


def option_for(cell: Any, options: Any) -> Any:
    """The option that a cell means, or the cell itself if that is not clear."""
    numbers = set(readings(bare(cell)).values())

    def spelt(text: Any) -> str:  # a hyphen that joins nothing is a sign, as in (-)-sparteine or O-
        return key(re.sub(r"(?<!\w)-|-(?!\w)", "−", str(text)))

    for alike in (
        lambda option: str(option) == str(cell),
        lambda option: numbers & set(readings(bare(option)).values()),
        lambda option: not numbers and spelt(option) == spelt(cell),
    ):
        if len(found := list(filter(alike, options))) == 1:
            return found[0]
    return cell


def read_factors(
    table: Sheet, descriptors: Callable[[str, str], pd.DataFrame | None], others: list[str]
) -> Factors:
    """`descriptors` finds a factor's table from its name and what its row says. `others` are read elsewhere."""
    columns = {name: table.find(*spellings, required=name == "factor") for name, spellings in HEADERS.items()}
    table.ignore_all_but(
        [*columns.values(), *others], serious=lambda column: not re.match("note|comment|descr|remark", key(column))
    )
    found = Factors()
    for row in table.rows:
        if any(table.cell(row, column) != "" for column in columns.values()):
            with table.account.collecting(*table.place(row)):
                _Row(table, row, columns).read_into(found, descriptors)
    if not found.space and not table.account.problems:
        raise ValueError(f"{table.name} lists no factor yet.")
    return found


class _Row:
    def __init__(self, table: Sheet, row: int, columns: dict[str, str | None]) -> None:
        self.table, self.row, self.columns = table, row, columns

    def text(self, name: str) -> str:
        cell = self.table.cell(self.row, self.columns[name])
        return "" if is_missing(cell) else str(cell)

    def refusal(self, name: str, cause: str) -> ValueError:
        return self.table.refusal(self.row, self.columns[name], cause)

    def number(self, name: str, part: Any = None) -> float:
        if not self.text(name):
            raise self.refusal(name, f"a range needs a number for {name}.")
        return self.table.number(self.row, self.columns[name], part)

    def listed(self, name: str) -> list[Any]:
        cell, text = self.table.cell(self.row, self.columns[name]), self.text(name)
        if text and not isinstance(cell, str | bool):
            return [self.number(name)]
        if separator := next((mark for mark in "|;\n" if mark in text), None):
            items = text.split(separator)
        elif all(map(is_number, spaced := text.split(", "))) and (len(spaced) > 1 or self.table.decimal == ","):
            items = spaced
        else:
            items = _OPTION.findall(text)
        items = [item.strip() for item in items if item.strip()]
        plain = [
            n for n, item in enumerate(items) if readings(item) and not re.fullmatch(r"0\d+|\d+[eE]\d+|\+.*", item)
        ]
        values = [self._listed_number(name, item, items) if n in plain else item for n, item in enumerate(items)]
        return values if len(set(values)) == len(set(items)) else items  # 1.1 and 1.10 are labels

    def _listed_number(self, name: str, item: str, items: list[str]) -> float:
        proven = {mark for each in items if len(found := readings(each)) == 1 for mark in found}
        return readings(item)[proven.pop()] if len(proven) == 1 else self.number(name, item)

    def value(self, name: str, factor: Factor) -> Any:
        cell = self.table.cell(self.row, self.columns[name])
        return option_for(cell, factor.options) if isinstance(factor, Choice) else self.number(name)

    def read_into(self, found: Factors, descriptors: Callable[[str, str], pd.DataFrame | None]) -> None:
        name, role = str(self.table.cell(self.row, self.columns["factor"])), key(self.text("role"))
        if not name or key(name) in map(key, found.space):
            raise self.refusal("factor", "each factor needs a name of its own.")
        if role not in _ROLES:
            raise self.refusal("role", f"the role must be measured, plate or empty, not {self.text('role')!r}.")
        common = {"when": as_rule(self.text("when")) or None, "measured": _ROLES[role] == "measured"}
        if (table := descriptors(name, self.text("descriptors"))) is not None:
            options = [*self.listed("options"), *self.listed("retired")]
            found.descriptors[name] = table.set_axis([option_for(each, options) for each in table.index])
        found.space[name] = factor = self._factor(common, found.descriptors.get(name))
        percent = any(is_percent(self.table.cell(self.row, self.columns[end])) for end in ("low", "high"))
        found.units[name] = self.text("unit") or "%" * (percent or self.text("options").endswith("%"))
        found.same += [name] * (_ROLES[role] == "plate")
        found.retired[name] = self.listed("retired")
        for column, values in (("fixed", found.fixed), ("earlier", found.earlier)):
            if self.text(column):
                values[name] = self.value(column, factor)

    def _kind(self) -> tuple[str, bool]:
        word = key(self.text("type")).replace(",", "")
        rest = re.sub(r"\(?log(arithmic)?\)?", "", word)
        if rest and rest not in _KINDS:
            cause = f"the type must be real, log, integer, levels or choice, not {word!r}."
            raise self.refusal("type", cause + nearest_hint(word, _KINDS))
        has_list = self.text("options") or self.text("descriptors")
        listed = "choice" if rest == word else "real" if self.text("low") else "levels"
        return _KINDS.get(rest, listed if has_list else "real"), rest != word

    def _factor(self, common: dict[str, Any], table: pd.DataFrame | None) -> Factor:
        kind, log = self._kind()
        unused = ("low", "high", "step") if kind in ("choice", "levels") else ("options",)
        if idle := [name for name in (*unused, *["descriptors"] * (kind != "choice")) if self.text(name)]:
            self.table.remark([self.row], f"{' and '.join(idle)} ignored, since the type is {kind}")
        if kind == "levels":
            items = self.listed("options")
            return Levels(
                [self.number("options", each) if isinstance(each, str) else each for each in items], log, **common
            )
        if kind == "choice":
            described = (
                [] if table is None else [each for each in table.index if each not in self.listed("retired")]
            )
            return Choice(self.listed("options") or described, descriptors=table, **common)
        low, high, step = (
            self.number("low"),
            self.number("high"),
            self.number("step") if self.text("step") else None,
        )
        if low == high:  # held at one value from now on
            return Levels([low], log, **common)
        return (Integer if kind == "integer" else Real)(low, high, log, step=step, **common)


def described(name: str, factor: Factor, found: Factors) -> str:
    """A factor in words, so that its reader can see that it was understood."""
    if isinstance(factor, Choice | Levels):
        items = factor.options if isinstance(factor, Choice) else factor.values
        text = " | ".join(map(str, items[:12])) + f" | ... ({len(items)} in all)" * (len(items) > 12)
    else:
        text = f"{factor.low:g} to {factor.high:g}"
    step, table = getattr(factor, "step", None), getattr(factor, "descriptors", None)
    details: list[Any] = [
        step and f"in steps of {step:g}",
        isinstance(factor, Integer) and not step and "whole numbers",
        getattr(factor, "log", False) and "on a log scale",
        table and f"described by {len(table.columns)} columns",
        factor.when and f"when {factor.when}",
        factor.measured and "measured",
        name in found.same and "the same in all new runs",
        name in found.fixed and f"fixed at {found.fixed[name]}",
    ]
    return ", ".join([f"{name}: {text} {found.units.get(name, '')}".strip(), *filter(None, details)])
