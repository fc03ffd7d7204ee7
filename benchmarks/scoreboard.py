"""Judge `auto` on every kind of problem, and print its paired differences from the stored baseline.

Results are kept under a fingerprint of the code, so a stopped run resumes and a changed `auto` starts afresh.
"""

import argparse
import os
import re
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd
from suites import changes, disturbances, families, long_runs, situations
from threadpoolctl import threadpool_limits

import almab
from almab.paper.claims.statistics import mean
from almab.paper.figures.style import AUTO
from almab.paper.figures.tables import Table
from almab.paper.jobs import fingerprint
from almab.paper.methods.peers.study import StudyPeer
from almab.paper.methods.stepwise import drive
from almab.paper.problems.streams import Streams
from almab.paper.scoreboard import measured_tables
from almab.paper.scoreboard.development_problems import development_problems
from almab.paper.scoreboard.further_problems import further_problems
from almab.paper.scoreboard.synthetic_problems import Problem, problems
from almab.paper.scoreboard.table_contest import replayed

PROJECT = Path(__file__).resolve().parents[1]
BASELINE = PROJECT / "data" / "scoreboard.csv"
KEYS = ["suite", "problem", "method", "seed"]
WORKERS = 4


@dataclass(frozen=True)
class Suite:
    """`problems(data)` makes them by name, and `play(problem, method, seed)` scores one campaign."""

    problems: Callable[[Path | None], dict[str, Any]]
    play: Callable[[Any, str, int], dict[str, float]]
    measures: tuple[str, ...]
    seeds: int
    peers: tuple[str, ...] = ()
    higher_is_better: bool = False


def _tables(data: Path | None) -> dict[str, Any]:
    return measured_tables.in_folder(data / "tables") if data else measured_tables.from_olympus()


def _families(data: Path | None) -> dict[str, Any]:
    return families.with_histories(families.families_in(data / "families")) if data else {}


def _synthetic_problems(data: Path | None) -> dict[str, Problem]:
    return problems() | further_problems() | development_problems()


def _synthetic_scores(problem: Problem, method: str, seed: int) -> dict[str, float]:
    """The regret of the recommendation, as a share of a median setting's."""
    trace = drive(StudyPeer, problem.task(WORKERS), problem.measure, Streams(0), seed)
    return {"regret": problem.regret(trace.recommended) / problem.median_regret}


def _long(runs: dict[str, long_runs.LongRun], seeds: int, *peers: str) -> Suite:
    measures = (*(f"{count} runs" for count in long_runs.CHECKPOINTS), "recommended")
    return Suite(lambda data: runs, long_runs.scores, measures, seeds, peers, higher_is_better=True)


LONG_PEERS = (long_runs.COBYQA, long_runs.LQ_CMA, long_runs.NO_REGION)
BROKEN = ("regret", "runs broken")
SUITES = {
    "tables": Suite(_tables, replayed, ("gap", "regret"), 16, ("Random",)),
    "summit": Suite(lambda data: measured_tables.from_summit(), replayed, ("gap", "regret"), 12, ("Random",)),
    "families": Suite(_families, families.replayed, ("gap", "last gap"), 40, ("BayBE",)),
    "changes": Suite(lambda data: changes.changes(), changes.scores, BROKEN, 16),
    "situations": Suite(
        lambda data: situations.SITUATIONS, situations.scores, BROKEN, 8, (situations.TPE, situations.RANDOM)
    ),
    "slips": Suite(
        lambda data: disturbances.slip_problems(),
        disturbances.one_wild,
        ("clean regret", "high regret", "low regret"),
        8,
    ),
    "days": Suite(lambda data: disturbances.daily_problems(), disturbances.with_daily_shifts, ("regret",), 8),
    "synthetic": Suite(_synthetic_problems, _synthetic_scores, ("regret",), 8),
    "calibrations": _long(long_runs.calibrations(), 5, *LONG_PEERS),
    "bbob": _long(long_runs.bbob(5), 5, *LONG_PEERS),
}
USUAL_SUITES = list(SUITES)
SUITES |= {
    "bbob-10-factors": _long(long_runs.bbob(10), 1, long_runs.COBYQA, long_runs.LQ_CMA),
    "bbob-32-pending": _long(long_runs.bbob(5, pending=32), 1, long_runs.CMA),
    "bbob-noisy": _long(long_runs.bbob(5, noise=0.1, budget=200), 1),
}


@cache
def problems_of(suite: str, data: Path | None) -> dict[str, Any]:
    return SUITES[suite].problems(data)


def play(data: Path | None, key: tuple[str, str, str, int]) -> pd.DataFrame:
    """Play one campaign, and return a row for each of its measures."""
    suite, name, method, seed = key
    problem = problems_of(suite, data)[name]
    started = time.process_time()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        scores = SUITES[suite].play(problem, method, seed) | {"cpu_s": time.process_time() - started}
    rows = [(*key, measure, float(value)) for measure, value in scores.items()]
    return pd.DataFrame(rows, columns=[*KEYS, "measure", "value"])


def played(keys: list[tuple[str, str, str, int]], data: Path | None, output: Path, processes: int) -> pd.DataFrame:
    """Add to the file `output` the campaigns that it lacks, and return all that were asked for."""
    output.parent.mkdir(parents=True, exist_ok=True)
    done = set(pd.read_csv(output)[KEYS].itertuples(index=False, name=None)) if output.exists() else set()
    with ProcessPoolExecutor(processes) as pool:
        for rows in pool.map(partial(play, data), [key for key in keys if key not in done]):
            rows.to_csv(output, mode="a", header=not output.exists(), index=False, float_format="%.5g")
    return pd.read_csv(output).merge(pd.DataFrame(keys, columns=KEYS))


def comparison(runs: pd.DataFrame, baseline: pd.DataFrame, by: list[str]) -> Table:
    """Each method's mean, and its gain over the baseline's `auto` on the same problems and seeds."""
    before = baseline[baseline["method"] == AUTO].drop(columns="method").rename(columns={"value": "before"})
    rows = []
    for key, part in runs.merge(before, how="left").groupby([*by, "measure", "method"], sort=False):
        row = dict(zip([*by, "measure", "method"], key, strict=True))
        suite = SUITES[row["suite"]]
        if row["measure"] not in suite.measures:
            continue
        row |= {"runs": len(part), "mean": part["value"].mean(), "baseline": part["before"].mean()}
        gains = (part["value"] - part["before"]).dropna() * (1 if suite.higher_is_better else -1)
        if len(gains) > 1:
            gain = mean(gains.to_numpy())
            row |= {"gain": gain, "verdict": "better" if gain.low > 0 else "WORSE" if gain.high < 0 else ""}
        rows.append(row)
    return Table(rows, digits=3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"of {', '.join(SUITES)}; by default all up to bbob")
    parser.add_argument("--data", type=Path, help="a folder that holds the folders tables and families")
    parser.add_argument("--seeds", type=int, help="in place of each suite's own number")
    parser.add_argument("--only", default="", help="play only the problems whose names match this pattern")
    parser.add_argument("--method", default="", help="play only the peers whose names match this pattern")
    parser.add_argument("--peers", action="store_true", help="play each suite's peers, and not auto")
    parser.add_argument("--by-problem", action="store_true", help="print a row for each problem too")
    parser.add_argument("--baseline", type=Path, default=BASELINE)
    parser.add_argument("--store", action="store_true", help="put these results into the baseline")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()
    for name in set(options.suites) - set(SUITES):
        parser.error(f"there is no suite {name!r}")

    keys = [
        (name, problem, method, seed)
        for name in options.suites or USUAL_SUITES
        for seed in range(options.seeds or SUITES[name].seeds)
        for problem in problems_of(name, options.data)
        for method in (SUITES[name].peers if options.peers else [AUTO])
        if re.search(options.only, problem) and re.search(options.method, method)
    ]
    if not keys:
        parser.error("there is nothing to play")
    output = PROJECT / "build" / "scoreboard" / f"{fingerprint(almab.Study)[:12]}.csv"
    runs = played(keys, options.data, output, options.processes)
    baseline = pd.read_csv(options.baseline) if options.baseline.exists() else runs[:0]
    if options.by_problem:
        print(comparison(runs, baseline, ["suite", "problem"]), end="\n\n")
    print(comparison(runs, baseline, ["suite"]))
    cpu_seconds = runs.loc[runs["measure"] == "cpu_s", "value"].sum()
    print(f"CPU time: {cpu_seconds:.0f} s")
    if options.store:
        stored = pd.concat([baseline, runs]).drop_duplicates([*KEYS, "measure"], keep="last")
        stored.sort_values(KEYS, kind="stable").to_csv(options.baseline, index=False)


if __name__ == "__main__":
    main()
