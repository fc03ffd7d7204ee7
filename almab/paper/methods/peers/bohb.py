"""hpbandster's BOHB as an optimiser for `stepwise.drive`.

It uses hpbandster's own model and successive halving, at their defaults, but none of its servers.
"""

import logging
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from almab._optimiser.space.factors.kinds import Choice, Factor, Integer
from almab._optimiser.space.space import Params
from almab.paper.problems.definitions import Task

_LEAST_DENSITY = 1e-32  # This is hpbandster's floor, which keeps a ratio of densities finite.


def densities(kde: Any, points: np.ndarray) -> np.ndarray:
    """Compute statsmodels' `KDEMultivariate.pdf` for all `points` (S, D) at once."""
    offsets = points[:, None] - kde.data
    is_continuous = np.array(list(kde.var_type)) == "c"
    other_categories = np.count_nonzero(np.diff(np.sort(kde.data, axis=0), axis=0), axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):  # A factor with one category seen divides by zero.
        gaussian = np.exp(-0.5 * (offsets * is_continuous / kde.bw) ** 2) / (np.sqrt(2 * np.pi) * kde.bw)
        aitchison_aitken = np.where(offsets == 0, 1 - kde.bw, kde.bw / other_categories)
        kernels = np.where(is_continuous, gaussian, aitchison_aitken)
        return kernels.prod(axis=2).mean(axis=1)


def proposal(model: Any, budget: float) -> tuple[Params, dict[str, bool]]:
    """Do what hpbandster's `get_config` does, with its 64 draws made and scored at once. A test compares them.

    The proposal is the draw with the lowest ratio of the density of bad results to that of good ones.
    """
    import ConfigSpace

    if model.kde_models and np.random.rand() >= model.random_fraction:
        at_highest_fidelity = model.kde_models[max(model.kde_models)]
        points = _draws_near(at_highest_fidelity["good"], model)
        good = densities(at_highest_fidelity["good"], points)
        bad = densities(at_highest_fidelity["bad"], points)
        with np.errstate(invalid="ignore"):
            ratio = np.fmax(bad, _LEAST_DENSITY) / np.maximum(good, _LEAST_DENSITY)
        # As in hpbandster, a draw with a category that no bad result has is taken at once.
        if_undefined = np.where(np.isfinite(good), -np.inf, np.inf)
        ratio = np.where(np.isfinite(ratio), ratio, if_undefined)
        if ratio.min() < np.inf:
            best = ConfigSpace.Configuration(model.configspace, vector=points[ratio.argmin()])
            return dict(best), {"model_based_pick": True}
    return dict(model.configspace.sample_configuration()), {"model_based_pick": False}


def _draws_near(good: Any, model: Any) -> np.ndarray:
    """Draw points (S, D) from the density of the good results, with widened bandwidths."""
    centres = good.data[np.random.randint(len(good.data), size=model.num_samples)]
    bandwidth = np.maximum(good.bw, model.min_bandwidth)
    uniform, second_uniform = np.random.rand(2, *centres.shape)

    # A number comes from a normal distribution that is truncated to [0, 1].
    scale = model.bw_factor * bandwidth
    below_zero = ndtr(-centres / scale)
    below_one = ndtr((1 - centres) / scale)
    numbers = centres + scale * ndtri(below_zero + uniform * (below_one - below_zero))

    # `vartypes` holds each factor's number of categories, which is 0 for a number.
    random_categories = np.floor(second_uniform * model.vartypes)
    categories = np.where(uniform < 1 - bandwidth, centres, random_categories)
    return np.where(model.vartypes == 0, numbers, categories)


def _hyperparameter(name: str, factor: Factor) -> Any:
    """Express a factor in the terms of ConfigSpace."""
    import ConfigSpace

    if isinstance(factor, Choice):
        return ConfigSpace.CategoricalHyperparameter(name, factor.options)
    kind: Any = ConfigSpace.Integer if isinstance(factor, Integer) else ConfigSpace.Float
    return kind(name, (factor.low, factor.high), log=factor.log)


class BohbPeer:
    """BOHB. As in hpbandster, a promoted setting is trained again from the start, and is charged in full.

    `widest` caps the model's bandwidths. Among categories the default rule makes them so wide that it says little.
    """

    def __init__(self, task: Task, seed: int, widest: float = np.inf) -> None:
        import ConfigSpace

        try:
            from hpbandster.optimizers.config_generators import bohb
        except ImportError as error:
            raise ImportError("BOHB needs: pip install --no-deps hpbandster==0.7.4") from error

        np.random.seed(seed)  # hpbandster draws from NumPy's global generator.
        space = ConfigSpace.ConfigurationSpace(seed=seed)
        space.add([_hyperparameter(name, factor) for name, factor in task.space.items()])
        quiet = logging.getLogger("almab.bohb")
        quiet.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            self._model = bohb.BOHB(space, logger=quiet)
        self._fidelities = task.fidelities
        self._widest = widest
        self._brackets: list[Any] = []
        self._asked: list[tuple[Any, Any]] = []  # The bracket and the job of each ask.
        self._best_params: Params = {}
        self._best_merit = (0.0, -np.inf)  # Results rank by their fidelity, and then by their value.

    def add(self, params: Params, value: float) -> None:
        raise ValueError("BOHB takes no results that it did not ask for.")

    def ask(self) -> tuple[Params, float]:
        from hpbandster.core.dispatcher import Job

        with warnings.catch_warnings(action="ignore"):
            for bracket in self._open_brackets():
                run = bracket.get_next_run()
                if run is not None:
                    break
        id, params, fidelity = run
        self._asked.append((bracket, Job(id, config=params, budget=fidelity)))
        return dict(params), fidelity

    def _open_brackets(self) -> Iterator[Any]:
        """Yield the running brackets, and then new ones in Hyperband's order, so that no worker need wait."""
        from hpbandster.optimizers.iterations import SuccessiveHalving

        yield from [bracket for bracket in self._brackets if not bracket.is_finished]
        while True:
            number = len(self._brackets)
            most_rungs = len(self._fidelities)
            rungs = most_rungs - number % most_rungs
            fidelities = self._fidelities[-rungs:]
            cost_of_a_rung = most_rungs // rungs
            counts = [max(round(cost_of_a_rung / fidelity), 1) for fidelity in fidelities]
            bracket = SuccessiveHalving(number, counts, fidelities, partial(proposal, self._model))
            self._brackets.append(bracket)
            yield bracket

    def tell(self, id: int, value: float) -> None:
        bracket, job = self._asked[id]
        job.result = {"loss": -value, "info": {}}
        bracket.register_result(job)
        with warnings.catch_warnings(action="ignore"):
            self._model.new_result(job)
        for good_and_bad in self._model.kde_models.values():
            for kde in good_and_bad.values():
                kde.bw = np.minimum(kde.bw, self._widest)
        merit = (job.kwargs["budget"], value)
        if merit > self._best_merit:
            self._best_merit = merit
            self._best_params = job.kwargs["config"]

    def recommend(self) -> Params:
        return dict(self._best_params)
