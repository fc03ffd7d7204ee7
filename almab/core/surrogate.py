"""The paper's GPy surrogate during a run (section 2.2): when its hyperparameters are fitted, and to what.

The fit itself is in `gpy`, and the predictions that follow from it are in `posterior`.
"""

import math
from dataclasses import dataclass

import numpy as np

from almab.core.gpy import fit_with_gpy
from almab.core.kernels import Prior
from almab.core.options import GP
from almab.core.standardisation import Standardisation, varies

FEWEST_RESULTS = 2  # one result has no spread to standardise by
_USUAL_INITIAL_RUNS = 10  # more would use up a small budget, unless a linear trend alone needs them
_FITTED_RESULTS = 400  # at most, because the cost of GPy's fit is cubic in them
_REFIT_DIVISOR = 25  # a long run refits after 1/25 more results, as fewer would hardly move the fit

# Stand-ins, on the modelled scale, for as long as the results are all equal and nothing can be fitted.
_UNFITTED_LENGTH = 0.3
_UNFITTED_VARIANCE = 1.0
_UNFITTED_NOISE = 0.01


def initial_runs(factors: int) -> int:
    """How many runs to make before trusting a fit."""
    return min(2 * factors + 2, max(_USUAL_INITIAL_RUNS, factors + 2))


@dataclass(frozen=True)
class GPyFit:
    """Fitted hyperparameters. A study stores them under the names of these fields."""

    results: int  # how many results there were
    fresh_at: int  # how many there were at the last fit from scratch
    logs: list[float]  # the logarithms of the length-scales, the signal variance and the noise variance

    def is_stale(self, results: int, workers: int) -> bool:
        """Whether each worker has had time to bring a result since, which is when the paper refits."""
        return abs(results - self.results) >= max(workers, self.results // _REFIT_DIVISOR)


@dataclass(frozen=True)
class GPySurrogate:
    """Fits whatever the user's `gp` leaves free, to points (n, D) in the unit cube and their results (n,)."""

    gp: GP
    kernel: str
    sign: float  # -1 if lower results are better
    lengths: np.ndarray  # (B,) the length-scales that the user fixed, with NaN for the others
    length_of_feature: np.ndarray  # (D,) which of them each feature has; the options of one factor share theirs

    @property
    def has_nothing_to_fit(self) -> bool:
        return self.gp.variance is not None and self.gp.noise_sd is not None and not np.isnan(self.lengths).any()

    def fit(self, points: np.ndarray, values: np.ndarray, last: GPyFit | None) -> GPyFit:
        """Continue from the `last` fit, but start from scratch if the results have doubled since that was done."""
        if last is not None and len(values) < 2 * last.fresh_at:
            warm_logs = last.logs
            fresh_at = last.fresh_at
        else:
            warm_logs = None
            fresh_at = len(values) if varies(values) else 0

        if self.has_nothing_to_fit or not varies(values):
            lengths = np.nan_to_num(self.lengths, nan=_UNFITTED_LENGTH)
            hyperparameters = [*lengths, _UNFITTED_VARIANCE, _UNFITTED_NOISE]
        else:
            hyperparameters = self._run_gpy(points, values, warm_logs)
        logs = np.log(hyperparameters).round(3)  # the optimiser's last digits depend on the CPU
        return GPyFit(len(values), fresh_at, logs.tolist())

    def prior(self, fit: GPyFit, standardisation: Standardisation) -> Prior:
        """The prior on the modelled scale. What the user fixed is taken exactly, not from the rounded `fit`."""
        *fitted_lengths, fitted_variance, fitted_noise = np.exp(fit.logs)
        fixed_variance, fixed_noise = standardisation.fixed_variances(self.gp)
        lengths = np.where(np.isnan(self.lengths), fitted_lengths, self.lengths)
        variance = fitted_variance if fixed_variance is None else fixed_variance
        noise = fitted_noise if fixed_noise is None else fixed_noise
        return Prior.shared(self.kernel, lengths[self.length_of_feature], variance, noise)

    def _run_gpy(self, points: np.ndarray, values: np.ndarray, warm_logs: list[float] | None) -> list[float]:
        """The length-scales, the signal variance and the noise variance, on the modelled scale."""
        standardisation = Standardisation.of(values, self.sign, self.gp)
        stride = math.ceil(len(values) / _FITTED_RESULTS)
        # GPy has a length-scale for each feature.
        warm = None if warm_logs is None else np.exp(warm_logs)[[*self.length_of_feature, -2, -1]]
        lengths, variance, noise = fit_with_gpy(
            self.kernel,
            points[::stride],
            standardisation.forward(values[::stride]),
            self.lengths[self.length_of_feature],
            *standardisation.fixed_variances(self.gp),
            warm,
        )
        _, first_with_each_length = np.unique(self.length_of_feature, return_index=True)
        return [*lengths[first_with_each_length], variance, noise]
