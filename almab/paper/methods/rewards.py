"""Our extension: UCB-1 over regions with a reward that heeds the results. Each lies in [0, 1].

variance     the paper's: the variance removed at the point chosen
improvement  1 if the point's reading beat all that were known when it was sent
rank         the share of all readings so far that the point's reading beats
acquisition  how far the region's best UCB lay above the best reading, as a normal probability
"""

import numpy as np
from scipy.special import ndtr

from almab._policy.acquisition import first_best, upper_confidence_bound
from almab._surrogate.posterior import Posterior

REWARDS = ("variance", "improvement", "rank", "acquisition")


class ResultBandit:
    """Like `Bandit`, but a reward may arrive later than its pull. Set `posterior` before each `select`."""

    posterior: Posterior

    def __init__(self, reward: str, optimism: float, replicates: int, regions: int) -> None:
        self._reward, self._optimism = reward, optimism
        self.pulls = np.zeros((replicates, regions))
        self._pulled = np.zeros((replicates, 0), int)
        self._at_once, self._to_beat = np.zeros((2, replicates, 0))

    @staticmethod
    def promise(posterior: Posterior, points: np.ndarray) -> np.ndarray:
        belief = posterior.at(points[:, None])
        hope = upper_confidence_bound(belief.mean, np.sqrt(belief.variance), 2.0) - _best(posterior)
        return ndtr(hope / np.sqrt(posterior.prior.variance))[:, 0]

    def rewards(self) -> np.ndarray:
        """Of every pull, (R, pulls); NaN while it is pending."""
        values = self.posterior.values
        own = values[:, values.shape[1] - self._pulled.shape[1] :]
        if self._reward == "improvement":
            return np.where(np.isnan(own), np.nan, own > self._to_beat)
        if self._reward == "rank":
            beaten = (own[..., None] > values[:, None]).sum(2)
            return np.where(np.isnan(own), np.nan, beaten / np.maximum(np.isfinite(values).sum(1) - 1, 1)[:, None])
        return self._at_once

    def select(self, available: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        rewards, (count, regions) = self.rewards(), self.pulls.shape
        known, cells = ~np.isnan(rewards), self._pulled + regions * np.arange(count)[:, None]
        sums, seen = (
            np.bincount(cells[known], weights, count * regions).reshape(count, regions)
            for weights in (rewards[known], None)
        )
        mean = np.where(seen > 0, sums / np.maximum(seen, 1), 0.5)
        doubt = np.sqrt(2 * np.log(max(self._pulled.shape[1], 1)) / np.maximum(self.pulls, 1))
        index = np.where(self.pulls > 0, mean + self._optimism * doubt, np.inf)
        return first_best(np.where(available, index, -np.inf))

    def record(self, region: np.ndarray, reward: np.ndarray) -> None:
        self.pulls[np.arange(len(region)), region] += 1
        self._pulled = np.column_stack([self._pulled, region])
        self._at_once = np.column_stack([self._at_once, reward])
        self._to_beat = np.hstack([self._to_beat, _best(self.posterior)])


def _best(posterior: Posterior) -> np.ndarray:
    return np.where(posterior.pending, -np.inf, posterior.values).max(1, keepdims=True, initial=-np.inf)
