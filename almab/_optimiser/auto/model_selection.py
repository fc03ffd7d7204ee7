"""Choose a response's kernel, its warp and its outliers, by comparing the evidence for each.

The evidence is the marginal likelihood, integrated over the hyperparameters by Laplace's approximation. The
greedy search and the prior costs below are our own heuristics.
"""

from dataclasses import dataclass, replace

import numpy as np

from almab._optimiser.auto.outliers import FEWEST_TO_DOUBT, MOST_OUTLIERS, next_suspect, outlier_log_density
from almab._optimiser.model.forecasts import Forecast
from almab._optimiser.model.groups import Groups
from almab._optimiser.model.guards import ROUNDING
from almab._optimiser.model.hyperprior import Hyperprior
from almab._optimiser.model.marginal_likelihood import MarginalLikelihood, block_distances
from almab._optimiser.model.options import fixed_lengths, leaves_nothing_to_fit, uses_response_units
from almab._optimiser.model.readings import Readings
from almab._optimiser.model.scaling import Scaling
from almab._optimiser.model.sizes import MOST_STEPS
from almab._optimiser.model.warps import (
    LOGARITHM,
    NO_WARP,
    SATURATING,
    WARPS,
    applicable_warps,
    is_trace,
)
from almab._optimiser.penalties import is_far_out
from almab._optimiser.responses import Response
from almab._optimiser.space.space import Space
from almab.core.options import GP

# The kernels that are compared, unless the user names one.
_SEARCH_KERNELS = ("rbf",)  # a choice of kernels finds the best setting no sooner
_MAP_KERNELS = ("matern52", "rbf")  # a map's variance should not presume smoothness

_MOST_SAMPLES = 8  # of the hyperparameters; the cost of every prediction is linear in them

# Prior costs, as log odds against. Each departure from the plain model must earn its place.
_KERNEL_COST = 2.0  # of the kernel that is not presumed
_WARP_COST = 1.5  # of any warp
_OUTLIER_COST = 7.0  # of each outlier: about one reading in 1,000 is presumed to be a slip
_SHIFT_COST = 0.3  # of each factor of e between a blocking factor's variance and the usual one
_LEAST_ADVANTAGE = 0.01  # by which a rival must win, so that the CPU's rounding cannot decide

# The variances of a blocking factor's shifts that are compared, as multiples of the variance within blocks.
_SHIFT_VARIANCES = (0.0005, 0.01, 0.1, 0.5, 2.5, 15.0, 200.0)
USUAL_SHIFT_VARIANCE = 0.5

_SIGNAL_BESIDE_FORECASTS = 0.4  # the typical variance that earlier campaigns leave to the Gaussian process
_CENSORED_VARIANCE = 0.25  # added to a censored reading, whose value here is only an estimate
_EXACT_ODDS = 1e4  # if results are exact, whatever looks like noise belongs to the setting; see `hyperprior`

_THOROUGH_ROUNDS = 3  # of trying every rival: enough to change the warp, the kernel and the start

# The posterior has several peaks, so the search also restarts from these views of the data. Each is the end of
# z (see `hyperprior`): the part that all length-scales share, the signal variance, the noise variance and the
# setting's odds.
_NOISY_START = (0, 0, 1.0, 1.0)
_ROUGH_AND_EXACT_START = (-1.5, 0, -2.0, 0)
_SMOOTH_AND_EXACT_START = (1.5, 2.0, -3.0, 0)
_NOISY_ABOVE_Z = -1.2  # a noise variance of about 1% of the results' variance


@dataclass(frozen=True)
class Form:
    """A model's kernel and warp."""

    kernel: str
    warp: str


class ModelFamily:
    """The models that are considered for one response, given its goal and what the user has fixed."""

    def __init__(self, space: Space, response: Response, gp: GP, forecasts: tuple[Forecast, ...] = ()) -> None:
        self.forecasts = forecasts
        self.space = space
        self.response = response
        self._gp = gp
        self._fixed_lengths = fixed_lengths(gp, space)
        self.nothing_to_fit = leaves_nothing_to_fit(gp, space)
        self.fits_mean = gp.mean is None and not self.nothing_to_fit
        self.has_fixed_noise = gp.noise_sd is not None
        self.most_samples = _MOST_SAMPLES

        # Values in the user's units would not survive a warp, and a map or a target is judged in those units.
        keeps_units = uses_response_units(gp) or response.goal == "map" or response.target is not None
        self.warps: tuple[str, ...] = (NO_WARP,) if keeps_units else WARPS

        self.kernels: tuple[str, ...]  # the first is presumed
        if gp.kernel:
            self.kernels = (gp.kernel,)
        elif response.goal == "map" or self.nothing_to_fit or forecasts:  # those are fitted with Matérn's too
            self.kernels = _MAP_KERNELS
        else:
            self.kernels = _SEARCH_KERNELS

    @property
    def plain_form(self) -> Form:
        return Form(self.kernels[0], NO_WARP)

    @property
    def prior_mode(self) -> np.ndarray:
        """The z that is most probable before any reading."""
        return np.zeros(len(self._fixed_lengths) + 4)

    def warps_for(self, readings: Readings) -> list[str]:
        """The warps that are compared for these readings."""
        applicable = applicable_warps(self.response.sign * readings.values)
        return [warp for warp in self.warps if warp in applicable]

    def scaling(self, readings: Readings, warp: str, groups: Groups) -> Scaling:
        """Standardises the results within their blocks. Before the first, the latest campaign lends its units."""
        values = readings.precise_values
        low, high = self.response.physical_range
        if self.forecasts and not len(readings):
            values = self.forecasts[-1].readings.values
            if values.min() < low or values.max() > high:  # its units are not this study's
                low, high = -np.inf, np.inf
        scaling = Scaling.of(values, self.response.sign, self._gp, warp, (low, high))
        if groups.shift_variances and len(readings) and self._gp.variance is None:
            return replace(scaling, scale=scaling.scale / np.sqrt(1 + groups.spread_of_shifts(readings)))
        return scaling

    def hyperprior(self, readings: Readings, scaling: Scaling) -> Hyperprior:
        variance, noise = scaling.fixed_variances(self._gp)
        if noise == 0:
            noise = ROUNDING  # 0 has no logarithm
        odds = None
        if noise is not None:
            odds = ROUNDING  # the noise that a user states is that of independent readings
        elif readings.are_exact:
            odds = _EXACT_ODDS
        fixed_logs = np.log(np.array([*self._fixed_lengths, variance, noise, odds], float))  # None becomes NaN
        hyperprior = Hyperprior.of(self.space.is_option_block, fixed_logs, readings.has_wells)
        if not self.forecasts:
            return hyperprior
        # A factor that did little in the earlier campaigns is presumed to do little here. Their short
        # length-scales are not taken over, because results that are mere noise have those too.
        _, first_features = np.unique(self.space.block_of_feature, return_index=True)
        earlier = np.log(self.forecasts[0].prior.lengthscale[0, 0, first_features])
        typical = hyperprior.typical.copy()
        typical[:-3] = np.maximum(typical[:-3], earlier)
        typical[-3] = np.log(_SIGNAL_BESIDE_FORECASTS)
        return replace(hyperprior, typical=typical)


@dataclass(frozen=True)
class Hypothesis:
    """One account of the readings: a form, the outliers, and the best hyperparameters for the other readings."""

    form: Form
    groups: Groups
    outliers: tuple[int, ...]  # rows of the readings
    likelihood: MarginalLikelihood  # of the other readings
    mode: np.ndarray  # z
    score: float  # the log posterior probability, less a constant
    log_odds_of_signal: float  # the log evidence, less that for pure noise


class ModelSelection:
    """A search for the best hypothesis about some readings.

    A `thorough` search tries every rival of the best form until none wins. Otherwise it tries only one, and
    `turn` says which, so that successive fits take the rivals in turn. `doubted_before` are the rows that the
    last fit set aside, and `warps` those to compare. `shift_variances` are those of the last fit.
    """

    def __init__(
        self,
        family: ModelFamily,
        readings: Readings,
        warps: list[str],
        doubted_before: tuple[int, ...],
        turn: int,
        thorough: bool,
        shift_variances: tuple[float, ...] = (),
    ) -> None:
        self._groups = Groups(family.forecasts, shift_variances)
        self._family = family
        self._readings = readings
        self._doubted_before = doubted_before
        self._warps = warps
        self._turn = turn
        self._thorough = thorough
        self._distances = block_distances(readings.features, family.space.block_of_feature)
        # Hypotheses are compared on the other readings, given these. Otherwise the winner would be the one that
        # best explains the size of a penalty or of a trace, and not the differences among the good results.
        merits = family.response.sign * readings.values
        self._is_given = np.zeros(len(readings), bool)
        if SATURATING in warps:
            self._is_given |= is_far_out(merits)
        if LOGARITHM in warps:
            self._is_given |= is_trace(merits)

    def best(self, form: Form, start: np.ndarray) -> Hypothesis:
        """Search from this form and this z: first with every reading, then with more and more set aside."""
        for factor in range(len(self._groups.shift_variances)):
            start = self._choose_shift_variance(factor, form, start)
        best = self._with_best_form(self._fitted(form, (), start))
        latest = best
        while len(latest.outliers) < MOST_OUTLIERS and len(latest.likelihood.values) >= FEWEST_TO_DOUBT:
            residuals = latest.likelihood.studentised_residuals(latest.mode)
            suspect = next_suspect(self._readings, latest.outliers, residuals, self._doubted_before)
            if suspect is None:
                break
            latest = self._fitted(form, (*latest.outliers, suspect), start)
            # A hypothesis that comes close may yet win with a form of its own.
            allowance = _OUTLIER_COST if self._thorough else 0.0
            if latest.score > best.score - allowance:
                latest = self._with_best_form(latest)
            if latest.score > best.score:
                best = latest
        return best

    def _choose_shift_variance(self, factor: int, form: Form, start: np.ndarray) -> np.ndarray:
        """Settle how much one blocking factor shifts the results, and return the z that goes with that."""
        variances = list(self._groups.shift_variances)
        scaling = self._family.scaling(self._readings, form.warp, self._groups)
        scaled = replace(self._readings, values=scaling.forward(self._readings.values))
        ceiling = max(self._groups.most_shift_variance(factor, scaled), _SHIFT_VARIANCES[0])
        allowed = [variance for variance in _SHIFT_VARIANCES if variance <= ceiling]
        last = allowed.index(min(variances[factor], allowed[-1]))
        rivals = []
        for variance in allowed if self._thorough else allowed[max(last - 2, 0) : last + 3]:
            variances[factor] = variance
            self._groups = replace(self._groups, shift_variances=tuple(variances))
            rivals.append(self._fitted(form, self._doubted_before, start))
        best = max(rivals, key=lambda rival: round(rival.score, 2))  # the CPU's rounding must not decide
        self._groups = best.groups
        return best.mode

    def _with_best_form(self, best: Hypothesis) -> Hypothesis:
        """Climb from `best` to rivals that score higher with the same outliers."""
        rounds = _THOROUGH_ROUNDS if self._thorough else 1
        for _ in range(rounds):
            form_before = best.form
            rivals = self._rivals(best)
            if not self._thorough:
                rivals = [rivals[self._turn % len(rivals)]]
            for form, start in rivals:
                rival = self._fitted(form, best.outliers, start)
                if rival.score > best.score + _LEAST_ADVANTAGE:
                    best = rival
            if best.form == form_before:
                break
        return best

    def _rivals(self, current: Hypothesis) -> list[tuple[Form, np.ndarray]]:
        """Forms to try, each with a z to start from: the other warps, the other kernel, and two restarts."""
        family = self._family
        form = current.form
        rivals = [(Form(form.kernel, warp), current.mode) for warp in self._warps if warp != form.warp]
        rivals += [(Form(kernel, form.warp), current.mode) for kernel in family.kernels if kernel != form.kernel]

        # What looks like noise may be a rough response that is read exactly, and the other way round.
        own_parts = family.prior_mode[: -len(_NOISY_START)]
        if current.mode[-2] > _NOISY_ABOVE_Z:
            rivals.append((Form(family.kernels[-1], form.warp), np.append(own_parts, _ROUGH_AND_EXACT_START)))
        else:
            rivals.append((form, np.append(own_parts, _NOISY_START)))
        smoothest = Form(family.kernels[0], LOGARITHM if form.warp == LOGARITHM else NO_WARP)
        rivals.append((smoothest, np.append(own_parts, _SMOOTH_AND_EXACT_START)))
        return rivals

    def _fitted(self, form: Form, outliers: tuple[int, ...], start: np.ndarray) -> Hypothesis:
        """The hypothesis with this form and these outliers, with its hyperparameters fitted from z = `start`."""
        family = self._family
        rows = np.delete(np.arange(len(self._readings)), outliers)
        trusted = self._readings[rows] if outliers else self._readings
        scaling = family.scaling(trusted, form.warp, self._groups)
        likelihood = MarginalLikelihood(
            form.kernel,
            family.hyperprior(trusted, scaling),
            self._distances_among(rows),
            scaling.forward(trusted.values),
            trusted.error_variances(scaling) + np.where(trusted.is_censored, _CENSORED_VARIANCE, 0),
            family.fits_mean,
            trusted.replicate_pairs() if trusted.has_replicates else None,
            self._groups.covariance(trusted) if self._groups else None,
        )
        mode, log_evidence = likelihood.mode(start, MOST_STEPS)
        log_evidence_of_noise = -len(trusted) / 2  # the values are standardised

        is_given = self._is_given[rows]
        compared = trusted.values[~is_given]
        slips = self._readings.values[[row for row in outliers if not self._is_given[row]]]
        score = log_evidence + outlier_log_density(slips, compared)
        if is_given.any():
            score -= likelihood.value_of_rows(mode, np.flatnonzero(is_given))
        # The Jacobian takes the evidence back to the user's units, where different warps can be compared.
        score += scaling.log_slope(compared).sum()

        score -= 0.0 if form.warp == NO_WARP else _WARP_COST
        score -= _KERNEL_COST * family.kernels.index(form.kernel)
        score -= _OUTLIER_COST * len(outliers)
        for variance in self._groups.shift_variances:
            score -= _SHIFT_COST * abs(np.log(variance / USUAL_SHIFT_VARIANCE))
        return Hypothesis(
            form, self._groups, outliers, likelihood, mode, score, log_evidence - log_evidence_of_noise
        )

    def _distances_among(self, rows: np.ndarray) -> np.ndarray:
        n = len(self._readings)
        if len(rows) == n:
            return self._distances
        square = self._distances.reshape(-1, n, n)
        return square[:, rows][:, :, rows].reshape(len(square), -1)
