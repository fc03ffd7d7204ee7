"""A reaction that has changed since an earlier campaign: its edge of failure has moved, or it has new ligands."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import almab

BATCH = 4
BATCHES = 6
EARLIER_RUNS = 30
NOISE = 0.02  # of the best yield
CONDITIONS = {
    "temp": almab.Real(50, 150, step=1),
    "time": almab.Real(5, 60, step=1),
    "load": almab.Real(1, 10, step=0.5),
}


@dataclass(frozen=True)
class Change:
    """Runs fail above the temperature `edge`, and once did above `earlier_edge`.

    If there are `new_ligands`, the earlier campaign had five others. Without `learns`, the study starts cold.
    """

    edge: float = np.inf
    earlier_edge: float = np.inf
    new_ligands: int = 0
    learns: bool = True


def changes() -> dict[str, Change]:
    learning = {
        "the same edge": Change(edge=95, earlier_edge=95),
        "the edge moved in": Change(edge=95, earlier_edge=140),
        "the edge moved out": Change(edge=140, earlier_edge=90),
        "two new ligands": Change(new_ligands=2),
    }
    cold = {f"{name}, cold": replace(change, learns=False) for name, change in learning.items()}
    return learning | cold


def scores(change: Change, method: str, seed: int) -> dict[str, float]:
    """The recommendation's shortfall as a share of the best yield that works, and the share of runs that fail."""
    rng = np.random.default_rng([seed, 30])
    peak = rng.uniform([110, 20, 3], [135, 45, 8])
    ligands = 5 + change.new_ligands if change.new_ligands else 1
    activity = rng.permutation(np.linspace(1, 0.25, ligands))

    def true_yield(params: dict[str, Any]) -> float:
        offsets = (np.array([params[name] for name in CONDITIONS]) - peak) / [45, 50, 9]
        return float(activity[params["ligand"]] * np.exp(-offsets @ offsets))

    def reading(params: dict[str, Any], edge: float) -> float:
        return true_yield(params) + rng.normal(0, NOISE) if params["temp"] < edge else np.nan

    earlier = pd.DataFrame(rng.uniform([50, 5, 1], [150, 60, 10], (EARLIER_RUNS, 3)), columns=list(CONDITIONS))
    earlier["ligand"] = np.resize(range(ligands - change.new_ligands), EARLIER_RUNS)
    earlier["value"] = [0.85 * reading(row, change.earlier_edge) for row in earlier.to_dict("records")]
    earlier["state"] = np.where(earlier["value"].isna(), "failed", "done")

    study = almab.Study(CONDITIONS | {"ligand": almab.Choice(list(range(ligands)))}, seed=seed)
    if change.learns:
        study.learn_from(earlier)
    for _ in range(BATCHES):
        for trial in study.ask_batch(BATCH):
            study.tell(trial.id, reading(trial.params, change.edge))

    best = dict(zip(CONDITIONS, peak, strict=True)) | {"ligand": activity.argmax()}
    best["temp"] = min(best["temp"], change.edge - 1)
    advice = study.recommend().params
    attained = true_yield(advice) if advice["temp"] < change.edge else 0.0
    failed = (study.to_frame()["state"] == "failed").mean()
    return {"regret": 1 - attained / true_yield(best), "runs broken": failed}
