"""From results in the user's units to the modelled scale, on which larger is better and the spread is 1."""

from dataclasses import dataclass

import numpy as np

from almab.core.options import GP

_ROUNDING_ERROR = 1e-13  # values that differ by less than this share of their size count as equal


def varies(values: np.ndarray) -> bool:
    """Whether the values differ by more than rounding."""
    return len(values) > 1 and bool(values.max() - _ROUNDING_ERROR * np.abs(values).max() > values.min())


@dataclass(frozen=True)
class Standardisation:
    """A result is multiplied by `sign`, which is -1 if lower is better, and is then centred and scaled."""

    sign: float
    centre: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, values: np.ndarray, sign: float, gp: GP) -> "Standardisation":
        """That which standardises `values`, unless the user's `gp` gives the mean or the variance."""
        merits = sign * values if len(values) else np.zeros(1)
        centre = float(merits.mean()) if gp.mean is None else sign * gp.mean
        largest = np.abs(merits - centre).max()  # divided out below, so that extreme units do not overflow
        if gp.variance is not None:
            scale = np.sqrt(gp.variance)
        elif varies(merits) or (gp.mean is not None and largest):
            scale = largest * np.sqrt(np.mean(((merits - centre) / largest) ** 2))
        else:
            scale = gp.noise_sd or abs(centre) or 1.0
        return cls(sign, centre, float(scale))

    def fixed_variances(self, gp: GP) -> tuple[float | None, float | None]:
        """The user's signal variance and noise variance on the modelled scale; None for one that is free."""
        variance = None if gp.variance is None else 1.0
        noise = None if gp.noise_sd is None else round((gp.noise_sd / self.scale) ** 2, 12)
        return variance, noise

    def forward(self, values: np.ndarray) -> np.ndarray:
        """From the user's units to the modelled scale."""
        standardised = (self.sign * values - self.centre) / self.scale
        return standardised.round(10)  # the last digits depend on the units
