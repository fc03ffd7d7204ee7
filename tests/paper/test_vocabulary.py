"""What a reader does in a notebook: the tidy table, and a method or problem of their own."""

import nbformat
import numpy as np
import pandas as pd
import pytest

import almab
import almab.paper
from almab.paper import Notebook, almab_dc, baselines, benchmark, final, optuna, problem, rule, speed_ups, time_to
from almab.paper.jobs import fingerprint
from almab.paper.problems import cases
from almab.paper.problems.datasets import PROJECT

LINE = np.linspace(0, 1, 21)
GP = almab.GP("rbf", 0.2, 1.0, 0.1)


@pytest.fixture
def lab(tmp_path):
    return Notebook("02_p1_response_surface", 30, output=tmp_path)


@pytest.mark.parametrize("goal", ["maximize", "minimize"])
def test_the_tidy_table_against_a_plain_loop(lab, goal):
    truth, best = np.sin(7 * LINE), max if goal == "maximize" else min
    case = problem(LINE, truth, 0.3, gp=GP, given=[0, 20], goal=goal)
    runs = lab.replicate(case, {"UCB": almab_dc(), "Random": baselines.random_choice}, 9, [1, 3], replicates=4)
    assert len(runs) == 2 * 2 * 4 * 9
    keys = ["method", "workers"]
    for (*key, replicate), run in runs.groupby([*keys, "replicate"]):
        assert run["time"].is_monotonic_increasing
        assert run["value"].tolist() == truth[run["candidate"]].tolist()
        for count in range(1, 10):
            row, so_far = run.iloc[count - 1], run.iloc[:count]
            leader = best(zip(so_far["reading"], so_far["value"], strict=True))[1]
            gaps = [
                best(so_far["value"]) - best(truth),
                leader - best(truth),
                (so_far["value"] - best(truth)).sum(),
            ]
            assert [row["visited"], row["observed"], row["cumulative"]] == pytest.approx(np.abs(gaps))
            assert row["best"] == leader
        assert final(runs, "visited", keys).at[replicate, tuple(key)] == run["visited"].iloc[-1]
        earliest = min(run.query("visited <= 0.02")["time"], default=np.inf)
        assert time_to(runs, "visited", 0.02, keys).at[replicate, tuple(key)] == earliest
    assert final(runs.query("method == 'UCB' and workers == 1"), "recommended").mean().item() < 0.3
    with pytest.raises(ValueError, match="Several runs share"):
        final(runs, "visited")


def test_a_readers_method_runs_on_any_problem_and_is_never_served_from_the_cache(lab):
    step = 1

    @rule
    def walk(candidates, tried, readings, rng):
        return step * len(tried)

    table = benchmark(pd.DataFrame({"x": LINE, "value": -((LINE - 0.5) ** 2)}))
    for case in (problem(LINE, -((LINE - 0.5) ** 2)), table):
        for step in (1, 2):  # as when a cell is edited and run again
            runs = lab.replicate(case, {"Mine": walk}, 6, 2, spread=0)
            assert runs.query("replicate == 0")["candidate"].tolist() == list(range(0, 6 * step, step))
    mixed = lab.replicate(table, {"Mine": walk, "UCB": almab_dc(), "TPE": optuna()}, 11)
    assert final(mixed, "visited").count().to_dict() == {"Mine": 30, "UCB": 30, "TPE": 2}


def test_slow_methods_can_be_left_out(tmp_path):
    lab, case = Notebook("test", 3, output=tmp_path, peer_replicates=0), problem(LINE, LINE)
    runs = pd.concat(lab.replicate(case, each, 5) for each in ({"UCB": almab_dc()}, {"auto": almab.paper.Live()}))
    assert final(runs, "visited").count().to_dict() == {"UCB": 3}


def test_a_function_from_a_notebook_has_no_fingerprint():
    cell = {"__name__": "__main__"}
    exec("def mine(setup, plan, rng): pass", cell)
    with pytest.raises(TypeError):
        fingerprint(cell["mine"])


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda lab: problem(LINE, LINE[1:]), "one finite value for each of the 21"),
        (lambda lab: problem(LINE, LINE * np.nan), "one finite value"),
        (lambda lab: problem(LINE, LINE, given=[21]), "given must hold positions"),
        (lambda lab: problem(LINE, LINE, given=[0.5]), "given must hold positions"),
        (lambda lab: problem(100 * LINE, LINE), "Give a gp"),
        (lambda lab: problem(LINE, LINE, gp=almab.GP("rbf")), "lengthscale must be a finite number"),
        (lambda lab: lab.replicate(problem(LINE, LINE), {"": optuna()}, 5), "need factors"),
        (lambda lab: lab.replicate(problem(LINE, LINE), {"": baselines.grid_search}, 5), "needs factors"),
        (lambda lab: lab.replicate(problem(LINE, [LINE, LINE]), {"": almab_dc()}, 5), "rows for 2 replicates"),
        (lambda lab: lab.replicate(problem(LINE, LINE), {"": almab_dc()}, 22), "at most 21"),
        (lambda lab: lab.replicate(problem(LINE, LINE), {"": rule(lambda *_: -1)}, 5), "from 0 to 20"),
        (lambda lab: lab.replicate(problem(LINE, LINE), {"": rule(lambda *_: 0.5)}, 5), "from 0 to 20"),
        (lambda lab: lab.replicate(problem(LINE, LINE), {"": lambda a, b, c, d: 0}, 5), "@rule"),
        (lambda lab: lab.record("P1", {}, "Shrink ε: 0.7"), "not among those listed"),
    ],
)
def test_a_slip_is_named(lab, slip, message):
    with pytest.raises(ValueError, match=message):
        slip(lab)


def test_a_target_that_most_runs_miss_gives_no_speed_up():
    table = speed_ups(pd.DataFrame({1: [8.0, 8, 8], 2: [4, 4, np.inf], 4: [2, np.inf, np.inf]}))
    assert table.at[2, "efficiency"].value == 1
    assert np.isnan(table.at[4, "efficiency"].value)
    assert np.isnan(speed_ups(pd.DataFrame({1: [np.inf] * 3, 2: [4.0] * 3})).at[2, "speed-up"].value)


@pytest.mark.parametrize(
    ("notebook", "name", "make"),
    [
        ("02_p1_response_surface", "p1", lambda cells: cases.polymer()),
        ("03_p2_dose_response", "p2", lambda cells: cases.dose_finding()),
        (
            "04_p3_spatial_sampling",
            "p3",
            lambda cells: cases.spatial_field(cells["lab"].streams, cells["replicates"]),
        ),
    ],
)
def test_other_notebooks_use_the_problem_that_its_own_shows(notebook, name, make, tmp_path, monkeypatch):
    monkeypatch.setenv("ALMAB_OUTPUT", str(tmp_path))
    sources = (
        c.source for c in nbformat.read(PROJECT / f"notebooks/{notebook}.ipynb", 4).cells if c.cell_type == "code"
    )
    cells = {}
    while name not in cells:
        exec(next(sources), cells)
    assert fingerprint(cells[name]) == fingerprint(make(cells))


def test_a_prior_mean_is_in_the_users_units_however_it_is_given():
    given = problem(LINE, LINE + 5, gp=almab.GP("rbf", 0.2, 1.0, 0.1, mean=5.5), goal="minimize")
    assumed = problem(LINE, LINE + 5, gp=GP, goal="minimize").assuming(mean=5.5)
    assert assumed.setup.mean == given.setup.mean == -5.5


def test_every_word_is_in_the_manual():
    page = (PROJECT / "docs/notebooks.md").read_text()
    assert [word for word in almab.paper.__all__ if f"`{word}" not in page] == []
