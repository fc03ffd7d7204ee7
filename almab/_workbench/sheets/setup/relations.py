"""What held among the settings in every old run, and so must hold in the new ones."""

import itertools
import keyword
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from almab._workbench.sheets.setup.column import ENOUGH_RUNS, Column, settings_in
from almab._workbench.sheets.tables.read_report import quoted

_EXACT = 1e-9  # a misfit, in standard deviations of the columns, that only the arithmetic leaves
_ROUNDED = 0.02  # and one that rounded records may leave
_CHANCE_OF_A_FIT = 1e-6  # tiny, since every set of columns is tried
_CHANCE_OF_A_MATCH = 0.02  # two columns of two levels match by this chance in eight runs
_NEARLY_A_COPY = 0.9  # a correlation that freely chosen settings seldom reach
_SPARE_RUNS = 3  # round numbers in fewer runs than this, beyond those that fix a line, fall on it by chance
_RUNS_PER_SLIP = 10
_WHOLE = 0.011  # three parts of 33% are still a whole


@dataclass
class Relation:
    """A weighted sum of columns that has the same `total` in every run."""

    weights: pd.Series  # by column
    total: float

    @property
    def rule(self) -> str:
        terms = [f"{weight:+.6g} * {in_rule(part.name)}" for part, weight in self.weights.items()]
        left = " ".join(f"{term[0]} {term[1:].removeprefix('1 * ')}" for term in terms).removeprefix("+ ")
        return f"{left} = {self.total:.6g}"

    @property
    def sentence(self) -> str:
        return f"The runs so far keep to {self.rule}, so new ones do too."


def find_relations(columns: list[Column]) -> list[Relation]:
    """Return the linear equations among the settings. One that others fix in another way is left out."""
    runs = frame_of(settings_in(columns)).drop_duplicates()
    for leader, follower in itertools.permutations(sorted(runs, key=_rank_as_leader), 2):
        if leader.role == follower.role == "set" and _follows(follower, leader, runs):
            # A leader that counts up with the rows only numbers the groups of runs that share the setting.
            kept, dropped = (follower, leader) if leader.counts_up else (leader, follower)
            _take_as_derived(dropped, [kept])

    amounts = frame_of([column for column in settings_in(columns) if column.is_numeric])
    relations = list(_equations(amounts.fillna(0)))
    parts = {part for relation in relations for part in relation.weights.index}

    # A ratio or a product is linear in the logarithms. No constraint can hold it, so its last column is not set.
    positive = amounts.loc[:, amounts.min() > 0].dropna()
    for product in _equations(np.log(positive)):
        terms = product.weights.index
        free = [column for column in settings_in(terms) if not column.is_stated and column not in parts]
        if free:
            _take_as_derived(free[-1], terms.drop(free[-1]))

    for first, second in itertools.combinations(settings_in(columns), 2):
        if not {first, second} <= parts and _may_go_together(runs[[first, second]].dropna()):
            second.take_as("set", f"it may go with {first.header!r}", is_sure=False)
    return relations


def _take_as_derived(column: Column, sources: Iterable[Column]) -> None:
    column.take_as("ignored", f"goes with {quoted(source.header for source in sources)} in every run")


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
        if _correlation(pair) > 1 - _ROUNDED and (found := _equation(pair)):
            return set(found.weights) != {1}  # a sum is left for a constraint, of which it may be only a part
        if pair[leader].nunique() >= ENOUGH_RUNS and _correlation(pair.rank()) > 1 - _EXACT:
            return True  # they are in the same order, as a concentration and its logarithm are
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


def _may_go_together(pair: pd.DataFrame) -> bool:
    """Tell whether two columns match in too few runs to be sure, or would match but for a slip."""
    is_one_to_one = pair.nunique().min() == len(pair.drop_duplicates())
    if all(column.is_numeric for column in pair) and _correlation(_without_slips(pair)) > _NEARLY_A_COPY:
        return True
    # Numbers that never recur are one to one with anything.
    return is_one_to_one and (pair.duplicated().any() or not any(column.is_numeric for column in pair))


def _correlation(pair: pd.DataFrame) -> float:
    return abs(pair.corr().iloc[0, 1])


def _equations(amounts: pd.DataFrame) -> Iterator[Relation]:
    while found := _equation(amounts):
        yield found
        # Without its main part, nothing is left of this equation to be found again.
        amounts = amounts.drop(columns=(amounts[found.weights.index] * found.weights).std().idxmax())


def _equation(amounts: pd.DataFrame) -> Relation | None:
    """Return an equation among some of the columns, if there is one."""
    # Any k columns fit k runs exactly, so with few runs each stretch of neighbours is tried, widest first.
    count = amounts.shape[1]
    narrowest = max(2, min(count, len(amounts.drop_duplicates()) - 1))
    stretches = [(start, width) for width in range(count, narrowest - 1, -1) for start in range(count - width + 1)]
    for start, width in stretches:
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


def _equation_in(amounts: pd.DataFrame, only_sums: bool = False) -> Relation | None:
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
    is_exact_sum = is_sum and misfit == _EXACT
    for whole in (1, 100):
        if is_sum and abs(total - whole) <= _WHOLE * whole:
            # A total of exactly 99 leaves room for a part that never varies.
            return Relation(weights, total if is_exact_sum else whole)
    points = amounts.value_counts()
    fitted = 1 if is_exact_sum else len(weights)  # a sum has only its total to fit
    spare_runs = len(amounts) - points.max() + 1 - fitted  # runs without two rare additives count as one
    is_chance = spare_runs < _SPARE_RUNS or misfit ** (len(points) - fitted) > _CHANCE_OF_A_FIT
    return None if is_chance or (only_sums and not is_sum) else Relation(weights, total)


def _flattest_direction(amounts: pd.DataFrame) -> tuple[float, pd.Series]:
    """Return how little a weighted sum of the columns can vary, in their standard deviations, and its weights."""
    runs, count = amounts.shape
    if count < 2:
        return np.inf, pd.Series()
    values = amounts.to_numpy()
    scales = values.std(axis=0)
    if count >= runs:  # too few to fit weights, so only the plain sum is tried
        return max(values.sum(axis=1).std() / np.linalg.norm(scales), _EXACT), pd.Series(1.0, amounts.columns)
    _, spreads, directions = np.linalg.svd((values - values.mean(axis=0)) / scales, full_matrices=False)
    return max(spreads[-1] / np.sqrt(runs - count), _EXACT), pd.Series(directions[-1] / scales, amounts.columns)
