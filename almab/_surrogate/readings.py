"""The readings of one response: each is a value, perhaps with an error bar, or only a bound (a censored value)."""

from dataclasses import dataclass

import numpy as np

from almab._surrogate.scaling import Scaling

_LARGEST_ERROR_BAR = 1e4  # on the modelled scale; such a reading says nothing already, and more could overflow


@dataclass(frozen=True)
class Readings:
    ids: np.ndarray  # (n,) the trials that they come from
    features: np.ndarray  # (n, D)
    values: np.ndarray  # (n,) in the user's units
    sd: np.ndarray  # (n,) the error bars, and 0 where there is none
    censoring: np.ndarray  # (n,) +1 if the truth is at least the value, -1 if it is at most the value, else 0

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: np.ndarray) -> "Readings":
        return Readings(
            self.ids[rows], self.features[rows], self.values[rows], self.sd[rows], self.censoring[rows]
        )

    @property
    def is_censored(self) -> np.ndarray:
        return self.censoring != 0

    @property
    def precise_values(self) -> np.ndarray:
        """The values that may set the scale: all but those whose error bars exceed the spread of the rest."""
        if not self.sd.any():
            return self.values
        typical_sd = np.median(self.sd)
        spread = self.values[self.sd <= typical_sd].std()
        return self.values[self.sd <= max(2 * typical_sd, spread)]

    def error_variances(self, scaling: Scaling) -> np.ndarray:
        """The squared error bars on the modelled scale, (n,)."""
        scaled_sd = np.minimum(self.sd * scaling.slope(self.values), _LARGEST_ERROR_BAR)
        return scaled_sd.round(10) ** 2  # the last digits depend on the units
