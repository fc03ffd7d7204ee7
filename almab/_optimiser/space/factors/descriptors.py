"""The features of a Choice: a one-hot encoding of its options, and whatever descriptors say about them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from almab._optimiser.space.factors.options import as_option
from almab.core.checks import nearest_hint

# So many descriptors, or principal components, get a length-scale each. The rest share one, since a
# study has too few results to fit more.
_OWN_LENGTH_SCALES = 4
# Further principal components, or a wider one-hot encoding, would slow every prediction for little gain.
_MOST_COMPONENTS = 24
_WIDEST_ONE_HOT = 64
# Relative sizes below which a difference is only rounding error.
_CONSTANT_BELOW = 1e-12
_DEPENDENT_BELOW = 1e-9


class Descriptors(NamedTuple):
    """A table as plain values, to be compared and stored. Each option has a row, with None in gaps."""

    columns: tuple[str, ...]
    rows: tuple[tuple[float | None, ...], ...]


def checked_descriptors(table: Any, options: Sequence[Any]) -> Descriptors:
    """The rows of a user's `table` that describe `options`, in their order."""
    if isinstance(table, Descriptors):
        return Descriptors(tuple(table.columns), tuple(map(tuple, table.rows)))  # JSON gives lists.
    if not isinstance(table, pd.DataFrame):
        raise ValueError(f"descriptors must be a DataFrame indexed by option, not {type(table).__name__}.")
    rows_by_option = _rows_by_option(table)
    table = table.iloc[[_only_row(option, rows_by_option) for option in options]]
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    unusable = table.notna() & ~np.isfinite(numbers)
    if unusable.any(axis=None):
        row, column = np.argwhere(unusable.to_numpy())[0]
        raise ValueError(
            f"descriptors, column {table.columns[column]!r}, option {options[row]!r}: {table.iat[row, column]!r} "
            "is not a finite number. Leave a missing one empty, and drop columns of text."
        )
    rows = [tuple(None if math.isnan(value) else value for value in row) for row in numbers.to_numpy().tolist()]
    return Descriptors(tuple(map(str, table.columns)), tuple(rows))


def _rows_by_option(table: pd.DataFrame) -> dict[Any, list[int]]:
    rows: dict[Any, list[int]] = {}
    for row, label in enumerate(table.index):
        rows.setdefault(as_option(label), []).append(row)
    return rows


def _only_row(option: Any, rows_by_option: dict[Any, list[int]]) -> int:
    rows = rows_by_option.get(option, [])
    if len(rows) == 1:
        return rows[0]
    hint = "" if rows else nearest_hint(option, rows_by_option)
    raise ValueError(
        f"descriptors has {len(rows) or 'no'} rows for the option {option!r}; its index must hold each name "
        f"once (see set_index). A row may be empty.{hint}"
    )


def extended_descriptors(
    descriptors: Descriptors, options: Sequence[Any], source: pd.DataFrame | None
) -> Descriptors:
    """With a further row for each of `options`: its row in `source` if that has the same columns, else empty."""
    found = {}
    if source is not None and tuple(map(str, source.columns)) == descriptors.columns:
        source = source[~source.index.duplicated()]
        rows_by_option = _rows_by_option(source)
        described = [option for option in options if option in rows_by_option]
        if described:
            found = dict(zip(described, checked_descriptors(source, described).rows, strict=True))
    empty_row = (None,) * len(descriptors.columns)
    added_rows = [found.get(option, empty_row) for option in options]
    return Descriptors(descriptors.columns, (*descriptors.rows, *added_rows))


def option_features(count: int, descriptors: Any) -> list[np.ndarray]:
    """Blocks of features, each of shape (count, width), for `count` options.

    The first block only tells the options apart: in it any two lie 1 apart, as the ends of a numeric
    range do. The other blocks come from the descriptors, if there are any.
    """
    if descriptors is None or count <= _WIDEST_ONE_HOT:
        identity = np.eye(count) / np.sqrt(2)
    else:
        # Vectors of random signs are nearly equidistant too, and far narrower.
        signs = np.random.default_rng(0).integers(2, size=(count, _WIDEST_ONE_HOT)) * 2 - 1
        identity = signs / np.sqrt(2 * _WIDEST_ONE_HOT)
    if descriptors is None:
        return [identity]
    return [identity, *_descriptor_blocks(np.array(descriptors.rows, dtype=float))]


def _descriptor_blocks(table: np.ndarray) -> list[np.ndarray]:
    """Blocks from a table (options, descriptors). Over all of them, two options lie 1 apart in the mean square."""
    scores = _standardised(table)
    if not scores.size:
        return []
    scores = _without_copies(scores)
    if scores.shape[1] > _OWN_LENGTH_SCALES + 1:
        scores = _principal_components(scores)
    scores = scores / np.sqrt(2 * scores.var(axis=0, ddof=1).sum())
    block_count = min(scores.shape[1], _OWN_LENGTH_SCALES + 1)
    return np.split(scores, range(1, block_count), axis=1)


def _standardised(table: np.ndarray) -> np.ndarray:
    """The z-scores of the columns that vary. A missing value counts as an average one."""
    frame = pd.DataFrame(table)
    varies = frame.std() > _CONSTANT_BELOW * frame.abs().max()
    frame = frame.loc[:, varies]
    return ((frame - frame.mean()) / frame.std()).fillna(0).to_numpy()


def _without_copies(scores: np.ndarray) -> np.ndarray:
    """Drop each column that repeats an earlier one in other units, since it would count twice."""
    correlations = np.atleast_2d(np.corrcoef(scores.T))
    identical = np.abs(correlations) > 1 - _DEPENDENT_BELOW
    repeats_an_earlier = np.tril(identical, -1).any(axis=1)
    return scores[:, ~repeats_an_earlier]


def _principal_components(scores: np.ndarray) -> np.ndarray:
    directions, sizes, _ = np.linalg.svd(scores, full_matrices=False)
    components = (directions * sizes)[:, sizes > _DEPENDENT_BELOW * sizes[0]]
    return components[:, :_MOST_COMPONENTS]
