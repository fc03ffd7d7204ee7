"""The one small language of `forbidden`, `when` and `constraints`, written as text so that a file can hold it.

A rule is checked, and then evaluated by Python itself. Only the nodes below pass the check, and
products and powers are bounded, so opening someone's study neither runs their code nor hangs.
"""

import ast
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from almab._checks import nearest_hint
from almab._space.factors import Choice, Factor

_LONGEST, _MOST_OPERATIONS, _MOST_BITS = 20_000, 400, 1100
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
_NODES = (ast.BoolOp, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.Name, ast.Constant, ast.List, ast.Tuple)
_PERMITTED = (*_NODES, *_ARITHMETIC, ast.boolop, ast.unaryop, ast.cmpop, ast.Load)
_FUNCTIONS: dict[str, Callable[..., Any]] = {"abs": abs, "min": min, "max": max}
_TEXT_OR_QUOTED_NAME = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`([^`]*)`""")
NUMBER, TEXT, TRUTH, NONE = "a number", "text", "true or false", "None"


def _bits(value: Any) -> int:
    if not isinstance(value, int | float):
        raise TypeError(f"{value!r} is not a number")
    return abs(value).bit_length() if isinstance(value, int) else 0


def _product(a: Any, b: Any) -> Any:
    if _bits(a) + _bits(b) > 2 * _MOST_BITS:
        raise OverflowError("a product is too large")
    return a * b


def _power(base: Any, exponent: Any) -> Any:
    if _bits(base) > 1 and _bits(exponent) and (_bits(base) - 1) * exponent > _MOST_BITS:
        raise OverflowError("a power is too large")
    if isinstance(result := base**exponent, complex):
        raise ArithmeticError("a negative number has no real root")
    return result


def _remainder(a: Any, b: Any) -> Any:
    _bits(a)  # text % n is formatting, which can fill the memory
    return a % b


_GUARDS = {ast.Mult: _product, ast.Pow: _power, ast.Mod: _remainder}


class Expression:
    """`label` names the rule in messages. `names` are the factors that it uses; the tree calls them v0, v1, ..."""

    def __init__(self, label: str, text: str, factors: Mapping[str, Factor]) -> None:
        self.label, self.factors = label if len(label) < 300 else f"{label[:300]}…", factors
        self.names: list[str] = []
        self._quoted: dict[str, str] = {}
        source = _TEXT_OR_QUOTED_NAME.sub(self._unquoted, text[: _LONGEST + 1])
        try:
            tree = ast.parse(f"(\n{source}\n)", mode="eval").body  # the brackets let it span lines
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            hint = " Compare with ==." if re.search(r"[^=<>!]=[^=]", source) else ""
            raise self.refusal(f"is not a condition such as 'temp > 220 and depth == 4'.{hint}") from error
        nodes = list(ast.walk(tree))
        if (
            len(text) > _LONGEST
            or sum(isinstance(node, ast.BinOp | ast.UnaryOp) for node in nodes) > _MOST_OPERATIONS
        ):
            raise self.refusal("is too long.")
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        if not all(isinstance(node, _PERMITTED) for node in nodes) or not all(
            getattr(call.func, "id", "") in _FUNCTIONS and call.args for call in calls
        ):
            raise self.refusal(
                "may hold only factors, values, arithmetic, abs, min, max, comparisons, and/or/not."
            )
        functions = [call.func for call in calls]
        for node in nodes:
            if isinstance(node, ast.Name) and node not in functions:
                node.id = f"v{self._position(self._quoted.get(node.id, node.id))}"
        self.tree = _PandasSpellings().visit(tree)

    def _unquoted(self, match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        self._quoted[stand_in := f"_quoted_{len(self._quoted)}"] = match[1]
        return f" {stand_in} "

    def _position(self, word: str) -> int:
        spelt = {unicodedata.normalize("NFKC", name): name for name in self.factors}  # as Python reads µ
        if (name := word if word in self.factors else spelt.get(word)) is None:
            hint = nearest_hint(word, self.factors) or " Put quotes round text, and `backticks` round odd names."
            raise self.refusal(f"names {word!r}, which is not a factor.{hint}")
        if name not in self.names:
            self.names.append(name)
        return self.names.index(name)

    def name_of(self, node: ast.Name) -> str:
        return self.names[int(node.id[1:])]

    def shown(self, node: ast.AST) -> str:
        return re.sub(r"\bv(\d+)\b(?!')", lambda match: self.names[int(match[1])], ast.unparse(node))

    def refusal(self, cause: str) -> ValueError:
        return ValueError(f"{self.label} {cause}")

    def compiled(self, node: ast.expr) -> Callable[..., Any]:
        """A function of the values of `names`."""
        arguments = ", ".join(f"v{position}" for position in range(len(self.names)))
        whole: Any = ast.parse(f"lambda {arguments}: 0", mode="eval")
        try:
            whole.body.body = _Guarded().visit(ast.parse(ast.unparse(node), mode="eval").body)
            code = compile(ast.fix_missing_locations(whole), "<rule>", "eval")
        except (RecursionError, SyntaxError, ValueError) as error:
            raise self.refusal("is too long.") from error
        return eval(code, {"__builtins__": _FUNCTIONS, **{guard.__name__: guard for guard in _GUARDS.values()}})


class _PandasSpellings(ast.NodeTransformer):
    """Released rules were read by pandas, where `~` means not, and `== [...]` means in."""

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        node.op = ast.Not() if isinstance(node.op, ast.Invert) else node.op
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if isinstance(node.left, ast.Name) and isinstance(node.comparators[0], ast.List):
            node.ops[0] = {ast.Eq: ast.In(), ast.NotEq: ast.NotIn()}.get(type(node.ops[0]), node.ops[0])
        return self.generic_visit(node)


class _Guarded(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        guard = _GUARDS.get(type(node.op))
        return ast.Call(ast.Name(guard.__name__, ast.Load()), [node.left, node.right], []) if guard else node


class Condition(Expression):
    """A factor that does not apply counts as NaN, so it equals nothing and is above and below nothing.

    Unless `strict`, as for a stored study, parts that can never be true are let through.
    """

    def __init__(self, label: str, text: str, factors: Mapping[str, Factor], strict: bool = True) -> None:
        super().__init__(label, text, factors)
        if strict:
            try:
                self._expect(self.tree, {TRUTH})
            except RecursionError as error:
                raise self.refusal("is too long.") from error
        self._whole = self.compiled(self.tree)

    def holds(self, columns: Mapping[str, Sequence[Any]], count: int, otherwise: bool) -> np.ndarray:
        """For each setting; `otherwise` where Python's arithmetic fails, as in a division by zero."""
        verdicts = self.verdicts(columns, count)
        return np.array([otherwise if isinstance(each, Exception) else each for each in verdicts], dtype=bool)

    def verdicts(
        self, columns: Mapping[str, Sequence[Any]], count: int, part: ast.expr | None = None
    ) -> list[Any]:
        function, found = self.compiled(part) if part else self._whole, list[Any]()
        for row in zip(*(columns[name] for name in self.names), strict=True) if self.names else [()] * count:
            try:
                found.append(bool(function(*row)))
            except ArithmeticError as error:
                found.append(error)
            except TypeError as error:
                if all(value == value for value in row):
                    setting = dict(zip(self.names, row, strict=True))
                    raise self.refusal(f"cannot be evaluated at {setting}: {error}.") from error
                found.append(False)
        return found

    @property
    def alternatives(self) -> list[ast.expr]:
        either = isinstance(self.tree, ast.BoolOp) and isinstance(self.tree.op, ast.Or)
        return self.tree.values if either else [self.tree]

    def _expect(self, node: ast.expr, wanted: set[str]) -> None:
        if not (kinds := self._kinds(node)) & wanted:
            cause = (
                f"needs {min(wanted)} where it has `{self.shown(node)}`, which is {' or '.join(sorted(kinds))}."
            )
            raise self.refusal(cause)

    def _kinds(self, node: ast.expr) -> set[str]:
        if isinstance(node, ast.Constant):
            return {_kind(node.value)}
        if isinstance(node, ast.Name):
            factor = self.factors[self.name_of(node)]
            return set(map(_kind, factor.options)) if isinstance(factor, Choice) else {NUMBER}
        if isinstance(node, ast.List | ast.Tuple):
            return {"a list"}
        if isinstance(node, ast.Compare):
            for parts in zip([node.left, *node.comparators], node.ops, node.comparators, strict=False):
                self._check_comparison(*parts)
            return {TRUTH}
        logical = isinstance(node, ast.BoolOp) or isinstance(getattr(node, "op", None), ast.Not)
        for operand in node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node):
            if isinstance(operand, ast.expr):
                self._expect(operand, {TRUTH} if logical else {NUMBER, TRUTH})
        return {TRUTH if logical else NUMBER}

    def _check_comparison(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> None:
        if isinstance(operator, ast.Is | ast.IsNot) and getattr(right, "value", 0) is not None:
            raise self.refusal("uses `is`, which only suits None. Compare with ==.")
        if not isinstance(operator, ast.In | ast.NotIn):
            self._check_pair(left, right, isinstance(operator, ast.Eq | ast.NotEq | ast.Is | ast.IsNot))
        elif isinstance(right, ast.List | ast.Tuple):
            for member in right.elts:
                self._check_pair(left, member, equality=True)
        else:
            self._expect(left, {TEXT})
            self._expect(right, {TEXT})

    def _check_pair(self, left: ast.expr, right: ast.expr, equality: bool) -> None:
        if isinstance(left, ast.List | ast.Tuple) and isinstance(right, ast.List | ast.Tuple):
            if type(left) is not type(right) or len(left.elts) != len(right.elts):
                raise self.refusal(f"compares `{self.shown(left)}` with `{self.shown(right)}`, of another shape.")
            for pair in zip(left.elts, right.elts, strict=True):
                self._check_pair(*pair, equality)
            return
        for name, value in ((left, right), (right, left)):
            factor = self.factors[self.name_of(name)] if isinstance(name, ast.Name) else None
            if equality and isinstance(factor, Choice) and (constant := _constant(value)):
                factor.code(constant[0], f"In {self.label}, {self.shown(name)}")
        a, b = ({NUMBER if kind == TRUTH else kind for kind in self._kinds(side)} for side in (left, right))
        if not a & b & ({NUMBER, TEXT, NONE} if equality else {NUMBER, TEXT}):
            raise self.refusal(
                f"compares `{self.shown(left)}`, which is {min(a)}, with `{self.shown(right)}`, which is {min(b)}."
            )


def _kind(value: Any) -> str:
    kinds = {bool: TRUTH, int: NUMBER, float: NUMBER, str: TEXT, type(None): NONE}
    return kinds.get(type(value), type(value).__name__)


def _constant(node: ast.expr) -> list[Any]:
    """Its value in a list, or an empty one if it is not a constant."""
    try:
        return [ast.literal_eval(node)]
    except (ValueError, TypeError):
        return []
