"""Turn a table of measured trials into a benchmark.

The table has a column for each factor, and one named `value`. It may also have `duration` in seconds,
checkpoints such as `value@1/3`, and the labels `setting` and `seed`. Repeated rows show the noise.

If the table covers every combination of its factors' levels, readings are looked up in it. Otherwise an emulator
fills it in. The emulator is a forest of trees, since a GP would favour the method under test.
"""

import itertools
import math
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from almab._optimiser.space.definition import MAX_CANDIDATES
from almab._optimiser.space.factors.kinds import Choice, Factor, Integer, Real
from almab._optimiser.space.space import Params, Space
from almab._workbench.sheets.tables.table import read_table
from almab.core.checks import one_of
from almab.paper.problems.datasets import data_file
from almab.paper.problems.definitions import ROW, Case, Setup, Task, sign_of
from almab.paper.problems.learning_curves import as_trials

# Each of the paper's computational cases has a file, a goal and the paper's budget.
CASES = {
    "C1": ("nasbench201.csv.gz", "maximize", 60),
    "C2": ("airfoil.csv", "minimize", 50),
    "C3": ("halfcheetah.csv", "maximize", 50),
}

_CHECKPOINT = "value@"
_LABELS = ("setting", "seed")
_FEWEST_ROWS = 10  # Fewer could not be cross-validated.
_FEWEST_REPEATS = 10  # Fewer give too poor an estimate of the noise.
# A setting's repeats are cycled to fill a row of readings. Its length is a multiple of their number, if it can be.
_FEWEST_REPEAT_COLUMNS = 6
_MOST_REPEAT_COLUMNS = 60
_LEAST_LOG_RANGE = 8  # Over a smaller ratio of high to low, a log scale differs little from a linear one.
# These two limit the emulator's lattice, so that the engine can hold it.
_MOST_EMULATED_POINTS = 40_000
_MOST_LEVELS = 64
_DECIMALS = 9  # Later digits differ between machines, and must not decide a tie.


@dataclass(frozen=True, kw_only=True)
class Benchmark(Case):
    """A case whose candidates are a full factorial of named factors, as Optuna, BOHB and grid search need."""

    space: dict[str, Factor]
    levels: tuple[np.ndarray, ...]  # The levels of each factor. Those of a numeric one are scaled to [0, 1].
    checkpoints: dict[float, tuple[np.ndarray, float]]  # For each fidelity, the values (A,) and their noise sd.
    rows: int  # The number of measured trials.
    r_squared: float | None  # The emulator's cross-validated R², if there is an emulator.

    def facts(self) -> pd.Series:
        """Describe the benchmark's size, signal and noise.

        Returns
        -------
        Series
            The facts, labelled in words.

        Examples
        --------
        >>> import pandas as pd
        >>> from almab.paper import benchmark
        >>> facts = benchmark(pd.DataFrame({"x": range(12), "value": range(12)})).facts()
        >>> float(facts["Best value"])
        11.0
        """
        noise_sd = self.noise_sd if self.readings is None else np.sqrt(self.readings.var(axis=1, ddof=1).mean())
        facts = {
            "Measured rows": self.rows,
            "Settings": self.truth.size,
            "Best value": self.sign * self.truth.max(),
            "Signal: sd over settings": self.truth.std(),
            "Noise: sd of a reading": noise_sd,
            "Emulator's cross-validated R²": self.r_squared,
        }
        return pd.Series(facts, name="Value").rename_axis("Benchmark").dropna()

    def with_noise(self, share: float) -> "Benchmark":
        """Make the same benchmark with another amount of normal noise. Measured repeats stay as they are.

        Parameters
        ----------
        share : float
            The standard deviation of the noise, as a share of that of the response over all settings. It
            replaces an emulator's own noise.

        Returns
        -------
        Benchmark
            A changed copy.

        Examples
        --------
        >>> import pandas as pd
        >>> from almab.paper import benchmark
        >>> benchmark(pd.DataFrame({"x": range(12), "value": [0, 4] * 6})).with_noise(0.1).noise_sd
        0.2
        """
        noise_sd = round(share * float(self.truth.std()), 12)
        checkpoints = {fidelity: (values, noise_sd) for fidelity, (values, _) in self.checkpoints.items()}
        return replace(self, noise_sd=noise_sd, checkpoints=checkpoints)

    def main_effects(self) -> np.ndarray:
        """Return, for each factor, the standard deviation of the mean response over its levels."""
        on_grid = self.truth.reshape(self.setup.levels)
        by_level = [np.moveaxis(on_grid, axis, 0).reshape(count, -1) for axis, count in enumerate(on_grid.shape)]
        return np.array([values.mean(axis=1).std() for values in by_level])

    def task(self, budget: int, workers: int) -> Task:
        """Describe the benchmark to an ask-and-tell optimiser."""
        fidelities = (*sorted(self.checkpoints), 1.0)
        return Task(self.space, budget, workers, fidelities=fidelities, features=self.setup.features)

    def nearest(self, params: Params) -> int:
        """Return the position of the candidate that is nearest to a setting."""
        if ROW in params:
            return int(params[ROW])
        positions = []
        for (name, factor), levels in zip(self.space.items(), self.levels, strict=True):
            if isinstance(factor, Choice):
                positions.append(factor.options.index(params[name]))
            else:
                distances = np.abs(levels - factor.to_unit(params[name]))
                positions.append(distances.round(_DECIMALS).argmin())
        return int(np.ravel_multi_index(positions, self.setup.levels))

    def measure(self, params: Params, fidelity: float, noise: float, duration: float) -> tuple[float, float]:
        """Simulate one evaluation at the nearest candidate. This is a `stepwise.Measure`."""
        position = self.nearest(params)
        if fidelity < 1:
            values, noise_sd = self.checkpoints[fidelity]
            value = values[position] + noise_sd * noise
        else:
            value = self.reading(np.array([[position]]), np.array([[noise]])).item()
        full_duration = duration if self.durations is None else self.durations[position]
        return value, fidelity * full_duration


@dataclass(frozen=True)
class _Tabulation:
    """A table's outputs at all A combinations of its factors' levels."""

    levels: tuple[np.ndarray, ...]  # The levels of each factor, as the codes of a `Space`.
    features: np.ndarray  # The combinations as the GP sees them, (A, D).
    outputs: dict[str, np.ndarray]  # Each output column, (A,).
    noise_sds: pd.Series  # The noise of each output column, or NaN if it has none.
    repeats: np.ndarray | None = None  # The measured values, with a row for each combination.
    r_squared: float | None = None


def benchmark(table: str | Path | pd.DataFrame, goal: str = "maximize") -> Benchmark:
    """Make a problem from a table of measured trials.

    If the table holds every combination of its factors' levels, readings are looked up in it. Otherwise a forest
    of trees fills in the gaps. Repeated rows show the noise.

    Parameters
    ----------
    table : str, Path or DataFrame
        At least ten trials, with a column for each factor and one named "value". It may also have "duration"
        in seconds, checkpoints such as "value@1/3", and the labels "setting" and "seed".
    goal : str
        "maximize" or "minimize".

    Returns
    -------
    Benchmark
        A problem for `Notebook.replicate`. It also has the methods `facts` and `with_noise`.

    Examples
    --------
    >>> import pandas as pd
    >>> from almab.paper import benchmark
    >>> trials = pd.DataFrame({"layers": [1, 2, 3, 4] * 3, "unit": sorted("abc" * 4), "value": range(12)})
    >>> benchmark(trials, goal="minimize").setup.levels
    (4, 3)
    """
    one_of("goal", goal, ("maximize", "minimize"))
    trials, source = _read(table)
    outputs = [name for name in trials if name in ("value", "duration") or name.startswith(_CHECKPOINT)]
    factor_names = [name for name in trials if name not in outputs and name not in _LABELS]
    _check(trials, outputs, factor_names, source)

    factors = {name: _factor(trials[name]) for name in factor_names}
    space = Space(factors)
    codes = np.column_stack([_codes(space, trials[name]) for name in factor_names])
    levels = tuple(np.unique(column) for column in codes.T)
    by_setting = trials[outputs].groupby(list(codes.T))
    if by_setting.ngroups == math.prod(map(len, levels)):
        lattice = _looked_up(by_setting, trials["value"].to_numpy(), space, levels, source)
    else:
        lattice = _emulated(by_setting, codes, space, list(factors.values()), levels, source)

    sign = sign_of(goal)
    noise_sds = lattice.noise_sds.fillna(0).round(_DECIMALS).to_dict()
    checkpoints = {
        float(_fidelity(name)): (sign * lattice.outputs[name], noise_sds[name])
        for name in outputs
        if name.startswith(_CHECKPOINT)
    }
    unit_levels = tuple(
        its_levels if isinstance(factor, Choice) else factor.to_unit(its_levels)
        for factor, its_levels in zip(factors.values(), lattice.levels, strict=True)
    )
    return Benchmark(
        Setup(lattice.features, levels=tuple(map(len, lattice.levels)), ordered=tuple(space.numeric.tolist())),
        truth=sign * lattice.outputs["value"][None],
        noise_sd=noise_sds["value"],
        readings=None if lattice.repeats is None else sign * lattice.repeats,
        durations=lattice.outputs.get("duration"),
        goal=goal,
        space=factors,
        levels=unit_levels,
        checkpoints=checkpoints,
        rows=len(trials),
        r_squared=lattice.r_squared,
    )


def computational_cases() -> dict[str, tuple[Benchmark, int]]:
    """Load C1 to C3, each with the paper's budget."""
    return {name: (benchmark(data_file(file), goal), budget) for name, (file, goal, budget) in CASES.items()}


def _read(table: str | Path | pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Return the trials, and the name by which messages should call them."""
    if isinstance(table, pd.DataFrame):
        source = "The table"
        frame = table
    else:
        path = Path(table).expanduser()
        source = path.name
        frame = pd.read_csv(path) if path.suffix == ".gz" else read_table(path)
    return as_trials(frame, source).rename(columns=str), source


def _fidelity(checkpoint: str) -> Fraction:
    return Fraction(checkpoint.removeprefix(_CHECKPOINT))


def _check(trials: pd.DataFrame, outputs: list[str], factor_names: list[str], source: str) -> None:
    if "value" not in outputs or not factor_names or len(trials) < _FEWEST_ROWS:
        raise ValueError(f"{source} needs a column 'value', at least one factor and ten rows.")
    for name, column in trials.items():
        if column.isna().any() or (name in outputs and column.dtype.kind not in "fi"):
            raise ValueError(f"{source}, column {name!r}: a cell is empty, or not a number where one is needed.")
        if name in factor_names and column.nunique() < 2:
            raise ValueError(f"{source}, column {name!r}: a factor needs at least two values.")
    if "duration" in outputs and trials["duration"].min() <= 0:
        raise ValueError(f"{source}, column 'duration': every duration must be above 0.")
    for name in outputs:
        if name.startswith(_CHECKPOINT) and not 0 < _fidelity(name) < 1:
            raise ValueError(f"{source}: a checkpoint is named by its share of a full run, as in value@1/3.")


def _factor(column: pd.Series) -> Factor:
    """Infer a factor's kind, range and scale from the values that were tried."""
    if column.dtype.kind not in "fi":
        return Choice(sorted(column.unique().tolist()))
    kind = Integer if column.dtype.kind == "i" else Real
    low = column.min()
    high = column.max()
    if low <= 0 or high < _LEAST_LOG_RANGE * low:
        return kind(low, high)
    # A factor was sampled on a log scale if its median is nearer the geometric than the arithmetic centre.
    from_geometric = abs(column.median() - math.sqrt(low * high))
    from_arithmetic = abs(column.median() - (low + high) / 2)
    return kind(low, high, log=bool(from_geometric < from_arithmetic))


def _codes(space: Space, column: pd.Series) -> np.ndarray:
    """Encode one factor's column. Each level is encoded once, since a table may have 250,000 rows."""
    positions, levels = column.factorize()
    return np.array([space.code(str(column.name), level) for level in levels.tolist()], float)[positions]


def _all_combinations(space: Space, levels: tuple[np.ndarray, ...], source: str) -> np.ndarray:
    """Return the features (A, D) of the full factorial."""
    if math.prod(map(len, levels)) > MAX_CANDIDATES:
        raise ValueError(f"{source} has too many combinations of levels; the limit is {MAX_CANDIDATES:,}.")
    return space.features(np.array(list(itertools.product(*levels))))


def _pooled_sds(by_setting: Any) -> pd.Series:
    """Estimate the noise of each output from repeated settings. It is NaN if there are none."""
    return np.sqrt(by_setting.var().mean())


def _looked_up(
    by_setting: Any, values: np.ndarray, space: Space, levels: tuple[np.ndarray, ...], source: str
) -> _Tabulation:
    """Use a table that has every combination. `by_setting` holds its outputs, grouped by their settings."""
    features = _all_combinations(space, levels, source)
    means = {name: column.to_numpy() for name, column in by_setting.mean().items()}
    noise_sds = _pooled_sds(by_setting)
    noise_sds["value"] = 0  # A reading is one of the measured repeats, so it has its noise already.

    setting = by_setting.ngroup().to_numpy()
    counts = np.bincount(setting)
    starts = np.cumsum(counts) - counts
    sorted_values = values[np.argsort(setting, kind="stable")]
    columns = min(math.lcm(_FEWEST_REPEAT_COLUMNS, *np.unique(counts)), _MOST_REPEAT_COLUMNS)
    cycled = np.arange(columns) % counts[:, None]
    return _Tabulation(levels, features, means, noise_sds, repeats=sorted_values[starts[:, None] + cycled])


def _emulated(
    by_setting: Any,
    codes: np.ndarray,
    space: Space,
    factors: list[Factor],
    seen_levels: tuple[np.ndarray, ...],
    source: str,
) -> _Tabulation:
    """Fill in a table that lacks some combinations, with a forest for each output."""
    means = by_setting.mean()
    measured = space.features(np.unique(codes, axis=0))
    forests = {name: _forest().fit(measured, column) for name, column in means.items()}
    factor_of_feature = space.factor_of_block[space.block_of_feature]
    importance = np.bincount(factor_of_feature, forests["value"].feature_importances_)
    levels = _emulated_levels(factors, seen_levels, importance)
    features = _all_combinations(space, levels, source)
    predictions = {name: forest.predict(features).round(_DECIMALS) for name, forest in forests.items()}

    value_error = _cross_validated_error(measured, means["value"].to_numpy())
    r_squared = 1 - value_error / means["value"].var(ddof=0)
    repeated_rows = len(codes) - len(means)
    if repeated_rows >= _FEWEST_REPEATS:
        noise_sds = _pooled_sds(by_setting)
    else:
        # Whatever the forest cannot predict is then taken to be noise.
        errors = {"value": value_error}
        for name in means.columns.drop("value"):
            errors[name] = _cross_validated_error(measured, means[name].to_numpy())
        noise_sds = np.sqrt(pd.Series(errors))
    return _Tabulation(levels, features, predictions, noise_sds, r_squared=r_squared)


def _emulated_levels(
    factors: list[Factor], seen_levels: tuple[np.ndarray, ...], importance: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Spread levels evenly over each numeric factor, and give the most to the factors that matter most."""
    seen_counts = np.array([len(levels) for levels in seen_levels])
    is_choice = np.array([isinstance(factor, Choice) for factor in factors])
    most = np.minimum(seen_counts, _MOST_LEVELS)
    counts = np.where(is_choice, seen_counts, 2)
    while True:
        size_if_refined = math.prod(counts.tolist()) / counts * (counts + 1)
        can_refine = (counts < most) & (size_if_refined <= _MOST_EMULATED_POINTS)
        if not can_refine.any():
            break
        # The squared error of rounding to a level falls with the square of the number of levels.
        rounding_error = (importance / counts**2).round(_DECIMALS)
        counts[np.where(can_refine, rounding_error, -1).argmax()] += 1

    levels = []
    for factor, seen, count in zip(factors, seen_levels, counts, strict=True):
        if isinstance(factor, Choice) or len(seen) <= count:
            levels.append(seen)
        else:
            levels.append(np.unique(factor.from_unit(np.linspace(0, 1, count))))
    return tuple(levels)


def _forest() -> Any:
    from sklearn.ensemble import ExtraTreesRegressor

    # With two settings in a leaf, the trees average the noise instead of repeating it.
    return ExtraTreesRegressor(n_estimators=60, min_samples_leaf=2, random_state=0)


def _cross_validated_error(x: np.ndarray, y: np.ndarray) -> float:
    """Return the forest's mean squared error on settings that it has not seen."""
    from sklearn.model_selection import KFold, cross_val_predict

    folds = KFold(n_splits=min(5, len(y)), shuffle=True, random_state=0)
    predictions = cross_val_predict(_forest(), x, y, cv=folds)
    return float(np.mean((y - predictions) ** 2))
