"""Measure how the tuning results change with the budget and with noise, and how fast each method converges."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from almab.paper.claims.scores import final, time_to
from almab.paper.claims.statistics import Estimate, bootstrap, mean, median
from almab.paper.figures.style import TPE, TS, UCB
from almab.paper.methods.almab_dc import INITIAL_RUNS


def stopped_at(runs: pd.DataFrame, budgets: Iterable[int]) -> pd.DataFrame:
    """Keep each run's rows at these numbers of evaluations, as the ends of runs with those budgets."""
    return runs[runs["evaluation"].isin(list(budgets))].assign(last=True)


def best_by_budget(runs: pd.DataFrame, method: str, budgets: Iterable[int]) -> pd.DataFrame:
    """Return the value of a method's answer, with a row for each replicate and a column for each budget."""
    return final(stopped_at(runs[runs["method"] == method], budgets), "best", by="evaluation")


def leads(runs: pd.DataFrame, budgets: list[int]) -> pd.Series:
    """Estimate UCB's lead over Optuna at each budget, in percentage points of accuracy."""
    ours, theirs = (best_by_budget(runs, method, budgets) for method in (UCB, TPE))
    return ours.apply(lambda column: bootstrap(_lead_in_points, column, theirs[column.name]))


def _lead_in_points(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(100 * (ours.mean() - theirs.mean()))


def evaluations_to_reach(runs: pd.DataFrame, level: float) -> pd.Series:
    """Estimate each method's median number of evaluations until its answer is worth at least `level`."""
    shortfalls = runs.assign(time=runs["evaluation"], shortfall=level - runs["best"])
    return time_to(shortfalls, "shortfall", 0).apply(median)


def ratio_of_rates(runs: pd.DataFrame, other: str) -> Estimate:
    """Estimate UCB's exponential rate of convergence after the random start, divided by that of another method."""
    counts = range(INITIAL_RUNS, runs["evaluation"].max() + 1)
    gaps = final(stopped_at(runs, counts), "observed", by=["method", "evaluation"])
    return bootstrap(lambda ours, theirs: _rate(ours) / _rate(theirs), gaps[UCB].dropna(), gaps[other].dropna())


def _rate(gaps: np.ndarray) -> float:
    """Return the slope of the log of the mean gap. `gaps` has a row per replicate and a column per evaluation."""
    slope, _ = np.polyfit(range(gaps.shape[1]), np.log(gaps.mean(axis=0)), 1)
    return float(slope)


def with_losses(runs_by_level: Mapping[float, pd.DataFrame]) -> pd.DataFrame:
    """Join the ends of the runs at each level of noise, and add how much worse each is than it was without any."""
    parts = [runs_by_level[level].query("last").assign(noise=level) for level in sorted(runs_by_level)]
    ends = pd.concat(parts, ignore_index=True)
    noiseless = ends.groupby(["method", "replicate"])[["observed", "visited"]].transform("first")
    return ends.assign(
        loss=ends["observed"] - noiseless["observed"], visited_loss=ends["visited"] - noiseless["visited"]
    )


def _noisiest(ends: pd.DataFrame) -> pd.DataFrame:
    return ends[ends["noise"] == ends["noise"].max()]


def noise_table(ends: pd.DataFrame) -> pd.DataFrame:
    """Give each method's regret without noise and with the most, from `with_losses`."""
    columns = {
        "Regret without noise": final(ends.query("noise == 0"), "observed").apply(mean),
        "Regret with noise": final(_noisiest(ends), "observed").apply(mean),
        "Loss": final(_noisiest(ends), "loss").apply(mean),
    }
    return pd.DataFrame(columns)


def noise_margin(ends: pd.DataFrame, ours: str | pd.Series, column: str = "loss") -> Estimate:
    """Estimate how much less we lose to the most noise than the baseline that loses least.

    `ours` names one of the methods, or else holds losses to use in place of a method's.
    """
    losses = final(_noisiest(ends), column)
    baselines = [losses[name] for name in losses if name not in (UCB, TS)]
    return bootstrap(_margin, losses[ours] if isinstance(ours, str) else ours, *baselines)


def _margin(ours: np.ndarray, *baselines: np.ndarray) -> float:
    return float(min(losses.mean() for losses in baselines) - ours.mean())
