"""The bandit that shares the runs among `auto`'s ways of choosing one. An arm is paid for a new best result.

The paper's bandit pays a region for the variance that it removes, so it never stops visiting a poor one. Here each
arm's share of the runs follows its recent rate of new bests. No share falls to nothing, so an arm can recover.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from almab._optimiser.policy.history import History
from almab._optimiser.responses import Response, meets_limits

# Trials' notes store these names.
WHOLE = "whole"  # the model of the whole space
REGION = "region"  # the trust region around the best run
COLD = "cold"  # the model without the earlier campaigns
FILL = "fill"  # the widest gap between the runs

_MEMORY = 40  # trials, over which a run's weight in the rates falls by a factor of e
_PATIENCE = 6  # results for each factor
# Before its first run, an arm is presumed to have had these.
_PRIOR_RUNS = 2.0
_PRIOR_NEW_BESTS = 0.5


def arms_in_turn(offered: Mapping[str, float], responses: Sequence[Response], history: History) -> list[str]:
    """The `offered` arms, beginning with the one that is furthest behind its share.

    Each has a weight, by which its rate is multiplied. Ties go to the first.
    """
    arms = np.array([note.get("arm", "") for note in history.notes])
    recency = np.exp(-np.arange(history.trial_count)[::-1] / (_MEMORY + len(history.pending)))
    is_new_best = np.isin(np.arange(history.trial_count), _new_bests(responses, history))

    def claim(arm: str) -> float:
        runs = recency[arms == arm].sum()
        rate = (recency[(arms == arm) & is_new_best].sum() + _PRIOR_NEW_BESTS) / (runs + _PRIOR_RUNS)
        return offered[arm] * rate / (runs + 1)

    return sorted(offered, key=claim, reverse=True)


def setbacks_of_region(responses: Sequence[Response], history: History, factors: int) -> tuple[np.ndarray, float]:
    """The trials that the trust region should forget, and the share of its radius that it may still trust.

    Each of its results narrows it, down to a quarter, until one joins the best few. A new best alone would be too
    much to ask after a lucky run. Once it has spent its patience like that, it forgets all its runs so far, and so
    starts afresh at a larger size. The next of the best few recalls them.
    """
    of_region = np.flatnonzero([note.get("arm") == REGION for note in history.notes])
    best_few = np.argsort(-sure_merits(responses, history), kind="stable")[:factors]
    fruitless = np.intersect1d(of_region[of_region > history.ids[best_few].max()], history.ids)
    patience = _PATIENCE * factors
    since_afresh = len(fruitless) % patience
    last_before_afresh = fruitless[: len(fruitless) - since_afresh].max(initial=-1)
    forgotten = of_region[of_region <= last_before_afresh]
    return forgotten, 0.25 ** (since_afresh / patience)


def sure_merits(responses: Sequence[Response], history: History) -> np.ndarray:
    """The merit (n,) that each result guarantees on the first goal. It is -inf for one that misses a limit."""
    goal = int(np.argmax([response.optimised for response in responses]))
    merits = responses[goal].guaranteed_merit(history.values[:, goal], history.censoring[:, goal])
    return np.where(
        meets_limits(responses, history.values, history.censoring) & ~np.isnan(merits), merits, -np.inf
    )


def _new_bests(responses: Sequence[Response], history: History) -> np.ndarray:
    """The trials whose results beat all that had come before."""
    merits = sure_merits(responses, history)
    return history.ids[merits > np.maximum.accumulate(np.append(-np.inf, merits))[:-1]]
