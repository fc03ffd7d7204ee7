"""The Gaussian-process posterior (the paper's equations 2 and 3), with Kriging Believer (equation 12).

Kriging Believer treats a pending point as if it had returned its predicted mean. That amounts to conditioning
the variance on every point sent out, and the mean on the finished ones only, and we do exactly so.

Every array has a leading axis of replicates, so the same code runs one live study or 2,000 simulated ones.

R  replicates
n  points sent out, whether finished or pending
S  points asked about
D  features of a point

With W the inverse of the Cholesky factor of K + noise, and the points in the order sent out:

whitened     V = W k(sent, asked)         (R, n, S)
innovations  e = W (y - prior mean)       (R, 1, n)
mean         prior mean + e V             (R, S)
covariance   k(asked, asked) - V'V        (R, S, S)
"""

import copy
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtri

from almab.core.kernels import Prior

_CHUNK_POINTS = 2048  # points handled at once, which bounds the memory that V takes
_LEAST_BELIEVED_NOISE = 1e-9  # times the signal variance; above the rounding errors of a posterior covariance


@dataclass(frozen=True)
class Belief:
    """The posterior of the noise-free response at S points."""

    points: np.ndarray  # (R or 1, S, D)
    mean: np.ndarray  # (R, S)
    variance: np.ndarray  # (R, S)
    whitened: np.ndarray  # (R, n, S)


class Posterior:
    """A Gaussian process conditioned on the points sent out. All are pending until `observe` gives their values.

    Parameters
    ----------
    sent
        The points sent out so far, (R, n, D).
    spare
        How many more points `add` will be given.
    watched
        Points (1, S, D) that will be asked about after every `add`. Their belief is updated, not computed anew.
    errors
        The covariance (n, n) of the readings' errors, beyond the prior's noise.
    """

    def __init__(
        self,
        prior: Prior,
        sent: np.ndarray,
        spare: int = 0,
        watched: np.ndarray | None = None,
        errors: np.ndarray | float = 0.0,
    ) -> None:
        replicates, n, features = sent.shape
        capacity = n + spare
        self.prior = prior
        self.n = n
        self._sent = np.zeros((replicates, capacity, features))
        self._sent[:, :n] = sent
        self._inverse_factor = np.zeros((replicates, capacity, capacity))
        if n:
            replicates_agree = prior.count == 1 and (sent == sent[0]).all()
            distinct = sent[:1] if replicates_agree else sent
            gram = prior.covariance(distinct, distinct) + prior.noise[..., None] * np.eye(n) + errors
            self._inverse_factor[:, :n, :n] = inverse_cholesky(gram)
        self.observe(np.full((replicates, n), np.nan))

        self._watched = None
        if watched is not None:
            belief = self.at(watched)
            self._watched = watched
            self._watched_variance = belief.variance
            self._watched_whitened = np.empty((replicates, capacity, watched.shape[1]))
            self._watched_whitened[:, :n] = belief.whitened

    @property
    def sent(self) -> np.ndarray:
        """(R, n, D)."""
        return self._sent[:, : self.n]

    @property
    def inverse_factor(self) -> np.ndarray:
        """W, (R, n, n)."""
        return self._inverse_factor[:, : self.n, : self.n]

    def observe(self, values: np.ndarray, mean: float | np.ndarray | None = 0.0) -> None:
        """Set the results: `values` (R, n) is NaN where a point is pending. This is Algorithm 1's UpdateGP.

        `mean` is the prior mean. If it is None, the mean of the results so far is used.
        """
        self.values = values
        self.pending = np.isnan(values)
        finished = ~self.pending
        known = np.where(finished, values, 0)
        if mean is None:
            self.prior_mean = known.sum(1, keepdims=True) / np.maximum(finished.sum(1, keepdims=True), 1)
        else:
            self.prior_mean = np.full((len(values), 1), mean)

        residuals = np.where(finished, known - self.prior_mean, 0)
        innovations = self.inverse_factor @ residuals[..., None]
        finished_out_of_order = (self.pending[:, :-1] & finished[:, 1:]).any()
        if finished_out_of_order:
            innovations -= self._part_due_to_pending(innovations)
        else:
            innovations[self.pending] = 0  # a point that returns its prediction brings no news
        self.innovations = innovations.swapaxes(1, 2)

    def _part_due_to_pending(self, innovations: np.ndarray) -> np.ndarray:
        """The projection of `innovations` (R, n, 1) on the columns of W that belong to pending points.

        The believed values are those that make the innovations smallest, so believing them removes this part.
        """
        positions, is_pending = self.pending_positions()
        replicate = np.arange(len(positions))[:, None]
        columns = self.inverse_factor[replicate, :, positions] * is_pending[..., None]
        padding = ~is_pending[..., None] * np.eye(positions.shape[1])  # keeps the system below regular
        normal_matrix = columns @ columns.swapaxes(1, 2) + padding
        return columns.swapaxes(1, 2) @ np.linalg.solve(normal_matrix, columns @ innovations)

    def pending_positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions (R, m) of pending points in `sent`, and a mask (R, m) that is False for padding.

        m is the most that any replicate has pending; the rows of the others are padded.
        """
        most_pending = self.pending.sum(1).max()
        positions = np.argsort(~self.pending, axis=1, kind="stable")[:, :most_pending]
        return positions, np.take_along_axis(self.pending, positions, 1)

    def at(self, points: np.ndarray) -> Belief:
        """The posterior at `points` (R or 1, S, D)."""
        if points is self._watched:
            whitened = self._watched_whitened[:, : self.n]
            variance = self._watched_variance
        else:
            whitened = self.inverse_factor @ self.prior.covariance(self.sent, points)
            explained = np.einsum("rns,rns->rs", whitened, whitened)
            variance = np.maximum(self.prior.variance - explained, 0)
        mean = self.prior_mean + (self.innovations @ whitened)[:, 0]
        return Belief(points, mean, variance, whitened)

    def mean_at(self, points: np.ndarray) -> np.ndarray:
        """The mean (R, S) alone. Its cost per point is linear in n, where that of the variance is quadratic."""
        weights = self.innovations @ self.inverse_factor
        return self.prior_mean + (weights @ self.prior.covariance(self.sent, points))[:, 0]

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance, (R, S) each, at any number of points in bounded memory."""
        means, variances = [], []
        for chunk in chunks(points):
            belief = self.at(chunk)
            means.append(belief.mean)
            variances.append(belief.variance)
        return np.hstack(means), np.hstack(variances)

    def covariance(self, a: Belief, b: Belief) -> np.ndarray:
        """The posterior covariance between the points of two beliefs, (R, S of a, S of b)."""
        return self.prior.covariance(a.points, b.points) - a.whitened.swapaxes(1, 2) @ b.whitened

    def add(self, point: np.ndarray) -> None:
        """Send out one more point (R, D) in each replicate, by adding a row to W. Call `observe` afterwards."""
        n = self.n
        point = point[:, None]
        # The new row of the Cholesky factor, and its diagonal entry.
        row = (self.inverse_factor @ self.prior.covariance(self.sent, point)).swapaxes(1, 2)
        pivot = np.sqrt(np.maximum(self.prior.variance - (row**2).sum(2), 0) + self.prior.noise)
        self._inverse_factor[:, n, :n] = (row @ self.inverse_factor)[:, 0] / -pivot
        self._inverse_factor[:, n, n] = 1 / pivot[:, 0]
        self._sent[:, n] = point[:, 0]
        if self._watched is not None:
            if self.prior.count == 1:  # one large product is far quicker than R small ones
                cross = self.prior.covariance(point.swapaxes(0, 1), self._watched)[0]
            else:
                cross = self.prior.covariance(point, self._watched)[:, 0]
            whitened_row = (cross - (row @ self._watched_whitened[:, :n])[:, 0]) / pivot
            self._watched_whitened[:, n] = whitened_row
            self._watched_variance = np.maximum(self._watched_variance - whitened_row**2, 0)
        self.n += 1

    def believing(
        self, pending: np.ndarray, values: np.ndarray | None = None, noise_free: bool = False
    ) -> "Posterior":
        """A copy in which every replicate has also sent out the `pending` points (m, D).

        They are believed to return `values` (m,), or by default their predicted means. If they are believed
        to be `noise_free`, no variance is left at them.
        """
        if not len(pending):
            return self
        replicates = len(self.values)
        n, m = self.n, len(pending)
        belief = self.at(pending[None])
        noise = _LEAST_BELIEVED_NOISE * self.prior.variance
        if not noise_free:
            noise = np.maximum(self.prior.noise, noise)

        # W gains m rows. Its new diagonal block whitens the posterior covariance of the pending points.
        block = inverse_cholesky(self.covariance(belief, belief) + noise[..., None] * np.eye(m))
        inverse_factor = np.zeros((replicates, n + m, n + m))
        inverse_factor[:, :n, :n] = self.inverse_factor
        inverse_factor[:, n:, n:] = block
        inverse_factor[:, n:, :n] = -block @ (belief.whitened.swapaxes(1, 2) @ self.inverse_factor)
        innovations = np.zeros((replicates, m, 1))
        if values is not None:
            innovations = block @ (values - belief.mean)[..., None]

        believer: Posterior = copy.copy(self)
        believer.n = n + m
        believer._sent = np.concatenate([self.sent, np.tile(pending, (replicates, 1, 1))], axis=1)
        believer._inverse_factor = inverse_factor
        believer._watched = None
        believer.values = np.hstack([self.values, np.full((replicates, m), np.nan)])
        believer.pending = np.isnan(believer.values)
        believer.innovations = np.concatenate([self.innovations, innovations.swapaxes(1, 2)], axis=2)
        return believer


def chunks(points: np.ndarray, size: int = _CHUNK_POINTS) -> list[np.ndarray]:
    """`points` (..., S, D) in runs of at most `size` points."""
    count = points.shape[-2]
    if count <= size:
        return [points]  # the same object, by which `Posterior.at` knows its watched points
    return [points[..., start : start + size, :] for start in range(0, count, size)]


def inverse_cholesky(matrices: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor of each of `matrices` (R, n, n)."""
    try:
        factors = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        # Where points crowd together, rounding can take an eigenvalue below zero. That much is added as noise.
        eigenvalues = np.linalg.eigvalsh(matrices)
        size = matrices.shape[1]
        rounding = np.maximum(-eigenvalues[:, :1], size * np.finfo(float).eps * eigenvalues[:, -1:])
        factors = np.linalg.cholesky(matrices + 2 * rounding[..., None] * np.eye(size))
    return np.array([dtrtri(factor, lower=1)[0] for factor in factors])
