"""Blocks and earlier campaigns in sheets."""

import datetime

import openpyxl
import pytest

import almab

HEADER = ["factor", "low", "high", "step", "role", "fixed", "learn from"]
RESPONSES = [["response", "goal", "unit"], ["yield", "maximize", "%"]]
EARLIER = [
    ["temp", "yield (g)"],
    *([temp, 9 - abs(temp - 90) / 10] for temp in range(40, 130, 10)),
    [45, "failed"],
]
EARLIER_CSV = "\n".join(",".join(map(str, row)) for row in EARLIER)


def test_a_block_s_dates_are_read_also_where_merged_and_new_runs_get_the_fixed_one(lab):
    rows = [["temp", "day", "yield"]]
    for day, shift in ((2, -10), (3, 10)):
        for temp in range(40, 130, 20):
            date = datetime.date(2026, 3, day) if temp == 40 or day == 2 else None
            rows.append([temp, date, 60 - (temp - 90) ** 2 / 100 + shift])
    factors = [HEADER, ["temp", 40, 120], ["day", None, None, None, "block", "Wednesday"]]
    book = lab.workbook({"factors": factors, "results": rows})
    book["results"].merge_cells("B7:B11")
    path = lab.file("study.xlsx", book)

    plan = lab.plan(path, path)
    assert lab.warnings == []
    shifts = plan.study.groups().set_index("group")["effect"].to_dict()
    assert shifts == pytest.approx({"2026-03-02": -10, "2026-03-03": 10}, abs=1)
    assert openpyxl.load_workbook(plan.path)["results"]["B12"].value == "Wednesday"


def test_a_block_gets_its_column_and_a_result_without_a_label_is_queried(lab):
    plan = lab.plan("temp,yield\n50,20\n", {"temp": almab.Real(40, 120), "plate": almab.Block()})
    assert plan.path.read_text().splitlines()[0] == "temp,yield,plate"
    assert lab.warned("row 2: A result came without a label for the block 'plate'")


@pytest.mark.parametrize("source", ["last year", "last year.csv"])
def test_an_earlier_campaign_is_a_sheet_or_a_file_and_holds_no_trials(lab, source):
    sheets = {"factors": [HEADER, ["temp", 40, 120, 10, None, None, source], ["time", 1, 2, 1]]}
    sheets |= {"responses": RESPONSES, "results": [["temp", "time", "yield"]]}
    if source.endswith(".csv"):
        lab.file(source, EARLIER_CSV)
    else:
        sheets[source] = EARLIER
    path = lab.file("study.xlsx", sheets)

    plan = lab.plan(path, path)
    assert plan.runs["temp"].tolist() == [90]
    assert plan.study.to_frame()["state"].tolist() == ["pending"]
    assert plan.study.groups()["group"].tolist() == [source]
    assert plan.reasons["why"][0].startswith("guided by the earlier campaigns")
    assert lab.warned("no column 'time'")


@pytest.mark.parametrize(
    ("earlier", "message"),
    [
        ("temp,yield\n50,1\n60,2\n7O,3\n", r"old.csv.*row 4"),
        ("temp,conversion\n50,1\n60,2\n", r"old.csv needs a column.*'yield'"),
        ("temp,yield\n50,1\n60,1\n", r"old.csv.*all the same"),
    ],
)
def test_a_fault_in_an_earlier_campaign_is_placed(lab, earlier, message):
    lab.file("old.csv", earlier)
    with pytest.raises(ValueError, match=message):
        lab.plan("temp,yield\n", "factor,low,high,learn from\ntemp,40,120,old.csv\n")


def test_an_earlier_campaign_holds_no_trials_in_the_next_round_either(lab):
    earlier = [["temp", "yield"], *EARLIER[1:]]
    factors = [HEADER, ["temp", 40, 120, 5, None, None, "last year"]]
    path = lab.file("study.xlsx", {"factors": factors, "results": [["temp", "yield"]], "last year": earlier})
    second_round = lab.plan(lab.plan(path, path).path, path)
    assert second_round.study.to_frame()["state"].tolist() == ["pending", "pending"]
