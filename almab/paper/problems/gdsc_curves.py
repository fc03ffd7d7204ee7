"""Rebuild GDSC's dose-response curves from what it releases.

x     ln dose in µM               top, width  the tested range of x is [top - width, top]
m     LN_IC50                     s           viability is 1 / (1 + exp((x - m) / s))
AUC   mean viability over the tested range
"""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from almab._sheets.book import Book, name_and_bytes
from almab._sheets.table import Sheet
from almab.paper.jobs import Jobs
from almab.paper.problems import wheels

# doses, budget, and the ratio of the highest dose to the lowest
DESIGNS = {"GDSC2": (7, 4, 1000), "GDSC1": (9, 5, 256)}
_SLOPES = (0.02, 50.0)


def area(m: np.ndarray, s: np.ndarray | float, top: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    return s / width * (np.logaddexp(0, (m - top + width) / s) - np.logaddexp(0, (m - top) / s))


def calibrated_slopes(m: np.ndarray, auc: np.ndarray, top: np.ndarray, width: np.ndarray) -> np.ndarray:
    """By bisection, since the area moves towards 1/2 as s grows. NaN where no slope gives the AUC."""
    low, high = np.full((2, len(m)), np.log(_SLOPES)[:, None])
    for _ in range(36):
        middle = (low + high) / 2
        too_steep = np.abs(area(m, np.exp(middle), top, width) - 0.5) > np.abs(auc - 0.5)
        low, high = np.where(too_steep, middle, low), np.where(too_steep, high, middle)
    return np.where(np.abs(area(m, np.exp(low), top, width) - auc) < 1e-4, np.exp(low), np.nan)


def screen_blocks(drugs: pd.Series, lines: pd.Series) -> np.ndarray:
    """A number per screened compound. Names repeat, so a repeated cell line also starts a new block."""
    numbers, block, current = np.empty(len(drugs), int), -1, None
    seen: set[str] = set()
    for row, (drug, line) in enumerate(zip(drugs.tolist(), lines.tolist(), strict=True)):
        if drug != current or line in seen:
            block, current, seen = block + 1, drug, set()
        seen.add(line)
        numbers[row] = block
    return numbers


def inferred_tops(m: np.ndarray, auc: np.ndarray, block: np.ndarray, line: np.ndarray, width: float) -> np.ndarray:
    """Each row's top dose, or NaN in a block where over 5% of rows miss their AUC by more than 0.003.

    GDSC fits one slope per cell line, so a top per block and a slope per line can be fitted in turn.
    Cauchy weights that tighten as they go let the blocks with another range drop out.
    """
    tops, log_slopes = pd.Series(m).groupby(block).median().to_numpy() - 2, np.zeros(line.max() + 1)
    for tolerance in np.geomspace(0.05, 2e-4, 50):
        for fitted, group in ((tops, block), (log_slopes, line)):
            s, top = np.exp(log_slopes)[line], tops[block]
            model, first, last = area(m, s, top, width), (m - top + width) / s, (m - top) / s
            if fitted is tops:
                slope = (expit(last) - expit(first)) / width
            else:
                slope = model - s / width * (first * expit(first) - last * expit(last))
            weight = 1 / (1 + ((auc - model) / tolerance) ** 2)
            step = np.bincount(group, weight * slope * (auc - model)) / (
                np.bincount(group, weight * slope**2) + 1e-12
            )
            fitted += np.clip(1.5 * step, -0.5, 0.5)  # over-relaxed, as the two sets pull against each other
    close = np.abs(area(m, np.exp(log_slopes)[line], tops[block], width) - auc) < 0.003
    return np.where(np.bincount(block, close) >= 0.95 * np.bincount(block), tops.round(3), np.nan)[block]


def read_wheel(path: Path, release: str) -> pd.DataFrame:
    with zipfile.ZipFile(path) as archive:
        midpoints, areas = (
            pd.read_csv(archive.open(f"DeepDR/DefaultData/{release}_{part}.csv")) for part in ("IC50", "AUC")
        )
    drug, line = midpoints["DRUG_NAME"], midpoints["CELL_LINE_NAME"]
    m, auc, width = midpoints["LN_IC50"].to_numpy(), areas["AUC"].to_numpy(), float(np.log(DESIGNS[release][2]))
    top = inferred_tops(m, auc, screen_blocks(drug, line), pd.factorize(line, use_na_sentinel=False)[0], width)
    return pd.DataFrame({"drug": drug, "line": line, "m": m, "auc": auc, "top": top, "width": width})


def read_official(path: Path, release: str) -> pd.DataFrame:
    """A fitted dose-response file from GDSC, as xlsx or CSV. An unusual dose range gets no top."""
    sheet = Sheet(Book(*name_and_bytes(path)), expect=["DRUG_NAME", "LN_IC50", "AUC"])

    def numbers(*names: str) -> np.ndarray:
        column = sheet.find(*names)
        return np.array([sheet.number(row, column) for row in sheet.rows], dtype=float)

    def texts(name: str, required: bool = True) -> list[str]:
        column = sheet.find(name, required=required)
        return [str(sheet.cell(row, column)) for row in sheet.rows]

    if (found := set(map(str.upper, texts("DATASET", required=False))) - {""}) and found != {release}:
        raise ValueError(f"{path.name} holds {', '.join(sorted(found))}, but was given as {release}.")
    with np.errstate(divide="ignore", invalid="ignore"):
        low, top = (np.log(numbers(f"{end}_CONC", f"{end}_CONC_MICROMOLAR")) for end in ("MIN", "MAX"))
    usual = np.abs(top - low - np.log(DESIGNS[release][2])) < 0.1
    columns = {
        "drug": texts("DRUG_NAME"),
        "line": texts("CELL_LINE_NAME"),
        "m": numbers("LN_IC50"),
        "auc": numbers("AUC"),
    }
    return pd.DataFrame(columns | {"top": np.where(usual, top, np.nan), "width": top - low})


@dataclass(frozen=True)
class Source:
    """`digest` is the file's hash, so that cached curves are dropped when it changes."""

    release: str
    path: str
    digest: str
    official: bool

    def curves(self) -> pd.DataFrame:
        """The eligible curves: those with a known range and a slope that gives their AUC."""
        rows = (read_official if self.official else read_wheel)(Path(self.path), self.release).dropna()
        rows = rows.assign(
            s=calibrated_slopes(*(rows[name].to_numpy() for name in ("m", "auc", "top", "width")))
        ).dropna()
        if len(rows) < 2:
            raise ValueError(f"{Path(self.path).name} has no curves with {self.release}'s usual range of doses.")
        return rows.reset_index(drop=True)


def available_curves(files: dict[str, str], jobs: Jobs) -> dict[str, pd.DataFrame]:
    """By release, from an official file or, for "", the download. Prints which could be had."""
    found, messages = {}, []
    for release, file in files.items():
        if file and not Path(file).expanduser().is_file():
            raise ValueError(f"There is no {release} file at {file!r}.")
        try:
            path = Path(file).expanduser().resolve() if file else wheels.fetch(wheels.GDSC)
        except wheels.Unavailable as error:
            messages.append(f"Not run. {error}")
            continue
        (found[release],) = jobs.map(
            Source.curves, [Source(release, str(path), wheels.file_digest(path), bool(file))]
        )
        origin = "read from the official file" if file else "inferred"
        messages.append(f"{release}: {len(found[release]):,} eligible curves; dose ranges {origin}.")
    print(*dict.fromkeys(messages), sep="\n")
    return found


def viability(curves: pd.DataFrame, positions: np.ndarray) -> np.ndarray:
    """At `positions` from 0, the lowest dose, to 1, the highest. Shape (curves, positions)."""
    m, s, top, width = (curves[name].to_numpy()[:, None] for name in ("m", "s", "top", "width"))
    return expit((m - top + width * (1 - positions)) / s)
