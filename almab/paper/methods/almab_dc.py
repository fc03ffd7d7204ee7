"""Algorithm 1 for the replicate engine. The rule itself is `almab._policy.algorithm1.pick`, as in a live study."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from almab._checks import number, one_of
from almab._policy.algorithm1 import Paper, pick
from almab._policy.region_bandit import Bandit, partition
from almab._surrogate.posterior import Posterior
from almab.paper.methods import batched_fit
from almab.paper.methods.baselines import random_choice
from almab.paper.methods.engine import Chooser, Plan
from almab.paper.methods.rewards import REWARDS, ResultBandit
from almab.paper.problems.definitions import Setup

INITIAL_RUNS = 10  # random runs before hyperparameters are fitted: as many as Optuna takes
_SCORE_ALL = 512


@dataclass(frozen=True)
class AlmabDc:
    """See `almab_dc`. `shortlist` is how many candidates are scored per step, where there are too many for all."""

    options: Paper
    penalty: float = 0.0
    guided: bool = True
    believer: bool = True
    reward: str = "variance"
    optimism: float = 1.0
    shortlist: int = 96
    refit_share: float = 0.2

    def __call__(self, setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
        return _Chooser(self, setup, plan, rng)


def almab_dc(acquisition: str = "ucb", *, shrink: float = 0.5, **options: Any) -> AlmabDc:
    """Algorithm 1. It takes the options of `almab.Paper`, and these:

    penalty: the diversity bonus, in prior standard deviations per range from the nearest pending point.
    guided: if False, the point within the chosen region is random: the paper's "no AL".
    believer: if False, pending points leave the posterior as it is.
    reward, optimism: another reward for the bandit (see `rewards.py`), and a weight on its exploration term.
    """
    own = {name: options.pop(name) for name in AlmabDc.__annotations__ if name in options}
    method = AlmabDc(Paper(acquisition, shrink=shrink, **options), **own)
    number("penalty", method.penalty, least=0)
    one_of("reward", method.reward, REWARDS)
    return method


def refit_is_due(results: int, fitted_to: int, workers: int, share: float = AlmabDc.refit_share) -> bool:
    """Every K results, as the paper advises, but only once they have grown by `share`: fewer move a fit little."""
    return results >= fitted_to + max(workers, int(share * fitted_to))


class _Chooser:
    def __init__(self, method: AlmabDc, setup: Setup, plan: Plan, rng: np.random.Generator) -> None:
        self.method, self.setup, self.plan, self.rng = method, setup, plan, rng
        # Without repeats a pending point cannot be chosen, so shrinking its variance changes nothing.
        self.options = method.options if setup.repeats else replace(method.options, shrink=1.0)
        if method.penalty:
            if setup.prior is None:
                raise ValueError("penalty is in prior standard deviations, so the problem needs a gp.")
            unit = setup.prior.variance.item() ** 0.5 / np.ptp(setup.features, axis=0).max()
            self.options = replace(self.options, distance_bonus=float(method.penalty * unit))
        self.labels = partition(setup.features, self.options.regions or plan.workers, self.options.partition)
        self.sizes = np.bincount(self.labels)
        self.members = np.argsort(self.labels, kind="stable")
        self.everything = setup.features[None] if len(setup.features) <= _SCORE_ALL or not setup.levels else None
        self.posterior: Posterior | None = None
        self.position: np.ndarray | None = None
        self.fitted_to = 0

    def __call__(self, chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        results, method = int((~np.isnan(values)).sum(1).min()), self.method
        if self.setup.prior is None and (chosen.shape[1] < INITIAL_RUNS or results < 2):
            return random_choice(self.setup, self.plan, self.rng)(chosen, values)
        if self.posterior is None:
            size = len(chosen), len(self.sizes)
            as_published = (method.reward, method.optimism) == ("variance", 1)
            self.bandit = (
                Bandit(self.options.bandit, *size)
                if as_published
                else ResultBandit(method.reward, method.optimism, *size)
            )
        posterior, rows = self._updated(chosen, values, results), np.arange(len(chosen))
        used = np.zeros_like(self.bandit.pulls)
        if not self.setup.repeats:
            np.add.at(used, (rows[:, None], self.labels[chosen]), 1)
        if isinstance(self.bandit, ResultBandit):
            self.bandit.posterior = posterior
        region = self.bandit.select(used < self.sizes, self.rng)

        if self.everything is not None and method.guided:
            candidates, points = np.tile(np.arange(len(self.labels)), (len(chosen), 1)), self.everything
            eligible = self._eligible(candidates, region, chosen)
        else:
            candidates, eligible = self._sample(region, chosen, values)
            points = self.setup.features[candidates]
        best, reward = pick(self.options, posterior, points, eligible, self.rng, len(self.labels))
        if method.reward == "acquisition":
            reward = ResultBandit.promise(posterior, self.setup.features[candidates[rows, best]])
        self.bandit.record(region, reward)
        return candidates[rows, best]

    def _updated(self, chosen: np.ndarray, values: np.ndarray, results: int) -> Posterior:
        prior, method = self.setup.prior, self.method
        stale = prior is None and refit_is_due(results, self.fitted_to, self.plan.workers, method.refit_share)
        if self.posterior is None or stale:
            sent = self.setup.features[chosen]
            if prior is None:
                prior, self.position = batched_fit.fit(sent, values, self.position)
                self.fitted_to = results
            spare = self.plan.budget - chosen.shape[1]
            self.posterior = Posterior(prior, sent, spare, self.everything)
        else:
            self.posterior.add(self.setup.features[chosen[:, -1]])
        posterior = self.posterior
        if not method.believer:  # a reading with an endless error tells nothing
            errors = 1e12 * posterior.prior.variance[..., None] * np.isnan(values)[:, None] * np.eye(posterior.n)
            posterior = Posterior(posterior.prior, posterior.sent, errors=errors)
        posterior.observe(values, self.setup.mean)
        return posterior

    def _eligible(self, candidates: np.ndarray, region: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        eligible = self.labels[candidates] == region[:, None]
        if not self.setup.repeats:
            tried = np.zeros((len(chosen), len(self.labels)), bool)
            np.put_along_axis(tried, chosen, True, 1)
            eligible &= ~np.take_along_axis(tried, candidates, 1)
        return eligible

    def _sample(self, region: np.ndarray, chosen: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Half random members of the region, half neighbours of its best results."""
        starts, half = np.cumsum(self.sizes) - self.sizes, self.method.shortlist // 2
        while True:
            offsets = self.rng.integers(self.sizes[region, None], size=(len(region), half))
            candidates = self.members[starts[region, None] + offsets]
            if self.method.guided:
                candidates = np.hstack([candidates, self._neighbours(region, chosen, values, half)])
            eligible = self._eligible(candidates, region, chosen)
            if eligible.any(1).all():
                break
        if self.method.guided:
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
