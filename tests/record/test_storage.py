"""Nothing acknowledged is ever lost, and a file that cannot be trusted is left alone."""

import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from almab import GP, Choice, Real, Study

BOX = {"x": Real(0, 1), "y": Real(0, 1)}
WRITER = """
import sys, almab
study = almab.Study.open(sys.argv[1])
for _ in range(int(sys.argv[2])):
    trial = study.ask()
    print("asked", trial.id, flush=True)
    study.tell(trial.id, trial.params["x"])
    print("told", trial.id, flush=True)
"""


def writer(path, runs):
    return subprocess.Popen([sys.executable, "-c", WRITER, path, str(runs)], stdout=subprocess.PIPE, text=True)


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "my study #1?.sqlite"
    Study(BOX, path=path, surrogate=GP("rbf", 0.3, 1.0, 0.1)).add({"x": 0.5, "y": 0.5}, 0.123456)
    return path


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize(
    "space",
    [
        {"x": Real(0.1, 1, log=True), "k": Choice([None, True, "é", 2.5])},
        pd.DataFrame({"x": np.arange(40), "k": list("ab") * 20}),
    ],
)
def test_a_reopened_study_continues_as_the_first_would(tmp_path, method, space):
    stored, kept = Study(space, method=method, path=tmp_path / "s"), Study(space, method=method)
    for step in range(11):
        stored = Study.open(tmp_path / "s")
        trial = stored.ask()
        assert trial == kept.ask()
        if step != 7:
            for study in (stored, kept):
                study.tell(trial.id, np.sin(trial.params["x"]))
    assert stored.pending() == kept.pending()
    assert stored.recommend() == kept.recommend()


def test_kill_9_loses_nothing_acknowledged(path):
    acknowledged = []
    for delay in np.random.default_rng(0).uniform(0, 0.1, 6):
        with writer(path, 400) as process:
            acknowledged.append(process.stdout.readline())
            time.sleep(delay)
            process.kill()
            acknowledged += process.stdout.readlines()
        study = Study.open(path)
        trials = study.to_frame()
        for word, id in (line.split() for line in acknowledged if line.endswith("\n")):
            assert int(id) in trials["id"]
            assert word == "asked" or trials["value"][int(id)] == trials["x"][int(id)]
    for trial in study.pending():
        study.tell(trial.id, 1.0)
    assert set(study.to_frame()["state"]) == {"done"}


def test_two_processes_never_share_an_id(path):
    outputs = [process.communicate()[0] for process in [writer(path, 60), writer(path, 60)]]
    ids = [int(line.split()[1]) for output in outputs for line in output.splitlines() if line.startswith("asked")]
    assert sorted(ids) == list(range(1, 121))


def newer(path):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 3")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (newer, "format version 3"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-10]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"0.123456", b"0.923456")), "damaged"),
        (lambda path: path.write_text("x,y\n1,2\n"), "not an almab study"),
    ],
)
def test_a_newer_or_damaged_file_is_refused_untouched(path, spoil, message):
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        Study.open(path)
    with pytest.raises(ValueError, match="exists already|damaged"):
        Study(BOX, path=path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_mistakes_make_no_file(tmp_path):
    with pytest.raises(ValueError, match="no study file"):
        Study.open(tmp_path / "missing")
    with pytest.raises(ValueError, match="'z'"):
        Study(BOX, surrogate=GP(lengthscale={"z": 1}), path=tmp_path / "new")
    assert not list(tmp_path.iterdir())


def test_a_forbidden_function_must_be_given_again(tmp_path):
    Study(BOX, forbidden=lambda params: params["x"] > 0.1, path=tmp_path / "s")
    with pytest.raises(ValueError, match="forbidden"):
        Study.open(tmp_path / "s").ask()
    assert Study.open(tmp_path / "s", forbidden=lambda params: params["x"] > 0.1).ask().params["x"] <= 0.1
