"""Optuna's samplers as optimisers for `stepwise.drive`. Their defaults already allow for running trials."""

import warnings
from typing import Any
from unittest.mock import patch

from scipy.special import erf, log_ndtr

from almab._optimiser.space.factors.kinds import Choice, Factor, Integer
from almab._optimiser.space.space import Params
from almab.paper.problems.definitions import Task


def _distribution(factor: Factor) -> Any:
    """Express a factor in Optuna's terms."""
    from optuna import distributions

    if isinstance(factor, Choice):
        return distributions.CategoricalDistribution(factor.options)
    kind = distributions.IntDistribution if isinstance(factor, Integer) else distributions.FloatDistribution
    return kind(factor.low, factor.high, log=factor.log)


class OptunaPeer:
    """The class named `sampler` in `optuna.samplers`, at its defaults. It recommends its best trial."""

    def __init__(self, task: Task, seed: int, sampler: str) -> None:
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        warnings.filterwarnings("ignore", category=optuna.exceptions.ExperimentalWarning)
        self._space = {name: _distribution(factor) for name, factor in task.space.items()}
        sampler_class = getattr(optuna.samplers, sampler)
        self._study = optuna.create_study(direction="maximize", sampler=sampler_class(seed=seed))
        self._asked: list[Any] = []

    def add(self, params: Params, value: float) -> None:
        from optuna.trial import create_trial

        self._study.add_trial(create_trial(params=params, distributions=self._space, value=value))

    def ask(self) -> tuple[Params, float]:
        trial = self._study.ask(self._space)
        self._asked.append(trial)
        return trial.params, 1.0

    def tell(self, id: int, value: float) -> None:
        self._study.tell(self._asked[id], value)

    def recommend(self) -> Params:
        return self._study.best_params


class QuickTpe(OptunaPeer):
    """TPE, made faster by using SciPy's normal distribution in place of Optuna's pure-Python copy.

    A test shows that the two make the same choices.
    """

    def __init__(self, task: Task, seed: int) -> None:
        super().__init__(task, seed, "TPESampler")

    def ask(self) -> tuple[Params, float]:
        from optuna.samplers._tpe import _truncnorm

        with patch.dict(vars(_truncnorm), _log_ndtr=log_ndtr, erf=erf):
            return super().ask()
