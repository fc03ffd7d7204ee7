"""What training code and people hand back is stored as they meant it, or queried."""

import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from almab import Bound, Choice, Real, Response, Study
from almab.core.ray.worker import plain_value
from almab.core.wait_for_any import Outcome

LINE = {"x": Real(0, 1)}


class Tensor:
    def __float__(self):
        return 0.5


class Unprintable:
    def __repr__(self):
        raise RuntimeError


def by_hand(study, value):
    study.tell(study.ask().id, value)


def by_a_worker(study, value):
    id = study.ask().id
    study._unsaved[id] = Outcome(id, 0, 1.0, 2.0, plain_value(value))
    study.save()


both_routes = pytest.mark.parametrize("report", [by_hand, by_a_worker])


@both_routes
@pytest.mark.parametrize(
    "value",
    [
        np.float32(0.5),
        np.array([[0.5]]),
        np.ma.array([0.5]),
        pd.Series([0.5]),
        Tensor(),
        Decimal("0.5"),
        Fraction(1, 2),
    ],
)
def test_whatever_stands_for_one_number_is_that_number(report, value):
    study = Study(LINE, {"loss": "minimize"})
    report(study, value)
    report(study, {"loss": value, "loss sd": value, "accuracy": value})
    assert study.to_frame()["loss"].tolist() == [0.5, 0.5]
    assert study.to_frame().loc[1, ["loss sd", "accuracy"]].tolist() == [0.5, 0.5]


@both_routes
@pytest.mark.parametrize(
    "value", [np.ma.masked, np.ma.array([3.0], mask=[True]), pd.NA, math.nan, -math.inf, 10**400]
)
def test_a_missing_number_fails_the_trial_and_keeps_its_metrics(report, value):
    study = Study(LINE, {"loss": "minimize"})
    report(study, value)
    report(study, {"loss": value, "epochs": 3})
    assert study.to_frame()["state"].tolist() == ["failed", "failed"]
    assert study.to_frame()["epochs"][1] == 3


@pytest.mark.parametrize("value", ["0.5", 1j, np.complex128(1), np.array([1.0, 2.0]), [0.5], None, True, np.True_])
def test_what_is_not_one_real_number_is_refused(value):
    study = Study(LINE)
    with pytest.raises(ValueError, match="must be a number"):
        by_hand(study, value)
    assert len(study.pending()) == 1


@both_routes
def test_further_metrics_come_back_from_the_file_as_they_were(report, tmp_path):
    metrics = {
        "epochs": 12,
        "gap": math.inf,
        "curve": [1.0, 0.5],
        "tag": "=1+1",
        "converged": True,
        "by class": {"a": 1},
    }
    study = Study(LINE, {"loss": "minimize"}, path=tmp_path / "s")
    report(
        study, {"loss": 0.3, "val_loss": 0.4, "duration": 7, "state": "warm", "model": Unprintable(), **metrics}
    )
    report(study, 0.2)
    study.correct(0, 0.25)
    row = Study.open(tmp_path / "s").to_frame().iloc[0]
    assert row[list(metrics)].to_dict() == metrics
    assert row[["loss", "val_loss", "state", "state (metric)", "duration (metric)"]].tolist() == [
        0.25,
        0.4,
        "done",
        "warm",
        7,
    ]
    assert row["model"] == "<Unprintable>"
    assert list(study.responses) == ["loss"]


@pytest.mark.parametrize(
    ("value", "meant"),
    [
        ({"Yield": 70}, "yield"),
        ({"yeild": 70, "cost": 1, "room": 20}, "yield"),
        ({"yield": 70, "costs": 1, "room": 20}, "cost"),
        ({"yield": 70, "cost": 1, "Room": 20}, "room"),
        ({"yield": 70, "cost": 1, "room": 20, "yield_sd": 2}, "yield sd"),
    ],
)
def test_a_near_miss_of_a_name_that_the_result_lacks_is_queried(value, meant):
    study = Study(LINE | {"room": Real(10, 30, measured=True)}, {"yield": "maximize", "cost": "minimize"})
    with pytest.raises(ValueError, match=f"Did you mean '{meant}'"):
        by_hand(study, value)


@both_routes
def test_a_response_or_a_factor_may_be_named_like_an_error_bar(report):
    study = Study({"size bound": Real(1, 2)}, {"size": "maximize", "size sd": "minimize"})
    report(study, {"size": Bound(at_least=80), "size sd": 12, "size bound": 1.5})
    study.correct(0, sd={"size": 3})
    row = study.to_frame().iloc[0]
    names = ["size", "size sd", "size sd (error bar)", "size bound", "size bound (side)"]
    assert row[names].tolist() == [80, 12, 3, 1.5, "at least"]


@both_routes
def test_an_objective_may_return_its_own_setting(report):
    study = Study({"layers": Choice([(64,), (64, 64)])}, {"loss": "minimize"})
    report(study, {"loss": 0.3, "layers": (64, 64)})
    assert study.to_frame().loc[0, ["layers", "reason"]].tolist() == [(64, 64), ""]


def test_the_history_keeps_error_bars_and_bounds():
    study = Study(LINE, {"a": "maximize", "b": "minimize"})
    study.add({"x": 0.5}, {"a": 1, "b": Bound(at_most=0.1)}, sd={"a": 0.037})
    study.correct(0, {"b": 3}, sd={"a": 0.5})
    study.correct(0, sd={"a": math.nan})
    history = study.history()
    assert history["sd"][:2].tolist() == [{"a": 0.037}, {"a": 0.5}]
    assert history["bound"][0] == {"b": "at most"}
    assert "a sd" not in study.to_frame()


@pytest.mark.parametrize(
    ("goal", "bound", "front"),
    [
        ("maximize", Bound(at_most=10), [1]),
        ("maximize", Bound(at_least=10), [0]),
        ("minimize", Bound(at_least=1), [1]),
        ("minimize", Bound(at_most=1), [0]),
        (Response(target=4), Bound(at_most=4), [1]),
        (Response("maximize", at_least=2), Bound(at_most=10), [1]),
    ],
)
def test_a_bound_beats_a_value_only_if_it_guarantees_more(goal, bound, front):
    study = Study(LINE, goal)
    study.add({"x": 0.1}, bound)
    study.add({"x": 0.9}, 5.0)
    assert study.front()["id"].tolist() == front
    assert study._repr_html_().split("<td>")[1].startswith(str(front[0]))


def test_a_withdrawn_trial_blocks_no_change_and_counts_again_only_if_it_fits():
    study = Study({"dose": Real(0, 10)})
    study.withdraw(study.add({"dose": 0}, 1.0).id)
    study.change_space({"dose": Real(0.1, 10, log=True)})
    assert study.to_frame()["dose"].tolist() == [0]
    with pytest.raises(ValueError, match="'dose' must be above 0"):
        study.correct(0, 1.0)
    study.correct(0, 1.0, {"dose": 2})
    assert study.to_frame()["state"].tolist() == ["done"]


def test_a_withdrawn_slip_leaves_no_trace_in_the_papers_hyperparameters():
    suggestions = []
    for slip in (1e6, -3.0):
        study = Study(LINE, method="paper", workers=3)
        for x in np.linspace(0, 1, 8):
            study.add({"x": x}, np.sin(7 * x))
        slipped = study.add({"x": 0.4}, slip)
        first = study.ask()
        study.withdraw(slipped.id)
        study.withdraw(first.id)
        study.ask()
        suggestions.append(study._trials.records[-1].note["gpy"])
    assert suggestions[0] == suggestions[1]


@pytest.mark.parametrize("value", [{"Yield": 71.5}, {"yeild": 71.5, "cost": 2}, {"epochs": 3}, {}])
def test_a_misspelt_correction_is_queried(value):
    study = Study(LINE, {"yield": "maximize", "cost": "minimize"})
    study.add({"x": 0.5}, {"yield": 715, "cost": 1})
    with pytest.raises(ValueError, match="yield|needs a value"):
        study.correct(0, value)
    assert len(study.history()) == 1


def test_a_correction_keeps_whatever_it_leaves_out():
    study = Study(LINE, {"a": "maximize", "b": "minimize"})
    study.add({"x": 0.5}, {"a": 10, "b": Bound(at_most=2), "b sd": 0.1})
    study.withdraw(0)
    study.withdraw(0)
    study.correct(0, {"a": 1})
    assert study.to_frame().loc[0, ["a", "b", "b sd", "b bound"]].tolist() == [1, 2, 0.1, "at most"]
    study.correct(study.ask().id, {"x": 0.25})
    assert study.pending()[0].params == {"x": 0.25}


def test_an_earlier_value_is_shown_only_where_its_factor_applied():
    study = Study({"salt": Choice(["none", "LiCl"])})
    for salt in ("none", "LiCl"):
        study.add_pending({"salt": salt})
    study.change_space(study.factors | {"dose": Real(1, 3, when="salt != 'none'")}, earlier={"dose": 2})
    assert study.to_frame()["dose"].fillna(0).tolist() == [0, 2]
    assert [trial.params for trial in study.pending()] == [{"salt": "none"}, {"salt": "LiCl", "dose": 2}]


@pytest.mark.parametrize("fault", [{"g": "n/a"}, {"g": 10**400}, {"value sd": 10**400}])
def test_a_workers_measured_factor_outlives_a_fault_beside_it(fault):
    study = Study(LINE | {"g": Real(0, 1, measured=True), "h": Real(0, 99, measured=True)})
    by_a_worker(study, {"value": 7, "h": 44} | fault)
    assert study.to_frame().loc[0, ["value", "h"]].tolist() == [7, 44]


def test_a_late_result_keeps_its_measured_factor_in_the_history():
    study = Study(LINE | {"h": Real(0, 99, measured=True)})
    study.tell(study.ask().id, 1.0, {"h": 10})
    study._unsaved[0] = Outcome(0, 0, 1.0, 2.0, {"value": 7, "h": 44})
    study.save()
    assert study.to_frame().loc[0, ["value", "h"]].tolist() == [1, 10]
    assert study.history().iloc[-1]["params"]["h"] == 44
