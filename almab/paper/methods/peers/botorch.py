"""BoTorch's qLogNEI with its default model, refitted at every ask and told what is pending."""

import itertools
import math
import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import qmc

from almab._space.factors import Choice, Integer
from almab._space.space import Params
from almab.paper.problems.definitions import Task

_SEARCH = {"num_restarts": 10, "raw_samples": 512}


class BotorchPeer:
    """Starts with 2(d + 1) Sobol points, and recommends the optimum of the posterior mean.

    A point holds each numeric factor scaled to [0, 1], and each Choice as its option's position,
    which the model sees one-hot encoded.
    """

    def __init__(self, task: Task, seed: int) -> None:
        import torch

        torch.set_num_threads(1)
        torch.manual_seed(seed)
        self._space = task.space
        self._sobol = qmc.Sobol(len(task.space), seed=seed).random(64)
        self._done: list[tuple[list[float], float]] = []
        self._pending: dict[int, list[float]] = {}
        self._asked = 0
        self._categories: dict[int, list[float]] = {}
        self._steps: dict[int, list[float]] = {}
        for column, factor in enumerate(task.space.values()):
            if isinstance(factor, Choice):
                self._categories[column] = [float(n) for n in range(len(factor.options))]
            elif isinstance(factor, Integer):
                self._steps[column] = factor.to_unit(np.arange(factor.low, factor.high + 1)).tolist()

    def add(self, params: Params, value: float) -> None:
        self._done.append((self._point(params), value))

    def ask(self) -> tuple[Params, float]:
        from botorch.acquisition.logei import qLogNoisyExpectedImprovement

        if len(self._done) < 2 or len(self._done) + len(self._pending) < 2 * (len(self._space) + 1):
            drawn = [
                factor.draw(u) for factor, u in zip(self._space.values(), self._sobol[self._asked], strict=True)
            ]
            params = self._plain(drawn)
        else:
            with warnings.catch_warnings(action="ignore"):
                model, seen = self._fit()
                pending = self._tensor(list(self._pending.values())) if self._pending else None
                params = self._maximise(qLogNoisyExpectedImprovement(model, seen, X_pending=pending))
        self._pending[self._asked] = self._point(params)
        self._asked += 1
        return params, 1.0

    def tell(self, id: int, value: float) -> None:
        self._done.append((self._pending.pop(id), value))

    def recommend(self) -> Params:
        from botorch.acquisition import PosteriorMean

        with warnings.catch_warnings(action="ignore"):
            return self._maximise(PosteriorMean(self._fit()[0]))

    def _fit(self) -> tuple[Any, Any]:
        from botorch.exceptions import ModelFittingError
        from botorch.fit import fit_gpytorch_mll
        from botorch.models import SingleTaskGP
        from botorch.models.transforms.input import NumericToCategoricalEncoding
        from gpytorch.mlls import ExactMarginalLogLikelihood
        from torch.nn.functional import one_hot

        x, y = self._tensor([point for point, _ in self._done]), self._tensor([[value] for _, value in self._done])
        counts = {column: len(levels) for column, levels in self._categories.items()}
        encoders = {column: partial(one_hot, num_classes=count) for column, count in counts.items()}
        encoding = NumericToCategoricalEncoding(len(self._space), counts, encoders) if counts else None
        model = SingleTaskGP(x, y, input_transform=encoding)
        try:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        except ModelFittingError:
            model.eval()  # carry on with the priors' modes
        return model, x

    def _maximise(self, acquisition: Any) -> Params:
        from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed_alternating

        levels, columns = self._steps | self._categories, range(len(self._space))
        bounds = self._tensor([[0.0] * len(columns), [max(levels.get(column, [1.0])) for column in columns]])
        if len(levels) == len(columns) and math.prod(map(len, levels.values())) <= 4096:
            grid = self._tensor(list(itertools.product(*(levels[column] for column in columns))))
            best, _ = optimize_acqf_discrete(acquisition, 1, grid)
        elif levels:
            best, _ = optimize_acqf_mixed_alternating(
                acquisition, bounds, discrete_dims=self._steps, cat_dims=self._categories, **_SEARCH
            )
        else:
            best, _ = optimize_acqf(acquisition, bounds, 1, **_SEARCH)
        pairs = zip(self._space.values(), best[0].detach().numpy(), strict=True)
        return self._plain([u if isinstance(factor, Choice) else factor.from_unit(u) for factor, u in pairs])

    def _plain(self, numbers: list[Any]) -> Params:
        params = {}
        for (name, factor), value in zip(self._space.items(), map(float, numbers), strict=True):
            if isinstance(factor, Choice):
                params[name] = factor.options[round(value)]
            else:
                params[name] = round(value) if isinstance(factor, Integer) else value
        return params

    def _point(self, params: Params) -> list[float]:
        return [
            float(
                factor.options.index(params[name]) if isinstance(factor, Choice) else factor.to_unit(params[name])
            )
            for name, factor in self._space.items()
        ]

    @staticmethod
    def _tensor(rows: list[Any]) -> Any:
        import torch

        return torch.tensor(rows, dtype=torch.double)
