"""Conditions: the rules of `forbidden` and `when`, which are true or false at each setting."""

import ast
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from almab._optimiser.space.factors.kinds import Factor
from almab._optimiser.space.factors.options import is_absent
from almab._optimiser.space.rules.expressions import Expression
from almab._optimiser.space.rules.rule_types import check_types

Rows = Sequence[tuple[Any, ...]]  # The values of a condition's `names`, at each of several settings.


class Condition(Expression):
    """An expression that is true or false.

    A factor that does not apply counts as NaN, so it equals nothing, and is above and below nothing.
    A `strict` condition is refused if it compares things that can never match, such as a misspelt option.
    `involved` (F,) says which of the `factors` it uses.
    """

    def __init__(self, label: str, text: str, factors: Mapping[str, Factor], strict: bool = True) -> None:
        super().__init__(label, text, factors)
        if strict:
            check_types(self)
        self.involved = np.isin(list(factors), self.names)
        self._function = self.compiled(self.tree)

    def holds(self, rows: Rows, otherwise: bool) -> np.ndarray:
        """Its truth at each setting, or `otherwise` where arithmetic fails, as in a division by 0."""
        verdicts = self.verdicts(rows)
        return np.array([otherwise if isinstance(each, Exception) else each for each in verdicts], dtype=bool)

    def verdicts(self, rows: Rows, part: ast.expr | None = None) -> list[bool | ArithmeticError]:
        """At each setting, the truth of the condition or of one `part`, or the error that it meets."""
        function = self._function if part is None else self.compiled(part)
        return [self._verdict(function, row) for row in rows]

    def _verdict(self, function: Callable[..., Any], row: tuple[Any, ...]) -> bool | ArithmeticError:
        try:
            return bool(function(*row))
        except ArithmeticError as error:
            return error
        except (TypeError, ValueError) as error:  # The latter comes from `max` of an empty tuple.
            if any(is_absent(value) for value in row):
                return False  # Such as `'Cl' in salt`, where there is no salt.
            setting = dict(zip(self.names, row, strict=True))
            raise self.refusal(f"cannot be evaluated at {setting}: {error}.") from error

    @property
    def alternatives(self) -> list[ast.expr]:
        """The parts that an outermost `or` joins, or else the whole condition."""
        if isinstance(self.tree, ast.BoolOp) and isinstance(self.tree.op, ast.Or):
            return self.tree.values
        return [self.tree]
