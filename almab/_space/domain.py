"""Which settings may be tried, and how to sample them.

Steps, levels, conditions, constraints, `forbidden`, a table of candidates and fixed values all meet here,
so that a policy needs to know of none of them.
"""

import math
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from almab._space.constraints import ROUNDING_TOLERANCE
from almab._space.factors import FEATURE_DECIMALS, Numeric, latest_or_middle
from almab._space.space import Params, Space

# A discrete space with at most this many allowed settings is listed, since scoring them all is then quick.
_MOST_LISTED = 5000
# Conditions and constraints may leave that few of a larger grid, so one up to this size is sifted to see.
_MOST_SIFTED = 100_000
# A table's numbers are rounded, so its rows may miss a constraint by this share of what the sum can vary.
_TABLE_TOLERANCE = 1e-3
# A fixed value may miss a step or an end by this share of the range, which is only rounding.
_FIXED_TOLERANCE = 1e-9

# The space-filling set starts from 2 ** 11 Sobol points. If the rules leave too few, random ones are added.
_SOBOL_POWER = 11
_FEWEST_SPACE_FILLING = 256
# If the rules leave less than one in so many of a pool, a far larger one is drawn.
_THINNEST_POOL = 20
_THOROUGH_DRAW = 20_000

# A pool's steps from good settings run from 0.3% to 30% of a range, so that it both polishes and moves on.
_POOL_STEP_POWERS = (-2.5, -0.5)
# How many factors of a setting are drawn afresh, on average. That is how a search reaches other options.
_POOL_REDRAWS = 0.5
_NEIGHBOUR_REDRAWS = 0.2
# Steps land on a grid this fine, so that a search does not depend on the last digits of the CPU's arithmetic.
_STEP_DECIMALS = 6


class Domain:
    """The settings of `space` that may be tried, given some `fixed` values.

    The factors named in `absent` must not apply. `seed` selects the quasi-random samples. If no setting
    is allowed, a ValueError says why.

    Attributes
    ----------
    fixed_codes : (F,) array
        The code of each fixed factor, and NaN for the others.
    candidates : (n, F) array or None
        Every allowed setting, if there is a table or they are few.
    """

    def __init__(
        self, space: Space, fixed: Mapping[str, Any] | None = None, seed: int = 0, absent: Collection[str] = ()
    ) -> None:
        self.space = space
        self.fixed = dict(fixed or {})
        self.seed = seed
        self.fixed_codes = np.full(len(space.names), np.nan)
        for name, value in self.fixed.items():
            code = self._fixed_code(name, value)
            self.fixed_codes[space.names.index(name)] = code
        self.held = self.fixed_codes  # OLD NAME
        self._is_fixed = ~np.isnan(self.fixed_codes)
        self._is_absent = np.isin(space.names, list(absent))
        self.candidates = self._listed_candidates()
        if not len(self.pool(np.random.default_rng(0), 1)):
            raise ValueError(self._why_empty())

    def _fixed_code(self, name: str, value: Any) -> float:
        code = self.space.code(name, value)
        self.space.refuse_slip(name, code)
        factor = self.space.factors[self.space.names.index(name)]
        nearest = code if factor.measured else factor.nearest(np.array([code])).item()
        tolerance = _FIXED_TOLERANCE * factor.span if isinstance(factor, Numeric) else 0
        if math.isnan(code) or abs(nearest - code) > tolerance:
            raise ValueError(f"Factor {name!r} cannot be fixed at {value!r}, which {factor!r} does not allow.")
        return nearest

    def _listed_candidates(self) -> np.ndarray | None:
        space = self.space
        if space.table is not None:
            codes = np.where(space.measured, self.fixed_codes, space.table_codes)
            return codes[self.meets_rules(codes)]
        free_factors = [factor for factor, fixed in zip(space.factors, self._is_fixed, strict=True) if not fixed]
        largest_grid = _MOST_SIFTED if space.conditions or space.constraints.texts else _MOST_LISTED
        if math.prod(factor.count for factor in free_factors) > largest_grid:
            return None
        codes = self._full_grid()
        if not space.constraints.involved[list(space.conditions)].any():
            # No condition can change a sum, so the constraints go first: they are far quicker to test.
            codes = codes[space.constraints.met_by(codes)]
        if space.conditions:
            codes = space.without_repeats(space.without_inactive(codes))
        codes = codes[self.meets_rules(codes)]
        return codes if len(codes) <= _MOST_LISTED else None

    def _full_grid(self) -> np.ndarray:
        """Every combination of the free factors' values, with the fixed ones."""
        values: list[Any] = []
        for factor, fixed_code in zip(self.space.factors, self.fixed_codes, strict=True):
            values.append(factor.listed() if math.isnan(fixed_code) else [fixed_code])
        return np.column_stack([axis.ravel() for axis in np.meshgrid(*values, indexing="ij")])

    def _why_empty(self) -> str:
        space = self.space
        if space.constraints.texts and space.table is None:
            # If the constraints contradict each other, this raises an error that names them.
            space.constraints.sample(self.fixed_codes, self.seed)
        causes = []
        if space.forbidden:
            causes.append("forbidden")
        if space.constraints.texts:
            causes.append("constraints")
        if self.fixed:
            causes.append(f"fixed={self.fixed}")
        ruled_out = "setting that was tried" if space.table is None else "candidate"
        return f"{' with '.join(causes)} rules out every {ruled_out}."

    @property
    def is_box(self) -> bool:
        """Whether each factor ranges freely, but for `forbidden`."""
        space = self.space
        return not (self.fixed or space.conditions or space.constraints.texts or space.table is not None)

    # Testing settings

    def allows(self, codes: np.ndarray) -> np.ndarray:
        """Whether each of any settings (n, F), such as those of old runs, could be suggested today."""
        if self.space.table is not None and self.candidates is not None:
            return self.space.is_among(codes, self.candidates)
        can_be_set = (self._snapped(codes) == codes) | np.isnan(codes) | self.space.measured
        return can_be_set.all(axis=1) & self.meets_rules(codes)

    def meets_rules(self, codes: np.ndarray) -> np.ndarray:
        """Whether settings (n, F) keep to the fixed values, conditions, constraints and `forbidden`.

        Unlike `allows`, this takes for granted that each factor can be set to its value.
        """
        space = self.space
        met = np.ones(len(codes), bool)
        if self.fixed:
            chosen_and_fixed = self._is_fixed & ~space.measured
            met &= (codes == self.fixed_codes)[:, chosen_and_fixed].all(axis=1)
        if self._is_absent.any():
            met &= np.isnan(codes[:, self._is_absent]).all(axis=1)
        for index, condition in space.conditions.items():
            if not space.measured[index]:
                has_value = ~np.isnan(codes[:, index])
                met &= has_value == space.applies(condition, codes)
        if space.constraints.texts:
            met &= space.constraints.met_by(codes, ROUNDING_TOLERANCE if space.table is None else _TABLE_TOLERANCE)
        # `forbidden` is the slowest test, and a user's function should see only settings that are otherwise sound.
        if space.rule is not None:
            met[met] = ~space.applies(space.rule, codes[met], otherwise=True)
        elif callable(space.forbidden):
            met[met] = [not space.forbidden(params) for params in space.all_params(codes[met])]
        return met

    # Moving settings into the domain

    def repaired(self, codes: np.ndarray) -> np.ndarray:
        """Allowed settings made from `codes` (n, F), whose values can each be set. Hopeless rows are dropped."""
        space = self.space
        if self.fixed:
            codes = np.where(self._is_fixed, self.fixed_codes, codes)
        if space.conditions:
            codes = space.without_inactive(codes)
        if space.constraints.texts:
            codes = space.constraints.repaired(codes, self._is_fixed)
        return codes[self.meets_rules(codes)]

    def nearest_allowed(self, codes: np.ndarray) -> np.ndarray:
        """Allowed settings at or near any settings, such as those of old runs. Hopeless rows are dropped."""
        return self.repaired(self._snapped(codes))

    def _snapped(self, codes: np.ndarray) -> np.ndarray:
        """With each value moved to the nearest that its factor can be set to."""
        columns = [factor.nearest(column) for factor, column in zip(self.space.factors, codes.T, strict=True)]
        return np.column_stack(columns)

    # Sampling

    def pool(self, rng: np.random.Generator, size: int, near: np.ndarray | None = None) -> np.ndarray:
        """Allowed settings to score: all the candidates, or about `size` at random and as many `near` others."""
        if self.candidates is not None:
            return self.candidates
        for count in (size, _THOROUGH_DRAW):
            codes = self._drawn(rng.random((count, len(self.space.names))))
            if near is not None and len(near):
                starts = near[rng.integers(len(near), size=size)]
                codes = np.vstack([codes, self._perturbed(starts, rng, _POOL_STEP_POWERS, _POOL_REDRAWS)])
            codes = self.repaired(codes)
            if len(codes) >= size / _THINNEST_POOL:
                break
        return codes

    def neighbours(self, codes: np.ndarray, rng: np.random.Generator, radius: float) -> np.ndarray:
        """Up to one allowed setting for each of `codes`, mostly within `radius` ranges of it."""
        step_powers = (math.log10(radius) - 1, math.log10(radius))
        return self.repaired(self._perturbed(codes, rng, step_powers, _NEIGHBOUR_REDRAWS))

    def sobol(self, power: int) -> np.ndarray:
        """The first `2 ** power` settings of a scrambled Sobol sequence. They have yet to be `repaired`."""
        from scipy.stats import qmc  # Imported here to keep `import almab` quick.

        return self._drawn(qmc.Sobol(len(self.space.names), seed=self.seed).random_base2(power))

    @cached_property
    def space_filling_set(self) -> np.ndarray:
        """Allowed settings that stand for the whole domain: the candidates, or a Sobol sequence."""
        if self.candidates is not None:
            return self.candidates
        codes = self.repaired(self.sobol(_SOBOL_POWER))
        if len(codes) >= _FEWEST_SPACE_FILLING:
            return codes
        return np.vstack([codes, self.pool(np.random.default_rng(0), _THOROUGH_DRAW)])

    def even_sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw from the space-filling set, giving each branch of the conditions an equal share, however small."""
        codes = self.space_filling_set
        weights = np.ones(len(codes))
        if self.space.conditions:
            _, branch, branch_sizes = np.unique(np.isnan(codes), axis=0, return_inverse=True, return_counts=True)
            weights = 1 / branch_sizes[branch.ravel()]  # NumPy 2.0.0 gives `branch` a second axis.
        return codes[rng.choice(len(codes), count, p=weights / weights.sum())]

    def _drawn(self, uniform: np.ndarray) -> np.ndarray:
        """Turn numbers (n, F) from 0 to 1 into settings. Constrained factors come from the feasible region."""
        space = self.space
        codes = space.draw(uniform)
        constrained = np.flatnonzero(space.constraints.involved)
        if not len(constrained):
            return codes
        feasible = space.constraints.sample(self.fixed_codes, self.seed)
        rows = (uniform[:, constrained[0]] * len(feasible)).astype(int)
        for index in constrained:
            factor: Any = space.factors[index]
            # The region stretches to 0 for a factor with a condition, which may lie outside its range.
            codes[:, index] = feasible[rows, index].clip(factor.low, factor.high)
        return codes

    def _perturbed(
        self, codes: np.ndarray, rng: np.random.Generator, step_powers: tuple[float, float], redraws: float
    ) -> np.ndarray:
        """Move the numbers of each setting by a Gaussian step, and draw `redraws` factors afresh on average.

        The size of the step, in ranges, is 10 to a power that is drawn from between the `step_powers`.
        """
        space = self.space
        codes = codes.copy()
        step_sizes = 10 ** rng.uniform(*step_powers, (len(codes), 1))
        steps = step_sizes * rng.standard_normal((len(codes), space.numeric.sum()))
        for index, step in zip(np.flatnonzero(space.numeric), steps.T, strict=True):
            factor: Any = space.factors[index]
            unit = factor.to_unit(codes[:, index]).round(FEATURE_DECIMALS)
            codes[:, index] = factor.from_unit((unit + step).round(_STEP_DECIMALS))
        is_retired = ~space.numeric & (codes >= [factor.count for factor in space.factors])
        by_chance = rng.random(codes.shape) < redraws / len(space.factors)
        # A factor that did not apply needs a value too, in case the step makes it apply.
        redrawn = by_chance | is_retired | np.isnan(codes)
        return np.where(redrawn, space.draw(rng.random(codes.shape)), codes)

    settable, allowed, settled, nearest = allows, meets_rules, repaired, nearest_allowed  # OLD NAME
    beside = neighbours  # OLD NAME
    cover = property(lambda self: self.space_filling_set)  # OLD NAME


def latest_measured(space: Space, codes: np.ndarray) -> Params:
    """For each measured factor, its latest value in the runs `codes` (n, F), or else the middle of its range."""
    values = {}
    for index in np.flatnonzero(space.measured):
        name = space.names[index]
        last_recorded = codes[~np.isnan(codes[:, index])][-1:]
        values[name] = latest_or_middle(space.factors[index], space.columns(last_recorded, [name])[name])
    return values


typical = latest_measured  # OLD NAME
