"""An earlier campaign as today's space sees it. Its `learn` event keeps the values as they were given."""

from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

from almab._optimiser.policy.history import EarlierCampaign
from almab._optimiser.space.factors.kinds import Choice, Factor
from almab._optimiser.space.space import Space
from almab._optimiser.storage.event_log import Event


def campaign_of(event: Event, space: Space, responses: Collection[str]) -> EarlierCampaign:
    """Encode a `learn` event. A value that is missing, or unknown to its factor, counts as an average one."""
    run_count = len(event["failed"])
    codes = np.full((run_count, len(space.names)), np.nan)
    for index, name in enumerate(space.names):
        if name in event["settings"]:
            codes[:, index] = [_code(space.modelled_factors[index], value) for value in event["settings"][name]]
    values = [event["results"].get(name, [None] * run_count) for name in responses]
    sides = [event["sides"].get(name, [0] * run_count) for name in responses]
    return EarlierCampaign(
        name=event["name"],
        settings=space.without_stray_values(codes, took_place=True),
        values=np.array(values, dtype=float).T,  # None becomes NaN.
        censoring=np.array(sides).T,
        failed=np.array(event["failed"]),
    )


def _code(factor: Factor, value: Any) -> float:
    """Never refuse a value: the factor may have changed since it was stored."""
    if isinstance(factor, Choice):
        position = factor.position(value)
        return np.nan if position is None else position
    if not isinstance(value, Real):
        return np.nan
    has_no_logarithm = factor.log and float(value) <= 0
    return factor.low if has_no_logarithm else float(value)
