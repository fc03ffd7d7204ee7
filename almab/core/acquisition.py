"""The paper's acquisition functions (section 2.2), which score candidate points. A larger score is better.

Arrays are (R, S): R replicates by S points. Max-Variance (equation 8) needs no function here, since it is the
posterior variance itself.
"""

import numpy as np
from scipy.special import erfcx

from almab.core.posterior import Belief, Posterior

_TIE = 1e-9  # scores this close, relative to their scale, may differ only by rounding
_DRAW_JITTER = 1e-8  # times the signal variance, so that the covariance of close points can be factorised

# Limits that keep the logarithm of expected improvement finite in the far tails.
_LOWEST_Z = -1e4
_LEAST_TAIL = 1e-12
NEGLIGIBLE_Z = 30  # the normal density is below 1e-195 beyond this


def first_best(scores: np.ndarray, scale: float | np.ndarray = 1.0) -> np.ndarray:
    """The argmax along the last axis. Near ties go to the first, so that the CPU's rounding cannot decide."""
    near_best = scores >= scores.max(-1, keepdims=True) - _TIE * scale
    return near_best.argmax(-1)


def upper_confidence_bound(mean: np.ndarray, sd: np.ndarray, beta: float) -> np.ndarray:
    """Equation 6."""
    return mean + np.sqrt(beta) * sd


def scheduled_beta(candidates: int, step: int, delta: float = 0.1) -> float:
    """The growing beta of Srinivas et al. (2010), theorem 1, whose regret bound fails with probability `delta`."""
    return float(2 * np.log(candidates * step**2 * np.pi**2 / (6 * delta)))


def log_expected_improvement(gap: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The logarithm of equation 7, where `gap` is the mean less the value to beat.

    It stays finite far into the tail, where expected improvement itself is rounded to zero.
    """
    z = np.maximum(gap / sd, _LOWEST_Z)
    distance = np.abs(z)
    # With sd = 1, the expected improvement at -|z| is tail * exp(-z² / 2), and that at +|z| is |z| more.
    mills_term = distance * np.sqrt(np.pi / 2) * erfcx(distance / np.sqrt(2))
    tail = np.maximum(1 - mills_term, _LEAST_TAIL) / np.sqrt(2 * np.pi)
    if_behind = np.log(sd * tail) - 0.5 * z**2
    if_ahead = np.log(sd * (distance + tail * np.exp(-0.5 * np.minimum(distance, NEGLIGIBLE_Z) ** 2)))
    return np.where(z > 0, if_ahead, if_behind)


def joint_draw(posterior: Posterior, belief: Belief, rng: np.random.Generator) -> np.ndarray:
    """One draw of the whole response over the belief's points, for Thompson sampling."""
    covariance = posterior.covariance(belief, belief)
    diagonal = np.arange(covariance.shape[1])
    covariance[:, diagonal, diagonal] += _DRAW_JITTER * posterior.prior.variance
    deviation = np.linalg.cholesky(covariance) @ rng.standard_normal((*belief.mean.shape, 1))
    return belief.mean + deviation[..., 0]


def variance_reduction(posterior: Posterior, belief: Belief, reference: Belief) -> np.ndarray:
    """How much one reading at each point would lower the integrated posterior variance (IPV).

    The IPV is the mean of the variance over the `reference` points.
    """
    covariance = posterior.covariance(belief, reference)
    mean_squared_covariance = np.einsum("rsa,rsa->rs", covariance, covariance) / covariance.shape[2]
    return mean_squared_covariance / (belief.variance + posterior.prior.noise)
