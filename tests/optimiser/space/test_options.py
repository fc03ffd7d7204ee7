"""Options come back exactly as they were given, and a factor may change its type or is refused with the cause."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest

from almab import Choice, Integer, Levels, Notice, Real, Study

LAYERS = [(64,), (64, 64), (128, 32)]


def spelt(values):
    return sorted(map(repr, values))


@pytest.mark.parametrize("as_table", [False, True])
@pytest.mark.parametrize(
    "options",
    [[None, 4, 8], [1, 0.5], [True, False], [None, "sqrt"], [True, 4, "4"], LAYERS, [(), ("a", (1, None)), None]],
    ids=str,
)
def test_options_come_back_as_given(tmp_path, options, as_table):
    table = pd.DataFrame({"o": pd.Series(options, dtype=object)}) if as_table else None
    study = Study({"o": Choice(options)}, candidates=table, path=tmp_path / "s")
    trials = study.ask_batch(len(options))
    assert spelt(trial.params["o"] for trial in trials) == spelt(options)

    study = Study.open(tmp_path / "s")
    assert spelt(trial.params["o"] for trial in study.pending()) == spelt(options)
    assert spelt(study.to_frame()["o"].tolist()) == spelt(study.sample()["o"].tolist()) == spelt(options)
    for trial in trials:
        study.tell(trial.id, options.index(trial.params["o"]))
    assert repr(study.recommend().params["o"]) == repr(options[-1])
    assert study.predict(study.sample())["mean"].is_monotonic_increasing


def test_a_whole_option_stays_whole_beside_runs_that_lack_it():
    study = Study({"on": Choice([False, True]), "n": Choice([4, 8], when="on")})
    assert spelt(study.sample()["n"].tolist()) == ["4", "8", "nan"]


@pytest.mark.parametrize(
    ("rule", "left"),
    [
        ("layers == (64,)", LAYERS[1:]),
        ("layers in [(64,), (128, 32)]", [(64, 64)]),
        ("64 in layers", [(128, 32)]),
        ("max(layers) > 100", LAYERS[:2]),
    ],
)
def test_rules_take_tuples(rule, left):
    assert Study({"layers": Choice(LAYERS)}, forbidden=rule).sample()["layers"].tolist() == left


def test_tuples_in_a_plain_table_in_descriptors_and_as_fixed_values(tmp_path):
    Study(pd.DataFrame({"layers": LAYERS, "x": [1, 2, 3]}), path=tmp_path / "s")
    assert Study.open(tmp_path / "s").ask(fixed={"layers": (64, 64)}).params == {"layers": (64, 64), "x": 2}
    sizes = pd.DataFrame({"units": [160, 128, 64]}, pd.Index(LAYERS[::-1], tupleize_cols=False))
    assert Choice(LAYERS, descriptors=sizes).descriptors.rows == ((64,), (128,), (160,))
    assert repr(Choice([(np.int64(3), "a")]).options) == "((3, 'a'),)"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Choice([[64, 64]]), r"Write \[64, 64\] as a tuple"),
        (lambda: Choice([(1, {})]), "finite number"),
        (lambda: Choice([(1, 2), (1, 2.0)]), "duplicate"),
        (lambda: Study({"layers": Choice(LAYERS)}, forbidden="layers == (64, 32)"), "must be one of"),
        (lambda: Study({"layers": Choice(LAYERS)}, forbidden="layers > 3"), "which is a tuple"),
    ],
)
def test_bad_options_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


KINDS = {
    "real": (Real(0, 10), [0, 2.5]),
    "log": (Real(1, 10, log=True), [1, 2.5]),
    "integer": (Integer(1, 4), [1, 4]),
    "one level": (Levels([2]), [2, 2]),
    "numbers": (Choice([2, 5]), [2, 5]),
    "words": (Choice(["a", None, (1, 2)]), [None, (1, 2)]),
    "conditional": (Real(1, 10, when="on"), [None, 3]),
    "measured": (Real(1, 10, measured=True), [None, 3]),
}


@pytest.mark.parametrize(("before", "after"), list(itertools.permutations(KINDS, 2)))
def test_a_change_of_type_works_or_names_the_cause(tmp_path, before, after):
    old, values = KINDS[before]
    new, _ = KINDS[after]
    space = {"on": Choice([False, True]), "x": old}
    study = Study(space, path=tmp_path / "s")
    with warnings.catch_warnings(action="ignore", category=Notice):
        for on, value in zip((False, True), values, strict=True):
            study.add({"on": on, "x": value}, float(on))
    recorded = spelt(study.to_frame()["x"].tolist())

    is_word_for_number = before == "words" and after != "numbers"
    is_zero_on_log_scale = (before, after) == ("real", "log")
    lacks_a_value = before in ("conditional", "measured") and after not in ("conditional", "measured")
    if is_word_for_number or is_zero_on_log_scale or lacks_a_value:
        with pytest.raises(ValueError, match="'x' cannot become .* trial 0|value that 'x' had"):
            study.change_space(space | {"x": new})
        assert spelt(Study.open(tmp_path / "s").to_frame()["x"].tolist()) == recorded
        if not lacks_a_value:
            return
        study.change_space(space | {"x": new}, earlier={"x": 2})
    else:
        study.change_space(space | {"x": new})

    study = Study.open(tmp_path / "s")
    assert study.to_frame()["x"].iloc[1] == values[1]
    for params in (study.ask(fixed={"on": True}).params, study.recommend(fixed={"on": True}).params):
        if isinstance(new, Choice):
            assert params["x"] in new.options
        elif not new.measured:
            assert new.nearest(np.array([params["x"]], float)) == params["x"]
