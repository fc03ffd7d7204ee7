"""What each earlier campaign forecasts of a response: the posterior mean of a Gaussian process of its own.

A campaign's results become normal scores first, so that neither its units nor a few wild values matter. All
campaigns share one set of hyperparameters, because each alone has too few results to settle them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from almab._optimiser.model.guards import NUGGET
from almab._optimiser.model.hyperprior import Hyperprior
from almab._optimiser.model.marginal_likelihood import MarginalLikelihood, block_distances
from almab._optimiser.model.readings import Readings
from almab._optimiser.model.sizes import INDUCING_POINTS, MOST_FITTED, MOST_STEPS
from almab._optimiser.model.sparse import best_and_spread_rows
from almab.core.kernels import Prior
from almab.core.posterior import chunks

_KERNEL = "matern52"  # scores are rougher than the results that they come from
_ALL_INDUCING_POINTS = 1024  # of all campaigns together; the cost of a forecast is linear in them
_LEAST_NOISE = 1e-3  # a variance; scores are never exact, since they depend on which other settings were tried


@dataclass(frozen=True)
class Forecast:
    """One campaign's prediction of its scores."""

    name: str
    readings: Readings  # in the campaign's own units
    prior: Prior
    inducing_points: np.ndarray  # (m, D)
    weights: np.ndarray  # (m,)
    level: float  # the mean score
    is_varied: np.ndarray  # (D,) which features belong to a factor that the campaign varied
    ceiling: float = np.inf  # the most that it may promise

    def at(self, features: np.ndarray) -> np.ndarray:
        """The forecast (S,) at `features` (S, D). A factor that the campaign never varied makes no difference."""
        parts = chunks(np.where(self.is_varied, features, self.inducing_points[0]))
        departures = [self.weights @ self.prior.covariance(self.inducing_points, part)[0] for part in parts]
        return np.minimum(self.level + np.hstack(departures), self.ceiling)


def normal_scores(readings: Readings) -> np.ndarray:
    """The values' ranks, as quantiles of the standard normal. A bound gets the middle rank of those beyond it."""
    ordered = np.sort(readings.values)
    below = np.where(readings.censoring < 0, 0, np.searchsorted(ordered, readings.values, side="left"))
    up_to = np.where(readings.censoring > 0, len(ordered), np.searchsorted(ordered, readings.values, side="right"))
    scores = ndtri((below + up_to) / (2 * len(ordered)))
    return (scores - scores.mean()) / (scores.std() or 1)


def fit_forecasts(
    campaigns: Mapping[str, tuple[Readings, np.ndarray]], block_of_feature: np.ndarray, is_option_block: np.ndarray
) -> tuple[Forecast, ...]:
    """A forecast for each campaign, given its readings and their scores (n,). The rest is as for `Hyperprior`."""
    if not campaigns:
        return ()
    scored = [replace(readings, values=scores - scores.mean()) for readings, scores in campaigns.values()]
    prior = _shared_prior(scored, block_of_feature, is_option_block)
    inducing_count = min(_ALL_INDUCING_POINTS // len(campaigns), INDUCING_POINTS)

    forecasts = []
    for name, (readings, scores) in campaigns.items():
        # The subset of regressors, which is exact if every reading is an inducing point.
        inducing = readings.features[best_and_spread_rows(scores, inducing_count)]
        cross = prior.covariance(inducing, readings.features)[0]
        normal_matrix = cross @ cross.T + prior.noise.item() * prior.covariance(inducing, inducing)[0]
        weights = np.linalg.solve(normal_matrix + NUGGET * np.eye(len(inducing)), cross @ (scores - scores.mean()))
        is_varied = np.isin(block_of_feature, block_of_feature[np.ptp(readings.features, axis=0) > 0])
        forecasts.append(Forecast(name, readings, prior, inducing, weights, scores.mean(), is_varied))
    return tuple(forecasts)


def _shared_prior(scored: list[Readings], block_of_feature: np.ndarray, is_option_block: np.ndarray) -> Prior:
    """Fit one Gaussian process to all campaigns, with the campaign as a further Choice."""
    most_rows = MOST_FITTED // len(scored)
    subsets = [each[np.linspace(0, len(each) - 1, min(len(each), most_rows)).astype(int)] for each in scored]
    features = np.vstack([subset.features for subset in subsets])
    scores = np.hstack([subset.values for subset in subsets])
    campaign = np.repeat(np.arange(len(subsets)), [len(subset) for subset in subsets])
    distances = np.vstack([block_distances(features, block_of_feature), (campaign[:, None] != campaign).ravel()])

    hyperprior = Hyperprior.of(np.append(is_option_block, True), fixed=np.full(len(distances) + 3, np.nan))
    likelihood = MarginalLikelihood(_KERNEL, hyperprior, distances, scores, np.zeros(len(scores)), fits_mean=False)
    mode, _ = likelihood.mode(hyperprior.mode, MOST_STEPS)
    *lengths, variance, noise, _ = np.exp(hyperprior.logs(mode))
    return Prior.shared(_KERNEL, np.array(lengths)[block_of_feature], variance, max(noise, _LEAST_NOISE))
