"""Stationary kernels, as functions of the squared distance in length-scales."""

from dataclasses import dataclass

import numpy as np

KERNELS = ("rbf", "matern32", "matern52")


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(..., n, D) and (..., m, D) -> (..., n, m)."""
    squared = (-2 * a) @ b.swapaxes(-1, -2)
    squared += np.einsum("...d,...d->...", a, a)[..., :, None]
    squared += np.einsum("...d,...d->...", b, b)[..., None, :]
    return np.maximum(squared, 0, out=squared)


def correlation(kernel: str, squared: np.ndarray) -> np.ndarray:
    if kernel == "rbf":
        exponent = squared * -0.5
        # The floor keeps products clear of subnormal numbers, which are very slow.
        return np.exp(np.maximum(exponent, -100, out=exponent), out=exponent)
    reach = squared * (
        3 if kernel == "matern32" else 5
    )  # in place from here on: this is most of a suggestion's time
    value = reach * (0 if kernel == "matern32" else 1 / 3)
    value += np.sqrt(reach, out=reach)
    value += 1
    value *= np.exp(np.negative(reach, out=reach), out=reach)
    return value


def correlation_and_slope(kernel: str, squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope is -2 d(correlation)/d(squared)."""
    if kernel == "rbf":
        value = correlation(kernel, squared)
        return value, value
    reach = np.sqrt((3 if kernel == "matern32" else 5) * squared)
    decay = np.exp(-reach)
    linear = (1 + reach) * decay
    if kernel == "matern32":
        return linear, 3 * decay
    return linear + 5 / 3 * squared * decay, 5 / 3 * linear


@dataclass(frozen=True)
class Prior:
    """Hyperparameters for R replicates, or for one that stands for all."""

    kernel: str
    lengthscale: np.ndarray  # (R, 1, D) or (R, 1, 1)
    variance: np.ndarray  # (R, 1)
    noise: np.ndarray  # (R, 1), a variance

    @classmethod
    def shared(cls, kernel: str, lengthscale: float | np.ndarray, variance: float, noise: float) -> "Prior":
        noise = max(noise, 1e-10 * variance)  # so that repeated points can be factorised
        return cls(kernel, np.reshape(lengthscale, (1, 1, -1)), np.full((1, 1), variance), np.full((1, 1), noise))

    def covariance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        covariance = correlation(self.kernel, squared_distances(a / self.lengthscale, b / self.lengthscale))
        covariance *= self.variance[..., None]
        return covariance

    def members(self, count: int) -> "Prior":
        return Prior(self.kernel, self.lengthscale[:count], self.variance[:count], self.noise[:count])
