"""One deliberate repeat, which is our own heuristic.

Without replicates, noise cannot be told from a response that is exact but too rough for the model. The answer
decides whether to trust the best reading or a smooth prediction, and whether scattered results mean anything.
"""

from collections.abc import Sequence

import numpy as np

from almab._policy.base import Request
from almab._policy.history import History
from almab._space.domain import Domain
from almab._space.responses import Response
from almab._surrogate.model import Model

# A repeat costs a run, so it waits for this many results; for fewer if they could be pure noise, since then the
# answer decides between following them and filling the space.
_AFTER = 20
_AFTER_IF_NO_SIGNAL = 8

# Until the answer is in, runs follow even results that could be pure noise, but only a few at a time: a large
# plate must not be staked on them.
_EARLY_RUNS = 12
_FEW_RUNS = 4


def first_repeat(
    responses: Sequence[Response],
    models: Sequence[Model | None],
    history: History,
    domain: Domain,
    lacks_signal: bool,
) -> np.ndarray | None:
    """The setting with the best result, if a goal looks noisy and has neither replicates nor error bars."""
    space = domain.space
    is_early = len(history.done) < (_AFTER_IF_NO_SIGNAL if lacks_signal else _AFTER)
    if is_early or space.measured.any():  # a measured factor cannot be set again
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


def awaits_repeat(history: History, request: Request) -> bool:
    """Whether it is too early for the repeat, or it is among the last few runs that were sent out."""
    if len(history.tried) < _EARLY_RUNS and request.batch_size <= _FEW_RUNS:
        return True
    latest = history.pending[1 - _FEW_RUNS :]
    return bool(request.domain.space.is_among(history.done, latest).any())
