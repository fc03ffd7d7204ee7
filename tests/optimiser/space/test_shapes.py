"""Steps, levels, constraints, conditions, descriptors and fixed values: which settings may be tried."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from almab import Choice, Integer, Levels, Notice, Real, Study

both_methods = pytest.mark.parametrize("method", ["auto", "paper"])
pytestmark = pytest.mark.filterwarnings("error::almab.Notice")


@both_methods
def test_only_settable_values_are_suggested_and_they_have_no_dust(optimise, method):
    space = {
        "t": Real(40, 122, step=5),
        "h": Real(0.1, 0.7, step=0.1),
        "n": Integer(1, 30, step=7),
        "free": Real(0, 1),
    }
    study = Study(space | {"c": Levels([0.4, 0.05, 0.1])}, method=method)
    runs = pd.DataFrame(
        [*optimise(study, lambda p: p["t"] / 80 - (p["h"] - 0.3) ** 2, 14), study.recommend().params]
    )
    assert set(runs["t"]) <= set(range(40, 121, 5))
    assert set(runs["h"]) <= {0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7}
    assert set(runs["n"]) <= {1, 8, 15, 22, 29}
    assert set(runs["c"]) == {0.05, 0.1, 0.4}
    assert runs["t"].iloc[-1] == 120


def test_a_step_is_chosen_as_such_and_not_rounded_afterwards():
    study = Study({"x": Real(0, 10, step=5)})
    for x in np.arange(0, 10.1, 0.5):  # the peak at 3 rounds to 5, but 0 is the better of the two
        study.add({"x": x}, np.exp(-((x - 3) ** 2) / (18 if x < 3 else 2)))
    assert study.recommend().params == {"x": 0}


def test_levels_are_modelled_as_numbers():
    study = Study({"c": Levels([1, 2, 3, 4, 5])})
    for c in (1, 2, 4, 5):
        study.add({"c": c}, 10 - (c - 3) ** 2)
    assert study.recommend().params == {"c": 3}


@both_methods
@pytest.mark.parametrize(("parts", "steps"), [(3, [None]), (3, [5]), (5, [5, 2, 0.5]), (8, [None, 1]), (8, [2.5])])
def test_every_run_of_a_recipe_meets_its_constraints(optimise, method, parts, steps):
    names = list("abcdefgh")[:parts]
    space = {
        n: Real(5 * (n == "c"), 30 if n == "c" else 100, step=steps[i % len(steps)]) for i, n in enumerate(names)
    }
    study = Study(space, method=method, constraints=[" + ".join(names) + " == 100", "a <= 2 * b"])
    runs = pd.DataFrame([*optimise(study, lambda p: p["a"], 16), study.recommend().params])
    assert runs.sum(axis=1).to_numpy() == pytest.approx(100, abs=1e-8)
    assert (runs["a"] <= 2 * runs["b"]).all()
    for name, factor in space.items():
        assert runs[name].between(factor.low, factor.high).all()
        assert factor.step is None or ((runs[name] - factor.low) % factor.step == 0).all()
    assert runs["a"].iloc[-1] > (55 if method == "auto" else 30)  # at most 63.3


def test_a_part_that_the_others_determine_has_no_dust():
    space = {"a": Real(0.01, 100, log=True), "b": Levels([1, 10, 50]), "c": Integer(0, 100)}
    assert (Study(space, constraints="a + b + c == 100").sample()["a"] % 1 == 0).all()


def test_the_feasible_region_is_sampled_evenly():
    sample = Study(dict.fromkeys("abcde", Real(0, 1)), constraints="a + b + c + d + e == 1").sample()
    assert stats.kstest(sample["c"], stats.beta(1, 4).cdf).statistic < 0.05


@pytest.mark.parametrize(
    "thin", ["99.99 <= a + b + c <= 100.01", "a + b + c <= 0.3", "a - b < 0.01 and b - a < 0.01"]
)
def test_the_start_is_spread_over_a_thin_region(thin):
    study = Study(dict.fromkeys("abc", Real(0, 100)), constraints=[thin])
    runs, region = pd.DataFrame(trial.params for trial in study.ask_batch(12)), study.sample()
    assert all(eval(thin, {}, row) for row in runs.to_dict("records"))
    assert (runs.std() / region.std()).between(0.75, 1.25).all()
    assert ((runs.mean() - region.mean()).abs() < 0.2 * region.std()).all()


def test_an_old_recipe_that_sums_to_99_9_is_used_but_not_recommended():
    study = Study(dict.fromkeys("ab", Real(0, 100)), constraints=["a + b == 100"])
    for a in (0, 20, 40, 80, 100):
        study.add({"a": a, "b": 100 - a}, 0.0)
    study.add({"a": 60, "b": 39.9}, 5.0)
    best = study.recommend().params
    assert (best["a"], sum(best.values())) == (pytest.approx(60, abs=3), pytest.approx(100, abs=1e-9))
    with pytest.warns(Notice, match="breaks the constraints"):
        study.add({"a": 60, "b": 4}, 5.0)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (
            ["a >= 60", "c <= 20", "a + b <= 100", "b >= 50"],
            "'a >= 60' and 'a \\+ b <= 100' and 'b >= 50' cannot be met",
        ),
        (["a + b + c == 301"], "'a \\+ b \\+ c == 301' cannot be met"),
        (["a + b == 52"], "ranges and steps"),
        (["a < b", "b <= a"], "cannot be met"),
        (["a * b <= 5"], "not linear at `a \\* b`"),
        (["a + kind == 1"], "choice 'kind'"),
        (["a != 5"], "must compare sums"),
        (["a + d == 5"], "'d', which is not a factor"),
        (["a - a == 0"], "must depend on a factor"),
        ([5], "list of texts"),
    ],
)
def test_bad_constraints_are_named_at_once(constraints, message):
    with pytest.raises(ValueError, match=message):
        Study({**dict.fromkeys("abc", Real(0, 100, step=5)), "kind": Choice([1, 2])}, constraints=constraints)


DOSED = {"additive": Choice(["none", "LiCl"]), "dose": Real(0.1, 5, when="additive != 'none'"), "t": Real(0, 1)}


@both_methods
@pytest.mark.parametrize("steps", [None, 0.1])
def test_each_branch_has_a_fair_share_of_the_start(method, steps):
    space = DOSED | {"dose": Real(0.1, 5, step=steps, when="additive != 'none'"), "t": Real(0, 1, step=steps)}
    runs = [trial.params for trial in Study(space, method=method).ask_batch(10)]
    assert 4 <= sum(run["additive"] == "none" for run in runs) <= 6
    assert all(("dose" in run) == (run["additive"] == "LiCl") for run in runs)


@pytest.mark.parametrize(("bonus", "winner"), [(0.3, "none"), (-0.3, "LiCl")])
def test_the_better_branch_is_found(optimise, bonus, winner):
    study = Study(DOSED)
    optimise(
        study, lambda p: (bonus if "dose" not in p else -((p["dose"] - 3) ** 2) / 9) - (p["t"] - 0.6) ** 2, 20
    )
    best = study.recommend().params
    assert best == pytest.approx({"additive": winner, "t": 0.6} | ({"dose": 3} if bonus < 0 else {}), abs=0.15)


def test_a_blank_is_taken_only_where_the_factor_does_not_apply():
    study = Study(DOSED)
    for blank in ({}, {"dose": None}, {"dose": np.nan}, {"dose": 0}):
        assert study.add({"additive": "none", "t": 0.5} | blank, 1.0).params == {"additive": "none", "t": 0.5}
    assert len(study.predict(study.to_frame())) == 4
    with pytest.raises(ValueError, match="'dose' is missing, yet additive != 'none'"):
        study.add({"additive": "LiCl", "t": 0.5}, 1.0)
    with pytest.raises(ValueError, match="Did you mean 'none'"):
        Study(DOSED | {"dose": Real(0, 1, when="additive != 'None'")})
    with pytest.raises(ValueError, match="circle"):
        Study({"a": Real(0, 1, when="b > 0"), "b": Real(0, 1, when="a > 0")})


def test_a_part_that_does_not_apply_counts_as_nothing_in_a_recipe(optimise):
    space = {"more": Real(1, 2, when="dose > 3"), **DOSED, "t": Real(90, 100)}
    study = Study(space, constraints=["t + dose + more == 100"])
    runs = pd.DataFrame(optimise(study, lambda p: p["t"], 12))
    assert runs.drop(columns="additive").sum(axis=1).to_numpy() == pytest.approx(100)
    assert (runs["more"].notna() == (runs["dose"] > 3)).all()
    assert set(runs["additive"]) == {"none", "LiCl"}


def ligands():
    """250 ligands whose 300 descriptors stem from five properties, two of which set the yield."""
    rng = np.random.default_rng(0)
    hidden, names = rng.normal(size=(250, 5)), [f"L{n}" for n in range(250)]
    frame = pd.DataFrame(hidden @ rng.normal(size=(5, 300)) + 0.3 * rng.normal(size=(250, 300)), names)
    frame[0], frame[1], frame[2] = 7.0, 1000 * frame[3], np.nan
    yields = pd.Series(-((hidden[:, 0] - 1) ** 2) + hidden[:, 1], names)
    return frame.mask(rng.random(frame.shape) < 0.02), yields


def test_descriptors_inform_untried_options(optimise, tmp_path):
    frame, yields = ligands()
    study = Study({"ligand": Choice(frame.index, descriptors=frame[::-1])}, repeats=False, path=tmp_path / "s")
    tried = [run["ligand"] for run in optimise(study, lambda p: yields[p["ligand"]], 30)]
    untried = pd.DataFrame({"ligand": yields.drop(tried).index})
    assert stats.spearmanr(study.predict(untried)["mean"], yields.drop(tried)).statistic > 0.7
    assert set(yields.nlargest(5).index) <= set(tried)  # Random order does this once in 50,000 studies.
    assert Study.open(tmp_path / "s").recommend() == study.recommend()


def test_constant_and_duplicate_descriptors_change_nothing():
    frame = pd.DataFrame({"size": [1.0, 2, 4, 8], "charge": [0, 1, np.nan, 0]}, list("abcd"))
    found = []
    for table in (frame, frame.assign(one=1, again=-3 * frame["size"], empty=np.nan)):
        study = Study({"x": Choice(list("abcd"), descriptors=table)})
        for option, value in zip("abd", (1, 2, 5), strict=True):
            study.add({"x": option}, value)
        found.append(study.predict(pd.DataFrame({"x": ["c"]})).to_numpy())
    assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Real(0, 1, step=2), "wider than"),
        (lambda: Real(0, 1, step=0), "step must be above 0"),
        (lambda: Integer(0, 9, step=1.5), "whole number"),
        (lambda: Levels([1, 1.0]), "duplicate"),
        (lambda: Levels(["low"]), "finite number"),
        (lambda: Levels([0, 1], log=True), "above 0"),
        (
            lambda: Choice(["a", "b"], descriptors=pd.DataFrame({"x": [1, 2]}, ["a", "B"])),
            "no rows.*'b'.*mean 'B'",
        ),
        (
            lambda: Choice(["a"], descriptors=pd.DataFrame({"smiles": ["CC"]}, ["a"])),
            "column 'smiles', option 'a'",
        ),
        (lambda: Study(DOSED).ask(fixed={"t": 2}), "'t' cannot be fixed at 2"),
        (lambda: Study(DOSED).ask(fixed={"T": 1}), "Did you mean 't'"),
        (lambda: Study(DOSED).ask(fixed={"additive": "none", "dose": 1}), "rules out every"),
        (
            lambda: Study(dict.fromkeys("ab", Real(0, 60)), constraints="a + b == 100").ask(fixed={"a": 5}),
            "fixed values",
        ),
        (lambda: Study(DOSED, candidates=pd.DataFrame({"t": [1]})), "no column for the factor 'additive'"),
    ],
)
def test_bad_definitions_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@both_methods
def test_any_factor_can_be_fixed(optimise, method):
    study = Study({**dict.fromkeys("abc", Real(0, 100)), **DOSED}, method=method, constraints="a + b + c == 100")
    fixed = {"a": 25, "dose": 2}
    for run in [*optimise(study, lambda p: p["b"], 12, fixed=fixed), study.recommend(fixed=fixed).params]:
        assert (run["a"], run["dose"], run["additive"], run["b"] + run["c"]) == (25, 2, "LiCl", pytest.approx(75))
    assert study.ask().params["a"] != 25


@both_methods
def test_a_table_of_candidates_takes_conditions_constraints_and_fixed_values(optimise, method, tmp_path):
    rows = [{"additive": "none", "t": t} for t in (0, 0.5, 1)]
    rows += [{"additive": "LiCl", "dose": dose, "t": t} for dose in (1, 4) for t in (0, 0.5, 1)]
    Study(
        DOSED,
        "maximize",
        method,
        path=tmp_path / "s",
        candidates=pd.DataFrame(rows),
        constraints="dose + t <= 4.5",
        repeats=False,
    )
    study = Study.open(tmp_path / "s")
    runs = optimise(study, lambda p: p["t"], 2, fixed={"t": 1})
    assert {run["t"] for run in runs} == {1}
    runs += optimise(study, lambda p: p["t"], 6)
    assert sorted(map(rows.index, runs)) == list(range(8))
    with pytest.raises(ValueError, match="No candidates are left"):
        study.ask()
