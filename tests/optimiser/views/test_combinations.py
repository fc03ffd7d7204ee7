"""Every view works on a study that uses every awkward feature at once, and takes no bound for a value."""

import io
import warnings

import numpy as np
import pytest

from almab import Bound, Choice, Notice, Real, Response, Study
from almab._optimiser.views.reasons import reasons

OPTIONS = [(64,), (64, 64), None, 4]


@pytest.fixture(scope="module")
def study():
    goal = {"size": "maximize", "size sd": "minimize", "stable": Response(must_pass=True)}
    space = {"layers": Choice(OPTIONS), "dose": Choice(["low", 1, 2]), "temp": Real(20, 80)}
    study = Study(space, goal)
    study.withdraw(study.add({"layers": 4, "dose": "low", "temp": 30}, {"size": 1e6}).id)
    study.change_space(space | {"dose": Real(1, 10, log=True)})
    for number, trial in enumerate(study.ask_batch(11)):
        size = trial.params["temp"] + 5 * OPTIONS.index(trial.params["layers"])
        result = {"size": size, "size sd": trial.params["dose"], "stable": trial.params["temp"] < 70, "epochs": 3}
        if number == 0:
            study.fail(trial.id)
        elif number == 1:
            study.tell(trial.id, result | {"size": Bound(at_most=200), "stable": None})
        else:
            study.tell(trial.id, result, sd={"size": 0.5})
    return study


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *(
            (kind, {})
            for kind in [
                "progress",
                "importance",
                "response",
                "map",
                "front",
                "fit",
                "prospects",
                "timeline",
                "regions",
            ]
        ),
        ("contour", {"factors": ["layers", "dose"]}),
        ("contour", {"factors": ["temp", "dose"], "fixed": {"layers": (64, 64)}}),
        ("prospects", {"response": "size", "fixed": {"layers": (64, 64)}}),
        ("response", {"response": "stable"}),
    ],
)
def test_every_picture_can_be_drawn(study, kind, options):
    with warnings.catch_warnings(action="ignore", category=Notice):
        figure = study.plot(kind, **options)
    figure.savefig(io.BytesIO(), dpi=40)
    assert all(np.abs(axes.get_ylim()).max() < 1e5 for axes in figure.axes)  # The withdrawn result is 1e6.


def test_each_run_gets_a_reason(study):
    settings = [{"layers": option, "dose": 2.0, "temp": 50.0} for option in OPTIONS]
    with warnings.catch_warnings(action="ignore", category=Notice):
        table = reasons(study, settings, {"size": "size", "stable": "stable"}, {})
    assert table["why"].str.contains(r"stable \d+% likely to pass").all()
    assert np.isfinite(table["size predicted"]).tolist() == [True] * 4


def test_the_best_so_far_rises_only_with_a_bound_that_guarantees_it():
    study = Study({"x": Real(0, 1)})
    for result in (5.0, Bound(at_most=10), Bound(at_least=7)):
        study.add({"x": 0.5}, result)
    lines = {line.get_label(): line.get_ydata().tolist() for line in study.plot().axes[0].lines}
    assert lines == {"result": [5], "at most this": [10], "at least this": [7], "best so far": [5, 5, 7]}
