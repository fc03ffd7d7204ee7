"""Hyperparameters for `auto`: the mode of their posterior, with one length-scale per factor.

This is GPy's marginal likelihood (a test compares them) written out with its gradient, because a
GPy fit alone takes longer than a whole suggestion may.

logs  (F + 2,)  log length-scale of each factor, log signal variance, log noise variance
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.optimize import minimize

from almab._surrogate.kernels import correlation_and_slope, squared_distances

JITTER = 1e-10  # times the signal variance
_CHOICE_LENGTH = 2.5  # the options of a Choice are presumed to share most of their response


@dataclass(frozen=True)
class Outlook:
    """A kernel with priors on its logs, for a standardised response over the unit cube."""

    kernel: str
    length: float  # typical, for one factor
    length_variance: float  # of the part that all factors share, and again of each one's own part
    signal_variance: float
    noise: float  # typical variance; the prior has heavy tails, so that the data can argue it away
    noise_tail: float
    least_noise: float

    def typical(self, numeric: np.ndarray, noise: float | None = None) -> np.ndarray:
        """Points lie further apart among more factors, so length-scales grow likewise."""
        length = self.length * np.sqrt(len(numeric))
        return np.log([*np.where(numeric, length, max(length, _CHOICE_LENGTH)), 1.0, noise or self.noise])

    def log_prior(self, logs: np.ndarray, typical: np.ndarray) -> tuple[float, np.ndarray]:
        """Its value, less a constant, and its gradient."""
        factors, gap = len(logs) - 2, logs - typical
        gradient, own = np.empty_like(gap), self.length_variance * factors / 2
        shared = self.length_variance * gap[:-2].sum() / (own + factors * self.length_variance)
        gradient[:-2] = (shared - gap[:-2]) / own
        gradient[-2] = -gap[-2] / self.signal_variance
        gradient[-1] = -2 * self.noise_tail * gap[-1] / (2 + gap[-1] ** 2)
        return gradient[:-1] @ gap[:-1] / 2 - self.noise_tail * np.log1p(gap[-1] ** 2 / 2), gradient


@dataclass(frozen=True)
class Evidence:
    outlook: Outlook
    features: np.ndarray  # (n, D)
    scaled: np.ndarray  # (n,)
    owner: np.ndarray  # (D,) the factor behind each feature
    fit_level: bool

    def likelihood(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """Log marginal likelihood (less its constant) at the best constant mean, and its gradient."""
        scales = np.exp(logs)
        x, variance, noise = self.features / scales[self.owner], scales[-2], scales[-1]
        shape, slope = correlation_and_slope(self.outlook.kernel, squared_distances(x, x))
        gram = variance * shape
        gram.flat[:: len(x) + 1] += noise + JITTER * variance
        factor, failed = dpotrf(gram.T, lower=1, overwrite_a=1)
        if failed:
            return -1e10, np.zeros_like(logs)
        inverse = dtrtri(factor, lower=1)[0]
        precision = inverse.T @ inverse
        totals = precision.sum(0)
        level = totals @ self.scaled / totals.sum() if self.fit_level else 0.0
        innovations = inverse @ (self.scaled - level)
        weights = innovations @ inverse
        pull = weights[:, None] * weights - precision  # twice d(likelihood)/d(gram)
        along, trace = pull * slope, pull.trace()
        gradient = np.bincount(self.owner, along.sum(0) @ x**2 - ((along @ x) * x).sum(0), len(logs)) * variance
        gradient[-2:] = variance * (np.vdot(pull, shape) + JITTER * trace) / 2, noise * trace / 2
        return -innovations @ innovations / 2 - np.log(factor.diagonal()).sum(), gradient

    def maximise(self, start: np.ndarray, free: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
        """The most probable `logs` near `start`, and their log posterior density."""
        factors = len(start) - 2
        bounds = np.log([*[(0.01, 50.0)] * factors, (0.01, 1e4), (self.outlook.least_noise, 2.0)])[free]
        logs, typical = start.copy(), self.outlook.typical(np.bincount(self.owner) == 1)

        def cost(moving: np.ndarray) -> tuple[float, np.ndarray]:
            logs[free] = moving
            value, gradient = self.likelihood(logs)
            prior, prior_gradient = self.outlook.log_prior(logs, typical)
            return -(value + prior) / weight, -(gradient + prior_gradient)[free] / weight

        weight = len(self.scaled) / 2  # gives curvature near 1, so that the first step has the right size
        options = {"maxfun": steps, "ftol": 1e-4, "gtol": 2e-3}
        found = minimize(
            cost, np.clip(start[free], *bounds.T), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        logs[free] = found.x.round(2)  # the optimiser's last digits depend on the CPU and the units
        return logs, float(-found.fun * weight)
