"""Sequential D-optimal design, which is locally optimal at the current estimates of a parametric model.

The model has the true form of the response, as in the paper. Its P parameters start from a neutral guess, and
a wide normal prior about that guess keeps the fit defined while there are fewer readings than parameters.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from almab.core.acquisition import first_best
from almab.paper.methods.engine import Method, Plan
from almab.paper.problems.definitions import Setup

# A model takes parameters (R, P) and points (R or 1, S, D). It returns the response (R, S) and its Jacobian
# with respect to the parameters (R, S, P).
Model = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# All replicates take the same Gauss-Newton steps, so short ones among the full ones stand in for a line search.
_STEP_LENGTHS = (1, 0.5, 1, 0.25, 1, 0.5)
_LEAST_IMPROVEMENT = 1e-9  # A smaller gain in the misfit could be rounding, which differs between machines.


def gaussian_peak(theta: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Model P1. The parameters are the base, the height, two centres and two log sharpnesses."""
    base = theta[:, :1]
    height = theta[:, None, 1:2]
    offset = x - theta[:, None, 2:4]
    sharpness = np.exp(theta[:, None, 4:6])
    bump = np.exp(-(sharpness * offset**2).sum(axis=2, keepdims=True))
    peak = height * bump

    by_centre = 2 * peak * sharpness * offset
    by_log_sharpness = -peak * sharpness * offset**2
    jacobian = np.concatenate([np.ones_like(bump), bump, by_centre, by_log_sharpness], axis=2)
    return base + peak[..., 0], jacobian


def two_logistics(theta: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Model P2, efficacy less half the toxicity. The parameters are their midpoints and then their log slopes."""
    weights = np.array([1, -0.5])
    midpoint = theta[:, None, :2]
    slope = np.exp(theta[:, None, 2:])
    logit = slope * (x - midpoint)
    probability = expit(logit)

    by_logit = weights * probability * (1 - probability)
    jacobian = np.concatenate([-by_logit * slope, by_logit * logit], axis=2)
    return probability @ weights, jacobian


def d_optimal(model: Model, guess: ArrayLike, guess_sd: ArrayLike) -> Method:
    """Make the method for `model`, whose parameters have a normal prior of mean `guess` and sd `guess_sd`."""
    return partial(_LocalEstimates, model, np.array(guess, float), np.array(guess_sd, float))


class _LocalEstimates:
    """The parameter estimates of one block of replicates, and the choice that follows from them."""

    def __init__(
        self,
        model: Model,
        guess: np.ndarray,
        guess_sd: np.ndarray,
        setup: Setup,
        plan: Plan,
        rng: np.random.Generator,
    ) -> None:
        assert setup.prior is not None
        self.model = model
        self.guess = guess
        self.guess_sd = guess_sd
        self.candidates = setup.features
        self.noise_variance = setup.prior.noise.item()
        self.estimates = guess[None]

    def __call__(self, chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        points = self.candidates[chosen]
        self.estimates = self._fit(points, values)
        _, jacobian = self.model(self.estimates, points)
        covariance = np.linalg.inv(self._information(jacobian))
        # A point with the gradient g multiplies the information's determinant by 1 + g' covariance g / noise.
        _, gradients = self.model(self.estimates, self.candidates[None])
        gain = (gradients @ covariance * gradients).sum(axis=2) / self.noise_variance
        return first_best(gain)

    def _fit(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Move the estimates (R, P) towards the posterior mode. A step that fits worse is not taken."""
        theta = np.broadcast_to(self.estimates, (len(points), len(self.guess)))
        for length in _STEP_LENGTHS:
            fitted, jacobian = self.model(theta, points)
            residuals = np.nan_to_num(values - fitted)  # A pending point has no residual.
            likelihood_gradient = (residuals[:, None] @ jacobian)[:, 0] / self.noise_variance
            gradient = likelihood_gradient - (theta - self.guess) / self.guess_sd**2
            step = np.linalg.solve(self._information(jacobian), gradient[..., None])[..., 0]

            proposal = theta + length * np.clip(step, -self.guess_sd, self.guess_sd)
            to_beat = self._misfit(theta, points, values) - _LEAST_IMPROVEMENT
            improves = self._misfit(proposal, points, values) < to_beat
            theta = np.where(improves[:, None], proposal, theta)
        return theta

    def _misfit(self, theta: np.ndarray, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return twice the negative log posterior, up to a constant. The shape is (R,)."""
        fitted, _ = self.model(theta, points)
        from_readings = np.nansum((values - fitted) ** 2, axis=1) / self.noise_variance
        from_prior = (((theta - self.guess) / self.guess_sd) ** 2).sum(axis=1)
        return from_readings + from_prior

    def _information(self, jacobian: np.ndarray) -> np.ndarray:
        """Return the Fisher information plus the prior's precision. The shape is (R, P, P)."""
        return jacobian.swapaxes(1, 2) @ jacobian / self.noise_variance + np.diag(self.guess_sd**-2.0)
