"""The expected gain in hypervolume from one run, exactly, for goals whose errors are independent.

What no point of the front beats is cut into boxes. Within a box the expected gain is a product over goals.
"""

import numpy as np


def open_boxes(front: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper corners (boxes, goals) of disjoint boxes above `reference` that `front` leaves unbeaten."""
    lower, upper = reference[None].astype(float), np.full((1, len(reference)), np.inf)
    for point in front[np.argsort(-front[:, -1], kind="stable")]:
        hit = (lower < point).all(1)
        kept, low, high = [(lower[~hit], upper[~hit])], lower[hit], upper[hit]
        for goal in reversed(range(len(point))):  # slice off what lies above the point, one goal at a time
            beyond = high[:, goal] > point[goal]
            kept.append((np.where(np.arange(len(point)) == goal, point, low[beyond]), high[beyond]))
            high[:, goal] = np.minimum(high[:, goal], point[goal])
        lower, upper = (np.vstack(corners) for corners in zip(*kept, strict=True))
    return lower, upper


class Boxes:
    """`levels[goal]` are the heights at which boxes start or end."""

    def __init__(self, front: np.ndarray, reference: np.ndarray) -> None:
        lower, upper = open_boxes(front, reference)
        self.levels = [
            np.unique(np.append(low, high[np.isfinite(high)])) for low, high in zip(lower.T, upper.T, strict=True)
        ]
        self._ends = [
            np.searchsorted(levels, ends) for levels, *ends in zip(self.levels, lower.T, upper.T, strict=True)
        ]

    def expected_gain(self, excesses: list[np.ndarray]) -> np.ndarray:
        """`excesses[goal]` (levels, S) is how far each of S runs is expected to exceed each level."""
        volumes = np.ones(())
        for excess, (low, high) in zip(excesses, self._ends, strict=True):
            padded = np.vstack([excess, np.zeros(excess.shape[1])])
            volumes = volumes * np.maximum(padded[low] - padded[high], 0)
        return volumes.sum(0)
