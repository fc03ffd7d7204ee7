"""The Gaussian-process prior (the paper's equation 1) and its kernels (equations 4 and 5).

Every kernel is stationary. It is written as a correlation, which is a function of r², the squared distance
between two points measured in length-scales.

To add a kernel, write its two functions and give it an entry in `KERNELS`. Nothing else needs to change:
`GP(kernel=NAME)` then works with both methods, and the tests check the new entry against GPy.
To tell users of it, name it in the docstring of `GP`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_LOWEST_EXPONENT = -100  # keeps products clear of subnormal numbers, which are very slow
_LEAST_NOISE = 1e-10  # times the signal variance, so that a kernel matrix with repeated points can be factorised


@dataclass(frozen=True)
class Kernel:
    """A stationary kernel. Both functions take an array of r², and must leave it unchanged.

    Attributes
    ----------
    gpy_name
        The name of the same kernel's class in `GPy.kern`. Its only parameters must be variance and length-scale.
    correlation
        Returns a new array of correlations. Most of a suggestion's time is spent here, so ours work in place.
    correlation_and_slope
        Also returns the slope, -2 d(correlation)/d(r²), for fitting length-scales. It must be finite at r² = 0.
    """

    gpy_name: str
    correlation: Callable[[np.ndarray], np.ndarray]
    correlation_and_slope: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _rbf(squared: np.ndarray) -> np.ndarray:
    """exp(-r² / 2)."""
    exponent = squared * -0.5
    np.maximum(exponent, _LOWEST_EXPONENT, out=exponent)
    return np.exp(exponent, out=exponent)


def _rbf_and_slope(squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    value = _rbf(squared)
    return value, value


def _matern32(squared: np.ndarray) -> np.ndarray:
    """(1 + s) exp(-s), where s = √3 r."""
    s = np.sqrt(3 * squared)
    value = s + 1
    value *= _decay_in_place(s)
    return value


def _matern32_and_slope(squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    s = np.sqrt(3 * squared)
    decay = np.exp(-s)
    return (1 + s) * decay, 3 * decay


def _matern52(squared: np.ndarray) -> np.ndarray:
    """(1 + s + s² / 3) exp(-s), where s = √5 r."""
    s_squared = 5 * squared
    value = s_squared * (1 / 3)
    s = np.sqrt(s_squared, out=s_squared)
    value += s
    value += 1
    value *= _decay_in_place(s)
    return value


def _matern52_and_slope(squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    s = np.sqrt(5 * squared)
    decay = np.exp(-s)
    linear_part = (1 + s) * decay
    return linear_part + 5 / 3 * squared * decay, 5 / 3 * linear_part


def _decay_in_place(s: np.ndarray) -> np.ndarray:
    """exp(-s), written over `s`."""
    np.negative(s, out=s)
    return np.exp(s, out=s)


KERNELS = {
    "rbf": Kernel("RBF", _rbf, _rbf_and_slope),
    "matern32": Kernel("Matern32", _matern32, _matern32_and_slope),
    "matern52": Kernel("Matern52", _matern52, _matern52_and_slope),
}


def correlation(kernel: str, squared: np.ndarray) -> np.ndarray:
    return KERNELS[kernel].correlation(squared)


def correlation_and_slope(kernel: str, squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return KERNELS[kernel].correlation_and_slope(squared)


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Between each row of `a` (..., n, D) and each row of `b` (..., m, D). The result is (..., n, m)."""
    squared = (-2 * a) @ b.swapaxes(-1, -2)
    squared += np.einsum("...d,...d->...", a, a)[..., :, None]
    squared += np.einsum("...d,...d->...", b, b)[..., None, :]
    return np.maximum(squared, 0, out=squared)


@dataclass(frozen=True)
class Prior:
    """A kernel with R sets of hyperparameters, one for each replicate. With R = 1, all replicates share it."""

    kernel: str
    lengthscale: np.ndarray  # (R, 1, D), or (R, 1, 1) if all D features share one
    variance: np.ndarray  # (R, 1), of the noise-free response
    noise: np.ndarray  # (R, 1), the variance of a reading's noise

    @classmethod
    def shared(cls, kernel: str, lengthscale: float | np.ndarray, variance: float, noise: float) -> "Prior":
        """A prior with one set of hyperparameters."""
        noise = max(noise, _LEAST_NOISE * variance)
        return cls(kernel, np.reshape(lengthscale, (1, 1, -1)), np.full((1, 1), variance), np.full((1, 1), noise))

    @property
    def count(self) -> int:
        """R, the number of sets of hyperparameters."""
        return len(self.noise)

    def covariance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """k(a, b) for the points `a` (..., n, D) and `b` (..., m, D). The result is (R, n, m)."""
        samples_share_b = self.count > 1 and self.lengthscale.shape[2] > 1 and b.ndim == 3 and len(b) == 1
        if samples_share_b:
            squared = _weighted_distances(a, b[0], self.lengthscale**-2)
        else:
            squared = squared_distances(a / self.lengthscale, b / self.lengthscale)
        covariance = correlation(self.kernel, squared)
        covariance *= self.variance[..., None]
        return covariance


def _weighted_distances(a: np.ndarray, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Squared distances (R, n, m) between `a` (..., n, D) and `b` (m, D), under R sets of `weights` (R, 1, D).

    This spares a scaled copy of `b` for each set, which for many candidates takes longer than all the rest.
    """
    weighted = a * weights
    squared = (-2 * weighted) @ b.T
    squared += (weighted * a).sum(2, keepdims=True)
    squared += weights @ (b**2).T
    return np.maximum(squared, 0, out=squared)
