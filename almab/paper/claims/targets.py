"""Measure the speed-up at every target, so that no verdict on scaling hangs on one that we chose."""

import numpy as np
import pandas as pd

NEAR_LINEAR = 0.5  # The least speed-up for each worker that the paper calls near-linear.
_DECIMALS = 9  # Losses that agree this far are one target.


def speed_ups_by_target(runs: pd.DataFrame, loss: str, also: tuple[float, ...] = ()) -> pd.DataFrame:
    """Return the speed-up with 2, 4 and 8 workers at each target, from the loosest to the strictest.

    The targets are all the values of the column `loss` through which one worker's median run passes, as far as
    three in four of its runs get. Beyond that, a median time would be lost by chance alone, however well the
    method scaled. `also` holds further targets. A speed-up is NaN where most runs never reach the target.
    """
    curves = {count: _curves(its_runs, loss) for count, its_runs in runs.query("workers <= 8").groupby("workers")}
    losses, _ = curves[1]
    strictest = np.quantile(losses[:, -1], 0.75, method="higher")
    median_run = np.quantile(losses, 0.5, axis=0, method="higher")
    targets = np.union1d(np.maximum(median_run, strictest), also)[::-1]
    times = pd.DataFrame(
        {count: [_median_time(*curve, target) for target in targets] for count, curve in curves.items()},
        index=pd.Index(targets, name="target"),
    )
    times = times[times[1] > 0].replace(np.inf, np.nan)  # A target that is met at the start is left out.
    speed_ups = times.drop(columns=1).rdiv(times[1], axis=0)
    is_near_linear = (speed_ups >= NEAR_LINEAR * speed_ups.columns.to_numpy()).all(axis=1)
    return speed_ups.add_prefix("K = ").assign(**{"Near-linear": is_near_linear.astype(int)})


def _curves(runs: pd.DataFrame, loss: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the losses and the times of runs with one budget, each with a row for each replicate."""
    shape = (runs["last"].sum(), -1)
    return runs[loss].to_numpy().round(_DECIMALS).reshape(shape), runs["time"].to_numpy().reshape(shape)


def _median_time(losses: np.ndarray, times: np.ndarray, target: float) -> float:
    return float(np.median(np.where(losses <= target, times, np.inf).min(axis=1)))
