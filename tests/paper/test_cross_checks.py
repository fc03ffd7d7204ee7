"""Results against values from an independent calculation, within Monte Carlo error."""

import numpy as np
import pandas as pd
import pytest

from almab import Paper
from almab.paper import Live, Notebook, almab_dc, baselines, data_file, final, problem, time_to
from almab.paper.claims import theory
from almab.paper.methods.exchange import least_ipv
from almab.paper.problems import cases
from almab.paper.problems.surveys import calibrated, random_starts

PAIR = {"UCB": almab_dc(), "Random": baselines.random_choice}
MAPPERS = {
    "Max-Variance": almab_dc("max_variance"),
    "Space": baselines.space_filling,
    "Random": baselines.random_choice,
}


@pytest.fixture
def lab(tmp_path):
    return Notebook("test", 2000, output=tmp_path)


def test_p1(lab):
    runs = lab.replicate(cases.polymer(), PAIR, 20)
    successes = [(final(runs, kind)["UCB"] < 1).mean() for kind in ("visited", "observed", "recommended")]
    assert successes == pytest.approx([0.849, 0.601, 0.626], abs=0.035)
    assert final(runs, "visited")["UCB"].median() == pytest.approx(0.291, abs=1e-3)
    assert (final(runs, "visited")["Random"] < 1).mean() == pytest.approx(1 - (63 / 64) ** 16, abs=0.03)


def test_p2(lab):
    p2 = cases.dose_finding()
    assert (cases.DOSES[p2.truth.argmax()], p2.truth.max()) == pytest.approx((3.5, 0.68388), abs=1e-5)
    runs = lab.replicate(p2, PAIR, 14)
    expected = {
        ("UCB", "visited"): 0.00263,
        ("Random", "visited"): 0.00561,
        ("UCB", "recommended"): 0.018,
        ("Random", "recommended"): 0.035,
    }
    for (method, kind), median in expected.items():
        # Regret takes few values, so a median is checked by the share of runs on each side of it.
        regret = final(runs, kind)[method]
        assert (regret < median * 0.98).mean() < 0.535
        assert (regret <= median * 1.02).mean() > 0.465


def test_p3(lab):
    p3 = cases.spatial_field(lab.streams, 2000)
    runs = lab.replicate(p3, MAPPERS | {"LHS": baselines.latin_hypercube}, 30, replicates=600, spread=0)
    assert final(runs, "ipv")["Max-Variance"].to_numpy() == pytest.approx(0.07213, abs=1e-5)
    assert final(runs, "ipv")[["Random", "LHS"]].median().tolist() == pytest.approx([0.0975, 0.109], abs=0.002)
    assert set(time_to(runs, "ipv", 0.11)["Max-Variance"]) == {18}
    assert 0.128 < least_ipv(p3, 17) <= 0.132  # two searches need not end at one design
    assert least_ipv(p3, 30) == pytest.approx(0.07044, abs=1e-4)


def test_long_run_gain_of_async(lab):
    longest = [theory.expected_longest(k, 0.5) for k in (2, 4, 8, 16)]
    assert longest == pytest.approx([1.28, 1.57, 1.89, 2.22], abs=0.006)
    case, random = problem([0, 1], [0, 1], repeats=True), {"Random": baselines.random_choice}
    slow, quick = (lab.replicate(case, random, 600, 4, synchronous=s, replicates=50) for s in (True, False))
    assert (final(slow, "time").mean() / final(quick, "time").mean()).item() == pytest.approx(1.57, abs=0.02)


def survey(lab, file, response, given):
    table = pd.read_csv(data_file(file))
    sites, values = (table[["x", "y"]] - table[["x", "y"]].min()).to_numpy() / 1000, response(table).to_numpy()
    gp = calibrated(sites, values)
    return gp, problem(sites, values, gp=gp, given=random_starts(len(sites), given, lab.streams, 200), goal="map")


def test_meuse(lab):
    gp, meuse = survey(lab, "meuse.csv", lambda table: np.log(table["zinc"]), 4)
    assert [gp.variance, gp.lengthscale, gp.noise_sd**2] == pytest.approx([1.498, 0.777, 0.0953], rel=0.005)
    methods = MAPPERS | {"IPV": Live(Paper("ipv"), True), "auto": Live("auto", True)}
    runs = lab.replicate(meuse, methods, 20, replicates=200, peer_replicates=20)
    assert final(runs, "rmse").median().tolist()[:3] == pytest.approx([0.501, 0.522, 0.581], rel=0.03)
    *others, auto = final(runs, "apv").median()
    assert others == pytest.approx([0.184, 0.177, 0.270, 0.163], rel=0.04)
    assert auto <= 0.165


@pytest.mark.parametrize(("unit", "expected"), [(10, [0.429, 0.428, 0.561]), (1, [0.551, 0.553, 0.760])])
def test_swiss_rainfall(lab, unit, expected):
    swiss = survey(lab, "swiss_rainfall.csv", lambda table: np.log1p(table["rainfall"] / unit), 5)[1]
    runs = lab.replicate(swiss, MAPPERS, 30, replicates=200)
    assert final(runs, "rmse").median().tolist() == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("model", [(0.08, 0.01, 1.0), (0.3, 0.002, 0.5)])
def test_worker_counts_against_brute_force(model):
    serial, alpha, beta = model
    workers = np.geomspace(1, 2000, 20_000)
    as_stated = serial + (1 - serial) / workers + alpha * workers**beta
    assert theory.best_workers(*model) == pytest.approx(workers[as_stated.argmin()], rel=1e-3)
    cheaper = serial + (1 - serial) / workers + serial * alpha * workers**beta
    assert theory.printed_best_workers(*model) == pytest.approx(workers[cheaper.argmin()], rel=1e-3)


def test_formulas_at_worked_values():
    assert theory.amdahl(16, 0.08) == pytest.approx(7.27, abs=0.005)
    assert theory.gustafson(16, 0.08) == pytest.approx(14.8)
    assert theory.bandit_bound(100, 4) == pytest.approx(42.92, abs=0.01)
    assert theory.delay_bound(100, 4, 2) == pytest.approx(44.60, abs=0.01)
    assert theory.ucb_bound(np.array([10]), np.array([3.0]), 64, np.e - 1) == pytest.approx(74.50, abs=0.02)
