"""The surrogate of `auto`: a GP for each response, averaged over posterior samples of its hyperparameters.

Averaging over samples follows Snoek et al. (2012). The schedule of refits is our own: each fit continues from
the last one, which a trial's note stores, so that it needs only a few steps.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from almab._optimiser.auto.model_selection import (
    USUAL_SHIFT_VARIANCE,
    Form,
    Hypothesis,
    ModelFamily,
    ModelSelection,
)
from almab._optimiser.model.forecasts import Forecast
from almab._optimiser.model.groups import Groups
from almab._optimiser.model.marginal_likelihood import JITTER
from almab._optimiser.model.model import Model, SparseCache
from almab._optimiser.model.options import leaves_nothing_to_fit
from almab._optimiser.model.readings import Readings
from almab._optimiser.model.sizes import MOST_FITTED
from almab._optimiser.model.sparse import best_and_spread_rows
from almab._optimiser.model.warps import NO_WARP, SATURATING
from almab._optimiser.penalties import FAR_OUT, is_far_out
from almab._optimiser.policy.history import Note
from almab._optimiser.responses import Response
from almab._optimiser.space.space import Space
from almab.core.kernels import Prior
from almab.core.options import GP
from almab.core.standardisation import varies

_ALL_SAMPLES_UP_TO = 48  # results; with more, the hyperparameters are better known and each sample costs more
_CHAIN_STEPS = 6  # of the sampler; few are needed, since its proposal is close to the posterior
_THOROUGH_CHAIN_STEPS = 18  # for predictions and recommendations, which no worker waits for

_REFIT_DIVISOR = 10  # a study refits after a tenth more results, as fewer would hardly move the fit
_MUCH_MORE = 1.5  # the growth, in the number of results or in their range, that puts a fit out of date
_FEW_RESULTS = 8  # so few say too little to repay a thorough search

# The results show a signal if the GP explains them better than pure noise does, or if the best stands out. A lone
# peak is a lead, though a GP may call it noise.
_SIGNAL_LOG_ODDS = 1.0  # about 3 to 1
_CHANCE_OF_STANDOUT = 0.03  # that the best of pure noise stands out as far

# Without replicates, nothing says how much of the noise belongs to the setting. An even split keeps the intervals
# of recommendations honest on measured tables, where a quarter does not.
_UNKNOWN_SETTING_SHARE = 0.5
# Who turns repeats off expects a setting to give much the same result again, so its own reading counts for more.
_SETTING_SHARE_WITHOUT_REPEATS = 0.75

_LARGEST_VALUE = 1e300  # a larger result counts as this, so that sums and differences cannot overflow
_NO_REVISION = -1  # no history has it, so a fit with it is out of date
_FORMER_WARPS = ("shortfall", "steep shortfall")  # stored notes may name them

# How far beyond what is physically possible noise may carry a reading: the sum of these two.
_SLACK_OF_RANGE = 0.1
_SLACK_IN_ERROR_BARS = 3


@dataclass(frozen=True)
class Fit:
    """All that is needed to rebuild one response's model from its readings, or to continue fitting it."""

    results: int  # how many readings there were
    revision: int  # of the history
    form: Form
    outlier_ids: list[int]  # the trials that are set aside
    turn: int  # how many fits led up to this one
    has_signal: bool  # whether the results differ from pure noise
    mode: list[float]  # the most probable z; see `hyperprior`
    samples: list[list[float]]  # of z
    shift_variances: tuple[float, ...] = ()  # one for each blocking factor; see `groups`

    def to_json(self) -> Note:
        """Stored studies have these keys, so they must not change."""
        shifts = {"shifts": list(self.shift_variances)} if self.shift_variances else {}
        return shifts | {
            "results": self.results,
            "revision": self.revision,
            "form": [self.form.kernel, self.form.warp],
            "wild": self.outlier_ids,
            "round": self.turn,
            "telling": self.has_signal,
            "mode": self.mode,
            "samples": self.samples,
        }

    @classmethod
    def from_json(cls, stored: Note) -> "Fit":
        kernel, warp = stored["form"]
        if not isinstance(warp, str):
            # Earlier releases stored a warp's strength, and a z without the setting's odds. That is only a start.
            mode = [*stored["mode"], 0.0]
            form = [kernel, SATURATING if warp else NO_WARP]
            stored = stored | {"revision": _NO_REVISION, "form": form, "mode": mode, "samples": [mode]}
        elif warp in _FORMER_WARPS:
            stored = stored | {"revision": _NO_REVISION, "form": [kernel, SATURATING]}
        return cls(
            results=stored["results"],
            revision=stored["revision"],
            form=Form(*stored["form"]),
            outlier_ids=stored["wild"],
            turn=stored["round"],
            has_signal=stored["telling"],
            mode=stored["mode"],
            samples=stored["samples"],
            shift_variances=tuple(stored.get("shifts", ())),
        )

    def is_outdated(self, results: int, revision: int) -> bool:
        """Whether a result has changed, or enough have come in. A long study waits for several."""
        new_results = results - self.results
        return (
            revision != self.revision or new_results < 0 or new_results >= max(1, self.results // _REFIT_DIVISOR)
        )


class Fitter:
    """Fits one response, and builds its model from a fit."""

    def __init__(
        self, space: Space, response: Response, gp: GP, forecasts: tuple[Forecast, ...] = (), repeats: bool = True
    ) -> None:
        self._presumed_setting_share = _UNKNOWN_SETTING_SHARE if repeats else _SETTING_SHARE_WITHOUT_REPEATS
        self.forecasts = forecasts
        # Results without noise may still be too rough for the model, so its own noise is fitted all the same.
        self._declared_exact = gp.noise_sd == 0 and not leaves_nothing_to_fit(gp, space)
        if self._declared_exact:
            gp = replace(gp, noise_sd=None)
        self.family = ModelFamily(space, response, gp, forecasts)
        self._sparse_cache: SparseCache = {}

    def usable(self, readings: Readings) -> Readings:
        """A reading a little beyond what is possible counts as at that end, and one far beyond is left out."""
        low, high = self.family.response.physical_range
        readings = replace(readings, declared_exact=self._declared_exact)
        if np.abs(readings.values).max(initial=0) > _LARGEST_VALUE:
            readings = replace(readings, values=readings.values.clip(-_LARGEST_VALUE, _LARGEST_VALUE))
        response = self.family.response
        if response.target is not None or np.isfinite(response.limits).all():
            readings = replace(readings, values=_with_penalties_drawn_in(readings.values))
        clipped = readings.values.clip(low, high)
        if (clipped == readings.values).all():
            return readings
        width = high - low if np.isfinite(high - low) else np.ptp(clipped)
        slack = _SLACK_OF_RANGE * width + _SLACK_IN_ERROR_BARS * readings.sd
        is_close = np.abs(readings.values - clipped) <= slack
        return replace(readings, values=clipped)[is_close]

    def is_outdated(self, last: Fit, readings: Readings, revision: int) -> bool:
        """Whether to fit again: when that is due, or at once if a new result lies far outside all before."""
        if last.is_outdated(len(readings), revision):
            return True
        if len(readings) == last.results:
            return False
        has_widened = np.ptp(readings.values) > _MUCH_MORE * np.ptp(readings.values[: last.results])
        return bool(has_widened) or last.form.warp not in self.family.warps_for(readings)

    def fit(
        self, readings: Readings, last: Fit | None, revision: int, rng: np.random.Generator, thorough: bool
    ) -> Fit:
        """Fit the readings, continuing from the `last` fit. A `thorough` fit searches further and samples more."""
        unfitted = self._unfitted(len(readings), revision)
        if self.family.nothing_to_fit or not varies(readings.values):
            return unfitted
        if last is not None and not last.results:  # it rested on earlier campaigns alone
            last = None
        is_cold = last is None or len(readings) > max(_MUCH_MORE * last.results, last.results + _FEW_RESULTS)
        start = last or unfitted
        warps = self.family.warps_for(readings)
        warp = start.form.warp if start.form.warp in warps else NO_WARP
        kernel = start.form.kernel if start.form.kernel in self.family.kernels else self.family.kernels[0]
        start = replace(start, form=Form(kernel, warp))
        # A first penalty, or a first result in another decade or of another sign, may call for a new warp at once.
        earlier = readings[np.arange(len(readings)) < last.results] if last else readings[np.arange(1)]
        has_first_penalty = self._has_penalty(readings) and not self._has_penalty(earlier)
        may_need_new_warp = has_first_penalty or warps != self.family.warps_for(earlier)
        subset = readings[self._rows_to_fit(readings, start.outlier_ids)]

        def as_fit(hypothesis: Hypothesis, samples: np.ndarray) -> Fit:
            return Fit(
                results=len(readings),
                revision=revision,
                form=hypothesis.form,
                outlier_ids=subset.ids[list(hypothesis.outliers)].tolist(),
                turn=start.turn + 1,
                has_signal=readings.are_exact or _shows_signal(hypothesis),
                mode=hypothesis.mode.tolist(),
                samples=samples.tolist(),
                shift_variances=hypothesis.groups.shift_variances,
            )

        if subset.is_censored.any():
            preliminary = start
            if is_cold:
                hypothesis = self._select(subset, warps, start, thorough=False)
                preliminary = as_fit(hypothesis, hypothesis.mode[None])
            subset = _with_censored_values_imputed(subset, self.model(subset, preliminary))

        needs_search = may_need_new_warp or (is_cold and len(subset) > _FEW_RESULTS)
        best = self._select(subset, warps, start, thorough or needs_search)
        steps = _THOROUGH_CHAIN_STEPS if thorough else _CHAIN_STEPS
        samples = best.likelihood.samples(best.mode, self._sample_count(len(readings), thorough), steps, rng)
        return as_fit(best, samples)

    def model(self, readings: Readings, fit: Fit) -> Model:
        """The model of the readings that are not outliers, which may be more than the fit has seen."""
        family = self.family
        if fit.outlier_ids:
            readings = readings[~np.isin(readings.ids, fit.outlier_ids)]
        groups = Groups(self.forecasts, fit.shift_variances)
        scaling = family.scaling(readings, fit.form.warp, groups)
        samples = np.exp(family.hyperprior(readings, scaling).logs(np.array(fit.samples)))
        lengths = samples[:, :-3]
        variance, noise, odds = samples.T[-3:, :, None]
        prior = Prior(
            fit.form.kernel, lengths[:, None, family.space.block_of_feature], variance, noise + JITTER * variance
        )
        prior_mean = None if family.fits_mean and len(readings) else 0.0
        if family.has_fixed_noise:
            setting_share = 0.0
        elif readings.are_exact:
            setting_share = 1.0
        elif readings.has_replicates:
            setting_share = float(np.median(odds / (1 + odds)))
        else:
            setting_share = self._presumed_setting_share
        return Model(prior, scaling, readings, prior_mean, self._sparse_cache, setting_share, groups)

    def _unfitted(self, results: int, revision: int) -> Fit:
        """The plain form, with the hyperparameters that are most probable before any reading."""
        mode = self.family.prior_mode.tolist()
        form = self.family.plain_form
        fit = Fit(results, revision, form, outlier_ids=[], turn=0, has_signal=False, mode=mode, samples=[mode])
        return replace(fit, shift_variances=(USUAL_SHIFT_VARIANCE,) * len(self.family.space.blocking))

    def _has_penalty(self, readings: Readings) -> bool:
        return bool(is_far_out(self.family.response.sign * readings.values).any())

    def _select(self, readings: Readings, warps: list[str], start: Fit, thorough: bool) -> Hypothesis:
        doubted_before = tuple(np.flatnonzero(np.isin(readings.ids, start.outlier_ids)).tolist())
        selection = ModelSelection(
            self.family, readings, warps, doubted_before, start.turn, thorough, start.shift_variances
        )
        return selection.best(start.form, np.array(start.mode))

    def _rows_to_fit(self, readings: Readings, outlier_ids: list[int]) -> np.ndarray:
        """All rows, or a subset in a long study. The worst reading and the outliers stay in, to be examined."""
        merit = self.family.response.merit(readings.values)
        doubtful = [merit.argmin(), *np.flatnonzero(np.isin(readings.ids, outlier_ids))]
        return np.union1d(best_and_spread_rows(merit, MOST_FITTED), doubtful)

    def _sample_count(self, results: int, thorough: bool) -> int:
        """The count falls as the cost of a prediction rises. A lone sample is the mode, and is never doubled."""
        most = self.family.most_samples
        affordable = round(most * (_ALL_SAMPLES_UP_TO / results) ** 2)
        count = max(1, min(most, affordable))
        return 2 * count if thorough and count > 1 else count


def _with_penalties_drawn_in(values: np.ndarray) -> np.ndarray:
    """Move an extreme value that recurs, far from all the others, to just beyond them.

    This is for a target or a window of limits, where a penalty may lie on either side and no warp can tame it.
    """
    for extreme in (values.max(initial=-np.inf), values.min(initial=np.inf)):
        is_extreme = values == extreme
        others = values[~is_extreme]
        if is_extreme.sum() < 2 or not varies(others):
            continue
        width = np.ptp(others)
        if abs(extreme - np.median(others)) / FAR_OUT > width:
            values = np.where(is_extreme, np.clip(extreme, others.min() - width, others.max() + width), values)
    return values


def _shows_signal(hypothesis: Hypothesis) -> bool:
    if hypothesis.log_odds_of_signal > _SIGNAL_LOG_ODDS:
        return True
    # Grubbs's test of the best result. The values are standardised.
    values = hypothesis.likelihood.values
    degrees_of_freedom = max(len(values) - 2, 1)
    t = stdtrit(degrees_of_freedom, 1 - _CHANCE_OF_STANDOUT / len(values))
    return bool(values.max() > t * np.sqrt((len(values) - 1) / (degrees_of_freedom + t**2)))


def _with_censored_values_imputed(readings: Readings, model: Model) -> Readings:
    """For fitting, a censored reading takes the value that `model` expects there, if its bound allows that."""
    mean, _ = model.moments(readings.features)
    expected = model.scaling.inverse(mean)
    is_beyond_bound = (expected - readings.values) * readings.censoring > 0
    return replace(readings, values=np.where(is_beyond_bound, expected, readings.values))
