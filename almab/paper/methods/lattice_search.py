"""Find the best of all the candidates in a region of a large factorial, without scoring each one in full.

The choice is that of the core's `pick` on every candidate. It is cheap because an RBF kernel is a
product over the factors. We split the factors into two groups, and lay the candidates out as a table. It has a row
for each combination of the first group's levels, and a column for each of the second's. A weighted sum of kernels
at every candidate is then one matrix product. The posterior mean is such a sum, and so is the update that turns a
draw from the prior into one from the posterior. The variance needs more, and `best_by_bounds` avoids most of that.

R is the number of replicates, n that of points sent, and A that of candidates.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from almab.core.acquisition import first_best
from almab.core.kernels import squared_distances
from almab.core.posterior import Posterior
from almab.paper.methods.lattice_kernels import BARRED, best_by_bounds, best_of_draw
from almab.paper.problems.definitions import Setup

ACQUISITIONS = ("ucb", "ei", "thompson")

_LEAST_EXPONENT = -40.0  # A product of correlations could otherwise become subnormal, which is slow.
_DRAW_JITTER = 1e-10  # It lets the correlations of close levels be factorised.
_POOL_DRAWS = 8  # See `thompson`. With this many, three in four pairs of replicates share no number.


@dataclass(frozen=True)
class Lattice:
    """The candidates of a factorial in row-major order, described by the distances within each factor."""

    distances: tuple[np.ndarray, ...]  # The squared distances, (levels, levels) for each factor.

    @classmethod
    def of(cls, setup: Setup) -> Self | None:
        """Describe a factorial's candidates, or return None if their distances are not sums over its factors."""
        features = setup.features.shape[1]
        grid = setup.features.reshape(*setup.levels, features)
        distances = []
        varies_with = []
        for axis, levels in enumerate(setup.levels):
            # These candidates differ from the first in this factor alone.
            edge = np.moveaxis(grid, axis, 0).reshape(levels, -1, features)[:, 0]
            distances.append(squared_distances(edge, edge))
            varies_with.append(np.ptp(grid, axis=axis).reshape(-1, features).any(axis=0))
        each_feature_has_one_factor = (np.sum(varies_with, axis=0) <= 1).all()
        return cls(tuple(distances)) if each_feature_has_one_factor else None

    @cached_property
    def levels(self) -> np.ndarray:
        """The number of levels of each factor."""
        return np.array([len(table) for table in self.distances])

    @cached_property
    def split(self) -> int:
        """The number of factors in the first group, which makes the table of candidates nearest to a square."""
        log_rows = np.log(self.levels).cumsum()
        return int(first_best(-np.abs(log_rows - log_rows[-1] / 2))) + 1

    def correlations(self, chosen: np.ndarray, lengthscale: np.ndarray) -> np.ndarray:
        """Return the correlations (R, n, all levels) of the candidates `chosen` (R, n) with every level."""
        positions = np.unravel_index(chosen, self.levels)
        by_factor = [table[position] for table, position in zip(self.distances, positions, strict=True)]
        return _correlation(np.concatenate(by_factor, axis=-1), lengthscale)

    def correlation_roots(self, lengthscale: np.ndarray) -> list[np.ndarray]:
        """Return, for each factor, the lower Cholesky factors (R, levels, levels) of its levels' correlations."""
        return [
            np.linalg.cholesky(_correlation(table, lengthscale) + _DRAW_JITTER * np.eye(len(table)))
            for table in self.distances
        ]


def _correlation(squared: np.ndarray, lengthscale: np.ndarray) -> np.ndarray:
    exponent = squared * (-0.5 / lengthscale**2)
    return np.exp(np.maximum(exponent, _LEAST_EXPONENT, out=exponent), out=exponent)


class _Region(NamedTuple):
    """The rows of the table in which a region has members, as `lattice_kernels` takes them."""

    rows: np.ndarray
    row_levels: np.ndarray  # Each row's places (rows, first group) in the list of all factors' levels.
    barrier: np.ndarray


class LatticeSearch:
    """The search for one block of replicates. `region_of` (A,) gives each candidate's region.

    Each method returns the best untried candidate (R,) in each replicate's `region` (R,). They work in units in
    which the prior has mean 0 and variance 1.
    """

    def __init__(self, lattice: Lattice, region_of: np.ndarray) -> None:
        self._lattice = lattice
        self._levels = lattice.levels
        first_group = self._levels[: lattice.split]
        first_levels = first_group.cumsum() - first_group
        table = region_of.reshape(first_group.prod(), -1)
        self._regions = []
        for region in range(region_of.max() + 1):
            rows = np.flatnonzero((table == region).any(axis=1))
            row_levels = np.column_stack(np.unravel_index(rows, first_group)) + first_levels
            self._regions.append(_Region(rows, row_levels, np.where(table[rows] == region, 0, BARRED)))

        # These are kept until a refit changes the length-scales.
        self._lengthscale = np.empty(0)
        self._correlations = np.empty((0, 0, 0))
        self._roots: list[np.ndarray] = []

    def upper_confidence_bound(
        self, posterior: Posterior, chosen: np.ndarray, region: np.ndarray, beta: float
    ) -> np.ndarray:
        """Maximise the upper confidence bound."""
        return self._by_bounds(posterior, chosen, region, False, np.full(len(chosen), math.sqrt(beta)))

    def expected_improvement(self, posterior: Posterior, chosen: np.ndarray, region: np.ndarray) -> np.ndarray:
        """Maximise the expected improvement on the best reading."""
        best_reading = np.nanmax(posterior.values, axis=1, keepdims=True)
        to_beat = (best_reading - posterior.prior_mean) / np.sqrt(posterior.prior.variance)
        return self._by_bounds(posterior, chosen, region, True, to_beat[:, 0])

    def thompson(
        self, posterior: Posterior, chosen: np.ndarray, region: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Maximise one joint draw from the posterior.

        The draw is exact: one from the prior at every candidate, corrected by Matheron's rule. Normal numbers
        would be its main cost, so each replicate takes a stretch at a random place in one fresh pool.
        """
        self._update(posterior, chosen)
        prior = posterior.prior
        self._roots = self._roots or self._lattice.correlation_roots(prior.lengthscale)
        size = self._levels.prod()
        pool = rng.standard_normal(_POOL_DRAWS * size)
        starts = rng.integers(len(pool) - size, size=len(chosen))
        noise = rng.standard_normal(chosen.shape) * np.sqrt(prior.noise / prior.variance)
        whiteners = np.sqrt(prior.variance)[..., None] * posterior.inverse_factor

        best = np.empty(len(chosen), int)
        for replicate, tried in enumerate(chosen):
            place = self._regions[region[replicate]]
            white_noise = pool[starts[replicate] : starts[replicate] + size]
            tried_rows, tried_columns = np.divmod(tried, place.barrier.shape[1])
            roots = [factor_roots[replicate] for factor_roots in self._roots]
            draw = _prior_draw(white_noise, roots, self._lattice.split, np.concatenate([tried_rows, place.rows]))

            drawn_readings = draw[tried_columns, np.arange(posterior.n)] + noise[replicate]
            whitener = whiteners[replicate]
            weights = (posterior.innovations[replicate, 0] - whitener @ drawn_readings) @ whitener
            in_region = draw[:, posterior.n :].T
            correlations = self._correlations[replicate]
            best[replicate] = best_of_draw(correlations, self._levels, *place, tried, in_region, weights)
        return best

    def _by_bounds(
        self, posterior: Posterior, chosen: np.ndarray, region: np.ndarray, is_ei: bool, parameters: np.ndarray
    ) -> np.ndarray:
        self._update(posterior, chosen)
        whiteners = np.sqrt(posterior.prior.variance)[..., None] * posterior.inverse_factor
        weights = (posterior.innovations @ whiteners)[:, 0]
        best = np.empty(len(chosen), int)
        for replicate, tried in enumerate(chosen):
            best[replicate] = best_by_bounds(
                self._correlations[replicate],
                self._levels,
                *self._regions[region[replicate]],
                tried,
                whiteners[replicate],
                weights[replicate],
                is_ei,
                parameters[replicate],
            )
        return best

    def _update(self, posterior: Posterior, chosen: np.ndarray) -> None:
        lengthscale = posterior.prior.lengthscale
        if lengthscale is self._lengthscale:
            newest = self._lattice.correlations(chosen[:, self._correlations.shape[1] :], lengthscale)
            self._correlations = np.concatenate([self._correlations, newest], axis=1)
        else:
            self._lengthscale = lengthscale
            self._correlations = self._lattice.correlations(chosen, lengthscale)
            self._roots = []


def _prior_draw(white_noise: np.ndarray, roots: list[np.ndarray], split: int, rows: np.ndarray) -> np.ndarray:
    """Turn independent normal numbers (A,) into a draw (columns, rows) from the prior, at some rows of the table.

    The prior's Cholesky factor is the Kronecker product of the factors' `roots`, so each acts along its own axis.
    """
    draw = white_noise
    combinations = 1
    for root in roots[:split]:
        draw = root @ draw.reshape(combinations, len(root), -1)
        combinations *= len(root)
    draw = draw.reshape(combinations, -1)[rows].T.copy()
    combinations = 1
    for root in roots[split:]:
        draw = root @ draw.reshape(combinations, len(root), -1)
        combinations *= len(root)
    return draw.reshape(combinations, -1)
