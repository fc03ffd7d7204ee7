"""Scores for candidate points: larger is better. Shapes are those of `_posterior`."""

import numpy as np
from scipy.special import erfcx, ndtr

from almab._surrogate.posterior import Belief, Posterior

_ROOT_TWO_PI = np.sqrt(2 * np.pi)


def first_best(scores: np.ndarray, scale: float | np.ndarray = 1.0) -> np.ndarray:
    """Argmax along the last axis. Near ties go to the first, whatever the CPU's rounding."""
    return (scores >= scores.max(-1, keepdims=True) - 1e-9 * scale).argmax(-1)


def upper_confidence_bound(mean: np.ndarray, sd: np.ndarray, beta: float) -> np.ndarray:
    return mean + np.sqrt(beta) * sd


def scheduled_beta(candidates: int, step: int, delta: float = 0.1) -> float:
    """Srinivas et al. (2010), theorem 1."""
    return float(2 * np.log(candidates * step**2 * np.pi**2 / (6 * delta)))


def log_expected_improvement(gap: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log E[max(gap + sd Z, 0)], finite far into the tail, and its derivatives by gap and by sd."""
    z = np.maximum(gap / sd, -1e4)
    tail = np.minimum(z, 0)
    mills = np.sqrt(np.pi / 2) * erfcx(-tail / np.sqrt(2))
    # Below zero, the density is factored out of all three terms.
    density = np.where(z > 0, np.exp(-0.5 * np.clip(z, 0, 30) ** 2) / _ROOT_TWO_PI, 1)
    probability = np.where(z > 0, ndtr(z), mills)
    unit = np.maximum(density + z * probability, 1e-12)
    value = np.log(unit * sd) - np.where(z > 0, 0, 0.5 * tail**2 + np.log(_ROOT_TWO_PI))
    return value, probability / (unit * sd), density / (unit * sd)


def joint_draw(posterior: Posterior, belief: Belief, rng: np.random.Generator) -> np.ndarray:
    """One draw of the whole response over the belief's points, for Thompson sampling."""
    covariance = posterior.covariance(belief, belief)
    diagonal = np.arange(covariance.shape[1])
    covariance[:, diagonal, diagonal] += 1e-8 * posterior.prior.variance
    return belief.mean + (np.linalg.cholesky(covariance) @ rng.standard_normal((*belief.mean.shape, 1)))[..., 0]


def variance_reduction(posterior: Posterior, belief: Belief, reference: Belief) -> np.ndarray:
    """How much one reading at each point would lower the mean variance over `reference`."""
    covariance = posterior.covariance(belief, reference)
    total = np.einsum("rsa,rsa->rs", covariance, covariance)
    return total / covariance.shape[2] / (belief.variance + posterior.prior.noise)
