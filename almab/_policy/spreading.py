"""Runs spread over the allowed settings, for as long as the results say nothing."""

import numpy as np

from almab._policy.acquisition import first_best
from almab._policy.history import History
from almab._space.domain import Domain
from almab._space.space import among
from almab._surrogate.kernels import squared_distances

_STAND_INS = 384


def next_spread(domain: Domain, history: History, eligible: np.ndarray) -> np.ndarray:
    """One of the `eligible` settings in the domain's cover. In a box, these follow a Sobol sequence."""
    pool, count, features = domain.cover, len(history.notes), domain.space.features
    if not domain.is_box:
        return _most_representative(domain, history, pool[eligible])
    if domain.candidates is None:
        # By count, not by what is untried: a run that was set slightly otherwise has still had its turn.
        return pool[(np.roll(eligible, -count).argmax() + count) % len(pool)]
    target = features(domain.sobol(count.bit_length())[[count]])
    return pool[first_best(np.where(eligible, -squared_distances(target, features(pool))[0], -np.inf))]


def _most_representative(domain: Domain, history: History, pool: np.ndarray) -> np.ndarray:
    """The setting that makes the runs most like an even sample of the region, by energy distance.

    That needs only distances, so it suits a region of any shape, and it fills gaps between earlier runs.
    """
    rng, features = np.random.default_rng([domain.seed, len(history.notes)]), domain.space.features
    sample = domain.even_sample(rng, _STAND_INS)
    pool = np.vstack([sample[among(sample, pool)], pool[rng.permutation(len(pool))[:_STAND_INS]]])
    if not len(history.tried):
        return pool[0]
    region = features(sample)
    scale = np.sqrt(region.shape[1] / max(region.var(0).sum(), 1e-12))  # so that rounding suits a tiny region too
    points, tried = features(pool) * scale, features(history.tried[-1000:]) * scale
    apart = np.sqrt(squared_distances(points, tried).round(9)).sum(1) / (len(tried) + 1)
    return pool[first_best(apart - np.sqrt(squared_distances(points, region * scale).round(9)).mean(1))]
