"""Check what a user gives as a space: the names, the factors, their conditions and a table of candidates."""

import graphlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from almab._optimiser.space.factors.blocking import Block
from almab._optimiser.space.factors.kinds import Choice, Factor, Real
from almab._optimiser.space.rules.conditions import Condition

# Beyond these sizes, a suggestion would take too much time or memory.
MAX_FACTORS = 32
MAX_CANDIDATES = 250_000
MAX_OPTIONS = 400  # Over all the Choices without descriptors, whose options take a feature each.
MAX_DESCRIBED_OPTIONS = 5000

# The columns of the table of trials, which no factor may share a name with.
RESERVED = ("id", "value", "state", "reason", "worker", "asked", "started", "finished", "duration")


def factors_and_table(definition: Any, candidates: Any) -> tuple[dict[str, Factor], pd.DataFrame | None]:
    """The checked factors and table of candidates. A `definition` that is itself a table implies its factors.

    Blocking factors are left out; see `blocking_factors`.
    """
    if not isinstance(definition, Mapping | pd.DataFrame):
        raise ValueError("space must be a dict of factors or a DataFrame of candidates.")
    _check_names(list(definition))
    if isinstance(definition, pd.DataFrame):
        if candidates is not None:
            raise ValueError("With candidates=, space must be a dict that describes the table's columns.")
        table = _checked_table(definition, may_be_blank=())
        factors = {name: _implied_factor(table[name]) for name in table}
        _check_factors(factors)
        return factors, table
    factors = {name: factor for name, factor in definition.items() if not isinstance(factor, Block)}
    _check_factors(factors)
    if candidates is None:
        return factors, None
    return factors, _described_table(candidates, factors)


def blocking_factors(definition: Mapping[str, Any] | pd.DataFrame) -> list[str]:
    """The names of the `Block`s in a definition."""
    return [name for name, factor in definition.items() if isinstance(factor, Block)]


def ordered_conditions(
    factors: Mapping[str, Factor], modelled_factors: Mapping[str, Factor], strict: bool
) -> dict[int, Condition]:
    """Each `when`, by the position of its factor. A condition comes after those of the factors that it uses."""
    conditions = {}
    for name, factor in factors.items():
        if factor.when:
            conditions[name] = Condition(
                f"{name!r}'s condition {factor.when!r}", factor.when, modelled_factors, strict
            )
    dependencies = {name: condition.names for name, condition in conditions.items()}
    try:
        order = list(graphlib.TopologicalSorter(dependencies).static_order())
    except graphlib.CycleError as error:
        circle = " needs ".join(map(repr, error.args[1]))
        raise ValueError(f"'when' goes round in a circle: {circle}.") from error
    names = list(factors)
    return {names.index(name): conditions[name] for name in order if name in conditions}


def constraint_texts(constraints: Any) -> list[str]:
    """The argument `constraints` as a list. It may be a single text."""
    texts = [constraints] if isinstance(constraints, str) else constraints
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise ValueError(f"constraints must be a list of texts such as 'a + b == 100', not {constraints!r}.")
    return list(texts)


def _check_names(names: list[Any]) -> None:
    if not 1 <= len(names) <= MAX_FACTORS:
        raise ValueError(f"space has {len(names)} factors; the limit is 1 to {MAX_FACTORS}.")
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"A factor's name must be text, not {name!r}.")
        if name in RESERVED:
            raise ValueError(
                f"Factor {name!r} needs another name: the table of trials uses {', '.join(RESERVED)}."
            )
        if names.count(name) > 1:
            raise ValueError(f"Factor {name!r} appears twice.")


def _check_factors(factors: Mapping[str, Factor]) -> None:
    for name, factor in factors.items():
        if not isinstance(factor, Factor):
            raise ValueError(
                f"Factor {name!r} must be almab.Real, Integer, Levels, Choice or Block(), not {factor!r}."
            )
    if all(factor.measured for factor in factors.values()):
        raise ValueError("Every factor is measured, so there is nothing to choose.")
    choices = {name: factor for name, factor in factors.items() if isinstance(factor, Choice)}
    plain = {name: choice for name, choice in choices.items() if choice.descriptors is None}
    described = {name: choice for name, choice in choices.items() if choice.descriptors is not None}
    _check_option_count(plain, MAX_OPTIONS, advice=" Leave out labels, or give the Choice descriptors.")
    _check_option_count(described, MAX_DESCRIBED_OPTIONS, advice="")


def _check_option_count(choices: Mapping[str, Choice], most: int, advice: str) -> None:
    counts = {name: len(choice.options) for name, choice in choices.items()}
    if sum(counts.values()) > most:
        widest = max(counts, key=lambda name: counts[name])
        raise ValueError(
            f"Factor {widest!r} has {counts[widest]:,} options; the limit is {most:,} in all.{advice}"
        )


def _described_table(table: Any, factors: Mapping[str, Factor]) -> pd.DataFrame:
    """The columns of `candidates=` that belong to factors which are chosen."""
    if not isinstance(table, pd.DataFrame):
        raise ValueError(f"candidates must be a DataFrame, not {type(table).__name__}.")
    chosen = [name for name, factor in factors.items() if not factor.measured]
    for name in chosen:
        if name not in table:
            raise ValueError(f"candidates has no column for the factor {name!r}.")
    # A blank may be a factor that does not apply, or the option None.
    may_be_blank = [name for name, factor in factors.items() if factor.when or isinstance(factor, Choice)]
    return _checked_table(table[chosen], may_be_blank)


def _checked_table(table: pd.DataFrame, may_be_blank: Collection[str]) -> pd.DataFrame:
    if not 1 <= len(table) <= MAX_CANDIDATES:
        raise ValueError(f"space has {len(table):,} candidates; the limit is 1 to {MAX_CANDIDATES:,}.")
    for name, column in table.items():
        unusable = column.isin([np.inf, -np.inf])
        if name not in may_be_blank:
            unusable |= column.isna()
        if unusable.any():
            raise ValueError(f"Factor {name!r} is empty or infinite in row {unusable.idxmax()} of the candidates.")
    # Going through plain lists makes a table behave the same before and after it is stored.
    return pd.DataFrame(table.drop_duplicates().to_dict("list"))


def _implied_factor(column: pd.Series) -> Factor:
    """A range for a column of numbers, and a Choice for any other."""
    if column.dtype.kind in "fiu":
        low = float(column.min())
        high = float(column.max())
        if high == low:  # A range needs some length, though the table offers only this value.
            high = low + max(1.0, abs(low))
        return Real(low, high)
    try:
        return Choice(column.drop_duplicates().tolist())
    except ValueError as error:
        raise ValueError(f"Factor {column.name!r}: {error}") from error
