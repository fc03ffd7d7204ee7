"""Check the virtual clock against workers that really sleep."""

import time
from collections.abc import Iterable
from typing import Any

from threadpoolctl import threadpool_limits

from almab._dispatch.ray_workers import RayDispatcher
from almab._dispatch.wait_for_any import run_loop
from almab._space.factors import Real
from almab._space.space import Params
from almab.paper.contests.replication import Peer
from almab.paper.methods.engine import Plan
from almab.paper.methods.peers.study import RandomPeer
from almab.paper.methods.stepwise import Budgeted, drive, seed_of
from almab.paper.problems.definitions import ROW, Task
from almab.paper.problems.measured import Benchmark
from almab.paper.problems.streams import Streams


def on_the_clock(durations: Iterable[float], workers: int, synchronous: bool) -> float:
    """The time that these evaluations take in this order, if choosing takes none."""
    left = list(durations)[::-1]
    task = Task({"x": Real(0, 1)}, len(left), workers)
    return max(drive(RandomPeer, task, lambda *_: (0.0, left.pop()), Streams(), 0, synchronous).finished)


def on_ray(ray: Any, peer: Peer, case: Benchmark, budget: int, workers: int, streams: Streams) -> dict[str, float]:
    """The seconds of one run of a `sklearn_ucb` without noise, simulated and real."""
    simulated = peer.block(case, Plan(budget, workers), streams, range(1))[0]["time"].max()
    truth, durations = case.truth[0], (peer.seconds or 1) * streams.durations(range(1), budget)[0]

    def objective(job: tuple[int, Params, float]) -> float:
        time.sleep(durations[job[0]])
        return truth[job[1][ROW]]

    chooser = peer.make(case.task(budget, workers), seed_of(streams, 0))
    with RayDispatcher(ray, objective, workers, None, {}) as pool, threadpool_limits(1):
        began = pool.now()
        run_loop(Budgeted(chooser, budget), pool)
        real = pool.now() - began
    return {"Simulated (s)": simulated, "Real Ray (s)": real, "Ratio": real / simulated}
