"""Compare methods by replaying them on tables of experiments.

A replay starts from 4 random rows and goes on in batches of 4, up to 40 rows. No row is taken twice, and the
same seed gives every method the same start and the same readings.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import moocore
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from almab._optimiser.replay.measured_table import MeasuredTable, Playthrough, gaps, play
from almab._optimiser.replay.replay import StudyPlayer
from almab._optimiser.responses import Response
from almab.core.errors import collecting_notices
from almab.paper.figures.style import AUTO
from almab.paper.scoreboard.measured_tables import TableProblem
from almab.paper.scoreboard.quick_fit import quick_fits
from almab.paper.scoreboard.table_players import BaybePlayer, BotorchPlayer, RandomPlayer

METHODS = (AUTO, "almab paper", "BoTorch", "BayBE", "Random")
BATCH = 4
BUDGET = 40
Scores = dict[str, float]

_CHECKED_AT = (20, 40)  # Intervals are checked halfway through a replay, and at its end.
_COVERAGE = 0.9
_Z_OF_COVERAGE = 1.645  # A normal variable lies within this many standard deviations 90% of the time.


class _CoverageChecker(StudyPlayer):
    """A study that also notes in `scores` how often its intervals cover the truth. Its choices are unchanged."""

    def __init__(self, table: MeasuredTable, seed: int, scores: Scores, **options: Any) -> None:
        super().__init__(table, seed, **options)
        _, readings = table.drawn(seed)
        self._table = table
        self._readings = readings[:, 0]
        self._scores = scores
        self._tried: list[int] = []

    def tell(self, rows: list[int], readings: np.ndarray) -> None:
        super().tell(rows, readings)
        self._tried += rows
        if len(self._tried) not in _CHECKED_AT:
            return
        untried = np.setdiff1d(np.arange(len(self._readings)), self._tried)
        predicted = self.study.predict(self._table.settings.iloc[untried], reading=True, interval=_COVERAGE)
        actual = self._readings[untried]
        covered = (predicted["low"].to_numpy() <= actual) & (actual <= predicted["high"].to_numpy())
        self._scores[f"covered at {len(self._tried)}"] = covered.mean()
        self._scores["suspect"] = float(not self.study.suspects().empty)

    def recommend(self) -> int:
        """Also check the interval of the recommended row against its measured mean, which has noise of its own."""
        row = super().recommend()
        table = self._table
        row_means = table.truth[:, 0]
        deviations = table.replicates[:, 0] - row_means.repeat(table.counts)
        noise_variance = (deviations**2).sum() / max((table.counts - 1).sum(), 1)
        mean, sd = self.study.predict(table.settings.iloc[[row]]).iloc[0]
        sd_of_difference = np.sqrt(sd**2 + noise_variance / table.counts[row])
        covered = abs(row_means[row] - mean) <= _Z_OF_COVERAGE * sd_of_difference
        self._scores["recommendation covered"] = float(covered)
        return row


def _goal(problem: TableProblem) -> dict[str, Response]:
    """Express the problem's goals and limits as a study's `goal`."""
    goal = {}
    for column, (name, sign) in enumerate(zip(problem.table.responses, problem.signs, strict=True)):
        direction = "maximize" if sign > 0 else "minimize"
        is_optimised = column < problem.goals
        limit: dict[str, Any] = {}
        if problem.limits:
            side = "at_least" if sign > 0 else "at_most"
            limit[side] = problem.limits[column]
        goal[name] = Response(direction if is_optimised else None, **limit)
    return goal


def replayed(problem: TableProblem, method: str, seed: int, **options: Any) -> Scores:
    """Replay one of `METHODS` once, and score it. `options` are for the `Study` of `auto`.

    BoTorch is told the reference point of the hypervolume. almab is told only the limits that the problem states.
    """
    coverage: Scores = {}
    auto_player = partial(_CoverageChecker, scores=coverage) if len(problem.signs) == 1 else StudyPlayer
    makers: dict[str, Any] = {
        AUTO: partial(auto_player, goal=_goal(problem), **options),
        "almab paper": partial(StudyPlayer, goal=_goal(problem), method="paper"),
        "BoTorch": partial(
            BotorchPlayer, signs=problem.signs, reference=problem.reference.tolist(), goals=problem.goals
        ),
        "BayBE": partial(BaybePlayer, signs=problem.signs),
        "Random": partial(RandomPlayer, signs=problem.signs),
    }
    fitting = quick_fits() if method in ("BoTorch", "BayBE") else nullcontext()
    with fitting, threadpool_limits(1), collecting_notices():
        campaign = play(makers[method], problem.table, seed, BATCH, BUDGET)
    return scored(problem, campaign) | coverage


def scored(problem: TableProblem, campaign: Playthrough) -> Scores:
    """Score one replay.

    With one response, "gap" is that of the best row tried so far, averaged over the second and later batches,
    and "regret" is the gap of the recommended row. With several, "hypervolume" is that of the rows tried that
    meet the limits, as a share of the whole table's.
    """
    merits = problem.merits
    if len(problem.signs) > 1:
        share = _hypervolume(problem, merits[campaign.rows]) / _hypervolume(problem, merits)
        return {"hypervolume": share, "cpu_ms": 1e3 * campaign.cpu_seconds}

    least_gap_so_far = np.minimum.accumulate(gaps(merits[:, 0], np.array(campaign.rows)))
    after_each_batch = least_gap_so_far[BATCH - 1 :: BATCH]
    regret = gaps(merits[:, 0], np.array([campaign.recommended])).item()
    return {"gap": after_each_batch[1:].mean(), "regret": regret}


def _hypervolume(problem: TableProblem, merits: np.ndarray) -> float:
    """Measure what the feasible rows of `merits` (rows, responses) dominate above the reference point."""
    margins = merits - problem.reference
    feasible = (margins >= 0).all(axis=1)
    origin = np.zeros(problem.goals)
    points = np.vstack([margins[feasible, : problem.goals], origin])  # The origin keeps the set from being empty.
    if problem.goals == 1:
        return float(points.max())
    return float(moocore.hypervolume(points, origin, maximise=True))


def fill(
    path: Path,
    problems: Mapping[str, Any],
    methods: Iterable[str],
    seeds: int,
    run: Callable[..., Scores] = replayed,
) -> pd.DataFrame:
    """Run each problem, method and seed that a CSV file lacks, and add it there, so that a stopped run resumes."""
    rows = pd.read_csv(path).to_dict("records") if path.exists() else []
    done = {(row["problem"], row["method"], row["seed"]) for row in rows}
    for method in methods:
        for seed in range(seeds):
            missing = [name for name in problems if (name, method, seed) not in done]
            for name in missing:
                rows.append({"problem": name, "method": method, "seed": seed, **run(problems[name], method, seed)})
            if missing:
                _save(pd.DataFrame(rows), path)
    return pd.DataFrame(rows)


def _save(rows: pd.DataFrame, path: Path) -> None:
    """Write the file under another name first, so that an interruption cannot spoil the rows that it has."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".part")
    rows.to_csv(draft, index=False, float_format="%.5g")
    draft.replace(path)
