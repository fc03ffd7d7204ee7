"""The batched posterior, acquisitions and fits, against GPy, closed forms and brute force."""

import numpy as np
import pytest
from scipy import integrate, stats

from almab._optimiser.auto.acquisition import knowledge_gradient
from almab._optimiser.auto.mapping import plan_readings
from almab.core import acquisition
from almab.core.gpy import fit_with_gpy, gpy_model
from almab.core.kernels import KERNELS, Prior
from almab.core.posterior import Posterior
from almab.paper.methods import batched_fit

LENGTHS, VARIANCE, NOISE = np.array([0.3, 0.6]), 2.0, 0.05


def gpy_moments(kernel, x, y, at, **options):
    return gpy_model(kernel, x, y, LENGTHS, VARIANCE, NOISE).predict_noiseless(at, **options)


@pytest.fixture
def fitted():
    rng = np.random.default_rng(0)
    x, at = rng.random((9, 2)), rng.random((7, 2))
    y = np.sin(4 * x).sum(1)
    posterior = Posterior(Prior.shared("matern52", LENGTHS, VARIANCE, NOISE), x[None])
    posterior.observe(y[None])
    return posterior, x, y, at


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("watched", [False, True])
def test_rank_one_updates_with_pending_points_match_gpy(kernel, watched):
    rng = np.random.default_rng(1)
    x, y, at = rng.random((6, 12, 2)), rng.normal(size=(6, 12)), rng.random((1, 20, 2))
    pending = rng.random(y.shape) < 0.3
    posterior = Posterior(Prior.shared(kernel, LENGTHS, VARIANCE, NOISE), x[:, :3], 9, at if watched else None)
    for step in range(3, 12):
        posterior.add(x[:, step])
    posterior.observe(np.where(pending, np.nan, y), mean=None)
    belief = posterior.at(at)
    for r, done in enumerate(~pending):
        level = y[r, done].mean()
        mean = gpy_moments(kernel, x[r, done], y[r, done] - level, at[0])[0][:, 0] + level
        assert belief.mean[r] == pytest.approx(mean, abs=1e-6)
        assert posterior.mean_at(at)[r] == pytest.approx(mean, abs=1e-6)
        assert belief.variance[r] == pytest.approx(gpy_moments(kernel, x[r], y[r], at[0])[1][:, 0], abs=1e-6)


def test_thompson_draws_are_joint(fitted):
    _, x, y, at = fitted
    many = Posterior(Prior.shared("matern52", LENGTHS, VARIANCE, NOISE), np.tile(x, (20_000, 1, 1)))
    many.observe(np.tile(y, (20_000, 1)))
    draws = acquisition.joint_draw(many, many.at(at[None]), np.random.default_rng(0))
    mean, covariance = gpy_moments("matern52", x, y, at, full_cov=True)
    assert draws.mean(0) == pytest.approx(mean[:, 0], abs=0.03)
    assert np.cov(draws.T) == pytest.approx(covariance, abs=0.03)


def test_variance_reduction_matches_refitting(fitted):
    posterior, x, y, at = fitted
    belief = posterior.at(at[None])
    after = [gpy_moments("matern52", np.vstack([x, point]), np.append(y, 0), at)[1].mean() for point in at]
    assert acquisition.variance_reduction(posterior, belief, belief)[0] == pytest.approx(
        belief.variance.mean() - np.array(after), abs=1e-6
    )


def test_no_single_exchange_improves_a_planned_map(fitted):
    posterior, x, _, at = fitted

    def left(plan):
        return gpy_moments("matern52", np.vstack([x, at[plan]]), np.zeros(len(x) + 3), at)[1].mean()

    plan = plan_readings(posterior, at, at, 3, repeats=False)
    swaps = [[*plan[:slot], other, *plan[slot + 1 :]] for slot in range(3) for other in set(range(7)) - set(plan)]
    assert len(set(plan)) == 3
    assert left(plan) <= min(map(left, swaps)) + 1e-9


@pytest.mark.parametrize("gap", [-30.0, -3.0, -0.2, 0.0, 0.4, 12.0])
def test_log_expected_improvement_matches_its_integral(gap):
    scaled = integrate.quad(
        lambda t: t * np.exp(stats.norm.logpdf(t, gap, 1.5) - stats.norm.logpdf(min(gap, 0), 0, 1.5)), 0, 40
    )[0]
    value = acquisition.log_expected_improvement(np.array(gap), np.array(1.5))
    assert value == pytest.approx(np.log(scaled) + stats.norm.logpdf(min(gap, 0), 0, 1.5), abs=1e-5)


def test_knowledge_gradient_matches_refitting_on_imagined_readings(fitted):
    posterior, x, y, at = fitted
    mean, variance = (each[:, 0] for each in gpy_moments("matern52", x, y, at))
    best, z = mean.argmax(), stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    low, high = (
        gpy_moments("matern52", np.vstack([x, at[best]]), np.append(y, mean[best] + d), at)[0][:, 0]
        for d in (0, 1)
    )
    imagined = low + np.outer(z * np.sqrt(variance[best] + NOISE), high - low)
    assert knowledge_gradient(posterior, at)[0, best] == pytest.approx(
        imagined.max(1).mean() - mean.max(), abs=2e-3
    )


def test_batched_fit_reaches_the_likelihood_that_gpy_does():
    """A loss of 0.5 in log likelihood would be one standard error of a hyperparameter."""
    rng = np.random.default_rng(2)
    x = rng.random((8, 33, 2))
    y = np.sin(5 * x).sum(2) + np.geomspace(0.02, 0.5, 8)[:, None] * rng.normal(size=(8, 33))
    y = (y - y[:, :30].mean(1, keepdims=True)) / y[:, :30].std(1, keepdims=True)
    y[:, 30:] = np.nan
    prior, _ = batched_fit.fit(x, y, None)
    for r in range(8):
        data = "rbf", x[r, :30], y[r, :30]
        lengths, variance, noise = fit_with_gpy(*data, np.full(2, np.nan), None, None)
        ours = gpy_model(*data, prior.lengthscale[r].item(), prior.variance[r].item(), prior.noise[r].item())
        assert ours.log_likelihood() > gpy_model(*data, lengths[0], variance, noise).log_likelihood() - 0.25
