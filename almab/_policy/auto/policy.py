"""`method="auto"`: expected improvement; the knowledge gradient where noise makes repeats pay; IPV for a map."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from almab._policy.acquisition import first_best
from almab._policy.auto.cautions import Filter, anywhere, likely_to_work, preferred, second_look
from almab._policy.auto.choosing import preference
from almab._policy.auto.fitting import Fitter
from almab._policy.auto.mapping import plan_readings, shortlist
from almab._policy.auto.outlook import Outlook, settings_to_beat
from almab._policy.auto.plates import COMPARED, best_plate, joint_gain
from almab._policy.auto.search import refine
from almab._policy.base import Policy, Request
from almab._policy.history import History, Note
from almab._space.domain import Domain
from almab._space.factors import Choice
from almab._space.space import Params, among
from almab._surrogate.model import Model
from almab._surrogate.posterior import pieces
from almab._surrogate.scaling import varies

_POOL, _CONTENDERS, _SCREENED, _PLANNED = 128, 32, 512, 32
_RADII, _FINE_RADII = np.geomspace(0.1, 0.004, 3), np.geomspace(0.1, 1e-4, 18)
_FEWEST, _SPREAD_FIRST, _SPREAD_AGAIN = 4, 10, 20  # numbers of runs


class AutoPolicy(Policy):
    # Attributes, so that benchmarks/auto_ablation.py can turn each part off.
    values_readings = True
    # Every other run seeks at least this gain, in standard deviations of the results. Otherwise all runs
    # polish the first peak found, and a higher one elsewhere is missed.
    least_gain = 0.02
    avoids_failures = True

    def __init__(self, *common: Any) -> None:
        super().__init__(*common)
        self.fitters = [Fitter(self.space, response, self.gp) for response in self.responses]
        self._latest: tuple[Any, list[Model | None]] = None, []

    @property
    def initial_runs(self) -> int:
        return super().initial_runs if self.goal == "map" else _FEWEST

    def has_started(self, history: History) -> bool:
        """Equal results say nothing of where to go, so runs keep spreading until one differs."""
        telling = any(varies(column[~np.isnan(column)]) for column in history.values.T)
        return super().has_started(history) and (self.all_fixed or (telling and len(history.done) >= _FEWEST))

    def _fits(self, history: History, thorough: bool = False) -> tuple[list[Note | None], list[Model | None]]:
        fits = list(history.latest("fits") or [None] * len(self.fitters))
        every = [fitter.usable(history.readings(column)) for column, fitter in enumerate(self.fitters)]
        for column, (fitter, readings) in enumerate(zip(self.fitters, every, strict=True)):
            if not len(readings) and not self.all_fixed:
                fits[column] = None
            elif thorough or fitter.is_due(fits[column], readings, history.revision):
                rng = np.random.default_rng([self.seed, len(readings), column])
                fits[column] = fitter.fit(readings, fits[column], history.revision, rng, thorough)
        if self._latest[0] != (key := (fits, len(history.done), history.revision)):  # a batch shares its models
            parts = zip(self.fitters, every, fits, strict=True)
            self._latest = key, [fitter.model(readings, fit) if fit else None for fitter, readings, fit in parts]
        return fits, self._latest[1]

    def models(self, history: History) -> list[Model | None]:
        return self._fits(history, thorough=True)[1]

    def recommend(
        self, history: History, models: Sequence[Model | None], domain: Domain, weights: np.ndarray
    ) -> np.ndarray:
        safe = self._safe(history)
        pool = preferred(self.recommendable(history, domain, 512), safe)
        score = preference(self.space, self.responses, models, weights, pool)
        return refine(score, safe, domain, pool, np.random.default_rng(self.seed), _FINE_RADII)[0]

    def _suggest(self, history: History, request: Request, rng: np.random.Generator) -> tuple[np.ndarray, Note]:
        fits, models = self._fits(history)
        note: Note = {} if fits == history.latest("fits") else {"fits": fits}
        wild = {id for fit in fits if fit for id in fit["wild"]}
        if wild and (check := second_look(history, request.domain, wild, self.barred(history, request))):
            return check[0], note | {"checks": check[1]}
        if self.goal == "map":
            codes, plan = self._map(history, cast(Model, models[0]), request, rng)
            return codes, note | plan
        # Results that could be pure noise point nowhere: spread the first runs, and later every other.
        silent = self.repeats and not self.all_fixed and not any(fit and fit["telling"] for fit in fits)
        runs = len(history.tried)
        early = runs < _SPREAD_FIRST and len(history.done) < _SPREAD_FIRST - 2
        if silent and (early or (runs > _SPREAD_AGAIN and len(history.notes) % 2)):
            return self.spread(history, request), note
        return self._best(history, models, request, rng), note

    def _best(
        self, history: History, models: Sequence[Model | None], request: Request, rng: np.random.Generator
    ) -> np.ndarray:
        """The setting with most to gain."""
        domain, features = request.domain, self.space.features
        standing, pending = settings_to_beat(self.responses, history, domain), features(history.pending)
        outlook = Outlook(
            self.responses, models, pending, features(standing), self.least_gain * (len(history.notes) % 2)
        )
        noisy = self.repeats and any(model and model.is_noisy for model in models)
        barred, safe = self.barred(history, request), self._safe(history)

        def worthwhile(codes: np.ndarray) -> np.ndarray:  # without noise, a repeat teaches nothing
            return safe(codes) & ~among(codes, barred if noisy else history.tried)

        options = max(int(f.count) if isinstance(f, Choice) else 0 for f in self.space.factors)
        pool = domain.pool(
            rng, max(_POOL, options), standing[outlook.leaders()] if len(standing) else self.leaders(history)
        )
        wanted = worthwhile(pool)
        pool = pool[wanted if wanted.any() else self.eligible(pool, history, request)]
        if len(pool) > 2 * _SCREENED and any(model and len(model.prior.noise) > 3 for model in models):
            rough = Outlook(self.responses, [model and model.rough for model in models], pending, outlook.standing)
            pool = pool[
                np.sort(np.argsort(-rough.log_gain(features(pool)).round(8), kind="stable")[: _SCREENED // 2])
            ]

        def score(codes: np.ndarray) -> np.ndarray:
            return np.hstack([outlook.log_gain(features(part[0])) for part in pieces(codes[None], 8192)])

        by_reading = self.values_readings and noisy and outlook.is_simple and len(standing)
        ranked = refine(score, worthwhile, domain, pool, rng, _RADII[: 0 if by_reading else None])
        if not by_reading:
            return ranked[0]
        # The best by improvement crowd together in a continuous space, so half come from further down.
        half, stride = _CONTENDERS // 2, 6 if domain.candidates is None else 1
        contenders = np.vstack([ranked[:half], ranked[half::stride][:half]])
        return contenders[first_best(outlook.value_of_reading(features(contenders)))]

    def shared_values(self, history: History, request: Request, names: Sequence[str], count: int) -> Params:
        """Those of the settings that single runs would take compete with some drawn at random."""
        rng, domain = np.random.default_rng([self.seed, len(history.notes)]), request.domain
        singles, ahead, worth = [], history, None
        if self.has_started(history) and self.goal != "map":
            models = self._fits(history)[1]
            worth = joint_gain(self.responses, models, history, domain, count, rng)
            for _ in range(COMPARED // 2):
                singles.append(self._best(ahead, models, request, rng))
                ahead = replace(ahead, pending=np.vstack([ahead.pending, singles[-1]]))
        offered = np.vstack([*(singles or self.suggest(history, request)[:1]), rng.permutation(domain.cover)])
        return best_plate(domain, names, offered, count, self.barred(history, request), worth)

    def _safe(self, history: History) -> Filter:
        return likely_to_work(self.space, history) if self.avoids_failures else anywhere

    def _map(
        self, history: History, model: Model, request: Request, rng: np.random.Generator
    ) -> tuple[np.ndarray, Note]:
        planned = np.array(history.notes[-1].get("plan", []) if history.notes else [], dtype=float)
        # No result can change a fixed model's variance, so its plan stands.
        stands = self.all_fixed and not (len(history.failed) or request.domain.fixed or request.batch)
        if not (stands and len(planned) and len(planned) == request.remaining):
            features, pool = self.space.features, request.domain.pool(rng, _SCREENED)
            posterior = model.central.posterior.believing(features(history.pending))
            pool = preferred(pool[self.eligible(pool, history, request)], self._safe(history))
            pool = pool[shortlist(posterior, features(pool), self.reference, _SCREENED, rng)]
            count = min(request.remaining or 2, _PLANNED)  # with no end in sight, look one reading ahead
            planned = pool[plan_readings(posterior, features(pool), self.reference, count, self.repeats)]
        rest = [
            [code if code == code else None for code in row] for row in planned[1:].tolist()
        ]  # JSON has no NaN
        return planned[0], {"plan": rest} if stands else {}
