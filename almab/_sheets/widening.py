"""A space wide enough for old runs, whose settings today's factors may no longer offer. Slips are not let in."""

import difflib
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from almab._sheets.cells import key
from almab._sheets.results import Results
from almab._space.factors import Choice, Factor, Integer, Numeric, Real

_OVERSHOOT = 0.1  # of the range: a real run misses its setting by this much without remark
_SLIP = 3.0  # ranges beyond all other values
_RETIRE = "If it is no slip, list it under 'retired' in the sheet of factors."


def widened(results: Results) -> dict[str, Factor]:
    space = {}
    for name, factor in results.factors.space.items():
        used = {run.row: run.params[name] for run in results.runs if name in run.params}
        vouched = [*results.factors.retired.get(name, ()), results.factors.earlier.get(name)]
        if isinstance(factor, Choice):
            space[name] = _with_old_options(results, name, factor, used, vouched)
        else:
            space[name] = _with_old_range(results, name, factor, used, vouched)
    return space


def _refuse(results: Results, row: int, name: str, cause: str) -> None:
    with results.account.collecting(*results.table.place(row, results.headers.get(name))):
        raise ValueError(f"{cause} {_RETIRE}")


def _with_old_options(
    results: Results, name: str, factor: Choice, used: dict[int, Any], vouched: list[Any]
) -> Factor:
    old = [each for each in dict.fromkeys(used.values()) if each not in factor.options]
    offered = {key(option): option for option in factor.options}
    for option in old:
        rows = [row for row, each in used.items() if each == option]
        alike = difflib.get_close_matches(key(option), offered, 1, 0.75) if isinstance(option, str) else []
        if option not in vouched and (alike or len(rows) == 1):
            hint = f" Did you mean {offered[alike[0]]!r}?" if alike else ""
            for row in rows:
                _refuse(
                    results,
                    row,
                    name,
                    f"{name!r} must be one of {list(factor.options[:20])}, not {option!r}.{hint}",
                )
        else:
            text = f"{name} {option!r} is no longer offered. The results are used, but it is not suggested"
            results.table.remark(rows, text, serious=option not in vouched)
    retired = [each for each in dict.fromkeys([*old, *vouched]) if each not in (*factor.options, None)]
    if not retired:
        return factor
    options, table = [*factor.options, *retired], results.factors.descriptors.get(name)
    if table is None and (kept := cast(Any, factor.descriptors)):
        table = pd.DataFrame(kept.rows, list(factor.options), kept.columns)
    return replace(
        factor,
        options=options,
        descriptors=None
        if table is None
        else table[~table.index.duplicated()].reindex(pd.Index(options, dtype=object)),
    )


def _with_old_range(results: Results, name: str, factor: Numeric, used: dict[int, Any], vouched: list[Any]) -> Any:
    units = dict(zip(used, factor.to_unit(list(used.values())).tolist(), strict=True))
    outside = [
        row
        for row, unit in units.items()
        if abs(unit - 0.5) > 0.5 + _OVERSHOOT * (factor.count > 1) or (factor.count == 1 and unit)
    ]
    for row in outside:
        others = np.array([0, factor.count > 1, *(unit for other, unit in units.items() if other != row)])
        gap = max(others.min() - units[row], units[row] - others.max())
        if used[row] not in vouched and gap > _SLIP * (np.ptp(others) or 1):
            _refuse(
                results, row, name, f"{name!r} is {used[row]:g}, far outside {factor.low:g} to {factor.high:g}."
            )
    if not outside:
        return factor
    if not factor.measured:
        text = (
            f"{name} is outside {factor.low:g} to {factor.high:g}. The results are used, but new runs stay within"
        )
        results.table.remark(outside, text, serious=any(used[row] not in vouched for row in outside))
    values, kind = [factor.low, factor.high, *used.values()], Integer if isinstance(factor, Integer) else Real
    return kind(min(values), max(values), factor.log, when=factor.when, measured=factor.measured)
