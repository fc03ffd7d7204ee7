"""What is proposed for a table of results alone."""

import numpy as np
import pytest

import almab
from almab._workbench.sheets.files.book import Book
from almab._workbench.sheets.runs.campaign import Campaign, Options
from almab._workbench.sheets.setup.column import run_number_column
from almab._workbench.sheets.setup.proposal import propose
from almab._workbench.sheets.tables.read_report import ReadReport
from almab._workbench.sheets.tables.table import SheetTable

SCREEN = """Entry,Date,Temp (°C),Time [h],Pd (mol%),Solvent,Pressure (bar),Operator,Yield (%),Notes
11,2026-03-02,40,19,0.5,THF,5,AB,12.9,
12,2026-03-02,95,21,3,DMF,5,AB,35.3,went dark
13,2026-03-03,20,1,0.5,thf,5,CD,<5,
14,2026-03-03,100,23,5,toluene,5,CD,failed,seal leaked
15,2026-03-04,55,4,2,THF,5,AB,,
"""


def book(text):
    return Book("results.csv", text.encode())


def proposed(text, *responses):
    return propose(SheetTable(book(text)), dict.fromkeys(responses))


def space(text, *responses):
    return proposed(text, *responses).design(ReadReport()).factors.space


def table(**columns):
    rows = zip(*columns.values(), strict=True)
    return "\n".join(",".join(map(str, row)) for row in [columns, *rows])


def next_settings(text):
    report = ReadReport()
    campaign = Campaign(proposed(text).design(report), book(text), Options(count=2), report)
    campaign.build()
    return campaign.ask()


def test_ranges_steps_options_units_and_the_response_come_from_the_columns():
    design = proposed(SCREEN).design(ReadReport())
    assert design.factors.space == {
        "Temp": almab.Real(20, 100, step=5),
        "Time": almab.Real(1, 23, step=1),
        "Pd": almab.Real(0.5, 5, step=0.5),
        "Solvent": almab.Choice(["THF", "DMF", "toluene"]),
    }
    assert design.factors.units == {"Temp": "°C", "Time": "h", "Pd": "mol%", "Solvent": "", "Yield": "%"}
    assert design.responses == {"Yield": almab.Response("maximize")}
    assert len(next_settings(SCREEN)) == 2


def test_every_column_that_is_left_out_is_named_with_its_reason():
    proposal = proposed(SCREEN)
    assert proposal.left_out == {
        "Entry": "run numbers",
        "Date": "dates",
        "Operator": "record-keeping",
        "Notes": "notes",
        "Pressure (bar)": "always 5",
    }
    report = ReadReport()
    proposal.design(report)
    assert all(header in " ".join(report.cautions) for header in proposal.left_out)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (table(a=["AB-07", "AB-08", "AB-09", "AB-10"], x=[3, 1, 2, 2], y=[1, 2, 3, 5]), "a"),
        (table(x=[3, 1, 2, 2], **{"Run No.": [4, 9, 2, 7]}, y=[1, 2, 3, 5]), "Run No."),
        (table(time=[1, 2, 3, 4], x=[3, 1, 2, 2], y=[1, 2, 3, 5]), None),
        (table(x=[1, 2, 3, 4], y=[1, 2, 3, 5]), None),
        (table(reaction=["Heck"] * 3 + ["Suzuki"] * 3, x=range(6), y=range(6)), None),
    ],
)
def test_run_numbers_are_told_from_settings(text, expected):
    assert run_number_column(SheetTable(book(text))) == expected


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([40, 80, 40, 80], almab.Real(40, 80, step=5)),  # not only the corners of a factorial design
        ([1, 4, 2, 3], almab.Integer(1, 4)),
        ([0.001, 0.01, 0.1, 1], almab.Real(0.001, 1, log=True)),
        ([32, 256, 64, 128], almab.Levels([32, 64, 128, 256], log=True)),
        ([0.123456, 0.98712, 0.5, 0.7], almab.Real(0.123, 0.988)),
        (["50 °C", "70 °C", "55 °C", "90°C"], almab.Real(50, 90, step=5)),
        (["007", "012", "007", "012"], almab.Choice(["007", "012"])),
        (["Co", "CO", "Co", "Ni"], almab.Choice(["Co", "CO", "Ni"])),
        ([200, 210, 220, 205, 215, 2100, 200, 210], almab.Integer(200, 220)),
    ],
)
def test_a_factor_covers_its_column(values, expected):
    assert space(table(x=values, gloss=np.arange(len(values)) * 1.5)) == {"x": expected}


def test_a_recipe_keeps_its_sum_and_an_empty_part_is_nothing():
    text = table(
        **{"oil (%)": [20, 35, 50, 10, 25], "water (%)": [70, 65, 30, 60, 70], "wax (%)": [10, "", 20, 30, 5]},
        temp=[20, 30, 40, 25, 35],
        gloss=[1.5, 2.5, 2.1, 0.7, 3],
    )
    for setting in next_settings(text):
        assert setting["oil"] + setting["water"] + setting["wax"] == pytest.approx(100)


def test_replicates_side_by_side_are_one_response_and_numbered_factors_are_not():
    readings = {"gloss 1": [10, 20, 30, 41], "gloss 2": [11, 19, 31, 40], "gloss 3": [10, 21, 29, ""]}
    proposal = proposed(table(x1=[1, 5, 2, 9], x2=[8, 1, 7, 2], **readings, mean=[10.3, 20, 30, 40.5]))
    assert [row["factor"] for row in proposal.factors] == ["x1", "x2"]
    assert [row["response"] for row in proposal.responses] == ["gloss"]


def test_of_two_plausible_responses_one_is_chosen_and_neither_is_a_factor():
    text = table(temp=[20, 30, 45], impurity=[0.1, 0.4, 0.2], **{"yield": [50, 61, 72], "yield sd": [1, 2, 1]})
    assert proposed(text).responses == [{"response": "yield", "goal": "maximize", "unit": ""}]
    assert proposed(text, "impurity").responses == [{"response": "impurity", "goal": "minimize", "unit": ""}]
    assert list(space(text)) == list(space(text, "impurity")) == ["temp"]


def test_a_column_that_is_empty_until_the_run_is_made_is_no_factor():
    text = table(x=[3, 1, 7, 4], mass=[1.2, 3.1, 2.2, ""], gloss=[5, 6, 7, ""])
    assert list(space(text)) == ["x"]


def test_what_follows_the_result_is_an_observation_unless_it_has_the_name_of_a_setting():
    columns = {"x": [3, 1, 7, 4], "yield": [5, 6, 7, 8], "colour": ["red", "pale"] * 2, "solvent": ["a", "b"] * 2}
    assert list(space(table(**columns))) == ["x", "solvent"]


def test_the_measurement_that_the_result_is_calculated_from_is_no_factor():
    sheet = SheetTable(book(table(temp=[20, 50, 30], mass=[10, 25, 20], gloss=[20, 50, 40])))
    sheet.grid.formulas = {(row, 3): f"B{row}*2" for row in sheet.rows}
    assert [row["factor"] for row in propose(sheet).factors] == ["temp"]


def test_a_plan_without_results_keeps_all_its_factors():
    text = table(a=[1, 1, 2, 2, 1, 2], b=[5, 9, 5, 9, 9, 5], gloss=[""] * 6)
    assert list(space(text)) == ["a", "b"]


def test_a_setting_that_is_given_for_one_option_applies_only_there():
    text = table(additive=["none", "salt", "acid", "none", "salt"], amount=["", 1, 2, "", 4], gloss=range(5))
    assert space(text)["amount"].when == "additive != 'none'"


@pytest.mark.parametrize(("text", "cause"), [("a,b\nx,y\nz,w", "could be the result"), ("a\n1\n2", "be a factor")])
def test_a_table_that_cannot_be_a_study_says_why(text, cause):
    with pytest.raises(ValueError, match=cause):
        space(text)


@pytest.mark.parametrize("seed", range(5))
def test_whatever_is_proposed_can_read_its_own_table(seed):
    random = np.random.default_rng(seed)
    scales = 10.0 ** random.integers(-4, 5, 3)
    columns = {
        f"{name} (g)": [f"{value:.{random.integers(2, 7)}g}" for value in scale * random.normal(1, 1, 12)]
        for name, scale in zip(["a b", "if", "温度"], scales, strict=True)
    }
    text = table(**columns, kind=random.choice(["x y", "(-)-z", "3"], 12), result=random.normal(size=12))
    assert list(space(text)) == ["a b", "if", "温度", "kind"]
    assert len(next_settings(text)) == 2
