"""Benchmarks from tables, and the baselines that run on them."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from almab.paper.claims import scores
from almab.paper.contests.computational import METHODS, Contest
from almab.paper.methods.almab_dc import almab_dc
from almab.paper.methods.engine import Plan, simulate
from almab.paper.methods.peers.bohb import BohbPeer, truncated_normal
from almab.paper.methods.stepwise import drive
from almab.paper.notebook import Notebook
from almab.paper.problems.datasets import data_file
from almab.paper.problems.development import development_problems
from almab.paper.problems.further import further_problems
from almab.paper.problems.measured import load_benchmark
from almab.paper.problems.streams import Streams
from almab.paper.problems.synthetic import problems


@pytest.fixture(scope="module")
def emulated(tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("table") / "trials.csv"
    table = pd.DataFrame(
        {
            "rate": 10 ** rng.uniform(-4, 0, 200),
            "kind": rng.choice(list("ab"), 200),
            "size": rng.integers(1, 9, 200),
        }
    )
    table["value"] = (table["kind"] == "a") - (np.log10(table["rate"]) + 3) ** 2
    table.assign(
        **{"value@1/9": table["value"] / 3, "value@1/3": table["value"] / 2}, duration=table["size"]
    ).to_csv(path, index=False)
    return path


def test_a_complete_table_is_looked_up_with_its_own_repeats(tmp_path):
    rows = [
        (a, b, 10 * a + (b == "y") + error, a)
        for a, b in itertools.product([3, 1, 2], "yx")
        for error in (-0.1, 0.1)
    ]
    pd.DataFrame(rows, columns=["a", "b", "value", "duration"]).to_csv(tmp_path / "t.csv", index=False)
    benchmark = load_benchmark(tmp_path / "t.csv", "minimize")
    outcomes = [
        benchmark.measure({"a": 2, "b": "y"}, 1.0, z, 9.0) for z in np.random.default_rng(0).normal(size=400)
    ]
    assert set(outcomes) == {(-20.9, 2), (-21.1, 2)}
    assert np.mean(outcomes, axis=0)[0] == pytest.approx(-21, abs=0.02)
    assert not benchmark.r_squared


def test_a_sparse_table_is_emulated(emulated):
    benchmark = load_benchmark(emulated, "maximize")
    assert benchmark.space["rate"].log
    assert benchmark.r_squared["value"] > 0.95
    assert benchmark.measure({"rate": 1e-3, "kind": "a", "size": 4}, 1 / 3, 0, 9.0) == pytest.approx(
        (0.5, 4 / 3), abs=0.15
    )


def test_the_shipped_tables_have_their_known_optima():
    assert load_benchmark(data_file("nasbench201.csv.gz"), "maximize").case.readings.max() == pytest.approx(
        0.917, abs=5e-4
    )
    airfoil = load_benchmark(data_file("airfoil.csv"), "minimize")
    assert airfoil.truth.argmax() == airfoil.nearest({"camber": 0.036, "thickness": 0.0775})
    assert airfoil.truth.max() == pytest.approx(-0.00662, abs=1e-5)


def test_bohb_uses_its_model_and_spends_the_same_budget(emulated):
    benchmark, made = load_benchmark(emulated, "maximize"), []
    trace = drive(
        lambda *a: made.append(BohbPeer(*a)) or made[0], benchmark.task(30, 4), benchmark.measure, Streams(), 0
    )
    assert made[0].model_based_share > 0.4
    assert set(trace.fidelities) == {1 / 9, 1 / 3, 1}
    assert 29 < sum(trace.fidelities) <= 30 + 1e-9


def test_the_quick_truncated_normal_draws_what_scipy_does():
    draws = []
    for sampler in (truncated_normal, stats.truncnorm.rvs):
        np.random.seed(0)
        draws.append(
            [sampler(-0.3 / width, 0.7 / width, loc=0.3, scale=width) for width in np.geomspace(0.003, 3, 50)]
        )
    assert draws[0] == pytest.approx(draws[1], abs=1e-9)


def test_every_method_optimises_another_table(emulated, tmp_path):
    contest = Contest.of(Notebook("test", 20, output=tmp_path), "C3", 4, 3, str(emulated), budget=30)
    curves = contest.all_curves()
    assert list(curves) == list(METHODS)
    for each in curves.values():
        assert contest.shortfall(each)[:, -1].mean() < 0.4
        assert (np.diff(each.regret) >= 0).all()


def test_the_shortlist_loses_nothing_to_a_far_longer_one():
    case = load_benchmark(data_file("airfoil.csv"), "minimize").case
    short, long = (
        scores.best_observed(case, simulate(case, almab_dc(shortlist=n), Plan(40, 4), Streams(), range(100)))[
            :, -1
        ]
        for n in (96, 800)
    )
    assert (long - short).mean() < 3 * stats.sem(long - short)


PROBLEMS = problems() | further_problems() | development_problems()


@pytest.mark.parametrize("name", list(PROBLEMS))
def test_a_problems_stated_optimum_is_what_a_global_search_finds(name):
    from scipy.optimize import differential_evolution

    from almab._space.space import Space

    problem = replace(PROBLEMS[name], noise_sd=0)
    space = Space(problem.space)

    def cost(unit):
        return -problem.value(space.params(space.draw(unit[None])[0]))

    searches = (
        differential_evolution(cost, [(0, 1)] * len(space.names), seed=seed, tol=1e-6, maxiter=60).fun
        for seed in range(8)
    )
    assert any(
        -found == pytest.approx(problem.optimum, rel=1e-4, abs=1e-4 * (problem.optimum == 0)) for found in searches
    )
