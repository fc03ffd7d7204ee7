"""Sequential D-optimal design, locally optimal at the current estimates of a parametric model.

The model's form is the true one, as in the paper. Its parameters start from a neutral guess; a
wide prior about that guess keeps the fit defined while there are fewer readings than parameters.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from almab._policy.acquisition import first_best
from almab.paper.methods.engine import Chooser, Method, Plan
from almab.paper.problems.definitions import Setup

# (parameters (R, P), points (R or 1, S, D)) -> response (R, S) and its Jacobian (R, S, P)
Model = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def gaussian_peak(theta: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Parameters: base, height, two centres, two log sharpnesses."""
    offset, sharpness = x - theta[:, None, 2:4], np.exp(theta[:, None, 4:6])
    bump = np.exp(-(sharpness * offset**2).sum(2, keepdims=True))
    peak = theta[:, None, 1:2] * bump
    parts = [np.ones_like(bump), bump, 2 * peak * sharpness * offset, -peak * sharpness * offset**2]
    return theta[:, :1] + peak[..., 0], np.concatenate(parts, axis=2)


def two_logistics(theta: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Efficacy less half the toxicity. Parameters: their midpoints, then their log slopes."""
    slope, weight = np.exp(theta[:, None, 2:]), np.array([1, -0.5])
    logit = slope * (x - theta[:, None, :2])
    chance = expit(logit)
    change = weight * chance * (1 - chance)
    return chance @ weight, np.concatenate([-change * slope, change * logit], axis=2)


def d_optimal(model: Model, guess: ArrayLike, guess_sd: ArrayLike) -> Method:
    return partial(_start, model, np.array(guess, float), np.array(guess_sd, float))


def _start(
    model: Model, guess: np.ndarray, guess_sd: np.ndarray, setup: Setup, plan: Plan, rng: np.random.Generator
) -> Chooser:
    assert setup.prior is not None
    noise, estimates = setup.prior.noise.item(), [guess[None]]

    def misfit(theta: np.ndarray, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.nansum((values - model(theta, x)[0]) ** 2, axis=1) / noise + (
            ((theta - guess) / guess_sd) ** 2
        ).sum(1)

    def information(jacobian: np.ndarray) -> np.ndarray:
        return jacobian.swapaxes(1, 2) @ jacobian / noise + np.diag(guess_sd**-2.0)

    def choose(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        x, theta = setup.features[chosen], np.broadcast_to(estimates.pop(), (len(chosen), len(guess)))
        for length in (1, 0.5, 1, 0.25, 1, 0.5):  # Gauss-Newton; a step that fits worse is not taken
            fitted, jacobian = model(theta, x)
            pull = (np.nan_to_num(values - fitted)[:, None] @ jacobian)[:, 0] / noise - (
                theta - guess
            ) / guess_sd**2
            step = np.linalg.solve(information(jacobian), pull[..., None])[..., 0]
            trial = theta + length * np.clip(step, -guess_sd, guess_sd)
            theta = np.where((misfit(trial, x, values) < misfit(theta, x, values) - 1e-9)[:, None], trial, theta)
        estimates.append(theta)
        # One more point multiplies the determinant by 1 + g' M^-1 g.
        gradients = model(theta, setup.features[None])[1]
        return first_best((gradients @ np.linalg.inv(information(model(theta, x)[1])) * gradients).sum(2) / noise)

    return choose
