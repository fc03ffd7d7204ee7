"""How `method="auto"` chooses a run. After a short space-filling design, each suggestion goes through these steps:

1. Refit the model of each response, if it is out of date (`fitting`).
2. If an outlier has not been checked, run its setting again (`outliers`).
3. If the goal is a map, take the run that most lowers the integrated posterior variance (`mapping`).
4. If the results could be pure noise, go on filling the space for a while.
5. Otherwise maximise log expected improvement (`acquisition`, `search`), away from failures (`failure_model`).
   For one noisy goal, the knowledge gradient then chooses among the best candidates.

Those modules name the published methods that they follow. This order of steps, and the numbers below, are our own.

A trial's note may hold "fits" (a `Fit` for each response, whenever one has changed), "checks" (the outlier that
the trial repeats), "design" (the plan of a first design) and "plan" (the rest of a map's plan).
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from almab._policy.acquisition import first_best
from almab._policy.auto.acquisition import Acquisition, incumbent_settings
from almab._policy.auto.failure_model import anywhere, likely_to_work
from almab._policy.auto.first_design import next_design_run
from almab._policy.auto.fitting import Fit, Fitter
from almab._policy.auto.mapping import plan_readings, shortlist
from almab._policy.auto.outliers import confirmation_run
from almab._policy.auto.plates import PLATES_COMPARED, best_plate, plate_score
from almab._policy.auto.recommendation import recommendation_score
from almab._policy.auto.search import Filter, best_first, local_search
from almab._policy.base import Policy, Request, narrowed
from almab._policy.history import History, Note
from almab._space.domain import Domain
from almab._space.factors import Choice
from almab._space.responses import Response
from almab._space.space import Params, Space
from almab._surrogate.model import SCREENING_SAMPLES, Model
from almab._surrogate.options import GP
from almab._surrogate.posterior import chunks
from almab._surrogate.scaling import varies

_FEWEST_RESULTS = 4  # to model; the prior over the hyperparameters makes so few usable

# While the results could be pure noise, the first runs fill the space, unless most of their results are in.
# If there is still no signal much later, so does every other run.
_EARLY_RUNS = 10
_EARLY_RESULTS = 8
_LATE_RUNS = 20

# The sizes of the searches, which trade time against thoroughness. Radii are shares of the factors' ranges.
_SUGGESTION_POOL = 128
_SUGGESTION_RADII = np.geomspace(0.1, 0.004, 3)
_RECOMMENDATION_POOL = 512
_RECOMMENDATION_RADII = np.geomspace(0.1, 1e-4, 18)  # finer, because no worker waits for it
_SCREEN_ABOVE = 1024  # candidates; more are first ranked by a cheaper model
_KEPT_BY_SCREENING = 256
_CHUNK_SETTINGS = 8192  # whose features are held in memory at once
_KNOWLEDGE_GRADIENT_CANDIDATES = 32  # its cost is quadratic in them
_CANDIDATE_STRIDE = 6  # in a continuous space the best candidates crowd together, so some are taken further apart
_MAP_POOL = 512
_LONGEST_PLAN = 32  # readings of a map
_PLAN_WITHOUT_BUDGET = 2  # with no end in sight, a map looks one reading ahead


class AutoPolicy(Policy):
    # These are attributes so that benchmarks/auto_ablation.py can turn each part off.
    uses_knowledge_gradient = True
    avoids_failures = True
    # Every other run must improve by this margin, in standard deviations of the results. Otherwise all runs
    # polish the first peak found, and a higher one elsewhere is missed.
    improvement_margin = 0.02

    def __init__(
        self, space: Space, responses: Sequence[Response], gp: GP, workers: int, seed: int, repeats: bool
    ) -> None:
        super().__init__(space, responses, gp, workers, seed, repeats)
        self.fitters = [Fitter(space, response, gp) for response in responses]
        # The latest models, after what they were built from. The runs of a batch share them.
        self._model_cache: tuple[object, list[Model | None]] = (None, [])

    @property
    def initial_runs(self) -> int:
        return super().initial_runs if self.goal == "map" else _FEWEST_RESULTS

    def can_use_model(self, history: History) -> bool:
        if not super().can_use_model(history):
            return False
        if self.nothing_to_fit:
            return True
        # Equal results say nothing of where to go, so the initial design goes on until one differs.
        any_varies = any(varies(values[~np.isnan(values)]) for values in history.values.T)
        return any_varies and len(history.done) >= _FEWEST_RESULTS

    def space_filling_run(self, history: History, request: Request) -> tuple[np.ndarray, Note]:
        barred = self.barred(history, request)
        run = next_design_run(history, request, barred, self.rng_for_next_trial(history))
        if run is None:
            raise self.exhausted(request)
        return run

    def _suggest_by_model(
        self, history: History, request: Request, rng: np.random.Generator
    ) -> tuple[np.ndarray, Note]:
        fits, models = self._fits_and_models(history)
        note: Note = {}
        if fits != _stored_fits(history):
            note["fits"] = [fit.to_json() if fit else None for fit in fits]

        outlier_ids = [trial_id for fit in fits if fit for trial_id in fit.outlier_ids]
        if outlier_ids:
            confirmation = confirmation_run(history, request.domain, outlier_ids, self.barred(history, request))
            if confirmation is not None:
                codes, checked_id = confirmation
                return codes, note | {"checks": checked_id}

        if self.goal == "map":
            (model,) = models
            assert model is not None
            codes, plan_note = self._next_map_run(history, model, request, rng)
            return codes, note | plan_note
        if self._should_fill_space(history, fits):
            codes, design_note = self.space_filling_run(history, request)
            return codes, note | design_note
        return self._maximise_acquisition(history, models, request, rng), note

    def models(self, history: History) -> list[Model | None]:
        _, models = self._fits_and_models(history, thorough=True)
        return models

    def recommend(
        self, history: History, models: Sequence[Model | None], domain: Domain, weights: np.ndarray
    ) -> np.ndarray:
        works = self._failure_filter(history)
        pool = self.recommendable(history, domain, _RECOMMENDATION_POOL)
        pool = narrowed(pool, works(pool))
        score = recommendation_score(self.space, self.responses, models, weights, pool)
        rng = np.random.default_rng(self.seed)
        return local_search(score, works, domain, pool, rng, _RECOMMENDATION_RADII)[0]

    def shared_values(self, history: History, request: Request, names: Sequence[str], count: int) -> Params:
        """The values of the settings that single runs would take compete with some that are drawn at random."""
        rng = self.rng_for_next_trial(history)
        domain = request.domain
        if self.can_use_model(history) and self.goal != "map":
            _, models = self._fits_and_models(history)
            score = plate_score(self.responses, models, history, domain, count, rng)
            single_runs: list[np.ndarray] = []
            for _ in range(PLATES_COMPARED // 2):
                imagined = replace(history, pending=np.vstack([history.pending, *single_runs]))
                single_runs.append(self._maximise_acquisition(imagined, models, request, rng))
        else:
            score = None
            next_run, _ = self.suggest(history, replace(request, remaining=1))
            single_runs = [next_run]
        offered = np.vstack([*single_runs, rng.permutation(domain.design_set)])
        return best_plate(domain, names, offered, count, self.barred(history, request), score)

    # The models

    def _fits_and_models(
        self, history: History, thorough: bool = False
    ) -> tuple[list[Fit | None], list[Model | None]]:
        """An up-to-date fit and a model for each response, or None for one that has no usable result."""
        fits = _stored_fits(history) or [None] * len(self.fitters)
        all_readings = [fitter.usable(history.readings(column)) for column, fitter in enumerate(self.fitters)]
        for column, (fitter, readings) in enumerate(zip(self.fitters, all_readings, strict=True)):
            last = fits[column]
            if not len(readings) and not self.nothing_to_fit:
                fits[column] = None
            elif thorough or last is None or last.is_outdated(readings, history.revision):
                rng = np.random.default_rng([self.seed, len(readings), column])
                fits[column] = fitter.fit(readings, last, history.revision, rng, thorough)

        key = (fits, len(history.done), history.revision)
        cached_key, models = self._model_cache
        if key != cached_key:
            models = [
                fitter.model(readings, fit) if fit else None
                for fitter, readings, fit in zip(self.fitters, all_readings, fits, strict=True)
            ]
            self._model_cache = (key, models)
        return fits, models

    def _failure_filter(self, history: History) -> Filter:
        return likely_to_work(self.space, history) if self.avoids_failures else anywhere

    def _should_fill_space(self, history: History, fits: Sequence[Fit | None]) -> bool:
        """Results that could be pure noise point nowhere, so some runs are better spent on filling the space."""
        has_signal = any(fit.has_signal for fit in fits if fit)
        if has_signal or self.nothing_to_fit or not self.repeats:
            return False
        runs = len(history.tried)
        is_early = runs < _EARLY_RUNS and len(history.done) < _EARLY_RESULTS
        return is_early or (runs > _LATE_RUNS and _is_odd_trial(history))

    # Optimising

    def _maximise_acquisition(
        self, history: History, models: Sequence[Model | None], request: Request, rng: np.random.Generator
    ) -> np.ndarray:
        """The setting with most to gain."""
        domain = request.domain
        features = self.space.features
        incumbent_codes = incumbent_settings(self.responses, history, domain)
        incumbents = features(incumbent_codes)
        pending = features(history.pending)
        margin = self.improvement_margin if _is_odd_trial(history) else 0.0
        acquisition = Acquisition(self.responses, models, pending, incumbents, margin)

        # Without noise, a repeat teaches nothing.
        repeat_may_pay = self.repeats and any(model.is_noisy for model in models if model)
        avoided = self.barred(history, request) if repeat_may_pay else history.tried
        works = self._failure_filter(history)

        def is_worthwhile(codes: np.ndarray) -> np.ndarray:
            return works(codes) & ~self.space.is_among(codes, avoided)

        def score(codes: np.ndarray) -> np.ndarray:
            parts = chunks(codes, _CHUNK_SETTINGS)
            return np.hstack([acquisition.log_expected_improvement(features(part)) for part in parts])

        leaders = incumbent_codes[acquisition.leaders()] if len(incumbents) else self.leaders(history)
        pool = domain.pool_with_faces(rng, self._pool_size, leaders)
        keep = is_worthwhile(pool)
        if not keep.any():
            keep = self.eligible(pool, history, request)
        pool = self._screened(pool[keep], models, pending, incumbents)

        if self.uses_knowledge_gradient and repeat_may_pay and acquisition.has_one_plain_goal and len(incumbents):
            candidates = _knowledge_gradient_candidates(pool[best_first(score(pool))], domain)
            return candidates[first_best(acquisition.knowledge_gradient(features(candidates)))]
        return local_search(score, is_worthwhile, domain, pool, rng, _SUGGESTION_RADII)[0]

    @property
    def _pool_size(self) -> int:
        """How many random candidates to draw: at least as many as the largest Choice has options."""
        option_counts = [int(factor.count) for factor in self.space.factors if isinstance(factor, Choice)]
        return max([_SUGGESTION_POOL, *option_counts])

    def _screened(
        self, pool: np.ndarray, models: Sequence[Model | None], pending: np.ndarray, incumbents: np.ndarray
    ) -> np.ndarray:
        """The part of a large pool that looks best under fewer samples of the hyperparameters, in order."""
        saves_time = any(model.prior.count > SCREENING_SAMPLES for model in models if model)
        if len(pool) <= _SCREEN_ABOVE or not saves_time:
            return pool
        cheap_models = [model.for_screening if model else None for model in models]
        acquisition = Acquisition(self.responses, cheap_models, pending, incumbents)
        scores = acquisition.log_expected_improvement(self.space.features(pool))
        return pool[np.sort(best_first(scores)[:_KEPT_BY_SCREENING])]

    # Mapping

    def _next_map_run(
        self, history: History, model: Model, request: Request, rng: np.random.Generator
    ) -> tuple[np.ndarray, Note]:
        """The first run of a plan, and a note with the rest of it if that will still hold for the next trial."""
        # No result can change the variance of a model that has nothing to fit, so its plan holds.
        is_disturbed = len(history.failed) or request.domain.fixed or request.batch
        if not self.nothing_to_fit or is_disturbed:
            return self._plan_map(history, model, request, rng)[0], {}
        plan = _stored_plan(history)
        if not len(plan) or len(plan) != request.remaining:
            plan = self._plan_map(history, model, request, rng)
        return plan[0], {"plan": _plan_to_json(plan[1:])}

    def _plan_map(self, history: History, model: Model, request: Request, rng: np.random.Generator) -> np.ndarray:
        """The codes of the next few readings, with the most useful first."""
        features = self.space.features
        posterior = model.central.posterior.believing(features(history.pending))
        works = self._failure_filter(history)
        pool = request.domain.pool(rng, _MAP_POOL)
        pool = pool[self.eligible(pool, history, request)]
        pool = narrowed(pool, works(pool))
        pool = pool[shortlist(posterior, features(pool), self.reference_points, _MAP_POOL, rng)]
        count = min(request.remaining or _PLAN_WITHOUT_BUDGET, _LONGEST_PLAN)
        return pool[plan_readings(posterior, features(pool), self.reference_points, count, self.repeats)]


def _is_odd_trial(history: History) -> bool:
    return history.trial_count % 2 == 1


def _knowledge_gradient_candidates(ranked: np.ndarray, domain: Domain) -> np.ndarray:
    """Half are the best of the settings `ranked` by expected improvement, and half come from further down."""
    half = _KNOWLEDGE_GRADIENT_CANDIDATES // 2
    stride = _CANDIDATE_STRIDE if domain.candidates is None else 1
    return np.vstack([ranked[:half], ranked[half::stride][:half]])


def _stored_fits(history: History) -> list[Fit | None]:
    """The latest fits that a note holds, or an empty list."""
    return [Fit.from_json(stored) if stored else None for stored in history.latest("fits") or []]


def _stored_plan(history: History) -> np.ndarray:
    """The codes that the last trial's note has left to run."""
    rows = history.notes[-1].get("plan", []) if history.notes else []
    return np.array(rows, dtype=float)  # None becomes NaN


def _plan_to_json(plan: np.ndarray) -> list[list[float | None]]:
    """JSON has no NaN, so a factor that does not apply is stored as None."""
    return [[None if math.isnan(code) else code for code in row] for row in plan.tolist()]
