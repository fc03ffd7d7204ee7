"""Hundreds of runs on a continuous function: BBOB, and least-squares calibrations of small models.

The score is the share of 51 targets that the best run has reached, from 100 down to 1e-8 above the optimum.
It needs the `scoreboard` extra.
"""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from unittest.mock import patch

import numpy as np
from scipy.optimize import least_squares, minimize

import almab
from almab._optimiser.auto.locality import Locality
from almab.paper.figures.style import AUTO

COBYQA, LQ_CMA, CMA = "COBYQA", "lq-CMA-ES", "CMA-ES"
NO_REGION = "auto without its region"
TARGETS = np.logspace(2, -8, 51)
CHECKPOINTS = (100, 200, 400)
BOUND = 5.0  # every factor ranges this far either side of 0

Excess = Callable[[np.ndarray], float]  # how far a point's value lies above the optimum
Curve = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from times and constants to a model's predictions


@dataclass(frozen=True)
class LongRun:
    """`instance(seed)` makes the function. A method that can do so keeps `pending` runs going at once."""

    instance: Callable[[int], Excess]
    factors: int
    pending: int = 4
    budget: int = 400
    noise: float = 0.0  # the standard deviation of a reading's logarithm


def _bbob_instance(function: int, factors: int, seed: int) -> Excess:
    import ioh

    problem = ioh.get_problem(function, instance=seed + 1, dimension=factors)
    return lambda x: problem(x) - problem.optimum.y


def bbob(factors: int, pending: int = 4, noise: float = 0.0, budget: int = 400) -> dict[str, LongRun]:
    return {
        f"f{function}": LongRun(partial(_bbob_instance, function, factors), factors, pending, budget, noise)
        for function in range(1, 25)
    }


def _two_compartments(time: np.ndarray, constants: np.ndarray) -> np.ndarray:
    fast, slow, fast_rate, slow_rate = constants
    return fast * np.exp(-8 * fast_rate * time) + slow * np.exp(-slow_rate * time)


def _dose_response(dose: np.ndarray, constants: np.ndarray) -> np.ndarray:
    floor, rise, midpoint, steepness = constants
    return floor + 3 * rise / (1 + (midpoint / dose) ** steepness)


def _reaction_chain(time: np.ndarray, constants: np.ndarray) -> np.ndarray:
    """The intermediate of two first-order steps at two temperatures, over a baseline."""
    start, first, second, speed_up, baseline = constants
    rate = np.resize([1, 1 + speed_up], len(time))
    return baseline + 4 * start * np.exp(-second * rate * time) * (1 - np.exp(-3 * first * rate * time))


def _damped_spring(time: np.ndarray, constants: np.ndarray) -> np.ndarray:
    size, damping, frequency, phase, offset, drift = constants
    return 2 * size * np.exp(-damping * time / 2) * np.cos(frequency * time + phase) + offset + drift * time / 4


def _calibration_instance(curve: Curve, constants: int, seed: int) -> Excess:
    """The sum of squared residuals from made-up measurements. Each constant ranges over two decades."""
    rng = np.random.default_rng(seed)
    times = np.linspace(0.1, 4, 24)
    truth = rng.uniform(-2, 2, constants)

    def predicted(x: np.ndarray) -> np.ndarray:
        return curve(times, 10 ** (x / BOUND))

    measured = predicted(truth) + rng.normal(0, 0.03, len(times))
    least = 2 * least_squares(lambda x: predicted(x) - measured, truth, bounds=(-BOUND, BOUND), ftol=1e-14).cost
    return lambda x: float(((predicted(x) - measured) ** 2).sum() - least)


def calibrations() -> dict[str, LongRun]:
    curves = {
        "Two compartments": (_two_compartments, 4),
        "Dose and response": (_dose_response, 4),
        "Reaction chain": (_reaction_chain, 5),
        "Damped spring": (_damped_spring, 6),
    }
    return {
        name: LongRun(partial(_calibration_instance, curve, constants), constants, budget=200)
        for name, (curve, constants) in curves.items()
    }


class _BudgetSpent(Exception):
    """Stops a peer in the middle of a step."""


def _by_auto(evaluate: Excess, run: LongRun, seed: int) -> np.ndarray:
    """Results come back in the order of asking. Return the recommendation."""
    space = {f"x{index}": almab.Real(-BOUND, BOUND) for index in range(run.factors)}
    study = almab.Study(space, "minimize", workers=run.pending, seed=seed)
    running: deque = deque()
    for finished in range(run.budget):
        while len(running) < min(run.pending, run.budget - finished):
            running.append(study.ask())
        trial = running.popleft()
        study.tell(trial.id, evaluate(np.array(list(trial.params.values()))))
    return np.array(list(study.recommend().params.values()))


def _by_peer(evaluate: Excess, run: LongRun, method: str, seed: int) -> None:
    """Restart from a random point whenever the peer ends. Only plain CMA-ES has several runs going at once."""
    import cma

    rng = np.random.default_rng(seed)
    while True:
        start = rng.uniform(1 - BOUND, BOUND - 1, run.factors)
        options = {"bounds": [-BOUND, BOUND], "verbose": -9, "seed": int(rng.integers(1, 2**31))}
        if method == COBYQA:
            radii = {"initial_tr_radius": 2, "final_tr_radius": 1e-9}
            minimize(evaluate, start, method="COBYQA", bounds=[(-BOUND, BOUND)] * run.factors, options=radii)
        elif method == LQ_CMA:
            cma.fmin_lq_surr2(evaluate, start, 2, options)
        else:
            cma.fmin2(evaluate, start, 2, options | {"popsize": run.pending})


def scores(run: LongRun, method: str, seed: int) -> dict[str, float]:
    """The share of targets at each checkpoint, and for `auto` that which its recommendation reaches."""
    excess = run.instance(seed)
    rng = np.random.default_rng([seed, 24])
    history: list[float] = []

    def evaluate(x: np.ndarray) -> float:
        if len(history) == run.budget:
            raise _BudgetSpent
        history.append(excess(np.asarray(x)))
        # The added 1 keeps a method from gaining by an optimum of exactly 0.
        return (1 + history[-1]) * float(np.exp(run.noise * rng.normal()))

    found = {}
    if method == AUTO:
        found["recommended"] = (excess(_by_auto(evaluate, run, seed)) <= TARGETS).mean()
    elif method == NO_REGION:
        with patch.object(Locality, "of", return_value=None):
            _by_auto(evaluate, run, seed)
    else:
        with suppress(_BudgetSpent):
            _by_peer(evaluate, run, method, seed)
    checkpoints = [count for count in CHECKPOINTS if count <= run.budget]
    return {f"{count} runs": (min(history[:count]) <= TARGETS).mean() for count in checkpoints} | found
