"""A deliberate repeat, which is our own heuristic.

Without replicates, noise cannot be told from a response that is exact but too rough for the model. The answer
decides whether to trust the best reading or a smooth prediction, and whether scattered results mean anything.
One repeat settles it, unless so many settings tie that the two may have agreed by luck.
"""

from collections.abc import Sequence

import numpy as np

from almab._optimiser.auto.locality import Locality
from almab._optimiser.model.model import Model
from almab._optimiser.policy.history import History
from almab._optimiser.responses import Response
from almab._optimiser.space.sampling.domain import Domain

_AFTER = 20  # results; a repeat costs a run, which a shorter study cannot spare


def repeat_in_doubt(
    responses: Sequence[Response],
    models: Sequence[Model | None],
    history: History,
    domain: Domain,
    locality: Locality | None,
) -> np.ndarray | None:
    """The setting with the best result, if a goal looks noisy and nothing yet shows whether it is."""
    space = domain.space
    if len(history.done) < _AFTER or space.measured.any():  # a measured factor cannot be set again
        return None
    for response, model in zip(responses, models, strict=True):
        if not (model and response.optimised and model.readings.may_yet_prove_exact):
            continue
        readings = model.readings
        looks_noisy = model.is_noisy or (locality and locality.region.sees_noise)
        if not looks_noisy or space.is_among(history.done, history.pending).any():
            continue
        merits = response.guaranteed_merit(readings.values, readings.censoring)
        setting = history.done[history.ids == readings.ids[merits.argmax()]]
        if domain.allows(setting).all() and not space.is_among(history.failed, setting).any():
            return setting[0]
    return None
