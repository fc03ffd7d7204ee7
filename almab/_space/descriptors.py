"""Where the options of a Choice lie: all equally far apart, and also wherever their descriptors put them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from almab._checks import nearest_hint

_OWN_LENGTHS = 4  # leading directions that get a length-scale each; the others share one
_DIRECTIONS, _IDENTITY_WIDTH = 24, 64


class Descriptors(NamedTuple):
    """A table as plain values, so that it can be compared and stored: a row per option, None where missing."""

    columns: tuple[str, ...]
    rows: tuple[tuple[float | None, ...], ...]


def checked_descriptors(table: Any, options: Sequence[Any]) -> Descriptors:
    if isinstance(table, Descriptors):
        return Descriptors(tuple(table.columns), tuple(map(tuple, table.rows)))
    if not isinstance(table, pd.DataFrame):
        raise ValueError(f"descriptors must be a DataFrame indexed by option, not {type(table).__name__}.")
    for option in options:
        if (found := int((table.index == option).sum())) != 1:
            raise ValueError(
                f"descriptors has {found or 'no'} rows for the option {option!r}; its index must hold each name "
                f"once (see set_index). A row may be empty.{'' if found else nearest_hint(option, table.index)}"
            )
    table = table.loc[list(options)]
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    if len(unusable := np.argwhere((table.notna() & ~np.isfinite(numbers)).to_numpy())):
        row, column = unusable[0]
        raise ValueError(
            f"descriptors, column {table.columns[column]!r}, option {options[row]!r}: {table.iat[row, column]!r} "
            "is not a finite number. Leave a missing one empty, and drop columns of text."
        )
    rows = [tuple(value if value == value else None for value in row) for row in numbers.to_numpy().tolist()]
    return Descriptors(tuple(map(str, table.columns)), tuple(rows))


def extended_descriptors(
    descriptors: Descriptors, options: Sequence[Any], source: pd.DataFrame | None
) -> Descriptors:
    """With a further row for each of `options`: its row in `source` if that has the same columns, else empty."""
    found = {}
    if source is not None and tuple(map(str, source.columns)) == descriptors.columns:
        source = source[~source.index.duplicated()]
        described = [option for option in options if option in list(source.index)]
        if described:
            found = dict(zip(described, checked_descriptors(source, described).rows, strict=True))
    empty_row = (None,) * len(descriptors.columns)
    added_rows = [found.get(option, empty_row) for option in options]
    return Descriptors(descriptors.columns, (*descriptors.rows, *added_rows))


def option_features(count: int, descriptors: Any) -> list[np.ndarray]:
    """Blocks of (count, width). In the first, any two options lie as far apart as the ends of a range."""
    if descriptors is None or count <= _IDENTITY_WIDTH:
        identity = np.eye(count) / np.sqrt(2)
    else:  # random signs are nearly equidistant, and far narrower
        signs = np.random.default_rng(0).integers(2, size=(count, _IDENTITY_WIDTH)) * 2 - 1
        identity = signs / np.sqrt(2 * _IDENTITY_WIDTH)
    return [identity] if descriptors is None else [identity, *_described(np.array(descriptors.rows, dtype=float))]


def _described(table: np.ndarray) -> list[np.ndarray]:
    """Two options lie, in the mean square, 1 apart over these blocks together."""
    frame = pd.DataFrame(table)
    frame = frame.loc[:, frame.std() > 1e-12 * frame.abs().max()]
    scores = ((frame - frame.mean()) / frame.std()).fillna(0).to_numpy()  # a missing value is an average one
    if not scores.size:
        return []
    alike = np.abs(np.corrcoef(scores.T).reshape(scores.shape[1], -1)) > 1 - 1e-9
    scores = scores[:, ~np.tril(alike, -1).any(1)]  # a copy, in whatever units, would count twice
    if scores.shape[1] > _OWN_LENGTHS + 1:
        left, sizes, _ = np.linalg.svd(scores, full_matrices=False)
        scores = (left * sizes)[:, sizes > 1e-9 * sizes[0]][:, :_DIRECTIONS]
    scores = scores / np.sqrt(2 * scores.var(0, ddof=1).sum())
    return np.split(scores, range(1, min(scores.shape[1], _OWN_LENGTHS + 1)), axis=1)
