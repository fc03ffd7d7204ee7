"""What one wild reading among 30 costs, how often clean data has a suspect, and a search among zeros."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

import almab
from almab.paper.figures.tables import Table
from almab.paper.scoreboard.development_problems import development_problems
from almab.paper.scoreboard.synthetic_problems import Problem, problems


def one_wild(problem: Problem, seed: int) -> dict[str, float]:
    """The response runs from 20 to 80 with noise of sd 1; then one reading loses or gains a decimal point."""
    rng, study = np.random.default_rng(seed), almab.Study(problem.space, seed=seed)
    lowest = np.quantile([problem.value(row) for row in study.sample()[:256].to_dict("records")], 0.05)

    def truth(params: dict[str, object]) -> float:
        return 20 + 60 * max(problem.value(params) - lowest, 0) / (problem.optimum - lowest)

    for count in (6, *[4] * 6):
        for trial in study.ask_batch(count):
            study.tell(trial.id, truth(trial.params) + rng.normal())
    found = {"clean regret": 80 - truth(study.recommend().params), "false alarm": not study.suspects().empty}
    values = study.to_frame()["value"]
    for label, id, factor in (("high", int(rng.integers(30)), 10), ("low", values.idxmax(), 0.1)):
        study.correct(id, factor * values[id])
        found[f"{label} regret"] = 80 - truth(study.recommend().params)
        found[f"{label} named"] = id in study.suspects()["id"].tolist()
        study.correct(id, values[id])
    return found


def among_zeros(seed: int, noise: float) -> dict[str, float]:
    """40 runs in four factors, of which a ball with 5% of the volume gives anything."""
    rng, study = np.random.default_rng(seed), almab.Study(dict.fromkeys("abcd", almab.Real(0, 1)), seed=seed)
    radius = (0.05 * 2 / np.pi**2) ** 0.25
    centre = rng.uniform(radius, 1 - radius, 4)

    def response(x: np.ndarray) -> np.ndarray:
        return np.maximum(1 - ((x - centre) ** 2).sum(-1) / radius**2, 0)

    for _ in range(10):
        for trial in study.ask_batch(4):
            study.tell(trial.id, response(np.array(list(trial.params.values()))).item() + rng.normal(0, noise))
    runs = study.to_frame()[list("abcd")].to_numpy()
    designs = {"auto": runs, "Sobol": qmc.Sobol(4, seed=seed).random(64)[:40], "random": rng.random((40, 4))}
    missed = {f"only zeros, {name}": not response(x).any() for name, x in designs.items()}
    return missed | {"auto's best": response(runs).max(), "on a wall": np.isin(runs, (0, 1)).any(1).mean()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="twice as many among zeros")
    seeds, every = parser.parse_args().seeds, problems() | development_problems()
    names = ("Noisy Hartmann-3", "Mixed reactor", "Branin", "Suppliers")
    means = {name: pd.DataFrame([one_wild(every[name], seed) for seed in range(seeds)]).mean() for name in names}
    print(Table([{"Problem": name, **row} for name, row in means.items()], digits=2))
    rows = {
        noise: pd.DataFrame([among_zeros(seed, noise) for seed in range(2 * seeds)]).mean() for noise in (0, 0.01)
    }
    print(Table([{"Noise": noise, **row} for noise, row in rows.items()], digits=2))


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=almab.Notice):
        main()
