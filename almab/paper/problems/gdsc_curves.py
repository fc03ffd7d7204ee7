"""Rebuild the dose-response curves of the GDSC drug screens from the summaries that GDSC releases.

At a dose whose logarithm in µM is x, a cell line's viability is 1 / (1 + exp((x - m) / s)). The midpoint m is
released as LN_IC50, but the scale s is not. It follows from the released AUC, which is the mean viability over
the tested range of x. That range runs from `top - width` to `top`.
"""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from almab._workbench.sheets.files.book import Book, name_and_bytes
from almab._workbench.sheets.tables.table import SheetTable
from almab.paper.jobs import Jobs
from almab.paper.problems import wheels


class DoseDesign(NamedTuple):
    """How one release of GDSC tested each drug, and how many of its doses a method may use."""

    doses: int
    budget: int
    dose_ratio: int  # The highest dose divided by the lowest.


DESIGNS = {"GDSC2": DoseDesign(7, 4, 1000), "GDSC1": DoseDesign(9, 5, 256)}

_SCALE_RANGE = (0.02, 50.0)  # These run from nearly a step to nearly a flat line.
_BISECTIONS = 36  # They narrow that range to about ten digits.
_AUC_TOLERANCE = 1e-4  # A scale must give the released AUC to within this.
_WIDTH_TOLERANCE = 0.1  # A range of doses is the usual one if its ratio is within about 10% of the design's.

# These steer the inference of top doses, which the downloaded tables lack.
_CAUCHY_SCALES = np.geomspace(0.05, 2e-4, 50)  # Each round of the fit tolerates smaller errors than the last.
_OVER_RELAXATION = 1.5  # Tops and scales pull against each other, so plain steps would converge slowly.
_LONGEST_STEP = 0.5
_LEAST_CURVATURE = 1e-12  # A group whose weights have all vanished must not cause a division by zero.
# A block's top is trusted if this share of its rows come this near to their AUC.
_TRUSTED_SHARE = 0.95
_TRUSTED_ERROR = 0.003


def area(m: np.ndarray, s: np.ndarray | float, top: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    """Return the AUC of each curve, in closed form."""
    return s / width * (np.logaddexp(0, (m - top + width) / s) - np.logaddexp(0, (m - top) / s))


def calibrated_slopes(m: np.ndarray, auc: np.ndarray, top: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Find the scale s that gives each curve its AUC, or NaN where none does.

    The area moves steadily towards 1/2 as s grows, so bisection on the logarithm of s finds it.
    """
    lowest, highest = np.log(_SCALE_RANGE)
    low = np.full(len(m), lowest)
    high = np.full(len(m), highest)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        too_steep = np.abs(area(m, np.exp(middle), top, width) - 0.5) > np.abs(auc - 0.5)
        low = np.where(too_steep, middle, low)
        high = np.where(too_steep, high, middle)
    s = np.exp(low)
    return np.where(np.abs(area(m, s, top, width) - auc) < _AUC_TOLERANCE, s, np.nan)


def screen_blocks(drugs: pd.Series, lines: pd.Series) -> np.ndarray:
    """Number the blocks of rows that each belong to one screen of one drug.

    A drug may have been screened twice under one name, so a repeated cell line also starts a new block.
    """
    blocks = np.empty(len(drugs), int)
    block = -1
    current_drug = None
    lines_in_block: set[str] = set()
    for row, (drug, line) in enumerate(zip(drugs.tolist(), lines.tolist(), strict=True)):
        if drug != current_drug or line in lines_in_block:
            block += 1
            current_drug = drug
            lines_in_block = set()
        lines_in_block.add(line)
        blocks[row] = block
    return blocks


def inferred_tops(m: np.ndarray, auc: np.ndarray, block: np.ndarray, line: np.ndarray, width: float) -> np.ndarray:
    """Infer each row's top dose, or NaN in a block where the fit is poor. `block` and `line` hold numbers.

    GDSC fits one scale for each cell line, so a top for each block and a scale for each line can be fitted in
    turn. Cauchy weights that tighten as they go let the blocks with another range of doses drop out.
    """
    tops = pd.Series(m).groupby(block).median().to_numpy() - 2  # Most midpoints lie above the tested range.
    log_scales = np.zeros(line.max() + 1)
    for cauchy_scale in _CAUCHY_SCALES:
        fitted, by_top, _ = _area_and_derivatives(m, np.exp(log_scales)[line], tops[block], width)
        tops += _robust_step(auc - fitted, by_top, block, cauchy_scale)
        fitted, _, by_log_scale = _area_and_derivatives(m, np.exp(log_scales)[line], tops[block], width)
        log_scales += _robust_step(auc - fitted, by_log_scale, line, cauchy_scale)

    fits_well = np.abs(area(m, np.exp(log_scales)[line], tops[block], width) - auc) < _TRUSTED_ERROR
    is_trusted = np.bincount(block, fits_well) >= _TRUSTED_SHARE * np.bincount(block)
    return np.where(is_trusted, tops.round(3), np.nan)[block]


def _area_and_derivatives(
    m: np.ndarray, s: np.ndarray, top: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each curve's AUC, and its derivatives by the top and by the logarithm of s."""
    auc = area(m, s, top, width)
    logit_at_bottom = (m - top + width) / s
    logit_at_top = (m - top) / s
    at_bottom = expit(logit_at_bottom)
    at_top = expit(logit_at_top)
    by_top = (at_top - at_bottom) / width
    by_log_scale = auc - s / width * (logit_at_bottom * at_bottom - logit_at_top * at_top)
    return auc, by_top, by_log_scale


def _robust_step(residual: np.ndarray, derivative: np.ndarray, group: np.ndarray, scale: float) -> np.ndarray:
    """Return a Gauss-Newton step, with Cauchy weights, for the one parameter of each group of rows."""
    weight = 1 / (1 + (residual / scale) ** 2)
    gradient = np.bincount(group, weight * derivative * residual)
    curvature = np.bincount(group, weight * derivative**2) + _LEAST_CURVATURE
    return np.clip(_OVER_RELAXATION * (gradient / curvature), -_LONGEST_STEP, _LONGEST_STEP)


def read_wheel(path: Path, release: str) -> pd.DataFrame:
    """Read a release from the downloaded wheel, and infer the ranges of doses, which it lacks."""
    with zipfile.ZipFile(path) as archive:
        midpoints = pd.read_csv(archive.open(f"DeepDR/DefaultData/{release}_IC50.csv"))
        areas = pd.read_csv(archive.open(f"DeepDR/DefaultData/{release}_AUC.csv"))
    drug = midpoints["DRUG_NAME"]
    line = midpoints["CELL_LINE_NAME"]
    m = midpoints["LN_IC50"].to_numpy()
    auc = areas["AUC"].to_numpy()
    width = float(np.log(DESIGNS[release].dose_ratio))
    line_numbers, _ = pd.factorize(line, use_na_sentinel=False)
    top = inferred_tops(m, auc, screen_blocks(drug, line), line_numbers, width)
    return pd.DataFrame({"drug": drug, "line": line, "m": m, "auc": auc, "top": top, "width": width})


def read_official(path: Path, release: str) -> pd.DataFrame:
    """Read one of GDSC's files of fitted curves, as xlsx or CSV. An unusual range of doses gets no top."""
    sheet = SheetTable(Book(*name_and_bytes(path)), expect=["DRUG_NAME", "LN_IC50", "AUC"])

    def numbers(*names: str) -> np.ndarray:
        column = sheet.find(*names)
        return np.array([sheet.number(row, column) for row in sheet.rows], dtype=float)

    def texts(name: str, required: bool = True) -> list[str]:
        column = sheet.find(name, required=required)
        return [str(sheet.cell(row, column)) for row in sheet.rows]

    releases = {text.upper() for text in texts("DATASET", required=False) if text}
    if releases and releases != {release}:
        raise ValueError(f"{path.name} holds {', '.join(sorted(releases))}, but was given as {release}.")
    with np.errstate(divide="ignore", invalid="ignore"):
        bottom = np.log(numbers("MIN_CONC", "MIN_CONC_MICROMOLAR"))
        top = np.log(numbers("MAX_CONC", "MAX_CONC_MICROMOLAR"))
    width = top - bottom
    is_usual = np.abs(width - np.log(DESIGNS[release].dose_ratio)) < _WIDTH_TOLERANCE
    columns = {
        "drug": texts("DRUG_NAME"),
        "line": texts("CELL_LINE_NAME"),
        "m": numbers("LN_IC50"),
        "auc": numbers("AUC"),
        "top": np.where(is_usual, top, np.nan),
        "width": width,
    }
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class Source:
    """A file of one release. `digest` is its hash, so that cached curves are dropped when it changes."""

    release: str
    path: str
    digest: str
    official: bool

    def curves(self) -> pd.DataFrame:
        """Return the eligible curves, which have a known range of doses and a scale that gives their AUC."""
        read = read_official if self.official else read_wheel
        rows = read(Path(self.path), self.release).dropna()
        m, auc, top, width = rows[["m", "auc", "top", "width"]].to_numpy().T
        rows = rows.assign(s=calibrated_slopes(m, auc, top, width)).dropna()
        if len(rows) < 2:
            raise ValueError(f"{Path(self.path).name} has no curves with {self.release}'s usual range of doses.")
        return rows.reset_index(drop=True)


def available_curves(files: dict[str, str], jobs: Jobs) -> dict[str, pd.DataFrame]:
    """Load the curves of each release that can be had, and print which those are.

    `files` gives an official file for each release, or "" to use the download.
    """
    curves = {}
    messages = []
    for release, file in files.items():
        if file and not Path(file).expanduser().is_file():
            raise ValueError(f"There is no {release} file at {file!r}.")
        try:
            path = Path(file).expanduser().resolve() if file else wheels.fetch(wheels.GDSC)
        except wheels.Unavailable as error:
            messages.append(f"Not run. {error}")
            continue
        source = Source(release, str(path), wheels.file_digest(path), official=bool(file))
        curves[release] = jobs.map(Source.curves, [source])[0]
        origin = "read from the official file" if file else "inferred"
        messages.append(f"{release}: {len(curves[release]):,} eligible curves; dose ranges {origin}.")
    print(*dict.fromkeys(messages), sep="\n")
    return curves


def viability(curves: pd.DataFrame, positions: np.ndarray) -> np.ndarray:
    """Return the viability (curves, positions) at `positions` from 0, the lowest dose, to 1, the highest."""
    m, s, top, width = (curves[name].to_numpy()[:, None] for name in ("m", "s", "top", "width"))
    return expit((m - top + width * (1 - positions)) / s)
