"""The paper's region bandit (section 2.3, and "region-UCB arm selection" in Algorithm 1).

`partition` splits the candidates into M regions of equal size, which are the bandit's arms. At each step,
`Bandit.select` takes the region with the highest UCB-1 index (equation 10). `candidate_selection.pick` then
finds the best point in that region and the reward for it (equation 9), which goes to `Bandit.record`.

The bandit's arrays are (R, M): R replicates by M regions.
"""

import warnings

import numpy as np

from almab.core.acquisition import first_best
from almab.core.kernels import squared_distances

_LARGEST_REWARD_VARIANCE = 0.25  # of any reward that lies between 0 and 1


def ucb1_index(mean_reward: np.ndarray, pulls: np.ndarray, optimism: float = 1.0) -> np.ndarray:
    """Equation 10: mean reward + sqrt(2 ln(all pulls) / the region's pulls), with the root times `optimism`.

    A region that was never pulled has an infinite index.
    """
    total_pulls = np.maximum(pulls.sum(1, keepdims=True), 1)
    bonus = np.sqrt(2 * np.log(total_pulls) / np.maximum(pulls, 1))
    return np.where(pulls > 0, mean_reward + optimism * bonus, np.inf)


class Bandit:
    """Chooses regions by the `rule` "ucb1", "thompson" or "random". Rewards must lie between 0 and 1."""

    def __init__(self, rule: str, replicates: int, regions: int) -> None:
        self.rule = rule
        self.pulls = np.zeros((replicates, regions))
        self._reward_sums = np.zeros((replicates, regions))
        self._squared_reward_sums = np.zeros((replicates, regions))

    def select(self, available: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A region (R,) for each replicate, among those that are `available` (R, M)."""
        if self.rule == "random":
            return np.where(available, rng.random(self.pulls.shape), -np.inf).argmax(1)
        mean_reward = self._reward_sums / np.maximum(self.pulls, 1)
        index = ucb1_index(mean_reward, self.pulls) if self.rule == "ucb1" else self._draw(mean_reward, rng)
        return first_best(np.where(available, index, -np.inf))

    def record(self, region: np.ndarray, reward: np.ndarray) -> None:
        """Count a pull of `region` (R,) in each replicate, with its `reward` (R,)."""
        replicate = np.arange(len(region))
        self.pulls[replicate, region] += 1
        self._reward_sums[replicate, region] += reward
        self._squared_reward_sums[replicate, region] += reward**2

    def _draw(self, mean_reward: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Thompson sampling's index: a plausible mean reward for each region, or infinity if it is unpulled."""
        pulls = np.maximum(self.pulls, 1)
        squared_deviations = np.maximum(self._squared_reward_sums - pulls * mean_reward**2, 0)
        # The added variance keeps a region that was pulled once from looking certain.
        standard_error = np.sqrt(squared_deviations + _LARGEST_REWARD_VARIANCE) / pulls
        return np.where(self.pulls > 0, rng.normal(mean_reward, standard_error), np.inf)


def partition(points: np.ndarray, count: int, how: str = "grid") -> np.ndarray:
    """The region (S,) of each of `points` (S, D). The sizes of the `count` regions differ by at most one.

    `how` is "grid", for boxes, or "kmeans", for clusters that start from those boxes.
    """
    count = min(count, len(points))
    sizes = np.diff(np.arange(count + 1) * len(points) // count)
    labels = np.zeros(len(points), int)
    for region, members in enumerate(_boxes(points, np.arange(len(points)), sizes)):
        labels[members] = region
    if how == "grid" or count == 1:
        return labels
    return _balanced_kmeans(points, labels, sizes)


def _boxes(points: np.ndarray, members: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """Split the rows `members` into groups of these `sizes`, by cutting across the widest axis again and again."""
    if len(sizes) == 1:
        return [members]
    widest_axis = first_best(np.ptp(points[members], axis=0))
    in_order = members[np.argsort(points[members, widest_axis], kind="stable")]
    half = len(sizes) // 2
    cut = sizes[:half].sum()
    return _boxes(points, in_order[:cut], sizes[:half]) + _boxes(points, in_order[cut:], sizes[half:])


def _balanced_kmeans(points: np.ndarray, start: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Run k-means from the labels `start`, then give each point to the nearest centre that still has room."""
    from scipy.cluster.vq import kmeans2  # slow to import

    centres = np.array([points[start == region].mean(0) for region in range(len(sizes))])
    with warnings.catch_warnings(action="ignore"):  # an emptied cluster keeps its centre and is refilled below
        centres, _ = kmeans2(points, centres, minit="matrix")
    distances = squared_distances(points, centres).round(9)  # so that the CPU's rounding cannot break ties

    # The points that would lose most by getting their second choice choose first.
    nearest, second_nearest = np.sort(distances, axis=1)[:, :2].T
    loss = (second_nearest - nearest).round(9)
    room = sizes.copy()
    labels = np.empty_like(start)
    for point in np.argsort(-loss, kind="stable"):
        labels[point] = np.where(room > 0, distances[point], np.inf).argmin()
        room[labels[point]] -= 1
    return labels
