"""The public core: what it loads, its agreement with the engine and with GPy, and its failures."""

import ast
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import almab
from almab.core import GP, Algorithm1, Paper, ray_workers, run_loop, virtual_workers
from almab.core.errors import collecting_notices, notify
from almab.core.gpy import gpy_model
from almab.core.virtual_clock import VirtualClock
from almab.core.wait_for_any import Outcome
from almab.paper.methods.almab_dc import AlmabDc
from almab.paper.methods.engine import Plan, simulate
from almab.paper.problems import cases
from almab.paper.problems.streams import Streams

POINTS = np.random.default_rng(0).random((300, 2))


def hill(x):
    return -np.sum((x - [0.3, 0.7]) ** 2)


def searched(function, candidates, budget, workers=4, **options):
    search = Algorithm1(candidates, budget, workers, **options)
    with virtual_workers(function, workers) as simulated:
        run_loop(search, simulated)
    return search


def loaded_by(code):
    program = f"import sys\n{code}\nprint(*sys.modules)"
    return subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout.split()


def test_the_core_loads_nothing_else_of_ours_and_no_large_library():
    loaded = loaded_by("from almab.core import *")
    assert [name for name in loaded if name.startswith("almab.") and not name.startswith("almab.core")] == []
    assert not {"pandas", "ray", "matplotlib", "GPy"} & set(loaded)


def test_names_load_on_first_use_and_are_all_in_sight():
    assert [name for name in loaded_by("import almab; dir(almab)") if name.startswith(("almab.", "numpy"))] == []
    assert not [name for name in loaded_by("from almab import Study") if name.startswith("almab._workbench")]
    assert {*almab.__all__, "core", "paper"} <= set(dir(almab))
    with pytest.raises(AttributeError, match="no attribute 'Studdy'"):
        almab.Studdy  # noqa: B018
    tree = ast.parse(Path(almab.__file__).read_text("utf-8"))
    for_type_checkers = next(node for node in tree.body if isinstance(node, ast.If)).body
    homes = {alias.name: node.module for node in for_type_checkers for alias in node.names}
    assert {name: homes[name] for name in almab.__all__} == {
        n: getattr(almab, n).__module__ for n in almab.__all__
    }


@pytest.mark.parametrize(
    "options",
    [
        Paper("ucb"),
        Paper("ucb", beta="schedule", regions=6, partition="kmeans"),
        Paper("ucb", shrink=0.5, distance_bonus=0.5),
        Paper("ei"),
        Paper("max_variance"),
        Paper("ipv"),
    ],
)
@pytest.mark.parametrize("plan", [Plan(20, 1), Plan(20, 4), Plan(19, 4, synchronous=True)])
def test_the_batched_engine_chooses_what_the_core_does(options, plan):
    streams = Streams(3)
    batch = simulate(cases.polymer(), AlmabDc(options), plan, streams, range(3))
    gp = GP("rbf", lengthscale=0.3, variance=16.0, noise_sd=3.2)
    for replicate, durations in enumerate(streams.durations(range(3), plan.budget)):
        search = Algorithm1(
            cases.GRID, plan.budget, plan.workers, method=options, surrogate=gp, start=batch.chosen[0, :4]
        )
        # The engine's own readings serve, since they stay right for as long as the choices agree.
        readings = batch.values[replicate]
        search.tell([Outcome(search.ask()[0], 0, 0, 0, value) for value in readings[:4]])
        later = zip(readings[4:], durations[4:], strict=True)
        run_loop(search, VirtualClock(lambda job, later=later: next(later), plan.workers), plan.synchronous)
        assert search.chosen == batch.chosen[replicate].tolist()


def test_one_worker_in_one_region_is_gp_ucb_as_gpy_computes_it():
    candidates = POINTS * [10, 200] + [5, -50]
    values = np.sin(5 * POINTS[:, 0]) + POINTS[:, 1]
    reading = dict(zip(map(tuple, candidates), values, strict=True))
    gp = GP("matern52", lengthscale=20, variance=2, noise_sd=0.1, mean=0)
    chosen = searched(lambda x: reading[tuple(x)], candidates, 12, workers=1, surrogate=gp, start=[7]).chosen
    for count in range(1, 12):
        model = gpy_model("matern52", candidates[chosen[:count]], values[chosen[:count]], 20, 2, 0.01)
        mean, variance = model.predict_noiseless(candidates)
        bounds = (mean + np.sqrt(2 * variance)).ravel()
        assert bounds[chosen[count]] == pytest.approx(bounds.max(), abs=1e-7)


@pytest.mark.parametrize("acquisition", ["ucb", "ei", "thompson"])
def test_a_fitted_run_finds_the_best_candidate_in_any_units(acquisition):
    search = searched(hill, POINTS, 30, method=Paper(acquisition))
    assert search.best[1] == max(map(hill, POINTS)) == hill(search.best[0])
    rescaled = searched(lambda x: 7 + 1e3 * hill(x / [8, 0.25]), POINTS * [8, 0.25], 30, method=Paper(acquisition))
    assert rescaled.chosen[:14] == search.chosen[:14]


def test_without_repeats_the_run_ends_when_the_candidates_do():
    assert sorted(searched(float, [1, 2, 3, 4, 5, 6, 7], 20, repeats=False).chosen) == list(range(7))


@pytest.mark.parametrize("bad", [np.nan, np.inf, None, "high", [1, 2]])
def test_a_result_that_is_no_number_is_a_failure_and_is_not_tried_again(bad):
    with pytest.warns(almab.Notice, match="The evaluation of row 4 failed. The result must be a finite number"):
        search = searched(lambda x: bad if x == 4 else x, range(5), 10, workers=1, start=[4, 0])
    assert (search.chosen.count(4), len(search.chosen), search.best) == (1, 10, (3, 3.0))


def test_on_ray_an_error_is_a_failure_with_its_traceback():
    search = Algorithm1([0, 1, 2], 3, workers=2)
    with pytest.warns(almab.Notice, match="ZeroDivisionError"), ray_workers(lambda x: 1 / int(x), 2) as workers:
        run_loop(search, workers)
    assert search.best == (1, 1.0)


@pytest.mark.parametrize(
    ("candidates", "options", "message"),
    [
        ([], {}, "candidates must be"),
        ([[0, np.nan]], {}, "candidates must be"),
        (["a"], {}, "candidates must be"),
        ([1, 2], {"start": [2]}, "start has the row 2"),
        ([1, 2], {"start": [-1]}, "Each row of start"),
        ([1, 2], {"start": 2}, "start must be a list"),
        ([1, 2], {"start": [0, 0], "repeats": False}, "start lists a row twice"),
        (pd.DataFrame({"a": [1, None], "b": [1, 2]}).convert_dtypes(), {}, "candidates must be"),
        (pd.DataFrame({"a": ["1", "2"], "b": [1, 2]}), {}, "candidates must be"),
        ([1, 2], {"method": "paper"}, "method must be"),
        ([1, 2], {"surrogate": GP(lengthscale={"x": 1})}, "at most one length-scale"),
    ],
)
def test_bad_arguments_are_named(candidates, options, message):
    with pytest.raises(ValueError, match=message):
        Algorithm1(candidates, 5, **options)


def test_a_duration_that_is_no_function_is_refused_before_anything_runs():
    with pytest.raises(ValueError, match="duration must be a function"), virtual_workers(abs, 2, duration=60):
        pass


def test_a_dataframe_with_nullable_and_boolean_columns_is_read_as_numbers():
    frame = pd.DataFrame({"dose": [1, 2, 3], "rate": [0.5, 0.25, 0.1], "stirred": [True, True, False]})
    candidate, result = searched(np.prod, frame.convert_dtypes().iloc[1:], 2).best
    assert (candidate.tolist(), result) == ([2, 0.25, 1], 0.5)


def test_collecting_notices_leaves_other_threads_alone():
    with warnings.catch_warnings(record=True, action="always") as given, collecting_notices() as collected:
        notify("Mine.")
        other = threading.Thread(target=notify, args=["Theirs."])
        other.start()
        other.join()
    assert ([each.text for each in collected], [str(each.message) for each in given]) == (["Mine."], ["Theirs."])


def test_workers_that_were_not_started_are_named():
    with pytest.raises(ValueError, match="`with` block"):
        run_loop(Algorithm1([1, 2], 2), virtual_workers(float, 2))
