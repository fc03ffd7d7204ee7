"""Which settings may be tried: steps, levels, conditions, constraints, rules and fixed values, as one question."""

import math
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from almab._errors import notify
from almab._space.factors import latest_or_middle
from almab._space.space import Space, among, distinct

_LISTED = 5000  # a discrete space up to this size is treated as a table
_SIFTED = 100_000  # and so is one up to this size, if its conditions or constraints leave no more than that
_COVER_POWER, _THOROUGH = 11, 20_000


class Domain:
    """The allowed settings of `space` with the `fixed` values. The factors named `absent` must not apply.

    `candidates` lists the settings, if they are few.
    """

    def __init__(
        self, space: Space, fixed: Mapping[str, Any] | None = None, seed: int = 0, absent: Collection[str] = ()
    ) -> None:
        self.space, self.fixed, self.seed = space, dict(fixed or {}), seed
        self.held = np.full(len(space.names), np.nan)
        for name, value in self.fixed.items():
            code, factor = space.code(name, value), space.factors[space.names.index(name)]
            space.refuse_slip(name, code)
            nearest = code if factor.measured else factor.nearest(np.array([code])).item()
            if not abs(nearest - code) <= 1e-9 * getattr(factor, "span", 0):
                raise ValueError(f"Factor {name!r} cannot be fixed at {value!r}, which {factor!r} does not allow.")
            self.held[space.names.index(name)] = nearest
        self._is_held = ~np.isnan(self.held)
        self._absent = np.isin(space.names, list(absent))
        self.candidates = self._list_candidates()
        if not len(self.pool(np.random.default_rng(0), 1)):
            raise ValueError(self._why_empty())

    @property
    def is_box(self) -> bool:
        """Whether each factor ranges freely, but for `forbidden`."""
        space = self.space
        return not (self.fixed or space.conditions or space.constraints.texts or space.table is not None)

    def _list_candidates(self) -> np.ndarray | None:
        space = self.space
        if space.table is not None:
            codes = np.where(space.measured, self.held, space.table_codes)
            return codes[self.allowed(codes)]
        size = math.prod(
            1 if held else factor.count for factor, held in zip(space.factors, self._is_held, strict=True)
        )
        if size > (_SIFTED if space.conditions or space.constraints.texts else _LISTED):
            return None
        values: Any = zip(space.factors, self.held, strict=True)
        axes = np.meshgrid(*(f.listed() if math.isnan(at) else [at] for f, at in values), indexing="ij")
        codes = np.column_stack([axis.ravel() for axis in axes])
        if not space.constraints.involved[list(space.conditions)].any():
            codes = codes[space.constraints.met_by(codes)]  # first, since it is far quicker than the conditions
        codes = distinct(space.masked(codes)) if space.conditions else codes
        codes = codes[self.allowed(codes)]
        return codes if len(codes) <= _LISTED else None

    def allowed(self, codes: np.ndarray) -> np.ndarray:
        """Whether settings, with NaN for what does not apply, keep to the fixed values and all the rules."""
        space, allowed = self.space, np.ones(len(codes), bool)
        if self.fixed:
            allowed &= (codes == self.held)[:, self._is_held & ~space.measured].all(1)
        if self._absent.any():
            allowed &= np.isnan(codes[:, self._absent]).all(1)
        for index, condition in space.conditions.items():
            allowed &= space.measured[index] | (space.applies(condition, codes) != np.isnan(codes[:, index]))
        if space.constraints.texts:
            allowed &= space.constraints.met_by(codes, 1e-11 if space.table is None else 1e-3)
        if space.rule is not None:
            allowed[allowed] = ~space.applies(space.rule, codes[allowed], otherwise=True)
        elif callable(space.forbidden):
            allowed[allowed] = [not space.forbidden(params) for params in space.all_params(codes[allowed])]
        return allowed

    def settable(self, codes: np.ndarray) -> np.ndarray:
        """Whether any settings at all, such as those of old runs, could be suggested today."""
        if self.space.table is not None and self.candidates is not None:
            return among(codes, self.candidates)
        on_step = (self._snapped(codes) == codes) | np.isnan(codes) | self.space.measured
        return on_step.all(1) & self.allowed(codes)

    def settled(self, codes: np.ndarray) -> np.ndarray:
        """The allowed settings that these settable values lead to; rows that lead to none are dropped."""
        codes = np.where(self._is_held, self.held, codes) if self.fixed else codes
        codes = self.space.masked(codes) if self.space.conditions else codes
        if self.space.constraints.texts:
            codes = self.space.constraints.repaired(codes, self._is_held)
        return codes[self.allowed(codes)]

    def nearest(self, codes: np.ndarray) -> np.ndarray:
        """Allowed settings at or beside those of old runs."""
        return self.settled(self._snapped(codes))

    def _snapped(self, codes: np.ndarray) -> np.ndarray:
        return np.column_stack([f.nearest(column) for f, column in zip(self.space.factors, codes.T, strict=True)])

    def _drawn(self, uniform: np.ndarray) -> np.ndarray:
        codes, involved = self.space.draw(uniform), self.space.constraints.involved
        if involved.any():
            feasible = self.space.constraints.spread(self.held, self.seed)
            codes[:, involved] = feasible[(uniform[:, involved.argmax()] * len(feasible)).astype(int)][:, involved]
            for index in np.flatnonzero(
                involved
            ):  # within the range: the region stretches to 0 for an optional factor
                factor: Any = self.space.factors[index]
                codes[:, index] = codes[:, index].clip(factor.low, factor.high)
        return codes

    def pool(self, rng: np.random.Generator, size: int, near: np.ndarray | None = None) -> np.ndarray:
        """Allowed settings to score: every candidate, or random ones and as many again `near` given codes."""
        if self.candidates is not None:
            return self.candidates
        for count in (size, _THOROUGH):  # a strict rule leaves few of the first draw
            codes = self._drawn(rng.random((count, len(self.held))))
            if near is not None and len(near):
                codes = np.vstack([codes, self._perturbed(near[rng.integers(len(near), size=size)], rng)])
            if len(codes := self.settled(codes)) >= size / 20:
                break
        return codes

    def beside(self, codes: np.ndarray, rng: np.random.Generator, radius: float) -> np.ndarray:
        """Allowed settings within about `radius` ranges of these."""
        return self.settled(self._perturbed(codes, rng, (math.log10(radius) - 1, math.log10(radius)), 0.2))

    def _perturbed(
        self,
        codes: np.ndarray,
        rng: np.random.Generator,
        powers: tuple[float, float] = (-2.5, -0.5),
        jumps: float = 0.5,
    ) -> np.ndarray:
        """Numbers take a step of 10 ** `powers` ranges, and on average `jumps` factors are drawn afresh."""
        space, codes = self.space, codes.copy()
        steps = 10 ** rng.uniform(*powers, (len(codes), 1)) * rng.standard_normal(
            (len(codes), space.numeric.sum())
        )
        for index, step in zip(np.flatnonzero(space.numeric), steps.T, strict=True):
            factor: Any = space.factors[index]
            codes[:, index] = factor.from_unit((factor.to_unit(codes[:, index]).round(12) + step).round(6))
        dropped = ~space.numeric & (
            codes >= [factor.count for factor in space.factors]
        )  # options no longer offered
        redrawn = (rng.random(codes.shape) < jumps / len(space.factors)) | np.isnan(codes) | dropped
        return np.where(redrawn, space.draw(rng.random(codes.shape)), codes)

    def sobol(self, power: int) -> np.ndarray:
        from scipy.stats import qmc  # slow to import

        return self._drawn(qmc.Sobol(len(self.held), seed=self.seed).random_base2(power))

    @cached_property
    def cover(self) -> np.ndarray:
        """Allowed settings that stand for all: the candidates, or a Sobol sequence."""
        if self.candidates is not None:
            return self.candidates
        codes = self.settled(self.sobol(_COVER_POWER))
        return codes if len(codes) >= 256 else np.vstack([codes, self.pool(np.random.default_rng(0), _THOROUGH)])

    def even_sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """From the cover, with an equal share for each branch of the conditions, however few its settings."""
        codes, share = self.cover, np.ones(len(self.cover))
        if self.space.conditions:
            _, branch, sizes = np.unique(np.isnan(codes), axis=0, return_inverse=True, return_counts=True)
            share = 1 / sizes[branch]
        return codes[rng.choice(len(codes), count, p=share / share.sum())]

    def _why_empty(self) -> str:
        space = self.space
        if space.constraints.texts and space.table is None:
            space.constraints.spread(self.held, self.seed)  # raises, naming the contradiction
        causes = {
            "forbidden": space.forbidden,
            "constraints": space.constraints.texts,
            f"fixed={self.fixed}": self.fixed,
        }
        blamed = " with ".join(name for name, given in causes.items() if given)
        return f"{blamed} rules out every {'setting that was tried' if space.table is None else 'candidate'}."


def examine_rules(space: Space) -> None:
    """Try the rules all over the space, ends included. Refuses one that never works, and warns of an idle one."""
    if space.table is not None:
        codes = np.where(
            space.measured, space.draw(np.random.default_rng(0).random(space.table_codes.shape)), space.table_codes
        )
    elif space.conditions or space.rule:
        uniform = np.random.default_rng(0).uniform(-0.15, 1.15, (8192, len(space.names))).clip(0, 1)
        codes = space.masked(space.draw(uniform))
    for condition in [*space.conditions.values(), *filter(None, [space.rule])]:
        used = [space.names.index(name) for name in condition.names]
        probes = distinct(np.where(np.isin(np.arange(len(space.names)), used), codes, 0))
        columns = space.columns(probes, condition.names)
        errors = [each for each in condition.verdicts(columns, len(probes)) if isinstance(each, Exception)]
        if len(errors) == len(probes):
            raise condition.refusal(f"cannot be evaluated: {errors[0]}.")
        if errors:
            effect = "are never suggested" if condition is space.rule else "count as false"
            notify(f"{condition.label} cannot be evaluated at some settings ({errors[0]}). Those {effect}.")
        for part in condition.alternatives:
            if True not in condition.verdicts(columns, len(probes), part):
                effect = "forbids nothing" if condition is space.rule else "is never true"
                notify(f"In {condition.label}, `{condition.shown(part)}` {effect} among the settings tried.")


def typical(space: Space, codes: np.ndarray) -> dict[str, Any]:
    """Each measured factor's latest recorded value in `codes`, or else the middle of its range."""
    values = {}
    for index in np.flatnonzero(space.measured):
        name = space.names[index]
        last_recorded = codes[~np.isnan(codes[:, index])][-1:]
        values[name] = latest_or_middle(space.factors[index], space.columns(last_recorded, [name])[name])
    return values
