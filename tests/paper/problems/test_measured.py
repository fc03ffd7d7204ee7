"""Benchmarks from tables, and the baselines that run on them."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from almab import Notice
from almab.paper import Notebook, almab_dc, baselines, bohb, final, optuna
from almab.paper.contests.replication import sklearn_ucb
from almab.paper.methods.peers.bohb import BohbPeer, densities, proposal
from almab.paper.methods.peers.optuna import OptunaPeer, QuickTpe
from almab.paper.methods.stepwise import drive
from almab.paper.problems.datasets import data_file
from almab.paper.problems.learning_curves import as_trials
from almab.paper.problems.measured import benchmark as load_benchmark
from almab.paper.problems.streams import Streams
from almab.paper.scoreboard.development_problems import development_problems
from almab.paper.scoreboard.further_problems import further_problems
from almab.paper.scoreboard.synthetic_problems import problems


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
    assert benchmark.r_squared is None


def test_a_sparse_table_is_emulated(emulated):
    benchmark = load_benchmark(emulated, "maximize")
    assert benchmark.space["rate"].log
    assert benchmark.r_squared > 0.95
    assert benchmark.measure({"rate": 1e-3, "kind": "a", "size": 4}, 1 / 3, 0, 9.0) == pytest.approx(
        (0.5, 4 / 3), abs=0.15
    )


def test_one_repeat_does_not_set_the_noise(emulated):
    table = pd.read_csv(emulated)
    assert load_benchmark(pd.concat([table, table.head(1)])).noise_sd == load_benchmark(table).noise_sd > 0


def test_the_shipped_tables_have_their_known_optima():
    assert load_benchmark(data_file("nasbench201.csv.gz"), "maximize").readings.max() == pytest.approx(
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
    # hpbandster answers any error in its model with a random pick.
    picks = [datum.config_info["model_based_pick"] for each in made[0]._brackets for datum in each.data.values()]
    assert np.mean(picks) > 0.4
    assert set(trace.fidelities) == {1 / 9, 1 / 3, 1}
    assert 29 < sum(trace.fidelities) <= 30 + 1e-9


def test_c3s_signal_exceeds_its_noise():
    returns = pd.read_csv(data_file("halfcheetah.csv")).groupby("setting")["value"]
    noise, case = returns.var().mean(), load_benchmark(data_file("halfcheetah.csv"))
    assert returns.mean().var() - noise / returns.size().mean() > noise
    assert case.truth.std() > case.noise_sd == pytest.approx(noise**0.5)


@pytest.mark.parametrize("table", ["halfcheetah.csv", "nasbench201.csv.gz"])
@pytest.mark.filterwarnings("ignore")
def test_our_quick_proposals_are_distributed_as_hpbandsters(table):
    case, made = load_benchmark(data_file(table)), []
    drive(lambda *a: made.append(BohbPeer(*a)) or made[0], case.task(50, 4), case.measure, Streams(), 1)
    model = made[0]._model
    model.num_samples, model.random_fraction = 6, 0.1  # fewer draws are quicker, and leave more spread
    good, bad = (model.kde_models[max(model.kde_models)][side] for side in ("good", "bad"))
    points = np.vstack([good.data, bad.data])
    assert densities(bad, points) == pytest.approx(bad.pdf(points), nan_ok=True)
    ours, theirs = (
        pd.DataFrame([draw(1.0)[0] for _ in range(300)]) for draw in (partial(proposal, model), model.get_config)
    )
    for name in ours:
        codes = pd.concat([ours[name], theirs[name]]).rank(method="dense").to_numpy()
        assert stats.ks_2samp(codes[:300], codes[300:], method="asymp").pvalue > 0.002


def test_our_quick_tpe_chooses_what_optunas_does(emulated):
    case = load_benchmark(emulated)
    ours, theirs = (
        pd.DataFrame(drive(make, case.task(30, 4), case.measure, Streams(), 0).params)
        for make in (QuickTpe, partial(OptunaPeer, sampler="TPESampler"))
    )
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6)


def test_every_method_optimises_another_table(emulated, tmp_path):
    methods = {"Grid": baselines.grid_search, "BOHB": bohb(), "Capped": bohb(0.3), "TPE": optuna()}
    methods |= {name: almab_dc(name) for name in ("ucb", "thompson")}
    methods |= {name: sklearn_ucb(name, 1.0) for name in ("GP", "MLP", "RF")}
    lab = Notebook("test", 20, output=tmp_path, peer_replicates=3)
    runs = lab.replicate(load_benchmark(pd.read_csv(emulated)), methods, 30, 4)
    assert (final(runs, "observed").mean() < 0.4).tolist() == [True] * 9
    assert runs.groupby(["method", "replicate"])["cumulative"].diff().min() >= 0


@pytest.fixture
def curves():
    """In ARLBench's layout. `tau` applies only with a target network."""
    rng = np.random.default_rng(0)
    rows = [
        (run, steps, steps * rate + seed, rate, run % 2 == 0, np.nan if run % 2 else run / 20, seed)
        for run, rate in enumerate(rng.random(20))
        for seed in (1, 0)
        for steps in range(100, 1001, 100)
    ]
    names = ["run_id", "budget", "performance", "hp_config.rate", "hp_config.target", "hp_config.tau", "seed"]
    return pd.DataFrame(rows, columns=names).sample(frac=1, random_state=0)


def test_both_layouts_of_learning_curves_are_read_alike(curves, tmp_path):
    trials = as_trials(curves, "curves")
    assert list(trials) == ["rate", "target", "tau", "value@1/10", "value@3/10", "value"]
    assert (trials["value"] - 1000 * trials["rate"]).tolist() == pytest.approx([0, 1] * 20)
    assert (trials["value@3/10"] - 300 * trials["rate"]).tolist() == pytest.approx([0, 1] * 20)
    wide = curves.pivot(
        index=[*curves.columns.drop(["budget", "performance"])], columns="budget", values="performance"
    )
    wide = wide.add_prefix("return_at_").reset_index().rename(columns={"run_id": "setting"})
    for name, table in (("long", curves), ("wide", wide)):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    first, second = (load_benchmark(tmp_path / f"{name}.csv") for name in ("long", "wide"))
    assert first.truth == pytest.approx(second.truth)
    assert first.noise_sd == pytest.approx(0.5**0.5)


def test_a_missing_return_is_reported_and_a_repeated_row_refused(curves):
    with pytest.warns(Notice, match="1 of 40 runs lack a return"):
        assert len(as_trials(curves.query("not (run_id == 3 and seed == 0 and budget == 1000)"), "curves")) == 39
    with pytest.raises(ValueError, match="one row for each run_id, seed and budget"):
        as_trials(pd.concat([curves, curves.head(1)]), "curves")


PROBLEMS = problems() | further_problems() | development_problems()


@pytest.mark.parametrize("name", list(PROBLEMS))
def test_a_problems_stated_optimum_is_what_a_global_search_finds(name):
    from scipy.optimize import differential_evolution

    from almab._optimiser.space.space import Space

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
