"""The posterior of `auto`'s hyperparameters: its mode, and samples from it.

The likelihood is GPy's (a test compares them), written out with its gradient because a GPy fit
alone takes longer than a whole suggestion may. The constant mean is set to its best value.

B      blocks of features, each with a length-scale
logs   (B + 2,)  log length-scales, log signal variance, log noise variance
z      (B + 3,)  standard normal under the prior: each length's own part, a part that all share, signal, noise
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.optimize import minimize

from almab._surrogate.kernels import correlation, correlation_and_slope, squared_distances

JITTER = 1e-10  # times the signal variance
_REACH = 5.0  # of z

_STEP = 0.7  # of a Metropolis proposal; 1 would be an independent draw


@dataclass(frozen=True)
class Hyperprior:
    """For a standardised response over the unit cube. `given` holds the logs that are fixed, and NaN elsewhere.

    Each log is typical + scale z + curve z², with one curve above 0 and one below. That gives a firm
    core, which a few noisy results cannot move, and long tails, which telling results can reach.
    """

    typical: np.ndarray
    shape: np.ndarray  # (3, B + 3): scale, curve above, curve below
    given: np.ndarray

    @classmethod
    def of(cls, is_identity: np.ndarray, given: np.ndarray) -> "Hyperprior":
        """With more factors, points lie further apart and more are idle: lengths are longer and vaguer.

        The options of a Choice are presumed to share most of their response.
        """
        length, vague = 0.2 * len(is_identity) ** 0.75, min(0.05 * len(is_identity) ** 1.5, 1.0)
        typical = np.log([*np.where(is_identity, max(length, 1.5), length), 1.0, 0.2])
        tail = min(vague / 4, 0.1)
        own = [(0.8, 0.1, -0.05) if each else (vague, tail, -tail / 2) for each in is_identity]
        shared, signal, noise = (min(vague / 1.5, 0.5), tail, -0.15), (0.7, 0.3, 0), (1, 0, -1.3)
        return cls(typical, np.array([*own, shared, signal, noise]).T, given)

    @cached_property
    def _mixing(self) -> np.ndarray:
        blocks = len(self.typical) - 2
        mixing = np.insert(np.eye(blocks + 2), blocks, np.arange(blocks + 2) < blocks, axis=1)
        return mixing * np.isnan(self.given)[:, None]

    def logs(self, z: np.ndarray) -> np.ndarray:
        scale, above, below = self.shape
        free = self.typical + (z * (scale + np.where(z > 0, above, below) * z)) @ self._mixing.T
        return np.where(np.isnan(self.given), free, self.given)

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        scale, above, below = self.shape
        return self._mixing * (scale + 2 * np.where(z > 0, above, below) * z)


def block_distances(features: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Squared, (B, n * n)."""
    blocks = (features[:, owner == block] for block in range(owner.max() + 1))
    return np.array([((x - x.T) ** 2 if x.shape[1] == 1 else squared_distances(x, x)).ravel() for x in blocks])


@dataclass(frozen=True)
class Evidence:
    kernel: str
    hyperprior: Hyperprior
    distances: np.ndarray  # (B, n * n)
    scaled: np.ndarray  # (n,)
    errors: np.ndarray  # (n,) known variances, beyond the fitted noise
    fit_level: bool

    def _solved(self, logs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The log likelihood less its constant; K^-1; K^-1 (y - level); the kernel's values; its slopes."""
        scales, n = np.exp(logs), len(self.scaled)
        shape, slope = correlation_and_slope(self.kernel, scales[:-2] ** -2 @ self.distances)
        gram = (scales[-2] * shape).reshape(n, n)
        gram.flat[:: n + 1] += scales[-1] + JITTER * scales[-2] + self.errors
        factor, failed = dpotrf(gram.T, lower=1, overwrite_a=1)
        if failed:
            return -1e10, np.eye(n), np.zeros(n), 0 * shape, 0 * slope
        inverse = dtrtri(factor, lower=1)[0]
        precision = inverse.T @ inverse
        totals = precision.sum(0)
        innovations = inverse @ (self.scaled - (totals @ self.scaled / totals.sum() if self.fit_level else 0.0))
        value = -innovations @ innovations / 2 - np.log(factor.diagonal()).sum()
        return value, precision, innovations @ inverse, scales[-2] * shape, scales[-2] * slope

    def likelihood(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """Its logarithm, less the constant, and the gradient."""
        value, precision, weights, signal, slope = self._solved(logs)
        pull = weights[:, None] * weights - precision  # twice d(likelihood)/d(gram)
        scales, trace, pull = np.exp(logs), pull.trace(), pull.ravel()
        by_length = self.distances @ (pull * slope) / scales[:-2] ** 2
        return value, np.append(by_length, [pull @ signal + JITTER * scales[-2] * trace, scales[-1] * trace]) / 2

    def mode(self, start: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
        """The most probable z near `start`, and the log evidence of its peak, allowing for its width."""
        weight = 1 + len(self.scaled) / 8  # gives curvature near 1, so that the first step has the right size

        def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.likelihood(self.hyperprior.logs(z))
            return (z @ z / 2 - value) / weight, (z - gradient @ self.hyperprior.jacobian(z)) / weight

        options, bounds = {"maxfun": steps, "ftol": 3e-4, "gtol": 0.05 / weight}, [(-_REACH, _REACH)] * len(start)
        found = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        z = found.x.round(2)  # the last digits depend on the CPU and the units
        root = self._laplace(z)
        return z, float(-found.fun * weight + np.linalg.slogdet(root)[1])

    def surprises(self, z: np.ndarray) -> np.ndarray:
        """How far each reading is from what the others predict, in units of how far those others are.

        A miss of under half the results' spread is no surprise, however exact the others: it does no harm.
        """
        _, precision, weights, _, _ = self._solved(self.hyperprior.logs(z))
        squares, total = weights**2 / precision.diagonal(), weights @ self.scaled
        return (np.abs(weights) > precision.diagonal() / 2) * np.sqrt(
            squares * max(len(weights) - 2, 1) / np.maximum(total - squares, 1e-12)
        )

    def samples(self, mode: np.ndarray, count: int, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Of z, from `count` Metropolis chains that start at the mode.

        Proposals keep the Laplace approximation invariant, so few steps are refused, and few needed.
        """
        if count == 1:
            return mode[None]
        root = self._laplace(mode)
        state = np.zeros((count, len(mode)))
        density = np.full(count, self._densities(mode[None])[0])
        for _ in range(steps):
            moved = np.sqrt(1 - _STEP**2) * state + _STEP * rng.standard_normal(state.shape)
            proposed = self._densities(mode + moved @ root) + (moved**2).sum(1) / 2
            accepted = np.log(rng.random(count)) < proposed - density
            state[accepted], density[accepted] = moved[accepted], proposed[accepted]
        return (mode + state @ root).round(2)

    def _laplace(self, z: np.ndarray) -> np.ndarray:
        """A root of the covariance of z, by Fisher's information."""
        logs, n = self.hyperprior.logs(z), len(self.scaled)
        _, precision, _, signal, slope = self._solved(logs)
        by_length = self.distances * slope * np.exp(-2 * logs[:-2, None])
        changes = precision @ np.vstack([by_length, signal, np.exp(logs[-1]) * np.eye(n).ravel()]).reshape(
            -1, n, n
        )
        information = changes.reshape(len(logs), -1) @ changes.swapaxes(1, 2).reshape(len(logs), -1).T / 2
        jacobian = self.hyperprior.jacobian(z)
        strengths, directions = np.linalg.eigh(jacobian.T @ information @ jacobian)
        return (directions / np.sqrt(1 + strengths.clip(0))) @ directions.T

    def _densities(self, z: np.ndarray) -> np.ndarray:
        """Log posterior of each row of `z`, less a constant."""
        scales, n = np.exp(self.hyperprior.logs(z.clip(-_REACH, _REACH))), len(self.scaled)
        grams = correlation(self.kernel, scales[:, :-2] ** -2 @ self.distances) * scales[:, -2:-1]
        grams[:, :: n + 1] += scales[:, -1:] + JITTER * scales[:, -2:-1] + self.errors
        # With ones and y as two more rows, the Cholesky factor ends with both of them whitened.
        bordered = np.zeros((len(z), n + 2, n + 2))
        bordered[:, :n, :n], bordered[:, n, :n], bordered[:, n + 1, :n] = grams.reshape(-1, n, n), 1, self.scaled
        bordered[:, n, n] = bordered[:, n + 1, n + 1] = 1e100
        try:
            factors = np.linalg.cholesky(bordered)
        except np.linalg.LinAlgError:
            return np.full(len(z), -1e10)
        ones, values = factors[:, n, :n], factors[:, n + 1, :n]
        misfit = (values**2).sum(1) - self.fit_level * (ones * values).sum(1) ** 2 / (ones**2).sum(1)
        return -misfit / 2 - np.log(factors.diagonal(axis1=1, axis2=2)[:, :n]).sum(1) - (z**2).sum(1) / 2
