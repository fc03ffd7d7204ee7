"""A trust region around the best run, with a local model of its own. TuRBO and LABCAT are its published relatives.

One Gaussian process of the whole space cannot follow a narrow valley, nor tell apart results that differ by a
millionth of their range. The region is an ellipsoid with the shape and size of the best runs' scatter about the
very best, so it turns along a valley, grows on a slope and shrinks at an optimum. It keeps no state.

Within the region everything is rescaled: the best run is the origin, and the other good runs are about 1 from it.

n  runs
d  numeric factors
S  settings that are scored
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from almab._optimiser.auto.search import best_first
from almab._optimiser.penalties import typical_shortfall
from almab.core.acquisition import first_best
from almab.core.kernels import correlation
from almab.core.posterior import inverse_cholesky
from almab.core.standardisation import varies

# Numbers of runs for each factor: that shape the region, and that its model sees.
_SHAPING_RUNS = 4
_MODELLED_RUNS = 12

_RADIUS = 2.0  # of the region, on its own scale
_OPTIMISM = 1.5  # standard deviations in the confidence bound
_CROWDED = 0.1  # of their distance from the best run; runs closer together than this count as one
_CONSIDERED_RUNS = 512  # the best ones; the cost of finding those that are crowded is quadratic in them
_THINNEST = 1e-5  # the ratio of the region's axes, for a direction in which the best runs do not differ

# The local model is a quadratic plus an RBF kernel. The marginal likelihood chooses among these length-scales,
# and these variances of the quadratic and of the noise as multiples of the kernel's.
_LENGTHS = (0.5, 1.5, 5.0)
_QUADRATIC_AND_NOISE = ((1, 1e-9), (1e2, 1e-9), (1e6, 1e-6), (1, 1e-2), (1, 1))
# It also chooses whether to model the logarithm of the shortfall plus one of these shares of the typical one.
# That draws in the walls of a valley that are steeper than a quadratic's.
_OFFSETS = (1.0, 0.1)
_ROUNDING = 1e-12  # of a variance
_PENALTY = 1e3  # times the typical shortfall; a worse result counts as this
_NOISY = 0.2  # of the spread of the nearest results; a noise sd above this could decide which run is best

_DRAWS = 64  # in each round of the search
_STEPS = (1, 0.2, 0.05)  # the longest step of each round, as a share of the radius


class LocalModel:
    """A Gaussian process of the `shortfalls` (n,) from the best result, at `points` (n, d) about the origin."""

    def __init__(self, points: np.ndarray, shortfalls: np.ndarray) -> None:
        self._points = points
        self._extent = np.sqrt((points**2).sum(1).mean())
        typical = typical_shortfall(-shortfalls)
        plain = np.minimum(shortfalls, _PENALTY * typical) / typical
        logarithms = np.log(plain[:, None] + _OFFSETS)
        warped = np.column_stack([plain, logarithms])
        warped -= warped.mean(0)
        log_slopes = np.append(0, -logarithms.sum(0))

        most_evidence = -np.inf
        for length in _LENGTHS:
            rough, smooth = self._kernel_parts(points, points, length)
            for quadratic, noise in _QUADRATIC_AND_NOISE:
                whitener = _whitener(rough + quadratic * smooth, noise)
                innovations = whitener @ warped
                variances = (innovations**2).mean(0)
                evidence = np.log(whitener.diagonal()).sum() - len(points) / 2 * np.log(variances) + log_slopes
                warp = first_best(evidence)
                if evidence[warp] > most_evidence:
                    most_evidence = evidence[warp]
                    self._length, self._quadratic, self._noise = length, quadratic, noise
                    self._weights = innovations[:, warp] @ whitener
                    self._variance = variances[warp]
                    self._spread = warped[:, warp].var()

    @property
    def sees_noise(self) -> bool:
        """Whether the results are noisy at this scale, or else too rough for the model."""
        return bool(self._noise * self._variance > _NOISY**2 * self._spread)

    def _kernel_parts(self, a: np.ndarray, b: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
        """The RBF kernel and the quadratic one."""
        rough = correlation("rbf", cdist(a, b, "sqeuclidean") / (length * self._extent) ** 2)
        return rough, (1 + a @ b.T / self._extent**2) ** 2

    def _kernel(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        rough, smooth = self._kernel_parts(a, b, self._length)
        return rough + self._quadratic * smooth

    def mean(self, points: np.ndarray) -> np.ndarray:
        """The predicted shortfall (S,), on the modelled scale."""
        return self._weights @ self._kernel(self._points, points)

    def confidence_bound(self, pending: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A score of points (S, d), larger for the more hopeful. The `pending` ones are believed already."""
        sent = np.vstack([self._points, pending])
        whitener = _whitener(self._kernel(sent, sent), self._noise)

        def score(points: np.ndarray) -> np.ndarray:
            cross = self._kernel(sent, points)
            prior = 1 + self._quadratic * (1 + (points**2).sum(1) / self._extent**2) ** 2
            variance = self._variance * (prior - ((whitener @ cross) ** 2).sum(0)).clip(0)
            return _OPTIMISM * np.sqrt(variance) - self._weights @ cross[: len(self._points)]

        return score

    def newton_steps(self, count: int) -> np.ndarray:
        """Steps (count, d) down the mean: Newton's, and others that are more and more damped."""
        dimensions = self._points.shape[1]
        nudge = self._extent / 100
        nudges = nudge * np.eye(dimensions)
        here = self.mean(np.zeros((1, dimensions)))
        ahead = self.mean(nudges)
        in_pairs = self.mean((nudges[:, None] + nudges).reshape(-1, dimensions)).reshape(dimensions, -1)
        gradient = (ahead - self.mean(-nudges)) / (2 * nudge)
        curvatures, directions = np.linalg.eigh((in_pairs - ahead[:, None] - ahead + here) / nudge**2)
        dampings = np.append(0, np.geomspace(0.01, 10, count - 1))[:, None] * np.linalg.norm(gradient)
        return -(gradient @ directions / (np.abs(curvatures) + dampings + _ROUNDING)) @ directions.T


def _whitener(gram: np.ndarray, noise: float) -> np.ndarray:
    """The inverse of the Cholesky factor of the readings' covariance."""
    return inverse_cholesky((gram + np.diag(noise + _ROUNDING * gram.diagonal()))[None])[0]


class TrustRegion:
    """The region around the first of `points` (n, d), which lie in the unit cube.

    They come with the best first, but those that miss a limit come last, whatever their `merits` (n,).
    """

    def __init__(self, points: np.ndarray, merits: np.ndarray) -> None:
        dimensions = points.shape[1]
        self._centre = points[0]
        offsets = points[:_CONSIDERED_RUNS] - self._centre
        # Seen from a new best run, an old optimum is one point, however many runs went into it.
        distances = cdist(offsets, offsets)
        is_crowded = np.tril(distances < _CROWDED * distances[:, :1], -1).any(1)
        rows = np.flatnonzero(~is_crowded)

        best = offsets[rows[1 : 1 + _SHAPING_RUNS * dimensions]]
        weights = np.log((len(best) + 1) / np.arange(1, len(best) + 1))  # by rank, as in CMA-ES
        variances, directions = np.linalg.eigh(best.T * weights @ best / weights.sum())
        lengths = np.sqrt(dimensions * np.maximum(variances, _THINNEST**2 * variances[-1]))
        self._to_cube = (directions * lengths).T
        self._from_cube = directions / lengths

        local = offsets[rows] @ self._from_cube
        nearest = np.argsort((local**2).sum(1), kind="stable")[: _MODELLED_RUNS * dimensions]
        self._nearest = local[nearest]
        self._merits = merits[rows[nearest]]

    @cached_property
    def _model(self) -> LocalModel | None:
        """It is None if the nearest results are all equal."""
        return LocalModel(self._nearest, self._merits.max() - self._merits) if varies(self._merits) else None

    @property
    def sees_noise(self) -> bool:
        """Whether noise, or else roughness, could decide which of the nearest runs is best."""
        return self._model is not None and self._model.sees_noise

    def rules_out(self, point: np.ndarray) -> bool:
        """Whether even the confidence bound at a `point` (1, d) falls short of the prediction at the centre."""
        if self._model is None:
            return False
        local = self._local(point)
        return bool(self._model.confidence_bound(local[:0])(local) < -self._model.mean(0 * local))

    def best_setting(
        self,
        allowed_near: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        pending: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray | None:
        """The most hopeful setting of the region, or None if it has none left.

        `allowed_near` turns points (S, d) of the unit cube into settings worth running, and their own points.
        """
        if self._model is None:
            return None
        pending = self._local(pending)
        score = self._model.confidence_bound(pending[np.linalg.norm(pending, axis=1) < 2 * _RADIUS])
        dimensions = len(self._centre)
        starts = np.zeros((1, dimensions))
        proposed = self._model.newton_steps(_DRAWS // 8)
        found = []
        for step in _STEPS:
            sizes = step * _RADIUS * 10 ** rng.uniform(-1, 0.3, (_DRAWS, 1)) / np.sqrt(dimensions)
            drawn = np.resize(starts, (_DRAWS, dimensions)) + sizes * rng.standard_normal((_DRAWS, dimensions))
            proposed = np.vstack([proposed, drawn])
            proposed /= np.maximum(np.linalg.norm(proposed, axis=1, keepdims=True) / _RADIUS, 1)
            settings, points = allowed_near(self._centre + proposed @ self._to_cube)
            proposed = proposed[:0]
            if len(settings):
                found.append((settings, self._local(points), score(self._local(points))))
                settings, local, scores = map(np.concatenate, zip(*found, strict=True))
                ranked = best_first(scores)
                starts = local[ranked[:4]]
        return settings[ranked[0]] if found else None

    def _local(self, points: np.ndarray) -> np.ndarray:
        return (points - self._centre) @ self._from_cube
