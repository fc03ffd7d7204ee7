"""Tell an old run's setting, which today's factors may no longer offer, from a typing slip.

An old setting widens its factor, so that the run still informs the model. A slip is queried.
"""

import difflib
from typing import Any

import numpy as np

from almab._sheets.cells import key
from almab._sheets.results import Results
from almab._space.factors import Choice, Factor, Numeric
from almab._space.widening import OVERSHOOT, SLIP, widened

_NEAR_SPELLING = 0.75  # difflib's similarity, at which one wrong letter in four still counts as a slip
_MOST_OPTIONS_SHOWN = 20  # so that the message stays readable


def factors_for_old_runs(results: Results) -> dict[str, Factor]:
    """Return the factors, each widened if need be. Likely slips go into the report as problems."""
    factors = results.factors
    space = {}
    for name, factor in factors.space.items():
        used = {run.row: run.params[name] for run in results.runs if name in run.params}
        vouched_for = list(factors.retired.get(name, ()))
        if name in factors.earlier:
            vouched_for.append(factors.earlier[name])

        if isinstance(factor, Choice):
            _review_options(results, name, factor, used, vouched_for)
            space[name] = widened(factor, [*used.values(), *vouched_for], factors.descriptors.get(name))
        elif _review_numbers(results, name, factor, used, vouched_for):
            space[name] = widened(factor, used.values())
        else:
            space[name] = factor
    return space


def _query(results: Results, row: int, name: str, cause: str) -> None:
    advice = "If it is no slip, list it under 'retired' in the sheet of factors."
    results.report.problems.extend(
        results.table.refusal(row, results.headers.get(name), f"{cause} {advice}").problems
    )


def _review_options(
    results: Results, name: str, factor: Choice, used: dict[int, Any], vouched_for: list[Any]
) -> None:
    """Query an unknown option that occurs once or is spelt nearly like a known one. `used` is by row."""
    offered = {key(option): option for option in factor.options}
    for option in dict.fromkeys(used.values()):
        if option in factor.options:
            continue
        rows = [row for row, value in used.items() if value == option]
        near = (
            difflib.get_close_matches(key(option), offered, 1, _NEAR_SPELLING) if isinstance(option, str) else []
        )
        if option not in vouched_for and (near or len(rows) == 1):
            cause = f"{name!r} must be one of {list(factor.options[:_MOST_OPTIONS_SHOWN])}, not {option!r}."
            if near:
                cause += f" Did you mean {offered[near[0]]!r}?"
            for row in rows:
                _query(results, row, name, cause)
        else:
            remark = f"{name} {option!r} is no longer offered. The results are used, but it is not suggested"
            results.table.remark(rows, remark, serious=option not in vouched_for)


def _review_numbers(
    results: Results, name: str, factor: Numeric, used: dict[int, Any], vouched_for: list[Any]
) -> bool:
    """Query a number far from both the range and all other runs. Return whether any lies outside the range."""
    # Positions are on a scale where the range runs from 0 to 1. A factor that is held at one value has only 0.
    positions = dict(zip(used, factor.to_unit(list(used.values())).tolist(), strict=True))
    if factor.count > 1:
        ends = [0, 1]
        outside = [row for row, position in positions.items() if abs(position - 0.5) > 0.5 + OVERSHOOT]
    else:
        ends = [0]
        outside = [row for row, position in positions.items() if position != 0]

    declared = f"{factor.low:g} to {factor.high:g}"
    unvouched = [row for row in outside if used[row] not in vouched_for]
    for row in unvouched:
        others = np.array([*ends, *(position for other, position in positions.items() if other != row)])
        gap = max(others.min() - positions[row], positions[row] - others.max())
        if gap > SLIP * (np.ptp(others) or 1):
            _query(results, row, name, f"{name!r} is {used[row]:g}, far outside {declared}.")
    if not factor.measured:
        remark = f"{name} is outside {declared}. The results are used, but new runs stay within"
        results.table.remark(outside, remark, serious=bool(unvouched))
    return bool(outside)
