"""How methods stand over many problems, in measures that no single problem can carry."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from almab.paper.claims.statistics import bootstrap, wins

TIE = 0.001  # gaps closer than this are level: a win must be worth a thousandth of (best - median)


def _paired(runs: pd.DataFrame, score: str, methods: Sequence[str]) -> pd.DataFrame:
    """A column per method, on the seeds that all of them have."""
    return runs.pivot(index=["problem", "seed"], columns="method", values=score)[list(methods)].dropna()


def _share_won(ours: Any, theirs: Any) -> Any:
    """A tie is half a win."""
    return 0.5 + 0.5 * np.sign(theirs - ours) * ((theirs - ours).abs() >= TIE)


def standing(runs: pd.DataFrame, score: str, ours: str) -> list[dict[str, object]]:
    """A row per method; lower `score` is better. Intervals are over problems, and comparisons on shared seeds."""
    methods, rows = list(runs["method"].unique()), []
    every = _paired(runs, score, methods)
    ranks = sum(1 - _share_won(every, every[[other]].to_numpy()) for other in methods) + 0.5
    for method in methods:
        own = runs[runs["method"] == method].groupby("problem")[score]
        row = {
            "Method": method,
            "Seeds": int(own.size().min()),
            "Mean gap": bootstrap(np.mean, own.mean().to_numpy(), draws=2000),
        }
        row["Mean rank"] = bootstrap(np.mean, ranks[method].groupby("problem").mean().to_numpy(), draws=2000)
        if method != ours:
            pair = _paired(runs, score, [ours, method])
            lead = (pair[method] - pair[ours]).groupby("problem").mean().to_numpy()
            won = _share_won(pair[ours], pair[method]).groupby("problem").mean().to_numpy()
            row["auto's lead"] = bootstrap(np.mean, lead, draws=2000)
            row["Without its best problem"] = np.sort(lead)[:-1].mean() if len(lead) > 1 else np.nan
            row["Share that auto wins"] = bootstrap(np.mean, won, draws=2000)
        rows.append(row)
    return rows


def by_problem(runs: pd.DataFrame, score: str, ours: str, sign: float = 1.0) -> list[dict[str, object]]:
    """Each method's mean, and which differ from ours by a paired Wilcoxon test at 5%, uncorrected.

    `sign` is -1 if a larger score is better.
    """
    rows = []
    for problem, part in runs.groupby("problem", sort=False):
        means, found = (
            part.groupby("method", sort=False)[score].mean(),
            {"auto beats": [], "auto trails": list[str]()},
        )
        for method in means.index.drop(ours):
            mine, theirs = (sign * _paired(part, score, [ours, method]).to_numpy()).T
            if len(mine) > 1 and (gain := wins(mine, theirs, paired=True)).p < 0.05:
                found["auto beats" if gain.value > 0.5 else "auto trails"].append(method)
        rows.append({"Problem": problem, **means, **{side: ", ".join(names) for side, names in found.items()}})
    return rows
