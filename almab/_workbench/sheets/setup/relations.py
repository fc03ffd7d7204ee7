"""What held among the settings in every old run, and so must hold in the new ones."""

import itertools
import keyword
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from almab._workbench.sheets.setup.column import Column

_EXACT = 1e-9  # a misfit, in standard deviations of the columns, that only the arithmetic leaves
_ROUNDED = 0.02  # and one that rounded records may leave
_CHANCE_OF_A_FIT = 1e-6  # tiny, since every set of columns is tried
_CHANCE_OF_A_MATCH = 0.02  # two columns of two levels match by this chance in eight runs
_SPARE_RUNS = 3  # round numbers in fewer runs than this, beyond those that fix a line, fall on it by chance
_RUNS_PER_SLIP = 10
_WHOLE = 0.011  # three parts of 33% are still a whole


@dataclass
class Relation:
    """An equation among columns, or else a column that goes with another. It is lifted by its `rule`."""

    rule: str
    sentence: str
    weights: Mapping[Column, float] = field(default_factory=dict)
    total: float = 0


def find_relations(settings: list[Column], lifted: Collection[str]) -> list[Relation]:
    """Return the relations among these columns. One that follows from another ceases to be a setting."""
    relations = []
    copies: set[Column] = set()
    runs = frame_of(settings).drop_duplicates()
    for leader, follower in itertools.permutations(sorted(settings, key=_rank_as_leader), 2):
        if copies.isdisjoint([leader, follower]) and _follows(follower, leader, runs):
            # A leader that counts up with the rows only numbers the groups of runs that share the setting.
            kept, dropped = (follower, leader) if leader.counts_up else (leader, follower)
            if not dropped.is_stated:
                copies.add(dropped)
                rule = f"{dropped.name} goes with {kept.name}"
                sentence = f"{dropped.header!r} goes with {kept.header!r} in every run, so they are one factor."
                relations.append(Relation(rule, sentence))
                dropped.is_stated = rule in lifted
                dropped.take_as("ignored", f"goes with {kept.header!r}")

    amounts = frame_of([column for column in settings if column.is_numeric and column not in copies]).fillna(0)
    while found := _equation(amounts):
        weights, total = found
        terms = [f"{weight:+.6g} * {in_rule(part.name)}" for part, weight in weights.items()]
        left = " ".join(f"{term[0]} {term[1:].removeprefix('1 * ')}" for term in terms).removeprefix("+ ")
        rule = f"{left} = {total:.6g}"
        relations.append(
            Relation(rule, f"The runs so far keep to {rule}, so new ones do too.", dict(weights), total)
        )
        # Without its main part, nothing is left of this equation to be found again.
        del amounts[(amounts[weights.index] * weights).std().idxmax()]
    return relations


def frame_of(columns: list[Column]) -> pd.DataFrame:
    return pd.DataFrame({column: column.data for column in columns})


def in_rule(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _rank_as_leader(column: Column) -> tuple[object, ...]:
    """Of two forms of one setting, people set the one that is filled in: a name, or real units and not a code."""
    is_coded = column.is_numeric and min(column.values) < 0
    is_bare = column.is_numeric and not (column.unit or column.has_name_of_setting)
    return not column.is_stated, -len(column.data), column.is_numeric, is_bare, is_coded


def _follows(follower: Column, leader: Column, runs: pd.DataFrame) -> bool:
    """Tell whether one column fixes another, as a solvent does its formula, and a time its coded value."""
    pair = frame_of([leader, follower]).dropna()
    if leader.is_numeric and follower.is_numeric:
        found = _equation(pair) if pair.corr().abs().to_numpy().min() > 1 - _ROUNDED else None
        if found:
            weights, _ = found
            return set(weights) != {1}  # a sum is left for a constraint, of which it may be only a part
    if leader.is_numeric:
        pair = runs[[leader, follower]].dropna()  # a run that was repeated as a whole shows nothing
    counts = pair[leader].value_counts()
    is_one_to_one = pair[follower].nunique() == len(counts)
    # An option may stand for several properties, but an amount with many values fixes a coarser column by itself.
    if len(pair.drop_duplicates()) > len(counts) or (
        leader.is_numeric and not (is_one_to_one or leader.counts_up)
    ):
        return False
    if counts.median() < 2:  # a value that never recurs fixes anything, but two such lists of names are one
        return not (leader.is_numeric or follower.is_numeric) and is_one_to_one and len(counts) > 3
    chance_of_same_value = (pair[follower].value_counts(normalize=True) ** 2).sum()
    return bool(chance_of_same_value ** (len(pair) - len(counts)) < _CHANCE_OF_A_MATCH)


def _equation(amounts: pd.DataFrame) -> tuple[pd.Series, float] | None:
    """Return the weights of some columns, and the weighted sum that they have in every run, if there are such."""
    # Any k columns fit k runs exactly, so with few runs only that many neighbours are tried together.
    width = min(amounts.shape[1], len(amounts.drop_duplicates()) - 1)
    for start in range(amounts.shape[1] - width + 1 if width > 1 else 0):
        window = amounts.iloc[:, start : start + width]
        found = _equation_in(window) or _equation_in(_without_slips(window), only_sums=True)
        if found:
            return found
    return None


def _without_slips(amounts: pd.DataFrame) -> pd.DataFrame:
    """Drop the few runs that have most leverage, as one does that alone breaks a relation."""
    directions, _ = np.linalg.qr(amounts - amounts.mean())
    leverage = (directions**2).sum(axis=1)
    return amounts.iloc[np.argsort(leverage)[: len(amounts) - len(amounts) // _RUNS_PER_SLIP]]


def _equation_in(amounts: pd.DataFrame, only_sums: bool = False) -> tuple[pd.Series, float] | None:
    amounts = amounts.loc[:, amounts.nunique() > 1]
    misfit, weights = _flattest_direction(amounts)
    if misfit > _ROUNDED:
        return None
    for column in amounts.columns[::-1]:
        misfit_without, weights_without = _flattest_direction(amounts[weights.index.drop(column)])
        if misfit_without <= 3 * misfit:
            weights = weights_without

    amounts = amounts[weights.index]
    weights /= weights.iloc[0]
    signs = np.sign(weights)
    if (amounts @ signs).std() <= 3 * (amounts @ weights).std() + _EXACT * amounts.std().max():
        weights = signs
    total = round(float(f"{(amounts @ weights).median():.6g}"), 9) + 0
    is_sum = set(weights) == {1}
    for whole in (1, 100):
        if is_sum and abs(total - whole) <= _WHOLE * whole:
            return weights, whole
    points = amounts.value_counts()
    spare_runs = len(amounts) - points.max() + 1 - len(weights)  # runs without two rare additives count as one
    is_chance = spare_runs < _SPARE_RUNS or misfit ** (len(points) - len(weights)) > _CHANCE_OF_A_FIT
    return None if is_chance or (only_sums and not is_sum) else (weights, total)


def _flattest_direction(amounts: pd.DataFrame) -> tuple[float, pd.Series]:
    """Return how little a weighted sum of the columns can vary, in their standard deviations, and its weights."""
    runs, count = amounts.shape
    if not 1 < count < runs:
        return np.inf, pd.Series()
    values = amounts.to_numpy()
    scales = values.std(axis=0)
    _, spreads, directions = np.linalg.svd((values - values.mean(axis=0)) / scales, full_matrices=False)
    return max(spreads[-1] / np.sqrt(runs - count), _EXACT), pd.Series(directions[-1] / scales, amounts.columns)
