"""What a release promised keeps working. Each JSON file here records one release, and is never edited."""

import importlib
import inspect
import json
import operator
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest

import almab
import almab.paper

PROJECT = Path(__file__).parents[2]
RELEASES = {
    path.stem: json.loads(path.read_text("utf-8")) for path in sorted(Path(__file__).parent.glob("*.json"))
}


def promised(part):
    return [
        pytest.param(name, content, id=f"{commit}-{name}")
        for commit, release in RELEASES.items()
        for name, content in release.get(part, {}).items()
    ]


def described(parameter):
    default = [] if parameter.default is parameter.empty else ["=", repr(parameter.default)]
    text = " ".join([parameter.kind.name.lower(), parameter.name, *default])
    return re.sub(r" at 0x\w+>", ">", text)  # a function's address changes from run to run


def test_every_released_name_still_exists():
    for release in RELEASES.values():
        for name in release.get("names", ()):
            assert operator.attrgetter(name)(almab) is not None


def test_every_import_that_a_released_notebook_or_page_shows_still_works():
    only_in_earlier_notebooks = [
        "from almab.paper.claims.verdicts import RULE, choices, judge, load_measurements",
        "from almab.paper.examples import bench_files, interrupted_after, study_path",
        "from almab.paper.notebook import Notebook",
        "from almab.paper.report import bandit_answer",
        "from almab.paper.tables import Prose, Table",
        "from almab.paper.verdicts import RULE",
    ]
    shown = [line for release in RELEASES.values() for line in release.get("imports", ())]
    for line in shown + only_in_earlier_notebooks:
        exec(line, {})


def test_a_moved_module_is_the_module_itself_and_not_a_copy():
    for old, new in almab._MOVED.items():
        assert importlib.import_module(old) is importlib.import_module(new)
        assert importlib.import_module(new).__spec__.name == new
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("almab._nothing")


@pytest.mark.parametrize(("name", "released"), promised("calls"))
def test_arguments_keep_their_names_places_and_defaults(name, released):
    today = list(map(described, inspect.signature(operator.attrgetter(name)(almab)).parameters.values()))
    positional = [each for each in released if each.startswith("positional")]
    assert today[: len(positional)] == positional
    assert set(released) <= set(today)
    assert all(" = " in added for added in set(today) - set(released))


@pytest.mark.parametrize(("notebook", "names"), promised("notebook_parameters"))
def test_notebooks_keep_their_names_and_parameters(notebook, names):
    cells, defaults = nbformat.read(PROJECT / "notebooks" / f"{notebook}.ipynb", 4).cells, {}
    exec(next(cell.source for cell in cells if "parameters" in cell.metadata.get("tags", ())), {}, defaults)
    assert set(names) <= set(defaults)


@pytest.mark.parametrize(("notebook", "cells"), promised("copied_cells"))
def test_copies_of_the_notebooks_for_users_still_run(notebook, cells, tmp_path, monkeypatch):
    monkeypatch.setenv("ALMAB_OUTPUT", str(tmp_path))
    code = "\n".join([*cells, "print(best.mean)"])
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert 75 < float(result.stdout.split()[-1]) < 95  # both examples peak in the eighties


@pytest.mark.parametrize(("source", "blocks"), promised("manual_code") + promised("notebook_code"))
def test_code_copied_from_a_released_manual_or_notebook_still_runs(source, blocks, tmp_path, monkeypatch):
    monkeypatch.setenv("ALMAB_OUTPUT", str(tmp_path))
    monkeypatch.setenv("MPLBACKEND", "agg")
    shutil.copytree(PROJECT / "data/examples", tmp_path, dirs_exist_ok=True)
    code = "\n".join(["display = print", *blocks])
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 0, result.stderr


def test_the_table_of_replicates_keeps_its_columns(tmp_path):
    x = np.linspace(0, 1, 12)
    gp = almab.GP("rbf", 0.2, 1.0, 0.1)
    methods = {almab.paper.UCB: almab.paper.almab_dc("ucb", shrink=0.5, penalty=0)}
    lab = almab.paper.Notebook("mine", replicates=3, output=str(tmp_path))
    shared = "method workers replicate evaluation sent time last candidate reading value"
    columns = {"maximize": "best observed visited cumulative recommended", "map": "ipv rmse apv"}
    for goal, own in columns.items():
        wave = almab.paper.problem(x, np.sin(5 * x), 0.1, gp=gp, given=[0], goal=goal).assuming(
            mean=0, repeats=True
        )
        runs = lab.replicate(wave, methods, budget=5, workers=2, synchronous=True, replicates=2, spread=0.3)
        assert set(f"{shared} {own}".split()) <= set(runs)


def test_a_benchmark_keeps_its_methods():
    table = pd.DataFrame([{"a": a, "b": b, "value": a - b} for a in range(4) for b in range(4)])
    assert almab.paper.benchmark(table, "maximize").with_noise(0.1).facts() is not None


@pytest.mark.parametrize(
    "arguments",
    [
        "",
        "p1 07 report 19_at_the_bench.ipynb",
        "--quick --replicates 5 --seed 3 --output folder --ray-address 127.0.0.1:6379",
        "--address 127.0.0.1:6379",
        "--test 14",
        "--lab",
        "--bench",
        "--book",
        "--peers",
        "--refresh 14",
    ],
)
def test_run_all_keeps_its_flags(arguments):
    command = [sys.executable, PROJECT / "scripts/run_notebooks.py", "--check-arguments", *arguments.split()]
    assert subprocess.run(command).returncode == 0


@pytest.mark.parametrize("method", ["auto", almab.Paper("ucb", 2.0, 2, "grid", "ucb1", 1.0, 0.0)])
def test_results_keep_their_fields_and_columns(tmp_path, method):
    space = {"x": almab.Real(0.1, 1, True), "n": almab.Integer(1, 4), "c": almab.Choice(["a", "b"])}
    study = almab.Study(space, "minimize", method, 2, 0, almab.GP("rbf"), tmp_path / "s", forbidden="n == 4")
    for _ in range(4):
        trial = study.ask()
        assert study.tell(trial.id, trial.params["x"], {"n": 2}) is None
    added = study.add({"x": 0.5, "n": 1, "c": "a"}, 5.0)
    study.correct(added.id, 0.5, {"c": "b"})
    study.withdraw(0, "slip")
    study.fail(study.ask().id, "leak")
    waiting = study.add_pending({"x": 0.2, "n": 3, "c": "a"})
    study = almab.Study.open(tmp_path / "s")
    assert (study.pending(), study.stop_reason) == ([waiting], "")
    trials = study.to_frame()
    assert " ".join(trials) == "id x n c value state reason worker asked started finished duration"
    assert trials["state"].tolist() == ["withdrawn", *["done"] * 4, "failed", "pending"]
    assert " ".join(study.history()) == "time event id params value reason"
    assert list(study.predict(trials)) == ["mean", "sd"]
    best = study.recommend()
    assert (list(best.params), type(best.mean), type(best.sd)) == (list(space), float, float)
    for kind in ("progress", "response", "fit", "timeline", "regions"):
        assert study.plot(kind).axes
    advice = study.advise_workers(4, [1, 2], 2)
    assert " ".join(advice.table) == "workers seconds speed_up loss loss_se"
    assert advice.figure.axes


def test_the_round_trip_keeps_its_fields(tmp_path):
    (tmp_path / "results.csv").write_text("x,result\n0.2,1\n0.8,\n")
    plan = almab.next_runs({"x": almab.Real(0, 1)}, tmp_path / "results.csv", count=3)
    assert (list(plan.runs), len(plan.runs), plan.path.name) == (["x"], 3, "results-2.csv")
    assert len(plan.study.pending()) == 4
    pd.testing.assert_series_equal(almab.read_table(plan.path)["x"][2:], plan.runs["x"], check_index=False)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_version_1_file_opens_whole(tmp_path, method):
    """These files stand for every study that users have stored. Never regenerate them."""
    study = almab.Study.open(shutil.copy(PROJECT / "tests/stored" / f"version1_{method}.sqlite", tmp_path))
    trials = study.to_frame()
    assert trials["state"].tolist() == ["withdrawn", *["done"] * 11, "failed", "pending"]
    assert trials["value"][1] == 81.3
    assert trials["reason"][12] == "leak"
    assert len(study.history()) == 29
    assert study.ask().params["temp"] <= 230
    assert np.isfinite(study.recommend().mean)


def test_a_version_2_file_opens_whole(tmp_path):
    study = almab.Study.open(shutil.copy(PROJECT / "tests/stored/version2_auto.sqlite", tmp_path))
    trials = study.to_frame()
    assert trials["state"].tolist() == ["withdrawn", *["done"] * 8, "failed", "pending"]
    assert trials.loc[1, ["yield", "yield sd", "stirring", "humidity"]].tolist() == [81.3, 0.4, 300, 30]
    assert trials.loc[2, ["dirt", "dirt bound"]].tolist() == [0.1, "at most"]
    assert trials.loc[8, ["b", "ligand", "dose"]].tolist() == [49.9, "C", 2]
    assert trials["cost"].count() == 7
    assert study.history()["event"].value_counts()[["ask", "tell", "space"]].tolist() == [10, 8, 1]
    assert study.responses["pH"].target == 7
    params = study.ask().params
    assert (params["a"] + params["b"], params["ligand"] in "AB", params["a"] <= 90) == (pytest.approx(100), 1, 1)
    assert study.recommend().probability > 0.5


def test_a_version_3_file_opens_whole(tmp_path):
    study = almab.Study.open(shutil.copy(PROJECT / "tests/stored/version3_auto.sqlite", tmp_path))
    trials = study.to_frame()
    assert trials["state"].tolist() == ["withdrawn", *["done"] * 9, "failed", "pending"]
    assert trials.loc[1, ["day", "epochs", "gap"]].tolist() == ["Mon", 12, np.inf]
    columns = ["layers", "yield", "yield sd", "yield bound", "stable"]
    assert trials.loc[9, columns].tolist() == [(64, 64), 60, 0.5, "at least", False]
    assert study.history()["event"].value_counts()[["learn", "ask", "tell", "space"]].tolist() == [1, 10, 8, 1]
    assert set(study.groups()["group"]) == {"last year", "Mon", "Tue"}
    assert study.responses["stable"].must_pass
    assert 20 <= study.ask().params["temp"] <= 70
