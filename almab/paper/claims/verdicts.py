"""The rule that turns a measurement into a verdict. It is fixed here, apart from every result."""

import math
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import pandas as pd

from almab.paper.claims.statistics import Estimate, short_p

REPRODUCED, SAME_CONCLUSION = "reproduced", "same conclusion, different number"
NOT_REPRODUCED, NOT_ATTAINABLE = "not reproduced", "not attainable"
NOT_COMPARABLE, NOT_RUN = "not comparable", "not run"
VERDICTS = (REPRODUCED, SAME_CONCLUSION, NOT_REPRODUCED, NOT_ATTAINABLE, NOT_COMPARABLE, NOT_RUN)
SLACK, ALPHA = 0.02, 0.05

RULE = f"""\
| Kind of claim | Reproduced if | Same conclusion, different number if |
| --- | --- | --- |
| A number | it lies in our 95% interval, widened by its rounding and by {SLACK:.0%} of its size | \
the ranking or trend that it supports holds |
| "Better than" | we find it better, with p no larger than the paper states | we find it better, with p < {ALPHA} |
| "No difference" | our p is at least {ALPHA} | |
| A threshold | our whole interval meets it | our estimate meets it |

Otherwise a claim is **{NOT_REPRODUCED}**. Two verdicts come before these. A number is **{NOT_ATTAINABLE}** if a
short calculation puts it beyond what the paper's own set-up allows. It is **{NOT_COMPARABLE}** if it comes from a
simulator that is unpublished; the rankings from that simulator are still judged. "Near-linear" (H1) is read as at
least 70% of K at each of K = 2, 4 and 8, in time to equal quality.
"""


@dataclass(frozen=True)
class Measurement:
    """`floor` and `ceiling` bound what the set-up allows, for the reason in `note`."""

    estimate: Estimate
    floor: float = -math.inf
    ceiling: float = math.inf
    note: str = ""


# claim -> reading -> measurement. The first reading is the one judged; the others are open choices.
Measurements = dict[str, dict[str, Measurement]]


def paper_claims() -> pd.DataFrame:
    return pd.read_csv(Path(__file__).with_name("claims.csv"), dtype=str, keep_default_na=False, index_col="id")


def paper_value(claim: str) -> float:
    return float(paper_claims().at[claim, "paper"])


def verdict(rule: str, paper: str, measured: Measurement, conclusion_holds: bool = False) -> str:
    ours, stated = measured.estimate, float(paper)
    if rule in ("number", "simulated"):
        rounding = 0.5 * 10.0 ** int(Decimal(paper).as_tuple().exponent)
        if stated + rounding < measured.floor or stated - rounding > measured.ceiling:
            return NOT_ATTAINABLE
        if rule == "simulated":
            return NOT_COMPARABLE
        slack = rounding + SLACK * abs(stated)
        full, partly = ours.low - slack <= stated <= ours.high + slack, conclusion_holds
    elif rule == "better":
        partly = ours.effect > 0 and ours.p < ALPHA
        full = partly and ours.p <= stated
    elif rule == "tie":
        full, partly = ours.p >= ALPHA, False
    elif rule == "at least":
        full, partly = ours.low >= stated, ours.value >= stated
    elif rule == "at most":
        full, partly = ours.high <= stated, ours.value <= stated
    else:
        raise ValueError(f"Unknown rule {rule!r} in claims.csv.")
    return REPRODUCED if full else SAME_CONCLUSION if partly else NOT_REPRODUCED


def judge(measurements: Measurements) -> pd.DataFrame:
    """Every claim with our estimate and verdict, and any other reading that changes the verdict."""
    claims = paper_claims()

    def decide(claim: str, reading: str) -> str:
        if claim not in measurements:
            return NOT_RUN
        row, readings = claims.loc[claim], measurements[claim]
        holds = bool(row["supports"]) and decide(row["supports"], reading) in (REPRODUCED, SAME_CONCLUSION)
        return verdict(row["rule"], row["paper"], readings.get(reading) or next(iter(readings.values())), holds)

    rows = []
    for claim, row in claims.iterrows():
        (reading, main), *others = measurements.get(
            claim, {"": Measurement(Estimate(math.nan, math.nan, math.nan, 0))}
        ).items()
        found = decide(claim, reading)
        changed = [
            f"{name}: {describe(other.estimate)}, {decide(claim, name)}"
            for name, other in others
            if decide(claim, name) != found
        ]
        ours = {"ours": main.estimate, "R": main.estimate.replicates, "p": main.estimate.p, "reading": reading}
        rows.append(
            {
                "id": claim,
                **row,
                **ours,
                "verdict": found,
                "other readings": "; ".join(changed),
                "note": main.note if found == NOT_ATTAINABLE else "",
            }
        )
    return pd.DataFrame(rows)


def describe(estimate: Estimate) -> str:
    if math.isnan(estimate.value):
        return ""
    if math.isnan(estimate.p):
        return str(estimate)
    side = "" if estimate.p >= ALPHA else "ahead, " if estimate.effect > 0 else "behind, "
    return f"{estimate} ({side}p {'' if estimate.p < 1e-15 else '= '}{short_p(estimate.p)})"


def readable(judged: pd.DataFrame) -> pd.DataFrame:
    """The columns that a reader wants."""
    words = {"better": "better, p ≤ {}", "tie": "no difference", "at least": "≥ {}", "at most": "≤ {}"}
    notes = [
        " ".join(
            filter(None, [row["note"], row["other readings"] and f"Read otherwise: {row['other readings']}."])
        )
        for _, row in judged.iterrows()
    ]
    return pd.DataFrame(
        {
            "Claim": judged["claim"],
            "Paper": [
                words.get(rule, "{}").format(paper)
                for rule, paper in zip(judged["rule"], judged["paper"], strict=True)
            ],
            "Ours [95% interval]": judged["ours"].map(describe),
            "R": judged["R"],
            "Verdict": judged["verdict"],
            "Notes": notes,
        }
    )


def save_measurements(measurements: Measurements, path: Path) -> None:
    rows = [
        {
            "id": claim,
            "reading": reading,
            **vars(each.estimate),
            "floor": each.floor,
            "ceiling": each.ceiling,
            "note": each.note,
        }
        for claim, readings in measurements.items()
        for reading, each in readings.items()
    ]
    path.parent.mkdir(exist_ok=True)
    pd.DataFrame(rows).to_csv(path, index=False, float_format="%.8g")


def load_measurements(folder: Path) -> Measurements:
    measurements: Measurements = {}
    for path in sorted(folder.glob("*.csv")):
        for row in (
            pd.read_csv(path, dtype={"reading": str, "note": str}).fillna({"reading": "", "note": ""}).itertuples()
        ):
            estimate = Estimate(row.value, row.low, row.high, row.replicates, row.p, row.effect)
            measurements.setdefault(row.id, {})[row.reading] = Measurement(
                estimate, row.floor, row.ceiling, row.note
            )
    return measurements
