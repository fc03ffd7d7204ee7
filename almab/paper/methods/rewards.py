"""Our extension of the paper: UCB-1 over regions, with a reward that depends on the results.

Every reward lies between 0 and 1.

- "variance" is the paper's reward, the variance that is removed at the point chosen.
- "improvement" is 1 if the point's reading beats all that were known when it was sent.
- "rank" is the share of all readings so far that the point's reading beats.
- "acquisition" says how far the region's best UCB lay above the best reading, as a normal probability.
"""

import numpy as np
from scipy.special import ndtr

from almab.core.acquisition import first_best, upper_confidence_bound
from almab.core.posterior import Posterior
from almab.core.region_bandit import ucb1_index

REWARDS = ("variance", "improvement", "rank", "acquisition")
PAPER_BETA = 2.0  # The paper's weight on the variance in the upper confidence bound.
_NEUTRAL_REWARD = 0.5  # A region whose rewards are all pending is put in the middle of their range.


def acquisition_reward(posterior: Posterior, points: np.ndarray) -> np.ndarray:
    """Return the "acquisition" reward (R,) of the point (R, D) that each replicate chose."""
    belief = posterior.at(points[:, None])
    bound = upper_confidence_bound(belief.mean, np.sqrt(belief.variance), PAPER_BETA)
    margin = bound - _best_reading(posterior.values)
    return ndtr(margin / np.sqrt(posterior.prior.variance))[:, 0]


def _best_reading(values: np.ndarray) -> np.ndarray:
    """Return the best (R, 1) of the readings (R, n) that are not pending."""
    return np.where(np.isnan(values), -np.inf, values).max(axis=1, keepdims=True, initial=-np.inf)


class ResultBandit:
    """A bandit like `Bandit`, except that a reward may arrive later than its pull.

    Each step calls `observe`, `select` and `record`, in that order.
    """

    def __init__(self, reward: str, optimism: float, replicates: int, regions: int) -> None:
        self._reward = reward
        self._optimism = optimism
        self.pulls = np.zeros((replicates, regions))
        self._values = np.zeros((replicates, 0))
        # Each of these gains a column with every pull.
        self._pulled_regions = np.zeros((replicates, 0), int)
        self._immediate_rewards = np.zeros((replicates, 0))
        self._best_when_sent = np.zeros((replicates, 0))

    def observe(self, values: np.ndarray) -> None:
        """Take all the readings so far (R, n), which are NaN where they are pending."""
        self._values = values

    def select(self, available: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Choose one region for each replicate, among those that are `available` (R, regions)."""
        index = ucb1_index(self._mean_rewards(), self.pulls, self._optimism)
        return first_best(np.where(available, index, -np.inf))

    def record(self, region: np.ndarray, reward: np.ndarray) -> None:
        """Count a pull of `region` (R,). Its `reward` (R,) is used only if it needs no reading."""
        self.pulls[np.arange(len(region)), region] += 1
        self._pulled_regions = np.column_stack([self._pulled_regions, region])
        self._immediate_rewards = np.column_stack([self._immediate_rewards, reward])
        self._best_when_sent = np.hstack([self._best_when_sent, _best_reading(self._values)])

    def _rewards(self) -> np.ndarray:
        """Return the reward of every pull (R, pulls), which is NaN while it is pending."""
        if self._reward in ("variance", "acquisition"):
            return self._immediate_rewards
        before_first_pull = self._values.shape[1] - self._pulled_regions.shape[1]
        readings = self._values[:, before_first_pull:]
        if self._reward == "improvement":
            rewards = readings > self._best_when_sent
        else:
            beaten = (readings[..., None] > self._values[:, None]).sum(axis=2)
            others = np.maximum(np.isfinite(self._values).sum(axis=1) - 1, 1)
            rewards = beaten / others[:, None]
        return np.where(np.isnan(readings), np.nan, rewards)

    def _mean_rewards(self) -> np.ndarray:
        """Average the rewards that have arrived in each region. The shape is (R, regions)."""
        replicates, regions = self.pulls.shape
        rewards = self._rewards()
        arrived = ~np.isnan(rewards)
        # Each pair of a replicate and a region gets a number of its own, so that one count serves them all.
        cells = self._pulled_regions + regions * np.arange(replicates)[:, None]
        sums = np.bincount(cells[arrived], rewards[arrived], minlength=self.pulls.size)
        counts = np.bincount(cells[arrived], minlength=self.pulls.size)
        means = np.where(counts > 0, sums / np.maximum(counts, 1), _NEUTRAL_REWARD)
        return means.reshape(replicates, regions)
