"""The trust region in a study's terms: which runs it sees, and which settings it may suggest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from almab._optimiser.auto.arms import sure_merits
from almab._optimiser.auto.success import SAFE_TO_EXPLORE
from almab._optimiser.auto.trust_region import TrustRegion
from almab._optimiser.model.model import Model
from almab._optimiser.policy.history import History
from almab._optimiser.responses import Response
from almab._optimiser.space.factors.kinds import FEATURE_DECIMALS
from almab._optimiser.space.sampling.domain import Domain

_RUNS_PER_FACTOR = 6  # before there is a region; fewer could not give it a shape
SHORT_CAMPAIGN = 40  # results; up to so many, the model of the whole space makes better use of every run


@dataclass(frozen=True)
class Locality:
    """The runs that differ from the best one only in numbers that are free to change. The best come first."""

    domain: Domain
    ids: np.ndarray  # (n,)
    runs: np.ndarray  # (n, F) codes
    merits: np.ndarray  # (n,)
    is_free: np.ndarray  # (F,) the factors that the region moves; the others are held at the best run's values
    are_exact: bool  # whether the results are known to have no noise

    @classmethod
    def of(
        cls, responses: Sequence[Response], models: Sequence[Model | None], history: History, domain: Domain
    ) -> "Locality | None":
        """It is None unless there is one goal, and enough results that can be compared as they stand.

        A list of candidates has no need of a region, since every one of them is scored.
        """
        space = domain.space
        goals = [column for column, response in enumerate(responses) if response.optimised]
        if len(goals) != 1 or domain.candidates is not None or space.blocking or space.measured.any():
            return None
        (goal,) = goals
        model = models[goal]
        if model is None or len(history.done) <= SHORT_CAMPAIGN:
            return None
        is_trusted = np.isin(history.ids, model.readings.ids)
        runs = history.done[is_trusted]
        ranking = np.where(domain.allows(runs), sure_merits(responses, history)[is_trusted], -np.inf)
        if not np.isfinite(ranking).any():
            return None
        best_first = np.argsort(-ranking, kind="stable")
        runs = runs[best_first]
        merits = responses[goal].merit(model.readings.values)[best_first]

        can_vary = np.array([factor.count > 1 for factor in space.factors])
        is_free = space.numeric & can_vary & np.isnan(domain.fixed_codes) & ~np.isnan(runs[0])
        every = cls(domain, history.ids[is_trusted][best_first], runs, merits, is_free, model.readings.are_exact)
        alike = every._only(every._is_like_the_best(runs))
        return alike if 0 < _RUNS_PER_FACTOR * is_free.sum() <= len(space.without_repeats(alike.runs)) else None

    def without(self, ids: np.ndarray) -> "Locality":
        """Forget these trials, but never the best one, and only if enough are left to shape a region."""
        is_kept = ~np.isin(self.ids, ids)
        is_kept[0] = True
        is_enough = len(self.domain.space.without_repeats(self.runs[is_kept])) > self.is_free.sum() + 1
        return self._only(is_kept) if is_enough and not is_kept.all() else self

    def _only(self, rows: np.ndarray) -> "Locality":
        return replace(self, ids=self.ids[rows], runs=self.runs[rows], merits=self.merits[rows])

    @cached_property
    def region(self) -> TrustRegion:
        return TrustRegion(self._points(self.runs), self.merits)

    @property
    def is_above_noise(self) -> bool:
        """Whether the best runs differ by more than noise, which would otherwise lure the region."""
        return self.are_exact or not self.region.sees_noise

    def surely_beats(self, setting: np.ndarray) -> bool:
        """Whether the best run is better than a `setting` like it, even on a hopeful view of that setting."""
        if not self._is_like_the_best(setting[None]).all():
            return False
        return self.are_exact or self.region.rules_out(self._points(setting[None]))

    def next_run(
        self, history: History, chance: Callable[[np.ndarray], np.ndarray], trust: float, rng: np.random.Generator
    ) -> np.ndarray | None:
        """The region's most hopeful setting that is allowed, new and safe, or None once it has converged.

        `chance` gives for features (S, D) the chance of working and of meeting the limits. `trust` multiplies
        the region's radius.
        """
        space = self.domain.space
        needed_chance = SAFE_TO_EXPLORE * chance(space.features(self.runs[:1]))
        was_tried = space.sameness.lookup(history.tried)

        def allowed_near(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            codes = np.tile(self.runs[0], (len(points), 1))
            for (index, factor), column in zip(self._free_factors, points.T, strict=True):
                codes[:, index] = factor.from_unit(column.round(FEATURE_DECIMALS))
            codes = self.domain.repaired(codes)
            codes = codes[self._is_like_the_best(codes) & ~was_tried(codes)]
            codes = codes[chance(space.features(codes)) >= needed_chance] if len(codes) else codes
            return codes, self._points(codes)

        pending = history.pending[self._is_like_the_best(history.pending)]
        return self.region.best_setting(allowed_near, self._points(pending), rng, trust)

    @cached_property
    def _free_factors(self) -> list[tuple[int, Any]]:
        return [(index, self.domain.space.factors[index]) for index in np.flatnonzero(self.is_free).tolist()]

    def _is_like_the_best(self, codes: np.ndarray) -> np.ndarray:
        agrees = self.domain.space.sameness.agree(codes, self.runs[0])
        return np.asarray(np.where(self.is_free, ~np.isnan(codes), agrees).all(axis=1))

    def _points(self, codes: np.ndarray) -> np.ndarray:
        """The free factors of settings, as points of the unit cube."""
        columns = [factor.to_unit(codes[:, index]) for index, factor in self._free_factors]
        return np.column_stack(columns).round(FEATURE_DECIMALS)
