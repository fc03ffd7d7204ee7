"""The table of `Study.groups`: how alike each earlier campaign has proved, and the shift of each block."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from almab._optimiser.model.model import Model
from almab._optimiser.study.suggester import Suggester, one_blas_thread
from almab.core.standardisation import varies

_QUANTILES = (0.5, 0.05, 0.95)  # the effect, and the ends of its 90% interval
_SETTINGS_COMPARED = 200  # over which a correlation is taken; the cost is cubic in them
_FEWEST_RESULTS = 4  # fewer have no scale of their own against which to judge a campaign


class _Row(NamedTuple):
    block: str
    group: str
    results: int
    effect: float
    low: float
    high: float
    verdict: str


def groups_frame(suggester: Suggester) -> pd.DataFrame:
    trials = suggester.trials
    history = trials.history()
    rows = []
    if history.earlier or (trials.space.blocking and len(history.done)):
        settings = np.random.default_rng(0).permutation(suggester.policy.space_filling_set)[:_SETTINGS_COMPARED]
        for name, model in zip(trials.responses, suggester.models(), strict=True):
            if model is not None:
                with one_blas_thread():
                    campaigns = list(_campaigns(model, trials.space.features(settings)))
                rows += [(name, *row) for row in [*campaigns, *_blocks(model, trials.space.blocking)]]
    return pd.DataFrame(rows, columns=["response", *_Row._fields])


def _campaigns(model: Model, points: np.ndarray) -> Iterator[_Row]:
    forecasts = model.groups.forecasts
    if len(model.readings) < _FEWEST_RESULTS or not varies(model.values):
        for forecast in forecasts:
            yield _Row("", forecast.name, len(forecast.readings), math.nan, math.nan, math.nan, "too early to say")
    elif forecasts:
        draws = model.groups.likeness(model.central.prior, model.scaled_readings, points)
        for forecast, (effect, low, high) in zip(forecasts, np.quantile(draws, _QUANTILES, axis=0).T, strict=True):
            verdict = _verdict(low, high, above="alike", below="opposite", between="no sign that it helps")
            yield _Row("", forecast.name, len(forecast.readings), effect, low, high, verdict)


def _blocks(model: Model, blocking: list[str]) -> Iterator[_Row]:
    """The shift of each block in the user's units, where those of each blocking factor sum to zero."""
    if not model.groups.shift_variances or not len(model.readings):
        return
    means, variances = model.moments_of_effects()
    start = len(model.groups.forecasts)
    for factor, labels in enumerate(model.groups.labels(model.readings)):
        assert model.readings.labels is not None
        coefficients = slice(start, start + len(labels))
        start += len(labels)
        shifts = means[coefficients, None] + np.outer(np.sqrt(variances[coefficients]), ndtri(_QUANTILES))
        # A shift is additive after the warp. In the user's units it is how far it would move the average result.
        averages = np.array([_average_result(model, shift) for shift in shifts])
        for label, (effect, *ends) in zip(labels.tolist(), averages - averages[:, 0].mean(), strict=True):
            low, high = sorted(ends)
            count = int((model.readings.labels[:, factor] == label).sum())
            verdict = _verdict(low, high, above="reads high", below="reads low", between="no clear shift")
            yield _Row(blocking[factor], label or "(no label)", count, effect, low, high, verdict)


def _average_result(model: Model, shifts: np.ndarray) -> np.ndarray:
    """The mean (S,) of the study's results, if all had been read in a block with each of these `shifts` (S,)."""
    return model.scaling.inverse(model.unshifted_values + shifts[:, None]).mean(1)


def _verdict(low: float, high: float, above: str, below: str, between: str) -> str:
    if low > 0:
        return above
    return below if high < 0 else between
