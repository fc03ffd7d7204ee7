"""Several goals, limits, targets, error bars and bounds."""

import moocore
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

from almab import GP, Bound, Notice, Real, Response, Study
from almab._optimiser.auto.acquisition import expected_improvement
from almab._optimiser.auto.hypervolume import BoxDecomposition

pytestmark = pytest.mark.filterwarnings("error::almab.Notice")
LINE, BOX = {"x": Real(0, 1)}, {"x": Real(0, 1), "y": Real(0, 1)}
TRADE = {"yield": "maximize", "cost": "minimize"}


@pytest.mark.parametrize("goals", [1, 2, 3, 4])
def test_expected_hypervolume_gain_matches_sampling(goals):
    rng = np.random.default_rng(goals)
    front, mean, reference = rng.random((12, goals)), rng.uniform(0.6, 0.9, goals), np.full(goals, 0.1)
    boxes = BoxDecomposition(front, reference)
    ours = boxes.expected_improvement(
        [expected_improvement(m - at[:, None], 0.2) for m, at in zip(mean, boxes.levels, strict=True)]
    )
    draws = stats.norm.ppf(stats.qmc.Sobol(goals, seed=0).random(4096), mean, 0.2)

    def volume(points):
        return moocore.hypervolume(points, reference, maximise=True) if goals > 1 else points.max()

    assert ours.item() == pytest.approx(
        np.mean([volume(np.vstack([front, y])) for y in draws]) - volume(front), rel=0.02
    )


def trade_off(params):
    return {"yield": 100 * np.sqrt(params["x"]) - 60 * (params["y"] - 0.6) ** 2, "cost": 1 + 9 * params["x"]}


def test_runs_spread_along_the_trade_off_and_weights_move_the_recommendation(optimise):
    study = Study(BOX, TRADE)
    optimise(study, trade_off, 28)
    trials, front = study.to_frame(), study.front()
    unbeaten = [
        row.id
        for row in trials.itertuples()
        if not ((trials["yield"] > row[4]) & (trials["cost"] <= row.cost)).any()
    ]
    assert sorted(front["id"]) == unbeaten
    assert list(front) == ["id", "x", "y", "yield", "cost"]
    assert np.diff([0, *sorted(front["x"]), 1]).max() < 0.15
    cheap, balanced, rich = (study.recommend(weights=w) for w in ({"cost": 5}, None, {"yield": 5}))
    assert cheap.params["x"] + 0.1 < balanced.params["x"] < rich.params["x"] - 0.1
    assert balanced.params["x"] == pytest.approx(0.38, abs=0.08)  # 1 - sqrt(x) = x
    assert balanced.mean == pytest.approx(trade_off(balanced.params), rel=0.03)
    assert study.predict(pd.DataFrame([balanced.params]))["sd"].iloc[0].to_dict() == pytest.approx(balanced.sd)


def test_runs_keep_close_to_the_front(optimise):
    fronts = []
    for seed in range(4):  # the median of a single study is too noisy to test
        study = Study(BOX, TRADE, seed=seed)
        optimise(study, trade_off, 28)
        fronts.append(study.front())
    assert (pd.concat(fronts)["y"] - 0.6).abs().median() < 0.05


def test_runs_go_where_a_limit_is_met_and_the_recommendation_gives_the_chance(optimise):
    study = Study(BOX, {"yield": "maximize", "impurity": Response(at_most=0.5)})
    runs = optimise(study, lambda p: {"yield": p["x"] + p["y"], "impurity": p["x"] ** 2 + p["y"] ** 2}, 24)
    assert np.median([p["x"] ** 2 + p["y"] ** 2 for p in runs[12:]]) == pytest.approx(0.5, abs=0.03)
    best = study.recommend()
    assert best.params == pytest.approx({"x": 0.5, "y": 0.5}, abs=0.06)
    assert best.params["x"] ** 2 + best.params["y"] ** 2 <= 0.5
    assert best.probability >= 0.9
    assert study.front()["impurity"].item() <= 0.5


def test_the_recommendation_says_so_if_nothing_has_met_the_limit(optimise):
    study = Study(LINE, {"yield": "maximize", "impurity": Response(at_most=0.5)})
    optimise(study, lambda p: {"yield": p["x"], "impurity": 0.7 + p["x"]}, 10)
    with pytest.warns(Notice, match="No result has met the limits"):
        best = study.recommend()
    assert best.probability < 0.1
    assert study.front().empty


def test_a_small_feasible_region_is_found(optimise):
    study = Study(BOX, {"yield": "maximize", "purity": Response(at_least=99.5)})
    optimise(
        study, lambda p: {"yield": -p["x"], "purity": 100 - 80 * np.hypot(p["x"] - 0.8, p["y"] - 0.3) ** 2}, 22
    )
    assert study.front()["x"].item() < 0.76


@pytest.mark.parametrize("beside", [{}, {"yield": "maximize"}])
def test_a_target_is_hit(optimise, beside):
    study = Study(BOX, {"pH": Response(target=7)} | beside)
    optimise(study, lambda p: {"pH": 3 + 10 * p["x"] ** 2} | dict.fromkeys(beside, p["y"]), 18)
    best = study.recommend().params
    assert 3 + 10 * best["x"] ** 2 == pytest.approx(7, abs=0.1)
    assert not beside or best["y"] > 0.95


def test_the_other_responses_of_a_run_are_used_when_one_is_missing():
    study = Study(LINE, TRADE)
    for x, cost in zip(np.linspace(0, 1, 6), [{}, {"cost": None}, {"cost": np.nan}] * 2, strict=True):
        study.add({"x": x}, {"yield": -((x - 0.4) ** 2)} | cost)
    with pytest.warns(Notice, match="'cost' has no usable result"):
        assert study.recommend().params["x"] == pytest.approx(0.4, abs=0.05)
    study.correct(2, {"cost": 3.0})
    assert study.to_frame().loc[2, ["yield", "cost", "state"]].tolist() == [0, 3, "done"]
    study.tell(study.ask().id, {"yield": np.nan})
    assert study.to_frame()["state"].iloc[-1] == "failed"


def test_error_bars_count_as_in_the_closed_form():
    x, y, sd = np.array([0.1, 0.4, 0.5, 0.9]), np.array([60.0, 63, 90, 55]), np.array([0.5, 0.5, 40, 2])
    study = Study(LINE, surrogate=GP("rbf", 0.3, 25.0, 1.0, 60.0))
    for setting, value, bar in zip(x, y, sd, strict=True):
        study.add({"x": setting}, value, sd=bar)
    kernel = 25 * np.exp(-((x[:, None] - x) ** 2) / 0.18)
    expected = 60 + kernel @ np.linalg.solve(kernel + np.diag(1 + sd**2), y - 60)
    assert study.predict(study.to_frame())["mean"].to_numpy() == pytest.approx(expected)
    assert study.to_frame()["value sd"].tolist() == sd.tolist()


@pytest.mark.parametrize(("value", "sd"), [(90, 40), (9000, 5000)])
def test_a_vague_high_result_does_not_draw_the_recommendation(value, sd):
    study = Study(LINE)
    for x in (0, 0.15, 0.45, 0.6, 0.7, 0.85, 1):
        study.add({"x": x}, 63 - 60 * (x - 0.7) ** 2, sd=0.5)
    study.add({"x": 0.28}, value, sd=sd)
    best = study.recommend()
    assert (best.params["x"], best.mean) == (pytest.approx(0.7, abs=0.05), pytest.approx(63, abs=1))


@pytest.mark.parametrize("goal", ["maximize", "minimize"])
def test_a_bound_gives_the_moments_of_a_truncated_normal(goal):
    study = Study(LINE, goal, surrogate=GP("rbf", 0.3, 4.0, 0.001, 1.0))
    study.add({"x": 0.5}, Bound(at_most=0.1))
    cut = stats.truncnorm(-np.inf, -0.45, 1, 2)
    assert study.predict(study.to_frame()).iloc[0].tolist() == pytest.approx([cut.mean(), cut.std()], abs=1e-3)


def test_a_bound_that_the_trend_already_meets_does_not_bend_it():
    study = Study(LINE)
    for x in np.linspace(0, 0.7, 8):
        study.add({"x": x}, 100 * x)
    trend = study.predict(at := pd.DataFrame({"x": [0.8]}))["mean"].item()
    study.add({"x": 0.8}, Bound(at_least=60))
    assert study.predict(at)["mean"].item() == pytest.approx(trend, abs=3)
    assert study.to_frame()["value bound"].iloc[-1] == "at least"


def test_predictions_stay_within_what_is_possible_and_a_result_outside_is_queried():
    study, line = Study(LINE, Response("maximize", low=0, high=100)), pd.DataFrame({"x": np.linspace(0, 1, 101)})
    for x in (0.1, 0.35, 0.4, 0.45, 0.5, 0.55, 0.6, 0.9):
        study.add({"x": x}, 100 / (1 + np.exp(-60 * (x - 0.47))))
    predicted = study.predict(line, interval=0.99)[["low", "mean", "high"]]
    assert 0 <= predicted.min().min() < 1e-6  # under a logarithm it never quite reaches 0
    assert predicted.max().max() == 100
    assert 95 < study.recommend().mean <= 100
    assert study.ask().params["x"] > 0.5
    with pytest.warns(Notice, match="above the highest possible, 100"):
        slip = study.add({"x": 0.2}, 382)
    assert study.suspects()["id"].tolist() == [slip.id]
    assert study.predict(line)["mean"][20] < 30


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Response(), "needs a goal"),
        (lambda: Response("maximize", target=3), "not both"),
        (lambda: Response(at_least=2, at_most=1), "'at least' \\(2\\) must be below"),
        (lambda: Response(target=15, high=14), "target"),
        (lambda: Bound(), "one of at_least and at_most"),
        (lambda: Study(LINE, {"x": "maximize"}), "'x' needs another name"),
        (lambda: Study(LINE, {"cost": "low"}), "goal of 'cost' must be one of"),
        (lambda: Study(LINE, dict.fromkeys("abcde", "maximize")), "limit is 4"),
        (lambda: Study(LINE, TRADE).add({"x": 0}, 5.0), "must be a dict"),
        (lambda: Study(LINE, TRADE).add({"x": 0}, {"Yield": 5.0}), "Did you mean 'yield'"),
        (lambda: Study(LINE, TRADE).add({"x": 0}, {"yield": "5"}), "value of 'yield' must be a number"),
        (lambda: Study(LINE).add({"x": 0}, 5.0, sd=-1), "sd must be at least 0"),
        (lambda: Study(LINE, TRADE, surrogate=GP(noise_sd=1)), "one response's units"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("goal", ["maximize", Response("maximize", high=100), Response("maximize", at_least=50)])
def test_the_runs_of_a_batch_are_not_near_copies(goal):
    study = Study({name: Real(0, 1) for name in "abc"}, goal)
    for trial in study.ask_batch(16):
        study.tell(trial.id, 50 + 35 * np.exp(-3 * sum((value - 0.45) ** 2 for value in trial.params.values())))
    assert pdist(pd.DataFrame(trial.params for trial in study.ask_batch(4))).min() > 0.02
