"""The row of the sheet of factors that covers the values in a column."""

import math
import statistics
from typing import Any

import numpy as np

from almab._workbench.sheets.setup.column import ENOUGH_RUNS, Column
from almab._workbench.sheets.setup.relations import Relation

SheetRow = dict[str, Any]  # a row of a sheet, by header

_FEWEST_STEPS = 8  # a coarser step would leave nothing to try between the levels of a factorial design
_MOST_STEPS = 1000  # a finer step is the precision of a record, and no limit on what can be set
_LOG_RATIO = 50  # values that span this ratio, and crowd at the low end, were chosen on a log scale
_SLIP = 5  # a lone value this many ranges beyond all others is more likely a typing slip than a setting


def factor_row(column: Column) -> SheetRow:
    if not column.is_numeric:
        return {"factor": column.name, "type": "choice", "options": " | ".join(column.options)}
    row: SheetRow = {"factor": column.name, "unit": column.unit}
    values = sorted(column.values - {lone_far_value(column)})
    low, high = values[0], values[-1]
    is_count = not column.unit and all(value % 1 == 0 for value in values)
    if is_count and len(values) > 2 and low > 0 and high >= 16 and all(math.log2(v).is_integer() for v in values):
        return row | {"type": "log levels", "options": " | ".join(str(int(value)) for value in values)}
    row |= {"type": "real", "low": low, "high": high}
    # The middle value lies nearer the middle of a log scale than of a linear one.
    middle = statistics.median(values)
    if 0 < _LOG_RATIO * low <= high and (middle - low) / (high - low) + math.log(middle / low, high / low) < 1:
        return row | {"type": "log integer" if is_count else "log"}
    step = _round_step(values, high - low)
    if is_count and (step is None or step <= 1):
        return row | {"type": "integer"}
    if step is None and low < high:
        digits = 2 - math.floor(math.log10(high - low))  # the ends need no more than a hundredth of the range
        return row | {"low": _rounded_down(low, digits), "high": -_rounded_down(-high, digits)}
    return row | {"step": step or ""}


def _rounded_down(value: float, digits: int) -> float:
    nearest = round(value, digits)
    return nearest if nearest <= value else round(nearest - 10**-digits, digits)


def part_row(part: Column, relation: Relation) -> SheetRow:
    """Return the row for a part of an equation. Steps of their own might never add up, so the parts share one."""
    parts = relation.weights.index
    amounts = [relation.total, *(amount for each in parts for amount in each.values)]
    step = _round_step(amounts, min(np.ptp(each.data) for each in parts))
    is_plain_sum = set(relation.weights) <= {1, -1}
    row = {
        "factor": part.name,
        "unit": part.unit,
        "type": "real",
        "low": min(part.values),
        "high": max(part.values),
    }
    return row | {"step": step} if step and is_plain_sum else row


def lone_far_value(column: Column) -> float | None:
    """Return the largest value, if it stands alone far above the rest, as the slip 2100 for 210 does."""
    values = sorted(column.numbers.values())
    if len(values) < ENOUGH_RUNS or len(set(values)) < 4:
        return None
    low, second, largest = values[0], values[-2], values[-1]
    spans_decades = low >= 0 and second > 10 * min(value for value in values if value > 0)
    if spans_decades or largest - second <= _SLIP * (second - low):
        return None
    return largest


def _round_step(values: list[float], span: float) -> float | None:
    """Return the largest of ..., 0.1, 0.5, 1, 5, ... that divides every value, and cuts `span` finely."""
    if span <= 0:
        return None
    largest_power = math.floor(math.log10(span))
    for power in range(largest_power, largest_power - 4, -1):
        for digit in (5, 1):
            step = float(f"{digit}e{power}")
            multiples = np.array(values) / step
            if _FEWEST_STEPS <= span / step <= _MOST_STEPS and np.allclose(multiples, np.rint(multiples), 0, 1e-6):
                return step
    return None
