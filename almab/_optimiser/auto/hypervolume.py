"""Exact expected hypervolume improvement, by box decomposition (as in Yang et al. 2019).

The part of the goals' space that the Pareto front does not dominate is cut into disjoint boxes. The goals are
modelled independently, so the volume that a run is expected to gain within a box is a product over the goals.
Every goal is maximised here, and there are G of them.
"""

import numpy as np


class BoxDecomposition:
    """The boxes above the `reference` point (G,) that no point of the Pareto `front` (points, G) dominates.

    `levels[goal]` holds, in rising order, the finite heights at which a box starts or ends along that goal.
    """

    def __init__(self, front: np.ndarray, reference: np.ndarray) -> None:
        lower, upper = _undominated_boxes(front, reference)
        self.levels: list[np.ndarray] = []
        self._edges: list[np.ndarray] = []  # for each goal, (2, boxes): the levels where each box starts and ends
        for starts, ends in zip(lower.T, upper.T, strict=True):
            levels = np.unique(np.append(starts, ends[np.isfinite(ends)]))
            self.levels.append(levels)
            self._edges.append(np.searchsorted(levels, [starts, ends]))

    def expected_improvement(self, improvements: list[np.ndarray]) -> np.ndarray:
        """The expected hypervolume improvement (S,) of each of S runs.

        `improvements[goal]` (levels, S) is each run's expected improvement over each of that goal's levels.
        """
        volumes = np.ones(())
        for over_levels, (starts, ends) in zip(improvements, self._edges, strict=True):
            over_infinity = np.zeros(over_levels.shape[1])
            over_edges = np.vstack([over_levels, over_infinity])
            expected_side = np.maximum(over_edges[starts] - over_edges[ends], 0)
            volumes = volumes * expected_side
        return volumes.sum(0)


def _undominated_boxes(front: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper corners (boxes, G). Each point of the front cuts up the boxes that it reaches."""
    goals = len(reference)
    lower = reference[None].astype(float)
    upper = np.full((1, goals), np.inf)
    for point in front[np.argsort(-front[:, -1], kind="stable")]:
        is_reached = (lower < point).all(1)
        lowers = [lower[~is_reached]]
        uppers = [upper[~is_reached]]
        # Slice off what lies above the point, one goal at a time. What is left at the end is dominated.
        left_lower = lower[is_reached]
        left_upper = upper[is_reached]
        for goal in reversed(range(goals)):
            sticks_out = left_upper[:, goal] > point[goal]
            slice_lower = left_lower[sticks_out]
            slice_lower[:, goal] = point[goal]
            lowers.append(slice_lower)
            uppers.append(left_upper[sticks_out])
            left_upper[:, goal] = np.minimum(left_upper[:, goal], point[goal])
        lower = np.vstack(lowers)
        upper = np.vstack(uppers)
    return lower, upper
