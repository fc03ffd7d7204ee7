"""BoTorch as an optimiser for `stepwise.drive`: qLogNEI on its default GP, which is refitted at every ask."""

import itertools
import math
import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import qmc

from almab._optimiser.space.factors.kinds import Choice, Integer
from almab._optimiser.space.space import Params
from almab.paper.methods.almab_dc import FEWEST_RESULTS_TO_FIT
from almab.paper.problems.definitions import Task

_SEARCH = {"num_restarts": 10, "raw_samples": 512}  # This is the effort of the search for the best acquisition.
_MOST_ENUMERATED = 4096  # A discrete space up to this size is searched in full.
_SOBOL_POINTS = 64  # This is a power of two, as Sobol points need, and more than any start uses.


def seed_torch(seed: int) -> None:
    """Make PyTorch repeatable, and keep it to one thread so that its CPU time can be compared."""
    import torch

    torch.set_num_threads(1)
    torch.manual_seed(seed)


def fitted_gp(x: Any, y: Any, **options: Any) -> Any:
    """Fit BoTorch's default GP to the tensors `x` (n, D) and `y` (n, responses)."""
    from botorch.exceptions import ModelFittingError
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    model = SingleTaskGP(x, y, **options)
    try:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    except ModelFittingError:
        model.eval()  # The hyperparameters stay at the modes of their priors.
    return model


class BotorchPeer:
    """An optimiser that starts with 2(D + 1) Sobol points, and recommends the optimum of the posterior mean.

    Its acquisition function is told which points are pending. A point holds each numeric factor scaled to [0, 1],
    and each Choice as the position of its option, which the model sees one-hot encoded.
    """

    def __init__(self, task: Task, seed: int) -> None:
        seed_torch(seed)
        self._space = task.space
        self._sobol = qmc.Sobol(len(task.space), seed=seed).random(_SOBOL_POINTS)
        self._done: list[tuple[list[float], float]] = []
        self._pending: dict[int, list[float]] = {}
        self._asked = 0
        # These hold the values that a Choice or an Integer may take in a point, by its column.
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

        sent = len(self._done) + len(self._pending)
        starting_points = 2 * (len(self._space) + 1)
        if len(self._done) < FEWEST_RESULTS_TO_FIT or sent < starting_points:
            uniforms = zip(self._space.values(), self._sobol[self._asked], strict=True)
            params = self._params([factor.draw(uniform) for factor, uniform in uniforms])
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
            model, _ = self._fit()
            return self._maximise(PosteriorMean(model))

    def _fit(self) -> tuple[Any, Any]:
        """Return the fitted model, and the points that it has seen."""
        from botorch.models.transforms.input import NumericToCategoricalEncoding
        from torch.nn.functional import one_hot

        x = self._tensor([point for point, _ in self._done])
        y = self._tensor([[value] for _, value in self._done])
        encoding = None
        if self._categories:
            counts = {column: len(levels) for column, levels in self._categories.items()}
            encoders = {column: partial(one_hot, num_classes=count) for column, count in counts.items()}
            encoding = NumericToCategoricalEncoding(len(self._space), counts, encoders)
        return fitted_gp(x, y, input_transform=encoding), x

    def _maximise(self, acquisition: Any) -> Params:
        """Search with whichever of BoTorch's optimisers suits a discrete, mixed or continuous space."""
        from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed_alternating

        columns = range(len(self._space))
        levels = self._steps | self._categories
        lower = [0.0 for _ in columns]
        upper = [max(levels[column]) if column in levels else 1.0 for column in columns]
        bounds = self._tensor([lower, upper])
        is_discrete = len(levels) == len(columns)
        if is_discrete and math.prod(map(len, levels.values())) <= _MOST_ENUMERATED:
            grid = itertools.product(*(levels[column] for column in columns))
            best, _ = optimize_acqf_discrete(acquisition, q=1, choices=self._tensor(list(grid)))
        elif levels:
            best, _ = optimize_acqf_mixed_alternating(
                acquisition, bounds, discrete_dims=self._steps, cat_dims=self._categories, **_SEARCH
            )
        else:
            best, _ = optimize_acqf(acquisition, bounds, q=1, **_SEARCH)
        point = zip(self._space.values(), best[0].detach().numpy(), strict=True)
        return self._params([x if isinstance(factor, Choice) else factor.from_unit(x) for factor, x in point])

    def _params(self, codes: list[Any]) -> Params:
        """Make a setting from a number for each factor: its value, or the position of its option."""
        params = {}
        for (name, factor), code in zip(self._space.items(), map(float, codes), strict=True):
            if isinstance(factor, Choice):
                params[name] = factor.options[round(code)]
            elif isinstance(factor, Integer):
                params[name] = round(code)
            else:
                params[name] = code
        return params

    def _point(self, params: Params) -> list[float]:
        point = []
        for name, factor in self._space.items():
            if isinstance(factor, Choice):
                point.append(float(factor.options.index(params[name])))
            else:
                point.append(float(factor.to_unit(params[name])))
        return point

    @staticmethod
    def _tensor(rows: list[Any]) -> Any:
        import torch

        return torch.tensor(rows, dtype=torch.double)
