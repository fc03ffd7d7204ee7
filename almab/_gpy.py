"""Fit hyperparameters by marginal likelihood, with GPy."""

import warnings
from typing import Any

import numpy as np

LENGTH_BOUNDS, VARIANCE_BOUNDS, NOISE_BOUNDS = (0.02, 20.0), (1e-3, 1e3), (1e-6, 10.0)


def load_gpy() -> Any:
    """Importing GPy takes seconds, and would silence warnings for the whole process."""
    with warnings.catch_warnings(action="ignore"):
        import GPy
    return GPy


def gpy_model(
    kernel: str, x: np.ndarray, y: np.ndarray, lengthscale: float | np.ndarray, variance: float, noise: float
) -> Any:
    gpy = load_gpy()
    kind = {"rbf": gpy.kern.RBF, "matern32": gpy.kern.Matern32, "matern52": gpy.kern.Matern52}[kernel]
    covariance = kind(x.shape[1], variance, lengthscale, ARD=np.size(lengthscale) > 1)
    with warnings.catch_warnings(action="ignore"):
        return gpy.models.GPRegression(x, y[:, None], covariance, noise_var=noise)


def fit_with_gpy(
    kernel: str, x: np.ndarray, y: np.ndarray, lengths: np.ndarray, variance: float | None, noise: float | None
) -> tuple[np.ndarray, float, float]:
    """Fit whatever is NaN or None, for `x` in the unit cube and standardised `y`.

    With no length given, the kernel is isotropic, as in the paper. The starts are fixed because
    GPy's own restarts draw from NumPy's global generator.
    """
    free, fits = np.isnan(lengths), []
    for length, noise_start in ((0.5, 0.01), (0.2, 0.2)):
        length *= np.sqrt(x.shape[1] / 2)
        start = length if free.all() else np.where(free, length, lengths)
        model = gpy_model(
            kernel, x, y, start, variance or 1.0, noise_start if noise is None else max(noise, 1e-10)
        )
        parts = [(model.kern.variance, variance is None, VARIANCE_BOUNDS)]
        parts += [(model.likelihood.variance, noise is None, NOISE_BOUNDS)]
        parts += [(model.kern.lengthscale[[i]], free[i], LENGTH_BOUNDS) for i in range(np.size(start))]
        with warnings.catch_warnings(action="ignore"):
            for parameter, is_free, bounds in parts:
                if is_free:
                    parameter.constrain_bounded(*bounds, warning=False)
                else:
                    parameter.fix(warning=False)
            model.optimize(max_iters=200)
        fits.append(model)
    best = max(fits, key=lambda model: round(float(model.log_likelihood()), 4))
    found = np.broadcast_to(best.kern.lengthscale.values, lengths.shape)
    return found, best.kern.variance.values.item(), best.likelihood.variance.values.item()
