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

from almab._optimiser.responses import Response
from almab._optimiser.space.space import Params
from almab.core.errors import collecting_notices
from almab.paper.figures.style import AUTO
from almab.paper.methods.stepwise import Trace, drive
from almab.paper.problems.definitions import Task
from almab.paper.problems.streams import Streams
from almab.paper.scoreboard.measured_tables import TableProblem
from almab.paper.scoreboard.quick_fit import quick_fits
from almab.paper.scoreboard.table_peers import BaybeOnTable, BotorchOnTable, RandomOnTable, Readings, StudyOnTable

METHODS = (AUTO, "almab paper", "BoTorch", "BayBE", "Random")
BATCH = 4
BUDGET = 40
Scores = dict[str, float]

_CHECKED_AT = (20, 40)  # Intervals are checked halfway through a replay, and at its end.
_COVERAGE = 0.9
_Z_OF_COVERAGE = 1.645  # A normal variable lies within this many standard deviations 90% of the time.


class _CoverageChecker(StudyOnTable):
    """A study that also notes in `scores` how often its intervals cover the truth. Its choices are unchanged."""

    def __init__(self, task: Task, seed: int, scores: Scores, **options: Any) -> None:
        super().__init__(task, seed, **options)
        _, readings = self.table.drawn(seed)
        self._readings = readings[:, 0]
        self._scores = scores

    def add(self, params: Params, value: Readings) -> None:
        super().add(params, value)
        if len(self.rows) not in _CHECKED_AT:
            return
        untried = np.setdiff1d(np.arange(len(self._readings)), self.rows)
        predicted = self.study.predict(self.table.settings.iloc[untried], reading=True, interval=_COVERAGE)
        actual = self._readings[untried]
        covered = (predicted["low"].to_numpy() <= actual) & (actual <= predicted["high"].to_numpy())
        self._scores[f"covered at {len(self.rows)}"] = covered.mean()
        self._scores["suspect"] = float(not self.study.suspects().empty)

    def best_row(self) -> int:
        """Also check the interval of the recommended row against its measured mean, which has noise of its own."""
        row = super().best_row()
        table = self.table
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
    auto = partial(_CoverageChecker, scores=coverage) if len(problem.signs) == 1 else StudyOnTable
    makers: dict[str, Any] = {
        AUTO: partial(auto, goal=_goal(problem), **options),
        "almab paper": partial(StudyOnTable, goal=_goal(problem), method="paper"),
        "BoTorch": partial(BotorchOnTable, reference=problem.reference.tolist(), goals=problem.goals),
        "BayBE": BaybeOnTable,
        "Random": RandomOnTable,
    }
    table = problem.table
    make = partial(makers[method], table=table, signs=problem.signs)
    order, readings = table.drawn(seed)
    first_batch = tuple(table.params[row] for row in order[:BATCH])
    task = Task({}, min(BUDGET, len(order)), BATCH, first_batch)

    def measure(params: Params, fidelity: float, noise: float, duration: float) -> tuple[Readings, float]:
        values = readings[table.params.index(params)].tolist()
        return dict(zip(table.responses, values, strict=True)), 1.0  # Equal durations keep a batch in order.

    fitting = quick_fits() if method in ("BoTorch", "BayBE") else nullcontext()
    with fitting, threadpool_limits(1), collecting_notices():
        trace = drive(make, task, measure, Streams(0), replicate=seed, synchronous=True)
    return scored(problem, trace) | coverage


def scored(problem: TableProblem, trace: Trace) -> Scores:
    """Score one replay.

    With one response, "gap" is that of the best row tried so far, averaged over the second and later batches,
    and "regret" is the gap of the recommended row. With several, "hypervolume" is that of the rows tried that
    meet the limits, as a share of the whole table's.
    """
    merits = problem.merits
    rows = [problem.table.params.index(params) for params in trace.params]
    if len(problem.signs) > 1:
        share = _hypervolume(problem, merits[rows]) / _hypervolume(problem, merits)
        return {"hypervolume": share, "cpu_ms": 1e3 * trace.cpu_seconds}

    least_gap_so_far = np.minimum.accumulate(gaps(merits[:, 0], np.array(rows)))
    after_each_batch = least_gap_so_far[BATCH - 1 :: BATCH]
    regret = gaps(merits[:, 0], np.array([problem.table.params.index(trace.recommended)])).item()
    return {"gap": after_each_batch[1:].mean(), "regret": regret}


def gaps(truth: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the regret of each of `rows`, scaled so that the median row has 1. Larger `truth` is better."""
    best = truth.max()
    scale = best - np.median(truth)
    if scale == 0:  # At least half of the rows tie for best, and perhaps all do.
        scale = np.ptp(truth) or 1.0
    return (best - truth[rows]) / scale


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
