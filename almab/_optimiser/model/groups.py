"""Results that come in groups: earlier campaigns, and blocks such as days or plates.

Each group adds one term to the model, a known column times an unknown coefficient:

    reading = Gaussian process + Σ weight × campaign's forecast + Σ shift × (1 if in that block) + noise

The coefficients have a normal prior, so this is a linear mixed model. The campaigns' terms are part of the
response, and the blocks' are not. The priors and their numbers are our own.

G  earlier campaigns
P  coefficients: those of the campaigns, and then one for each label of each blocking factor
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from almab._optimiser.model.forecasts import Forecast
from almab._optimiser.model.guards import NUGGET
from almab._optimiser.model.readings import Readings
from almab._optimiser.model.sizes import MOST_SOLVED
from almab.core.kernels import Prior
from almab.core.posterior import Belief, Posterior

# Together, the campaigns are like this study, unrelated to it, or its opposite. Their weights sum to about this.
_TOTAL_WEIGHTS = np.array([1.0, 0.0, -1.0])
_CHANCES_OF_TOTALS = np.array([0.8, 0.1, 0.1])
_TOTAL_VARIANCE = 0.16  # about each of those
_VARIANCE_EITHER_WAY = _TOTAL_VARIANCE + _CHANCES_OF_TOTALS @ _TOTAL_WEIGHTS**2  # about a total of zero
_OWN_VARIANCE = 1.0  # of a weight's departure from their average, times the number of campaigns

_MOST_LABELS = 300  # of a blocking factor, because the cost is cubic in them; the rarest count as typical
_VAGUE_VARIANCE = 100.0  # of a constant mean that is to be estimated
_DRAWS = 400  # of the response, which give a correlation's interval to within about 0.03


@dataclass(frozen=True)
class Effects:
    """The posterior of the coefficients."""

    mean: np.ndarray  # (P,)
    covariance: np.ndarray  # (P, P)
    total_weight: float  # the most probable of `_TOTAL_WEIGHTS`, which is taken as the prior mean


@dataclass(frozen=True)
class Groups:
    """The groups of one response. It is false if there are none."""

    forecasts: tuple[Forecast, ...] = ()
    shift_variances: tuple[float, ...] = ()  # of each blocking factor's shifts, on the modelled scale
    are_surely_alike: bool = False  # whether the campaigns' weights sum to about 1, whatever the readings say

    def __bool__(self) -> bool:
        return bool(self.forecasts or self.shift_variances)

    def forecasts_at(self, features: np.ndarray) -> np.ndarray:
        """The campaigns' columns (S, G) at `features` (S, D)."""
        columns = [forecast.at(features) for forecast in self.forecasts]
        return np.reshape(columns, (len(columns), len(features))).T

    def _weights_covariance(self, total_variance: float) -> np.ndarray:
        """The prior covariance (G, G) of the campaigns' weights."""
        count = len(self.forecasts) or 1
        return _OWN_VARIANCE / count * _summing_to_zero(len(self.forecasts)) + total_variance / count**2

    def with_trend(self, prior: Prior, effects: Effects, is_settled: bool) -> "PriorWithTrend":
        """The `prior` plus the campaigns' terms. If the weights are settled, they are taken as estimated."""
        count = len(self.forecasts)
        if is_settled:
            return PriorWithTrend.of(prior, self, effects.mean[:count], np.zeros((count, count)))
        weights = np.full(count, effects.total_weight / count)
        return PriorWithTrend.of(prior, self, weights, self._weights_covariance(_TOTAL_VARIANCE))

    def labels(self, readings: Readings) -> list[np.ndarray]:
        """The labels of each blocking factor that have a coefficient, in the order in which they first came."""
        labels = []
        for column in self._label_columns(readings):
            _, first_rows, counts = np.unique(column, return_index=True, return_counts=True)
            commonest = np.argsort(-counts, kind="stable")[:_MOST_LABELS]
            labels.append(column[np.sort(first_rows[commonest])])
        return labels

    def _label_columns(self, readings: Readings) -> list[np.ndarray]:
        return list(readings.labels.T) if self.shift_variances and readings.labels is not None else []

    def terms(self, readings: Readings, total_variance: float = _TOTAL_VARIANCE) -> tuple[np.ndarray, np.ndarray]:
        """The columns (n, P), and the prior covariance (P, P) of their coefficients."""
        columns = [self.forecasts_at(readings.features)]
        covariances = [self._weights_covariance(total_variance)]
        for factor, labels in enumerate(self.labels(readings)):
            columns.append(self._label_columns(readings)[factor][:, None] == labels)
            # The shifts sum to zero, so the typical block is the average of those that were seen.
            covariances.append(self.shift_variances[factor] * _summing_to_zero(len(labels)))
        return np.hstack(columns), block_diag(*covariances)

    def covariance(self, readings: Readings) -> np.ndarray:
        """What the groups add to the readings' covariance, (n, n), if the campaigns may point either way."""
        columns, covariance = self.terms(readings, _VARIANCE_EITHER_WAY)
        return columns @ covariance @ columns.T

    @property
    def blocks_alone(self) -> "Groups":
        return replace(self, forecasts=())

    def spread_of_shifts(self, readings: Readings) -> float:
        """The variance that the shifts are expected to add to these readings."""
        columns, covariance = self.blocks_alone.terms(readings)
        centred = columns - columns.mean(0)
        return float(np.vdot(centred @ covariance, centred) / len(readings))

    def most_shift_variance(self, factor: int, scaled: Readings) -> float:
        """A ceiling for one blocking factor's variance, as a multiple of the variance of the readings.

        If a factor changes only between blocks, as a plate's temperature does, shifts could explain its whole
        effect away. So they get only what a parabola in each such factor leaves of the blocks' means.
        """
        labels = self._label_columns(scaled)[factor]
        _, first_rows, block = np.unique(labels, return_index=True, return_inverse=True)
        of_blocks = scaled.features[first_rows]
        is_shared = (scaled.features == of_blocks[block]).all(0) & (np.ptp(of_blocks, axis=0) > 0)
        if not is_shared.any():
            return np.inf
        means = np.bincount(block, scaled.values) / np.bincount(block)
        terms = np.column_stack([np.ones(len(means)), of_blocks[:, is_shared], of_blocks[:, is_shared] ** 2])
        coefficients, _, rank, _ = np.linalg.lstsq(terms, means)
        between = ((means - terms @ coefficients) ** 2).sum() / max(len(means) - rank, 1)
        return between / (np.var(scaled.values) + NUGGET)

    def effects(self, prior: Prior, scaled: Readings, prior_mean: float | None) -> Effects:
        """The coefficients, given readings on the modelled scale and a `prior` with one set of hyperparameters."""
        columns, covariance = self.terms(scaled)
        columns = np.column_stack([columns, np.ones(len(scaled))])
        covariance = block_diag(covariance, _VAGUE_VARIANCE if prior_mean is None else 0.0)

        # Generalised least squares, with the Gaussian process as correlated noise.
        information = np.zeros_like(covariance)
        score = np.zeros(len(covariance))
        # Many readings are taken in parts, as if those were independent.
        part_count = len(scaled) // MOST_SOLVED + 1
        for part in range(part_count):
            rows = np.arange(part, len(scaled), part_count)
            noise = prior.noise.item() + NUGGET * prior.variance.item() + scaled.sd[rows] ** 2
            gram = prior.covariance(scaled.features[rows], scaled.features[rows])[0] + np.diag(noise)
            weighted = np.linalg.solve(gram, columns[rows]).T
            information += weighted @ columns[rows]
            score += weighted @ (scaled.values[rows] - (prior_mean or 0.0))
        covariance = np.linalg.solve(np.eye(len(covariance)) + covariance @ information, covariance)

        # Each total weight gives a prior mean for the coefficients. The most probable one is taken.
        is_campaign = np.arange(len(covariance)) < len(self.forecasts)
        means = np.outer(_TOTAL_WEIGHTS, is_campaign / max(len(self.forecasts), 1))
        unexplained = score - means @ information
        updates = unexplained @ covariance
        log_evidence = (means * (score + unexplained) + updates * unexplained).sum(1) / 2
        likeliest = 0 if self.are_surely_alike else np.argmax(log_evidence + np.log(_CHANCES_OF_TOTALS))
        mean = means[likeliest] + updates[likeliest]
        return Effects(mean[:-1], covariance[:-1, :-1], _TOTAL_WEIGHTS[likeliest])

    def likeness(self, prior: Prior, scaled: Readings, points: np.ndarray) -> np.ndarray:
        """Posterior draws (draws, G) of each forecast's correlation with the response, over `points` (S, D).

        Here the campaigns are not presumed to be alike, so only the study's own readings can show that they are.
        """
        scaled = scaled[np.arange(len(scaled))[-MOST_SOLVED:]]
        no_weights = np.zeros(len(self.forecasts))
        impartial = PriorWithTrend.of(prior, self, no_weights, self._weights_covariance(_VARIANCE_EITHER_WAY))
        errors = np.diag(scaled.sd**2 + NUGGET) + self.blocks_alone.covariance(scaled) + _VAGUE_VARIANCE
        posterior = PosteriorWithTrend(impartial, scaled.features[None], errors=errors)
        posterior.observe(scaled.values[None])

        belief = posterior.at(points[None])
        variances, directions = np.linalg.eigh(posterior.covariance(belief, belief)[0])
        root = (directions * np.sqrt(variances.clip(0))) @ directions.T
        draws = belief.mean + np.random.default_rng(0).standard_normal((_DRAWS, len(points))) @ root
        return _standardised(draws.T).T @ _standardised(self.forecasts_at(points)) / len(points)


NO_GROUPS = Groups()


@dataclass(frozen=True)
class PriorWithTrend(Prior):
    """A Gaussian process plus the campaigns' terms, whose weights are normal.

    The doubt about the weights is part of the kernel. So where campaigns disagree the response is uncertain, and
    a batch tries the advice of several, because a pending run settles what it tests.
    """

    groups: Groups
    weights: np.ndarray  # (G,)
    weights_covariance: np.ndarray  # (G, G)

    @classmethod
    def of(cls, prior: Prior, groups: Groups, weights: np.ndarray, covariance: np.ndarray) -> "PriorWithTrend":
        return cls(prior.kernel, prior.lengthscale, prior.variance, prior.noise, groups, weights, covariance)

    def covariance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Here `a` and `b` are (R or 1, points, D), and all R samples must share the points."""
        of_trend = self.groups.forecasts_at(a[0]) @ self.weights_covariance @ self.groups.forecasts_at(b[0]).T
        return super().covariance(a, b) + of_trend

    def trend(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean (S,) and the variance (S,) of the campaigns' terms at `features` (S, D)."""
        columns = self.groups.forecasts_at(features)
        return columns @ self.weights, (columns @ self.weights_covariance * columns).sum(1)


class PosteriorWithTrend(Posterior):
    """It observes the values less the mean of the trend, and adds that back to its predictions."""

    prior: PriorWithTrend

    def at(self, points: np.ndarray) -> Belief:
        belief = super().at(points)
        mean, variance = self.prior.trend(points[0])
        left = self.prior.variance + variance - (belief.whitened**2).sum(1)
        return replace(belief, mean=belief.mean + mean, variance=left.clip(0))

    def mean_at(self, points: np.ndarray) -> np.ndarray:
        mean, _ = self.prior.trend(points[0])
        return super().mean_at(points) + mean


def _summing_to_zero(count: int) -> np.ndarray:
    """The covariance of `count` standard normal numbers, less their mean."""
    return np.eye(count) - 1 / max(count, 1)


def _standardised(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(0)) / (columns.std(0) + NUGGET)
