"""`method="paper"`: Algorithm 1 for a live study.

This joins the GPy surrogate, the region bandit and `algorithm1.pick` to a study's factors and history. Each
trial's note holds its "region", its "reward", and under "gpy" the fit that chose it.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from almab._policy.acquisition import first_best
from almab._policy.algorithm1 import VARIANCE_ACQUISITIONS, Paper, pick
from almab._policy.base import Policy, Request
from almab._policy.history import History, Note
from almab._policy.region_bandit import Bandit
from almab._space.domain import Domain
from almab._space.responses import Response
from almab._space.space import Params, Space
from almab._surrogate.gpy import fit_with_gpy, load_gpy
from almab._surrogate.kernels import Prior
from almab._surrogate.model import Model, SparseCache
from almab._surrogate.options import GP, fixed_lengths
from almab._surrogate.posterior import Posterior
from almab._surrogate.scaling import Scaling, varies

_FITTED_RESULTS = 400  # at most, because the cost of GPy's fit is cubic in them
_REFIT_DIVISOR = 25  # a long study refits after 1/25 more results, as fewer would hardly move the fit
_JOINT_DRAW_POINTS = 1024  # at most, because the cost of a Thompson draw is cubic in them
_FRESH_CANDIDATES = 512  # drawn at each step, so that a continuous space is not confined to its cover

# Stand-ins, on the modelled scale, for as long as the results are all equal and nothing can be fitted.
_UNFITTED_LENGTH = 0.3
_UNFITTED_VARIANCE = 1.0
_UNFITTED_NOISE = 0.01


@dataclass(frozen=True)
class _GPyFit:
    """Fitted hyperparameters. The names of the fields are the keys in a stored note."""

    results: int  # how many results there were
    fresh_at: int  # how many there were at the last fit from scratch
    logs: list[float]  # the logarithms of each block's length-scale, the signal variance and the noise variance
    revision: int  # that of the history, which rises whenever a result is corrected or withdrawn

    @classmethod
    def latest(cls, history: History) -> "_GPyFit | None":
        stored = history.latest("gpy")
        if stored is None:
            return None
        # The notes of earlier releases lack some of the keys.
        return cls(stored["results"], stored.get("fresh_at", 0), stored["logs"], stored.get("revision", 0))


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
        self.kernel = gp.kernel or default_kernel
        self.region_count = options.regions or workers
        self.partition_rule = options.partition
        self._fixed_lengths = fixed_lengths(gp, space)
        self._sparse_cache: SparseCache = {}

    def prepare(self) -> None:
        super().prepare()
        self.regions_of(self.space_filling_set[:1])
        if not self.nothing_to_fit:
            load_gpy()

    def _suggest_by_model(
        self, history: History, request: Request, rng: np.random.Generator
    ) -> tuple[np.ndarray, Note]:
        # Update the GP, and believe the pending runs.
        fit = self._current_fit(history)
        model = self._model(history, fit)
        posterior = model.posterior.believing(self.space.features(history.pending))

        # Choose a region, among those that have an eligible candidate.
        pool, regions = self._candidates(history, request.domain, rng)
        eligible = self.eligible(pool, history, request)
        bandit = self._replayed_bandit(history)
        available = np.bincount(regions[eligible], minlength=bandit.pulls.shape[1]) > 0
        region = int(bandit.select(available[None], rng)[0])

        # Choose the point within it.
        pool = pool[eligible & (regions == region)]
        points = self.space.features(pool)[None]
        if self.options.acquisition == "thompson" and len(pool) > _JOINT_DRAW_POINTS:
            shortlist = _thompson_shortlist(posterior, points, rng)
            pool = pool[shortlist]
            points = points[:, shortlist]
        best, reward = pick(
            self._options_on_scale(model.scaling),
            posterior,
            points,
            eligible=np.array(True),
            rng=rng,
            candidates=len(self.space_filling_set),
            reference=self.reference_points[None],
        )
        return pool[best[0]], {"region": region, "reward": round(reward.item(), 12), "gpy": asdict(fit)}

    def models(self, history: History) -> list[Model | None]:
        return [self._model(history, self._fit(history, last=None))]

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
    ) -> tuple[np.ndarray, np.ndarray]:
        """The settings to choose from, and the region of each."""
        if domain.candidates is self.space_filling_set:
            return self.space_filling_set, self.region_labels
        fresh = domain.pool(rng, _FRESH_CANDIDATES, self.leaders(history))
        if domain.fixed:
            return fresh, self.regions_of(fresh)
        return np.vstack([self.space_filling_set, fresh]), np.append(self.region_labels, self.regions_of(fresh))

    def _replayed_bandit(self, history: History) -> Bandit:
        """The bandit after the pulls and rewards that the trials' notes record."""
        region_count = self.region_labels.max() + 1
        bandit = Bandit(self.options.bandit, replicates=1, regions=region_count)
        for note in history.notes:
            if "region" in note and note["region"] < region_count:
                bandit.record(np.array([note["region"]]), np.array([note["reward"]]))
        return bandit

    def _options_on_scale(self, scaling: Scaling) -> Paper:
        """The options, with the distance bonus converted from the user's units to those of the scores."""
        power = 2 if self.options.acquisition in VARIANCE_ACQUISITIONS else 1
        return replace(self.options, distance_bonus=self.options.distance_bonus / scaling.scale**power)

    def _current_fit(self, history: History) -> _GPyFit:
        """The last stored fit, or a new one if each worker has had time to bring a result since."""
        last = _GPyFit.latest(history)
        if last is not None and last.revision != history.revision:
            last = None  # It may rest on a slip that has since been corrected or withdrawn.
        if last is not None:
            new_results = abs(len(history.done) - last.results)
            if new_results < max(self.workers, last.results // _REFIT_DIVISOR):
                return last
        return self._fit(history, last)

    def _fit(self, history: History, last: _GPyFit | None) -> _GPyFit:
        """Continue from the `last` fit, but start from scratch if the results have doubled since that was done."""
        values = history.values[:, 0]
        if last is not None and len(values) < 2 * last.fresh_at:
            warm_logs = last.logs
            fresh_at = last.fresh_at
        else:
            warm_logs = None
            fresh_at = len(values) if varies(values) else 0

        if self.nothing_to_fit or not varies(values):
            lengths = np.nan_to_num(self._fixed_lengths, nan=_UNFITTED_LENGTH)
            hyperparameters = [*lengths, _UNFITTED_VARIANCE, _UNFITTED_NOISE]
        else:
            hyperparameters = self._run_gpy(history, warm_logs)
        logs = np.log(hyperparameters).round(3)  # the optimiser's last digits depend on the CPU
        return _GPyFit(len(values), fresh_at, logs.tolist(), history.revision)

    def _run_gpy(self, history: History, warm_logs: list[float] | None) -> list[float]:
        """Each block's length-scale, the signal variance and the noise variance, on the modelled scale."""
        values = history.values[:, 0]
        scaling = Scaling.of(values, self.sign, self.gp)
        stride = math.ceil(len(values) / _FITTED_RESULTS)
        # GPy has a length-scale for each feature, where we keep one for each block of features.
        block_of_feature = self.space.block_of_feature
        warm = None if warm_logs is None else np.exp(warm_logs)[[*block_of_feature, -2, -1]]
        lengths, variance, noise = fit_with_gpy(
            self.kernel,
            history.features[::stride],
            scaling.forward(values[::stride]),
            self._fixed_lengths[block_of_feature],
            *scaling.fixed_variances(self.gp),
            warm,
        )
        _, first_of_each_block = np.unique(block_of_feature, return_index=True)
        return [*lengths[first_of_each_block], variance, noise]

    def _model(self, history: History, fit: _GPyFit) -> Model:
        """The model of today's results. What the user fixed is taken exactly, and not from the rounded `fit`."""
        scaling = Scaling.of(history.values[:, 0], self.sign, self.gp)
        *fitted_lengths, fitted_variance, fitted_noise = np.exp(fit.logs)
        fixed_variance, fixed_noise = scaling.fixed_variances(self.gp)
        lengths = np.where(np.isnan(self._fixed_lengths), fitted_lengths, self._fixed_lengths)
        variance = fitted_variance if fixed_variance is None else fixed_variance
        noise = fitted_noise if fixed_noise is None else fixed_noise
        prior = Prior.shared(self.kernel, lengths[self.space.block_of_feature], variance, noise)
        return Model(prior, scaling, history.readings(0), sparse_cache=self._sparse_cache)


def _thompson_shortlist(posterior: Posterior, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Positions in `points` (1, S, D) that one joint draw can cover: half the most hopeful, half at random."""
    half = _JOINT_DRAW_POINTS // 2
    mean, variance = posterior.moments(points)
    upper_bound = (mean + 2 * np.sqrt(variance))[0]
    hopeful = np.argsort(-upper_bound.round(9), kind="stable")[:half]
    return np.union1d(hopeful, rng.integers(points.shape[1], size=half))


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
