"""The runs that `auto` chooses before its results can guide it.

An exchange algorithm lowers the cost in `design_criterion`, around the runs already made. It starts from a
greedy design, and then tries two kinds of move on each run in turn. One replaces the run, or one of its values.
The other swaps values between two runs, which keeps whatever balance has been reached. Only `Domain` knows
what is allowed, so this suits tables, constraints and rules alike.

A batch is planned as a whole. Single asks are planned a few runs ahead, up to the next number of runs at which
the levels can be in balance. The plan is kept under "design" in the note of the trial that takes its first run.
"""

import math

import numpy as np

from almab._optimiser.auto.design_criterion import FEW_LEVELS, DesignCriterion, DesignPoints
from almab._optimiser.model.sizes import CANDIDATES, DOMAIN_SAMPLE, LATEST_RUNS
from almab._optimiser.policy.base import Request
from almab._optimiser.policy.history import History, Note
from almab._optimiser.space.sameness import first_occurrences
from almab._optimiser.space.sampling.domain import Domain

# Beside a pool of other settings, a move weighs this many other values of each factor, and this many swaps.
_VALUES_PER_FACTOR = 12
_MOST_SWAPS = 160
# Only the best few moves are tested against the rules, which may be slow.
_MOVES_TESTED = 24

# A search first weighs the imbalance of levels lightly, which leaves it free to move. Then it brings the design
# into balance, by a weight that outbids any gain in the D-criterion.
_LIGHT_BALANCE = 0.02
_STRICT_BALANCE = 10.0

# Exchange ends in a local optimum, so it starts afresh until it has made this many moves for each run and each
# pair of factors with levels, or has reached its best cost a few times. The cap on moves is about two seconds.
_MOVES_PER_RUN_AND_PAIR = 8
_MOST_MOVES = 800
_ENOUGH_TIES = 6
_MOST_PASSES = 6
# In a design of more runs than this, a greedy choice is efficient already, and is only brought into balance.
_LARGE_DESIGN = 128
_PASSES_IF_LARGE = 2
# A move must lower the cost by this much. Otherwise continuous factors would creep on for ever.
_LEAST_GAIN = 0.01
# Costs are rounded, so that the CPU's last digits cannot decide between equal moves.
_COST_DECIMALS = 7
# A longer batch is planned in parts of this size, which is that of a large plate.
_LONGEST_PLAN = 384
# Single asks are planned at most this far ahead, since results usually take over long before.
_LONGEST_LOOKAHEAD = 24
# A model may take over after this many results, which the prior over its hyperparameters makes usable. So the
# first runs of a plan should be a fair design by themselves.
FEWEST_RESULTS = 4
# A round of this many runs is long enough to be balanced by itself; see `_runs_to_plan`.
_LONG_ROUND = 5


def next_design_run(
    history: History, request: Request, barred: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, Note] | None:
    """The next run of the design and its note, or None if all are `barred`. It is untried, as long as any is."""
    domain = request.domain
    starts_a_batch = request.batch == 0 and request.batch_size > 1
    if not starts_a_batch:
        run = _planned_run(domain, history, barred)
        if run is not None:
            return run, {}
    if request.batch_size > 1:
        count = min(request.batch_size - request.batch, _LONGEST_PLAN)
    else:
        count = _runs_to_plan(domain, len(history.tried))
        count = min(count, request.remaining or count)
    for avoided in (history.tried, barred):
        plan = plan_design(domain, history.tried, avoided, count, rng)
        if len(plan):
            return plan[0], _design_note(plan)
    return None


def _planned_run(domain: Domain, history: History, avoided: np.ndarray) -> np.ndarray | None:
    """The next run of the latest plan, if every trial since has followed that plan and the run may be tried."""
    space = domain.space
    for followed, note in enumerate(reversed(history.notes), start=1):
        if "design" not in note:
            continue
        plan = np.array(note["design"], dtype=float)  # None becomes NaN.
        if followed >= len(plan) or not space.is_among(plan[:followed], history.tried).all():
            return None
        run = space.without_inactive(np.where(space.measured, domain.fixed_codes, plan[[followed]]))
        is_usable = domain.allows(run) & ~space.is_among(run, avoided)
        return run[0] if is_usable.all() else None
    return None


def _design_note(plan: np.ndarray) -> Note:
    """What the trial that takes the first run of a `plan` must remember. JSON has no NaN, so that becomes None."""
    if len(plan) == 1:
        return {}
    return {"design": [[None if math.isnan(code) else code for code in run] for run in plan.tolist()]}


def _runs_to_plan(domain: Domain, runs_made: int) -> int:
    """How many runs to plan for a single ask: those up to the end of a round, in which all levels can balance.

    Each balanced round tells one effect fewer than it has runs: in a round of two, the second run would only
    mirror the first. So where rounds are short, the first is made long enough to tell every main effect, if that
    is within reach.
    """
    level_counts = _level_counts(domain)
    if not level_counts:
        return 1
    round_length = math.lcm(*level_counts)
    if round_length > _LONGEST_LOOKAHEAD:
        round_length = min(max(level_counts), _LONGEST_LOOKAHEAD)
    if round_length == 2 and len(level_counts) > 1:
        round_length = 4  # Two-level factors can be orthogonal only in multiples of four runs.
    least_total = runs_made + 1
    effect_count = 1 + sum(count - 1 for count in level_counts)
    if round_length < _LONG_ROUND and effect_count <= _LONGEST_LOOKAHEAD:
        least_total = max(least_total, effect_count)
    return round_length * math.ceil(least_total / round_length) - runs_made


def _level_counts(domain: Domain) -> list[int]:
    """How many values the domain offers of each Choice that varies, and of each number with few levels."""
    counts = []
    for values, is_numeric in zip(domain.design_values, domain.space.numeric, strict=True):
        if len(values) > 1 and (len(values) <= FEW_LEVELS or not is_numeric):
            counts.append(len(values))
    return counts


def plan_design(
    domain: Domain, earlier: np.ndarray, avoided: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` different settings that complete the `earlier` runs well, or as many as are not `avoided`.

    They are ordered so that the first few of them are a fair design too.
    """
    available = domain.others_than(avoided, count)
    count = min(count, len(available))
    if not count:
        return available
    earlier = earlier[-LATEST_RUNS:]  # A new run could hardly change the balance of more.
    sample = domain.even_sample(rng, DOMAIN_SAMPLE, domain.design_set)
    criterion = DesignCriterion(domain.space, domain.design_values, sample, len(earlier) + count)
    earlier_runs = criterion.runs(earlier)
    pool_size = CANDIDATES + 2 * count if domain.space.table is None else DOMAIN_SAMPLE
    pool = criterion.runs(available[rng.permutation(len(available))[:pool_size]])

    if len(earlier) + count > _LARGE_DESIGN:
        search = _Exchange(domain, criterion, earlier_runs, pool, avoided, rng)
        search.run_quickly(count)
        return search.new_codes

    plans = []
    costs: list[float] = []
    pair_count = math.comb(len(_level_counts(domain)), 2)
    moves_left = 0  # If the runs are too few to tell the effects, one search is as good as many.
    if criterion.tells_effects:
        moves_left = min(_MOVES_PER_RUN_AND_PAIR * count * pair_count, _MOST_MOVES)
    while not costs or (moves_left > 0 and costs.count(min(costs)) < _ENOUGH_TIES):
        search = _Exchange(domain, criterion, earlier_runs, pool, avoided, rng)
        search.run(count)
        plans.append(search.new_codes)
        costs.append(round(criterion.cost(search.design, _STRICT_BALANCE), _COST_DECIMALS))
        moves_left -= search.moves_made
    best = plans[costs.index(min(costs))]
    if count <= FEWEST_RESULTS:
        return best
    of_first_few = DesignCriterion(domain.space, domain.design_values, sample, len(earlier) + FEWEST_RESULTS)
    return _in_greedy_order(of_first_few, earlier, best)


def _in_greedy_order(criterion: DesignCriterion, earlier: np.ndarray, planned: np.ndarray) -> np.ndarray:
    """The `planned` settings, each being the best of those that remain to follow the ones before."""
    design = criterion.runs(earlier)
    runs = criterion.runs(planned)
    while len(runs) > 1:
        best = criterion.cost_of_adding(design, runs, _STRICT_BALANCE).round(_COST_DECIMALS).argmin()
        design += runs[[int(best)]]
        runs = runs[np.arange(len(runs)) != best]
    return (design + runs).codes[len(earlier) :]


class _Exchange:
    """One search for a design. The `earlier` runs come first in it, and stay as they are."""

    def __init__(
        self,
        domain: Domain,
        criterion: DesignCriterion,
        earlier: DesignPoints,
        pool: DesignPoints,
        avoided: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.design = earlier
        self.moves_made = 0
        self._first_new = len(earlier)
        self._domain = domain
        self._criterion = criterion
        self._pool = pool
        self._avoided = avoided
        self._rng = rng
        self._groups = _groups_to_swap(domain)

    @property
    def new_codes(self) -> np.ndarray:
        """The settings that the search has added to the earlier runs."""
        return self.design.codes[self._first_new :]

    def run(self, count: int) -> None:
        """Add `count` runs greedily, and improve them."""
        for _ in range(count):
            self._add_run()
        if self._criterion.has_levels:
            self._improve(_LIGHT_BALANCE)
            if self._criterion.is_balanced(self.design):
                return
        self._improve(_STRICT_BALANCE)

    def run_quickly(self, count: int) -> None:
        """Add `count` runs greedily, and balance their levels."""
        for _ in range(count):
            self._add_run()
        for _ in range(_PASSES_IF_LARGE):
            for row in range(self._first_new, len(self.design)):
                if self._criterion.is_balanced(self.design):
                    return
                self._replace(row, _STRICT_BALANCE)

    def _add_run(self) -> None:
        """Add the best unused setting of the pool."""
        is_used = self._domain.space.is_among(self._pool.codes, self.new_codes)
        candidates = self._pool[self._some_of(np.flatnonzero(~is_used))]
        costs = self._criterion.cost_of_adding(self.design, candidates, _LIGHT_BALANCE)
        self.design += candidates[[int(costs.round(_COST_DECIMALS).argmin())]]
        self.moves_made += 1

    def _improve(self, level_weight: float) -> None:
        """Try both kinds of move on each new run, until a whole pass changes nothing."""
        for _ in range(_MOST_PASSES):
            changed = False
            for row in range(self._first_new, len(self.design)):
                changed |= self._replace(row, level_weight)
                changed |= self._swap(row)
                self.moves_made += 1
            if not changed:
                return

    def _replace(self, row: int, level_weight: float) -> bool:
        """Put a better setting in the place of a run, if there is one."""
        criterion = self._criterion
        current = self.design[[row]]
        from_pool = self._pool[self._some_of(np.arange(len(self._pool)))]
        candidates = current + from_pool + criterion.runs(self._variants(current.codes[0]))
        others = self.design[np.arange(len(self.design)) != row]
        costs = criterion.cost_of_adding(others, candidates, level_weight)
        better = _improving(costs - costs[0])
        is_from_pool = better <= len(from_pool)
        # The pool is known to be allowed, so its best are kept even behind many variants that may not be.
        better = better[is_from_pool | (np.cumsum(~is_from_pool) <= _MOVES_TESTED)][: 2 * _MOVES_TESTED]
        usable = better[self._is_usable(candidates.codes[better])]
        if len(usable):
            self._put([row], candidates[usable[:1]])
        return bool(len(usable))

    def _variants(self, setting: np.ndarray) -> np.ndarray:
        """The setting with one group of factors changed at a time, to values from the pool."""
        changed = np.repeat(self._groups, _VALUES_PER_FACTOR, axis=0)
        donors = self._pool.codes[self._rng.integers(len(self._pool), size=len(changed))]
        return np.where(changed, donors, setting)

    def _swap(self, row: int) -> bool:
        """Trade one group of values between a run and another new run, if that lowers the cost."""
        criterion = self._criterion
        codes = self.design.codes
        other_rows = np.setdiff1d(np.arange(self._first_new, len(codes)), [row])
        if not len(other_rows) or not len(self._groups):
            return False
        picks = self._rng.permutation(len(other_rows) * len(self._groups))[:_MOST_SWAPS]
        partners = other_rows[picks // len(self._groups)]
        traded = self._groups[picks % len(self._groups)]
        new = criterion.runs(np.where(traded, codes[partners], codes[row]))
        new_partners = criterion.runs(np.where(traded, codes[row], codes[partners]))
        better = _improving(criterion.cost_of_swapping(self.design, row, partners, new, new_partners))
        better = better[:_MOVES_TESTED]
        usable = better[self._is_usable(new.codes[better]) & self._is_usable(new_partners.codes[better])]
        if len(usable):
            self._put([row, partners[usable[0]]], new[usable[:1]] + new_partners[usable[:1]])
        return bool(len(usable))

    def _is_usable(self, codes: np.ndarray) -> np.ndarray:
        """Which settings are allowed, and are neither avoided nor in the design already."""
        if not len(codes):
            return np.zeros(0, bool)
        taken = np.vstack([self._avoided, self.new_codes])
        return self._domain.allows(codes) & ~self._domain.space.is_among(codes, taken)

    def _put(self, rows: list[int], runs: DesignPoints) -> None:
        order = np.arange(len(self.design))
        order[rows] = len(self.design) + np.arange(len(rows))
        self.design = (self.design + runs)[order]

    def _some_of(self, pool_rows: np.ndarray) -> np.ndarray:
        """These rows of the pool in a random order. Only a table, whose runs have few variants, gets them all."""
        shuffled = self._rng.permutation(pool_rows)
        return shuffled[:CANDIDATES] if self._domain.space.table is None else shuffled


def _improving(cost_rises: np.ndarray) -> np.ndarray:
    """The positions of the moves that lower the cost, the best first."""
    rounded = cost_rises.round(_COST_DECIMALS)
    order = np.argsort(rounded, kind="stable")
    return order[rounded[order] < -_LEAST_GAIN]


def _groups_to_swap(domain: Domain) -> np.ndarray:
    """(G, F) masks of factors that a move changes together.

    Each free factor is a group. So are those that rules tie together, as the parts of a recipe or an additive
    and its dose, since a change to one of them alone is seldom allowed.
    """
    space = domain.space
    is_free = np.isnan(domain.fixed_codes) & ~space.measured
    tied = [space.constraints.involved]
    if space.rule is not None:
        tied.append(space.rule.involved)
    for index in range(len(space.names)):
        family = np.arange(len(space.names)) == index
        for dependent, condition in space.conditions.items():
            family[dependent] |= family[condition.involved].any()
        tied.append(family)
    groups = np.vstack([np.eye(len(space.names), dtype=bool), *tied]) & is_free
    groups = groups[groups.any(axis=1)]
    return groups[first_occurrences(groups.astype(float))]
