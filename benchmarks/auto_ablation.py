"""Turn each part of `auto` off, on the development problems. A ratio above 1 means that the part pays."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import gmean

import almab
from almab.paper.claims.statistics import bootstrap
from almab.paper.figures.tables import Table
from almab.paper.methods.peers.study import StudyPeer
from almab.paper.methods.stepwise import drive
from almab.paper.problems.definitions import Task
from almab.paper.problems.development import development_problems
from almab.paper.problems.streams import Streams
from almab.paper.problems.synthetic import Problem

# part -> whether it is judged on the noisy problems, and how to turn it off
PARTS: dict[str, tuple[bool, Callable[[Any], object]]] = {
    "Knowledge gradient": (True, lambda policy: setattr(policy, "noisy_above", np.inf)),
    "The smooth outlook": (True, lambda policy: policy.fitter.outlooks.pop("smooth")),
    "The flexible outlook": (False, lambda policy: setattr(policy.fitter, "presumption", np.inf)),
    "Warping": (False, lambda policy: setattr(policy.fitter, "warps", (0.0,))),
    "A least gain": (False, lambda policy: setattr(policy, "least_gain", 0.0)),
    "Gradient refinement": (False, lambda policy: setattr(policy, "refines", False)),
}


def without(part: str | None, task: Task, seed: int) -> StudyPeer:
    peer = StudyPeer(task, seed)
    if part:
        PARTS[part][1](peer.study._ledger.policy)
    return peer


def regrets(part: str | None, noisy: bool, seeds: int) -> np.ndarray:
    """(problems, seeds)"""

    def regret(problem: Problem, seed: int) -> float:
        trace = drive(partial(without, part), problem.task(4), problem.measure, Streams(1), seed)
        return problem.regret(trace.recommended)

    problems = [problem for problem in development_problems().values() if bool(problem.noise_sd) == noisy]
    return np.array([[regret(problem, seed) for seed in range(seeds)] for problem in problems])


def compared(lesser: np.ndarray, whole: np.ndarray) -> dict[str, object]:
    """Ratios of mean regret by problem, and their geometric mean with a paired bootstrap over seeds."""

    def ratios(lesser: np.ndarray, whole: np.ndarray) -> np.ndarray:
        return (lesser.mean(0) + 1e-12) / (whole.mean(0) + 1e-12)

    every = lesser.T, whole.T
    return {
        "Regret ratio (geometric mean)": bootstrap(lambda *pair: gmean(ratios(*pair)), *every, draws=2000),
        "Lowest": ratios(*every).min(),
        "Highest": ratios(*every).max(),
    }


def failed_share(avoids: bool, seed: int) -> float:
    """The response keeps rising into a region where every run fails."""
    study = almab.Study({"x": almab.Real(0, 1), "y": almab.Real(0, 1)}, workers=1, seed=seed)
    vars(study._ledger.policy)["avoids_failures"] = avoids
    for _ in range(30):
        trial = study.ask()
        x, y = trial.params.values()
        study.tell(trial.id, x - (y - 0.4) ** 2 if x < 0.7 else np.nan)
    return float((study.to_frame()["state"] == "failed").mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="three times as many on the noisy problems")
    seeds = {False: (count := parser.parse_args().seeds), True: 3 * count}
    whole, rows = {noisy: regrets(None, noisy, seeds[noisy]) for noisy in seeds}, []
    for part, (noisy, _) in PARTS.items():
        row = {"Without": part, "Problems": f"{len(whole[noisy])} {'noisy' if noisy else 'exact'}"}
        rows.append(row | compared(regrets(part, noisy, seeds[noisy]), whole[noisy]))
    print(Table(rows, digits=2).markdown())
    shares = [np.mean([failed_share(avoids, seed) for seed in range(count)]) for avoids in (True, False)]
    print(f"Failed runs: {shares[0]:.0%} when steering away from failures, {shares[1]:.0%} when not.")


if __name__ == "__main__":
    main()
