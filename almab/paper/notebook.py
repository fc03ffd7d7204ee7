"""What every notebook holds: its settings, its jobs, and the place for its results."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from almab._checks import number, whole
from almab.paper.claims import verdicts
from almab.paper.claims.statistics import Estimate, exact
from almab.paper.claims.verdicts import Measurements
from almab.paper.contests.replication import Peer, played
from almab.paper.figures.tables import Prose, Table
from almab.paper.jobs import Jobs, release_ray, shared_ray
from almab.paper.methods.engine import Method, Plan
from almab.paper.methods.live import Live
from almab.paper.problems.datasets import PROJECT
from almab.paper.problems.definitions import Case
from almab.paper.problems.streams import Streams

PAPER_SCALE = PROJECT / "figures"


def output_folder(output: str | Path = "") -> Path:
    """By default somewhere that git ignores, so that a casual run never replaces the paper-scale results."""
    home = PROJECT if (PROJECT / "run_all.sh").exists() else Path.cwd()
    folder = Path(output or os.environ.get("ALMAB_OUTPUT") or home / "build" / "quick").expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


class Notebook:
    """`name` is the notebook's file name without its ending. `spread` is the log-sd of durations.

    `peer_replicates` is for the methods that run one replicate at a time: Optuna, BOHB and a live study.
    With 0 they are left out.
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
        self.name, self.replicates = name, whole("replicates", replicates, least=2)
        self.peer_replicates = whole("peer_replicates", peer_replicates, least=0)
        self.streams = Streams(whole("seed", seed, least=0), number("spread", spread, least=0))
        self.folder = output_folder(output)
        # A few replicates can turn a verdict, so a casual run shows those of the paper-scale one.
        self.results = self.folder if output else PAPER_SCALE
        self.jobs = Jobs(self.folder / ".cache", ray_address)
        self.measurements: Measurements = {}
        self._claims = verdicts.paper_claims().query("notebook == @name").index
        self._measurements_file = self.folder / "measurements" / f"{name}.csv"
        self._measurements_file.unlink(missing_ok=True)  # a run that fails must not leave old verdicts standing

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
        **streams: Any,
    ) -> pd.DataFrame:
        """Every method, with every number of workers: a row per evaluation, in the order in which they end.

        docs/notebooks.md lists the columns. `streams` replaces the notebook's `seed`, `spread` or `generator`.
        """
        most = math.inf if problem.setup.repeats else len(problem.setup.features)
        if not problem.given.shape[1] < whole("budget", budget) <= most:
            raise ValueError(f"budget must be above {problem.given.shape[1]} and at most {most}, not {budget}.")
        rows = max(len(problem.truth), len(problem.given))
        parts = []
        for (name, method), each in itertools.product(methods.items(), dict.fromkeys(np.ravel(workers).tolist())):
            plan = Plan(budget, whole("workers", each, least=1), synchronous)
            slow = isinstance(method, Peer | Live)
            count = (peer_replicates or self.peer_replicates) if slow else (replicates or self.replicates)
            if 1 < rows < count:
                raise ValueError(f"The problem has rows for {rows} replicates, not for {count}.")
            if count:
                scores = played(self.jobs, problem, method, plan, replace(self.streams, **streams), count)
                replicate, step = np.divmod(np.arange(count * budget), budget)
                labels = {"method": pd.Categorical.from_codes(0 * step + [*methods].index(name), [*methods])}
                labels |= {"workers": plan.workers, "replicate": replicate, "evaluation": step + 1}
                columns = {key: column.ravel() for key, column in scores.items() if key != "cost"}
                parts.append(pd.DataFrame(labels | {"last": step == budget - 1} | columns))
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()

    def ray(self) -> Any:
        """The `ray` module, started on loopback or joined to `ray_address`. `verdicts` stops it."""
        return shared_ray(self.jobs.ray_address)

    def table(self, label: str, rows: pd.DataFrame | list[dict[str, Any]]) -> Table:
        table = Table(rows)
        table.save(self.folder, f"tab_{label}")
        return table

    def figure(self, label: str, figure: Figure) -> Figure:
        figure.savefig(self.folder / f"fig_{label}.png", dpi=130)
        figure.set_dpi(72)  # the copy inside the notebook
        return figure

    def record(self, claim: str, found: Any, reading: str = "") -> Any:
        """Keep an estimate for the report, and return it. What no claim asks for is dropped.

        A dict or Series stands for `claim`.KEY, and a DataFrame for `claim`.COLUMN.ROW.
        """
        known = ("", verdicts.NEAREST, *verdicts.choice_readings())
        if reading not in known and not reading.startswith((verdicts.OURS, verdicts.IF)):
            raise ValueError(f"The reading {reading!r} is not among those listed in choices.csv.")
        if isinstance(found, Mapping | pd.Series | pd.DataFrame):
            for key, part in found.items():
                self.record(f"{claim}.{key}", part, reading)
        elif isinstance(found, Estimate) and claim in self._claims:
            self.measurements.setdefault(claim, {})[reading] = found
        return found

    def possible(self, claim: str, values: Any = None, least: float = -math.inf, most: float = math.inf) -> None:
        """Say what the paper's own set-up allows: only these `values`, or those from `least` to `most`."""
        if claim in self._claims:
            stated = verdicts.paper_value(claim)
            allowed = np.ravel(np.clip(stated, least, most) if values is None else values)
            self.record(claim, exact(allowed[np.abs(allowed - stated).argmin()]), verdicts.NEAREST)

    def verdicts(self, this_run: bool = False) -> Prose:
        """Save the measurements, and show this notebook's claims: at paper scale, unless `output` was given."""
        release_ray()  # this is a notebook's last step
        if self.measurements:
            verdicts.save_measurements(self.measurements, self._measurements_file)
        if this_run or self.results == self.folder:
            source, shown = "this run", self.measurements
        else:
            source = "the paper-scale run in [`figures/`](../figures/README.md)"
            shown = verdicts.load_measurements(self.results / "measurements")
        claims = Table(verdicts.readable(verdicts.judge(shown).loc[self._claims], ""))
        return Prose(f"From {source}.\n\n{claims.markdown()}")
