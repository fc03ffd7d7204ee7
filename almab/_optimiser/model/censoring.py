"""Censored readings, such as "below the detection limit", by expectation propagation (Minka 2001).

Expectation propagation replaces each bound by a Gaussian "site": an ordinary reading, with a value and an added
variance, that moves the posterior as the bound would. The rest of the surrogate then needs no special case.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import erfcx

from almab._optimiser.model.guards import NUGGET, ROUNDING

# All sites are updated at once, which is quick in NumPy, but overshoots unless each takes only part of its step.
_STEP = 0.6
_MOST_SWEEPS = 40
_SETTLED = 0.02  # posterior standard deviations; a sweep that would move no mean further is the last

# These limits keep rounding errors from making a variance negative or infinite.
_Z_RANGE = (-30, 8)


def equivalent_readings(
    gram: np.ndarray, values: np.ndarray, censoring: np.ndarray, prior_mean: float
) -> tuple[np.ndarray, np.ndarray]:
    """The values (n,) and added variances (n,) of ordinary readings that say the same as these.

    `gram` (n, n) is the readings' prior covariance, noise included. `censoring` (n,) is +1 where the truth is
    at least the value, and -1 where it is at most the value. Where it is 0, the reading is returned as it is.
    """
    censored = np.flatnonzero(censoring)
    exact = np.flatnonzero(censoring == 0)

    # The distribution of the censored readings, given the exact ones.
    weights = np.linalg.solve(gram[np.ix_(exact, exact)], gram[np.ix_(exact, censored)])
    mean = prior_mean + (values[exact] - prior_mean) @ weights
    covariance = gram[np.ix_(censored, censored)] - gram[np.ix_(censored, exact)] @ weights

    precision, shift = _sites(covariance, values[censored] - mean, censoring[censored])
    equivalent_values = values.copy()
    equivalent_values[censored] = mean + shift / precision
    added_variances = np.zeros(len(values))
    added_variances[censored] = 1 / precision
    return equivalent_values, added_variances


def _sites(covariance: np.ndarray, bounds: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each site's precision, and its "shift", which is its precision times its mean. The prior mean is zero."""
    precision = np.zeros(len(bounds))
    shift = np.zeros(len(bounds))
    for _ in range(_MOST_SWEEPS):
        # The posterior under the present sites, in a form that stays stable when a precision is zero.
        root = np.sqrt(precision)
        factor = np.linalg.cholesky(np.eye(len(bounds)) + root[:, None] * covariance * root)
        whitened = solve_triangular(factor, root[:, None] * covariance, lower=True, check_finite=False)
        variance = np.maximum(covariance.diagonal() - (whitened**2).sum(0), ROUNDING)
        mean = covariance @ shift - (whitened @ shift) @ whitened

        # A cavity is a reading's distribution without its own site.
        cavity_variance = 1 / np.maximum(1 / variance - precision, NUGGET)
        cavity_mean = cavity_variance * (mean / variance - shift)

        # The new site gives the cavity the moments that it has when it is cut off at the bound.
        cut_mean, cut_variance = _truncated_moments(cavity_mean, cavity_variance, bounds, sides)
        new_precision = np.maximum(1 / cut_variance - 1 / cavity_variance, NUGGET)
        new_shift = cut_mean * (1 / cavity_variance + new_precision) - cavity_mean / cavity_variance
        if (np.abs(cut_mean - mean) < _SETTLED * np.sqrt(variance)).all():
            return new_precision, new_shift
        precision += _STEP * (new_precision - precision)
        shift += _STEP * (new_shift - shift)
    return precision, shift


def _truncated_moments(
    mean: np.ndarray, variance: np.ndarray, bounds: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the part of each normal distribution above its bound (side +1) or below (-1)."""
    sd = np.sqrt(variance)
    z = np.clip(sides * (mean - bounds) / sd, *_Z_RANGE)
    inverse_mills_ratio = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
    cut_mean = mean + sides * sd * inverse_mills_ratio
    cut_variance = variance * (1 - inverse_mills_ratio * (inverse_mills_ratio + z))
    return cut_mean, cut_variance
