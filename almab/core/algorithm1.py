"""The paper's Algorithm 1. `choose` is one step of it, and `Algorithm1` is a whole run on an array of candidates.

A `Study` with `method="paper"` takes the same step, with the same surrogate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from almab.core.candidate_selection import VARIANCE_ACQUISITIONS, pick
from almab.core.checks import number, one_of, whole
from almab.core.errors import Exhausted, notify
from almab.core.gpy import load_gpy
from almab.core.options import GP, Paper
from almab.core.posterior import Posterior
from almab.core.region_bandit import Bandit, partition
from almab.core.standardisation import Standardisation
from almab.core.surrogate import FEWEST_RESULTS, GPyFit, GPySurrogate, initial_runs
from almab.core.wait_for_any import Outcome

REFERENCE_POINTS = 512  # over which "ipv" averages the variance; the cost of scoring is linear in them
_JOINT_DRAW_POINTS = 1024  # at most, because the cost of a Thompson draw is cubic in them


@dataclass(frozen=True)
class Candidates:
    """The S points that a step chooses among."""

    points: np.ndarray  # (S, D), in the unit cube
    regions: np.ndarray  # (S,) the bandit's arm that each belongs to
    reference: np.ndarray  # the points over which "ipv" averages the variance
    count: int  # of candidates in the whole space, for the schedule of beta


def choose(
    options: Paper,
    posterior: Posterior,
    scale: float,
    bandit: Bandit,
    candidates: Candidates,
    eligible: np.ndarray,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Return the position of the next point among the `eligible` candidates, and the reward of its region.

    The `posterior` believes the pending points already. One unit of it is `scale` of the user's.
    """
    # Region-UCB arm selection
    available = np.bincount(candidates.regions[eligible], minlength=bandit.pulls.shape[1]) > 0
    region = bandit.select(available[None], rng)

    # KB candidate selection within that region
    members = np.flatnonzero(eligible & (candidates.regions == region))
    if options.acquisition == "thompson" and len(members) > _JOINT_DRAW_POINTS:
        members = members[_thompson_shortlist(posterior, candidates.points[None, members], rng)]
    power = 2 if options.acquisition in VARIANCE_ACQUISITIONS else 1
    best, reward = pick(
        replace(options, distance_bonus=options.distance_bonus / scale**power),
        posterior,
        candidates.points[None, members],
        eligible=np.array(True),
        rng=rng,
        candidates=candidates.count,
        reference=candidates.reference[None],
    )

    bandit.record(region, reward)
    return int(members[best[0]]), reward.item()


class Algorithm1:
    """The paper's Algorithm 1, which looks for the candidate with the highest result. Pass it to `run_loop`.

    A candidate whose evaluation fails gives a warning, spends its share of the budget and is not tried again.

    Parameters
    ----------
    candidates : array of shape (S, D) or (S,)
        The points to choose from, one to a row, in your own units. Your function is given one row at a time,
        as an array without the column names of a DataFrame, or as a number if the shape is (S,).
    budget : int
        The number of evaluations.
    workers : int, default 4
        The paper's K. It is the default number of regions, and the number of results between fits by GPy.
    method : Paper, optional
        The acquisition function, the regions and the other options.
    surrogate : GP, optional
        Hyperparameters that you want to fix. A length-scale is one number, in the candidates' units.
    start : list of int, optional
        The rows to evaluate first, as the paper's warm start. By default they are a few random ones. A row that is
        listed twice is evaluated twice, even if it fails.
    repeats : bool, default True
        Whether a candidate may be evaluated more than once.
    seed : int, default 0
        The same seed and the same results, in the same order, give the same choices.

    Attributes
    ----------
    chosen : list of int
        The row of each evaluation, in the order in which they were sent out.
    values : array
        The result of each, which is NaN while it is pending or if it failed.
    best : tuple
        The candidate with the highest result, and that result.

    Examples
    --------
    >>> import numpy as np
    >>> from almab.core import Algorithm1, run_loop, virtual_workers
    >>> search = Algorithm1(np.arange(9.0), budget=12, workers=2)
    >>> with virtual_workers(lambda dose: 5 - (dose - 3) ** 2, 2) as workers:
    ...     _ = run_loop(search, workers)
    >>> print(*search.best)
    3.0 5.0
    """

    def __init__(
        self,
        candidates: ArrayLike,
        budget: int,
        workers: int = 4,
        *,
        method: Paper | None = None,
        surrogate: GP | None = None,
        start: Sequence[int] | None = None,
        repeats: bool = True,
        seed: int = 0,
    ) -> None:
        self._rows = _checked_candidates(candidates)
        self._budget = whole("budget", budget, least=1)
        self._workers = whole("workers", workers, least=1)
        one_of("repeats", repeats, (True, False))
        self._repeats = repeats
        self._rng = np.random.default_rng(whole("seed", seed, least=0))
        self._options = method or Paper()
        gp = surrogate or GP()
        if not isinstance(self._options, Paper):
            raise ValueError(f"method must be a Paper or None, not {method!r}.")
        if not isinstance(gp, GP) or isinstance(gp.lengthscale, dict):
            raise ValueError(f"surrogate must be None or a GP with at most one length-scale, not {surrogate!r}.")

        columns = self._rows.reshape(len(self._rows), -1).astype(float)
        count, dimensions = columns.shape
        spans = np.ptp(columns, axis=0)
        spans[spans == 0] = 1
        points = (columns - columns.min(0)) / spans
        regions = partition(points, self._options.regions or self._workers, self._options.partition)
        shuffled = self._rng.permutation(count)
        self._candidates = Candidates(points, regions, points[shuffled[:REFERENCE_POINTS]], count)
        self._bandit = Bandit(self._options.bandit, replicates=1, regions=regions.max() + 1)

        lengths = np.array(gp.lengthscale, float) / spans
        self._surrogate = GPySurrogate(gp, gp.kernel or "rbf", 1, lengths, np.arange(dimensions))
        self._fit: GPyFit | None = None
        if not self._surrogate.has_nothing_to_fit:
            load_gpy()  # now, before workers are waiting

        first_rows = shuffled[: initial_runs(dimensions)] if start is None else start
        self._start = _checked_start(first_rows, count, repeats)
        self._failed: list[int] = []  # evaluations, by their place in `chosen`
        self.chosen: list[int] = []
        self.values = np.zeros(0)

    def ask(self) -> tuple[int, Any]:
        """Return the number of the next evaluation, and its candidate. `run_loop` calls this."""
        sent = len(self.chosen)
        if sent >= self._budget:
            raise Exhausted(f"The budget of {self._budget} evaluations was reached.")
        row = self._start[sent] if sent < len(self._start) else self._next_row()
        self.chosen.append(row)
        self.values = np.append(self.values, np.nan)
        return sent, self._rows[row].copy()

    def tell(self, outcomes: list[Outcome]) -> None:
        """Take in finished evaluations. `run_loop` calls this."""
        failures = []
        for outcome in outcomes:
            try:
                self.values[outcome.id] = number("The result", outcome.value)
            except ValueError as error:
                self._failed.append(outcome.id)
                failures.append(
                    f"The evaluation of row {self.chosen[outcome.id]} failed. {outcome.reason or error}"
                )
        for failure in failures:  # last, so that nothing is lost if warnings are errors
            notify(failure)

    @property
    def best(self) -> tuple[Any, float]:
        if np.isnan(self.values).all():
            raise ValueError("No evaluation has given a result.")
        evaluation = int(np.nanargmax(self.values))
        return self._rows[self.chosen[evaluation]].copy(), float(self.values[evaluation])

    def _next_row(self) -> int:
        chosen = np.array(self.chosen, int)
        eligible = np.ones(len(self._rows), bool)
        eligible[chosen[self._failed] if self._repeats else chosen] = False
        if not eligible.any():
            raise Exhausted("No candidates are left.")

        points = np.delete(self._candidates.points[chosen], self._failed, axis=0)
        values = np.delete(self.values, self._failed)
        is_done = ~np.isnan(values)
        results = values[is_done]
        if len(results) < FEWEST_RESULTS and not self._surrogate.has_nothing_to_fit:
            return int(self._rng.choice(np.flatnonzero(eligible)))

        # UpdateGP. The pending points have no value, and the posterior believes its own prediction there.
        if self._fit is None or self._fit.is_stale(len(results), self._workers):
            self._fit = self._surrogate.fit(points[is_done], results, self._fit)
        standardisation = Standardisation.of(results, 1, self._surrogate.gp)
        posterior = Posterior(self._surrogate.prior(self._fit, standardisation), points[None])
        posterior.observe(standardisation.forward(values)[None])

        scale = standardisation.scale
        row, _ = choose(self._options, posterior, scale, self._bandit, self._candidates, eligible, self._rng)
        return row


def _thompson_shortlist(posterior: Posterior, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Positions in `points` (1, S, D) that one joint draw can cover: half the most hopeful, half at random."""
    half = _JOINT_DRAW_POINTS // 2
    mean, variance = posterior.moments(points)
    upper_bound = (mean + 2 * np.sqrt(variance))[0]
    hopeful = np.argsort(-upper_bound.round(9), kind="stable")[:half]
    return np.union1d(hopeful, rng.integers(points.shape[1], size=half))


def _checked_candidates(candidates: ArrayLike) -> np.ndarray:
    rows = np.array(candidates)
    if rows.dtype == object:  # as from a DataFrame whose columns are nullable, or mix numbers with booleans
        rows = np.array(rows.tolist())
    if rows.dtype.kind not in "iuf" or rows.ndim not in (1, 2) or not rows.size or not np.isfinite(rows).all():
        raise ValueError("candidates must be an array of finite numbers, with one candidate in each row.")
    return rows


def _checked_start(start: Sequence[int] | np.ndarray, candidates: int, repeats: bool) -> list[int]:
    if not np.iterable(start):
        raise ValueError(f"start must be a list of row numbers, such as [0, 5], not {start!r}.")
    rows = [whole("Each row of start", row, least=0) for row in start]
    if max(rows, default=0) >= candidates:
        raise ValueError(f"start has the row {max(rows)}, but the candidates' rows are 0 to {candidates - 1}.")
    if not repeats and len(set(rows)) < len(rows):
        raise ValueError("start lists a row twice, but repeats is False.")
    return rows
