"""The run that best fills the gaps between the earlier ones, in a search for where anything happens at all.

It is the setting that most lowers the mean squared distance from the allowed settings to their nearest run: one
greedy step of k-means. That keeps clear of the walls, where a run would watch over little of the space.
"""

import numpy as np

from almab._optimiser.space.sampling.domain import Domain
from almab.core.acquisition import first_best
from almab.core.kernels import squared_distances

# The cost is the product of these sizes, so all are capped.
_SAMPLE_SIZE = 1024  # settings that stand for the domain
_MOST_CANDIDATES = 256
_LATEST_RUNS = 1000

# The sample is drawn in towards its middle, because people set their ranges around what they expect to work.
_SHRINKAGE = 0.8


def fill_gap(domain: Domain, tried: np.ndarray, pool: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The codes of the best setting in `pool`, given at least one that was `tried`."""
    features = domain.space.features
    sample = features(domain.even_sample(rng, _SAMPLE_SIZE, domain.design_set))
    middle = sample.mean(0)
    sample = middle + _SHRINKAGE * (sample - middle)
    candidates = rng.permutation(pool)[:_MOST_CANDIDATES]
    to_nearest_run = squared_distances(sample, features(tried[-_LATEST_RUNS:])).min(1)
    gains = np.maximum(to_nearest_run - squared_distances(features(candidates), sample), 0).mean(1)
    return candidates[first_best(gains, gains.max())]
