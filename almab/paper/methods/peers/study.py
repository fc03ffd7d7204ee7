"""A real `Study`, and random search, as optimisers for `stepwise.drive`."""

from typing import Any

import numpy as np

from almab._optimiser.space.space import Params, Space
from almab._optimiser.study.study import Study
from almab.core.errors import collecting_notices
from almab.paper.problems.definitions import Task


class StudyPeer:
    """A study of the task. `options` are arguments of `Study`, and a `space` among them replaces the task's."""

    def __init__(self, task: Task, seed: int, **options: Any) -> None:
        space = options.pop("space", task.space)
        self.study = Study(space, workers=task.workers, seed=seed, **options)
        self._ids: list[int] = []

    def add(self, params: Params, value: float) -> None:
        self.study.add(params, value)

    def ask(self) -> tuple[Params, float]:
        trial = self.study.ask()
        self._ids.append(trial.id)
        return trial.params, 1.0

    def tell(self, id: int, value: float) -> None:
        self.study.tell(self._ids[id], value)

    def recommend(self) -> Params:
        # A notice of suspected outliers is of no use where the results are simulated.
        with collecting_notices():
            return self.study.recommend().params


class RandomPeer:
    """Random search, which recommends the setting with the best reading."""

    def __init__(self, task: Task, seed: int) -> None:
        self._space = Space(task.space)
        self._rng = np.random.default_rng(seed)
        self._asked: list[Params] = []
        self._results: list[tuple[float, Params]] = []

    def add(self, params: Params, value: float) -> None:
        self._results.append((value, params))

    def ask(self) -> tuple[Params, float]:
        uniform = self._rng.random((1, len(self._space.names)))
        params = self._space.params(self._space.draw(uniform)[0])
        self._asked.append(params)
        return params, 1.0

    def tell(self, id: int, value: float) -> None:
        self.add(self._asked[id], value)

    def recommend(self) -> Params:
        _, params = max(self._results, key=lambda result: result[0])
        return params
