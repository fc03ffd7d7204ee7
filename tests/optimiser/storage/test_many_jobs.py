"""Jobs that start together, and go on to share one file."""

import errno
import multiprocessing
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from almab import GP, Block, Choice, Integer, Paper, Real, Response, Study
from almab._optimiser.storage import event_log

LINE = {"x": Real(0, 1)}
STORED = Path(__file__).parents[2] / "stored"


def no_links(*_):
    raise OSError(errno.EPERM, "This file system has no links.")


def job(paths, barrier, links):
    if not links:
        os.link = no_links
    for path in paths:
        barrier.wait(60)
        Study(LINE, path=path, resume=True).add({"x": 0.5}, os.getpid())


@pytest.mark.skipif(os.name != "posix", reason="forks")
@pytest.mark.parametrize("links", [True, False])
def test_jobs_that_start_together_get_one_study(tmp_path, links):
    paths, fork = [tmp_path / str(launch) for launch in range(8)], multiprocessing.get_context("fork")
    Study(LINE)  # The jobs then have nothing left to import.
    barrier = fork.Barrier(4)
    jobs = [fork.Process(target=job, args=(paths, barrier, links)) for _ in range(4)]
    for each in jobs:
        each.start()
    for each in jobs:
        each.join()
    for path in paths:
        assert sorted(Study.open(path).to_frame()["value"]) == sorted(each.pid for each in jobs)
    assert sorted(tmp_path.iterdir()) == paths


def test_a_new_file_appears_whole_or_not_at_all(tmp_path, monkeypatch):
    def interrupted(*given, **named):
        assert not (tmp_path / "s").exists()
        raise KeyboardInterrupt

    monkeypatch.setattr(event_log, "_insert", interrupted)
    with pytest.raises(KeyboardInterrupt):
        Study(LINE, path=tmp_path / "s")
    assert not list(tmp_path.iterdir())


def test_a_new_file_takes_nothing_from_the_log_that_a_deleted_one_left(tmp_path):
    study = Study(LINE, path=tmp_path / "old")
    with closing(sqlite3.connect(tmp_path / "old")) as viewer:
        viewer.execute("SELECT * FROM events").fetchall()
        study.add({"x": 0.5}, 1.0)
        shutil.copy(tmp_path / "old-wal", tmp_path / "s-wal")
    Study({"y": Real(0, 1)}, path=tmp_path / "s")
    assert repr(Study.open(tmp_path / "s")) == "<Study to maximize over y: 0 done.>"


@pytest.mark.parametrize(
    "arguments",
    [
        {"space": {"k": Choice([(1, 2), None]), "x": Real(0, 1, when="k == None"), "day": Block()}},
        {"space": pd.DataFrame({"x": [0.1, 0.2, 0.7], "k": ["a", "a", "b"]}), "goal": Response(target=3)},
        {"space": {"k": Choice(["a", "b"], descriptors=pd.DataFrame({"size": [1, None]}, ["a", "b"]))}},
        {"space": LINE, "method": Paper("ucb"), "surrogate": GP(lengthscale={"x": 0.2}), "budget": 9},
        {"space": LINE | {"y": Real(0, 1)}, "constraints": ("x + y <= 1",), "forbidden": lambda p: p["x"] > 0.1},
    ],
)
def test_a_resumed_study_goes_on_as_the_first_would(tmp_path, arguments):
    (tmp_path / "s").touch()  # as a temporary file is
    kept = Study(**arguments)
    for _ in range(2):
        assert Study(**arguments, path=tmp_path / "s", resume=True).ask() == kept.ask()


def test_a_file_of_an_earlier_release_is_resumed(tmp_path):
    space = {"temp": Real(180, 240), "lr": Real(1e-5, 0.1, log=True), "depth": Integer(1, 4)}
    space["solvent"] = Choice(["water", "ethanol"])
    path = shutil.copy(STORED / "version1_paper.sqlite", tmp_path)
    assert Study(space, method="paper", forbidden="temp > 230", path=path, resume=True).ask().id == 14


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"space": {"x": Real(0, 2)}}, r"'x' is Real\(low=0.0, high=1.0\) in the file, and .*high=2.0\) here"),
        ({"space": LINE | {"y": Real(0, 1)}}, "'y' is None in the file"),
        ({"space": LINE | {"day": Block()}}, "blocks"),
        ({"candidates": pd.DataFrame({"x": [0.1, 0.2]})}, "Column 'x' of the candidates"),
        ({"goal": "minimize"}, "'maximize'.* in the file, and .*'minimize'"),
        ({"forbidden": lambda params: False}, "forbidden"),
        ({"constraints": ["x <= 0.5"]}, "constraints"),
        ({"method": "paper"}, "method is 'auto' in the file"),
        ({"surrogate": GP("rbf")}, "surrogate"),
        ({"seed": 1}, "seed is 0 in the file, and 1 here"),
    ],
)
def test_another_study_is_refused_with_what_differs(tmp_path, change, message):
    Study(LINE, path=tmp_path / "s")
    before = (tmp_path / "s").read_bytes()
    with pytest.raises(ValueError, match=message) as refusal:
        Study(**{"space": LINE} | change, path=tmp_path / "s", resume=True)
    assert str(refusal.value).count("in the file") == 1
    assert (tmp_path / "s").read_bytes() == before


def test_a_changed_space_is_resumed_as_it_is_today(tmp_path):
    study = Study(LINE, path=tmp_path / "s")
    study.add({"x": 0.9}, 1.0)
    study.change_space({"x": Real(0, 0.5)})
    with pytest.raises(ValueError, match="high=0.5.* in the file"):
        Study(LINE, path=tmp_path / "s", resume=True)
    shutil.copy(tmp_path / "s", tmp_path / "copy")
    assert Study({"x": Real(0, 0.5)}, path=tmp_path / "copy", resume=True).ask() == study.ask()
    with pytest.raises(ValueError, match="needs the path"):
        Study(LINE, resume=True)


def test_a_trial_is_taken_wherever_its_id_is():
    study = Study(LINE)
    first, second, third = study.ask_batch(3)
    study.tell(first, 715)
    study.correct(first, 71.5)
    study.fail(second)
    study.withdraw(third)
    assert study.to_frame()["state"].tolist() == ["done", "failed", "withdrawn"]
    assert (study.to_frame()["value"][0], study.output(first)) == (71.5, "")
    with pytest.raises(ValueError, match=r"Trial 0 is already done.*correct\(0, "):
        study.tell(first, 1.0)


@pytest.mark.parametrize("another_writer_gets_in", [False, True])
def test_no_checkpoint_overlaps_a_write(tmp_path, monkeypatch, another_writer_gets_in):
    study, connect, refusals = Study(LINE, path=tmp_path / "s"), sqlite3.connect, []

    def try_to_write(statement):
        is_after_the_commit = "journal_mode" in statement
        if "wal_checkpoint" in statement or (is_after_the_commit and another_writer_gets_in):
            try:
                other.execute("BEGIN IMMEDIATE")
            except sqlite3.OperationalError as error:
                refusals.append(error.sqlite_errorname)

    def watched(*given, **named):
        connection = connect(*given, **named)
        connection.set_trace_callback(try_to_write)
        return connection

    with closing(connect(tmp_path / "s", timeout=0, isolation_level=None)) as other:
        other.execute("SELECT * FROM events").fetchall()
        monkeypatch.setattr(sqlite3, "connect", watched)
        study.add({"x": 0.5}, 0.123456)
        assert refusals == ([] if another_writer_gets_in else ["SQLITE_BUSY"])
        was_copied = b"0.123456" in (tmp_path / "s").read_bytes()
        assert was_copied != another_writer_gets_in
    assert len(Study.open(tmp_path / "s").to_frame()) == 1
