"""What `auto` expects of one more run, given the results and believing the pending ones.

R  samples of the hyperparameters     S  settings asked about
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from almab._policy.acquisition import expected_improvement, knowledge_gradient, log_expected_improvement
from almab._policy.auto.hypervolume import Boxes
from almab._policy.history import History
from almab._space.domain import Domain
from almab._space.responses import Response, pareto_optimal
from almab._surrogate.condensing import representatives
from almab._surrogate.model import Model
from almab._surrogate.posterior import pieces

_FRONT_POINTS, _STANDING, _TINY = 60, 400, 1e-300


class Outlook:
    """`standing` are the features of the settings to beat: those done or pending that could be used today.

    A single goal must be beaten by `least_gain`, in standard deviations of the results.
    """

    def __init__(
        self,
        responses: Sequence[Response],
        models: Sequence[Model | None],
        pending: np.ndarray,
        standing: np.ndarray,
        least_gain: float = 0.0,
    ) -> None:
        known = [(response, model) for response, model in zip(responses, models, strict=True) if model]
        self.is_simple = len(known) == 1 and known[0][0].goal is not None and not known[0][0].limited
        # One plain goal lets each sample have its own best. Otherwise all share a front, and so their beliefs.
        self._own_best = self.is_simple and len(standing) > 0 and not np.isfinite(known[0][0].possible).any()
        self._parts = [
            (r, m, m.posterior.believing(pending, not (m.is_noisy and self.is_simple), not self._own_best))
            for r, m in known
        ]
        self._goals = [index for index, (response, _) in enumerate(known) if response.optimised]
        self.standing, self._least_gain = standing, least_gain
        self._believed = [posterior.mean_at(standing[None]) for _, _, posterior in self._parts]
        self._merits, feasible = np.zeros((len(standing), len(known))), np.ones(len(standing), bool)
        for column, ((response, model), means) in enumerate(zip(known, self._believed, strict=True)):
            values = model.scaling.inverse(means.mean(0))
            self._merits[:, column] = response.merit(values)
            feasible &= response.met_by(values)
        self._feasible = feasible

    def leaders(self) -> np.ndarray:
        """Rows of `standing` worth searching near: the front, or the best few, those within limits first."""
        if len(self._goals) > 1 and self._feasible.any():
            return self._front
        ranks = self._merits[:, self._goals[0] if self._goals and self._feasible.any() else -1]
        return (
            np.lexsort((-np.round(ranks / (np.ptp(ranks) or 1), 9), ~self._feasible))[:5]
            if len(ranks)
            else ranks.astype(int)
        )

    @cached_property
    def _front(self) -> np.ndarray:
        rows = np.flatnonzero(self._feasible)
        rows = rows[pareto_optimal(self._merits[rows][:, self._goals])]
        rows = rows[np.argsort(self._merits[rows, self._goals[0]], kind="stable")]
        return rows[np.unique(np.linspace(0, len(rows) - 1, min(len(rows), _FRONT_POINTS)).round().astype(int))]

    @cached_property
    def _boxes(self) -> Boxes:
        """Gains count from a goal's limit if it has one, and else from its worst result."""
        reference = []
        for response, model, _ in (self._parts[index] for index in self._goals):
            seen = response.merit(model.readings.values)
            limits = [response.merit(end) for end in response.limits if np.isfinite(end)]
            floor = seen.min()
            worst = floor - 0.1 * (seen.max() - floor or model.scaling.scale)
            bounded_below = np.isfinite(response.limits[response.sign < 0]) and response.target is None
            reference.append(min(limits) if bounded_below or len(limits) == 2 else worst)
        return Boxes(self._merits[self._front][:, self._goals], np.array(reference))

    def log_gain(self, features: np.ndarray) -> np.ndarray:
        """Expected improvement, of hypervolume for several goals, times the chance to meet the limits."""
        return np.hstack(
            [self._log_gain(part) for part in pieces(features[None], 256 if len(self._goals) > 1 else 512)]
        )

    def _log_gain(self, points: np.ndarray) -> np.ndarray:
        beliefs = [posterior.at(points) for _, _, posterior in self._parts]
        moments = [(belief.mean, np.sqrt(belief.variance + 1e-16)) for belief in beliefs]
        if self._own_best:
            (mean, sd), best = moments[0], self._believed[0].max(1, keepdims=True)
            each = log_expected_improvement(mean - best - self._least_gain, sd)
            return np.log(np.exp(each - each.max(0)).mean(0)) + each.max(0)
        total = np.zeros(points.shape[1])
        for (response, model, _), belief in zip(self._parts, beliefs, strict=True):
            if response.limited:
                total += np.log(model.chance_within(belief.mean, belief.variance, response.limits).mean(0) + _TINY)
        if self._goals:
            pairs = zip(self._goals, self._boxes.levels, strict=True)
            gain = self._boxes.expected_gain(
                [self._excess(goal, levels, *moments[goal]) for goal, levels in pairs]
            )
            # Where nothing can be gained, as at a response's ceiling, learning the most breaks the tie.
            total += np.log(gain + 1e-200 * sum(sd.mean(0) for _, sd in moments))
        return total

    def _excess(self, goal: int, levels: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """(levels, S): by how much the merit is expected to exceed each level, in a unit of the goal's own."""
        response, model, _ = self._parts[goal]
        scaling = model.scaling

        def above(values: np.ndarray) -> np.ndarray:
            return expected_improvement(
                mean - scaling.forward(values)[:, None, None] - self._least_gain * self.is_simple, sd
            ).mean(1)

        if response.target is not None:  # the excess over a distance from the target is a triangle
            centre = np.array([response.target])
            return above(centre + levels) - 2 * above(centre) + above(centre - levels)
        values = response.sign * levels
        ceiling = response.possible[response.sign > 0]
        beyond = above(np.array([ceiling])) if np.isfinite(ceiling) else np.zeros((1, mean.shape[1]))
        # A warp stretches the scale, so the slices between levels are each taken back to the user's units.
        slopes = scaling.slope(
            np.append((values[1:] + values[:-1]) / 2, response.sign * max(levels[-1], scaling.top))
        )
        slices = (
            np.maximum(-np.diff(np.vstack([above(values), beyond]), axis=0), 0) * (slopes[-1] / slopes)[:, None]
        )
        return slices[::-1].cumsum(0)[::-1]

    def value_of_reading(self, features: np.ndarray) -> np.ndarray:
        """For one plain goal: how much a reading at each setting would improve the best prediction among them."""
        rivals = np.vstack([features, self.standing[self.leaders()[:2]]])
        return knowledge_gradient(self._parts[0][2], rivals).mean(0)[: len(features)]


def settings_to_beat(responses: Sequence[Response], history: History, domain: Domain) -> np.ndarray:
    """Those done or pending, as today's rules would have them."""
    done = history.done
    if len(done) > _STANDING:
        merits = [np.nan_to_num(r.merit(v), nan=-np.inf) for r, v in zip(responses, history.values.T, strict=True)]
        done = done[np.unique(np.concatenate([representatives(m, _STANDING // len(merits)) for m in merits]))]
    codes = np.vstack([done, history.pending])
    codes = np.where(domain.space.measured, domain.held, codes)
    usable = domain.settable(codes)
    if usable.all() or domain.space.table is not None:
        return codes[usable]
    return np.vstack([codes[usable], domain.nearest(codes[~usable])])
