"""Linear constraints on numeric factors: test settings against them, and repair settings that break them.

In a constraint, a factor that does not apply counts as 0. Tolerances are shares of what a sum can vary.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from almab._optimiser.space.factors.kinds import Factor
from almab._optimiser.space.rules.feasible_region import FeasibleRegion
from almab._optimiser.space.rules.linear_system import linear_system

# What rounding can do to a sum that we worked out ourselves.
_ROUNDING_TOLERANCE = 1e-11

# A projection aims a hair inside an inequality, so that the user's own arithmetic agrees that it is met.
_AIM_INSIDE = 1e-13
_TOO_CLOSE = 5e-14
_CONVERGED = 1e-14
_RIDGE = 1e-13  # This keeps the equations solvable when constraints are redundant.

# A value within _DUST of its range from a number with _PLAIN_DIGITS digits becomes that number, since
# nobody can weigh out 0.9999999999999626 of a part.
_DUST = 1e-12
_PLAIN_DIGITS = 6

# Points in a sample of the feasible region. Each plate that is compared fixes other values, and gets fewer.
_SAMPLE_SIZE = 2048
_SAMPLE_SIZE_WHEN_FIXED = 512
_MOST_SAMPLES_KEPT = 16


class Constraints:
    """A study's constraints.

    Attributes
    ----------
    texts : list of str
        The constraints as the user wrote them.
    involved : (F,) bool array
        Which factors appear in any of them.
    """

    def __init__(self, texts: Sequence[str], factors: Mapping[str, Factor]) -> None:
        self.texts = list(texts)
        self._system = linear_system(self.texts, factors)
        self.involved = self._system.involved
        self._samples: dict[tuple[bytes, int], np.ndarray] = {}

    def met_by(
        self, codes: np.ndarray, tolerance: float = _ROUNDING_TOLERANCE, equality_tolerance: float = 0.0
    ) -> np.ndarray:
        """Which rows of `codes` (n, F) meet every constraint. Equalities may be given a wider tolerance."""
        system = self._system
        slack = np.where(system.is_inequality, tolerance, max(tolerance, equality_tolerance))
        sums = np.nan_to_num(codes) @ system.matrix.T
        return ((sums >= system.lower - slack) & (sums <= system.upper + slack)).all(axis=1)

    def sample(self, fixed_codes: np.ndarray, seed: int) -> np.ndarray:
        """Points (n, F) spread evenly over the feasible region, and then some of its vertices.

        `fixed_codes` (F,) is NaN for each factor that is free. If nothing is feasible, a ValueError names
        the constraints that contradict each other.
        """
        fixed_codes = np.where(self.involved, fixed_codes, np.nan)
        key = (fixed_codes.tobytes(), seed)
        if key not in self._samples:
            if len(self._samples) > _MOST_SAMPLES_KEPT:
                self._samples.clear()
            size = _SAMPLE_SIZE if np.isnan(fixed_codes).all() else _SAMPLE_SIZE_WHEN_FIXED
            region = FeasibleRegion(self._system, fixed_codes)
            self._samples[key] = region.sample(size, np.random.default_rng(seed))
        return self._samples[key]

    def repaired(self, codes: np.ndarray, is_fixed: np.ndarray) -> np.ndarray:
        """Values that can be set, lie near `codes` (n, F), and mostly meet the constraints.

        The caller drops the rows that still do not. What `is_fixed`, (F,) or (n, F), marks is not moved.
        Factors with steps are rounded one by one, the coarsest first, and the others make up the difference.
        """
        free = self.involved & ~is_fixed & ~np.isnan(codes)
        values = self._projected(np.nan_to_num(codes), free)
        for index in self._stepped_coarsest_first(free.any(axis=0)):
            rounded = self._system.factors[index].nearest(values[:, index])
            values[:, index] = np.where(free[:, index], rounded, values[:, index])
            free[:, index] = False
            values = self._projected(values, free)
        return np.where(np.isnan(codes), np.nan, self._without_dust(values))

    def _stepped_coarsest_first(self, movable: np.ndarray) -> list[int]:
        system = self._system

        def step_size(index: int) -> float:
            return system.spans[index] / max(system.factors[index].count - 1, 1)

        stepped = [index for index in np.flatnonzero(movable).tolist() if np.isfinite(system.factors[index].count)]
        return sorted(stepped, key=step_size, reverse=True)

    def _without_dust(self, values: np.ndarray) -> np.ndarray:
        system = self._system
        magnitudes = np.floor(np.log10(np.where(self.involved, system.spans, 1)))
        scale = 10 ** (_PLAIN_DIGITS - magnitudes)
        plain = np.rint(values * scale) / scale + 0.0  # Adding zero turns -0.0 into 0.0.
        is_dusty = self.involved & (np.abs(values - plain) < _DUST * system.spans)
        return np.where(is_dusty, plain.clip(system.low, system.high), values)

    def _projected(self, values: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Move the `free` (n, F) entries of `values` (n, F), in place, as little as will meet the constraints.

        This is an active-set method. Each pass projects, by least squares, onto the equalities and the
        inequalities broken so far. A factor that reaches an end of its range stays there.
        """
        system = self._system
        is_inequality = system.is_inequality
        mobility = free * system.spans**2  # Distances are measured in ranges.
        # The sum that each constraint is held at, in each setting. It is NaN while the constraint is not active.
        aims = np.tile(np.where(is_inequality, np.nan, system.lower), (len(values), 1))
        most_passes = len(system.lower) + int(self.involved.sum())  # Each activates a constraint or an end.
        for _ in range(most_passes):
            sums = values @ system.matrix.T
            too_low = is_inequality & (sums < system.lower + _TOO_CLOSE) & (sums != system.lower)
            too_high = is_inequality & (sums > system.upper - _TOO_CLOSE) & (sums != system.upper)
            aims = np.where(too_low, system.lower + _AIM_INSIDE, aims)
            aims = np.where(too_high, system.upper - _AIM_INSIDE, aims)
            shortfall = np.nan_to_num(aims - sums)
            rows = np.flatnonzero(mobility.any(axis=1) & (np.abs(shortfall).max(axis=1) > _CONVERGED))
            if not len(rows):
                break
            moved = values[rows] + self._smallest_move(~np.isnan(aims[rows]), mobility[rows], shortfall[rows])
            within_ranges = np.minimum(np.maximum(moved, system.low), system.high)
            values[rows] = np.where(free[rows], within_ranges, moved)
            mobility[rows] = np.where(values[rows] == moved, mobility[rows], 0)
        return values

    def _smallest_move(self, active: np.ndarray, mobility: np.ndarray, shortfall: np.ndarray) -> np.ndarray:
        """The move (n, F) that makes up the `shortfall` (n, C) of the `active` (n, C) constraints."""
        normals = active[:, :, None] * self._system.matrix
        directions = normals * mobility[:, None]
        gram = directions @ normals.swapaxes(1, 2) + _RIDGE * np.eye(active.shape[1])
        multipliers = np.linalg.solve(gram, shortfall[:, :, None])
        return (multipliers * directions).sum(axis=1)
