"""The failure model, which says where runs are likely to work.

This is our own heuristic. A GP regression with fixed hyperparameters smooths the outcomes, +1 for a run that
worked and -1 for one that failed. It gives a verdict, and no calibrated probability.
"""

import math

import numpy as np

from almab._policy.auto.search import Filter
from almab._policy.history import History
from almab._space.space import Space
from almab._surrogate.kernels import Prior
from almab._surrogate.posterior import Posterior, chunks

_MOST_RUNS = 400  # that are smoothed, because the cost is cubic in them
_LENGTHSCALE = 0.3  # as a share of the diagonal of the factors' unit cube
_NOISE = 0.1  # a variance, so that a setting may both work and fail
_PRIOR_MEAN = 0.5  # above the threshold, so that a place far from every run is presumed to work
_THRESHOLD = 0.2  # above the midpoint 0, to leave a margin around the failures


def anywhere(codes: np.ndarray) -> np.ndarray:
    """The filter that keeps every setting."""
    return np.ones(len(codes), bool)


def likely_to_work(space: Space, history: History) -> Filter:
    """A filter that keeps the settings where success is the likelier outcome, and never one that has failed."""
    if not len(history.failed):
        return anywhere
    stride = math.ceil((len(history.done) + len(history.failed)) / _MOST_RUNS)
    worked = history.done[::-stride]  # backwards, so that the latest run always counts
    failed = history.failed[::-stride]
    outcomes = np.repeat([1.0, -1.0], [len(worked), len(failed)])
    prior = Prior.shared("matern32", _LENGTHSCALE * np.sqrt(len(space.names)), variance=1.0, noise=_NOISE)
    posterior = Posterior(prior, space.features(np.vstack([worked, failed]))[None])
    posterior.observe(outcomes[None], _PRIOR_MEAN)

    def keep(codes: np.ndarray) -> np.ndarray:
        smoothed = np.hstack([posterior.mean_at(space.features(chunk)[None])[0] for chunk in chunks(codes)])
        return (smoothed > _THRESHOLD) & ~space.is_among(codes, history.failed)

    return keep
