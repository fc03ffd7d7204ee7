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
    """What you already know about the Gaussian-process surrogate. Pass it to a study as `surrogate`.

    The values that you give are in your own units, and stay fixed. The rest are fitted to the results.

    Parameters
    ----------
    kernel : {"rbf", "matern32", "matern52"}, optional
        How smooth the response is: "rbf" is the smoothest and "matern32" the roughest. By default the method
        chooses.
    lengthscale : float or dict, optional
        The distance over which the response changes appreciably: one for all factors, or ``{factor: length}``
        for some of them. A log factor is measured in natural logarithms, and two options of a `Choice` are
        1 apart.
    variance : float, optional
        The variance of the noise-free response about `mean`.
    noise_sd : float, optional
        The standard deviation of the noise in one reading. Give 0 if a repeat would give the same result.
    mean : float, optional
        The prior mean, which is what the surrogate predicts far from every result.

    Notes
    -----
    `variance`, `noise_sd` and `mean` are in the units of one response, so a study of several refuses them.

    Examples
    --------
    With everything given, nothing is fitted. The prediction follows a result where there is one, and falls back
    to the prior far from it.

    >>> import almab
    >>> import pandas as pd
    >>> gp = almab.GP("rbf", lengthscale=5, variance=100, noise_sd=1, mean=50)
    >>> study = almab.Study({"temperature": almab.Real(20, 80)}, surrogate=gp)
    >>> trial = study.add({"temperature": 30}, 70.0)
    >>> study.predict(pd.DataFrame({"temperature": [30, 80]})).round(1)
       mean    sd
    0  69.8   1.0
    1  50.0  10.0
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
                name: number(f"lengthscale of {name!r}", length, above=0)
                for name, length in self.lengthscale.items()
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
    """The length-scale of each block of features, (B,), as a share of its factor's range; NaN if it is free."""
    given = gp.lengthscale if isinstance(gp.lengthscale, Mapping) else dict.fromkeys(space.names, gp.lengthscale)
    for name in given:
        if name not in space.names:
            raise ValueError(f"lengthscale names {name!r}, which is not a factor.")
    lengths = np.array([given.get(name) for name in space.names], dtype=float)
    spans = [1.0 if isinstance(factor, Choice) else factor.span for factor in space.modelled_factors]
    return (lengths / spans)[space.factor_of_block]


def leaves_nothing_to_fit(gp: GP, space: Space) -> bool:
    lengths = fixed_lengths(gp, space)  # This comes first, since it also refuses a name that is no factor.
    return gp.variance is not None and gp.noise_sd is not None and not np.isnan(lengths).any()


def uses_response_units(gp: GP) -> bool:
    """Whether the user gave any value that is in the units of the response."""
    return gp.variance is not None or gp.noise_sd is not None or gp.mean is not None
