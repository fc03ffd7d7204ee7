"""Algorithm 1 for a live study."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from almab._policy.acquisition import first_best
from almab._policy.algorithm1 import Paper, pick
from almab._policy.base import Policy, Request
from almab._policy.history import History, Note
from almab._policy.region_bandit import Bandit
from almab._space.domain import Domain
from almab._surrogate.gpy import fit_with_gpy, load_gpy
from almab._surrogate.kernels import Prior
from almab._surrogate.model import Model
from almab._surrogate.posterior import Posterior
from almab._surrogate.scaling import Scaling, varies

_JOINT_DRAW_POINTS = 1024
_FITTED_RESULTS = 400  # GPy's fit is cubic in this


class PaperPolicy(Policy):
    def __init__(self, options: Paper, *common: Any) -> None:
        super().__init__(*common)
        _refuse_the_rest(self)
        default = "max_variance" if self.goal == "map" else "ucb"
        self.options = replace(options, acquisition=options.acquisition or default)
        self.kernel = self.gp.kernel or ("matern32" if self.goal == "map" else "rbf")
        self.region_count, self.partition_rule = options.regions or self.workers, options.partition
        self._memo: dict[Any, Any] = {}

    def prepare(self) -> None:
        super().prepare()
        self.regions_of(self.cover[:1])
        if not self.all_fixed:
            load_gpy()

    def models(self, history: History) -> list[Model | None]:
        return [self._model(history, self._fit(history))]

    def recommend(
        self, history: History, models: Sequence[Model | None], domain: Domain, weights: np.ndarray
    ) -> np.ndarray:
        pool, model = self.recommendable(history, domain), cast(Model, models[0])
        return pool[first_best(model.moments(self.space.features(pool))[0])]

    def shared_values(
        self, history: History, request: Request, names: Sequence[str], count: int
    ) -> dict[str, Any]:
        raise ValueError('same= needs method="auto". With the paper\'s method, choose the value by fixed=.')

    def _fit(self, history: History, last: Note | None = None) -> Note:
        """Continue from the `last` fit, but start afresh whenever the results have doubled since that was done."""
        last = last if last and len(history.done) < 2 * last.get("fresh_at", 0) else None
        fresh_at = last["fresh_at"] if last else len(history.done) * varies(history.values[:, 0])
        scaling = Scaling.of(history.values[:, 0], self.sign, self.gp)
        lengths, variance, noise = np.nan_to_num(self.lengths, nan=0.3), 1.0, 0.01
        if not self.all_fixed and varies(history.values[:, 0]):
            some = slice(None, None, -(-len(history.done) // _FITTED_RESULTS))
            x, y, owner = (
                history.features[some],
                scaling.forward(history.values[some, 0]),
                self.space.owner,
            )
            warm = np.exp(last["logs"])[[*owner, -2, -1]] if last else None
            given = self.lengths[owner], *scaling.given(self.gp)
            lengths, variance, noise = fit_with_gpy(self.kernel, x, y, *given, warm)
            lengths = lengths[np.unique(owner, return_index=True)[1]]
        logs = np.log([*lengths, variance, noise]).round(3)  # the optimiser's last digits depend on the CPU
        return {"results": len(history.done), "fresh_at": fresh_at, "logs": logs.tolist()}

    def _model(self, history: History, fit: Note) -> Model:
        scaling = Scaling.of(history.values[:, 0], self.sign, self.gp)
        fitted = np.exp(fit["logs"])
        variance, noise = scaling.given(self.gp)
        lengths = np.where(np.isnan(self.lengths), fitted[:-2], self.lengths)[self.space.owner]
        prior = Prior.shared(self.kernel, lengths, variance or fitted[-2], fitted[-1] if noise is None else noise)
        return Model(prior, scaling, history.readings(0), memo=self._memo)

    def _suggest(self, history: History, request: Request, rng: np.random.Generator) -> tuple[np.ndarray, Note]:
        fit = history.latest("gpy")
        # In a long study a refit waits for 4% more results, as so few more would not move it.
        if fit is None or abs(len(history.done) - fit["results"]) >= max(self.workers, fit["results"] // 25):
            fit = self._fit(history, fit)
        model = self._model(history, fit)
        posterior = model.posterior.believing(self.space.features(history.pending))
        pool, labels = self._pool(history, request.domain, rng)
        eligible = self.eligible(pool, history, request)

        regions = self.labels.max() + 1
        bandit = Bandit(self.options.bandit, 1, regions)
        for note in history.notes:
            if note.get("region", regions) < regions:
                bandit.record(np.array([note["region"]]), np.array([note["reward"]]))
        region = int(bandit.select(np.bincount(labels[eligible], minlength=regions)[None] > 0, rng)[0])

        members = np.flatnonzero(eligible & (labels == region))
        points = self.space.features(pool[members])[None]
        if self.options.acquisition == "thompson" and len(members) > _JOINT_DRAW_POINTS:
            keep = self._contenders(posterior, points, rng)
            members, points = members[keep], points[:, keep]
        power = 2 if self.options.acquisition in ("max_variance", "ipv") else 1  # the score's units
        options = replace(self.options, distance_bonus=self.options.distance_bonus / model.scaling.scale**power)
        best, reward = pick(options, posterior, points, np.array(True), rng, len(self.cover), self.reference[None])
        return pool[members[best[0]]], {"region": region, "reward": round(reward.item(), 12), "gpy": fit}

    def _pool(self, history: History, domain: Domain, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        if domain.candidates is self.cover:
            return self.cover, self.labels
        fresh = domain.pool(rng, 512, self.leaders(history))
        if domain.fixed:
            return fresh, self.regions_of(fresh)
        return np.vstack([self.cover, fresh]), np.append(self.labels, self.regions_of(fresh))

    @staticmethod
    def _contenders(posterior: Posterior, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A joint draw is cubic in its points, so it covers the most hopeful and a random sample."""
        mean, variance = posterior.moments(points)
        hopeful = np.argsort(-(mean + 2 * np.sqrt(variance))[0].round(9), kind="stable")[: _JOINT_DRAW_POINTS // 2]
        return np.union1d(hopeful, rng.integers(points.shape[1], size=_JOINT_DRAW_POINTS // 2))


def _refuse_the_rest(policy: Policy) -> None:
    """Algorithm 1 knows one plain response, and factors that it may set."""
    first, space = policy.responses[0], policy.space
    extras = [
        name for name in ("target", "at_least", "at_most", "low", "high") if getattr(first, name) is not None
    ]
    refused = ["Several responses"] * (len(policy.responses) > 1) + [f"A Response's {name}" for name in extras]
    refused += [f"The measured factor {name!r}" for name in np.array(space.names)[space.measured].tolist()]
    if refused:
        raise ValueError(f'{refused[0]}: not in the paper\'s method. Use method="auto".')
