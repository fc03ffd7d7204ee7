"""Find the best of all the candidates in a region of a large factorial, without scoring each one in full.

The choice is exactly that of `almab._policy.algorithm1.pick` on every candidate. Two facts make it cheap.

An RBF kernel is a product over the factors. So if the factors are split into two groups, and the candidates are laid
out as a table with a row for each combination of the first group and a column for each of the second, then a
weighted sum of kernels at every candidate is one matrix product. The posterior mean is such a sum, and so is
the update that turns a draw from the prior into one from the posterior.

The posterior variance takes n such sums, one for each direction in the space of the whitened kernel. But every
direction lowers an upper bound on it, and a candidate whose bound cannot beat the best score so far drops out.
A few well-chosen directions usually leave only the winner.

R is the number of replicates, n that of points sent, and A that of candidates. L counts the levels of all factors.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from almab._policy.acquisition import first_best
from almab._surrogate.kernels import squared_distances
from almab._surrogate.posterior import Posterior
from almab.paper.methods.compiled import compiled
from almab.paper.problems.definitions import Setup

ACQUISITIONS = ("ucb", "ei", "thompson")

_TIE = 1e-9  # As in `first_best`, scores this close are tied, in prior standard deviations.
_NO_NEW_DIRECTION = 1e-15  # A shorter squared length is rounding error, as a share of the prior variance.
_LEAST_SD = 1e-12  # Expected improvement divides by the standard deviation.
_LEAST_EXPONENT = -40.0  # A product of correlations could otherwise become subnormal, which is slow.
_DENSE_SHARE = 0.1  # With more of the candidates left than this, one matrix product beats visiting each.
_DRAW_JITTER = 1e-10  # It lets the correlations of close levels be factorised.
_POOL_DRAWS = 8  # See `thompson`.


@dataclass(frozen=True)
class Lattice:
    """The candidates of a factorial in row-major order, described by the distances between each factor's levels."""

    distances: tuple[np.ndarray, ...]  # The squared distances, (levels, levels) for each factor.

    @classmethod
    def of(cls, setup: Setup) -> Self | None:
        """Describe a problem's candidates, or return None if distances are not sums over its factors."""
        if not setup.levels:
            return None
        grid = setup.features.reshape(*setup.levels, -1)
        corner = setup.features[0]
        distances = []
        varying = []
        for axis in range(len(setup.levels)):
            # These candidates differ from the first in this factor alone.
            edge = np.moveaxis(grid, axis, 0).reshape(grid.shape[axis], -1, len(corner))[:, 0]
            distances.append(squared_distances(edge, edge))
            varying.append(np.ptp(grid, axis=axis).reshape(-1, len(corner)).any(axis=0))
        each_feature_has_one_factor = (np.sum(varying, axis=0) <= 1).all()
        return cls(tuple(distances)) if each_feature_has_one_factor else None

    @property
    def levels(self) -> np.ndarray:
        """The number of levels of each factor."""
        return np.array([len(table) for table in self.distances])

    @property
    def split(self) -> int:
        """The number of factors in the first group, which makes the table of candidates nearest to a square."""
        log_rows = np.log(self.levels).cumsum()
        return int(first_best(-np.abs(log_rows - log_rows[-1] / 2))) + 1

    def to_levels(self, chosen: np.ndarray) -> np.ndarray:
        """Return the squared distances (..., L) from the candidates `chosen` to every level of every factor."""
        positions = np.unravel_index(chosen, self.levels)
        return np.concatenate([table[at] for table, at in zip(self.distances, positions, strict=True)], axis=-1)


class LatticeSearch:
    """The search for one block of replicates. `region_of` (A,) gives each candidate's region."""

    def __init__(self, lattice: Lattice, region_of: np.ndarray) -> None:
        self._lattice = lattice
        self._levels = lattice.levels
        self._split = lattice.split
        region_table = region_of.reshape(self._levels[: self._split].prod(), -1)
        self._members = np.array([region_table == region for region in range(region_of.max() + 1)])
        self._rows = self._members.any(axis=2)  # The rows of the table in which each region has members.

    def upper_confidence_bound(
        self, posterior: Posterior, chosen: np.ndarray, region: np.ndarray, beta: float
    ) -> np.ndarray:
        """Return the untried candidate (R,) with the highest UCB in each replicate's `region`."""
        return self._by_bounds(posterior, chosen, region, math.sqrt(beta), np.full(len(chosen), np.nan))

    def expected_improvement(self, posterior: Posterior, chosen: np.ndarray, region: np.ndarray) -> np.ndarray:
        """Return the untried candidate (R,) with the highest expected improvement on the best reading."""
        margin = np.nanmax(posterior.values, axis=1) - posterior.prior_mean[:, 0]
        return self._by_bounds(posterior, chosen, region, 0.0, margin / np.sqrt(posterior.prior.variance[:, 0]))

    def _by_bounds(
        self, posterior: Posterior, chosen: np.ndarray, region: np.ndarray, sd_weight: float, to_beat: np.ndarray
    ) -> np.ndarray:
        correlations = self._correlations(posterior, chosen)
        prior_sd = np.sqrt(posterior.prior.variance[:, 0])
        best = np.empty(len(chosen), int)
        for replicate, its_region in enumerate(region):
            # In these units the prior has mean 0 and variance 1.
            whitener = prior_sd[replicate] * posterior.inverse_factor[replicate]
            weights = posterior.innovations[replicate, 0] @ whitener
            kernels = self._kernels(correlations[replicate], its_region, chosen[replicate])
            best[replicate] = _best_by_bounds(*kernels, whitener, weights, sd_weight, to_beat[replicate])
        return self._as_candidates(best, region)

    def thompson(
        self, posterior: Posterior, chosen: np.ndarray, region: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the untried candidate (R,) at which one joint draw from the posterior is highest in the region.

        The draw is exact: one from the prior at every candidate, corrected by Matheron's rule. Normal numbers are
        its main cost, so each replicate takes a stretch at a random place in one fresh pool of them.
        """
        correlations = self._correlations(posterior, chosen)
        prior = posterior.prior
        size = self._levels.prod()
        pool = rng.standard_normal(_POOL_DRAWS * size)
        starts = rng.integers(len(pool) - size, size=len(chosen))
        noise = rng.standard_normal(chosen.shape) * np.sqrt(prior.noise / prior.variance)
        roots = [_correlation_root(table, prior.lengthscale) for table in self._lattice.distances]

        best = np.empty(len(chosen), int)
        for replicate, its_region in enumerate(region):
            draw = pool[starts[replicate] : starts[replicate] + size]
            for root in roots:  # Each product correlates the leading factor's levels, and moves that factor last.
                draw = draw.reshape(root.shape[1], -1).T @ root[replicate]
            drawn_readings = draw.ravel()[chosen[replicate]] + noise[replicate]
            whitener = np.sqrt(prior.variance[replicate]) * posterior.inverse_factor[replicate]
            weights = (posterior.innovations[replicate, 0] - whitener @ drawn_readings) @ whitener

            by_row, by_column, eligible = self._kernels(correlations[replicate], its_region, chosen[replicate])
            scores = draw.reshape(-1, len(by_column))[self._rows[its_region]] + (by_row * weights) @ by_column.T
            best[replicate] = np.where(eligible, scores, -np.inf).argmax()
        return self._as_candidates(best, region)

    def _correlations(self, posterior: Posterior, chosen: np.ndarray) -> np.ndarray:
        """Return the correlation (R, L, n) of each level of each factor with each point sent."""
        exponent = self._lattice.to_levels(chosen) / (-2 * posterior.prior.lengthscale**2)
        return np.exp(np.maximum(exponent, _LEAST_EXPONENT)).swapaxes(1, 2).copy()

    def _kernels(self, correlations: np.ndarray, region: int, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
        return _kernels(correlations, self._levels, self._split, self._members[region], self._rows[region], chosen)

    def _as_candidates(self, positions: np.ndarray, region: np.ndarray) -> np.ndarray:
        """Turn positions (R,) within the rows of each replicate's region into positions among all candidates."""
        columns = self._members.shape[2]
        own_rows_first = np.argsort(~self._rows, axis=1, kind="stable")
        row, column = np.divmod(positions, columns)
        return own_rows_first[region, row] * columns + column


def _correlation_root(distances: np.ndarray, lengthscale: np.ndarray) -> np.ndarray:
    """Return the upper Cholesky factors (R, levels, levels) of the correlations between one factor's levels."""
    distinct, which = np.unique(lengthscale, return_inverse=True)
    correlations = np.exp(np.maximum(distances / (-2 * distinct[:, None, None] ** 2), _LEAST_EXPONENT))
    return np.linalg.cholesky(correlations + _DRAW_JITTER * np.eye(len(distances)), upper=True)[which.ravel()]


@compiled
def _combine(correlations: np.ndarray, levels: np.ndarray, n: int) -> np.ndarray:
    """Multiply the correlations of several factors' levels, for every combination of levels in row-major order."""
    products = np.ones((1, n))
    first_level = 0
    for count in levels:
        extended = np.empty((len(products) * count, n))
        for earlier in range(len(products)):
            for level in range(count):
                target = extended[earlier * count + level]
                so_far = products[earlier]
                own = correlations[first_level + level]
                for point in range(n):
                    target[point] = so_far[point] * own[point]
        products = extended
        first_level += count
    return products


@compiled
def _kernels(
    correlations: np.ndarray,
    levels: np.ndarray,
    split: int,
    members: np.ndarray,
    rows: np.ndarray,
    chosen: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the kernel's two parts for one replicate, (rows, n) and (columns, n), and the eligible candidates.

    Only the `rows` that hold members of the region are kept.
    """
    n = len(chosen)
    by_row = _combine(correlations, levels[:split], n)
    by_column = _combine(correlations[levels[:split].sum() :], levels[split:], n)
    eligible = members.copy()
    for candidate in chosen:
        eligible[candidate // len(by_column), candidate % len(by_column)] = False
    kept = np.flatnonzero(rows)
    return by_row[kept], by_column, eligible[kept]


@compiled
def _score(mean: float, variance: float, sd_weight: float, to_beat: float) -> float:
    """Return the UCB, or the expected improvement if there is a value `to_beat`. Both rise with the variance."""
    sd = math.sqrt(max(variance, 0.0))
    if math.isnan(to_beat):
        return mean + sd_weight * sd
    z = (mean - to_beat) / (sd + _LEAST_SD)
    return sd * (z * math.erfc(-z / math.sqrt(2)) / 2 + math.exp(-z * z / 2) / math.sqrt(2 * math.pi))


@compiled
def _best_by_bounds(
    by_row: np.ndarray,
    by_column: np.ndarray,
    eligible: np.ndarray,
    whitener: np.ndarray,
    weights: np.ndarray,
    sd_weight: float,
    to_beat: float,
) -> int:
    """Return the position in the table of the first eligible candidate that ties with the best score."""
    columns, n = by_column.shape
    means = ((by_row * weights) @ by_column.T).ravel()
    left = np.flatnonzero(eligible)  # The candidates that may still win, in order.
    variance_bounds = np.ones(len(left))
    leader = left[means[left].argmax()]
    best_score = -np.inf
    directions = np.zeros((n, n))

    for step in range(n):
        whitened = whitener @ (by_row[leader // columns] * by_column[leader % columns])
        best_score = max(best_score, _score(means[leader], 1 - whitened @ whitened, sd_weight, to_beat))

        # The direction in which the leader's bound was too high is taken out of every bound.
        direction = whitened - (directions @ whitened) @ directions
        direction -= (directions @ direction) @ directions  # A second pass keeps the directions orthogonal.
        squared_length = direction @ direction
        if squared_length > _NO_NEW_DIRECTION:
            directions[step] = direction / math.sqrt(squared_length)
            _lower_bounds(variance_bounds, left, by_row * (directions[step] @ whitener), by_column)

        count = 0
        highest_bound = -np.inf
        for index in range(len(left)):
            bound = _score(means[left[index]], variance_bounds[index], sd_weight, to_beat)
            if bound >= best_score - 2 * _TIE:
                if bound > highest_bound:
                    highest_bound = bound
                    leader = left[index]
                left[count] = left[index]
                variance_bounds[count] = variance_bounds[index]
                count += 1
        left = left[:count]
        variance_bounds = variance_bounds[:count]
        if highest_bound <= best_score + _TIE / 100 or squared_length <= _NO_NEW_DIRECTION:
            break

    for candidate in left:
        whitened = whitener @ (by_row[candidate // columns] * by_column[candidate % columns])
        if _score(means[candidate], 1 - whitened @ whitened, sd_weight, to_beat) >= best_score - _TIE:
            return candidate
    return leader


@compiled
def _lower_bounds(bounds: np.ndarray, left: np.ndarray, weighted_rows: np.ndarray, by_column: np.ndarray) -> None:
    """Subtract the square of one weighted sum of kernels from the bounds of the candidates that are `left`."""
    columns, n = by_column.shape
    if len(left) > _DENSE_SHARE * len(weighted_rows) * columns:
        sums = (weighted_rows @ by_column.T).ravel()
        for index in range(len(left)):
            bounds[index] -= sums[left[index]] ** 2
        return
    for index in range(len(left)):
        row = weighted_rows[left[index] // columns]
        column = by_column[left[index] % columns]
        total = 0.0
        for point in range(n):
            total += row[point] * column[point]
        bounds[index] -= total**2
