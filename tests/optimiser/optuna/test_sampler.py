"""OptunaSampler, as Optuna's users meet it."""

import copy
import math
import multiprocessing
import os
import pickle
import subprocess
import sys

import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution
from optuna.storages.journal import JournalFileBackend, JournalStorage
from optuna.testing import pytest_samplers
from optuna.trial import TrialState

from almab import Notice, OptunaSampler
from almab.core.ray.cluster import ray_session

# A fall back to TPE must not pass for our own work.
pytestmark = pytest.mark.filterwarnings("error::almab.Notice")
PLANE = dict.fromkeys("xy", FloatDistribution(0, 1))


class TestOptunasOwnCases(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.MultiObjectiveSamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return lambda: OptunaSampler(seed=0)


def new_study(seed=0, **options):
    return optuna.create_study(sampler=OptunaSampler(seed), **options)


def bowl(trial):
    return (trial.suggest_float("x", 0, 1) - 0.3) ** 2 + (trial.suggest_float("y", 0, 1) - 0.7) ** 2


def settings(study):
    return [tuple(trial.params.values()) for trial in study.trials]


def mirrored(study):
    (mirror,) = study.sampler._mirrors.values()
    return mirror._study


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_it_closes_in_far_sooner_than_chance_would(direction, sign):
    study = new_study(direction=direction)
    study.optimize(lambda trial: sign * bowl(trial), 20)
    assert abs(study.best_value) < 1e-4  # 20 random trials get there once in 160 studies


def test_a_seed_fixes_the_trials_and_without_one_they_differ():
    studies = [new_study(seed) for seed in (1, 1, 2, None, None)]
    for study in studies:
        study.optimize(bowl, 6)
    assert settings(studies[0]) == settings(studies[1])
    assert len({tuple(settings(study)) for study in studies}) == 4


def test_any_name_and_any_option_will_do():
    options = [None, math.nan, True, "a", 2.5, math.inf]

    def objective(trial):
        trial.suggest_float("held", 1, 1)
        wrong = trial.suggest_categorical("value", options) != "a"
        return wrong + abs(trial.suggest_int("a.b / c'", 0, 90, step=10) - 30) / 100

    study = new_study()
    study.optimize(objective, 25)
    assert study.best_params == {"held": 1, "value": "a", "a.b / c'": 30}


def test_conditions_are_learnt_from_the_trials():
    def objective(trial):
        if trial.suggest_categorical("the `model`", ["linear", "net"]) == "linear":
            return 0.5 + trial.suggest_float("alpha", 0, 1)
        layers = trial.suggest_int("layers", 1, 2)
        return sum((trial.suggest_float(f"width {each}", 0, 1) - 0.3) ** 2 - 0.5 for each in range(layers))

    study = new_study()
    study.optimize(objective, 30)
    assert study.best_value < -0.995
    trials = mirrored(study).to_frame().query("state == 'done'")
    used = [len(trial.params) for trial in study.trials[: len(trials)]]
    assert trials.filter(like="params_").count(axis=1).tolist() == used


def test_a_finite_conditional_space_is_not_repeated_until_it_is_used_up():
    def objective(trial):
        if trial.suggest_categorical("deep", [False, True]):
            return trial.suggest_int("depth", 1, 6)
        return trial.suggest_int("width", 1, 6) / 2

    study = new_study()
    study.enqueue_trial({"deep": False})
    study.enqueue_trial({"deep": True})
    study.optimize(objective, 14)
    assert len(set(settings(study)[:12])) == 12


def test_a_space_may_gain_lose_and_move_parameters():
    study = new_study()
    study.optimize(bowl, 8)
    study.ask(PLANE)  # This one never ends, and keeps the old range.

    def changed(trial):
        return (trial.suggest_float("x", 20, 30) - 23) ** 2 + (trial.suggest_float("z", 0, 10) - 5) ** 2

    study.optimize(changed, 25)
    assert min(trial.value for trial in study.trials[9:]) < 0.05


def test_a_range_may_depend_on_another_parameter():
    def objective(trial):
        x = trial.suggest_float("x", 0.1, 1)
        return (x - 0.6) ** 2 + (trial.suggest_float("y", 0, x) - 0.4) ** 2

    study = new_study()
    study.optimize(objective, 18)
    assert all(y <= x for x, y in settings(study))
    assert study.best_value < 1e-3


def test_the_rest_of_an_enqueued_trial_is_chosen_to_suit_it():
    def ridge(trial):
        x = trial.suggest_float("x", 0, 1)
        y = trial.suggest_float("y", 0, 1)
        return (x - y) ** 2 + 0.1 * y

    study = new_study()
    for x in np.linspace(0, 1, 5):
        for y in (0, 0.3, 0.6, 1):
            study.enqueue_trial({"x": x, "y": y})
    study.enqueue_trial({"y": 0.8})
    study.optimize(ridge, 21)
    assert study.trials[-1].params["x"] > 0.4  # The best setting of all has x = 0.


@pytest.mark.parametrize("error", [RuntimeError, optuna.TrialPruned])
def test_failed_and_pruned_trials_keep_later_ones_away(error):
    def objective(trial):
        loss = bowl(trial)
        if trial.params["x"] > 0.5:
            trial.report(-1.0, 0)  # Taken for a final loss, this would be the best.
            raise error
        return loss

    study = new_study()
    study.optimize(objective, 25, catch=RuntimeError)
    assert sum(trial.state != TrialState.COMPLETE for trial in study.trials[10:]) <= 3
    assert study.best_value < 1e-3


def test_hyperbands_brackets_each_get_suggestions():
    def objective(trial):
        loss = bowl(trial)
        for step in range(9):
            trial.report(loss + 1 / (1 + step), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return loss

    study = new_study(pruner=optuna.pruners.HyperbandPruner(1, 9), study_name="brackets")
    study.optimize(objective, 30)
    assert len(set(settings(study))) == 30
    assert study.best_value < 0.01


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("by_function", [False, True])
def test_constraints_are_learnt(by_function):
    def excess(trial):
        return [0.5 - trial.params["x"]]

    def objective(trial):
        loss = bowl(trial)
        if not by_function:
            trial.set_constraint("size", *excess(trial))
        return loss

    study = optuna.create_study(sampler=OptunaSampler(0, excess if by_function else None))
    study.optimize(objective, 22)
    assert 0.04 <= study.best_value < 0.045


def test_several_objectives_lead_to_their_front():
    def objectives(trial):
        x, off = trial.suggest_float("x", 0, 1), abs(trial.suggest_float("y", 0, 1) - 0.6)
        return x + off, x - off, x**2 + off, math.sqrt(x) - off

    study = new_study(directions=["minimize", "maximize"] * 2)
    study.optimize(objectives, 20)
    assert np.median([abs(y - 0.6) for _, y in settings(study)[10:]]) < 0.08  # By chance it would be 0.25.


@pytest.mark.parametrize(
    ("objective", "goals", "message"),
    [
        (lambda trial: sum(trial.suggest_float(str(each), 0, 1) for each in range(33)), 1, "33 factors"),
        (lambda trial: trial.suggest_categorical("seed", range(401)), 1, "401 options"),
        (lambda trial: [bowl(trial)] * 5, 5, "5 goals"),
    ],
)
def test_what_is_beyond_the_limits_goes_on_with_one_warning(objective, goals, message):
    study = new_study(directions=["minimize"] * goals)
    with pytest.warns(Notice, match=f"TPESampler.*{message}") as caught:
        study.optimize(objective, 12)
    assert len(caught) == 1
    assert len(set(settings(study))) > 9


def test_running_trials_are_pending():
    study = new_study()
    study.optimize(bowl, 6)
    batch = [study.ask(PLANE) for _ in range(4)]
    pending = [tuple(trial.params.values()) for trial in mirrored(study).pending()]
    assert pending == [tuple(trial.params.values()) for trial in batch]
    assert len(set(pending)) == 4


def suggested_elsewhere(study, trial):
    return OptunaSampler(0).sample_relative(study, study.trials[trial.number], PLANE)


def test_a_trial_that_is_still_being_chosen_elsewhere_is_allowed_for():
    study = new_study()
    study.optimize(bowl, 6)
    first, second = study.ask(), study.ask()
    alone = suggested_elsewhere(copy.deepcopy(study), first)
    assert math.dist(alone.values(), suggested_elsewhere(study, second).values()) > 0.01


def test_a_setting_that_another_process_takes_meanwhile_is_given_up(monkeypatch):
    study = new_study()
    study.optimize(bowl, 6)
    first, second = study.ask(), study.ask()
    wanted = suggested_elsewhere(copy.deepcopy(study), first)
    store = study._storage.set_trial_system_attr

    def just_too_late(trial_id, key, plan):
        monkeypatch.undo()
        store(second._trial_id, key, plan)
        store(trial_id, key, plan)

    monkeypatch.setattr(study._storage, "set_trial_system_attr", just_too_late)
    assert math.dist(wanted.values(), suggested_elsewhere(study, first).values()) > 0.01


def test_a_study_goes_on_from_its_storage_or_from_a_pickle(tmp_path):
    stored = {"storage": f"sqlite:///{tmp_path}/db", "study_name": "s", "load_if_exists": True}
    for _ in range(4):
        study = new_study(**stored)
        study.optimize(bowl, 5)
    assert study.best_value < 1e-4
    study = new_study()
    study.optimize(bowl, 15)
    for twin in (pickle.loads(pickle.dumps(study)), copy.deepcopy(study)):
        twin.optimize(bowl, 5)
        assert twin.best_value < 1e-4


def test_one_sampler_keeps_two_studies_of_one_name_apart():
    sampler = OptunaSampler(0)
    for sign in (1, -1):
        study = optuna.create_study(sampler=sampler, study_name="same")
        study.optimize(lambda trial: sign * trial.suggest_float("x", 0, 1), 8)  # noqa: B023
        assert study.best_params["x"] == pytest.approx(0 if sign > 0 else 1, abs=0.02)


def test_threads_share_a_study():
    study = new_study()
    study.optimize(bowl, 32, n_jobs=4)
    assert len(set(settings(study))) == 32
    assert study.best_value < 1e-3


def job(path, barrier):
    study = optuna.load_study(study_name="s", storage=JournalStorage(JournalFileBackend(path)))
    study.sampler = OptunaSampler(0)
    barrier.wait(60)
    study.optimize(lambda trial: abs(trial.suggest_int("x", 0, 9) - 3) + abs(trial.suggest_int("y", 0, 9) - 7), 8)


@pytest.mark.skipif(os.name != "posix", reason="forks")
def test_four_processes_with_one_seed_share_a_journal(tmp_path):
    path, fork = str(tmp_path / "journal"), multiprocessing.get_context("fork")
    study = optuna.create_study(study_name="s", storage=JournalStorage(JournalFileBackend(path)))
    barrier = fork.Barrier(4)
    jobs = [fork.Process(target=job, args=(path, barrier)) for _ in range(4)]
    for each in jobs:
        each.start()
    for each in jobs:
        each.join()
    assert [trial.state for trial in study.trials] == [TrialState.COMPLETE] * 32
    # Until a parameter has been seen, its value is left to chance.
    planned = [trial.params for trial in study.trials if len(trial.system_attrs.get("almab:plan", ())) == 2]
    assert len({tuple(params.values()) for params in planned}) == len(planned) >= 28
    assert study.best_value == 0


def test_ray_tune_takes_it(tmp_path, monkeypatch):
    tune = pytest.importorskip("ray.tune", reason='needs pip install "ray[tune]"', exc_type=ImportError)
    from ray.tune.search.optuna import OptunaSearch

    monkeypatch.setenv("TUNE_DISABLE_AUTO_CALLBACK_LOGGERS", "1")
    search = OptunaSearch(sampler=OptunaSampler(0))
    options = {"metric": "loss", "mode": "min", "num_samples": 24, "max_concurrent_trials": 2}
    with ray_session("local"):
        results = tune.Tuner(
            lambda config: {"loss": (config["x"] - 0.3) ** 2 + (config["net"]["y"] - 0.7) ** 2},
            param_space={"x": tune.uniform(0, 1), "net": {"y": tune.loguniform(0.1, 1)}},
            tune_config=tune.TuneConfig(search_alg=search, reuse_actors=True, **options),
            run_config=tune.RunConfig(storage_path=str(tmp_path), verbose=0),
        ).fit()
    assert (len(results), results.num_errors) == (24, 0)
    assert results.get_best_result().metrics["loss"] < 1e-4


def test_almab_needs_no_optuna():
    code = "import sys, almab; sys.modules['optuna'] = None; from almab import *; help(almab); almab.OptunaSampler"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "Study" in result.stdout
    assert "ModuleNotFoundError" in result.stderr
