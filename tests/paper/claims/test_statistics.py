"""Estimates and comparisons, against SciPy's tests, plain counts and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from almab.paper import Notebook, baselines, final, problem
from almab.paper.claims import statistics, theory
from almab.paper.claims.statistics import lowest_efficiency, signed_ranks, speed_up_table, ties, wins


def test_intervals_cover_the_truth_19_times_in_20():
    samples = np.random.default_rng(0).normal(size=(400, 60))
    for estimate, truth in (
        (statistics.mean, 0),
        (statistics.median, 0),
        (lambda x: statistics.share(x, 0), 0.5),
    ):
        assert 0.92 < np.mean([each.low <= truth <= each.high for each in map(estimate, samples)]) < 0.99


def losses_with_ties(seed):
    rng = np.random.default_rng(seed)
    return rng.integers(9, size=40), rng.integers(12, size=40)


def agrees_with_its_p(estimate):
    return (estimate.p < 0.05) == (not estimate.low <= 0.5 <= estimate.high)


@pytest.mark.parametrize("seed", range(15))
def test_a_win_rate_counts_every_pair_of_runs_and_has_mann_and_whitneys_p(seed):
    ours, theirs = losses_with_ties(seed)
    tests = seed % 3 + 1
    rate = wins(ours, np.append(theirs[:25], np.nan), tests=tests)
    expected = stats.mannwhitneyu(ours, theirs[:25], use_continuity=False, method="asymptotic")
    assert rate.value == pytest.approx(0.5 + np.sign(theirs[:25, None] - ours).mean() / 2)
    assert rate.p == pytest.approx(min(tests * expected.pvalue, 1))
    assert agrees_with_its_p(rate)


@pytest.mark.parametrize("seed", range(15))
def test_a_paired_win_rate_counts_a_tie_as_half_and_has_the_sign_tests_p(seed):
    ours, theirs = losses_with_ties(seed)
    won, tied, lost = (ours < theirs).sum(), (ours == theirs).sum(), (ours > theirs).sum()
    rate = wins(ours, theirs, paired=True)
    assert rate.value == pytest.approx((won + tied / 2) / 40)
    assert ties(ours, theirs).value == pytest.approx(tied / 40)
    assert rate.p == pytest.approx(stats.chisquare([won, lost]).pvalue)
    assert agrees_with_its_p(rate)


@pytest.mark.parametrize("seed", range(15))
def test_signed_ranks_have_wilcoxons_p(seed):
    ours, theirs = losses_with_ties(seed)
    ranks = signed_ranks(ours, theirs)
    assert ranks.p == pytest.approx(stats.wilcoxon(ours, theirs, correction=False, method="asymptotic").pvalue)
    assert agrees_with_its_p(ranks)


def test_ties_pull_a_paired_win_rate_towards_a_half_but_not_the_signed_ranks():
    ours = np.zeros(100)
    theirs = np.repeat([1, 0], [10, 90])
    assert wins(ours, theirs, paired=True).value == pytest.approx(0.55)
    assert signed_ranks(ours, theirs).value == 1


def test_a_missing_pair_is_left_out_and_two_runs_that_never_finish_tie():
    rate = wins([1, np.inf, 2], [np.inf, np.inf, np.nan], paired=True)
    assert (rate.value, rate.replicates) == (0.75, 2)


def test_workers_that_mostly_miss_the_target_fail_h1_whatever_their_throughput():
    to_target = pd.DataFrame({1: [8.0, 8, 8], 2: [5, 5, np.inf], 8: [1, np.inf, np.inf]})
    to_spend = pd.DataFrame({1: [16.0] * 3, 2: [8.0] * 3, 8: [2.0] * 3})
    table = speed_up_table(to_target, to_spend)
    assert [gain.value for gain in table["Throughput gain"]] == [1, 2, 8]
    assert [share.value for share in table["Reach the target"]] == pytest.approx([1, 2 / 3, 1 / 3])
    assert lowest_efficiency(table).value == 0
    assert lowest_efficiency(table.loc[[1, 2]]).value == pytest.approx(0.8)


def test_numbers_of_workers_may_have_different_numbers_of_replicates():
    table = statistics.speed_ups(pd.DataFrame({1: [8.0, 8, 8], 2: [4, 4, np.nan]}))
    assert table.at[2, "speed-up"].value == 2


@pytest.mark.parametrize("workers", [1, 4, 12])
def test_batches_of_equal_durations_on_the_virtual_clock_take_the_papers_time(workers, tmp_path):
    serial, alpha, beta = 0.1, 0.02, 0.75
    lab = Notebook("test", output=tmp_path, spread=0)
    case = problem([0, 1], [0, 1], repeats=True)
    overhead = theory.overhead(workers, serial, alpha, beta)
    runs = lab.replicate(case, {"Any": baselines.random_choice}, 24, workers, synchronous=True, overhead=overhead)
    measured = final(runs, "time")["Any"].mean() * (1 - serial) / 24
    assert measured == pytest.approx(serial + (1 - serial) / workers + alpha * workers**beta)
