"""The Gaussian-process posterior, with a leading replicate axis. A live study has R = 1.

R  replicates     n  points sent out, finished or pending     S  points asked about     D  features
W  (R, n, n)  inverse of the Cholesky factor of K + noise, in the order sent out
V  (R, n, S)  W k(sent, asked), so that posterior covariance = k - V'V

Kriging Believer comes out exactly: the variance is conditioned on every point sent out, and the
mean on the finished ones, which is what believing the mean at the pending ones amounts to.
"""

import copy
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtri

from almab._surrogate.kernels import Prior


@dataclass(frozen=True)
class Belief:
    """The noise-free response at some points."""

    points: np.ndarray  # (R or 1, S, D)
    mean: np.ndarray  # (R, S)
    variance: np.ndarray  # (R, S)
    whitened: np.ndarray  # V


class Posterior:
    """`spare` is room for `add`. The belief at `watched` (1, S, D) is kept up by rank-one steps.

    `errors` (n, n) is the covariance of the readings' errors, beyond the prior's noise.
    """

    def __init__(
        self,
        prior: Prior,
        sent: np.ndarray,
        spare: int = 0,
        watched: np.ndarray | None = None,
        errors: np.ndarray | float = 0.0,
    ) -> None:
        replicates, self.n, features = sent.shape
        size = self.n + spare
        self.prior = prior
        self._sent = np.zeros((replicates, size, features))
        self._sent[:, : self.n] = sent
        self._inverse = np.zeros((replicates, size, size))
        if self.n:
            alike = sent[:1] if len(prior.noise) == 1 and (sent == sent[0]).all() else sent
            gram = prior.covariance(alike, alike) + prior.noise[..., None] * np.eye(self.n) + errors
            self._inverse[:, : self.n, : self.n] = [
                dtrtri(factor, lower=1)[0] for factor in np.linalg.cholesky(gram)
            ]
        self.observe(np.full((replicates, self.n), np.nan))
        self._watched = None
        if watched is not None:
            start = self.at(watched)
            self._watched, self._watched_variance = watched, start.variance
            self._watched_rows = np.empty((replicates, size, watched.shape[1]))
            self._watched_rows[:, : self.n] = start.whitened

    @property
    def sent(self) -> np.ndarray:
        return self._sent[:, : self.n]

    @property
    def inverse_factor(self) -> np.ndarray:
        return self._inverse[:, : self.n, : self.n]

    def add(self, point: np.ndarray) -> None:
        """Send out one more point (R, D) per replicate. Call `observe` before asking for a mean."""
        n, point = self.n, point[:, None]
        row = (self.inverse_factor @ self.prior.covariance(self.sent, point)).swapaxes(1, 2)
        pivot = np.sqrt(np.maximum(self.prior.variance - (row**2).sum(2), 0) + self.prior.noise)
        self._inverse[:, n, :n] = (row @ self.inverse_factor)[:, 0] / -pivot
        self._inverse[:, n, n] = 1 / pivot[:, 0]
        self._sent[:, n] = point[:, 0]
        if self._watched is not None:
            if len(self.prior.noise) == 1:  # one large product is far quicker than R small ones
                cross = self.prior.covariance(point.swapaxes(0, 1), self._watched)[0]
            else:
                cross = self.prior.covariance(point, self._watched)[:, 0]
            self._watched_rows[:, n] = fresh = (cross - (row @ self._watched_rows[:, :n])[:, 0]) / pivot
            self._watched_variance = np.maximum(self._watched_variance - fresh**2, 0)
        self.n += 1

    def believing(self, pending: np.ndarray, exactly: bool = False, alike: bool = False) -> "Posterior":
        """A copy with the `pending` (m, D) points sent out too, the same for every replicate.

        Believed `exactly`, a point is taken to be read without noise, so that nothing is left to gain there.
        With `alike`, all replicates believe the mean of their means, and not each its own.
        """
        if not len(pending):
            return self
        other, n, m = copy.copy(self), self.n, len(pending)
        belief = self.at(pending[None])
        noise = np.maximum(self.prior.noise * (not exactly), 1e-9 * self.prior.variance)  # above rounding errors
        factor = np.linalg.cholesky(self.covariance(belief, belief) + noise[..., None] * np.eye(m))
        corner = np.array([dtrtri(each, lower=1)[0] for each in factor])
        inverse = np.zeros((len(corner), n + m, n + m))
        inverse[:, :n, :n], inverse[:, n:, n:] = self.inverse_factor, corner
        inverse[:, n:, :n] = -corner @ (belief.whitened.swapaxes(1, 2) @ self.inverse_factor)
        sent = np.concatenate([self.sent, np.broadcast_to(pending, (len(corner), *pending.shape))], axis=1)
        vars(other).update(n=n + m, _sent=sent, _inverse=inverse, _watched=None)
        other.values = np.hstack([self.values, np.full((len(corner), m), np.nan)])
        other.pending = np.isnan(other.values)
        surprises = corner @ (alike * (belief.mean.mean(0) - belief.mean))[..., None]
        other.innovations = np.concatenate([self.innovations, surprises.swapaxes(1, 2)], axis=2)
        return other

    def observe(self, values: np.ndarray, mean: float | np.ndarray | None = 0.0) -> None:
        """`values` (R, n) is NaN where pending. A prior mean of None is the mean of the values so far."""
        self.values, self.pending = values, np.isnan(values)
        known = np.where(self.pending, 0, values)
        if mean is None:
            self.prior_mean = known.sum(1, keepdims=True) / np.maximum((~self.pending).sum(1, keepdims=True), 1)
        else:
            self.prior_mean = np.full((len(values), 1), mean)
        innovations = self.inverse_factor @ np.where(self.pending, 0, known - self.prior_mean)[..., None]
        if (self.pending[:, :-1] & ~self.pending[:, 1:]).any():
            # The believed values are those that make the innovations smallest: project their columns out.
            order = np.argsort(~self.pending, axis=1, kind="stable")[:, : self.pending.sum(1).max()]
            rows = np.arange(len(values))[:, None]
            real = self.pending[rows, order][..., None]
            columns = self.inverse_factor[rows, :, order] * real
            normal = columns @ columns.swapaxes(1, 2) + ~real * np.eye(order.shape[1])
            innovations -= columns.swapaxes(1, 2) @ np.linalg.solve(normal, columns @ innovations)
        else:
            innovations[self.pending] = 0
        self.innovations = innovations.swapaxes(1, 2)  # (R, 1, n)

    def at(self, points: np.ndarray) -> Belief:
        if points is self._watched:
            whitened, variance = self._watched_rows[:, : self.n], self._watched_variance
        else:
            whitened = self.inverse_factor @ self.prior.covariance(self.sent, points)
            variance = np.maximum(self.prior.variance - np.einsum("rns,rns->rs", whitened, whitened), 0)
        return Belief(points, self.prior_mean + (self.innovations @ whitened)[:, 0], variance, whitened)

    def mean_at(self, points: np.ndarray) -> np.ndarray:
        """Linear in n per point, where the variance is quadratic."""
        weights = self.innovations @ self.inverse_factor
        return self.prior_mean + (weights @ self.prior.covariance(self.sent, points))[:, 0]

    def covariance(self, a: Belief, b: Belief) -> np.ndarray:
        return self.prior.covariance(a.points, b.points) - a.whitened.swapaxes(1, 2) @ b.whitened

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance at any number of points, in bounded memory."""
        parts = [(belief.mean, belief.variance) for belief in map(self.at, pieces(points))]
        return np.hstack([mean for mean, _ in parts]), np.hstack([variance for _, variance in parts])


def pieces(points: np.ndarray, size: int = 2048) -> list[np.ndarray]:
    if points.shape[1] <= size:
        return [points]
    return [points[:, start : start + size] for start in range(0, points.shape[1], size)]
