"""`OptunaSampler`, which is all that Optuna sees of almab."""

import threading
import zlib
from collections.abc import Callable, Sequence
from typing import Any

from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, TPESampler
from optuna.trial import FrozenTrial, TrialState

from almab._optimiser.optuna.mirror import Mirror
from almab.core.checks import whole
from almab.core.errors import Exhausted, collecting_notices, notify


class OptunaSampler(BaseSampler):
    """Let almab choose the trials of an Optuna study. It needs Optuna 5 or later.

    Optuna's storage is the only record, so pruners, dashboards and shared databases work as they did. A study
    that is beyond almab's limits goes on with Optuna's `TPESampler`, after one warning.

    Parameters
    ----------
    seed : int, optional
        The same seed and the same results, in the same order, give the same suggestions. Processes that share a
        study may all have the same seed. Without one, every study differs.
    constraints_func : callable, optional
        As for Optuna's own samplers. Constraints that are set by ``trial.set_constraint`` need no argument.

    Examples
    --------
    >>> import almab
    >>> import optuna
    >>> study = optuna.create_study(sampler=almab.OptunaSampler(seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_int("depth", 1, 20) - 7) ** 2, n_trials=12)
    >>> study.best_params
    {'depth': 7}
    """

    def __init__(
        self, seed: int | None = None, constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None
    ) -> None:
        self._seed = None if seed is None else whole("seed", seed, least=0)
        self._constraints_func = constraints_func
        self._constraint_recorder = TPESampler(constraints_func=constraints_func)
        self._mirrors: dict[str, Mirror] = {}
        self._lock = threading.Lock()
        self._has_warned = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the arguments alone. All else is read again from Optuna's storage."""
        return type(self), (self._seed, self._constraints_func)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        """Claim nothing, so that Optuna shows us each parameter's range in this very trial."""
        return {}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        return {name: self.sample_independent(study, trial, name, each) for name, each in search_space.items()}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """Return one value of the trial's setting. Despite the name, the setting is chosen as a whole."""
        with self._lock:
            # This tells apart two studies of one name, and is the same in every process that shares a study.
            identity = f"{study.study_name} {study.get_trials(deepcopy=False)[0].datetime_start}"
            seed = zlib.crc32(identity.encode()) if self._seed is None else self._seed
            if identity not in self._mirrors:
                self._mirrors[identity] = Mirror(study.directions, seed)
            value = None
            try:
                with collecting_notices():  # They speak of a Study that the user never sees.
                    value = self._mirrors[identity].suggest(study, trial, param_name, param_distribution)
            except Exhausted:
                pass  # Optuna wants a value even when every setting has been tried.
            except ValueError as error:
                if not self._has_warned:
                    self._has_warned = True
                    notify(f"Optuna's TPESampler chooses where almab cannot: {error}")
        if value is not None:
            return param_distribution.to_external_repr(value)
        own_seed = zlib.crc32(f"{seed} {trial.number} {param_name}".encode())
        fallback = TPESampler(seed=own_seed, multivariate=False)
        return fallback.sample_independent(study, trial, param_name, param_distribution)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        self._constraint_recorder.after_trial(study, trial, state, values)
