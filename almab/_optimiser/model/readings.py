"""The readings of one response, and what each of them tells.

- A plain value is the response plus noise.
- An error bar adds its own variance to that noise.
- A bound (a censored value) says only on which side the reading lies; see `censoring`. A pass or a failure is a
  bound too, on the chance of success; see `success`.
- Replicates are readings of one setting. They share part of their noise, so that three tell less than three
  times as much as one. If they agree to the last digit, the results are exact.
- An outlier tells nothing, and is left out before a model is built; `auto` decides which readings those are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from almab._optimiser.model.scaling import Scaling

_LARGEST_ERROR_BAR = 1e4  # on the modelled scale; such a reading says nothing already, and more could overflow
_FEATURE_DECIMALS = 9  # to which the features of replicates agree
_CHANCE_DIGITS = 5  # two noisy readings may agree by chance if they have no more significant digits than this
_CHANCE_OF_COINCIDENCE = 0.06  # replicates that are less likely than this to agree by luck show exact results
_FEWEST_PREPARATIONS = 8  # fewer settings are a plain comparison, whose differences are taken as real
_MOST_SINGLES = 0.25  # the share of settings that may lack replicates, in a study that has wells


@dataclass(frozen=True)
class Readings:
    ids: np.ndarray  # (n,) the trials that they come from
    features: np.ndarray  # (n, D)
    values: np.ndarray  # (n,) in the user's units
    sd: np.ndarray  # (n,) the error bars, and 0 where there is none
    censoring: np.ndarray  # (n,) +1 if the truth is at least the value, -1 if it is at most the value, else 0
    rerun_ids: frozenset[int] = frozenset()  # the trials that are known to be fresh runs of an earlier setting
    labels: np.ndarray | None = None  # (n, blocking factors), if the study has any; see `groups`
    declared_exact: bool = False  # whether the user said that there is no noise

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: np.ndarray) -> "Readings":
        labels = None if self.labels is None else self.labels[rows]
        return Readings(
            self.ids[rows],
            self.features[rows],
            self.values[rows],
            self.sd[rows],
            self.censoring[rows],
            self.rerun_ids,
            labels,
            self.declared_exact,
        )

    @property
    def is_censored(self) -> np.ndarray:
        return self.censoring != 0

    @property
    def precise_values(self) -> np.ndarray:
        """The values that may set the scale.

        That leaves out a value whose error bar exceeds the spread of the rest, and a bound that lies beyond all
        the plain values and so says little.
        """
        readings = self
        plain = self.values[~self.is_censored]
        if 1 < len(plain) < len(self):
            is_loose_above = (self.censoring < 0) & (self.values > plain.max())
            is_loose_below = (self.censoring > 0) & (self.values < plain.min())
            readings = self[~(is_loose_above | is_loose_below)]
        if not readings.sd.any():
            return readings.values
        typical_sd = np.median(readings.sd)
        with np.errstate(over="ignore"):
            spread = readings.values[readings.sd <= typical_sd].std()
        return readings.values[readings.sd <= max(2 * typical_sd, spread)]

    def error_variances(self, scaling: Scaling) -> np.ndarray:
        """The squared error bars on the modelled scale, (n,)."""
        if not self.sd.any():
            return np.zeros(len(self))
        scaled_sd = np.minimum(self.sd * np.exp(scaling.log_slope(self.values)), _LARGEST_ERROR_BAR)
        return scaled_sd.round(10) ** 2  # the last digits depend on the units

    # Replicates

    @cached_property
    def _first_row_by_setting(self) -> dict[bytes, int]:
        keys = _keys(self.features)
        return {keys[row]: row for row in reversed(range(len(keys)))}

    def first_row_at(self, features: np.ndarray) -> np.ndarray:
        """For each of `features` (S, D), the row of the first reading of that setting, or -1 if it has none."""
        return np.array([self._first_row_by_setting.get(key, -1) for key in _keys(features)], dtype=int)

    @cached_property
    def setting(self) -> np.ndarray:
        """A label (n,) that replicates share: the row of the first of them."""
        return self.first_row_at(self.features)

    @property
    def replicate_counts(self) -> np.ndarray:
        """How many readings (n,) each reading's setting has, itself included."""
        return np.bincount(self.setting)[self.setting]

    @property
    def has_replicates(self) -> bool:
        return len(self._first_row_by_setting) < len(self)

    @property
    def has_wells(self) -> bool:
        """Whether there are many settings, and nearly all have replicates, as on a plate of triplicates."""
        settings = len(self._first_row_by_setting)
        if settings < _FEWEST_PREPARATIONS or settings == len(self):
            return False
        return bool((self.replicate_counts == 1).sum() <= _MOST_SINGLES * settings)

    def replicate_pairs(self) -> np.ndarray:
        """A matrix (n, n) with 1 for two different readings of one setting, and 0 elsewhere."""
        return (self.setting[:, None] == self.setting) - np.eye(len(self))

    @cached_property
    def replicates_agree(self) -> bool:
        """Whether no setting has given two different results, and nothing else says that one could."""
        # Another block would give another result.
        return self.labels is None and not self.sd.any() and (self.values == self.values[self.setting]).all()

    @cached_property
    def chance_of_agreement(self) -> float:
        """How likely noisy replicates would be to agree as these do, which is 1 if they say nothing.

        Agreement counts only on a value of many digits, and for less the more settings have that value too. A lone
        pair must be a known rerun, as a row may be entered twice.
        """
        if not self.has_replicates or not self.replicates_agree:
            return 1.0
        is_first = self.setting == np.arange(len(self))
        rows = [row for row in np.flatnonzero(~is_first & ~self.is_censored) if _has_many_digits(self.values[row])]
        if len(rows) == 1 and self.ids[rows[0]] not in self.rerun_ids:
            return 1.0
        other_settings_with_value = (self.values[rows, None] == self.values[is_first]).sum(1) - 1
        return float(np.prod(other_settings_with_value / is_first.sum()))

    @property
    def may_yet_prove_exact(self) -> bool:
        """Whether one more repeat is worth a run: there has been none, or those so far go some way to a proof."""
        if not self.has_replicates:
            return not self.sd.any()
        return _CHANCE_OF_COINCIDENCE <= self.chance_of_agreement < 1

    @property
    def are_exact(self) -> bool:
        """Whether a setting always gives the same result: the user says so, or replicates show it."""
        return self.replicates_agree if self.declared_exact else self.chance_of_agreement < _CHANCE_OF_COINCIDENCE


def _has_many_digits(value: float) -> bool:
    return float(f"{value:.{_CHANCE_DIGITS}g}") != float(f"{value:.12g}")  # further digits are rounding errors


def _keys(features: np.ndarray) -> list[bytes]:
    rounded = np.ascontiguousarray(features.round(_FEATURE_DECIMALS) + 0.0)  # the sum turns -0.0 into 0.0
    return rounded.view(f"V{rounded.itemsize * rounded.shape[1]}").ravel().tolist()
