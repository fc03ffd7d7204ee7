"""The paper's GPy surrogate (section 2.2): hyperparameters fitted by maximum marginal likelihood.

GPy finds the length-scale, the signal variance and the noise variance. Predictions from them are made in
`posterior`, which gives the same numbers as GPy, but for thousands of replicates at once.
"""

import warnings
from typing import Any

import numpy as np

from almab.core.kernels import KERNELS

# Wide bounds for points in the unit cube and a standardised response, which only stop a fit from running away.
LENGTH_BOUNDS = (0.02, 20.0)
VARIANCE_BOUNDS = (1e-3, 1e3)
NOISE_BOUNDS = (1e-6, 10.0)
_INSIDE_BOUNDS = (1.5, 0.7)  # times the lower and upper bound, because GPy's transform has no gradient on a bound
_LEAST_NOISE = 1e-10  # GPy needs a positive noise variance

_COLD_STEPS = 200  # a cap on the optimiser's steps in a fit from scratch
_WARM_STEPS = 10  # few, because workers wait while a refit runs

_Start = tuple[float | np.ndarray, float, float]  # length-scale, signal variance, noise variance


def load_gpy() -> Any:
    """Import GPy on demand. Importing it takes seconds, and would silence warnings for the whole process."""
    with warnings.catch_warnings(action="ignore"):
        import GPy
    return GPy


def gpy_model(
    kernel: str, x: np.ndarray, y: np.ndarray, lengthscale: float | np.ndarray, variance: float, noise: float
) -> Any:
    """GPy's regression of `y` (n,) on `x` (n, D), with these hyperparameters and a prior mean of zero."""
    gpy = load_gpy()
    kernel_class = getattr(gpy.kern, KERNELS[kernel].gpy_name)
    covariance = kernel_class(x.shape[1], variance=variance, lengthscale=lengthscale, ARD=np.size(lengthscale) > 1)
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
    """Fit the hyperparameters that are not given. Returns the length-scales (D,), the variance and the noise.

    Parameters
    ----------
    x, y
        Points (n, D) in the unit cube, and their standardised results (n,).
    lengths
        The length-scales (D,), with NaN for those to fit. If none is given, all share one, as in the paper.
    variance, noise
        The signal variance and the noise variance, or None to fit them.
    warm
        An earlier fit to continue from, (D + 2,): the length-scales, the variance and the noise.
    """
    is_free = np.isnan(lengths)
    isotropic = bool(is_free.all())
    starts = _cold_starts(x.shape[1]) if warm is None else [_warm_start(warm, isotropic)]
    models = []
    for length_start, variance_start, noise_start in starts:
        if not isotropic:
            length_start = np.where(is_free, length_start, lengths)
        if variance is not None:
            variance_start = variance
        if noise is not None:
            noise_start = max(noise, _LEAST_NOISE)
        model = gpy_model(kernel, x, y, length_start, variance_start, noise_start)
        with warnings.catch_warnings(action="ignore"):
            _bound_or_fix(model.kern.variance, variance is None, VARIANCE_BOUNDS)
            _bound_or_fix(model.likelihood.variance, noise is None, NOISE_BOUNDS)
            for feature in range(np.size(length_start)):
                _bound_or_fix(model.kern.lengthscale[[feature]], is_free[feature], LENGTH_BOUNDS)
            model.optimize(max_iters=_COLD_STEPS if warm is None else _WARM_STEPS)
        models.append(model)

    # Rounded, so that two starts which reach the same peak tie, whatever the CPU.
    best = max(models, key=lambda model: round(float(model.log_likelihood()), 4))
    fitted_lengths = np.broadcast_to(best.kern.lengthscale.values, lengths.shape)
    return fitted_lengths, best.kern.variance.values.item(), best.likelihood.variance.values.item()


def _cold_starts(dimensions: int) -> list[_Start]:
    """Two fixed starts, because GPy's own random restarts would draw from NumPy's global generator."""
    typical_distance = np.sqrt(dimensions / 2)
    smooth_and_precise = (0.5 * typical_distance, 1.0, 0.01)
    rough_and_noisy = (0.2 * typical_distance, 1.0, 0.2)
    return [smooth_and_precise, rough_and_noisy]


def _warm_start(earlier: np.ndarray, isotropic: bool) -> _Start:
    dimensions = len(earlier) - 2
    bounds = np.array([LENGTH_BOUNDS] * dimensions + [VARIANCE_BOUNDS, NOISE_BOUNDS])
    lowest, highest = (bounds * _INSIDE_BOUNDS).T
    *lengths, variance, noise = np.clip(earlier, lowest, highest)
    return lengths[0] if isotropic else np.array(lengths), variance, noise


def _bound_or_fix(parameter: Any, is_free: bool, bounds: tuple[float, float]) -> None:
    if is_free:
        parameter.constrain_bounded(*bounds, warning=False)
    else:
        parameter.fix(warning=False)
