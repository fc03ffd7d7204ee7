"""Compare the methods of C3 on a table of a few hundred settings, by looking each result up.

    python benchmarks/sac_table.py brax_halfcheetah_sac.csv

An emulator of such a table flattens its best settings. Here every method chooses among the measured ones, and
reads one of their seeds. Optuna and BOHB propose any setting, which is moved to the nearest one that is untried.
The result replaces data/halfcheetah_sac_ranking.csv.
"""

import argparse
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import almab
from almab._optimiser.space.space import Params, Space
from almab.paper import (
    AUTO,
    TPE,
    TS,
    UCB,
    Live,
    Notebook,
    Table,
    almab_dc,
    baselines,
    benchmark,
    bohb,
    data_file,
    final,
    mean,
    optuna,
    wins,
)
from almab.paper.contests.replication import Peer
from almab.paper.contests.tuning import fewer_peers
from almab.paper.methods.engine import Method
from almab.paper.methods.stepwise import Maker
from almab.paper.problems.definitions import ROW, Setup, Task
from almab.paper.problems.learning_curves import as_trials
from almab.paper.problems.measured import Benchmark

BUDGET = 50
WORKERS = 4


def looked_up(path: Path) -> Benchmark:
    """Make a benchmark whose candidates are the table's own settings."""
    trials = as_trials(almab.read_table(path), path.name)
    emulated = benchmark(trials)  # It supplies the factors.
    factors = list(emulated.space)
    by_setting = trials.groupby(factors)
    space = Space(emulated.space)
    features = space.features(space.frame_codes(by_setting.size().reset_index()[factors]))
    seeds = by_setting.size().max()
    checkpoints = {}
    for name in trials.filter(like="value@"):
        fidelity = float(Fraction(name.removeprefix("value@")))
        checkpoints[fidelity] = (by_setting[name].mean().to_numpy(), float(by_setting[name].var().mean() ** 0.5))
    return replace(
        emulated,
        setup=Setup(features),
        truth=by_setting["value"].mean().to_numpy()[None],
        readings=np.array([np.resize(values, seeds) for _, values in by_setting["value"]]),
        noise_sd=0.0,
        checkpoints=checkpoints,
    )


class OnMeasuredSettings:
    """An optimiser whose proposals are moved to measured settings. A promoted proposal keeps its setting."""

    def __init__(self, make: Maker, task: Task, seed: int) -> None:
        self._optimiser = make(task, seed)
        self._task = task
        self._space = Space(task.space)
        self._row_of: dict[str, int] = {}

    def ask(self) -> tuple[Params, float]:
        params, fidelity = self._optimiser.ask()
        if repr(params) not in self._row_of:
            proposed = self._space.features(self._space.frame_codes(pd.DataFrame([params])))
            distances = ((self._task.features - proposed) ** 2).sum(axis=1)
            distances[list(self._row_of.values())] = np.inf
            self._row_of[repr(params)] = int(distances.argmin())
        return {ROW: self._row_of[repr(params)]}, fidelity

    def add(self, params: Params, value: float) -> None:
        self._optimiser.add(params, value)

    def tell(self, id: int, value: float) -> None:
        self._optimiser.tell(id, value)

    def recommend(self) -> Params:
        return self._optimiser.recommend()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("--replicates", type=int, default=800)
    parser.add_argument("--peer-replicates", type=int, default=300)
    options = parser.parse_args()

    case = looked_up(options.table)
    methods: dict[str, Method | Peer | Live] = {
        "Random": baselines.random_choice,
        "BOHB": Peer(partial(OnMeasuredSettings, bohb().make)),
        TPE: Peer(partial(OnMeasuredSettings, optuna().make)),
        TS: almab_dc("thompson", bandit="thompson"),
        UCB: almab_dc("ucb"),
    }
    lab = Notebook("sac", options.replicates, peer_replicates=options.peer_replicates)
    runs = lab.replicate(case, methods, BUDGET, WORKERS)
    auto_runs = lab.replicate(case, {AUTO: Live("auto")}, BUDGET, WORKERS, peer_replicates=fewer_peers(lab, 4))
    plain_runs = lab.replicate(case, {"Without regions": almab_dc(regions=1)}, BUDGET, WORKERS)
    regrets = final(pd.concat([runs, plain_runs, auto_runs]), "observed")
    columns = {"R": regrets.count(), "Final regret": regrets.apply(mean)}
    for baseline in ("Random", "BOHB", TPE, UCB):
        columns[f"Over {baseline}"] = regrets.drop(columns=baseline).apply(wins, theirs=regrets[baseline])
    table = Table(pd.DataFrame(columns).reindex(regrets.columns).rename_axis("method"))
    table.numbers().to_csv(data_file("halfcheetah_sac_ranking.csv"), index=False, float_format="%.6g")
    print(f"{table}\nThe best setting's mean return is {case.truth.max():,.0f}.")


if __name__ == "__main__":
    main()
