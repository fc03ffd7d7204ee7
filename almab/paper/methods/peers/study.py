"""A live `Study`, and random search, as stepwise optimisers."""

import warnings
from typing import Any

import numpy as np

from almab._errors import Notice
from almab._space.space import Params, Space
from almab._study.study import Study
from almab.paper.problems.definitions import Task


class StudyPeer:
    """`options` are those of `Study`."""

    def __init__(self, task: Task, seed: int, **options: Any) -> None:
        self.study = Study(options.pop("space", task.space), workers=task.workers, seed=seed, **options)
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
        with warnings.catch_warnings(action="ignore", category=Notice):  # of suspects among simulated results
            return self.study.recommend().params


class RandomPeer:
    def __init__(self, task: Task, seed: int) -> None:
        self._space, self._rng = Space(task.space), np.random.default_rng(seed)
        self._asked: list[Params] = []
        self._results: list[tuple[float, Params]] = []

    def add(self, params: Params, value: float) -> None:
        self._results.append((value, params))

    def ask(self) -> tuple[Params, float]:
        self._asked.append(self._space.params(self._space.draw(self._rng.random((1, len(self._space.names))))[0]))
        return self._asked[-1], 1.0

    def tell(self, id: int, value: float) -> None:
        self.add(self._asked[id], value)

    def recommend(self) -> Params:
        return max(self._results, key=lambda result: result[0])[1]
