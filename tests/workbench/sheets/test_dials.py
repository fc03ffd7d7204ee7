"""The setting that is written is round, and is the very one that the study chose and checked."""

import numpy as np
import pytest

import almab
from almab import Real


def around_a_peak(xs):
    return "x,yield\n" + "".join(f"{x},{-((x - 0.3) ** 2):.8f}\n" for x in xs)


def test_no_run_is_repeated_when_repeats_are_off(lab):
    xs = [0, 0.1, 0.2, 0.29, 0.299, 0.3, 0.301, 0.31, 0.4, 0.6, 0.8, 1]
    new = lab.plan(around_a_peak(xs), {"x": Real(0, 1)}, count=8, repeats=False).runs["x"].tolist()
    assert len({*new, *xs}) == 8 + len(xs)
    assert new == [round(x, 3) for x in new]


def test_a_failed_setting_is_not_suggested_again(lab):
    text = around_a_peak([0, 0.1, 0.2, 0.28, 0.29, 0.31, 0.32, 0.4, 0.6, 0.8, 1]) + "0.3,failed\n"
    assert 0.3 not in lab.plan(text, {"x": Real(0, 1)}, count=4).runs["x"].tolist()


def test_the_study_keeps_its_factors_and_has_the_written_runs_pending(lab):
    space = {"x": Real(0.12345, 7.7), "dose": Real(0.001, 10, log=True)}
    plan = lab.plan("x,dose,yield\n", space, count=8)
    assert plan.study.factors == space
    written = almab.read_table(plan.path)[["x", "dose"]]
    assert [trial.params for trial in plan.study.pending()] == written.to_dict("records")
    assert all(dose == float(f"{dose:.3g}") for dose in written["dose"])
    assert 2 <= (written["dose"] < 0.1).sum() <= 6  # about half, on a log scale


@pytest.mark.parametrize(
    ("constraints", "weights", "total"),
    [
        (["a + b + c = 100"], [1, 1, 1], 100),
        (["1.2347 * a + 0.7713 * b + c / 3 = 61.5"], [1.2347, 0.7713, 1 / 3], 61.5),
        (["a + b + c = 100", "a = 2 * b"], [1, 1, 1], 100),
        (["a + b ≥ 50.0001", "a + b ≤ 50.0002"], [1, 1, 0], 50.00015),  # no round setting fits
    ],
)
def test_constraints_hold_as_written(lab, constraints, weights, total):
    space = dict.fromkeys("abc", Real(0, 100))
    plan = lab.plan("a,b,c,yield\n", space, constraints=constraints, count=6, repeats=False)
    written = almab.read_table(plan.path)[list("abc")]
    np.testing.assert_allclose(written @ weights, total, atol=6e-5 if weights[2] == 0 else 1e-9, rtol=0)
    assert len(written.round(6).drop_duplicates()) == 6
    if total == 100:
        assert written.equals(written.round(2))


def test_a_fixed_value_is_not_rounded_and_a_rule_may_use_a_single_equals_sign(lab):
    runs = lab.plan(fixed={"time": 3.14159}, forbidden="solvent = 'ethanol' OR temp > 77.77", count=3).runs
    assert runs["time"].tolist() == [3.14159] * 3
    assert set(runs["solvent"]) == {"water"} and runs["temp"].max() <= 77.7
