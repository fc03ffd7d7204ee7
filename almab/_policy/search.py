"""How `auto` values and refines candidate points, for one replicate."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from almab._surrogate.kernels import correlation_and_slope
from almab._surrogate.posterior import Posterior

# (mean, sd) -> score, d(score)/d(mean), d(score)/d(sd)
Score = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
_SURPRISES = np.linspace(-4, 4, 33)  # a reading's distance from its prediction, in standard deviations
_WEIGHTS = np.exp(-(_SURPRISES**2) / 2) / np.exp(-(_SURPRISES**2) / 2).sum()


def score_and_gradient(posterior: Posterior, score: Score, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a few `points` (S, D)."""
    prior, inverse = posterior.prior, posterior.inverse_factor[0]
    variance, length = prior.variance.item(), prior.lengthscale[0]
    offsets = (points[:, None] - posterior.sent) / length
    shape, slope = correlation_and_slope(prior.kernel, np.einsum("snd,snd->sn", offsets, offsets))
    whitened, innovations = variance * shape @ inverse.T, posterior.innovations[0, 0]
    sd = np.sqrt(np.maximum(variance - np.einsum("sn,sn->s", whitened, whitened), 1e-14 * variance))
    value, by_mean, by_sd = score(posterior.prior_mean.item() + whitened @ innovations, sd)
    by_covariance = (by_mean[:, None] * innovations - (by_sd / sd)[:, None] * whitened) @ inverse
    return value, np.einsum("sn,snd->sd", by_covariance * slope, offsets) * (-variance / length)


def climb(
    posterior: Posterior, score: Score, starts: np.ndarray, movable: np.ndarray, tolerance: float
) -> np.ndarray:
    """Follow the gradient from each start at once. Returns the `movable` features, (S, movable)."""
    points = starts.copy()
    # Steps are measured in a tenth of a length-scale, which evens out the curvature.
    stride = np.tile(0.1 * np.minimum(posterior.prior.lengthscale[0, 0, movable], 1), len(starts))

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        points[:, movable] = (flat * stride).reshape(len(starts), -1)
        value, gradient = score_and_gradient(posterior, score, points)
        return -value.sum(), -gradient[:, movable].ravel() * stride

    bounds = np.column_stack([0 * stride, 1 / stride])
    options = {"maxfun": round(-6 * np.log10(tolerance)), "ftol": tolerance, "gtol": 0}
    found = minimize(
        cost, starts[:, movable].ravel() / stride, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return (found.x * stride).reshape(len(starts), -1)


def knowledge_gradient(posterior: Posterior, points: np.ndarray) -> np.ndarray:
    """The expected rise in the best posterior mean among `points` (S, D), from one reading at each."""
    belief = posterior.at(points[None])
    shift = posterior.covariance(belief, belief)[0] / np.sqrt(belief.variance + posterior.prior.noise).T
    return _WEIGHTS @ (belief.mean[0] - belief.mean.max() + _SURPRISES[:, None, None] * shift).max(2)
