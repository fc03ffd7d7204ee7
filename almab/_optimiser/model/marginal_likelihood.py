"""The marginal likelihood of a GP's hyperparameters, and the mode of their posterior and samples from it.

The likelihood is the one that GPy maximises, and a test compares the two. It is written out here, with its
gradient, because one GPy fit takes longer than a whole suggestion of `auto` may.

`hyperprior` explains the two forms of the hyperparameters, `logs` (B + 3,) and `z` (B + 4,). Matrices over the
n readings are often kept flat, as (n * n,), so that a sum over blocks is one matrix product.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from almab._optimiser.model.hyperprior import Hyperprior
from almab.core.kernels import correlation, correlation_and_slope, squared_distances

JITTER = 1e-10  # times the signal variance, so that repeated settings can be factorised
_LARGEST_Z = 5.0  # standard deviations of the prior, which has next to no mass beyond
_IMPOSSIBLE = -1e10  # the log likelihood where factorising fails; finite, so that the optimiser can retreat
_Z_DECIMALS = 2  # further digits would depend on the CPU and on the units
_PROPOSAL_STEP = 0.7  # of the Metropolis sampler; 1 would be an independent draw, and 0 no move
_HARMLESS_RESIDUAL = 0.5  # standard deviations of the results; a miss this small cannot mislead the model

# The search for the mode may stop early, because the mode only starts the sampler and is rounded anyway.
_LEAST_RISE = 0.02  # of the log posterior, that a further step must promise
_LONGEST_STEP = 1.0  # in any entry of z; the curvature changes too much over a longer one
_RETREAT = 0.3  # the share of a step that is tried after it has overshot


def block_distances(features: np.ndarray, block_of_feature: np.ndarray) -> np.ndarray:
    """The squared distances between the rows of `features` (n, D) within each block, (B, n * n)."""
    distances = []
    for block in range(block_of_feature.max() + 1):
        columns = features[:, block_of_feature == block]
        squared = (columns - columns.T) ** 2 if columns.shape[1] == 1 else squared_distances(columns, columns)
        distances.append(squared.ravel())
    return np.array(distances)


@dataclass(frozen=True)
class _Solution:
    """The linear algebra at one set of hyperparameters. K is the covariance of the readings, noise included."""

    logs: np.ndarray
    log_likelihood: float  # without the constant -n/2 log 2π
    precision: np.ndarray  # (n, n) the inverse of K
    weights: np.ndarray  # (n,) the inverse of K, times the values less their prior mean
    signal: np.ndarray  # (n * n,) K without its noise
    slope: np.ndarray  # (n * n,) -2 d(signal)/d(r²)


@dataclass(frozen=True)
class _Point:
    """A point on the way to the mode."""

    z: np.ndarray
    height: float  # the log posterior density, less a constant
    gradient: np.ndarray  # of the height
    solution: _Solution


@dataclass(frozen=True)
class MarginalLikelihood:
    """How well each set of hyperparameters explains n readings."""

    kernel: str
    hyperprior: Hyperprior
    distances: np.ndarray  # (B, n * n) from `block_distances`
    values: np.ndarray  # (n,) on the modelled scale
    error_variances: np.ndarray  # (n,) known, and beyond the fitted noise
    fits_mean: bool  # whether the constant prior mean is set to its best value, or is zero
    replicate_pairs: np.ndarray | None = None  # (n, n) from `Readings`, if there are any replicates
    group_covariance: np.ndarray | None = None  # (n, n) from `Groups`, if there are any

    def _gradient(self, solution: _Solution) -> np.ndarray:
        lengths, variance, noise, share = _split(solution.logs)
        sensitivity = solution.weights[:, None] * solution.weights - solution.precision  # 2 d(value)/dK
        trace = sensitivity.trace()
        by_length = self.distances @ (sensitivity.ravel() * solution.slope) / lengths**2
        by_variance = sensitivity.ravel() @ solution.signal + JITTER * variance * trace
        by_shared_noise = 0.0
        if self.replicate_pairs is not None:
            by_shared_noise = noise * share * np.vdot(sensitivity, self.replicate_pairs)
        by_noise = noise * trace + by_shared_noise
        by_odds = by_shared_noise * (1 - share)
        return np.concatenate([by_length, [by_variance, by_noise, by_odds]]) / 2

    def mode(self, start: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
        """The most probable z near `start`, and the log evidence by Laplace's approximation about it.

        The search is BFGS, of at most `steps` evaluations. It starts with the curvature that the Fisher
        information gives, and stops as soon as a step promises little, which is usually after about five.
        """
        first = best = self._point(start)
        root = self._covariance_root(start, first.solution)
        covariance = root @ root
        share_of_step = 1.0
        for _ in range(steps):
            step = covariance @ best.gradient
            if share_of_step * (step @ best.gradient) / 2 < _LEAST_RISE:
                break
            step *= share_of_step * _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
            trial = self._point((best.z + step).clip(-_LARGEST_Z, _LARGEST_Z))
            if trial.height > best.height:
                covariance = _bfgs_update(covariance, trial.z - best.z, best.gradient - trial.gradient)
                best = trial
                share_of_step = 1.0
            else:
                share_of_step *= _RETREAT
        if best is not first:
            root = self._covariance_root(best.z, best.solution)
        return best.z.round(_Z_DECIMALS), float(best.height + np.linalg.slogdet(root)[1])

    def _point(self, z: np.ndarray) -> _Point:
        solution = self._solve(self.hyperprior.logs(z))
        gradient = self._gradient(solution) @ self.hyperprior.jacobian(z) - z
        return _Point(z, solution.log_likelihood - z @ z / 2, gradient, solution)

    def samples(self, mode: np.ndarray, count: int, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Samples of z from its posterior, (count, B + 4): the ends of Metropolis chains that start at `mode`.

        The proposal leaves Laplace's approximation invariant, so few steps are refused and few are needed.
        """
        if count == 1:
            return mode[None]
        at_mode = self._solve(self.hyperprior.logs(mode))
        root = self._covariance_root(mode, at_mode)
        # A chain's state is standard normal under Laplace's approximation, and z = mode + state @ root.
        # Its log weight is the log of the ratio of the posterior to that approximation.
        state = np.zeros((count, len(mode)))
        log_weight = np.full(count, at_mode.log_likelihood - mode @ mode / 2)
        for _ in range(steps):
            proposal = np.sqrt(1 - _PROPOSAL_STEP**2) * state + _PROPOSAL_STEP * rng.standard_normal(state.shape)
            proposal_log_weight = self._log_posteriors(mode + proposal @ root) + (proposal**2).sum(1) / 2
            accepted = np.log(rng.random(count)) < proposal_log_weight - log_weight
            state[accepted] = proposal[accepted]
            log_weight[accepted] = proposal_log_weight[accepted]
        return (mode + state @ root).round(_Z_DECIMALS)

    def studentised_residuals(self, z: np.ndarray) -> np.ndarray:
        """How far each reading is from what the others predict, (n,), in units of how far those others are.

        A harmless residual counts as 0, however exact the other readings are.
        """
        solution = self._solve(self.hyperprior.logs(z))
        weights = solution.weights
        precisions = solution.precision.diagonal()  # a leave-one-out residual is weight / precision
        own_misfit = weights**2 / precisions
        others_misfit = np.maximum(weights @ self.values - own_misfit, 1e-12)
        degrees_of_freedom = max(len(weights) - 2, 1)
        studentised = np.sqrt(own_misfit * degrees_of_freedom / others_misfit)
        return np.where(np.abs(weights) > _HARMLESS_RESIDUAL * precisions, studentised, 0.0)

    def value_of_rows(self, z: np.ndarray, rows: np.ndarray) -> float:
        """The log likelihood, without its constant, of only some of the readings, under the prior mean of all."""
        logs = self.hyperprior.logs(z)
        solution = self._solve(logs)
        gram = self._with_noise(solution.signal.copy(), logs)
        deviations = (gram @ solution.weights)[rows]
        gram = gram[np.ix_(rows, rows)]
        return float(-deviations @ np.linalg.solve(gram, deviations) - np.linalg.slogdet(gram)[1]) / 2

    def _with_noise(self, signal: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """K (n, n), made in place from its part without noise, (n * n,)."""
        n = len(self.values)
        _, variance, noise, share = _split(logs)
        signal[:: n + 1] += noise + JITTER * variance + self.error_variances
        gram = signal.reshape(n, n)
        if self.replicate_pairs is not None:
            gram += noise * share * self.replicate_pairs
        if self.group_covariance is not None:
            gram += self.group_covariance
        return gram

    def _solve(self, logs: np.ndarray) -> _Solution:
        n = len(self.values)
        lengths, variance, _, _ = _split(logs)
        correlations, slope = correlation_and_slope(self.kernel, lengths**-2 @ self.distances)
        gram = self._with_noise(variance * correlations, logs)
        factor, failed = dpotrf(gram.T, lower=1, overwrite_a=1)
        if failed:
            return _Solution(logs, _IMPOSSIBLE, np.eye(n), np.zeros(n), np.zeros(n * n), np.zeros(n * n))
        inverse_factor = dtrtri(factor, lower=1)[0]
        precision = inverse_factor.T @ inverse_factor
        prior_mean = 0.0
        if self.fits_mean:  # by generalised least squares
            column_sums = precision.sum(0)
            prior_mean = column_sums @ self.values / column_sums.sum()
        innovations = inverse_factor @ (self.values - prior_mean)
        log_likelihood = -innovations @ innovations / 2 - np.log(factor.diagonal()).sum()
        weights = innovations @ inverse_factor
        return _Solution(logs, log_likelihood, precision, weights, variance * correlations, variance * slope)

    def _covariance_root(self, z: np.ndarray, solution: _Solution) -> np.ndarray:
        """The square root (B + 4, B + 4) of the posterior covariance of z, from the Fisher information at `z`."""
        n = len(self.values)
        logs = solution.logs
        # dK/d(logs), flat.
        lengths, _, noise, share = _split(logs)
        by_length = self.distances * solution.slope / lengths[:, None] ** 2
        shared_noise = np.zeros(n * n)
        if self.replicate_pairs is not None:
            shared_noise = noise * share * self.replicate_pairs.ravel()
        by_noise = noise * np.eye(n).ravel() + shared_noise
        derivatives = np.vstack([by_length, solution.signal, by_noise, shared_noise * (1 - share)])

        # The information between two logs is half the trace of the product of their K⁻¹ dK.
        relative = solution.precision @ derivatives.reshape(-1, n, n)
        information = relative.reshape(len(logs), -1) @ relative.swapaxes(1, 2).reshape(len(logs), -1).T / 2
        jacobian = self.hyperprior.jacobian(z)
        eigenvalues, directions = np.linalg.eigh(jacobian.T @ information @ jacobian)
        precisions = 1 + eigenvalues.clip(0)  # the prior adds 1 in every direction
        return (directions / np.sqrt(precisions)) @ directions.T

    def _log_posteriors(self, z: np.ndarray) -> np.ndarray:
        """The log posterior density, less a constant, of each row of `z` (count, B + 4)."""
        n = len(self.values)
        hyperparameters = np.exp(self.hyperprior.logs(z.clip(-_LARGEST_Z, _LARGEST_Z)))
        lengths = hyperparameters[:, :-3]
        variance, noise, odds = hyperparameters.T[-3:, :, None]
        grams = correlation(self.kernel, lengths**-2 @ self.distances) * variance
        grams[:, :: n + 1] += noise + JITTER * variance + self.error_variances
        if self.replicate_pairs is not None:
            grams += noise * odds / (1 + odds) * self.replicate_pairs.ravel()
        if self.group_covariance is not None:
            grams += self.group_covariance.ravel()

        # NumPy has no batched triangular solve. But if K is bordered with a row of ones and a row of values,
        # its Cholesky factor ends with both rows whitened. The huge diagonal keeps it positive definite.
        bordered = np.zeros((len(z), n + 2, n + 2))
        bordered[:, :n, :n] = grams.reshape(-1, n, n)
        bordered[:, n, :n] = 1
        bordered[:, n + 1, :n] = self.values
        bordered[:, n, n] = bordered[:, n + 1, n + 1] = 1e100
        try:
            factors = np.linalg.cholesky(bordered)
        except np.linalg.LinAlgError:
            return np.full(len(z), _IMPOSSIBLE)
        whitened_ones = factors[:, n, :n]
        whitened_values = factors[:, n + 1, :n]

        misfit = (whitened_values**2).sum(1)
        if self.fits_mean:
            misfit -= (whitened_ones * whitened_values).sum(1) ** 2 / (whitened_ones**2).sum(1)
        half_log_determinant = np.log(factors.diagonal(axis1=1, axis2=2)[:, :n]).sum(1)
        return -misfit / 2 - half_log_determinant - (z**2).sum(1) / 2


def _bfgs_update(covariance: np.ndarray, step: np.ndarray, fall_in_gradient: np.ndarray) -> np.ndarray:
    """The inverse curvature, corrected by what a step has shown. A step that found no curvature leaves it."""
    curvature = step @ fall_in_gradient
    if curvature <= 0:
        return covariance
    projection = np.eye(len(step)) - step[:, None] * fall_in_gradient / curvature
    return projection @ covariance @ projection.T + step[:, None] * step / curvature


def _split(logs: np.ndarray) -> tuple[np.ndarray, float, float, float]:
    """The length-scales (B,), the signal variance, the noise variance, and the setting's share of the noise."""
    hyperparameters = np.exp(logs)
    variance, noise, odds = hyperparameters[-3:].tolist()
    return hyperparameters[:-3], variance, noise, odds / (1 + odds)
