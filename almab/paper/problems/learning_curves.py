"""Read tables of learning curves: ARLBench's own layout, or one with a column `return_at_STEPS` per checkpoint."""

import re
from fractions import Fraction

import pandas as pd

from almab._errors import notify

_ARLBENCH = {"run_id", "budget", "performance", "seed"}
_FACTOR = "hp_config."


def as_trials(table: pd.DataFrame, file: str) -> pd.DataFrame:
    """The last checkpoint becomes `value`, and those nearest a ninth and a third serve BOHB.

    Any other table is returned as it is.
    """
    if set(table) >= _ARLBENCH:
        table = _widened(table, file)
    steps = {int(found[1]): name for name in table if (found := re.fullmatch(r"return_at_(\d+)", str(name)))}
    if not steps:
        return table
    last = max(steps)
    early = {min(steps, key=lambda step: abs(step - last * share)) for share in (1 / 9, 1 / 3)} - {last, 0}
    kept = {steps[step]: f"value@{Fraction(step, last)}" for step in sorted(early)} | {steps[last]: "value"}
    factors, returns = table.drop(columns=list(steps.values())), table[list(kept)].rename(columns=kept)
    factors = factors.drop(columns=[name for name, column in factors.items() if column.nunique() < 2])
    if lost := int(returns.isna().any(axis=1).sum()):
        notify(f"{file}: {lost} of {len(table):,} runs lack a return, and are left out.")
    # A blank factor is switched off by another column, so the value that stands in for it has no effect.
    return factors.fillna(factors.median(numeric_only=True)).join(returns.dropna(), how="inner")


def _widened(table: pd.DataFrame, file: str) -> pd.DataFrame:
    run = ["run_id", "seed"]
    if table.duplicated([*run, "budget"]).any() or table[[*run, "budget"]].isna().any(axis=None):
        raise ValueError(f"{file} must have one row for each run_id, seed and budget.")
    returns = table.pivot(index=run, columns="budget", values="performance")
    factors = table.drop_duplicates(run).set_index(run).filter(like=_FACTOR)
    factors = factors.rename(columns=lambda name: name.removeprefix(_FACTOR))
    wide = factors.join(returns.rename(columns=lambda steps: f"return_at_{round(steps)}"))
    return wide.sort_index().reset_index(drop=True)
