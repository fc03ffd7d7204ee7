"""A `Study` in memory that follows one of Optuna's. It is only a cache, made anew when the space changes."""

import math
from collections import deque
from contextlib import suppress
from typing import Any

from optuna.distributions import BaseDistribution
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from almab._optimiser.optuna.search_space import SearchSpace, factor_name
from almab._optimiser.responses import Response
from almab._optimiser.space.factors.kinds import latest_or_middle
from almab._optimiser.study.study import Study, Trial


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

    def suggest(
        self, trials: list[FrozenTrial], trial: FrozenTrial, name: str, distribution: BaseDistribution
    ) -> Any:
        """Return a parameter's value in Optuna's internal form, or None if no trial has led us to expect it."""
        if self._space.distributions.get(name) != distribution or not self._keeps_to_its_plan(trial):
            self._read(trials)
            if name not in self._space.distributions:
                return None
            self._space.distributions[name] = distribution
            self._update_study()
            for other in trials:
                # An earlier trial that has no values yet is being chosen elsewhere, from the same results. So
                # we choose for it too, and ours differs from it as the trials of a batch do.
                is_ahead = other.number < trial.number or other.params
                if other.state == TrialState.RUNNING and is_ahead and other.number != trial.number:
                    with suppress(ValueError):  # Its values are not in today's space.
                        self._plan(other)
            self._plan(trial)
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
            self._plans = {}
        while self._untold:
            with suppress(ValueError):  # It lies far outside today's ranges.
                self._tell(self._untold.popleft())

    def _tell(self, trial: FrozenTrial) -> None:
        # A pruned trial fails. Its last loss would pass for a final one, which misleads: see docs/optuna.md.
        result: Any = math.nan
        if trial.state == TrialState.COMPLETE:
            result = dict(zip(self._goals, trial.values, strict=True)) | _constraints(trial)
        plan = self._plans.pop(trial.number, None)
        setting = self._space.setting(trial)
        # What a trial has not used cannot have mattered, so it may as well have been as we planned, or mid-range.
        if plan and setting:
            self._study.tell(plan, result, self._middle | plan.params | setting)
        elif setting:
            self._study.add(self._middle | setting, result)
        elif plan:  # It ended before it had any value, so no setting is to blame.
            self._study.withdraw(plan)

    def _keeps_to_its_plan(self, trial: FrozenTrial) -> bool:
        plan = self._plans.get(trial.number)
        setting = self._space.setting(trial)
        return plan is not None and all(setting.get(name, value) == value for name, value in plan.params.items())

    def _plan(self, trial: FrozenTrial) -> None:
        """Make a running trial pending, and choose whichever of its values are still open."""
        if self._keeps_to_its_plan(trial):
            return
        if trial.number in self._plans:
            self._study.withdraw(self._plans.pop(trial.number))
        setting = self._space.setting(trial)
        try:
            self._plans[trial.number] = self._study.add_pending(setting)
        except ValueError:  # A value is missing.
            self._plans[trial.number] = self._study.ask(fixed=setting)


def _constraints(trial: FrozenTrial) -> dict[str, float]:
    return {f"constraints_{name}": value for name, value in trial.constraints.items()}
