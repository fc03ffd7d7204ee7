"""Fit hyperparameters by marginal likelihood, with GPy."""

import warnings
from typing import Any

import numpy as np

LENGTH_BOUNDS, VARIANCE_BOUNDS, NOISE_BOUNDS = (0.02, 20.0), (1e-3, 1e3), (1e-6, 10.0)
_WARM_STEPS = 10  # workers wait while a refit runs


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
    kernel: str,
    x: np.ndarray,
    y: np.ndarray,
    lengths: np.ndarray,
    variance: float | None,
    noise: float | None,
    warm: np.ndarray | None = None,
) -> tuple[np.ndarray, float, float]:
    """Fit whatever is NaN or None, for `x` in the unit cube and standardised `y`.

    With no length given, the kernel is isotropic, as in the paper. `warm` (lengths, variance, noise)
    is an earlier fit to continue from. Without it there are two fixed starts, because GPy's own
    restarts draw from NumPy's global generator.
    """
    free, fits, size = np.isnan(lengths), [], np.sqrt(x.shape[1] / 2)
    starts: list[tuple[Any, float, float]] = [(0.5 * size, 1.0, 0.01), (0.2 * size, 1.0, 0.2)]
    if warm is not None:  # kept off the bounds, where GPy's transform has no gradient
        limits = np.array([*[LENGTH_BOUNDS] * len(lengths), VARIANCE_BOUNDS, NOISE_BOUNDS]) * [1.5, 0.7]
        inside = np.clip(warm, *limits.T)
        starts = [(inside[0] if free.all() else inside[:-2], inside[-2], inside[-1])]
    for length, variance_start, noise_start in starts:
        start = length if free.all() else np.where(free, length, lengths)
        noise_start = noise_start if noise is None else max(noise, 1e-10)
        model = gpy_model(kernel, x, y, start, variance or variance_start, noise_start)
        parts = [(model.kern.variance, variance is None, VARIANCE_BOUNDS)]
        parts += [(model.likelihood.variance, noise is None, NOISE_BOUNDS)]
        parts += [(model.kern.lengthscale[[i]], free[i], LENGTH_BOUNDS) for i in range(np.size(start))]
        with warnings.catch_warnings(action="ignore"):
            for parameter, is_free, bounds in parts:
                if is_free:
                    parameter.constrain_bounded(*bounds, warning=False)
                else:
                    parameter.fix(warning=False)
            model.optimize(max_iters=200 if warm is None else _WARM_STEPS)
        fits.append(model)
    best = max(fits, key=lambda model: round(float(model.log_likelihood()), 4))
    found = np.broadcast_to(best.kern.lengthscale.values, lengths.shape)
    return found, best.kern.variance.values.item(), best.likelihood.variance.values.item()
