"""Judge a comparison over many problems, with the problem as the unit."""

import numpy as np
import pandas as pd

from almab.paper.claims.statistics import LEVEL, UNKNOWN, mean


def over_problems(rates: pd.Series) -> pd.Series:
    """Pool one win rate from each problem, and say whether the first method is ahead, level or behind.

    A lead counts only if its interval excludes a half both with and without the problem that favours it most.
    """
    values = np.sort([rate.value for rate in rates])
    pooled = mean(values)
    is_above = pooled.value > LEVEL
    rest = values[:-1] if is_above else values[1:]
    without_extreme = mean(rest) if len(rest) > 1 else UNKNOWN
    if len(rest) < 2:
        verdict = "too few tables"
    elif min(pooled.low, without_extreme.low) > LEVEL:
        verdict = "ahead"
    elif max(pooled.high, without_extreme.high) < LEVEL:
        verdict = "behind"
    else:
        verdict = "level"
    columns = {
        "Mean win rate": pooled,
        "Without the most extreme table": without_extreme,
        "Tables above a half": int((values > LEVEL).sum()),
        "Verdict": verdict,
    }
    return pd.Series(columns)
