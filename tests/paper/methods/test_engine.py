"""The replicate engine: its clock, regions and bandit, and its agreement with a live study."""

import numpy as np
import pytest

from almab import Paper
from almab._policy.region_bandit import Bandit, partition
from almab.paper.contests.live import LiveRun
from almab.paper.methods import baselines
from almab.paper.methods.almab_dc import almab_dc
from almab.paper.methods.d_optimal import gaussian_peak, two_logistics
from almab.paper.methods.engine import Plan, simulate
from almab.paper.problems import cases
from almab.paper.problems.streams import NOISE, Streams
from almab.paper.problems.surfaces import net_benefit, polymer_yield

OPTIONS = [
    Paper("ucb"),
    Paper("ucb", beta="schedule", regions=6, partition="kmeans"),
    Paper("ucb", shrink=0.3, distance_bonus=0.5, regions=1),
    Paper("ei"),
    Paper("max_variance"),
    Paper("ipv"),
]


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("plan", [Plan(20, 1), Plan(20, 4), Plan(19, 4, synchronous=True)])
def test_a_live_study_chooses_what_the_engine_does(options, plan):
    for case in (cases.polymer(), cases.spatial_field(Streams(3), 3)):
        batch = simulate(case, almab_dc(options), plan, Streams(3), range(3))
        for replicate in range(3):
            live, _ = LiveRun(case, plan, Streams(3), method=options, knows_prior=True).one(replicate)
            assert live.chosen[0].tolist() == batch.chosen[replicate].tolist()
            assert live.finished[0] == pytest.approx(batch.finished[replicate])


def test_async_and_sync_tie_with_equal_durations():
    runs = [
        simulate(cases.polymer(), almab_dc(), Plan(20, 4, sync), Streams(spread=0), range(50))
        for sync in (False, True)
    ]
    assert (runs[0].chosen == runs[1].chosen).all()
    assert (runs[0].finished == runs[1].finished).all()


def test_a_method_never_sees_a_pending_result():
    seen = []

    def spy(setup, plan, rng):
        return lambda chosen, values: seen.append(np.isnan(values).sum(1)) or np.zeros(len(chosen), int)

    simulate(cases.polymer(), spy, Plan(14, 4), Streams(), range(20))
    assert np.array(seen).T.tolist() == [[0, 1, 2, 3, 3, 3, 3, 3, 3, 3]] * 20


def test_streams_depend_on_neither_budget_nor_split():
    whole = Streams(5).normal(NOISE, range(600), 30)
    assert (Streams(5).normal(NOISE, range(240, 510), 12) == whole[240:510, :12]).all()
    assert (
        abs(np.corrcoef(whole.ravel(), Streams(5, generator="philox").normal(NOISE, range(600), 30).ravel())[0, 1])
        < 0.03
    )
    assert Streams().durations(range(2000), 50).mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("how", ["grid", "kmeans"])
@pytest.mark.parametrize("seed", range(6))
def test_regions_are_balanced_and_compact(how, seed):
    rng = np.random.default_rng(seed)
    points, count = rng.random((rng.integers(40, 200), 2)), rng.integers(3, 12)
    labels = partition(points, count, how)
    assert len(np.bincount(labels)) == count
    assert np.ptp(np.bincount(labels)) <= 1
    assert np.mean([points[labels == region].var(0).sum() for region in range(count)]) < 0.7 * points.var(0).sum()


def test_four_regions_of_the_grid_are_its_quadrants():
    assert (partition(cases.GRID, 4) == (cases.GRID > 0.5) @ [2, 1]).all()


@pytest.mark.parametrize("rule", ["ucb1", "thompson"])
def test_a_bandit_tries_every_region_then_prefers_the_best(rule):
    bandit, rng, pulled = Bandit(rule, 1, 3), np.random.default_rng(0), []
    for _ in range(300):
        region = bandit.select(np.ones((1, 3), bool), rng)
        bandit.record(region, np.array([0.1, 0.8, 0.3])[region])
        pulled.append(region[0])
    assert pulled[:3] == [0, 1, 2]
    assert pulled.count(1) > 220


@pytest.mark.parametrize("method", [baselines.random_choice, baselines.space_filling, almab_dc(Paper("thompson"))])
def test_without_repeats_every_candidate_is_used_once(method):
    runs = simulate(cases.spatial_field(Streams(), 4), method, Plan(64, 3), Streams(), range(4))
    assert (np.sort(runs.chosen) == np.arange(64)).all()


@pytest.mark.parametrize(
    ("model", "true", "points", "surface"),
    [
        (gaussian_peak, [70, 18, 0.4, 0.6, np.log(8), np.log(12)], cases.GRID, polymer_yield),
        (two_logistics, [1.5 / 0.9, 5 / 1.2, np.log(0.9), np.log(1.2)], cases.DOSES[:, None], net_benefit),
    ],
)
def test_d_optimal_models_hold_the_true_surface_and_their_own_slopes(model, true, points, surface):
    value, jacobian = model(np.array([true]), points[None])
    nudged = model(true + 1e-6 * np.eye(len(true)), points[None])[0]
    assert value[0] == pytest.approx(surface(*points.T))
    assert jacobian[0] == pytest.approx((nudged - value).T / 1e-6, abs=1e-3)
