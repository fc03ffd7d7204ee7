"""Eight of the problems on which methods are compared with their peers. All are maximised."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.optimize import minimize

from almab._space.factors import Choice, Factor, Integer, Real
from almab._space.space import Params, Space
from almab.paper.problems.datasets import data_file
from almab.paper.problems.definitions import Task
from almab.paper.problems.surfaces import net_benefit, polymer_yield


@dataclass(frozen=True)
class Problem:
    """`truth` takes the factors' values in order."""

    space: dict[str, Factor]
    truth: Callable[..., float]
    optimum: float
    budget: int
    noise_sd: float = 0.0
    given: tuple[Params, ...] = ()

    def task(self, workers: int) -> Task:
        return Task(self.space, self.budget, workers, self.given)

    def value(self, params: Params) -> float:
        return float(self.truth(*(params[name] for name in self.space)))

    def regret(self, params: Params) -> float:
        return max(self.optimum - self.value(params), 0.0)

    @cached_property
    def median_regret(self) -> float:
        """Of a random setting: the unit in which problems can be averaged."""
        space = Space(self.space)
        settings = space.all_params(space.draw(np.random.default_rng(0).random((1001, len(self.space)))))
        return float(np.median([self.regret(params) for params in settings]))

    def measure(self, params: Params, fidelity: float, noise: float, duration: float) -> tuple[float, float]:
        return self.value(params) + self.noise_sd * noise, duration


def box(*bounds: tuple[float, float]) -> dict[str, Factor]:
    return {f"x{index}": Real(*pair) for index, pair in enumerate(bounds, 1)}


def _polymer(temperature: int, catalyst: int) -> float:
    return polymer_yield(temperature / 7, catalyst / 7)


def _dose(level: int) -> float:
    return net_benefit(level / 4)


def branin(a: Any, b: Any) -> Any:
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return -(valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10)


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
    return np.array([1, 1.2, 3, 3.2]) @ np.exp(-(sharpness * (np.array(x) - centres / 1e4) ** 2).sum(1))


def _ackley(*x: float) -> float:
    point = np.array(x)
    return 20 * np.exp(-0.2 * np.sqrt(np.mean(point**2))) + np.exp(np.mean(np.cos(2 * np.pi * point))) - 20 - np.e


def _reactor(temperature: float, loading: float, stages: int, solvent: str) -> float:
    """A made-up yield whose best temperature depends on the solvent."""
    height, best_temperature = {"water": (70, 195), "ethanol": (90, 222), "toluene": (82, 208)}[solvent]
    distance = ((temperature - best_temperature) / 25) ** 2 + (np.log10(loading / 0.02) / 1.2) ** 2
    return height * np.exp(-distance) - 1.5 * (stages - 4) ** 2


def _smooth_drag(cambers: np.ndarray, thicknesses: np.ndarray, drag: np.ndarray, *point: float) -> float:
    return -float(RectBivariateSpline(cambers, thicknesses, drag).ev(*point))


def _airfoil() -> Problem:
    table = np.loadtxt(data_file("airfoil.csv"), delimiter=",", skiprows=1)
    cambers, thicknesses = np.unique(table[:, 0]), np.unique(table[:, 1])
    truth = partial(_smooth_drag, cambers, thicknesses, table[:, 2].reshape(len(cambers), -1))
    start = table[table[:, 2].argmin(), :2]
    least = minimize(
        lambda x: -truth(*x), start, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-14}
    ).fun
    return Problem({"camber": Real(0.01, 0.10), "thickness": Real(0.05, 0.20)}, truth, -round(least, 12), 50)


def problems() -> dict[str, Problem]:
    """Regret in P1 and P2 counts from the best grid point, so a right answer has none."""
    corners = tuple({"temperature": a, "catalyst": b} for a in (0, 7) for b in (0, 7))
    doses = tuple({"level": level} for level in (0, 8, 22, 32))
    reactor: dict[str, Factor] = {
        "temperature": Real(180, 240),
        "loading": Real(1e-4, 1, log=True),
        "stages": Integer(1, 6),
        "solvent": Choice(["water", "ethanol", "toluene"]),
    }
    grid: dict[str, Factor] = {"temperature": Integer(0, 7), "catalyst": Integer(0, 7)}
    return {
        "P1": Problem(grid, _polymer, float(_polymer(3, 4)), 20, 3.2, corners),
        "P2": Problem({"level": Integer(0, 32)}, _dose, float(_dose(14)), 44, 0.18, doses),
        "Branin": Problem(box((-5, 10), (0, 15)), branin, -5 / (4 * np.pi), 40),
        "Hartmann-6": Problem(box(*[(0, 1)] * 6), _hartmann, 3.32236801, 60),
        "Noisy Hartmann-3": Problem(box(*[(0, 1)] * 3), _hartmann, 3.86277979, 50, 0.25),
        "Off-centre Ackley-3": Problem(box((-3, 7), (-8, 2), (-2.5, 7.5)), _ackley, 0.0, 50),
        "Mixed reactor": Problem(reactor, _reactor, 90.0, 40),
        "C2": _airfoil(),
    }
