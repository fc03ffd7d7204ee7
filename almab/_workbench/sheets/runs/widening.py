"""Tell an old run's setting, which today's factors may no longer offer, from a typing slip.

An old setting widens its factor, so that the run still informs the model. A slip is queried.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from almab._optimiser.space.factors.kinds import Choice, Factor, Numeric
from almab._optimiser.space.factors.widening import OVERSHOOT, SLIP, widened
from almab._workbench.sheets.files.cells import near_spelling
from almab._workbench.sheets.runs.results import ResultRows
from almab._workbench.sheets.setup.factor_sheet import Factors

_MOST_OPTIONS_SHOWN = 20  # so that the message stays readable


def factors_for_old_runs(factors: Factors, all_results: list[ResultRows]) -> dict[str, Factor]:
    """Return the factors, each widened if need be. Likely slips go into the report as problems."""
    space = {}
    for name, factor in factors.space.items():
        used = [
            _Setting(results, run.row, name, run.params[name])
            for results in all_results
            for run in results.runs
            if name in run.params
        ]
        values = [setting.value for setting in used]
        vouched_for = list(factors.retired.get(name, ()))
        if name in factors.earlier:
            vouched_for.append(factors.earlier[name])

        if isinstance(factor, Choice):
            _review_options(name, factor, used, vouched_for)
            space[name] = widened(factor, [*values, *vouched_for], factors.descriptors.get(name))
        elif _review_numbers(name, factor, used, vouched_for):
            space[name] = widened(factor, values)
        else:
            space[name] = factor
    return space


@dataclass(frozen=True)
class _Setting:
    """The value that one run gave to one factor, and where that stands."""

    results: ResultRows
    row: int
    name: str
    value: Any

    def query(self, cause: str) -> None:
        with self.results.table.reading(self.row, self.results.headers.get(self.name)):
            raise ValueError(f"{cause} If it is no slip, list it under 'retired' in the sheet of factors.")


def _remark(settings: list[_Setting], text: str, serious: bool) -> None:
    for results, on_one_sheet in itertools.groupby(settings, key=lambda setting: setting.results):
        results.table.remark([setting.row for setting in on_one_sheet], text, serious)


def _review_options(name: str, factor: Choice, used: list[_Setting], vouched_for: list[Any]) -> None:
    """Query an unknown option that occurs once, or that is spelt nearly like a known one."""
    for option in dict.fromkeys(setting.value for setting in used):
        if option in factor.options:
            continue
        uses = [setting for setting in used if setting.value == option]
        near = near_spelling(option, factor.options) if isinstance(option, str) else None
        if option not in vouched_for and (near or len(uses) == 1):
            cause = f"{name!r} must be one of {list(factor.options[:_MOST_OPTIONS_SHOWN])}, not {option!r}."
            if near:
                cause += f" Did you mean {near!r}?"
            for setting in uses:
                setting.query(cause)
        else:
            remark = f"{name} {option!r} is no longer offered. The results are used, but it is not suggested"
            _remark(uses, remark, serious=option not in vouched_for)


def _review_numbers(name: str, factor: Numeric, used: list[_Setting], vouched_for: list[Any]) -> bool:
    """Query a number far from both the range and all other runs. Return whether any lies outside the range."""
    # Positions are on a scale where the range runs from 0 to 1. A factor that is held at one value has only 0.
    positions = factor.to_unit([setting.value for setting in used])
    if factor.count > 1:
        ends = [0, 1]
        outside = np.flatnonzero(abs(positions - 0.5) > 0.5 + OVERSHOOT)
    else:
        ends = [0]
        outside = np.flatnonzero(positions)

    declared = f"{factor.low:g} to {factor.high:g}"
    unvouched = [index for index in outside if used[index].value not in vouched_for]
    for index in unvouched:
        others = np.append(np.delete(positions, index), ends)
        gap = max(others.min() - positions[index], positions[index] - others.max())
        if gap > SLIP * (np.ptp(others) or 1):
            used[index].query(f"{name!r} is {used[index].value:g}, far outside {declared}.")
    if not factor.measured:
        remark = f"{name} is outside {declared}. The results are used, but new runs stay within"
        _remark([used[index] for index in outside], remark, serious=bool(unvouched))
    return len(outside) > 0
