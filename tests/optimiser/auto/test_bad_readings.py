"""Wild readings, narrow peaks, and results that are mostly zeros."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from almab import Notice, Real, Study

BOX = {"x": Real(0, 1), "y": Real(0, 1)}


def hill(params):
    return 20 + 60 * np.exp(-5 * (params["x"] - 0.65) ** 2 - 4 * (params["y"] - 0.4) ** 2)


def measured(seed, goal="maximize"):
    study, rng = Study(BOX, goal, seed=seed), np.random.default_rng(seed)
    for trial in study.ask_batch(30):
        study.tell(trial.id, hill(trial.params) + rng.normal())
    return study


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("rank", "factor"), [(5, 10), (29, 0.1), (15, -1), (12, 1e6)])
def test_one_wild_reading_is_named_and_does_not_move_the_advice(seed, rank, factor):
    study = measured(seed)
    assert study.suspects().empty
    slip = study.to_frame().sort_values("value").iloc[rank]
    study.correct(slip["id"], slip["value"] * factor)
    (suspect,) = study.suspects().itertuples()
    assert (suspect.id, suspect.predicted) == (slip["id"], pytest.approx(hill(slip), abs=6))
    with pytest.warns(Notice, match=f"Trial {slip['id']} is suspect"):
        best = study.recommend()
    assert hill(best.params) > 80 - 1.2
    assert best.mean == pytest.approx(80, abs=4)
    assert (study.to_frame()["state"] == "done").all()
    study.correct(slip["id"], slip["value"])
    assert study.suspects().empty


def test_two_wild_readings_do_not_hide_each_other():
    study = measured(0)
    for id in (3, 20):
        study.correct(id, 10 * study.to_frame()["value"][id])
    assert study.suspects()["id"].tolist() == [3, 20]


@pytest.mark.parametrize("confirmed", [True, False])
def test_a_spike_is_run_again_once_and_believed_if_it_recurs(confirmed):
    study, place = measured(1), {"x": 0.15, "y": 0.85}
    spike = study.add(place, 300.0)
    again, following = study.ask(), study.ask()
    assert again.params == place != following.params
    study.tell(again.id, 296.0 if confirmed else hill(place))
    assert study.suspects()["id"].tolist() == ([] if confirmed else [spike.id])
    with warnings.catch_warnings(action="ignore", category=Notice):
        best = study.recommend()
    assert best.params == pytest.approx(place if confirmed else {"x": 0.65, "y": 0.4}, abs=0.06)
    assert best.mean == pytest.approx(298 if confirmed else 80, rel=0.1)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_while_results_are_flat_runs_fill_the_space(optimise, noise):
    rng = np.random.default_rng(0)
    studies = [Study({name: Real(0, 1) for name in "abcd"}, seed=seed) for seed in range(6)]
    designs = [pd.DataFrame(optimise(study, lambda _: rng.normal(0, noise), 32)) for study in studies]
    assert pd.concat(designs).isin([0, 1]).any(axis=1).mean() <= (0.3 if noise else 0)

    # These balls lie within the cube, and each has 5% of its volume.
    centres = rng.uniform(0.317, 0.683, (1000, 4))
    sobol = [qmc.Sobol(4, seed=seed).random(32) for seed in range(20)]
    ours, theirs = ([(cdist(centres, runs).min(1) > 0.317).mean() for runs in kind] for kind in (designs, sobol))
    assert np.mean(ours) <= np.mean(theirs)


def test_the_first_result_that_is_not_zero_is_followed_up(optimise):
    def reaction(params):
        return max(0, 1 - np.hypot(params["x"] - 0.7, params["y"] - 0.25) ** 2 / 0.02)

    study = Study(BOX)
    optimise(study, reaction, 36)
    assert reaction(study.recommend().params) > 0.9


def test_a_suspect_that_the_user_has_repeated_is_not_run_again():
    study, place = measured(1), {"x": 0.15, "y": 0.85}
    study.add(place, 300.0)
    study.add_pending(place)
    assert study.ask().params != place
