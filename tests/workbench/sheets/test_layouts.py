"""Ways of laying results out: units in cells, replicates side by side, merged words, and a sheet per round."""

import openpyxl
import pandas as pd
import pytest

import almab
from almab import Choice, Real, Response

X = {"x": Real(0, 9)}


def values(plan, name="value"):
    return plan.study.to_frame()[name].dropna().tolist()


def states(plan):
    return plan.study.to_frame()["state"].tolist()


@pytest.mark.parametrize(
    "factors",
    [
        "factor,type,low,high,options\nligand,choice,,,A | B | C\nbase,choice,,,K | Cs\nt,levels,,,40 | 60\n",
        "factor,type,low,high,options\nligand,choice,,,A; B; C\nbase,choice,,,K; Cs\nt,levels,,,40; 60\n",
        "Screen of March\nfactor,options,type\nligand,A | B | C\nbase,K | Cs\nt,40 | 60,levels\n",
        "factor;options\nligand;A | B | C\nbase;K | Cs\nt;40 | 60\n",
        "factor\toptions\nligand\tA; B; C\nbase\tK; Cs\nt\t40; 60\n",
    ],
)
def test_the_header_decides_the_delimiter(lab, factors):
    plan = lab.plan("ligand,base,t,yield\nA,K,40,12\n", factors)
    assert plan.study.factors["ligand"].options == ("A", "B", "C")


def test_a_title_with_commas_does_not_decide_the_delimiter(lab):
    table = almab.read_table(lab.file("t.csv", "Assay, March, Anna\ntime, h;yield\n1,5;2\n2,5;3\n3,5;4\n4,5;5\n"))
    assert table.to_dict("list") == {"time, h": [1.5, 2.5, 3.5, 4.5], "yield": [2, 3, 4, 5]}


@pytest.mark.parametrize(
    ("unit", "cell"),
    [
        ("°C", "5 °C"),
        ("°C", "5℃"),
        ("°C", "5 C"),
        ("°C", "5 ºC"),
        ("h", "5 hours"),
        ("µL", "5 ul"),
        ("1/s", "5 1/s"),
    ],
)
@pytest.mark.parametrize("declared", [False, True])
def test_a_unit_that_agrees_is_read(lab, unit, cell, declared):
    factors = f"factor,low,high,unit\nx,0,9,{unit}\n" if declared else X
    header = "x" if declared else f"x ({unit})"
    assert values(lab.plan(f"{header},yield\n2,1\n{cell},3\n", factors), "x")[:2] == [2, 5]


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("x (°C)", "5 °F"),
        ("x (g)", "5 mg"),
        ("x (mM)", "5 mm"),
        ("x (s)", "5 ms"),
        ("x (h)", "5%"),
        ("x", "5 min"),
    ],
)
def test_any_other_unit_is_queried(lab, header, cell):
    with pytest.raises(ValueError, match=f"row 4, .*'{cell}' is not a number"):
        lab.plan(f"{header},yield\n2,1\n3,2\n{cell},3\n", X)


def test_a_unit_that_only_the_cells_state_is_kept_in_new_rows(lab):
    text = "x;yield\n1,5 h;<0,1 mg/L\n2 h;4 ± 0,5 mg/L\n8 hr;7 mg/L\n"
    plan = lab.plan(text, X, count=4)
    assert (values(plan), plan.study.labels["x"]) == ([0.1, 4, 7], "x (h)")
    assert plan.path.read_text().count(" h;") == 6
    assert values(lab.plan(plan.path, X), "x")[:7] == [1.5, 2, 8, *plan.runs["x"]]
    with pytest.raises(ValueError, match="'30 min' is not a number in h"):
        lab.plan(f"{text}30 min;1\n", X)
    with pytest.raises(ValueError, match="'2 h' is not a number in min"):
        lab.plan(text, "factor,low,high,unit\nx,0,9,min\n")


def test_units_may_be_typed_in_the_factors_too(lab):
    factors = "factor,type,low,high,options,unit\nx,,1 h,9 h\nv,levels,,,5 mL | 10 mL\nt,choice,,,40 | 60,°C\n"
    plan = lab.plan("x,v,t,yield\n2,5,40 °C,1\n3,10 ml,40°C,2\n", factors)
    assert plan.study.to_frame().loc[1, ["x", "v", "t"]].tolist() == [3, 10, 40]
    assert (plan.study.labels["x"], lab.warnings) == ("x (h)", [])
    with pytest.raises(ValueError, match="'9 h' is not a number in min"):
        lab.plan("x,yield\n", "factor,low,high\nx,30 min,9 h\n")


def test_read_table_drops_only_the_unit_of_the_header(lab):
    with pytest.warns(almab.Notice, match="'20 min' among numbers"):
        table = almab.read_table(lab.file("t.csv", "a (h),b (h)\n1 h,1 h\n2,20 min\n3,3\n"))
    assert table.to_dict("list") == {"a (h)": [1, 2, 3], "b (h)": ["1 h", "20 min", "3"]}


@pytest.mark.parametrize(
    "form", ["yield {}", "Yield_{}", "yield ({})", "yield {} (%)", "yield (%) {}", "yield rep {}", "Rep {}: yield"]
)
def test_replicates_side_by_side_are_read_as_a_row_each_would_be(lab, form):
    header = ",".join(form.format(number) for number in (1, 2, 3))
    wide = lab.plan(f"x,{header},yield sd\n1,10,11,12,1\n4,30,,<5,3\n6,skip,25,failed,\n7,failed,,,\n8,,,,\n", X)
    assert lab.warnings == []
    long = lab.plan("x,yield\n1,10\n1,11\n1,12\n4,30\n4,<5\n6,25\n6,failed\n7,failed\n8,\n", X)
    columns = ["x", "value", "value bound", "state"]
    pd.testing.assert_frame_equal(wide.study.to_frame()[columns], long.study.to_frame()[columns])
    assert wide.path.read_text().endswith(f"8,,,,\n{wide.runs['x'][0]},,,,\n")
    assert wide.study.labels["value"] in ("yield", "yield (%)")


def test_declared_responses_are_not_replicates(lab):
    text = "x,yield 1,yield 2\n1,10,90\n4,30,70\n"
    plan = lab.plan(text, X, goal={"yield 1": "maximize", "yield 2": "minimize"})
    assert (values(plan, "yield 1"), values(plan, "yield 2")) == ([10, 30], [90, 70])
    assert values(lab.plan(text, X, response="yield 2")) == [90, 70]
    assert values(lab.plan("x,yield 1,yield 2,yield\n1,10,90,50\n", X)) == [50]
    with pytest.raises(ValueError, match="no column 'yield'"):
        lab.plan("x,yield 24,yield 48\n1,10,90\n", X)
    with pytest.raises(ValueError, match="other replicates are in g"):
        lab.plan("x,yield 1 (g),yield 2 (mg)\n1,10,90\n", X)


def test_a_response_measured_once_counts_once_beside_replicates(lab):
    goal = {"yield": "maximize", "cost": Response(at_most=5)}
    plan = lab.plan("x,yield 1,yield 2,cost\n1,10,11,3\n2,20,21,skip\n4,30,31,6\n", X, goal=goal)
    assert (values(plan, "yield"), values(plan, "cost")) == ([10, 11, 30, 31], [3, 6])


def test_a_suspect_replicate_is_named_by_its_own_column(lab):
    rows = [f"{x},{10 + x},{10.2 + x},{9.9 + x}" for x in range(9)]
    rows[4] = "4,14,142,13.9"
    lab.plan("\n".join(["x,yield 1,yield 2,yield 3", *rows]), X)
    assert lab.warned("row 6, column 'yield 2': 142 is suspect")


@pytest.mark.parametrize("output", ["next.xlsx", "next.csv"])
def test_a_word_merged_across_the_results_is_their_result(lab, output):
    book = lab.workbook({"runs": [["x", "XRD", "yield"], [1, 1, 10], [2, 1, 12], [3, "Insoluble"]]})
    book.active.merge_cells("B4:C4")
    with pytest.raises(ValueError, match=r'\(C4\).*meanings=\{"Insoluble": "failed"\}'):
        lab.plan(book, X)
    meanings = {"insoluble": "failed"}
    plan = lab.plan(book, X, meanings=meanings, output=lab.folder / output)
    assert (
        states(plan)
        == states(lab.plan(plan.path, X, meanings=meanings))[:4]
        == ["done", "done", "failed", "pending"]
    )
    book.active["B4"] = 7
    with pytest.raises(ValueError, match="merged across several columns"):
        lab.plan(book, X)


def test_a_sheet_for_each_round(lab):
    second = [list(reversed(row)) for row in [lab.header, *lab.runs[4:]]]
    book = lab.workbook(
        {"1": [lab.header, *lab.runs[:4]], "2": [["Second round"], *second], "notes": [["Hot day"]]}
    )
    plan = lab.plan(book)
    assert (values(plan), lab.warnings, plan.reasons["row"].tolist()) == (lab.yields, [], [7])
    written = openpyxl.load_workbook(plan.path)
    assert (written["1"].max_row, written["2"]["D7"].value) == (5, plan.runs["temp"][0])
    book["1"]["D3"] = "6O"
    with pytest.raises(ValueError, match=r"sheet '1', row 3"):
        lab.plan(book)
    book["1"]["D3"], book["1"]["B1"], book["2"]["C2"] = 60, "time (h)", "time (min)"
    with pytest.raises(ValueError, match="an earlier sheet has it in h"):
        lab.plan(book)


def test_runs_that_were_copied_to_another_sheet_count_once(lab):
    sheets = {"1": lab.runs[:4], "2": [*lab.runs, lab.runs[0]], "best": lab.runs[1:2]}
    plan = lab.plan({title: [lab.header, *rows] for title, rows in sheets.items()})
    assert values(plan) == [*lab.yields, lab.yields[0]]
    assert lab.warned("'2', rows 2 to 5: the same as on an earlier sheet")
    assert "The new runs are in results.xlsx, sheet '2'." in plan.account


def test_an_earlier_round_may_lack_a_new_factor_or_have_an_old_option(lab):
    sheets = {"1": [["c", "yield"], ["old", 1]], "2": [["c", "rpm", "yield"], ["old", 500, 2], ["a", 200, 3]]}
    plan = lab.plan(sheets, "factor,low,high,options,earlier\nc,,,a | b\nrpm,100,900,,300\n")
    assert (values(plan, "rpm")[:3], values(plan)) == ([300, 500, 200], [1, 2, 3])


TESTED = {"yield": "maximize", "stable": Response(must_pass=True)}


@pytest.mark.parametrize(
    "words", [("pass", "fail"), ("Passed", "FAILED"), ("yes", "no"), (True, False), ("TRUE", "FALSE"), (1, 0)]
)
def test_a_test_that_must_be_passed(lab, words):
    sheets = {
        "factors": [["factor", "low", "high"], ["x", 0, 9]],
        "responses": [["response", "goal"], ["yield", "maximize"], ["stable", "must pass"]],
        "runs": [["x", "yield", "stable"], [1, 10, words[0]], [8, 30, words[1]], [9, None, words[1]], [5, 20]],
    }
    path = lab.file("all.xlsx", sheets)
    plan = lab.plan(path, path)
    assert plan.study.responses["stable"] == Response(must_pass=True)
    assert values(plan, "stable") == [True, False, False]
    assert "Aim: yield: maximize; stable: must pass." in plan.account


@pytest.mark.parametrize("cell", ["cloudy", "2", "-1", "-", "x"])
def test_any_other_verdict_is_queried_until_it_has_a_meaning(lab, cell):
    text = f"x,yield,stable\n1,10,pass\n2,12,{cell}\n"
    with pytest.raises(ValueError, match="row 3, .* is neither pass nor fail"):
        lab.plan(text, X, goal=TESTED)
    assert values(lab.plan(text, X, goal=TESTED, meanings={cell: "fail"}), "stable") == [True, False]


def test_fail_under_a_limit_is_never_silently_missing(lab):
    goal = {"yield": "maximize", "stable": Response(at_least=0.5)}
    text = "x,yield,stable\n1,10,pass\n8,30,fail\n"
    with pytest.raises(ValueError, match="row 3, .*'must pass'"):
        lab.plan(text, X, goal=goal, meanings={"pass": "1"})
    assert values(lab.plan(text, X, goal=goal, meanings={"pass": "1", "fail": "0"}), "stable") == [1, 0]
    lab.plan(text.replace("fail", "failed"), X, goal=goal, meanings={"pass": "1"})
    assert lab.warned("row 3: 'stable' counts as not measured")


def test_results_alone_are_enough_and_each_assumption_is_listed(lab):
    rows = [[number, *run] for number, run in enumerate(lab.runs, 1)]
    header = ["Entry", "Temp (°C)", "Time (h)", "Solvent", "Yield (%)"]
    sheets = {"1": [header, *rows[:5]], "notes": [["Hot day"]], "2": [header, *rows[5:], [9, 110, 5, "DMF", 70]]}
    plan = lab.plan(sheets, None, response="result")
    assert values(plan, "Yield") == [*lab.yields, 70]
    assert (plan.study.factors["Temp"].high, plan.study.factors["Solvent"]) == (
        110,
        Choice(["water", "ethanol", "DMF"]),
    )
    assert lab.warned("'Yield' is taken as the result") and set(lab.warnings) <= set(plan.account)
    assert lab.plan(plan.path, None, response="result").study.factors == plan.study.factors


@pytest.mark.parametrize(
    ("given", "goal"),
    [({}, "minimize"), ({"goal": "maximize"}, "maximize"), ({"goal": {"cost": "map"}}, "map")],
)
def test_a_goal_that_is_given_beats_a_guess(lab, given, goal):
    plan = lab.plan(lab.results.replace("yield", "cost"), None, response="result", **given)
    assert [response.goal for response in plan.study.responses.values()] == [goal]
    assert lab.warned("is taken to be better") == (not given)


def test_replicates_are_proposed_as_one_response(lab):
    plan = lab.plan("x,yield 1,yield 2\n1,10,11\n4,30,29\n6,20,22\n", None, response="result")
    assert values(plan, "yield") == [10, 11, 30, 29, 20, 22]


def test_a_column_named_result_is_the_response(lab):
    plan = lab.plan("x,conversion,result\n1,10,3\n4,30,9\n6,20,5\n", None, response="result")
    assert values(plan, "result") == [3, 9, 5]


def test_only_run_numbers_are_counted_on(lab):
    plan = lab.plan("x,run,mass,yield\n1,7,11,3\n4,8,12,9\n6,9,13,5\n", X)
    assert plan.path.read_text().endswith(",10,,\n")


HEADER = ["x", "z", "yield"]
FIRST_ROUND = [[1, 2, 11], [3, 8, 35], [5, 4, 52]]
SECOND_ROUND = [[9, 12, 41], [2, 20, 48]]
XZ = X | {"z": Real(0, 30)}


def test_a_round_with_a_renamed_column_is_not_dropped_in_silence(lab):
    lab.plan({"1": [HEADER, *FIRST_ROUND], "2": [["X value", "z", "yield"], *SECOND_ROUND], "3": [["Notes"]]}, XZ)
    assert lab.warned("the sheet '2' is not read")
    assert not lab.warned("the sheet '3'")


def test_values_under_a_merged_header_are_not_dropped_in_silence(lab):
    book = lab.workbook({"1": [HEADER, *([*row, row[2] + 1] for row in FIRST_ROUND)]})
    book["1"].merge_cells("C1:D1")
    lab.plan(book, XZ)
    assert lab.warned("head them 'yield 1', 'yield 2'")


def test_a_goal_for_results_alone_keeps_the_test_to_pass(lab):
    rows = [[*row, word] for row, word in zip(FIRST_ROUND + SECOND_ROUND, ["pass", "fail"] * 3, strict=False)]
    path = lab.file("alone.xlsx", {"1": [[*HEADER, "clear"], *rows]})
    with pytest.warns(almab.Notice):
        plan = almab.next_runs(None, path, goal="minimize")
    assert plan.study.responses == {"yield": Response("minimize"), "clear": Response(must_pass=True)}


def test_proposed_ranges_cover_every_round(lab):
    later = [["X", "Z", "Yield", "notes"], [*SECOND_ROUND[0], "cloudy"], SECOND_ROUND[1]]
    factors = lab.plan({"1": [HEADER, *FIRST_ROUND], "2": later}, None).study.factors
    assert (factors["x"].high, factors["z"].high) == (9, 20)


def test_a_pending_run_that_was_finished_on_the_next_sheet_is_pending_no_more(lab):
    waiting = [row[:2] for row in SECOND_ROUND]
    plan = lab.plan({"1": [HEADER, *FIRST_ROUND, *waiting], "2": [HEADER, SECOND_ROUND[0]]}, XZ)
    assert sorted(states(plan)) == ["done"] * 4 + ["pending"] * 2  # One is the new run.


def test_micrometres_do_not_pass_for_micromolar(lab):
    assert values(lab.plan("x (µM),yield\n3 uM,1\n5 μM,2\n", X)) == [1, 2]
    with pytest.raises(ValueError, match="µm|μm"):
        lab.plan("x (µM),yield\n3 µM,1\n5 µm,2\n", X)
