"""The rule that turns measurements into a verdict. It is fixed here, apart from every result."""

import math
from decimal import Decimal
from functools import cache
from pathlib import Path

import pandas as pd

from almab.paper.claims.statistics import UNKNOWN, Estimate

REPRODUCED, CLOSE, DEPENDS = "reproduced", "close", "depends on an unstated choice"
NOT_REPRODUCED, NOT_ATTAINABLE, NOT_RUN = "not reproduced", "not attainable", "not run"
VERDICTS = (REPRODUCED, CLOSE, DEPENDS, NOT_REPRODUCED, NOT_ATTAINABLE, NOT_RUN)
HOLDS, MISSES = (REPRODUCED, CLOSE), (NOT_REPRODUCED, NOT_ATTAINABLE)
SLACK, NEAR, ALPHA = 0.02, 0.1, 0.05

# A reading is "" for our defaults, "CHOICE: OPTION" for another of choices.csv, or starts with one of these.
OURS, IF, NEAREST = "Ours", "If", "Nearest possible"
Measurements = dict[str, dict[str, Estimate]]  # claim -> reading -> estimate

RULE = f"""\
| Kind of claim | Reproduced if | Close if |
| --- | --- | --- |
| A number | it lies in our 95% interval, widened by its rounding and by {SLACK:.0%} of its size | \
our estimate is within {NEAR:.0%} of it |
| "Better than" | our win rate is above 0.5, with p no larger than the paper's | it is above 0.5 with p < {ALPHA} |
| "No difference" | our whole interval lies within the margin shown | our estimate does |
| A threshold | our whole interval meets it | our estimate does |

Otherwise a claim is **{NOT_REPRODUCED}**. Two verdicts come before these. A number is **{NOT_ATTAINABLE}** if the
paper's own set-up cannot give it. A claim **{DEPENDS}** if one of the choices that the paper leaves open turns it.

A **win rate** is the chance that a run of one method ends better than a run of the other, a tie counting half. It
is the statistic of the paper's own test, Mann–Whitney's or Wilcoxon's, and its interval and p have the same
standard error and the same Bonferroni correction. Win rates from 0.44 to 0.56 count as no difference, the usual
bound of a negligible effect. "Near-linear" is an efficiency of at least 0.6, the lowest that the paper itself
calls so (2.43 with four workers).

Readings marked "{OURS}" are stricter ones of our own, and those marked "{IF}" test a cause. Neither changes a
verdict. Absolute values from the paper's unpublished simulators (C1 to C3, the mixture) can neither pass nor fail,
and are left out.
"""


@cache
def _file(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(__file__).with_name(f"{name}.csv"), dtype=str, keep_default_na=False, index_col=0)


def paper_claims() -> pd.DataFrame:
    """Those that can be judged. The file's other rows are values that calculations start from."""
    return _file("claims").query("rule != 'given'")


def paper_value(claim: str) -> float:
    return float(_file("claims").at[claim, "paper"])


def choices() -> pd.DataFrame:
    return _file("choices")


def headlines() -> pd.DataFrame:
    return _file("headlines")


def choice_readings() -> list[str]:
    return [f"{name}: {option}" for name, others in choices()["others"].items() for option in others.split("|")]


def _rounding(paper: str) -> float:
    return 0.5 * 10.0 ** int(Decimal(paper).as_tuple().exponent)


def verdict(rule: str, paper: str, ours: Estimate, margin: str = "") -> str:
    """Of one reading."""
    stated = float(paper)
    if rule == "number":
        slack = _rounding(paper) + SLACK * abs(stated)
        # An interval without end would hold any number.
        full = ours.low - slack <= stated <= ours.high + slack and math.isfinite(ours.high - ours.low)
        nearly = abs(ours.value - stated) <= NEAR * abs(stated)
    elif rule == "better":
        nearly = ours.value > 0.5 and ours.p < ALPHA
        full = nearly and ours.p <= stated
    elif rule == "tie":
        full, nearly = (
            all(abs(end - stated) <= float(margin) for end in ends)
            for ends in ((ours.low, ours.high), [ours.value])
        )
    elif rule == "at least":
        full, nearly = ours.low >= stated, ours.value >= stated
    elif rule == "at most":
        full, nearly = ours.high <= stated, ours.value <= stated
    else:
        raise ValueError(f"Unknown rule {rule!r} in claims.csv.")
    return REPRODUCED if full else CLOSE if nearly else NOT_REPRODUCED


def by_reading(claim: pd.Series, readings: dict[str, Estimate]) -> dict[str, str]:
    others = {name: each for name, each in readings.items() if name != NEAREST}
    return {name: verdict(claim["rule"], claim["paper"], each, claim["margin"]) for name, each in others.items()}


def decide(claim: pd.Series, readings: dict[str, Estimate]) -> tuple[str, list[str]]:
    """The verdict, and the open choices that turn it."""
    if "" not in readings:
        return NOT_RUN, []
    if NEAREST in readings and abs(readings[NEAREST].value - float(claim["paper"])) > _rounding(claim["paper"]):
        return NOT_ATTAINABLE, []
    found = by_reading(claim, readings)
    # Among many readings a number may come close by luck, so only a full match turns its miss.
    turned = [NOT_REPRODUCED] if found[""] in HOLDS else [REPRODUCED] if claim["rule"] == "number" else HOLDS
    turning = [name for name in choice_readings() if found.get(name) in turned]
    return DEPENDS if turning else found[""], turning


def judge(measurements: Measurements) -> pd.DataFrame:
    """Every claim with our estimate, its verdict, the cause of a miss, and the readings that say more."""
    rows = []
    for id, claim in paper_claims().iterrows():
        readings = measurements.get(id, {})
        ours = readings.get("", UNKNOWN)
        (found, turning), each = decide(claim, readings), by_reading(claim, readings)
        missed = found == NOT_ATTAINABLE or each.get("") == NOT_REPRODUCED
        tested = [name for name in each if name.startswith(IF) and missed and str(readings[name]) != str(ours)]
        shown = [*(name for name in each if name.startswith(OURS)), *turning, *tested]
        notes = [f"{name}: {str(readings[name]) or 'none'} ({each[name]})" for name in shown]
        notes += [f"{NEAREST}: {readings[NEAREST]}"] if found == NOT_ATTAINABLE else []
        turned = ", ".join(dict.fromkeys(name.split(": ")[0] for name in turning))
        unexplained = f"It holds with {turning[0]}." if turning else "No cause is known."
        rows.append(
            {"id": id, **claim, "ours": ours, "R": ours.replicates, "verdict": found, "depends on": turned}
            | {"at our defaults": each.get("", NOT_RUN), "other readings": "; ".join(notes)}
            | {"cause": (claim["cause"] or unexplained) if missed else "", "evidence": claim["evidence"] * missed}
        )
    return pd.DataFrame(rows).set_index("id")


def link(claim: pd.Series, notebooks: str) -> str:
    """Markdown for the cause, leading to the cell behind it. `notebooks` is the way to their folder."""
    return f"{claim['cause']} [See why]({notebooks}{claim['evidence']})." if claim["evidence"] else claim["cause"]


def readable(judged: pd.DataFrame, notebooks: str) -> pd.DataFrame:
    """The columns that a reader wants."""
    words = {"better": "better, p ≤ {}", "tie": "{} ± {}", "at least": "≥ {}", "at most": "≤ {}"}
    rows = [
        {
            "Claim": claim["claim"],
            "Paper": words.get(claim["rule"], "{}").format(claim["paper"], claim["margin"]),
            "Ours [95% interval]": str(claim["ours"]),
            "Verdict": claim["verdict"] + f": {claim['depends on']}" * bool(claim["depends on"]),
            "Cause": link(claim, notebooks),
            "Other readings": claim["other readings"],
        }
        for _, claim in judged.iterrows()
    ]
    return pd.DataFrame(rows)


def save_measurements(measurements: Measurements, path: Path) -> None:
    rows = [
        {"id": claim, "reading": reading, **vars(each)}
        for claim, readings in measurements.items()
        for reading, each in readings.items()
    ]
    path.parent.mkdir(exist_ok=True)
    pd.DataFrame(rows).to_csv(path, index=False, float_format="%.8g")


def load_measurements(folder: Path) -> Measurements:
    measurements: Measurements = {}
    for path in sorted(folder.glob("*.csv")):
        for row in pd.read_csv(path, dtype={"reading": str}).fillna({"reading": ""}).itertuples():
            estimate = Estimate(row.value, row.low, row.high, row.replicates, row.p)
            measurements.setdefault(row.id, {})[row.reading] = estimate
    return measurements
