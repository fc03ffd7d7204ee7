"""How `method="auto"` chooses a run. After a short space-filling design, each suggestion goes through these steps:

1. Refit the model of each response, and of whether runs work, if it is out of date (`fitting`, `success`).
2. If an outlier has not been checked, run its setting again (`outliers`).
3. If the goal is a map, take the run that most lowers the integrated posterior variance (`mapping`).
4. If the results look noisy and may yet prove exact, repeat the best (`first_repeat`).
5. Otherwise a bandit gives the run to one of up to four `arms`:
   - The whole space. Maximise log expected improvement, weighted by the chance of success (`acquisition`,
     `search`). For one noisy goal, the knowledge gradient then chooses among the best candidates.
   - A `trust_region` around the best run, once there are enough results (`locality`).
   - The widest gap between the runs (`gaps`), where the model has no grounds for its choice.
   - This same policy without the earlier campaigns, if there are any.

Those modules name the published methods that they follow. This order of steps, and the numbers below, are our own.

A trial's note may hold "fits" (a `Fit` for each model, whenever one has changed), "checks" (the outlier that
the trial repeats), "repeats" (if it runs a setting again for any other reason), "design" (the plan of a first
design), "plan" (the rest of a map's plan) and "arm" (if the bandit had a choice).
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from almab._optimiser.auto.acquisition import Acquisition, incumbent_settings
from almab._optimiser.auto.arms import COLD, FILL, REGION, WHOLE, arms_in_turn, setbacks_of_region
from almab._optimiser.auto.earlier import best_earlier_settings, forecasts_of
from almab._optimiser.auto.first_design import FEWEST_RESULTS, next_design_run
from almab._optimiser.auto.first_repeat import repeat_in_doubt
from almab._optimiser.auto.fitting import Fit, Fitter
from almab._optimiser.auto.gaps import gap_run, shuns_a_new_option
from almab._optimiser.auto.locality import SHORT_CAMPAIGN, Locality
from almab._optimiser.auto.mapping import plan_readings, shortlist
from almab._optimiser.auto.outliers import confirmation_run
from almab._optimiser.auto.plates import PLATES_COMPARED, best_plate, plate_score
from almab._optimiser.auto.recommendation import (
    chance_of_limits,
    proven_settings,
    recommendation_score,
    safe_to_recommend,
)
from almab._optimiser.auto.search import best_first, local_search
from almab._optimiser.auto.success import SuccessFitter, hazards, is_safe_to_explore
from almab._optimiser.model.model import SCREENING_SAMPLES, Model
from almab._optimiser.model.readings import Readings
from almab._optimiser.model.sizes import CANDIDATES, WIDE_POOL
from almab._optimiser.model.success import SuccessModel
from almab._optimiser.policy.base import Policy, Request
from almab._optimiser.policy.history import EarlierCampaign, History, Note
from almab._optimiser.responses import Response
from almab._optimiser.space.factors.kinds import Choice
from almab._optimiser.space.sampling.domain import Domain
from almab._optimiser.space.space import Params, Space
from almab.core.acquisition import first_best
from almab.core.errors import Exhausted
from almab.core.options import GP
from almab.core.posterior import chunks
from almab.core.standardisation import varies

# The weight of the arms that are there in case earlier campaigns are wrong, which they seldom are. Others have 1.
_WEIGHT_OF_DOUBT = 0.2

_RUN_WORKS = Response(must_pass=True)  # modelled after the user's responses, once any run has failed

# The sizes of the searches, which trade time against thoroughness. Radii are shares of the factors' ranges.
_SUGGESTION_POOL = 128
_SUGGESTION_RADII = np.geomspace(0.1, 0.004, 3)
_RECOMMENDATION_RADII = np.geomspace(0.1, 1e-4, 18)  # finer, because no worker waits for it
_SCREEN_ABOVE = 1024  # candidates; more are first ranked by a cheaper model
_KNOWLEDGE_GRADIENT_CANDIDATES = 32  # its cost is quadratic in them
_CANDIDATE_STRIDE = 6  # in a continuous space the best candidates crowd together, so some are taken further apart
_LONGEST_PLAN = 32  # readings of a map
_PLAN_WITHOUT_BUDGET = 2  # with no end in sight, a map looks one reading ahead


@dataclass(frozen=True)
class _Cache:
    """The latest fits and models, which the runs of a batch share, and what they were made from."""

    key: object
    fits: list[Fit | None]
    models: list[Model | None]


class AutoPolicy(Policy):
    def __init__(
        self, space: Space, responses: Sequence[Response], gp: GP, workers: int, seed: int, repeats: bool
    ) -> None:
        super().__init__(space, responses, gp, workers, seed, repeats)
        self._modelled = [*responses, _RUN_WORKS]
        self._earlier: tuple[EarlierCampaign, ...] | None = None
        self._fitters: list[Fitter | SuccessFitter] = []
        self._cache: _Cache | None = None

    def fitters(self, history: History) -> list[Fitter | SuccessFitter]:
        """One for each of `_modelled`. They hold the earlier campaigns' forecasts, which are slow to make."""
        if history.earlier != self._earlier:
            fitters: list[Fitter | SuccessFitter] = []
            for column, response in enumerate(self._modelled):
                forecasts = forecasts_of(history.earlier, self.space, response, column)
                if response.must_pass:
                    fitters.append(SuccessFitter(self.space, forecasts))
                else:
                    fitters.append(Fitter(self.space, response, self.gp, forecasts, self.repeats))
            self._fitters = fitters
            self._earlier = history.earlier
        return self._fitters

    def _has_forecast_of_a_goal(self, history: History) -> bool:
        """Whether earlier campaigns say where to look. To a map they do not: it must be read everywhere."""
        pairs = zip(self._modelled, self.fitters(history), strict=True)
        return self.goal != "map" and any(response.optimised and fitter.forecasts for response, fitter in pairs)

    @property
    def initial_runs(self) -> int:
        return super().initial_runs if self.goal == "map" else FEWEST_RESULTS

    def can_use_model(self, history: History) -> bool:
        if self._has_forecast_of_a_goal(history):
            return True
        if not super().can_use_model(history):
            return False
        if self.nothing_to_fit:
            return True
        # Equal results say nothing of where to go, so the initial design goes on until one differs.
        return len(history.done) >= FEWEST_RESULTS and not _is_flat(history)

    def space_filling_run(self, history: History, request: Request) -> tuple[np.ndarray, Note]:
        barred = self.barred(history, request)
        run = next_design_run(history, request, barred, self.rng_for_next_trial(history))
        if run is None:
            raise self.exhausted(request)
        return run

    def suggest(self, history: History, request: Request) -> tuple[np.ndarray, Note]:
        # Even results that cannot be modelled yet may show where runs fail, or that nothing happens.
        has_lesson = len(history.done) and (len(history.failed) or _is_flat(history))
        knows_hazards = any(isinstance(each, SuccessFitter) and each.forecasts for each in self.fitters(history))
        if (has_lesson or knows_hazards) and not self.can_use_model(history):
            fits, models = self._fits_and_models(history)
            codes, design_note = self._exploratory_run(history, models, request)
            return codes, _note_of(fits, history) | design_note
        return super().suggest(history, request)

    def _suggest_by_model(
        self, history: History, request: Request, rng: np.random.Generator
    ) -> tuple[np.ndarray, Note]:
        fits, models = self._fits_and_models(history)
        note = _note_of(fits, history)

        outlier_ids = [trial_id for fit in fits if fit for trial_id in fit.outlier_ids]
        if outlier_ids:
            confirmation = confirmation_run(history, request.domain, outlier_ids, self.barred(history, request))
            if confirmation is not None:
                codes, checked_id = confirmation
                return codes, note | {"checks": checked_id}

        if self.goal == "map":
            codes, plan_note = self._next_map_run(history, models, request, rng)
            return codes, note | plan_note
        codes, arm_note = self._run_of_an_arm(history, fits, models, request, rng)
        if self.space.is_among(history.done, codes[None]).any():
            note["repeats"] = True
        return codes, note | arm_note

    def _run_of_an_arm(
        self,
        history: History,
        fits: Sequence[Fit | None],
        models: Sequence[Model | None],
        request: Request,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, Note]:
        """The next run, from the arm whose turn it is. An arm that has nothing to offer passes its turn on."""
        if not _models_of_numbers(models):
            return self._exploratory_run(history, models, request)
        locality = Locality.of(self.responses, models, history, request.domain)
        if self.repeats and self.gp.noise_sd is None:
            repeat = repeat_in_doubt(self._modelled, models, history, request.domain, locality)
            if repeat is not None:
                return repeat, {}

        offered = {}
        if locality:
            forgotten, trust = setbacks_of_region(self.responses, history, locality.is_free.sum())
            locality = locality.without(forgotten)
            # The more results there are, the less one model of the whole space can add, until the region is spent.
            offered[REGION] = 1.0 if len(forgotten) else len(history.done) / SHORT_CAMPAIGN
        offered[WHOLE] = 1.0
        if self._points_nowhere(fits, history):
            # A few runs can bear out a faint signal, so no more of a large batch are staked on it.
            offered[FILL] = max(1, len(history.pending) / FEWEST_RESULTS)
        if self._may_doubt_earlier(history):  # Runs that all follow a campaign cannot show that it is wrong.
            offered |= {FILL: _WEIGHT_OF_DOUBT, COLD: _WEIGHT_OF_DOUBT}
        if shuns_a_new_option(models, history, request.domain):
            offered[FILL] = 1.0
        for arm in arms_in_turn(offered, self.responses, history):
            note: Note = {"arm": arm} if len(offered) > 1 else {}
            if arm == WHOLE:
                break
            if arm == FILL:
                codes, design_note = self._exploratory_run(history, models, request)
                return codes, note | design_note
            if arm == COLD:
                return self._cold.suggest(_without_earlier(history), request)[0], note
            assert locality is not None
            if locality.is_above_noise:
                local = locality.next_run(history, partial(chance_of_limits, self._modelled, models), trust, rng)
                if local is not None:
                    return local, note
        return self._maximise_acquisition(history, models, request, rng), note

    @cached_property
    def _cold(self) -> "AutoPolicy":
        """This policy once more, for the study without its earlier campaigns."""
        return AutoPolicy(self.space, self.responses, self.gp, self.workers, self.seed, self.repeats)

    def _may_doubt_earlier(self, history: History) -> bool:
        """Whether the study's own runs can speak against the earlier campaigns."""
        has_forecasts = any(fitter.forecasts for fitter in self.fitters(history))
        return has_forecasts and len(history.done) >= FEWEST_RESULTS

    def models(self, history: History) -> list[Model | None]:
        _, models = self._fits_and_models(history, thorough=True)
        return models[:-1]

    def failure_model(self, history: History) -> SuccessModel | None:
        outcomes = self._outcomes(history)
        fitter = SuccessFitter(self.space, self.fitters(history)[-1].forecasts)
        if not len(outcomes) and not fitter.forecasts:
            return None
        fit = fitter.fit(outcomes, None, history.revision, np.random.default_rng(self.seed), thorough=True)
        return fitter.model(outcomes, fit)

    def recommend(
        self, history: History, models: Sequence[Model | None], domain: Domain, weights: np.ndarray
    ) -> np.ndarray:
        models = [*models, self.failure_model(history)]
        checks = [column for column, response in enumerate(self.responses) if response.must_pass]
        succeeded = history.done[(history.values[:, checks] == 1).all(1)]
        pool = self.recommendable(history, domain, WIDE_POOL)
        is_safe = safe_to_recommend(self.space, models, succeeded, pool)
        pool = pool[is_safe(pool)]
        score = recommendation_score(self.space, self._modelled, models, np.append(weights, 0), pool)
        proven = pool[:0] if domain.fixed else proven_settings(self.space, self._modelled, models, succeeded, pool)
        if len(proven):
            best = proven[best_first(score(proven))[0]]
        else:
            rng = np.random.default_rng(self.seed)
            best = local_search(score, is_safe, domain, pool, rng, _RECOMMENDATION_RADII)[0]

        # The model of the whole space is too coarse to see what a trust region has gained.
        locality = Locality.of(self.responses, models, history, domain)
        if locality and locality.is_above_noise and locality.surely_beats(best):
            best_run = locality.runs[:1]
            if is_safe(best_run).all():
                return best_run[0]
        return best

    def shared_values(self, history: History, request: Request, names: Sequence[str], count: int) -> Params:
        """The values of the settings that single runs would take compete with some that are drawn at random."""
        rng = self.rng_for_next_trial(history)
        domain = request.domain
        models: list[Model | None] = []
        if self.can_use_model(history) and self.goal != "map":
            _, models = self._fits_and_models(history)
        if models and history.earlier and _all_share(self.space, history.done, names):
            # No well can test what its plate shares, so the second plate does not follow the earlier campaigns.
            score = None
            single_runs = [self._exploratory_run(history, models, request)[0]]
        elif _models_of_numbers(models):
            score = plate_score(self._modelled, models, history, domain, count, rng)
            single_runs = []
            with suppress(Exhausted):  # Fewer settings may be left, and still be enough for the plate.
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
        """An up-to-date fit and a model for each of `_modelled`, or None for one that has no usable result."""
        key = (
            _stored_fits(history, len(self._modelled)),
            history.revision,
            len(history.done),
            len(history.failed),
        )
        if not thorough and self._cache is not None and key == self._cache.key:
            return self._cache.fits, self._cache.models

        all_readings = [history.readings(column) for column in range(len(self.responses))]
        all_readings.append(self._outcomes(history))
        fits: list[Fit | None] = []
        models: list[Model | None] = []
        for column, (fitter, fit) in enumerate(zip(self.fitters(history), key[0], strict=True)):
            readings = fitter.usable(all_readings[column])
            needs_readings = not self.nothing_to_fit or isinstance(fitter, SuccessFitter)
            if needs_readings and not len(readings) and not fitter.forecasts:
                fit = None
            elif thorough or fit is None or fitter.is_outdated(fit, readings, history.revision):
                rng = np.random.default_rng([self.seed, len(readings), column])
                fit = fitter.fit(readings, fit, history.revision, rng, thorough)
            fits.append(fit)
            models.append(fitter.model(readings, fit) if fit else None)
        if not thorough:  # the next run of a batch will find these fits in the notes
            self._cache = _Cache((fits, *key[1:]), fits, models)
        return fits, models

    def _outcomes(self, history: History) -> Readings:
        """Whether each run worked, as 1 or 0. There are none until a run has failed, and they have no ids."""
        features = history.features[:0]
        worked = np.zeros(0)
        if len(history.failed) or self.fitters(history)[-1].forecasts:
            features = np.vstack([history.features, self.space.features(history.failed)])
            worked = np.repeat([1.0, 0.0], [len(history.done), len(history.failed)])
        zeros = np.zeros(len(worked), int)
        return Readings(zeros, features, worked, zeros, zeros)

    # Exploring

    def _points_nowhere(self, fits: Sequence[Fit | None], history: History) -> bool:
        """Whether the results could be pure noise, which a model would chase.

        A study without repeats is taken to have little noise, so there even a faint trend is followed. So it is
        in a study with blocks, whose shifts hide a signal for long.
        """
        if not self.repeats or self.nothing_to_fit or self.space.blocking or self._has_forecast_of_a_goal(history):
            return False
        return not any(fit.has_signal for fit in fits if fit)

    def _exploratory_run(
        self, history: History, models: Sequence[Model | None], request: Request
    ) -> tuple[np.ndarray, Note]:
        """The next run while the results give no lead. It keeps to where runs are likely to succeed.

        The first design leans to the walls, where main effects show best. If its results show none, the task is
        to find where anything happens at all, so the runs go on to fill the space evenly.
        """
        if hazards(models) or (history.earlier and len(history.done)) or len(history.done) >= FEWEST_RESULTS:
            run = gap_run(models, history, request.domain, self.rng_for_next_trial(history))
            if run is not None:
                return run, {}
        return self.space_filling_run(history, request)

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
        acquisition = Acquisition(self._modelled, models, pending, incumbents)

        # Without noise, a repeat teaches nothing.
        repeat_may_pay = self.repeats and any(model.is_noisy for model in _models_of_numbers(models))
        avoided = self.barred(history, request) if repeat_may_pay else history.tried

        def score(codes: np.ndarray) -> np.ndarray:
            parts = chunks(codes)
            return np.hstack([acquisition.log_expected_improvement(features(part)) for part in parts])

        leaders = incumbent_codes[acquisition.leaders()] if len(incumbents) else self.leaders(history)
        if not len(history.done):
            leaders = np.vstack([leaders, best_earlier_settings(history, self.responses)])
        pool = domain.pool_with_faces(rng, self._pool_size, leaders)

        def is_worthwhile(codes: np.ndarray) -> np.ndarray:
            return ~self.space.is_among(codes, avoided)

        keep = is_worthwhile(pool)
        if not keep.any():
            keep = self.eligible(pool, history, request)
        pool = self._screened(pool[keep], models, pending, incumbents)

        if repeat_may_pay and acquisition.has_one_plain_goal and len(incumbents):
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
        acquisition = Acquisition(self._modelled, cheap_models, pending, incumbents)
        scores = acquisition.log_expected_improvement(self.space.features(pool))
        return pool[np.sort(best_first(scores)[:CANDIDATES])]

    # Mapping

    def _next_map_run(
        self, history: History, models: Sequence[Model | None], request: Request, rng: np.random.Generator
    ) -> tuple[np.ndarray, Note]:
        """The first run of a plan, and a note with the rest of it if that will still hold for the next trial."""
        # No result can change the variance of a model that has nothing to fit, so its plan holds.
        is_disturbed = len(history.failed) or request.domain.fixed or request.batch
        if not self.nothing_to_fit or is_disturbed:
            return self._plan_map(history, models, request, rng)[0], {}
        plan = _stored_plan(history)
        if not len(plan) or len(plan) != request.remaining:
            plan = self._plan_map(history, models, request, rng)
        return plan[0], {"plan": _plan_to_json(plan[1:])}

    def _plan_map(
        self, history: History, models: Sequence[Model | None], request: Request, rng: np.random.Generator
    ) -> np.ndarray:
        """The codes of the next few readings, with the most useful first."""
        features = self.space.features
        (model,) = _models_of_numbers(models)
        posterior = model.central.posterior.believing(features(history.pending))
        pool = request.domain.pool(rng, WIDE_POOL)
        pool = pool[self.eligible(pool, history, request)]
        pool = pool[is_safe_to_explore(models, features(pool))]
        pool = pool[shortlist(posterior, features(pool), self.reference_points, WIDE_POOL, rng)]
        count = min(request.remaining or _PLAN_WITHOUT_BUDGET, _LONGEST_PLAN)
        return pool[plan_readings(posterior, features(pool), self.reference_points, count, self.repeats)]


def _without_earlier(history: History) -> History:
    """The history as a study without earlier campaigns would have it. The stored fits are not that study's."""
    notes = [{key: value for key, value in note.items() if key in ("repeats", "checks")} for note in history.notes]
    return replace(history, earlier=(), notes=notes)


def _is_flat(history: History) -> bool:
    return not any(varies(values[~np.isnan(values)]) for values in history.values.T)


def _all_share(space: Space, settings: np.ndarray, names: Sequence[str]) -> bool:
    """Whether there are settings, and all have the same values of the factors `names`."""
    return len(space.without_repeats(np.where(np.isin(space.names, names), settings, np.nan))) == 1


def _models_of_numbers(models: Sequence[Model | None]) -> list[Model]:
    return [model for model in models if model and not isinstance(model, SuccessModel)]


def _knowledge_gradient_candidates(ranked: np.ndarray, domain: Domain) -> np.ndarray:
    """Half are the best of the settings `ranked` by expected improvement, and half come from further down."""
    half = _KNOWLEDGE_GRADIENT_CANDIDATES // 2
    stride = _CANDIDATE_STRIDE if domain.candidates is None else 1
    return np.vstack([ranked[:half], ranked[half::stride][:half]])


def _stored_fits(history: History, count: int) -> list[Fit | None]:
    """The latest fits that a note holds. Earlier releases stored none for failures, so they are filled up."""
    fits = [Fit.from_json(stored) if stored else None for stored in history.latest("fits") or []]
    return fits + [None] * (count - len(fits))


def _note_of(fits: list[Fit | None], history: History) -> Note:
    """The note that stores these fits, unless an earlier one does."""
    if fits == _stored_fits(history, len(fits)):
        return {}
    return {"fits": [fit.to_json() if fit else None for fit in fits]}


def _stored_plan(history: History) -> np.ndarray:
    """The codes that the last trial's note has left to run."""
    rows = history.notes[-1].get("plan", []) if history.notes else []
    return np.array(rows, dtype=float)  # None becomes NaN


def _plan_to_json(plan: np.ndarray) -> list[list[float | None]]:
    """JSON has no NaN, so a factor that does not apply is stored as None."""
    return [[None if math.isnan(code) else code for code in row] for row in plan.tolist()]
