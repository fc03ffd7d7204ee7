"""Warps: increasing functions of a response that make it more like a Gaussian process.

All values here are merits, for which larger is better. The evidence chooses among the `applicable_warps`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from almab._optimiser.model.guards import TINY
from almab._optimiser.penalties import typical_shortfall

NO_WARP = "none"
SATURATING = "saturating"
LOGARITHM = "logarithm"
PROBIT = "probit"
WARPS = (NO_WARP, SATURATING, LOGARITHM)  # those for a number; `PROBIT` is for a chance

_NEGLIGIBLE_RATIO = 100  # of a good result to a trace
_BEST_FEW = 5  # results; more than can be outliers, so that a slip cannot make all the others negligible
_WIDE_RATIO = 30  # of the largest result to the smallest; over a narrower span, a logarithm is nearly straight

_LARGEST_EXPONENT = 690  # keeps an exponential finite


def is_trace(merits: np.ndarray) -> np.ndarray:
    """Which merits are positive but negligible beside the best few. Only a logarithm tells them apart."""
    good = np.sort(merits)[-_BEST_FEW:][0]
    return (merits > 0) & (merits < good / _NEGLIGIBLE_RATIO)


def applicable_warps(merits: np.ndarray) -> list[str]:
    """The names of the warps that are worth comparing for these merits."""
    names = [NO_WARP, SATURATING]
    sizes = np.abs(merits)
    share_a_sign = (merits > 0).all() or (merits < 0).all()
    if share_a_sign and sizes.max() > _WIDE_RATIO * sizes.min():
        names.append(LOGARITHM)
    return names


@dataclass(frozen=True)
class Warp:
    """The warp that changes nothing, and the interface of the others."""

    def forward(self, merits: np.ndarray) -> np.ndarray:
        return merits

    def log_slope(self, merits: np.ndarray) -> np.ndarray:
        """The logarithm of the derivative of `forward`, at merits within the range of the results."""
        return np.zeros_like(merits)

    def inverse(self, warped: np.ndarray) -> np.ndarray:
        return warped


@dataclass(frozen=True)
class _Logarithm(Warp):
    """For results of one sign that span decades. No prediction can then have the other sign."""

    sign: float  # of the merits

    def forward(self, merits: np.ndarray) -> np.ndarray:
        return self.sign * np.log(np.maximum(self.sign * merits, TINY))

    def log_slope(self, merits: np.ndarray) -> np.ndarray:
        return -np.log(np.maximum(self.sign * merits, TINY))

    def inverse(self, warped: np.ndarray) -> np.ndarray:
        return self.sign * np.exp(np.clip(self.sign * warped, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


@dataclass(frozen=True)
class _Saturating(Warp):
    """For a long tail of poor results, up to penalties and blow-ups.

    The best result becomes 0, a typical one -1/2, and no result falls below -1.

    Ranks would do much the same, but they would roughen a smooth response and spread equal penalties apart.
    Outside the range of the results it is straight, so that it has an inverse everywhere. Beyond the best, one
    unit is the `headroom`. Results that pile up on a floor leave little, so that no prediction lies far beyond.
    """

    best: float
    width: float
    largest_shortfall: float
    headroom: float

    def forward(self, merits: np.ndarray) -> np.ndarray:
        excess = np.maximum(merits - self.best, 0)
        shortfall = np.clip(self.best - merits, 0, self.largest_shortfall)
        beyond_worst = np.maximum(self.best - merits - self.largest_shortfall, 0)
        return (
            excess / self.headroom - shortfall / (shortfall + self.width) - beyond_worst / self.largest_shortfall
        )

    def log_slope(self, merits: np.ndarray) -> np.ndarray:
        return np.log(self.width) - 2 * np.log(self.width + np.maximum(self.best - merits, 0))

    def inverse(self, warped: np.ndarray) -> np.ndarray:
        depth_of_worst = self.largest_shortfall / (self.largest_shortfall + self.width)
        depth = np.clip(-warped, 0, depth_of_worst)
        within = self.width * depth / np.maximum(1 - depth, np.finfo(float).eps)
        beyond = self.largest_shortfall * (1 - warped - depth_of_worst)
        shortfall = np.where(-warped < depth_of_worst, within, beyond)
        return self.best + self.headroom * np.maximum(warped, 0) - shortfall


@dataclass(frozen=True)
class Probit(Warp):
    """From a chance to a classifier's latent value."""

    def forward(self, merits: np.ndarray) -> np.ndarray:
        return ndtri(np.clip(merits, 0, 1))

    def log_slope(self, merits: np.ndarray) -> np.ndarray:
        return (self.forward(merits) ** 2 + np.log(2 * np.pi)) / 2

    def inverse(self, warped: np.ndarray) -> np.ndarray:
        return ndtr(warped)


def warp_for(name: str, merits: np.ndarray) -> Warp:
    """The warp of this name, one of `WARPS`, with its constants taken from the `merits`."""
    if name == NO_WARP:
        return Warp()
    best = float(merits.max())
    if name == LOGARITHM:
        return _Logarithm(float(np.sign(best)))
    typical = typical_shortfall(merits)
    spread_of_best_few = float(np.ptp(np.unique(merits)[-_BEST_FEW:])) or typical
    return _Saturating(best, typical, max(float(np.ptp(merits)), typical), min(spread_of_best_few, typical))
