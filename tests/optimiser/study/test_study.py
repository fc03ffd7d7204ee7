"""The public interface, as a user meets it."""

import io
import itertools
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from almab import GP, Choice, Integer, Paper, Real, Study
from almab.core.gpy import gpy_model
from almab.paper.problems import cases

BOX = {"x": Real(0, 1), "y": Real(0, 1)}
MIXED = {
    "temp": Real(180, 240),
    "lr": Real(1e-5, 1e-1, log=True),
    "depth": Integer(1, 4),
    "solvent": Choice(["water", "ethanol"]),
}
both_methods = pytest.mark.parametrize("method", ["auto", "paper"])


def bowl(params):
    return -((params["x"] - 0.3) ** 2) - (params["y"] - 0.7) ** 2


def mixed(params):
    distance = ((params["temp"] - 200) / 30) ** 2 + (np.log10(params["lr"]) / 2 + 1.5) ** 2
    return (params["solvent"] == "ethanol") - distance - 0.2 * (params["depth"] - 3) ** 2


def distinct(settings):
    return len({tuple(params.values()) for params in settings})


@both_methods
@pytest.mark.parametrize("sign", [1, -1])
def test_finds_the_optimum(optimise, method, sign):
    study = Study(BOX, "maximize" if sign > 0 else "minimize", method, workers=2)
    optimise(study, lambda params: 10 + sign * bowl(params), 18)
    best = study.recommend()
    assert best.params == pytest.approx({"x": 0.3, "y": 0.7}, abs=0.04)
    assert best.mean == pytest.approx(10, abs=0.01)
    assert 0 <= best.sd < 0.01


def test_mixed_factors_keep_their_types_and_bounds(optimise):
    study = Study(MIXED)
    for params in optimise(study, mixed, 35):
        assert [type(value) for value in params.values()] == [float, float, int, str]
        assert 1e-5 <= params["lr"] <= 0.1
    assert mixed(study.recommend().params) > 0.97


@both_methods
@pytest.mark.parametrize("results", [0, 12])
def test_four_asks_at_once_are_distinct(optimise, method, results):
    study = Study(BOX, method=method)
    optimise(study, bowl, results)
    assert distinct(study.ask().params for _ in range(4)) == 4


@both_methods
@pytest.mark.parametrize("case", ["equal results", "one point"])
def test_degenerate_results_give_finite_predictions_and_exploration(optimise, method, case):
    study = Study(BOX, method=method)
    for index in range(3):
        study.add(
            {"x": index / 3 if case == "equal results" else 0.5, "y": 0.5}, 5 + index * (case == "one point")
        )
    assert np.isfinite(study.predict(pd.DataFrame({"x": [0, 0.5], "y": [1, 0.5]}))).all().all()
    later = pd.DataFrame(optimise(study, lambda params: 5 + (case == "one point"), 10)[-6:])
    assert len(later.drop_duplicates()) >= 4  # results that look noisy may earn a repeat
    assert later.std().min() > 0.1


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_nan_is_a_failure_and_stays_out_of_the_fit(optimise, value):
    study, at = Study(BOX), pd.DataFrame({"x": [0.2], "y": [0.2]})
    optimise(study, bowl, 4)
    before = study.predict(at)
    study.tell(study.ask().id, value)
    assert study.to_frame()["state"].tolist() == ["done"] * 4 + ["failed"]
    assert study.predict(at).equals(before)


@both_methods
def test_without_repeats_the_candidates_run_out(optimise, method):
    study = Study(pd.DataFrame({"n": [1, 2, 3, 4], "kind": list("abab")}), method=method, repeats=False)
    assert sorted(params["n"] for params in optimise(study, lambda params: params["n"], 4)) == [1, 2, 3, 4]
    with pytest.raises(ValueError, match="repeats are turned off"):
        study.ask()


@both_methods
def test_imported_results_replace_the_initial_design(method):
    study = Study(BOX, method=method, workers=1)
    for x, y in np.random.default_rng(0).random((100, 2)):
        study.add({"x": x, "y": y}, bowl({"x": x, "y": y}))
    assert bowl(study.ask().params) > -0.005


def test_corrections_and_withdrawals_keep_their_history():
    study = Study(BOX)
    first, second = study.ask(), study.ask()
    study.tell(first.id, 813, params={"x": 1.02})
    study.tell(second.id, 70)
    study.correct(first.id, 81.3)
    study.withdraw(second.id, "wrong flask")
    frame = study.to_frame()
    assert frame.loc[0, ["x", "y", "value"]].tolist() == [1.02, first.params["y"], 81.3]
    assert frame["state"].tolist() == ["done", "withdrawn"]
    assert study.history()["value"].dropna().tolist() == [813, 70, 81.3]
    assert study.recommend().mean == pytest.approx(81.3)
    assert study.recommend().params["x"] <= 1


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda study: study.tell(0, 1.0), "Trial 0 is already done"),
        (lambda study: study.tell(7, 1.0), "Unknown trial id 7"),
        (lambda study: study.tell(-1, 1.0), "Unknown trial id -1"),
        (lambda study: study.tell(1, "81"), "value must be a number"),
        (lambda study: study.tell(1, 1.0, {"z": 1}), "Unknown factor 'z'"),
        (lambda study: study.add({"x": 0.5}, 1.0), "'y' is missing"),
        (lambda study: study.add({"x": 0.5, "y": 50}, 1.0), "'y' is 50, far outside"),
        (lambda study: study.add({"x": np.nan, "y": 0}, 1.0), "'x' must be a finite number"),
        (lambda study: study.predict(pd.DataFrame({"x": [0.5]})), "'y' is missing"),
        (lambda study: study.predict(pd.DataFrame({"x": [0, "a"], "y": 0})), "'x' in row 1"),
        (lambda study: study.run(bowl), "needs a budget"),
        (lambda study: study.run(bowl, 20_001), "limit is 20,000"),
        (lambda study: study.run(bowl, 5, timeout=0), "timeout"),
        (lambda study: study.plot("pie"), "kind must be one of"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(optimise, action, message):
    study = Study(BOX)
    optimise(study, bowl, 1)
    study.ask()
    before = study.history()
    with pytest.raises(ValueError, match=message):
        action(study)
    assert study.history().equals(before)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Real(2, 1), "reversed"),
        (lambda: Real(0, 1, log=True), "log range needs a low bound above 0"),
        (lambda: Integer(1, 2.5), "whole number"),
        (lambda: Choice("ab"), "list of options"),
        (lambda: Choice(["a", "a"]), "duplicate"),
        (lambda: Study({"x": (0, 1)}), "'x' must be almab.Real"),
        (lambda: Study({"value": Real(0, 1)}), "'value' needs another name"),
        (lambda: Study(BOX, goal="max"), "goal must be one of"),
        (lambda: Study(BOX, workers=0), "workers"),
        (lambda: Study(BOX, repeats="false"), "repeats"),
        (lambda: Study(BOX, surrogate=GP(lengthscale={"z": 1})), "'z'"),
        (lambda: Study(BOX, forbidden="z > 1"), "'z'"),
        (lambda: Study(BOX, forbidden="x.sum() > 1"), "may hold only"),
        (lambda: Study(BOX, forbidden="x >= 0"), "rules out every"),
        (lambda: Study(pd.DataFrame({"x": [1, np.nan]})), "'x' is empty or infinite in row 1"),
        (lambda: Study(pd.DataFrame({"x": np.arange(250_001)})), "limit is 1 to 250,000"),
        (lambda: Study(pd.DataFrame({"label": [f"s{n}" for n in range(500)]})), "'label' has 500 options"),
        (lambda: Study({f"x{n}": Real(0, 1) for n in range(33)}), "limit is 1 to 32"),
        (lambda: Study(BOX).recommend(), "no results yet"),
        (lambda: Paper(shrink=2), "shrink"),
    ],
)
def test_bad_definitions_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@both_methods
@pytest.mark.parametrize("rule", ["x + y > 0.8 or `x` < 0.1", lambda p: p["x"] + p["y"] > 0.8 or p["x"] < 0.1])
def test_forbidden_settings_are_never_suggested_or_recommended(optimise, method, rule):
    study = Study(BOX, method=method, forbidden=rule)
    for params in [*optimise(study, bowl, 16), study.recommend().params]:
        assert params["x"] + params["y"] <= 0.8
        assert params["x"] >= 0.1
    assert study.recommend().params == pytest.approx({"x": 0.2, "y": 0.6}, abs=0.06)


def test_auto_steers_away_from_failures(optimise):
    study = Study(BOX, workers=1)
    optimise(study, lambda p: p["x"] - (p["y"] - 0.4) ** 2 if p["x"] < 0.7 else np.nan, 30)
    assert (study.to_frame()["state"] == "failed").mean() < 0.4
    assert 0.6 < study.recommend().params["x"] < 0.72


@both_methods
def test_fixed_hyperparameters_are_in_the_users_units(method):
    rng = np.random.default_rng(0)
    x, at = rng.random((8, 2)) * [60, 3] + [180, 0], pd.DataFrame({"t": [190.0, 230], "c": [1.0, 2]})
    y = 70 + np.sin(x).sum(1)
    study = Study(
        {"t": Real(180, 240), "c": Real(0, 3)}, "minimize", method, surrogate=GP("matern32", 9.0, 4.0, 0.5)
    )
    for (t, c), value in zip(x, y, strict=True):
        study.add({"t": t, "c": c}, value)
    mean, variance = gpy_model("matern32", x, y - y.mean(), 9.0, 4.0, 0.25).predict_noiseless(at.to_numpy())
    assert study.predict(at).to_numpy() == pytest.approx(np.hstack([mean + y.mean(), np.sqrt(variance)]), abs=1e-6)


@both_methods
@pytest.mark.parametrize(
    "gp", [GP(noise_sd=0), GP(variance=0.1), GP("rbf", {"x": 0.5}), GP(mean=-0.2, noise_sd=0.01)]
)
def test_partly_fixed_surrogates_still_optimise(optimise, method, gp):
    study = Study(BOX, method=method, surrogate=gp)
    optimise(study, bowl, 14)
    assert bowl(study.recommend().params) > -0.02


@both_methods
@pytest.mark.parametrize("noise", [0, 0.05])
def test_suggestions_do_not_depend_on_units(optimise, method, noise):
    def unit_settings(low, span, offset, scale):
        rng, study = np.random.default_rng(0), Study({"x": Real(low, low + span), "y": Real(0, 1)}, method=method)
        asked = optimise(
            study, lambda p: offset + scale * (bowl(p | {"x": (p["x"] - low) / span}) + rng.normal(0, noise)), 14
        )
        return (pd.DataFrame(asked) - [low, 0]).to_numpy() / [span, 1]

    # The zero of the response matters only if results come so near it that they span decades.
    assert unit_settings(273, 1e4, 5e-6, 1e-6) == pytest.approx(unit_settings(0, 1, -9, 1), abs=2e-3)
    assert unit_settings(273, 1e4, 0, 1e-6) == pytest.approx(unit_settings(0, 1, 0, 1), abs=2e-3)


@pytest.mark.parametrize("budget", [None, 30])
def test_auto_maps_p3_at_least_as_well_as_max_variance(optimise, budget):
    grid = pd.DataFrame(cases.GRID, columns=["x", "y"])
    study = Study(grid, "map", surrogate=GP("matern32", 0.35, 1.0, 0.2), budget=budget)
    for corner in cases.CORNERS[0]:
        study.add(grid.iloc[corner], 0.0)
    optimise(study, bowl, 26)
    assert (study.predict(grid)["sd"] ** 2).mean() <= 0.0721


@both_methods
def test_a_map_with_a_fitted_surrogate_learns_the_surface(optimise, method):
    study, at = (
        Study(BOX, "map", method, budget=20),
        pd.DataFrame(np.random.default_rng(0).random((50, 2)), columns=["x", "y"]),
    )
    optimise(study, bowl, 20)
    assert study.predict(at)["mean"].to_numpy() == pytest.approx(bowl(at).to_numpy(), abs=0.03)


@pytest.mark.parametrize("acquisition", ["ucb", "ei", "max_variance", "thompson", "ipv"])
def test_a_large_table_gives_one_of_its_rows(optimise, acquisition):
    table = pd.DataFrame(np.random.default_rng(0).random((6000, 2)), columns=["x", "y"])
    study = Study(
        table, method=Paper(acquisition, bandit="thompson"), surrogate=GP("rbf", 0.5, 0.1, 0.01), repeats=False
    )
    assert len(pd.DataFrame(optimise(study, bowl, 6)).merge(table)) == 6


@pytest.mark.parametrize("seed", range(3))
def test_predictions_stay_useful_long_after_the_optimum_is_found(optimise, seed):
    def hill(params):
        return np.exp(-6 * (params["x"] - 0.4) ** 2 - 4 * (params["y"] - 0.65) ** 2)

    study = Study(BOX, seed=seed)
    optimise(study, hill, 50)
    at = pd.DataFrame(np.random.default_rng(0).random((200, 2)), columns=["x", "y"])
    assert (study.predict(at)["mean"] - hill(at)).abs().mean() < 0.03


def test_plots_html_and_advice_with_awkward_text(optimise, monkeypatch):
    seconds = itertools.count(1e9)  # Every trial then takes as long, however busy the machine is.
    monkeypatch.setattr("almab._optimiser.storage.event_log.time", SimpleNamespace(time=seconds.__next__))
    study = Study({"$<b>^": Real(0, 1), "kind": Choice(["<script>", "$_$"])})
    optimise(study, lambda params: params["$<b>^"], 8)
    study.fail(study.ask().id, "leak")
    assert "<script>" not in study._repr_html_()
    assert "&lt;b&gt;" in study._repr_html_()
    advice = study.advise_workers(workers=[1, 4], replicates=3)
    assert advice.table["seconds"][1] < advice.table["seconds"][0] / 2
    for figure in [*map(study.plot, ("progress", "response", "fit", "timeline", "regions")), advice.figure]:
        figure.savefig(io.BytesIO())
        assert figure.axes[0].get_xlabel()
        assert figure.axes[0].get_ylabel()


def test_importing_almab_loads_nothing_heavy_and_never_the_paper():
    code = (
        "import sys, almab; print([*{'GPy', 'ray', 'matplotlib', 'scipy.stats', 'almab.paper'} & {*sys.modules}])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
