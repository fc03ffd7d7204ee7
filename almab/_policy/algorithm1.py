"""The options of the paper's Algorithm 1, and its step "KB candidate selection" within the chosen region.

One step of the algorithm is:

    posterior.observe(values)                  # UpdateGP; pending points are believed (Kriging Believer)
    region = bandit.select(available, rng)     # region-UCB arm selection, in `region_bandit`
    best, reward = pick(options, posterior, points_of_the_region, ...)
    bandit.record(region, reward)              # and the point goes to the worker that came free

Arrays are (R, S): R replicates by S points. A live study and the reproduction's 2,000 replicates both use `pick`.
"""

from dataclasses import dataclass

import numpy as np

from almab._checks import number, one_of, whole
from almab._policy import acquisition
from almab._surrogate.kernels import squared_distances
from almab._surrogate.posterior import Belief, Posterior, chunks

VARIANCE_ACQUISITIONS = ("max_variance", "ipv")  # their scores are in the response's units squared
_LEAST_SD = 1e-12  # times the prior's; expected improvement divides by the standard deviation


@dataclass(frozen=True)
class Paper:
    """The paper's Algorithm 1, with its options. Pass it to a study as `method`.

    A bandit chooses one of several equal regions of the space, and an acquisition function chooses the point
    within it. ``method="paper"`` is short for ``method=Paper()``.

    Parameters
    ----------
    acquisition : {"ucb", "ei", "max_variance", "thompson", "ipv"}, optional
        What scores the points: the upper confidence bound, expected improvement, the posterior variance,
        Thompson sampling, or the fall in integrated posterior variance. The default is "ucb", or "max_variance"
        if the goal is "map".
    beta : float or "schedule", default 2.0
        The upper confidence bound is ``mean + sqrt(beta) * sd``, so a larger beta explores more. "schedule"
        gives the growing beta of Srinivas et al. (2010).
    regions : int, optional
        The number of regions. The default is one for each worker.
    partition : {"grid", "kmeans"}, default "grid"
        Whether the regions are boxes or clusters.
    bandit : {"ucb1", "thompson", "random"}, default "ucb1"
        The rule that chooses the region.
    shrink : float, default 1.0
        The paper's epsilon, from 0 to 1. It multiplies the standard deviation at pending points, on top of
        Kriging Believer; 1 turns it off.
    distance_bonus : float, default 0.0
        The paper's diversity bonus. It is added to a point's score for each unit of distance from the nearest
        pending point, where the range of a factor is one unit.

    Examples
    --------
    A region that has not been tried goes first, so four runs that follow the first results visit all four.

    >>> import almab
    >>> import pandas as pd
    >>> method = almab.Paper(acquisition="ei", regions=4)
    >>> gp = almab.GP(lengthscale=2, variance=1, noise_sd=0.1)
    >>> study = almab.Study({"dose": almab.Real(0, 8)}, method=method, surrogate=gp)
    >>> trial = study.add({"dose": 3}, 0.6)
    >>> runs = pd.DataFrame([trial.params for trial in study.ask_batch(4)])
    >>> study.regions(runs).tolist()
    [0, 1, 2, 3]
    """

    acquisition: str | None = None
    beta: float | str = 2.0
    regions: int | None = None
    partition: str = "grid"
    bandit: str = "ucb1"
    shrink: float = 1.0
    distance_bonus: float = 0.0

    def __post_init__(self) -> None:
        one_of("acquisition", self.acquisition, (None, "ucb", "ei", "max_variance", "thompson", "ipv"))
        one_of("partition", self.partition, ("grid", "kmeans"))
        one_of("bandit", self.bandit, ("ucb1", "thompson", "random"))
        if self.beta != "schedule":
            number("beta", self.beta, least=0)
        if self.regions is not None:
            object.__setattr__(self, "regions", whole("regions", self.regions, least=1))
        if number("shrink", self.shrink, least=0) > 1:
            raise ValueError(f"shrink must lie between 0 and 1, not {self.shrink}.")
        number("distance_bonus", self.distance_bonus, least=0)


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
