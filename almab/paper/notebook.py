"""`Notebook`, which runs an experiment's replicates and keeps its tables, figures and measurements."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from almab.core.checks import number, whole
from almab.paper.claims import verdicts
from almab.paper.claims.scores import Scores
from almab.paper.claims.statistics import Estimate, exact
from almab.paper.claims.verdicts import Measurements
from almab.paper.contests.replication import Peer, run_replicates
from almab.paper.figures.style import picture
from almab.paper.figures.tables import BesidePaperScale, Prose, Table
from almab.paper.jobs import Jobs, release_ray, shared_ray
from almab.paper.methods.engine import Method, Plan
from almab.paper.methods.live import Live
from almab.paper.problems.datasets import PROJECT
from almab.paper.problems.definitions import Case
from almab.paper.problems.streams import Streams

PAPER_SCALE = PROJECT / "figures"
_SAVED_DPI = 130  # This is sharp at the width of a page.
_INLINE_DPI = 72  # The copy inside a notebook is coarser, to keep the notebook's file small.
# nbval and `--refresh` set this variable to the folder of the paper-scale run. The outputs that are stored in a
# notebook then show that run, so that a handful of replicates cannot appear to contradict the text around them.
_STORED_OUTPUTS_SHOW = "ALMAB_STORED_OUTPUTS_SHOW"


def _paper_scale_copy(name: str) -> Path | None:
    """Find the file that a stored output should show in place of this run's, if there is one."""
    folder = os.environ.get(_STORED_OUTPUTS_SHOW)
    if folder and Path(folder, name).exists():
        return Path(folder, name)
    return None


def output_folder(output: str | Path = "") -> Path:
    """Make the folder for results, and return it.

    The default is one that git ignores, so that a casual run never replaces the paper-scale results.
    """
    in_a_checkout = (PROJECT / "run_all.sh").exists()
    home = PROJECT if in_a_checkout else Path.cwd()
    folder = Path(output or os.environ.get("ALMAB_OUTPUT") or home / "build" / "quick").expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


class Notebook:
    """The settings of one experiment, and the place for its results. The notebooks call it `lab`.

    Parameters
    ----------
    name : str
        The notebook's file name without its ending. It selects the paper's claims that the notebook judges.
        Any other name will do for an experiment of your own.
    replicates : int
        How many times each method is run. It must be at least 2.
    seed : int
        The seed of all random numbers.
    output : str or Path
        The folder for results and cached runs. The default is `$ALMAB_OUTPUT`, or else `build/quick`.
    ray_address : str
        A Ray cluster for the replicates. Without one, a local Ray is started only when that saves time.
    spread : float
        The standard deviation of the logarithm of an evaluation's duration. The mean duration is 1.
    peer_replicates : int
        How many times the slow methods are run: Optuna, BOHB and a live study. With 0 they are left out.

    Examples
    --------
    >>> from almab.paper import Notebook
    >>> lab = Notebook("mine", replicates=100, output="results")
    >>> lab.folder.name
    'results'
    """

    def __init__(
        self,
        name: str,
        replicates: int = 2,
        seed: int = 0,
        output: str | Path = "",
        ray_address: str = "",
        spread: float = 0.5,
        peer_replicates: int = 2,
    ) -> None:
        self.name = name
        self.replicates = whole("replicates", replicates, least=2)
        self.peer_replicates = whole("peer_replicates", peer_replicates, least=0)
        self.streams = Streams(whole("seed", seed, least=0), number("spread", spread, least=0))
        self.folder = output_folder(output)
        # Having few replicates can turn a verdict, so a casual run shows the verdicts of the paper-scale run.
        self.results = self.folder if output else PAPER_SCALE
        self.jobs = Jobs(self.folder / ".cache", ray_address)

        self.measurements: Measurements = {}
        claims = verdicts.paper_claims()
        self._claims = claims.index[claims["notebook"] == name]
        self._measurements_file = self.folder / "measurements" / f"{name}.csv"
        # A run that fails must not leave the verdicts of an earlier run standing.
        self._measurements_file.unlink(missing_ok=True)

    def replicate(
        self,
        problem: Case,
        methods: Mapping[str, Method | Peer | Live],
        budget: int,
        workers: int | Sequence[int] = 1,
        *,
        synchronous: bool = False,
        replicates: int = 0,
        peer_replicates: int = 0,
        overhead: float = 0.0,
        **streams: Any,
    ) -> pd.DataFrame:
        """Run every method many times on a problem. All methods meet the same noise and durations.

        Parameters
        ----------
        problem : Case
            A problem from `problem` or `benchmark`.
        methods : dict
            The methods, by the names that they are to have in the result.
        budget : int
            The number of evaluations in a run, including those that the problem gives at the start.
        workers : int or list of int
            How many evaluations run at once. With a list, every method is run with each number.
        synchronous : bool
            If True, each batch of evaluations waits for the slowest of the batch before it.
        replicates : int
            If it is not 0, it replaces the notebook's number of replicates.
        peer_replicates : int
            If it is not 0, it replaces the notebook's number of replicates of the slow methods.
        overhead : float
            The time that it takes to choose and send one evaluation, in the unit of the durations. One
            coordinator does that for all the workers, so they may have to queue for it.
        **streams
            A `seed`, `spread` or `generator` to use in place of the notebook's.

        Returns
        -------
        DataFrame
            A row for each evaluation, in the order in which they end. docs/notebooks.md lists the columns.

        Examples
        --------
        >>> from almab.paper import Notebook, baselines, problem
        >>> slope = problem([0, 0.5, 1], truth=[1, 2, 3])
        >>> runs = Notebook("mine", output="results").replicate(slope, {"Scan": baselines.raster_scan}, budget=2)
        >>> runs[["method", "replicate", "evaluation", "reading", "visited"]]
          method  replicate  evaluation  reading  visited
        0   Scan          0           1      1.0      2.0
        1   Scan          0           2      2.0      1.0
        2   Scan          1           1      1.0      2.0
        3   Scan          1           2      2.0      1.0
        """
        _check_budget(problem, budget)
        random_streams = replace(self.streams, **streams)
        worker_counts = dict.fromkeys(np.ravel(workers).tolist())
        overhead = float(number("overhead", overhead, least=0))
        plans = [Plan(budget, whole("workers", count, least=1), synchronous, overhead) for count in worker_counts]

        parts = []
        for name, method in methods.items():
            if isinstance(method, Peer | Live):
                count = peer_replicates or self.peer_replicates
            else:
                count = replicates or self.replicates
            if count == 0:
                continue
            _check_replicates(problem, count)
            for plan in plans:
                scores = run_replicates(self.jobs, problem, method, plan, random_streams, count)
                parts.append(_tidy(scores, name, list(methods), plan))
        if not parts:
            return pd.DataFrame()
        return pd.concat(parts, ignore_index=True)

    def ray(self) -> Any:
        """Start Ray on loopback, or join the cluster at `ray_address`. `verdicts` stops it again.

        Returns
        -------
        module
            The `ray` module, ready for use.
        """
        return shared_ray(self.jobs.ray_address)

    def table(self, label: str, rows: pd.DataFrame | list[dict[str, Any]]) -> Table:
        """Write a table to the output folder, as `tab_LABEL.csv` and `latex/tab_LABEL.tex`.

        Parameters
        ----------
        label : str
            The part of the file names that tells this table from others.
        rows : DataFrame or list of dict
            The table. Its cells may be estimates.

        Returns
        -------
        Table
            The table, for the notebook to show.

        Examples
        --------
        >>> from almab.paper import Notebook, mean
        >>> Notebook("mine", output="results").table("regret", [{"Method": "UCB", "Regret": mean([4, 5, 6])}])
        Method         Regret
           UCB 5 [2.52, 7.48]
        """
        table = Table(rows)
        table.save(self.folder, f"tab_{label}")
        copy = _paper_scale_copy(f"tab_{label}.csv")
        if copy is None or copy.read_bytes() == (self.folder / copy.name).read_bytes():
            return table
        return BesidePaperScale(table, Table.load(copy))

    def figure(self, label: str, figure: Figure) -> Figure:
        """Write a figure to the output folder, as `fig_LABEL.png`.

        Parameters
        ----------
        label : str
            The part of the file name that tells this figure from others.
        figure : matplotlib.figure.Figure
            The figure.

        Returns
        -------
        matplotlib.figure.Figure
            The same figure, for the notebook to show.

        Examples
        --------
        >>> from almab.paper import Notebook, panels
        >>> lab = Notebook("mine", output="results")
        >>> figure, axes = panels(1)
        >>> figure = lab.figure("regret", figure)
        >>> (lab.folder / "fig_regret.png").exists()
        True
        """
        figure.savefig(self.folder / f"fig_{label}.png", dpi=_SAVED_DPI)
        copy = _paper_scale_copy(f"fig_{label}.png")
        if copy is not None:
            figure = picture(copy, _SAVED_DPI)
        figure.set_dpi(_INLINE_DPI)
        return figure

    def record(self, claim: str, found: Any, reading: str = "") -> Any:
        """Keep our estimate for one of the paper's claims. One that no claim of this notebook needs is dropped.

        Parameters
        ----------
        claim : str
            The id of a row of `claims.csv`, or the start of several ids.
        found : Estimate, dict, Series or DataFrame
            The estimate. Each entry of a dict or Series is for the claim `claim.KEY`, and each cell of a
            DataFrame is for `claim.COLUMN.ROW`.
        reading : str
            The reading of the paper under which it was measured. "" means our defaults, and "CHOICE: OPTION"
            an alternative from `choices.csv`. One that starts with "Ours" or "If" never changes a verdict.

        Returns
        -------
        Estimate, dict, Series or DataFrame
            `found`, unchanged.

        Examples
        --------
        >>> from almab.paper import Notebook, mean
        >>> lab = Notebook("02_p1_response_surface", output="results")
        >>> lab.record("P1.regret.Equal Spacing", mean([4, 5, 6]))
        5 [2.52, 7.48]
        >>> list(lab.measurements)
        ['P1.regret.Equal Spacing']
        """
        is_listed = reading in (verdicts.DEFAULTS, verdicts.NEAREST, *verdicts.choice_readings())
        if not is_listed and not reading.startswith((verdicts.OURS, verdicts.IF)):
            raise ValueError(f"The reading {reading!r} is not among those listed in choices.csv.")
        if isinstance(found, Mapping | pd.Series | pd.DataFrame):
            for key, part in found.items():
                self.record(f"{claim}.{key}", part, reading)
        elif isinstance(found, Estimate) and claim in self._claims:
            self.measurements.setdefault(claim, {})[reading] = found
        return found

    def possible(self, claim: str, values: Any = None, least: float = -math.inf, most: float = math.inf) -> None:
        """Say which values the paper's own set-up allows. A claim of any other is judged "not attainable".

        Parameters
        ----------
        claim : str
            The id of a row of `claims.csv`.
        values : array-like, optional
            The only values that are possible.
        least : float
            The lowest possible value, if `values` is not given.
        most : float
            The highest possible value, if `values` is not given.

        Examples
        --------
        >>> from almab.paper import Notebook
        >>> lab = Notebook("02_p1_response_surface", output="results")
        >>> lab.possible("P1.regret.Equal Spacing", least=1000)
        >>> lab.measurements["P1.regret.Equal Spacing"]
        {'Nearest possible': 1,000}
        """
        if claim not in self._claims:
            return
        stated = verdicts.paper_value(claim)
        if values is None:
            nearest = np.clip(stated, least, most)
        else:
            allowed = np.ravel(values)
            nearest = allowed[np.abs(allowed - stated).argmin()]
        self.record(claim, exact(nearest), verdicts.NEAREST)

    def verdicts(self, this_run: bool = False) -> Prose:
        """Save the measurements, stop Ray, and judge this notebook's claims. This is a notebook's last step.

        Parameters
        ----------
        this_run : bool
            If True, judge what this run recorded. Otherwise show the verdicts of the paper-scale run in
            `figures/`, unless the notebook was given an `output` folder.

        Returns
        -------
        Prose
            A Markdown table with a row for each claim.

        Examples
        --------
        >>> from almab.paper import Notebook
        >>> page = Notebook("02_p1_response_surface", output="results").verdicts()
        >>> page.startswith("From this run."), "not run" in page
        (True, True)
        """
        release_ray()
        if self.measurements:
            verdicts.save_measurements(self.measurements, self._measurements_file)
        if this_run or self.results == self.folder:
            source = "this run"
            measurements = self.measurements
        else:
            source = "the paper-scale run in [`figures/`](../figures/README.md)"
            measurements = verdicts.load_measurements(self.results / "measurements")
        judged = verdicts.judge(measurements).loc[self._claims]
        table = Table(verdicts.readable(judged, report="../figures/"))
        return Prose(f"From {source}.\n\n{table.markdown()}")


def _check_budget(problem: Case, budget: int) -> None:
    given = problem.given.shape[1]
    most = math.inf if problem.setup.repeats else len(problem.setup.features)
    if not given < whole("budget", budget) <= most:
        raise ValueError(f"budget must be above {given} and at most {most}, not {budget}.")


def _check_replicates(problem: Case, count: int) -> None:
    """A problem whose truth or given points differ between replicates must have a row for each."""
    rows = max(len(problem.truth), len(problem.given))
    if 1 < rows < count:
        raise ValueError(f"The problem has rows for {rows} replicates, not for {count}.")


def _tidy(scores: Scores, method: str, all_methods: list[str], plan: Plan) -> pd.DataFrame:
    """Lay out one method's scores, each of shape (replicates, budget), with a row for each evaluation."""
    rows = scores["time"].size
    replicate, step = np.divmod(np.arange(rows), plan.budget)
    labels = {
        "method": pd.Categorical.from_codes(np.full(rows, all_methods.index(method)), all_methods),
        "workers": plan.workers,
        "replicate": replicate,
        "evaluation": step + 1,
        "last": step == plan.budget - 1,
    }
    columns = {name: column.ravel() for name, column in scores.items() if name != "cost"}
    return pd.DataFrame(labels | columns)
