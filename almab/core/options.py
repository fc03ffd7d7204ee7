"""What a user may set: the options of Algorithm 1, and what is known of the Gaussian process."""

from collections.abc import Mapping
from dataclasses import dataclass

from almab.core.checks import number, one_of, whole
from almab.core.kernels import KERNELS


@dataclass(frozen=True)
class Paper:
    """The options of the paper's Algorithm 1. Pass it to a study or to `core.Algorithm1` as `method`.

    A bandit chooses one of several equal regions of the space, and an acquisition function chooses the point
    within it. ``method="paper"`` is short for ``method=Paper()``.

    Parameters
    ----------
    acquisition : {"ucb", "ei", "max_variance", "thompson", "ipv"}, optional
        What scores the points: the upper confidence bound, expected improvement, the posterior variance,
        Thompson sampling, or the fall in integrated posterior variance. The default is "ucb", or "max_variance"
        if the goal is "map".
    beta : float or "schedule", default 2.0
        The upper confidence bound is ``mean + sqrt(beta) * sd``, so a larger beta explores more. "schedule"
        gives the growing beta of Srinivas et al. (2010).
    regions : int, optional
        The number of regions. The default is one for each worker.
    partition : {"grid", "kmeans"}, default "grid"
        Whether the regions are boxes or clusters.
    bandit : {"ucb1", "thompson", "random"}, default "ucb1"
        The rule that chooses the region.
    shrink : float, default 1.0
        The paper's epsilon, from 0 to 1. It multiplies the standard deviation at pending points, on top of
        Kriging Believer; 1 turns it off.
    distance_bonus : float, default 0.0
        The paper's diversity bonus. It is added to a point's score for each unit of distance from the nearest
        pending point, where the range of a factor is one unit.

    Examples
    --------
    A region that has not been tried goes first, so four runs that follow the first results visit all four.

    >>> import almab
    >>> import pandas as pd
    >>> method = almab.Paper(acquisition="ei", regions=4)
    >>> gp = almab.GP(lengthscale=2, variance=1, noise_sd=0.1)
    >>> study = almab.Study({"dose": almab.Real(0, 8)}, method=method, surrogate=gp)
    >>> trial = study.add({"dose": 3}, 0.6)
    >>> runs = pd.DataFrame([trial.params for trial in study.ask_batch(4)])
    >>> study.regions(runs).tolist()
    [0, 1, 2, 3]
    """

    acquisition: str | None = None
    beta: float | str = 2.0
    regions: int | None = None
    partition: str = "grid"
    bandit: str = "ucb1"
    shrink: float = 1.0
    distance_bonus: float = 0.0

    def __post_init__(self) -> None:
        one_of("acquisition", self.acquisition, (None, "ucb", "ei", "max_variance", "thompson", "ipv"))
        one_of("partition", self.partition, ("grid", "kmeans"))
        one_of("bandit", self.bandit, ("ucb1", "thompson", "random"))
        if self.beta != "schedule":
            number("beta", self.beta, least=0)
        if self.regions is not None:
            object.__setattr__(self, "regions", whole("regions", self.regions, least=1))
        if number("shrink", self.shrink, least=0) > 1:
            raise ValueError(f"shrink must lie between 0 and 1, not {self.shrink}.")
        number("distance_bonus", self.distance_bonus, least=0)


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
