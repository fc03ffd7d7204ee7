"""The rule that turns our measurements into a verdict on each claim. It is fixed here, apart from every result.

Three files beside this one describe the paper. claims.csv lists its claims, headlines.csv groups those of its
abstract and conclusion, and choices.csv lists what it leaves open. A *reading* of the paper is one way to settle
those open choices, and a claim may be measured under several readings.
"""

import math
import re
from dataclasses import asdict
from decimal import Decimal
from functools import cache
from pathlib import Path

import pandas as pd

from almab.paper.claims.statistics import ALPHA, LEVEL, NEGLIGIBLE, UNKNOWN, Estimate

REPRODUCED = "reproduced"
CLOSE = "close"
DEPENDS = "depends on an unstated choice"
NOT_REPRODUCED = "not reproduced"
NOT_ATTAINABLE = "not attainable"
NOT_RUN = "not run"
VERDICTS = (REPRODUCED, CLOSE, DEPENDS, NOT_REPRODUCED, NOT_ATTAINABLE, NOT_RUN)
HOLDS = (REPRODUCED, CLOSE)

SLACK = 0.02  # Our intervals can be very narrow, and the paper's numbers have sampling error of their own.
NEAR = 0.1  # A number that is missed by less than this share of itself is close.

# A reading is named "CHOICE: OPTION" after a row of choices.csv, or else it is one of these.
DEFAULTS = ""
OURS = "Ours"  # This starts the name of a stricter reading of our own.
IF = "If"  # This starts the name of a reading that tests the cause of a miss.
NEAREST = "Nearest possible"  # This holds the value nearest to the paper's that its own set-up allows.

Readings = dict[str, Estimate]  # Our estimate for one claim under each reading.
Measurements = dict[str, Readings]  # The readings of each claim, by its id.

# How the paper's value and margin are shown, for each kind of claim that is not a plain number.
_STATEMENTS = {"better": "better, p ≤ {}", "tie": "{} ± {}", "at least": "≥ {}", "at most": "≤ {}"}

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

A headline **holds** only if every one of its cases is reproduced or close at our defaults. If only some are, it is
**mixed**, and we give the count.

A **win rate** is the chance that a run of one method ends better than a run of the other, with a tie counting
half. Where each run has a problem of its own, such as one dose-response curve, the two runs share it. The interval
and the p-value have the same standard error. Where "(5 tests)" or the like follows, both have Bonferroni's
correction for so many tests, which widens the interval. Win rates from 0.44 to 0.56 are negligible by the usual
bound. "Better than" is judged by significance alone, as in the paper, so a note marks a lead that is negligible.

A **speed-up** is the median time that one worker needs to reach a target, over the median time that K workers
need. A **throughput gain** is the same ratio for the mean time to spend the budget. "Near-linear" is a speed-up
of at least K/2 with 2, 4 and 8 workers. That is the lowest that the paper itself offers as near-linear: 4 with 8
workers.

Readings marked "{OURS}" are stricter ones of our own, and those marked "{IF}" test a cause. Neither changes a
verdict. Absolute values from the paper's unpublished simulators (C1 to C3, the mixture) can neither pass nor fail,
and are left out.
"""


@cache
def _read(name: str) -> pd.DataFrame:
    """Read one of the three files. Cells stay text, because a number's trailing zeros tell its precision."""
    return pd.read_csv(Path(__file__).with_name(f"{name}.csv"), dtype=str, keep_default_na=False, index_col=0)


def paper_claims() -> pd.DataFrame:
    """Return the claims that can be judged. The file's other rows are values that calculations start from."""
    return _read("claims").query("rule != 'given'")


def paper_value(claim: str) -> float:
    """Look up a number that the paper states.

    Parameters
    ----------
    claim : str
        The id of a row of `almab/paper/claims/claims.csv`.

    Returns
    -------
    float
        The paper's value.

    Examples
    --------
    >>> from almab.paper import paper_value
    >>> paper_value("P1.regret.Equal Spacing")
    3.21
    """
    return float(_read("claims").at[claim, "paper"])


def choices() -> pd.DataFrame:
    """Return the choices that the paper leaves open, each with our default and the other options."""
    return _read("choices")


def headlines() -> pd.DataFrame:
    """Return the paper's main claims, each with a pattern that matches the ids of its cases."""
    return _read("headlines")


def choice_readings() -> list[str]:
    """List the readings that change one open choice from our default."""
    return [f"{name}: {option}" for name, others in choices()["others"].items() for option in others.split("|")]


def _rounding(paper: str) -> float:
    """Return half a unit of the last digit that the paper prints."""
    return 0.5 * 10.0 ** int(Decimal(paper).as_tuple().exponent)


def verdict(rule: str, paper: str, ours: Estimate, margin: str = "") -> str:
    """Judge one estimate by `RULE`. `rule`, `paper` and `margin` are the claim's cells in claims.csv."""
    stated = float(paper)
    if rule == "number":
        slack = _rounding(paper) + SLACK * abs(stated)
        is_bounded = math.isfinite(ours.high - ours.low)  # An endless interval would hold any number.
        reproduced = is_bounded and ours.low - slack <= stated <= ours.high + slack
        close = abs(ours.value - stated) <= NEAR * abs(stated)
    elif rule == "better":
        close = ours.value > LEVEL and ours.p < ALPHA
        reproduced = close and ours.p <= stated
    elif rule == "tie":
        reproduced = abs(ours.low - stated) <= float(margin) and abs(ours.high - stated) <= float(margin)
        close = abs(ours.value - stated) <= float(margin)
    elif rule == "at least":
        reproduced = ours.low >= stated
        close = ours.value >= stated
    elif rule == "at most":
        reproduced = ours.high <= stated
        close = ours.value <= stated
    else:
        raise ValueError(f"Unknown rule {rule!r} in claims.csv.")

    if reproduced:
        return REPRODUCED
    return CLOSE if close else NOT_REPRODUCED


def by_reading(claim: pd.Series, readings: Readings) -> dict[str, str]:
    """Judge a claim under each reading that was measured."""
    return {
        name: verdict(claim["rule"], claim["paper"], estimate, claim["margin"])
        for name, estimate in readings.items()
        if name != NEAREST
    }


def decide(claim: pd.Series, readings: Readings) -> tuple[str, list[str]]:
    """Return a claim's overall verdict, and the readings from choices.csv that overturn our default's."""
    if DEFAULTS not in readings:
        return NOT_RUN, []
    if NEAREST in readings:
        shortfall = abs(readings[NEAREST].value - float(claim["paper"]))
        if shortfall > _rounding(claim["paper"]):
            return NOT_ATTAINABLE, []

    verdict_under = by_reading(claim, readings)
    if verdict_under[DEFAULTS] in HOLDS:
        contrary = [NOT_REPRODUCED]
    elif claim["rule"] == "number":
        # Among many readings a number may come close by luck, so only a full match overturns its miss.
        contrary = [REPRODUCED]
    else:
        contrary = list(HOLDS)
    overturning = [name for name in choice_readings() if verdict_under.get(name) in contrary]
    if overturning:
        return DEPENDS, overturning
    return verdict_under[DEFAULTS], []


def judge(measurements: Measurements) -> pd.DataFrame:
    """List every claim with our estimate, its verdict, the cause of a miss, and the readings that say more."""
    rows = []
    for id, claim in paper_claims().iterrows():
        findings = _findings(claim, measurements.get(id, {}))
        rows.append({"id": id, **claim, **findings})
    return pd.DataFrame(rows).set_index("id")


def _findings(claim: pd.Series, readings: Readings) -> dict[str, object]:
    """Work out the columns that `judge` adds to one claim, or replaces in it."""
    ours = readings.get(DEFAULTS, UNKNOWN)
    overall, overturning = decide(claim, readings)
    verdict_under = by_reading(claim, readings)
    at_defaults = verdict_under.get(DEFAULTS, NOT_RUN)
    missed = overall == NOT_ATTAINABLE or at_defaults == NOT_REPRODUCED

    worth_showing = [name for name in verdict_under if name.startswith(OURS)] + overturning
    if missed:
        tests_of_causes = [name for name in verdict_under if name.startswith(IF)]
        worth_showing += [name for name in tests_of_causes if str(readings[name]) != str(ours)]
    notes = [f"{name}: {str(readings[name]) or 'none'} ({verdict_under[name]})" for name in worth_showing]
    if claim["rule"] == "better" and at_defaults in HOLDS and ours.value < LEVEL + NEGLIGIBLE:
        notes.insert(0, "The lead is significant, but negligible in size")
    if overall == NOT_ATTAINABLE:
        notes.append(f"{NEAREST}: {readings[NEAREST]}")

    deciding_choices = dict.fromkeys(name.split(": ")[0] for name in overturning)
    return {
        "ours": ours,
        "R": ours.replicates,
        "verdict": overall,
        "depends on": ", ".join(deciding_choices),
        "at our defaults": at_defaults,
        "other readings": "; ".join(notes),
        "cause": claim["cause"] if missed else "",
    }


def anchor(heading: str) -> str:
    """Return the name by which a link finds a heading in a Markdown page."""
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def cause_link(cause: str, report: str) -> str:
    """Link a cause to its evidence. `report` is the path to the folder of the report's pages."""
    return f"[{cause}]({report}causes.md#{anchor(cause)})" if cause else ""


def readable(judged: pd.DataFrame, report: str) -> pd.DataFrame:
    """Put the rows from `judge` into words. `report` is the path to the folder of the report's pages."""
    rows = []
    for _, claim in judged.iterrows():
        outcome = claim["verdict"]
        if claim["depends on"]:
            outcome += f": {claim['depends on']}"
        rows.append(
            {
                "Claim": claim["claim"],
                "Paper": _STATEMENTS.get(claim["rule"], "{}").format(claim["paper"], claim["margin"]),
                "Ours [95% interval]": str(claim["ours"]),
                "Verdict": outcome,
                "Cause": cause_link(claim["cause"], report),
                "Other readings": claim["other readings"],
            }
        )
    return pd.DataFrame(rows)


def save_measurements(measurements: Measurements, path: Path) -> None:
    """Write one notebook's measurements as a CSV file, with a row for each claim and reading."""
    rows = [
        {"id": claim, "reading": reading, **asdict(estimate)}
        for claim, readings in measurements.items()
        for reading, estimate in readings.items()
    ]
    path.parent.mkdir(exist_ok=True)
    pd.DataFrame(rows).to_csv(path, index=False, float_format="%.8g")


def load_measurements(folder: Path) -> Measurements:
    """Read the measurements of every notebook that has a file in `folder`."""
    measurements: Measurements = {}
    for path in sorted(folder.glob("*.csv")):
        rows = pd.read_csv(path, dtype={"reading": str}).fillna({"reading": DEFAULTS})
        for row in rows.itertuples():
            estimate = Estimate(
                row.value, row.low, row.high, row.replicates, row.p, getattr(row, "tests", math.nan)
            )
            measurements.setdefault(row.id, {})[row.reading] = estimate
    return measurements
