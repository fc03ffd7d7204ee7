"""Turn each part of `auto` off, on the development problems. A lead above 0 means that the part pays."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import almab
from almab.paper.claims.standing import standing
from almab.paper.figures.tables import Table
from almab.paper.methods.peers.study import StudyPeer
from almab.paper.methods.stepwise import drive
from almab.paper.problems.definitions import Task
from almab.paper.problems.development import development_problems
from almab.paper.problems.streams import Streams


def _on_family(**values: Any) -> Callable[[Any], object]:
    return lambda policy: vars(policy.fitters[0].family).update(values)


# part -> how to turn it off
PARTS: dict[str, Callable[[Any], object]] = {
    "Sampled hyperparameters": _on_family(most_samples=1),
    "The Matérn kernel": _on_family(kernels=("rbf",)),
    "Warping": _on_family(warps=("none",)),
    "Knowledge gradient": lambda policy: setattr(policy, "uses_knowledge_gradient", False),
}


def without(part: str | None, task: Task, seed: int) -> StudyPeer:
    peer = StudyPeer(task, seed)
    if part:
        PARTS[part](peer.study._suggester.policy)
    return peer


def gaps(part: str | None, seeds: int) -> list[dict[str, object]]:
    """The knowledge gradient only acts under noise, so it is judged on the noisy problems alone."""
    rows: list[dict[str, object]] = []
    for name, problem in development_problems().items():
        for seed in range(seeds if problem.noise_sd or part != "Knowledge gradient" else 0):
            trace = drive(partial(without, part), problem.task(4), problem.measure, Streams(1), seed)
            gap = problem.regret(trace.recommended) / problem.median_regret
            rows.append({"problem": name, "method": part or "auto", "seed": seed, "gap": gap})
    return rows


def failed_share(avoids: bool, seed: int) -> float:
    """The response keeps rising into a region where every run fails."""
    study = almab.Study({"x": almab.Real(0, 1), "y": almab.Real(0, 1)}, workers=1, seed=seed)
    for _ in range(30):
        trial = study.ask()
        x, y = trial.params.values()
        study.tell(trial.id, x - (y - 0.4) ** 2 if x < 0.7 else np.nan)
    return float((study.to_frame()["state"] == "failed").mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    count = parser.parse_args().seeds
    whole = gaps(None, count)
    rows = [standing(pd.DataFrame(whole + gaps(part, count)), "gap", "auto")[1] for part in PARTS]
    print(
        Table(
            pd.DataFrame(rows).drop(columns=["Mean gap", "Mean rank"]).rename(columns={"Method": "Without"}),
            digits=2,
        ).markdown()
    )
    shares = [np.mean([failed_share(avoids, seed) for seed in range(3 * count)]) for avoids in (True, False)]
    print(f"Failed runs: {shares[0]:.0%} when steering away from failures, {shares[1]:.0%} when not.")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=almab.Notice):
        main()
