"""A table of finished experiments, on which a campaign can be played again. Repeated rows are replicates.

A rows (distinct settings), M responses.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class MeasuredTable:
    settings: pd.DataFrame  # (A, factors)
    responses: tuple[str, ...]
    replicates: np.ndarray  # (readings, M), those of one row together
    counts: np.ndarray  # (A,)

    @classmethod
    def of(
        cls, frame: pd.DataFrame, factors: Sequence[str], responses: Sequence[str], logarithms: bool = True
    ) -> "MeasuredTable":
        """With `logarithms`, a positive factor that spans two decades and is mostly small is taken in them."""
        row = frame.groupby(list(factors), sort=False).ngroup().to_numpy()
        settings = frame[list(factors)].drop_duplicates().reset_index(drop=True)
        for name, column in settings.select_dtypes("number").items():
            if logarithms and 0 < 100 * column.min() <= column.max() and column.median() < column.max() / 5:
                settings[name] = np.log10(column)
        readings = frame[list(responses)].to_numpy(float)[np.argsort(row, kind="stable")]
        return cls(settings, tuple(responses), readings, np.bincount(row))

    @property
    def truth(self) -> np.ndarray:
        """The mean of each row's replicates, (A, M)."""
        return np.add.reduceat(self.replicates, self.counts.cumsum() - self.counts) / self.counts[:, None]

    def drawn(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """An order of the rows, and the reading (A, M) that each would give. Methods share both."""
        rng = np.random.default_rng(seed)
        order = rng.permutation(len(self.counts))
        return order, self.replicates[self.counts.cumsum() - 1 - rng.integers(self.counts)]


class Player(Protocol):
    """Chooses rows, none twice."""

    def tell(self, rows: list[int], readings: np.ndarray) -> None: ...

    def choose(self, count: int) -> list[int]: ...

    def recommend(self) -> int: ...


@dataclass(frozen=True)
class Campaign:
    rows: list[int]
    recommended: int
    cpu_seconds: float  # per row chosen


def play(
    make: Callable[[MeasuredTable, int], Player], table: MeasuredTable, seed: int, batch: int = 4, budget: int = 40
) -> Campaign:
    """One batch of random rows, then the player's."""
    (order, readings), player = table.drawn(seed), make(table, seed)
    rows, budget, began = order[:batch].tolist(), min(budget, len(order)), time.process_time()
    player.tell(rows, readings[rows])
    while len(rows) < budget:
        chosen = player.choose(min(batch, budget - len(rows)))
        player.tell(chosen, readings[chosen])
        rows = rows + chosen
    taken = (time.process_time() - began) / max(budget - batch, 1)
    return Campaign(rows, player.recommend(), taken)


def gaps(truth: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The shortfall of each of `rows`, as a share of (best - median). Larger `truth` is better."""
    best = truth.max()
    return (best - truth[rows]) / (best - np.median(truth) or np.ptp(truth) or 1.0)
