"""Measured factors, plates, and a space that changes on the way."""

import io
import shutil
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from almab import Bound, Choice, Levels, Notice, Real, Response, Study

pytestmark = pytest.mark.filterwarnings("error::almab.Notice")
HUMID = {"x": Real(0, 1), "humidity": Real(20, 80, measured=True)}


def best_x_follows_humidity(x, humidity):
    return -((x - humidity / 100) ** 2) + humidity / 200


def test_a_measured_factor_is_modelled_and_never_chosen():
    study, rng = Study(HUMID), np.random.default_rng(0)
    for step, humidity in enumerate(rng.uniform(20, 80, 22).tolist()):
        trial = study.ask(fixed={"humidity": humidity} if step % 2 else None)  # known before, or only after
        assert trial.params.get("humidity") == (humidity if step % 2 else None)
        study.tell(trial.id, best_x_follows_humidity(trial.params["x"], humidity), {"humidity": humidity})
    for given in (30, 70):
        assert study.recommend(fixed={"humidity": given}).params == pytest.approx(
            {"x": given / 100, "humidity": given}, abs=0.04
        )
    assert study.recommend().params["humidity"] == humidity
    trial = study.ask()
    with pytest.warns(Notice, match="without the measured factor 'humidity'"):
        study.tell(trial.id, 0.2)


def test_with_a_measured_factor_no_candidate_is_tried_twice():
    study = Study(HUMID, candidates=pd.DataFrame({"x": np.linspace(0, 1, 7)}), repeats=False)
    for humidity in range(30, 37):
        trial = study.ask()
        study.tell(trial.id, trial.params["x"], {"humidity": humidity})
    assert study.to_frame()["x"].nunique() == 7


@pytest.mark.parametrize("wells", [24, 96])
def test_a_plate_shares_one_well_chosen_temperature(wells):
    study = Study({"temp": Real(40, 120, step=5), "x": Real(0, 1, step=0.1), "y": Real(0, 1, step=0.1)})
    temperatures = []
    for size in (6, 6, 6, 6, wells):
        plate = study.ask_batch(size, same=["temp"])
        assert len({tuple(trial.params.values()) for trial in plate}) == size
        (temperature,) = {trial.params["temp"] for trial in plate}
        temperatures.append(temperature)
        for trial in plate:
            study.tell(trial.id, -(((temperature - 95) / 30) ** 2) - (trial.params["x"] - trial.params["y"]) ** 2)
    assert temperatures[0] != temperatures[1]
    assert abs(temperatures[-1] - 95) <= 10


def test_a_plate_is_chosen_as_a_whole_and_not_by_its_best_well():
    """Hot is best by a little but has been tried all over; cold has one good result and much unknown."""
    study = Study({"temp": Choice(["hot", "cold"]), "well": Choice(range(12))}, repeats=False)
    for well in range(9):
        study.add({"temp": "hot", "well": well}, 10 + well % 3)
    assert {trial.params["temp"] for trial in study.ask_batch(6, same="temp")} == {"cold"}
    before = study.history()
    with pytest.raises(ValueError, match="No value of temp leaves 7"):
        study.ask_batch(7, same=["temp"])
    assert study.history().equals(before)


FIRST = {"t": Real(0, 100), "solvent": Choice(["water", "ethanol", "toluene"])}


def reaction(params):
    bonus = {"water": 0, "ethanol": 0.3, "toluene": 0.6, "acetone": 1}[params["solvent"]]
    return bonus - ((params["t"] - 70) / 50) ** 2 + params.get("stirring", 300) / 1000


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_every_old_result_informs_a_changed_space(optimise, method, tmp_path):
    study = Study(FIRST, method=method, path=tmp_path / "s", forbidden="solvent == 'water' and t > 73")
    optimise(study, reaction, 20)
    other, waiting = Study.open(tmp_path / "s"), study.ask()
    later = {"solvent": Choice(["ethanol", "water"]), "t": Real(66, 74), "stirring": Levels([600, 900])}
    study.change_space(later, earlier={"stirring": 300})
    study.tell(waiting.id, reaction(waiting.params))
    old = study.to_frame()
    assert old["stirring"].tolist() == [300] * 21
    assert "toluene" in set(old["solvent"])
    assert study.predict(old)["mean"].to_numpy() == pytest.approx(old["value"], abs=0.05)
    assert study.recommend().params["solvent"] == "ethanol"
    for run in optimise(other, reaction, 6):  # a process that opened the file before the change
        assert run["solvent"] in ("ethanol", "water")
        assert 66 <= run["t"] <= 74
        assert run["stirring"] in (600, 900)
    assert "stirring is now Levels" in study.history().query("event == 'space'")["reason"].item()

    study.change_space(later | {"solvent": Choice(["acetone", "water"]), "t": Real(0, 200)})
    optimise(study, reaction, 12)
    assert Study.open(tmp_path / "s").recommend() == study.recommend()
    assert study.recommend().params["solvent"] == "acetone"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"t": Real(0, 100)},), "'solvent' cannot be dropped"),
        ((FIRST | {"rpm": Real(0, 9)},), "earlier=\\{'rpm'"),
        ((FIRST, {"t": 5}), "'t', which is not a new factor"),
        ((FIRST | {"solvent": Real(0, 1)},), "'solvent' cannot become.*in an old run"),
        ((FIRST | {"t": Real(1, 100, log=True)},), "'t' cannot become.*in an old run must be above 0"),
        ((FIRST | {"dose": Real(0, 1, when="solvent == 'water'")},), "Trial 0 would not fit"),
    ],
)
def test_a_bad_change_is_named_and_changes_nothing(arguments, message):
    study = Study(FIRST)
    study.add({"t": 0, "solvent": "water"}, 1.0)
    with pytest.raises(ValueError, match=message):
        study.change_space(*arguments)
    assert (study.factors, len(study.history())) == (FIRST, 1)


def test_results_from_outside_the_ranges_are_used_and_never_suggested(optimise):
    study = Study({"t": Real(80, 110)})
    for t in (40, 55, 70, 120, 135):
        with pytest.warns(Notice, match="outside 80 to 110"):
            study.add({"t": t}, -t)
    assert study.recommend().params == {"t": 80}
    assert all(80 <= run["t"] <= 110 for run in optimise(study, lambda p: -p["t"], 6))
    with pytest.raises(ValueError, match="'t' is 950, far outside"):
        study.add({"t": 950}, 1.0)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: Study(HUMID, method="paper"), "measured factor 'humidity'"),
        (lambda: Study(FIRST, {"a": "maximize", "b": "minimize"}, "paper"), "Several responses"),
        (lambda: Study(FIRST, Response("maximize", high=100), "paper"), "Response's high"),
        (lambda: Study(FIRST, Response(target=7), "paper"), "Response's target"),
        (lambda: Study(FIRST, method="paper").ask_batch(4, same=["t"]), "same="),
        (lambda: Study(FIRST, method="paper").add({"t": 1, "solvent": "water"}, 1.0, sd=0.1), "sd"),
        (lambda: Study(FIRST, method="paper").add({"t": 1, "solvent": "water"}, Bound(at_most=1)), "Bound"),
    ],
)
def test_the_papers_method_refuses_the_rest_by_name(make, name):
    with pytest.raises(ValueError, match=f'{name}.*method="auto"'):
        make()


def test_everything_at_once_is_stored_continued_and_drawn(tmp_path):
    table = pd.DataFrame({"size": [1, 2, 4]}, ["A", "B", "C"])
    space = {
        **dict.fromkeys("abc", Real(0, 100, step=5)),
        "ligand": Choice(table.index, descriptors=table),
        "dose": Real(0.1, 5, log=True, when="ligand != 'A'"),
        "temp": Levels([40, 60, 90]),
        "humidity": Real(20, 80, measured=True),
    }
    goal = {
        "yield": Response("maximize", low=0, high=100),
        "cost": "minimize",
        "pH": Response(target=7),
        "dirt": Response(at_most=0.5),
    }
    options = {"constraints": ["a + b + c == 100", "a <= 2 * b"], "forbidden": "dose > 4 and temp == 90"}
    kept, _ = Study(space, goal, **options), Study(space, goal, path=tmp_path / "s", **options)
    for humidity in (30, 50, 45):
        stored = Study.open(tmp_path / "s")
        plate = stored.ask_batch(4, same=["temp", "dose"], fixed={"humidity": humidity})
        assert plate == kept.ask_batch(4, same=["temp", "dose"], fixed={"humidity": humidity})
        assert len({(trial.params["temp"], trial.params.get("dose")) for trial in plate}) == 1
        for trial in plate:
            p = trial.params
            values = {"yield": p["a"], "cost": p["a"] + p.get("dose", 0), "pH": 5 + p["b"] / 20}
            for study in (stored, kept):
                study.tell(trial.id, values | {"dirt": p["c"] / 100 or Bound(at_most=0.01)}, sd={"yield": 0.4})
    assert stored.recommend() == kept.recommend()
    assert stored.front().equals(kept.front())
    for kind in ("progress", "response", "fit", "front", "timeline", "regions"):
        stored.plot(kind).savefig(io.BytesIO())
    assert "dirt" in stored._repr_html_()


def version_of(path):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_version_1_file_is_unaltered_by_reading_and_migrates_with_its_first_write(tmp_path, method):
    path = Path(shutil.copy(Path(__file__).parents[2] / f"stored/version1_{method}.sqlite", tmp_path))
    before, study = path.read_bytes(), Study.open(path)
    trials, _ = study.to_frame(), study.recommend()
    with pytest.raises(ValueError, match="already done"):
        study.tell(1, 1.0)
    assert (path.read_bytes(), version_of(path)) == (before, 1)
    study.change_space(study.factors | {"temp": Real(200, 235, step=5)})
    assert version_of(path) == 3
    with warnings.catch_warnings(action="ignore", category=Notice):
        assert Study.open(path).to_frame().equals(trials)
    assert study.ask().params["temp"] in range(200, 231, 5)


def test_a_plate_takes_the_last_settings_that_are_left():
    study = Study({"temp": Levels([20, 40, 60]), "dose": Levels([1, 2, 3])}, repeats=False)
    for temp, dose in [(20, 1), (20, 2), (20, 3), (40, 1), (40, 2), (40, 3), (60, 1)]:
        study.add({"temp": temp, "dose": dose}, temp + dose)
    plate = study.ask_batch(2, same=["temp"])
    assert sorted(tuple(trial.params.values()) for trial in plate) == [(60, 2), (60, 3)]
