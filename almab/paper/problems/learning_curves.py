"""Read tables of learning curves as tables of trials.

Two layouts are known. ARLBench's own has a row for each checkpoint of each run. The wide one has a row for each
run, and a column `return_at_STEPS` for each checkpoint.
"""

import re
from fractions import Fraction

import pandas as pd

from almab.core.errors import notify

_ARLBENCH_COLUMNS = {"run_id", "budget", "performance", "seed"}
_ARLBENCH_FACTOR_PREFIX = "hp_config."
_EARLY_SHARES = (1 / 9, 1 / 3)  # These are BOHB's cheaper rungs, at its default rate of halving.


def as_trials(table: pd.DataFrame, file: str) -> pd.DataFrame:
    """Make the last checkpoint the `value`, and keep those nearest a ninth and a third of the way for BOHB.

    A table in neither layout is returned as it is. `file` is the table's name in messages.
    """
    if set(table) >= _ARLBENCH_COLUMNS:
        table = _arlbench_to_wide(table, file)
    column_at = _checkpoint_columns(table)
    if not column_at:
        return table

    last = max(column_at)
    early = {min(column_at, key=lambda steps: abs(steps - last * share)) for share in _EARLY_SHARES}
    new_names = {column_at[steps]: f"value@{Fraction(steps, last)}" for steps in sorted(early - {0, last})}
    new_names[column_at[last]] = "value"
    returns = table[list(new_names)].rename(columns=new_names)
    incomplete = int(returns.isna().any(axis=1).sum())
    if incomplete:
        notify(f"{file}: {incomplete} of {len(table):,} runs lack a return, and are left out.")

    factors = table.drop(columns=list(column_at.values()))
    constant = [name for name, column in factors.items() if column.nunique() < 2]
    factors = factors.drop(columns=constant)
    # A blank factor is switched off by another column, so the value that stands in for it has no effect.
    factors = factors.fillna(factors.median(numeric_only=True))
    return factors.join(returns.dropna(), how="inner")


def _checkpoint_columns(table: pd.DataFrame) -> dict[int, str]:
    """Find the columns of returns, by their numbers of steps."""
    columns = {}
    for name in table:
        match = re.fullmatch(r"return_at_(\d+)", str(name))
        if match:
            columns[int(match[1])] = name
    return columns


def _arlbench_to_wide(table: pd.DataFrame, file: str) -> pd.DataFrame:
    run = ["run_id", "seed"]
    checkpoint = [*run, "budget"]
    if table.duplicated(checkpoint).any() or table[checkpoint].isna().any(axis=None):
        raise ValueError(f"{file} must have one row for each run_id, seed and budget.")
    returns = table.pivot(index=run, columns="budget", values="performance")
    returns = returns.rename(columns=lambda steps: f"return_at_{round(steps)}")
    factors = table.drop_duplicates(run).set_index(run).filter(like=_ARLBENCH_FACTOR_PREFIX)
    factors = factors.rename(columns=lambda name: name.removeprefix(_ARLBENCH_FACTOR_PREFIX))
    return factors.join(returns).sort_index().reset_index(drop=True)
