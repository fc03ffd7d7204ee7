"""Long campaigns on continuous factors: the trust region, and the bandit that shares the runs with it."""

import warnings

import numpy as np
import pytest
from scipy.stats import special_ortho_group

from almab import Choice, Integer, Real, Response, Study
from almab._optimiser.auto.trust_region import TrustRegion

pytestmark = pytest.mark.filterwarnings("ignore::almab.Notice")
CUBE = dict.fromkeys("abc", Real(0, 1))
CENTRE = np.array([0.3, 0.6, 0.45])
AXES = special_ortho_group.rvs(3, random_state=0) * [1, 30, 1000]


def valley(params):
    """A rotated bowl whose curvatures differ by a factor of a million."""
    return float((((np.array([params[name] for name in "abc"]) - CENTRE) @ AXES) ** 2).sum())


def campaign(study, objective, batches):
    runs = []
    for _ in range(batches):
        for trial in study.ask_batch(4):
            runs.append(trial.params)
            study.tell(trial.id, objective(trial.params))
    return runs


def arms(study):
    return [note.get("arm") for note in study._trials.history().notes]


@pytest.mark.parametrize("seed", range(3))
def test_the_region_finds_the_least_of_a_quadratic_from_its_runs_alone(seed):
    rng = np.random.default_rng(seed)
    points = CENTRE + 0.05 * rng.standard_normal((30, 3))
    values = (((points - CENTRE) @ AXES) ** 2).sum(1)
    region = TrustRegion(points[values.argsort()], -np.sort(values))
    found = region.best_setting(lambda proposed: (proposed, proposed), points[:0], rng)
    assert valley(dict(zip("abc", found, strict=True))) < values.min() / 10
    assert not region.sees_noise
    assert TrustRegion(points, -np.sort(rng.standard_normal(30))[rng.permutation(30)]).sees_noise


def test_the_region_learns_from_a_run_that_it_put_beside_an_earlier_one():
    points = CENTRE + 0.05 * np.random.default_rng(0).standard_normal((30, 3))
    points = points[np.argsort(((points - CENTRE) ** 2).sum(1))]
    merits = -((points - CENTRE) ** 2).sum(1)
    beside = points[0] + 1.05 * (points[1] - points[0])
    choices = [
        TrustRegion(np.vstack([points, beside]), np.append(merits, merit)).best_setting(
            lambda proposed: (proposed, proposed), points[:0], np.random.default_rng(0)
        )
        for merit in (merits[-1], 2 * merits[-1])
    ]
    assert not np.array_equal(*choices)


def test_the_tip_of_a_cone_is_found_as_a_root_mean_squared_error_has_one():
    study = Study(CUBE, "minimize")
    campaign(study, lambda params: valley(params) ** 0.5, 35)
    assert valley(study.recommend().params) ** 0.5 < 1e-3


def test_repeats_of_the_best_run_do_not_shrink_the_region_to_nothing():
    study = Study({"x": Real(0, 1)}, "minimize")
    for x in [*np.linspace(0, 1, 40), *[0.3] * 8]:
        study.add({"x": x}, (x - 0.3) ** 2)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert len(study.ask_batch(4)) == 4
        assert study.recommend().params["x"] == pytest.approx(0.3, abs=1e-3)


def test_a_narrow_valley_is_followed_to_its_end_and_then_left():
    study = Study(CUBE, "minimize")
    runs = campaign(study, lambda params: 1 + valley(params), 40)
    assert valley(study.recommend().params) < 1e-7
    assert np.mean([valley(params) > 1e-3 for params in runs[-24:]]) > 0.4


def test_the_region_keeps_every_rule_and_holds_the_choices():
    space = CUBE | {
        "n": Integer(1, 40),
        "kind": Choice(["x", "y"]),
        "dose": Real(0, 1, step=0.01, when="kind == 'y'"),
    }
    study = Study(space, "minimize", constraints=["a + b + c == 1.2"], forbidden="a > 0.28 and a < 0.5")

    def objective(params):
        return valley(params) / 1e4 + (params["n"] - 17) ** 2 / 400 + (params["kind"] == "y")

    runs = campaign(study, objective, 22)
    local = [params for params, arm in zip(runs, arms(study), strict=True) if arm == "region"]
    assert len(local) >= 10
    for params in local:
        assert params["a"] + params["b"] + params["c"] == pytest.approx(1.2, abs=1e-9)
        assert not 0.28 < params["a"] < 0.5
        assert (type(params["n"]), params["kind"], "dose" in params) == (int, "x", False)


def test_the_region_keeps_to_a_limit_that_cuts_off_the_optimum():
    study = Study(CUBE, {"loss": "minimize", "cost": Response(at_most=0.5)})

    def objective(params):
        return {"loss": sum((params[name] - 0.6) ** 2 for name in "abc"), "cost": params["a"] + 0.1}

    runs = campaign(study, objective, 15)
    local = [params for params, arm in zip(runs, arms(study), strict=True) if arm == "region"]
    assert local and max(params["a"] for params in local) < 0.41
    best = objective(study.recommend().params)
    assert best["cost"] <= 0.5 and best["loss"] == pytest.approx(0.04, abs=2e-3)


def test_a_reopened_study_goes_on_as_the_first_does(tmp_path):
    study = Study(CUBE, "minimize", path=tmp_path / "first")
    campaign(study, valley, 12)
    study.save(tmp_path / "second")
    assert campaign(Study.open(tmp_path / "first"), valley, 2) == campaign(study, valley, 2)
    assert "region" in arms(study)[-8:]


@pytest.mark.parametrize("seed", range(3))
def test_noise_does_not_lure_the_region(seed):
    rng = np.random.default_rng(seed)
    study = Study(dict.fromkeys("ab", Real(0, 1)), "minimize", seed=seed)

    def loss(params):
        return (params["a"] - 0.3) ** 2 + (params["b"] - 0.6) ** 2

    campaign(study, lambda params: loss(params) + rng.normal(0, 0.05), 20)
    assert arms(study)[40:].count("region") <= 8
    assert loss(study.recommend().params) < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_runs_that_crowd_at_the_optimum_raise_no_error(seed):
    rng = np.random.default_rng(seed)
    near = CENTRE + rng.standard_normal((260, 3)) * 10 ** rng.uniform(-9, -2, (260, 1))
    study = Study(CUBE, "minimize", seed=seed)
    for point in [*rng.random((130, 3)), *near]:
        params = dict(zip("abc", point, strict=True))
        study.add(params, 1 + valley(params))
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert len(study.ask_batch(4)) == 4
        assert valley(study.recommend().params) < 1e-6
