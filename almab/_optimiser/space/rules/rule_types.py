"""Check the types in a condition, so that a slip is refused rather than silently never true.

Python finds `depth == '4'` and `solvent == 'Water'` merely false. Here the first is refused for comparing
a number with text, and the second for naming an option that does not exist.
"""

import ast
from typing import Any

from almab._optimiser.space.factors.kinds import Choice
from almab._optimiser.space.rules.expressions import Expression

# The types, in the words that messages use.
_NUMBER = "a number"
_TEXT = "text"
_TRUTH = "true or false"
_NONE = "None"
_LIST = "a list"
_TUPLE = "a tuple"
_TYPE_NAMES = {bool: _TRUTH, int: _NUMBER, float: _NUMBER, str: _TEXT, type(None): _NONE, tuple: _TUPLE}


def check_types(rule: Expression) -> None:
    """Raise a ValueError unless the rule is true or false, and each of its parts makes sense."""
    try:
        _expect(rule, rule.tree, {_TRUTH})
    except RecursionError as error:
        raise rule.refusal("is too long.") from error


def _expect(rule: Expression, node: ast.expr, wanted: set[str]) -> None:
    types = _types_of(rule, node)
    if not types & wanted:
        found = " or ".join(sorted(types))
        raise rule.refusal(f"needs {min(wanted)} where it has `{rule.shown(node)}`, which is {found}.")


def _types_of(rule: Expression, node: ast.expr) -> set[str]:
    """The types that a node can take, which are several for a Choice of mixed options. Its parts are checked."""
    if isinstance(node, ast.Constant):
        return {_type_name(node.value)}
    if isinstance(node, ast.Name):
        choice = _choice_named(rule, node)
        return {_NUMBER} if choice is None else set(map(_type_name, choice.options))
    if isinstance(node, ast.List):
        return {_LIST}
    if isinstance(node, ast.Tuple):
        return {_TUPLE}
    if _is_extreme_of_an_option(rule, node):
        return {_NUMBER}
    if isinstance(node, ast.Compare):
        lefts = [node.left, *node.comparators[:-1]]
        for left, operator, right in zip(lefts, node.ops, node.comparators, strict=True):
            _check_comparison(rule, left, operator, right)
        return {_TRUTH}
    is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    if is_negation or isinstance(node, ast.BoolOp):
        for operand in _operands(node):
            _expect(rule, operand, {_TRUTH})
        return {_TRUTH}
    for operand in _operands(node):
        _expect(rule, operand, {_NUMBER, _TRUTH})  # In arithmetic, true counts as 1.
    return {_NUMBER}


def _is_extreme_of_an_option(rule: Expression, node: ast.expr) -> bool:
    """Whether a node is like `max(layers)`, where `layers` is a Choice of tuples."""
    if not isinstance(node, ast.Call) or ast.unparse(node.func) not in ("min", "max") or len(node.args) != 1:
        return False
    return _is_choice_of_tuples(rule, node.args[0])


def _is_choice_of_tuples(rule: Expression, node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and _types_of(rule, node) == {_TUPLE}


def _operands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return node.args
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _check_comparison(rule: Expression, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> None:
    right_is_none = isinstance(right, ast.Constant) and right.value is None
    if isinstance(operator, ast.Is | ast.IsNot) and not right_is_none:
        raise rule.refusal("uses `is`, which only suits None. Compare with ==.")
    if not isinstance(operator, ast.In | ast.NotIn):
        _check_pair(rule, left, right, equality=isinstance(operator, ast.Eq | ast.NotEq | ast.Is | ast.IsNot))
    elif isinstance(right, ast.List | ast.Tuple):
        for member in right.elts:
            _check_pair(rule, left, member, equality=True)
    elif _is_choice_of_tuples(rule, right):  # This looks for a member, as `64 in layers` does.
        _types_of(rule, left)
    else:  # This looks for one text within another.
        _expect(rule, left, {_TEXT})
        _expect(rule, right, {_TEXT})


def _check_pair(rule: Expression, left: ast.expr, right: ast.expr, equality: bool) -> None:
    """Check that two things can be compared: for `equality`, or else for their order."""
    if isinstance(left, ast.List | ast.Tuple) and isinstance(right, ast.List | ast.Tuple):
        if type(left) is not type(right) or len(left.elts) != len(right.elts):
            raise rule.refusal(f"compares `{rule.shown(left)}` with `{rule.shown(right)}`, of another shape.")
        for left_member, right_member in zip(left.elts, right.elts, strict=True):
            _check_pair(rule, left_member, right_member, equality)
        return
    if equality:
        _check_option(rule, left, right)
        _check_option(rule, right, left)
    left_types = _compared_types(rule, left)
    right_types = _compared_types(rule, right)
    comparable = {_NUMBER, _TEXT, _NONE, _TUPLE} if equality else {_NUMBER, _TEXT}
    if not left_types & right_types & comparable:
        raise rule.refusal(
            f"compares `{rule.shown(left)}`, which is {min(left_types)}, "
            f"with `{rule.shown(right)}`, which is {min(right_types)}."
        )


def _check_option(rule: Expression, variable: ast.expr, value: ast.expr) -> None:
    """If `variable` is a Choice and `value` is a constant, that must be one of its options."""
    choice = _choice_named(rule, variable)
    if choice is None:
        return
    try:
        constant = ast.literal_eval(value)
    except (ValueError, TypeError):
        return
    choice.code(constant, f"In {rule.label}, {rule.shown(variable)}")


def _compared_types(rule: Expression, node: ast.expr) -> set[str]:
    """In a comparison, true and false are the numbers 1 and 0."""
    return {_NUMBER if name == _TRUTH else name for name in _types_of(rule, node)}


def _choice_named(rule: Expression, node: ast.expr) -> Choice | None:
    if not isinstance(node, ast.Name):
        return None
    factor = rule.factors[rule.name_of(node)]
    return factor if isinstance(factor, Choice) else None


def _type_name(value: Any) -> str:
    return _TYPE_NAMES.get(type(value), type(value).__name__)
