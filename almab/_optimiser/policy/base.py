"""What the two methods share. A policy maps the trials so far to the next setting.

A policy keeps no state but caches. Whatever it must remember goes into the note that is stored with each trial,
so a reopened study continues exactly as the first would have.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from almab._optimiser.model.model import Model
from almab._optimiser.model.options import leaves_nothing_to_fit, uses_response_units
from almab._optimiser.model.success import SuccessModel
from almab._optimiser.policy.history import History, Note
from almab._optimiser.policy.space_filling import next_space_filling
from almab._optimiser.responses import Response
from almab._optimiser.space.sampling.domain import Domain
from almab._optimiser.space.space import Params, Space
from almab.core.algorithm1 import REFERENCE_POINTS
from almab.core.errors import Exhausted
from almab.core.options import GP
from almab.core.region_bandit import partition
from almab.core.surrogate import FEWEST_RESULTS, initial_runs

LEADERS = 5  # the best settings so far, near which candidates are drawn; several, in case the best is a fluke
_RECOMMENDATION_POOL = 2048  # random settings; large, because the paper's method does not refine the best of them


@dataclass(frozen=True)
class Request:
    """What a suggestion is for."""

    domain: Domain  # the settings that are allowed
    remaining: int | None = None  # the runs still to be chosen, if that is known
    batch: int = 0  # how many of the last pending settings are in the same batch, and so must not recur
    batch_size: int = 1  # how many runs that batch will have in all


class Policy(ABC):
    """A method of choosing runs. Settings come and go as codes; see `history`."""

    def __init__(
        self, space: Space, responses: Sequence[Response], gp: GP, workers: int, seed: int, repeats: bool
    ) -> None:
        self.space = space
        self.responses = list(responses)
        self.gp = gp
        self.workers = workers
        self.seed = seed
        self.repeats = repeats
        self.goal = responses[0].goal
        self.sign = responses[0].sign
        self.region_count = workers
        self.partition_rule = "grid"
        self.nothing_to_fit = leaves_nothing_to_fit(gp, space)
        if len(responses) > 1 and uses_response_units(gp):
            raise ValueError(
                "A GP's variance, noise_sd and mean are in one response's units, and there are several."
            )

    def prepare(self) -> None:
        """Do any slow set-up now, before workers are waiting."""
        self.domain.sobol(0)

    def suggest(self, history: History, request: Request) -> tuple[np.ndarray, Note]:
        """The next setting to run, and the note to store with its trial."""
        try:
            if not self.can_use_model(history):
                return self.space_filling_run(history, request)
            return self._suggest_by_model(history, request, self.rng_for_next_trial(history))
        except Exhausted:
            # Only a sample of the settings was used up. Under a strict rule, a thorough search may find more.
            others = request.domain.others_than(self.barred(history, request), 1)
            if not len(others):
                raise
            return others[0], {}

    @abstractmethod
    def _suggest_by_model(
        self, history: History, request: Request, rng: np.random.Generator
    ) -> tuple[np.ndarray, Note]:
        """`suggest`, once the initial design is over."""

    @abstractmethod
    def models(self, history: History) -> list[Model | None]:
        """The models to predict with: one for each response, or None for a response that has no result yet."""

    def failure_model(self, history: History) -> SuccessModel | None:
        """The model of whether a run works, if the method has one and any run has failed."""
        return None

    @abstractmethod
    def recommend(
        self, history: History, models: Sequence[Model | None], domain: Domain, weights: np.ndarray
    ) -> np.ndarray:
        """The setting to use. `weights` has one entry for each response."""

    @abstractmethod
    def shared_values(self, history: History, request: Request, names: Sequence[str], count: int) -> Params:
        """The values of the factors `names` that suit a plate of `count` runs as a whole."""

    def rng_for_next_trial(self, history: History) -> np.random.Generator:
        return np.random.default_rng([self.seed, history.trial_count])

    # The initial design

    @property
    def initial_runs(self) -> int:
        return initial_runs(len(self.space.names))

    def can_use_model(self, history: History) -> bool:
        """Whether the initial design is over."""
        results = len(history.done)
        # With nothing to fit, one result is start enough, and a map needs none at all.
        if self.nothing_to_fit and (results or self.goal == "map"):
            return True
        return results >= FEWEST_RESULTS and results + len(history.pending) >= self.initial_runs

    def space_filling_run(self, history: History, request: Request) -> tuple[np.ndarray, Note]:
        """The next setting of a space-filling design, and its note. It is untried, as long as any is left."""
        cover = request.domain.space_filling_set
        untried = ~self.space.is_among(cover, history.tried)
        eligible = untried if untried.any() else self.eligible(cover, history, request)
        return next_space_filling(request.domain, history, eligible), {}

    # Which settings may be suggested or recommended

    def barred(self, history: History, request: Request) -> np.ndarray:
        """The settings that failed or are in this batch, or with repeats turned off, all that were tried."""
        if not self.repeats:
            return history.tried
        in_this_batch = history.pending[len(history.pending) - request.batch :]
        return np.vstack([history.failed, in_this_batch])

    def eligible(self, pool: np.ndarray, history: History, request: Request) -> np.ndarray:
        """A mask of the settings in `pool` that are not barred. Raises `Exhausted` if all are."""
        eligible = ~self.space.is_among(pool, self.barred(history, request))
        if eligible.any():
            return eligible
        raise self.exhausted(request)

    def exhausted(self, request: Request) -> Exhausted:
        """The error to raise when every setting is barred."""
        if not self.repeats:
            reason = "has been tried, and repeats are turned off"
        elif request.batch:
            reason = "has failed or is in this batch"
        else:
            reason = "has failed"
        return Exhausted(f"No candidates are left: every allowed setting {reason}.")

    def leaders(self, history: History) -> np.ndarray:
        """The settings with the best results for the first response."""
        merit = self.responses[0].guaranteed_merit(history.values[:, 0], history.censoring[:, 0])
        return history.done[np.argsort(-merit, kind="stable")[:LEADERS]]

    def recommendable(self, history: History, domain: Domain, size: int = _RECOMMENDATION_POOL) -> np.ndarray:
        """Settings to recommend from: those tried and some random ones, less those that have only ever failed."""
        leaders = self.leaders(history)
        pool = domain.pool(np.random.default_rng(self.seed), size, leaders)
        if domain.candidates is None:
            pool = np.vstack([domain.nearest_allowed(history.done[-size:]), domain.nearest_allowed(leaders), pool])
        never_worked = history.failed[~self.space.is_among(history.failed, history.done)]
        return narrowed(pool, ~self.space.is_among(pool, never_worked))

    # The whole space, and its regions

    @cached_property
    def domain(self) -> Domain:
        """The allowed settings when no factor is fixed."""
        return Domain(self.space, seed=self.seed)

    @property
    def space_filling_set(self) -> np.ndarray:
        """Allowed settings that stand for the whole space."""
        return self.domain.space_filling_set

    @cached_property
    def space_filling_features(self) -> np.ndarray:
        return self.space.features(self.space_filling_set)

    @cached_property
    def region_labels(self) -> np.ndarray:
        """The bandit's region of each setting in `space_filling_set`."""
        return partition(self.space_filling_features, self.region_count, self.partition_rule)

    def regions_of(self, codes: np.ndarray) -> np.ndarray:
        """The region of each setting, which is that of the nearest setting in `space_filling_set`."""
        _, nearest = self._cover_tree.query(self.space.features(codes))
        return self.region_labels[nearest]

    @cached_property
    def _cover_tree(self) -> Any:
        from scipy.spatial import KDTree  # slow to import

        return KDTree(self.space_filling_features)

    @cached_property
    def reference_points(self) -> np.ndarray:
        """The features over which the variance of a map is averaged."""
        codes = self.space_filling_set
        # The start of a Sobol sequence is an even sample, but the start of a list of candidates is not.
        if self.domain.candidates is not None and len(codes) > REFERENCE_POINTS:
            codes = np.random.default_rng(self.seed).permutation(codes)
        return self.space.features(codes[:REFERENCE_POINTS])


def narrowed(pool: np.ndarray, preferred: np.ndarray) -> np.ndarray:
    """The settings in `pool` that the mask `preferred` marks, or all of them if it marks none."""
    return pool[preferred] if preferred.any() else pool
