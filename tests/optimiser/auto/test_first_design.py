"""The first design is balanced, tells main effects apart, is spread out, and visits isolated faces."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from almab import Choice, Integer, Levels, Real, Study
from almab._optimiser.auto.design_criterion import DesignCriterion
from almab._optimiser.space.sampling.domain import Domain
from almab._optimiser.space.space import Space

SCREEN = {f"x{index}": Levels([-1, 1]) for index in range(7)}
LIGANDS = {"ligand": Choice(list("ABCDEFGHIJKL")), "base": Choice(list("abcd")), "temp": Real(20, 120)}
THREE_LEVELS = {"a": Levels([1, 2, 5]), "b": Integer(1, 3), "c": Real(0, 1, step=0.5), "d": Choice(list("xyz"))}


def frame(trials):
    return pd.DataFrame(trial.params for trial in trials)


def first_runs(study, count, singly):
    return frame([study.ask() for _ in range(count)] if singly else study.ask_batch(count))


def is_balanced(runs, space):
    for name, factor in space.items():
        if np.isfinite(factor.count):
            counts = runs[name].value_counts().tolist()
            counts += [0] * (factor.count - len(counts))
            if max(counts) - min(counts) > 1:
                return False
    return True


def efficiency(runs):
    """The D-efficiency of main effects beside an orthogonal array's, which no design of as many runs can beat."""

    def information(design):
        model = pd.get_dummies(design.astype(str), drop_first=True).assign(intercept=1).to_numpy(float)
        return np.linalg.det(model.T @ model / len(model)) ** (1 / model.shape[1])

    full_factorial = pd.DataFrame(itertools.product(*(runs[name].unique() for name in runs)))
    return information(runs) / information(full_factorial)


@pytest.mark.parametrize(
    ("space", "count", "singly"),
    [
        (SCREEN, 8, False),
        (SCREEN, 12, False),
        (SCREEN, 8, True),
        (SCREEN, 16, True),
        (THREE_LEVELS, 9, False),
        (THREE_LEVELS, 9, True),
        (THREE_LEVELS, 24, True),
    ],
)
def test_a_screen_is_balanced_and_efficient(space, count, singly):
    runs = first_runs(Study(space), count, singly)
    assert is_balanced(runs, space)
    assert efficiency(runs) >= 0.95


@pytest.mark.parametrize("singly", [False, True])
def test_twelve_runs_try_twelve_ligands_at_spread_temperatures(singly):
    runs = first_runs(Study(LIGANDS), 12, singly)
    assert is_balanced(runs, LIGANDS)
    assert np.diff([20, *sorted(runs["temp"]), 120]).max() < 2 * 100 / 12


@pytest.mark.parametrize("singly", [False, True])
def test_runs_too_few_to_tell_the_effects_do_not_favour_the_ends(singly):
    space = dict.fromkeys("abcde", Integer(1, 6))
    runs = pd.concat(first_runs(Study(space, seed=seed), 4, singly) for seed in range(4))
    assert runs.isin([1, 6]).mean(axis=None) < 1 / 3


def test_a_large_plate_is_balanced():
    runs = frame(Study(LIGANDS).ask_batch(150))
    assert is_balanced(runs, LIGANDS)
    assert not runs.duplicated().any()


def test_continuous_factors_are_spread_better_than_by_a_latin_hypercube():
    runs = frame(Study(dict.fromkeys("abcd", Real(0, 1))).ask_batch(16)).to_numpy()
    hypercubes = [qmc.LatinHypercube(4, seed=seed).random(16) for seed in range(20)]
    assert pdist(runs).min() > np.median([pdist(points).min() for points in hypercubes])
    assert qmc.discrepancy(runs) < np.median([qmc.discrepancy(points) for points in hypercubes])
    assert np.abs(np.corrcoef(runs.T) - np.eye(4)).max() < 0.25


def test_a_design_completes_the_runs_already_made():
    study = Study(SCREEN)
    for row in [[1, 1, 1, 1, 1, 1, 1], [1, 1, 1, -1, -1, -1, -1], [1, -1, -1, 1, 1, -1, -1]]:
        study.add(dict(zip(SCREEN, row, strict=True)), sum(row))
    study.ask_batch(9)
    runs = study.to_frame()[list(SCREEN)]
    assert is_balanced(runs, SCREEN)
    assert efficiency(runs) >= 0.95


def test_a_plan_is_kept_across_reopening_and_dropped_when_it_is_not_followed(tmp_path):
    expected = first_runs(Study(SCREEN), 8, singly=True)
    Study(SCREEN, path=tmp_path / "s")
    assert frame(Study.open(tmp_path / "s").ask() for _ in range(8)).equals(expected)

    study = Study(SCREEN)
    first = study.ask()
    study.correct(first.id, params={"x0": -first.params["x0"]})
    first_runs(study, 7, singly=True)
    assert is_balanced(study.to_frame(), SCREEN)


def test_a_lopsided_table_gives_a_balanced_design():
    space = {"metal": Choice(["Pd", "Ni"]), "base": Choice(list("abc")), "ligand": Choice(list("ABCDEF"))}
    grid = pd.DataFrame(itertools.product(*(f.options for f in space.values()), range(10)), columns=[*space, "t"])
    is_rare = (grid["metal"] == "Ni") | (grid["ligand"] == "F")
    table = grid[np.random.default_rng(0).random(len(grid)) < np.where(is_rare, 0.15, 0.8)]
    runs = frame(Study(table).ask_batch(12))
    assert len(runs.merge(table)) == 12
    assert is_balanced(runs, space)


def test_levels_are_balanced_under_constraints_rules_and_conditions():
    space = THREE_LEVELS | {"dose": Levels([1, 2], when="d != 'x'")}
    runs = frame(Study(space, constraints="a + b <= 7", forbidden="d == 'y' and c == 1").ask_batch(12))
    assert (runs["a"] + runs["b"] <= 7).all()
    assert not ((runs["d"] == "y") & (runs["c"] == 1)).any()
    assert is_balanced(runs, space)


def test_plates_take_each_value_of_the_shared_factor_in_turn():
    study = Study(LIGANDS)
    runs = frame(trial for _ in range(4) for trial in study.ask_batch(3, same=["base"]))
    assert is_balanced(runs, LIGANDS)


def test_the_cost_of_a_move_is_the_change_in_the_cost_of_the_design():
    rng = np.random.default_rng(0)
    domain = Domain(Space(LIGANDS | {"dose": Levels([1, 2, 4], when="base != 'a'")}))
    criterion = DesignCriterion(domain.space, domain.design_values, domain.design_set, 10)
    design, others = criterion.runs(domain.design_set[:10]), criterion.runs(domain.design_set[10:20])
    cost = criterion.cost(design, 3)
    added = [criterion.cost(design + others[[row]], 3) - cost for row in range(10)]
    assert criterion.cost_of_adding(design, others, 3) == pytest.approx(added)

    for partner in range(1, 10):
        codes, column = design.codes.copy(), rng.integers(4)
        codes[[0, partner], column] = codes[[partner, 0], column]
        swapped = criterion.runs(codes)
        rise = criterion.cost_of_swapping(design, 0, np.array([partner]), swapped[[0]], swapped[[partner]])
        assert rise.item() == pytest.approx(criterion.cost(swapped, 3) - cost, abs=1e-7)


@pytest.mark.parametrize(
    ("dose", "rule"),
    [
        (Real(0, 5), "0 < dose < 3"),
        (Real(0, 5, step=0.005), lambda params: 0 < params["dose"] < 3),
        (Real(-5, 5), "0 < abs(dose) < 3"),
    ],
)
def test_zero_is_tried_and_recommended_when_the_rule_leaves_a_gap_above_it(dose, rule):
    study = Study({"a": Real(0, 1), "dose": dose}, forbidden=rule)
    for _ in range(3):
        for trial in study.ask_batch(4):
            study.tell(trial.id, -((trial.params["a"] - 0.3) ** 2) - bool(trial.params["dose"]))
    assert 1 <= (study.to_frame()["dose"][:4] == 0).sum() <= 3
    assert study.recommend().params == {"a": pytest.approx(0.3, abs=0.1), "dose": 0}


def test_an_ordinary_rule_does_not_push_the_design_onto_the_bounds():
    runs = frame(Study(dict.fromkeys("abc", Real(0, 1)), forbidden="a + b > 0.6").ask_batch(16))
    assert (runs > 0).all(axis=None)


@pytest.mark.parametrize("has_a_sum", [False, True])
def test_a_first_plate_of_at_most_three_in_ten_ingredients_holds_blends_of_them_all(has_a_sum):
    names = [f"i{index}" for index in range(10)]
    study = Study(
        dict.fromkeys(names, Real(0, 100)),
        forbidden=" + ".join(f"({name} > 0)" for name in names) + " > 3",
        constraints=[" + ".join(names) + " == 100"] if has_a_sum else [],
    )
    runs = frame(study.ask_batch(16))
    ingredients = (runs > 0).sum(axis=1)
    assert ingredients.max() == 3
    assert (ingredients > 1).sum() >= 12
    assert (runs > 0).sum().min() >= 2
    assert not has_a_sum or runs.sum(axis=1).to_numpy() == pytest.approx(100)
