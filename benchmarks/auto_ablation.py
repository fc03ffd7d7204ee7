"""Turn each part of `auto` off, where it acts. A lead above 0 means that the part pays.

A stopped run resumes; delete the output to start afresh.
"""

import argparse
import re
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import situations
from threadpoolctl import threadpool_limits

from almab._optimiser.model.warps import LOGARITHM, SATURATING, WARPS
from almab.paper.claims.statistics import mean
from almab.paper.figures.style import AUTO
from almab.paper.figures.tables import Table
from almab.paper.methods.peers.study import StudyPeer
from almab.paper.methods.stepwise import drive
from almab.paper.problems.streams import Streams
from almab.paper.scoreboard import measured_tables as tables
from almab.paper.scoreboard.further_problems import further_problems
from almab.paper.scoreboard.synthetic_problems import Problem, problems
from almab.paper.scoreboard.table_contest import fill, replayed

WORKERS = 4
Gap = Callable[[int], float]  # from a seed to one campaign's regret, as a share of a median setting's


@dataclass(frozen=True)
class Part:
    """Setting `target`, a name under `almab._optimiser.auto`, to `off` turns the part off."""

    target: str
    off: object
    problems: str  # a regular expression for the names of those on which it is judged


def _warps_without(*warps: str) -> tuple[str, ...]:
    return tuple(each for each in WARPS if each not in warps)


PARTS = {
    "Sampled hyperparameters": Part("model_selection._MOST_SAMPLES", 1, "^table"),
    "The saturating warp": Part("model_selection.WARPS", _warps_without(SATURATING), "1e9$|blows|diverged"),
    "The logarithm": Part("model_selection.WARPS", _warps_without(LOGARITHM), "Decades$|Decades, max"),
    "The knowledge gradient": Part("policy.AutoPolicy.uses_knowledge_gradient", False, "P1|P2|synthetic: Noisy"),
    "One repeat": Part("policy.first_repeat", lambda *_: None, "Ackley|Mixed"),
    "Filling the space": Part("policy.AutoPolicy._points_nowhere", lambda *_: False, "zeros|plateau"),
    "A run for each option": Part("policy._MOST_OPTIONS_OWED", 0, "arylation|suzuki|lipid"),
    "Aversion to failure": Part("acquisition._AVERSION_TO_FAILURE", 1, "beyond a"),
}


def synthetic_gap(problem: Problem, seed: int) -> float:
    trace = drive(StudyPeer, problem.task(WORKERS), problem.measure, Streams(0), seed)
    return problem.regret(trace.recommended) / problem.median_regret


def table_gap(problem: tables.TableProblem, seed: int) -> float:
    return replayed(problem, AUTO, seed)["gap"]


def situation_gap(situation: situations.Situation, seed: int) -> float:
    """A situation's losses are about 1 at a poor setting, and advice that breaks counts as that."""
    return min(situations.scores(situation, AUTO, seed)["regret"], 1.0)


def all_problems(folder: Path | None) -> dict[str, Gap]:
    gaps: dict[str, Gap] = {}
    for name, table in (tables.in_folder(folder) if folder else tables.from_olympus()).items():
        gaps[f"table: {name}"] = partial(table_gap, table)
    for name, problem in (problems() | further_problems()).items():
        gaps[f"synthetic: {name}"] = partial(synthetic_gap, problem)
    for name, situation in situations.SITUATIONS.items():
        gaps[f"situation: {name}"] = partial(situation_gap, situation)
    return gaps


def scores(gap: Gap, without: str, seed: int) -> dict[str, float]:
    part = PARTS.get(without)
    with patch(f"almab._optimiser.auto.{part.target}", part.off) if part else nullcontext(), threadpool_limits(1):
        return {"gap": gap(seed)}


def summary(runs: pd.DataFrame, part: str) -> dict[str, object]:
    """The interval is over paired campaigns."""
    pairs = runs.pivot(index=["problem", "seed"], columns="method", values="gap")[[AUTO, part]].dropna()
    lead = pairs[part] - pairs[AUTO]
    return {
        "Part": part,
        "Pairs": len(pairs),
        "Gap with it": pairs[AUTO].mean(),
        "Without": pairs[part].mean(),
        "Lead": mean(np.asarray(lead)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="of tables; by default those that PyPI supplies")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--output", type=Path, default=Path("build", "ablation.csv"))
    options = parser.parse_args()
    every = all_problems(options.folder)
    rows = []
    for part in options.parts:
        chosen = {name: gap for name, gap in every.items() if re.search(PARTS[part].problems, name)}
        rows.append(summary(fill(options.output, chosen, (AUTO, part), options.seeds, scores), part))
    print(Table(rows, digits=2))


if __name__ == "__main__":
    main()
