"""The acquisition functions of `auto`: what one more run is worth, given the results and the pending runs.

- One goal: log expected improvement (Ament et al. 2023), averaged over samples of the hyperparameters
  (Snoek et al. 2012).
- Several goals: expected hypervolume improvement (Yang et al. 2019); see `hypervolume`.
- Limits: either of those, times the probability of meeting them (Gardner et al. 2014).
- One noisy goal: the knowledge gradient (Frazier, Powell and Dayanik 2009).
- Failures: any of those, times a power of the chance of success.
- Pending runs: Kriging Believer (Ginsbourger, Le Riche and Carraro 2010).

Improvement is measured on the modelled scale, so that a penalty of 1e9 cannot rule a hypervolume. The reference
point, the power, and the handling of targets and ceilings are our own.

R  samples of the hyperparameters
S  settings that are scored
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from scipy.special import ndtr

from almab._optimiser.auto.hypervolume import BoxDecomposition
from almab._optimiser.auto.success import hazards, log_chance_of_success
from almab._optimiser.model.guards import LEAST_VARIANCE, TINY
from almab._optimiser.model.model import Model
from almab._optimiser.model.sizes import CANDIDATES
from almab._optimiser.model.sparse import best_and_spread_rows
from almab._optimiser.model.success import SuccessModel
from almab._optimiser.policy.base import LEADERS
from almab._optimiser.policy.history import History
from almab._optimiser.responses import Response, meets_limits, pareto_optimal
from almab._optimiser.space.sampling.domain import Domain
from almab.core.acquisition import NEGLIGIBLE_Z, log_expected_improvement
from almab.core.posterior import Belief, Posterior, chunks

# Caps on time and memory.
_MOST_INCUMBENTS = 400
_MOST_FRONT_POINTS = 60  # the number of boxes grows steeply with them

_REFERENCE_MARGIN = 0.1  # of the results' range, below the worst, so that the ends of the front have volume too
_LOWEST_REFERENCE = -10.0  # on the modelled scale, where a limit of 0 would be endlessly far under a logarithm
_BEST_INCUMBENTS_AS_RIVALS = 2  # the knowledge gradient must know what a candidate has to beat
# While only earlier campaigns speak, a pending run is believed to fall short by so many standard deviations.
# Otherwise a whole batch would crowd around their best setting.
_DISAPPOINTMENT = 0.5

# A goal's model learns nothing from a failed run, so it goes on promising gains beyond an edge. Weighting those by
# the plain chance of success would lose many runs there; this power of it loses about one in five.
_AVERSION_TO_FAILURE = 10
_LIKELY_INCUMBENT = 0.8  # of the best chance of success; a setting that is less likely need not be beaten
# Once little is left to gain elsewhere, no power is enough, so below a floor the weight falls far more steeply.
_FLOOR_OF_SUCCESS = 0.5  # of the best chance among the incumbents
_AVERSION_BELOW_FLOOR = 1e6

_TIE_BREAK = 1e-200  # too small to outweigh any real improvement

# The knowledge gradient's quadrature over a reading's distance from its prediction, in standard deviations.
_NODES = np.linspace(-4, 4, 21)
_DENSITIES = np.exp(-(_NODES**2) / 2)
_WEIGHTS = _DENSITIES / _DENSITIES.sum()


@dataclass(frozen=True)
class _BelievedResponse:
    """One response, its model, and the model's posterior with the pending runs believed."""

    response: Response
    model: Model
    posterior: Posterior


class Acquisition:
    """Scores settings by how much they are expected to improve on the incumbents.

    Parameters
    ----------
    models
        One for each response. A response whose model is None is left out. At least one must model a number.
    pending
        The features (m, D) of the pending runs.
    incumbents
        The features (n, D) of the settings to beat; see `incumbent_settings`. They are judged by their posterior
        means, not by their readings, which may be noisy.
    """

    def __init__(
        self,
        responses: Sequence[Response],
        models: Sequence[Model | None],
        pending: np.ndarray,
        incumbents: np.ndarray,
    ) -> None:
        self._hazards = hazards(models)
        modelled = [
            (response, model)
            for response, model in zip(responses, models, strict=True)
            if model and not isinstance(model, SuccessModel)
        ]
        responses = [response for response, _ in modelled]
        self.has_one_plain_goal = (
            len(responses) == 1 and responses[0].goal is not None and not responses[0].limited
        )
        self._incumbents = incumbents
        # With one plain goal, each sample can have its own best incumbent. Otherwise all samples share one
        # Pareto front, which for a single goal is a single point.
        self._shares_front = not self.has_one_plain_goal or not len(incumbents)
        self._surrogates = [
            _BelievedResponse(response, model, self._believing(response, model, pending))
            for response, model in modelled
        ]
        self._goals = [column for column, response in enumerate(responses) if response.optimised]

        self._incumbent_means = [surrogate.posterior.mean_at(incumbents[None]) for surrogate in self._surrogates]
        values = np.zeros((len(incumbents), len(responses)))  # in the user's units
        self._merits = np.zeros_like(values)
        for column, (response, model) in enumerate(modelled):
            mean = self._incumbent_means[column].mean(0)
            values[:, column] = model.scaling.inverse(mean)
            self._merits[:, column] = _merit(response, model, mean)
        # Borrowed units may not be those of the limits, so there the limits only weight the score.
        are_own_units = [not model.has_borrowed_units for _, model in modelled]
        self._is_feasible = meets_limits(compress(responses, are_own_units), values[:, are_own_units])
        self._log_floor = -np.inf
        if self._hazards and len(incumbents):
            log_chance = log_chance_of_success(self._hazards, incumbents)
            self._is_feasible &= log_chance >= log_chance.max() + np.log(_LIKELY_INCUMBENT)
            self._log_floor = log_chance.max() + np.log(_FLOOR_OF_SUCCESS)

    def _believing(self, response: Response, model: Model, pending: np.ndarray) -> Posterior:
        """The model's posterior under Kriging Believer."""
        posterior = model.posterior
        if not len(pending):
            return posterior
        # Samples that share a front must believe the same values, or some would expect a pending run to beat it.
        values = posterior.at(pending[None]).mean.mean(0) if self._shares_front else None
        if model.has_borrowed_units and response.goal:
            belief = posterior.at(pending[None])
            values = (belief.mean - _DISAPPOINTMENT * _sd(belief)).mean(0)
        # Only for one plain, noisy goal is there anything left to gain at a pending setting.
        repeat_may_pay = self.has_one_plain_goal and model.is_noisy
        return posterior.believing(pending, values, noise_free=not repeat_may_pay)

    def leaders(self) -> np.ndarray:
        """The rows of the incumbents to search near: the Pareto front, or the best few, feasible ones first."""
        if not len(self._incumbents):
            return np.zeros(0, int)
        any_feasible = self._is_feasible.any()
        if len(self._goals) > 1 and any_feasible:
            return self._pareto_rows
        column = self._goals[0] if self._goals and any_feasible else -1
        merit = self._merits[:, column]
        rounded_merit = np.round(merit / (np.ptp(merit) or 1), 9)  # so that the CPU's rounding cannot break ties
        return np.lexsort((-rounded_merit, ~self._is_feasible))[:LEADERS]

    def log_expected_improvement(self, features: np.ndarray) -> np.ndarray:
        """The logarithm (S,) of the expected (hypervolume) improvement, weighted for limits and failures."""
        score = self._log_improvement_of_front if self._shares_front else self._log_improvement_of_best
        log_improvement = np.hstack([score(chunk) for chunk in chunks(features[None], CANDIDATES)])
        return log_improvement + self._log_weight_of_success(features)

    def knowledge_gradient(self, features: np.ndarray) -> np.ndarray:
        """For one plain goal: how much a reading at each setting would raise the best mean among them, (S,)."""
        rivals = self._incumbents[self.leaders()[:_BEST_INCUMBENTS_AS_RIVALS]]
        by_sample = knowledge_gradient(self._surrogates[0].posterior, np.vstack([features, rivals]))
        return by_sample.mean(0)[: len(features)] * np.exp(self._log_weight_of_success(features))

    def _log_weight_of_success(self, features: np.ndarray) -> np.ndarray:
        log_chance = log_chance_of_success(self._hazards, features)
        below_floor = np.maximum(self._log_floor - log_chance, 0)
        return _AVERSION_TO_FAILURE * log_chance - _AVERSION_BELOW_FLOOR * below_floor

    def _log_improvement_of_best(self, points: np.ndarray) -> np.ndarray:
        belief = self._surrogates[0].posterior.at(points)
        best = self._incumbent_means[0][:, self._is_feasible].max(1, keepdims=True)
        by_sample = log_expected_improvement(belief.mean - best, _sd(belief))
        largest = by_sample.max(0)  # taken out, so that the mean over samples cannot underflow
        return np.log(np.exp(by_sample - largest).mean(0)) + largest

    def _log_improvement_of_front(self, points: np.ndarray) -> np.ndarray:
        beliefs = [surrogate.posterior.at(points) for surrogate in self._surrogates]
        log_score = np.zeros(points.shape[1])
        for surrogate, belief in zip(self._surrogates, beliefs, strict=True):
            if surrogate.response.limited:
                log_score += _log_weight_of_limits(surrogate, belief)
        if self._goals:
            improvements = [
                _improvement_over_levels(self._surrogates[goal], beliefs[goal], levels)
                for goal, levels in zip(self._goals, self._boxes.levels, strict=True)
            ]
            # Where nothing can be gained, as at a response's ceiling, learning the most breaks the tie.
            uncertainty = sum(_sd(belief).mean(0) for belief in beliefs)
            log_score += np.log(self._boxes.expected_improvement(improvements) + _TIE_BREAK * uncertainty)
        return log_score

    @cached_property
    def _pareto_rows(self) -> np.ndarray:
        """The rows of the feasible incumbents on the Pareto front, thinned evenly along the first goal."""
        rows = np.flatnonzero(self._is_feasible)
        rows = rows[pareto_optimal(self._merits[rows][:, self._goals])]
        rows = rows[np.argsort(self._merits[rows, self._goals[0]], kind="stable")]
        kept = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_FRONT_POINTS))
        return rows[np.unique(kept.round().astype(int))]

    @cached_property
    def _boxes(self) -> BoxDecomposition:
        front = self._merits[self._pareto_rows][:, self._goals]
        reference = np.array([_reference_merit(self._surrogates[goal]) for goal in self._goals])
        return BoxDecomposition(front, reference)


def incumbent_settings(responses: Sequence[Response], history: History, domain: Domain) -> np.ndarray:
    """The codes of the settings to beat: those done or pending, moved to where today's rules allow them.

    `responses` may end with one that `history` has no column for: whether a run works.
    """
    done = history.done
    if len(done) > _MOST_INCUMBENTS:
        rows = []
        for response, values, sides in zip(responses, history.values.T, history.censoring.T, strict=False):
            merit = np.nan_to_num(response.guaranteed_merit(values, sides), nan=-np.inf)
            rows.append(best_and_spread_rows(merit, _MOST_INCUMBENTS // len(responses)))
        done = done[np.unique(np.concatenate(rows))]
    codes = np.vstack([done, history.pending])
    codes = np.where(domain.space.measured, domain.fixed_codes, codes)
    is_allowed = domain.allows(codes)
    if is_allowed.all() or domain.space.table is not None:
        return codes[is_allowed]
    return np.vstack([codes[is_allowed], domain.nearest_allowed(codes[~is_allowed])])


def expected_improvement(gap: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """E[max(gap + sd Z, 0)] for a standard normal Z."""
    z = np.maximum(gap / sd, -NEGLIGIBLE_Z)
    density = np.exp(-0.5 * np.minimum(z, NEGLIGIBLE_Z) ** 2) / np.sqrt(2 * np.pi)
    return np.maximum(sd * (z * ndtr(z) + density), 0)


def knowledge_gradient(posterior: Posterior, points: np.ndarray) -> np.ndarray:
    """The expected rise (R, S) in the best posterior mean among `points` (S, D), from one reading at each."""
    belief = posterior.at(points[None])
    reading_sd = np.sqrt(belief.variance + posterior.prior.noise)
    # shift[r, i, j] is how far the mean at i moves if the reading at j is one standard deviation high.
    shift = posterior.covariance(belief, belief) / reading_sd[:, None]
    behind_best = (belief.mean - belief.mean.max(1, keepdims=True))[..., None]
    return sum(weight * (behind_best + node * shift).max(1) for node, weight in zip(_NODES, _WEIGHTS, strict=True))


def _sd(belief: Belief) -> np.ndarray:
    return np.sqrt(belief.variance + LEAST_VARIANCE)


def _log_weight_of_limits(surrogate: _BelievedResponse, belief: Belief) -> np.ndarray:
    """The log chance (S,) of meeting one response's limits.

    In borrowed units no pending run is believed to meet or miss them, and they are avoided as failures are.
    """
    model = surrogate.model
    power = 1
    if model.has_borrowed_units:
        belief = model.posterior.at(belief.points)
        power = _AVERSION_TO_FAILURE
    chance = model.chance_within(belief.mean, belief.variance, surrogate.response.limits)
    return power * np.log(chance.mean(0) + TINY)


def _merit(response: Response, model: Model, scaled: np.ndarray) -> np.ndarray:
    """How good these values on the modelled scale are. Nothing counts beyond the best that is possible."""
    if response.target is not None:
        return -np.abs(scaled - model.scaling.forward(np.array(response.target)))
    return np.minimum(scaled, model.scaling.ceiling)


def _reference_merit(goal: _BelievedResponse) -> float:
    """Where a goal's hypervolume counts from: its limit on the bad side, or just below its worst result."""
    response = goal.response
    scaling = goal.model.scaling
    at_least, at_most = response.limits
    if response.target is not None:
        bad_limits = np.array([at_least, at_most])
    elif response.sign > 0:
        bad_limits = np.array([at_least])
    else:
        bad_limits = np.array([at_most])
    if np.isfinite(bad_limits).all() and not goal.model.has_borrowed_units:
        return max(_merit(response, goal.model, scaling.forward(bad_limits)).min(), _LOWEST_REFERENCE)
    results = goal.model.readings.precise_values
    merits = _merit(response, goal.model, scaling.forward(results)) if len(results) else np.zeros(1)
    return merits.min() - _REFERENCE_MARGIN * (np.ptp(merits) or 1.0)


def _improvement_over_levels(goal: _BelievedResponse, belief: Belief, levels: np.ndarray) -> np.ndarray:
    """The expected improvement (levels, S) of a goal's merit over each level."""
    scaling = goal.model.scaling
    sd = _sd(belief)

    def improvement_over(heights: np.ndarray) -> np.ndarray:
        return expected_improvement(belief.mean - heights[:, None, None], sd).mean(1)

    if goal.response.target is not None:
        # The improvement on a distance from the target is a triangle, which is a sum of three ramps.
        target = scaling.forward(np.array([goal.response.target]))
        return improvement_over(target + levels) - 2 * improvement_over(target) + improvement_over(target - levels)
    if np.isfinite(scaling.ceiling):
        return np.maximum(improvement_over(levels) - improvement_over(np.array([scaling.ceiling])), 0)
    return improvement_over(levels)
