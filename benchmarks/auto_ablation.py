"""Turn each part of `auto` off, on the development problems. A ratio above 1 means that the part pays."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import almab
from almab.paper.development_problems import development_problems
from almab.paper.stepwise import Task, drive
from almab.paper.streams import Streams
from almab.paper.study_peer import StudyPeer
from almab.paper.tables import Table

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
        PARTS[part][1](peer.study._policy)
    return peer


def mean_regrets(part: str | None, noisy: bool, seeds: int) -> np.ndarray:
    means = []
    for problem in development_problems().values():
        if bool(problem.noise_sd) == noisy:
            traces = [
                drive(partial(without, part), problem.task(4), problem.measure, Streams(1), seed)
                for seed in range(seeds)
            ]
            means.append(np.mean([problem.regret(trace.recommended) for trace in traces]))
    return np.array(means)


def failed_share(avoids: bool, seed: int) -> float:
    """The response keeps rising into a region where every run fails."""
    study = almab.Study({"x": almab.Real(0, 1), "y": almab.Real(0, 1)}, workers=1, seed=seed)
    vars(study._policy)["avoids_failures"] = avoids
    for _ in range(30):
        trial = study.ask()
        x, y = trial.params.values()
        study.tell(trial.id, x - (y - 0.4) ** 2 if x < 0.7 else np.nan)
    return float((study.to_frame()["state"] == "failed").mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=12, help="three times as many on the noisy problems")
    seeds = {False: (count := parser.parse_args().seeds), True: 3 * count}
    whole, rows = {noisy: mean_regrets(None, noisy, seeds[noisy]) for noisy in seeds}, []
    for part, (noisy, _) in PARTS.items():
        ratios = mean_regrets(part, noisy, seeds[noisy]) / whole[noisy]
        row = {"Without": part, "Problems": f"{len(ratios)} {'noisy' if noisy else 'exact'}"}
        rows.append(
            row
            | {
                "Regret ratio (geometric mean)": np.exp(np.log(ratios).mean()),
                "Lowest": ratios.min(),
                "Highest": ratios.max(),
            }
        )
    print(Table(rows, digits=2).markdown())
    shares = [np.mean([failed_share(avoids, seed) for seed in range(count)]) for avoids in (True, False)]
    print(f"Failed runs: {shares[0]:.0%} when steering away from failures, {shares[1]:.0%} when not.")


if __name__ == "__main__":
    main()
