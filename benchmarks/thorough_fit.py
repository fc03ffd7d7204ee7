"""Show how far the engine's search for hyperparameters moves the win rates on C1 to C3.

The engine follows the likelihood uphill from its last fit or one of four other starts. The thorough fit also
starts from a grid over the whole range, which finds a higher peak if there is one.
Both meet the same noise and first runs.
"""

import argparse
import itertools
from unittest.mock import patch

import numpy as np

from almab.paper import Table, almab_dc, baselines, bootstrap, optuna, wins
from almab.paper.contests.replication import Peer, run_replicates
from almab.paper.jobs import Jobs
from almab.paper.methods import batched_fit
from almab.paper.methods.engine import Method, Plan
from almab.paper.notebook import PAPER_SCALE
from almab.paper.problems.measured import computational_cases
from almab.paper.problems.streams import Streams

EVERYWHERE = np.array(list(itertools.product(range(-14, 15, 4), range(-13, 3, 3))))
PEER_REPLICATES = 200


def change_in_win_rate(usual: np.ndarray, thorough: np.ndarray, baseline: np.ndarray) -> float:
    return wins(thorough, baseline).value - wins(usual, baseline).value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    replicates = parser.parse_args().replicates

    cached = Jobs(PAPER_SCALE / ".cache")  # It holds the usual runs, if the paper has been reproduced here.
    rows = []
    for name, (case, budget) in computational_cases().items():
        shared = (Plan(budget, workers=4), Streams())
        usual = run_replicates(cached, case, almab_dc(), *shared, replicates)["observed"][:, -1]
        with patch.object(batched_fit, "_RESTARTS", EVERYWHERE), patch.dict("os.environ", ALMAB_CORES="1"):
            thorough = run_replicates(Jobs(), case, almab_dc(), *shared, replicates)["observed"][:, -1]
        others: dict[str, tuple[Method | Peer, int]] = {
            "Random": (baselines.random_choice, replicates),
            "Optuna": (optuna(), PEER_REPLICATES),
        }
        row: dict[str, object] = {"Case": name}
        for other, (method, count) in others.items():
            theirs = run_replicates(cached, case, method, *shared, count)["observed"][:, -1]
            row[f"Change against {other}"] = bootstrap(change_in_win_rate, usual, thorough, theirs)
        rows.append(row)
    print(Table(rows))


if __name__ == "__main__":
    main()
