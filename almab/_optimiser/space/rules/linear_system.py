"""Read constraints such as "a + b <= 100" into the linear system `lower <= matrix @ codes <= upper`."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from almab._optimiser.space.factors.kinds import Choice, Factor
from almab._optimiser.space.rules.expressions import Expression

# A strict inequality is kept by this margin, as a share of what its sum can vary.
_STRICT_MARGIN = 1e-6
# A factor with a single level has no range to scale by. It is given this share of its value instead.
_LEAST_SPAN = 1e-3


@dataclass(frozen=True)
class LinearSystem:
    """C comparisons of sums of F factors.

    Each row is divided by how much the factors' ranges let its sum vary, so that one tolerance suits all rows.

    Attributes
    ----------
    matrix : (C, F) array
    lower, upper : (C,) arrays
        These are equal for an equality, and one is infinite for an inequality.
    sources : list of str
        The constraint that each row comes from.
    factors : list of Factor
    low, high, spans : (F,) arrays
        The ends and lengths of the factors' ranges, which are 0 for a Choice.
    """

    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    sources: list[str]
    factors: list[Factor]
    low: np.ndarray
    high: np.ndarray
    spans: np.ndarray

    @property
    def involved(self) -> np.ndarray:
        """(F,) which factors appear in some constraint."""
        return np.asarray(self.matrix.any(axis=0))

    @property
    def is_inequality(self) -> np.ndarray:
        """(C,) which rows are not equalities."""
        return self.lower < self.upper


def linear_system(texts: Sequence[str], factors: Mapping[str, Factor]) -> LinearSystem:
    """Parse the constraints. A ValueError names one that is not a linear comparison of numeric factors."""
    ends = np.array([(0, 0) if isinstance(f, Choice) else (f.low, f.high) for f in factors.values()], dtype=float)
    low, high = ends.T
    spans = np.maximum(high - low, _LEAST_SPAN * np.abs(ends).max(axis=1))
    rows = []
    limits = []
    sources = []
    for text in texts:
        expression = Expression(f"The constraint {text!r}", text, factors)
        for difference, operator in _comparisons(expression, expression.tree):
            weights, constant = difference[:-1], difference[-1]
            if not np.isfinite(difference).all() or not np.abs(weights) @ spans:
                raise expression.refusal("must depend on a factor, with finite weights.")
            variation = np.abs(weights) @ spans
            rows.append(weights / variation)
            limits.append(_limits(operator, -constant / variation))
            sources.append(text)
    matrix = np.array(rows).reshape(len(rows), len(factors))
    lower, upper = np.array(limits).reshape(len(rows), 2).T
    return LinearSystem(matrix, lower, upper, sources, list(factors.values()), low, high, spans)


def _limits(operator: ast.cmpop, level: float) -> tuple[float, float]:
    """The least and the most that a sum may be, if `operator` compares it with `level`."""
    margin = _STRICT_MARGIN if isinstance(operator, ast.Lt | ast.Gt) else 0.0
    if isinstance(operator, ast.Lt | ast.LtE):
        return -np.inf, level - margin
    if isinstance(operator, ast.Gt | ast.GtE):
        return level + margin, np.inf
    return level, level


def _comparisons(expression: Expression, node: ast.expr) -> list[tuple[np.ndarray, ast.cmpop]]:
    """Each comparison under `node`, as the terms of its left side less its right side, and its operator."""
    if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
        return [comparison for part in node.values for comparison in _comparisons(expression, part)]
    usable = ast.Eq | ast.Lt | ast.LtE | ast.Gt | ast.GtE
    if not isinstance(node, ast.Compare) or not all(isinstance(operator, usable) for operator in node.ops):
        raise expression.refusal("must compare sums with ==, <= or >=. Any other rule goes under forbidden.")
    sides = [_terms(expression, side) for side in (node.left, *node.comparators)]
    return [(sides[index] - sides[index + 1], operator) for index, operator in enumerate(node.ops)]


def _terms(expression: Expression, node: ast.expr) -> np.ndarray:
    """A linear expression as (F + 1,) numbers: the weight of each factor, and then the constant."""
    terms = np.zeros(len(expression.factors) + 1)
    if not expression.uses_a_factor(node):
        terms[-1] = _constant(expression, node)
        return terms
    if isinstance(node, ast.Name):
        name = expression.name_of(node)
        if isinstance(expression.factors[name], Choice):
            raise expression.refusal(
                f"uses the choice {name!r}. Make that levels, or put the rule under forbidden."
            )
        terms[list(expression.factors).index(name)] = 1
        return terms
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd):
        return _terms(expression, node.operand)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_terms(expression, node.operand)
    if isinstance(node, ast.BinOp):
        left = _terms(expression, node.left)
        right = _terms(expression, node.right)
        if isinstance(node.op, ast.Add):
            return left + right
        if isinstance(node.op, ast.Sub):
            return left - right
        if isinstance(node.op, ast.Mult) and _is_constant(left):
            return right * left[-1]
        if isinstance(node.op, ast.Mult) and _is_constant(right):
            return left * right[-1]
        if isinstance(node.op, ast.Div) and _is_constant(right) and right[-1] != 0:
            return left / right[-1]
    raise expression.refusal(f"is not linear at `{expression.shown(node)}`. Such a rule goes under forbidden.")


def _is_constant(terms: np.ndarray) -> bool:
    return not terms[:-1].any()


def _constant(expression: Expression, node: ast.expr) -> float:
    """The value of a part that uses no factor."""
    unused_values = [0] * len(expression.names)
    try:
        return expression.compiled(node)(*unused_values) + 0.0  # Unlike float(), this refuses the text '5'.
    except (ArithmeticError, TypeError) as error:
        raise expression.refusal(f"needs a number where it has `{expression.shown(node)}`.") from error
