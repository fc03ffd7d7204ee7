"""Between a response in the user's units and the modelled scale, on which larger is better.

The way there has three steps: the sign of a response to be minimised is flipped, the result is warped, and then
it is standardised. The warp is optional, and its form is our own. It is straight above the best result so far
and logarithmic below, so that a few very bad results do not hide the differences among the good ones.
"""

from dataclasses import dataclass, replace

import numpy as np

from almab._surrogate.options import GP

# Gauss-Hermite quadrature, for the moments of a prediction that is warped or clipped.
_NODES, _RAW_WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_WEIGHTS = _RAW_WEIGHTS / _RAW_WEIGHTS.sum()

_ROUNDING_ERROR = 1e-13  # values that differ by less than this share of their size count as equal
_LARGEST_EXPONENT = 30  # keeps the inverse of the warp from overflowing
_LARGEST_WARPED_SD = 3  # beyond this, a log-normal's moments come from its tail alone


def varies(values: np.ndarray) -> bool:
    """Whether the values differ by more than rounding."""
    return len(values) > 1 and bool(np.ptp(values) > _ROUNDING_ERROR * np.abs(values).max())


@dataclass(frozen=True)
class Scaling:
    """The map from one response to the modelled scale, and back.

    Attributes
    ----------
    sign
        -1 if lower is better, and otherwise 1.
    centre, scale
        What standardises the warped values.
    best
        The best result so far, times `sign`.
    warp_width
        How far below `best` the scale turns from straight to logarithmic; 0 for no warp.
    possible
        The lowest and highest values that the response can take. A prediction beyond counts as at that end.
    """

    sign: float
    centre: float = 0.0
    scale: float = 1.0
    best: float = 0.0
    warp_width: float = 0.0
    possible: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        sign: float,
        gp: GP,
        warp: float = 0.0,
        possible: tuple[float, float] = (-np.inf, np.inf),
    ) -> "Scaling":
        """The scaling that standardises `values`, unless the user's `gp` gives the mean or the variance.

        `warp` is the warp's strength: the median shortfall from the best result, divided by `warp_width`.
        """
        signed = sign * values if len(values) else np.zeros(1)
        best = float(signed.max())
        warp_width = 0.0
        if warp:
            typical_shortfall = np.median(best - signed) or np.ptp(signed)
            warp_width = float(typical_shortfall) / warp
        unscaled = cls(sign, best=best, warp_width=warp_width, possible=possible)
        warped = unscaled.warped(signed)

        centre = float(warped.mean()) if gp.mean is None else sign * gp.mean
        largest = np.abs(warped - centre).max()  # divided out below, so that extreme units do not overflow
        if gp.variance is not None:
            scale = np.sqrt(gp.variance)
        elif varies(warped) or (gp.mean is not None and largest):
            scale = largest * np.sqrt(np.mean(((warped - centre) / largest) ** 2))
        else:
            scale = gp.noise_sd or abs(centre) or 1.0
        return replace(unscaled, centre=centre, scale=float(scale))

    def fixed_variances(self, gp: GP) -> tuple[float | None, float | None]:
        """The user's signal variance and noise variance on the modelled scale; None for one that is free."""
        variance = None if gp.variance is None else 1.0
        noise = None if gp.noise_sd is None else round((gp.noise_sd / self.scale) ** 2, 12)
        return variance, noise

    def warped(self, signed: np.ndarray) -> np.ndarray:
        if not self.warp_width:
            return signed
        above_best = (signed - self.best) / self.warp_width
        return np.where(above_best > 0, above_best, -np.log1p(np.abs(above_best)))

    def forward(self, values: np.ndarray) -> np.ndarray:
        """From the user's units to the modelled scale."""
        standardised = (self.warped(self.sign * values) - self.centre) / self.scale
        return standardised.round(10)  # the last digits depend on the units

    def slope(self, values: np.ndarray) -> np.ndarray:
        """The size of the derivative of `forward`: how many modelled units make one of the user's."""
        if not self.warp_width:
            return np.ones_like(values) / self.scale
        shortfall = np.maximum(self.best - self.sign * values, 0)
        return 1 / (self.warp_width + shortfall) / self.scale

    def inverse(self, scaled: np.ndarray) -> np.ndarray:
        """From the modelled scale to the user's units."""
        signed = self.centre + self.scale * scaled
        if self.warp_width:
            shortfall = np.expm1(np.minimum(np.abs(signed), _LARGEST_EXPONENT))
            signed = self.best + self.warp_width * np.where(signed > 0, signed, -shortfall)
        return np.clip(self.sign * signed, *self.possible)

    def back(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation, in the user's units, of a normal distribution on the modelled scale."""
        sd = np.sqrt(variance)
        median = self.inverse(mean)
        is_linear = not self.warp_width and not np.isfinite(self.possible).any()
        if is_linear:
            return median, self.scale * sd
        if self.warp_width:
            sd = np.minimum(sd, _LARGEST_WARPED_SD / self.scale)
        unit = self.warp_width or self.scale  # divided out, so that extreme units do not overflow
        at_nodes = self.inverse(mean[..., None] + sd[..., None] * _NODES)
        offsets = (at_nodes - median[..., None]) / unit
        mean_offset = offsets @ _WEIGHTS
        offset_variance = (offsets - mean_offset[..., None]) ** 2 @ _WEIGHTS
        return np.clip(median + unit * mean_offset, *self.possible), unit * np.sqrt(offset_variance)
