"""Real sites under the paper's protocol: a GP calibrated once on all of them, and a few given at random."""

import numpy as np

from almab._surrogate.gpy import fit_with_gpy
from almab._surrogate.options import GP
from almab.paper.problems.streams import Streams

_START_STREAM = 4


def calibrated(sites: np.ndarray, response: np.ndarray) -> GP:
    """The Matérn-3/2 GP of greatest likelihood, by GPy."""
    size, spread = np.ptp(sites, axis=0).max(), response.std()
    scaled = (response - response.mean()) / spread
    lengths, *variances = fit_with_gpy("matern32", sites / size, scaled, np.full(2, np.nan), None, None)
    # Three digits are all that the optimiser agrees on between machines.
    length, variance, noise = (float(f"{x:.3g}") for x in (lengths[0] * size, *np.multiply(variances, spread**2)))
    return GP("matern32", length, variance, noise**0.5, float(response.mean()))


def random_starts(sites: int, given: int, streams: Streams, count: int) -> np.ndarray:
    """`given` different sites for each of `count` replicates."""
    return streams.normal(_START_STREAM, range(count), sites).argsort(1)[:, :given]
