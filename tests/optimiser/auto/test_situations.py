"""Penalties, results over decades, failures and replicates. The scoreboard has the longer campaigns."""

import sys

import numpy as np
import pandas as pd
import pytest

from almab import GP, Bound, Choice, Integer, Notice, Real, Response, Study

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BOX = {"x": Real(0, 1), "y": Real(0, 1)}
CHECKED = {"yield": "maximize", "stable": Response(must_pass=True)}


def bowl(params):
    return (params["x"] - 0.4) ** 2 + (params["y"] - 0.6) ** 2


def given(goal, result, count=24, seed=0):
    """A study with results at random settings."""
    study = Study(BOX, goal, seed=seed)
    for x, y in np.random.default_rng(seed).random((count, 2)):
        study.add({"x": x, "y": y}, result({"x": x, "y": y}))
    return study


def in_batches(study, result, batches):
    for _ in range(batches):
        for trial in study.ask_batch(4):
            study.tell(trial.id, result(trial.params))
    return study


@pytest.mark.parametrize("penalty", [1e3, 1e9, sys.float_info.max])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_penalty_of_any_size_does_not_hide_the_best(penalty, sign):
    def result(params):
        return sign * (penalty if params["x"] > 0.65 else bowl(params) - 0.05)

    best = in_batches(Study(BOX, "minimize" if sign > 0 else "maximize"), result, 8).recommend()
    assert bowl(best.params) < 0.003
    assert best.mean == pytest.approx(result(best.params), abs=0.01)


def test_a_penalty_does_not_rule_a_trade_off_or_a_limit():
    def result(params):
        loss = 1e9 if params["y"] > 0.8 else 1 - params["x"] + (params["y"] - 0.4) ** 2
        return {"loss": loss, "cost": params["x"]}

    best = in_batches(Study(BOX, {"loss": "minimize", "cost": "minimize"}), result, 6).recommend()
    assert best.params == pytest.approx({"x": 0.5, "y": 0.4}, abs=0.2)
    best = in_batches(Study(BOX, {"loss": Response(at_most=0.5), "cost": "minimize"}), result, 6).recommend()
    assert 0.35 < result(best.params)["loss"] <= 0.5


@pytest.mark.parametrize(
    ("goal", "sign", "power"),
    [("minimize", 1, 8), (Response("minimize", low=0), 1, 8), ("maximize", 1, -8), ("maximize", -1, 8)],
)
def test_results_over_decades_are_predicted_as_their_logarithms_would_be(goal, sign, power):
    rng = np.random.default_rng(0)
    study = given(goal, lambda params: sign * 10 ** (power * bowl(params) + rng.normal(0, 0.02)))
    assert bowl(study.recommend().params) < 0.001
    settings = study.sample()[:200]
    predicted = sign * study.predict(settings)["mean"]
    assert np.median(np.abs(np.log10(predicted) - power * bowl(settings))) < 0.03
    assert (predicted > 0).all()


def test_a_study_goes_on_when_a_result_has_no_logarithm():
    study = given("minimize", lambda params: 10 ** (8 * bowl(params)), count=45)
    study.tell(study.ask().id, -0.1)
    assert bowl(study.ask().params) < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_with_exact_results_the_advice_is_never_worse_than_the_best_reading(seed):
    def rough(params):
        return bowl(params) + 0.05 * np.sin(997 * params["x"] + 1013 * params["y"])

    study = in_batches(Study(BOX, "minimize", seed=seed), rough, 8)
    best, trials = study.recommend(), study.to_frame()
    assert rough(best.params) <= trials["value"].min()
    assert best.mean == pytest.approx(rough(best.params))
    assert trials.duplicated(["x", "y"]).sum() == 1


@pytest.mark.parametrize("digits", [lambda value: value, lambda value: round(30 * value) / 30])
def test_a_row_entered_twice_or_a_tie_on_a_coarse_scale_does_not_make_results_exact(digits):
    rng = np.random.default_rng(0)
    study = given("minimize", lambda params: digits(bowl(params) + rng.normal(0, 0.1)))
    best = study.to_frame().nsmallest(1, "value")
    study.add(best[["x", "y"]].iloc[0].to_dict(), best["value"].item())
    assert study.recommend().sd > 0.005


@pytest.mark.parametrize("goal", [Response(target=0.5), Response(at_least=0.4, at_most=0.6)])
def test_a_penalty_does_not_hide_a_target_or_a_window(goal):
    study = given(goal, lambda params: 1e9 if params["y"] > 0.7 else params["x"], count=30)
    best = study.recommend()
    assert best.params["y"] < 0.7
    assert best.params["x"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_the_failures_of_some_options_are_not_held_against_an_untried_one(optimise, seed):
    study = Study(BOX | {"solvent": Choice(list("abcdef"))}, "minimize", seed=seed)
    runs = optimise(study, lambda params: np.nan if params["solvent"] in "ab" else bowl(params), 12)
    assert len({params["solvent"] for params in runs}) == 6


def test_rounded_readings_that_agree_are_not_taken_as_exact():
    rng = np.random.default_rng(0)
    study = given("minimize", lambda params: round(20 * bowl(params) + rng.normal(), 1))
    first = study.to_frame().iloc[:1]
    study.add(first[["x", "y"]].iloc[0].to_dict(), first["value"].item())
    assert study.predict(first)["sd"].item() > 0.2


def test_the_best_at_an_edge_is_approached_from_the_safe_side():
    def result(params):
        return np.nan if params["x"] > 0.6 else params["x"] - (params["y"] - 0.4) ** 2

    failed = []
    for seed in range(6):
        study = in_batches(Study(BOX, seed=seed), result, 8)
        best = study.recommend()
        assert result(best.params) > 0.55
        assert best.probability > 0.75
        failed.append(study.to_frame()["state"] == "failed")
    assert np.mean(failed) < 0.25


def test_an_option_that_always_fails_is_given_up():
    study = Study(BOX | {"solvent": Choice(["a", "b", "c"])}, "minimize")
    in_batches(study, lambda params: np.nan if params["solvent"] == "b" else bowl(params), 8)
    assert (study.to_frame()["solvent"][12:] == "b").sum() <= 2


def test_failures_by_chance_lower_the_probability_and_do_not_move_the_advice():
    rng = np.random.default_rng(1)
    study = given("minimize", lambda params: np.nan if rng.random() < 0.4 else bowl(params), count=60)
    with pytest.warns(Notice, match="chance of working is only"):
        best = study.recommend()
    assert best.probability == pytest.approx(0.6, abs=0.15)
    assert bowl(best.params) < 0.02


def test_a_check_is_passed_and_its_chance_is_predicted():
    study = given(CHECKED, lambda params: {"yield": -bowl(params), "stable": params["x"] > 0.55})
    best = study.recommend()
    assert 0.55 < best.params["x"] < 0.75
    assert best.probability == pytest.approx(best.mean["stable"], abs=0.02)
    assert sum(trial.params["x"] > 0.55 for trial in study.ask_batch(4)) >= 3
    chance = study.predict(pd.DataFrame({"x": [0.1, 0.9], "y": 0.5}), response="stable")["mean"]
    assert chance.tolist() == pytest.approx([0, 1], abs=0.05)
    checked = study.leave_one_out("stable")
    assert (checked["mean"].round() == checked["value"]).mean() > 0.85
    assert study.suspects().empty


def test_a_check_alone_is_a_study_and_the_paper_refuses_it():
    study = in_batches(Study(BOX, Response(must_pass=True)), lambda params: bowl(params) < 0.1, 6)
    assert bowl(study.recommend().params) < 0.1
    assert study.to_frame()["value"][12:].mean() > 0.5
    with pytest.raises(ValueError, match="must_pass: not in the paper's method"):
        Study(BOX, Response(must_pass=True), method="paper")


def test_a_check_that_has_never_been_passed_is_said_so():
    study = given(CHECKED, lambda params: {"yield": -bowl(params), "stable": False}, count=8)
    with pytest.warns(Notice) as notices:
        assert study.recommend().probability < 0.4
    assert any("chance of passing 'stable'" in str(notice.message) for notice in notices)


@pytest.mark.parametrize("seed", range(3))
def test_the_scatter_between_preparations_is_not_taken_for_signal(seed):
    rng, study = np.random.default_rng(seed), Study(dict.fromkeys("abcd", Real(0, 1)))
    for setting in rng.random((20, 4)):
        preparation = rng.normal(50, 10)
        for _ in range(3):
            study.add(dict(zip("abcd", setting, strict=True)), preparation + rng.normal())
    checked = study.leave_one_out()
    assert (checked["value"] - checked["mean"]).var() > 0.7 * checked["value"].var()
    assert checked["value"].between(checked["low"], checked["high"]).mean() > 0.8
    best = study.recommend()
    assert abs(best.mean - 50) < 2 * best.sd


@pytest.mark.parametrize(("factor", "scatter"), [(Real(0, 1), 0.001), (Real(0, 1, measured=True), 0.0125)])
def test_wells_that_differ_a_little_are_left_out_together(factor, scatter):
    rng, study = np.random.default_rng(0), Study(BOX | {"z": factor})
    for x, y, z in rng.uniform(0.1, 0.9, (16, 3)):
        preparation = rng.normal(50, 10)
        for _ in range(3):
            study.add({"x": x, "y": y, "z": rng.normal(z, scatter)}, preparation + rng.normal())
    checked = study.leave_one_out()
    assert (checked["value"] - checked["mean"]).var() > 0.7 * checked["value"].var()


def test_with_repeats_turned_off_a_setting_is_predicted_mostly_by_its_own_reading():
    rng = np.random.default_rng(0)
    runs = pd.DataFrame(rng.random((30, 2)), columns=list(BOX))
    values = rng.normal(bowl(runs), 0.1)
    misses = {}
    for repeats in (True, False):
        study = Study(BOX, repeats=repeats)
        for params, value in zip(runs.to_dict("records"), values, strict=True):
            study.add(params, value)
        misses[repeats] = (study.predict(runs)["mean"] - values).std()
    assert misses[False] == pytest.approx(misses[True] / 4, rel=0.05)


def test_a_plate_is_not_staked_on_results_that_could_be_pure_noise():
    rng, study = np.random.default_rng(0), Study(dict.fromkeys("abcd", Real(0, 1)))
    for trial in study.ask_batch(12):
        study.tell(trial.id, rng.normal())
    plate = pd.DataFrame(trial.params for trial in study.ask_batch(32))
    assert len((plate > 0.5).drop_duplicates()) >= 14  # of 16 orthants


def test_a_bound_that_says_little_changes_little():
    rng = np.random.default_rng(0)
    study = given("maximize", lambda params: rng.normal(-bowl(params), 0.01))
    study.add({"x": 0.9, "y": 0.1}, Bound(at_most=1e6))
    best = study.recommend()
    assert bowl(best.params) < 0.002
    assert best.mean == pytest.approx(0, abs=0.02)
    assert max(bowl(trial.params) for trial in study.ask_batch(2)) < 0.1


def rough(params):
    """Exact, but on a coarse scale on which many settings tie."""
    scatter = np.random.default_rng([params["m"], params["n"]]).integers(8)
    return (scatter + (params["m"] - 20) ** 2 // 60) / 569


@pytest.mark.parametrize("surrogate", [None, GP(noise_sd=0)])
@pytest.mark.parametrize("seed", range(2))
def test_exact_results_with_ties_give_the_best_run_or_say_why_not(optimise, surrogate, seed):
    study = Study({"m": Integer(1, 40), "n": Integer(1, 200)}, "minimize", seed=seed, surrogate=surrogate)
    runs = optimise(study, lambda params: 0.05 + rough(params), 40)
    best = study.recommend()
    # Unless results are declared exact, the repeats may all have agreed by luck. A note must then say so.
    is_explained = surrogate is None and any("lucky" in note for note in best.notes)
    assert rough(best.params) == min(map(rough, runs)) or is_explained


def test_a_best_result_that_is_passed_over_despite_agreeing_repeats_is_remarked_on():
    study = Study({"x": Integer(0, 29)})
    values = 60 - abs(np.arange(30) - 8) // 2 + np.random.default_rng(0).integers(-4, 5, 30)
    values[24] = values.max() + 1
    for x in [*range(30), 3]:
        study.add({"x": x}, values[x])
    with pytest.warns(Notice, match="every repeat has agreed"):
        assert study.recommend().params != {"x": 24}


def test_results_that_pile_up_on_a_floor_are_not_predicted_far_below_it():
    rng = np.random.default_rng(0)
    doses = rng.random((150, 6))
    haze = 13 + rng.gamma(2, 2, 150) + np.exp(1 + 4 * (doses - 0.5) @ rng.normal(0, 1, 6))
    study = Study({f"x{index}": Real(0, 1) for index in range(6)}, "minimize")
    for row, value in zip(doses, haze.round(), strict=True):
        study.add(dict(zip(study.factors, row, strict=True)), value)
    assert study.recommend().mean > 10


def test_a_prediction_far_beyond_every_result_is_remarked_on():
    study = Study({"x": Real(0, 1)})
    for x in np.linspace(0, 0.2, 8):
        study.add({"x": x}, 10 * x)
    with pytest.warns(Notice, match="far beyond the best result, 2"):
        study.recommend()
