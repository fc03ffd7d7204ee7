"""Widen a factor so that it covers old runs, whose settings it may no longer offer."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from almab._optimiser.space.factors.descriptors import extended_descriptors
from almab._optimiser.space.factors.kinds import Choice, Factor, Integer, Real

# A real run misses its setting a little. Up to this share of the range beyond an end, that needs no remark.
OVERSHOOT = 0.1
# From this many ranges beyond an end, a value is more likely a typing slip than an old run.
SLIP = 3.0


def widened(factor: Factor, values: Iterable[Any], old_descriptors: pd.DataFrame | None = None) -> Factor:
    """A factor that takes all that `factor` takes, and also `values`.

    A Choice gains the missing options after its own, so that its codes keep their meaning. If it has
    descriptors, each added option takes its row of `old_descriptors`, or else an empty row.

    A numeric factor becomes a plain range, without steps or levels. It stays an Integer if it can.
    """
    if isinstance(factor, Choice):
        return _with_options(factor, values, old_descriptors)
    numbers = [factor.low, factor.high, *values]
    if min(numbers) == max(numbers):
        return factor
    stays_whole = isinstance(factor, Integer) and all(float(number).is_integer() for number in numbers)
    kind = Integer if stays_whole else Real
    return kind(min(numbers), max(numbers), factor.log, when=factor.when, measured=factor.measured)


def _with_options(factor: Choice, values: Iterable[Any], old_descriptors: pd.DataFrame | None) -> Choice:
    retired = [option for option in dict.fromkeys(values) if option not in factor.options]
    descriptors: Any = factor.descriptors
    if descriptors is not None:
        descriptors = extended_descriptors(descriptors, retired, old_descriptors)
    return replace(factor, options=(*factor.options, *retired), descriptors=descriptors)
