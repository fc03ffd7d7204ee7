"""What every notebook holds: its settings, its jobs, and the place for its results."""

import math
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from almab._checks import number, whole
from almab.paper.claims.statistics import Estimate
from almab.paper.claims.verdicts import Measurement, Measurements, judge, paper_claims, readable, save_measurements
from almab.paper.figures.tables import Table
from almab.paper.jobs import Jobs, release_ray
from almab.paper.methods.engine import Method, Plan, Runs, blocks, simulate
from almab.paper.problems.datasets import PROJECT
from almab.paper.problems.definitions import Case
from almab.paper.problems.streams import Streams


def output_folder(output: str | Path = "") -> Path:
    """By default somewhere that git ignores, so that a casual run never replaces the paper-scale results."""
    home = PROJECT if (PROJECT / "run_all.sh").exists() else Path.cwd()
    folder = Path(output or os.environ.get("ALMAB_OUTPUT") or home / "build" / "quick").expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


class Notebook:
    """`name` is the notebook's file name without its ending. `spread` is the log-sd of durations."""

    def __init__(
        self,
        name: str,
        replicates: int = 2,
        seed: int = 0,
        output: str | Path = "",
        ray_address: str = "",
        spread: float = 0.5,
    ) -> None:
        self.name, self.replicates = name, whole("replicates", replicates, least=2)
        self.streams = Streams(whole("seed", seed, least=0), number("spread", spread, least=0))
        self.folder = output_folder(output)
        self.jobs = Jobs(self.folder / ".cache", ray_address)
        self.measurements: Measurements = {}
        self._measurements_file = self.folder / "measurements" / f"{name}.csv"
        self._measurements_file.unlink(missing_ok=True)  # a run that fails must not leave old verdicts standing

    def simulate(self, case: Case, method: Method, plan: Plan, replicates: int = 0, **streams: Any) -> Runs:
        """`streams` replaces fields of the notebook's own."""
        whole("workers", plan.workers, least=1)
        most = math.inf if case.setup.repeats else len(case.setup.features)
        if not case.given.shape[1] < whole("budget", plan.budget) <= most:
            raise ValueError(f"budget must be above {case.given.shape[1]} and at most {most}, not {plan.budget}.")
        size = 100 if case.setup.prior is None else 500  # what fits in the processor's cache
        job = partial(simulate, case, method, plan, replace(self.streams, **streams))
        return Runs.joined(self.jobs.map(job, blocks(replicates or self.replicates, size)))

    def table(self, label: str, rows: pd.DataFrame | list[dict[str, Any]]) -> Table:
        table = Table(rows)
        table.save(self.folder, f"tab_{label}")
        return table

    def figure(self, label: str, figure: Figure) -> Figure:
        figure.savefig(self.folder / f"fig_{label}.png", dpi=130)
        figure.set_dpi(80)  # the copy inside the notebook
        return figure

    def record(self, claim: str, estimate: Estimate, reading: str = "", **limits: Any) -> None:
        """Keep a measurement for the report. A claim's first reading is the one judged."""
        self.measurements.setdefault(claim, {})[reading] = Measurement(estimate, **limits)

    def beside_paper(self, matching: str = "") -> Table:
        """Save the measurements, and show this notebook's claims (those whose ids match) with their verdicts."""
        release_ray()  # this is a notebook's last step
        claimed = paper_claims().query("notebook == @self.name").index
        kept = {claim: readings for claim, readings in self.measurements.items() if claim in claimed}
        if kept:
            save_measurements(kept, self._measurements_file)
        judged = judge(kept)
        return Table(readable(judged[(judged["notebook"] == self.name) & judged["id"].str.match(matching)]))
