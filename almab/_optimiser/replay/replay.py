"""`replay`, which estimates how many runs almab would have saved on a table that is already measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from almab._optimiser.replay.measured_table import MeasuredTable
from almab._optimiser.study.study import Study
from almab.core.checks import nearest_hint, one_of, whole
from almab.core.errors import notify

_FEWEST_SETTINGS = 10  # With fewer, the first random batches already cover most of the table.
_TIE = 1e-9  # Results that differ by less than this share of their range differ only by rounding.
_NEGLIGIBLE_CHANCE = 1e-15  # A smaller probability is lost in rounding, and dropping it keeps large tables quick.


@dataclass(frozen=True)
class Replay:
    """What `replay` returns: how almab's campaigns compare with trying the rows in random order.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each batch. `runs` is the number of runs so far. `best` is the true value of the best setting
        tried by then, averaged over the campaigns, and `best_se` is its standard error. `random` is the exact
        expectation of the same for random order. `random_runs` is how many runs random order needs before it can
        expect to match `best`.
    saved : int
        How many more runs than almab random order needs, to match where almab ends. It is negative if random
        order does better.
    figure : matplotlib.figure.Figure
        Both curves, with the runs saved marked between them.

    Examples
    --------
    >>> import almab
    >>> import pandas as pd
    >>> runs = pd.DataFrame({"temp": range(20, 100, 2)})
    >>> runs["yield"] = 90 - (runs["temp"] - 64) ** 2 / 50
    >>> result = almab.replay(runs, "yield", budget=8, replicates=2)
    >>> list(result.table.columns)
    ['runs', 'best', 'best_se', 'random', 'random_runs']
    >>> result.figure.savefig("replay.png")
    """

    table: pd.DataFrame
    saved: int
    figure: Any


def replay(
    table: pd.DataFrame,
    response: str,
    goal: str = "maximize",
    *,
    factors: Sequence[str] | None = None,
    batch: int = 4,
    budget: int = 40,
    replicates: int = 20,
    seed: int = 0,
) -> Replay:
    """Estimate how many runs almab would have saved on experiments that you have already done.

    Each simulated campaign starts with one batch of random rows. The method "auto" then chooses the other
    batches, never a setting twice, and sees only the results of the rows that it has chosen.

    Parameters
    ----------
    table : pandas.DataFrame
        One row for each experiment, with at least 10 different settings. Rows with the same setting are
        replicates: a campaign sees one of them, and is scored by their mean. Rows with an empty cell are left
        out, with a notice.
    response : str
        The column that holds the result.
    goal : {"maximize", "minimize"}
        Which way the response is better.
    factors : sequence of str, optional
        The columns that describe a setting. By default they are all the others, so name them if the table also
        has labels, dates or other results.
    batch : int
        How many runs are chosen at a time.
    budget : int
        How many runs a campaign has. It must exceed `batch`, and is cut to the number of settings.
    replicates : int
        How many campaigns to average over. It must be at least 2.
    seed : int
        The seed of the first campaign. The others take the seeds that follow it.

    Returns
    -------
    Replay
        The runs `saved` against random order, with a `table` and a `figure` of the progress after each batch.

    Examples
    --------
    >>> import almab
    >>> import pandas as pd
    >>> runs = pd.DataFrame({"temp": range(20, 100, 2)})
    >>> runs["yield"] = 90 - (runs["temp"] - 64) ** 2 / 50
    >>> result = almab.replay(runs, "yield", budget=12, replicates=2)
    >>> result.table["runs"].tolist()
    [4, 8, 12]
    >>> result.table["random"].round(1).tolist()
    [88.0, 89.4, 89.7]
    """
    from almab._optimiser.replay.figure import replay_figure  # Matplotlib is slow to import.

    one_of("goal", goal, ("maximize", "minimize"))
    measured = _checked_table(table, response, factors)
    batch = whole("batch", batch, least=1)
    seed = whole("seed", seed, least=0)
    budget = min(whole("budget", budget, least=batch + 1), len(measured.counts))
    replicates = whole("replicates", replicates, least=2)

    sign = 1 if goal == "maximize" else -1
    merits = sign * measured.truth[:, 0]  # Larger is better from here on, until the sign is put back.
    campaigns = [_rows_tried(measured, goal, batch, budget, seed + offset) for offset in range(replicates)]
    batch_ends = np.unique([*range(batch, budget, batch), budget])
    best_so_far = np.maximum.accumulate(merits[campaigns], axis=1)[:, batch_ends - 1]
    mean_best = best_so_far.mean(axis=0)

    random_best = expected_best(merits)
    runs_short_of_match = np.searchsorted(random_best, mean_best - _TIE * np.ptp(merits))
    random_runs = np.minimum(runs_short_of_match + 1, len(merits))
    summary = pd.DataFrame(
        {
            "runs": batch_ends,
            "best": sign * mean_best,
            "best_se": best_so_far.std(axis=0, ddof=1) / np.sqrt(replicates),
            "random": sign * random_best[batch_ends - 1],
            "random_runs": random_runs,
        }
    )
    figure = replay_figure(summary, sign * random_best, sign * merits.max(), response)
    return Replay(summary, saved=int(random_runs[-1] - budget), figure=figure)


def expected_best(values: np.ndarray) -> np.ndarray:
    """Return the exact expected maximum of 1, 2, ... of the `values`, drawn at random without replacement.

    The maximum is the largest value, less the step from the k-th largest to the next for every k such that the k
    largest have all been missed. Its expectation weights each step by the chance of that.
    """
    count = len(values)
    descending = np.sort(values)[::-1]
    steps = np.diff(descending)
    # In both arrays, entry k - 1 is about the k largest values.
    chance_all_missed = np.ones(count - 1)
    smaller_count = np.arange(count - 1, 0, -1)
    expectations = []
    for drawn in range(count):
        chance_all_missed *= np.maximum(smaller_count - drawn, 0) / (count - drawn)
        still_matters = chance_all_missed > _NEGLIGIBLE_CHANCE
        chance_all_missed = chance_all_missed[still_matters]
        smaller_count = smaller_count[still_matters]
        expectations.append(descending[0] + chance_all_missed @ steps[: len(chance_all_missed)])
    return np.array(expectations)


def _rows_tried(table: MeasuredTable, goal: str, batch: int, budget: int, seed: int) -> list[int]:
    """Simulate one campaign: a batch of random rows, and then the batches that a study chooses."""
    order, readings = table.drawn(seed)
    study = Study(table.settings, goal, workers=batch, seed=seed, repeats=False)
    tried = order[:batch].tolist()
    for row in tried:
        study.add(table.params[row], readings[row, 0])
    while len(tried) < budget:
        for trial in study.ask_batch(min(batch, budget - len(tried))):
            row = table.params.index(trial.params)
            study.tell(trial.id, readings[row, 0])
            tried.append(row)
    return tried


def _checked_table(table: Any, response: str, factors: Sequence[str] | None) -> MeasuredTable:
    """Group the user's table by setting, or raise a ValueError that says why it cannot be replayed."""
    if not isinstance(table, pd.DataFrame):
        raise ValueError(f"table must be a DataFrame, such as read_table gives, not {type(table).__name__}.")
    factor_names = [name for name in table if name != response] if factors is None else list(factors)
    for name in [response, *factor_names]:
        if name not in table:
            raise ValueError(f"table has no column {name!r}.{nearest_hint(name, table.columns)}")
    if response in factor_names or not factor_names:
        raise ValueError(f"factors must name at least one column, and not the response {response!r}.")

    results = table[response]
    is_unreadable = results.notna() & ~np.isfinite(pd.to_numeric(results, errors="coerce"))
    if is_unreadable.any():
        first = is_unreadable.argmax()
        raise ValueError(
            f"Row {table.index[first]} has {response} {results.iloc[first]!r}, which is not a number."
        )
    has_gap = table[[*factor_names, response]].isna().any(axis=1)
    if has_gap.any():
        notify(f"{has_gap.sum()} rows have an empty cell, and are left out; the first is row {has_gap.idxmax()}.")

    measured = MeasuredTable.of(table[~has_gap], factor_names, [response])
    setting_count = len(measured.counts)
    if setting_count < _FEWEST_SETTINGS:
        raise ValueError(
            f"table has {setting_count} different settings; a replay needs at least {_FEWEST_SETTINGS}."
        )
    if factors is None:
        for name, column in measured.settings.items():
            if _looks_like_row_label(column, len(table)):
                raise ValueError(
                    f"Column {name!r} looks like a label of rows. Name the real factors with factors=."
                )
    return measured


def _looks_like_row_label(column: pd.Series, row_count: int) -> bool:
    """Say whether a column differs in every row, and either is not numeric or counts up in ones."""
    if column.nunique() != row_count:
        return False
    is_numeric = column.dtype.kind in "fi"
    return not is_numeric or column.diff().iloc[1:].eq(1).all()
