"""Problems on a list of candidates: any that you define, and the paper's three design cases P1 to P3."""

import itertools
from typing import Any

import numpy as np

from almab.core.checks import number, one_of
from almab.core.kernels import Prior
from almab.core.options import GP
from almab.paper.problems.definitions import Case, Setup, sign_of
from almab.paper.problems.streams import FIELD, Streams
from almab.paper.problems.surfaces import net_benefit, polymer_yield

GRID = np.array(list(itertools.product(np.linspace(0, 1, 8), repeat=2)))  # The 8 by 8 candidates of P1 and P3.
CORNERS = np.array([[0, 7, 56, 63]])  # The positions of the grid's corners, which both cases start from.
DOSES = np.linspace(0, 8, 33)  # The candidates of P2.
STARTING_DOSES = (0, 8, 22, 32)  # The positions of the doses 0, 2, 5.5 and 8, which P2 starts from.

_WIDEST_FITTED_RANGE = 1 + 1e-9  # A fitted GP needs the unit cube, but scaling to it may overshoot by rounding.
_FIELD_DECIMALS = 10  # Later digits of a Cholesky factor differ between machines.


def problem(
    candidates: Any,
    truth: Any,
    noise_sd: float = 0.0,
    *,
    gp: GP | None = None,
    given: Any = (),
    repeats: bool = False,
    goal: str = "maximize",
    optimum: float | None = None,
) -> Case:
    """Define a problem by a list of candidate settings and their true values.

    Parameters
    ----------
    candidates : array-like of shape (A,) or (A, D)
        The A settings among which a method chooses.
    truth : array-like of shape (A,) or (replicates, A)
        The noise-free value of each candidate. It may differ between replicates.
    noise_sd : float
        The standard deviation of the normal noise in a reading.
    gp : almab.GP, optional
        The prior that the methods use, with all its hyperparameters. Without one ALMAB-DC fits its own, and the
        candidates must then lie in the unit cube. A map always needs one.
    given : array-like of int
        The positions of the candidates that are read before the start. It may have a row for each replicate.
    repeats : bool
        Whether a candidate may be chosen more than once.
    goal : str
        "maximize", "minimize", or "map" to learn the whole surface.
    optimum : float, optional
        The value from which regret is measured. The default is that of the best candidate.

    Returns
    -------
    Case
        A problem for `Notebook.replicate`. Its method `assuming` makes variants of it.

    Examples
    --------
    >>> import numpy as np
    >>> import almab
    >>> from almab.paper import problem
    >>> x = np.linspace(0, 1, 40)
    >>> wave = problem(x, np.sin(6 * x), noise_sd=0.1, gp=almab.GP("rbf", 0.2, 1.0, 0.1), given=[0, 39])
    >>> wave.truth.shape
    (1, 40)
    """
    one_of("goal", goal, ("maximize", "minimize", "map"))
    features = np.array(candidates, float).reshape(len(candidates), -1)
    count = len(features)

    values = np.array(truth, float, ndmin=2)
    all_finite = np.isfinite(values).all() and np.isfinite(features).all()
    if values.shape[1:] != (count,) or not all_finite:
        raise ValueError(f"truth needs one finite value for each of the {count} finite candidates.")

    starts = np.array(given, ndmin=2)
    if starts.size and (starts.dtype.kind != "i" or starts.min() < 0 or starts.max() >= count):
        raise ValueError(f"given must hold positions of candidates, from 0 to {count - 1}.")

    sign = sign_of(goal)
    if gp is not None:
        prior_mean = None if gp.mean is None else sign * float(gp.mean)
        setup = Setup(features, _prior(gp), prior_mean, repeats)
    elif goal == "map" or np.ptp(features, axis=0).max() > _WIDEST_FITTED_RANGE:
        raise ValueError("Give a gp. One is fitted only to optimise over candidates scaled to the unit cube.")
    else:
        setup = Setup(features, repeats=repeats)
    return Case(
        setup,
        truth=sign * values,
        noise_sd=number("noise_sd", noise_sd, least=0),
        given=starts.astype(int),
        goal=goal,
        optimum=None if optimum is None else sign * optimum,
    )


def _prior(gp: GP) -> Prior:
    """Convert the user's GP, which must leave no hyperparameter to be fitted."""
    if gp.kernel is None:
        raise ValueError("gp needs a kernel.")
    lengthscale = number("lengthscale", gp.lengthscale)
    variance = number("variance", gp.variance)
    noise_sd = number("noise_sd", gp.noise_sd)
    return Prior.shared(gp.kernel, lengthscale, variance, noise_sd**2)


def random_fields(candidates: np.ndarray, gp: GP, streams: Streams, count: int) -> np.ndarray:
    """Draw `count` functions from `gp`, with mean zero, at `candidates` (A, D). The shape is (count, A)."""
    covariance = _prior(gp).covariance(candidates, candidates)[0]
    draws = streams.normal(FIELD, range(count), len(candidates))
    return (draws @ np.linalg.cholesky(covariance).T).round(_FIELD_DECIMALS)


def polymer() -> Case:
    """Build P1, the yield of a polymer, just as its notebook does."""
    gp = GP("rbf", lengthscale=0.3, variance=16.0, noise_sd=3.2)
    return problem(GRID, polymer_yield(*GRID.T), noise_sd=3.2, gp=gp, given=CORNERS, repeats=True, optimum=88.0)


def dose_finding(noise_sd: float = 0.18) -> Case:
    """Build P2, the search for the best dose, just as its notebook does."""
    gp = GP("rbf", lengthscale=1.5, variance=0.9, noise_sd=noise_sd, mean=0.0)
    return problem(DOSES, net_benefit(DOSES), noise_sd, gp=gp, given=STARTING_DOSES, repeats=True)


def spatial_field(streams: Streams, replicates: int) -> Case:
    """Build P3, the map of a random field, just as its notebook does. Each replicate has a field of its own."""
    gp = GP("matern32", lengthscale=0.35, variance=1.0, noise_sd=0.2, mean=0.0)
    fields = random_fields(GRID, gp, streams, replicates)
    return problem(GRID, fields, noise_sd=0.2, gp=gp, given=CORNERS, goal="map")
