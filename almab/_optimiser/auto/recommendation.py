"""The recommendation: the setting to use, once the results are in.

Among the settings that are likely to work and to meet the limits, it is the one with the best prediction, less a
margin for its uncertainty. Several goals are traded off by their largest weighted shortfall from the best on the
Pareto front (an augmented Chebyshev scalarisation). The margins and thresholds are our own heuristics.
"""

from collections.abc import Sequence

import numpy as np

from almab._optimiser.auto.search import Filter, Score
from almab._optimiser.auto.success import hazards, log_chance_of_success
from almab._optimiser.model.guards import TINY
from almab._optimiser.model.model import Model
from almab._optimiser.model.success import SuccessModel
from almab._optimiser.penalties import is_far_out
from almab._optimiser.responses import Response, pareto_optimal
from almab._optimiser.space.space import Space

_LIKELY = 0.9  # the chance of meeting the limits that a recommendation should have
_NEARLY_AS_LIKELY = 0.95  # if no setting is that likely, this share of the best chance will do

# The chance of success that a recommendation must have. Less is asked of a setting that has succeeded, or failures
# that come by chance would drive the advice away from the best results.
_SAFE_IF_UNTRIED = 0.97  # of the best chance anywhere
_SAFE_IF_SUCCEEDED = 0.95  # of the chance that two runs succeed, at the median setting among those that have

# Standard deviations that are taken off a prediction, against the winner's curse.
_CAUTION_IF_NOISY = 0.3
_CAUTION_IF_PRECISE = 2.0  # a precise result is nearly a certainty, which a prediction must clearly beat

_TIE_BREAK = 1e-4  # the weight of the part of a prediction that lies beyond what is possible
_LEAST_FRONT_WIDTH = 0.05  # of a goal's whole spread, so that a goal which hardly varies on the front cannot rule
_AUGMENTATION = 0.05  # the weight of the sum of shortfalls, which prefers a setting to one that it dominates

_MAGNIFICATION = 1e3  # the search rounds scores, and this keeps small shortfalls apart
_UNLIKELY_PENALTY = 1e6  # ranks every unlikely setting below every likely one


def chance_of_limits(
    responses: Sequence[Response], models: Sequence[Model | None], features: np.ndarray
) -> np.ndarray:
    """The probability (S,) that the noise-free responses meet their limits, and that a run passes its checks.

    `features` is (S, D). A response without a model is left out.
    """
    chance = np.ones(len(features))
    for response, model in zip(responses, models, strict=True):
        if isinstance(model, SuccessModel):
            chance *= np.exp(model.log_chance(features))
        elif model and response.limited:
            mean, variance = model.moments(features)
            if model.has_borrowed_units:  # nothing is sure yet, so the earlier campaign is taken at its word
                variance = np.zeros_like(variance)
            chance *= model.chance_within(mean, variance, response.limits)
    return chance


def safe_to_recommend(
    space: Space, models: Sequence[Model | None], succeeded: np.ndarray, pool: np.ndarray
) -> Filter:
    """A filter for the settings that are about as likely to succeed as any in `pool`.

    `succeeded` holds the codes of the runs that worked and passed their checks.
    """
    if not hazards(models):
        return lambda codes: np.ones(len(codes), bool)
    log_chance = log_chance_of_success(models, space.features(pool))
    needed_if_untried = log_chance.max() + np.log(_SAFE_IF_UNTRIED)
    needed_if_succeeded = needed_if_untried
    has_succeeded = space.is_among(pool, succeeded)
    if has_succeeded.any():
        needed_if_succeeded = 2 * np.median(log_chance[has_succeeded]) + np.log(_SAFE_IF_SUCCEEDED)

    def keep(codes: np.ndarray) -> np.ndarray:
        needed = np.where(space.is_among(codes, succeeded), needed_if_succeeded, needed_if_untried)
        return log_chance_of_success(models, space.features(codes)) >= needed

    return keep


def proven_settings(
    space: Space,
    responses: Sequence[Response],
    models: Sequence[Model | None],
    succeeded: np.ndarray,
    pool: np.ndarray,
) -> np.ndarray:
    """If every goal's results are exact, the settings in `pool` that have succeeded within the limits; else none.

    A prediction might beat them, but only they are sure to be no worse than the best result.
    """
    goals = [model for response, model in zip(responses, models, strict=True) if response.optimised]
    if not goals or not all(model and model.readings.are_exact for model in goals):
        return pool[:0]
    tried = pool[space.is_among(pool, succeeded)]
    for model in filter(None, goals):  # a result that is set aside proves nothing
        if len(tried):
            tried = tried[model.readings.first_row_at(space.features(tried)) >= 0]
    if not len(tried):
        return tried
    return tried[chance_of_limits(responses, _without_checks(models), space.features(tried)) >= _LIKELY]


def recommendation_score(
    space: Space,
    responses: Sequence[Response],
    models: Sequence[Model | None],
    weights: np.ndarray,
    pool: np.ndarray,
) -> Score:
    """The score that a recommendation maximises. The settings in `pool` show what can be attained.

    With a goal, the chance of success plays no part: that is left to `safe_to_recommend`.
    """
    goals = []
    goal_weights = []
    for response, model, weight in zip(responses, models, weights, strict=True):
        if model and response.optimised:
            goals.append((response, model))
            goal_weights.append(weight)
    if not goals:  # there are only limits, so the likeliest setting is the best
        return lambda codes: _score_if_unlikely(chance_of_limits(responses, models, space.features(codes)))

    # Goals are balanced in the user's units, unless a goal's worst results would dwarf all its other differences.
    in_users_units = [
        column
        for column, (response, model) in enumerate(goals)
        if len(goals) > 1 and response.target is None and not _has_far_out_results(model)
    ]

    def merits_and_chance(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        features = space.features(codes)
        merits = np.column_stack([_cautious_merit(response, model, features) for response, model in goals])
        for column in in_users_units:
            merits[:, column] = _unwarped(goals[column][1], merits[:, column])
        return merits, chance_of_limits(responses, _without_checks(models), features)

    pool_merits, pool_chance = merits_and_chance(pool)
    required_chance = min(_LIKELY, _NEARLY_AS_LIKELY * pool_chance.max())
    likely_merits = pool_merits[pool_chance >= required_chance]
    front = likely_merits[pareto_optimal(likely_merits)]
    ideal = front.max(0)

    # A shortfall is measured in widths of the front. One goal's front has no width, and needs none.
    widths = np.ones(1)
    if len(goals) > 1:
        widths = np.maximum(np.ptp(front, axis=0), _LEAST_FRONT_WIDTH * np.ptp(pool_merits, axis=0))
    scaled_weights = np.array(goal_weights) / np.where(widths > 0, widths, 1)

    def score(codes: np.ndarray) -> np.ndarray:
        merits, chance = merits_and_chance(codes)
        shortfalls = (ideal - merits) * scaled_weights
        loss = shortfalls.max(1) + _AUGMENTATION * shortfalls.sum(1)
        return np.where(chance >= required_chance, -_MAGNIFICATION * loss, _score_if_unlikely(chance))

    return score


def _has_far_out_results(model: Model) -> bool:
    if not len(model.readings):
        return False
    return bool(is_far_out(model.scaling.sign * model.readings.precise_values).any())


def _unwarped(model: Model, merits: np.ndarray) -> np.ndarray:
    """From the modelled scale to the user's, with larger still better."""
    return model.scaling.warp.inverse(model.scaling.centre + model.scaling.scale * merits)


def _without_checks(models: Sequence[Model | None]) -> list[Model | None]:
    return [None if isinstance(model, SuccessModel) else model for model in models]


def _score_if_unlikely(chance: np.ndarray) -> np.ndarray:
    return np.log(chance + TINY) - _UNLIKELY_PENALTY


def _cautious_merit(response: Response, model: Model, features: np.ndarray) -> np.ndarray:
    """How good one goal is predicted to be at each setting, (S,), with uncertainty counting against it."""
    mean, variance = model.moments(features)
    if response.target is not None:
        miss = mean - model.scaling.forward(np.array(response.target))
        return -np.sqrt(miss**2 + variance)
    caution = _CAUTION_IF_NOISY if model.is_noisy else _CAUTION_IF_PRECISE
    cautious = mean - caution * np.sqrt(variance)
    # Of the settings that tie at the end of what is possible, the one predicted furthest beyond is the surest.
    possible = np.minimum(cautious, model.scaling.ceiling)
    return possible + _TIE_BREAK * (cautious - possible)
