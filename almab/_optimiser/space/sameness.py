"""Whether two settings are the same, although rounding may have changed their last digits.

They are the same if every chosen factor agrees to within its tolerance. Measured factors play no part,
since they are not set. Differences are compared with the tolerance directly: rounding both settings to a
grid would part two that lie on either side of a grid line, however close.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from almab._optimiser.space.factors.kinds import Choice, Factor, Levels, Numeric

# The tolerance, as a share of a factor's range on its own scale. It is far above what arithmetic does to a
# recipe (1e-12), and far below the finest step that a search takes (1e-6).
_TOLERANCE = 1e-8
# A few operations change a float by up to this share of its size, which matters in a range such as 1e9 to 1e9 + 1.
_ROUNDING = 4 * np.finfo(float).eps
# Whatever the range, the tolerance stays under this share of the gap between two steps, levels or candidates.
_SHARE_OF_GAP = 0.25


class Sameness:
    """Compares settings of some `factors`. `listed` holds, for each, any values that a table of candidates has."""

    def __init__(self, factors: Sequence[Factor], listed: Sequence[np.ndarray]) -> None:
        self._is_chosen = np.array([not factor.measured for factor in factors])
        self._is_log = np.array([isinstance(factor, Numeric) and factor.log for factor in factors])
        self._tolerances = np.array([_tolerance(*pair) for pair in zip(factors, listed, strict=True)])
        # Any weights would be correct. Unrelated ones make it rare that different settings get similar sums.
        self._weights = np.random.default_rng(0).uniform(0.5, 1, self._is_chosen.sum())

    def agree(self, codes: np.ndarray, others: np.ndarray) -> np.ndarray:
        """For two arrays (n, F), which of their values are the same. NaN is the same only as NaN."""
        return _close(self._in_tolerances(codes), self._in_tolerances(others))

    def lookup(self, settings: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A function that says which rows of its argument (n, F) are the same as some row of `settings` (m, F)."""
        index = _Index(self._points(settings), self._weights)
        return lambda codes: index.has_match(self._points(codes))

    def without_repeats(self, codes: np.ndarray) -> np.ndarray:
        """The rows of `codes` (n, F) that are not the same setting as an earlier row."""
        codes = codes[first_occurrences(codes[:, self._is_chosen])]  # Many exact copies would slow the search.
        points = self._points(codes)
        return codes[~_Index(points, self._weights).has_match(points, only_earlier=True)]

    def _points(self, codes: np.ndarray) -> np.ndarray:
        return self._in_tolerances(codes)[:, self._is_chosen]

    def _in_tolerances(self, codes: np.ndarray) -> np.ndarray:
        """The codes on scales on which each factor's tolerance is 1."""
        scaled = np.array(codes, dtype=float)
        if self._is_log.any():
            scaled[..., self._is_log] = np.log(np.maximum(scaled[..., self._is_log], np.finfo(float).tiny))
        return scaled / self._tolerances


class _Index:
    """Points (m, F), arranged to find quickly those that lie within 1 of another point in every coordinate.

    Such points have nearly the same weighted sum of their coordinates. So the points are sorted by that sum,
    and a point that is looked up is compared only with those in a narrow window around its own.
    """

    def __init__(self, points: np.ndarray, weights: np.ndarray) -> None:
        self._points = points
        self._weights = weights
        sums = _absent_as_number(points) @ weights
        self._order = np.argsort(sums)
        self._sorted_sums = sums[self._order]

    def has_match(self, points: np.ndarray, only_earlier: bool = False) -> np.ndarray:
        """Whether each of `points` (n, F) has a match. If `only_earlier`, that must be in a row before its own."""
        filled = _absent_as_number(points)
        sums = filled @ self._weights
        rounding_of_sums = len(self._weights) * _ROUNDING * (np.abs(filled) @ self._weights)
        reach = self._weights.sum() + rounding_of_sums
        position = np.searchsorted(self._sorted_sums, sums - reach, side="left")
        window_end = np.searchsorted(self._sorted_sums, sums + reach, side="right")

        matched = np.zeros(len(points), bool)
        rows = np.flatnonzero(position < window_end)
        while len(rows):
            partners = self._order[position[rows]]
            is_match = _close(points[rows], self._points[partners]).all(axis=1)
            if only_earlier:
                is_match &= partners < rows
            matched[rows] = is_match
            position[rows] += 1
            rows = rows[~is_match & (position[rows] < window_end[rows])]
        return matched


def first_occurrences(codes: np.ndarray) -> np.ndarray:
    """The positions of the rows of `codes` (n, F) that are not exact copies of an earlier row."""
    # Rows are compared as bytes. NaN and zero each have several bit patterns, and are given one.
    uniform = np.ascontiguousarray(np.where(np.isnan(codes), np.inf, codes + 0.0))
    rows_as_bytes = uniform.view(f"V{uniform.itemsize * codes.shape[1]}").ravel()
    return np.sort(np.unique(rows_as_bytes, return_index=True)[1])


def _close(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return (np.abs(points - others) <= 1) | (np.isnan(points) & np.isnan(others))


def _absent_as_number(points: np.ndarray) -> np.ndarray:
    """Any number can stand for NaN in a sum. One of about a range, in tolerances, keeps the sums apart."""
    return np.where(np.isnan(points), -1 / _TOLERANCE, points)


def _tolerance(factor: Any, listed: np.ndarray) -> float:
    """The largest difference between two codes of a factor that is only rounding, on the factor's scale."""
    if isinstance(factor, Choice):
        return _TOLERANCE
    size = np.abs(factor.on_scale([factor.low, factor.high])).max()
    rounding = _ROUNDING * (max(size, 1) if factor.log else size)
    gap = min(_finest_step(factor), _finest_gap(factor, listed, rounding))
    return max(min(_TOLERANCE * factor.span, _SHARE_OF_GAP * gap), rounding)


def _finest_step(factor: Any) -> float:
    """The least distance between two values that a numeric factor offers, which is infinite if it has no steps."""
    if isinstance(factor, Levels):
        return np.diff(factor.on_scale(factor.listed())).min(initial=np.inf)
    if not factor.spacing:
        return np.inf
    return factor.spacing / factor.high if factor.log else factor.spacing


def _finest_gap(factor: Numeric, listed: np.ndarray, rounding: float) -> float:
    """The least distance between two values in a table that are meant to differ, such as 1e-10 and 1e-9."""
    values = np.unique(listed[(listed >= factor.low) & (listed <= factor.high)])
    gaps = np.diff(factor.on_scale(values))
    differ_in_early_digits = np.diff(values) > _TOLERANCE * np.abs(values[1:])
    both_whole = (values[:-1] % 1 == 0) & (values[1:] % 1 == 0)
    is_meant = (differ_in_early_digits | both_whole) & (gaps > rounding)
    return gaps[is_meant].min(initial=np.inf)
