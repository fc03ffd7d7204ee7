"""Turn a table of measured trials into a benchmark.

Columns: one per factor; `value`; optionally `duration` in seconds, checkpoints such as `value@1/3`,
and a row label `setting`. A table that covers every combination of its factors' levels is looked
up, and its repeated rows are the noise. Any other is filled in by an emulator. The emulator is a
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
from almab.paper.problems.definitions import Case, Setup, Task

_EMULATED_POINTS = 40_000
_MOST_LEVELS = 64


@dataclass(frozen=True)
class Benchmark:
    """Values in `case` are multiplied by `sign`, so that larger is better."""

    case: Case
    space: dict[str, Factor]
    levels: tuple[np.ndarray, ...]  # each factor's codes
    sign: float
    checkpoints: dict[float, tuple[np.ndarray, float]]  # fidelity -> values, and the sd of their noise
    rows: int
    r_squared: dict[str, float]  # cross-validated, per emulated column
    added_noise: float = 0.0

    @property
    def truth(self) -> np.ndarray:
        return self.case.truth[0]

    def task(self, budget: int, workers: int) -> Task:
        return Task(self.space, budget, workers, fidelities=(*sorted(self.checkpoints), 1.0))

    def noisier(self, share: float) -> "Benchmark":
        """With more noise: `share` of the response's standard deviation over the whole space."""
        added = round(share * float(self.truth.std()), 12)
        return replace(
            self, case=replace(self.case, noise_sd=math.hypot(self.case.noise_sd, added)), added_noise=added
        )

    def nearest(self, params: Params) -> int:
        positions = [
            factor.options.index(params[name])
            if isinstance(factor, Choice)
            else np.abs(factor.to_unit(levels) - factor.to_unit(params[name])).round(9).argmin()
            for (name, factor), levels in zip(self.space.items(), self.levels, strict=True)
        ]
        return int(np.ravel_multi_index(positions, self.case.setup.levels))

    def measure(self, params: Params, fidelity: float, noise: float, duration: float) -> tuple[float, float]:
        index = self.nearest(params)
        if fidelity < 1:
            values, sd = self.checkpoints[fidelity]
            value = values[index] + math.hypot(sd, self.added_noise) * noise
        else:
            value = self.case.reading(np.array([[index]]), np.array([[noise]])).item()
        return value, fidelity * (duration if self.case.durations is None else self.case.durations[index])


def load_benchmark(path: Path, goal: str) -> Benchmark:
    one_of("goal", goal, ("maximize", "minimize"))
    table = pd.read_csv(path) if path.suffix == ".gz" else read_table(path)
    outputs = [name for name in table if name in ("value", "duration") or name.startswith("value@")]
    names = [name for name in table if name not in (*outputs, "setting")]
    _check(table, outputs, names, path.name)
    sign = 1.0 if goal == "maximize" else -1.0
    space = {name: _factor(table[name]) for name in names}
    encoder = Space(space)
    codes = encoder.frame_codes(table)
    levels = tuple(np.unique(column) for column in codes.T)
    complete = len(np.unique(codes, axis=0)) == math.prod(map(len, levels))
    if not complete:
        levels = _emulated_levels(list(space.values()), levels)
    if math.prod(map(len, levels)) > MAX_CANDIDATES:
        raise ValueError(f"{path.name} has too many combinations of levels; the limit is {MAX_CANDIDATES:,}.")
    features = encoder.features(np.array(list(itertools.product(*levels))))

    readings, noise, r_squared = None, dict.fromkeys(outputs, 0.0), {}
    if complete:
        groups = table[outputs].groupby(list(codes.T))
        filled = {name: column.to_numpy() for name, column in groups.mean().items()}
        noise |= {
            name: float(sd) for name, sd in np.sqrt(groups.var().mean().fillna(0)).items() if name != "value"
        }
        readings = sign * _repeats(table["value"].to_numpy(), groups.ngroup().to_numpy())
    else:
        filled = {}
        for name in outputs:
            filled[name], noise[name], r_squared[name] = _emulate(
                encoder.features(codes), table[name].to_numpy(), features
            )
    setup = Setup(features, levels=tuple(map(len, levels)), ordered=tuple(encoder.numeric.tolist()))
    case = Case(
        setup, sign * filled["value"][None], noise["value"], readings=readings, durations=filled.get("duration")
    )
    checkpoints = {
        float(Fraction(name[6:])): (sign * filled[name], noise[name]) for name in outputs if "@" in name
    }
    return Benchmark(case, space, levels, sign, checkpoints, len(table), r_squared)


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


def _emulated_levels(factors: list[Factor], seen: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    """As many evenly spread levels per factor as keep the lattice small."""

    def lattice(count: int) -> tuple[np.ndarray, ...]:
        return tuple(
            levels
            if isinstance(f, Choice) or len(levels) <= count
            else np.unique(f.from_unit(np.linspace(0, 1, count)))
            for f, levels in zip(factors, seen, strict=True)
        )

    fitting = (n for n in range(_MOST_LEVELS, 2, -1) if math.prod(map(len, lattice(n))) <= _EMULATED_POINTS)
    return lattice(next(fitting, 2))


def _repeats(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Each setting's readings, cycled to six columns so that two or three are equally likely."""
    counts = np.bincount(group)
    starts = np.cumsum(counts) - counts
    return values[np.argsort(group, kind="stable")][starts[:, None] + np.arange(6) % counts[:, None]]


def _emulate(x: np.ndarray, y: np.ndarray, lattice: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Predictions on the lattice; the sd of what cross-validation leaves unexplained; and R²."""
    from sklearn.ensemble import ExtraTreesRegressor
    from sklearn.model_selection import KFold, cross_val_predict

    forest: Any = ExtraTreesRegressor(100, min_samples_leaf=3, random_state=0)
    errors = y - cross_val_predict(forest, x, y, cv=KFold(5, shuffle=True, random_state=0))
    unexplained = float(np.mean(errors**2))
    return forest.fit(x, y).predict(lattice).round(9), round(math.sqrt(unexplained), 9), 1 - unexplained / y.var()
