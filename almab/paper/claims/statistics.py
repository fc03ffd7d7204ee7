"""Estimates with 95% intervals, and comparisons between methods.

A sample may be a column of a table in which methods have different numbers of replicates: NaN is left out.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, SupportsFloat

import numpy as np
import pandas as pd
from scipy import stats


def short(value: float, digits: int = 3) -> str:
    """A number to a few significant digits, without an exponent where that reads better."""
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if abs(value) < 1e-13:
        return "0"
    return f"{value:,.0f}" if abs(value) >= 10**digits - 0.5 else f"{value:.{digits}g}"


def short_p(p: float) -> str:
    return "< 1e-15" if p < 1e-15 else f"= {p:.2g}"


@dataclass(frozen=True)
class Estimate:
    """A value with its 95% interval. A comparison also has a `p`."""

    value: float
    low: float
    high: float
    replicates: int = 1
    p: float = math.nan

    def __str__(self) -> str:
        width, test = self.high - self.low, "" if math.isnan(self.p) else f", p {short_p(self.p)}"
        if not width > 1e-9 * abs(self.value):
            return "" if math.isnan(self.value) else short(self.value) + test
        digits = 4 if width < 0.02 * abs(self.value) and not test else 3
        return f"{short(self.value, digits)} [{short(self.low, digits)}, {short(self.high, digits)}]{test}"

    __repr__ = __str__

    def times(self, factor: float) -> "Estimate":
        low, high = sorted((self.low * factor, self.high * factor))
        return replace(self, value=self.value * factor, low=low, high=high)


UNKNOWN = Estimate(math.nan, math.nan, math.nan, 0)


def exact(value: SupportsFloat, replicates: int = 1) -> Estimate:
    return Estimate(float(value), float(value), float(value), replicates)


def _numbers(sample: Any) -> np.ndarray:
    values = np.asarray(sample, float)
    return values[~np.isnan(values)] if values.ndim == 1 else values


def mean(sample: Any) -> Estimate:
    values = _numbers(sample)
    centre, count = float(values.mean()), len(values)
    half = float(stats.t.ppf(0.975, count - 1) * values.std(ddof=1) / count**0.5) if np.ptp(values) else 0.0
    return Estimate(centre, centre - half, centre + half, count)


def median(sample: Any) -> Estimate:
    """With the distribution-free interval between two order statistics."""
    ordered = np.sort(_numbers(sample))
    rank = max(int(stats.binom.ppf(0.025, len(ordered), 0.5)) - 1, 0)
    return Estimate(float(np.median(ordered)), float(ordered[rank]), float(ordered[-1 - rank]), len(ordered))


def median_of(sample: Any, count: int) -> Estimate:
    """The median, and the range of 95% of the medians of `count` values: where a smaller study's would fall."""
    values = _numbers(sample)
    medians = np.median(np.random.default_rng(0).choice(values, (4000, count)), axis=1)
    low, high = np.quantile(medians, [0.025, 0.975])
    return Estimate(float(np.median(values)), float(low), float(high), len(values))


def share(sample: Any, at_most: float) -> Estimate:
    """Of the values that are `at_most` a target, with Wilson's interval."""
    hits = _numbers(sample) <= at_most
    interval = stats.binomtest(int(hits.sum()), len(hits)).proportion_ci(method="wilson")
    return Estimate(float(hits.mean()), float(interval.low), float(interval.high), len(hits))


def sd(sample: Any) -> Estimate:
    return bootstrap(lambda values: values.std().round(12), sample)


def bootstrap(statistic: Callable[..., float], *samples: Any, draws: int = 400) -> Estimate:
    """Percentile interval. Samples of one length share their seeds, and are resampled together."""
    rng, values, arrays = np.random.default_rng(0), [], list(map(_numbers, samples))
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(draws):
            rows = {count: rng.integers(count, size=count) for count in sorted(set(map(len, arrays)))}
            values.append(statistic(*(array[rows[len(array)]] for array in arrays)))
        value = float(statistic(*arrays))
    defined = np.sort([each for each in values if not math.isnan(each)] or [math.nan])
    cut = int(0.025 * len(defined))
    return Estimate(value, float(defined[cut]), float(defined[-1 - cut]), min(map(len, arrays)))


def ratio(top: Any, bottom: Any, average: Callable[[np.ndarray], float] = np.mean) -> Estimate:
    return bootstrap(lambda a, b: average(a) / average(b), top, bottom)


def wins(ours: Any, theirs: Any, paired: bool = False, tests: int = 1) -> Estimate:
    """The win rate: the chance that our loss is the lower, a tie counting half. 0.5 is level.

    It is Mann and Whitney's U as a share; if `paired`, the share of Wilcoxon's signed ranks. The interval and
    p come from one standard error, and both have Bonferroni's correction for `tests`, so they always agree.
    """
    ours, theirs = (np.asarray(each, float).round(12) for each in (ours, theirs))  # ties must not hang on rounding
    if paired:
        changes = _numbers(theirs - ours).round(12)
        count, ranks = len(changes), stats.rankdata(np.abs(changes[changes != 0]))
        total = max(ranks.sum(), 1)
        rate, error = 0.5 + ranks @ np.sign(changes[changes != 0]) / total / 2, math.hypot(*ranks) / total / 2
    else:
        m, n = len(_numbers(ours)), len(_numbers(theirs))
        count, ranks = min(m, n), stats.rankdata(_numbers(np.append(ours, theirs)))
        rate = (ranks[m:].sum() - n * (n + 1) / 2) / m / n
        error = math.sqrt(ranks.var(ddof=1) / (m + n) / m / n)
    half = stats.norm.isf(0.025 / tests) * error
    p = 2 * tests * stats.norm.sf(abs(rate - 0.5) / error) if error else 1.0
    return Estimate(float(rate), float(max(rate - half, 0)), float(min(rate + half, 1)), count, float(min(p, 1)))


def against(losses: pd.DataFrame, ours: str, paired: bool = False, tests: int = 0) -> pd.Series:
    """The win rate of the column `ours` against each other, corrected for `tests`, or else for their number."""
    others = losses.drop(columns=ours)
    return others.apply(lambda theirs: wins(losses[ours], theirs, paired, tests or others.shape[1]))


def weakest(estimates: Iterable[Estimate]) -> Estimate:
    """The lowest; of comparisons, the one that least supports "better than all"."""

    def support(each: Estimate) -> tuple[float, float]:
        return np.nan_to_num(np.sign(each.value - 0.5) * (1 - each.p)), np.nan_to_num(each.value)

    return min(estimates, key=support, default=UNKNOWN)


def speed_ups(times: pd.DataFrame, typical: Callable[[Any], Estimate] = median) -> pd.DataFrame:
    """From a column of times for each K, one among them. Where most runs never finish, there is no speed-up."""
    average = np.median if typical is median else np.mean
    finish = times.apply(average) < math.inf
    gains = times.apply(lambda each: ratio(times[1], each, average) if finish[[1, each.name]].all() else UNKNOWN)
    table = pd.DataFrame({"time": times.apply(typical), "speed-up": gains})
    return table.assign(efficiency=[gain.times(1 / count) for count, gain in gains.items()])
