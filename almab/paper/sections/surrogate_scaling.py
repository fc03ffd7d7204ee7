"""How the surrogate's own cost limits the speed-up, on C2."""

import time
from functools import partial

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from almab._dispatch.ray_workers import RayDispatcher
from almab._dispatch.wait_for_any import run_loop
from almab._space.space import Params
from almab.paper.claims import statistics
from almab.paper.contests.computational import Contest
from almab.paper.figures.tables import Table
from almab.paper.jobs import shared_ray
from almab.paper.methods.engine import Plan, blocks
from almab.paper.methods.peers.sklearn_ucb import SURROGATES, SklearnUcb
from almab.paper.methods.stepwise import Budgeted, drive, seed_of
from almab.paper.notebook import Notebook
from almab.paper.problems.definitions import Case, Task
from almab.paper.problems.streams import Streams


def simulate_loop(
    surrogate: str, case: Case, plan: Plan, seconds: float, streams: Streams, replicates: range
) -> np.ndarray:
    """The best value, the elapsed time with decisions charged to it, and CPU time per decision: (R, 3)."""

    def measure(params: Params, fidelity: float, noise: float, duration: float) -> tuple[float, float]:
        return case.truth[0, params["row"]], seconds * duration

    make = partial(SklearnUcb, surrogate=surrogate, features=case.setup.features)
    task = Task({}, plan.budget, plan.workers)
    traces = (drive(make, task, measure, streams, replicate, charged=True) for replicate in replicates)
    return np.array([(max(trace.values), max(trace.finished), trace.cpu_seconds) for trace in traces])


class SurrogateScaling:
    """An evaluation takes `seconds` on average."""

    def __init__(self, notebook: Notebook, workers: list[int], replicates: int, seconds: float) -> None:
        self.notebook, self.workers, self.seconds = notebook, sorted({1, *workers}), seconds
        contest = Contest.of(notebook, "C2", 1)
        self.case, self.budget = contest.benchmark.case, contest.plan.budget
        self.drag, self.elapsed, self.decision = {}, {}, {}
        for name in SURROGATES:
            for count in self.workers:
                job = partial(simulate_loop, name, self.case, Plan(self.budget, count), seconds, notebook.streams)
                best, *times = np.vstack(notebook.jobs.map(job, blocks(replicates, 10))).T
                self.drag[name, count], (self.elapsed[name, count], self.decision[name, count]) = -best, times

    def quality(self) -> Table:
        """Mean drag by surrogate and K; the Kruskal-Wallis test asks whether K matters."""
        for name in SURROGATES:
            samples = [self.drag[name, count] for count in self.workers]
            change = statistics.mean(samples[0] - samples[-1])
            p = stats.kruskal(*samples).pvalue if np.ptp(samples) else 1.0
            self.notebook.record(
                f"surrogate.same.{name}",
                statistics.Estimate(change.value, change.low, change.high, change.replicates, p, change.value),
            )
            self.notebook.record(f"surrogate.drag.{name}", statistics.mean(samples[0]))
        return Table([{"K": k, **{name: self.drag[name, k].mean() for name in SURROGATES}} for k in self.workers])

    def timing(self) -> Table:
        """Writes the paper's three tables, and shows the speed-ups."""
        cells, speeds = [], []
        for count in self.workers:
            speed: dict[str, object] = {"K": count}
            cell = speed | {"R": len(self.drag["GP", count])}
            for name in SURROGATES:
                speed_up = statistics.ratio(self.elapsed[name, 1], self.elapsed[name, count])
                self.notebook.record(f"surrogate.speedup.{name}.K{count}", speed_up)
                cell[f"{name} drag"] = statistics.mean(self.drag[name, count])
                cell[f"{name} simulated time (s)"] = statistics.mean(self.elapsed[name, count])
                cell[f"{name} decision (ms)"] = 1000 * self.decision[name, count].mean()
                speed |= {f"{name} speed-up": speed_up, f"{name} efficiency": speed_up.value / count}
            cells.append(cell)
            speeds.append(speed)
        slowdown = {name: self.elapsed[name, self.workers[-1]] / self.elapsed[name, 1] for name in SURROGATES}
        for better, worse in (("MLP", "RF"), ("RF", "GP")):
            self.notebook.record(
                f"surrogate.order.{better}", statistics.advantage(slowdown[better], slowdown[worse])
            )
        self.notebook.table("aggregated_results", cells)
        self.notebook.table("surrogateScaling", speeds)
        return self.notebook.table("speedup_efficiency", speeds)

    def on_real_ray(self, cells: list[list]) -> Table:
        """The first replicate of some (surrogate, K) cells again, with workers that really sleep."""
        truth, streams, rows = self.case.truth[0], self.notebook.streams, []
        durations = self.seconds * streams.durations(range(1), self.budget)[0]

        def objective(job: tuple[int, Params, float]) -> float:
            time.sleep(durations[job[0]])
            return truth[job[1]["row"]]

        for name, count in cells:
            predicted = simulate_loop(name, self.case, Plan(self.budget, count), self.seconds, streams, range(1))[
                0, 1
            ]
            ray = shared_ray(self.notebook.jobs.ray_address)
            chooser = SklearnUcb(Task({}, self.budget, count), seed_of(streams, 0), name, self.case.setup.features)
            with RayDispatcher(ray, objective, count, None, {}) as pool, threadpool_limits(1):
                began = pool.now()
                run_loop(Budgeted(chooser, self.budget), pool)
                real = pool.now() - began
            rows.append(
                {
                    "Surrogate": name,
                    "K": count,
                    "Simulated (s)": predicted,
                    "Real Ray (s)": real,
                    "Ratio": real / predicted,
                }
            )
        return self.notebook.table("surrogate_real_ray", rows)
