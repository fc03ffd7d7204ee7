"""A long study's readings, condensed onto a few of their settings, so that cost grows only linearly.

This is the FITC approximation (Snelson and Ghahramani 2006), written as ordinary readings with
correlated errors, which `Posterior` takes as it takes any others.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from almab._surrogate.kernels import Prior

EXACT_UP_TO = 512
_CENTRES, _FLOOR, _PIECE = 384, 1e-7, 2048


def representatives(merit: np.ndarray, count: int) -> np.ndarray:
    """All rows, or the best quarter of `count` and an even spread of the rest."""
    if len(merit) <= count:
        return np.arange(len(merit))
    spread = np.linspace(0, len(merit) - 1, count * 3 // 4).astype(int)
    return np.union1d(np.argsort(-merit, kind="stable")[: count // 4], spread)


@dataclass(frozen=True)
class Condensed:
    """Readings y, less their prior mean, say what `weights @ y` at `centres` would, with these `errors`."""

    centres: np.ndarray  # (m, D)
    weights: np.ndarray  # (m, n)
    errors: np.ndarray  # (m, m)


def condense(prior: Prior, features: np.ndarray, errors: np.ndarray, merit: np.ndarray) -> Condensed:
    """`prior` has one member, and `errors` (n,) are variances beyond its noise."""
    centres, variance = features[_informative(prior, features, merit)], prior.variance.item()
    factor = np.linalg.cholesky(prior.covariance(centres, centres)[0] + _FLOOR * variance * np.eye(len(centres)))
    pieces = (features[start : start + _PIECE] for start in range(0, len(features), _PIECE))
    whitened = np.hstack([solve_triangular(factor, prior.covariance(centres, p)[0], lower=True) for p in pieces])
    unexplained = np.maximum(variance - np.einsum("mn,mn->n", whitened, whitened), _FLOOR * variance)
    weighted = whitened / (unexplained + prior.noise.item() + errors)
    strengths, directions = np.linalg.eigh(weighted @ whitened.T)
    mixed, strengths = factor @ directions, np.maximum(strengths, 1e-6)
    spread = (mixed / strengths) @ mixed.T + _FLOOR * variance * np.eye(len(centres))
    return Condensed(centres, (mixed / strengths) @ directions.T @ weighted, spread)


def _informative(prior: Prior, features: np.ndarray, merit: np.ndarray) -> np.ndarray:
    """Greedily, the settings least known from those taken: first among the best results, then among all."""
    best = np.argsort(-merit, kind="stable")[:_CENTRES]
    rows = np.append(best, np.setdiff1d(representatives(merit, 4 * _CENTRES), best))
    points, taken = features[rows], list[int]()
    unknown, columns = np.full(len(rows), prior.variance.item()), np.zeros((_CENTRES, len(rows)))
    covariance, floor = prior.covariance(points, points)[0], 10 * _FLOOR * prior.variance.item()
    for step in range(_CENTRES):
        local = step < _CENTRES // 3 and unknown[: len(best)].max() > floor
        pick = int(unknown[: len(best) if local else None].round(11).argmax())
        if unknown[pick] <= floor:
            break
        columns[step] = (covariance[pick] - columns[:step, pick] @ columns[:step]) / np.sqrt(unknown[pick])
        unknown -= columns[step] ** 2
        taken.append(pick)
    return rows[taken]
