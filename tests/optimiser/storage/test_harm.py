"""Files that were replaced, damaged, or written in ways that once kept them from opening."""

import os
import shutil
import sqlite3
import threading
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from almab import Choice, Notice, Real, Study

LINE = {"x": Real(0, 1)}
STORED = Path(__file__).parents[2] / "stored"


def filled(path, results):
    study = Study(LINE, path=path)
    for number in range(results):
        study.tell(study.add_pending({"x": number / results}).id, number)
    return study


def alter(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


def test_a_file_in_which_a_superseded_setting_fits_no_later_space_opens(tmp_path):
    """Release 8dd0d45 wrote this file, and could not read it."""
    study = Study.open(shutil.copy(STORED / "version2_superseded.sqlite", tmp_path))
    assert study.to_frame()[["dose", "speed", "value"]].to_numpy().tolist() == [[0.5, 5, 1], [4, 5, 2]]
    assert study.history()["params"][0]["dose"] == 0
    assert study.factors == {"dose": Real(0.1, 10, log=True), "speed": Choice([5, 10])}
    assert study.ask().params["speed"] in (5, 10)


@pytest.mark.parametrize("replacement", ["older", "diverged", "another study", "empty"])
def test_a_replaced_file_is_never_written_to_and_nothing_is_lost(tmp_path, replacement):
    study = filled(tmp_path / "s", 1)
    other = Path(shutil.copy(tmp_path / "s", tmp_path / "other"))
    study.add({"x": 0.2}, 2)
    if replacement == "diverged":
        for _ in range(3):
            Study.open(other).add({"x": 0.9}, 9)
    elif replacement != "older":
        other.write_bytes(b"")
        if replacement == "another study":
            filled(other, 5)
    os.replace(other, tmp_path / "s")
    before = (tmp_path / "s").read_bytes()

    with pytest.raises(ValueError, match=r"has been replaced.*save\("):
        study.add({"x": 0.3}, 3)
    with pytest.warns(Notice, match="has been replaced"):
        assert study.to_frame()["value"].tolist() == [0, 2]
    study.save(tmp_path / "new")
    study.add({"x": 0.3}, 3)
    assert Study.open(tmp_path / "new").to_frame()["value"].tolist() == [0, 2, 3]
    assert (tmp_path / "s").read_bytes() == before


@pytest.mark.parametrize(
    ("statement", "states"),
    [
        ("DELETE FROM events WHERE number IN (3, 4)", ["done", "withdrawn", "done", "done"]),
        ("DELETE FROM events WHERE number = 3", ["done", "withdrawn", "done", "done"]),
        ("UPDATE events SET crc32 = 0 WHERE number = 4", ["done", "pending", "done", "done"]),
    ],
)
def test_what_is_sound_on_both_sides_of_a_gap_is_saved(tmp_path, statement, states):
    filled(tmp_path / "s", 4)
    alter(tmp_path / "s", statement)
    before = (tmp_path / "s").read_bytes()
    with pytest.raises(ValueError, match="damaged.*salvage_to="):
        Study.open(tmp_path / "s")
    with pytest.warns(Notice, match="were lost"):
        Study.open(tmp_path / "s", salvage_to=tmp_path / "new").ask()
    trials = Study.open(tmp_path / "new").to_frame()
    assert trials["state"].tolist() == [*states, "pending"]
    assert trials.query("state == 'done'")[["x", "value"]].to_numpy().tolist() == [[0, 0], [0.5, 2], [0.75, 3]]
    assert (tmp_path / "s").read_bytes() == before


@pytest.mark.parametrize("harm", ["cut short", "a page of zeros"])
def test_most_of_a_file_with_bad_pages_is_saved(tmp_path, harm):
    filled(tmp_path / "s", 120)
    content = bytearray((tmp_path / "s").read_bytes())
    if harm == "cut short":
        del content[-5000:]
    else:
        content[4 * 4096 : 5 * 4096] = bytes(4096)
    (tmp_path / "s").write_bytes(content)
    with pytest.raises(ValueError, match="salvage_to="):
        Study.open(tmp_path / "s")
    with pytest.warns(Notice, match="sound events"):
        done = Study.open(tmp_path / "s", salvage_to=tmp_path / "new").to_frame().query("state == 'done'")
    assert 80 < len(done) < 120
    assert (done["value"] == done["id"]).all()
    assert (done["x"] == done["id"] / 120).all()


@pytest.mark.parametrize(
    "zeroed",
    [slice(4096, 8192), slice(0, 16), slice(60, 72), slice(0, 4096), slice(4 * 4096, 4 * 4096 + 60)],
    ids=["the tree's root", "the signature", "the version", "the schema", "the head of a leaf"],
)
def test_events_that_are_whole_are_all_saved(tmp_path, zeroed):
    history = filled(tmp_path / "s", 100).history()
    content = bytearray((tmp_path / "s").read_bytes())
    content[zeroed] = bytes(zeroed.stop - zeroed.start)
    (tmp_path / "s").write_bytes(content)
    with pytest.raises(ValueError, match="salvage_to="):
        Study.open(tmp_path / "s")
    with pytest.warns(Notice, match=r"^201 sound events of s were saved to new\. Later"):
        assert Study.open(tmp_path / "s", salvage_to=tmp_path / "new").history().equals(history)
    assert (tmp_path / "s").read_bytes() == content


@pytest.mark.parametrize("zeroed", [slice(4096, 4104), slice(0, 16)], ids=["the tree's root", "the signature"])
def test_long_events_and_those_in_the_log_beside_the_file_are_saved(tmp_path, zeroed):
    study = Study(pd.DataFrame({"x": range(5000)}), path=tmp_path / "s")
    for length in [*range(3920, 3990), *range(8010, 8080), 100_000]:  # where a row spills into further pages
        study.fail(study.add_pending({"x": 1}), "?" * length)
    with closing(sqlite3.connect(tmp_path / "s", isolation_level=None)) as viewer:
        viewer.execute("BEGIN")
        viewer.execute("SELECT count(*) FROM events").fetchall()  # This keeps later events out of the main file.
        study.fail(study.add_pending({"x": 2}), "!" * 10_000)
        shutil.copy(tmp_path / "s-wal", tmp_path / "copy-wal")
        content = bytearray((tmp_path / "s").read_bytes())
    assert b"!!!" not in content
    content[zeroed] = bytes(zeroed.stop - zeroed.start)
    (tmp_path / "copy").write_bytes(content)
    with pytest.warns(Notice, match="sound events"):
        assert Study.open(tmp_path / "copy", salvage_to=tmp_path / "new").history().equals(study.history())


def test_the_events_of_a_file_whose_definition_is_lost_are_handed_over(tmp_path):
    filled(tmp_path / "s", 3)
    alter(tmp_path / "s", "UPDATE events SET crc32 = 7 WHERE number = 0")
    with pytest.raises(ValueError, match=r"6 sound events are now in new\.jsonl"):
        Study.open(tmp_path / "s", salvage_to=tmp_path / "new")
    assert not (tmp_path / "new").exists()
    assert pd.read_json(tmp_path / "new.jsonl", lines=True)["value"].dropna().tolist() == [0, 1, 2]

    (tmp_path / "new.jsonl").write_text("from another damaged file")
    for name in ("new", "no folder/new"):
        with pytest.raises(ValueError, match="salvage_to must be another name"):
            Study.open(tmp_path / "s", salvage_to=tmp_path / name)
    assert (tmp_path / "new.jsonl").read_text() == "from another damaged file"


def test_nothing_is_salvaged_from_a_newer_file_or_one_that_is_no_study(tmp_path):
    filled(tmp_path / "s", 1)
    alter(tmp_path / "s", "PRAGMA user_version = 99")
    (tmp_path / "table").write_text("x,y\n1,2\n")
    for name, message in [("s", "newer almab"), ("table", "No event")]:
        with pytest.raises(ValueError, match=message):
            Study.open(tmp_path / name, salvage_to=tmp_path / "new")
    assert not list(tmp_path.glob("new*"))


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:5000])])
def test_a_study_whose_file_is_gone_or_spoilt_can_be_read_and_saved(tmp_path, harm):
    study = filled(tmp_path / "s", 2)
    harm(tmp_path / "s")
    with pytest.warns(Notice, match=r"save\(another_path\)"):
        assert study.to_frame()["value"].tolist() == [0, 1]
    study.save(tmp_path / "new")
    assert len(Study.open(tmp_path / "new").to_frame()) == 2


def test_a_copy_waits_for_a_locked_file_rather_than_miss_what_others_wrote(tmp_path):
    study = filled(tmp_path / "s", 0)
    Study.open(tmp_path / "s").add({"x": 0.5}, 1.0)
    other = sqlite3.connect(tmp_path / "s", isolation_level=None, check_same_thread=False)
    other.execute("PRAGMA locking_mode = EXCLUSIVE")
    other.execute("BEGIN EXCLUSIVE")
    threading.Timer(0.3, other.close).start()
    study.save(tmp_path / "new")
    assert len(Study.open(tmp_path / "new").to_frame()) == 1
