"""The sample that stands for a space: even on each factor's own scale, and varied under a strict rule."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import beta, ks_2samp, kstest

from almab import Real, Study


@pytest.mark.parametrize("constraint", ["a <= b", "a + b <= 0.01", "a + 0.001 * c >= 0.0005"])
def test_a_constraint_on_log_factors_is_sampled_as_rejection_would(constraint):
    space = {"a": Real(1e-7, 1, log=True), "b": Real(1e-7, 1, log=True), "c": Real(0, 1)}
    sample = Study(space, constraints=[constraint]).sample()
    uniform = np.random.default_rng(0).random((40_000, 3))
    free = pd.DataFrame({"a": 1e-7 ** uniform[:, 0], "b": 1e-7 ** uniform[:, 1], "c": uniform[:, 2]})
    for name in space:
        assert ks_2samp(sample[name], free.query(constraint)[name]).statistic < 0.06


def test_a_trace_in_a_recipe_covers_its_decades():
    space = {"water": Real(0, 100), "oil": Real(0, 100), "trace": Real(1e-4, 1, log=True)}
    sample = Study(space, constraints=["water + oil + trace == 100"]).sample()
    assert sample.sum(axis=1).to_numpy() == pytest.approx(100)
    assert np.log10(sample["trace"]).quantile([0.25, 0.5, 0.75]).tolist() == pytest.approx([-3, -2, -1], abs=0.2)


def test_count_is_the_number_of_factors_that_are_not_zero():
    space = {"a": Real(-1, 1), "b": Real(0, 1), "count": Real(0, 1, when="b > 0")}
    study = Study(space, forbidden="count(a, b, count) != 2")
    rows = pd.DataFrame([[-1, 0, np.nan], [-1, 1, 0], [0, 1, 1], [1, 1, 1]], columns=list(space))
    assert study.allows(rows).tolist() == [False, True, True, False]


@pytest.mark.parametrize("seed", range(2))
def test_a_first_design_of_two_among_twelve_with_least_doses_has_many_pairs(seed):
    names = [f"s{index}" for index in range(12)]
    rule = " or ".join([f"count({', '.join(names)}) != 2", *(f"0 < {name} < 11" for name in names)])
    study = Study(dict.fromkeys(names, Real(0, 14)), forbidden=rule, seed=seed)
    doses = pd.DataFrame([trial.params for trial in study.ask_batch(24)])
    assert ((doses >= 11).sum(axis=1) == 2).all() and ((doses == 0).sum(axis=1) == 10).all()
    assert len((doses > 0).drop_duplicates()) >= 17  # 24 random recipes hold 20 of the 66 pairs, on average


@pytest.mark.parametrize("parts", [3, 6])
def test_a_recipe_is_sampled_evenly_over_its_simplex(parts):
    names = [f"x{index}" for index in range(parts)]
    sample = Study(dict.fromkeys(names, Real(0, 1)), constraints=[" + ".join(names) + " == 1"]).sample()
    for name in names:
        assert kstest(sample[name], beta(1, parts - 1).cdf).statistic < 0.06
