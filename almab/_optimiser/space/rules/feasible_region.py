"""Sample the polytope that linear constraints leave: its vertices by linear programs, and its inside by a walk."""

from typing import Any, NamedTuple

import numpy as np

from almab._optimiser.space.factors.kinds import Levels
from almab._optimiser.space.rules.linear_system import LinearSystem

# The walk starts from random blends of the vertices. A concentration below 1 keeps them from crowding the centre.
_BLEND_CONCENTRATION = 0.5
# After this many steps, a test cannot tell the sample of a simplex from a uniform one.
_MIXING_STEPS = 60
# A direction that nears a wall more slowly than this runs along it, but for rounding.
_PARALLEL = 1e-10
# A step is at most this many times its direction. That matters only where the direction is mere rounding.
_LONGEST_STEP = 30
# A log-scale factor is small beside its range, so an equality is kept by the other factors, if there are any.
_MOBILITY_OF_LOGARITHMS = 1e-6
# The solver's rows are scaled up, or its own tolerance would swallow the margin of a strict inequality.
_SOLVER_SCALE = 1e3
# Any feasible point will do as a vertex, so a hard integer program is cut short.
_SOLVER_NODES = 2000
# Each level takes a switch of its own in the program. With more than this many, a factor counts as continuous.
_MOST_SWITCHES = 100


class _Variable(NamedTuple):
    """An unknown of the linear program. Each unit of it raises one factor above its lowest value by `size`."""

    factor: int
    size: float
    most: float
    is_whole: bool


class FeasibleRegion:
    """The settings that meet a `system` of constraints. `fixed_codes` (F,) is NaN for each factor that is free."""

    def __init__(self, system: LinearSystem, fixed_codes: np.ndarray) -> None:
        self._system = system
        self._is_fixed = ~np.isnan(fixed_codes)
        # A factor that does not apply counts as 0, so the region stretches to 0 for one with a condition.
        optional = np.array([factor.when is not None for factor in system.factors])
        low = np.where(optional, system.low.clip(max=0), system.low)
        high = np.where(optional, system.high.clip(min=0), system.high)
        self._low = np.where(self._is_fixed, fixed_codes, low)
        self._high = np.where(self._is_fixed, fixed_codes, high)
        self._is_log = system.involved & ~self._is_fixed & [getattr(each, "log", False) for each in system.factors]

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count` points spread evenly over the region, on each factor's own scale, and some of its vertices."""
        system = self._system
        if not self._is_feasible(system.sources):
            raise ValueError(self._contradiction())
        axes = np.diag(1 / np.where(system.involved, system.spans, 1))[system.involved]
        vertices = self._vertices(np.vstack([axes, system.matrix]))
        points = rng.dirichlet(np.full(len(vertices), _BLEND_CONCENTRATION), count) @ vertices
        walls = np.vstack([system.matrix[system.is_inequality], axes])
        lower = np.append(system.lower[system.is_inequality], axes @ self._low)
        upper = np.append(system.upper[system.is_inequality], axes @ self._high)
        # Steps are kept within the equalities, since each would otherwise magnify the rounding errors of the last.
        can_move = np.diag(system.involved & (self._low < self._high)).astype(float)
        normals = system.matrix[~system.is_inequality] @ can_move
        within_equalities = can_move - np.linalg.pinv(normals) @ normals
        for _ in range(_MIXING_STEPS):
            directions = (points[rng.permutation(count)] - points[rng.permutation(count)]) @ within_equalities
            points = _hit_and_run_step(points, directions, walls, lower, upper, rng)
        if self._is_log.any():
            for _ in range(_MIXING_STEPS):
                points = self._redraw_each_factor(points.clip(self._low, self._high), walls, lower, upper, rng)
        return np.vstack([points, vertices]).clip(self._low, self._high)

    def _redraw_each_factor(
        self, points: np.ndarray, walls: np.ndarray, lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """One Metropolis sweep towards a sample that is even in the logarithms of the log-scale factors.

        Each factor in turn is drawn afresh, and the other factors make up for it in any equality.
        """
        system = self._system
        equalities = system.matrix[~system.is_inequality]
        mobility = (self._high - self._low) ** 2 * np.where(self._is_log, _MOBILITY_OF_LOGARITHMS, 1)
        # Row i is the smallest move that raises factor i and keeps the equalities.
        weighted = equalities * mobility
        moves = np.diag(mobility) - weighted.T @ np.linalg.pinv(weighted @ equalities.T) @ weighted
        for index in np.flatnonzero(system.involved & (moves.diagonal() > _PARALLEL * mobility)):
            fresh = system.factors[index].draw(rng.random(len(points)))
            proposed = points + np.outer(fresh - points[:, index], moves[index] / moves[index, index])
            positions = proposed @ walls.T
            is_inside = ((positions >= lower - _PARALLEL) & (positions <= upper + _PARALLEL)).all(axis=1)
            others = self._is_log & (np.arange(len(mobility)) != index)
            is_kept = rng.random(len(points)) * proposed[:, others].prod(axis=1) <= points[:, others].prod(axis=1)
            points = np.where((is_inside & is_kept)[:, None], proposed, points)
        return points

    def _vertices(self, directions: np.ndarray) -> np.ndarray:
        """The furthest points along each of `directions`, and along their opposites."""
        both_ways = np.vstack([directions, -directions])
        found = [self._furthest(direction, self._system.sources) for direction in both_ways]
        return np.array([point for point in found if point is not None])

    def _is_feasible(self, texts: list[str]) -> bool:
        return self._furthest(np.zeros(len(self._low)), texts) is not None

    def _furthest(self, direction: np.ndarray, texts: list[str]) -> np.ndarray | None:
        """The point furthest along `direction` that can be set and meets the constraints `texts`, if any does."""
        from scipy.optimize import Bounds, LinearConstraint, milp  # Imported here to keep `import almab` quick.

        system = self._system
        factor_of, sizes, most, is_whole = map(np.array, zip(*self._variables(), strict=True))
        # A point is `self._low + to_codes @ variables`.
        to_codes = (np.arange(len(self._low))[:, None] == factor_of) * sizes
        rows = np.isin(system.sources, texts)
        lowest_sums = system.matrix[rows] @ self._low
        constraints = [
            LinearConstraint(
                _SOLVER_SCALE * system.matrix[rows] @ to_codes,
                _SOLVER_SCALE * (system.lower[rows] - lowest_sums),
                _SOLVER_SCALE * (system.upper[rows] - lowest_sums),
            )
        ]
        for index, factor in enumerate(system.factors):
            if isinstance(factor, Levels):  # At most one of its higher levels is picked.
                constraints.append(LinearConstraint((factor_of == index) & is_whole, 0, 1))
        solution = milp(
            -direction @ to_codes,
            constraints=constraints,
            integrality=is_whole,
            bounds=Bounds(0, most),
            options={"node_limit": _SOLVER_NODES},
        )
        if solution.x is None:
            return None
        return self._low + to_codes @ np.where(is_whole, solution.x.round(), solution.x)

    def _variables(self) -> list[_Variable]:
        """A share of the range for a continuous factor, a count for steps, and a switch for each higher level."""
        variables = []
        for index in np.flatnonzero(self._system.involved & (self._low < self._high)).tolist():
            factor: Any = self._system.factors[index]
            low = self._low[index]
            has_many_levels = isinstance(factor, Levels) and factor.count > _MOST_SWITCHES
            if factor.when is not None or not np.isfinite(factor.count) or has_many_levels:
                variables.append(_Variable(index, self._high[index] - low, most=1, is_whole=False))
            elif isinstance(factor, Levels):
                variables += [_Variable(index, level - low, most=1, is_whole=True) for level in factor.values[1:]]
            else:
                variables.append(_Variable(index, factor.spacing, most=factor.count - 1, is_whole=True))
        # The solver needs a variable even when every factor is fixed, so the last is one that does nothing.
        return [*variables, _Variable(0, 0.0, most=0, is_whole=False)]

    def _contradiction(self) -> str:
        """A message that names constraints which cannot hold together, and none that could be left out."""
        blamed = list(dict.fromkeys(self._system.sources))
        for text in list(blamed):
            others = [other for other in blamed if other != text]
            if others and not self._is_feasible(others):
                blamed = others
        noun = "constraint" if len(blamed) == 1 else "constraints"
        any_fixed = (self._is_fixed & self._system.involved).any()
        within = "the fixed values" if any_fixed else "the factors' ranges and steps"
        return f"The {noun} {' and '.join(map(repr, blamed))} cannot be met with {within}."


def _hit_and_run_step(
    points: np.ndarray,
    directions: np.ndarray,
    walls: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Move each of `points` (n, F) to a random place on a line through it, within `lower <= walls @ x <= upper`.

    The lines have the given `directions` (n, F). Differences of other points suit a region of any shape.
    """
    positions = points @ walls.T
    speeds = directions @ walls.T
    speeds = np.where(np.abs(speeds) < _PARALLEL, np.nan, speeds)
    to_lower = (lower - positions) / speeds
    to_upper = (upper - positions) / speeds
    # The nearest wall each way ends the line. fmax and fmin pass over the walls that it runs along.
    backward = np.fmax.reduce(np.minimum(to_lower, to_upper), axis=1)
    forward = np.fmin.reduce(np.maximum(to_lower, to_upper), axis=1)
    backward, forward = np.nan_to_num([backward, forward], posinf=0, neginf=0).clip(-_LONGEST_STEP, _LONGEST_STEP)
    steps = backward + rng.random(len(points)) * (forward - backward)
    return points + steps[:, None] * directions
