"""Problems on which `auto` was designed and is ablated. None of them is in the comparison with peers."""

from functools import partial
from itertools import pairwise

import numpy as np

from almab._space.factors import Choice, Factor, Integer, Real
from almab.paper.problems.synthetic import Problem, box


def _camel(a: float, b: float) -> float:
    return -((4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2)


def _goldstein_price(a: float, b: float) -> float:
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    return -first * (30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2))


def _styblinski_tang(*x: float) -> float:
    return -sum(v**4 - 16 * v**2 + 5 * v for v in x) / 2


def _rosenbrock(*x: float) -> float:
    return -sum(100 * (b - a**2) ** 2 + (1 - a) ** 2 for a, b in pairwise(x))


def _levy(*x: float) -> float:
    w = 1 + (np.array(x) - 1) / 4
    middle = ((w[:-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2)).sum()
    return -(np.sin(np.pi * w[0]) ** 2 + middle + (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2))


def _cusp(a: float, b: float, c: float, *inert: float) -> float:
    return -(abs(a - 0.31) + 2 * abs(b - 0.77) + 0.5 * abs(c - 0.2)) + 0.03 * (np.cos(25 * (a - 0.31)) - 1)


def _hills(centres: np.ndarray, sharpness: np.ndarray, *x: float) -> float:
    heights = 0.75 ** np.arange(len(centres))
    return (heights * np.exp(-(sharpness * (np.array(x) - centres) ** 2).sum(1))).max()


def _training(rate: float, layers: int, activation: str, dropout: float) -> float:
    offset, best_rate = {"a": (0.0, -2.5), "b": (0.15, -1.5), "c": (0.3, -3.5), "d": (0.1, -3.0)}[activation]
    return -(
        offset + np.log1p((np.log10(rate) - best_rate) ** 2) + 0.05 * (layers - 3) ** 2 + (dropout - 0.2) ** 2
    )


def _recipes(first: partial[float], second: partial[float], recipe: str, *x: float) -> float:
    return {"a": first(*x), "b": 0.85 * second(*x), "c": 0.7 * first(*x[::-1]), "d": 0.9 * second(*x[::-1])}[
        recipe
    ]


def _suppliers(supplier: str, *x: float) -> float:
    """Options that shift one surface, where those of `_recipes` have nothing in common."""
    height, *shift = {
        "a": (0.8, 0, 0.1, 0),
        "b": (0.92, -0.15, 0, 0.1),
        "c": (1, 0.1, -0.15, -0.1),
        "d": (0.6, 0, 0, 0.2),
    }[supplier]
    return float(height / (1 + (np.array(x) - [0.35, 0.6, 0.5] - shift) ** 2 @ [9, 5, 3]))


def _seeded_hills(seed: int, factors: int, hills: int) -> partial[float]:
    rng = np.random.default_rng(seed)
    return partial(
        _hills, rng.uniform(0.1, 0.9, (hills, factors)), rng.uniform(2, 30, (hills, factors)) / factors * 2
    )


def _seeded_options(seed: int) -> Problem:
    """A hill per option, each of its own height and near the others, less a penalty on a whole number."""
    rng = np.random.default_rng(seed)
    options, factors, best_count = int(rng.integers(2, 6)), int(rng.integers(2, 4)), rng.integers(7)
    heights = rng.permutation([1, *rng.uniform(0.6, 0.95, options - 1)])
    centres = (rng.uniform(0.25, 0.75, factors) + rng.normal(0, 0.15, (options, factors))).clip(0.03, 0.97)
    sharpness = rng.uniform(2, 15, factors)

    def truth(option: int, count: int, *x: float) -> float:
        return heights[option] * np.exp(-((x - centres[option]) ** 2) @ sharpness) - (count - best_count) ** 2 / 80

    space = {"option": Choice(list(range(options))), "count": Integer(0, 6), **box(*[(0, 1)] * factors)}
    return Problem(space, truth, 1.0, 40)


def _on_levels(response: partial[float], steps: int, *levels: int) -> float:
    return response(*(level / steps for level in levels))


def _noisy_grid(seed: int, factors: int, steps: int, noise_sd: float, budget: int) -> Problem:
    space: dict[str, Factor] = {f"x{index}": Integer(0, steps) for index in range(factors)}
    truth = partial(_on_levels, _seeded_hills(seed, factors, 1), steps)
    return Problem(
        space, truth, max(truth(*point) for point in np.ndindex(*[steps + 1] * factors)), budget, noise_sd
    )


def development_problems() -> dict[str, Problem]:
    training: dict[str, Factor] = {
        "rate": Real(1e-5, 1, log=True),
        "layers": Integer(1, 8),
        "activation": Choice(["a", "b", "c", "d"]),
        "dropout": Real(0, 0.8),
    }
    recipes = partial(_recipes, _seeded_hills(5, 2, 1), _seeded_hills(6, 2, 1))
    return {
        "Camel": Problem(box((-3, 3), (-2, 2)), _camel, 1.0316284535, 40),
        "Goldstein-Price": Problem(box((-2, 2), (-2, 2)), _goldstein_price, -3.0, 40),
        "Styblinski-Tang-3": Problem(box(*[(-5, 5)] * 3), _styblinski_tang, 3 * 39.1661657, 50),
        "Rosenbrock-3": Problem(box(*[(-2, 2)] * 3), _rosenbrock, 0.0, 50),
        "Levy-3": Problem(box(*[(-10, 10)] * 3), _levy, 0.0, 50),
        "Cusp, 3 of 7 active": Problem(box(*[(0, 1)] * 7), _cusp, 0.0, 50),
        "Hills-5": Problem(box(*[(0, 1)] * 5), _seeded_hills(1, 5, 3), 1.0, 60),
        "Training": Problem(training, _training, 0.0, 40),
        "Recipes": Problem({"recipe": Choice(list("abcd")), **box((0, 1), (0, 1))}, recipes, 1.0, 45),
        "Suppliers": Problem({"supplier": Choice(list("abcd")), **box(*[(0, 1)] * 3)}, _suppliers, 1.0, 40),
        **{f"Options-{seed}": _seeded_options(seed) for seed in range(4)},
        "Noisy hills-3": Problem(box(*[(0, 1)] * 3), _seeded_hills(2, 3, 2), 1.0, 45, 0.07),
        "Noisy camel": Problem(box((-2, 2), (-1, 1)), _camel, 1.0316284535, 40, 0.3),
        "Noisy grid-2": _noisy_grid(3, 2, 9, 0.15, 24),
        "Noisy grid-1": _noisy_grid(4, 1, 24, 0.25, 30),
    }
