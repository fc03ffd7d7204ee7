"""Everything that a study can do, a sheet can say; and the sheet may change."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import almab
from almab import Choice, Integer, Levels, Real, Response


def test_options_that_are_numbers_obey_rules_on_numbers(lab):
    plan = lab.plan(
        factors=lab.factors.replace("real,40,120,", "choice,,,50 | 100"), forbidden="temp == 100", count=3
    )
    assert plan.runs["temp"].tolist() == [50] * 3


def test_a_rule_with_a_misspelt_option_offers_the_right_one(lab):
    with pytest.raises(ValueError, match="Did you mean 'ethanol'"):
        lab.plan(forbidden="solvent == 'Ethanol'")


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ("water, ethanol, 1,4-dioxane, N,N-DMF", ["water", "ethanol", "1,4-dioxane", "N,N-DMF"]),
        ("water,1,2-DCE,2,2'-bipy,trans-1,2-diol", ["water", "1,2-DCE", "2,2'-bipy", "trans-1,2-diol"]),
        ("Pd(OAc)2, [Ir(dF,CF3)]; none", ["Pd(OAc)2, [Ir(dF,CF3)]", "none"]),
        ("1,2,3", [1, 2, 3]),
        ("0,5 | 1,250 | none", [0.5, 1.25, "none"]),
        ("0,5, 1,5", [0.5, 1.5]),
        ("007 | 008", ["007", "008"]),
        ("1.1 | 1.10", ["1.1", "1.10"]),
        ("a\nb", ["a", "b"]),
    ],
)
def test_lists_of_options(lab, cell, options):
    plan = lab.plan("c,yield\n", f'factor,options\nc,"{cell}"\n')
    assert list(plan.study.factors["c"].options) == options


def test_a_sign_is_part_of_an_option(lab):
    with pytest.raises(ValueError, match="must be one of"):
        lab.plan("c,yield\n()-sparteine,1\n", {"c": Choice(["(-)-sparteine", "none"])})


def test_steps_are_kept_and_an_unknown_column_is_a_warning(lab):
    factors = "factor,low,high,step,options,spacing\ntemp,40,120,10,,5\ntime,1,24,0.5\nsolvent,,,,water|ethanol\n"
    runs = lab.plan(factors=factors, count=3).runs
    assert (runs["temp"] % 10 == 0).all() and (runs["time"] % 0.5 == 0).all()
    assert lab.warned("columns not used: 'spacing'")


def test_every_bad_factor_is_named_at_once(lab):
    with pytest.raises(ValueError) as caught:
        lab.plan(factors="factor,type,low,high\na,reel,1,2\nb,real,3,1\nc,log,0,1\nd,real,x,2\ne,real,1,\n")
    assert [each.place.row for each in caught.value.problems] == [2, 3, 4, 5, 6]


def test_narrowed_factors_keep_every_old_result(lab):
    plan = lab.plan(factors=lab.factors.replace("40,120", "100,105").replace("water | ", ""), count=3)
    assert plan.study.to_frame()["value"].dropna().tolist() == lab.yields
    assert plan.runs["temp"].between(100, 105).all() and set(plan.runs["solvent"]) == {"ethanol"}
    assert lab.warned("rows 2, 5 to 7: solvent 'water' is no longer offered")


def test_what_could_be_a_slip_needs_to_be_listed_as_retired(lab):
    results = f"{lab.results}60,5,methanol,20\n900,5,water,1\n"
    with pytest.raises(ValueError, match="2 things"):
        lab.plan(results)
    factors = "factor,low,high,options,retired\ntemp,40,120,,900\ntime,1,24\nsolvent,,,water|ethanol,methanol\n"
    assert lab.plan(results, factors).study.to_frame()["solvent"][8] == "methanol"


def test_a_new_factor_gets_its_column_and_its_earlier_value(lab):
    factors = (
        "factor,low,high,options,earlier\ntemp,40,120\ntime,1,24\nsolvent,,,water|ethanol\nrpm,100,900,,300\n"
    )
    with pytest.raises(ValueError, match="under 'earlier'"):
        lab.plan(factors=factors.replace(",300", ","))
    first = lab.plan(factors=factors)
    assert lab.plan(first.path, factors).study.to_frame()["rpm"][:9].tolist() == [300] * 8 + [first.runs["rpm"][0]]


def test_an_empty_template_carries_a_whole_campaign(lab):
    path = almab.write_template(lab.folder / "blend.xlsx")
    book = openpyxl.load_workbook(path)
    header = [cell.value for cell in book["factors"][1]]
    for row in [
        {"factor": "a", "low": 0, "high": 100, "unit": "%"},
        {"factor": "b", "low": 0, "high": 100},
        {"factor": "c", "low": 5, "high": 30},
        {"factor": "oven", "type": "integer", "low": 40, "high": 120, "step": 20, "role": "plate"},
        {"factor": "conc", "type": "levels", "options": "0.05 | 0.1 | 0.4"},
        {"factor": "salt", "type": "choice", "descriptors": "salts"},
        {"factor": "dose", "type": "log", "low": 0.1, "high": 5, "when": "salt <> ‘none’"},
        {"factor": "humidity", "low": 20, "high": 80, "role": "measured"},
    ]:
        book["factors"].append([row.get(name) for name in header])
    book["responses"].append(["gloss", "Maximise", None, None, None, 0, 100])
    book["responses"].append(["pH", None, 7])
    book["responses"].append(["haze", None, None, None, "≤0.5"])
    book["rules"].append(["a + b + c = 100", "oven > 100 AND salt = 'KBr'"])
    salts = book.create_sheet("salts")
    for row in [["salt", "radius", "maker"], ["none", 0, ""], ["LiCl", 76, "x"], ["KBr", 138, "y"]]:
        salts.append(row)
    book.save(path)

    plan = lab.plan(path, path, response="result", count=4)
    factors, runs = plan.study.factors, plan.runs
    assert (factors["oven"], factors["conc"]) == (Integer(40, 120, step=20), Levels([0.05, 0.1, 0.4]))
    assert (factors["dose"], factors["humidity"]) == (
        Real(0.1, 5, True, when="salt <> ‘none’"),
        Real(20, 80, measured=True),
    )
    assert factors["salt"].descriptors.rows == ((0,), (76,), (138,))
    assert plan.study.responses == {
        "gloss": Response("maximize", low=0, high=100),
        "pH": Response(target=7),
        "haze": Response(at_most=0.5),
    }
    np.testing.assert_allclose(runs[["a", "b", "c"]].sum(axis=1), 100, atol=1e-9)
    assert runs[["a", "b", "c"]].equals(runs[["a", "b", "c"]].round(2))
    assert runs["oven"].nunique() == 1 and runs["humidity"].isna().all()
    assert runs["dose"].isna().tolist() == (runs["salt"] == "none").tolist()

    book = openpyxl.load_workbook(plan.path)
    assert [cell.value for cell in book["results"][1]] == [
        "a (%)",
        *list(factors)[1:],
        "gloss",
        "pH",
        "haze",
        "why chosen",
    ]
    for row, cells in enumerate([(41, 80, 6.5, "<0.1"), (45, 70, None, 0.7), (50, "failed", None, None)], 2):
        for column, value in enumerate(cells, 8):
            book["results"].cell(row, column, value)
    book.save(plan.path)
    trials = lab.plan(plan.path, plan.path, response="result").study.to_frame()
    assert trials["state"].tolist() == ["done", "done", "failed", "pending", "pending"]
    assert trials.loc[0, ["humidity", "gloss", "pH", "haze", "haze bound"]].tolist() == [
        41,
        80,
        6.5,
        0.1,
        "at most",
    ]
    with pytest.raises(ValueError, match="must be a new file"):
        almab.write_template(path)


def test_arguments_say_for_text_files_what_sheets_say(lab):
    first, *lines = lab.results.split()
    text = "\n".join([f"{first},cost", *(f"{line},{line.split(',')[1]}" for line in lines)])
    goal = {"yield": "maximize", "cost": Response(at_most=15)}
    plan = lab.plan(
        text, goal=goal, constraints=["temp + 2 * time <= 110"], same=["temp"], fixed={"solvent": "water"}, count=2
    )
    assert list(plan.study.responses) == ["yield", "cost"]
    assert plan.runs["temp"].nunique() == 1 and set(plan.runs["solvent"]) == {"water"}
    assert (plan.runs["temp"] + 2 * plan.runs["time"] <= 110).all()


def test_candidates_run_out(lab):
    factors = [line.split(",") for line in lab.factors.splitlines()]
    candidates = [lab.header[:3], [71.234567, 3, "Water"], [50, 4, "water"], [88, 8, "ethanol"]]
    path = lab.file("all.xlsx", {"factors": factors, "candidates": candidates, "runs": [lab.header, *lab.runs]})
    plan = lab.plan(path, path, count=4, repeats=False)
    assert sorted(plan.runs["temp"]) == [71.234567, 88]
    assert plan.study.stop_reason in plan.account


def test_rules_and_descriptors_outlive_a_retired_option(lab):
    lab.file("solvents.csv", "name,polarity\nwater,1\nethanol,0.65\nDMF,0.39\n")
    factors = (
        "factor,low,high,retired,descriptors,forbidden\ntemp,40,120,,,solvent = 'water' and temp > 100\n"
        "time,1,24,,,solvent = 'DMF' and time > 2\nsolvent,,,water,solvents.csv\n"
    )
    plan = lab.plan(factors=factors, count=3)
    assert plan.study.factors["solvent"].options == ("ethanol", "DMF")
    assert plan.runs.query("solvent == 'water' or (solvent == 'DMF' and time > 2)").empty
    assert plan.study.to_frame()["value"].dropna().tolist() == lab.yields


def test_a_table_of_candidates_may_lose_an_option_that_was_run(lab):
    table = pd.DataFrame({"temp": [60, 70, 80], "time": [1.5, 2, 3], "solvent": ["ethanol", "DMF", "DMF"]})
    plan = lab.plan(factors=table, count=2)
    assert len(plan.runs.merge(table)) == 2
    assert plan.study.to_frame()["value"].dropna().tolist() == lab.yields
