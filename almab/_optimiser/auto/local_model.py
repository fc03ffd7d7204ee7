"""The model of a trust region: a Gaussian process that is a quadratic plus a Matérn kernel.

Its readings are the less trusted the further they lie from the origin, as a Taylor polynomial's error grows with
the cube of the distance. So it is sharp at the best run, however much of the valley its runs span.

n  runs
d  numeric factors
S  points that are scored
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from almab._optimiser.model.guards import ROUNDING
from almab._optimiser.penalties import typical_shortfall
from almab.core.acquisition import first_best
from almab.core.kernels import correlation
from almab.core.posterior import inverse_cholesky

# The marginal likelihood chooses among these length-scales, in median distances of the runs from the origin.
_LENGTHS = (0.5, 2.0, 8.0)
# With each it chooses the variances of the quadratic, of its error at that distance and of the noise, as multiples
# of the Matérn kernel's.
_VARIANCES = ((1e2, 1e-6, 0), (1e6, 1e-3, 0), (1e2, 0.1, 0), (1e2, 10, 0), (1, 0, 1e-2), (1, 0, 1))
# It also chooses a warp. The logarithm of the shortfall draws in walls that are steeper than a quadratic's, and
# its square rounds off a cone, such as a root mean squared error. These shares of the typical one are added first.
_OFFSETS = (1.0, 0.1)

_PENALTY = 1e3  # times the typical shortfall; a worse result counts as this
_NOISY = 0.2  # of the spread of the results; a noise sd above this could decide which run is best
_OPTIMISM = 1.5  # the factor on every standard deviation, since the model is chosen by the data that it then fits


def _warps(shortfalls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortfalls (n, W) under each warp, about their means, and each warp's log Jacobian (W,)."""
    typical = typical_shortfall(-shortfalls)
    plain = np.minimum(shortfalls, _PENALTY * typical) / typical
    shifted = plain[:, None] + _OFFSETS
    logarithms = np.log(shifted)
    warped = np.column_stack([plain, logarithms, shifted[:, -1] ** 2 / 2])
    log_slopes = np.hstack([0, -logarithms.sum(0), logarithms[:, -1].sum()])
    return warped - warped.mean(0), log_slopes


class LocalModel:
    """A model of the `shortfalls` (n,) from the best result, at `points` (n, d) about the region's centre."""

    def __init__(self, points: np.ndarray, shortfalls: np.ndarray) -> None:
        self._points = points
        self._extent = np.median(np.linalg.norm(points, axis=1))
        warped, log_slopes = _warps(shortfalls)
        remoteness = self._remoteness(points)

        most_evidence = -np.inf
        for length in _LENGTHS:
            rough, smooth = self._kernel_parts(points, points, length)
            for quadratic, error, noise in _VARIANCES:
                whitener = _whitener(rough + quadratic * smooth, noise + error * remoteness)
                innovations = whitener @ warped
                variances = (innovations**2).mean(0)
                evidence = np.log(whitener.diagonal()).sum() - len(points) / 2 * np.log(variances) + log_slopes
                warp = first_best(evidence)
                if evidence[warp] > most_evidence:
                    most_evidence = evidence[warp]
                    self._length, self._quadratic, self._error, self._noise = length, quadratic, error, noise
                    self._weights = innovations[:, warp] @ whitener
                    self._variance = variances[warp]
                    self._spread = warped[:, warp].var()

    @property
    def sees_noise(self) -> bool:
        """Whether the results are noisy at this scale, or else too rough for the model."""
        return bool(self._noise * self._variance > _NOISY**2 * self._spread)

    def _remoteness(self, points: np.ndarray) -> np.ndarray:
        """The variance of the quadratic's error, as a multiple of that at the median run."""
        return np.asarray((np.linalg.norm(points, axis=1) / self._extent) ** 6)

    def _kernel_parts(self, a: np.ndarray, b: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
        """The Matérn kernel and the quadratic one."""
        rough = correlation("matern52", cdist(a, b, "sqeuclidean") / (length * self._extent) ** 2)
        return rough, (1 + a @ b.T / self._extent**2) ** 2

    def _kernel(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        rough, smooth = self._kernel_parts(a, b, self._length)
        return rough + self._quadratic * smooth

    def mean(self, points: np.ndarray) -> np.ndarray:
        """The predicted shortfall (S,), on the modelled scale."""
        return self._weights @ self._kernel(self._points, points)

    def hopes(self, pending: np.ndarray) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """For points (S, d), their predicted gain over the best run and the `pending` ones, and its sd."""
        sent = np.vstack([self._points, pending])
        errors = np.append(self._error * self._remoteness(self._points), np.zeros(len(pending)))
        whitener = _whitener(self._kernel(sent, sent), self._noise + errors)
        to_beat = self.mean(np.vstack([0 * sent[:1], pending])).min()

        def gain_and_sd(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cross = self._kernel(sent, points)
            prior = 1 + self._quadratic * (1 + (points**2).sum(1) / self._extent**2) ** 2
            variance = self._variance * np.maximum(prior - ((whitener @ cross) ** 2).sum(0), ROUNDING)
            return to_beat - self._weights @ cross[: len(self._points)], _OPTIMISM * np.sqrt(variance)

        return gain_and_sd

    def slope_and_curvature(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient (d,) and the Hessian (d, d) of the mean at the origin, by central differences."""
        dimensions = self._points.shape[1]
        nudge = self._extent / 100
        nudges = nudge * np.eye(dimensions)
        sums = (nudges[:, None] + nudges).reshape(-1, dimensions)
        differences = (nudges[:, None] - nudges).reshape(-1, dimensions)
        along_sums = self.mean(sums) + self.mean(-sums)
        along_differences = self.mean(differences) + self.mean(-differences)
        hessian = (along_sums - along_differences).reshape(dimensions, -1) / (2 * nudge) ** 2
        return (self.mean(nudges) - self.mean(-nudges)) / (2 * nudge), hessian


def _whitener(gram: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The inverse of the Cholesky factor of the readings' covariance."""
    return inverse_cholesky((gram + np.diag(noise + ROUNDING * gram.diagonal()))[None])[0]
