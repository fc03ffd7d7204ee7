"""A live `Study` as a method on the engine's cases, one replicate at a time."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from almab._policy.algorithm1 import Paper
from almab._space.space import Params
from almab._surrogate.options import GP
from almab.paper.methods.engine import Plan, Runs
from almab.paper.methods.peers.study import StudyPeer
from almab.paper.methods.stepwise import drive
from almab.paper.problems.definitions import Case, Task, rows_for
from almab.paper.problems.streams import Streams


@dataclass(frozen=True)
class Live:
    """With `knows_prior` the study is given the case's fixed GP; otherwise it fits its own."""

    method: str | Paper = "auto"
    knows_prior: bool = False

    def block(self, case: Case, plan: Plan, streams: Streams, replicates: range) -> list[tuple[Runs, int]]:
        return [self.one(case, plan, streams, replicate) for replicate in replicates]

    def one(self, case: Case, plan: Plan, streams: Streams, replicate: int) -> tuple[Runs, int]:
        """The run, and the candidate that it recommends."""
        setup = case.setup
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
            return case.reading(np.array([[position(params)]]), np.array([[noise]]), replicate).item(), duration

        given = table.iloc[rows_for(case.given, range(replicate, replicate + 1))[0]].to_dict("records")
        make = partial(
            StudyPeer,
            space=table,
            goal="map" if case.goal == "map" else "maximize",
            method=self.method,
            surrogate=gp,
            repeats=setup.repeats,
            budget=plan.budget,
        )
        task = Task({}, plan.budget, plan.workers, tuple(given))
        trace = drive(make, task, measure, streams, replicate, plan.synchronous)
        columns = list(map(position, trace.params)), trace.values, trace.finished
        return Runs(*(np.array([column]) for column in columns)), position(trace.recommended)
