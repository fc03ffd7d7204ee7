"""The paper's Algorithm 1 as a method for the replicate engine.

Each step updates the GP posterior, lets the bandit select a region, and takes the candidate in that region
with the best acquisition value. That last part is `almab.core.candidate_selection.pick`, as in a live study.
On a large factorial, `lattice_search` finds that same candidate sooner.
"""

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from almab.core.acquisition import scheduled_beta
from almab.core.candidate_selection import pick
from almab.core.checks import number, one_of, whole
from almab.core.errors import notify
from almab.core.options import Paper
from almab.core.posterior import Posterior
from almab.core.region_bandit import Bandit, partition
from almab.paper.methods import batched_fit
from almab.paper.methods.baselines import random_choice
from almab.paper.methods.engine import Chooser, Plan
from almab.paper.methods.rewards import REWARDS, ResultBandit, acquisition_reward
from almab.paper.problems.definitions import Setup

if TYPE_CHECKING:
    from almab.paper.methods.lattice_search import LatticeSearch

INITIAL_RUNS = 10  # Hyperparameters are first fitted after this many random runs, as many as Optuna takes.
FEWEST_RESULTS_TO_FIT = 2  # One result has no variance.
_SMALL_FACTORIAL = 512  # Up to this many candidates, plain scoring is as quick as a search of the lattice.
_UNINFORMATIVE_NOISE = 1e12  # A reading whose noise variance is this multiple of the prior's tells nothing.


@dataclass(frozen=True)
class AlmabDc:
    """The settings of Algorithm 1, which `almab_dc` describes."""

    options: Paper
    penalty: float = 0.0
    guided: bool = True
    believer: bool = True
    reward: str = "variance"
    optimism: float = 1.0
    shortlist: int = _SMALL_FACTORIAL
    refit_share: float = 0.0

    @property
    def has_published_reward(self) -> bool:
        """Whether the bandit's reward and its weight on exploration are the paper's."""
        return self.reward == "variance" and self.optimism == 1

    def __call__(self, setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
        return _Chooser(self, setup, plan, rng)


def almab_dc(acquisition: str = "ucb", *, shrink: float = 0.5, **options: Any) -> AlmabDc:
    """Make the paper's method, Algorithm 1, or a variant of it.

    Parameters
    ----------
    acquisition : str
        The acquisition function: "ucb", "ei", "thompson", "max_variance" or "ipv".
    shrink : float
        The factor by which the posterior standard deviation at a pending point is multiplied.
    **options
        Any other option of `almab.Paper`, or one of these:

        - `penalty` (0) is the diversity bonus. It is in prior standard deviations, for a distance of one
          whole range from the nearest pending point.
        - `guided` (True), if False, takes a random point in the chosen region. This is the paper's "no AL".
        - `believer` (True), if False, lets pending points leave the posterior as it is.
        - `reward` ("variance") is the bandit's reward. "improvement", "rank" and "acquisition" are our own.
        - `optimism` (1) is a weight on the bandit's exploration term.
        - `refit_share` (0) delays a refit of the hyperparameters, which is due every K results, until the results
          have also grown by this share.
        - `shortlist` (512) applies only to a benchmark of more than 512 candidates, and only with repeats, a
          bonus for distance, a fixed GP, features that mix factors, "max_variance" or "ipv". Then this many are
          drawn from the region at random, and scored. In every other case all of the region's candidates are.

    Returns
    -------
    Method
        A method for `Notebook.replicate`.

    Examples
    --------
    >>> import almab
    >>> from almab.paper import Notebook, almab_dc, final, problem
    >>> gp = almab.GP("rbf", lengthscale=0.3, variance=1.0, noise_sd=0.1)
    >>> hill = problem([0, 0.25, 0.5, 0.75, 1], truth=[0, 1, 2, 1, 0], gp=gp, given=[0, 4])
    >>> runs = Notebook("mine", output="results").replicate(hill, {"UCB": almab_dc("ucb")}, budget=3)
    >>> final(runs, "best")["UCB"].tolist()
    [2.0, 2.0]
    """
    own_names = {field.name for field in fields(AlmabDc)}
    own_options = {name: value for name, value in options.items() if name in own_names}
    paper_options = {name: value for name, value in options.items() if name not in own_names}
    method = AlmabDc(Paper(acquisition, shrink=shrink, **paper_options), **own_options)
    for name in ("penalty", "optimism", "refit_share"):
        number(name, getattr(method, name), least=0)
    for name in ("guided", "believer"):
        one_of(name, getattr(method, name), (True, False))
    whole("shortlist", method.shortlist, least=1)
    one_of("reward", method.reward, REWARDS)
    if method.options.bandit != "ucb1" and not method.has_published_reward:
        notify(f"bandit={method.options.bandit!r} is ignored: another reward or optimism always uses UCB-1.")
    return method


def refit_is_due(results: int, fitted_to: int, workers: int, share: float) -> bool:
    """Say whether hyperparameters that were fitted to `fitted_to` results should be fitted again.

    The paper advises a refit every K results. A `share` above 0 also waits until they have grown by that much.
    """
    return results >= fitted_to + max(workers, int(share * fitted_to))


def _options_for(method: AlmabDc, setup: Setup) -> Paper:
    """Adapt the method's options to the problem."""
    options = method.options
    if not setup.repeats:
        # A pending point cannot be chosen again, so shrinking its variance would change nothing.
        options = replace(options, shrink=1.0)
    if method.penalty:
        if setup.prior is None:
            raise ValueError("penalty is in prior standard deviations, so the problem needs a gp.")
        prior_sd = setup.prior.variance.item() ** 0.5
        widest_range = np.ptp(setup.features, axis=0).max()
        options = replace(options, distance_bonus=float(method.penalty * (prior_sd / widest_range)))
    return options


class _Chooser:
    """The state of Algorithm 1 for one block of replicates.

    In its methods `chosen` and `values` have the shape (R, n), and `region` has the shape (R,).
    """

    def __init__(self, method: AlmabDc, setup: Setup, plan: Plan, rng: np.random.Generator) -> None:
        self.method = method
        self.setup = setup
        self.plan = plan
        self.rng = rng
        self.options = _options_for(method, setup)

        self.region_of = partition(setup.features, self.options.regions or plan.workers, self.options.partition)
        self.region_sizes = np.bincount(self.region_of)
        self.sorted_by_region = np.argsort(self.region_of, kind="stable")

        is_large_factorial = bool(setup.levels) and len(setup.features) > _SMALL_FACTORIAL
        self.all_points = None if is_large_factorial else setup.features[None]
        self.search = None
        if is_large_factorial and method.guided:
            self.search = _lattice_search(self.options, setup, self.region_of)

        self.bandit: Bandit | ResultBandit | None = None
        self.posterior: Posterior | None = None
        self.last_fit: np.ndarray | None = None
        self.fitted_to = 0

    def __call__(self, chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        replicates, sent = chosen.shape
        results = int((~np.isnan(values)).sum(axis=1).min())
        if self.setup.prior is None and (sent < INITIAL_RUNS or results < FEWEST_RESULTS_TO_FIT):
            return random_choice(self.setup, self.plan, self.rng)(chosen, values)

        posterior = self._update_posterior(chosen, values, results)

        if self.bandit is None:
            self.bandit = self._new_bandit(replicates)
        if isinstance(self.bandit, ResultBandit):
            self.bandit.observe(values)
        region = self.bandit.select(self._regions_with_room(chosen), self.rng)

        if self.all_points is not None and self.method.guided:
            candidates = np.tile(np.arange(len(self.region_of)), (replicates, 1))
            eligible = self._eligible(candidates, region, chosen)
            points = self.all_points
        else:
            candidates, eligible = self._shortlist(posterior, region, chosen)
            points = self.setup.features[candidates]
        best, reward = pick(self.options, posterior, points, eligible, self.rng, len(self.region_of))
        choice = candidates[np.arange(replicates), best]

        if self.method.reward == "acquisition":
            reward = acquisition_reward(posterior, self.setup.features[choice])
        self.bandit.record(region, reward)
        return choice

    def _new_bandit(self, replicates: int) -> Bandit | ResultBandit:
        regions = len(self.region_sizes)
        if self.method.has_published_reward:
            return Bandit(self.options.bandit, replicates, regions)
        return ResultBandit(self.method.reward, self.method.optimism, replicates, regions)

    def _update_posterior(self, chosen: np.ndarray, values: np.ndarray, results: int) -> Posterior:
        """Condition the GP on the readings so far, after refitting its hyperparameters if that is due."""
        prior = self.setup.prior
        refit = prior is None and refit_is_due(results, self.fitted_to, self.plan.workers, self.method.refit_share)
        if self.posterior is None or refit:
            points = self.setup.features[chosen]
            if prior is None:
                prior, self.last_fit = batched_fit.fit(points, values, self.last_fit)
                self.fitted_to = results
            still_to_send = self.plan.budget - chosen.shape[1]
            self.posterior = Posterior(prior, points, still_to_send, self.all_points)
        else:
            self.posterior.add(self.setup.features[chosen[:, -1]])

        posterior = self.posterior
        if not self.method.believer:
            noise_if_pending = _UNINFORMATIVE_NOISE * posterior.prior.variance[..., None]
            errors = noise_if_pending * np.isnan(values)[:, None] * np.eye(posterior.n)
            posterior = Posterior(posterior.prior, posterior.sent, errors=errors)
        posterior.observe(values, self.setup.mean)
        return posterior

    def _regions_of(self, candidates: np.ndarray) -> np.ndarray:
        """Return the region of each of `candidates` (R, S)."""
        return self.region_of[candidates]

    def _regions_with_room(self, chosen: np.ndarray) -> np.ndarray:
        """Mark the regions that still hold a candidate that may be chosen. The shape is (R, regions)."""
        used = np.zeros((len(chosen), len(self.region_sizes)))
        if not self.setup.repeats and chosen.shape[1] >= self.region_sizes.min():
            rows = np.arange(len(chosen))[:, None]
            np.add.at(used, (rows, self._regions_of(chosen)), 1)
        return used < self.region_sizes

    def _eligible(self, candidates: np.ndarray, region: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Mark those of `candidates` (R, S) that lie in the region and may still be chosen."""
        eligible = self._regions_of(candidates) == region[:, None]
        if not self.setup.repeats:
            eligible &= ~_is_among(candidates, chosen, len(self.region_of))
        return eligible

    def _shortlist(
        self, posterior: Posterior, region: np.ndarray, chosen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the candidates (R, S) among which `pick` is to choose, and mark those that are eligible.

        A search of the lattice leaves only the best of the whole region. A method that is not guided gets one
        random member, which leaves its acquisition function no choice.
        """
        if self.search is not None:
            best = self._best_of_lattice(self.search, posterior, region, chosen)[:, None]
            return best, np.ones(best.shape, bool)

        count = self.method.shortlist if self.method.guided else 1
        region_starts = np.cumsum(self.region_sizes) - self.region_sizes
        candidates = np.zeros((len(region), count), int)
        eligible = np.zeros(candidates.shape, bool)
        while not eligible.any(axis=1).all():
            lacking = ~eligible.any(axis=1)
            their_region = region[lacking, None]
            offsets = self.rng.integers(self.region_sizes[their_region], size=(len(their_region), count))
            candidates[lacking] = self.sorted_by_region[region_starts[their_region] + offsets]
            eligible = self._eligible(candidates, region, chosen)
        return candidates, eligible

    def _best_of_lattice(
        self, search: "LatticeSearch", posterior: Posterior, region: np.ndarray, chosen: np.ndarray
    ) -> np.ndarray:
        if self.options.acquisition == "thompson":
            return search.thompson(posterior, chosen, region, self.rng)
        if self.options.acquisition == "ei":
            return search.expected_improvement(posterior, chosen, region)
        beta = self.options.beta
        if isinstance(beta, str):
            beta = scheduled_beta(len(self.region_of), step=posterior.n + 1)
        return search.upper_confidence_bound(posterior, chosen, region, beta)


@dataclass(frozen=True)
class MovedBorders:
    """Algorithm 1 with other borders between its regions in each replicate, so that no result hangs on one layout.

    The usual regions slide along each factor by a random share of its range, and what leaves at one end comes back
    in at the other. They keep their sizes.
    """

    method: AlmabDc

    def __call__(self, setup: Setup, plan: Plan, rng: np.random.Generator) -> Chooser:
        chooser = _ChooserWithMovedBorders(self.method, setup, plan, rng)
        if chooser.all_points is None or not self.method.guided:
            raise ValueError("Borders can be moved only where the method scores a plain list of candidates.")
        return chooser


def moved_regions(features: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return the region (A,) of each candidate, under one random slide of the borders."""
    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in features.T])
    levels = ranks.max(axis=0) + 1
    slid = (ranks + rng.integers(levels)) % levels
    return partition(slid / levels, count)


class _ChooserWithMovedBorders(_Chooser):
    layouts: np.ndarray | None = None  # The region of each candidate in each replicate, (R, A).

    def _regions_of(self, candidates: np.ndarray) -> np.ndarray:
        if self.layouts is None:
            count = len(self.region_sizes)
            self.layouts = np.array([moved_regions(self.setup.features, count, self.rng) for _ in candidates])
        return np.take_along_axis(self.layouts, candidates, axis=1)


def _lattice_search(options: Paper, setup: Setup, region_of: np.ndarray) -> "LatticeSearch | None":
    """Make the search of a large factorial, or return None if it cannot serve this method and problem."""
    from almab.paper.methods import lattice_search  # It imports Numba, which is slow.

    lattice = lattice_search.Lattice.of(setup)
    is_plain = setup.prior is None and not setup.repeats and not options.distance_bonus
    if lattice is None or not is_plain or options.acquisition not in lattice_search.ACQUISITIONS:
        return None
    return lattice_search.LatticeSearch(lattice, region_of)


def _is_among(candidates: np.ndarray, chosen: np.ndarray, all_candidates: int) -> np.ndarray:
    """Mark those of each replicate's `candidates` (R, S) that are among its `chosen` (R, n)."""
    offsets = all_candidates * np.arange(len(chosen))[:, None]
    return np.isin(candidates + offsets, chosen + offsets)
