"""Enter a live `Study` in a contest on the engine's cases, with results in the engine's shape."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from almab._policy.algorithm1 import Paper
from almab._space.space import Params
from almab._surrogate.options import GP
from almab.paper.jobs import Jobs
from almab.paper.methods.engine import Plan, Runs, blocks
from almab.paper.methods.peers.study import StudyPeer
from almab.paper.methods.stepwise import drive
from almab.paper.problems.definitions import Case, Task, rows_for
from almab.paper.problems.streams import Streams


@dataclass(frozen=True)
class LiveRun:
    """With `knows_prior` the study is given the case's fixed GP; otherwise it fits its own."""

    case: Case
    plan: Plan
    streams: Streams
    goal: str = "maximize"
    method: str | Paper = "auto"
    knows_prior: bool = False

    def over(self, jobs: Jobs, replicates: int) -> tuple[Runs, np.ndarray]:
        """The runs, and the candidate that each recommends."""
        results = [result for block in jobs.map(self.block, blocks(replicates, 20)) for result in block]
        return Runs.joined([runs for runs, _ in results]), np.array([best for _, best in results])

    def block(self, replicates: range) -> list[tuple[Runs, int]]:
        return [self.one(replicate) for replicate in replicates]

    def one(self, replicate: int) -> tuple[Runs, int]:
        setup, plan = self.case.setup, self.plan
        table, gp = pd.DataFrame(setup.features).add_prefix("x"), None
        if self.knows_prior and (prior := setup.prior):
            gp = GP(
                prior.kernel,
                prior.lengthscale.item(),
                prior.variance.item(),
                prior.noise.item() ** 0.5,
                setup.mean,
            )

        def position(params: Params) -> int:
            return int((setup.features == list(params.values())).all(1).argmax())

        def measure(params: Params, fidelity: float, noise: float, duration: float) -> tuple[float, float]:
            return self.case.reading(
                np.array([[position(params)]]), np.array([[noise]]), replicate
            ).item(), duration

        given = table.iloc[rows_for(self.case.given, range(replicate, replicate + 1))[0]].to_dict("records")
        make = partial(
            StudyPeer,
            space=table,
            goal=self.goal,
            method=self.method,
            surrogate=gp,
            repeats=setup.repeats,
            budget=plan.budget,
        )
        task = Task({}, plan.budget, plan.workers, tuple(given))
        trace = drive(make, task, measure, self.streams, replicate, plan.synchronous)
        columns = list(map(position, trace.params)), trace.values, trace.finished
        return Runs(*(np.array([column]) for column in columns)), position(trace.recommended)
