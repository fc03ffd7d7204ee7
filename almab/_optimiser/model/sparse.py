"""A sparse GP for long studies, whose cost grows only linearly with the number of readings.

This is the FITC approximation (Snelson and Ghahramani 2006). We write it as m pseudo-readings at the inducing
points, with correlated errors, which `Posterior` takes as it takes any other readings. The choice of inducing
points is our own: a pivoted Cholesky factorisation that starts among the best results.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from almab._optimiser.model.sizes import INDUCING_POINTS
from almab.core.kernels import Prior
from almab.core.posterior import chunks

_AMONG_THE_BEST = INDUCING_POINTS // 3  # so that the model stays sharp where the optimum is likely to be
_CONSIDERED = 4 * INDUCING_POINTS  # settings to choose them from; the cost is quadratic in these
_JITTER = 1e-7  # times the signal variance, so that close inducing points can be factorised
_LEAST_PRECISION = 1e-6  # keeps the error finite in a direction that the readings say nothing about


@dataclass(frozen=True)
class SparseGP:
    """n readings y, less their prior mean, say as much as the m pseudo-readings `weights @ y`."""

    inducing_points: np.ndarray  # (m, D)
    weights: np.ndarray  # (m, n)
    error_covariance: np.ndarray  # (m, m), of the pseudo-readings


def sparse_gp(prior: Prior, features: np.ndarray, error_variances: np.ndarray, merit: np.ndarray) -> SparseGP:
    """The approximation for readings at `features` (n, D), under a `prior` with one set of hyperparameters.

    `error_variances` (n,) come on top of the prior's noise. `merit` (n,) is larger for the better results.
    """
    variance = prior.variance.item()
    inducing = features[_inducing_rows(prior, features, merit)]
    jitter = _JITTER * variance * np.eye(len(inducing))
    factor = np.linalg.cholesky(prior.covariance(inducing, inducing)[0] + jitter)
    whitened = np.hstack(
        [solve_triangular(factor, prior.covariance(inducing, chunk)[0], lower=True) for chunk in chunks(features)]
    )

    # FITC treats what the inducing points leave unexplained of a reading as more noise.
    unexplained = np.maximum(variance - np.einsum("mn,mn->n", whitened, whitened), _JITTER * variance)
    weighted = whitened / (unexplained + prior.noise.item() + error_variances)

    # The pseudo-readings are the least-squares estimates of the response at the inducing points.
    precisions, directions = np.linalg.eigh(weighted @ whitened.T)
    basis = factor @ directions
    basis_over_precision = basis / np.maximum(precisions, _LEAST_PRECISION)
    weights = basis_over_precision @ directions.T @ weighted
    return SparseGP(inducing, weights, basis_over_precision @ basis.T + jitter)


def best_and_spread_rows(merit: np.ndarray, count: int) -> np.ndarray:
    """At most `count` rows: a quarter are those of most `merit`, and the rest are evenly spaced over all rows."""
    if len(merit) <= count:
        return np.arange(len(merit))
    best = np.argsort(-merit, kind="stable")[: count // 4]
    spread = np.linspace(0, len(merit) - 1, count * 3 // 4).astype(int)
    return np.union1d(best, spread)


def _inducing_rows(prior: Prior, features: np.ndarray, merit: np.ndarray) -> np.ndarray:
    """Take in turn the setting with most variance given those taken: first among the best results, then all."""
    best = np.argsort(-merit, kind="stable")[:INDUCING_POINTS]
    others = np.setdiff1d(best_and_spread_rows(merit, _CONSIDERED), best)
    rows = np.append(best, others)
    points = features[rows]
    covariance = prior.covariance(points, points)[0]
    negligible = 10 * _JITTER * prior.variance.item()

    variance_left = np.full(len(rows), prior.variance.item())
    factor = np.zeros((INDUCING_POINTS, len(rows)))
    taken = []
    for step in range(INDUCING_POINTS):
        offered = variance_left
        if step < _AMONG_THE_BEST and variance_left[: len(best)].max() > negligible:
            offered = variance_left[: len(best)]
        pivot = int(offered.round(11).argmax())  # near ties go to the first, whatever the CPU's rounding
        if variance_left[pivot] <= negligible:
            break
        factor[step] = (covariance[pivot] - factor[:step, pivot] @ factor[:step]) / np.sqrt(variance_left[pivot])
        variance_left -= factor[step] ** 2
        taken.append(pivot)
    return rows[taken]
