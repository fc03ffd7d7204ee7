"""What the user says about the Gaussian process, and the fitted model that both methods share."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from almab._checks import number, one_of
from almab._space.factors import Choice
from almab._space.space import Space
from almab._surrogate.kernels import KERNELS, Prior
from almab._surrogate.posterior import Posterior


@dataclass(frozen=True)
class GP:
    """A Gaussian-process surrogate. Values given are fixed, in your units; the rest are fitted.

    kernel: "rbf", "matern32" or "matern52".
    lengthscale: one for all factors, or {factor: length}. A log factor is measured in natural
        logarithms, and two options of a Choice are 1 apart.
    variance: of the noise-free response about `mean`.
    noise_sd: of one reading.
    mean: the prior mean.
    """

    kernel: str | None = None
    lengthscale: float | Mapping[str, float] | None = None
    variance: float | None = None
    noise_sd: float | None = None
    mean: float | None = None

    def __post_init__(self) -> None:
        one_of("kernel", self.kernel, (*KERNELS, None))
        if isinstance(self.lengthscale, Mapping):
            lengths = {
                name: number(f"lengthscale of {name!r}", v, above=0) for name, v in self.lengthscale.items()
            }
            object.__setattr__(self, "lengthscale", lengths)
        elif self.lengthscale is not None:
            number("lengthscale", self.lengthscale, above=0)
        if self.variance is not None:
            number("variance", self.variance, above=0)
        if self.noise_sd is not None:
            number("noise_sd", self.noise_sd, least=0)
        if self.mean is not None:
            number("mean", self.mean)


def fixed_lengths(gp: GP, space: Space) -> np.ndarray:
    """Each factor's length-scale as a share of its range; NaN where it is to be fitted."""
    given = gp.lengthscale if isinstance(gp.lengthscale, Mapping) else dict.fromkeys(space.names, gp.lengthscale)
    if unknown := [name for name in given if name not in space.names]:
        raise ValueError(f"lengthscale names {unknown[0]!r}, which is not a factor.")
    spans = [1.0 if isinstance(factor, Choice) else factor.span for factor in space.factors]
    return np.array([given.get(name) for name in space.names], dtype=float) / spans


@dataclass(frozen=True)
class Scaling:
    """Takes readings to the scale that is modelled, on which larger is better.

    A positive `bend` takes a logarithm of the distance below `top + bend`, which tames a tail of
    very bad results.
    """

    sign: float
    centre: float = 0.0
    scale: float = 1.0
    top: float = 0.0
    bend: float = 0.0

    @classmethod
    def of(cls, values: np.ndarray, sign: float, gp: GP, warp: float = 0.0) -> "Scaling":
        """Standardise on real readings. `warp` is the median shortfall from the best, over `bend`."""
        signed = sign * values if len(values) else np.zeros(1)
        top = float(signed.max())
        bend = float(np.median(top - signed) or np.ptp(signed)) / warp if warp else 0.0
        bent = cls(1.0, top=top, bend=bend).bent(signed)
        centre = float(bent.mean()) if gp.mean is None else sign * gp.mean
        largest = np.abs(bent - centre).max()  # divided out first, so that extreme units do not overflow
        if gp.variance is not None:
            scale = np.sqrt(gp.variance)
        elif varies(bent) or (gp.mean is not None and largest):
            scale = largest * np.sqrt(np.mean(((bent - centre) / largest) ** 2))
        else:
            scale = gp.noise_sd or abs(centre) or 1.0
        return cls(sign, centre, float(scale), top, bend)

    def bent(self, signed: np.ndarray) -> np.ndarray:
        return -np.log1p((self.top - signed) / self.bend) if self.bend else signed

    def forward(self, values: np.ndarray) -> np.ndarray:
        # Rounding hides the last digits, which depend on the units.
        return ((self.bent(self.sign * values) - self.centre) / self.scale).round(10)

    def log_slope(self, values: np.ndarray) -> float:
        """Log-Jacobian of `forward`, which makes likelihoods under different warps comparable."""
        bent = -np.log(self.bend + self.top - self.sign * values).sum() if self.bend else 0.0
        return float(bent - len(values) * np.log(self.scale))

    def back(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean and standard deviation in the user's units."""
        mean, sd = self.centre + self.scale * mean, self.scale * np.sqrt(variance)
        if self.bend:
            sd = np.minimum(sd, 3.0)  # a log-normal's moments are all tail beyond this
            shortfall = self.bend * np.exp(sd**2 / 2 - mean)
            mean, sd = self.top + self.bend - shortfall, shortfall * np.sqrt(np.expm1(sd**2))
        return self.sign * mean, sd


def varies(values: np.ndarray) -> bool:
    return len(values) > 1 and bool(np.ptp(values) > 1e-13 * np.abs(values).max())


@dataclass(frozen=True)
class Model:
    """A fitted surrogate: hyperparameters, and the results on the modelled scale."""

    prior: Prior
    scaling: Scaling
    features: np.ndarray  # (n, D)
    scaled: np.ndarray  # (n,)
    fit_level: bool = False  # else the prior mean is zero on the modelled scale

    def posterior(self, pending: np.ndarray | None = None) -> Posterior:
        sent = self.features if pending is None else np.vstack([self.features, pending])
        posterior = Posterior(self.prior, sent[None])
        posterior.observe(
            np.append(self.scaled, np.full(len(sent) - len(self.scaled), np.nan))[None], self._level(posterior)
        )
        return posterior

    def _level(self, posterior: Posterior) -> float:
        """By generalised least squares: a plain mean would be pulled up by results that cluster at the top."""
        if not self.fit_level:
            return 0.0
        inverse = posterior.inverse_factor[0, : len(self.scaled), : len(self.scaled)]
        ones = inverse.sum(1)
        return float(ones @ (inverse @ self.scaled) / (ones @ ones))

    def predict(self, features: np.ndarray, reading: bool = False) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.posterior().moments(features[None])
        return self.scaling.back(mean[0], variance[0] + reading * self.prior.noise.item())

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each reading as the others predict it, noise included (Rasmussen and Williams, eq. 5.12)."""
        posterior = self.posterior()
        inverse = posterior.inverse_factor[0]
        precision = (inverse**2).sum(0)
        residual = posterior.innovations[0, 0] @ inverse / precision
        return self.scaling.back(self.scaled - residual, 1 / precision)
