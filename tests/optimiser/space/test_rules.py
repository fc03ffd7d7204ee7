"""A rule means what Python would mean, or is refused with the cause."""

import itertools
import json
import sqlite3
import warnings
import zlib
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from almab import Choice, Integer, Notice, Real, Study

SPACE = {
    "a": Integer(-3, 3),
    "n": Integer(0, 25),
    "x": Real(0, 1, step=0.25),
    "flag1": Choice([False, True]),
    "flag2": Choice([False, True]),
    "solvent": Choice(["water", "ethanol", None]),
}
GRID = pd.DataFrame(
    itertools.product(
        [-3, 0, 2], [0, 7, 19], [0.0, 0.75], [False, True], [False, True], ["water", "ethanol", None]
    ),
    columns=list(SPACE),
    dtype=object,
)


def python_says(rule):
    return [eval(f"({rule}\n)", {}, row) for row in GRID.to_dict("records")]


def forbids(rule):
    return (~Study(SPACE, forbidden=rule).allows(GRID)).tolist()


@pytest.mark.parametrize(
    "rule",
    [
        "flag1 + flag2 > 1",
        "solvent == None",
        "solvent is not None and a < 0",
        "(a, solvent) == (2, 'water')",
        "(a, n) in [(0, 7), (2, 19)]",
        "10**n > 1e6",
        "a > 0 and\n   n > 7",
        "a != 0 and n / a > 2  # a remark",
        "0 <= a < n <= 7",
        "abs(a) > 2 or max(a, n) % 2 == 1",
        "solvent not in ['water', None]",
        "2**a < 1",
    ],
)
def test_rules_that_once_missed_mean_what_python_means(rule):
    assert any(python_says(rule))
    assert forbids(rule) == python_says(rule)


def random_rule(rng, depth=2):
    def pick(options):
        return options[rng.integers(len(options))]

    def number(depth):
        if not depth or rng.random() < 0.3:
            return pick(["a", "n", "x", "flag1", "flag2", "2", "-1", "0.5", "10"])
        return f"({number(depth - 1)} {pick(['+', '-', '*', '/', '//', '%', '**'])} {number(depth - 1)})"

    if depth and rng.random() < 0.6:
        first, second = random_rule(rng, depth - 1), random_rule(rng, depth - 1)
        return f"({pick(['', 'not '])}{first} {pick(['and', 'or'])} {second})"
    if rng.random() < 0.2:
        return f"solvent {pick(['==', '!='])} {pick([repr('water'), 'None'])}"
    return f"{number(1 + (depth == 2))} {pick(['<', '<=', '==', '!=', '>'])} {number(1)}"


def test_random_rules_agree_with_python_or_say_why_not():
    rng, compared = np.random.default_rng(0), 0
    for _ in range(120):
        rule = random_rule(rng)
        with warnings.catch_warnings(record=True, action="always") as notices:
            try:
                ours = forbids(rule)
            except ValueError:
                continue
        if not any("cannot be evaluated" in str(notice.message) for notice in notices):
            assert ours == python_says(rule), rule
            compared += 1
    assert compared > 50


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("solvent == 'Ethanol'", "Did you mean 'ethanol'"),
        ("solvent in ['water', 'etanol']", "Did you mean 'ethanol'"),
        ("a == '2'", "compares `a`, which is a number, with `'2'`, which is text"),
        ("a == None", "which is None"),
        ("solvent > 3", "compares `solvent`"),
        ("(a, n) == (1, 2, 3)", "another shape"),
        ("solvent == water", "'water', which is not a factor"),
        ("a => 2", "is not a condition"),
        ("a + n", "needs true or false"),
        ("solvent == 'water' or 'ethanol'", "needs true or false where it has `'ethanol'`"),
        ("a > 9**9**9**9", "too large"),
        ("'ab' * 10**9 == solvent", "needs a number"),
        ("a is 2", "only suits None"),
        ("__import__('os')", "may hold only"),
        ("[a for a in (1, 2)]", "may hold only"),
        ("a > " + "1 + " * 1000 + "1", "too long|not a condition"),
        ("", "needs true or false"),
    ],
)
def test_a_faulty_rule_is_refused_with_its_cause(rule, message):
    with pytest.raises(ValueError, match=message):
        Study(SPACE, forbidden=rule)


@pytest.mark.parametrize("rule", ["n > 25", "a > 0 or x == 0.3"])
def test_a_rule_or_part_that_forbids_nothing_is_a_warning(rule):
    with pytest.warns(Notice, match="forbids nothing"):
        Study(SPACE, forbidden=rule)


def test_a_setting_at_which_a_rule_divides_by_zero_is_ruled_out_aloud():
    with pytest.warns(Notice, match="division by zero"):
        assert forbids("n / a > 4") == [a == 0 or n / a > 4 for a, n in zip(GRID["a"], GRID["n"], strict=True)]


@pytest.mark.parametrize(
    ("written", "python"),
    [
        ("a = 2 AND NOT n <> 7", "a == 2 and not n != 7"),
        ("a ≤ −3 OR 2 × n ≥ 38", "a <= -3 or 2 * n >= 38"),
        ("solvent ≠ ‘water’ and solvent <> “ethanol”", "solvent is None"),
    ],
)
def test_a_spreadsheets_spellings_mean_the_same(written, python):
    assert forbids(written) == python_says(python)


def test_spellings_leave_text_and_names_alone():
    options = ["2’-OH", "A AND B = C", "(−)-menthol"]
    rule = "OR = 1 AND c in ['2’-OH', 'A AND B = C', ‘(−)-menthol’]"
    study = Study({"OR": Integer(0, 1), "c": Choice([*options, "other"])}, forbidden=rule)
    assert study.sample().query("OR == 1")["c"].tolist() == ["other"]


def test_released_spellings_and_odd_names_keep_working():
    assert forbids("~(a > 0)") == python_says("not a > 0")
    assert forbids("solvent == ['water', 'ethanol']") == python_says("solvent is not None")
    space = {"time (h)": Real(0, 1), "µ": Real(0, 1), "c": Choice(["`a`", "b"])}
    study = Study(space, forbidden="`time (h)` > µ and c == '`a`'")
    assert study.allows(pd.DataFrame({"time (h)": [1, 1, 0], "µ": 0.5, "c": ["`a`", "b", "`a`"]})).tolist() == [
        0,
        1,
        1,
    ]


@pytest.mark.parametrize(
    ("rule", "effect", "allowed"),
    [("solvent == 'Water' or a > 0", "applied as Python reads it", False), ("a > 9**9**9", "not applied", True)],
)
def test_a_stored_rule_that_would_now_be_refused_opens_with_a_warning(tmp_path, rule, effect, allowed):
    Study(SPACE, path=tmp_path / "s").add(GRID.iloc[0], 1.0)
    with closing(sqlite3.connect(tmp_path / "s")) as connection, connection:
        event = json.loads(connection.execute("SELECT json FROM events").fetchone()[0]) | {"forbidden": rule}
        del event["constraints"]  # as version 1 wrote it
        text = json.dumps(event)
        connection.execute(
            "UPDATE events SET json = ?, crc32 = ? WHERE number = 0", (text, zlib.crc32(text.encode()))
        )
    with pytest.warns(Notice) as notices:
        study = Study.open(tmp_path / "s")
    assert effect in str(notices[-1].message)
    assert study.allows(GRID.tail(1)).item() is allowed
    study.change_space(SPACE, forbidden="a < 3")
    with warnings.catch_warnings(action="error"):
        assert Study.open(tmp_path / "s").ask().params["a"] == 3
