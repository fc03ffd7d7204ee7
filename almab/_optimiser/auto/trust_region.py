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

from almab._optimiser.auto.local_model import LocalModel
from almab._optimiser.auto.search import best_first
from almab._optimiser.model.guards import ROUNDING
from almab._optimiser.model.sizes import MOST_FITTED, MOST_SOLVED
from almab.core.acquisition import log_expected_improvement
from almab.core.standardisation import varies

# Numbers of runs for each factor: that shape the region, and that its model sees.
_SHAPING_RUNS = 5
_MODELLED_RUNS = 16

_RADIUS = 1.3  # of the region, on its own scale
# Runs that are closer together than this share of their distance from the best run count as one. It must be
# small, or the model would never see the result of a run that it put beside an earlier one, and would repeat it.
_CROWDED = 0.01

_DRAWS = 96  # in each round of the search
_STEPS = (1, 0.3, 0.1)  # the longest step of each round, as a share of the radius


class TrustRegion:
    """The region around the first of `points` (n, d), which lie in the unit cube.

    They come with the best first, but those that miss a limit come last, whatever their `merits` (n,).
    """

    def __init__(self, points: np.ndarray, merits: np.ndarray) -> None:
        dimensions = points.shape[1]
        self._centre = points[0]
        offsets = points - self._centre
        rows = np.append(0, np.flatnonzero(offsets.any(1)))[:MOST_SOLVED]  # Repeats of the best run have no shape.
        # Seen from a new best run, an old optimum is one point, however many runs went into it.
        distances = cdist(offsets[rows], offsets[rows])
        rows = rows[~np.tril(distances < _CROWDED * distances[:, :1], -1).any(1)]

        best = offsets[rows[1 : 1 + _SHAPING_RUNS * dimensions]]
        weights = np.log((len(best) + 1) / np.arange(1, len(best) + 1))  # by rank, as in CMA-ES
        variances, directions = np.linalg.eigh(best.T * weights @ best / weights.sum())
        lengths = np.sqrt(dimensions * np.maximum(variances, ROUNDING * variances[-1]))
        self._to_cube = (directions * lengths).T
        self._from_cube = directions / lengths

        local = offsets[rows] @ self._from_cube
        nearest = np.argsort((local**2).sum(1), kind="stable")[: min(_MODELLED_RUNS * dimensions, MOST_FITTED)]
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
        """Whether even a hopeful view of a `point` (1, d) falls short of the prediction at the centre."""
        if self._model is None:
            return False
        local = self._local(point)
        gain, sd = self._model.hopes(local[:0])(local)
        return bool(gain + sd < 0)

    def best_setting(
        self,
        allowed_near: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        pending: np.ndarray,
        rng: np.random.Generator,
        trust: float = 1.0,
    ) -> np.ndarray | None:
        """The setting of the region with most expected improvement, or None if it has none left.

        `allowed_near` turns points (S, d) of the unit cube into settings worth running, and their own points.
        `trust` multiplies the radius.
        """
        if self._model is None:
            return None
        radius = trust * _RADIUS
        pending = self._local(pending)
        hopes = self._model.hopes(pending[np.linalg.norm(pending, axis=1) < 2 * radius])
        proposed, along_valley = _leads(*self._model.slope_and_curvature())
        dimensions = len(self._centre)
        starts = np.zeros((1, dimensions))
        found = []
        for step in _STEPS:
            sizes = step * radius * 10 ** rng.uniform(-1, 0.3, (_DRAWS, 1)) / np.sqrt(dimensions)
            moves = sizes * rng.standard_normal((_DRAWS, dimensions))
            moves[::2] = moves[::2] @ along_valley
            proposed = np.vstack([proposed, np.resize(starts, moves.shape) + moves])
            proposed /= np.maximum(np.linalg.norm(proposed, axis=1, keepdims=True) / radius, 1)
            settings, points = allowed_near(self._centre + proposed @ self._to_cube)
            proposed = proposed[:0]

            # A point that was moved to keep a rule may have left a thin region far behind.
            local = self._local(points)
            is_inside = np.linalg.norm(local, axis=1) < 1.1 * radius
            if is_inside.any():
                local = local[is_inside]
                found.append((settings[is_inside], local, log_expected_improvement(*hopes(local))))
            if found:
                settings, local, scores = map(np.concatenate, zip(*found, strict=True))
                ranked = best_first(scores)
                starts = local[ranked[:4]]
        return settings[ranked[0]] if found else None

    def _local(self, points: np.ndarray) -> np.ndarray:
        return (points - self._centre) @ self._from_cube


def _leads(gradient: np.ndarray, hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where a random search should look, since it would seldom hit the floor of a narrow valley.

    The first result holds Newton's step and others that are more and more damped. The second (d, d) stretches
    random moves along the directions that curve least.
    """
    curvatures, directions = np.linalg.eigh(hessian)
    curvatures = np.abs(curvatures) + ROUNDING
    dampings = np.append(0, np.geomspace(0.01, 10, 7))[:, None] * np.linalg.norm(gradient)
    newton_steps = -(gradient @ directions / (curvatures + dampings)) @ directions.T
    variances = 1 / (curvatures + curvatures.mean() / 1000)
    return newton_steps, directions * np.sqrt(variances / variances.mean()) @ directions.T
