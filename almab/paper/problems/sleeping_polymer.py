"""An objective for live runs. It stands alone so that workers start without importing the plotting code."""

import time
from dataclasses import dataclass

import numpy as np

from almab._space.space import Params
from almab.paper.problems.surfaces import polymer_yield


@dataclass(frozen=True)
class SleepingPolymer:
    """P1's surface, taking a log-normal time that the setting alone decides."""

    seconds: float
    spread: float = 0.5

    def outcome(self, params: Params) -> tuple[float, float]:
        rng = np.random.default_rng([round(1e6 * value) for value in params.values()])
        return polymer_yield(*params.values()), self.seconds * rng.lognormal(-(self.spread**2) / 2, self.spread)

    def __call__(self, params: Params) -> float:
        value, duration = self.outcome(params)
        time.sleep(duration)
        return value
