"""The fitted surrogate of one response in a live study. Both methods predict with it."""

import zlib
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from almab._optimiser.model.censoring import equivalent_readings
from almab._optimiser.model.groups import NO_GROUPS, Effects, Groups, PosteriorWithTrend
from almab._optimiser.model.guards import LEAST_VARIANCE, NUGGET
from almab._optimiser.model.readings import Readings
from almab._optimiser.model.scaling import Scaling
from almab._optimiser.model.sizes import MOST_SOLVED
from almab._optimiser.model.sparse import SparseGP, sparse_gp
from almab.core.kernels import Prior
from almab.core.posterior import Belief, Posterior, chunks

SCREENING_SAMPLES = 3  # of the hyperparameters; enough to tell promising candidates from hopeless ones
_NOISY_ABOVE = 0.01  # a noise variance on the modelled scale: noise of a tenth of the results' spread
_BORNE_OUT_ABOVE = 0.7  # a setting's share of the noise; one or two repeats could give a lower share by chance
_SPARSE_REBUILT_EVERY = 64  # readings; rebuilding the sparse GP is slow, so the newest are added exactly
_CHUNK_PREDICTIONS = 4096  # points times samples that are predicted at once, which bounds the memory
_LEAST_CHUNK_POINTS = 64  # smaller chunks would spend their time in Python

SparseCache = dict[tuple[int, ...], SparseGP]  # the latest sparse GP, by checksums of what it was built from


class Model:
    """A Gaussian process given the `readings`, averaged over samples of its hyperparameters.

    Parameters
    ----------
    prior
        Has a set of hyperparameters for each sample, on the axis that `Posterior` calls replicates.
    scaling
        The map between the user's units and the modelled scale.
    prior_mean
        On the modelled scale, or None to estimate it from the readings.
    sparse_cache
        Kept by the caller, so that successive models of a long study can share their slowest step.
    setting_share
        The share of the noise that belongs to a setting, and so is the same in all its replicates.
    groups
        The earlier campaigns and the blocks. Predictions are for a typical block.

    Attributes
    ----------
    values, error_variances
        The independent readings (n,) that stand for `readings`, on the modelled scale, and their variances beyond
        the prior's noise.
    """

    def __init__(
        self,
        prior: Prior,
        scaling: Scaling,
        readings: Readings,
        prior_mean: float | None = 0.0,
        sparse_cache: SparseCache | None = None,
        setting_share: float = 0.0,
        groups: Groups = NO_GROUPS,
    ) -> None:
        self.prior = prior
        self.scaling = scaling
        self.readings = readings
        self.groups = groups
        self._prior_mean = prior_mean
        self._sparse_cache = {} if sparse_cache is None else sparse_cache
        self.values = scaling.forward(readings.values)
        self._setting_share = setting_share
        self._squared_error_bars = readings.error_variances(scaling)
        self.error_variances = self._squared_error_bars.copy()
        if setting_share and readings.has_replicates:
            # Replicates that share part of their noise tell as much as independent readings with this much more.
            shared_noise = setting_share * np.median(prior.noise)
            self.error_variances += shared_noise * (readings.replicate_counts - 1)
        if readings.is_censored.any():
            self._replace_censored_readings()

    def _replace_censored_readings(self) -> None:
        """Put an equivalent ordinary reading in the place of each, as the first sample sees it."""
        prior = _samples(self.prior, slice(1))
        censoring = self.scaling.sign * self.readings.censoring
        censored = np.flatnonzero(censoring)[-MOST_SOLVED:]
        exact = np.flatnonzero(censoring == 0)[-MOST_SOLVED:]
        rows = np.union1d(censored, exact)
        points = self.readings.features[rows]
        noise = prior.noise.item() + NUGGET * prior.variance.item()
        gram = prior.covariance(points, points)[0] + np.diag(noise + self.error_variances[rows])
        if self.groups:
            gram += self.groups.covariance(self.readings[rows])
        values, added = equivalent_readings(gram, self.values[rows], censoring[rows], self._prior_mean or 0.0)
        self.values[rows] = values
        self.error_variances[rows] += added

    @property
    def _is_sparse(self) -> bool:
        return len(self.readings) > MOST_SOLVED

    @property
    def has_borrowed_units(self) -> bool:
        """Whether it has no reading yet, and so predicts in the units of an earlier campaign."""
        return bool(self.groups.forecasts) and not len(self.readings)

    @property
    def scaled_readings(self) -> Readings:
        """The independent readings that stand for `readings`, on the modelled scale."""
        return replace(self.readings, values=self.values, sd=np.sqrt(self.error_variances))

    @cached_property
    def effects(self) -> Effects:
        """The weight of each earlier campaign, and the shift of each block."""
        return self.groups.effects(self.central.prior, self.scaled_readings, self._prior_mean)

    def moments_of_effects(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean (P,) and variance (P,) of the `effects`, allowing for the doubt about the hyperparameters."""
        priors = [_samples(self.prior, slice(row, row + 1)) for row in range(self.prior.count)]
        by_sample = [self.groups.effects(prior, self.scaled_readings, self._prior_mean) for prior in priors]
        means = np.array([effects.mean for effects in by_sample])
        variances = np.array([effects.covariance.diagonal() for effects in by_sample])
        return _mixture_moments(means, variances.clip(0))

    @cached_property
    def posterior(self) -> Posterior:
        """The posterior given the readings. Its method `believing` adds the pending runs."""
        values = self.values
        prior = self.prior
        if self.groups.forecasts:
            prior = self.groups.with_trend(prior, self.effects, is_settled=self._is_sparse)
            trend, _ = prior.trend(self.readings.features)
            values = values - trend
        if self._is_sparse:
            points, values, mean_basis, errors = self._pseudo_readings(values - self._shifts)
        else:
            points = self.readings.features
            mean_basis = np.ones(len(values))
            errors = np.diag(self.error_variances)
            if self.groups:  # few readings leave the shifts in doubt, so they count as errors that blocks share
                errors += self.groups.blocks_alone.covariance(self.readings)
        samples = self.prior.count
        sent = np.broadcast_to(points, (samples, *points.shape))
        posterior_class = PosteriorWithTrend if self.groups.forecasts else Posterior
        posterior = posterior_class(prior, sent, errors=errors)

        if self._prior_mean is None:
            # By generalised least squares: a plain mean would be pulled up by results that cluster at the top.
            whitened_basis = posterior.inverse_factor @ mean_basis
            whitened_values = posterior.inverse_factor @ values
            prior_mean = ((whitened_basis * whitened_values).sum(1) / (whitened_basis**2).sum(1))[:, None]
        else:
            prior_mean = np.full((samples, 1), self._prior_mean)
        # `observe` takes the whole prior mean off each value, but a pseudo-reading holds only `mean_basis` of it.
        posterior.observe(values + prior_mean * (1 - mean_basis), prior_mean)
        return posterior

    @cached_property
    def _shifts(self) -> np.ndarray | float:
        """How far its blocks are estimated to shift each reading, (n,)."""
        if not self.groups.shift_variances:
            return 0.0
        columns, _ = self.groups.blocks_alone.terms(self.readings)
        return columns @ self.effects.mean[len(self.groups.forecasts) :]

    @property
    def unshifted_values(self) -> np.ndarray:
        """The `values` (n,) as they would have been in a typical block."""
        return self.values - self._shifts

    def _pseudo_readings(self, all_values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """What stands for the readings of a long study: the sparse GP's pseudo-readings, then the newest readings.

        Returns their points (m, D), their values (m,), the values (m,) that they would have if every reading
        were 1, and the covariance (m, m) of their errors beyond the prior's noise.
        """
        newest = len(self.readings) % _SPARSE_REBUILT_EVERY
        older = len(self.readings) - newest
        sparse = self._sparse_gp(older)
        inducing = len(sparse.inducing_points)
        points = np.vstack([sparse.inducing_points, self.readings.features[older:]])
        values = np.append(sparse.weights @ all_values[:older], all_values[older:])
        mean_basis = np.append(sparse.weights @ np.ones(older), np.ones(newest))
        errors = np.diag(np.append(np.zeros(inducing), self.error_variances[older:]))
        errors[:inducing, :inducing] = sparse.error_covariance - self.prior.noise.item() * np.eye(inducing)
        return points, values, mean_basis, errors

    def _sparse_gp(self, count: int) -> SparseGP:
        """The sparse GP of the first `count` readings, from the cache if its inputs have not changed."""
        prior = self.prior
        points = self.readings.features[:count]
        error_variances = self.error_variances[:count]
        best_first = np.argsort(-self.scaling.sign * self.readings.values[:count], kind="stable")
        inputs = (points, error_variances, best_first, prior.lengthscale, prior.variance, prior.noise)
        key = tuple(zlib.crc32(array.tobytes()) for array in inputs)
        if key not in self._sparse_cache:
            ranks = np.argsort(best_first)
            self._sparse_cache.clear()
            self._sparse_cache[key] = sparse_gp(prior, points, error_variances, merit=-ranks)
        return self._sparse_cache[key]

    @cached_property
    def is_noisy(self) -> bool:
        """Whether a repeat would teach something."""
        typical_error = np.median(self._squared_error_bars) if len(self.readings) else 0.0
        noise = np.median(self.prior.noise)
        if self._setting_share and self.readings.has_replicates:
            noise *= 1 - self._setting_share
        return bool(noise + typical_error > _NOISY_ABOVE)

    @cached_property
    def for_screening(self) -> "Model":
        """A cheaper model, with only the first `SCREENING_SAMPLES` samples."""
        prior = _samples(self.prior, slice(SCREENING_SAMPLES))
        return self._with_prior(prior)

    @cached_property
    def central(self) -> "Model":
        """The model with one set of hyperparameters, which is the geometric mean of the samples."""
        if self.prior.count == 1:
            return self
        prior = Prior(
            self.prior.kernel,
            _geometric_mean(self.prior.lengthscale),
            _geometric_mean(self.prior.variance),
            _geometric_mean(self.prior.noise),
        )
        return self._with_prior(prior)

    def _with_prior(self, prior: Prior) -> "Model":
        return Model(prior, self.scaling, self.readings, self._prior_mean, None, self._setting_share, self.groups)

    def moments(self, features: np.ndarray, reading: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The mean (S,) and variance (S,) at `features` (S, D), on the modelled scale.

        They are those of the noise-free response, or with `reading` those of one noisy reading. The noise
        that belongs to a setting counts in both, because replicates do not average it away.
        """
        mean, variance = self._smooth_moments(features)
        noise = self.prior.noise.mean()
        shared_noise = noise * self._setting_share
        smooth_variance = variance.copy()
        variance += shared_noise
        if self._setting_effects_are_real:
            # At a setting that was tried, the prediction moves towards the mean of its own readings.
            rows = self.readings.first_row_at(features)
            is_tried = (rows >= 0) & ~self.readings.is_censored[rows]
            rows = rows[is_tried]
            precisions = 1 / (noise - shared_noise + self._squared_error_bars + LEAST_VARIANCE)
            precisions[self.readings.is_censored] = 0
            precision = np.bincount(self.readings.setting, precisions)[rows]
            own_mean = np.bincount(self.readings.setting, precisions * self.unshifted_values)[rows] / precision
            shrinkage = 1 / (1 + shared_noise * precision)
            mean[is_tried] = own_mean + shrinkage * (mean[is_tried] - own_mean)
            variance[is_tried] = shrinkage**2 * smooth_variance[is_tried] + shrinkage * shared_noise
        if reading:
            variance += noise - shared_noise
            variance += sum(self.groups.shift_variances)  # it may come from a new block
        return mean, variance

    @cached_property
    def _setting_effects_are_real(self) -> bool:
        """Whether fresh runs have borne out what the smooth model misses. Wells of one preparation cannot."""
        if self._setting_share <= _BORNE_OUT_ABOVE or not len(self.readings):
            return False
        return self.readings.are_exact or not self.readings.has_wells

    def _smooth_moments(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moments of the Gaussian process alone."""
        chunk_size = max(_LEAST_CHUNK_POINTS, _CHUNK_PREDICTIONS // self.prior.count)
        parts = []
        for chunk in chunks(features[None], chunk_size):
            belief = self.posterior.at(chunk)
            variance = belief.variance + self._variance_from_prior_mean(belief)
            parts.append(_mixture_moments(belief.mean, variance))
        mean, variance = np.hstack(parts)
        return mean, variance

    def _variance_from_prior_mean(self, belief: Belief) -> np.ndarray | float:
        """The variance that comes from having estimated the prior mean, which counts far from the readings."""
        if self._prior_mean is not None or self._is_sparse:
            return 0.0
        whitened_ones = self.posterior.inverse_factor.sum(2)
        weight_of_prior_mean = 1 - (whitened_ones[:, None] @ belief.whitened)[:, 0]
        return weight_of_prior_mean**2 / (whitened_ones**2).sum(1, keepdims=True)

    def predict(self, features: np.ndarray, reading: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Like `moments`, but gives the mean and the standard deviation in the user's units."""
        return self.scaling.back(*self.moments(features, reading))

    def interval(self, mean: np.ndarray, variance: np.ndarray, z: float) -> np.ndarray:
        """The ends (2, S), in the user's units, of `z` standard deviations either side of these `moments`."""
        ends = mean + np.outer([-z, z], np.sqrt(variance))
        return np.sort(self.scaling.inverse(ends), axis=0)

    def chance_within(self, mean: np.ndarray, variance: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
        """The chance that the response lies within `limits`, from moments of any shape on the modelled scale."""
        at_least, at_most = limits
        lowest_possible, highest_possible = self.scaling.possible
        # All that the model puts beyond a possible end lies at that end, and so meets a limit there.
        if at_least <= lowest_possible:
            at_least = -np.inf
        if at_most >= highest_possible:
            at_most = np.inf
        lower, upper = np.sort(self.scaling.forward(np.array([at_least, at_most])))
        sd = np.sqrt(variance + LEAST_VARIANCE)
        z_lower = (lower - mean) / sd
        z_upper = (upper - mean) / sd
        # The two forms are equal, but each is accurate only in its own tail.
        return np.where(z_lower > 0, ndtr(-z_lower) - ndtr(-z_upper), ndtr(z_upper) - ndtr(z_lower))

    def leave_one_out(self, tolerances: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The mean (n,) and variance (n,) of each reading as the other settings predict it, on the modelled scale.

        Replicates are left out together, since predicting one from another would say nothing of the model.
        So are readings whose features agree to within the `tolerances` (D,).
        """
        if self._is_sparse:  # one setting among so many hardly moves its own prediction
            mean, variance = self._smooth_moments(self.readings.features)
            return mean + self._shifts, variance + self.prior.noise.mean() + self._squared_error_bars
        # The closed form of Rasmussen and Williams, equation 5.12, with a block for the readings of each setting.
        inverse_factor = self.posterior.inverse_factor
        weights = (self.posterior.innovations @ inverse_factor)[:, 0]
        residuals = np.empty_like(weights)
        variances = np.empty_like(weights)
        features = self.readings.features
        for setting in np.unique(self.readings.setting):
            is_own = self.readings.setting == setting
            is_left_out = is_own | (np.abs(features - features[setting]) <= tolerances).all(1)
            columns = inverse_factor[:, :, is_left_out]
            covariance = np.linalg.inv(columns.swapaxes(1, 2) @ columns)
            own = is_own[is_left_out]
            residuals[:, is_own] = (covariance @ weights[:, is_left_out, None])[:, own, 0]
            variances[:, is_own] = covariance.diagonal(axis1=1, axis2=2)[:, own]
        mean, variance = _mixture_moments(self.values - residuals, variances)
        # What was added for censoring or for replicates is a device of ours, and no part of a reading's noise.
        return mean, np.maximum(variance - self.error_variances, 0) + self._squared_error_bars


def _mixture_moments(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of an equal mixture of the samples, which are on the first axis."""
    return mean.mean(0), variance.mean(0) + mean.var(0)


def _samples(prior: Prior, rows: slice) -> Prior:
    return Prior(prior.kernel, prior.lengthscale[rows], prior.variance[rows], prior.noise[rows])


def _geometric_mean(samples: np.ndarray) -> np.ndarray:
    return np.exp(np.log(samples).mean(0, keepdims=True))
