"""Between a response in the user's units and the scale that is modelled, on which larger is better."""

from dataclasses import dataclass, replace

import numpy as np

from almab._surrogate.options import GP

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def varies(values: np.ndarray) -> bool:
    return len(values) > 1 and bool(np.ptp(values) > 1e-13 * np.abs(values).max())


@dataclass(frozen=True)
class Scaling:
    """A positive `bend` takes a logarithm of the distance below `top + bend`, which tames very bad results.

    Above `top`, the best so far, the scale is straight. Whatever lies beyond `possible` counts as at its end.
    """

    sign: float
    centre: float = 0.0
    scale: float = 1.0
    top: float = 0.0
    bend: float = 0.0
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
        """Standardise on real readings. `warp` is the median shortfall from the best, over `bend`."""
        signed = sign * values if len(values) else np.zeros(1)
        top = float(signed.max())
        bend = float(np.median(top - signed) or np.ptp(signed)) / warp if warp else 0.0
        plain = cls(sign, top=top, bend=bend, possible=possible)
        bent = plain.bent(signed)
        centre = float(bent.mean()) if gp.mean is None else sign * gp.mean
        largest = np.abs(bent - centre).max()  # divided out first, so that extreme units do not overflow
        if gp.variance is not None:
            scale = np.sqrt(gp.variance)
        elif varies(bent) or (gp.mean is not None and largest):
            scale = largest * np.sqrt(np.mean(((bent - centre) / largest) ** 2))
        else:
            scale = gp.noise_sd or abs(centre) or 1.0
        return replace(plain, centre=centre, scale=float(scale))

    def given(self, gp: GP) -> tuple[float | None, float | None]:
        """The user's variance and noise variance on the modelled scale, where given."""
        return None if gp.variance is None else 1.0, None if gp.noise_sd is None else round(
            (gp.noise_sd / self.scale) ** 2, 12
        )

    def bent(self, signed: np.ndarray) -> np.ndarray:
        if not self.bend:
            return signed
        above = (signed - self.top) / self.bend
        return np.where(above > 0, above, -np.log1p(np.abs(above)))

    def forward(self, values: np.ndarray) -> np.ndarray:
        # Rounding hides the last digits, which depend on the units.
        return ((self.bent(self.sign * values) - self.centre) / self.scale).round(10)

    def slope(self, values: np.ndarray) -> np.ndarray:
        """Modelled units for one of the user's."""
        stretch = self.bend + np.maximum(self.top - self.sign * values, 0) if self.bend else np.ones_like(values)
        return 1 / stretch / self.scale

    def inverse(self, scaled: np.ndarray) -> np.ndarray:
        signed = self.centre + self.scale * scaled
        if self.bend:
            signed = self.top + self.bend * np.where(signed > 0, signed, -np.expm1(np.minimum(np.abs(signed), 30)))
        return np.clip(self.sign * signed, *self.possible)

    def back(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean and standard deviation in the user's units."""
        sd = np.sqrt(variance)
        if not self.bend and not np.isfinite(self.possible).any():
            return self.inverse(mean), self.scale * sd
        sd = np.minimum(sd, 3 / self.scale) if self.bend else sd  # a log-normal's moments are all tail beyond this
        middle = self.inverse(mean)
        unit = self.bend or self.scale  # divided out, so that extreme units do not overflow
        offsets = (self.inverse(mean[..., None] + sd[..., None] * _NODES) - middle[..., None]) / unit
        shift = offsets @ _WEIGHTS
        return np.clip(middle + unit * shift, *self.possible), unit * np.sqrt(
            (offsets - shift[..., None]) ** 2 @ _WEIGHTS
        )
