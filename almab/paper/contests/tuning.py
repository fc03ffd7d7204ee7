"""Measure the claims that the paper makes alike for each of its tuning problems, C1 to C3."""

from typing import Any

import pandas as pd

from almab.paper.claims.scores import final
from almab.paper.claims.statistics import against, mean, weakest, wins
from almab.paper.figures.style import TPE, TS, UCB
from almab.paper.problems.definitions import Case

_COMPARISONS = 5  # The paper corrects its tests for comparing its method with five others.
_CONVERGED_BY = 30  # The paper says that its method has converged by this evaluation.


def tuning_claims(case: Case, runs: pd.DataFrame, regret: str = "observed") -> dict[str, Any]:
    """Return our estimate for each claim, by the end of its id in claims.csv.

    `regret` is a column of `runs`. Claims about all six methods are measured only if the Thompson variant was run.
    """
    regrets = final(runs, regret)
    step = min(_CONVERGED_BY, runs["evaluation"].max())
    at_that_step = runs[(runs["method"] == UCB) & (runs["evaluation"] == step)]
    average_regret = case.truth.max() - case.truth.mean()
    claims = {
        "beats": against(regrets, UCB, tests=_COMPARISONS),
        "by 30": mean(1 - at_that_step[regret] / average_regret),
    }
    if TS in regrets:
        claims["Thompson"] = wins(regrets[TS], regrets[TPE])
        claims["least regret"] = weakest(against(final(runs, "cumulative"), UCB))
        claims["least time"] = weakest(against(final(runs, "time"), UCB))
    return claims
