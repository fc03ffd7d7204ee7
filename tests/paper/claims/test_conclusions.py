"""What makes the article's conclusions independent of our choices, and its closing advice."""

import re

import numpy as np
import pandas as pd
import pytest

import almab
from almab.core.region_bandit import partition
from almab.paper import Live, Notebook, almab_dc, exact, final, speed_ups, time_to, wins
from almab.paper.claims.population import over_problems
from almab.paper.claims.targets import speed_ups_by_target
from almab.paper.methods.almab_dc import AlmabDc, MovedBorders, moved_regions
from almab.paper.problems import cases
from almab.paper.problems.datasets import PROJECT


@pytest.fixture
def lab(tmp_path):
    return Notebook("mine", replicates=500, output=tmp_path)


@pytest.fixture(scope="module")
def advice():
    closing = (PROJECT / "figures/README.md").read_text("utf-8").split("## What to use instead")[1]
    return eval(re.search(r"`(almab\.Paper\(.*?\))`", closing)[1], {"almab": almab})


@pytest.mark.parametrize("workers", [4, 8])
@pytest.mark.parametrize("case", ["P1", "P2"])
def test_the_call_that_the_article_advises_beats_almab_dc(lab, advice, case, workers):
    problem, budget = (cases.polymer(), 20) if case == "P1" else (cases.dose_finding(), 4 + 10 * workers)
    methods = {"advice": AlmabDc(advice), "paper": almab_dc(shrink=0.5, penalty=0.1)}
    runs = lab.replicate(problem, methods, budget, workers, seed=33)  # The notebook's own seed is 0.
    for score in ("visited", "observed"):
        regrets = final(runs, score)
        assert wins(regrets["advice"], regrets["paper"], paired=True).low > 0.5


def test_a_real_study_with_that_call_chooses_as_the_engine_does(lab, advice):
    methods = {"study": Live(advice, knows_prior=True), "engine": AlmabDc(advice)}
    runs = lab.replicate(cases.polymer(), methods, 20, 4, replicates=3, peer_replicates=3)
    chosen = runs.pivot(index=["replicate", "sent"], columns="method", values="candidate")
    assert chosen["study"].tolist() == chosen["engine"].tolist()


@pytest.mark.parametrize("acquisition", ["ucb", "ei"])
def test_the_regions_shares_even_out_as_the_proposition_says(lab, acquisition):
    problem = cases.polymer()
    runs = lab.replicate(problem, {"any": almab_dc(acquisition)}, 204, 4, replicates=3).query("sent > 4")
    region = partition(cases.GRID, 4)
    shares = pd.crosstab(runs["replicate"], region[runs["candidate"]], normalize="index")
    assert np.abs(shares - 0.25).max(axis=None) < 0.03


def test_the_speed_up_at_each_target_is_that_of_the_table_for_one_target(lab):
    runs = lab.replicate(cases.polymer(), {"any": almab_dc()}, 20, [1, 2, 4, 8], replicates=41)
    curves = speed_ups_by_target(runs, "visited")
    assert len(curves) > 3 and curves["K = 8"].isna().any()
    for target, row in curves.iterrows():
        gains = speed_ups(time_to(runs, "visited", target + 1e-9, by="workers"))["speed-up"].drop(1)
        expected = np.array([gain.value for gain in gains])
        np.testing.assert_allclose(row.iloc[:3], expected)
        assert row["Near-linear"] == (expected >= [1, 2, 4]).all()


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ([0.55, 0.6, 0.58, 0.62, 0.57], "ahead"),
        ([0.45, 0.4, 0.42, 0.38, 0.43], "behind"),
        ([0.4, 0.6, 0.5, 0.55, 0.48], "level"),
        ([0.51, 0.52, 0.6, 0.61, 0.62], "level"),  # It is ahead, but not without its best problem.
        ([0.9, 0.9], "too few tables"),
    ],
)
def test_a_lead_over_problems_must_survive_without_its_best_one(rates, expected):
    assert over_problems(pd.Series([exact(rate) for rate in rates]))["Verdict"] == expected


@pytest.mark.parametrize("features", [cases.GRID, cases.DOSES[:, None]])
def test_moved_borders_keep_the_regions_sizes(features):
    rng = np.random.default_rng(0)
    layouts = np.array([moved_regions(features, 4, rng) for _ in range(30)])
    assert len(np.unique(layouts, axis=0)) > 15
    for layout in layouts:
        assert np.bincount(layout).tolist() == np.bincount(partition(features, 4)).tolist()


def test_each_replicate_has_borders_of_its_own(lab):
    def first_round(method):
        runs = lab.replicate(cases.dose_finding(), {"any": method}, 8, 4, replicates=60).query("sent > 4")
        return pd.crosstab(runs["replicate"], partition(cases.DOSES[:, None], 4)[runs["candidate"]])

    assert (first_round(almab_dc()) == 1).all(axis=None)
    assert not (first_round(MovedBorders(almab_dc())) == 1).all(axis=None)
