"""`method="auto"`: knowledge gradient where noise matters, log-EI where it doesn't, planned IPV for a map."""

from collections.abc import Callable
from typing import Any

import numpy as np

from almab._policy.acquisition import first_best, log_expected_improvement, variance_reduction
from almab._policy.auto_fit import Fitter
from almab._policy.base import History, Note, Policy
from almab._policy.mapping import plan_readings
from almab._policy.search import Score, climb, knowledge_gradient
from almab._space.space import among
from almab._surrogate.kernels import Prior
from almab._surrogate.model import Model, varies
from almab._surrogate.posterior import Posterior, pieces

_POOL, _STARTS, _CONTENDERS, _PLANNED_AMONG = 256, 4, 48, 512
# Standard deviations taken off a prediction before it is recommended, by whether results are noisy.
# An exact result is a certainty that a prediction must clearly beat.
_CAUTION = {True: 0.25, False: 1.0}
Filter = Callable[[np.ndarray], np.ndarray]


class AutoPolicy(Policy):
    # Attributes, so that benchmarks/auto_ablation.py can turn each part off.
    noisy_above = 0.01  # noise variance, as a share of the results' variance
    # The least gain worth a run, in standard deviations of the results. Without it runs pile up on the
    # optimum, the fit follows the pile, and predictions elsewhere become useless.
    least_gain = 0.003
    refines = True
    avoids_failures = True
    plan_length = 32

    def __init__(self, *common: Any) -> None:
        super().__init__(*common)
        self.fitter = Fitter(self)

    def model(self, history: History) -> Model:
        return self.fitter.model(history, self.fitter.fit(history, thorough=True))

    def recommend(self, history: History, model: Model) -> np.ndarray:
        caution = _CAUTION[model.prior.noise.item() > self.noisy_above]

        def cautious(mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            return mean - caution * sd, np.ones_like(mean), np.full_like(sd, -caution)

        safe = self._likely_to_work(history)
        pool, values = self._scored(
            model.posterior(), cautious, _kept(self._recommendable(history), safe), safe, 1e-12
        )
        return pool[values.argmax()]

    def _suggest(
        self, history: History, rng: np.random.Generator, remaining: int | None
    ) -> tuple[np.ndarray, Note]:
        fit = self.fitter.fit(history)
        model, safe = self.fitter.model(history, fit), self._likely_to_work(history)
        if self.goal == "map":
            codes, note = self._map(history, model.posterior(self.features(history.pending)), rng, remaining, safe)
            return codes, note | {"fit": fit}
        posterior = model.posterior(self.features(history.pending))
        believed = posterior.mean_at(posterior.sent)[0].round(10)
        leaders = np.vstack([history.done, history.pending])[np.argsort(-believed, kind="stable")[:5]]
        noisy = varies(history.values) and model.prior.noise.item() > self.noisy_above

        def improvement(mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            return log_expected_improvement(mean - believed.max() - self.least_gain, sd)

        def worthwhile(codes: np.ndarray) -> np.ndarray:  # without noise, a repeat teaches nothing
            return safe(codes) if noisy else safe(codes) & ~among(codes, history.tried)

        pool = self.space.pool(rng, _POOL, leaders)
        pool = _kept(_only(pool, self.eligible(pool, history)), worthwhile)
        pool, values = self._scored(posterior, improvement, pool, worthwhile, 0 if noisy else 1e-4)
        if noisy:
            ranked = np.argsort(-values.round(7), kind="stable")
            # The best by EI crowd together in a continuous space, so half are taken from further down.
            half, stride = _CONTENDERS // 2, 8 if self.space.candidates is None else 1
            pool = pool[np.append(ranked[:half], ranked[half::stride][:half])]
            values = knowledge_gradient(posterior, self.features(np.vstack([pool, leaders[:2]])))[: len(pool)]
        return pool[first_best(values)], {"fit": fit}

    def _scored(
        self, posterior: Posterior, score: Score, pool: np.ndarray, wanted: Filter, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pool and its scores, with refined copies of its best points unless `tolerance` is 0."""

        def scores_of(codes: np.ndarray) -> np.ndarray:
            mean, variance = posterior.moments(self.features(codes)[None])
            return score(mean[0], np.sqrt(variance[0] + 1e-16))[0]

        scores, space = scores_of(pool), self.space
        if not (tolerance and self.refines and space.candidates is None and space.numeric.any()):
            return pool, scores
        # A pool's first half is spread out and its second local: start from the best of each.
        halves = np.array_split(np.arange(len(pool)), 2)
        starts = pool[
            np.concatenate([h[np.argsort(-scores[h].round(7), kind="stable")[: _STARTS // 2]] for h in halves])
        ]
        refined = space.moved(
            starts, climb(posterior, score, self.features(starts), space.numeric[space.owner], tolerance)
        )
        refined = refined[space.allowed(refined) & wanted(refined)]
        return np.vstack([refined, pool]), np.append(scores_of(refined), scores)

    def _likely_to_work(self, history: History) -> Filter:
        """Smooth success and failure over the space, and keep to where success is the likelier."""
        if not len(history.failed) or not self.avoids_failures:
            return lambda codes: np.ones(len(codes), bool)
        prior = Prior.shared("matern32", 0.3 * np.sqrt(len(self.space.names)), 1.0, 0.1)
        outcomes = Posterior(prior, self.features(np.vstack([history.done, history.failed]))[None])
        outcomes.observe(np.repeat([1.0, -1.0], [len(history.done), len(history.failed)])[None], 0.5)

        def safe(codes: np.ndarray) -> np.ndarray:
            margin = np.hstack([outcomes.mean_at(part)[0] for part in pieces(self.features(codes)[None])])
            return (margin > 0.2) & ~among(codes, history.failed)

        return safe

    def _map(
        self, history: History, posterior: Posterior, rng: np.random.Generator, remaining: int | None, safe: Filter
    ) -> tuple[np.ndarray, Note]:
        planned = np.array(history.notes[-1].get("plan", []) if history.notes else [])
        if self.all_fixed and len(planned) and len(planned) == remaining and not len(history.failed):
            return planned[0], {"plan": planned[1:].tolist()}  # no result can change a fixed model's variance
        pool = self.space.pool(rng, _PLANNED_AMONG)
        pool = _kept(_only(pool, self.eligible(pool, history)), safe)
        if len(pool) > _PLANNED_AMONG:
            reference = posterior.at(self.reference[None])
            parts = [
                variance_reduction(posterior, posterior.at(part), reference)
                for part in pieces(self.features(pool)[None])
            ]
            best = np.argsort(-np.hstack(parts)[0].round(12), kind="stable")[: _PLANNED_AMONG // 2]
            pool = pool[np.union1d(best, rng.integers(len(pool), size=_PLANNED_AMONG // 2))]
        count = min(remaining or 2, self.plan_length)  # with no end in sight, look one reading ahead
        planned = pool[plan_readings(posterior, self.features(pool), self.reference, count, self.repeats)]
        return planned[0], {"plan": planned[1:].tolist()} if self.all_fixed else {}


def _only(pool: np.ndarray, keep: np.ndarray) -> np.ndarray:
    return pool if keep.all() else pool[keep]  # the same array keeps its cached features


def _kept(pool: np.ndarray, prefer: Filter) -> np.ndarray:
    """The preferred part of the pool, or all of it if none is."""
    keep = prefer(pool)
    return _only(pool, keep) if keep.any() else pool
