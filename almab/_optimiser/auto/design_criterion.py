"""What makes a first design good. Its cost has three terms, here in their order of importance.

Imbalance    Each factor's values are sorted into cells, and each cell should get its share of the runs. A cell
             is an option or a level. For a continuous factor it is one of as many equally likely intervals as
             there are runs, as in a Latin hypercube.
D-criterion  Minus the log determinant of the information matrix of a model of main effects. It is low when no
             factor moves in step with others, so that their effects can be told apart. Slopes count only
             if there are runs to spare.
Discrepancy  The maximum mean discrepancy between the runs and the domain, under a Gaussian kernel. Runs repel
             each other, which spreads them, and the domain attracts them, which keeps them out of its corners.

Shares and distances come from a sample of the allowed settings, so the terms suit a domain of any shape.
"""

from dataclasses import dataclass

import numpy as np

from almab._optimiser.space.space import Space
from almab.core.kernels import squared_distances

# A number with up to this many levels has them balanced, as options are, however few the runs.
FEW_LEVELS = 12
# Up to this many levels also have an effect of their own in the model. More get only a slope.
_MOST_LEVELS_MODELLED = 6
# A Choice with more options than this is left out of the model, which would be slow and could not be fitted.
_MOST_OPTIONS_MODELLED = 48
# More intervals than this would each hold too few of the sample to know their shares.
_MOST_INTERVALS = 128

# The prior information on each effect, in runs. It lets designs with fewer runs than effects be compared.
_RIDGE = 0.05
# Slopes are scaled down, which makes their prior worth five runs. Otherwise the first few runs go to the ends.
_SLOPE_SCALE = 0.1
# Slopes make every run extreme in some factor, which leaves the middle empty unless there are runs to spare.
_RUNS_PER_EFFECT_FOR_SLOPES = 2
# The weights of the terms, beside the D-criterion's 1. That of the levels' imbalance is the caller's.
_INTERVAL_WEIGHT = 0.25
_DISCREPANCY_WEIGHT = 0.1
# This many settings of the sample stand for the domain in the discrepancy.
_KERNEL_SAMPLE = 128


@dataclass(frozen=True)
class DesignPoints:
    """n settings, in the forms that the criterion needs.

    Attributes
    ----------
    codes : (n, F) array
    cells : (n, V) int array
        The cell of each of the V factors that vary, or -1 where it has none.
    effects : (n, P) array
        The rows of the model matrix.
    features : (n, D) array
    attraction : (n,) array
        How many runs of an even design would lie near each setting, as the kernel counts them.
    """

    codes: np.ndarray
    cells: np.ndarray
    effects: np.ndarray
    features: np.ndarray
    attraction: np.ndarray

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: np.ndarray | list[int] | slice) -> "DesignPoints":
        return DesignPoints(*(form[rows] for form in vars(self).values()))

    def __add__(self, other: "DesignPoints") -> "DesignPoints":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return DesignPoints(*map(np.concatenate, pairs))


class _Cells:
    """The cells of the factor at `index`, for a design of `run_count` runs.

    `values` are the factor's different values in the domain, and `sample` is an even sample of them.
    """

    def __init__(self, space: Space, index: int, values: np.ndarray, sample: np.ndarray, run_count: int) -> None:
        self.index = index
        self._is_numeric = space.numeric[index]
        # In a recipe, most levels of a finely stepped part are rare, and cannot all have equal shares.
        most_levels = _MOST_LEVELS_MODELLED if space.constraints.involved[index] else max(FEW_LEVELS, run_count)
        self.are_levels = not self._is_numeric or len(values) <= most_levels or not len(sample)
        if self.are_levels:
            self._values = values
            self.shares = np.full(len(values), 1 / len(values))
        else:
            self._values, counts = np.unique(sample, return_counts=True)
            self._intervals = _intervals_of_values(counts, min(run_count, _MOST_INTERVALS))
            self.shares = np.bincount(self._intervals, counts) / counts.sum()
        most_modelled = _MOST_LEVELS_MODELLED if self._is_numeric else _MOST_OPTIONS_MODELLED
        self._has_own_effects = self.are_levels and len(values) <= most_modelled
        self.effect_count = len(values) - 1 if self._has_own_effects else int(self._is_numeric)

    def of(self, codes: np.ndarray) -> np.ndarray:
        """The cell of each code. It is -1 for a factor that does not apply, and for a retired option."""
        nearest = np.searchsorted((self._values[1:] + self._values[:-1]) / 2, codes)
        cells = nearest if self.are_levels else self._intervals[nearest]
        has_cell = ~np.isnan(codes) if self._is_numeric else self._values[nearest] == codes
        return np.where(has_cell, cells, -1)

    def effects(self, with_slope: bool) -> np.ndarray:
        """The factor's columns of the model, with a row for each cell, and a last row of zeros for cell -1."""
        count = len(self.shares)
        columns = np.empty((count, 0))
        if self._has_own_effects:
            columns = (np.eye(count) - 1 / count) * np.sqrt(count)  # Each contrast then has a variance of 1.
        if with_slope and self._is_numeric and count > 1 and (count > 2 or not self.are_levels):
            # The slope is over the cells' ranks, so that nothing draws a run to the outer edge of its cell.
            rank = np.cumsum(self.shares) - self.shares / 2 - 0.5
            columns = np.column_stack([columns, _SLOPE_SCALE * rank / np.sqrt(self.shares @ rank**2)])
        return np.vstack([columns, np.zeros(columns.shape[1])])


def _intervals_of_values(counts: np.ndarray, interval_count: int) -> np.ndarray:
    """Group sorted values, seen `counts` times each, into intervals of about equal probability, from 0 up."""
    middle_rank = (np.cumsum(counts) - counts / 2) / counts.sum()
    return np.unique(np.floor(middle_rank * interval_count), return_inverse=True)[1]


class DesignCriterion:
    """The cost of designs of `run_count` runs in all.

    `values` lists each factor's different values in the domain, and `sample` (m, F) is an even sample of it.
    """

    def __init__(self, space: Space, values: list[np.ndarray], sample: np.ndarray, run_count: int) -> None:
        self._space = space
        self._factors = []
        for index, column in enumerate(sample.T):
            if len(values[index]) > 1 and not space.measured[index]:
                self._factors.append(_Cells(space, index, values[index], column[~np.isnan(column)], run_count))
        self.has_levels = any(factor.are_levels for factor in self._factors)
        self._run_count = run_count
        effect_count = 1 + sum(factor.effect_count for factor in self._factors)
        self.tells_effects = run_count >= effect_count
        with_slopes = run_count >= _RUNS_PER_EFFECT_FOR_SLOPES * effect_count
        self._effects_by_cell = [factor.effects(with_slopes) for factor in self._factors]
        # Enough runs are kept out of the corners by the balance of levels. A lone run would be drawn to the
        # centre whatever the seed.
        is_factorial = self.tells_effects and all(factor.are_levels for factor in self._factors)
        self._attracts = run_count > 1 and not is_factorial
        self._sample_features = space.features(sample[:_KERNEL_SAMPLE])
        self._squared_width = _squared_spacing(self._sample_features, run_count)

    def runs(self, codes: np.ndarray) -> DesignPoints:
        cells = np.empty((len(codes), len(self._factors)), int)
        effects = [np.ones((len(codes), 1))]
        for column, factor in enumerate(self._factors):
            cells[:, column] = factor.of(codes[:, factor.index])
            effects.append(self._effects_by_cell[column][cells[:, column]])
        features = self._space.features(codes)
        attraction = np.zeros(len(codes))
        if self._attracts:
            attraction = self._run_count * self._kernel(features, self._sample_features).mean(axis=1)
        return DesignPoints(codes, cells, np.hstack(effects), features, attraction)

    def is_balanced(self, design: DesignPoints) -> bool:
        """Whether the options and levels of each factor are used equally often, to within one run."""
        for factor, cells in zip(self._factors, design.cells.T, strict=True):
            if factor.are_levels and round(np.ptp(_surplus(factor, cells))) > 1:
                return False
        return True

    def cost(self, design: DesignPoints, level_weight: float) -> float:
        """The cost of a whole design. `level_weight` weighs the imbalance of options and levels."""
        imbalance = 0.0
        for factor, cells in zip(self._factors, design.cells.T, strict=True):
            imbalance += _weight(factor, level_weight) * (_surplus(factor, cells) ** 2).sum()
        discrepancy = np.triu(self._kernel(design.features, design.features), 1).sum() - design.attraction.sum()
        return imbalance - np.linalg.slogdet(_information(design))[1] + _DISCREPANCY_WEIGHT * discrepancy

    def cost_of_adding(self, design: DesignPoints, candidates: DesignPoints, level_weight: float) -> np.ndarray:
        """How much each of the `candidates` would raise the cost of a `design`."""
        imbalance = np.zeros(len(candidates))
        for factor, cells, new_cells in zip(self._factors, design.cells.T, candidates.cells.T, strict=True):
            surplus = _surplus(factor, cells)
            # A run raises the surplus of its own cell by 1, and lowers that of every cell by its share.
            surplus_after = surplus - factor.shares
            rise = 2 * surplus_after + 1 + (surplus_after**2).sum() - (surplus**2).sum()
            imbalance += _weight(factor, level_weight) * np.append(rise, 0)[new_cells]
        covariance = np.linalg.inv(_information(design))
        leverage = ((candidates.effects @ covariance) * candidates.effects).sum(axis=1)
        discrepancy = self._kernel(candidates.features, design.features).sum(axis=1) - candidates.attraction
        return imbalance - np.log1p(leverage) + _DISCREPANCY_WEIGHT * discrepancy

    def cost_of_swapping(
        self, design: DesignPoints, row: int, partners: np.ndarray, new: DesignPoints, new_partners: DesignPoints
    ) -> np.ndarray:
        """How much each of m swaps would raise the cost of a `design`.

        In each, the run at `row` and one of its `partners` (m,) trade some values, and so become one of `new`
        and one of `new_partners`. That leaves the imbalance as it was.
        """
        old = design[np.full(len(partners), row)]
        old_partners = design[partners]
        # Two rows come and two go, so by the matrix determinant lemma a 4 x 4 determinant gives the change.
        changed = np.stack([runs.effects for runs in (new, new_partners, old, old_partners)], axis=1)
        covariance = np.linalg.inv(_information(design))
        ratio = np.linalg.det(np.diag([1, 1, -1, -1]) + changed @ covariance @ changed.swapaxes(1, 2))

        # A swap keeps the distance between its two runs, so only their distances from the others change.
        discrepancy = np.zeros(len(partners))
        for runs, sign in ((new, 1), (new_partners, 1), (old, -1), (old_partners, -1)):
            repulsion = self._kernel(runs.features, design.features)
            repulsion[:, row] = 0
            repulsion[np.arange(len(partners)), partners] = 0
            discrepancy += sign * (repulsion.sum(axis=1) - runs.attraction)
        return -np.log(np.maximum(ratio, np.finfo(float).tiny)) + _DISCREPANCY_WEIGHT * discrepancy

    def _kernel(self, features: np.ndarray, other_features: np.ndarray) -> np.ndarray:
        return np.exp(-squared_distances(features, other_features) / self._squared_width)


def _weight(factor: _Cells, level_weight: float) -> float:
    return level_weight if factor.are_levels else _INTERVAL_WEIGHT


def _surplus(factor: _Cells, cells: np.ndarray) -> np.ndarray:
    """How many more runs each cell has than its share of those in which the factor applies."""
    counts = np.bincount(cells[cells >= 0], minlength=len(factor.shares))
    return counts - counts.sum() * factor.shares


def _information(design: DesignPoints) -> np.ndarray:
    return design.effects.T @ design.effects + _RIDGE * np.eye(design.effects.shape[1])


def _squared_spacing(features: np.ndarray, run_count: int) -> float:
    """The squared distance within which a run would have about one other, if the runs were drawn at random."""
    distances = squared_distances(features, features)
    apart = distances[distances > 1e-9 * distances.max()]  # The others are a setting and its own copies.
    return float(np.quantile(apart, 1 / run_count)) if len(apart) else 1.0
