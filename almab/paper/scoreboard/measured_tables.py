"""Tables of experiments on which methods are replayed.

They come from a folder, from the Olympus and Summit packages, or from standard test functions.
"""

import io
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from almab._optimiser.replay.measured_table import MeasuredTable
from almab.paper.problems.wheels import OLYMPUS, SUMMIT, fetch
from almab.paper.scoreboard.synthetic_problems import branin

_SIGNS = {"maximize": 1.0, "minimize": -1.0}
# These map our name for each table to its name in its package.
_OLYMPUS = {"hplc": "hplc", "fullerenes": "fullerenes", "pce10_blend": "photo_pce10"}
_SUMMIT = {
    "benzamide": "baumgartenter_benzamide_cross_coupling",
    "aniline": "baumgartner_aniline_cn_crosscoupling",
    **{f"suzuki_flow_{case}": f"reizman_suzuki_case_{case}" for case in (1, 2, 3, 4)},
}
HELD_OUT = tuple(_SUMMIT)  # Tune nothing on these tables, or they will no longer be a fair test.


@dataclass(frozen=True)
class TableProblem:
    """A table, and what is wanted of its responses.

    The sign of a response is 1 if larger is better, and otherwise -1. The first `goals` responses are optimised,
    and the rest are only limits. `limits` are the worst values that count, in the table's units.
    """

    table: MeasuredTable
    signs: tuple[float, ...]
    goals: int
    limits: tuple[float, ...] = ()

    @property
    def merits(self) -> np.ndarray:
        """The true values (rows, responses), signed so that larger is better."""
        return self.table.truth * self.signs

    @property
    def reference(self) -> np.ndarray:
        """The worst merit of each response that counts. Without `limits` it is the worst in the table."""
        if self.limits:
            return np.multiply(self.limits, self.signs)
        return self.merits.min(axis=0)


def in_folder(folder: Path, every_response: bool = False) -> dict[str, TableProblem]:
    """Read the tables in a folder, each with its first response alone unless `every_response` is asked for.

    The folder's `index.json` has an entry for each NAME.csv. An entry gives the table's `name`, its `factors`,
    its `responses` with their goals, and whether it is a `mixture`.
    """
    problems = {}
    for entry in json.loads((folder / "index.json").read_text()):
        responses = list(entry["responses"])
        if not every_response:
            responses = responses[:1]
        signs = tuple(_SIGNS[entry["responses"][name]] for name in responses)
        frame = pd.read_csv(folder / f"{entry['name']}.csv")
        table = MeasuredTable.of(frame, list(entry["factors"]), responses, not entry.get("mixture"))
        problems[entry["name"]] = TableProblem(table, signs, goals=len(responses))
    return problems


def from_olympus() -> dict[str, TableProblem]:
    """Read three tables from the Olympus package, which is downloaded on first use."""
    problems = {}
    with zipfile.ZipFile(fetch(OLYMPUS)) as wheel:
        for name, their_name in _OLYMPUS.items():
            folder = f"olympus/datasets/dataset_{their_name}"
            config = json.loads(wheel.read(f"{folder}/config.json"))
            factors = [parameter["name"] for parameter in config["parameters"]]
            response = config["measurements"][0]["name"]
            frame = pd.read_csv(io.BytesIO(wheel.read(f"{folder}/data.csv")), names=[*factors, response])
            is_mixture = name.endswith("blend")
            table = MeasuredTable.of(frame, factors, [response], not is_mixture)
            problems[name] = TableProblem(table, signs=(_SIGNS[config["default_goal"]],), goals=1)
    return problems


def from_summit() -> dict[str, TableProblem]:
    """Read the yields of six reactions from the Summit package, which is downloaded on first use."""
    problems = {}
    with zipfile.ZipFile(fetch(SUMMIT)) as wheel:
        for name, their_name in _SUMMIT.items():
            frame = pd.read_csv(wheel.open(f"summit/benchmarks/data/{their_name}.csv"), skiprows=[1], index_col=0)
            # Five yields in one table read "≥90%", and are taken as 90%.
            frame["yld"] = frame["yld"].replace({"≥90%": "0.9"}).astype(float)
            factors = [column for column in frame if column not in ("yld", "ton")]
            problems[name] = TableProblem(MeasuredTable.of(frame, factors, ["yld"]), signs=(1.0,), goals=1)
    return problems


def standard_trade_offs() -> dict[str, TableProblem]:
    """Tabulate three standard problems with several responses, each with its usual reference point."""
    return {"Branin-Currin": _branin_currin(), "DTLZ2": _dtlz2(), "Gramacy": _gramacy()}


def _branin_currin() -> TableProblem:
    x = _sobol_points(factors=2)
    a, b = x.T
    currin = (1 - np.exp(-0.5 / b)) * np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return _to_minimise(x, [-branin(15 * a - 5, 15 * b), currin], goals=2, limits=(18, 6))


def _dtlz2() -> TableProblem:
    x = _sobol_points(factors=4)
    angle = x[:, 0] * np.pi / 2
    radius = 1 + ((x[:, 1:] - 0.5) ** 2).sum(axis=1)
    return _to_minimise(x, [radius * np.cos(angle), radius * np.sin(angle)], goals=2, limits=(1.1, 1.1))


def _gramacy() -> TableProblem:
    """Make Gramacy's problem, which has one goal and two constraints."""
    x = _sobol_points(factors=2)
    a, b = x.T
    wave = 1.5 - a - 2 * b - 0.5 * np.sin(2 * np.pi * (a**2 - 2 * b))
    disc = a**2 + b**2 - 1.5
    return _to_minimise(x, [a + b, wave, disc], goals=1, limits=(2, 0, 0))


def _sobol_points(factors: int) -> np.ndarray:
    """Return 1,024 Sobol points in the unit cube."""
    from scipy.stats import qmc

    return qmc.Sobol(factors, seed=0).random_base2(10)


def _to_minimise(
    x: np.ndarray, responses: list[np.ndarray], goals: int, limits: tuple[float, ...]
) -> TableProblem:
    names = tuple(f"y{index}" for index in range(len(responses)))
    readings_per_row = np.ones(len(x), int)
    table = MeasuredTable(pd.DataFrame(x).add_prefix("x"), names, np.array(responses).T, readings_per_row)
    return TableProblem(table, signs=(-1.0,) * len(responses), goals=goals, limits=limits)
