"""Run a live `Study` on an engine case, one replicate at a time: the route for `auto`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from almab._algorithm1 import Paper
from almab._dispatch import VirtualClock
from almab._runner import Limits, run_loop
from almab._space import Params
from almab._study import Study
from almab._surrogate import GP
from almab.paper.engine import Case, Plan, Runs, blocks, rows_for
from almab.paper.jobs import Jobs
from almab.paper.streams import NOISE, Streams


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
        setup, budget, this = self.case.setup, self.plan.budget, range(replicate, replicate + 1)
        noise, durations = self.streams.normal(NOISE, this, budget), self.streams.durations(this, budget)[0]
        table, gp = pd.DataFrame(setup.features).add_prefix("x"), None
        if self.knows_prior and (prior := setup.prior):
            gp = GP(
                prior.kernel,
                prior.lengthscale.item(),
                prior.variance.item(),
                prior.noise.item() ** 0.5,
                setup.mean,
            )
        seed = self.streams.seed * 100_003 + replicate
        study = Study(table, self.goal, self.method, self.plan.workers, seed, gp, repeats=setup.repeats)
        rows: list[tuple[int, float, float]] = []

        def position(params: Params) -> int:
            return int((setup.features == list(params.values())).all(1).argmax())

        def evaluate(params: Params, timed: bool = True) -> tuple[float, float]:
            step, index = len(rows), position(params)
            value = self.case.reading(np.array([[index]]), noise[:, [step]], replicate).item()
            rows.append((index, value, timed * (clock.now() + durations[step])))
            return value, durations[step]

        clock = VirtualClock(evaluate, self.plan.workers)
        for index in rows_for(self.case.given, this)[0]:
            params = table.iloc[index].to_dict()
            study.add(params, evaluate(params, timed=False)[0])
        run_loop(study, clock, Limits(budget), self.plan.synchronous)
        return Runs(*(np.array([column]) for column in zip(*rows, strict=True))), position(
            study.recommend().params
        )
