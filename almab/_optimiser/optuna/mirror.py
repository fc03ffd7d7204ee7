"""A `Study` in memory that follows one of Optuna's. It is only a cache, made anew when the space changes."""

import math
from collections import deque
from contextlib import suppress
from typing import Any

import optuna
from optuna.distributions import BaseDistribution
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from almab._optimiser.optuna.search_space import SearchSpace, factor_name
from almab._optimiser.responses import Response
from almab._optimiser.space.factors.kinds import latest_or_middle
from almab._optimiser.space.space import Params
from almab._optimiser.study.study import Study, Trial

# The system attribute in which a trial's plan is stored, for other processes to see.
_PLAN = "almab:plan"


class Mirror:
    """Optuna asks for one parameter at a time. We plan a trial's whole setting, and answer from that plan."""

    def __init__(self, directions: list[StudyDirection], seed: int) -> None:
        self._seed = seed
        self._space = SearchSpace()
        self._goals = {f"values_{index}": each.name.lower() for index, each in enumerate(directions)}
        self._limits: dict[str, Response] = {}
        self._definition: object = None  # what `_study` was made from
        self._finished: dict[int, FrozenTrial] = {}  # by Optuna's trial number
        self._untold: deque[FrozenTrial] = deque()
        self._plans: dict[int, Trial] = {}  # the pending trial of `_study` for each running one of Optuna's
        self._claimed: set[int] = set()  # the trials whose plans `_study` has chosen and stored

    def suggest(self, study: optuna.Study, trial: FrozenTrial, name: str, distribution: BaseDistribution) -> Any:
        """Return a parameter's value in Optuna's internal form, or None if no trial has led us to expect it."""
        is_planned = trial.number in self._claimed and self._fits_plan(trial, self._space.setting(trial))
        while not is_planned or self._space.distributions.get(name) != distribution:
            trials = study.get_trials(deepcopy=False)
            self._read(trials)
            if name not in self._space.distributions:
                return None
            self._space.distributions[name] = distribution
            self._update_study()
            self._allow_for_others(trials, trial.number)
            self._plan(trial, self._space.setting(trial))
            is_planned = _claim(study, trial, self._plans[trial.number].params, trials)
        self._claimed.add(trial.number)
        return self._plans[trial.number].params.get(factor_name(name))

    def _read(self, trials: list[FrozenTrial]) -> None:
        for trial in trials:
            if trial.number not in self._finished:
                self._space.learn(trial)
                if trial.state.is_finished():
                    self._finished[trial.number] = trial
                    self._untold.append(trial)
                    self._limits |= dict.fromkeys(_constraints(trial), Response(at_most=0))

    def _update_study(self) -> None:
        factors = self._space.factors()
        goal = self._goals | self._limits
        if (factors, goal) != self._definition:
            # Most objectives are seeded, so a repeat would only waste a training run.
            self._study = Study(factors, goal, seed=self._seed, repeats=False)
            self._definition = (factors, goal)
            self._middle = {name: latest_or_middle(factor, ()) for name, factor in factors.items()}
            self._untold = deque(self._finished.values())
            self._plans.clear()
            self._claimed.clear()
        while self._untold:
            with suppress(ValueError):  # It lies far outside today's ranges.
                self._tell(self._untold.popleft())

    def _tell(self, trial: FrozenTrial) -> None:
        if not trial.params:  # It ended before it had any value, so no setting is to blame.
            self._drop_plan(trial)
            return
        # A pruned trial fails. Its last loss would pass for a final one, which misleads: see docs/optuna.md.
        result: Any = math.nan
        if trial.state == TrialState.COMPLETE:
            result = dict(zip(self._goals, trial.values, strict=True)) | _constraints(trial)
        # What a trial has not used cannot have mattered, so it may as well have been as planned, or mid-range.
        setting = self._middle | _stored_plan(trial) | self._space.setting(trial)
        if trial.number in self._plans:
            self._study.tell(self._plans.pop(trial.number), result, setting)
        else:
            self._study.add(setting, result)

    def _allow_for_others(self, trials: list[FrozenTrial], number: int) -> None:
        """Make the running trials pending, but for the one with this number.

        An earlier one that has no values yet is being chosen elsewhere, from the same results. So we choose for it
        too, and ours then differs from it as the trials of a batch do.
        """
        for other in trials:
            if other.state == TrialState.RUNNING and other.number != number:
                with suppress(ValueError):  # Its values are not in today's space.
                    setting = _stored_plan(other) | self._space.setting(other)
                    if (setting or other.number < number) and not self._fits_plan(other, setting):
                        self._plan(other, setting)

    def _fits_plan(self, trial: FrozenTrial, setting: Params) -> bool:
        plan = self._plans.get(trial.number)
        return plan is not None and all(setting.get(name, value) == value for name, value in plan.params.items())

    def _plan(self, trial: FrozenTrial, setting: Params) -> None:
        """Make a trial pending, and choose whichever of its values the setting leaves open."""
        self._drop_plan(trial)
        try:
            self._plans[trial.number] = self._study.add_pending(setting)
        except ValueError:  # A value is missing.
            self._plans[trial.number] = self._study.ask(fixed=setting)

    def _drop_plan(self, trial: FrozenTrial) -> None:
        if trial.number in self._plans:
            self._study.withdraw(self._plans.pop(trial.number))


def _claim(study: optuna.Study, trial: FrozenTrial, plan: Params, trials_before: list[FrozenTrial]) -> bool:
    """Store a plan, and return False if another process has stored the same one while we chose.

    Each writes before it reads, so of two that clash at least one finds out. Optuna gives samplers no public way
    to store anything, and its own do it like this.
    """
    study._storage.set_trial_system_attr(trial._trial_id, _PLAN, plan)  # noqa: SLF001
    others = [_stored_plan(each) for each in study.get_trials(deepcopy=False) if each.number != trial.number]
    return plan not in others or plan in map(_stored_plan, trials_before)


def _stored_plan(trial: FrozenTrial) -> Params:
    return trial.system_attrs.get(_PLAN, {})


def _constraints(trial: FrozenTrial) -> dict[str, float]:
    return {f"constraints_{name}": value for name, value in trial.constraints.items()}
