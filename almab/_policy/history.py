"""All that a policy knows of a study."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from almab._surrogate.readings import Readings

Note = dict[str, Any]


@dataclass(frozen=True)
class History:
    """Settings as codes, by state; the results, with a column per response; and each trial's note.

    `done` is in the order of arrival. Notes from before a change of space are empty.
    `revision` rises whenever an earlier result changes.
    """

    ids: np.ndarray
    done: np.ndarray
    features: np.ndarray
    values: np.ndarray  # NaN where a response is missing
    sd: np.ndarray
    side: np.ndarray
    pending: np.ndarray
    failed: np.ndarray
    notes: list[Note]
    revision: int = 0
    ambient: np.ndarray | None = None  # (F,) today's value of each measured factor, and NaN for the others

    @cached_property
    def tried(self) -> np.ndarray:
        done = self.done if self.ambient is None else np.where(np.isnan(self.ambient), self.done, self.ambient)
        return np.vstack([done, self.pending, self.failed])

    def under(self, ambient: np.ndarray) -> "History":
        """Pending and failed runs, and what counts as tried, as if the measured factors were always as today."""
        if np.isnan(ambient).all():
            return self
        pending, failed = (np.where(np.isnan(ambient), codes, ambient) for codes in (self.pending, self.failed))
        return replace(self, pending=pending, failed=failed, ambient=ambient)

    def latest(self, key: str) -> Any:
        return next((note[key] for note in reversed(self.notes) if key in note), None)

    def readings(self, column: int) -> Readings:
        every = Readings(self.ids, self.features, self.values[:, column], self.sd[:, column], self.side[:, column])
        return every[~np.isnan(every.values)]
