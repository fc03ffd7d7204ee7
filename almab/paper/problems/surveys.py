"""Real survey sites under the paper's protocol: a GP is calibrated once on all sites, and a few are given."""

import numpy as np

from almab.core.gpy import fit_with_gpy
from almab.core.options import GP
from almab.paper.problems.streams import START, Streams


def calibrated(sites: np.ndarray, response: np.ndarray) -> GP:
    """Fit a Matérn-3/2 GP to `sites` (A, 2) and their `response` (A,) by maximum likelihood, with GPy."""
    extent = np.ptp(sites, axis=0).max()
    spread = response.std()
    standardised = (response - response.mean()) / spread
    lengthscales, variance, noise_variance = fit_with_gpy(
        "matern32", sites / extent, standardised, np.full(2, np.nan), None, None
    )
    return GP(
        "matern32",
        lengthscale=_three_digits(lengthscales[0] * extent),
        variance=_three_digits(variance * spread**2),
        noise_sd=_three_digits(noise_variance * spread**2) ** 0.5,
        mean=float(response.mean()),
    )


def _three_digits(value: float) -> float:
    """Keep only the digits on which the optimiser agrees between machines."""
    return float(f"{value:.3g}")


def random_starts(sites: int, given: int, streams: Streams, count: int) -> np.ndarray:
    """Choose `given` different sites at random for each of `count` replicates. The shape is (count, given)."""
    random_orders = streams.normal(START, range(count), sites).argsort(axis=1)
    return random_orders[:, :given]
