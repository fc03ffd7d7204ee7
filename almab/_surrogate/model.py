"""A fitted surrogate of one response, which both methods share."""

import zlib
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from almab._surrogate.condensing import EXACT_UP_TO, Condensed, condense
from almab._surrogate.kernels import Prior
from almab._surrogate.posterior import Belief, Posterior, pieces
from almab._surrogate.readings import Readings, resolve_bounds
from almab._surrogate.scaling import Scaling

NOISY_ABOVE = 0.01  # noise variance, as a share of the results' variance
_BOUNDS_AMONG = 1000  # exact readings that help to place the bounds


class Model:
    """`prior` has a member for each sample of the hyperparameters; predictions average over them.

    `level` is the prior mean on the modelled scale, or None to fit it. `memo` is the caller's, and
    lets successive models of a long study share their slowest step.
    """

    def __init__(
        self,
        prior: Prior,
        scaling: Scaling,
        readings: Readings,
        level: float | None = 0.0,
        memo: dict[Any, Condensed] | None = None,
    ) -> None:
        self.prior, self.scaling, self.readings = prior, scaling, readings
        self._level, self._memo = level, {} if memo is None else memo
        self.scaled, self.errors = scaling.forward(readings.values), readings.errors(scaling)
        if readings.side.any():
            self._resolve_bounds()

    def _resolve_bounds(self) -> None:
        first, side = self.prior.members(1), self.scaling.sign * self.readings.side
        rows = np.union1d(np.flatnonzero(side)[-_BOUNDS_AMONG:], np.flatnonzero(side == 0)[-_BOUNDS_AMONG:])
        x, noise = self.readings.features[rows], first.noise.item() + 1e-8 * first.variance.item()
        gram = first.covariance(x, x)[0] + np.diag(noise + self.errors[rows])
        self.scaled[rows], added = resolve_bounds(gram, self.scaled[rows], side[rows], self._level or 0.0)
        self.errors[rows] += added

    @cached_property
    def posterior(self) -> Posterior:
        """Given the readings. `believing` adds what is pending."""
        x, y, errors = self.readings.features, self.scaled, np.diag(self.errors[:EXACT_UP_TO])
        ones = np.ones(len(y))
        if len(y) > EXACT_UP_TO:
            settled = len(y) - len(y) % 64  # so that the same readings are condensed for a while
            old = self._condensed(settled)
            x, size = np.vstack([old.centres, x[settled:]]), len(old.centres)
            y, ones = (np.append(old.weights @ each[:settled], each[settled:]) for each in (y, ones))
            errors = np.diag(np.append(np.zeros(size), self.errors[settled:]))
            errors[:size, :size] = old.errors - self.prior.noise.item() * np.eye(size)
        members = len(self.prior.noise)
        posterior = Posterior(self.prior, np.broadcast_to(x, (members, *x.shape)), errors=errors)
        level = np.full((members, 1), self._level or 0.0)
        if self._level is None:
            # By generalised least squares: a plain mean would be pulled up by results that cluster at the top.
            white_ones, white_values = posterior.inverse_factor @ ones, posterior.inverse_factor @ y
            level = ((white_ones * white_values).sum(1) / (white_ones**2).sum(1))[:, None]
        posterior.observe(y + level * (1 - ones), level)
        return posterior

    @cached_property
    def is_noisy(self) -> bool:
        """Whether a repeat would teach something."""
        return bool(np.median(self.prior.noise) + np.median(self.errors if len(self.errors) else 0) > NOISY_ABOVE)

    @cached_property
    def rough(self) -> "Model":
        """With three members only, to screen many candidates."""
        return Model(self.prior.members(3), self.scaling, self.readings, self._level)

    @cached_property
    def central(self) -> "Model":
        """With one member: the geometric mean of all."""
        prior = self.prior
        if len(prior.noise) == 1:
            return self
        means = (
            np.exp(np.log(each).mean(0, keepdims=True))
            for each in (prior.lengthscale, prior.variance, prior.noise)
        )
        return Model(Prior(prior.kernel, *means), self.scaling, self.readings, self._level)

    def _condensed(self, count: int) -> Condensed:
        x, errors, prior = self.readings.features[:count], self.errors[:count], self.prior
        order = np.argsort(-self.scaling.sign * self.readings.values[:count], kind="stable")
        key = tuple(
            zlib.crc32(part.tobytes())
            for part in (x, errors, order, prior.lengthscale, prior.variance, prior.noise)
        )
        if key not in self._memo:
            self._memo.clear()
            self._memo[key] = condense(prior, x, errors, -np.argsort(order))
        return self._memo[key]

    def moments(self, features: np.ndarray, reading: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """On the modelled scale, of the noise-free response or of a `reading`."""
        size = max(64, 4096 // len(self.prior.noise))
        beliefs = map(self.posterior.at, pieces(features[None], size))
        parts = [pooled(belief.mean, belief.variance + self._doubt_of_level(belief)) for belief in beliefs]
        mean, variance = np.hstack(parts)
        return mean, variance + reading * self.prior.noise.mean()

    def _doubt_of_level(self, belief: Belief) -> np.ndarray | float:
        """The variance that comes from having fitted the prior mean, which counts far from the readings."""
        if self._level is not None or len(self.scaled) > EXACT_UP_TO:
            return 0.0
        ones = self.posterior.inverse_factor.sum(2)
        return (1 - (ones[:, None] @ belief.whitened)[:, 0]) ** 2 / (ones**2).sum(1, keepdims=True)

    def predict(self, features: np.ndarray, reading: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Mean and standard deviation in the user's units."""
        return self.scaling.back(*self.moments(features, reading))

    def interval(self, mean: np.ndarray, variance: np.ndarray, z: float) -> np.ndarray:
        """(2, n) in the user's units, from `moments`."""
        return np.sort(self.scaling.inverse(mean + np.outer([-z, z], np.sqrt(variance))), axis=0)

    def chance_within(self, mean: np.ndarray, variance: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
        """That the response meets `limits`, from moments of any shape on the modelled scale."""
        (low, high), sd = self.scaling.possible, np.sqrt(variance + 1e-18)
        # All that the model puts beyond a possible end lies at that end.
        ends = np.array([-np.inf if limits[0] <= low else limits[0], np.inf if limits[1] >= high else limits[1]])
        lower, upper = ((end - mean) / sd for end in np.sort(self.scaling.forward(ends)))
        return np.where(lower > 0, ndtr(-lower) - ndtr(-upper), ndtr(upper) - ndtr(lower))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Moments of each reading as the others predict it (Rasmussen and Williams, eq. 5.12)."""
        if len(self.scaled) > EXACT_UP_TO:  # one reading among so many hardly moves its own prediction
            mean, variance = self.moments(self.readings.features, reading=True)
            return mean, variance + self.errors
        inverse = self.posterior.inverse_factor
        precision = (inverse**2).sum(1)
        mean, variance = pooled(
            self.scaled - (self.posterior.innovations @ inverse)[:, 0] / precision, 1 / precision
        )
        return mean, variance - self.errors * (self.readings.side != 0)


def pooled(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Moments of the mixture of members, which are on the first axis."""
    return mean.mean(0), variance.mean(0) + mean.var(0)
