"""Split candidates into regions of equal size, and choose among them with a bandit."""

import warnings

import numpy as np

from almab._policy.acquisition import first_best
from almab._surrogate.kernels import squared_distances


def partition(points: np.ndarray, count: int, how: str = "grid") -> np.ndarray:
    """A region for each of `points` (A, D). Sizes differ by at most one."""
    count = min(count, len(points))
    sizes = np.diff(np.arange(count + 1) * len(points) // count)
    labels = np.zeros(len(points), int)
    _bisect(points, np.arange(len(points)), sizes, labels)
    return labels if how == "grid" or count == 1 else _balanced_kmeans(points, labels, sizes)


def _bisect(points: np.ndarray, members: np.ndarray, sizes: np.ndarray, labels: np.ndarray) -> None:
    if len(sizes) > 1:
        half = len(sizes) // 2
        widest = first_best(np.ptp(points[members], axis=0))
        low, high = np.split(members[np.argsort(points[members, widest], kind="stable")], [sizes[:half].sum()])
        labels[high] += half
        _bisect(points, low, sizes[:half], labels)
        _bisect(points, high, sizes[half:], labels)


def _balanced_kmeans(points: np.ndarray, start: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    from scipy.cluster.vq import kmeans2

    centres = np.array([points[start == region].mean(0) for region in range(len(sizes))])
    with warnings.catch_warnings(action="ignore"):  # an emptied cluster keeps its centre and is refilled below
        centres, _ = kmeans2(points, centres, minit="matrix")
    distances, room, labels = squared_distances(points, centres).round(9), sizes.copy(), start.copy()
    # Points with the most to lose choose first.
    for point in np.argsort(-np.diff(np.sort(distances, axis=1)[:, :2]).ravel().round(9), kind="stable"):
        labels[point] = np.where(room > 0, distances[point], np.inf).argmin()
        room[labels[point]] -= 1
    return labels


def ucb1_index(mean_reward: np.ndarray, pulls: np.ndarray, optimism: float = 1.0) -> np.ndarray:
    """The UCB-1 index of each region: mean reward + optimism * sqrt(2 ln(all pulls) / its pulls).

    `mean_reward`, `pulls` and the result are (R, M). A region that was never pulled has an infinite index.
    """
    total_pulls = np.maximum(pulls.sum(1, keepdims=True), 1)
    bonus = np.sqrt(2 * np.log(total_pulls) / np.maximum(pulls, 1))
    return np.where(pulls > 0, mean_reward + optimism * bonus, np.inf)


class Bandit:
    """Pull counts and rewards for R replicates. Rewards lie in [0, 1]."""

    def __init__(self, rule: str, replicates: int, regions: int) -> None:
        self.rule = rule
        self.pulls, self._sums, self._squares = np.zeros((3, replicates, regions))

    def select(self, available: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One region per replicate, among the `available` (R, M). Unpulled regions go first."""
        pulls = np.maximum(self.pulls, 1)
        mean = self._sums / pulls
        if self.rule == "ucb1":
            index = ucb1_index(mean, self.pulls)
        elif self.rule == "thompson":
            # 1/4, the largest variance of such a reward, keeps a region pulled once from looking certain.
            spread = np.sqrt(np.maximum(self._squares - pulls * mean**2, 0) + 0.25) / pulls
            index = rng.normal(mean, spread)
        else:
            return np.where(available, rng.random(pulls.shape), -1).argmax(1)
        return first_best(np.where(available, np.where(self.pulls > 0, index, np.inf), -np.inf))

    def record(self, region: np.ndarray, reward: np.ndarray) -> None:
        cell = np.arange(len(region)), region
        self.pulls[cell] += 1
        self._sums[cell] += reward
        self._squares[cell] += reward**2
