"""The mixed model of groups, against one Gaussian process whose kernel has every term written out."""

import numpy as np
import pytest

from almab._optimiser.model.forecasts import fit_forecasts, normal_scores
from almab._optimiser.model.groups import Groups
from almab._optimiser.model.model import Model
from almab._optimiser.model.readings import Readings
from almab._optimiser.model.scaling import Scaling
from almab.core.kernels import Prior


def readings_of(rng, count, labels=None):
    features = rng.random((count, 2))
    zeros = np.zeros(count)
    values = np.sin(4 * features[:, 0]) + features[:, 1] + rng.normal(0, 0.1, count)
    return Readings(np.arange(count), features, values, zeros, zeros, labels=labels)


@pytest.mark.parametrize("seed", range(3))
def test_predictions_and_effects_are_those_of_the_whole_covariance(seed):
    rng = np.random.default_rng(seed)
    earlier = [readings_of(rng, 20), readings_of(rng, 30)]
    campaigns = {str(number): (each, normal_scores(each)) for number, each in enumerate(earlier)}
    forecasts = fit_forecasts(campaigns, np.arange(2), np.zeros(2, bool))
    days = np.repeat(np.arange(3), 4)
    own = readings_of(rng, 12, days.astype(str)[:, None])
    prior = Prior.shared("rbf", 0.4, 0.5, 0.05)
    model = Model(prior, Scaling(1.0), own, groups=Groups(forecasts, (2.0,)))
    asked = rng.random((5, 2))
    assert model.effects.total_weight == 1

    points = np.vstack([own.features, asked])
    columns = np.column_stack([forecast.at(points) for forecast in forecasts])
    weights_covariance = 0.5 * (np.eye(2) - 0.5) + 0.04
    response = prior.covariance(points, points)[0] + columns @ weights_covariance @ columns.T
    shifts_with_readings = 2.0 * ((np.arange(3)[:, None] == days) - 1 / 3)
    gram = response[:12, :12] + shifts_with_readings[days] + 0.05 * np.eye(12)
    prior_mean = columns.mean(1)
    alpha = np.linalg.solve(gram, own.values - prior_mean[:12])

    mean, variance = model.moments(asked)
    assert mean == pytest.approx(prior_mean[12:] + response[12:, :12] @ alpha, abs=1e-5)
    explained = response[12:, :12] @ np.linalg.solve(gram, response[:12, 12:])
    assert variance == pytest.approx((response[12:, 12:] - explained).diagonal(), abs=1e-5)

    # A pending run lowers the doubt about the weights too, as a reading there would.
    with_pending = np.block([[gram, response[:12, 12:13]], [response[12:13, :12], response[12:13, 12:13] + 0.05]])
    explained = response[13:, :13] @ np.linalg.solve(with_pending, response[:13, 13:])
    belief = model.posterior.believing(asked[:1]).at(asked[None, 1:])
    assert belief.variance[0] == pytest.approx((response[13:, 13:] - explained).diagonal(), abs=1e-5)
    assert model.effects.mean[2:] == pytest.approx(shifts_with_readings @ alpha, abs=1e-5)


def test_a_small_campaign_s_forecast_is_its_exact_posterior_mean():
    readings = readings_of(np.random.default_rng(0), 25)
    scores = normal_scores(readings)
    (forecast,) = fit_forecasts({"a": (readings, scores)}, np.arange(2), np.zeros(2, bool))
    signal = forecast.prior.covariance(readings.features, readings.features)[0]
    exact = signal @ np.linalg.solve(signal + forecast.prior.noise.item() * np.eye(25), scores)
    assert forecast.at(readings.features) == pytest.approx(exact, abs=1e-3)
