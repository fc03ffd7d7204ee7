"""Check simulated time against workers that really sleep."""

import time
from collections.abc import Iterable
from typing import Any

from threadpoolctl import threadpool_limits

from almab._optimiser.space.factors.kinds import Real
from almab._optimiser.space.space import Params
from almab.core.ray.dispatcher import RayDispatcher
from almab.core.wait_for_any import run_loop
from almab.paper.contests.replication import Peer
from almab.paper.methods.engine import Plan
from almab.paper.methods.peers.study import RandomPeer
from almab.paper.methods.stepwise import Budgeted, Job, drive, seed_of
from almab.paper.problems.definitions import ROW, Task
from almab.paper.problems.measured import Benchmark
from almab.paper.problems.streams import Streams


def on_the_clock(durations: Iterable[float], workers: int, synchronous: bool) -> float:
    """Return the simulated time that evaluations of these durations take, if choosing them takes none."""
    remaining = list(durations)

    def measure(params: Params, fidelity: float, noise: float, duration: float) -> tuple[float, float]:
        return 0.0, remaining.pop(0)

    # Only the durations matter, so any optimiser and any factor will do.
    task = Task({"x": Real(0, 1)}, budget=len(remaining), workers=workers)
    trace = drive(RandomPeer, task, measure, Streams(), replicate=0, synchronous=synchronous)
    return max(trace.finished)


def on_ray(ray: Any, peer: Peer, case: Benchmark, budget: int, workers: int, streams: Streams) -> dict[str, float]:
    """Time one run of a `sklearn_ucb` on a case without noise, first in simulation and then on real workers."""
    (scores,) = peer.block(case, Plan(budget, workers), streams, range(1))
    simulated = scores["time"].max()

    truth = case.truth[0]
    seconds = (peer.seconds or 1) * streams.durations(range(1), budget)[0]

    def objective(job: Job) -> float:
        number, params, _ = job
        time.sleep(seconds[number])
        return truth[params[ROW]]

    optimiser = peer.make(case.task(budget, workers), seed_of(streams, 0))
    with RayDispatcher(ray, objective, workers, None, {}) as dispatcher, threadpool_limits(1):
        began = dispatcher.now()
        run_loop(Budgeted(optimiser, budget), dispatcher)
        real = dispatcher.now() - began
    return {"Simulated (s)": simulated, "Real Ray (s)": real, "Ratio": real / simulated}
