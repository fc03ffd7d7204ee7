"""A table of finished experiments as a benchmark: a method picks rows, and is told what was measured there."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from almab._optimiser.space.space import Params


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

    @cached_property
    def params(self) -> list[Params]:
        """Each row's setting, as a study gives and takes it."""
        return self.settings.to_dict("records")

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
