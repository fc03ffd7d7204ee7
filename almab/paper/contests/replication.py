"""Run any kind of method many times on one problem: the same budget, workers, clock and noise for all."""

import inspect
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from almab.paper.claims.scores import Scores, scored
from almab.paper.jobs import Jobs
from almab.paper.methods.engine import Method, Plan, Runs, blocks, simulate
from almab.paper.methods.live import Live
from almab.paper.methods.peers.bohb import BohbPeer
from almab.paper.methods.peers.optuna import QuickTpe
from almab.paper.methods.peers.sklearn_ucb import SklearnUcb
from almab.paper.methods.stepwise import Maker, drive
from almab.paper.problems.definitions import Case
from almab.paper.problems.measured import Benchmark
from almab.paper.problems.streams import Streams


@dataclass(frozen=True)
class Peer:
    """An ask-and-tell optimiser. Given the mean `seconds` of an evaluation, its own CPU time goes on the clock."""

    make: Maker
    seconds: float | None = None

    def block(self, case: Benchmark, plan: Plan, streams: Streams, replicates: range) -> list[Scores]:
        return [self._one(case, plan, streams, replicate) for replicate in replicates]

    def _one(self, case: Benchmark, plan: Plan, streams: Streams, replicate: int) -> Scores:
        def measure(*arguments: Any) -> tuple[float, float]:
            value, duration = case.measure(*arguments)
            return value, duration * (self.seconds or 1)

        task, charged = case.task(plan.budget, plan.workers), self.seconds is not None
        trace = drive(self.make, task, measure, streams, replicate, plan.synchronous, charged)
        columns = list(map(case.nearest, trace.params)), trace.values, trace.finished
        scores = scored(case, Runs(*(np.array([each]) for each in columns)), cost=np.array([trace.fidelities]))
        if charged:
            scores["decision"] = np.full(scores["time"].shape, trace.cpu_seconds)
        # Cheap evaluations are many: keep the state after each whole evaluation's worth of cost.
        at = np.searchsorted(scores["cost"][0], np.arange(plan.budget) + 1 + 1e-9) - 1
        return {name: column[:, at] for name, column in scores.items()}


def optuna() -> Peer:
    """Its TPE sampler, at its defaults."""
    return Peer(QuickTpe)


def bohb(widest: float = np.inf) -> Peer:
    """`widest` caps its bandwidths."""
    return Peer(partial(BohbPeer, widest=widest))


def sklearn_ucb(surrogate: str, seconds: float) -> Peer:
    """UCB with a "GP", "MLP" or "RF", whose decisions take their measured time."""
    return Peer(partial(SklearnUcb, surrogate=surrogate), seconds)


def played(
    jobs: Jobs, case: Case, method: Method | Peer | Live, plan: Plan, streams: Streams, count: int
) -> Scores:
    if isinstance(method, Peer):
        if not isinstance(case, Benchmark):
            raise ValueError("Optuna and BOHB need factors: make the problem with benchmark(table).")
        done = jobs.map(partial(method.block, case, plan, streams), blocks(count, 5))
        parts = [part for block in done for part in block]
        return {name: np.vstack([part[name] for part in parts]) for name in parts[0]}
    if isinstance(method, Live):
        done = jobs.map(partial(method.block, case, plan, streams), blocks(count, 20))
        runs, favourites = zip(*(pair for block in done for pair in block), strict=True)
        return scored(case, Runs.joined(list(runs)), favourite=np.array(favourites))
    if not callable(method) or len(inspect.signature(method).parameters) != 3:
        raise ValueError(
            "A method of your own needs @rule above it, and takes (candidates, tried, readings, rng)."
        )
    size = 200 if case.setup.prior is None else 500  # larger blocks outgrow the processor's cache
    return scored(case, Runs.joined(jobs.map(partial(simulate, case, method, plan, streams), blocks(count, size))))
