"""`method="auto"`: expected improvement; the knowledge gradient where noise makes repeats pay; IPV for a map."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from almab._errors import Exhausted
from almab._policy.acquisition import first_best
from almab._policy.auto_fit import Fitter
from almab._policy.base import Policy, Request
from almab._policy.choosing import preference
from almab._policy.history import History, Note
from almab._policy.mapping import plan_readings, shortlist
from almab._policy.outlook import Outlook
from almab._policy.search import Score, refine
from almab._space.domain import Domain
from almab._space.space import among, distinct
from almab._surrogate.condensing import representatives
from almab._surrogate.kernels import Prior, squared_distances
from almab._surrogate.model import Model
from almab._surrogate.posterior import Posterior, pieces
from almab._surrogate.scaling import varies

_POOL, _CONTENDERS, _SCREENED, _STANDING = 128, 32, 512, 400
_PLATE_OPTIONS, _PLATE_WELLS = 8, 8
_RADII, _FINE_RADII = np.geomspace(0.1, 0.004, 3), np.geomspace(0.1, 1e-4, 18)
Filter = Callable[[np.ndarray], np.ndarray]
_SAME_PLACE = 0.01  # in ranges
_FEWEST, _SPREAD_FIRST, _SPREAD_AGAIN = 4, 10, 20


class AutoPolicy(Policy):
    # Attributes, so that benchmarks/auto_ablation.py can turn each part off.
    values_readings = True
    # Every other run seeks at least this gain, in standard deviations of the results. Otherwise all runs
    # polish the first peak found, and a higher one elsewhere is missed.
    least_gain = 0.02
    avoids_failures = True
    plan_length = 32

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
        safe = self._likely_to_work(history)
        pool = _preferred(self.recommendable(history, domain, 512), safe)
        score = _only_where(preference(self.space, self.responses, models, weights, pool), safe, pool)
        return refine(score, domain, pool, np.random.default_rng(self.seed), _FINE_RADII)[0][0]

    def _suggest(self, history: History, request: Request, rng: np.random.Generator) -> tuple[np.ndarray, Note]:
        fits, models = self._fits(history)
        note: Note = {} if fits == history.latest("fits") else {"fits": fits}
        if check := self._check(history, request, fits):
            return check[0], note | {"checks": check[1]}
        # Results that could be pure noise point nowhere: spread the first runs, and later every other.
        silent = self.repeats and not self.all_fixed and not any(fit and fit["telling"] for fit in fits)
        if (
            silent
            and self.goal != "map"
            and (
                len(history.tried) < _SPREAD_FIRST
                or (len(history.tried) > _SPREAD_AGAIN and len(history.notes) % 2)
            )
        ):
            return self.spread(history, request), note
        if self.goal == "map":
            codes, plan = self._map(history, cast(Model, models[0]), request, rng)
            return codes, note | plan
        return self._best(history, models, request, rng)[0], note

    def _best(
        self, history: History, models: Sequence[Model | None], request: Request, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """The setting with most to gain, and the logarithm of that gain."""
        domain, features = request.domain, self.space.features
        standing, pending = self._standing(history, domain), features(history.pending)
        outlook = Outlook(
            self.responses, models, pending, features(standing), self.least_gain * (len(history.notes) % 2)
        )
        noisy = self.repeats and any(model and model.is_noisy for model in models)
        barred, safe = self.barred(history, request), self._likely_to_work(history)

        def worthwhile(codes: np.ndarray) -> np.ndarray:  # without noise, a repeat teaches nothing
            return safe(codes) & ~among(codes, barred if noisy else history.tried)

        options = max(
            int(f.count) if not is_number else 0
            for f, is_number in zip(self.space.factors, self.space.numeric, strict=True)
        )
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
            gains = np.hstack([outlook.log_gain(features(part[0])) for part in pieces(codes[None], 8192)])
            return gains if codes is pool else np.where(worthwhile(codes), gains, -np.inf)

        by_reading = self.values_readings and noisy and outlook.is_simple and len(standing)
        ranked, gains = refine(score, domain, pool, rng, _RADII[: 0 if by_reading else None])
        if not by_reading:
            return ranked[0], gains[0]
        # The best by improvement crowd together in a continuous space, so half come from further down.
        half, stride = _CONTENDERS // 2, 6 if domain.candidates is None else 1
        contenders = np.vstack([ranked[:half], ranked[half::stride][:half]])
        return contenders[first_best(outlook.value_of_reading(features(contenders)))], gains[0]

    def _standing(self, history: History, domain: Domain) -> np.ndarray:
        """The settings to beat: those done or pending, as today's rules would have them."""
        done = history.done
        if len(done) > _STANDING:
            merits = [
                np.nan_to_num(r.merit(v), nan=-np.inf)
                for r, v in zip(self.responses, history.values.T, strict=True)
            ]
            done = done[np.unique(np.concatenate([representatives(m, _STANDING // len(merits)) for m in merits]))]
        codes = np.vstack([done, history.pending])
        codes = np.where(self.space.measured, domain.held, codes)
        usable = domain.settable(codes)
        if usable.all() or self.space.table is not None:
            return codes[usable]
        return np.vstack([codes[usable], domain.nearest(codes[~usable])])

    def _check(self, history: History, request: Request, fits: list[Note | None]) -> tuple[np.ndarray, int] | None:
        """A reading that looks wild may be a true, narrow peak. It gets one more run, there or nearby."""
        wild = {id for fit in fits if fit for id in fit["wild"]}
        for id in sorted(wild and wild - {note.get("checks") for note in history.notes}):
            setting, domain = history.done[history.ids == id], request.domain
            if (
                not domain.allowed(setting := np.where(self.space.measured, domain.held, setting)).all()
                and domain.fixed
            ):
                continue
            apart = squared_distances(*map(self.space.features, (setting, history.tried)))
            if (apart < _SAME_PLACE**2).sum() > 1:  # the user has repeated it already
                continue
            pool = domain.candidates
            if pool is None:
                pool = np.vstack(
                    [
                        domain.nearest(setting),
                        domain.beside(setting.repeat(32, 0), np.random.default_rng(id), 0.01),
                    ]
                )
            if len(pool := pool[~among(pool, self.barred(history, request))]):
                return pool[first_best(-squared_distances(*map(self.space.features, (setting, pool)))[0])], id
        return None

    def shared_values(
        self, history: History, request: Request, names: Sequence[str], count: int
    ) -> dict[str, Any]:
        """The value under which the first few wells, each believed in turn, promise the most together."""
        rng, domain = np.random.default_rng([self.seed, len(history.notes)]), request.domain
        modelled = self.has_started(history) and self.goal != "map"
        models, offered, trial = self._fits(history)[1] if modelled else [], [], history
        for _ in range(_PLATE_OPTIONS // 2 if modelled else 1):  # what single runs would choose
            offered.append(
                self._best(trial, models, request, rng)[0] if modelled else self.suggest(trial, request)[0]
            )
            trial = replace(trial, pending=np.vstack([trial.pending, offered[-1]]))
        shared = np.isin(self.space.names, names)
        settings = distinct(np.where(shared, np.vstack([*offered, rng.permutation(domain.cover)]), np.nan))
        worth: list[tuple[float, dict[str, Any]]] = []
        for values in self.space.all_params(settings[:200]):
            plate = Domain(self.space, domain.fixed | values, self.seed, absent=set(names) - set(values))
            if (
                plate.candidates is None
                or (~among(plate.candidates, self.barred(history, request))).sum() >= count
            ):
                if not modelled:
                    return values
                worth.append((self._plate_worth(history, models, plate, min(count, _PLATE_WELLS), rng), values))
            if len(worth) == _PLATE_OPTIONS:
                break
        if not worth:
            raise Exhausted(f"No value of {', '.join(names)} leaves {count} different settings to try.")
        return max(worth, key=lambda pair: round(pair[0], 6))[1]

    def _plate_worth(
        self, history: History, models: Sequence[Model | None], plate: Domain, wells: int, rng: np.random.Generator
    ) -> float:
        features, total = self.space.features, -np.inf
        open_domain = Domain(
            self.space, {n: v for n, v in plate.fixed.items() if self.space.measured[self.space.names.index(n)]}
        )
        standing = self._standing(history, open_domain)  # the same to beat for every plate
        pool, pending = plate.pool(rng, _POOL, self.leaders(history)), history.pending
        points = features(pool[rng.permutation(len(pool))[:_SCREENED]])
        standing, pending = features(standing), features(pending)
        for _ in range(wells):
            gains = Outlook(self.responses, models, pending, standing).log_gain(points)
            total, well = np.logaddexp(total, gains.max()), points[first_best(gains)]
            standing, pending = np.vstack([standing, well]), np.vstack([pending, well])
        return float(total)

    def _likely_to_work(self, history: History) -> Filter:
        """Smooth success and failure over the space, and keep to where success is the likelier."""
        if not len(history.failed) or not self.avoids_failures:
            return lambda codes: np.ones(len(codes), bool)
        prior = Prior.shared("matern32", 0.3 * np.sqrt(len(self.space.names)), 1.0, 0.1)
        stride = -(-(len(history.done) + len(history.failed)) // _STANDING)
        worked, failed = history.done[::-stride], history.failed[::-stride]
        outcomes = Posterior(prior, self.space.features(np.vstack([worked, failed]))[None])
        outcomes.observe(np.repeat([1.0, -1.0], [len(worked), len(failed)])[None], 0.5)

        def safe(codes: np.ndarray) -> np.ndarray:
            margin = np.hstack(
                [outcomes.mean_at(self.space.features(part[0])[None])[0] for part in pieces(codes[None])]
            )
            return (margin > 0.2) & ~among(codes, history.failed)

        return safe

    def _map(
        self, history: History, model: Model, request: Request, rng: np.random.Generator
    ) -> tuple[np.ndarray, Note]:
        planned = np.array(history.notes[-1].get("plan", []) if history.notes else [], dtype=float)
        # No result can change a fixed model's variance, so its plan stands.
        stands = self.all_fixed and not (len(history.failed) or request.domain.fixed or request.batch)
        if not (stands and len(planned) and len(planned) == request.remaining):
            posterior = model.central.posterior.believing(self.space.features(history.pending))
            pool = request.domain.pool(rng, _SCREENED)
            pool = _preferred(pool[self.eligible(pool, history, request)], self._likely_to_work(history))
            pool = pool[shortlist(posterior, self.space.features(pool), self.reference, _SCREENED, rng)]
            count = min(request.remaining or 2, self.plan_length)  # with no end in sight, look one reading ahead
            planned = pool[
                plan_readings(posterior, self.space.features(pool), self.reference, count, self.repeats)
            ]
        return planned[0], {
            "plan": [[code if code == code else None for code in row] for row in planned[1:].tolist()]
        } if stands else {}


def _preferred(pool: np.ndarray, prefer: Filter) -> np.ndarray:
    """The preferred part of the pool, or all of it if none is."""
    keep = prefer(pool)
    return pool[keep] if keep.any() else pool


def _only_where(score: Score, wanted: Filter, start: np.ndarray) -> Score:
    return lambda codes: score(codes) if codes is start else np.where(wanted(codes), score(codes), -np.inf)
