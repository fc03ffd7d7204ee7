"""The setting to use, once the results are in."""

from collections.abc import Sequence

import numpy as np

from almab._policy.auto.search import Score
from almab._space.responses import Response, pareto_optimal
from almab._space.space import Space
from almab._surrogate.model import Model

LIKELY = 0.9  # the chance of meeting the limits that a recommendation should have
# Standard deviations taken off a prediction, against the winner's curse, by whether results are noisy.
# An exact result is a certainty, which a prediction must clearly beat.
_CAUTION = {True: 0.3, False: 1.5}


def chance_of_limits(
    responses: Sequence[Response], models: Sequence[Model | None], features: np.ndarray
) -> np.ndarray:
    """That the noise-free responses meet all their limits. A response without results is left out."""
    chance = np.ones(len(features))
    for response, model in zip(responses, models, strict=True):
        if model and response.limited:
            chance *= model.chance_within(*model.moments(features), response.limits)
    return chance


def preference(
    space: Space,
    responses: Sequence[Response],
    models: Sequence[Model | None],
    weights: np.ndarray,
    pool: np.ndarray,
) -> Score:
    """Among settings likely to meet the limits, the best prediction, less a margin for its uncertainty.

    With several goals, each falls short of its best on the front that `pool` gives, by a share of
    that front's width. The largest weighted shortfall is made least.
    """
    goals = [(r, m, w) for r, m, w in zip(responses, models, weights, strict=True) if m and r.optimised]

    def appraised(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        features, merits = space.features(codes), np.zeros((len(codes), max(len(goals), 1)))
        for column, (response, model, _) in enumerate(goals):
            mean, variance = model.moments(features)
            cautious, scaling = mean - _CAUTION[model.is_noisy] * np.sqrt(variance), model.scaling
            if response.target is not None:
                merits[:, column] = -np.sqrt((mean - scaling.forward(np.array(response.target))) ** 2 + variance)
            else:  # of equals at a possible end, the one furthest beyond it is the surest
                merits[:, column] = response.sign * scaling.inverse(cautious) + 1e-4 * cautious / scaling.slope(
                    np.array(scaling.sign * scaling.top)
                )
        return merits, chance_of_limits(responses, models, features)

    merits, chance = appraised(pool)
    enough = min(LIKELY, 0.95 * chance.max()) if goals else np.inf
    likely = merits[chance >= min(enough, chance.max())]
    front = likely[pareto_optimal(likely)]
    spread = np.ptp(merits, axis=0)
    widths = np.maximum(np.ptp(front, axis=0), 0.05 * spread) if len(goals) > 1 else spread
    shares = np.array([weight for *_, weight in goals] or [1.0]) / np.where(widths > 0, widths, 1)

    def score(codes: np.ndarray) -> np.ndarray:
        merits, chance = appraised(codes)
        shortfalls = (front.max(0) - merits) * shares
        return np.where(
            chance >= enough, -1e3 * (shortfalls.max(1) + 0.05 * shortfalls.sum(1)), np.log(chance + 1e-300) - 1e6
        )

    return score
