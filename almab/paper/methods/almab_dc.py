"""Algorithm 1 for the replicate engine. The rule itself is `almab._policy.algorithm1.pick`, as in a live study."""

from functools import partial

import numpy as np

from almab._policy.algorithm1 import Paper, pick
from almab._policy.region_bandit import Bandit, partition
from almab._surrogate.posterior import Posterior
from almab.paper.methods import batched_fit
from almab.paper.methods.baselines import random_choice
from almab.paper.methods.engine import Method, Plan
from almab.paper.problems.definitions import Setup

INITIAL_RUNS = 10  # random runs before hyperparameters are fitted: as many as Optuna takes
SHORTLIST = 96  # candidates scored per step where there are too many to score all
_SCORE_ALL = 512


def almab_dc(options: Paper | None = None, guided: bool = True, shortlist: int = SHORTLIST) -> Method:
    """With `guided=False` the point within the chosen region is random: the paper's "no AL"."""
    return partial(_Chooser, options or Paper(acquisition="ucb"), guided, shortlist)


class _Chooser:
    def __init__(
        self, options: Paper, guided: bool, shortlist: int, setup: Setup, plan: Plan, rng: np.random.Generator
    ) -> None:
        self.options, self.guided, self.shortlist = options, guided, shortlist
        self.setup, self.plan, self.rng = setup, plan, rng
        self.labels = partition(setup.features, options.regions or plan.workers, options.partition)
        self.sizes = np.bincount(self.labels)
        self.members = np.argsort(self.labels, kind="stable")
        self.everything = setup.features[None] if len(setup.features) <= _SCORE_ALL else None
        self.posterior: Posterior | None = None
        self.position: np.ndarray | None = None
        self.fitted_to = 0

    def __call__(self, chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        results = int((~np.isnan(values)).sum(1).min())
        if self.setup.prior is None and (chosen.shape[1] < INITIAL_RUNS or results < 2):
            return random_choice(self.setup, self.plan, self.rng)(chosen, values)
        if self.posterior is None:
            self.bandit = Bandit(self.options.bandit, len(chosen), len(self.sizes))
        posterior, rows = self._updated(chosen, values, results), np.arange(len(chosen))
        used = np.zeros_like(self.bandit.pulls)
        if not self.setup.repeats:
            np.add.at(used, (rows[:, None], self.labels[chosen]), 1)
        region = self.bandit.select(used < self.sizes, self.rng)

        if self.everything is not None and self.guided:
            candidates, points = np.tile(np.arange(len(self.labels)), (len(chosen), 1)), self.everything
            eligible = self._eligible(candidates, region, chosen)
        else:
            candidates, eligible = self._sample(region, chosen, values)
            points = self.setup.features[candidates]
        best, reward = pick(self.options, posterior, points, eligible, self.rng, len(self.labels))
        self.bandit.record(region, reward)
        return candidates[rows, best]

    def _updated(self, chosen: np.ndarray, values: np.ndarray, results: int) -> Posterior:
        prior = self.setup.prior
        stale = prior is None and results >= self.fitted_to + self.plan.workers
        if self.posterior is None or stale:
            sent = self.setup.features[chosen]
            if prior is None:
                prior, self.position = batched_fit.fit(sent, values, self.position)
                self.fitted_to = results
            spare = self.plan.budget - chosen.shape[1]
            self.posterior = Posterior(prior, sent, spare, self.everything)
        else:
            self.posterior.add(self.setup.features[chosen[:, -1]])
        self.posterior.observe(values, self.setup.mean)
        return self.posterior

    def _eligible(self, candidates: np.ndarray, region: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        eligible = self.labels[candidates] == region[:, None]
        if not self.setup.repeats:
            tried = np.zeros((len(chosen), len(self.labels)), bool)
            np.put_along_axis(tried, chosen, True, 1)
            eligible &= ~np.take_along_axis(tried, candidates, 1)
        return eligible

    def _sample(self, region: np.ndarray, chosen: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Half random members of the region, half neighbours of its best results."""
        starts, half = np.cumsum(self.sizes) - self.sizes, self.shortlist // 2
        while True:
            offsets = self.rng.integers(self.sizes[region, None], size=(len(region), half))
            candidates = self.members[starts[region, None] + offsets]
            if self.guided:
                candidates = np.hstack([candidates, self._neighbours(region, chosen, values, half)])
            eligible = self._eligible(candidates, region, chosen)
            if eligible.any(1).all():
                break
        if self.guided:
            return candidates, eligible
        return np.take_along_axis(candidates, eligible.argmax(1)[:, None], 1), np.ones((len(region), 1), bool)

    def _neighbours(self, region: np.ndarray, chosen: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
        local = (self.labels[chosen] == region[:, None]) & ~np.isnan(values)
        ranked = np.argsort(np.where(local, -values, np.inf), axis=1, kind="stable")
        parents = np.take_along_axis(chosen, ranked[:, np.resize([0, 0, 1], count)], 1)
        levels, ordered = np.array(self.setup.levels), np.array(self.setup.ordered)
        strides = np.append(np.cumprod(levels[:0:-1])[::-1], 1)
        for chance in (1.0, 0.5):  # change one factor, and half of the time another
            factor = self.rng.integers(len(levels), size=parents.shape)
            size, draw = levels[factor], self.rng.uniform(-1, 1, parents.shape)
            level = parents // strides[factor] % size
            nearby = np.clip(level + np.sign(draw) * np.ceil(draw**2 * size / 5), 0, size - 1)
            other = (level + np.ceil(np.abs(draw) * (size - 1))) % size
            change = (np.where(ordered[factor], nearby, other).astype(int) - level) * strides[factor]
            parents = parents + change * (self.rng.random(parents.shape) < chance)
        return parents
