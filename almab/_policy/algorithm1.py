"""The paper's rule for picking a point within a region, on arrays with a replicate axis."""

from dataclasses import dataclass

import numpy as np

from almab._checks import number, one_of, whole
from almab._policy import acquisition
from almab._surrogate.kernels import squared_distances
from almab._surrogate.posterior import Belief, Posterior, pieces


@dataclass(frozen=True)
class Paper:
    """Algorithm 1 with options; pass it as `method`. `method="paper"` uses the defaults.

    acquisition: "ucb", "ei", "max_variance", "thompson" or "ipv". None is "ucb", or "max_variance" for a map.
    beta: UCB's weight on the variance, or "schedule" for the growing weight of Srinivas et al.
    regions: how many; None is one per worker.
    partition: "grid" or "kmeans".
    bandit: "ucb1", "thompson" or "random".
    shrink: multiplies the standard deviation at pending points, on top of Kriging Believer.
    distance_bonus: added to the score per unit of distance, in ranges, from the nearest pending point.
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
    """The position of the best of the `eligible` (R, S) `points`, and the reward of its region.

    `candidates` is the size of the whole space, for the beta schedule. IPV is averaged over
    `reference`, which defaults to `points`.
    """
    over = posterior.at(points if reference is None else reference) if options.acquisition == "ipv" else None
    scores, variances = [], []
    for belief in map(posterior.at, pieces(points)):
        scores.append(_score(options, posterior, belief, rng, candidates, over))
        variances.append(belief.variance)
    prior = posterior.prior
    scale = prior.variance if options.acquisition in ("max_variance", "ipv") else np.sqrt(prior.variance)
    best = acquisition.first_best(np.where(eligible, np.hstack(scores), -np.inf), scale)
    variance = np.take_along_axis(np.hstack(variances), best[:, None], 1)
    return best, (variance**2 / (variance + prior.noise) / prior.variance)[:, 0]


def _score(
    options: Paper,
    posterior: Posterior,
    belief: Belief,
    rng: np.random.Generator,
    candidates: int,
    over: Belief | None,
) -> np.ndarray:
    shrink: float | np.ndarray = 1.0
    bonus: float | np.ndarray = 0.0
    if (options.shrink < 1 or options.distance_bonus) and posterior.pending.any():
        rows = np.arange(len(posterior.pending))[:, None]
        first = np.argsort(~posterior.pending, axis=1, kind="stable")[:, : posterior.pending.sum(1).max()]
        squared = squared_distances(posterior.sent[rows, first], belief.points)
        nearest = np.where(posterior.pending[rows, first, None], squared, np.inf).min(1).round(12)
        shrink = np.where(nearest == 0, options.shrink, 1)
        bonus = options.distance_bonus * np.sqrt(np.where(np.isinf(nearest), 0, nearest))
    sd = np.sqrt(belief.variance) * shrink
    if over is not None:
        score = acquisition.variance_reduction(posterior, belief, over) * shrink**2
    elif options.acquisition == "thompson":
        score = belief.mean + (acquisition.joint_draw(posterior, belief, rng) - belief.mean) * shrink
    elif options.acquisition == "max_variance":
        score = sd**2
    elif options.acquisition == "ei":
        best = np.where(posterior.pending, -np.inf, posterior.values).max(1, keepdims=True, initial=-np.inf)
        gap = belief.mean - np.where(np.isinf(best), posterior.prior_mean, best)
        score = np.exp(acquisition.log_expected_improvement(gap, sd + 1e-12 * np.sqrt(posterior.prior.variance)))
    else:
        scheduled = acquisition.scheduled_beta(candidates, posterior.n + 1)
        beta = scheduled if isinstance(options.beta, str) else options.beta
        score = acquisition.upper_confidence_bound(belief.mean, sd, beta)
    return score + bonus
