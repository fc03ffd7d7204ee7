"""A table of finished experiments as a benchmark: a method picks rows, and is told what was measured there."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class MeasuredTable:
    """Measurements grouped by setting. A "row" is one distinct setting, and its readings are replicates.

    Attributes
    ----------
    settings : DataFrame (rows, factors)
    responses : the names of the responses
    replicates : array (readings, responses), with the first row's readings, then the second row's, and so on
    counts : array (rows,), the number of readings that each row has
    """

    settings: pd.DataFrame
    responses: tuple[str, ...]
    replicates: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(
        cls, frame: pd.DataFrame, factors: Sequence[str], responses: Sequence[str], logarithms: bool = True
    ) -> "MeasuredTable":
        """Group `frame` by setting. With `logarithms`, a factor that looks log-spaced is replaced by its log10."""
        row_of_reading = frame.groupby(list(factors), sort=False).ngroup().to_numpy()
        settings = frame[list(factors)].drop_duplicates().reset_index(drop=True)
        for name, column in settings.select_dtypes("number").items():
            if logarithms and _looks_log_spaced(column):
                settings[name] = np.log10(column)
        readings = frame[list(responses)].to_numpy(float)
        by_row = np.argsort(row_of_reading, kind="stable")
        return cls(settings, tuple(responses), readings[by_row], np.bincount(row_of_reading))

    @property
    def truth(self) -> np.ndarray:
        """The mean of each row's replicates, (rows, responses). Campaigns are scored by it, and never see it."""
        first_readings = self.counts.cumsum() - self.counts
        return np.add.reduceat(self.replicates, first_readings) / self.counts[:, None]

    def drawn(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw an order of the rows, and one replicate of each row (rows, responses).

        Methods with the same seed share both, so that their comparison is paired.
        """
        rng = np.random.default_rng(seed)
        order = rng.permutation(len(self.counts))
        last_readings = self.counts.cumsum() - 1
        return order, self.replicates[last_readings - rng.integers(self.counts)]


def _looks_log_spaced(values: pd.Series) -> bool:
    """Say whether the values are positive, span at least two decades, and are mostly small."""
    spans_two_decades = 0 < 100 * values.min() <= values.max()
    return spans_two_decades and values.median() < values.max() / 5


class Player(Protocol):
    """A method that chooses rows of a `MeasuredTable` by their positions."""

    def tell(self, rows: list[int], readings: np.ndarray) -> None:
        """Take in the `readings` (rows, responses) of these rows."""

    def choose(self, count: int) -> list[int]:
        """Return so many rows that have not been tried."""

    def recommend(self) -> int:
        """Return the row that is believed to be best."""


@dataclass(frozen=True)
class Playthrough:
    """The rows that a player tried, in order, the row that it recommended, and its CPU time per row chosen."""

    rows: list[int]
    recommended: int
    cpu_seconds: float


def play(
    make: Callable[[MeasuredTable, int], Player], table: MeasuredTable, seed: int, batch: int = 4, budget: int = 40
) -> Playthrough:
    """Run one campaign: a batch of random rows, then the batches that the player `make(table, seed)` chooses."""
    order, readings = table.drawn(seed)
    player = make(table, seed)
    budget = min(budget, len(order))
    tried = order[:batch].tolist()

    started = time.process_time()
    player.tell(tried, readings[tried])
    while len(tried) < budget:
        chosen = player.choose(min(batch, budget - len(tried)))
        player.tell(chosen, readings[chosen])
        tried = [*tried, *chosen]  # This is a new list, because the player may have kept the first one.
    seconds_per_row = (time.process_time() - started) / max(budget - batch, 1)
    return Playthrough(tried, player.recommend(), seconds_per_row)


def gaps(truth: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the regret of each of `rows`, scaled so that the median row has 1. Larger `truth` is better."""
    best = truth.max()
    scale = best - np.median(truth)
    if scale == 0:  # At least half of the rows tie for best, and perhaps all do.
        scale = np.ptp(truth) or 1.0
    return (best - truth[rows]) / scale
