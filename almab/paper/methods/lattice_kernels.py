"""The compiled part of `lattice_search`: the best candidate of one region, for one replicate.

The candidates form a table, and the kernel between point i and the candidate in a row and a column is
`by_row[row, i] * by_column[i, column]`. A region is given as the `rows` in which it has members, and a `barrier`
(rows, columns), which is 0 at its members and `BARRED` elsewhere. The prior has mean 0 and variance 1.

The loops are written out, and indices are unsigned, because Numba then turns them into vector instructions.
"""

import math

import numpy as np

from almab.paper.methods.compiled import compiled

BARRED = -1e30  # Added to a score, this rules a candidate out.
_TIE = 1e-9  # As in `first_best`, scores this close are tied, and the first candidate wins.
_NO_NEW_DIRECTION = 1e-15  # A shorter squared length is rounding error.
_LEAST_SD = 1e-12  # Expected improvement divides by the standard deviation.
_WORTH_CUTTING = 0.7  # Copying the table takes time, so it is cut down only to less than this share of itself.


@compiled
def _by_column(by_level: np.ndarray, levels: np.ndarray, split: int) -> np.ndarray:
    """Multiply the entries of `by_level` (n, all levels), for each combination of the second group's levels."""
    columns = 1
    for factor in range(split, len(levels)):
        columns *= levels[factor]
    products = np.empty((len(by_level), columns))
    for point in range(len(by_level)):
        products[point, 0] = 1
        filled = 1
        first_level = by_level.shape[1]
        for factor in range(len(levels) - 1, split - 1, -1):  # The last factor varies fastest.
            first_level -= levels[factor]
            for level in range(levels[factor] - 1, -1, -1):  # Level 0 overwrites what the others read.
                entry = by_level[point, first_level + level]
                start = np.uint64(level * filled)
                for index in range(np.uint64(filled)):
                    products[point, start + index] = products[point, index] * entry
            filled *= levels[factor]
    return products


@compiled
def _by_row(by_level: np.ndarray, row_levels: np.ndarray) -> np.ndarray:
    """Multiply the entries of `by_level` (n, all levels) at each row's `row_levels` (rows, first group)."""
    products = np.ones((len(row_levels), len(by_level)))
    for row in range(len(row_levels)):
        for factor in range(row_levels.shape[1]):
            level = np.uint64(row_levels[row, factor])
            for point in range(len(by_level)):
                products[row, point] *= by_level[point, level]
    return products


@compiled
def _weighted_sums(by_row: np.ndarray, by_column: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted sum of the kernels at every candidate, (rows, columns)."""
    weighted = np.empty(by_row.shape)
    for row in range(len(by_row)):
        for point in range(len(weights)):
            weighted[row, point] = by_row[row, point] * weights[point]
    return np.dot(weighted, by_column)


@compiled
def _rule_out(scores: np.ndarray, rows: np.ndarray, barrier: np.ndarray, chosen: np.ndarray) -> None:
    """Bar the candidates that lie outside the region, or have been chosen."""
    columns = scores.shape[1]
    for row in range(len(rows)):
        for column in range(columns):
            scores[row, column] += barrier[row, column]
        for candidate in chosen:
            if 0 <= candidate - rows[row] * columns < columns:
                scores[row, candidate - rows[row] * columns] = BARRED


@compiled
def _highest(table: np.ndarray) -> tuple[int, int]:
    """Return the row and the column of the highest entry."""
    by_column = np.full(table.shape[1], BARRED)
    for row in range(len(table)):
        for column in range(len(by_column)):
            by_column[column] = table[row, column] if table[row, column] > by_column[column] else by_column[column]
    best_column = 0
    for column in range(len(by_column)):
        if by_column[column] > by_column[best_column]:
            best_column = column
    best_row = 0
    for row in range(len(table)):
        if table[row, best_column] > table[best_row, best_column]:
            best_row = row
    return best_row, best_column


@compiled
def _first_at_least(table: np.ndarray, least: float) -> tuple[int, int]:
    for row in range(len(table)):
        for column in range(table.shape[1]):
            if table[row, column] >= least:
                return row, column
    return 0, 0


@compiled
def _in_reach(table: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """List the rows and the columns that hold an entry of at least `least`."""
    rows = np.empty(len(table), np.uint64)
    row_count = 0
    in_column = np.zeros(table.shape[1], np.int64)
    for row in range(len(table)):
        in_row = 0
        for column in range(len(in_column)):
            reaches = 1 if table[row, column] >= least else 0
            in_row += reaches
            in_column[column] += reaches
        if in_row:
            rows[row_count] = row
            row_count += 1
    columns = np.empty(len(in_column), np.uint64)
    column_count = 0
    for column in range(len(in_column)):
        columns[column_count] = column
        column_count += min(in_column[column], 1)
    return rows[:row_count], columns[:column_count]


@compiled
def _part(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    part = np.empty((len(rows), len(columns)))
    for row in range(len(rows)):
        for column in range(len(columns)):
            part[row, column] = table[rows[row], columns[column]]
    return part


@compiled
def _expected_improvement(gap: float, sd: float) -> float:
    if gap < BARRED / 2:
        return BARRED
    z = gap / (sd + _LEAST_SD)
    return sd * (z * math.erfc(-z / math.sqrt(2)) / 2 + math.exp(-z * z / 2) / math.sqrt(2 * math.pi))


@compiled
def _tighten(
    projections: np.ndarray, means: np.ndarray, variances: np.ndarray, is_ei: bool, parameter: float, least: float
) -> None:
    """Take the squared `projections` off the `variances`, and replace them by the scores. All arrays are flat.

    The score is the UCB, whose sd has the weight `parameter`, or the expected improvement on `parameter`.
    """
    if not is_ei:
        for index in range(len(means)):
            variance = variances[index] - projections[index] ** 2
            variances[index] = variance
            projections[index] = means[index] + parameter * math.sqrt(abs(variance))
        return
    for index in range(len(means)):
        variances[index] -= projections[index] ** 2
        projections[index] = _expected_improvement(means[index] - parameter, math.sqrt(abs(variances[index])))
        if projections[index] < least:
            means[index] = BARRED  # It cannot win, so later rounds need not pay for its score.


@compiled
def _add_direction(directions: np.ndarray, used: int, vector: np.ndarray) -> bool:
    """Append the part of `vector` that is orthogonal to the `used` directions, and say whether there was one."""
    for _ in range(2):  # A second pass keeps the directions orthogonal despite rounding.
        for earlier in range(used):
            overlap = 0.0
            for entry in range(len(vector)):
                overlap += directions[earlier, entry] * vector[entry]
            for entry in range(len(vector)):
                vector[entry] -= overlap * directions[earlier, entry]
    squared_length = np.dot(vector, vector)
    if squared_length <= _NO_NEW_DIRECTION or used == len(vector):
        return False
    for entry in range(len(vector)):
        directions[used, entry] = vector[entry] / math.sqrt(squared_length)
    return True


@compiled
def best_by_bounds(
    correlations: np.ndarray,
    levels: np.ndarray,
    rows: np.ndarray,
    row_levels: np.ndarray,
    barrier: np.ndarray,
    chosen: np.ndarray,
    whitener: np.ndarray,
    weights: np.ndarray,
    is_ei: bool,
    parameter: float,
) -> int:
    """Return the first untried candidate of the region that ties with the best score, by branch and bound.

    The variance that the readings explain at a candidate is the squared length of its whitened kernel vector.
    Projecting that vector on a few orthogonal directions gives part of the length, and so an upper bound on the
    score. Each round takes the candidate with the highest bound, and adds the direction that makes its bound
    exact. Rows and columns drop out once their bounds fall below an exact score.
    """
    by_row = _by_row(correlations, row_levels)
    by_column = _by_column(correlations, levels, row_levels.shape[1])
    n, all_columns = by_column.shape
    means = _weighted_sums(by_row, by_column, weights)
    _rule_out(means, rows, barrier, chosen)
    variances = np.ones(means.shape)  # These are upper bounds.
    columns = np.arange(all_columns)  # These and `rows` are the places in the whole table of what is left.

    points = np.arange(n).astype(np.uint64)
    kernel = np.empty(n)
    directions = np.empty((n, n))
    used = 0
    best_score = BARRED
    row, column = _highest(means)
    while True:
        for point in range(n):
            kernel[point] = by_row[row, point] * by_column[point, column]
        if _add_direction(directions, used, np.dot(whitener, kernel)):
            bounds = _weighted_sums(by_row, by_column, np.dot(directions[used], whitener))
            used += 1
        else:
            bounds = np.zeros(means.shape)
        _tighten(bounds.ravel(), means.ravel(), variances.ravel(), is_ei, parameter, best_score - 2 * _TIE)
        best_score = max(best_score, bounds[row, column])
        leader = (rows[row], columns[column])

        kept_rows, kept_columns = _in_reach(bounds, best_score - 2 * _TIE)
        if len(kept_rows) * len(kept_columns) < _WORTH_CUTTING * means.size:
            means = _part(means, kept_rows, kept_columns)
            variances = _part(variances, kept_rows, kept_columns)
            bounds = _part(bounds, kept_rows, kept_columns)
            by_row = _part(by_row, kept_rows, points)
            by_column = _part(by_column, points, kept_columns)
            rows = rows[kept_rows]
            columns = columns[kept_columns]

        # The leader's bound is now its score. It wins if no bound is higher, and no earlier one ties with it.
        row, column = _highest(bounds)
        if bounds[row, column] <= best_score + _TIE / 100:
            row, column = _first_at_least(bounds, best_score - _TIE)
            if (rows[row], columns[column]) == leader:
                return rows[row] * all_columns + columns[column]


@compiled
def best_of_draw(
    correlations: np.ndarray,
    levels: np.ndarray,
    rows: np.ndarray,
    row_levels: np.ndarray,
    barrier: np.ndarray,
    chosen: np.ndarray,
    draw: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Return the untried candidate at which `draw` (rows, columns) plus a weighted sum of kernels is highest."""
    by_column = _by_column(correlations, levels, row_levels.shape[1])
    scores = _weighted_sums(_by_row(correlations, row_levels), by_column, weights)
    for row in range(len(rows)):
        for column in range(scores.shape[1]):
            scores[row, column] += draw[row, column]
    _rule_out(scores, rows, barrier, chosen)
    row, column = _highest(scores)
    return rows[row] * scores.shape[1] + column
