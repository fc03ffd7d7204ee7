"""The factors of a space that is defined by running, as far as Optuna's trials have shown them."""

from collections import defaultdict
from urllib.parse import quote

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
from optuna.trial import FrozenTrial, TrialState

from almab._optimiser.space.factors.kinds import Choice, Factor, Integer, Real
from almab._optimiser.space.space import Params


class SearchSpace:
    """Optuna's parameters. Their values are held in Optuna's internal form, in which an option is its position."""

    def __init__(self) -> None:
        self.distributions: dict[str, BaseDistribution] = {}  # in the order in which the objective first used them
        # A branch is the set of parameters that a complete trial has used. These are the values seen in each.
        self._branches: dict[frozenset[str], dict[str, set[float]]] = defaultdict(lambda: defaultdict(set))

    def learn(self, trial: FrozenTrial) -> None:
        """Take in a trial's parameters. One that is known keeps its range, since the trial may be an old one."""
        for name, distribution in trial.distributions.items():
            if not distribution.single():
                self.distributions.setdefault(name, distribution)
        if trial.state == TrialState.COMPLETE:  # Any other may have stopped before it came to a parameter.
            branch = self._branches[frozenset(trial.params)]
            for name, value in trial.params.items():
                branch[name].add(trial.distributions[name].to_internal_repr(value))

    def factors(self) -> dict[str, Factor]:
        return {factor_name(name): _factor(each, self._when(name)) for name, each in self.distributions.items()}

    def setting(self, trial: FrozenTrial) -> Params:
        """Return the values that a trial has used, and those that it was enqueued with."""
        params = trial.system_attrs.get("fixed_params", {}) | trial.params
        return {
            factor_name(name): distribution.to_internal_repr(params[name])
            for name, distribution in self.distributions.items()
            if name in params
        }

    def _when(self, name: str) -> str | None:
        """Return a condition on an earlier option or count that holds just where complete trials used `name`."""
        using = [values for names, values in self._branches.items() if name in names]
        lacking = [values for names, values in self._branches.items() if name not in names]
        if not using or not lacking:
            return None
        for parent, distribution in self.distributions.items():
            if parent == name:
                break
            if isinstance(distribution, FloatDistribution) or not all(parent in values for values in using):
                continue
            present = {value for values in using for value in values[parent]}
            absent = {value for values in lacking for value in values.get(parent, ())}
            if isinstance(distribution, CategoricalDistribution):
                if present.isdisjoint(absent):
                    return f"`{factor_name(parent)}` in {sorted(present)}"
            elif all(value < min(present) for value in absent):
                return f"`{factor_name(parent)}` >= {min(present)}"
        return None


def factor_name(name: str) -> str:
    """A parameter may have a name that a factor may not, such as "value", or that no condition could quote."""
    return f"params_{quote(name, safe=' /')}"


def _factor(distribution: BaseDistribution, when: str | None) -> Factor:
    if isinstance(distribution, CategoricalDistribution):
        return Choice(range(len(distribution.choices)), when=when)
    kind = Real if isinstance(distribution, FloatDistribution) else Integer
    return kind(distribution.low, distribution.high, distribution.log, step=distribution.step, when=when)
