"""Replay methods on measured tables. A stopped run resumes; delete the output to start afresh."""

import argparse
from dataclasses import replace
from pathlib import Path

import pandas as pd

import almab
from almab.paper.claims.statistics import mean
from almab.paper.figures.style import AUTO
from almab.paper.figures.tables import Table
from almab.paper.scoreboard import measured_tables as tables
from almab.paper.scoreboard.standing import by_problem, standing
from almab.paper.scoreboard.table_contest import METHODS, fill, replayed


def with_descriptors(folder: Path, seeds: int) -> None:
    """For each NAME_FACTOR_descriptors.csv, the gap on NAME with and without them."""
    for name, problem in tables.in_folder(folder).items():
        settings = problem.table.settings
        for factor in (each for each in settings if (folder / f"{name}_{each}_descriptors.csv").exists()):
            frame = pd.read_csv(folder / f"{name}_{factor}_descriptors.csv", index_col=0).select_dtypes("number")
            plain = almab.Study(settings).factors
            described = plain | {factor: replace(plain[factor], descriptors=frame)}  # type: ignore[call-arg]
            gaps = pd.DataFrame(
                [
                    [replayed(problem, AUTO, seed, space=s)["gap"] for s in (plain, described)]
                    for seed in range(seeds)
                ]
            )
            print(
                f"{name}: gap {mean(gaps[0])} without descriptors of {factor}, "
                f"{mean(gaps[1])} with; gain {mean(gaps[0] - gaps[1])}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, help="with index.json; by default the tables that PyPI supplies"
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--held-out", action="store_true", help="Summit's six tables")
    mode.add_argument("--fronts", action="store_true", help="tables with several responses, and standard problems")
    mode.add_argument("--descriptors", action="store_true", help="auto with and without a folder's descriptors")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=[AUTO, "Random"])
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--output", type=Path, help="a CSV file; by default in build/")
    options = parser.parse_args()
    if options.descriptors:
        return with_descriptors(options.folder or parser.error("--descriptors needs a folder"), options.seeds)
    if options.fronts:
        measured = tables.in_folder(options.folder, every_response=True) if options.folder else {}
        problems = {name: each for name, each in measured.items() if each.goals > 1} | tables.standard_trade_offs()
    elif options.held_out:
        problems = tables.from_summit()
    else:
        problems = tables.in_folder(options.folder) if options.folder else tables.from_olympus()
    output = options.output or Path("build", "fronts.csv" if options.fronts else "tables.csv")
    runs = fill(output, problems, dict.fromkeys([AUTO, *options.methods]), options.seeds)
    runs = runs[runs["problem"].isin(list(problems))]
    print(Table(by_problem(runs, *(("hypervolume", AUTO, -1) if options.fronts else ("gap", AUTO, 1)))))
    return None if options.fronts else print(Table(standing(runs, "gap", AUTO)))


if __name__ == "__main__":
    main()
