"""Would almab have saved runs on a table that you have already measured?"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from almab._checks import nearest_hint, one_of, whole
from almab._errors import Notice, notify
from almab._replay.measured_table import MeasuredTable, play
from almab._study.study import Study


class StudyPlayer:
    """`options` are those of `Study`. A `space` among them describes the table's columns."""

    def __init__(self, table: MeasuredTable, seed: int, **options: Any) -> None:
        described = {"candidates": table.settings} if "space" in options else {"space": table.settings}
        self.study = Study(seed=seed, repeats=False, **described, **options)
        self._settings, self._names = table.settings.to_dict("records"), list(self.study.responses)
        self._rows = {frozenset(params.items()): row for row, params in enumerate(self._settings)}
        self._ids: dict[int, int] = {}

    def tell(self, rows: list[int], readings: np.ndarray) -> None:
        for row, values in zip(rows, readings.tolist(), strict=True):
            id = self._ids[row] if row in self._ids else self.study.add_pending(self._settings[row]).id
            self.study.tell(id, dict(zip(self._names, values, strict=True)))

    def choose(self, count: int) -> list[int]:
        asked = {self._rows[frozenset(trial.params.items())]: trial.id for trial in self.study.ask_batch(count)}
        self._ids |= asked
        return list(asked)

    def recommend(self) -> int:
        with warnings.catch_warnings(action="ignore", category=Notice):
            return self._rows[frozenset(self.study.recommend().params.items())]


@dataclass(frozen=True)
class Replay:
    """`table` has a row for each batch: `runs`, the mean `best` row tried by then and its standard error
    `best_se`, the same for `random` order, and the `random_runs` needed to expect as good a row.

    `saved` is how many runs random order needs beyond almab's, to match where almab ends.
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
    """Run campaigns on a measured `table`: a batch of random rows, then `auto`'s batches, no row twice.

    Rows with one setting are replicates: a campaign sees one of them, and is scored by their mean.
    factors: by default every other column. Leave out labels, dates and other results.
    """
    from almab._views.plots import replay_figure  # Matplotlib is slow to import

    one_of("goal", goal, ("maximize", "minimize"))
    measured = _checked(table, response, factors)
    batch, first = whole("batch", batch, least=1), whole("seed", seed, least=0)
    budget = min(whole("budget", budget, least=batch + 1), len(measured.counts))
    sign, player = 1 if goal == "maximize" else -1, partial(StudyPlayer, goal=goal, workers=batch)
    truth, seeds = sign * measured.truth[:, 0], range(first, first + whole("replicates", replicates, least=2))
    runs = np.unique([*range(batch, budget, batch), budget])
    tried = np.array([truth[play(player, measured, each, batch, budget).rows] for each in seeds])
    best = np.maximum.accumulate(tried, axis=1)[:, runs - 1]
    at_random = expected_best(truth)
    needed = np.searchsorted(at_random, best.mean(0) - 1e-9 * np.ptp(truth)).clip(max=len(truth) - 1) + 1
    columns = {"runs": runs, "best": sign * best.mean(0), "best_se": best.std(0, ddof=1) / np.sqrt(len(seeds))}
    summary = pd.DataFrame(columns | {"random": sign * at_random[runs - 1], "random_runs": needed})
    figure = replay_figure(summary, sign * at_random, sign * truth.max(), response)
    return Replay(summary, int(needed[-1] - budget), figure)


def expected_best(truth: np.ndarray) -> np.ndarray:
    """Exactly, after 1, 2, ... rows in random order."""
    ranked, count = np.sort(truth)[::-1], len(truth)
    missed, left, found = np.ones(count - 1), np.arange(count - 1, 0, -1), []
    for drawn in range(count):  # missed[k]: the chance that none of the k + 1 best has been drawn
        missed *= np.maximum(left - drawn, 0) / (count - drawn)
        missed, left = missed[missed > 1e-15], left[missed > 1e-15]
        found.append(ranked[0] + missed @ np.diff(ranked[: len(missed) + 1]))
    return np.array(found)


def _checked(table: Any, response: str, factors: Sequence[str] | None) -> MeasuredTable:
    if not isinstance(table, pd.DataFrame):
        raise ValueError(f"table must be a DataFrame, such as read_table gives, not {type(table).__name__}.")
    names = [name for name in table if name != response] if factors is None else list(factors)
    for name in [response, *names]:
        if name not in table:
            raise ValueError(f"table has no column {name!r}.{nearest_hint(name, table.columns)}")
    if response in names or not names:
        raise ValueError(f"factors must name at least one column, and not the response {response!r}.")
    values = pd.to_numeric(table[response], errors="coerce")
    if (unusable := table[response].notna() & ~np.isfinite(values)).any():
        row = unusable.argmax()
        raise ValueError(
            f"Row {table.index[row]} has {response} {table[response].iloc[row]!r}, which is not a number."
        )
    complete = table[[*names, response]].notna().all(axis=1)
    if not complete.all():
        notify(
            f"{(~complete).sum()} rows have an empty cell, and are left out; the first is row {complete.idxmin()}."
        )
    measured = MeasuredTable.of(table[complete], names, [response])
    if len(measured.counts) < 10:
        raise ValueError(f"table has {len(measured.counts)} different settings; a replay needs at least 10.")
    for name, column in measured.settings.items():
        if (
            factors is None
            and column.nunique() == len(table)
            and (column.dtype.kind not in "fi" or column.diff().iloc[1:].eq(1).all())
        ):
            raise ValueError(f"Column {name!r} looks like a label of rows. Name the real factors with factors=.")
    return measured
