"""Tell an optimiser of a factorial's levels, rather than of ranges in which it would search between them."""

from dataclasses import replace

import numpy as np

from almab._optimiser.space.factors.kinds import Choice, Factor, Integer
from almab._optimiser.space.space import Params
from almab.paper.methods.stepwise import Maker
from almab.paper.problems.definitions import ROW, Task


class OnLevels:
    """An optimiser that chooses each numeric factor by the position of its level. `levels` counts those."""

    def __init__(self, make: Maker, levels: tuple[int, ...], task: Task, seed: int) -> None:
        self._levels = levels
        self._space: dict[str, Factor] = {
            name: factor if isinstance(factor, Choice) else Integer(0, count - 1)
            for (name, factor), count in zip(task.space.items(), levels, strict=True)
        }
        self._optimiser = make(replace(task, space=self._space), seed)

    def _as_row(self, params: Params) -> Params:
        positions = [
            factor.options.index(params[name]) if isinstance(factor, Choice) else params[name]
            for name, factor in self._space.items()
        ]
        return {ROW: int(np.ravel_multi_index(positions, self._levels))}

    def add(self, params: Params, value: float) -> None:
        raise ValueError("A factorial that is searched by its levels can have no runs given at the start.")

    def ask(self) -> tuple[Params, float]:
        params, fidelity = self._optimiser.ask()
        return self._as_row(params), fidelity

    def tell(self, id: int, value: float) -> None:
        self._optimiser.tell(id, value)

    def recommend(self) -> Params:
        return self._as_row(self._optimiser.recommend())
