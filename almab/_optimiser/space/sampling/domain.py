"""Which settings may be tried, and how to sample them.

Steps, levels, conditions, constraints, `forbidden`, a table of candidates and fixed values all meet here,
so that a policy needs to know of none of them.
"""

import math
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from almab._optimiser.space.factors.kinds import FEATURE_DECIMALS, latest_or_middle
from almab._optimiser.space.sameness import first_occurrences
from almab._optimiser.space.sampling.faces import FaceSample, find_faces, kept_on_faces, varied
from almab._optimiser.space.sampling.random_walk import grown
from almab._optimiser.space.space import Params, Space

# A discrete space with at most this many allowed settings is listed, since scoring them all is then quick.
_MOST_LISTED = 5000
# Conditions and constraints may leave that few of a larger grid, so one up to this size is sifted to see.
_MOST_SIFTED = 100_000
# As a last resort before we say that nothing is left, a grid up to this size is searched in full.
_MOST_SEARCHED = 300_000
# A table's numbers are rounded, as in 33.3 + 33.3 + 33.3. So its rows may miss an equality by this share of what
# the sum can vary.
_TABLE_TOLERANCE = 1e-3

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

# Faces are sought from 2 ** 10 Sobol points, which reach most of the 120 ways to pick 3 of 10 ingredients.
_FACE_POWER = 10
# If fewer of those points than this are allowed as they are, every face counts, isolated or not.
_FEWEST_OFF_FACES = 2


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
        self._is_fixed = ~np.isnan(self.fixed_codes)
        self._is_absent = np.isin(space.names, list(absent))
        self.candidates = self._listed_candidates()
        self._first_found = self._find_any()
        if not len(self._first_found):
            raise ValueError(self._why_empty())

    def _fixed_code(self, name: str, value: Any) -> float:
        space = self.space
        code = space.code(name, value)
        space.refuse_slip(name, code)
        index = space.names.index(name)
        factor = space.factors[index]
        setting = np.where(np.arange(len(space.names)) == index, code, np.nan)[None]
        if math.isnan(code) or not space.can_be_set(setting).all():
            raise ValueError(f"Factor {name!r} cannot be fixed at {value!r}, which {factor!r} does not allow.")
        return code if factor.measured else space.snapped(setting)[0, index]

    def _listed_candidates(self) -> np.ndarray | None:
        space = self.space
        if space.table is not None:
            codes = space.sifted_table.codes
            if space.measured.any():
                codes = space.without_inactive(np.where(space.measured, self.fixed_codes, codes))
                codes = space.without_repeats(codes)
            return codes[self.meets_rules(codes)]
        if self._grid_size > (_MOST_SIFTED if space.conditions or space.constraints.texts else _MOST_LISTED):
            return None
        return self._allowed_grid if len(self._allowed_grid) <= _MOST_LISTED else None

    @property
    def _grid_size(self) -> float:
        """How many combinations the free factors have, which is infinite if any is continuous."""
        pairs = zip(self.space.factors, self._is_fixed, strict=True)
        return math.prod(factor.count for factor, is_fixed in pairs if not is_fixed)

    @cached_property
    def _allowed_grid(self) -> np.ndarray:
        space = self.space
        codes = self._full_grid()
        if not space.constraints.involved[list(space.conditions)].any():
            # No condition can change a sum, so the constraints go first: they are far quicker to test.
            codes = codes[space.constraints.met_by(codes)]
        if space.conditions:
            codes = space.without_inactive(codes)
            codes = codes[first_occurrences(codes)]
        return codes[self.meets_rules(codes)]

    def _full_grid(self) -> np.ndarray:
        """Every combination of the free factors' values, with the fixed ones."""
        values: list[Any] = []
        for factor, fixed_code in zip(self.space.factors, self.fixed_codes, strict=True):
            values.append(factor.listed() if math.isnan(fixed_code) else [fixed_code])
        return np.column_stack([axis.ravel() for axis in np.meshgrid(*values, indexing="ij")])

    def _find_any(self) -> np.ndarray:
        """Some allowed settings, or none if even a thorough search finds none."""
        if self.candidates is not None:
            return self.candidates
        codes = self._random_pool(np.random.default_rng(0), 1, None)
        if len(codes):
            return codes
        return self._allowed_grid if self._grid_size <= _MOST_SEARCHED else self._face_sample.codes

    def _why_empty(self) -> str:
        space = self.space
        if space.table is not None and not len(space.sifted_table.codes):
            return f"No candidate is left. {space.sifted_table.example}"
        if space.constraints.texts and space.table is None:
            # If the constraints contradict each other, this raises an error that names them.
            space.constraints.sample(self.fixed_codes, self.seed)
        causes = []
        if space.forbidden:
            causes.append("forbidden")
        if space.constraints.texts:
            causes.append("constraints")
        causes += [f"{name} fixed at {value}" for name, value in self.fixed.items()]
        if not causes:
            causes.append("'when'")
        ruled_out = "setting that was tried" if space.table is None else "candidate"
        return f"{' with '.join(causes)} rules out every {ruled_out}."

    @property
    def is_box(self) -> bool:
        """Whether each factor ranges freely, but for `forbidden`."""
        space = self.space
        return not (self.fixed or space.conditions or space.constraints.texts or space.table is not None)

    # Testing settings

    def allows(self, codes: np.ndarray) -> np.ndarray:
        """Whether each of any settings (n, F), such as those of old runs, may be tried today.

        This is the whole answer: ranges, steps, levels, options, the table, conditions, constraints,
        `forbidden` and the fixed values. A measured factor that a setting lacks takes its fixed value.
        """
        space = self.space
        is_unmeasured = space.measured & np.isnan(codes)
        if is_unmeasured.any():
            assumed = space.without_inactive(np.where(is_unmeasured, self.fixed_codes, codes))
            codes = np.where(is_unmeasured, assumed, codes)
        may_be_absent = np.array([factor.measured or bool(factor.when) for factor in space.factors])
        allowed = (space.can_be_set(codes) & (may_be_absent | ~np.isnan(codes))).all(axis=1)
        if space.table is not None:
            allowed &= self._is_in_table(codes)
        allowed[allowed] = self.meets_rules(codes[allowed])
        return allowed

    @cached_property
    def _is_in_table(self) -> Callable[[np.ndarray], np.ndarray]:
        rows = self.space.sifted_table.codes
        if self.space.measured.any() and self.candidates is not None:
            # Under today's measured values, a candidate may lack a factor that its row of the table has.
            rows = np.vstack([rows, self.candidates])
        return self.space.sameness.lookup(rows)

    def meets_rules(self, codes: np.ndarray) -> np.ndarray:
        """Whether settings (n, F) keep to the fixed values, conditions, constraints and `forbidden`.

        Unlike `allows`, this takes for granted that each factor can be set to its value.
        """
        space = self.space
        met = np.isnan(codes[:, self._is_absent]).all(axis=1)
        if self.fixed:
            chosen_and_fixed = self._is_fixed & ~space.measured
            met &= space.sameness.agree(codes, self.fixed_codes)[:, chosen_and_fixed].all(axis=1)
        for index, condition in space.conditions.items():
            if not space.measured[index]:
                has_value = ~np.isnan(codes[:, index])
                met &= has_value == space.applies(condition, codes)
        if space.constraints.texts:
            met &= space.constraints.met_by(
                codes, equality_tolerance=0 if space.table is None else _TABLE_TOLERANCE
            )
        # `forbidden` is the slowest test, and a user's function should see only settings that are otherwise sound.
        if space.rule is not None:
            met[met] = ~space.applies(space.rule, codes[met], otherwise=True)
        elif callable(space.forbidden):
            met[met] = [not space.forbidden(params) for params in space.all_params(codes[met])]
        return met

    # Moving settings into the domain

    def repaired(self, codes: np.ndarray, pinned: np.ndarray | bool = False) -> np.ndarray:
        """Allowed settings made from `codes` (n, F), whose values can each be set. Hopeless rows are dropped."""
        codes, is_allowed = self._repair(codes, pinned)
        return codes[is_allowed]

    def _repair(self, codes: np.ndarray, pinned: np.ndarray | bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The settings (n, F) repaired without moving their `pinned` values, and which of them are now allowed."""
        space = self.space
        codes = np.where(self._is_fixed, self.fixed_codes, codes)
        codes = space.without_inactive(codes)
        if space.constraints.texts and len(codes):
            codes = space.constraints.repaired(codes, self._is_fixed | pinned)
        return codes, self.meets_rules(codes)

    def nearest_allowed(self, codes: np.ndarray) -> np.ndarray:
        """Allowed settings at or near any settings, such as those of old runs. Hopeless rows are dropped.

        Like `repaired`, this does not keep to a table. Where there is one, choose among `candidates`.
        """
        return self.repaired(self.space.snapped(codes))

    # Sampling

    def pool(self, rng: np.random.Generator, size: int, near: np.ndarray | None = None) -> np.ndarray:
        """Allowed settings to score: all the candidates, or about `size` at random and as many `near` others."""
        if self.candidates is not None:
            return self.candidates
        codes = self._random_pool(rng, size, near)
        return codes if len(codes) else self._first_found

    def _random_pool(self, rng: np.random.Generator, size: int, near: np.ndarray | None) -> np.ndarray:
        for count in (size, _THOROUGH_DRAW):
            codes = self._drawn(rng.random((count, len(self.space.names))))
            if near is not None and len(near):
                starts = near[rng.integers(len(near), size=size)]
                codes = np.vstack([codes, self._perturbed(starts, rng, _POOL_STEP_POWERS, _POOL_REDRAWS)])
            codes = self.repaired(codes)
            if len(codes) >= size / _THINNEST_POOL:
                break
        return codes

    def pool_with_faces(self, rng: np.random.Generator, size: int, near: np.ndarray) -> np.ndarray:
        """Like `pool`, but it also visits any isolated faces, such as the 0 of "zero, or 3 to 5"."""
        if self.candidates is not None or not len(self._faces.codes):
            return self.pool(rng, size, near)
        parts = [
            rng.permutation(self.design_set)[:size],
            self.repaired(self._drawn(rng.random((size, len(self.space.names))))),
        ]
        if len(near):
            starts = near[rng.integers(len(near), size=size)]
            parts.append(self._stepped(starts, rng, _POOL_STEP_POWERS, _POOL_REDRAWS))
        return np.vstack(parts)

    def neighbours(self, codes: np.ndarray, rng: np.random.Generator, radius: float) -> np.ndarray:
        """Up to one allowed setting for each of `codes`, mostly within `radius` ranges of it."""
        step_powers = (math.log10(radius) - 1, math.log10(radius))
        return self._stepped(codes, rng, step_powers, _NEIGHBOUR_REDRAWS)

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

    def even_sample(self, rng: np.random.Generator, count: int, codes: np.ndarray | None = None) -> np.ndarray:
        """Draw from `codes`, or the space-filling set. Each branch of the conditions gets an equal share."""
        if codes is None:
            codes = self.space_filling_set
        weights = np.ones(len(codes))
        if self.space.conditions:
            _, branch, branch_sizes = np.unique(np.isnan(codes), axis=0, return_inverse=True, return_counts=True)
            weights = 1 / branch_sizes[branch.ravel()]  # NumPy 2.0.0 gives `branch` a second axis.
        return codes[rng.choice(len(codes), count, p=weights / weights.sum())]

    def others_than(self, barred: np.ndarray, count: int) -> np.ndarray:
        """Different allowed settings that are not among `barred`: at least `count`, if a thorough search can.

        It starts from the space-filling set and the faces. If those are too few it tries the whole grid, or
        else walks on from the settings that it knows, which also works in a region too thin to hit by chance.
        """

        def unbarred(codes: np.ndarray) -> np.ndarray:
            return codes[~self.space.is_among(codes, barred)]

        others = unbarred(self.design_set)
        if self.candidates is not None or len(others) >= count:
            return others
        if self._grid_size <= _MOST_SEARCHED:
            return unbarred(self._allowed_grid)
        known = self.space.without_repeats(np.vstack([self.design_set, barred[self.allows(barred)]]))
        return unbarred(grown(self, known, len(known) + count - len(others)))

    @cached_property
    def design_set(self) -> np.ndarray:
        """Different settings that stand for the whole domain, even if it is thin or includes isolated faces."""
        if self.candidates is not None:
            return self.candidates
        if len(self._faces.codes):
            # Both kinds then come from the same points, so that a face weighs as much as the gap beside it.
            codes = np.vstack([self._off_faces, self._faces.codes])
        else:
            codes = self.space_filling_set
        return grown(self, self.space.without_repeats(codes), _FEWEST_SPACE_FILLING)

    @cached_property
    def design_values(self) -> list[np.ndarray]:
        """The different values that each factor takes in the `design_set`, in rising order."""
        return [np.unique(column[~np.isnan(column)]) for column in self.design_set.T]

    @cached_property
    def _off_faces(self) -> np.ndarray:
        """The allowed settings among the Sobol points from which faces are sought."""
        return self.repaired(self.sobol(_FACE_POWER))

    @cached_property
    def _face_sample(self) -> FaceSample:
        """Allowed settings on faces, made from the settings of a Sobol sequence that `forbidden` rules out."""
        space = self.space
        pinnable = space.numeric & ~space.measured & ~self._is_fixed
        pinnable &= np.array([factor.count > 1 for factor in space.factors])
        if space.rule is not None:
            pinnable &= space.rule.involved
        rng = np.random.default_rng(self.seed)
        starts = np.empty((0, len(space.names)))
        if space.forbidden and pinnable.any():
            starts = self.sobol(_FACE_POWER)
            starts = starts[~self._repair(starts)[1]]
            # Ten parts of a recipe are each small. Left like that, the three that remain would be near equal.
            starts = np.where(space.constraints.involved, space.draw(rng.random(starts.shape)), starts)
        found = find_faces(starts, space.factors, pinnable, self._repair, rng)
        if len(found.codes) and len(found.codes) + len(self._off_faces) < _FEWEST_SPACE_FILLING:
            return varied(found, _FEWEST_SPACE_FILLING, space.factors, pinnable, self._repair, rng)
        return found

    @cached_property
    def _faces(self) -> FaceSample:
        """The faces that a search must visit on purpose, since ordinary draws do not come near them."""
        sample = self._face_sample
        if not len(sample.codes) or len(self._off_faces) < _FEWEST_OFF_FACES:
            return sample
        kept = sample.is_isolated
        return FaceSample(sample.codes[kept], sample.pinned[kept], sample.is_isolated[kept])

    def _stepped(
        self, codes: np.ndarray, rng: np.random.Generator, step_powers: tuple[float, float], redraws: float
    ) -> np.ndarray:
        """Up to one allowed setting for each of `codes`, a random step away. One on a face mostly stays on it."""
        moved = self._perturbed(codes, rng, step_powers, redraws)
        if not len(self._faces.codes):
            return self.repaired(moved)
        moved, pinned = kept_on_faces(codes, moved, self._faces, rng)
        return self.repaired(moved, pinned)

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


def latest_measured(space: Space, codes: np.ndarray) -> Params:
    """For each measured factor, its latest value in the runs `codes` (n, F), or else the middle of its range."""
    values = {}
    for index in np.flatnonzero(space.measured):
        name = space.names[index]
        last_recorded = codes[~np.isnan(codes[:, index])][-1:]
        values[name] = latest_or_middle(space.factors[index], space.column(last_recorded, name))
    return values
