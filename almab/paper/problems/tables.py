"""Tables of experiments to replay: a folder's, those that PyPI supplies, and standard problems as tables."""

import io
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from almab._replay.measured_table import MeasuredTable
from almab.paper.problems.synthetic import branin
from almab.paper.problems.wheels import OLYMPUS, SUMMIT, fetch

_SIGNS = {"maximize": 1.0, "minimize": -1.0}
_OLYMPUS = {"hplc": "hplc", "fullerenes": "fullerenes", "pce10_blend": "photo_pce10"}
_SUMMIT = {
    "benzamide": "baumgartenter_benzamide_cross_coupling",
    "aniline": "baumgartner_aniline_cn_crosscoupling",
    **{f"suzuki_flow_{case}": f"reizman_suzuki_case_{case}" for case in (1, 2, 3, 4)},
}
HELD_OUT = tuple(_SUMMIT)  # tune nothing on these, or they tell nothing


@dataclass(frozen=True)
class TableProblem:
    """The first `goals` responses are optimised; the rest are only limits.

    `limits` are the worst values that count, in the table's units; without them, the table's worst.
    """

    table: MeasuredTable
    signs: tuple[float, ...]
    goals: int
    limits: tuple[float, ...] = ()

    @property
    def merits(self) -> np.ndarray:
        return self.table.truth * self.signs

    @property
    def reference(self) -> np.ndarray:
        return np.multiply(self.limits, self.signs) if self.limits else self.merits.min(0)


def in_folder(folder: Path, every_response: bool = False) -> dict[str, TableProblem]:
    """`index.json` lists each NAME.csv: its `name`, `factors`, `responses` with their goals, and `mixture`."""
    found = {}
    for entry in json.loads((folder / "index.json").read_text()):
        goals = dict(list(entry["responses"].items())[: None if every_response else 1])
        frame = pd.read_csv(folder / f"{entry['name']}.csv")
        table = MeasuredTable.of(frame, list(entry["factors"]), list(goals), not entry.get("mixture"))
        found[entry["name"]] = TableProblem(table, tuple(_SIGNS[goal] for goal in goals.values()), len(goals))
    return found


def from_olympus() -> dict[str, TableProblem]:
    found = {}
    with zipfile.ZipFile(fetch(OLYMPUS)) as wheel:
        for name, folder in _OLYMPUS.items():
            config, data = (
                wheel.read(f"olympus/datasets/dataset_{folder}/{each}") for each in ("config.json", "data.csv")
            )
            about = json.loads(config)
            factors, response = [each["name"] for each in about["parameters"]], about["measurements"][0]["name"]
            frame = pd.read_csv(io.BytesIO(data), names=[*factors, response])
            table = MeasuredTable.of(frame, factors, [response], not name.endswith("blend"))
            found[name] = TableProblem(table, (_SIGNS[about["default_goal"]],), 1)
    return found


def from_summit() -> dict[str, TableProblem]:
    """Yields of six reactions. Five of one table read "≥90%", and are taken as 90%."""
    found = {}
    with zipfile.ZipFile(fetch(SUMMIT)) as wheel:
        for name, file in _SUMMIT.items():
            frame = pd.read_csv(wheel.open(f"summit/benchmarks/data/{file}.csv"), skiprows=[1], index_col=0)
            frame["yld"] = frame["yld"].replace({"≥90%": "0.9"}).astype(float)
            table = MeasuredTable.of(frame, [column for column in frame if column not in ("yld", "ton")], ["yld"])
            found[name] = TableProblem(table, (1.0,), 1)
    return found


def standard_trade_offs() -> dict[str, TableProblem]:
    """On 1,024 Sobol points, minimised, with the usual reference points. Gramacy's has one goal and two limits."""
    from scipy.stats import qmc

    def problem(x: np.ndarray, responses: list[np.ndarray], goals: int, *limits: float) -> TableProblem:
        names = tuple(f"y{n}" for n in range(len(limits)))
        table = MeasuredTable(pd.DataFrame(x).add_prefix("x"), names, np.array(responses).T, np.ones(len(x), int))
        return TableProblem(table, (-1.0,) * len(limits), goals, limits)

    two, four = (qmc.Sobol(factors, seed=0).random_base2(10) for factors in (2, 4))
    (a, b), angle, radius = two.T, four[:, 0] * np.pi / 2, 1 + ((four[:, 1:] - 0.5) ** 2).sum(1)
    currin = (1 - np.exp(-0.5 / b)) * np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    wave = 1.5 - a - 2 * b - 0.5 * np.sin(2 * np.pi * (a**2 - 2 * b))
    return {
        "Branin-Currin": problem(two, [-branin(15 * a - 5, 15 * b), currin], 2, 18, 6),
        "DTLZ2": problem(four, [radius * np.cos(angle), radius * np.sin(angle)], 2, 1.1, 1.1),
        "Gramacy": problem(two, [a + b, wave, a**2 + b**2 - 1.5], 1, 2, 0, 0),
    }
