"""Compare almab with Optuna and BoTorch on test functions, for regret and speed. It needs the `peers` extra."""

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
from almab.paper.methods.peers.optuna import OptunaPeer
from almab.paper.methods.peers.study import RandomPeer, StudyPeer
from almab.paper.methods.stepwise import Maker, Trace, drive
from almab.paper.problems.streams import Streams
from almab.paper.scoreboard.botorch import BotorchPeer
from almab.paper.scoreboard.further_problems import further_problems
from almab.paper.scoreboard.synthetic_problems import Problem, problems

OPTUNA_GP = "Optuna (GP)"
BOTORCH = "BoTorch (qLogNEI)"
MAKERS: dict[str, Maker] = {
    AUTO: StudyPeer,
    "almab paper": partial(StudyPeer, method="paper"),
    OPTUNA_GP: partial(OptunaPeer, sampler="GPSampler"),
    BOTORCH: BotorchPeer,
    "Optuna (TPE)": partial(OptunaPeer, sampler="TPESampler"),
    "Random": RandomPeer,
}

_P1_MULTIPLE = 5  # P1's score is a proportion, so it needs more replicates than the others.

# A suggestion is timed on each of these problems, with each of these numbers of results.
_TIMED_PROBLEMS = ("Branin", "Hartmann-6")
_TIMED_RESULTS = (20, 40, 60, 200, 1000)
_TIMED_WORKERS = 4
_FEWEST_TIMED_ASKS = 8  # This is enough for Optuna, which refits at every ask.
_RESULTS_PER_TIMED_ASK = 20  # `auto` refits less often as results grow, so its timing must run for longer.
_FEWEST_STARTING_RESULTS = 10  # With fewer, Optuna would still be drawing at random.


def regrets(
    jobs: Jobs, methods: list[str], chosen: dict[str, Problem], workers: int, seed: int, replicates: int
) -> pd.DataFrame:
    """Run each of `methods` on each of the `chosen` problems, and return a row for each run."""
    rows = []
    for name, problem in chosen.items():
        count = replicates * _P1_MULTIPLE if name == "P1" else replicates
        for method in methods:
            job = partial(drive, MAKERS[method], problem.task(workers), problem.measure, Streams(seed))
            for replicate, trace in enumerate(jobs.map(job, range(count))):
                rows.append({"problem": name, "method": method, "replicate": replicate, **_scores(problem, trace)})
    return pd.DataFrame(rows)


def _scores(problem: Problem, trace: Trace) -> dict[str, float]:
    """Give the regret of the method's own recommendation, and that by one rule for all: the best reading."""
    best_reading = trace.params[int(np.argmax(trace.values))]
    return {
        "own": problem.regret(trace.recommended),
        "same": problem.regret(best_reading),
        "cpu_ms": 1e3 * trace.cpu_seconds,
    }


def suggestion_ms(cell: tuple[str, int, int]) -> dict[str, object]:
    """Measure the CPU time of a suggestion, refits included, for `auto` and for Optuna's GP sampler.

    `cell` is a problem's name, a number of results and a seed. The two methods run one after the other in one
    process, and start from the same random results with all workers but one busy.
    """
    import torch

    # PyTorch loads after the job's limit on threads is set, and its spinning threads would count against Optuna.
    torch.set_num_threads(1)
    name, results, seed = cell
    problem = problems()[name]
    task = replace(problem, given=()).task(_TIMED_WORKERS)
    asks = {AUTO: max(_FEWEST_TIMED_ASKS, results // _RESULTS_PER_TIMED_ASK + 2), OPTUNA_GP: _FEWEST_TIMED_ASKS}
    sampler = RandomPeer(task, seed)
    start = [sampler.ask()[0] for _ in range(max(results - asks[AUTO], _FEWEST_STARTING_RESULTS))]

    row: dict[str, object] = {"problem": name, "results": results}
    for method, count in asks.items():
        optimiser = MAKERS[method](task, seed)
        for params in start:
            optimiser.add(params, problem.value(params))
        # These first asks also pay for imports and for the first fit, before the timing starts.
        asked = [optimiser.ask()[0] for _ in range(_TIMED_WORKERS - 1)]
        began = time.process_time()
        for id in range(count):
            asked.append(optimiser.ask()[0])
            optimiser.tell(id, problem.value(asked[id]))
        row[method] = 1e3 * (time.process_time() - began) / count
    return row


def measure_all(jobs: Jobs, folder: Path, workers: int, seed: int, replicates: int) -> None:
    """Write the regrets to runs.csv in `folder`, the timings to speed.csv, and their conditions to record.json."""
    folder.mkdir(exist_ok=True)
    runs = regrets(jobs, list(MAKERS), problems() | further_problems(), workers, seed, replicates)
    runs.to_csv(folder / "runs.csv", index=False, float_format="%.6g")

    cells = [(name, results, seed) for name in _TIMED_PROBLEMS for results in _TIMED_RESULTS]
    uncached = replace(jobs, cache=None)
    timings = pd.DataFrame(uncached.map(suggestion_ms, cells))
    timings.to_csv(folder / "speed.csv", index=False, float_format="%.4g")

    record = {
        "command": "./run_all.sh --peers",
        "seed": seed,
        "workers": workers,
        "replicates": replicates,
        "machine": f"{os.cpu_count()} {platform.machine()} cores",
        "python": platform.python_version(),
        "versions": library_versions(),
    }
    (folder / "record.json").write_text(json.dumps(record, indent=2) + "\n")
