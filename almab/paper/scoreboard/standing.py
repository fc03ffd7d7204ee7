"""Compare methods over many problems, by measures that no single problem can carry.

`runs` has a row for each "problem", "method" and "seed". `score` names its column of scores, in which lower is
better, and `ours` names the method with which the others are compared.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from almab.paper.claims.statistics import ALPHA, LEVEL, Estimate, bootstrap, signed_ranks

TIE = 0.001  # A win must be worth a thousandth of the distance from a problem's median to its best.
_DRAWS = 2000  # There are few problems, so many bootstrap draws cost little.


def standing(runs: pd.DataFrame, score: str, ours: str) -> list[dict[str, object]]:
    """Make a row for each method. Intervals are over problems, and comparisons use only shared seeds."""
    methods = list(runs["method"].unique())
    scores = _on_shared_seeds(runs, score, methods)
    # A rank is one more than the number of losses. A method's tie with itself counts half a loss.
    losses = sum(1 - _share_won(scores, scores[[other]].to_numpy()) for other in methods)
    ranks = losses + 0.5

    rows = []
    for method in methods:
        own_scores = runs[runs["method"] == method].groupby("problem")[score]
        row: dict[str, object] = {
            "Method": method,
            "Seeds": int(own_scores.size().min()),
            "Mean gap": _over_problems(own_scores.mean().to_numpy()),
            "Mean rank": _over_problems(_problem_means(ranks[method])),
        }
        if method != ours:
            pair = _on_shared_seeds(runs, score, [ours, method])
            leads = _problem_means(pair[method] - pair[ours])
            row["auto's lead"] = _over_problems(leads)
            row["Without its best problem"] = np.sort(leads)[:-1].mean() if len(leads) > 1 else np.nan
            row["Share that auto wins"] = _over_problems(_problem_means(_share_won(pair[ours], pair[method])))
        rows.append(row)
    return rows


def by_problem(runs: pd.DataFrame, score: str, ours: str, sign: float = 1.0) -> list[dict[str, object]]:
    """Make a row for each problem, with each method's mean and the methods that differ from ours.

    They differ if a paired Wilcoxon test says so at 5%, uncorrected. `sign` is -1 if a larger score is better.
    """
    rows = []
    for problem, its_runs in runs.groupby("problem", sort=False):
        means = its_runs.groupby("method", sort=False)[score].mean()
        worse, better = [], []
        for method in means.index.drop(ours):
            losses = sign * _on_shared_seeds(its_runs, score, [ours, method])
            if len(losses) < 2:
                continue
            lead = signed_ranks(losses[ours], losses[method])
            if lead.p < ALPHA and lead.value > LEVEL:
                worse.append(method)
            elif lead.p < ALPHA:
                better.append(method)
        rows.append(
            {"Problem": problem, **means, "auto beats": ", ".join(worse), "auto trails": ", ".join(better)}
        )
    return rows


def _on_shared_seeds(runs: pd.DataFrame, score: str, methods: Sequence[str]) -> pd.DataFrame:
    """Make a column of scores for each method, with a row for each problem and seed that all of them have."""
    return runs.pivot(index=["problem", "seed"], columns="method", values=score)[list(methods)].dropna()


def _share_won(ours: Any, theirs: Any) -> Any:
    """Score 1 for a win, 0 for a loss, and a half for a tie."""
    lead = theirs - ours
    decisive_lead = lead.where(lead.abs() >= TIE, 0.0)
    return 0.5 + 0.5 * np.sign(decisive_lead)


def _problem_means(values: pd.Series) -> np.ndarray:
    return values.groupby("problem").mean().to_numpy()


def _over_problems(problem_means: np.ndarray) -> Estimate:
    return bootstrap(np.mean, problem_means, draws=_DRAWS)
