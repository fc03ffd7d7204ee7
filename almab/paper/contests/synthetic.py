"""Measure almab beside Optuna's GP sampler and BoTorch. Needs the `peers` extra."""

import json
import os
import platform
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from almab.paper.figures.style import AUTO
from almab.paper.jobs import Jobs, library_versions
from almab.paper.methods.peers.botorch import BotorchPeer
from almab.paper.methods.peers.optuna import OptunaPeer
from almab.paper.methods.peers.study import RandomPeer, StudyPeer
from almab.paper.methods.stepwise import Maker, Trace, drive
from almab.paper.problems.further import further_problems
from almab.paper.problems.streams import Streams
from almab.paper.problems.synthetic import Problem, problems

OPTUNA_GP, BOTORCH = "Optuna (GP)", "BoTorch (qLogNEI)"
MAKERS: dict[str, Maker] = {
    AUTO: StudyPeer,
    "almab paper": partial(StudyPeer, method="paper"),
    OPTUNA_GP: partial(OptunaPeer, sampler="GPSampler"),
    BOTORCH: BotorchPeer,
    "Optuna (TPE)": partial(OptunaPeer, sampler="TPESampler"),
    "Random": RandomPeer,
}


def regrets(
    jobs: Jobs, methods: list[str], chosen: dict[str, Problem], workers: int, seed: int, replicates: int
) -> pd.DataFrame:
    """A row per run. P1 gets five times the replicates, since its score is a proportion."""
    rows = []
    for name, problem in chosen.items():
        for method in methods:
            job = partial(drive, MAKERS[method], problem.task(workers), problem.measure, Streams(seed))
            traces = jobs.map(job, range(replicates * (5 if name == "P1" else 1)))
            rows += [
                {"problem": name, "method": method, "replicate": n, **_scores(problem, trace)}
                for n, trace in enumerate(traces)
            ]
    return pd.DataFrame(rows)


def _scores(problem: Problem, trace: Trace) -> dict[str, float]:
    """Regret by the method's own recommendation, and by one rule for all: the best reading."""
    best_reading = trace.params[int(np.argmax(trace.values))]
    return {
        "own": problem.regret(trace.recommended),
        "same": problem.regret(best_reading),
        "cpu_ms": 1e3 * trace.cpu_seconds,
    }


def suggestion_ms(cell: tuple[str, int, int]) -> dict[str, object]:
    """CPU per suggestion of both GP methods, one after the other in one process, refits included.

    They start from the same random results with three trials pending, and run long enough to
    include the refits that `auto` puts off.
    """
    import torch

    torch.set_num_threads(1)  # it loads after the job's limit is set; spinning threads would count against Optuna
    name, results, seed = cell
    problem, row = problems()[name], {"problem": name, "results": results}
    task, asks = replace(problem, given=()).task(4), max(8, results // 20 + 2)
    sampler = RandomPeer(task, seed)
    start = [sampler.ask()[0] for _ in range(max(results - asks, 10))]
    for method in (AUTO, OPTUNA_GP):
        optimiser = MAKERS[method](task, seed)
        for params in start:
            optimiser.add(params, problem.value(params))
        waiting = [optimiser.ask()[0] for _ in range(3)]  # also pays for imports and the first, cold fit
        count = asks if method == AUTO else min(asks, 8)  # Optuna refits every time
        began = time.process_time()
        for id in range(count):
            waiting.append(optimiser.ask()[0])
            optimiser.tell(id, problem.value(waiting[id]))
        row[method] = 1e3 * (time.process_time() - began) / count
    return row


def measure_all(jobs: Jobs, folder: Path, workers: int, seed: int, replicates: int) -> None:
    folder.mkdir(exist_ok=True)
    regrets(jobs, list(MAKERS), problems() | further_problems(), workers, seed, replicates).to_csv(
        folder / "runs.csv", index=False, float_format="%.6g"
    )
    cells = [(name, results, seed) for name in ("Branin", "Hartmann-6") for results in (20, 40, 60, 200, 1000)]
    pd.DataFrame(replace(jobs, cache=None).map(suggestion_ms, cells)).to_csv(
        folder / "speed.csv", index=False, float_format="%.4g"
    )
    record = {"command": "./run_all.sh --peers", "seed": seed, "workers": workers, "replicates": replicates}
    record |= {
        "machine": f"{os.cpu_count()} {platform.machine()} cores",
        "python": platform.python_version(),
        "versions": library_versions(),
    }
    (folder / "record.json").write_text(json.dumps(record, indent=2) + "\n")
