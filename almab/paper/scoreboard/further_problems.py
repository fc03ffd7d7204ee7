"""Three further test problems for the comparison with other optimisers.

They are not held out from the design of `auto`. Only the tables from Summit are.
"""

import numpy as np

from almab._optimiser.space.factors.kinds import Choice, Factor, Integer, Real
from almab.paper.scoreboard.synthetic_problems import Problem, cube


def _beale(a: float, b: float) -> float:
    residuals = [1.5 - a + a * b, 2.25 - a + a * b**2, 2.625 - a + a * b**3]
    return -sum(residual**2 for residual in residuals)


def _alpine(a: float, b: float) -> float:
    return np.sqrt(a * b) * np.sin(a) * np.sin(b)


def _fermenter(strain: str, feeds: int, acidity: float, sugar: float) -> float:
    """Return a made-up titre. Sugar first feeds growth and then inhibits it, and each strain has its best pH."""
    vigour, best_acidity = {"A": (0.85, 5.0), "B": (0.7, 6.0), "C": (1.0, 6.8), "D": (0.9, 7.4)}[strain]
    growth = 2 * sugar / (10 + sugar + sugar**2 / 40)  # This peaks at 1, when the sugar is 20.
    return 50 * vigour * growth * (feeds / 3) * np.exp(1 - feeds / 3) / np.cosh(acidity - best_acidity)


def further_problems() -> dict[str, Problem]:
    """Make the three problems."""
    fermenter: dict[str, Factor] = {
        "strain": Choice(list("ABCD")),
        "feeds": Integer(1, 8),
        "acidity": Real(4, 8),
        "sugar": Real(1, 200, log=True),
    }
    return {
        "Beale": Problem(cube(2, -4.5, 4.5), _beale, optimum=0.0, budget=40),
        "Noisy Alpine-2": Problem(cube(2, 0, 10), _alpine, optimum=7.88560073, budget=40, noise_sd=0.4),
        "Mixed fermenter": Problem(fermenter, _fermenter, optimum=50.0, budget=40),
    }
