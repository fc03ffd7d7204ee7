"""Statistics, verdicts, and the committed results."""

import nbformat
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from almab.paper import Notebook, report
from almab.paper.claims import statistics, verdicts
from almab.paper.claims.statistics import Estimate, exact, wins
from almab.paper.claims.verdicts import (
    CLOSE,
    DEPENDS,
    NOT_ATTAINABLE,
    NOT_REPRODUCED,
    NOT_RUN,
    REPRODUCED,
    judge,
    load_measurements,
    paper_claims,
)
from almab.paper.problems.datasets import PROJECT

TABLES = """notation positioning caseP1 caseC1 caseC2 caseC3 ablation sync_async surrogateScaling almab_comparison
aggregated_results speedup_efficiency gpu_case1 gpu_case2 gpu_case3 gpu_summary swissrain_pilot"""
FIGURES = """almabdc pipeline caseP1rsm caseP2dose caseP3spatial caseC1 caseC2 caseC3 ablation scalability budget
convergence noise gpu_caseP2 gpu_caseP3"""
RESULTS = PROJECT / "figures"


def test_every_labelled_table_and_figure_is_there():
    assert (len(TABLES.split()), len(FIGURES.split())) == (17, 15)
    for label in TABLES.split():
        assert len(pd.read_csv(RESULTS / f"tab_{label}.csv")) > 1
        assert (RESULTS / "latex" / f"tab_{label}.tex").read_text().isascii()
    for label in FIGURES.split():
        assert (RESULTS / f"fig_{label}.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture(scope="module")
def judged():
    return judge(load_measurements(RESULTS / "measurements"))


def test_every_claim_was_measured_and_the_stored_report_follows_from_the_measurements(judged, tmp_path):
    assert judged.index.is_unique
    assert NOT_RUN not in set(judged["verdict"])
    report.write(judged, RESULTS, tmp_path)
    for name in ("README.md", "claims.csv"):
        assert (tmp_path / name).read_text() == (RESULTS / name).read_text()


def test_the_readme_quotes_the_report(judged):
    assert report.headline_table(judged, "", brief=True) in (PROJECT / "README.md").read_text()


def test_every_listed_choice_was_run():
    readings = {reading for each in load_measurements(RESULTS / "measurements").values() for reading in each}
    assert set(verdicts.choice_readings()) <= readings


def test_every_miss_has_a_cause_that_leads_to_a_cell_and_no_cause_outlives_its_miss(judged):
    misses = judged[judged["verdict"].isin(verdicts.MISSES)]
    assert misses.index[misses["evidence"] == ""].tolist() == []
    assert misses["cause"].str.startswith("No cause").sum() <= 5
    assert judged.index[judged["cause"].eq("") & paper_claims()["cause"].ne("")].tolist() == []
    for notebook, anchor in {tuple(link.split("#")) for link in paper_claims()["evidence"] if link}:
        lines = "\n".join(cell.source for cell in nbformat.read(PROJECT / "notebooks" / notebook, 4).cells).split(
            "\n"
        )
        assert anchor in [line.lstrip("# ").replace(" ", "-") for line in lines if line.startswith("##")]


def test_a_cause_that_is_tested_by_an_experiment_turns_its_verdict():
    """Or else it claims more than was shown."""
    measurements = load_measurements(RESULTS / "measurements")
    for id, claim in paper_claims()[paper_claims()["cause"].str.contains("it holds", case=False)].iterrows():
        found = verdicts.by_reading(claim, measurements[id])
        assert any(verdict in verdicts.HOLDS for reading, verdict in found.items() if reading), id


def sample(shift, size=2000, seed=0):
    return np.random.default_rng(seed).normal(shift, 1, size)


@pytest.mark.parametrize(
    ("rule", "paper", "ours", "expected"),
    [
        ("number", "0.006", exact(0.0056), REPRODUCED),
        ("number", "0.0060", exact(0.0056), CLOSE),
        ("number", "0.384", exact(0), NOT_REPRODUCED),
        ("number", "5.8", Estimate(11.4, 11.3, 11.5), NOT_REPRODUCED),
        ("number", "7", Estimate(np.inf, 3, np.inf), NOT_REPRODUCED),
        ("number", "7", statistics.UNKNOWN, NOT_REPRODUCED),
        ("better", "0.001", wins(sample(0), sample(0.3, seed=1)), REPRODUCED),
        ("better", "1e-30", wins(sample(0), sample(0.2, seed=1)), CLOSE),
        ("better", "0.001", wins(sample(0), sample(0, seed=1)), NOT_REPRODUCED),
        ("better", "0.001", wins(sample(0.3), sample(0, seed=1)), NOT_REPRODUCED),
        ("tie", "0.5", wins(sample(0), sample(0, seed=1)), REPRODUCED),
        (
            "tie",
            "0.5",
            wins(sample(0, 90_000), sample(0.05, 90_000, 1)),
            REPRODUCED,
        ),  # significant, but negligible
        ("tie", "0.5", wins([1, 2, 3, 4], [1, 2, 3, 4]), CLOSE),  # too few runs to show it
        ("tie", "0.5", wins([1, 2, 3, 4], [2, 3, 4, 5]), NOT_REPRODUCED),  # although p is above 0.05
        ("at least", "0.7", Estimate(0.72, 0.68, 0.76), CLOSE),
        ("at least", "0.7", Estimate(0.69, 0.6, 0.8), NOT_REPRODUCED),
        ("at most", "1.4", Estimate(1.2, 1.1, 1.3), REPRODUCED),
        ("at most", "1.4", Estimate(1.5, 1.3, 1.7), NOT_REPRODUCED),
    ],
)
def test_the_rule_on_made_up_results(rule, paper, ours, expected):
    assert verdicts.verdict(rule, paper, ours, margin="0.06") == expected


@pytest.mark.parametrize(
    ("readings", "expected", "turning"),
    [
        ({"": 0.098, "Workers: 1": 0.1}, REPRODUCED, ""),
        ({"": 0.098, "Workers: 1": 0.2, "Penalty c: 0": 0.098}, DEPENDS, "Workers"),
        ({"": 0.2, "Penalty c: 1": 0.098}, DEPENDS, "Penalty c"),
        ({"": 0.2, "Penalty c: 1": 0.105}, NOT_REPRODUCED, ""),
        ({"": 0.2, "If all were well": 0.098}, NOT_REPRODUCED, ""),
        ({"": 0.098, "Ours: stricter": 0.2}, REPRODUCED, ""),
        ({"": 0.098, verdicts.NEAREST: 0.099}, NOT_ATTAINABLE, ""),
        ({"": 0.098, verdicts.NEAREST: 0.0984}, REPRODUCED, ""),
        ({"Workers: 1": 0.098}, NOT_RUN, ""),
    ],
)
def test_readings_combine(readings, expected, turning):
    claim = judge({"P3.ipv.Random": {name: exact(value) for name, value in readings.items()}}).loc["P3.ipv.Random"]
    assert (claim["paper"], claim["verdict"], claim["depends on"]) == ("0.098", expected, turning)
    assert bool(claim["cause"]) == (readings.get("") == 0.2 or expected == NOT_ATTAINABLE)


def test_every_claim_can_pass_and_can_fail():
    for id, claim in paper_claims().iterrows():
        stated = float(claim["paper"])
        good, bad = {"better": (Estimate(0.9, 0.8, 1, 9, 0), Estimate(0.1, 0, 0.2, 9, 0))}.get(
            claim["rule"], (exact(stated), exact(-1 if claim["rule"] == "at least" else 2 * stated + 2))
        )
        assert [verdicts.decide(claim, {"": each})[0] for each in (good, bad)] == [REPRODUCED, NOT_REPRODUCED], id


def test_the_takeaways_turn_with_the_results(judged):
    measurements = load_measurements(RESULTS / "measurements")
    assert "Never wait for a batch" in report.takeaways(judged)
    measurements["sync.P2.sooner"] = {"": Estimate(0.4, 0.38, 0.42, 2000, 1e-9)}
    assert "Never wait for a batch" not in report.takeaways(judge(measurements))
    assert "saves time | **Holds**, except for P2 |" in report.headline_table(judge(measurements), "")


def test_a_report_on_nothing_says_not_run(tmp_path):
    report.write(judge({}), tmp_path, tmp_path)
    assert set(pd.read_csv(tmp_path / "claims.csv")["verdict"]) == {NOT_RUN}
    assert report.takeaways(judge({})) == ""
    assert report.tally_figure(judge({})).axes and report.choices_figure({}).axes


def test_a_casual_run_shows_the_paper_scale_verdicts(tmp_path, monkeypatch):
    monkeypatch.setenv("ALMAB_OUTPUT", str(tmp_path))
    casual, own = Notebook("04_p3_spatial_sampling"), Notebook("04_p3_spatial_sampling", output=tmp_path)
    for lab in (casual, own):
        lab.record("P3.ipv", {"Random": exact(123)})
    shown = casual.verdicts(), casual.verdicts(this_run=True), own.verdicts()
    assert ["| 123 |" in text for text in shown] == [False, True, True]


def test_intervals_cover_the_truth_19_times_in_20():
    samples = np.random.default_rng(0).normal(size=(400, 60))
    for estimate, truth in (
        (statistics.mean, 0),
        (statistics.median, 0),
        (lambda x: statistics.share(x, 0), 0.5),
    ):
        assert 0.92 < np.mean([each.low <= truth <= each.high for each in map(estimate, samples)]) < 0.99


@pytest.mark.parametrize("seed", range(30))
def test_a_win_rate_is_the_papers_test_and_its_interval_agrees_with_its_p(seed):
    rng = np.random.default_rng(seed)
    ours, theirs, tests = rng.integers(9, size=40), rng.integers(12, size=40), seed % 3 + 1
    apart, paired = wins(ours, np.append(theirs[:25], np.nan), tests=tests), wins(ours, theirs, True, tests)
    assert apart.value == pytest.approx(0.5 + np.sign(theirs[:25, None] - ours).mean() / 2)
    expected = (
        stats.mannwhitneyu(ours, theirs[:25], use_continuity=False, method="asymptotic").pvalue,
        stats.wilcoxon(ours, theirs, correction=False, method="asymptotic").pvalue,
    )
    assert [apart.p, paired.p] == pytest.approx(np.minimum(np.multiply(expected, tests), 1))
    for each in (apart, paired):
        assert (each.p < 0.05) == (not each.low <= 0.5 <= each.high)
