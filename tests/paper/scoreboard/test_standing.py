"""The summary over problems, on made-up results whose standing is known."""

import numpy as np
import pandas as pd
import pytest

from almab._optimiser.replay.measured_table import MeasuredTable
from almab.paper.methods.stepwise import Trace
from almab.paper.scoreboard.measured_tables import TableProblem
from almab.paper.scoreboard.standing import by_problem, standing
from almab.paper.scoreboard.table_contest import fill, replayed, scored


def runs():
    """We win one problem by a mile, lose two by a little, and tie one, where the peer has fewer seeds."""
    ours, theirs = [0.0, 0.12, 0.12, 1e-9], [0.9, 0.1, 0.1, 1e-4]
    rows = [(p, "ours", seed, ours[p]) for p in range(4) for seed in range(10)]
    rows += [(p, "peer", seed, theirs[p]) for p in range(4) for seed in range(8)]
    return pd.DataFrame(rows, columns=["problem", "method", "seed", "gap"])


def test_one_problem_cannot_carry_the_summary():
    ours, peer = standing(runs(), "gap", "ours")
    assert peer["auto's lead"].value > 0.2 > 0 > peer["Without its best problem"]
    assert peer["auto's lead"].low < 0
    assert peer["Share that auto wins"].value == pytest.approx(1.5 / 4)
    assert (ours["Mean rank"].value, peer["Mean rank"].value) == (6.5 / 4, 5.5 / 4)
    assert (ours["Seeds"], peer["Seeds"]) == (10, 8)
    assert [(row["auto beats"], row["auto trails"]) for row in by_problem(runs(), "gap", "ours")[:2]] == [
        ("peer", ""),
        ("", "peer"),
    ]


def problem(values, signs, goals, limits=()):
    table = MeasuredTable(
        pd.DataFrame({"x": range(len(values))}),
        tuple("ab"[: len(signs)]),
        np.array(values, float),
        np.ones(len(values), int),
    )
    return TableProblem(table, signs, goals, limits)


def trace(rows, recommended=0):
    return Trace([{"x": row} for row in rows], recommended={"x": recommended})


def test_scores_follow_their_definitions():
    line = problem(np.arange(21)[:, None], (-1,), 1)  # best 0, median 10
    assert scored(line, trace([9, 9, 9, 9, 8, 6, 7, 9, 5, 2, 4, 3], 5)) == pytest.approx(
        {"gap": 0.4, "regret": 0.5}
    )
    points = [[0, 0], [2, 1], [1, 2], [3, 0.5]]
    assert scored(problem(points, (1, 1), 2), trace([0, 1]))["hypervolume"] == pytest.approx(2 / 3.5)
    assert scored(problem(points, (1, 1), 1, (0, 1)), trace([2, 3]))["hypervolume"] == 0.5


@pytest.mark.parametrize("method", ["Random", "almab auto"])
def test_a_replay_that_may_take_every_row_takes_each_once(method):
    points = np.column_stack([np.arange(10), np.arange(10)[::-1]])  # Every row is on the front.
    assert replayed(problem(points, (1, 1), 2, (-1, -1)), method, seed=3)["hypervolume"] == 1


def test_a_stopped_benchmark_resumes(tmp_path):
    calls = []
    for seeds in (1, 3):
        found = fill(
            tmp_path / "runs.csv", {"p": 0}, ["m"], seeds, lambda *job: calls.append(job[2]) or {"gap": 0.5}
        )
    assert calls == found["seed"].tolist() == [0, 1, 2]
