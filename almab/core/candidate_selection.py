"""Algorithm 1's step "KB candidate selection": the best point of the chosen region, and the region's reward.

Arrays are (R, S): R replicates by S points. A single run and the reproduction's 2,000 replicates both use `pick`.
"""

import numpy as np

from almab.core import acquisition
from almab.core.kernels import squared_distances
from almab.core.options import Paper
from almab.core.posterior import Belief, Posterior, chunks

VARIANCE_ACQUISITIONS = ("max_variance", "ipv")  # their scores are in the response's units squared
_LEAST_SD = 1e-12  # times the prior's; expected improvement divides by the standard deviation


def pick(
    options: Paper,
    posterior: Posterior,
    points: np.ndarray,
    eligible: np.ndarray,
    rng: np.random.Generator,
    candidates: int,
    reference: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The position (R,) of the best point, and the reward (R,) that it earns its region.

    The reward is equation 9, the variance that a reading would remove at that point. We divide it by the signal
    variance, so that it lies between 0 and 1 as UCB-1 requires.

    Parameters
    ----------
    points, eligible
        The points to score (R or 1, S, D), and which of them may be chosen (R, S).
    candidates
        The number of candidates in the whole space, for the schedule of beta.
    reference
        The points over which "ipv" averages the variance; by default, `points`.
    """
    reference_belief = None
    if options.acquisition == "ipv":
        reference_belief = posterior.at(points if reference is None else reference)
    scores, variances = [], []
    for chunk in chunks(points):
        belief = posterior.at(chunk)
        shrink, bonus = _shrink_and_bonus(options, posterior, chunk)
        scores.append(_score(options, posterior, belief, shrink, rng, candidates, reference_belief) + bonus)
        variances.append(belief.variance)

    prior = posterior.prior
    score_scale = prior.variance if options.acquisition in VARIANCE_ACQUISITIONS else np.sqrt(prior.variance)
    best = acquisition.first_best(np.where(eligible, np.hstack(scores), -np.inf), score_scale)
    variance = np.take_along_axis(np.hstack(variances), best[:, None], 1)
    variance_removed = variance**2 / (variance + prior.noise)
    return best, (variance_removed / prior.variance)[:, 0]


def _score(
    options: Paper,
    posterior: Posterior,
    belief: Belief,
    shrink: float | np.ndarray,
    rng: np.random.Generator,
    candidates: int,
    reference: Belief | None,
) -> np.ndarray:
    """The acquisition function at the belief's points, with their standard deviations multiplied by `shrink`."""
    sd = np.sqrt(belief.variance) * shrink
    if options.acquisition == "max_variance":
        return sd**2
    if options.acquisition == "ipv":
        assert reference is not None
        return acquisition.variance_reduction(posterior, belief, reference) * shrink**2
    if options.acquisition == "thompson":
        deviation = acquisition.joint_draw(posterior, belief, rng) - belief.mean
        return belief.mean + deviation * shrink
    if options.acquisition == "ei":
        gap = belief.mean - _incumbent(posterior)
        least_sd = _LEAST_SD * np.sqrt(posterior.prior.variance)
        return np.exp(acquisition.log_expected_improvement(gap, sd + least_sd))
    beta = options.beta
    if isinstance(beta, str):
        beta = acquisition.scheduled_beta(candidates, step=posterior.n + 1)
    return acquisition.upper_confidence_bound(belief.mean, sd, beta)


def _incumbent(posterior: Posterior) -> np.ndarray:
    """The best result so far, (R, 1), or the prior mean while there is none."""
    best = np.where(posterior.pending, -np.inf, posterior.values).max(1, keepdims=True, initial=-np.inf)
    return np.where(np.isinf(best), posterior.prior_mean, best)


def _shrink_and_bonus(
    options: Paper, posterior: Posterior, points: np.ndarray
) -> tuple[float | np.ndarray, float | np.ndarray]:
    """Algorithm 1's two ways to keep a point apart from the pending ones: the epsilon shrink and the bonus."""
    is_wanted = options.shrink < 1 or options.distance_bonus > 0
    if not (is_wanted and posterior.pending.any()):
        return 1.0, 0.0
    positions, is_pending = posterior.pending_positions()
    replicate = np.arange(len(positions))[:, None]
    squared = squared_distances(posterior.sent[replicate, positions], points)
    to_nearest = np.where(is_pending[..., None], squared, np.inf).min(1)  # infinite if nothing is pending
    to_nearest = to_nearest.round(12)  # so that a pending point is at exactly 0 from itself
    shrink = np.where(to_nearest == 0, options.shrink, 1)
    bonus = options.distance_bonus * np.sqrt(np.where(np.isinf(to_nearest), 0, to_nearest))
    return shrink, bonus
