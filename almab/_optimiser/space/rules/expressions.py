"""Parse and evaluate the small language of `forbidden`, `when` and `constraints`.

Rules are written as text so that a file can hold them. The language is a subset of Python's expressions,
and Python itself evaluates it. Only the syntax listed here is let through, and products and powers are
bounded, so opening someone's study neither runs their code nor hangs. A spreadsheet's spellings, such as
`=`, `<>` and `AND`, are read too.
"""

import ast
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import Any

from almab._optimiser.space.factors.kinds import Factor
from almab.core.checks import nearest_hint

# No rule that a person writes is longer than this, and Python's compiler recurses once for each operation.
_MOST_CHARACTERS = 20_000
_MOST_OPERATIONS = 400
# Python's integers are unbounded. This many bits hold any float, whose exponent stops at 1024.
_MOST_BITS = 1100
# A message quotes no more of a rule than this.
_LONGEST_LABEL = 300


def _count(*values: Any) -> int:
    """How many of the values are not zero. A factor that does not apply is NaN, and counts as zero."""
    return sum(abs(value) > 0 for value in values)


_FUNCTIONS: dict[str, Callable[..., Any]] = {"abs": abs, "min": min, "max": max, "count": _count}
_VALUES = (ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple)
_ARITHMETIC = (ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
_LOGIC = (ast.BoolOp, ast.boolop, ast.UnaryOp, ast.unaryop, ast.Compare, ast.cmpop)

# How spreadsheets and word processors write what Python spells otherwise.
_SPELLINGS = {"=": "==", "<>": "!=", "≠": "!=", "≤": "<=", "≥": ">=", "×": "*", "−": "-"}
_SPELLINGS |= {"AND": "and", "OR": "or", "NOT": "not"}
# Text in straight quotes is matched too, so that nothing within it is changed.
_NOT_PYTHON = re.compile(
    r"""
      '(?:[^'\\]|\\.)*' | "(?:[^"\\]|\\.)*"
    | `(?P<name>[^`]*)`
    | (?P<curly_text> [‘’][^‘’']*[‘’'] | [“”][^“”"]*[“”"] )
    | (?P<spelling> (?<![=<>!])=(?!=) | <> | [≠≤≥×−] | \b(?:AND|OR|NOT)\b )
    """,
    re.VERBOSE,
)
_VARIABLE = re.compile(r"\bv(\d+)\b(?!')")


class Expression:
    """A rule, parsed and found to be safe.

    Attributes
    ----------
    label : str
        How messages refer to the rule.
    factors : mapping of str to Factor
        The factors that it may use.
    names : list of str
        The factors that it does use.
    tree : ast.expr
        Its syntax tree. A factor's name need not be valid Python, so the tree calls them v0, v1, ...
        in the order of `names`.
    """

    def __init__(self, label: str, text: str, factors: Mapping[str, Factor]) -> None:
        self.label = label if len(label) < _LONGEST_LABEL else f"{label[:_LONGEST_LABEL]}…"
        self.factors = factors
        self.names: list[str] = []
        source, quoted_names = _as_python(text[: _MOST_CHARACTERS + 1], factors)
        tree = self._parsed(source)
        nodes = list(ast.walk(tree))
        operations = sum(isinstance(node, ast.BinOp | ast.UnaryOp) for node in nodes)
        if len(text) > _MOST_CHARACTERS or operations > _MOST_OPERATIONS:
            raise self.refusal("is too long.")
        if not all(map(_is_permitted, nodes)):
            raise self.refusal(
                "may hold only factors, values, arithmetic, abs, min, max, count, comparisons, and/or/not."
            )
        function_names = [node.func for node in nodes if isinstance(node, ast.Call)]
        for node in nodes:
            if isinstance(node, ast.Name) and node not in function_names:
                node.id = self._variable_for(quoted_names.get(node.id, node.id))
        self.tree = _PandasSpellings().visit(tree)

    def _parsed(self, source: str) -> ast.expr:
        try:
            return ast.parse(f"(\n{source}\n)", mode="eval").body  # The brackets let a rule span lines.
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise self.refusal("is not a condition such as 'temp > 220 and depth == 4'.") from error

    def _variable_for(self, word: str) -> str:
        """The tree's name for the factor that `word` means, which is added to `names`."""
        # Python normalises identifiers, so that the micro sign, for one, becomes the Greek letter mu.
        as_python_reads = {unicodedata.normalize("NFKC", name): name for name in self.factors}
        name = word if word in self.factors else as_python_reads.get(word)
        if name is None:
            hint = nearest_hint(word, self.factors) or " Put quotes round text, and `backticks` round odd names."
            raise self.refusal(f"names {word!r}, which is not a factor.{hint}")
        if name not in self.names:
            self.names.append(name)
        return f"v{self.names.index(name)}"

    def name_of(self, node: ast.Name) -> str:
        """The factor that a variable in the tree stands for."""
        return self.names[int(node.id.removeprefix("v"))]

    def uses_a_factor(self, node: ast.expr) -> bool:
        """Whether a part of the tree depends on any factor."""
        return any(isinstance(part, ast.Name) and part.id not in _FUNCTIONS for part in ast.walk(node))

    def shown(self, node: ast.AST) -> str:
        """A part of the tree as text, with the factors' own names."""
        return _VARIABLE.sub(lambda match: self.names[int(match[1])], ast.unparse(node))

    def refusal(self, cause: str) -> ValueError:
        """An error to raise, which names this rule."""
        return ValueError(f"{self.label} {cause}")

    def compiled(self, node: ast.expr) -> Callable[..., Any]:
        """A part of the tree as a function, which takes the values of `names` in their order."""
        arguments = ", ".join(f"v{position}" for position in range(len(self.names)))
        function: Any = ast.parse(f"lambda {arguments}: 0", mode="eval")
        try:
            copy = ast.parse(ast.unparse(node), mode="eval").body
            function.body.body = _GuardedArithmetic().visit(copy)
            code = compile(ast.fix_missing_locations(function), "<rule>", "eval")
        except (RecursionError, SyntaxError, ValueError) as error:
            raise self.refusal("is too long.") from error
        guards = {guard.__name__: guard for guard in _GUARDS.values()}
        return eval(code, {"__builtins__": _FUNCTIONS, **guards})


def _as_python(text: str, factor_names: Collection[str]) -> tuple[str, dict[str, str]]:
    """A rule in Python's spelling, and the name behind each identifier that replaces a `name in backticks`."""
    quoted_names: dict[str, str] = {}

    def replacement(match: re.Match[str]) -> str:
        if match["name"] is not None:
            identifier = f"_quoted_{len(quoted_names)}"
            quoted_names[identifier] = match["name"]
            return f" {identifier} "
        if match["curly_text"]:
            return repr(match["curly_text"][1:-1])
        if match["spelling"] and match["spelling"] not in factor_names:  # A factor may be called OR.
            return _SPELLINGS[match["spelling"]]
        return match[0]

    return _NOT_PYTHON.sub(replacement, text), quoted_names


def _is_permitted(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name) and node.func.id in _FUNCTIONS and bool(node.args)
    return isinstance(node, (*_VALUES, *_ARITHMETIC, *_LOGIC))


class _PandasSpellings(ast.NodeTransformer):
    """Stored rules may be written for `DataFrame.eval`, where `~` means `not`, and `== [...]` means `in`."""

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Invert):
            node.op = ast.Not()
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if isinstance(node.left, ast.Name) and isinstance(node.comparators[0], ast.List):
            if isinstance(node.ops[0], ast.Eq):
                node.ops[0] = ast.In()
            elif isinstance(node.ops[0], ast.NotEq):
                node.ops[0] = ast.NotIn()
        return self.generic_visit(node)


class _GuardedArithmetic(ast.NodeTransformer):
    """Replaces each operator that could fill the memory by a call of its guard."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        guard = _GUARDS.get(type(node.op))
        if guard is None:
            return node
        return ast.Call(ast.Name(guard.__name__, ast.Load()), [node.left, node.right], [])


def _require_number(value: Any) -> None:
    if not isinstance(value, int | float):
        raise TypeError(f"{value!r} is not a number")


def _integer_bits(value: Any) -> int:
    """The size of an integer. A float counts as 0, since it cannot grow."""
    _require_number(value)
    return abs(value).bit_length() if isinstance(value, int) else 0


def _product(a: Any, b: Any) -> Any:
    if _integer_bits(a) + _integer_bits(b) > 2 * _MOST_BITS:
        raise OverflowError("a product is too large")
    return a * b


def _power(base: Any, exponent: Any) -> Any:
    base_bits = _integer_bits(base)
    can_grow = base_bits > 1 and _integer_bits(exponent) > 0
    if can_grow and (base_bits - 1) * exponent > _MOST_BITS:
        raise OverflowError("a power is too large")
    result = base**exponent
    if isinstance(result, complex):
        raise ArithmeticError("a negative number has no real root")
    return result


def _remainder(a: Any, b: Any) -> Any:
    _require_number(a)  # With text on its left, % is formatting, which can fill the memory.
    return a % b


_GUARDS = {ast.Mult: _product, ast.Pow: _power, ast.Mod: _remainder}
