"""Judge finished runs against the truth."""

import numpy as np

from almab._policy.acquisition import first_best
from almab._surrogate.posterior import Posterior
from almab.paper.methods.engine import Runs, blocks
from almab.paper.problems.definitions import Case, Setup

REGRETS = ("visited", "best observed", "recommended")


def visited(case: Case, runs: Runs) -> np.ndarray:
    """The best true value among the points evaluated so far, (R, n)."""
    return np.maximum.accumulate(case.true_values(runs.chosen), axis=1)


def leading(values: np.ndarray) -> np.ndarray:
    """Where the highest reading so far stands, (R, n)."""
    record = np.diff(np.maximum.accumulate(values, axis=1), axis=1, prepend=-np.inf) > 0
    return np.maximum.accumulate(np.where(record, np.arange(values.shape[1]), 0), axis=1)


def best_observed(case: Case, runs: Runs) -> np.ndarray:
    """The true value at the highest reading so far, (R, n)."""
    return np.take_along_axis(case.true_values(runs.chosen), leading(runs.values), 1)


def final_belief(setup: Setup, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    """Posterior mean and variance at every candidate under the case's fixed GP, each (R, A)."""
    assert setup.prior is not None
    parts = []
    for block in blocks(len(runs.chosen), 250):
        posterior = Posterior(setup.prior, setup.features[runs.chosen[block]])
        posterior.observe(runs.values[block], setup.mean)
        parts.append(posterior.moments(setup.features[None]))
    return np.vstack([mean for mean, _ in parts]), np.vstack([variance for _, variance in parts])


def final_regrets(case: Case, runs: Runs, optimum: float) -> dict[str, np.ndarray]:
    recommended = case.true_values(first_best(final_belief(case.setup, runs)[0])[:, None])
    curves = visited(case, runs), best_observed(case, runs), recommended
    return {kind: optimum - curve[:, -1] for kind, curve in zip(REGRETS, curves, strict=True)}


def integrated_variance(setup: Setup, chosen: np.ndarray) -> np.ndarray:
    """IPV after each evaluation, (R, n). Rounded, so that mirror-image designs tie exactly."""
    assert setup.prior is not None
    parts = []
    for block in blocks(len(chosen), 250):
        whitened = Posterior(setup.prior, setup.features[chosen[block]]).at(setup.features[None]).whitened
        parts.append(setup.prior.variance - np.cumsum((whitened**2).mean(2), axis=1))
    return np.vstack(parts).round(10)


def time_to(reached: np.ndarray, finished: np.ndarray) -> np.ndarray:
    """When each replicate first meets a target; infinite if it never does."""
    return np.where(reached, finished, np.inf).min(1)


def at_times(curve: np.ndarray, finished: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A curve in finishing order, read at each of `times`, (R, T)."""
    counts = np.column_stack([(finished <= time).sum(1) for time in times])
    return np.take_along_axis(curve, np.maximum(counts - 1, 0), 1)
