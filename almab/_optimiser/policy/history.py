"""All that a policy knows of a study.

A setting has two forms. Its codes (F,) are one number for each factor, with NaN for a factor that does not
apply. Its features (D,) are its coordinates in the unit cube, which is what the Gaussian process sees.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from almab._optimiser.model.readings import Readings

Note = dict[str, Any]  # the JSON that a policy stores with a trial, to remember something


@dataclass(frozen=True, eq=False)
class EarlierCampaign:
    """The runs of a related campaign, which inform the models but are not trials."""

    name: str
    settings: np.ndarray  # (m, F) codes, with NaN for a value that is missing or that today's factor lacks
    values: np.ndarray  # (m, responses), in that campaign's own units, and NaN where a response is missing
    censoring: np.ndarray  # (m, responses) as in `History`
    failed: np.ndarray  # (m,) which runs failed


@dataclass(frozen=True)
class History:
    """The trials so far. The n that have results are in their order of arrival."""

    ids: np.ndarray  # (n,)
    done: np.ndarray  # (n, F) codes
    features: np.ndarray  # (n, D)
    values: np.ndarray  # (n, responses), NaN where a response is missing
    sd: np.ndarray  # (n, responses) error bars, 0 where there is none
    censoring: np.ndarray  # (n, responses) +1 if the truth is at least the value, -1 if at most, else 0
    pending: np.ndarray  # (pending trials, F) codes
    failed: np.ndarray  # (failed trials, F) codes
    notes: list[Note]  # one for every trial in any state; those from before a change of space are empty
    revision: int = 0  # rises whenever an earlier result changes
    ambient: np.ndarray | None = None  # (F,) today's value of each measured factor, and NaN for the others
    labels: np.ndarray | None = None  # (n, blocking factors) text, which is empty if none was given
    earlier: tuple[EarlierCampaign, ...] = ()

    @property
    def trial_count(self) -> int:
        """The number of trials in any state, which is also the id of the next."""
        return len(self.notes)

    @cached_property
    def tried(self) -> np.ndarray:
        """The codes of every setting that is done, is pending or has failed."""
        tried = np.vstack([self.done, self.pending, self.failed])
        return tried if self.ambient is None else _with_ambient(tried, self.ambient)

    def under(self, ambient: np.ndarray) -> "History":
        """A copy, with `pending` and `tried` as if the measured factors had always been as today."""
        if np.isnan(ambient).all():
            return self
        pending = _with_ambient(self.pending, ambient)
        return replace(self, pending=pending, ambient=ambient)

    def latest(self, key: str) -> Any:
        """What the newest note that has this key holds under it, or None."""
        for note in reversed(self.notes):
            if key in note:
                return note[key]
        return None

    def readings(self, column: int) -> Readings:
        """The readings of one response, leaving out the trials that lack it."""
        every = Readings(
            self.ids, self.features, self.values[:, column], self.sd[:, column], self.censoring[:, column]
        )
        rerun_ids = frozenset(trial_id for trial_id, note in enumerate(self.notes) if "repeats" in note)
        every = replace(every, rerun_ids=rerun_ids, labels=self.labels)
        return every[~np.isnan(every.values)]


def _with_ambient(codes: np.ndarray, ambient: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(ambient), codes, ambient)
