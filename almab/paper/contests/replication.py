"""Run any kind of method many times on one problem, with the same budget, workers, durations and noise for all."""

import inspect
from dataclasses import dataclass
from functools import partial

import numpy as np

from almab._optimiser.space.space import Params
from almab.paper.claims.scores import Scores, scored
from almab.paper.jobs import Jobs
from almab.paper.methods.engine import Method, Plan, Runs, blocks, simulate
from almab.paper.methods.live import Live
from almab.paper.methods.peers.bohb import BohbPeer
from almab.paper.methods.peers.levels import OnLevels
from almab.paper.methods.peers.optuna import QuickTpe
from almab.paper.methods.peers.sklearn_ucb import SklearnUcb
from almab.paper.methods.peers.study import StudyPeer
from almab.paper.methods.stepwise import COST_TOLERANCE, Maker, drive
from almab.paper.problems.definitions import Case
from almab.paper.problems.measured import Benchmark
from almab.paper.problems.streams import Streams

# These are the replicates in one job. The slow methods get small jobs, so that cores can share them evenly.
_PEER_BLOCK = 5
_LIVE_BLOCK = 20
# Larger blocks of the engine would outgrow the processor's cache. The engine's random choices are seeded block
# by block, so a change to these two changes the results.
_FITTED_GP_BLOCK = 200
_FIXED_GP_BLOCK = 500


@dataclass(frozen=True)
class Peer:
    """An ask-and-tell optimiser from another library, as a method for `Notebook.replicate`.

    If `seconds`, the mean duration of an evaluation, is given, the optimiser's own CPU time counts as well.
    """

    make: Maker
    seconds: float | None = None

    def block(self, case: Benchmark, plan: Plan, streams: Streams, replicates: range) -> list[Scores]:
        """Run and score several replicates as one job."""
        return [self._one(case, plan, streams, replicate) for replicate in replicates]

    def _one(self, case: Benchmark, plan: Plan, streams: Streams, replicate: int) -> Scores:
        def measure(params: Params, fidelity: float, noise: float, duration: float) -> tuple[float, float]:
            value, taken = case.measure(params, fidelity, noise, duration)
            return value, taken * (self.seconds or 1)

        task = case.task(plan.budget, plan.workers)
        charged = self.seconds is not None
        trace = drive(self.make, task, measure, streams, replicate, plan.synchronous, charged)
        scores = scored(case, trace.as_runs(case.nearest), cost=np.array([trace.fidelities]))
        if charged:
            scores["decision"] = np.full(scores["time"].shape, trace.cpu_seconds)

        # Cheap evaluations are many, so only the state after each whole evaluation's worth of cost is kept.
        whole_costs = np.arange(1, plan.budget + 1)
        kept = np.searchsorted(scores["cost"][0], whole_costs + COST_TOLERANCE) - 1
        return {name: column[:, kept] for name, column in scores.items()}


def optuna() -> Peer:
    """Make a method of Optuna's TPE sampler, at its defaults. It needs a problem from `benchmark`.

    Returns
    -------
    Peer
        A method for `Notebook.replicate`, which runs it `peer_replicates` times.

    Examples
    --------
    >>> import pandas as pd
    >>> from almab.paper import Notebook, benchmark, final, optuna
    >>> slope = benchmark(pd.DataFrame({"x": range(12), "value": range(12)}))
    >>> runs = Notebook("mine", output="results", peer_replicates=3).replicate(slope, {"TPE": optuna()}, budget=4)
    >>> final(runs, "best").shape
    (3, 1)
    """
    return Peer(QuickTpe)


def bohb(widest: float = np.inf) -> Peer:
    """Make a method of hpbandster's BOHB, at its defaults. It needs a problem from `benchmark`.

    BOHB makes cheap evaluations at the table's checkpoints. Its runs are thinned to one row for each whole
    evaluation's worth of cost.

    Parameters
    ----------
    widest : float
        A cap on the bandwidths of its density estimates. Among categories, its own rule makes them so wide that
        the estimates say little.

    Returns
    -------
    Peer
        A method for `Notebook.replicate`, which runs it `peer_replicates` times.

    Examples
    --------
    >>> from almab.paper import bohb
    >>> methods = {"BOHB": bohb(), "BOHB, capped": bohb(widest=0.3)}
    """
    return Peer(partial(BohbPeer, widest=widest))


def auto() -> Peer:
    """Make a method of this library's default, which is given the same factors as Optuna and nothing more."""
    return Peer(StudyPeer)


def on_levels(peer: Peer, case: Benchmark) -> Peer:
    """Make a peer search the levels of a factorial, and not the ranges between them."""
    return Peer(partial(OnLevels, peer.make, case.setup.levels))


def sklearn_ucb(surrogate: str, seconds: float) -> Peer:
    """Make a method of UCB with the surrogate "GP", "MLP" or "RF", whose decisions take their measured time."""
    return Peer(partial(SklearnUcb, surrogate=surrogate), seconds)


def run_replicates(
    jobs: Jobs, case: Case, method: Method | Peer | Live, plan: Plan, streams: Streams, count: int
) -> Scores:
    """Run `count` replicates of a method of any kind, and score them."""
    if plan.overhead and isinstance(method, Peer | Live):
        raise ValueError("overhead cannot be simulated for Optuna, BOHB or a live study.")
    if isinstance(method, Peer):
        return _run_peer(jobs, case, method, plan, streams, count)
    if isinstance(method, Live):
        return _run_live(jobs, case, method, plan, streams, count)
    takes_setup_plan_and_rng = callable(method) and len(inspect.signature(method).parameters) == 3
    if not takes_setup_plan_and_rng:
        raise ValueError(
            "A method of your own needs @rule above it, and takes (candidates, tried, readings, rng)."
        )
    block_size = _FITTED_GP_BLOCK if case.setup.prior is None else _FIXED_GP_BLOCK
    parts = jobs.map(partial(simulate, case, method, plan, streams), blocks(count, block_size))
    return scored(case, Runs.joined(parts))


def _run_peer(jobs: Jobs, case: Case, peer: Peer, plan: Plan, streams: Streams, count: int) -> Scores:
    if not isinstance(case, Benchmark):
        raise ValueError("Optuna and BOHB need factors: make the problem with benchmark(table).")
    done = jobs.map(partial(peer.block, case, plan, streams), blocks(count, _PEER_BLOCK))
    replicates = [scores for block in done for scores in block]
    return {name: np.vstack([scores[name] for scores in replicates]) for name in replicates[0]}


def _run_live(jobs: Jobs, case: Case, live: Live, plan: Plan, streams: Streams, count: int) -> Scores:
    done = jobs.map(partial(live.block, case, plan, streams), blocks(count, _LIVE_BLOCK))
    runs = [run for block in done for run, _ in block]
    recommended = [position for block in done for _, position in block]
    return scored(case, Runs.joined(runs), favourite=np.array(recommended))
