"""Between a response in the user's units and the modelled scale, on which larger is better.

The way there has three steps: the sign of a response to be minimised is flipped, the result is warped (see
`warps`), and then it is standardised.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from almab._optimiser.model.warps import NO_WARP, Warp, warp_for
from almab.core.options import GP
from almab.core.standardisation import Standardisation

# Evenly spaced quantiles of the standard normal, for the moments of a prediction that is warped or clipped.
# They leave out the far tails, where a remote chance of a penalty of 1e300 would swamp the mean.
_QUANTILES = ndtri((np.arange(64) + 0.5) / 64)
_NODES = _QUANTILES / _QUANTILES.std()


@dataclass(frozen=True)
class Scaling(Standardisation):
    """The map from one response to the modelled scale, and back.

    Attributes
    ----------
    possible
        The lowest and highest values that the response can take. A prediction beyond counts as at that end.
    """

    warp: Warp = field(default_factory=Warp)
    possible: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        sign: float,
        gp: GP,
        warp_name: str = NO_WARP,
        possible: tuple[float, float] = (-np.inf, np.inf),
    ) -> "Scaling":
        """The scaling that standardises `values`, unless the user's `gp` gives the mean or the variance."""
        merits = sign * values if len(values) else np.zeros(1)
        warp = warp_for(warp_name, merits)
        plain = Standardisation.of(sign * warp.forward(merits), sign, gp)
        return cls(sign, plain.centre, plain.scale, warp, possible)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """From the user's units to the modelled scale."""
        return super().forward(self.sign * self.warp.forward(self.sign * values))

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of how many modelled units make one of the user's, at these values."""
        return self.warp.log_slope(self.sign * values) - np.log(self.scale)

    def inverse(self, scaled: np.ndarray) -> np.ndarray:
        """From the modelled scale to the user's units."""
        merits = self.warp.inverse(self.centre + self.scale * scaled)
        return np.clip(self.sign * merits, *self.possible)

    @property
    def ceiling(self) -> float:
        """The best that is possible, on the modelled scale."""
        best_possible = self.possible[1] if self.sign > 0 else self.possible[0]
        return self.forward(np.array(best_possible)).item() if np.isfinite(best_possible) else np.inf

    def back(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation, in the user's units, of a normal distribution on the modelled scale."""
        sd = np.sqrt(variance)
        is_linear = self.warp == Warp() and not np.isfinite(self.possible).any()
        if is_linear:
            return self.inverse(mean), self.scale * sd
        at_nodes = self.inverse(mean[..., None] + sd[..., None] * _NODES)
        # The width is divided out, so that extreme units do not overflow.
        lowest = at_nodes.min(-1)
        width = np.ptp(at_nodes, axis=-1)
        shares = (at_nodes - lowest[..., None]) / np.where(width > 0, width, 1)[..., None]
        return lowest + width * shares.mean(-1), width * shares.std(-1)
