"""The replicate engine: its clock, regions and bandit, and its agreement with a live study."""

from dataclasses import replace

import numpy as np
import pytest

from almab import GP, Notice, Paper
from almab.core.gpy import gpy_model
from almab.core.region_bandit import Bandit, partition
from almab.paper.methods import baselines
from almab.paper.methods.almab_dc import AlmabDc, almab_dc
from almab.paper.methods.d_optimal import gaussian_peak, two_logistics
from almab.paper.methods.engine import Plan, simulate
from almab.paper.methods.live import Live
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
        batch = simulate(case, AlmabDc(options), plan, Streams(3), range(3))
        for replicate in range(3):
            live, _ = Live(options, knows_prior=True).one(
                replace(case, goal="maximize"), plan, Streams(3), replicate
            )
            assert live.chosen[0].tolist() == batch.chosen[replicate].tolist()
            assert live.finished[0] == pytest.approx(batch.finished[replicate])


def test_async_and_sync_tie_with_equal_durations():
    runs = [
        simulate(cases.polymer(), almab_dc(), Plan(20, 4, sync), Streams(spread=0), range(50))
        for sync in (False, True)
    ]
    assert (runs[0].chosen == runs[1].chosen).all()
    assert (runs[0].finished == runs[1].finished).all()


@pytest.mark.parametrize(
    ("overhead", "synchronous", "ends"),
    [
        (0.1, False, [1.1, 1.2, 2.2, 2.3]),
        (0.1, True, [1.1, 1.2, 2.3, 2.4]),
        (2.0, False, [3, 5, 7, 9]),  # The coordinator is slower than the workers, so they queue for it.
    ],
)
def test_one_coordinator_sends_each_evaluation_in_turn(overhead, synchronous, ends):
    case, plan = cases.problem([0, 1], [0, 1], repeats=True), Plan(4, 2, synchronous, overhead)
    runs = simulate(case, baselines.random_choice, plan, Streams(spread=0), range(1))
    assert runs.finished[0] == pytest.approx(ends)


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


@pytest.mark.parametrize("method", [baselines.random_choice, baselines.space_filling, almab_dc("thompson")])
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


@pytest.mark.parametrize("believer", [True, False])
def test_the_choice_with_pending_points_is_gpys(believer):
    """With the believer, the shrink and the penalty as Algorithm 1 has them, or with none of the three."""
    case, doses = cases.dose_finding(), cases.DOSES[:, None]
    options = {"shrink": 0.3, "penalty": 0.7} if believer else {"shrink": 1, "believer": False}
    runs = simulate(case, almab_dc(regions=1, **options), Plan(16, 4), Streams(), range(3))
    for chosen, values, finished in zip(runs.chosen, runs.values, runs.finished, strict=True):
        done = finished[:15] <= np.sort(finished[:15])[-4]
        known, pending = chosen[:15][done], chosen[:15][~done]
        mean, variance = gpy_model("rbf", doses[known], values[:15][done], 1.5, 0.9, 0.18**2).predict_noiseless(
            doses
        )
        score = mean + np.sqrt(2 * variance)
        if believer:
            variance = gpy_model("rbf", doses[chosen[:15]], values[:15], 1.5, 0.9, 0.18**2).predict_noiseless(
                doses
            )[1]
            variance[pending] *= 0.3**2
            bonus = 0.7 * 0.9**0.5 * np.abs(doses - doses[pending].T).min(1, keepdims=True) / 8
            score = mean + np.sqrt(2 * variance) + bonus
        assert chosen[15] == score.argmax()


@pytest.mark.parametrize("reward", ["improvement", "rank", "acquisition"])
def test_a_reward_that_heeds_results_finds_the_good_region_and_the_papers_does_not(reward):
    x = np.linspace(0, 1, 40)
    case = cases.problem(x, 3 * x, 0.3, gp=GP("rbf", 0.05, 1.0, 0.3, 0.0), repeats=True)

    def share(method):
        return (simulate(case, method, Plan(40, 4), Streams(), range(100)).chosen[:, 8:] >= 30).mean()

    assert share(almab_dc(reward=reward, optimism=0.1)) > 0.4
    assert share(almab_dc()) < 0.27


@pytest.mark.parametrize("option", [{"shortlist": 0}, {"optimism": "a"}, {"refit_share": -1}, {"guided": "no"}])
def test_a_wrong_option_is_refused_by_name(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        almab_dc(**option)


def test_a_bandit_that_another_reward_overrules_is_pointed_out():
    with pytest.warns(Notice, match="bandit='random' is ignored"):
        almab_dc(bandit="random", reward="rank")


def test_with_the_papers_reward_the_extended_bandit_is_the_papers():
    both = almab_dc(), almab_dc(optimism=1 + 1e-12)
    first, second = (
        simulate(cases.polymer(), method, Plan(30, 4), Streams(), range(20)).chosen for method in both
    )
    assert (first == second).all()
