"""What earlier campaigns save on families of measured tasks, what they cost, and what a `Block` undoes.

A folder of families has an `index.json` as for tables.py, and each table has a column `task`. Each seed draws a
new task, four earlier ones, and 24 rows of each of those. Then come 16 runs on the new task, in batches of 4.
A stopped run resumes; delete the output to start afresh.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from replicates import peak_megabytes
from threadpoolctl import threadpool_limits

import almab
from almab.paper.claims.statistics import mean
from almab.paper.figures.tables import Table
from almab.paper.scoreboard.synthetic_problems import Problem, problems
from almab.paper.scoreboard.table_contest import fill, gaps

CAMPAIGNS = 4
EARLIER_ROWS = 24
BATCH = 4
BATCHES = 4
METHODS = ("cold", "learn_from", "shuffled", "reversed")

DAYS = 10
DAILY_PROBLEMS = ("Branin", "Noisy Hartmann-3", "Hartmann-6")
DAILY_METHODS = ("no shift", "no shift, with a Block", "ignored", "Block")
NOISE = 0.1  # of the signal's standard deviation

Family = list[pd.DataFrame]  # a table for each task: its factors, and a "value" to maximise
Chooser = Callable[[pd.DataFrame], list[int]]  # from the last batch with its results, to the rows of the next


@dataclass(frozen=True)
class Draw:
    new: pd.DataFrame
    earlier: list[pd.DataFrame]
    seed: int

    @property
    def settings(self) -> pd.DataFrame:
        return self.new.drop(columns="value")


def families_in(folder: Path) -> dict[str, Family]:
    """Repeated rows are averaged, and a task whose best equals its median is dropped."""
    families = {}
    for entry in json.loads((folder / "index.json").read_text()):
        ((response, goal),) = entry["responses"].items()
        table = pd.read_csv(folder / f"{entry['name']}.csv")
        table["value"] = table[response] if goal == "maximize" else -table[response]
        factors = list(entry["factors"])
        tasks = [task.groupby(factors, as_index=False)["value"].mean() for _, task in table.groupby("task")]
        families[entry["name"]] = [task for task in tasks if task["value"].max() > task["value"].median()]
    return families


def drawn(family: Family, method: str, seed: int) -> Draw:
    rng = np.random.default_rng(seed)
    new, *others = [family[task] for task in rng.permutation(len(family))[: 1 + CAMPAIGNS]]
    earlier = [task.iloc[rng.choice(len(task), EARLIER_ROWS, replace=False)] for task in others]
    if method == "shuffled":
        earlier = [task.assign(value=rng.permutation(task["value"])) for task in earlier]
    if method == "reversed":
        earlier = [task.assign(value=-task["value"]) for task in earlier]
    return Draw(
        new.iloc[rng.permutation(len(new))].reset_index(drop=True), [] if method == "cold" else earlier, seed
    )


def study_chooser(study: almab.Study, draw: Draw) -> Chooser:
    for task in draw.earlier:
        study.learn_from(task)
    row_of_setting = {tuple(setting): row for row, setting in enumerate(draw.settings.to_numpy().tolist())}

    def choose(last: pd.DataFrame) -> list[int]:
        for trial, value in zip(study.pending(), last["value"], strict=True):
            study.tell(trial.id, value)
        return [row_of_setting[tuple(trial.params.values())] for trial in study.ask_batch(BATCH)]

    return choose


def baybe_chooser(draw: Draw) -> Chooser:
    from baybe_with_tasks import BaybeWithTasks  # It needs the `peers` extra.

    peer = BaybeWithTasks(draw.settings, draw.earlier, draw.seed)
    return partial(peer.next_rows, count=BATCH)


def replayed(family: Family, method: str, seed: int) -> dict[str, float]:
    """The gap averaged over the batches and after the last, and the share of campaigns that are called alike."""
    draw = drawn(family, method, seed)
    started = time.process_time()
    study = almab.Study(draw.settings, seed=seed, repeats=False)
    choose = baybe_chooser(draw) if method == "BayBE" else study_chooser(study, draw)
    rows: list[int] = []
    for _ in range(BATCHES):
        rows += choose(draw.new.iloc[rows[-BATCH:]])
    seconds = time.process_time() - started
    assert len(set(rows)) == BATCH * BATCHES

    least_so_far = np.minimum.accumulate(gaps(draw.new["value"].to_numpy(), np.array(rows)).clip(max=1))
    scores = {"gap": least_so_far[BATCH - 1 :: BATCH].mean(), "last gap": least_so_far[-1], "cpu_s": seconds}
    if method in ("cold", "BayBE"):
        return scores
    for trial, value in zip(study.pending(), draw.new["value"][rows[-BATCH:]], strict=True):
        study.tell(trial.id, value)
    verdicts = study.groups()["verdict"]
    return scores | {"alike": verdicts.eq("alike").mean(), "opposite": verdicts.eq("opposite").mean()}


def with_daily_shifts(problem: Problem, method: str, seed: int) -> dict[str, float]:
    """The recommendation's regret, in standard deviations of the signal. The shifts have one such."""
    space = problem.space | ({"day": almab.Block()} if "Block" in method else {})
    study = almab.Study(space, seed=seed)
    signal = float(np.std([problem.value(params) for params in study.sample().head(256).to_dict("records")]))
    rng = np.random.default_rng(seed)
    for day in range(DAYS):
        shift = rng.normal(0, 0 if method.startswith("no shift") else signal)
        for trial in study.ask_batch(BATCH):
            value = problem.value(trial.params) + shift + rng.normal(0, NOISE * signal)
            study.tell(trial.id, value, {"day": day} if "day" in space else None)
    return {"regret": problem.regret(study.recommend().params) / signal}


def with_many_earlier_results(campaigns: int, results: int = 5000) -> dict[str, float]:
    """CPU seconds on Hartmann-6. The first suggestion includes fitting the campaigns."""
    problem = problems()["Hartmann-6"]
    rng = np.random.default_rng(0)
    study = almab.Study(problem.space)
    study.restarted(1, 0).ask()  # The first suggestion of any study imports parts of SciPy.
    for _ in range(campaigns):
        table = pd.DataFrame(rng.random((results // campaigns, 6)), columns=list(problem.space))
        values = [problem.value(params) + rng.normal(0, NOISE) for params in table.to_dict("records")]
        study.learn_from(table.assign(value=values))
    seconds = []
    for _ in range(BATCH * BATCHES):
        started = time.process_time()
        trial = study.ask()
        seconds.append(time.process_time() - started)
        study.tell(trial.id, problem.value(trial.params) + rng.normal(0, NOISE))
    return {
        "Campaigns": campaigns,
        "First (s)": seconds[0],
        "Slowest other (s)": max(seconds[1:]),
        "Peak (MB)": peak_megabytes(),
    }


def report(runs: pd.DataFrame, score: str, baseline: str) -> None:
    """Print the means by problem, and each method's paired excess over the baseline."""
    means = runs.pivot_table(index="method", columns="problem", values=score, margins=True, sort=False)
    print(score, means.iloc[:-1].round(3).to_string(), sep="\n")
    paired = runs.pivot(index=["problem", "seed"], columns="method", values=score)
    for method in paired.columns.drop(baseline) if baseline in paired else ():
        excess = (paired[method] - paired[baseline]).dropna()
        by_problem = [str(mean(part)) for _, part in excess.groupby("problem")]
        print(f"{method} less {baseline}, {len(excess)} pairs: {mean(excess)}; by problem {', '.join(by_problem)}")
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["families", "blocks", "speed"])
    parser.add_argument("folder", nargs="?", type=Path, help="of families")
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, "BayBE", *DAILY_METHODS])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--output", type=Path, help="by default build/groups_PART.csv")
    arguments = parser.parse_args()
    output = arguments.output or Path(f"build/groups_{arguments.part}.csv")

    if arguments.part == "speed":
        print(Table(pd.DataFrame([with_many_earlier_results(campaigns) for campaigns in (1, 10, 50)])))
    elif arguments.part == "blocks":
        daily = {name: problems()[name] for name in DAILY_PROBLEMS}
        report(
            fill(output, daily, arguments.methods or DAILY_METHODS, arguments.seeds, with_daily_shifts),
            "regret",
            "no shift",
        )
    elif arguments.folder is None:
        parser.error("families needs a folder")
    else:
        runs = fill(output, families_in(arguments.folder), arguments.methods or METHODS, arguments.seeds, replayed)
        report(runs, "gap", "cold")
        report(runs, "last gap", "cold")
        print(runs.drop(columns=["problem", "seed"]).groupby("method").mean().round(3).to_string())


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main()
