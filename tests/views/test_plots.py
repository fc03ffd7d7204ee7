"""What the pictures of a study say."""

import numpy as np
import pandas as pd
import pytest

from almab import Choice, Integer, Real, Study
from almab._views.plots import time_unit, without_pauses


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
