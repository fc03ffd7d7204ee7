"""The recommendation: the setting to use, once the results are in.

Among the settings that are likely to meet the limits, it is the one with the best prediction, less a margin for
its uncertainty. Several goals are traded off by their largest weighted shortfall from the best on the Pareto
front (an augmented Chebyshev scalarisation). The margins and thresholds are our own heuristics.
"""

from collections.abc import Sequence

import numpy as np

from almab._policy.auto.search import Score
from almab._space.responses import Response, pareto_optimal
from almab._space.space import Space
from almab._surrogate.model import Model

_LIKELY = 0.9  # the chance of meeting the limits that a recommendation should have
_NEARLY_AS_LIKELY = 0.95  # if no setting is that likely, this share of the best chance will do

# Standard deviations that are taken off a prediction, against the winner's curse.
_CAUTION_IF_NOISY = 0.3
_CAUTION_IF_EXACT = 1.5  # an exact result is a certainty, which a prediction must clearly beat

_TIE_BREAK = 1e-4  # the weight of a prediction before it is clipped to what is possible
_LEAST_FRONT_WIDTH = 0.05  # of a goal's whole spread, so that a goal which hardly varies on the front cannot rule
_AUGMENTATION = 0.05  # the weight of the sum of shortfalls, which prefers a setting to one that it dominates

_MAGNIFICATION = 1e3  # the search rounds scores, and this keeps small shortfalls apart
_UNLIKELY_PENALTY = 1e6  # ranks every unlikely setting below every likely one
_LEAST_CHANCE = 1e-300  # keeps the logarithm finite


def chance_of_limits(
    responses: Sequence[Response], models: Sequence[Model | None], features: np.ndarray
) -> np.ndarray:
    """The probability (S,) that the noise-free responses meet all their limits at `features` (S, D).

    A response without a model is left out.
    """
    chance = np.ones(len(features))
    for response, model in zip(responses, models, strict=True):
        if model and response.limited:
            chance *= model.chance_within(*model.moments(features), response.limits)
    return chance


def recommendation_score(
    space: Space,
    responses: Sequence[Response],
    models: Sequence[Model | None],
    weights: np.ndarray,
    pool: np.ndarray,
) -> Score:
    """The score that a recommendation maximises. The settings in `pool` show what can be attained."""
    goals = []
    goal_weights = []
    for response, model, weight in zip(responses, models, weights, strict=True):
        if model and response.optimised:
            goals.append((response, model))
            goal_weights.append(weight)
    if not goals:  # there are only limits, so the likeliest setting is the best
        return lambda codes: _score_if_unlikely(chance_of_limits(responses, models, space.features(codes)))

    def merits_and_chance(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        features = space.features(codes)
        merits = np.column_stack([_cautious_merit(response, model, features) for response, model in goals])
        return merits, chance_of_limits(responses, models, features)

    pool_merits, pool_chance = merits_and_chance(pool)
    required_chance = min(_LIKELY, _NEARLY_AS_LIKELY * pool_chance.max())
    likely_merits = pool_merits[pool_chance >= required_chance]
    front = likely_merits[pareto_optimal(likely_merits)]
    ideal = front.max(0)

    # A shortfall is measured in widths of the front. One goal's front has no width, so its whole spread serves.
    widths = np.ptp(pool_merits, axis=0)
    if len(goals) > 1:
        widths = np.maximum(np.ptp(front, axis=0), _LEAST_FRONT_WIDTH * widths)
    scaled_weights = np.array(goal_weights) / np.where(widths > 0, widths, 1)

    def score(codes: np.ndarray) -> np.ndarray:
        merits, chance = merits_and_chance(codes)
        shortfalls = (ideal - merits) * scaled_weights
        loss = shortfalls.max(1) + _AUGMENTATION * shortfalls.sum(1)
        return np.where(chance >= required_chance, -_MAGNIFICATION * loss, _score_if_unlikely(chance))

    return score


def _score_if_unlikely(chance: np.ndarray) -> np.ndarray:
    return np.log(chance + _LEAST_CHANCE) - _UNLIKELY_PENALTY


def _cautious_merit(response: Response, model: Model, features: np.ndarray) -> np.ndarray:
    """How good one goal is predicted to be at each setting, (S,), with uncertainty counting against it."""
    scaling = model.scaling
    mean, variance = model.moments(features)
    if response.target is not None:
        miss = mean - scaling.forward(np.array(response.target))
        return -np.sqrt(miss**2 + variance)
    caution = _CAUTION_IF_NOISY if model.is_noisy else _CAUTION_IF_EXACT
    cautious = mean - caution * np.sqrt(variance)
    # Of the settings that tie at the end of what is possible, the one predicted furthest beyond is the surest.
    slope_at_best = scaling.slope(np.array(scaling.sign * scaling.best))
    return response.sign * scaling.inverse(cautious) + _TIE_BREAK * cautious / slope_at_best
