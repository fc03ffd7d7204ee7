"""The domain's one answer to "may this be tried?", and that a batch which exists is found."""

import itertools
import json
import sqlite3
import warnings
import zlib
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from almab import Choice, Integer, Levels, Notice, Real, Study
from almab._optimiser.space.sampling.domain import Domain
from almab._optimiser.space.space import Space

pytestmark = pytest.mark.filterwarnings("error::almab.Notice")

FACTORS = {
    "a": Real(0, 1, step=0.5),
    "n": Integer(1, 3),
    "solvent": Choice(["water", None, (1, 2)]),
    "dose": Levels([1, 4], when="solvent != 'water'"),
}
MODELLED = FACTORS | {"n": Real(0, 4), "solvent": Choice(["water", None, (1, 2), "benzene"])}
ANY_VALUES = [[0, 0.25, 0.5, 1, 1.5], [0, 1, 2, 2.5, 3], ["water", None, (1, 2), "benzene"], [np.nan, 1, 2, 4]]
ANY_SETTINGS = [dict(zip(FACTORS, row, strict=True)) for row in itertools.product(*ANY_VALUES)]


def is_offered(p):
    doses = [1, 4] if p["solvent"] != "water" else [np.nan]
    return p["a"] in (0, 0.5, 1) and p["n"] in (1, 2, 3) and p["solvent"] != "benzene" and p["dose"] in doses


@pytest.mark.parametrize("seed", range(24))
def test_allows_and_the_candidates_agree_with_a_check_of_every_setting(seed):
    rng = np.random.default_rng(seed)
    expected = np.array([is_offered(p) for p in ANY_SETTINGS])
    forbidden = [None, "n == 2 and solvent == (1, 2)", lambda p: p["n"] == 2 and p["solvent"] == (1, 2)][seed % 3]
    if forbidden:
        expected &= [not (p["n"] == 2 and p["solvent"] == (1, 2)) for p in ANY_SETTINGS]
    constraints = ["a + n + dose < 7"] if rng.random() < 0.5 else []
    if constraints:
        expected &= [p["a"] + p["n"] + np.nan_to_num(p["dose"]) < 7 for p in ANY_SETTINGS]
    fixed = {"a": 0.5} if rng.random() < 0.3 else {}
    if fixed:
        expected &= [p["a"] == 0.5 for p in ANY_SETTINGS]
    table = None
    if seed % 2:
        is_listed = rng.random(len(ANY_SETTINGS)) < 0.6
        is_listed &= [(p["solvent"] == "water") == np.isnan(p["dose"]) for p in ANY_SETTINGS]
        table = pd.DataFrame(ANY_SETTINGS, dtype=object)[is_listed]
        expected &= is_listed

    space = Space(FACTORS, forbidden, constraints, table, MODELLED)
    domain = Domain(space, fixed)
    codes = np.array([[space.code(name, value) for name, value in p.items()] for p in ANY_SETTINGS])
    assert domain.allows(codes).tolist() == expected.tolist()
    assert sorted(map(str, domain.candidates.tolist())) == sorted(map(str, codes[expected].tolist()))


TABLE = pd.DataFrame(itertools.product(["water", "benzene"], [20, 60, 100]), columns=["solvent", "temp"])
WIDE = {"solvent": Choice(["water", "benzene"]), "temp": Real(20, 100)}


def test_candidates_keep_to_narrowed_factors(tmp_path):
    study = Study(WIDE, candidates=TABLE, path=tmp_path / "s")
    for row in TABLE.to_dict("records"):
        study.add(row, row["temp"] + 50 * (row["solvent"] == "benzene"))
    with pytest.warns(Notice, match="4 of the 6 candidates will never be suggested. One has temp 100"):
        study.change_space({"solvent": Choice(["water"]), "temp": Real(20, 60)})
    study = Study.open(tmp_path / "s")
    assert study.recommend().params == {"solvent": "water", "temp": 60}
    assert sorted(trial.params["temp"] for trial in study.ask_batch(2)) == [20, 60]
    study.change_space(WIDE)
    assert len(study.sample()) == 6


def test_a_table_that_misses_its_factors_is_named():
    with pytest.warns(Notice, match="'benzene'.*Did you mean 'Benzene'"):
        Study(WIDE | {"solvent": Choice(["water", "Benzene"])}, candidates=TABLE)
    with pytest.raises(ValueError, match="No candidate is left. One has temp 20"):
        Study(WIDE | {"temp": Real(25, 95, step=10)}, candidates=TABLE)
    with pytest.raises(ValueError, match="'temp' in row 0 must be a finite number"):
        Study(WIDE, candidates=TABLE.assign(temp="hot"))
    rounded = Study({"x": Real(0, 0.3, step=0.1)}, candidates=pd.DataFrame({"x": np.arange(4) * 0.1}))
    assert len(rounded.sample()) == 4


def test_a_table_may_miss_a_sum_by_rounding_but_not_a_limit():
    space = dict.fromkeys("ab", Real(0, 100))
    table = pd.DataFrame({"a": [33.3, 50, 50.05], "b": [66.6, 50, 49.95]})
    assert Study(space, candidates=table, constraints="a + b == 100").sample()["a"].tolist() == [33.3, 50, 50.05]
    assert Study(space, candidates=table, constraints="a < b").sample()["a"].tolist() == [33.3]


def test_a_stored_study_whose_factors_allow_no_candidate_still_opens(tmp_path):
    Study(WIDE, candidates=TABLE, path=tmp_path / "s").add(TABLE.iloc[0], 1.0)
    with closing(sqlite3.connect(tmp_path / "s")) as connection, connection:
        event = json.loads(connection.execute("SELECT json FROM events").fetchone()[0])
        event["space"]["factors"]["temp"] |= {"low": 25, "high": 55}
        text = json.dumps(event)
        connection.execute(
            "UPDATE events SET json = ?, crc32 = ? WHERE number = 0", (text, zlib.crc32(text.encode()))
        )
    with pytest.warns(Notice, match="allow none of its candidates"):
        study = Study.open(tmp_path / "s")
    assert (len(study.to_frame()), len(study.sample())) == (1, 6)


def different(trials, decimals=6):
    return len(pd.DataFrame(trial.params for trial in trials).round(decimals).drop_duplicates())


def test_a_plate_in_a_recipe_has_room_and_stays_near_the_best_corner():
    study = Study(dict.fromkeys("abc", Real(0, 100)), constraints="a + b + c == 100")
    for _ in range(4):
        wells = study.ask_batch(4, same=["a"])
        assert different(wells) == 4
        for trial in wells:
            study.tell(trial.id, trial.params["a"] + 0.1 * trial.params["b"])
    assert 85 < wells[0].params["a"] < 99


def test_the_one_plate_with_room_is_found_in_a_long_table():
    table = pd.DataFrame([(lot, 0) for lot in range(1000)] + [(617, 1), (617, 2)], columns=["lot", "x"])
    assert {trial.params["lot"] for trial in Study(table).ask_batch(3, same=["lot"])} == {617}
    with pytest.raises(ValueError, match="No value of lot leaves 4"):
        Study(table).ask_batch(4, same=["lot"])


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_every_setting_that_a_strict_rule_leaves_is_found(method):
    study = Study(dict.fromkeys("abc", Integer(0, 39)), method=method, forbidden=lambda p: sum(p.values()) > 2)
    assert different(study.ask_batch(10)) == 10
    with pytest.raises(ValueError, match="No candidates are left"):
        study.ask_batch(11)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_batch_is_found_in_a_band_that_draws_seldom_hit(method):
    study = Study(dict.fromkeys("ab", Real(0, 1)), method=method, forbidden="abs(a + b - 1) > 1e-4")
    trials = study.ask_batch(24)
    assert different(trials, decimals=4) == 24
    assert all(abs(sum(trial.params.values()) - 1) <= 1e-4 for trial in trials)


DRIED = {"humidity": Real(0, 100, measured=True), "drying": Real(5, 10, when="humidity > 40"), "x": Real(0, 1)}


def test_a_measurement_does_not_undo_what_was_set(tmp_path):
    study = Study(DRIED, path=tmp_path / "s")
    dried = study.ask()  # The humidity is assumed to be 50.
    assert study.to_frame()["drying"].item() == dried.params["drying"]
    study.tell(dried.id, 1.0, params={"humidity": 20})
    undried = study.ask()
    assert "drying" not in undried.params
    study.tell(undried.id, 2.0, params={"humidity": 90})
    assert "drying" not in study.add({"humidity": 10, "drying": 0, "x": 0.5}, 3.0).params

    study.change_space(DRIED | {"x": Real(0, 2)})
    for handle in (study, Study.open(tmp_path / "s")):
        frame = handle.to_frame()
        assert frame["state"].tolist() == ["done"] * 3
        np.testing.assert_array_equal(frame["drying"], [dried.params["drying"], np.nan, np.nan])
        assert handle.predict(frame)["mean"].notna().all()


def test_a_table_follows_a_measured_condition():
    study = Study(DRIED, candidates=pd.DataFrame({"drying": [5, 10, 5], "x": [0, 0, 1]}))
    assert different(study.ask_batch(3, fixed={"humidity": 80})) == 3
    assert sorted(map(dict, (t.params for t in study.ask_batch(2, fixed={"humidity": 10}))), key=str) == [
        {"humidity": 10, "x": 0},
        {"humidity": 10, "x": 1},
    ]


def test_a_measured_factor_that_does_not_always_apply_causes_no_repeats():
    space = {
        "solvent": Choice(["water", "oil", "air"]),
        "ph": Real(0, 14, measured=True, when="solvent == 'water'"),
    }
    study = Study(space, repeats=False)
    with warnings.catch_warnings(action="ignore", category=Notice):
        for value in range(3):
            study.tell(study.ask().id, value, params={"ph": 5})
    assert study.to_frame()["solvent"].is_unique
    with pytest.raises(ValueError, match="No candidates are left"):
        study.ask()
