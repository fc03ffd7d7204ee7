"""Workbooks are read as they are shown, and come back whole."""

import io
import re
import shutil
import zipfile
from pathlib import Path

import openpyxl
import pytest
from openpyxl.chart import LineChart, Reference
from openpyxl.styles import Border, Font, PatternFill, Side
from openpyxl.worksheet.datavalidation import DataValidation
from openpyxl.worksheet.table import Table

import almab

SHEET = "xl/worksheets/sheet1.xml"


def parts(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewritten(path, change):
    """`change` takes a part's name and text."""
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, content in parts(path).items():
            archive.writestr(name, change(name, content.decode()))
    path.write_bytes(data.getvalue())
    return path


def with_values(path, values):
    """As a spreadsheet saves formulas: each with its value."""
    values = iter(values)
    return rewritten(
        path,
        lambda name, text: (
            re.sub(r"<v ?/>|<v></v>", lambda _: f"<v>{next(values)}</v>", text) if name == SHEET else text
        ),
    )


def prefixed(name, text):
    return re.sub(r"<(/?)(?=[a-z])", r"<\1x:", text).replace('xmlns="', 'xmlns:x="') if name == SHEET else text


def strict(name, text):
    text = text.replace(
        "schemas.openxmlformats.org/spreadsheetml/2006/main", "purl.oclc.org/ooxml/spreadsheetml/main"
    )
    return text.replace(
        "schemas.openxmlformats.org/officeDocument/2006/rel", "purl.oclc.org/ooxml/officeDocument/rel"
    )


def values(plan):
    return plan.study.to_frame()["value"].dropna().tolist()


def weighed(lab, formula="=E{0}/200", spare=0):
    """Yields are formulas on a mass, shown as percentages."""
    rows = [[*run[:3], formula.format(row), 2 * run[3]] for row, run in enumerate(lab.runs, 2)]
    rows += [[None, None, None, formula.format(row)] for row in range(10, 10 + spare)]
    book = lab.workbook({"runs": [[*lab.header, "mass"], *rows], "notes": [["Batch 7"], ["=1+1"]]})
    for cell in book["runs"]["D"][1:]:
        cell.number_format = "0.0%"
    return book


def test_the_workbook_comes_back_whole_with_formulas_filled_down(lab):
    book = weighed(lab)
    sheet, chart = book["runs"], LineChart()
    chart.add_data(Reference(sheet, 4, 2, 4, 9))
    sheet.add_chart(chart, "H2")
    sheet.add_table(Table(displayName="Runs", ref="A1:E9"))
    sheet.add_data_validation(DataValidation("list", '"water,ethanol"', sqref="C2:C9"))
    sheet.column_dimensions["C"].width, sheet["A9"].fill = 31, PatternFill("solid", fgColor="FFFF00")
    source = with_values(lab.file("runs.xlsx", book), [each / 100 for each in lab.yields])
    before = source.read_bytes()
    plan = lab.plan(source, count=2)
    assert (values(plan), lab.warnings, source.read_bytes()) == (lab.yields, [], before)
    old, new = parts(source), parts(plan.path)
    assert {name for name in old if old[name] != new[name]} == {
        SHEET,
        "xl/tables/table1.xml",
        "xl/charts/chart1.xml",
    }
    assert 'fullCalcOnLoad="1"' in str(new["xl/workbook.xml"])
    sheet = openpyxl.load_workbook(plan.path)["runs"]
    assert [cell.value for cell in sheet[11]] == [*plan.runs.iloc[1], "=E11/200", None]
    assert (sheet["D11"].number_format, sheet["A11"].fill.fill_type, sheet.column_dimensions["C"].width) == (
        "0.0%",
        None,
        31,
    )
    assert (sheet.tables["Runs"].ref, str(sheet.data_validations.dataValidation[0].sqref)) == ("A1:E11", "C2:C11")
    assert lab.plan(plan.path).study.to_frame()["state"].tolist() == ["done"] * 8 + ["pending"] * 3


@pytest.mark.parametrize(("formula", "shown"), [("=E{0}/200", 0), ("=1-E{0}", 1), ("=E{0}/B{0}", 0)])
@pytest.mark.parametrize("output", ["next.xlsx", "next.csv"])
def test_a_formula_on_an_empty_cell_is_no_result(lab, formula, shown, output):
    book = weighed(lab, formula, spare=30)
    for column, value in enumerate([70, 7, "water"], 1):
        book["runs"].cell(10, column, value)
    source = with_values(lab.file("runs.xlsx", book), [each / 100 for each in lab.yields] + [shown] * 30)
    plan = lab.plan(source, output=lab.folder / output)
    assert plan.reasons["row"].tolist() == [11]
    assert values(plan) == values(lab.plan(plan.path)) == lab.yields


@pytest.mark.parametrize("form", ["no value", "zeros", "prefixed"])
def test_a_formula_that_was_never_calculated_is_named(lab, form):
    path = lab.file("runs.xlsx", weighed(lab))
    path = (
        with_values(path, [0] * 8)
        if form == "zeros"
        else rewritten(path, prefixed)
        if form == "prefixed"
        else path
    )
    with pytest.raises(ValueError, match=r"(?s)8 things.*\(D9\): a formula has no value"):
        lab.plan(path)


@pytest.mark.parametrize("change", [prefixed, strict])
def test_other_spellings_of_xlsx_go_round(lab, change):
    plan = lab.plan(
        rewritten(with_values(lab.file("runs.xlsx", weighed(lab)), [y / 100 for y in lab.yields]), change)
    )
    again = lab.plan(plan.path)
    assert values(plan) == values(again) == lab.yields
    assert again.study.pending()[0].params == plan.runs.iloc[0].to_dict()


def test_a_ruled_and_numbered_template_gets_its_runs_at_the_top(lab):
    book = lab.workbook({"runs": [["run", *lab.header], *([f"R{n}"] for n in range(1, 200))]})
    for row in book["runs"]["A2:E200"]:
        for cell in row:
            cell.border = Border(bottom=Side("thin"))
    plan = lab.plan(book, count=2)
    sheet = openpyxl.load_workbook(plan.path)["runs"]
    assert [cell.value for cell in sheet[2]] == ["R1", *plan.runs.iloc[0], None]
    assert (sheet["B2"].border.bottom.style, sheet.max_row) == ("thin", 200)


def test_a_table_grows_if_it_is_empty_and_if_it_is_above_totals(lab):
    for rows, before, after in (
        ([], "A1:D2", "A1:D4"),
        ([*lab.runs, ["Total", None, None, 298.1]], "A1:D9", "A1:D12"),
    ):
        book = lab.workbook({"runs": [lab.header, *rows]})
        book["runs"].add_table(Table(displayName="Runs", ref=before))
        assert openpyxl.load_workbook(lab.plan(book, count=3).path)["runs"].tables["Runs"].ref == after


def test_new_runs_overwrite_nothing(lab):
    rows = [[*lab.header, "notes"], *lab.runs, [None] * 4 + ["pump changed"], [None] * 3 + ["=AVERAGE(D2:D9)"]]
    plan = lab.plan(with_values(lab.file("runs.xlsx", {"runs": rows}), [37.26]))
    assert (values(plan), plan.reasons["row"].tolist()) == (lab.yields, [12])
    assert lab.warned("below the totals")


def test_merged_settings_fill_down_and_merged_results_are_queried(lab):
    book = lab.workbook({"runs": [lab.header, *lab.runs]})
    book["runs"].merge_cells("A5:A6")
    book["runs"].row_dimensions[3].hidden, book["runs"]["D4"].font = True, Font(strike=True)
    assert lab.plan(book).study.to_frame()["temp"][:8].tolist() == [run[0] for run in lab.runs]
    assert lab.warned("row 3: hidden") and lab.warned("row 4: crossed out")
    book["runs"].merge_cells("D5:D6")
    with pytest.raises(ValueError, match=r"\(D6\): one result is merged"):
        lab.plan(book)


def test_overwriting_a_shared_formula_leaves_the_others_theirs(lab):
    book = lab.workbook({"runs": [["x", "y", "yield"], [1, 2, 5], *([None, f"=A{row}*2"] for row in (3, 4, 5))]})
    path = with_values(lab.file("runs.xlsx", book), [0, 0, 0])
    shared = {"<f>A3*2</f>": '<f t="shared" si="0" ref="B3:B5">A3*2</f>', "<f>A4*2</f>": '<f t="shared" si="0"/>'}
    rewritten(path, lambda _, text: re.sub(r"<f>A[34]\*2</f>", lambda found: shared[found[0]], text))
    plan = lab.plan(path, {"x": almab.Real(0, 9), "y": almab.Real(0, 9)})
    assert [c.value for c in openpyxl.load_workbook(plan.path)["runs"]["B"][2:]] == [
        plan.runs["y"][0],
        "=A4*2",
        "=A5*2",
    ]


@pytest.mark.parametrize("kind", ["ods", "xls"])
def test_ods_and_xls_are_read_with_their_percentages_errors_and_hidden_rows(lab, kind):
    """LibreOffice saved these from one workbook."""
    path = Path(shutil.copy(Path(__file__).with_name(f"saved.{kind}"), lab.folder))
    with pytest.raises(ValueError, match=r"\(D10\): the formula gives #DIV/0!"):
        lab.plan(path, sheet="broken")
    plan = lab.plan(path, sheet="runs")
    assert lab.warned("row 3: hidden") and lab.warned("comes back as xlsx")
    assert values(plan) == values(lab.plan(plan.path, sheet="runs")) == lab.yields
    assert plan.study.to_frame()["temp"][4] == 100  # merged
    assert openpyxl.load_workbook(plan.path).sheetnames == ["runs", "broken"]


def test_a_text_file_becomes_a_workbook_of_numbers(lab):
    plan = lab.plan(lab.results.replace(",", ";").replace(".", ","), output=lab.folder / "next.xlsx")
    assert [cell.value for cell in openpyxl.load_workbook(plan.path).active[2]] == [50, 4, "water", 21.5]


def test_a_stray_cell_far_away_does_not_fill_the_memory(lab):
    book = lab.workbook({"runs": [lab.header, *lab.runs]})
    book["runs"]["XFD1048576"] = "x"
    with pytest.raises(ValueError, match="reaches to XFD1048576"):
        lab.plan(book)


@pytest.mark.parametrize(
    ("formula", "shown"), [("='HPLC 1'!A{0}", "0"), ("=VLOOKUP(A{0},'HPLC 1'!A:B,2,0)", None)]
)
def test_results_from_another_sheet_are_awaited(lab, formula, shown):
    rows = [[*run[:3], formula.format(row)] for row, run in enumerate([*lab.runs, [70, 7, "water"]], 2)]
    path = lab.file(
        "runs.xlsx", {"runs": [lab.header, *rows], "HPLC 1": [[each] for each in ["area", *lab.yields]]}
    )
    with_values(path, [*lab.yields, shown or "#N/A"])
    plan = lab.plan(rewritten(path, lambda _, text: text if shown else text.replace('r="D10"', 'r="D10" t="e"')))
    assert lab.plan(plan.path).study.to_frame()["state"].tolist() == ["done"] * 8 + ["pending"] * 3


def test_a_cost_known_beforehand_does_not_finish_a_run(lab):
    rows = [[*run, f"=B{row}*3"] for row, run in enumerate([*lab.runs, [70, 7, "water", None]], 2)]
    path = with_values(
        lab.file("runs.xlsx", {"runs": [[*lab.header, "cost"], *rows]}), [3 * row[1] for row in rows]
    )
    goal = {"yield": "maximize", "cost": almab.Response(at_most=50)}
    trials = lab.plan(lab.plan(path, goal=goal).path, goal=goal).study.to_frame()
    assert trials["state"].tolist() == ["done"] * 8 + ["pending"] * 3


def test_another_sheet_of_results_is_not_passed_over_silently(lab):
    book = lab.workbook({"May": [lab.header, *lab.runs[:4]], "June": [lab.header, *lab.runs[4:]]})
    assert values(lab.plan(book, sheet="June")) == lab.yields[4:]
    assert lab.warned("'May' has the same columns")
    book["May"].sheet_state, book.active = "hidden", 1
    assert values(lab.plan(book)) == lab.yields[4:]
    assert lab.warned("'May' has the same columns")


def test_an_error_bar_beside_a_percentage_must_show_its_scale(lab):
    book = lab.workbook({"runs": [["x", "yield", "sd"], [1, 0.215, 0.005]]})
    book["runs"]["B2"].number_format = "0%"
    with pytest.raises(ValueError, match="could be 0.005% or 0.5%"):
        lab.plan(book, {"x": almab.Real(0, 9)})
    book["runs"]["C2"].number_format = "0.0%"
    assert lab.plan(book, {"x": almab.Real(0, 9)}).study.to_frame().loc[0, ["value", "value sd"]].tolist() == [
        21.5,
        0.5,
    ]
