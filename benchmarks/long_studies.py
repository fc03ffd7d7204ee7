"""Time, memory and regret as a study in six factors grows to 20,000 results; and a plate of 96."""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import patch

import numpy as np
import pandas as pd
from replicates import peak_megabytes

import almab
from almab.paper.figures.tables import Table
from almab.paper.scoreboard.synthetic_problems import problems

_NOISE, _ASKED, _SEEDS = 0.1, 64, 3  # 64 suggestions include one rebuild of the sparse GP


def cpu_seconds(call: Callable[[], object]) -> float:
    started = time.process_time()
    call()
    return time.process_time() - started


def grown(results: int, exact: bool = False) -> dict[str, object]:
    """Noisy Hartmann-6: random results, then 64 that are asked for."""
    problem, rows = problems()["Hartmann-6"], []
    warnings.simplefilter("ignore", almab.Notice)
    for seed in range(_SEEDS):
        rng, study = np.random.default_rng(seed), almab.Study(problem.space, seed=seed)
        for x in rng.random((results - _ASKED, 6)):
            study.add(
                params := dict(zip(problem.space, x, strict=True)), problem.value(params) + rng.normal(0, _NOISE)
            )
        with patch("almab._optimiser.model.model.MOST_SOLVED", 10**6 if exact else 512):
            started = time.process_time()
            for _ in range(_ASKED // 4):
                for trial in study.ask_batch(4):
                    study.tell(trial.id, problem.value(trial.params) + rng.normal(0, _NOISE))
            asked, best = time.process_time(), study.recommend()
        rows.append([(asked - started) / _ASKED, time.process_time() - asked, problem.regret(best.params)])
    means = dict(zip(("Suggestion (s)", "recommend (s)", "Regret"), np.mean(rows, 0), strict=True))
    return {"Results": results, "Model": "exact" if exact else "sparse", **means, "Peak (MB)": peak_megabytes()}


def plate() -> str:
    rng, study = np.random.default_rng(0), almab.Study({f"x{n}": almab.Real(0, 1) for n in range(8)})
    for x in rng.random((200, 8)):
        study.add(dict(zip(study.factors, x, strict=True)), np.sin(3 * x).sum() + rng.normal(0, 0.1))
    seconds = cpu_seconds(lambda: study.ask_batch(96, same=["x0"]))
    return f"A plate of 96 from 8 factors and 200 results: {seconds:.1f} s, {peak_megabytes():.0f} MB."


def with_many_earlier_results(campaigns: int, results: int = 5000) -> dict[str, float]:
    """CPU seconds on Hartmann-6. The first suggestion includes fitting the campaigns."""
    problem = problems()["Hartmann-6"]
    rng = np.random.default_rng(0)
    study = almab.Study(problem.space)
    study.restarted(1, 0).ask()  # The first suggestion of any study imports parts of SciPy.
    for _ in range(campaigns):
        table = pd.DataFrame(rng.random((results // campaigns, 6)), columns=list(problem.space))
        values = [problem.value(params) + rng.normal(0, _NOISE) for params in table.to_dict("records")]
        study.learn_from(table.assign(value=values))
    seconds = []
    for _ in range(16):
        started = time.process_time()
        trial = study.ask()
        seconds.append(time.process_time() - started)
        study.tell(trial.id, problem.value(trial.params) + rng.normal(0, _NOISE))
    return {
        "Campaigns": campaigns,
        "First (s)": seconds[0],
        "Slowest other (s)": max(seconds[1:]),
        "Peak (MB)": peak_megabytes(),
    }


if __name__ == "__main__":
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:  # a process each, so that peaks are their own
        print(pool.submit(plate).result(), flush=True)
        print(Table(list(pool.map(grown, [2000, 2000, 6000, 20_000], [True, False, False, False]))))
        print(Table(list(pool.map(with_many_earlier_results, [1, 10, 50]))))
