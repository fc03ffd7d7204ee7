"""The paper's three design cases and its two spatial data sets, as cases for the engine."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from almab._checks import number
from almab._surrogate.gpy import fit_with_gpy
from almab._surrogate.kernels import Prior
from almab.paper.problems.datasets import data_file
from almab.paper.problems.definitions import Case, Setup
from almab.paper.problems.streams import Streams
from almab.paper.problems.surfaces import net_benefit, polymer_yield

GRID = np.array(list(itertools.product(np.linspace(0, 1, 8), repeat=2)))
CORNERS = np.array([[0, 7, 56, 63]])
DOSES = np.linspace(0, 8, 33)
_FIELD_STREAM, _START_STREAM = 3, 4


def _prior(kernel: str, lengthscale: float, variance: float, noise_sd: float) -> Prior:
    settings = {"lengthscale": lengthscale, "variance": variance, "noise_sd": noise_sd}
    for name, value in settings.items():
        number(name, value, above=0)
    return Prior.shared(kernel, lengthscale, variance, noise_sd**2)


def polymer(
    lengthscale: float = 0.3, variance: float = 16.0, noise_sd: float = 3.2, mean: float | None = None
) -> Case:
    """P1. With a prior mean of zero, UCB never leaves the corners' neighbourhood, so it follows the readings."""
    setup = Setup(GRID, _prior("rbf", lengthscale, variance, noise_sd), mean, repeats=True)
    return Case(setup, polymer_yield(*GRID.T)[None], noise_sd, CORNERS)


def dose_finding(lengthscale: float = 1.5, variance: float = 0.9, noise_sd: float = 0.18) -> Case:
    """P2."""
    setup = Setup(DOSES[:, None], _prior("rbf", lengthscale, variance, noise_sd), 0.0, repeats=True)
    return Case(setup, net_benefit(DOSES)[None], noise_sd, np.array([[0, 8, 22, 32]]))


def spatial_field(
    streams: Streams, replicates: int, lengthscale: float = 0.35, variance: float = 1.0, noise_sd: float = 0.2
) -> Case:
    """P3, with a fresh field for each replicate."""
    prior = _prior("matern32", lengthscale, variance, noise_sd)
    factor = np.linalg.cholesky(prior.covariance(GRID, GRID)[0])
    fields = streams.normal(_FIELD_STREAM, range(replicates), len(GRID)) @ factor.T
    return Case(Setup(GRID, prior, 0.0), fields.round(10), noise_sd, CORNERS)


@dataclass(frozen=True)
class Survey:
    """Real sites, in km, under the paper's protocol: a GP calibrated once on all of them."""

    sites: np.ndarray
    response: np.ndarray
    given: int
    budget: int

    def calibrated(self) -> Prior:
        size, spread = np.ptp(self.sites, axis=0).max(), self.response.std()
        scaled = (self.response - self.response.mean()) / spread
        lengths, variance, noise = fit_with_gpy(
            "matern32", self.sites / size, scaled, np.full(2, np.nan), None, None
        )
        # Three digits are all that the optimiser agrees on between machines.
        fitted = [float(f"{value:.3g}") for value in (lengths[0] * size, variance * spread**2, noise * spread**2)]
        return Prior.shared("matern32", *fitted)

    def case(self, prior: Prior, streams: Streams, replicates: int) -> Case:
        starts = streams.normal(_START_STREAM, range(replicates), len(self.sites)).argsort(1)[:, : self.given]
        return Case(Setup(self.sites, prior, float(self.response.mean())), self.response[None], given=starts)


def meuse() -> Survey:
    table = pd.read_csv(data_file("meuse.csv"))
    return Survey(_kilometres(table), np.log(table["zinc"].to_numpy()), given=4, budget=20)


def swiss_rainfall(in_mm: bool = True) -> Survey:
    """The file holds tenths of a millimetre, and the paper does not say which unit it took."""
    table = pd.read_csv(data_file("swiss_rainfall.csv"))
    return Survey(
        _kilometres(table), np.log1p(table["rainfall"].to_numpy() / (10 if in_mm else 1)), given=5, budget=30
    )


def _kilometres(table: pd.DataFrame) -> np.ndarray:
    metres = table[["x", "y"]].to_numpy(float)
    return (metres - metres.min(0)) / 1000
