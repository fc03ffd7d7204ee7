"""Outliers: which reading to doubt, how likely it is as a slip, and the run that checks it.

These rules are our own heuristics. `model_selection` decides whether a doubted reading is set aside.
"""

from collections.abc import Collection

import numpy as np

from almab._optimiser.model.readings import Readings
from almab._optimiser.policy.history import History
from almab._optimiser.space.sampling.domain import Domain
from almab.core.acquisition import first_best
from almab.core.kernels import squared_distances
from almab.core.standardisation import varies

MOST_OUTLIERS = 3  # each one costs further fits, and more would suggest that the model is at fault
FEWEST_TO_DOUBT = 8  # readings; fewer cannot say what is usual

_SUSPICIOUS = 3.3  # a studentised residual, which normal noise exceeds about once in 1,000 readings
_FAR_OUT = 3  # times as far from the median as the bulk of the readings reaches
_NEIGHBOURS = 5  # the runs, beyond the nearest, that say what is usual around a setting
_SAME_PLACE = 0.01  # a distance, as a share of the factors' ranges, within which a run counts as a repeat
_NEARBY_SETTINGS = 32  # drawn around an outlier, in case its own setting may not be run again


def next_suspect(
    readings: Readings, set_aside: tuple[int, ...], residuals: np.ndarray, doubted_before: tuple[int, ...]
) -> int | None:
    """The row of `readings` that is most worth doubting next, or None if none is.

    `set_aside` and `doubted_before` are rows too: the outliers of this fit so far, and those of the last fit.
    `residuals` are the studentised residuals of the rows that are not set aside.
    """
    rows = np.delete(np.arange(len(readings)), set_aside)
    values = readings.values[rows]

    # A GP can bend to fit a gross outlier and leave no residual, so a far-out value is suspicious in itself.
    offsets = np.abs(values - np.median(values))
    extremes = min(MOST_OUTLIERS, len(values) // FEWEST_TO_DOUBT)
    reach_of_bulk = np.sort(offsets)[-1 - extremes]
    is_flagged = (offsets > _FAR_OUT * reach_of_bulk) | np.isin(rows, doubted_before)
    suspicion = residuals + np.where(is_flagged, _SUSPICIOUS, 0)

    for position in np.argsort(-suspicion.round(6), kind="stable")[: MOST_OUTLIERS + 1]:
        row = int(rows[position])
        if suspicion[position] <= _SUSPICIOUS or readings.censoring[row]:
            continue
        others_vary = varies(np.delete(values, position))
        if others_vary and not _is_confirmed(readings, row):
            return row
    return None


def _is_confirmed(readings: Readings, row: int) -> bool:
    """Whether the nearest other run is much closer in value to this one than to the runs around."""
    distances = squared_distances(readings.features[[row]], readings.features)[0].round(10)
    distances[row] = np.inf
    nearest, *around = np.argsort(distances, kind="stable")[: 1 + _NEIGHBOURS]
    from_this = abs(readings.values[nearest] - readings.values[row])
    from_usual = abs(readings.values[nearest] - np.median(readings.values[around]))
    return bool(from_this < from_usual / 2)


def outlier_log_density(outliers: np.ndarray, others: np.ndarray) -> float:
    """The log density of these values as slips. A slip could be anything: Cauchy, as wide as the others' range.

    Like `MarginalLikelihood`, this leaves out the normal density's constant for each reading.
    """
    if not len(outliers) or not varies(others):
        return 0.0
    width = np.ptp(others)
    offsets = outliers - np.median(others)
    return float(np.sum(np.log(np.sqrt(2 / np.pi) * width) - 2 * np.log(np.hypot(width, offsets))))


def confirmation_run(
    history: History, domain: Domain, outlier_ids: Collection[int], barred: np.ndarray
) -> tuple[np.ndarray, int] | None:
    """A setting at or beside an outlier that was never checked, and the outlier's id; None if there is none.

    An outlier may be a true, narrow peak, so each gets one more run. That run's note names it under "checks".
    """
    features = domain.space.features
    checked = {note.get("checks") for note in history.notes}
    for trial_id in sorted(set(outlier_ids) - checked):
        setting = np.where(domain.space.measured, domain.fixed_codes, history.done[history.ids == trial_id])
        runs_there = (squared_distances(features(setting), features(history.tried)) < _SAME_PLACE**2).sum()
        if runs_there > 1:
            continue
        if domain.fixed and not domain.meets_rules(setting).all():
            continue
        pool = domain.candidates
        if pool is None:
            rng = np.random.default_rng(trial_id)
            nearby = domain.neighbours(setting.repeat(_NEARBY_SETTINGS, 0), rng, _SAME_PLACE)
            pool = np.vstack([domain.nearest_allowed(setting), nearby])
        pool = pool[~domain.space.is_among(pool, barred)]
        if len(pool):
            distances = squared_distances(features(setting), features(pool))[0]
            return pool[first_best(-distances)], trial_id
    return None
