"""What the two methods share. A policy maps the trials so far to the next setting.

It keeps no state. Whatever it must remember goes into the note stored with each trial, so a
reopened study continues exactly as the first would have.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from almab._errors import Exhausted
from almab._policy.acquisition import first_best
from almab._policy.region_bandit import partition
from almab._space.space import Space, among
from almab._surrogate.kernels import squared_distances
from almab._surrogate.model import GP, Model, Scaling, fixed_lengths

Note = dict[str, Any]
_REFERENCE_POINTS = 512


@dataclass(frozen=True)
class History:
    """Settings as codes, by state, and every trial's note in the order asked."""

    done: np.ndarray
    values: np.ndarray
    pending: np.ndarray
    failed: np.ndarray
    notes: list[Note]

    @property
    def tried(self) -> np.ndarray:
        return np.vstack([self.done, self.pending, self.failed])

    def latest(self, key: str) -> Any:
        return next((note[key] for note in reversed(self.notes) if key in note), None)


class Policy(ABC):
    def __init__(self, space: Space, goal: str, gp: GP, workers: int, seed: int, repeats: bool) -> None:
        self.space, self.goal, self.gp = space, goal, gp
        self.workers, self.seed, self.repeats = workers, seed, repeats
        self.sign = -1.0 if goal == "minimize" else 1.0
        self.region_count, self.partition_rule = workers, "grid"
        self.lengths = fixed_lengths(gp, space)
        self.all_fixed = gp.variance is not None and gp.noise_sd is not None and not np.isnan(self.lengths).any()

    def prepare(self) -> None:
        """Do any slow set-up now, before workers are waiting."""
        self._sobol(0)

    @abstractmethod
    def model(self, history: History) -> Model:
        """The surrogate for predictions, fitted to every result."""

    @abstractmethod
    def _suggest(
        self, history: History, rng: np.random.Generator, remaining: int | None
    ) -> tuple[np.ndarray, Note]: ...

    def recommend(self, history: History, model: Model) -> np.ndarray:
        """The allowed setting with the best posterior mean."""
        pool = self._recommendable(history)
        return pool[first_best(model.posterior().moments(self.features(pool)[None])[0][0])]

    def suggest(self, history: History, remaining: int | None = None) -> tuple[np.ndarray, Note]:
        """`remaining` counts the runs still to be chosen, this one included, if that is known."""
        rng = np.random.default_rng([self.seed, len(history.notes)])
        started = len(history.done) >= 2 and len(history.done) + len(history.pending) >= self.initial_runs
        # With nothing to fit, a few given results are start enough; a map needs none at all.
        if started or (self.all_fixed and (len(history.done) or self.goal == "map")):
            return self._suggest(history, rng, remaining)
        return self._spread(history), {}

    @property
    def initial_runs(self) -> int:
        factors = len(self.space.names)
        return min(2 * factors + 2, max(10, factors + 2))

    def features(self, codes: np.ndarray) -> np.ndarray:
        return self.space.candidate_features if codes is self.space.candidates else self.space.features(codes)

    def eligible(self, pool: np.ndarray, history: History) -> np.ndarray:
        """Never a setting that failed, and with repeats off never one that was tried."""
        eligible = ~among(pool, history.failed if self.repeats else history.tried)
        if not eligible.any():
            why = "has failed" if self.repeats else "has been tried, and repeats are turned off"
            raise Exhausted(f"No candidates are left: every allowed setting {why}.")
        return eligible

    def leaders(self, history: History) -> np.ndarray:
        return history.done[np.argsort(-self.sign * history.values, kind="stable")[:5]]

    def given_scales(self, scaling: Scaling) -> tuple[float | None, float | None]:
        """The user's variance and noise variance on the modelled scale, where given."""
        variance = None if self.gp.variance is None else 1.0
        return variance, None if self.gp.noise_sd is None else round((self.gp.noise_sd / scaling.scale) ** 2, 12)

    def _sobol(self, power: int) -> np.ndarray:
        from scipy.stats import qmc  # slow to import

        return self.space.draw(qmc.Sobol(len(self.space.names), seed=self.seed).random_base2(power))

    @cached_property
    def cover(self) -> np.ndarray:
        """Allowed settings that stand for the whole space: the candidates, or a Sobol sequence."""
        if self.space.candidates is not None:
            return self.space.candidates
        codes = self._sobol(11)
        codes = codes[self.space.allowed(codes)]
        return (
            codes if len(codes) >= 256 else np.vstack([codes, self.space.pool(np.random.default_rng(0), 20_000)])
        )

    @cached_property
    def labels(self) -> np.ndarray:
        """The region of each setting in `cover`."""
        return partition(self.features(self.cover), self.region_count, self.partition_rule)

    def regions_of(self, codes: np.ndarray) -> np.ndarray:
        """That of the nearest setting in `cover`."""
        return self.labels[self._cover_tree.query(self.features(codes))[1]]

    @cached_property
    def _cover_tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.features(self.cover))

    @cached_property
    def reference(self) -> np.ndarray:
        """Features over which the variance of a map is averaged."""
        codes = self.cover
        if self.space.candidates is not None and len(codes) > _REFERENCE_POINTS:
            codes = np.random.default_rng(self.seed).permutation(codes)
        return self.space.features(codes[:_REFERENCE_POINTS])

    def _spread(self, history: History) -> np.ndarray:
        """The next point of the initial design: a Sobol point, or the untried candidate nearest to one."""
        pool, count = self.cover, len(history.notes)
        fresh = ~among(pool, history.tried)
        eligible = fresh if fresh.any() else self.eligible(pool, history)
        if self.space.candidates is None:
            # By count, not by what is untried: a run that was set slightly otherwise has still had its turn.
            return pool[(np.roll(eligible, -count).argmax() + count) % len(pool)]
        target = self.space.features(self._sobol(count.bit_length())[[count]])
        return pool[first_best(np.where(eligible, -squared_distances(target, self.features(pool))[0], -np.inf))]

    def _recommendable(self, history: History) -> np.ndarray:
        pool = self.space.pool(np.random.default_rng(self.seed), 2048, self.leaders(history))
        if self.space.candidates is None:
            visited = self.space.moved(history.done, self.space.unit(history.done))  # back within the bounds
            pool = np.vstack([visited[self.space.allowed(visited)], pool])
        doubtful = among(pool, history.failed) & ~among(pool, history.done)
        return pool[~doubtful] if doubtful.any() and not doubtful.all() else pool
