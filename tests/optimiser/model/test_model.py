"""`auto`'s model against GPy, sampling and exact calculations."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from almab import GP, Real, Study
from almab._optimiser.model.hyperprior import Hyperprior
from almab._optimiser.model.marginal_likelihood import MarginalLikelihood, block_distances
from almab._optimiser.model.model import Model
from almab._optimiser.model.readings import Readings
from almab._optimiser.model.scaling import Scaling
from almab._optimiser.model.success import SuccessModel
from almab._optimiser.model.warps import WARPS, warp_for
from almab.core.gpy import gpy_model
from almab.core.kernels import KERNELS, Prior
from almab.core.posterior import Posterior

RNG = np.random.default_rng(0)
X = RNG.random((14, 2))
Y = np.sin(5 * X).sum(1) + RNG.normal(0, 0.2, 14)
LENGTHS, VARIANCE, NOISE = np.array([0.3, 0.5]), 1.7, 0.05
HYPERPRIOR = Hyperprior.of(np.zeros(2, bool), np.full(5, np.nan))


def value_and_gradient(likelihood, logs):
    solution = likelihood._solve(logs)
    return solution.log_likelihood, likelihood._gradient(solution)


def marginal_likelihood(kernel, fits_mean):
    return MarginalLikelihood(kernel, HYPERPRIOR, block_distances(X, np.arange(2)), Y, np.zeros(14), fits_mean)


def model(x, y, prior, prior_mean=0.0):
    return Model(prior, Scaling(1.0), Readings(np.arange(len(y)), x, y, 0 * y, 0 * y), prior_mean)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_likelihood_matches_gpy_and_its_own_gradient(kernel):
    logs, z = np.log([*LENGTHS, VARIANCE, NOISE, 1]), np.array([0.5, -1, -0.7, 1.2, -0.4, 0.3])
    theirs = gpy_model(kernel, X, Y, LENGTHS, VARIANCE, NOISE).log_likelihood() + 7 * np.log(2 * np.pi)
    assert value_and_gradient(marginal_likelihood(kernel, False), logs)[0] == pytest.approx(theirs, abs=1e-5)
    likelihood = partial(value_and_gradient, marginal_likelihood(kernel, True))
    assert likelihood(logs)[1] == pytest.approx(
        optimize.approx_fprime(logs, lambda at: likelihood(at)[0]), abs=1e-4
    )
    assert HYPERPRIOR.jacobian(z) == pytest.approx(optimize.approx_fprime(z, HYPERPRIOR.logs), abs=1e-5)


def test_samples_and_evidence_match_importance_sampling_from_the_prior():
    fitted, rng = marginal_likelihood("rbf", True), np.random.default_rng(1)
    draws = HYPERPRIOR.logs(rng.standard_normal((6000, 6)).clip(-3, 3))
    weights = np.exp([value_and_gradient(fitted, logs)[0] for logs in draws])
    mean = np.average(draws, 0, weights)
    sd = np.sqrt(np.average((draws - mean) ** 2, 0, weights))
    mode, log_evidence = fitted.mode(np.zeros(6), 60)
    ours = HYPERPRIOR.logs(fitted.samples(mode, 400, 40, rng))
    assert (np.abs(ours.mean(0) - mean) < 0.25 * sd).all()
    assert ours.std(0) == pytest.approx(sd, rel=0.25)
    assert log_evidence == pytest.approx(np.log(weights.mean()), abs=0.5)


def test_leave_one_out_matches_refitting():
    mean, variance = model(X, Y, Prior.shared("matern52", LENGTHS, VARIANCE, NOISE)).leave_one_out()
    expected = gpy_model("matern52", X[1:], Y[1:], LENGTHS, VARIANCE, NOISE).predict(X[:1])
    assert (mean[0], variance[0]) == pytest.approx(np.ravel(expected), abs=1e-6)


def replicated():
    """Readings with five settings in triplicate, their prior, and their covariance if twins share 60% of noise."""
    rows = np.append(np.arange(14), np.tile(np.arange(5), 2))
    x, y = X[rows], Y[rows] + np.random.default_rng(3).normal(0, 0.1, len(rows))
    prior = Prior.shared("matern52", LENGTHS, VARIANCE, NOISE)
    gram = prior.covariance(x, x)[0] + NOISE * (0.6 * (rows[:, None] == rows) + 0.4 * np.eye(len(rows)))
    return Readings(np.arange(len(y)), x, y, 0 * y, 0 * y), prior, gram


def test_the_likelihood_of_replicates_is_that_of_a_random_effect():
    readings, _, gram = replicated()
    distances = block_distances(readings.features, np.arange(2))
    likelihood = MarginalLikelihood(
        "matern52", HYPERPRIOR, distances, readings.values, readings.sd, False, readings.replicate_pairs()
    )
    likelihood = partial(value_and_gradient, likelihood)
    logs = np.log([*LENGTHS, VARIANCE, NOISE, 0.6 / 0.4])
    value, gradient = likelihood(logs)
    assert value - 12 * np.log(2 * np.pi) == pytest.approx(
        stats.multivariate_normal(cov=gram).logpdf(readings.values)
    )
    assert gradient == pytest.approx(optimize.approx_fprime(logs, lambda at: likelihood(at)[0]), abs=1e-4)


def test_a_whole_setting_is_left_out_and_the_rest_count_as_a_random_effect_says():
    readings, prior, gram = replicated()
    mean, variance = Model(prior, Scaling(1.0), readings, setting_share=0.6).leave_one_out()
    for row in (0, 9, 16):
        others = (readings.features != readings.features[row]).any(1)
        weights = np.linalg.solve(gram[np.ix_(others, others)], gram[others, row])
        assert mean[row] == pytest.approx(weights @ readings.values[others])
        assert variance[row] == pytest.approx(gram[row, row] - weights @ gram[others, row])


@pytest.mark.parametrize("name", WARPS)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_warp_rises_and_has_its_inverse_and_its_slope(name, sign):
    merits = np.sort(sign * np.geomspace(0.1, 500, 15))
    warp = warp_for(name, merits)
    wider = np.sort(sign * np.geomspace(0.01, 5000, 40))
    assert (np.diff(warp.forward(wider)) > 0).all()
    assert warp.inverse(warp.forward(wider)) == pytest.approx(wider)
    inner = merits[1:-1]
    slope = (warp.forward(inner + 1e-5) - warp.forward(inner - 1e-5)) / 2e-5
    assert np.exp(warp.log_slope(inner)) == pytest.approx(slope, rel=1e-3)


def test_the_chance_of_success_matches_rejection_sampling():
    rng, prior = np.random.default_rng(4), Prior.shared("matern52", 1.0, 1.0, 0.01)
    x, at = np.array([[0.1, 0.2, 0.45, 0.45, 0.6, 0.9]]).T, np.array([[0, 0.4, 0.53, 0.7]]).T
    worked = np.array([1.0, 1, 1, 1, 0, 0])
    both = np.vstack([x, at])
    draws = rng.multivariate_normal(np.zeros(10), prior.covariance(both, both)[0] + 0.01 * np.eye(10), 300_000) > 0
    expected = draws[(draws[:, :6] == worked).all(1), 6:].mean(0)
    classifier = SuccessModel(prior, Readings(np.arange(6), x, worked, 0 * worked, 0 * worked))
    assert np.exp(classifier.log_chance(at)) == pytest.approx(expected, abs=0.03)
    assert classifier.predict(at)[0] == pytest.approx(expected, abs=0.03)


def test_believing_pending_points_matches_sending_them_from_the_start():
    prior, pending, at = (
        Prior.shared("matern52", LENGTHS, VARIANCE, NOISE),
        RNG.random((3, 2)),
        RNG.random((1, 9, 2)),
    )
    whole = Posterior(prior, np.vstack([X, pending])[None])
    whole.observe(np.append(Y, [np.nan] * 3)[None])
    assert np.array(model(X, Y, prior).posterior.believing(pending).moments(at)) == pytest.approx(
        np.array(whole.moments(at))
    )


@pytest.mark.parametrize(
    ("warp", "possible", "tolerance"),
    [("logarithm", (-np.inf, np.inf), 0.03), ("saturating", (-np.inf, np.inf), 0.04), ("none", (-10, -3), 0.06)],
)
def test_warped_and_bounded_predictions_match_sampling(warp, possible, tolerance):
    values = -np.exp(np.linspace(0, 4, 12))
    scaling = Scaling.of(values, 1.0, GP(), warp, possible)
    assert scaling.inverse(scaling.forward(values)) == pytest.approx(values.clip(*possible))
    sample = scaling.inverse(np.random.default_rng(0).normal(0.3, 0.4, 200_000))
    found = np.ravel(scaling.back(np.array([0.3]), np.array([0.16])))
    assert found == pytest.approx([sample.mean(), sample.std()], rel=tolerance)


@pytest.mark.parametrize("prior_mean", [0.0, None])
def test_the_sparse_gp_of_a_long_study_matches_the_exact_one(prior_mean):
    rng = np.random.default_rng(2)
    x, at, prior = rng.random((1500, 3)), rng.random((200, 3)), Prior.shared("rbf", 0.35, 1.0, 0.09)
    y = 0.5 + np.sin(4 * x).sum(1) + rng.normal(0, 0.3, 1500)
    exact = Posterior(prior, x[None])
    totals = exact.inverse_factor[0].T @ exact.inverse_factor[0].sum(1)
    exact.observe(y[None], 0.0 if prior_mean == 0 else totals @ y / totals.sum())
    (mean,), (variance,) = exact.moments(at[None])
    sparse = model(x, y, prior, prior_mean)
    assert sparse.posterior.n < 450
    assert sparse.moments(at)[0] == pytest.approx(mean, abs=0.03)
    assert sparse.moments(at)[1] == pytest.approx(variance, rel=0.1)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_study_goes_on_beyond_the_exact_size(method, optimise):
    def bowl(params):
        return -((params["x"] - 0.3) ** 2) - (params["y"] - 0.7) ** 2

    study = Study({"x": Real(0, 1), "y": Real(0, 1)}, method=method, workers=1)
    for params in pd.DataFrame(np.random.default_rng(0).random((700, 2)), columns=["x", "y"]).to_dict("records"):
        study.add(params, bowl(params))
    optimise(study, bowl, 3)
    assert bowl(study.recommend().params) > -3e-4
    assert study.suspects().empty
