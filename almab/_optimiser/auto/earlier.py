"""How earlier campaigns enter `auto`: as forecasts for each model, and as places near which to search."""

from collections.abc import Sequence

import numpy as np

from almab._optimiser.model.forecasts import Forecast, fit_forecasts, normal_scores
from almab._optimiser.model.readings import Readings
from almab._optimiser.policy.history import EarlierCampaign, History
from almab._optimiser.responses import Response
from almab._optimiser.space.space import Space
from almab.core.standardisation import varies

_SCORE_OF_SUCCESS = (
    2.0  # on a classifier's latent scale, where this is a chance of 98%; a failure has the opposite
)
_FARTHEST = 1e3  # ranges; a run so far outside says nothing already, and more could overflow


def forecasts_of(
    campaigns: Sequence[EarlierCampaign], space: Space, response: Response, column: int
) -> tuple[Forecast, ...]:
    """The forecasts of one response, from each campaign in which it varied.

    The column after the last response is whether a run worked.
    """
    scored = {}
    for campaign in campaigns:
        zeros = np.zeros(len(campaign.failed), int)
        values = np.column_stack([campaign.values, ~campaign.failed])[:, column]
        censoring = np.column_stack([campaign.censoring, zeros])[:, column]
        features = space.features(campaign.settings).clip(-_FARTHEST, _FARTHEST)
        readings = Readings(zeros, features, values, zeros, censoring)[~np.isnan(values)]
        if not varies(readings.values):
            continue
        if response.must_pass:
            scores = np.where(readings.values == 1, _SCORE_OF_SUCCESS, -_SCORE_OF_SUCCESS)
        else:
            scores = response.sign * normal_scores(readings)
        scored[campaign.name] = (readings, scores)
    return fit_forecasts(scored, space.block_of_feature, space.is_option_block)


def best_earlier_settings(history: History, responses: Sequence[Response]) -> np.ndarray:
    """The codes of each campaign's best setting for each goal, near which to search. They may not be allowed."""
    settings = [history.done[:0]]
    for campaign in history.earlier:
        for response, values in zip(responses, campaign.values.T, strict=False):
            if response.optimised and not np.isnan(values).all():
                settings.append(campaign.settings[[np.nanargmax(response.merit(values))]])
    return np.vstack(settings)
