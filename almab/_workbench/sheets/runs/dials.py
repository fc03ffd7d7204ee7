"""The values that a continuous factor can be set to at the bench, where nobody dials in 63.71828 °C.

Runs are chosen among these values, and not rounded afterwards. So the setting that is written is the one that
the study checked against its rules, its failed runs and its repeats.
"""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from almab._optimiser.space.factors.kinds import Factor, Levels, Real
from almab._optimiser.space.rules.linear_system import linear_system

_DIGITS = 3  # a thousandth of the range is about as finely as a dial is set
_LOG_STEPS = 400  # on a log scale, where this gives three digits over two decades


def with_dials(
    factors: Mapping[str, Factor], constraints: Sequence[str], fixed: Collection[str], shared: Collection[str]
) -> dict[str, Factor]:
    """Return the factors, with round values in place of each range that has no step.

    A `fixed` factor stays as it is. So does one part of each equality, which takes whatever the others leave.
    """
    continuous = {
        name: factor
        for name, factor in factors.items()
        if isinstance(factor, Real) and not factor.step and not factor.measured and name not in fixed
    }
    remainders = _remainders(factors, constraints, continuous, shared)
    dials = {
        name: Levels(_round_values(factor), factor.log, when=factor.when)
        for name, factor in continuous.items()
        if name not in remainders
    }
    return dict(factors) | dials


def _remainders(
    factors: Mapping[str, Factor],
    constraints: Sequence[str],
    continuous: Mapping[str, Real],
    shared: Collection[str],
) -> list[str]:
    """Choose, among the `continuous` factors, as many as the equalities can be solved for."""
    system = linear_system(constraints, factors)
    equalities = [row / abs(row[row != 0]).min() for row in system.matrix[~system.is_inequality]]
    weights = {name: np.array([row[index] for row in equalities]) for index, name in enumerate(factors)}

    def drawbacks(name: str) -> tuple[bool, bool, float, float]:
        """A good remainder varies within a plate, always applies, needs no division to be round, and has room."""
        factor = continuous[name]
        return name in shared, bool(factor.when), abs(weights[name]).max(), factor.low - factor.high

    chosen: list[str] = []
    for name in sorted((name for name in continuous if weights[name].any()), key=drawbacks):
        if np.linalg.matrix_rank([weights[each] for each in [*chosen, name]]) > len(chosen):
            chosen.append(name)
    return chosen


def _round_values(factor: Real) -> list[float]:
    """Return the ends of a range, and round numbers that are spread evenly between them on its scale."""
    low, high = factor.low, factor.high
    if factor.log:
        points = np.geomspace(low, high, _LOG_STEPS + 1)
        decimals = np.ceil(-np.log10(np.diff(points))).astype(int)
        values = [
            round(point, count) for point, count in zip(points[:-1].tolist(), decimals.tolist(), strict=True)
        ]
    else:
        count = _DIGITS - round(math.log10(high - low))
        step = 10.0**-count
        values = [
            round(multiple * step, count) for multiple in range(math.ceil(low / step), math.ceil(high / step))
        ]
    return sorted({float(low), float(high), *(value for value in values if low < value < high)})
