"""Results against values from an independent calculation, within Monte Carlo error."""

import numpy as np
import pytest

from almab.paper.claims import scores, theory
from almab.paper.figures.style import UCB
from almab.paper.methods import baselines
from almab.paper.methods.engine import Plan
from almab.paper.notebook import Notebook
from almab.paper.problems import cases
from almab.paper.sections.field_mapping import FieldMapping
from almab.paper.sections.optimum_finding import DoseFinding, Polymer
from almab.paper.sections.surveys import SurveySection
from almab.paper.sections.sync_async import expected_longest


@pytest.fixture
def notebook(tmp_path):
    return Notebook("test", 2000, output=tmp_path)


def test_p1(notebook):
    p1 = Polymer(notebook, cases.polymer(), [])
    regrets = scores.final_regrets(p1.case, p1.run(1), 88)
    assert [(regret < 1).mean() for regret in regrets.values()] == pytest.approx([0.849, 0.601, 0.626], abs=0.035)
    assert np.median(regrets["visited"]) == pytest.approx(0.291, abs=1e-3)
    random = notebook.simulate(p1.case, baselines.random_choice, Plan(20), replicates=20_000)
    assert (p1.loss(random)[:, -1] < 1).mean() == pytest.approx(1 - (63 / 64) ** 16, abs=0.009)


def test_p2(notebook):
    p2 = DoseFinding(notebook, cases.dose_finding(), [])
    assert (cases.DOSES[p2.case.truth.argmax()], p2.optimum) == pytest.approx((3.5, 0.68388), abs=1e-5)
    expected = {
        (UCB, "visited"): 0.00263,
        ("Random", "visited"): 0.00561,
        (UCB, "recommended"): 0.018,
        ("Random", "recommended"): 0.035,
    }
    for (method, kind), median in expected.items():
        # Regret takes few values, so a median is checked by the share of runs on each side of it.
        regret = p2.regrets[method][kind]
        assert (regret < median * 0.98).mean() < 0.535
        assert (regret <= median * 1.02).mean() > 0.465


def test_p3(notebook):
    p3 = FieldMapping(notebook, cases.spatial_field(notebook.streams, 2000), [])
    assert p3.finals[UCB] == pytest.approx(0.07213, abs=1e-5)
    assert [np.median(p3.finals[name]) for name in ("Random", "LHS")] == pytest.approx([0.0975, 0.109], abs=0.0015)
    assert set(p3.time_to_target(p3.run(1, spread=0.0))) == {18}
    assert 0.128 < p3.best_found(17) <= 0.132  # two searches need not end at one design
    assert p3.best_found(30) == pytest.approx(0.07044, abs=1e-4)


def test_long_run_gain_of_async(notebook):
    assert [expected_longest(k, 0.5) for k in (2, 4, 8, 16)] == pytest.approx([1.28, 1.57, 1.89, 2.22], abs=0.006)
    runs = [
        notebook.simulate(cases.dose_finding(), baselines.random_choice, Plan(604, 4, s), 50)
        for s in (True, False)
    ]
    assert runs[0].finished.max(1).mean() / runs[1].finished.max(1).mean() == pytest.approx(1.57, abs=0.02)


def medians(section, measure):
    return [np.median(losses[measure]) for losses in section.losses.values()]


def test_meuse(tmp_path):
    meuse = SurveySection(Notebook("test", 200, output=tmp_path), "Meuse", cases.meuse(), auto_replicates=40)
    assert list(meuse.hyperparameters().values())[1:] == pytest.approx([1.498, 0.777, 0.0953], rel=0.005)
    assert medians(meuse, "RMSE")[:3] == pytest.approx([0.501, 0.522, 0.581], rel=0.03)
    *others, auto = medians(meuse, "APV")
    assert others == pytest.approx([0.184, 0.177, 0.270, 0.163], rel=0.04)
    assert auto <= 0.165


@pytest.mark.parametrize(("in_mm", "expected"), [(True, [0.429, 0.428, 0.561]), (False, [0.551, 0.553, 0.760])])
def test_swiss_rainfall(tmp_path, in_mm, expected):
    swiss = SurveySection(Notebook("test", 200, output=tmp_path), "Swiss", cases.swiss_rainfall(in_mm))
    assert medians(swiss, "RMSE") == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("model", [(0.08, 0.01, 1.0), (0.3, 0.002, 0.5)])
def test_worker_counts_against_brute_force(model):
    serial, alpha, beta = model
    workers = np.geomspace(1, 2000, 20_000)
    assert theory.best_workers(*model) == pytest.approx(
        workers[theory.time_per_task(workers, *model).argmin()], rel=1e-3
    )
    cheaper = serial + (1 - serial) / workers + serial * alpha * workers**beta
    assert theory.printed_best_workers(*model) == pytest.approx(workers[cheaper.argmin()], rel=1e-3)


def test_formulas_at_worked_values():
    assert theory.amdahl(16, 0.08) == pytest.approx(7.27, abs=0.005)
    assert theory.gustafson(16, 0.08) == pytest.approx(14.8)
    assert theory.statistical_workers(64, 4) == 4
    assert theory.bandit_bound(100, 4) == pytest.approx(42.92, abs=0.01)
    assert theory.delay_bound(100, 4, 2) == pytest.approx(44.60, abs=0.01)
    assert theory.ucb_bound(np.array([10]), np.array([3.0]), 64, np.e - 1) == pytest.approx(74.50, abs=0.02)
