"""The search of a large factorial, against scoring every candidate in full."""

import itertools
import subprocess
import sys
from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest

from almab.core.candidate_selection import pick
from almab.core.kernels import Prior
from almab.core.options import Paper
from almab.core.posterior import Posterior
from almab.core.region_bandit import partition
from almab.paper import almab_dc, benchmark
from almab.paper.methods import batched_fit
from almab.paper.methods.compiled import compiled
from almab.paper.methods.engine import Plan, simulate
from almab.paper.methods.lattice_search import Lattice, LatticeSearch
from almab.paper.problems.datasets import PROJECT
from almab.paper.problems.measured import computational_cases
from almab.paper.problems.streams import Streams


def factorial(*levels, seed=0):
    """A benchmark whose factors are numbers where `levels` has a count, and options where it has letters."""
    rows = itertools.product(*(range(each) if isinstance(each, int) else each for each in levels))
    table = pd.DataFrame(rows).add_prefix("x")
    return benchmark(table.assign(value=np.random.default_rng(seed).normal(size=len(table)).cumsum()))


def random_posterior(case, rng, replicates, sent, lengthscale=None, noise=None):
    """Any length-scale and noise that a fit can give, with some of the points pending."""
    chosen = np.array([rng.permutation(case.truth.size)[:sent] for _ in range(replicates)])
    values = np.where(rng.random(chosen.shape) < 0.2, np.nan, case.truth[0][chosen])
    values[:, 0] = case.truth[0][chosen[:, 0]]
    variance = np.full((replicates, 1), case.truth.var())
    lengthscale = lengthscale or np.exp(rng.uniform(-3, 2, (replicates, 1, 1)))
    noise = noise or np.exp(rng.uniform(-10, 2, (replicates, 1)))
    prior = Prior("rbf", lengthscale * np.ones((replicates, 1, 1)), variance, noise * variance)
    posterior = Posterior(prior, case.setup.features[chosen])
    posterior.observe(values, None)
    return posterior, chosen


@pytest.mark.parametrize("levels", [(40,), (12, 17), ("abcd", "abc", "abcde", "ab"), (5, "abc", 2, 7, 3)], ids=str)
@pytest.mark.parametrize(("regions", "how"), [(1, "grid"), (4, "grid"), (3, "kmeans")])
@pytest.mark.parametrize("acquisition", ["ucb", "ei"])
def test_bounds_choose_what_scoring_every_candidate_does(levels, regions, how, acquisition):
    case, rng = factorial(*levels), np.random.default_rng(regions)
    region_of = partition(case.setup.features, regions, how)
    posterior, chosen = random_posterior(case, rng, replicates=60, sent=min(case.truth.size // 5, 25))
    region = rng.integers(regions, size=len(chosen))
    eligible = region_of == region[:, None]
    np.put_along_axis(eligible, chosen, False, axis=1)
    expected, _ = pick(Paper(acquisition), posterior, case.setup.features[None], eligible, rng, len(region_of))

    search = LatticeSearch(Lattice.of(case.setup), region_of)
    if acquisition == "ucb":
        found = search.upper_confidence_bound(posterior, chosen, region, beta=2.0)
    else:
        found = search.expected_improvement(posterior, chosen, region)
    assert found.tolist() == expected.tolist()


@pytest.mark.parametrize("name", ["C1", "C2", "C3"])
def test_whole_runs_on_the_tuning_problems_are_those_of_full_scoring(name, monkeypatch):
    case, budget = computational_cases()[name]
    searched = simulate(case, almab_dc(), Plan(budget, 4), Streams(), range(2))
    monkeypatch.setattr("almab.paper.methods.almab_dc._SMALL_FACTORIAL", case.truth.size)
    in_full = simulate(case, almab_dc(), Plan(budget, 4), Streams(), range(2))
    assert searched.chosen.tolist() == in_full.chosen.tolist()


@pytest.mark.parametrize("levels", [(4, "abc"), (2, 3, 2, 2)], ids=str)
def test_thompson_sampling_picks_each_candidate_as_often_as_draws_from_the_posterior_do(levels):
    case, rng, draws, block = factorial(*levels), np.random.default_rng(0), 5000, 10
    one, chosen = random_posterior(case, rng, 1, sent=5, lengthscale=0.9, noise=0.3)
    belief = one.at(case.setup.features[None])
    region_of = partition(case.setup.features, 2)
    samples = rng.multivariate_normal(belief.mean[0], one.covariance(belief, belief)[0], 20 * draws)
    samples[:, chosen[0]] = samples[:, region_of == 0] = -np.inf
    expected = np.bincount(samples.argmax(axis=1), minlength=len(region_of)) / len(samples)

    def copies(array):
        return np.repeat(array, block, axis=0)

    many = Posterior(Prior("rbf", *map(copies, astuple(one.prior)[1:4])), copies(one.sent))
    many.observe(copies(one.values), None)
    search = LatticeSearch(Lattice.of(case.setup), region_of)
    found = [search.thompson(many, copies(chosen), np.ones(block, int), rng) for _ in range(draws // block)]
    assert np.bincount(np.ravel(found), minlength=len(region_of)) / draws == pytest.approx(expected, abs=0.025)


def test_features_that_mix_factors_are_not_taken_for_a_lattice():
    case = factorial(30, 20)
    rotated = case.assuming(features=case.setup.features @ [[1, 1], [0, 1]])
    assert Lattice.of(rotated.setup) is None
    assert Lattice.of(case.assuming(features=case.setup.features * [1, 0.1]).setup) is not None
    for problem, method in [(rotated, almab_dc()), (case, almab_dc("ipv", shortlist=20))]:
        (chosen,) = simulate(problem, method, Plan(16, 2), Streams(), range(1)).chosen
        assert len(set(chosen)) == 16


@pytest.mark.parametrize("workers", [1, 3])
def test_hyperparameters_are_fitted_every_k_results(workers, monkeypatch):
    fitted_to, fit = [], batched_fit.fit

    def spy(points, values, start):
        fitted_to.append(np.isfinite(values).sum())
        return fit(points, values, start)

    monkeypatch.setattr(batched_fit, "fit", spy)
    simulate(factorial(30, 20), almab_dc(), Plan(50, workers), Streams(), range(1))
    assert set(np.diff(fitted_to)) == {workers}


def test_without_numba_the_runs_are_the_same():
    run = "simulate(factorial(30, 20), almab_dc(name), Plan(15, 2), Streams(), range(2)).chosen.tolist()"
    runs = f"[{run} for name in ('ucb', 'thompson')]"
    code = f"import sys; sys.modules['numba'] = None; exec(open({__file__!r}).read()); print({runs})"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=PROJECT)
    assert result.stdout.strip() == str(eval(runs)), result.stderr


def test_a_function_is_compiled_even_where_no_cache_can_be_kept():
    # Numba finds no folder for a function without a file, just as it finds none in a read-only install.
    namespace = {}
    exec("def double(x): return 2 * x", namespace)
    assert compiled(namespace["double"])(21) == 42
