"""Playing a campaign again on a measured table."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest

import almab
from almab._optimiser.replay.measured_table import MeasuredTable
from almab._optimiser.replay.replay import expected_best


def table():
    frame = pd.DataFrame(
        itertools.product(range(10), np.geomspace(0.01, 10, 10), "ab"), columns=["n", "c", "kind"]
    )
    return frame.assign(loss=(frame["n"] - 6) ** 2 + 9 * np.log10(frame["c"]) ** 2 + 5 * (frame["kind"] == "a"))


def test_the_expected_best_of_random_order_matches_enumeration():
    truth = np.array([3.0, 1, 4, 1, 5, 9])
    expected = [np.mean([max(rows) for rows in itertools.combinations(truth, count)]) for count in range(1, 7)]
    assert expected_best(truth) == pytest.approx(expected)


def test_a_reading_is_one_replicate_and_the_truth_their_mean():
    measured = MeasuredTable.of(pd.DataFrame({"x": [1, 2, 1, 1], "y": [1.0, 7, 2, 6]}), ["x"], ["y"])
    assert measured.truth.ravel().tolist() == [3, 7]
    assert {tuple(measured.drawn(seed)[1].ravel()) for seed in range(30)} == {(1, 7), (2, 7), (6, 7)}


def test_a_replay_shows_the_runs_saved():
    result = almab.replay(table(), "loss", "minimize", budget=22, replicates=3)
    assert result.table["runs"].tolist() == [4, 8, 12, 16, 20, 22]
    assert result.table["best"].iloc[-1] == pytest.approx(0)
    assert result.saved == result.table["random_runs"].iloc[-1] - 22 > 100
    result.figure.savefig(io.BytesIO())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.rename(columns={"loss": "Loss"}), "Did you mean 'Loss'"),
        (lambda frame: frame.assign(run=range(1, 201)), "'run' looks like a label"),
        (lambda frame: frame.assign(loss=["<0.1", *frame["loss"][1:]]), "Row 0 has loss '<0.1'"),
        (lambda frame: frame.head(5), "at least 10"),
    ],
)
def test_a_table_that_cannot_be_replayed_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        almab.replay(change(table()), "loss")
