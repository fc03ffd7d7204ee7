"""What to tell a study of a trial that was stopped early, measured on learning curves whose ends are known.

A trial is pruned at the first epoch at which its loss is above the median of the complete trials at that epoch,
as by Optuna's MedianPruner. The best way is that with the lowest geometric mean of the regrets.
"""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd

import almab

EPOCHS = np.arange(1, 11)
COMPLETE_BEFORE_PRUNING = 5
SPACE = {name: almab.Real(0, 1) for name in "abcd"}
BEST = np.array([0.62, 0.3, 0.75, 0.45])


def bowl(x: np.ndarray) -> float:
    return float(np.sum([4, 2, 1, 0.5] * (x - BEST) ** 2))


def valley(x: np.ndarray) -> float:
    """Two factors trade off, as a rate and a batch size do, and the loss levels off far from the best."""
    a, b, c, d = x - BEST
    return float(1 - np.exp(-12 * (a - b - b**2) ** 2 - 2 * b**2 - 3 * c**2 - d**2))


def learning_curve(final_loss: float, x: np.ndarray) -> np.ndarray:
    """The first factor also sets the speed, so a slow trial may be pruned though it would have ended well."""
    still_to_fall = np.exp(-(0.3 + 0.4 * x[0]) * EPOCHS)
    return final_loss + 2 * (still_to_fall - still_to_fall[-1])


# Each takes the study, the trial, its last loss, and the final losses of the complete trials.
WAYS: dict[str, Callable | None] = {
    "no pruning": None,
    "tell the last loss": lambda study, trial, last, finals: study.tell(trial, last),
    "withdraw": lambda study, trial, last, finals: study.withdraw(trial),
    "fail": lambda study, trial, last, finals: study.fail(trial),
    "Bound at the best": lambda study, trial, last, finals: study.tell(trial, almab.Bound(at_least=min(finals))),
    "Bound at the median": lambda study, trial, last, finals: study.tell(
        trial, almab.Bound(at_least=float(np.median(finals)))
    ),
}


def tune(final_loss: Callable[[np.ndarray], float], way: Callable | None, trials: int, seed: int) -> dict:
    study = almab.Study(SPACE, "minimize", seed=seed, repeats=False)
    curves: list[np.ndarray] = []
    epochs = 0
    for _ in range(trials):
        trial = study.ask()
        x = np.array([trial.params[name] for name in SPACE])
        curve = learning_curve(final_loss(x), x)
        may_prune = way is not None and len(curves) >= COMPLETE_BEFORE_PRUNING
        behind = np.flatnonzero(curve > np.median(curves, axis=0)) if may_prune else EPOCHS[:0]
        if way is not None and len(behind):
            way(study, trial, curve[behind[0]], [each[-1] for each in curves])
            epochs += behind[0] + 1
        else:
            study.tell(trial, curve[-1])
            curves.append(curve)
            epochs += len(EPOCHS)
    return {"regret": min(each[-1] for each in curves), "epochs": epochs}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--trials", type=int, default=40)
    options = parser.parse_args()
    runs = pd.DataFrame(
        {"problem": problem.__name__, "way": name, **tune(problem, way, options.trials, seed)}
        for problem in (bowl, valley)
        for name, way in WAYS.items()
        for seed in range(options.seeds)
    )
    runs["log regret"] = np.log(runs["regret"])
    table = np.exp(runs.pivot_table("log regret", "way", "problem", sort=False, margins=True, margins_name="both"))
    table["epochs"] = runs.groupby("way")["epochs"].mean()
    print(table.drop("both").to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
