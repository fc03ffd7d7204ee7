"""Eight of the test problems on which almab is compared with other optimisers.

All are maximised, so the standard test functions appear here negated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.optimize import minimize

from almab._optimiser.space.factors.kinds import Choice, Factor, Integer, Real
from almab._optimiser.space.space import Params, Space
from almab.paper.problems.cases import STARTING_DOSES
from almab.paper.problems.datasets import data_file
from almab.paper.problems.definitions import Task
from almab.paper.problems.surfaces import net_benefit, polymer_yield

_RANDOM_SETTINGS = 1001  # The number is odd, so that their median is the regret of one of them.


@dataclass(frozen=True)
class Problem:
    """A formula over named factors. `truth` takes the factors' values in the order of `space`."""

    space: dict[str, Factor]
    truth: Callable[..., float]
    optimum: float
    budget: int
    noise_sd: float = 0.0
    given: tuple[Params, ...] = ()

    def task(self, workers: int) -> Task:
        """Describe the problem to an optimiser."""
        return Task(self.space, self.budget, workers, self.given)

    def value(self, params: Params) -> float:
        """Return the true value of a setting."""
        return float(self.truth(*(params[name] for name in self.space)))

    def regret(self, params: Params) -> float:
        """Return how far a setting falls short of the optimum, which is known only to some digits."""
        return max(self.optimum - self.value(params), 0.0)

    @cached_property
    def median_regret(self) -> float:
        """The median regret of a random setting. In this unit, regrets can be averaged over problems."""
        space = Space(self.space)
        uniform = np.random.default_rng(0).random((_RANDOM_SETTINGS, len(self.space)))
        settings = space.all_params(space.draw(uniform))
        return float(np.median([self.regret(params) for params in settings]))

    def measure(self, params: Params, fidelity: float, noise: float, duration: float) -> tuple[float, float]:
        """Simulate one evaluation. This is a `stepwise.Measure`."""
        return self.value(params) + self.noise_sd * noise, duration


def box(*bounds: tuple[float, float]) -> dict[str, Factor]:
    """Make real factors x1, x2 and so on, from the low and high end of each."""
    return {f"x{index}": Real(low, high) for index, (low, high) in enumerate(bounds, start=1)}


def cube(factors: int, low: float = 0, high: float = 1) -> dict[str, Factor]:
    """Make real factors that all have the same range."""
    return box(*[(low, high)] * factors)


def _polymer(temperature: int, catalyst: int) -> float:
    """Return the yield of P1 at levels from 0 to 7 of its grid."""
    return polymer_yield(temperature / 7, catalyst / 7)


def _dose(level: int) -> float:
    """Return the net benefit of P2, whose levels are a quarter of a dose apart."""
    return net_benefit(level / 4)


def branin(a: Any, b: Any) -> Any:
    """Return the negated Branin function."""
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return -(valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10)


# For 3 and for 6 factors, these are the standard sharpnesses of the four peaks, and their centres times 10,000.
_HARTMANN = {
    3: (
        [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
        [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
    ),
    6: (
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ],
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ],
    ),
}


def _hartmann(*x: float) -> float:
    sharpness, centres = map(np.array, _HARTMANN[len(x)])
    heights = np.array([1, 1.2, 3, 3.2])
    offsets = np.array(x) - centres / 1e4
    return heights @ np.exp(-(sharpness * offsets**2).sum(axis=1))


def _ackley(*x: float) -> float:
    point = np.array(x)
    funnel = 20 * np.exp(-0.2 * np.sqrt(np.mean(point**2)))
    ripples = np.exp(np.mean(np.cos(2 * np.pi * point)))
    return funnel + ripples - 20 - np.e


def _reactor(temperature: float, loading: float, stages: int, solvent: str) -> float:
    """Return a made-up yield, whose best temperature depends on the solvent."""
    height, best_temperature = {"water": (70, 195), "ethanol": (90, 222), "toluene": (82, 208)}[solvent]
    distance = ((temperature - best_temperature) / 25) ** 2 + (np.log10(loading / 0.02) / 1.2) ** 2
    return height * np.exp(-distance) - 1.5 * (stages - 4) ** 2


def _smooth_drag(cambers: np.ndarray, thicknesses: np.ndarray, drag: np.ndarray, *point: float) -> float:
    return -float(RectBivariateSpline(cambers, thicknesses, drag).ev(*point))


def _airfoil() -> Problem:
    """Make C2 continuous, with a spline through its table of drag."""
    table = np.loadtxt(data_file("airfoil.csv"), delimiter=",", skiprows=1)
    settings = table[:, :2]
    drag = table[:, 2]
    cambers = np.unique(settings[:, 0])
    thicknesses = np.unique(settings[:, 1])
    truth = partial(_smooth_drag, cambers, thicknesses, drag.reshape(len(cambers), -1))

    tolerances = {"xatol": 1e-9, "fatol": 1e-14}
    least_drag = minimize(lambda x: -truth(*x), settings[drag.argmin()], method="Nelder-Mead", options=tolerances)
    space: dict[str, Factor] = {"camber": Real(0.01, 0.10), "thickness": Real(0.05, 0.20)}
    return Problem(space, truth, optimum=-round(least_drag.fun, 12), budget=50)


def problems() -> dict[str, Problem]:
    """Make the eight problems. In P1 and P2 regret counts from the best grid point, so a right answer has none."""
    corners = tuple({"temperature": a, "catalyst": b} for a in (0, 7) for b in (0, 7))
    doses = tuple({"level": level} for level in STARTING_DOSES)
    reactor: dict[str, Factor] = {
        "temperature": Real(180, 240),
        "loading": Real(1e-4, 1, log=True),
        "stages": Integer(1, 6),
        "solvent": Choice(["water", "ethanol", "toluene"]),
    }
    grid: dict[str, Factor] = {"temperature": Integer(0, 7), "catalyst": Integer(0, 7)}
    levels: dict[str, Factor] = {"level": Integer(0, 32)}
    return {
        "P1": Problem(grid, _polymer, optimum=float(_polymer(3, 4)), budget=20, noise_sd=3.2, given=corners),
        "P2": Problem(levels, _dose, optimum=float(_dose(14)), budget=44, noise_sd=0.18, given=doses),
        "Branin": Problem(box((-5, 10), (0, 15)), branin, optimum=-5 / (4 * np.pi), budget=40),
        "Hartmann-6": Problem(cube(6), _hartmann, optimum=3.32236801, budget=60),
        "Noisy Hartmann-3": Problem(cube(3), _hartmann, optimum=3.86277979, budget=50, noise_sd=0.25),
        "Off-centre Ackley-3": Problem(box((-3, 7), (-8, 2), (-2.5, 7.5)), _ackley, optimum=0.0, budget=50),
        "Mixed reactor": Problem(reactor, _reactor, optimum=90.0, budget=40),
        "C2": _airfoil(),
    }
