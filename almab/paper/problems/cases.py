"""Problems on a list of candidates: any that you give, and the paper's three design cases."""

import itertools
from typing import Any

import numpy as np

from almab._checks import number, one_of
from almab._surrogate.kernels import Prior
from almab._surrogate.options import GP
from almab.paper.problems.definitions import Case, Setup
from almab.paper.problems.streams import Streams
from almab.paper.problems.surfaces import net_benefit, polymer_yield

GRID = np.array(list(itertools.product(np.linspace(0, 1, 8), repeat=2)))
CORNERS = np.array([[0, 7, 56, 63]])
DOSES = np.linspace(0, 8, 33)
_FIELD_STREAM = 3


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
    """`candidates` has a row for each setting, and `truth` its noise-free value.

    `given` are the positions of those that are read before the start. It and `truth` may have a row per replicate.
    Without a `gp`, ALMAB-DC fits one, and expects candidates within the unit cube.
    """
    one_of("goal", goal, ("maximize", "minimize", "map"))
    features, values = np.array(candidates, float).reshape(len(candidates), -1), np.array(truth, float, ndmin=2)
    starts, sign = np.array(given, ndmin=2), -1 if goal == "minimize" else 1
    if values.shape[1:] != (len(features),) or not (np.isfinite(values).all() and np.isfinite(features).all()):
        raise ValueError(f"truth needs one finite value for each of the {len(features)} finite candidates.")
    if starts.size and (starts.dtype.kind != "i" or starts.min() < 0 or starts.max() >= len(features)):
        raise ValueError(f"given must hold positions of candidates, from 0 to {len(features) - 1}.")
    if gp is None and (goal == "map" or np.ptp(features, axis=0).max() > 1 + 1e-9):
        raise ValueError("Give a gp. One is fitted only to optimise over candidates scaled to the unit cube.")
    mean = None if gp is None or gp.mean is None else sign * float(gp.mean)
    setup, best = (
        Setup(features, None if gp is None else _prior(gp), mean, repeats),
        None if optimum is None else sign * optimum,
    )
    noise = number("noise_sd", noise_sd, least=0)
    return Case(setup, sign * values, noise, starts.astype(int), goal=goal, optimum=best)


def _prior(gp: GP) -> Prior:
    if gp.kernel is None:
        raise ValueError("gp needs a kernel.")
    length, variance, sd = (number(name, getattr(gp, name)) for name in ("lengthscale", "variance", "noise_sd"))
    return Prior.shared(gp.kernel, length, variance, sd**2)


def random_fields(candidates: np.ndarray, gp: GP, streams: Streams, count: int) -> np.ndarray:
    """Draws from `gp` with mean zero, one in each row."""
    covariance = _prior(gp).covariance(candidates, candidates)[0]
    draws = streams.normal(_FIELD_STREAM, range(count), len(candidates))
    return (draws @ np.linalg.cholesky(covariance).T).round(10)


def polymer() -> Case:
    """P1, as its notebook builds it."""
    gp = GP("rbf", 0.3, 16.0, 3.2)
    return problem(GRID, polymer_yield(*GRID.T), 3.2, gp=gp, given=CORNERS, repeats=True, optimum=88.0)


def dose_finding(noise_sd: float = 0.18) -> Case:
    """P2, likewise."""
    gp = GP("rbf", 1.5, 0.9, noise_sd, 0.0)
    return problem(DOSES, net_benefit(DOSES), noise_sd, gp=gp, given=[0, 8, 22, 32], repeats=True)


def spatial_field(streams: Streams, replicates: int) -> Case:
    """P3, likewise, with a fresh field for each replicate."""
    gp = GP("matern32", 0.35, 1.0, 0.2, 0.0)
    return problem(GRID, random_fields(GRID, gp, streams, replicates), 0.2, gp=gp, given=CORNERS, goal="map")
