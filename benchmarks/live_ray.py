"""Real Ray with sleeping objectives (mean 0.5 s, K = 4, 100 runs), hyperparameters refitted by GPy."""

import time

import numpy as np

import almab
from almab.paper.contests.real_time import on_the_clock

WORKERS = 4


def objective(params: dict[str, float]) -> float:
    """P1's surface, written out so that workers need not import the reproduction."""
    time.sleep(0.5 * np.random.default_rng([round(1e6 * x) for x in params.values()]).lognormal(-0.125, 0.5))
    return 70 + 18 * np.exp(-8 * (params["temperature"] - 0.4) ** 2 - 12 * (params["catalyst"] - 0.6) ** 2)


def main() -> None:
    space = {"temperature": almab.Real(0, 1), "catalyst": almab.Real(0, 1)}
    for variant in ("Async", "Sync"):
        study = almab.Study(space, method="paper", workers=WORKERS, repeats=False)
        trials = study.run(objective, 100, synchronous=variant == "Sync", progress=False).to_frame()
        elapsed = (trials["finished"].max() - trials["started"].min()).total_seconds()
        ratio = elapsed / on_the_clock(trials["duration"], WORKERS, variant == "Sync")
        busy = trials["duration"].sum() / WORKERS / elapsed
        print(f"{variant}: {elapsed:.1f} s, {ratio:.2f} times the virtual clock's; workers busy {busy:.0%}")


if __name__ == "__main__":
    main()
