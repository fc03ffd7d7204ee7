"""Maximum-likelihood hyperparameters of an isotropic RBF kernel, for R replicates at once.

The signal variance has a closed form, so it is profiled out. The length-scale and the ratio of noise to signal
are found by compass search on a lattice of their logarithms, and then by one Newton step between its points. That
needs only Cholesky factors, and gives the same answer on any CPU. A position is a pair of numbers, in steps of the
lattice: the length-scale first, and the ratio second.
"""

import functools
from collections.abc import Callable

import numpy as np

from almab.core.acquisition import first_best
from almab.core.kernels import Prior, squared_distances
from almab.paper.methods.compiled import CAN_COMPILE, compiled

_LOG_SPACING = np.array([0.2, 1.0])  # The likelihood is more sensitive to the length-scale than to the ratio.
# Length-scales run from 0.05 to 20, for points in the unit cube, and ratios from 1e-6 to 7.
_LOWEST = np.array([-15, -14])
_HIGHEST = np.array([15, 2])
# The two diagonal moves follow the likelihood's ridge.
_MOVES = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (-1, 1)])
# The likelihood often has two peaks: a rough surface without noise, and a smooth one with it. An early fit can
# also settle on "all noise", where it is flat. So every fit tries these positions too, and climbs from the best.
_RESTARTS = np.array([(-6, -6), (0, -3), (-7, -13), (-3, 0)])
_LEAST_GAIN = 1e-3  # A move must raise the log likelihood by far more than rounding could.
_FINEST_STEP = 1 / 16  # The Newton step is rounded to this, which is 1% of a length-scale and 6% of a ratio.

_FAR_AWAY = 1e6  # At this squared distance the correlation is zero for every length-scale on the lattice.
_HUGE_CORNER = 1e30  # It keeps a bordered matrix positive definite, whatever the readings are.
_LEAST_SAMPLE_VARIANCE = 1e-30  # Equal readings must not cause a division by zero,
_LEAST_SIGNAL_VARIANCE = 1e-6  # nor a logarithm of zero.
_LEAST_EXPONENT = -60  # Lower ones lead to subnormal numbers, which are slow.
_LANES = 64  # This many matrices are factorised side by side, in the CPU's vector registers and within its cache.


class _IsotropicRbf(Prior):
    """An RBF prior with a faster covariance."""

    def covariance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        exponent = a @ b.swapaxes(-1, -2)
        exponent -= np.einsum("...d,...d->...", a, a)[..., :, None] / 2
        exponent -= np.einsum("...d,...d->...", b, b)[..., None, :] / 2
        exponent = np.maximum(exponent / self.lengthscale**2, _LEAST_EXPONENT)
        return self.variance[..., None] * np.exp(exponent, out=exponent)


def _factorise_side_by_side(triangles: np.ndarray, size: int) -> None:
    """Replace symmetric matrices by their Cholesky factors, except for the last entry of each.

    Each column of `triangles` holds the lower triangle of one matrix, row after row. LAPACK is far slower on
    matrices so small, since it takes them one at a time.
    """
    lanes = triangles.shape[1]
    entry = np.empty(lanes)
    reciprocals = np.empty((size, lanes))
    for row in range(size):
        in_row = np.uint64(row * (row + 1) // 2)
        for column in range(np.uint64(min(row + 1, size - 1))):
            in_column = column * (column + np.uint64(1)) // np.uint64(2)
            for lane in range(lanes):
                entry[lane] = triangles[in_row + column, lane]
            for earlier in range(column):
                for lane in range(lanes):
                    entry[lane] -= triangles[in_row + earlier, lane] * triangles[in_column + earlier, lane]
            if column == row:
                for lane in range(lanes):
                    reciprocals[column, lane] = 1 / np.sqrt(entry[lane])
            for lane in range(lanes):
                triangles[in_row + column, lane] = entry[lane] * reciprocals[column, lane]


def _factorise_in_turn(triangles: np.ndarray, size: int) -> None:
    """Do the same with LAPACK, for an installation that lacks Numba."""
    rows, columns = np.tril_indices(size)
    matrices = np.zeros((triangles.shape[1], size, size))
    matrices[:, rows, columns] = triangles.T
    matrices[:, -1, -1] = _HUGE_CORNER
    triangles[:] = np.linalg.cholesky(matrices)[:, rows, columns].T


@functools.cache
def _factoriser() -> Callable[[np.ndarray, int], None]:
    """Choose between the two on first use, since Numba is slow to import."""
    return compiled(_factorise_side_by_side) if CAN_COMPILE else _factorise_in_turn


class _ProfileLikelihood:
    """The log marginal likelihood of each replicate's standardised readings, at the best signal variance."""

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        known = ~np.isnan(values)
        self.counts = known.sum(axis=1)
        # Pending points go last. Those that some replicate still needs as padding are put far from all others,
        # where they add only a constant to the likelihood.
        order = np.argsort(~known, axis=1, kind="stable")[:, : self.counts.max()]
        points = np.take_along_axis(points, order[..., None], axis=1)
        values = np.take_along_axis(values, order, axis=1)
        self.known = ~np.isnan(values)

        centred = np.where(self.known, values - np.nanmean(values, axis=1, keepdims=True), 0)
        self.sample_variance = np.maximum((centred**2).sum(axis=1) / self.counts, _LEAST_SAMPLE_VARIANCE)
        self.standardised = centred / np.sqrt(self.sample_variance)[:, None]
        rows, columns = np.tril_indices(values.shape[1])
        self.diagonal = np.flatnonzero(rows == columns)
        distances = np.where(self.known[:, rows], squared_distances(points, points)[:, rows, columns], _FAR_AWAY)
        self.distances = distances.T.copy()  # Each column holds the lower triangle of one replicate.

    def __call__(self, rows: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log likelihood and the signal variance of the replicates `rows`, each at its position."""
        scores = np.empty(len(rows))
        variances = np.empty(len(rows))
        for start in range(0, len(rows), _LANES):
            group = slice(start, start + _LANES)
            scores[group], variances[group] = self._of_group(rows[group], positions[group])
        return scores, variances

    def _of_group(self, rows: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lengthscale, noise_ratio = np.exp(positions * _LOG_SPACING).T
        n = len(self.diagonal)
        entries = len(self.distances)
        triangles = np.empty((entries + n + 1, len(rows)))
        gram = triangles[:entries]
        self.distances.take(rows, axis=1, out=gram, mode="clip")  # The default mode would copy the result.
        gram *= -0.5 / lengthscale**2
        np.exp(np.maximum(gram, _LEAST_EXPONENT, out=gram), out=gram)
        gram[self.diagonal] = 1 + noise_ratio * self.known[rows].T
        # With the readings y as an extra row, the last row of the Cholesky factor L is L^-1 y. That saves a solve.
        triangles[-1] = 0
        whitened = triangles[entries:-1]
        whitened[:] = self.standardised[rows].T
        _factoriser()(triangles, n + 1)

        counts = self.counts[rows]
        variance = np.maximum((whitened**2).sum(axis=0) / counts, _LEAST_SIGNAL_VARIANCE)
        half_log_determinant = np.log(gram[self.diagonal]).sum(axis=0)
        score = -counts / 2 * np.log(variance) - half_log_determinant
        return score, variance


def fit(points: np.ndarray, values: np.ndarray, start: np.ndarray | None) -> tuple[Prior, np.ndarray]:
    """Fit a prior for each replicate to `points` (R, n, D) and `values` (R, n), which are NaN where pending.

    Return the priors and their nearest positions on the lattice (R, 2), which can be the `start` of the next fit.
    """
    replicates = len(values)
    all_rows = np.arange(replicates)
    likelihood = _ProfileLikelihood(points, values)
    position = np.tile(_RESTARTS[0], (replicates, 1)) if start is None else start.copy()
    best_score = np.full(replicates, -np.inf)
    best_variance = np.ones(replicates)
    scores = np.full((replicates, *(_HIGHEST - _LOWEST + 1)), np.nan)  # NaN marks the positions not yet tried.

    def move_to_best(rows: np.ndarray, proposals: np.ndarray) -> np.ndarray:
        """Try some positions (rows, m, 2) for each of the replicates `rows`, and return those that moved."""
        owners = np.repeat(rows, proposals.shape[1])
        proposed = np.clip(proposals.reshape(-1, 2), _LOWEST, _HIGHEST)
        places = (owners, *(proposed - _LOWEST).T)
        is_new = np.isnan(scores[places])
        found = np.full(len(owners), -np.inf)
        variances = np.ones(len(owners))
        found[is_new], variances[is_new] = likelihood(owners[is_new], proposed[is_new])
        scores[places] = np.where(is_new, found, scores[places])

        leaders = np.arange(len(rows)) * proposals.shape[1] + first_best(found.reshape(len(rows), -1))
        leaders = leaders[found[leaders] > best_score[rows] + _LEAST_GAIN]
        moved = owners[leaders]
        position[moved] = proposed[leaders]
        best_score[moved] = found[leaders]
        best_variance[moved] = variances[leaders]
        return moved

    move_to_best(all_rows, np.concatenate([position[:, None], np.tile(_RESTARTS, (replicates, 1, 1))], axis=1))
    searching = all_rows
    while len(searching):
        searching = move_to_best(searching, position[searching, None] + _MOVES)

    neighbours = np.clip(position[:, None] + _MOVES, _LOWEST, _HIGHEST) - _LOWEST
    rises = scores[all_rows[:, None], neighbours[..., 0], neighbours[..., 1]] - best_score[:, None]
    refined = position + _newton_step(rises, is_free=(position > _LOWEST) & (position < _HIGHEST))
    score, variance = likelihood(all_rows, refined)
    is_better = score > best_score + _LEAST_GAIN
    lengthscale, noise_ratio = np.exp(np.where(is_better[:, None], refined, position) * _LOG_SPACING).T
    variance = (np.where(is_better, variance, best_variance) * likelihood.sample_variance)[:, None]
    return _IsotropicRbf("rbf", lengthscale[:, None, None], variance, noise_ratio[:, None] * variance), position


def _newton_step(rises: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Return the step (R, 2) to the top of the quadratic that has these `rises` (R, 6) along the six moves.

    A coordinate that lies on the lattice's edge is not `is_free`, and stays.
    """
    forwards = rises[:, 0::2]
    backwards = rises[:, 1::2]
    slope = np.where(is_free, (forwards - backwards)[:, :2] / 2, 0)
    curvature = np.maximum(-(forwards + backwards), _LEAST_GAIN)  # It is along each axis, and then the diagonal.
    coupling = (curvature[:, 0] + curvature[:, 1] - curvature[:, 2]) / 2
    has_a_top = is_free.all(axis=1) & (coupling**2 < curvature[:, 0] * curvature[:, 1] - _LEAST_GAIN**2)
    coupling = np.where(has_a_top, coupling, 0)
    hessian = np.stack([curvature[:, 0], coupling, coupling, curvature[:, 1]], axis=1).reshape(-1, 2, 2)
    step = np.linalg.solve(hessian, slope[..., None])[..., 0]
    return np.round(np.clip(step, -1, 1) / _FINEST_STEP) * _FINEST_STEP
