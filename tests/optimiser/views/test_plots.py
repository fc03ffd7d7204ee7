"""What the pictures of a study say."""

import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

from almab import Choice, Integer, Real, Study
from almab._optimiser.views.plots.look import canvas, log_scale
from almab._optimiser.views.plots.timeline import time_unit, without_pauses
from almab._optimiser.views.predictions import candidate_settings


def test_a_night_between_two_runs_is_cut_out_and_short_waits_stay():
    start, pauses = without_pauses(np.array([50_000.0, 0, 11, 2]), np.array([10.0, 10, 9, 3]))
    assert (start.tolist(), pauses.tolist()) == ([20, 0, 11, 2], [20])


@pytest.mark.parametrize(("seconds", "unit"), [(0.01, "s"), (100, "s"), (4000, "min"), (9e4, "h"), (1e6, "days")])
def test_time_is_shown_in_a_unit_that_suits_it(seconds, unit):
    assert time_unit(seconds)[0] == unit


@pytest.mark.parametrize(
    ("space", "workers", "names"),
    [
        ({"t": Real(180, 240)}, 2, ["t 180 to 210", "t 210 to 240"]),
        ({"t": Real(180, 240)}, 1, ["everywhere"]),
        ({"rate": Real(1e-4, 1, log=True)}, 2, ["rate 0.0001 to 0.01", "rate 0.01 to 1"]),
        ({"n": Integer(1, 4), "c": Choice(["a", "b"])}, 2, ["n 1 to 2", "n 3 to 4"]),
        (pd.DataFrame({"c": ["a", "b"]}), 2, ["c b", "c a"]),
    ],
)
def test_regions_are_named_by_where_they_lie(space, workers, names):
    study = Study(space, workers=workers)
    study.ask()
    assert [label.get_text() for label in study.plot("regions").axes[0].get_yticklabels()] == names


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["response", "regions"])
def test_long_names_leave_room_for_the_picture(kind):
    options = ["a long name " * 12, "another " * 20]
    study = Study({"factor " * 20: Choice(options)})
    for value, option in enumerate(options):
        study.add({"factor " * 20: option}, value)
    figure = study.plot(kind)
    figure.draw_without_rendering()
    assert min(figure.axes[0].get_position().size) > 0.3


def filled(study, function, count=24):
    for row in study.sample().sample(count, random_state=0).to_dict("records"):
        study.add(row, function(row))
    return study


def bowl(row):
    return -((row["big"] - 0.3) ** 2) * 10 - (row["small"] - 0.6) ** 2 * 3


@pytest.fixture(scope="module")
def solved():
    space = {"idle": Real(0, 1), "small": Real(0, 1), "big": Real(0, 1)}
    return filled(Study(space, forbidden="big > 0.8 and small > 0.8"), bowl, 40)


def marked(axes, label):
    return next(line for line in axes.lines if line.get_label() == label).get_xydata()


def test_factors_are_ranked_by_their_true_effect(solved):
    axes = solved.plot("importance", labels={"big": "big (°C)", "value": "yield (%)"}).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["idle", "small", "big (°C)"]
    assert axes.get_xlabel() == "Typical change in yield (%)"
    idle, small, big = (bar.get_width() for bar in axes.patches)
    assert idle < 0.2 * small and big == pytest.approx(1.8, rel=0.2)  # √2 times the sd of 10 (x - 0.3)²


def test_the_contour_shows_the_two_that_matter_with_the_runs(solved):
    figure = solved.plot("contour")
    axes = figure.axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("big", "small")
    np.testing.assert_allclose(marked(axes, "result"), solved.to_frame()[["big", "small"]])
    np.testing.assert_allclose(marked(axes, "recommended"), [[0.3, 0.6]], atol=0.08)
    assert "not allowed" in figure.get_suptitle().replace("\n", " ")


def test_prospects_tell_a_finished_study_from_a_young_one(solved):
    assert "unlikely to pay" in solved.plot("prospects").axes[0].get_title()
    assert "unlikely" not in filled(solved.restarted(1, 0), bowl, 5).plot("prospects").axes[0].get_title()


def test_a_triangle_puts_each_mixture_where_its_parts_say():
    space = {"a": Real(0, 100), "b": Real(0, 100), "c": Real(0, 100), "t": Real(0, 1)}
    study = Study(space, constraints=["a + b + c == 100"])
    for a, b, c in [(100, 0, 0), (0, 100, 0), (0, 0, 100), (0, 50, 50)]:
        study.add({"a": a, "b": b, "c": c, "t": 0.5}, a)
    expected = [[0.5, 0.75**0.5], [0, 0], [1, 0], [0.5, 0]]
    np.testing.assert_allclose(marked(study.plot("triangle").axes[0], "result"), expected, atol=1e-9)
    assert "The balance is c" in study.plot("contour", factors=["a", "b"]).get_suptitle().replace("\n", " ")


def test_a_map_comes_with_its_uncertainty():
    study = filled(Study({"big": Real(0, 1), "small": Real(0, 1)}, "map"), bowl, 8)
    labels = [axes.get_ylabel() for axes in study.plot("map", labels={"value": "zinc"}).axes[2:]]
    assert labels == ["Predicted zinc", "Uncertainty (sd) of zinc"]


@pytest.mark.filterwarnings("ignore:.*(font|Glyph)")  # a machine may have no Chinese one
def test_odd_names_and_conditions_draw():
    space = {
        "$a_$ 温度": Real(0, 1),
        "salt": Choice(["none", r"$\frac$"]),
        "n": Integer(1, 3, when="salt != 'none'"),
    }
    study = Study(space, {"产率 $": "maximize", "$cost^$": "minimize"})
    filled(
        study, lambda row: {"产率 $": row["$a_$ 温度"], "$cost^$": row["$a_$ 温度"] + (row["salt"] == "none")}, 8
    )
    for kind in ("progress", "importance", "response", "contour", "front", "fit"):
        figure = study.plot(kind)
        figure.draw_without_rendering()
        assert any("产率" in text.get_text() for text in figure.findobj(Text))


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("triangle", {}, "needs a mixture"),
        ("contour", {"factors": ["big"]}, "must name 2"),
        ("fit", {"labels": {"x": ""}}, "labels"),
    ],
)
def test_a_picture_that_cannot_be_drawn_says_why(solved, kind, options, message):
    with pytest.raises(ValueError, match=message):
        solved.plot(kind, **options)


def with_crashes(goal, penalty, count):
    study = Study({"x": Real(0, 1), "y": Real(0, 1)}, goal)
    for x, y in np.random.default_rng(0).random((count, 2)):
        results = {"loss": penalty if x > 0.7 else (x - 0.4) ** 2 + y, "cost": -y}
        study.add({"x": x, "y": y}, {name: results[name] for name in goal})
    return study


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::almab.Notice")
@pytest.mark.parametrize("kind", ["progress", "fit", "importance", "front", "prospects"])
def test_the_largest_float_can_be_drawn(kind):
    study = with_crashes({"loss": "minimize", "cost": "minimize"}, sys.float_info.max, 20)
    figure = study.plot(kind)
    figure.draw_without_rendering()
    assert np.isfinite([axes.viewLim.size for axes in figure.axes]).all()


@pytest.mark.filterwarnings("ignore::almab.Notice")
def test_a_penalty_does_not_make_every_gain_look_too_small():
    figure = with_crashes({"loss": "minimize"}, 1e9, 14).plot("prospects")
    assert figure.axes[0].get_title().startswith("More runs are likely to pay")


def test_the_contour_passes_over_factors_that_cannot_vary_together():
    space = {"a": Real(0, 5), "b": Real(0, 5), "temp": Real(20, 60)}
    study = Study(space, forbidden="a > 0 and b > 0")
    for amount, temp in np.random.default_rng(0).uniform([0, 20], [5, 60], (6, 2)):
        study.add({"a": amount, "b": 0, "temp": temp}, 8 * amount + temp / 100)
        study.add({"a": 0, "b": amount, "temp": temp}, -6 * amount + temp / 100)
    assert study.plot("contour").axes[0].get_ylabel() == "temp"
    with pytest.raises(ValueError, match="no room to vary 'a' and 'b'"):
        study.plot("contour", factors=["a", "b"])


def test_a_triangle_of_which_only_the_sides_are_allowed_says_so():
    parts = dict.fromkeys("abc", Real(0, 1))
    study = Study(parts, constraints=["a + b + c == 1"], forbidden="a > 0 and b > 0 and c > 0")
    for a in (0.2, 0.5, 0.8):
        study.add({"a": a, "b": 1 - a, "c": 0}, a)
    with pytest.raises(ValueError, match="no room"):
        study.plot("triangle")


@pytest.mark.parametrize(
    ("low", "high"), [(0.11, 8), (0.11, 9.9), (1.1, 11), (21, 29), (2, 9), (2e-9, 2e-7), (2, 1e30)]
)
def test_a_log_axis_has_at_least_two_numbers(low, high):
    figure, axes = canvas(size=(2.7, 2.6))
    axes.plot([low, high], [0, 1])
    log_scale(axes, "x")
    figure.draw_without_rendering()
    shown = [label for label in axes.get_xticklabels() if low <= label.get_position()[0] <= high]
    assert 2 <= len(shown) <= 7
    assert [float(label.get_text().replace("−", "-")) for label in shown] == pytest.approx(
        [each.get_position()[0] for each in shown]
    )


@pytest.mark.parametrize("when", ["additive != 'none'", "add > 0.2"])
def test_every_candidate_has_the_fixed_value_whatever_the_conditions_name(when):
    space = {"add": Real(0, 1), "additive": Choice(["none", "salt"]), "dose": Real(1, 2, when=when)}
    study = Study(space)
    for add in (0.3, 0.6, 0.9):
        study.add({"add": add, "additive": "salt", "dose": 1 + add}, add)
    candidates = candidate_settings(study, {"add": 0.5})
    assert len(candidates) > 100
    assert set(candidates["add"]) == {0.5}
