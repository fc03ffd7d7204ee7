"""Turn a table of measured trials into a benchmark.

Columns: one per factor; `value`; optionally `duration` in seconds, checkpoints such as `value@1/3`,
and the labels `setting` and `seed`. Repeated rows are the noise. A table that covers every combination
of its factors' levels is looked up. Any other is filled in by an emulator. The emulator is a
forest, since a GP would favour the method under test.
"""

import itertools
import math
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from almab._checks import one_of
from almab._sheets.table import read_table
from almab._space.factors import Choice, Factor, Integer, Real
from almab._space.space import MAX_CANDIDATES, Params, Space
from almab.paper.problems.datasets import data_file
from almab.paper.problems.definitions import ROW, Case, Setup, Task
from almab.paper.problems.learning_curves import as_trials

_EMULATED_POINTS = 40_000
_MOST_LEVELS = 64
_FEWEST_REPEATS = 10  # to estimate the noise from
# file, goal, and the paper's budget
CASES = {
    "C1": ("nasbench201.csv.gz", "maximize", 60),
    "C2": ("airfoil.csv", "minimize", 50),
    "C3": ("halfcheetah.csv", "maximize", 50),
}


@dataclass(frozen=True, kw_only=True)
class Benchmark(Case):
    """A case that also has factors, as Optuna and BOHB need."""

    space: dict[str, Factor]
    levels: tuple[np.ndarray, ...]  # of each numeric factor, scaled to [0, 1]
    checkpoints: dict[float, tuple[np.ndarray, float]]  # fidelity -> values, and the sd of their noise
    rows: int
    r_squared: float | None  # of the emulator, cross-validated

    def facts(self) -> pd.Series:
        spread = self.noise_sd if self.readings is None else np.sqrt(self.readings.var(1, ddof=1).mean())
        facts = {
            "Measured rows": self.rows,
            "Settings": self.truth.size,
            "Best value": self.sign * self.truth.max(),
            "Signal: sd over settings": self.truth.std(),
            "Noise: sd of a reading": spread,
            "Emulator's cross-validated R²": self.r_squared,
        }
        return pd.Series(facts, name="Value").rename_axis("Benchmark").dropna()

    def task(self, budget: int, workers: int) -> Task:
        return Task(self.space, budget, workers, (), (*sorted(self.checkpoints), 1.0), self.setup.features)

    def with_noise(self, share: float) -> "Benchmark":
        """`share` of the response's sd over the space replaces an emulator's noise. Measured repeats stay."""
        sd = round(share * float(self.truth.std()), 12)
        return replace(self, noise_sd=sd, checkpoints={at: (v, sd) for at, (v, _) in self.checkpoints.items()})

    def nearest(self, params: Params) -> int:
        if ROW in params:
            return int(params[ROW])
        positions = [
            factor.options.index(params[name])
            if isinstance(factor, Choice)
            else np.abs(levels - factor.to_unit(params[name])).round(9).argmin()
            for (name, factor), levels in zip(self.space.items(), self.levels, strict=True)
        ]
        return int(np.ravel_multi_index(positions, self.setup.levels))

    def measure(self, params: Params, fidelity: float, noise: float, duration: float) -> tuple[float, float]:
        index = self.nearest(params)
        if fidelity < 1:
            values, sd = self.checkpoints[fidelity]
            value = values[index] + sd * noise
        else:
            value = self.reading(np.array([[index]]), np.array([[noise]])).item()
        return value, fidelity * (duration if self.durations is None else self.durations[index])


def benchmark(table: str | Path | pd.DataFrame, goal: str = "maximize") -> Benchmark:
    """From a file or a DataFrame of measured trials."""
    one_of("goal", goal, ("maximize", "minimize"))
    file = "The table"
    if not isinstance(table, pd.DataFrame):
        path = Path(table).expanduser()
        file, table = path.name, pd.read_csv(path) if path.suffix == ".gz" else read_table(path)
    table = as_trials(table, file).rename(columns=str)
    outputs = [name for name in table if name in ("value", "duration") or name.startswith("value@")]
    names = [name for name in table if name not in (*outputs, "setting", "seed")]
    _check(table, outputs, names, file)
    sign = 1.0 if goal == "maximize" else -1.0
    space = {name: _factor(table[name]) for name in names}
    encoder = Space(space)
    codes = encoder.frame_codes(table)
    levels, groups = tuple(np.unique(column) for column in codes.T), table[outputs].groupby(list(codes.T))
    means, noise = groups.mean(), np.sqrt(groups.var().mean())  # NaN without repeats
    complete, measured = len(means) == math.prod(map(len, levels)), encoder.features(np.unique(codes, axis=0))
    if not complete:
        forests = {name: _forest().fit(measured, means[name]) for name in outputs}
        importance = np.bincount(encoder.factor_of[encoder.owner], forests["value"].feature_importances_)
        levels = _emulated_levels(list(space.values()), levels, importance)
    if math.prod(map(len, levels)) > MAX_CANDIDATES:
        raise ValueError(f"{file} has too many combinations of levels; the limit is {MAX_CANDIDATES:,}.")
    features = encoder.features(np.array(list(itertools.product(*levels))))

    readings, r_squared = None, None
    if complete:
        filled = {name: column.to_numpy() for name, column in means.items()}
        readings, noise["value"] = sign * _repeats(table["value"].to_numpy(), groups.ngroup().to_numpy()), 0
    else:
        filled = {name: forest.predict(features).round(9) for name, forest in forests.items()}
        if len(table) - len(means) < _FEWEST_REPEATS:
            noise[:] = np.nan
        for name in {"value", *noise.index[noise.isna()]}:
            unexplained = _unexplained(measured, means[name].to_numpy())
            noise[name] = math.sqrt(unexplained) if np.isnan(noise[name]) else noise[name]
            r_squared = 1 - unexplained / means[name].var(ddof=0) if name == "value" else r_squared
    sds = noise.fillna(0).round(9).to_dict()
    return Benchmark(
        Setup(features, levels=tuple(map(len, levels)), ordered=tuple(encoder.numeric.tolist())),
        sign * filled["value"][None],
        sds["value"],
        readings=readings,
        durations=filled.get("duration"),
        goal=goal,
        space=space,
        levels=tuple(
            x if isinstance(f, Choice) else f.to_unit(x) for f, x in zip(space.values(), levels, strict=True)
        ),
        checkpoints={float(Fraction(n[6:])): (sign * filled[n], sds[n]) for n in outputs if "@" in n},
        rows=len(table),
        r_squared=r_squared,
    )


def computational_cases() -> dict[str, tuple[Benchmark, int]]:
    """C1 to C3, each with its budget."""
    return {name: (benchmark(data_file(file), goal), budget) for name, (file, goal, budget) in CASES.items()}


def _check(table: pd.DataFrame, outputs: list[str], names: list[str], file: str) -> None:
    if "value" not in outputs or not names or len(table) < 10:
        raise ValueError(f"{file} needs a column 'value', at least one factor and ten rows.")
    for name, column in table.items():
        if column.isna().any() or (name in outputs and column.dtype.kind not in "fi"):
            raise ValueError(f"{file}, column {name!r}: a cell is empty, or not a number where one is needed.")
        if name in names and column.nunique() < 2:
            raise ValueError(f"{file}, column {name!r}: a factor needs at least two values.")
    if "duration" in outputs and table["duration"].min() <= 0:
        raise ValueError(f"{file}, column 'duration': every duration must be above 0.")
    if any(not 0 < Fraction(name[6:]) < 1 for name in outputs if "@" in name):
        raise ValueError(f"{file}: a checkpoint is named by its share of a full run, as in value@1/3.")


def _factor(column: pd.Series) -> Factor:
    if column.dtype.kind not in "fi":
        return Choice(sorted(column.unique().tolist()))
    low, middle, high = column.min(), column.median(), column.max()
    # A factor was sampled on a log scale if its median is nearer the geometric than the arithmetic centre.
    log = low > 0 and high >= 8 * low and abs(middle - math.sqrt(low * high)) < abs(middle - (low + high) / 2)
    return (Integer if column.dtype.kind == "i" else Real)(low, high, bool(log))


def _emulated_levels(
    factors: list[Factor], seen: tuple[np.ndarray, ...], importance: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Evenly spread levels, as many as keep the lattice small, and the most for the factors that matter most."""
    most = np.array([min(len(levels), _MOST_LEVELS) for levels in seen])
    counts = np.array(
        [len(levels) if isinstance(f, Choice) else 2 for f, levels in zip(factors, seen, strict=True)]
    )
    while (
        fits := (counts < most) & (math.prod(counts.tolist()) / counts * (counts + 1) <= _EMULATED_POINTS)
    ).any():
        counts[np.where(fits, (importance / counts**2).round(9), -1).argmax()] += 1
    return tuple(
        levels
        if isinstance(f, Choice) or len(levels) <= count
        else np.unique(f.from_unit(np.linspace(0, 1, count)))
        for f, levels, count in zip(factors, seen, counts, strict=True)
    )


def _repeats(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Each setting's readings, cycled to six columns so that two or three are equally likely."""
    counts = np.bincount(group)
    starts = np.cumsum(counts) - counts
    return values[np.argsort(group, kind="stable")][starts[:, None] + np.arange(6) % counts[:, None]]


def _forest() -> Any:
    from sklearn.ensemble import ExtraTreesRegressor

    return ExtraTreesRegressor(60, min_samples_leaf=2, random_state=0)


def _unexplained(x: np.ndarray, y: np.ndarray) -> float:
    """The forest's mean squared error on settings that it has not seen."""
    from sklearn.model_selection import KFold, cross_val_predict

    folds = KFold(min(5, len(y)), shuffle=True, random_state=0)
    return float(np.mean((y - cross_val_predict(_forest(), x, y, cv=folds)) ** 2))
