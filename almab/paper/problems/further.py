"""Three further problems for the comparison with peers. Only the tables from Summit are held out."""

import numpy as np

from almab._space.factors import Choice, Factor, Integer, Real
from almab.paper.problems.synthetic import Problem, box


def _beale(a: float, b: float) -> float:
    return -sum((level - a + a * b**power) ** 2 for power, level in enumerate((1.5, 2.25, 2.625), 1))


def _alpine(a: float, b: float) -> float:
    return np.sqrt(a * b) * np.sin(a) * np.sin(b)


def _fermenter(strain: str, feeds: int, acidity: float, sugar: float) -> float:
    """A made-up titre: growth saturates with sugar and is then inhibited, and each strain likes its own pH."""
    vigour, best_acidity = {"A": (0.85, 5.0), "B": (0.7, 6.0), "C": (1.0, 6.8), "D": (0.9, 7.4)}[strain]
    growth = 2 * sugar / (10 + sugar + sugar**2 / 40)  # 1 at its peak, a sugar of 20
    return 50 * vigour * growth * (feeds / 3) * np.exp(1 - feeds / 3) / np.cosh(acidity - best_acidity)


def further_problems() -> dict[str, Problem]:
    fermenter: dict[str, Factor] = {
        "strain": Choice(list("ABCD")),
        "feeds": Integer(1, 8),
        "acidity": Real(4, 8),
        "sugar": Real(1, 200, log=True),
    }
    return {
        "Beale": Problem(box((-4.5, 4.5), (-4.5, 4.5)), _beale, 0.0, 40),
        "Noisy Alpine-2": Problem(box((0, 10), (0, 10)), _alpine, 7.88560073, 40, 0.4),
        "Mixed fermenter": Problem(fermenter, _fermenter, 50.0, 40),
    }
