"""A real `Study` as a method on the engine's problems. It runs one replicate at a time."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from almab._optimiser.space.space import Params
from almab.core.options import GP, Paper
from almab.paper.methods.engine import Plan, Runs
from almab.paper.methods.peers.study import StudyPeer
from almab.paper.methods.stepwise import drive
from almab.paper.problems.definitions import Case, Setup, Task, rows_for
from almab.paper.problems.streams import Streams


@dataclass(frozen=True)
class Live:
    """A method for `Notebook.replicate` that asks and tells a real `almab.Study`.

    It is far slower than the engine's own methods, so it is run `peer_replicates` times.

    Parameters
    ----------
    method : str or almab.Paper
        The study's method.
    knows_prior : bool
        If True, the study is given the problem's fixed GP. Otherwise it fits its own.

    Examples
    --------
    >>> from almab.paper import Live, Notebook, final, problem
    >>> slope = problem([0, 0.5, 1], truth=[1, 2, 3])
    >>> runs = Notebook("mine", output="results").replicate(slope, {"auto": Live()}, budget=3)
    >>> final(runs, "best")["auto"].tolist()
    [3.0, 3.0]
    """

    method: str | Paper = "auto"
    knows_prior: bool = False

    def block(self, case: Case, plan: Plan, streams: Streams, replicates: range) -> list[tuple[Runs, int]]:
        """Run several replicates as one job."""
        return [self.one(case, plan, streams, replicate) for replicate in replicates]

    def one(self, case: Case, plan: Plan, streams: Streams, replicate: int) -> tuple[Runs, int]:
        """Run one replicate. Return the run, and the position of the candidate that the study recommends."""
        setup = case.setup
        candidates = pd.DataFrame(setup.features).add_prefix("x")

        def position(params: Params) -> int:
            matches = (setup.features == list(params.values())).all(axis=1)
            return int(matches.argmax())

        def measure(params: Params, fidelity: float, noise: float, duration: float) -> tuple[float, float]:
            reading = case.reading(np.array([[position(params)]]), np.array([[noise]]), replicate)
            return reading.item(), duration

        make_study = partial(
            StudyPeer,
            space=candidates,
            goal="map" if case.goal == "map" else "maximize",
            method=self.method,
            surrogate=_fixed_gp(setup) if self.knows_prior else None,
            repeats=setup.repeats,
            budget=plan.budget,
        )
        (given_positions,) = rows_for(case.given, range(replicate, replicate + 1))
        given = candidates.iloc[given_positions].to_dict("records")
        task = Task({}, plan.budget, plan.workers, tuple(given))
        trace = drive(make_study, task, measure, streams, replicate, plan.synchronous)
        return trace.as_runs(position), position(trace.recommended)


def _fixed_gp(setup: Setup) -> GP | None:
    """Express the problem's prior, if it has one, as a study's `surrogate`."""
    prior = setup.prior
    if prior is None:
        return None
    noise_sd = prior.noise.item() ** 0.5
    return GP(prior.kernel, prior.lengthscale.item(), prior.variance.item(), noise_sd, setup.mean)
