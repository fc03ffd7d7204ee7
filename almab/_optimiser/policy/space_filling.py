"""A space-filling design, one run at a time, for as long as the results say nothing about where to go.

In a box, the runs follow a Sobol sequence. In a region of any other shape, each run is the one that most lowers
the energy distance between the runs and the region: a greedy form of support points (Mak and Joseph 2018).
"""

import numpy as np

from almab._optimiser.policy.history import History
from almab._optimiser.space.sampling.domain import Domain
from almab.core.acquisition import first_best
from almab.core.kernels import squared_distances

# The cost of the energy distance is the product of these sizes, so both are capped.
_SAMPLE_SIZE = 384  # settings that stand for the region
_LATEST_RUNS = 1000

_LEAST_VARIANCE = 1e-12  # avoids a division by zero if the region is a single point


def next_space_filling(domain: Domain, history: History, eligible: np.ndarray) -> np.ndarray:
    """The codes of the next run: one of `domain.space_filling_set`, among those marked `eligible`."""
    cover = domain.space_filling_set
    turn = history.trial_count
    if not domain.is_box:
        return _next_support_point(domain, history, cover[eligible])
    if domain.candidates is None:
        # The cover is the Sobol sequence. We go by the count of trials, and not by what is untried, because a
        # run that was set slightly otherwise has still had its turn.
        skipped = np.roll(eligible, -turn).argmax()
        return cover[(turn + skipped) % len(cover)]
    sobol_point = domain.sobol(turn.bit_length())[[turn]]
    distances = squared_distances(domain.space.features(sobol_point), domain.space.features(cover))[0]
    return cover[first_best(np.where(eligible, -distances, -np.inf))]


def _next_support_point(domain: Domain, history: History, eligible_settings: np.ndarray) -> np.ndarray:
    """The setting that makes the runs most like an even sample of the region, by energy distance.

    That needs only distances, so it suits a region of any shape, and it fills gaps between earlier runs.
    """
    rng = np.random.default_rng([domain.seed, history.trial_count])
    sample = domain.even_sample(rng, _SAMPLE_SIZE)
    random_rows = rng.permutation(len(eligible_settings))[:_SAMPLE_SIZE]
    pool = np.vstack([sample[domain.space.is_among(sample, eligible_settings)], eligible_settings[random_rows]])
    if not len(history.tried):
        return pool[0]

    region = domain.space.features(sample)
    # The region is magnified to unit variance, so that the rounding of distances suits a tiny one too.
    scale = np.sqrt(region.shape[1] / max(region.var(0).sum(), _LEAST_VARIANCE))
    points = domain.space.features(pool) * scale
    runs = domain.space.features(history.tried[-_LATEST_RUNS:]) * scale
    from_runs = _distances(points, runs).sum(1) / (len(runs) + 1)
    from_region = _distances(points, region * scale).mean(1)
    return pool[first_best(from_runs - from_region)]


def _distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # Rounded first, because the square root would magnify rounding errors near zero.
    return np.sqrt(squared_distances(a, b).round(9))
