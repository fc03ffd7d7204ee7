"""BOHB from hpbandster: its own model and successive halving at their defaults, without its servers."""

import logging
import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from almab._space.factors import Choice, Factor, Integer
from almab._space.space import Params
from almab.paper.problems.definitions import Task


def densities(kde: Any, points: np.ndarray) -> np.ndarray:
    """statsmodels' `KDEMultivariate.pdf`, for all `points` at once."""
    offsets, ordered = points[:, None] - kde.data, np.array(list(kde.var_type)) == "c"
    others = np.count_nonzero(np.diff(np.sort(kde.data, axis=0), axis=0), axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):  # a category with one value seen divides by zero
        near = np.exp(-0.5 * (offsets * ordered / kde.bw) ** 2) / (np.sqrt(2 * np.pi) * kde.bw)
        return np.where(ordered, near, np.where(offsets == 0, 1 - kde.bw, kde.bw / others)).prod(2).mean(1)


def proposal(model: Any, budget: float) -> tuple[Params, dict[str, bool]]:
    """hpbandster's `get_config`, with its 64 draws made and scored at once. A test compares the two."""
    import ConfigSpace

    if model.kde_models and np.random.rand() >= model.random_fraction:
        good, bad = (model.kde_models[max(model.kde_models)][side] for side in ("good", "bad"))
        centres = good.data[np.random.randint(len(good.data), size=model.num_samples)]
        width, (first, second) = np.maximum(good.bw, model.min_bandwidth), np.random.rand(2, *centres.shape)
        scale = model.bw_factor * width
        low, high = ndtr(-centres / scale), ndtr((1 - centres) / scale)
        numbers = centres + scale * ndtri(low + first * (high - low))
        categories = np.where(first < 1 - width, centres, np.floor(second * model.vartypes))
        points = np.where(model.vartypes == 0, numbers, categories)
        liked, disliked = densities(good, points), densities(bad, points)
        with np.errstate(invalid="ignore"):
            ratio = np.fmax(disliked, 1e-32) / np.maximum(liked, 1e-32)
        # As there, a draw with a category that no bad result has is taken at once.
        ratio = np.where(np.isfinite(ratio), ratio, np.where(np.isfinite(liked), -np.inf, np.inf))
        if ratio.min() < np.inf:
            best = ConfigSpace.Configuration(model.configspace, vector=points[ratio.argmin()])
            return dict(best), {"model_based_pick": True}
    return dict(model.configspace.sample_configuration()), {"model_based_pick": False}


def _hyperparameter(name: str, factor: Factor) -> Any:
    import ConfigSpace

    if isinstance(factor, Choice):
        return ConfigSpace.CategoricalHyperparameter(name, factor.options)
    kind: Any = ConfigSpace.Integer if isinstance(factor, Integer) else ConfigSpace.Float
    return kind(name, (factor.low, factor.high), log=factor.log)


class BohbPeer:
    """A promoted setting is trained again from the start and charged in full, as in hpbandster.

    `widest` caps the model's bandwidths. Among categories the default rule makes them so wide that it says little.
    """

    def __init__(self, task: Task, seed: int, widest: float = np.inf) -> None:
        import ConfigSpace

        try:
            from hpbandster.optimizers.config_generators import bohb
        except ImportError as error:
            raise ImportError("BOHB needs: pip install --no-deps hpbandster==0.7.4") from error

        np.random.seed(seed)  # hpbandster draws from the global generator
        space = ConfigSpace.ConfigurationSpace(seed=seed)
        space.add([_hyperparameter(name, factor) for name, factor in task.space.items()])
        quiet = logging.getLogger("almab.bohb")
        quiet.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            self._model = bohb.BOHB(space, logger=quiet)
        self._fidelities, self._widest = task.fidelities, widest
        self._brackets: list[Any] = []
        self._asked: list[tuple[Any, Any]] = []
        self._best: tuple[tuple[float, float], Params] = (0, -np.inf), {}

    @property
    def model_based_share(self) -> float:
        """hpbandster falls back to random on any error, so a test watches this."""
        picks = [
            datum.config_info["model_based_pick"] for bracket in self._brackets for datum in bracket.data.values()
        ]
        return float(np.mean(picks))

    def add(self, params: Params, value: float) -> None:
        raise ValueError("BOHB takes no results that it did not ask for.")

    def ask(self) -> tuple[Params, float]:
        from hpbandster.core.dispatcher import Job

        with warnings.catch_warnings(action="ignore"):
            for bracket in self._open_brackets():
                if (run := bracket.get_next_run()) is not None:
                    break
        id, params, fidelity = run
        self._asked.append((bracket, Job(id, config=params, budget=fidelity)))
        return dict(params), fidelity

    def _open_brackets(self) -> Any:
        """The running brackets, then new ones in Hyperband's order, so that no worker waits."""
        from hpbandster.optimizers.iterations import SuccessiveHalving

        yield from [bracket for bracket in self._brackets if not bracket.is_finished]
        while True:
            rungs = len(self._fidelities) - len(self._brackets) % len(self._fidelities)
            budgets = self._fidelities[-rungs:]
            counts = [max(round(len(self._fidelities) // rungs / budget), 1) for budget in budgets]
            self._brackets.append(
                SuccessiveHalving(len(self._brackets), counts, budgets, partial(proposal, self._model))
            )
            yield self._brackets[-1]

    def tell(self, id: int, value: float) -> None:
        bracket, job = self._asked[id]
        job.result = {"loss": -value, "info": {}}
        bracket.register_result(job)
        with warnings.catch_warnings(action="ignore"):
            self._model.new_result(job)
        for pair in self._model.kde_models.values():
            for kde in pair.values():
                kde.bw = np.minimum(kde.bw, self._widest)
        self._best = max(
            self._best, ((job.kwargs["budget"], value), job.kwargs["config"]), key=lambda pair: pair[0]
        )

    def recommend(self) -> Params:
        return dict(self._best[1])
