"""Progress curves of a method on a benchmark. Apart from `contest`, so that a change of look keeps the cache."""

from dataclasses import dataclass

import numpy as np

from almab.paper.claims import scores
from almab.paper.methods import stepwise
from almab.paper.methods.engine import Plan
from almab.paper.problems.measured import Benchmark
from almab.paper.problems.streams import Streams


@dataclass(frozen=True)
class Curves:
    """By cost so far in full evaluations, in the order sent out. Larger `best` is better."""

    best: np.ndarray  # (R, N) the true value at the best reading
    regret: np.ndarray  # (R, N) cumulative
    elapsed: np.ndarray  # (R,)


def stepwise_curves(
    make: stepwise.Maker, benchmark: Benchmark, plan: Plan, streams: Streams, replicates: range
) -> list[Curves]:
    task, curves = benchmark.task(plan.budget, plan.workers), []
    for replicate in replicates:
        trace = stepwise.drive(make, task, benchmark.measure, streams, replicate)
        truth, cost = (
            benchmark.truth[[benchmark.nearest(params) for params in trace.params]],
            np.array(trace.fidelities),
        )
        # A reading at a higher fidelity outranks any at a lower one.
        ranks = np.lexsort((-np.arange(len(cost)), np.array(trace.values), cost)).argsort()
        best = truth[scores.leading(ranks[None].astype(float))[0]]
        at = np.searchsorted(cost.cumsum(), np.arange(plan.budget) + 1 + 1e-9) - 1
        regret = np.cumsum(cost * (benchmark.truth.max() - truth))
        curves.append(Curves(best[None, at], regret[None, at], np.array([max(trace.finished)])))
    return curves
