"""`method="paper"`: Algorithm 1 for a live study.

This joins the core's surrogate and its step, `choose`, to a study's factors and history. Each
trial's note holds its "region", its "reward", and under "gpy" the fit that chose it.
"""

from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np

from almab._optimiser.model.model import Model, SparseCache
from almab._optimiser.model.options import fixed_lengths
from almab._optimiser.model.scaling import Scaling
from almab._optimiser.policy.base import Policy, Request
from almab._optimiser.policy.history import History, Note
from almab._optimiser.responses import Response
from almab._optimiser.space.sampling.domain import Domain
from almab._optimiser.space.space import Params, Space
from almab.core.acquisition import first_best
from almab.core.algorithm1 import Candidates, choose
from almab.core.gpy import load_gpy
from almab.core.options import GP, Paper
from almab.core.region_bandit import Bandit
from almab.core.surrogate import GPyFit, GPySurrogate

_FRESH_CANDIDATES = 512  # drawn at each step, so that a continuous space is not confined to its cover


class PaperPolicy(Policy):
    def __init__(
        self,
        options: Paper,
        space: Space,
        responses: Sequence[Response],
        gp: GP,
        workers: int,
        seed: int,
        repeats: bool,
    ) -> None:
        super().__init__(space, responses, gp, workers, seed, repeats)
        _refuse_what_the_paper_lacks(space, responses)
        is_map = self.goal == "map"
        default_acquisition = "max_variance" if is_map else "ucb"
        default_kernel = "matern32" if is_map else "rbf"
        self.options = replace(options, acquisition=options.acquisition or default_acquisition)
        self.region_count = options.regions or workers
        self.partition_rule = options.partition
        self._surrogate = GPySurrogate(
            gp, gp.kernel or default_kernel, self.sign, fixed_lengths(gp, space), space.block_of_feature
        )
        self._sparse_cache: SparseCache = {}

    def prepare(self) -> None:
        super().prepare()
        self.regions_of(self.space_filling_set[:1])
        if not self.nothing_to_fit:
            load_gpy()

    def _suggest_by_model(
        self, history: History, request: Request, rng: np.random.Generator
    ) -> tuple[np.ndarray, Note]:
        fit = self._current_fit(history)
        model = self._model(history, fit)
        posterior = model.posterior.believing(self.space.features(history.pending))

        pool, candidates = self._candidates(history, request.domain, rng)
        eligible = self.eligible(pool, history, request)
        bandit = self._replayed_bandit(history)
        best, reward = choose(self.options, posterior, model.scaling.scale, bandit, candidates, eligible, rng)
        return pool[best], {
            "region": int(candidates.regions[best]),
            "reward": round(reward, 12),
            "gpy": asdict(fit) | {"revision": history.revision},
        }

    def models(self, history: History) -> list[Model | None]:
        return [self._model(history, self._surrogate.fit(history.features, history.values[:, 0], last=None))]

    def recommend(
        self, history: History, models: Sequence[Model | None], domain: Domain, weights: np.ndarray
    ) -> np.ndarray:
        """The setting with the best posterior mean."""
        (model,) = models
        assert model is not None
        pool = self.recommendable(history, domain)
        mean, _ = model.moments(self.space.features(pool))
        return pool[first_best(mean)]

    def shared_values(self, history: History, request: Request, names: Sequence[str], count: int) -> Params:
        raise ValueError('same= needs method="auto". With the paper\'s method, choose the value by fixed=.')

    def _candidates(
        self, history: History, domain: Domain, rng: np.random.Generator
    ) -> tuple[np.ndarray, Candidates]:
        """The settings to choose from, as codes and as the core takes them."""
        pool, points, regions = self.space_filling_set, self.space_filling_features, self.region_labels
        if domain.candidates is not pool:
            fresh = domain.pool(rng, _FRESH_CANDIDATES, self.leaders(history))
            kept = 0 if domain.fixed else len(pool)
            pool = np.vstack([pool[:kept], fresh])
            points = np.vstack([points[:kept], self.space.features(fresh)])
            regions = np.append(regions[:kept], self.regions_of(fresh))
        return pool, Candidates(points, regions, self.reference_points, len(self.space_filling_set))

    def _replayed_bandit(self, history: History) -> Bandit:
        """The bandit after the pulls and rewards that the trials' notes record."""
        region_count = self.region_labels.max() + 1
        bandit = Bandit(self.options.bandit, replicates=1, regions=region_count)
        for note in history.notes:
            if "region" in note and note["region"] < region_count:
                bandit.record(np.array([note["region"]]), np.array([note["reward"]]))
        return bandit

    def _current_fit(self, history: History) -> GPyFit:
        """The last stored fit, or a new one if that is stale."""
        stored = history.latest("gpy")
        last = None
        # A fit of another revision may rest on a slip that has since been corrected or withdrawn.
        # The notes of earlier releases lack some of the keys.
        if stored is not None and stored.get("revision", 0) == history.revision:
            last = GPyFit(stored["results"], stored.get("fresh_at", 0), stored["logs"])
            if not last.is_stale(len(history.done), self.workers):
                return last
        return self._surrogate.fit(history.features, history.values[:, 0], last)

    def _model(self, history: History, fit: GPyFit) -> Model:
        scaling = Scaling.of(history.values[:, 0], self.sign, self.gp)
        prior = self._surrogate.prior(fit, scaling)
        return Model(prior, scaling, history.readings(0), sparse_cache=self._sparse_cache)


def _refuse_what_the_paper_lacks(space: Space, responses: Sequence[Response]) -> None:
    """Algorithm 1 knows only one plain response, and factors that it may set."""

    def refusal(feature: str) -> ValueError:
        return ValueError(f'{feature}: not in the paper\'s method. Use method="auto".')

    if len(responses) > 1:
        raise refusal("Several responses")
    for option in ("target", "at_least", "at_most", "low", "high"):
        if getattr(responses[0], option) is not None:
            raise refusal(f"A Response's {option}")
    if responses[0].must_pass:
        raise refusal("A Response's must_pass")
    for name, is_measured in zip(space.names, space.measured, strict=True):
        if is_measured:
            raise refusal(f"The measured factor {name!r}")
