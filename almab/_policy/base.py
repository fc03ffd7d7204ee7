"""What the two methods share. A policy maps the trials so far to the next setting.

It keeps no state. Whatever it must remember goes into the note stored with each trial, so a
reopened study continues exactly as the first would have.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from almab._errors import Exhausted
from almab._policy.history import History, Note
from almab._policy.region_bandit import partition
from almab._policy.spreading import next_spread
from almab._space.domain import Domain
from almab._space.responses import Response
from almab._space.space import Space, among
from almab._surrogate.model import Model
from almab._surrogate.options import GP, fixed_lengths, leaves_nothing_to_fit

_REFERENCE_POINTS = 512


@dataclass(frozen=True)
class Request:
    """`remaining` counts the runs still to be chosen, if known. The last `batch` pending ones must not recur."""

    domain: Domain
    remaining: int | None = None
    batch: int = 0


class Policy(ABC):
    def __init__(
        self, space: Space, responses: Sequence[Response], gp: GP, workers: int, seed: int, repeats: bool
    ) -> None:
        self.space, self.responses, self.gp = space, list(responses), gp
        self.workers, self.seed, self.repeats = workers, seed, repeats
        self.goal, self.sign = responses[0].goal, responses[0].sign
        self.region_count, self.partition_rule = workers, "grid"
        self.lengths = fixed_lengths(gp, space)
        self.all_fixed = leaves_nothing_to_fit(gp, self.lengths)
        if len(responses) > 1 and (gp.variance, gp.noise_sd, gp.mean) != (None, None, None):
            raise ValueError(
                "A GP's variance, noise_sd and mean are in one response's units, and there are several."
            )

    def prepare(self) -> None:
        """Do any slow set-up now, before workers are waiting."""
        self.domain.sobol(0)

    @abstractmethod
    def models(self, history: History) -> list[Model | None]:
        """For predictions: one for each response, or None if it has no result yet."""

    @abstractmethod
    def recommend(
        self, history: History, models: Sequence[Model | None], domain: Domain, weights: np.ndarray
    ) -> np.ndarray:
        """The setting to use. `weights` has one for each response."""

    @abstractmethod
    def shared_values(
        self, history: History, request: Request, names: Sequence[str], count: int
    ) -> dict[str, Any]:
        """The values of the factors `names` that suit a plate of `count` runs as a whole."""

    @abstractmethod
    def _suggest(
        self, history: History, request: Request, rng: np.random.Generator
    ) -> tuple[np.ndarray, Note]: ...

    def suggest(self, history: History, request: Request) -> tuple[np.ndarray, Note]:
        if self.has_started(history):
            return self._suggest(history, request, np.random.default_rng([self.seed, len(history.notes)]))
        return self.spread(history, request), {}

    def has_started(self, history: History) -> bool:
        # With nothing to fit, a few given results are start enough; a map needs none at all.
        if self.all_fixed and (len(history.done) or self.goal == "map"):
            return True
        return len(history.done) >= 2 and len(history.done) + len(history.pending) >= self.initial_runs

    @property
    def initial_runs(self) -> int:
        factors = len(self.space.names)
        return min(2 * factors + 2, max(10, factors + 2))

    def spread(self, history: History, request: Request) -> np.ndarray:
        pool = request.domain.cover
        fresh = ~among(pool, history.tried)
        return next_spread(
            request.domain, history, fresh if fresh.any() else self.eligible(pool, history, request)
        )

    def barred(self, history: History, request: Request) -> np.ndarray:
        """Settings that failed or are in this batch, and with repeats off all that were tried."""
        return (
            np.vstack([history.failed, history.pending[len(history.pending) - request.batch :]])
            if self.repeats
            else history.tried
        )

    def eligible(self, pool: np.ndarray, history: History, request: Request) -> np.ndarray:
        eligible = ~among(pool, self.barred(history, request))
        if not eligible.any():
            why = (
                "has failed" + " or is in this batch" * bool(request.batch)
                if self.repeats
                else "has been tried, and repeats are turned off"
            )
            raise Exhausted(f"No candidates are left: every allowed setting {why}.")
        return eligible

    def leaders(self, history: History) -> np.ndarray:
        return history.done[np.argsort(-self.responses[0].merit(history.values[:, 0]), kind="stable")[:5]]

    def recommendable(self, history: History, domain: Domain, size: int = 2048) -> np.ndarray:
        pool = domain.pool(np.random.default_rng(self.seed), size, self.leaders(history))
        if domain.candidates is None:
            pool = np.vstack([domain.nearest(history.done[-size:]), domain.nearest(self.leaders(history)), pool])
        doubtful = among(pool, history.failed[~among(history.failed, history.done)])
        return pool[~doubtful] if doubtful.any() and not doubtful.all() else pool

    @cached_property
    def domain(self) -> Domain:
        """With nothing fixed."""
        return Domain(self.space, seed=self.seed)

    @property
    def cover(self) -> np.ndarray:
        return self.domain.cover

    @cached_property
    def labels(self) -> np.ndarray:
        """The region of each setting in `cover`."""
        return partition(self.space.features(self.cover), self.region_count, self.partition_rule)

    def regions_of(self, codes: np.ndarray) -> np.ndarray:
        """That of the nearest setting in `cover`."""
        return self.labels[self._cover_tree.query(self.space.features(codes))[1]]

    @cached_property
    def _cover_tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.space.features(self.cover))

    @cached_property
    def reference(self) -> np.ndarray:
        """Features over which the variance of a map is averaged."""
        codes = self.cover
        if self.domain.candidates is not None and len(codes) > _REFERENCE_POINTS:
            codes = np.random.default_rng(self.seed).permutation(codes)
        return self.space.features(codes[:_REFERENCE_POINTS])
