"""BOHB from hpbandster: its own model and successive halving at their defaults, without its servers."""

import logging
import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from almab._space.factors import Choice, Factor, Integer
from almab._space.space import Params
from almab.paper.problems.definitions import Task


def truncated_normal(low: float, high: float, loc: float, scale: float) -> float:
    """SciPy's `truncnorm.rvs` for one draw, on which BOHB would otherwise spend most of its time."""
    below = ndtr(low)
    return loc + scale * ndtri(below + np.random.random() * (ndtr(high) - below))


def _hyperparameter(name: str, factor: Factor) -> Any:
    import ConfigSpace

    if isinstance(factor, Choice):
        return ConfigSpace.CategoricalHyperparameter(name, factor.options)
    kind: Any = ConfigSpace.Integer if isinstance(factor, Integer) else ConfigSpace.Float
    return kind(name, (factor.low, factor.high), log=factor.log)


class BohbPeer:
    """A promoted setting is trained again from the start and charged in full, as in hpbandster."""

    def __init__(self, task: Task, seed: int) -> None:
        import ConfigSpace

        try:
            from hpbandster.optimizers.config_generators import bohb
        except ImportError as error:
            raise ImportError("BOHB needs: pip install --no-deps hpbandster==0.7.4") from error

        bohb.sps = SimpleNamespace(truncnorm=SimpleNamespace(rvs=truncated_normal))
        np.random.seed(seed)  # hpbandster draws from the global generator
        space = ConfigSpace.ConfigurationSpace(seed=seed)
        space.add([_hyperparameter(name, factor) for name, factor in task.space.items()])
        quiet = logging.getLogger("almab.bohb")
        quiet.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            self._model = bohb.BOHB(space, logger=quiet)
        self._fidelities = task.fidelities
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
            self._brackets.append(SuccessiveHalving(len(self._brackets), counts, budgets, self._model.get_config))
            yield self._brackets[-1]

    def tell(self, id: int, value: float) -> None:
        bracket, job = self._asked[id]
        job.result = {"loss": -value, "info": {}}
        bracket.register_result(job)
        with warnings.catch_warnings(action="ignore"):
            self._model.new_result(job)
        self._best = max(
            self._best, ((job.kwargs["budget"], value), job.kwargs["config"]), key=lambda pair: pair[0]
        )

    def recommend(self) -> Params:
        return dict(self._best[1])
