"""Estimates with 95% intervals, and comparisons between methods.

A sample may be a column of a table in which methods have different numbers of replicates, so NaN is left out.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, SupportsFloat

import numpy as np
import pandas as pd
from scipy import stats

ALPHA = 0.05  # This is the level of every test, to match the 95% intervals.
LEVEL = 0.5  # This is the win rate between two methods that are equally good.
NEGLIGIBLE = 0.06  # A win rate that is no further from level is the usual bound of a negligible effect.
_TAIL = ALPHA / 2

# Digits that depend on the CPU's rounding must neither show nor break a tie.
_RELIABLE_DECIMALS = 12
_SHOWN_AS_ZERO = 1e-13
_SMALLEST_P_SHOWN = 1e-15
_NO_WIDTH = 1e-9  # An interval is not shown if it is narrower than this share of its value.
_NARROW = 0.02  # Below this share of its value, an interval needs a fourth digit for its ends to differ.
_MEDIAN_DRAWS = 4000  # This leaves 100 draws in each tail.


def short(value: float, digits: int = 3) -> str:
    """Write a number to a few significant digits, or a large one in full rather than with an exponent."""
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if abs(value) < _SHOWN_AS_ZERO:
        return "0"
    if abs(value) >= 10**digits - 0.5:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


@dataclass(frozen=True)
class Estimate:
    """A value with its 95% interval. It prints as `value [low, high]`.

    Attributes
    ----------
    value : float
        The estimate itself.
    low, high : float
        The ends of the interval.
    replicates : int
        The size of the sample behind it.
    p : float
        The p-value, if it is a comparison, and otherwise NaN.
    tests : float
        The number of tests for which the interval and the p-value are corrected, or NaN if they are not.

    Examples
    --------
    >>> from almab.paper import mean
    >>> estimate = mean([4, 5, 6])
    >>> estimate.value, estimate.replicates
    (5.0, 3)
    """

    value: float
    low: float
    high: float
    replicates: int = 1
    p: float = math.nan
    tests: float = math.nan

    def __str__(self) -> str:
        if math.isnan(self.value):
            return ""
        if math.isnan(self.p):
            test = ""
        elif self.p < _SMALLEST_P_SHOWN:
            test = f", p < {_SMALLEST_P_SHOWN}"
        else:
            test = f", p = {self.p:.2g}"
        if not math.isnan(self.tests):
            test += f" ({self.tests:.0f} tests)"

        width = self.high - self.low
        has_interval = width > _NO_WIDTH * abs(self.value)
        if not has_interval:
            return short(self.value) + test
        is_narrow = width < _NARROW * abs(self.value)
        digits = 4 if is_narrow and not test else 3
        return f"{short(self.value, digits)} [{short(self.low, digits)}, {short(self.high, digits)}]{test}"

    __repr__ = __str__

    def times(self, factor: float) -> "Estimate":
        """Multiply the value and its interval by a constant."""
        low, high = sorted((self.low * factor, self.high * factor))
        return replace(self, value=self.value * factor, low=low, high=high)


UNKNOWN = Estimate(math.nan, math.nan, math.nan, replicates=0)


def _without_nan(sample: Any) -> np.ndarray:
    """Convert a sample to floats. One that has several columns is kept whole, so that its rows stay intact."""
    values = np.asarray(sample, float)
    if values.ndim != 1:
        return values
    return values[~np.isnan(values)]


def exact(value: SupportsFloat, replicates: int = 1) -> Estimate:
    """Make an estimate of a number that has no sampling error.

    Parameters
    ----------
    value : float
        The number.
    replicates : int
        The number of runs behind it, for the report.

    Returns
    -------
    Estimate
        An estimate whose interval has no width.

    Examples
    --------
    >>> from almab.paper import exact
    >>> exact(2 / 3)
    0.667
    """
    return Estimate(float(value), float(value), float(value), replicates)


def mean(sample: Any) -> Estimate:
    """Estimate a mean, with Student's t interval.

    Parameters
    ----------
    sample : array-like
        The values. NaN is left out.

    Returns
    -------
    Estimate
        The mean and its 95% interval.

    Examples
    --------
    >>> from almab.paper import mean
    >>> mean([4, 5, 6])
    5 [2.52, 7.48]
    """
    values = _without_nan(sample)
    count = len(values)
    centre = float(values.mean())
    if np.ptp(values) == 0:
        return exact(centre, count)
    half_width = float(stats.t.ppf(1 - _TAIL, count - 1) * values.std(ddof=1) / count**0.5)
    return Estimate(centre, centre - half_width, centre + half_width, count)


def median(sample: Any) -> Estimate:
    """Estimate a median, with the distribution-free interval between two order statistics.

    Parameters
    ----------
    sample : array-like
        The values. NaN is left out.

    Returns
    -------
    Estimate
        The median and its 95% interval.

    Examples
    --------
    >>> from almab.paper import median
    >>> median(range(1, 100))
    50 [40, 60]
    """
    ordered = np.sort(_without_nan(sample))
    count = len(ordered)
    outside = max(int(stats.binom.ppf(_TAIL, count, 0.5)) - 1, 0)
    return Estimate(float(np.median(ordered)), float(ordered[outside]), float(ordered[-1 - outside]), count)


def median_of(sample: Any, count: int) -> Estimate:
    """Return the median, with the range in which 95% of studies of only `count` replicates would find theirs."""
    values = _without_nan(sample)
    small_studies = np.random.default_rng(0).choice(values, (_MEDIAN_DRAWS, count))
    low, high = np.quantile(np.median(small_studies, axis=1), [_TAIL, 1 - _TAIL])
    return Estimate(float(np.median(values)), float(low), float(high), len(values))


def share(sample: Any, at_most: float) -> Estimate:
    """Estimate the share of values that meet a target, with Wilson's interval.

    Parameters
    ----------
    sample : array-like
        The values. NaN is left out.
    at_most : float
        A value meets the target if it is no larger than this.

    Returns
    -------
    Estimate
        The share and its 95% interval.

    Examples
    --------
    >>> from almab.paper import share
    >>> share(range(1, 101), at_most=25)
    0.25 [0.175, 0.343]
    """
    hits = _without_nan(sample) <= at_most
    interval = stats.binomtest(int(hits.sum()), len(hits)).proportion_ci(method="wilson")
    return Estimate(float(hits.mean()), float(interval.low), float(interval.high), len(hits))


def sd(sample: Any) -> Estimate:
    """Estimate a standard deviation, with a bootstrap interval.

    Parameters
    ----------
    sample : array-like
        The values. NaN is left out.

    Returns
    -------
    Estimate
        The standard deviation, with n as the divisor, and its 95% interval.

    Examples
    --------
    >>> from almab.paper import sd
    >>> sd([1, 1, 5, 5]).value
    2.0
    """
    return bootstrap(lambda values: values.std().round(_RELIABLE_DECIMALS), sample)


def bootstrap(statistic: Callable[..., float], *samples: Any, draws: int = 400) -> Estimate:
    """Estimate any statistic, with a percentile bootstrap interval. The same samples give the same interval.

    Parameters
    ----------
    statistic : callable
        It takes one array for each sample, and returns a number.
    *samples : array-like
        The samples. Those of equal length are taken to be paired by their seeds, and are resampled together.
    draws : int
        The number of resamples. Those whose statistic is NaN are left out.

    Returns
    -------
    Estimate
        The statistic of the samples themselves, and its 95% interval.

    Examples
    --------
    Paired samples that always differ by 1 leave no doubt about their difference.

    >>> from almab.paper import bootstrap
    >>> bootstrap(lambda a, b: (a - b).mean(), [2, 5, 9], [1, 4, 8])
    1
    """
    arrays = [_without_nan(sample) for sample in samples]
    lengths = sorted({len(array) for array in arrays})
    rng = np.random.default_rng(0)
    resampled = []
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(draws):
            rows_by_length = {length: rng.integers(length, size=length) for length in lengths}
            resamples = [array[rows_by_length[len(array)]] for array in arrays]
            resampled.append(statistic(*resamples))
        value = float(statistic(*arrays))

    ordered = np.sort([each for each in resampled if not math.isnan(each)])
    if len(ordered) == 0:
        return Estimate(value, math.nan, math.nan, min(lengths))
    outside = int(_TAIL * len(ordered))
    return Estimate(value, float(ordered[outside]), float(ordered[-1 - outside]), min(lengths))


def ratio(top: Any, bottom: Any, average: Callable[[np.ndarray], float] = np.mean) -> Estimate:
    """Estimate the ratio of two averages, with a bootstrap interval.

    Parameters
    ----------
    top : array-like
        The sample whose average is the numerator.
    bottom : array-like
        The sample whose average is the denominator. If it is as long as `top`, the two are paired.
    average : callable
        The kind of average, such as `numpy.median`.

    Returns
    -------
    Estimate
        The ratio and its 95% interval.

    Examples
    --------
    >>> from almab.paper import ratio
    >>> ratio([5, 6, 7], [1, 2, 3]).value
    3.0
    """
    return bootstrap(lambda a, b: average(a) / average(b), top, bottom)


def wins(ours: Any, theirs: Any, paired: bool = False, tests: int = 1) -> Estimate:
    """Estimate the win rate: the chance that our loss is lower than theirs, with a tie counting half.

    A rate of 0.5 means that the methods are level. The test is Mann and Whitney's, or for pairs the sign test. The
    interval and the p-value come from one standard error and have the same correction, so they always agree.

    Parameters
    ----------
    ours : array-like
        Our loss in each replicate. Lower is better.
    theirs : array-like
        Their loss in each replicate.
    paired : bool
        If True, each of our losses is compared only with theirs in the same replicate.
    tests : int
        The number of comparisons for Bonferroni's correction.

    Returns
    -------
    Estimate
        The win rate, its 95% interval and its two-sided p-value.

    Examples
    --------
    >>> from almab.paper import wins
    >>> wins([1, 2, 3, 5], [4, 6, 7, 8])
    0.938 [0.513, 1], p = 0.043

    Of these four pairs we win one, and three tie.

    >>> wins([1, 5, 6, 7], [2, 5, 6, 7], paired=True).value
    0.625
    """
    our_losses = np.asarray(ours, float).round(_RELIABLE_DECIMALS)
    their_losses = np.asarray(theirs, float).round(_RELIABLE_DECIMALS)
    test = _sign_test if paired else _rank_sum
    return _tested_share(*test(our_losses, their_losses), tests)


def signed_ranks(ours: Any, theirs: Any) -> Estimate:
    """Estimate our share of Wilcoxon's signed ranks for paired losses, with the p-value of his test.

    This is not a win rate: it leaves out the pairs that tie, and weighs the others by the rank of their gap.
    """
    leads = _leads(ours, theirs)
    decided = leads[leads != 0]
    ranks = stats.rankdata(np.abs(decided))
    total = max(ranks.sum(), 1)
    our_share = LEVEL + ranks @ np.sign(decided) / total / 2
    standard_error = math.hypot(*ranks) / total / 2
    return _tested_share(our_share, standard_error, len(leads), tests=1)


def ties(ours: Any, theirs: Any) -> Estimate:
    """Estimate the share of pairs in which the two losses are equal."""
    return share(np.abs(_leads(ours, theirs)), at_most=0)


def _leads(ours: Any, theirs: Any) -> np.ndarray:
    """Return how much lower our loss is in each pair that has both. Two infinite losses tie."""
    our_losses = np.asarray(ours, float)
    their_losses = np.asarray(theirs, float)
    leads = np.subtract(their_losses, our_losses, out=np.zeros(len(our_losses)), where=our_losses != their_losses)
    return _without_nan(leads).round(_RELIABLE_DECIMALS)


def _tested_share(rate: float, standard_error: float, count: int, tests: int) -> Estimate:
    """Give a share its interval, and test it against one half, with Bonferroni's correction for `tests`."""
    half_width = stats.norm.isf(_TAIL / tests) * standard_error
    p = 2 * tests * stats.norm.sf(abs(rate - LEVEL) / standard_error) if standard_error else 1.0
    low = max(rate - half_width, 0)
    high = min(rate + half_width, 1)
    corrected_for = tests if tests > 1 else math.nan
    return Estimate(float(rate), float(low), float(high), count, float(min(p, 1)), corrected_for)


def _sign_test(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float, int]:
    """Return the paired win rate, its standard error if the methods are level, and the number of pairs."""
    signs = np.sign(_leads(ours, theirs))
    pairs = max(len(signs), 1)
    rate = LEVEL + signs.sum() / pairs / 2
    standard_error = math.sqrt(np.count_nonzero(signs)) / pairs / 2
    return rate, standard_error, len(signs)


def _rank_sum(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float, int]:
    """Return Mann and Whitney's U as a share, its standard error if the methods are level, and the sample size."""
    our_count = len(_without_nan(ours))
    their_count = len(_without_nan(theirs))
    ranks = stats.rankdata(_without_nan(np.append(ours, theirs)))
    u = ranks[our_count:].sum() - their_count * (their_count + 1) / 2
    rate = u / our_count / their_count
    # Taking the variance of the ranks themselves allows for ties.
    standard_error = math.sqrt(ranks.var(ddof=1) / (our_count + their_count) / our_count / their_count)
    return rate, standard_error, min(our_count, their_count)


def against(losses: pd.DataFrame, ours: str, paired: bool = False, tests: int = 0) -> pd.Series:
    """Estimate one method's win rate against each of the others.

    Parameters
    ----------
    losses : DataFrame
        A column of losses for each method, as `final` gives. Lower is better.
    ours : str
        The column that is compared with the others.
    paired : bool
        If True, the replicates are compared in pairs, as in `wins`.
    tests : int
        The number of comparisons for Bonferroni's correction. With 0 it is the number of other columns.

    Returns
    -------
    Series
        An `Estimate` for each other method.

    Examples
    --------
    >>> import pandas as pd
    >>> from almab.paper import against
    >>> losses = pd.DataFrame({"UCB": [1, 2, 3, 5], "Random": [4, 6, 7, 8]})
    >>> against(losses, "UCB")["Random"]
    0.938 [0.513, 1], p = 0.043
    """
    others = losses.drop(columns=ours)
    comparisons = tests or len(others.columns)
    return others.apply(lambda theirs: wins(losses[ours], theirs, paired, comparisons))


def weakest(estimates: Iterable[Estimate]) -> Estimate:
    """Pick the estimate that least supports a claim about all of them, such as "better than every baseline".

    Parameters
    ----------
    estimates : iterable of Estimate
        Win rates, or plain estimates.

    Returns
    -------
    Estimate
        Of win rates, the surest loss, or else the least sure win. Of plain estimates, the lowest.

    Examples
    --------
    >>> from almab.paper import exact, weakest
    >>> weakest([exact(0.9), exact(0.7)])
    0.7
    """

    def support(estimate: Estimate) -> tuple[float, float]:
        # Without a p-value the confidence is NaN. It then counts as 0, and the value decides.
        signed_confidence = np.sign(estimate.value - LEVEL) * (1 - estimate.p)
        return np.nan_to_num(signed_confidence), np.nan_to_num(estimate.value)

    return min(estimates, key=support, default=UNKNOWN)


def speed_ups(times: pd.DataFrame, typical: Callable[[Any], Estimate] = median) -> pd.DataFrame:
    """Estimate how much sooner K workers finish than one.

    Parameters
    ----------
    times : DataFrame
        A column of times for each number of workers, including 1, as `time_to(..., by="workers")` gives.
    typical : callable
        Either `median` or `mean`.

    Returns
    -------
    DataFrame
        A row for each number of workers, with estimates of "time", "speed-up" and "efficiency", which is the
        speed-up per worker. The last two are blank where the typical run never finishes.

    Examples
    --------
    >>> import pandas as pd
    >>> from almab.paper import speed_ups
    >>> speed_ups(pd.DataFrame({1: [12, 12], 4: [4, 4]})).loc[4].to_dict()
    {'time': 4, 'speed-up': 3, 'efficiency': 0.75}
    """
    average = np.median if typical is median else np.mean
    finishes = times.apply(lambda column: average(_without_nan(column))) < math.inf

    def speed_up(column: pd.Series) -> Estimate:
        if finishes[1] and finishes[column.name]:
            return ratio(times[1], column, average)
        return UNKNOWN

    gains = times.apply(speed_up)
    efficiencies = [gain.times(1 / workers) for workers, gain in gains.items()]
    return pd.DataFrame({"time": times.apply(typical), "speed-up": gains, "efficiency": efficiencies})


def speed_up_table(to_target: pd.DataFrame, to_spend: pd.DataFrame) -> pd.DataFrame:
    """Set the speed-up beside the throughput gain, with a row for each number of workers.

    Both arguments have a column of times for each number of workers, including 1. `to_target` holds the times to
    reach a target, which are infinite if it is never reached. `to_spend` holds the times to spend one budget.
    """
    gains = speed_ups(to_target)
    columns = {
        "Time to target": gains["time"],
        "Speed-up": gains["speed-up"],
        "Efficiency": gains["efficiency"],
        "Throughput gain": speed_ups(to_spend, mean)["speed-up"],
        "Reach the target": to_target.apply(share, at_most=np.finfo(float).max),
    }
    return pd.DataFrame(columns).rename_axis("Workers")


def lowest_efficiency(table: pd.DataFrame) -> Estimate:
    """Pick the lowest efficiency with 2 to 8 workers from a `speed_up_table`. It is what H1 is judged by.

    Where most runs never reach the target, the efficiency counts as 0.
    """
    replicates = table.at[1, "Time to target"].replicates
    efficiencies = table.loc[2:8, "Efficiency"]
    if efficiencies.empty or any(math.isnan(each.value) for each in efficiencies):
        return exact(0, replicates)
    # The lowest estimate need not have the lowest bound, and a verdict on all of them must heed every bound.
    value, low, high = np.min([(each.value, each.low, each.high) for each in efficiencies], axis=0).tolist()
    return Estimate(value, low, high, replicates)
