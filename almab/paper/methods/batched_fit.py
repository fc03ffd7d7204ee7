"""Maximum-likelihood hyperparameters of an isotropic RBF kernel, for R replicates at once.

The signal variance has a closed form, so it is profiled out. The length-scale and the ratio of noise to signal
are found by compass search on a lattice of their logarithms. That needs only Cholesky factors, and gives the
same answer on any CPU. A position on the lattice is a pair of integers: length-scale first, ratio second.
"""

import numpy as np

from almab._surrogate.kernels import Prior, correlation, squared_distances

_LOG_SPACING = np.array([0.2, 1.0])  # The likelihood is more sensitive to the length-scale than to the ratio.
# Length-scales run from 0.05 to 20, for points in the unit cube, and ratios from 1e-6 to 7.
_LOWEST = np.array([-15, -14])
_HIGHEST = np.array([15, 2])
# The two diagonal moves follow the likelihood's ridge.
_MOVES = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (-1, 1)])
# An early fit can settle on "all noise", where the likelihood is flat, so every fit also tries these positions.
_RESTARTS = np.array([(-6, -6), (0, -3)])
_LEAST_GAIN = 1e-3  # A move must raise the log likelihood by far more than rounding could.

_FAR_AWAY = 1e6  # At this squared distance the correlation is zero for every length-scale on the lattice.
_HUGE_CORNER = 1e30  # It keeps the bordered matrix positive definite, whatever the readings are.
_LEAST_SAMPLE_VARIANCE = 1e-30  # Equal readings must not cause a division by zero,
_LEAST_SIGNAL_VARIANCE = 1e-6  # nor a logarithm of zero.
_LEAST_EXPONENT = -200  # Lower ones lead to subnormal numbers, which are slow.


class _IsotropicRbf(Prior):
    """An RBF prior with a faster covariance, since that takes most of the engine's time."""

    def covariance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        # The exponent is log(variance) + (a.b - a.a / 2 - b.b / 2) / lengthscale**2. With two more columns
        # on each side, one matrix product gives all of it.
        half_square_a = np.einsum("...d,...d->...", a, a)[..., None] / 2
        half_square_b = np.einsum("...d,...d->...", b, b)[..., None] / 2
        left = np.concatenate([a, -half_square_a, np.ones(half_square_a.shape)], axis=-1) / self.lengthscale**2
        left[..., -2] += np.log(self.variance)
        right = np.concatenate([b, np.ones(half_square_b.shape), -half_square_b], axis=-1)
        exponent = left @ right.swapaxes(-1, -2)
        np.maximum(exponent, _LEAST_EXPONENT, out=exponent)
        return np.exp(exponent, out=exponent)


class _ProfileLikelihood:
    """The log marginal likelihood of each replicate's standardised readings, at the best signal variance."""

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        replicates, n = values.shape
        self.known = ~np.isnan(values)
        self.counts = self.known.sum(axis=1)
        centred = np.where(self.known, values - np.nanmean(values, axis=1, keepdims=True), 0)
        self.sample_variance = np.maximum((centred**2).sum(axis=1) / self.counts, _LEAST_SAMPLE_VARIANCE)
        self.standardised = centred / np.sqrt(self.sample_variance)[:, None]

        # A pending point is put far from all others, where it adds only a constant to the likelihood.
        both_known = self.known[:, None] & self.known[..., None]
        self.distances = np.zeros((replicates, n + 1, n + 1))
        self.distances[:, :n, :n] = np.where(both_known, squared_distances(points, points), _FAR_AWAY)

    def __call__(self, rows: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log likelihood and the signal variance of the replicates `rows`, each at its position."""
        n = self.known.shape[1]
        diagonal = np.arange(n)
        lengthscale, noise_ratio = np.exp(positions * _LOG_SPACING).T
        gram = correlation("rbf", self.distances[rows] / (lengthscale**2)[:, None, None])
        gram[:, diagonal, diagonal] = 1 + noise_ratio[:, None] * self.known[rows]

        # With the readings y as an extra row, the last row of the Cholesky factor L is L^-1 y. That saves a solve.
        gram[:, n, :n] = self.standardised[rows]
        gram[:, n, n] = _HUGE_CORNER
        factor = np.linalg.cholesky(gram)
        whitened = factor[:, n, :n]

        counts = self.counts[rows]
        variance = np.maximum((whitened**2).sum(axis=1) / counts, _LEAST_SIGNAL_VARIANCE)
        half_log_determinant = np.log(factor[:, diagonal, diagonal]).sum(axis=1)
        return -counts / 2 * np.log(variance) - half_log_determinant, variance


def fit(points: np.ndarray, values: np.ndarray, start: np.ndarray | None) -> tuple[Prior, np.ndarray]:
    """Fit a prior for each replicate to `points` (R, n, D) and `values` (R, n), which are NaN where pending.

    Return the priors and their positions on the lattice (R, 2), which can be the `start` of the next fit.
    """
    replicates = len(values)
    all_rows = np.arange(replicates)
    likelihood = _ProfileLikelihood(points, values)
    position = np.tile(_RESTARTS[0], (replicates, 1)) if start is None else start.copy()
    best_score, best_variance = likelihood(all_rows, position)
    visited = np.zeros((replicates, *(_HIGHEST - _LOWEST + 1)), bool)
    visited[all_rows, *(position - _LOWEST).T] = True

    def move_if_better(rows: np.ndarray, proposal: np.ndarray) -> np.ndarray:
        """Try a position for each of the replicates `rows`, and return those that moved to it."""
        is_new = ~visited[rows, *(proposal - _LOWEST).T]
        rows = rows[is_new]
        proposal = proposal[is_new]
        visited[rows, *(proposal - _LOWEST).T] = True

        score, variance = likelihood(rows, proposal)
        better = score > best_score[rows] + _LEAST_GAIN
        moved = rows[better]
        position[moved] = proposal[better]
        best_score[moved] = score[better]
        best_variance[moved] = variance[better]
        return moved

    for restart in _RESTARTS:
        move_if_better(all_rows, np.tile(restart, (replicates, 1)))
    searching = all_rows
    while len(searching):
        moved = []
        for move in _MOVES:
            proposal = np.clip(position[searching] + move, _LOWEST, _HIGHEST)
            moved.append(move_if_better(searching, proposal))
        searching = np.unique(np.concatenate(moved))

    lengthscale, noise_ratio = np.exp(position * _LOG_SPACING).T
    variance = (best_variance * likelihood.sample_variance)[:, None]
    return _IsotropicRbf("rbf", lengthscale[:, None, None], variance, noise_ratio[:, None] * variance), position
