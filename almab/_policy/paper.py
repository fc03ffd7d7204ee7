"""Algorithm 1 for a live study."""

from dataclasses import replace
from typing import Any

import numpy as np

from almab._policy.algorithm1 import Paper, pick
from almab._policy.base import History, Note, Policy
from almab._policy.region_bandit import Bandit
from almab._surrogate.gpy import fit_with_gpy, load_gpy
from almab._surrogate.kernels import Prior
from almab._surrogate.model import Model, Scaling, varies
from almab._surrogate.posterior import Posterior

_JOINT_DRAW_POINTS = 1024
_FITTED_RESULTS = 400  # GPy's fit is cubic in this


class PaperPolicy(Policy):
    def __init__(self, options: Paper, *common: Any) -> None:
        super().__init__(*common)
        default = "max_variance" if self.goal == "map" else "ucb"
        self.options = replace(options, acquisition=options.acquisition or default)
        self.kernel = self.gp.kernel or ("matern32" if self.goal == "map" else "rbf")
        self.region_count, self.partition_rule = options.regions or self.workers, options.partition

    def prepare(self) -> None:
        super().prepare()
        self.regions_of(self.cover[:1])
        if not self.all_fixed:
            load_gpy()

    def model(self, history: History) -> Model:
        return self._model(history, self._fit(history))

    def _fit(self, history: History, last: Note | None = None) -> Note:
        """Continue from the `last` fit, but start afresh whenever the results have doubled since that was done."""
        last = last if last and len(history.done) < 2 * last.get("fresh_at", 0) else None
        fresh_at = last["fresh_at"] if last else len(history.done) * varies(history.values)
        scaling = Scaling.of(history.values, self.sign, self.gp)
        lengths, variance, noise = np.nan_to_num(self.lengths, nan=0.3), 1.0, 0.01
        if not self.all_fixed and varies(history.values):
            some = slice(None, None, -(-len(history.done) // _FITTED_RESULTS))
            x, y, owner = (
                self.features(history.done[some]),
                scaling.forward(history.values[some]),
                self.space.owner,
            )
            warm = np.exp(last["logs"])[[*owner, -2, -1]] if last else None
            given = self.lengths[owner], *self.given_scales(scaling)
            lengths, variance, noise = fit_with_gpy(self.kernel, x, y, *given, warm)
            lengths = lengths[np.unique(owner, return_index=True)[1]]
        logs = np.log([*lengths, variance, noise]).round(3)  # the optimiser's last digits depend on the CPU
        return {"results": len(history.done), "fresh_at": fresh_at, "logs": logs.tolist()}

    def _model(self, history: History, fit: Note) -> Model:
        scaling = Scaling.of(history.values, self.sign, self.gp)
        fitted = np.exp(fit["logs"])
        variance, noise = self.given_scales(scaling)
        lengths = np.where(np.isnan(self.lengths), fitted[:-2], self.lengths)[self.space.owner]
        prior = Prior.shared(self.kernel, lengths, variance or fitted[-2], fitted[-1] if noise is None else noise)
        return Model(prior, scaling, self.features(history.done), scaling.forward(history.values))

    def _suggest(
        self, history: History, rng: np.random.Generator, remaining: int | None
    ) -> tuple[np.ndarray, Note]:
        fit = history.latest("gpy")
        if fit is None or abs(len(history.done) - fit["results"]) >= self.workers:
            fit = self._fit(history, fit)
        model = self._model(history, fit)
        posterior = model.posterior(self.features(history.pending))
        pool, labels = self._pool(history, rng)
        eligible = self.eligible(pool, history)

        regions = self.labels.max() + 1
        bandit = Bandit(self.options.bandit, 1, regions)
        for note in history.notes:
            if note.get("region", regions) < regions:
                bandit.record(np.array([note["region"]]), np.array([note["reward"]]))
        region = int(bandit.select(np.bincount(labels[eligible], minlength=regions)[None] > 0, rng)[0])

        members = np.flatnonzero(eligible & (labels == region))
        points = self.features(pool)[members][None]
        if self.options.acquisition == "thompson" and len(members) > _JOINT_DRAW_POINTS:
            keep = self._contenders(posterior, points, rng)
            members, points = members[keep], points[:, keep]
        power = 2 if self.options.acquisition in ("max_variance", "ipv") else 1  # the score's units
        options = replace(self.options, distance_bonus=self.options.distance_bonus / model.scaling.scale**power)
        best, reward = pick(options, posterior, points, np.array(True), rng, len(self.cover), self.reference[None])
        return pool[members[best[0]]], {"region": region, "reward": round(reward.item(), 12), "gpy": fit}

    def _pool(self, history: History, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        if self.space.candidates is not None:
            return self.cover, self.labels
        fresh = self.space.pool(rng, 512, self.leaders(history))
        return np.vstack([self.cover, fresh]), np.append(self.labels, self.regions_of(fresh))

    @staticmethod
    def _contenders(posterior: Posterior, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A joint draw is cubic in its points, so it covers the most hopeful and a random sample."""
        mean, variance = posterior.moments(points)
        hopeful = np.argsort(-(mean + 2 * np.sqrt(variance))[0].round(9), kind="stable")[: _JOINT_DRAW_POINTS // 2]
        return np.union1d(hopeful, rng.integers(points.shape[1], size=_JOINT_DRAW_POINTS // 2))
