"""Maximum-likelihood hyperparameters of an isotropic RBF kernel, for R replicates at once.

The signal variance has a closed form. The length-scale and the noise-to-signal ratio are found by
compass search on a lattice of their logarithms, which needs only Cholesky factors and gives the
same answer on any CPU.
"""

import numpy as np

from almab._surrogate.kernels import Prior, correlation, squared_distances

_STEP = np.array([0.2, 1.0])
_LOWEST, _HIGHEST = np.array([-15, -14]), np.array([15, 2])  # length 0.05 to 20; ratio 1e-6 to 7
_MOVES = np.array(
    [(1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (-1, 1)]
)  # the last two follow the likelihood's ridge
_RESTARTS = np.array([(-6, -6), (0, -3)])


class _Isotropic(Prior):
    def covariance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The whole exponent comes from one product: this is most of the engine's time."""
        (ones_a, half_a), (ones_b, half_b) = (
            (np.ones((*x.shape[:-1], 1)), np.einsum("...d,...d->...", x, x)[..., None] / 2) for x in (a, b)
        )
        left = np.concatenate([a, -half_a, ones_a], axis=-1) / self.lengthscale**2
        left[..., -2] += np.log(self.variance)
        exponent = left @ np.concatenate([b, ones_b, -half_b], axis=-1).swapaxes(-1, -2)
        return np.exp(np.maximum(exponent, -200, out=exponent), out=exponent)  # clear of slow subnormal numbers


def fit(points: np.ndarray, values: np.ndarray, start: np.ndarray | None) -> tuple[Prior, np.ndarray]:
    """`values` (R, n) is NaN where pending. Also returns the lattice positions, to start the next fit from."""
    known = ~np.isnan(values)
    counts, n = known.sum(1), values.shape[1]
    centred = np.where(known, values - np.nanmean(values, axis=1, keepdims=True), 0)
    spread = np.maximum((centred**2).sum(1) / counts, 1e-30)
    squared = np.zeros((len(values), n + 1, n + 1))
    # A pending point is put far from all others, where it adds only a constant to the likelihood.
    squared[:, :n, :n] = np.where(known[:, None] & known[..., None], squared_distances(points, points), 1e6)
    border, diagonal = centred / np.sqrt(spread)[:, None], np.arange(n)

    def likelihood(rows: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        length, ratio = np.exp(at * _STEP).T
        gram = correlation("rbf", squared[rows] / (length**2)[:, None, None])
        gram[:, diagonal, diagonal] = 1 + ratio[:, None] * known[rows]
        gram[:, n, :n], gram[:, n, n] = border[rows], 1e30  # so that the factor's last row is L^-1 y
        factor = np.linalg.cholesky(gram)
        variance = np.maximum((factor[:, n, :n] ** 2).sum(1) / counts[rows], 1e-6)
        return -counts[rows] / 2 * np.log(variance) - np.log(factor[:, diagonal, diagonal]).sum(1), variance

    def try_at(rows: np.ndarray, at: np.ndarray) -> np.ndarray:
        fresh = ~tried[rows, *(at - _LOWEST).T]
        rows, at = rows[fresh], at[fresh]
        tried[rows, *(at - _LOWEST).T] = True
        score, variance = likelihood(rows, at)
        better = score > best[rows] + 1e-3
        rows = rows[better]
        position[rows], best[rows], variances[rows] = at[better], score[better], variance[better]
        return rows

    moving = np.arange(len(values))
    position = np.tile(_RESTARTS[0], (len(values), 1)) if start is None else start.copy()
    best, variances = likelihood(moving, position)
    tried = np.zeros((len(values), *(_HIGHEST - _LOWEST + 1)), bool)
    tried[moving, *(position - _LOWEST).T] = True
    for restart in _RESTARTS:  # an early fit can settle on "all noise", where the likelihood is flat
        try_at(moving, np.tile(restart, (len(values), 1)))
    while len(moving):
        moved = [try_at(moving, np.clip(position[moving] + move, _LOWEST, _HIGHEST)) for move in _MOVES]
        moving = np.unique(np.concatenate(moved))
    length, ratio = np.exp(position * _STEP).T
    variance = (variances * spread)[:, None]
    return _Isotropic("rbf", length[:, None, None], variance, ratio[:, None] * variance), position
