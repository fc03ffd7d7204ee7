"""Methods replayed on tables: 4 random rows, then batches of 4 up to 40, no row twice, with paired seeds."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import moocore
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from almab._errors import Notice
from almab._replay.measured_table import Campaign, MeasuredTable, gaps, play
from almab._replay.replay import StudyPlayer
from almab._space.responses import Response
from almab.paper.figures.style import AUTO
from almab.paper.methods.peers.quick_fit import quick_fits
from almab.paper.methods.peers.table_players import BaybePlayer, BotorchPlayer, RandomPlayer
from almab.paper.problems.tables import TableProblem

METHODS = (AUTO, "almab paper", "BoTorch", "BayBE", "Random")
BATCH, BUDGET = 4, 40
_CHECKED_AT = (20, 40)
Scores = dict[str, float]


class _Audited(StudyPlayer):
    """Also notes how honest the study's intervals are, without changing what it chooses."""

    def __init__(self, table: MeasuredTable, seed: int, scores: Scores, **options: Any) -> None:
        super().__init__(table, seed, **options)
        self._table, self._readings, self._scores = table, table.drawn(seed)[1][:, 0], scores
        self._tried: list[int] = []

    def tell(self, rows: list[int], readings: np.ndarray) -> None:
        super().tell(rows, readings)
        self._tried += rows
        if (count := len(self._tried)) in _CHECKED_AT:
            untried = np.setdiff1d(np.arange(len(self._readings)), self._tried)
            low, high = (
                self.study.predict(self._table.settings.iloc[untried], reading=True, interval=0.9)[["low", "high"]]
                .to_numpy()
                .T
            )
            self._scores[f"covered at {count}"] = np.mean(
                (low <= self._readings[untried]) & (self._readings[untried] <= high)
            )
            self._scores["suspect"] = float(not self.study.suspects().empty)

    def recommend(self) -> int:
        """Its interval is set against the row's mean, allowing for the noise in that mean."""
        row, table = super().recommend(), self._table
        truth, counts = table.truth[:, 0], table.counts
        noise = ((table.replicates[:, 0] - truth.repeat(counts)) ** 2).sum() / max((counts - 1).sum(), 1)
        mean, sd = self.study.predict(table.settings.iloc[[row]]).iloc[0]
        self._scores["recommendation covered"] = float(
            abs(truth[row] - mean) <= 1.645 * np.sqrt(sd**2 + noise / counts[row])
        )
        return row


def _goal(problem: TableProblem) -> dict[str, Response]:
    goal = {}
    for column, (name, sign) in enumerate(zip(problem.table.responses, problem.signs, strict=True)):
        limit = {"at_least" if sign > 0 else "at_most": problem.limits[column]} if problem.limits else {}
        goal[name] = Response(
            ("maximize" if sign > 0 else "minimize") if column < problem.goals else None, **limit
        )
    return goal


def replayed(problem: TableProblem, method: str, seed: int, **options: Any) -> Scores:
    """`options` go to `Study`. BoTorch is told the reference point; almab only limits that the problem states."""
    extra: Scores = {}
    audited = partial(_Audited, scores=extra) if len(problem.signs) == 1 else StudyPlayer
    makers: dict[str, Any] = {
        AUTO: partial(audited, goal=_goal(problem), **options),
        "almab paper": partial(StudyPlayer, goal=_goal(problem), method="paper"),
        "BoTorch": partial(
            BotorchPlayer, signs=problem.signs, reference=problem.reference.tolist(), goals=problem.goals
        ),
        "BayBE": partial(BaybePlayer, signs=problem.signs),
        "Random": partial(RandomPlayer, signs=problem.signs),
    }
    with (
        quick_fits() if method in ("BoTorch", "BayBE") else nullcontext(),
        threadpool_limits(1),
        warnings.catch_warnings(action="ignore", category=Notice),
    ):
        return scored(problem, play(makers[method], problem.table, seed, BATCH, BUDGET)) | extra


def scored(problem: TableProblem, campaign: Campaign) -> Scores:
    """One response: the gap of the best row tried, averaged over batches 2 on, and that of the recommendation.

    Several: the hypervolume of the rows tried that meet the limits, as a share of the whole table's.
    """
    merits = problem.merits
    if merits.shape[1] == 1:
        so_far = np.minimum.accumulate(gaps(merits[:, 0], np.array(campaign.rows)))[2 * BATCH - 1 :: BATCH]
        return {"gap": so_far.mean(), "regret": gaps(merits[:, 0], np.array([campaign.recommended])).item()}

    def volume(rows: np.ndarray) -> float:
        above = rows - problem.reference
        usable = np.vstack([above[(above >= 0).all(1), : problem.goals], np.zeros(problem.goals)])
        return float(
            usable.max() if problem.goals == 1 else moocore.hypervolume(usable, usable[-1], maximise=True)
        )

    return {"hypervolume": volume(merits[campaign.rows]) / volume(merits), "cpu_ms": 1e3 * campaign.cpu_seconds}


def fill(
    path: Path,
    problems: Mapping[str, Any],
    methods: Iterable[str],
    seeds: int,
    run: Callable[..., Scores] = replayed,
) -> pd.DataFrame:
    """Add to the CSV file each (problem, method, seed) that it lacks, so that a stopped run resumes."""
    rows = pd.read_csv(path).to_dict("records") if path.exists() else []
    known = {(row["problem"], row["method"], row["seed"]) for row in rows}
    for method in methods:
        for seed in range(seeds):
            if missing := [name for name in problems if (name, method, seed) not in known]:
                rows += [
                    {"problem": n, "method": method, "seed": seed, **run(problems[n], method, seed)}
                    for n in missing
                ]
                path.parent.mkdir(parents=True, exist_ok=True)
                pd.DataFrame(rows).to_csv(draft := path.with_suffix(".part"), index=False, float_format="%.5g")
                draft.replace(path)
    return pd.DataFrame(rows)
