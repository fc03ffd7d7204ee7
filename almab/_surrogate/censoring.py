"""Censored readings, such as "below the detection limit", by expectation propagation (Minka 2001).

Expectation propagation replaces each bound by a Gaussian "site": an ordinary reading, with a value and an added
variance, that moves the posterior as the bound would. The rest of the surrogate then needs no special case.
"""

import numpy as np
from scipy.special import erfcx

_SWEEPS = 4  # over all the sites; a fixed number, so that no stopping rule can depend on the CPU

# These floors and limits keep rounding errors from making a variance negative or infinite.
_LEAST_VARIANCE = 1e-12
_LEAST_CAVITY_PRECISION = 1e-9
_LEAST_SITE_PRECISION = 1e-8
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

    # Each site is held as its precision, and its "shift", which is its precision times its mean.
    site_precision = np.zeros(len(censored))
    site_shift = np.zeros(len(censored))
    for _ in range(_SWEEPS):
        for site, row in enumerate(censored):
            # The cavity is this reading's distribution without its own site.
            variance = max(covariance[site, site], _LEAST_VARIANCE)
            cavity_variance = 1 / max(1 / variance - site_precision[site], _LEAST_CAVITY_PRECISION)
            cavity_mean = cavity_variance * (mean[site] / variance - site_shift[site])

            # The new site gives the cavity the moments that it has when it is cut off at the bound.
            cut_mean, cut_variance = _truncated_moments(cavity_mean, cavity_variance, values[row], censoring[row])
            precision = max(1 / cut_variance - 1 / cavity_variance, _LEAST_SITE_PRECISION)
            shift = cut_mean * (1 / cavity_variance + precision) - cavity_mean / cavity_variance

            # A rank-one update passes the change on to the other censored readings.
            change = precision - site_precision[site]
            column = covariance[:, site].copy()
            mean += column * (shift - site_shift[site] - change * mean[site]) / (1 + change * variance)
            covariance -= np.outer(column, column) * change / (1 + change * variance)
            site_precision[site] = precision
            site_shift[site] = shift

    equivalent_values = values.copy()
    equivalent_values[censored] = site_shift / site_precision
    added_variances = np.zeros(len(values))
    added_variances[censored] = 1 / site_precision
    return equivalent_values, added_variances


def _truncated_moments(mean: float, variance: float, bound: float, side: float) -> tuple[float, float]:
    """The mean and variance of the part of a normal distribution above `bound` (side +1) or below it (-1)."""
    sd = np.sqrt(variance)
    z = np.clip(side * (mean - bound) / sd, *_Z_RANGE)
    inverse_mills_ratio = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
    cut_mean = mean + side * sd * inverse_mills_ratio
    cut_variance = variance * (1 - inverse_mills_ratio * (inverse_mills_ratio + z))
    return cut_mean, cut_variance
