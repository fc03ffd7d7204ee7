"""Encode a table of candidates, leaving out the rows that today's factors do not offer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from almab._optimiser.space.factors.kinds import Choice, Factor, Numeric
from almab._optimiser.space.factors.options import is_blank, plain
from almab.core.checks import nearest_hint, number

if TYPE_CHECKING:
    from almab._optimiser.space.space import Space


@dataclass(frozen=True)
class SiftedTable:
    """A table of R candidates, held to the ranges, steps, levels and options of F factors.

    Attributes
    ----------
    codes : (n, F) array
        The different rows that the factors offer, with NaN for the measured factors.
    not_offered : (R, F) bool array
        The cells for which a row was left out.
    example : str
        A sentence that names the first such cell, or nothing if there is none.
    """

    codes: np.ndarray
    not_offered: np.ndarray
    example: str


def sifted_table(space: Space, table: pd.DataFrame) -> SiftedTable:
    """Sift the `table` of a `space`. A cell that is missing, or is text where a number belongs, is refused."""
    codes = np.full((len(table), len(space.names)), np.nan)
    not_offered = np.zeros(codes.shape, bool)
    for index, name in enumerate(space.names):
        if name in table:
            codes[:, index], not_offered[:, index] = _column_codes(space, name, table[name])
    not_offered |= ~space.can_be_set(codes)
    codes = space.without_stray_values(codes, took_place=False)
    for index, condition in space.conditions.items():
        # A cell does not count where its factor does not apply, as with a dose of 0 beside "no additive".
        is_used = space.applies(condition, codes) | ~np.isnan(codes[:, index])
        not_offered[:, index] &= is_used
    is_kept = ~not_offered.any(axis=1)
    space.require_conditional_factors(codes[is_kept], table.index[is_kept])
    example = ""
    if not is_kept.all():
        row, index = np.argwhere(not_offered)[0]
        example = _described_cell(table, row, space.names[index], space.factors[index])
    return SiftedTable(space.without_repeats(codes[is_kept]), not_offered, example)


def _column_codes(space: Space, name: str, column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The codes of a column, and which of its cells are no option of a Choice. Those get NaN."""
    factor = space.by_name[name]
    is_unknown = np.zeros(len(column), bool)
    if isinstance(factor, Numeric) and column.dtype.kind in "fiu":
        return column.to_numpy(float), is_unknown
    codes = np.full(len(column), np.nan)
    for row, value in enumerate(column.tolist()):
        position = factor.position(value) if isinstance(factor, Choice) else None
        if position is not None:
            codes[row] = position
        elif is_blank(value):
            codes[row] = space.code(name, value, f" in row {row}")  # This refuses it unless it may be blank.
        elif isinstance(factor, Choice):
            is_unknown[row] = True
        else:
            codes[row] = number(f"Factor {name!r} in row {row}", value)
    return codes, is_unknown


def _described_cell(table: pd.DataFrame, row: int, name: str, factor: Factor) -> str:
    value = plain(table[name].iat[row])
    hint = nearest_hint(value, factor.options) if isinstance(factor, Choice) and isinstance(value, str) else ""
    return f"One has {name} {value!r}, which {factor!r:.200} does not offer.{hint}"
