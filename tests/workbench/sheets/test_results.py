"""What people write among their results is read as they meant it, or queried by its cell."""

import datetime

import numpy as np
import pandas as pd
import pytest

import almab


def values(plan):
    return plan.study.to_frame()["value"].dropna().tolist()


def test_a_plain_sheet_gives_no_warning_and_a_reason_for_each_run(lab):
    plan = lab.plan(count=3)
    assert lab.warnings == []
    assert plan.reasons["row"].tolist() == [10, 11, 12]
    assert plan.reasons["why"].str.match(r"(explores|refines): .*; expect yield [\d.]+ \(").all()
    expected = plan.study.predict(plan.runs, reading=True, interval=0.95)[["mean", "low", "high"]]
    np.testing.assert_allclose(plan.reasons[["yield predicted", "yield low", "yield high"]], expected)
    assert plan.study.plot("progress").axes[0].get_ylabel() == "yield"


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("DATA,DATA,DATA,DATA", "row 2: skipped as a second header line"),
        ("°C,h,,%", "row 2: skipped as a second header line"),
        ("(°C),(h),-,(%)", "row 2: skipped as a second header line"),
        ("Unit,min,text,mg/L", "row 2: skipped as a second header line"),
        ("first series,,,", "row 2: skipped as a remark"),
    ],
)
def test_a_line_under_the_header_is_skipped_aloud(lab, line, said):
    assert values(lab.plan(lab.results.replace("\n", f"\n{line}\n", 1))) == lab.yields
    assert lab.warned(said)


@pytest.mark.parametrize(
    "line", ["Total,,,298.1", "Mean,11,,37.3", ",,average:,37.26", "max,,,63", "合计,,,298.1"]
)
def test_totals_are_skipped_aloud_and_the_file_still_reads(lab, line):
    plan = lab.plan(f"{lab.results}{line}\n")
    assert values(plan) == lab.yields
    assert lab.warned("row 10: skipped as totals")
    assert len(lab.plan(plan.path).study.to_frame()) == 10


def test_a_mean_labelled_beside_numbers_alone_is_no_run(lab):
    plan = lab.plan("run,x,yield\na,1,10\nb,2,30\nc,6,20\nMean,3,20\n", {"x": almab.Real(0, 9)})
    assert values(plan) == [10, 30, 20]


def test_options_named_like_statistics_are_data(lab):
    text = "pool,size,yield\nmin,2,1\nsum,4,3\nmean,3,2\ntotal,3,\nmax,4,3\n"
    space = {"pool": almab.Choice(["min", "sum", "mean", "total", "max"]), "size": almab.Integer(1, 4)}
    assert values(lab.plan(text, space)) == [1, 3, 2, 3]
    assert lab.warnings == []


@pytest.mark.parametrize("first", ["<0.1,n.d.", "n.d.,BDL", "trace,failed", "n/a,<LOD", "high,low"])
def test_a_first_row_of_words_is_not_taken_for_units(lab, first):
    with pytest.warns(almab.Notice, match="row 2: column"):
        assert len(almab.read_table(lab.file("assay.csv", f"lead,cadmium\n{first}\n2.5,0.4\n3.1,0.7\n"))) == 3


def test_one_error_leaves_a_column_numeric(lab):
    with pytest.warns(almab.Notice, match="row 3: column 'b' has the error #DIV/0!"):
        table = almab.read_table(lab.file("t.csv", "a,b\n1,2.5\n2,#DIV/0!\n3,4\n"))
    np.testing.assert_equal(table["b"].to_numpy(), [2.5, np.nan, 4])


@pytest.mark.parametrize(
    ("cell", "state"),
    [
        ("PENDING", "pending"),
        ("in progress", "pending"),
        ("NA", "pending"),
        ("Failed", "failed"),
        ("NaN", "failed"),
    ],
)
def test_words_for_a_missing_result(lab, cell, state):
    assert lab.plan(f"{lab.results}90,10,ethanol,{cell}\n").study.to_frame()["state"][8] == state


def test_every_bad_cell_is_named_at_once_and_nothing_is_written(lab):
    rows = ["60,2,water,-", "60,2,water,n.d.", "6O,,water,8l.3", "60,2,ethnol,#REF!", "6000,2,water,5", ",,,44"]
    with pytest.raises(ValueError, match="things need mending") as caught:
        lab.plan(lab.results + "\n".join(rows))
    places = {(each.place.row, each.place.column) for each in caught.value.problems}
    assert places == {
        (10, 4),
        (11, 4),
        (12, 1),
        (12, 2),
        (12, 4),
        (13, 3),
        (13, 4),
        (14, 1),
        (15, 1),
        (15, 2),
        (15, 3),
    }
    assert "Did you mean 'ethanol'?" in str(caught.value)
    assert len(list(lab.folder.iterdir())) == 2


def test_bounds_are_bounds_and_meanings_settle_words(lab):
    text = f"{lab.results}45,1,water,<0.1\n42,2,water,ND\n98,14,ethanol,≥ 60\n44,3,water,–\n70,7,water,skip\n"
    trials = lab.plan(text, meanings={"n.d.": "<0.05", "-": "failed"}).study.to_frame()
    assert trials["value"][8:11].tolist() == [0.1, 0.05, 60]
    assert trials["value bound"][8:11].tolist() == ["at most", "at most", "at least"]
    assert trials["state"][11:].tolist() == ["failed", "pending"]


@pytest.mark.parametrize("header", ["yield sd", "Yield_SD", "yield (sd)", "sd", "yield ±", "SE yield"])
def test_each_result_counts_by_its_error_bar(lab, header):
    first, *lines = lab.results.split()
    plan = lab.plan("\n".join([f"{first},{header}", *(f"{line},0.5" for line in lines), "60,6,water,90,40"]))
    assert plan.study.to_frame()["value sd"][:9].tolist() == [0.5] * 8 + [40]
    assert plan.study.recommend().params["solvent"] == "ethanol"


def test_a_cell_may_hold_its_error_bar_and_its_unit_but_no_other_unit(lab):
    text = lab.results.replace("time", "time / h") + "60,6 h,water,33.5 ± 1.5\n"
    assert lab.plan(text).study.to_frame().loc[8, ["time", "value", "value sd"]].tolist() == [6, 33.5, 1.5]
    with pytest.raises(ValueError, match="'20 min' is not a number"):
        lab.plan(text.replace("6 h", "20 min"))
    with pytest.raises(ValueError, match="'time' is declared in min"):
        lab.plan(text, "factor,low,high,unit,options\ntemp,40,120\ntime,1,24,min\nsolvent,,,,water|ethanol")
    with pytest.raises(ValueError, match="could be relative"):
        lab.plan(text.replace("± 1.5", "± 5%"))


def test_a_lost_decimal_point_is_named_by_its_row(lab):
    plan = lab.plan(lab.results.replace("38.2", "382") + "55,19,ethanol,40.1\n95,13,ethanol,62.2\n")
    assert lab.warned("row 4, column 'yield': 382 is suspect")
    assert plan.reasons["why"][0].startswith("checks")
    with pytest.warns(almab.Notice):
        best = plan.study.recommend()
    assert best.params["temp"] > 80 and best.params["solvent"] == "ethanol" and best.mean < 80


def test_percentages_are_read_as_shown_and_written_alike(lab):
    text = "share;yield\n20%;21,5%\n50%;63,0 %\n80%;38,2%\n"
    for space, shares in (
        ({"share": almab.Real(10, 90)}, [20, 50, 80]),
        ({"share": almab.Real(0.1, 0.9)}, [0.2, 0.5, 0.8]),
    ):
        plan = lab.plan(text, space)
        assert (values(plan), plan.study.to_frame()["share"][:3].tolist()) == ([21.5, 63, 38.2], shares)
        assert plan.path.read_text().startswith(text) and plan.path.read_text().endswith("%;\n")
        assert lab.plan(plan.path, space).study.to_frame()["share"][3] == pytest.approx(plan.runs["share"][0])
    with pytest.raises(ValueError, match="could be 0.45% or 45%"):
        lab.plan(f"{text}30%;0,45\n", space)


def test_a_column_that_looks_like_a_setting_is_not_ignored_silently(lab):
    first, *lines = lab.results.split()
    rows = [f"{n},{line},{200 + 100 * (n % 2)},note {n}" for n, line in enumerate(lines, 1)]
    plan = lab.plan("\n".join([f"run,{first},stirring,notes", *rows]))
    assert lab.warnings == ["results.csv: columns not used: 'stirring'."]
    assert "results.csv: columns not used: 'run', 'notes'." in plan.account
    assert almab.read_table(plan.path)["run"].tolist() == list(range(1, 10))


def test_a_number_that_became_a_date_is_queried(lab):
    with pytest.raises(ValueError, match=r"\(B10\): the spreadsheet holds a date"):
        lab.plan({"runs": [lab.header, *lab.runs, [60, datetime.date(2024, 5, 1), "water", 3]]})


@pytest.mark.filterwarnings("ignore::almab.Notice")
@pytest.mark.parametrize("seed", range(12))
def test_no_row_of_a_random_table_vanishes(lab, seed):
    random = np.random.default_rng(seed)
    words = ["<0.1", "n.d.", "trace", "failed", "", "-", "#N/A", "max", "water", "1", "2.5", "30", "0"]
    rows = [[str(random.choice(words)) for _ in range(3)] + [str(n * n + 1)] for n in range(random.integers(2, 9))]
    path = lab.file("t.csv", "\n".join(map(",".join, [list("abcd"), *rows])))
    table = almab.read_table(path)
    pd.testing.assert_series_equal(table["d"], pd.Series([int(row[-1]) for row in rows], name="d"))


def test_zeros_at_the_end_of_a_text_file_may_be_from_formulas(lab):
    assert values(lab.plan(f"{lab.results}70,7,water,0\n80,8,water,0.0\n"))[8:] == [0, 0]
    assert lab.warned("rows 10 to 11: 0 counts as a result")


def test_a_respelt_option_and_a_stray_decimal_comma_are_in_the_account(lab):
    plan = lab.plan(f'{lab.results}70,7,Water,"31,5"\n')
    assert plan.study.to_frame().loc[8, ["solvent", "value"]].tolist() == ["water", 31.5]
    assert "'Water' is read as the option 'water'." in plan.account
    assert any("both points and commas" in line for line in plan.account)


@pytest.mark.parametrize(("response", "message"), [(None, "name of a column"), ("temp", "is also a factor")])
def test_a_response_that_cannot_be_one(lab, response, message):
    with pytest.raises(ValueError, match=message):
        lab.plan(response=response)
