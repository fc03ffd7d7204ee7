"""One deliberate repeat, which is our own heuristic.

Without replicates, noise cannot be told from a response that is exact but too rough for the model. The answer
decides whether to trust the best reading or a smooth prediction, and whether scattered results mean anything.
"""

from collections.abc import Sequence

import numpy as np

from almab._optimiser.model.model import Model
from almab._optimiser.policy.history import History
from almab._optimiser.responses import Response
from almab._optimiser.space.sampling.domain import Domain

_AFTER = 20  # results; a repeat costs a run, which a shorter study cannot spare


def first_repeat(
    responses: Sequence[Response], models: Sequence[Model | None], history: History, domain: Domain
) -> np.ndarray | None:
    """The setting with the best result, if a goal looks noisy and has neither replicates nor error bars."""
    space = domain.space
    if len(history.done) < _AFTER or space.measured.any():  # a measured factor cannot be set again
        return None
    for response, model in zip(responses, models, strict=True):
        if not (model and response.optimised and model.is_noisy):
            continue
        readings = model.readings
        if readings.has_replicates or readings.sd.any() or space.is_among(history.done, history.pending).any():
            continue
        merits = response.guaranteed_merit(readings.values, readings.censoring)
        setting = history.done[history.ids == readings.ids[merits.argmax()]]
        is_only_run = space.is_among(history.tried, setting).sum() == 1
        if is_only_run and domain.allows(setting).all():
            return setting[0]
    return None
