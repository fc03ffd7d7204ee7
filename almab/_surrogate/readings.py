"""What each reading of one response tells: a value, perhaps with an error bar, or only a bound."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx

from almab._surrogate.scaling import Scaling

_SWEEPS = 4


@dataclass(frozen=True)
class Readings:
    ids: np.ndarray  # (n,) trials
    features: np.ndarray  # (n, D)
    values: np.ndarray  # (n,)
    sd: np.ndarray  # (n,), 0 without an error bar
    side: np.ndarray  # (n,) +1 if the truth is at least the value, -1 if at most, else 0

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: np.ndarray) -> "Readings":
        return Readings(self.ids[rows], self.features[rows], self.values[rows], self.sd[rows], self.side[rows])

    @property
    def telling(self) -> np.ndarray:
        """The values that set the scale: not those whose error bars are wider than the spread of the rest."""
        if not self.sd.any():
            return self.values
        typical = np.median(self.sd)
        return self.values[self.sd <= max(2 * typical, self.values[self.sd <= typical].std())]

    def errors(self, scaling: Scaling) -> np.ndarray:
        """Variances on the modelled scale."""
        return np.minimum(self.sd * scaling.slope(self.values), 1e4).round(10) ** 2


def resolve_bounds(
    gram: np.ndarray, scaled: np.ndarray, side: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each bound, the value and added variance of the ordinary reading that would say the same.

    This is expectation propagation (Rasmussen and Williams, section 3.6). `gram` includes the noise.
    """
    bounded, values, added = np.flatnonzero(side), scaled.copy(), np.zeros(len(scaled))
    exact = np.flatnonzero(side == 0)
    weights = np.linalg.solve(gram[np.ix_(exact, exact)], gram[np.ix_(exact, bounded)])
    centre = level + (scaled[exact] - level) @ weights
    prior = gram[np.ix_(bounded, bounded)] - gram[np.ix_(bounded, exact)] @ weights
    mean, covariance = centre.copy(), prior.copy()
    precision, shift = np.zeros((2, len(bounded)))
    for _ in range(_SWEEPS):
        for k, (limit, sign) in enumerate(zip(scaled[bounded], side[bounded], strict=True)):
            own = max(covariance[k, k], 1e-12)
            variance = 1 / max(1 / own - precision[k], 1e-9)  # without this bound
            middle, sd = variance * (mean[k] / own - shift[k]), np.sqrt(variance)
            z = np.clip(sign * (middle - limit) / sd, -30, 8)
            hazard = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
            cut_mean, cut_variance = middle + sign * sd * hazard, variance * (1 - hazard * (hazard + z))
            new_precision = max(1 / cut_variance - 1 / variance, 1e-8)
            new_shift = cut_mean * (1 / variance + new_precision) - middle / variance
            step, column = new_precision - precision[k], covariance[:, k].copy()
            mean += column * (new_shift - shift[k] - step * mean[k]) / (1 + step * own)
            covariance -= np.outer(column, column) * step / (1 + step * own)
            precision[k], shift[k] = new_precision, new_shift
    values[bounded], added[bounded] = shift / precision, 1 / precision
    return values, added
