"""The rule for verdicts, the report's pages, and the committed results."""

import re
import shutil

import nbformat
import numpy as np
import pandas as pd
import pytest

from almab.paper import Notebook, Table, mean, pages, panels, report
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


@pytest.fixture(scope="module")
def results():
    return pages.Results(RESULTS)


def test_every_claim_was_measured_and_the_stored_report_follows_from_the_run(judged, results, tmp_path):
    assert judged.index.is_unique
    assert NOT_RUN not in set(judged["verdict"])
    report.write(results, tmp_path)
    for name in ("README.md", "claims.md", "causes.md", "claims.csv"):
        assert (tmp_path / name).read_text("utf-8") == (RESULTS / name).read_text("utf-8")


@pytest.mark.parametrize("name", ["findings", "article", "causes"])
def test_every_conclusion_in_the_prose_follows_from_the_run(name, results):
    paragraphs = report.page(name, results, strict=True).split("\n\n")
    assert [paragraph for paragraph in paragraphs if pages.UNSUPPORTED in paragraph] == []


def test_the_article_objects_when_a_result_turns(tmp_path):
    shutil.copytree(RESULTS, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".cache", "*.png"))
    path = tmp_path / "tab_population.csv"
    table = pd.read_csv(path, index_col=0)
    table.loc["ALMAB-DC over Random regions", table.columns[:3]] = [0.8, 0.75, 0.85]
    table.to_csv(path)
    for name in ("findings", "article"):
        assert pages.UNSUPPORTED in report.page(name, pages.Results(tmp_path))


def test_the_article_is_short_and_cites_the_paper():
    article = (RESULTS / "README.md").read_text("utf-8")
    assert "arXiv:2603.21180" in article
    assert 5 <= article.count("![") <= 6
    assert len(re.sub(r"\]\(.*?\)|[|-]", " ", article).split()) < 3000


def test_the_readme_quotes_the_findings(results):
    assert report.page("findings", results).split() == readme_findings().split()


def readme_findings():
    readme = (PROJECT / "README.md").read_text("utf-8")
    return re.search(r"(?ms)^1\. \*\*.*?(?=\n\n)", readme.split("## What we found")[1])[0]


def test_every_listed_choice_was_run():
    readings = {reading for each in load_measurements(RESULTS / "measurements").values() for reading in each}
    assert set(verdicts.choice_readings()) <= readings


def cause_sections():
    sections = re.split(r"(?m)^### ", pages.template("causes"))[1:]
    return dict(section.split("\n", 1) for section in sections)


def test_every_miss_has_a_cause_and_no_cause_outlives_its_miss(judged):
    misses = judged[judged["verdict"].isin([verdicts.NOT_REPRODUCED, verdicts.NOT_ATTAINABLE])]
    assert misses.index[misses["cause"] == ""].tolist() == []
    assert misses["cause"].str.startswith("No cause").sum() <= 5
    assert judged.index[judged["cause"].eq("") & paper_claims()["cause"].ne("")].tolist() == []
    assert set(judged["cause"]) - {""} == set(cause_sections())


@pytest.mark.parametrize("heading", cause_sections())
def test_a_cause_shows_its_evidence_and_checks_it(heading):
    section = cause_sections()[heading]
    assert "check(" in section
    assert "table(" in section or "](fig_" in section
    links = re.findall(r"\]\(\.\./notebooks/(\w+\.ipynb)(?:#(.*?))?\)", section)
    assert links
    for notebook, anchor in links:
        text = "\n".join(cell.source for cell in nbformat.read(PROJECT / "notebooks" / notebook, 4).cells)
        assert anchor in ["", *(line.replace(" ", "-") for line in re.findall(r"(?m)^##+ (.*)", text))]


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


def test_every_claim_can_pass_and_can_fail():
    for id, claim in paper_claims().iterrows():
        stated = float(claim["paper"])
        good, bad = {"better": (Estimate(0.9, 0.8, 1, 9, 0), Estimate(0.1, 0, 0.2, 9, 0))}.get(
            claim["rule"], (exact(stated), exact(-1 if claim["rule"] == "at least" else 2 * stated + 2))
        )
        assert [verdicts.decide(claim, {"": each})[0] for each in (good, bad)] == [REPRODUCED, NOT_REPRODUCED], id


@pytest.mark.parametrize(
    ("win_rates", "expected"),
    [
        ((0.9, 0.9, 0.9), "Holds"),
        ((0.9, 0.9, 0.4), "Mixed: 2 of 3 cases hold"),
        ((0.4, 0.5, 0.4), "Not reproduced"),
    ],
)
def test_a_headline_holds_only_if_all_of_its_cases_do(win_rates, expected):
    ids = [f"{case}.beats.Optuna (TPE)" for case in ("C1", "C2", "C3")]
    found = {id: {"": Estimate(rate, rate, rate, 200, 0)} for id, rate in zip(ids, win_rates, strict=True)}
    assert f"| Better than Optuna at tuning | {expected} |" in report.headline_table(judge(found), "")


def test_a_report_on_nothing_says_not_run(tmp_path):
    report.write(pages.Results(tmp_path), tmp_path)
    assert set(pd.read_csv(tmp_path / "claims.csv")["verdict"]) == {NOT_RUN}
    article = (tmp_path / "README.md").read_text("utf-8")
    assert pages.NOT_RUN in article and pages.UNSUPPORTED not in article
    assert report.tally_figure(judge({})).axes and report.choices_figure({}).axes


def test_a_saved_table_is_read_back_as_it_was_shown(tmp_path):
    rows = [
        {"Method": "A", "K": 4, "Regret": mean([4, 5, 6]), "Win rate": wins([1, 2, 3], [2, 4, 5], tests=3)},
        {"Method": "B, capped", "K": 16, "Regret": 0.125, "Win rate": None},
        {"Method": "None", "K": 1, "Regret": exact(np.inf), "Win rate": statistics.UNKNOWN},
    ]
    Table(rows).save(tmp_path, "mine")
    assert Table.load(tmp_path / "mine.csv").markdown() == Table(rows).markdown()


def test_a_stored_output_shows_the_paper_scale_run_and_still_holds_its_own(tmp_path, monkeypatch):
    full, quick = (Notebook("mine", output=tmp_path / name) for name in ("full", "quick"))
    full.table("regret", [{"Regret": 111}])
    full.figure("regret", panels(1)[0])
    assert "111" not in repr(quick.table("regret", [{"Regret": 222}]))

    monkeypatch.setenv("ALMAB_STORED_OUTPUTS_SHOW", str(full.folder))
    table = quick.table("regret", [{"Regret": 222}])
    shown = table._repr_html_()
    assert ("111" in shown, "222" in shown, "222" in repr(table)) == (True, False, True)
    assert quick.figure("regret", panels(2)[0]).axes[0].images
    assert "222" in (quick.folder / "tab_regret.csv").read_text()


def test_a_casual_run_shows_the_paper_scale_verdicts(tmp_path, monkeypatch):
    monkeypatch.setenv("ALMAB_OUTPUT", str(tmp_path))
    casual, own = Notebook("04_p3_spatial_sampling"), Notebook("04_p3_spatial_sampling", output=tmp_path)
    for lab in (casual, own):
        lab.record("P3.ipv", {"Random": exact(123)})
    shown = casual.verdicts(), casual.verdicts(this_run=True), own.verdicts()
    assert ["| 123 |" in text for text in shown] == [False, True, True]


def test_the_answer_on_regions_names_only_problems_with_a_significant_win(tmp_path):
    assert report.bandit_answer(tmp_path) == "Not run."
    rows = [
        ("No regions", "won", 0.7, 0.001),
        ("No regions", "lost", 0.3, 0.001),
        ("No regions", "unsure", 0.7, 0.2),
        ("Random regions", "another rival", 0.7, 0.001),
    ]
    pd.DataFrame(rows, columns=["Over", "Problem", "Win rate", "Win rate p"]).to_csv(tmp_path / "tab_rewards.csv")
    assert report.bandit_answer(tmp_path).endswith("on: won.")
