"""The run that best fills the gaps between the earlier ones, in a search for where anything happens at all.

It is the setting that most lowers the mean squared distance from the allowed settings to their nearest run: one
greedy step of k-means. That keeps clear of the walls, where a run would watch over little of the space.
"""

from collections.abc import Sequence

import numpy as np

from almab._optimiser.auto.success import hazards, is_safe_to_explore
from almab._optimiser.model.model import Model
from almab._optimiser.model.sizes import CANDIDATES, DOMAIN_SAMPLE, LATEST_RUNS
from almab._optimiser.model.success import SuccessModel
from almab._optimiser.policy.base import narrowed
from almab._optimiser.policy.history import History
from almab._optimiser.space.sampling.domain import Domain
from almab._optimiser.space.space import Space
from almab.core.acquisition import first_best
from almab.core.kernels import squared_distances

# The sample is drawn in towards its middle, because people set their ranges around what they expect to work.
_SHRINKAGE = 0.8


def gap_run(
    models: Sequence[Model | None], history: History, domain: Domain, rng: np.random.Generator
) -> np.ndarray | None:
    """The untried setting in the widest gap that is likely to succeed, or None if none is untried.

    It goes where the model's own runs would not: to a new option, and to where earlier campaigns expect little.
    """
    features = domain.space.features
    pool = domain.design_set[~domain.space.is_among(domain.design_set, history.tried)]
    if not len(pool):
        return None
    pool = narrowed(pool, _has_new_option(domain.space, pool, history))
    pool = pool[is_safe_to_explore(models, features(pool))]
    for model in models:
        if model and model.groups.forecasts and not isinstance(model, SuccessModel):
            forecast = model.groups.forecasts_at(features(pool)).mean(1)
            pool = pool[forecast <= np.median(forecast)]
            break
    if not len(history.tried):  # Only earlier campaigns have failed, and there are no gaps yet.
        return rng.choice(pool)
    return _widest_gap(domain, history.tried, pool, rng)


def shuns_a_new_option(models: Sequence[Model | None], history: History, domain: Domain) -> bool:
    """Whether failures or earlier campaigns would be held against an option of which they know nothing."""
    if not hazards(models) and not history.earlier:
        return False
    return bool(_has_new_option(domain.space, domain.design_set, history).any())


def _has_new_option(space: Space, codes: np.ndarray, history: History) -> np.ndarray:
    """Which settings have an option that neither this study nor an earlier campaign has tried."""
    seen = np.vstack([history.tried, *(campaign.settings for campaign in history.earlier)])
    is_new = np.zeros(len(codes), bool)
    for index in np.flatnonzero(~space.numeric & ~space.measured):
        is_new |= ~np.isin(codes[:, index], seen[:, index]) & ~np.isnan(codes[:, index])
    return is_new


def _widest_gap(domain: Domain, tried: np.ndarray, pool: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The codes of the best setting in `pool`, given at least one that was `tried`."""
    features = domain.space.features
    sample = features(domain.even_sample(rng, DOMAIN_SAMPLE, domain.design_set))
    middle = sample.mean(0)
    sample = middle + _SHRINKAGE * (sample - middle)
    candidates = rng.permutation(pool)[:CANDIDATES]
    to_nearest_run = squared_distances(sample, features(tried[-LATEST_RUNS:])).min(1)
    gains = np.maximum(to_nearest_run - squared_distances(features(candidates), sample), 0).mean(1)
    return candidates[first_best(gains, gains.max())]
