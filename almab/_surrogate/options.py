"""What the user says about the Gaussian process."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from almab._checks import number, one_of
from almab._space.factors import Choice
from almab._space.space import Space
from almab._surrogate.kernels import KERNELS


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
    """Each block of features' length-scale, as a share of its factor's range; NaN where it is to be fitted."""
    given = gp.lengthscale if isinstance(gp.lengthscale, Mapping) else dict.fromkeys(space.names, gp.lengthscale)
    if unknown := [name for name in given if name not in space.names]:
        raise ValueError(f"lengthscale names {unknown[0]!r}, which is not a factor.")
    spans = [1.0 if isinstance(factor, Choice) else factor.span for factor in space.known]
    return (np.array([given.get(name) for name in space.names], dtype=float) / spans)[space.factor_of]


def leaves_nothing_to_fit(gp: GP, lengths: np.ndarray) -> bool:
    """`lengths` are those of `fixed_lengths`."""
    return gp.variance is not None and gp.noise_sd is not None and not np.isnan(lengths).any()
