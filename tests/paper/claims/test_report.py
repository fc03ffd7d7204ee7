"""Statistics, verdicts, and the committed results."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

from almab.paper.claims import statistics, verdicts
from almab.paper.claims.statistics import Estimate, exact
from almab.paper.claims.verdicts import Measurement, judge, load_measurements, paper_claims, verdict
from almab.paper.notebook import Notebook
from almab.paper.problems.datasets import PROJECT
from almab.paper.sections.report import Report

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


def test_every_claim_was_measured_and_its_stored_verdict_follows_from_the_rule():
    claims, judged = paper_claims(), judge(load_measurements(RESULTS / "measurements"))
    assert claims.index.is_unique
    assert set(claims["supports"]) <= {"", *claims.index}
    assert all((PROJECT / "notebooks" / f"{name}.ipynb").exists() for name in claims["notebook"])
    assert verdicts.NOT_RUN not in set(judged["verdict"])
    assert judged["verdict"].tolist() == pd.read_csv(RESULTS / "claims.csv")["verdict"].tolist()


def test_a_changed_result_changes_its_verdict():
    measurements, claim = load_measurements(RESULTS / "measurements"), "P3.ipv.Random"

    def found():
        return judge(measurements).set_index("id").at[claim, "verdict"]

    assert found() == verdicts.REPRODUCED
    measurements[claim] = {"": Measurement(exact(0.2))}
    assert found() == verdicts.SAME_CONCLUSION
    measurements["P3.H2"] = {"": Measurement(Estimate(-1, -2, -0.5, 2000, 1e-9, -0.5))}
    assert found() == verdicts.NOT_REPRODUCED
    del measurements[claim]
    assert found() == verdicts.NOT_RUN


@pytest.mark.parametrize(
    ("rule", "paper", "measured", "expected"),
    [
        ("number", "0.006", Measurement(exact(0.0056)), verdicts.REPRODUCED),
        ("number", "0.0060", Measurement(exact(0.0056)), verdicts.NOT_REPRODUCED),
        ("number", "7.5", Measurement(exact(7.5), ceiling=7.27), verdicts.NOT_ATTAINABLE),
        ("simulated", "0.93", Measurement(exact(0.93)), verdicts.NOT_COMPARABLE),
        ("better", "0.001", Measurement(Estimate(1, 0, 2, 9, 0.01, 0.2)), verdicts.SAME_CONCLUSION),
        ("better", "0.001", Measurement(Estimate(-1, -2, 0, 9, 1e-9, -0.2)), verdicts.NOT_REPRODUCED),
        ("tie", "0.05", Measurement(Estimate(1, 0, 2, 9, 0.01, 0.2)), verdicts.NOT_REPRODUCED),
        ("at least", "0.7", Measurement(Estimate(0.72, 0.68, 0.76)), verdicts.SAME_CONCLUSION),
        ("at most", "1.4", Measurement(Estimate(1.2, 1.1, 1.3)), verdicts.REPRODUCED),
    ],
)
def test_the_rule(rule, paper, measured, expected):
    assert verdict(rule, paper, measured) == expected


def test_a_report_on_nothing_says_not_run(tmp_path):
    report = Report(Notebook("18_report", output=tmp_path), str(tmp_path))
    report.write()
    assert set(pd.read_csv(tmp_path / "claims.csv")["verdict"]) == {verdicts.NOT_RUN}


def test_intervals_cover_the_truth_19_times_in_20():
    samples = np.random.default_rng(0).normal(size=(400, 60))
    for estimate, truth in (
        (statistics.mean, 0),
        (statistics.median, 0),
        (lambda x: statistics.share(x > 0), 0.5),
    ):
        assert 0.92 < np.mean([each.low <= truth <= each.high for each in map(estimate, samples)]) < 0.99


def test_comparisons_against_brute_force_and_statsmodels():
    rng = np.random.default_rng(0)
    losses = {"ours": rng.integers(9, size=40), "a": rng.integers(12, size=25), "b": rng.integers(10, size=40)}
    found = statistics.against_all(losses, "ours")
    raw = [statistics.advantage(losses["ours"], losses[name]).p for name in found]
    assert [each.p for each in found.values()] == pytest.approx(multipletests(raw, method="bonferroni")[1])
    assert found["a"].effect == pytest.approx(np.sign(losses["a"][:, None] - losses["ours"]).mean())
