"""Scores for candidate points: larger is better. Shapes are those of `_posterior`."""

import numpy as np
from scipy.special import erfcx, ndtr

from almab._surrogate.posterior import Belief, Posterior

_ROOT_TWO_PI = np.sqrt(2 * np.pi)
_SURPRISES = np.linspace(-4, 4, 21)  # a reading's distance from its prediction, in standard deviations
_WEIGHTS = np.exp(-(_SURPRISES**2) / 2) / np.exp(-(_SURPRISES**2) / 2).sum()


def first_best(scores: np.ndarray, scale: float | np.ndarray = 1.0) -> np.ndarray:
    """Argmax along the last axis. Near ties go to the first, whatever the CPU's rounding."""
    return (scores >= scores.max(-1, keepdims=True) - 1e-9 * scale).argmax(-1)


def upper_confidence_bound(mean: np.ndarray, sd: np.ndarray, beta: float) -> np.ndarray:
    return mean + np.sqrt(beta) * sd


def scheduled_beta(candidates: int, step: int, delta: float = 0.1) -> float:
    """Srinivas et al. (2010), theorem 1."""
    return float(2 * np.log(candidates * step**2 * np.pi**2 / (6 * delta)))


def log_expected_improvement(gap: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """log E[max(gap + sd Z, 0)], finite far into the tail."""
    z = np.maximum(gap / sd, -1e4)
    size = np.abs(z)
    # That of -|z|, with the density factored out; the other side follows by symmetry.
    tail = np.maximum(1 - size * np.sqrt(np.pi / 2) * erfcx(size / np.sqrt(2)), 1e-12) / _ROOT_TWO_PI
    return np.where(
        z > 0,
        np.log(sd * (size + tail * np.exp(-0.5 * np.minimum(size, 30) ** 2))),
        np.log(sd * tail) - 0.5 * z**2,
    )


def expected_improvement(gap: np.ndarray, sd: np.ndarray) -> np.ndarray:
    z = np.maximum(gap / sd, -30)
    return np.maximum(sd * (z * ndtr(z) + np.exp(-0.5 * np.minimum(z, 30) ** 2) / _ROOT_TWO_PI), 0)


def knowledge_gradient(posterior: Posterior, points: np.ndarray) -> np.ndarray:
    """(R, S): the expected rise in the best posterior mean among `points` (S, D), from one reading at each."""
    belief = posterior.at(points[None])
    shift = posterior.covariance(belief, belief) / np.sqrt(belief.variance + posterior.prior.noise)[:, None]
    behind = (belief.mean - belief.mean.max(1, keepdims=True))[..., None]
    return sum(
        weight * (behind + surprise * shift).max(1) for surprise, weight in zip(_SURPRISES, _WEIGHTS, strict=True)
    )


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
