"""What the values of a table say of its columns: which were set, and what held among them in every run."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest

import almab
from almab._workbench.sheets.files.book import Book
from almab._workbench.sheets.setup.proposal import propose
from almab._workbench.sheets.tables.read_report import ReadReport
from almab._workbench.sheets.tables.table import SheetTable

COMPOSITE = [*itertools.product([-1, 1], repeat=2), (-1.4, 0), (1.4, 0), (0, -1.4), (0, 1.4), *[(0, 0)] * 5]
A, B = np.array(COMPOSITE).T
SOLVENTS = {"methanol": "CO", "ethanol": "CCO", "water": "O", "acetone": "CC(C)=O"}


@pytest.fixture
def random():
    return np.random.default_rng(0)


def csv(columns):
    return pd.DataFrame(columns).to_csv(index=False, float_format="%.10g")


def proposed(columns, **stated):
    return propose(SheetTable(Book("t.csv", csv(columns).encode())), **stated)


def settings(proposal):
    return list(proposal.design(ReadReport()).factors.space)


def doubted(proposal):
    return {header for header, column in proposal.columns.items() if column.doubt}


def rules(proposal):
    return [row["constraint"] for row in proposal.rules]


def recipe(random, runs=16):
    parts = {"filler": random.integers(5, 31, runs), "oil": random.integers(10, 31, runs)}
    parts["driers"] = random.integers(1, 6, runs) / 10
    return {"resin": 100 - sum(parts.values()), **parts}


def noise(random, runs=16):
    return random.normal(50, 9, runs).round(1)


def test_a_recipe_keeps_its_minor_part_whatever_stands_between(lab, random):
    parts = recipe(random)
    columns = {"resin": parts["resin"], "speed": random.integers(1, 99, 16), **parts, "yield": noise(random)}
    runs = lab.plan(csv(columns), None, count=3).runs
    assert runs[list(parts)].sum(axis=1).tolist() == pytest.approx([100] * 3)


def test_a_recipe_survives_rounding_and_one_slip(random):
    shares = pd.DataFrame(100 * random.dirichlet([3] * 4, 20), columns=list("abcd")).round(1)
    shares.loc[7, "b"] += 10
    assert rules(proposed(dict(shares, gloss=noise(random, 20)))) == ["a + b + c + d = 100"]


def test_two_recipes_a_total_and_a_weighted_sum_are_each_found(random):
    a, b, c, d, e = random.integers(1, 30, (5, 16))
    result = {"gloss": noise(random)}
    assert rules(proposed({"a": a, "b": b, "c": 70 - a - b, "d": d, "e": 35 - d} | result)) in (
        ["a + b + c = 70", "d + e = 35"],
        ["d + e = 35", "a + b + c = 70"],
    )
    assert rules(proposed({"a": a, "b": b, "both": a + b} | result)) == ["a + b - both = 0"]
    assert rules(proposed({"c": c, "e": e, "f": 99 - c - 2 * e} | result)) == ["c + 2 * e + f = 99"]


@pytest.mark.parametrize("runs", [3, 4, 6, 9])
def test_independent_settings_seldom_show_a_relation(runs, random):
    tables = [dict(zip("abcde", 5 * random.integers(1, 12, (5, runs)), strict=True)) for _ in range(6)]
    for table in tables:
        proposal = proposed(table | {"yield": noise(random, runs)})
        assert not proposal.relations
        assert not any("goes with" in reason for reason in proposal.left_out.values())


def test_additives_that_few_runs_share_are_free(random):
    rare = {"fibre": [0] * 27 + [20, 40, 30], "latex": [0] * 27 + [50, 10, 70]}
    proposal = proposed({"cement": random.integers(200, 500, 30), **rare, "strength": noise(random, 30)})
    assert (settings(proposal), proposal.relations) == (["cement", "fibre", "latex"], [])


def test_a_coded_copy_is_not_set_in_this_round_or_the_next(lab, random):
    columns = {"x1": A, "x2": B, "bake": 30 + 10 * A, "oven": 120 + 20 * B, "yield": noise(random, 13)}
    first = lab.plan(csv(columns), None, count=2)
    filled = pd.read_csv(first.path).fillna({"yield": 55})
    assert list(first.runs) == list(lab.plan(csv(filled), None).runs) == ["bake", "oven"]
    assert lab.warned("'x1' (goes with 'bake' in every run)")


def test_a_rounded_conversion_is_one_factor_until_it_is_lifted(random):
    celsius = random.integers(20, 200, 12)
    columns = {"T (°C)": celsius, "T (°F)": (1.8 * celsius + 32).round(), "yield": noise(random, 12)}
    proposal = proposed(columns)
    assert settings(proposal) == ["T (°C)"]
    lifted = proposed(columns, roles={"T (°C)": "set", "T (°F)": "set"})
    assert settings(lifted) == ["T (°C)", "T (°F)"]


@pytest.mark.parametrize(("runs", "total"), [(3, 100), (4, 100), (6, 250)])
def test_a_recipe_is_found_in_fewer_runs_than_a_fit_would_need(runs, total, random):
    parts = recipe(random, runs)
    parts["driers"] = np.arange(1, runs + 1) % 3 / 10
    parts["resin"] = total - parts["filler"] - parts["oil"] - parts["driers"]
    columns = {"temp": random.integers(20, 90, runs), **parts, "yield": noise(random, runs)}
    assert rules(proposed(columns)) == [f"resin + filler + oil + driers = {total}"]


def test_a_part_that_never_varies_keeps_its_share(random):
    a, b = random.integers(5, 31, (2, 16))
    columns = {"a": a, "b": b, "water": 99 - a - b, "preservative": 1, "gloss": noise(random)}
    assert rules(proposed(columns)) == ["a + b + water = 99"]


def test_a_ratio_a_reciprocal_and_a_logarithm_are_not_set_in_this_round_or_the_next(lab, random):
    cement, water, flow, dose = random.permuted([np.geomspace(10, 90, 14).round(1)] * 4, axis=1)
    columns = {"cement": cement, "water": water, "ratio": (water / cement).round(3)}
    columns |= {"flow": flow, "time": (500 / flow).round(1), "dose": dose, "log dose": np.log(dose).round(2)}
    first = lab.plan(csv(columns | {"yield": noise(random, 14)}), None, count=2)
    filled = pd.read_csv(first.path).fillna({"yield": 55})
    assert list(first.runs) == settings(proposed(filled)) == ["cement", "water", "flow", "dose"]
    assert lab.warned("'ratio' (goes with 'cement', 'water' in every run)")


def test_a_match_that_a_slip_or_too_few_runs_leave_open_is_doubted(random):
    names = ["methanol", "acetone", "water", "methanol", "acetone"]
    few = {"solvent": names, "SMILES": [SOLVENTS[name] for name in names], "yield": noise(random, 5)}
    slipped = {"x1": A, "temp": [80, *(60 + 10 * A[1:])], "time": 30 + 10 * B, "yield": noise(random, 13)}
    assert doubted(proposed(few)) == {"SMILES"}
    assert doubted(proposed(slipped)) == {"temp"}


def test_no_column_of_free_numbers_becomes_a_setting_without_a_doubt(random):
    few = {"temp": [20, 40, 60, 80], "size": [112, 130, 141, 122], "yield": noise(random, 4)}
    among_levels = {name: random.choice([10, 20, 30], 16) for name in ("feed", "stir", "air")}
    among_levels = {"final pH": noise(random), **among_levels, "yield": noise(random)}
    assert doubted(proposed(few)) == {"size"}
    assert doubted(proposed(among_levels)) == {"final pH"}


def test_a_name_of_a_result_among_the_settings_is_doubted(random):
    columns = {"glass waste": [0, 10, 20, 30], "temp": [20, 60, 80, 40], "strength": noise(random, 4)}
    assert doubted(proposed(columns)) == {"glass waste"}


@pytest.mark.parametrize("repeats", [1, 3])
def test_a_name_its_formula_and_its_descriptor_are_one_factor(repeats, random):
    names = list(SOLVENTS) * repeats
    columns = {"solvent": names, "SMILES": [SOLVENTS[name] for name in names]}
    if repeats > 1:
        columns |= {"bp": [65, 78, 100, 56] * repeats, "temp": random.integers(20, 50, 12)}
    assert set(settings(proposed(columns | {"yield": noise(random, 4 * repeats)}))) - {"temp"} == {"solvent"}


def test_repeating_whole_runs_does_not_tie_their_settings_together(random):
    columns = {name: np.repeat(random.uniform(1, 9, 6).round(2), 3) for name in ("temp", "time", "dose")}
    columns |= {"stirred": np.repeat(["yes", "no"], 9), "yield": noise(random, 18)}
    assert settings(proposed(columns)) == ["temp", "time", "dose", "stirred"]


def test_what_differs_between_repeats_of_a_design_was_measured_whatever_it_is_called(random):
    outcomes = {"drying time": 30 * A + noise(random, 13), "haze": noise(random, 13), "grip": noise(random, 13)}
    proposal = proposed({"a": A, "b": B, **outcomes})
    assert (settings(proposal), doubted(proposal)) == (["a", "b"], {"drying time", "haze"})


def test_a_space_filling_design_keeps_its_ranges_beside_its_balanced_levels(random):
    levels = {"stages": random.permutation([1, 2, 3, 4] * 4), "layers": [2, 2, 4, 4] * 4}
    columns = {"load": noise(random), **levels, "temp": noise(random), "yield": noise(random)}
    assert settings(proposed(columns)) == ["load", "stages", "layers", "temp"]


def test_without_a_design_a_result_is_known_by_what_it_depends_on(random):
    u, v, w = random.uniform(1, 9, (3, 30)).round(2)
    result = noise(random, 30)
    dependent = proposed({"u": u, "v": v, "haze": u * v + w, "yield": result})
    proportional = proposed({"area": 317 * result + w, "u": u, "v": v, "yield": result})
    independent = proposed({"u": u, "v": v, "w": w, "yield": result})
    assert settings(dependent) == settings(proportional) == ["u", "v"]
    assert settings(independent) == ["u", "v", "w"]
    assert "w" in doubted(independent)


def test_counters_and_names_of_runs_are_no_settings(random):
    records = {"line": [*range(3, 9), *range(20, 26)], "turn": random.permutation(12), "wave": np.arange(12) // 4}
    records |= {"tag": [f"{letter}x" for letter in "abcdefghijkl"]}
    proposal = proposed(records | {"temp": random.integers(20, 90, 12), "yield": noise(random, 12)})
    assert (settings(proposal), doubted(proposal)) == (["temp"], set(records))


def test_a_sweep_is_no_counter(random):
    load = np.arange(10, 100, 10)
    assert settings(proposed({"load": load, "haze": load**2 + noise(random, 9), "grip": noise(random, 9)})) == [
        "load"
    ]


def test_the_sorted_levels_of_an_orthogonal_array_are_settings(random):
    a, b = np.array(list(itertools.product(range(3), repeat=2))).T
    columns = {"A": a + 1, "B": b + 1, "C": (a + b) % 3 + 1, "D": (a + 2 * b) % 3 + 1, "y": noise(random, 9)}
    assert settings(proposed(columns)) == list("ABCD")


def test_replicates_may_have_letters_but_must_agree_run_by_run(random):
    level = random.uniform(20, 80, 12).round()
    temp = {"temp": random.integers(20, 90, 12)}
    agreeing = proposed(temp | {"Yield rep A": level, "Yield rep B": [*(level[:-1] + 1), ""]})
    opposed = proposed(temp | {"yield 1": level, "yield 2": 100 - level})
    level[3] = 50_000
    scaled = proposed(temp | {"M1": level, "M2": level / 10, "M3": level / 100})
    assert [each.responses[0]["response"] for each in (agreeing, opposed, scaled)] == ["Yield", "yield 1", "M3"]
    assert settings(agreeing) == settings(opposed) == settings(scaled) == ["temp"]


def test_a_near_miss_of_an_option_is_queried(lab, random):
    columns = {"temp": random.integers(20, 90, 10), "yield": noise(random, 10)}
    usual = ["THF", "DMF", "toluene"] * 3
    assert "'toluene'" in proposed({"solvent": [*usual, "tolune"], **columns}).columns["solvent"].doubt
    two_slips = [*usual[:-1], "tolune", "tolueme"]
    assert "'tolune'" in proposed({"solvent": two_slips, **columns}).columns["solvent"].doubt
    with pytest.raises(ValueError, match=r"row 11.*Did you mean 'toluene'"):
        lab.plan(csv({"solvent": [*usual, "toluene."], **columns}), None)


def test_stated_roles_are_neither_overruled_nor_doubted(random):
    columns = {"a": A, "b": B, "load": noise(random, 13), "day": ["Mon"] * 6 + ["Tue"] * 7}
    columns |= {"instability": noise(random, 13)}
    roles = {"b": "ignored", "load": "set", "day": "block"}
    proposal = proposed(columns, roles=roles)
    factors = proposal.design(ReadReport()).factors
    assert (list(factors.space), factors.blocks, doubted(proposal)) == (["a", "load"], ["day"], set())
    assert proposal.unknown_directions == ["instability"]
    assert proposed(columns, goals={"instability": "minimize"}).unknown_directions == []
    assert "could be a factor" in proposed(columns, roles=dict.fromkeys(columns, "measured")).problem


def test_the_line_in_the_warning_repeats_the_plan_and_corrects_it(lab, random):
    columns = recipe(random) | {"haze": noise(random), "yield": noise(random)}
    first = lab.plan(csv(columns), None, count=4)
    (line,) = re.findall(r"next_runs\(.*", "\n".join(lab.warnings))

    def run(line):
        with pytest.warns(almab.Notice) as notices:
            plan = eval(line, {"next_runs": almab.next_runs})
        return plan.runs, " ".join(str(notice.message) for notice in notices)

    assert run(line)[0].equals(first.runs)
    corrected, _ = run(line.replace(", 'haze'", ""))
    assert corrected.sum(axis=1).tolist() == pytest.approx([100] * 4)
    lifted, said = run(re.sub(", constraints.*]", "", line))
    assert (lifted.drop(columns="haze").sum(axis=1) - 100).abs().max() > 1
    assert "Add that to constraints" in said
    with pytest.raises(ValueError, match="both a setting and the result"):
        lab.plan(csv(columns), ["resin", "yield"])


@pytest.mark.parametrize(("last_height", "trials"), [(90, 36), (30, 12)])
def test_sheets_are_pooled_only_if_they_agree(lab, random, last_height, trials):
    sheets = {}
    for title, height in {"one": 90, "two": 90, "three": last_height}.items():
        temps = random.integers(50, 151, 12)
        yields = height * np.exp(-(((temps - 90) / 50) ** 2)) + random.normal(0, 2, 12)
        sheets[title] = [["temp", "yield"], *zip(temps.tolist(), yields.tolist(), strict=True)]
    study = lab.plan(sheets, None).study
    assert (study.to_frame()["state"] == "done").sum() == trials
    assert study.recommend().mean == pytest.approx(last_height, abs=6)
    assert lab.warned("'block'") == (trials < 36)
