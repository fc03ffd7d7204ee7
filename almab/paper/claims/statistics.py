"""Estimates with 95% intervals, and comparisons between methods."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import SupportsFloat

import numpy as np
from scipy import stats


def short(value: float, digits: int = 3) -> str:
    """A number to a few significant digits, without an exponent where that reads better."""
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if abs(value) < 1e-13:
        return "0"
    return f"{value:,.0f}" if abs(value) >= 10**digits - 0.5 else f"{value:.{digits}g}"


def short_p(p: float) -> str:
    return "<1e-15" if p < 1e-15 else f"{p:.2g}"


@dataclass(frozen=True)
class Estimate:
    """For a comparison, `value` is the mean advantage and `effect` the rank-biserial correlation."""

    value: float
    low: float
    high: float
    replicates: int = 1
    p: float = math.nan
    effect: float = math.nan

    def __str__(self) -> str:
        width = self.high - self.low
        if not width > 1e-9 * abs(self.value):
            return short(self.value)
        digits = 4 if width < 0.02 * abs(self.value) else 3
        return f"{short(self.value, digits)} [{short(self.low, digits)}, {short(self.high, digits)}]"

    def times(self, factor: float) -> "Estimate":
        low, high = sorted((self.low * factor, self.high * factor))
        return replace(self, value=self.value * factor, low=low, high=high)


def exact(value: SupportsFloat, replicates: int = 1) -> Estimate:
    return Estimate(float(value), float(value), float(value), replicates)


def mean(sample: np.ndarray) -> Estimate:
    centre, count = float(np.mean(sample)), len(sample)
    half = float(stats.t.ppf(0.975, count - 1) * stats.sem(sample)) if np.ptp(sample) else 0.0
    return Estimate(centre, centre - half, centre + half, count)


def median(sample: np.ndarray) -> Estimate:
    """With the distribution-free interval between two order statistics."""
    ordered, count = np.sort(sample), len(sample)
    rank = max(int(stats.binom.ppf(0.025, count, 0.5)) - 1, 0)
    return Estimate(float(np.median(ordered)), float(ordered[rank]), float(ordered[count - 1 - rank]), count)


def share(hits: np.ndarray) -> Estimate:
    """With Wilson's interval."""
    interval = stats.binomtest(int(hits.sum()), len(hits)).proportion_ci(method="wilson")
    return Estimate(float(hits.mean()), float(interval.low), float(interval.high), len(hits))


def bootstrap(statistic: Callable[..., float], *samples: np.ndarray, draws: int = 400) -> Estimate:
    """Percentile interval. Samples of one length share their seeds, and are resampled together."""
    rng, values = np.random.default_rng(0), []
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(draws):
            rows = {count: rng.integers(count, size=count) for count in sorted(set(map(len, samples)))}
            values.append(statistic(*(sample[rows[len(sample)]] for sample in samples)))
        value = float(statistic(*samples))
    defined = np.sort([each for each in values if not math.isnan(each)] or [math.nan])
    cut = int(0.025 * len(defined))
    return Estimate(value, float(defined[cut]), float(defined[-1 - cut]), min(map(len, samples)))


def ratio(top: np.ndarray, bottom: np.ndarray, average: Callable[[np.ndarray], float] = np.mean) -> Estimate:
    return bootstrap(lambda a, b: average(a) / average(b), top, bottom)


def advantage(ours: np.ndarray, theirs: np.ndarray, paired: bool = False) -> Estimate:
    """How much lower our loss is. Two-sided Mann-Whitney test, or Wilcoxon's if `paired`."""
    ours, theirs = np.round(ours, 12), np.round(theirs, 12)  # ties must not hang on rounding
    if len(ours) == len(theirs):
        gain = mean(theirs - ours)
    else:
        centre = float(theirs.mean() - ours.mean())
        fewest = min((len(each) for each in (ours, theirs) if len(each) > 1), default=2)
        error = math.sqrt(sum(each.var(ddof=1) / len(each) for each in (ours, theirs) if len(each) > 1))
        half = float(stats.t.ppf(0.975, fewest - 1)) * error
        gain = Estimate(centre, centre - half, centre + half, min(len(ours), len(theirs)))
    if paired:
        changes = (theirs - ours)[theirs != ours].round(12)
        if not len(changes):
            return replace(gain, p=1.0, effect=0.0)
        ranks = stats.rankdata(np.abs(changes))
        return replace(
            gain, p=float(stats.wilcoxon(changes).pvalue), effect=float(ranks @ np.sign(changes) / ranks.sum())
        )
    if not np.ptp(np.append(ours, theirs)):
        return replace(gain, p=1.0, effect=0.0)
    test = stats.mannwhitneyu(theirs, ours)
    return replace(gain, p=float(test.pvalue), effect=float(2 * test.statistic / len(ours) / len(theirs) - 1))


def against_all(losses: Mapping[str, np.ndarray], ours: str, paired: bool = False) -> dict[str, Estimate]:
    """The advantage of `ours` over each other method, Bonferroni-corrected."""
    found = {name: advantage(losses[ours], loss, paired) for name, loss in losses.items() if name != ours}
    return {name: replace(each, p=min(1.0, each.p * len(found))) for name, each in found.items()}


def weakest(comparisons: Iterable[Estimate]) -> Estimate:
    """The comparison that least supports "better than all"."""
    return min(comparisons, key=lambda each: (np.sign(each.effect) * (1 - each.p), each.effect))
