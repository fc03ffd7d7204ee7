"""Nothing acknowledged is ever lost, and a file that cannot be trusted is left alone."""

import _thread
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from almab import GP, Choice, Notice, Real, Study
from almab._optimiser.storage import sqlite_file
from almab._optimiser.storage.event_log import FORMAT_VERSION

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
        connection.execute(f"PRAGMA user_version = {FORMAT_VERSION + 1}")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (newer, f"format version {FORMAT_VERSION + 1}"),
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


def version(path):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


def is_unlocked(path):
    with closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as other:
        return bool(other.execute("BEGIN EXCLUSIVE"))


@pytest.fixture
def old(tmp_path):
    return Path(shutil.copy(Path(__file__).parents[2] / "stored/version1_auto.sqlite", tmp_path))


def test_a_reader_holds_up_no_commit(path):
    with closing(sqlite3.connect(path, isolation_level=None)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM events").fetchall()
        with warnings.catch_warnings(action="error"):
            Study.open(path).add({"x": 0.1, "y": 0.1}, 1.0)
    assert len(Study.open(path).to_frame()) == 2


def test_the_file_alone_is_whole_while_a_viewer_has_it_open(path, tmp_path):
    with closing(sqlite3.connect(path)) as viewer:
        viewer.execute("SELECT * FROM events").fetchall()
        Study.open(path).add({"x": 0.1, "y": 0.1}, 1.0)
        shutil.copy(path, tmp_path / "copy")
    assert len(Study.open(tmp_path / "copy").to_frame()) == 2


def test_a_wait_for_a_writer_is_announced_and_can_be_interrupted(path, monkeypatch):
    study, said = Study.open(path), []
    monkeypatch.setattr(sqlite_file, "SILENT_SECONDS", 0)
    monkeypatch.setattr(sqlite_file, "notify", lambda message: (said.append(message), _thread.interrupt_main()))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(KeyboardInterrupt):
            study.ask()
        signal.signal(signal.SIGINT, before)
        monkeypatch.undo()
        monkeypatch.setattr(sqlite_file, "LOCK_SECONDS", 0.2)
        monkeypatch.setattr(sqlite_file, "SILENT_SECONDS", -1)
        with pytest.warns(Notice, match="Waiting"), pytest.raises(OSError, match="locked"):
            study.ask()
    assert path.name in said[0]
    assert study.ask().id == 1


def test_no_interrupt_leaves_the_file_locked_while_its_traceback_is_kept(path):
    """One is raised on entry to each function in turn, which is where Python looks for signals."""

    def interrupt(frame, *_):
        if frame.f_code.co_filename.endswith(("event_log.py", "sqlite_file.py", "trials.py", "contextlib.py")):
            calls.append(None)
            if len(calls) > len(kept):
                raise KeyboardInterrupt

    study, kept, tracer = Study.open(path), [], sys.gettrace()
    while True:
        calls = []
        sys.settrace(interrupt)
        try:
            study.correct(0, 7.0)
            break
        except KeyboardInterrupt as error:
            kept.append(error)
        finally:
            sys.settrace(tracer)
        assert is_unlocked(path)
    assert len(kept) > 10
    assert Study.open(path).history().equals(study.history())


def test_a_version_1_file_is_changed_by_nothing_but_a_write(old):
    before, study = old.read_bytes(), Study.open(old)
    study.to_frame()
    with pytest.raises(ValueError, match="Unknown trial"):
        study.tell(99, 1.0)
    assert (old.read_bytes(), list(old.parent.iterdir())) == (before, [old])
    study.tell(13, 70.0)
    assert (version(old), len(Study.open(old).history())) == (FORMAT_VERSION, 30)


@pytest.mark.parametrize(("statement", "events"), [("INSERT", 29), ("COMMIT", 29), ("PRAGMA journal_mode", 30)])
def test_a_kill_during_the_migration_loses_nothing(old, statement, events):
    code = """if True:
        import os, sqlite3, sys, almab
        study, connect = almab.Study.open(sys.argv[1]), sqlite3.connect

        def doomed(*given, **named):
            connection = connect(*given, **named)
            connection.set_trace_callback(lambda text: text.startswith(sys.argv[2]) and os._exit(9))
            return connection

        sqlite3.connect = doomed
        study.tell(13, 70.0)
    """
    assert subprocess.run([sys.executable, "-c", code, old, statement]).returncode == 9
    study = Study.open(old)
    assert (len(study.history()), version(old)) == (events, 1 if events == 29 else FORMAT_VERSION)
    assert study.ask().id == 14


def test_a_file_that_may_not_be_written_is_read_without_a_trace(path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # permissions do not bind root
    before = path.parent.stat().st_mtime_ns
    assert len(Study.open(path).to_frame()) == 1
    assert path.parent.stat().st_mtime_ns == before


@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
def test_a_study_can_be_read_on_a_full_disk_and_written_without_shared_memory(path):
    code = """if True:
        import resource, sys, almab
        for room in (0, 30_000):  # SQLite's shared memory is a file of 32 kB
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
            study = almab.Study.open(sys.argv[1])
            try:
                study.correct(0, 7.0)
            except OSError:
                print("refused")
            print(study.to_frame()["value"][0])
    """
    result = subprocess.run([sys.executable, "-B", "-c", code, path], capture_output=True, text=True)
    assert result.stdout.split() == ["refused", "0.123456", "7.0"], result.stderr
    assert Study.open(path).to_frame()["value"].tolist() == [7.0]


def test_a_study_in_memory_can_move_to_a_file(tmp_path, path):
    study = Study(BOX)
    trial = study.ask()
    with pytest.raises(ValueError, match="exists already"):
        study.save(path)
    study.save(tmp_path / "new")
    study.tell(trial.id, 1.0)
    assert Study.open(tmp_path / "new").history().equals(study.history())
