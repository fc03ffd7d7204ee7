"""Rules for forbidden combinations, written as text so that a study file can hold them."""

import ast
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

# Arithmetic, comparisons and logic only: opening someone's study must never run their code.
_PERMITTED = (
    *(
        ast.Expression,
        ast.BoolOp,
        ast.BinOp,
        ast.UnaryOp,
        ast.Compare,
        ast.Name,
        ast.Constant,
        ast.List,
        ast.Tuple,
    ),
    *(ast.boolop, ast.unaryop, ast.cmpop, ast.Load, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod),
)


def check_rule(rule: str, factors: Collection[str]) -> None:
    quoted = re.findall(r"`([^`]*)`", rule)
    try:
        nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "0", rule).strip(), mode="eval")))
    except SyntaxError as error:
        raise ValueError(f"forbidden={rule!r} is not a condition such as 'temp > 220 and depth == 4'.") from error
    if not all(isinstance(node, _PERMITTED) for node in nodes):
        raise ValueError(f"forbidden={rule!r} may hold only factors, values, arithmetic, comparisons, and/or/not.")
    for name in quoted + [node.id for node in nodes if isinstance(node, ast.Name)]:
        if name not in factors:
            raise ValueError(f"forbidden names {name!r}, which is not a factor. Put quotes round text values.")


def apply_rule(rule: str, settings: pd.DataFrame) -> np.ndarray:
    try:
        verdicts = np.asarray(settings.eval(rule.strip(), engine="python"))
    except (TypeError, NotImplementedError, ArithmeticError) as error:
        raise ValueError(f"forbidden={rule!r} cannot be evaluated: {error}") from error
    if verdicts.dtype != bool:
        raise ValueError(f"forbidden={rule!r} must be true or false for each setting.")
    return np.broadcast_to(verdicts, len(settings))
