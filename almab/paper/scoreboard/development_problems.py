"""The test problems on which `auto` was designed, and on which its parts are switched off in turn.

None of them is in the comparison with other optimisers. All are maximised.
"""

from functools import partial
from itertools import pairwise, product

import numpy as np

from almab._optimiser.space.factors.kinds import Choice, Factor, Integer, Real
from almab.paper.scoreboard.synthetic_problems import Problem, box, cube


def _camel(a: float, b: float) -> float:
    return -((4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2)


def _goldstein_price(a: float, b: float) -> float:
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    second = 30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2)
    return -first * second


def _styblinski_tang(*x: float) -> float:
    return -sum(v**4 - 16 * v**2 + 5 * v for v in x) / 2


def _rosenbrock(*x: float) -> float:
    return -sum(100 * (b - a**2) ** 2 + (1 - a) ** 2 for a, b in pairwise(x))


def _levy(*x: float) -> float:
    w = 1 + (np.array(x) - 1) / 4
    first = np.sin(np.pi * w[0]) ** 2
    middle = ((w[:-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2)).sum()
    last = (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)
    return -(first + middle + last)


def _cusp(a: float, b: float, c: float, *inert: float) -> float:
    """Return a sharp peak with ripples, on which only three of the factors have any effect."""
    distance = abs(a - 0.31) + 2 * abs(b - 0.77) + 0.5 * abs(c - 0.2)
    ripples = 0.03 * (np.cos(25 * (a - 0.31)) - 1)
    return -distance + ripples


def _hills(centres: np.ndarray, sharpness: np.ndarray, *x: float) -> float:
    """Return the highest of several Gaussian hills, each three quarters as tall as the one before."""
    heights = 0.75 ** np.arange(len(centres))
    distances = (sharpness * (np.array(x) - centres) ** 2).sum(axis=1)
    return (heights * np.exp(-distances)).max()


def _training(rate: float, layers: int, activation: str, dropout: float) -> float:
    """Return a made-up training loss, negated, whose best learning rate depends on the activation."""
    offset, best_log_rate = {"a": (0.0, -2.5), "b": (0.15, -1.5), "c": (0.3, -3.5), "d": (0.1, -3.0)}[activation]
    from_rate = np.log1p((np.log10(rate) - best_log_rate) ** 2)
    loss = offset + from_rate + 0.05 * (layers - 3) ** 2 + (dropout - 0.2) ** 2
    return -loss


def _recipes(first: partial[float], second: partial[float], recipe: str, *x: float) -> float:
    """Give each of four options a surface that has nothing in common with the others."""
    swapped = x[::-1]
    values = {"a": first(*x), "b": 0.85 * second(*x), "c": 0.7 * first(*swapped), "d": 0.9 * second(*swapped)}
    return values[recipe]


def _suppliers(supplier: str, *x: float) -> float:
    """Give four options the same surface, which each of them scales and shifts a little."""
    height, shift = {
        "a": (0.8, [0, 0.1, 0]),
        "b": (0.92, [-0.15, 0, 0.1]),
        "c": (1, [0.1, -0.15, -0.1]),
        "d": (0.6, [0, 0, 0.2]),
    }[supplier]
    offsets = np.array(x) - [0.35, 0.6, 0.5] - np.array(shift)
    return float(height / (1 + offsets**2 @ [9, 5, 3]))


def _random_hills(seed: int, factors: int, hills: int) -> partial[float]:
    rng = np.random.default_rng(seed)
    centres = rng.uniform(0.1, 0.9, (hills, factors))
    sharpness = rng.uniform(2, 30, (hills, factors)) / factors * 2
    return partial(_hills, centres, sharpness)


def _random_options(seed: int) -> Problem:
    """Give each option a hill of its own height, near the others, and subtract a penalty on a whole number."""
    rng = np.random.default_rng(seed)
    options = int(rng.integers(2, 6))
    factors = int(rng.integers(2, 4))
    best_count = rng.integers(7)
    heights = rng.permutation([1, *rng.uniform(0.6, 0.95, options - 1)])
    common_centre = rng.uniform(0.25, 0.75, factors)
    centres = (common_centre + rng.normal(0, 0.15, (options, factors))).clip(0.03, 0.97)
    sharpness = rng.uniform(2, 15, factors)

    def truth(option: int, count: int, *x: float) -> float:
        hill = heights[option] * np.exp(-((x - centres[option]) ** 2) @ sharpness)
        return hill - (count - best_count) ** 2 / 80

    space = {"option": Choice(list(range(options))), "count": Integer(0, 6), **cube(factors)}
    return Problem(space, truth, optimum=1.0, budget=40)


def _on_levels(response: partial[float], steps: int, *levels: int) -> float:
    return response(*(level / steps for level in levels))


def _noisy_grid(seed: int, factors: int, steps: int, noise_sd: float, budget: int) -> Problem:
    """Put one random hill on a grid of whole numbers from 0 to `steps`."""
    space: dict[str, Factor] = {f"x{index}": Integer(0, steps) for index in range(factors)}
    truth = partial(_on_levels, _random_hills(seed, factors, hills=1), steps)
    optimum = max(truth(*point) for point in product(range(steps + 1), repeat=factors))
    return Problem(space, truth, optimum, budget, noise_sd)


def development_problems() -> dict[str, Problem]:
    """Make all the problems, by name."""
    training: dict[str, Factor] = {
        "rate": Real(1e-5, 1, log=True),
        "layers": Integer(1, 8),
        "activation": Choice(["a", "b", "c", "d"]),
        "dropout": Real(0, 0.8),
    }
    letters = Choice(["a", "b", "c", "d"])
    recipes = partial(_recipes, _random_hills(5, factors=2, hills=1), _random_hills(6, factors=2, hills=1))
    hills_in_3 = _random_hills(2, factors=3, hills=2)
    hills_in_5 = _random_hills(1, factors=5, hills=3)
    camel_optimum = 1.0316284535
    return {
        "Camel": Problem(box((-3, 3), (-2, 2)), _camel, camel_optimum, budget=40),
        "Goldstein-Price": Problem(cube(2, -2, 2), _goldstein_price, optimum=-3.0, budget=40),
        "Styblinski-Tang-3": Problem(cube(3, -5, 5), _styblinski_tang, optimum=3 * 39.1661657, budget=50),
        "Rosenbrock-3": Problem(cube(3, -2, 2), _rosenbrock, optimum=0.0, budget=50),
        "Levy-3": Problem(cube(3, -10, 10), _levy, optimum=0.0, budget=50),
        "Cusp, 3 of 7 active": Problem(cube(7), _cusp, optimum=0.0, budget=50),
        "Hills-5": Problem(cube(5), hills_in_5, optimum=1.0, budget=60),
        "Training": Problem(training, _training, optimum=0.0, budget=40),
        "Recipes": Problem({"recipe": letters, **cube(2)}, recipes, optimum=1.0, budget=45),
        "Suppliers": Problem({"supplier": letters, **cube(3)}, _suppliers, optimum=1.0, budget=40),
        **{f"Options-{seed}": _random_options(seed) for seed in range(4)},
        "Noisy hills-3": Problem(cube(3), hills_in_3, optimum=1.0, budget=45, noise_sd=0.07),
        "Noisy camel": Problem(box((-2, 2), (-1, 1)), _camel, camel_optimum, budget=40, noise_sd=0.3),
        "Noisy grid-2": _noisy_grid(seed=3, factors=2, steps=9, noise_sd=0.15, budget=24),
        "Noisy grid-1": _noisy_grid(seed=4, factors=1, steps=24, noise_sd=0.25, budget=30),
    }
