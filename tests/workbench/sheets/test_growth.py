"""New runs take their place in a workbook, and every range in it stays valid and keeps its meaning."""

import io
import itertools
import re
import shutil
import subprocess
import zipfile
from xml.etree import ElementTree

import openpyxl
import pytest
from openpyxl.chart import LineChart, Reference
from openpyxl.comments import Comment
from openpyxl.formatting.rule import FormulaRule
from openpyxl.utils import rows_from_range
from openpyxl.workbook.defined_name import DefinedName
from openpyxl.worksheet.datavalidation import DataValidation
from openpyxl.worksheet.formula import ArrayFormula
from openpyxl.worksheet.pagebreak import Break
from openpyxl.worksheet.table import Table

from almab._workbench.sheets.files.worksheet import Area
from almab._workbench.sheets.files.xlsx.ranges import Growth, changed_formula

SHEET = "xl/worksheets/sheet1.xml"
STOCK = [["reagent", "MW"], ["KOH", 56], ["CsF", 152]]
EXTENSIONS = (
    '<extLst xmlns:x14="http://schemas.microsoft.com/office/spreadsheetml/2009/9/main" '
    'xmlns:xm="http://schemas.microsoft.com/office/excel/2006/main">'
    '<ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"><x14:dataValidations count="1">'
    '<x14:dataValidation type="list"><x14:formula1><xm:f>other!$A$1:$A$9</xm:f></x14:formula1>'
    "<xm:sqref>B2:B9</xm:sqref></x14:dataValidation></x14:dataValidations></ext>"
    '<ext uri="{05C60535-1F16-4fd2-B633-F4F36F0B64E0}"><x14:sparklineGroups><x14:sparklineGroup><x14:sparklines>'
    "<x14:sparkline><xm:f>'my runs'!A9:B9</xm:f><xm:sqref>E9</xm:sqref></x14:sparkline>"
    "<x14:sparkline><xm:f>'my runs'!D2:D9</xm:f><xm:sqref>B10</xm:sqref></x14:sparkline>"
    "</x14:sparklines></x14:sparklineGroup></x14:sparklineGroups></ext></extLst></worksheet>"
)
PIVOT_LINK = (
    '<Relationship Id="rId99" Target="pivotCache/cache.xml" '
    'Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/pivotCacheDefinition"/>'
)
PIVOT_CACHE = (
    '<pivotCacheDefinition><cacheSource><worksheetSource ref="A1:D9" sheet="my runs"/></cacheSource>'
    "</pivotCacheDefinition>"
)


def parts(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def save_parts(path, contents):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, content in contents.items():
            archive.writestr(name, content)
    path.write_bytes(data.getvalue())
    return path


def put(sheet, rows, top, left=1):
    for row, values in enumerate(rows, top):
        for column, value in enumerate(values, left):
            sheet.cell(row, column, value)


def add_table(sheet, name, ref, totals=False):
    table = Table(displayName=name, ref=ref, totalsRowCount=1 if totals else None)
    sheet.add_table(table)
    if totals:
        table._initialise_columns()
        for column, (header,) in zip(table.tableColumns, zip(*[sheet[ref][0]], strict=True), strict=True):
            column.name = header.value
        table.autoFilter.ref = re.sub(r"\d+$", lambda row: str(int(row[0]) - 1), ref)


def cells_of(ref):
    return {cell for row in rows_from_range(ref) for cell in row}


def check_format(path):
    """The rules of ECMA-376 and its extensions that a changed range could break, read without our own code."""
    contents = parts(path)
    root = ElementTree.fromstring(contents[SHEET])
    numbers = [int(row.get("r")) for row in root.iterfind("{*}sheetData/{*}row")]
    assert numbers == sorted(set(numbers))
    for row in root.iterfind("{*}sheetData/{*}row"):
        places = [openpyxl.utils.cell.coordinate_to_tuple(cell.get("r")) for cell in row]
        assert places == sorted(set(places)) and {number for number, _ in places} <= {int(row.get("r"))}
    for sparkline in root.iterfind(".//{*}sparkline"):
        assert len(cells_of(sparkline.findtext("{*}sqref"))) == 1
    for cell in root.iterfind(".//{*}c"):
        for formula in cell.iterfind("{*}f[@ref]"):
            assert formula.get("ref").split(":")[0] == cell.get("r")

    sheet = openpyxl.load_workbook(path).worksheets[0]
    for table in sheet.tables.values():
        rows = list(rows_from_range(table.ref))
        assert [sheet[cell].value for cell in rows[0]] == [column.name for column in table.tableColumns]
        assert list(rows_from_range(table.autoFilter.ref)) == rows[: len(rows) - (table.totalsRowCount or 0)]
    tables = [table.ref for table in sheet.tables.values()]
    lists = [
        ref
        for node in root.iterfind(".//{*}dataValidation")
        for ref in (node.get("sqref") or node.findtext("{*}sqref")).split()
    ]
    for exclusive in ([*tables, *map(str, sheet.merged_cells.ranges)], lists):
        assert not any(cells_of(a) & cells_of(b) for a, b in itertools.combinations(exclusive, 2))
    in_tables = set().union(*map(cells_of, tables))
    for cell in itertools.chain(*sheet.iter_rows()):
        assert "#This Row" not in str(cell.value) or cell.coordinate in in_tables


def crowded(lab):
    """A table with totals in row 10, and every kind of range over it and below it."""
    rows = [[*run, "=Runs[[#This Row],[temp]]*2"] for run in lab.runs]
    book = lab.workbook({"my runs": [[*lab.header, "double"], *rows], "other": []})
    sheet, other = book.worksheets
    put(sheet, [["Total", None, None, "=SUBTOTAL(109,Runs[yield])", "=SUM(E2:E9)"]], 10)
    add_table(sheet, "Runs", "A1:E10", totals=True)
    put(sheet, [*STOCK, [], ["Signed"], ["=B13+B14"]], 12)
    add_table(sheet, "Stock", "A12:B14")
    sheet.merge_cells("A16:C16")
    sheet["D12"] = ArrayFormula("D12:D13", "=B13:B14*2")
    sheet["B13"].comment = Comment("dry", "")
    sheet["A14"].hyperlink = "#'my runs'!B14"
    sheet["A14"].hyperlink.location, sheet["A14"].hyperlink.target = "'my runs'!B14", None
    sheet.row_breaks.append(Break(id=11))
    sheet.conditional_formatting.add("D2:D9", FormulaRule(formula=["D2=MAX($D$2:$D$9)"]))
    sheet.add_data_validation(DataValidation("list", "$A$13:$A$14", sqref="C2:C9"))
    sheet.print_area, sheet.print_title_rows = "A1:E10", "1:1"
    chart = LineChart()
    chart.add_data(Reference(sheet, 4, 1, 4, 9), titles_from_data=True)
    sheet.add_chart(chart, "G12")
    names = {"Yields": "$D$2:$D$9", "Times": "$B$2:$B$9", "LastFew": "$D$7:$D$9", "Weight": "$B$13"}
    for name, ref in names.items():
        book.defined_names[name] = DefinedName(name, attr_text=f"'my runs'!{ref}")
    formulas = ["='my runs'!D10", "=Weight+'my runs'!B14", "=SUMPRODUCT(Times,'my runs'!D2:D9)", "=MAX(Yields)"]
    put(other, [[each] for each in [*formulas, "=SUM('my runs'!A2:A9)", '="B13 "&B13']], 1)
    other["B13"] = "own"
    return book


def test_every_range_follows_rows_that_are_inserted_above_the_totals(lab):
    path = lab.file("runs.xlsx", crowded(lab))
    contents = parts(path) | {"xl/pivotCache/cache.xml": PIVOT_CACHE}
    contents[SHEET] = contents[SHEET].replace("</worksheet>", EXTENSIONS)
    links = "xl/_rels/workbook.xml.rels"
    contents[links] = contents[links].replace("</Relationships>", f"{PIVOT_LINK}</Relationships>")
    plan = lab.plan(save_parts(path, contents), count=3)

    assert plan.reasons["row"].tolist() == [10, 11, 12]
    with pytest.warns(UserWarning, match="extension is not supported"):
        check_format(plan.path)
        book = openpyxl.load_workbook(plan.path)
    sheet, other = book.worksheets
    assert [cell.value for cell in sheet[12]][:5] == [*plan.runs.iloc[2], None, "=Runs[[#This Row],[temp]]*2"]
    assert dict(sheet.tables.items()) == {"Runs": "A1:E13", "Stock": "A15:B17"}
    assert (sheet["E13"].value, sheet["A20"].value) == ("=SUM(E2:E12)", "=B16+B17")
    assert (sheet["D15"].value.ref, sheet["D15"].value.text) == ("D15:D16", "=B16:B17*2")
    assert (str(sheet.merged_cells), sheet["B16"].comment.text) == ("A19:C19", "dry")
    assert (sheet["A17"].hyperlink.location, sheet.row_breaks.brk[0].id) == ("'my runs'!B17", 14)
    ((area, (rule,)),) = sheet.conditional_formatting._cf_rules.items()
    assert (str(area.sqref), rule.formula) == ("D2:D12", ["D2=MAX($D$2:$D$12)"])
    (choices,) = sheet.data_validations.dataValidation
    assert (str(choices.sqref), choices.formula1) == ("C2:C12", "$A$16:$A$17")
    assert (sheet.print_area, sheet.print_title_rows) == ("'my runs'!$A$1:$E$13", "$1:$1")
    assert {name: each.value.split("!")[1] for name, each in book.defined_names.items()} == {
        "Yields": "$D$2:$D$12",
        "Times": "$B$2:$B$9",  # a formula pairs it with a fixed range
        "LastFew": "$D$7:$D$9",
        "Weight": "$B$16",
    }
    assert [other[cell].value for cell in ("A1", "A5", "A6")] == [
        "='my runs'!D13",
        "=SUM('my runs'!A2:A9)",
        '="B13 "&B13',
    ]
    (chart,) = sheet._charts
    assert (chart.series[0].val.numRef.f, chart.anchor._from.row) == ("'my runs'!$D$2:$D$12", 14)

    new = parts(plan.path)
    assert 'ref="A1:D12"' in new["xl/pivotCache/cache.xml"]
    assert re.findall(r"<xm:\w+>([^<]*)", new[SHEET]) == [
        *("other!$A$1:$A$9", "B2:B12"),
        *("'my runs'!A9:B9", "E9"),
        *("'my runs'!D2:D12", "B13"),
    ]
    assert re.search(r":Row>15<", next(text for name, text in new.items() if name.endswith(".vml")))
    assert lab.plan(plan.path).study.to_frame()["state"].tolist() == ["done"] * 8 + ["pending"] * 4


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_libreoffice_calculates_the_same_values_and_the_new_rows(lab):
    source = lab.file("runs.xlsx", crowded(lab))
    first = lab.plan(source, count=2)
    second = lab.plan(first.path, count=3)
    profile = f"-env:UserInstallation={(lab.folder / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", lab.folder / "out"]
    subprocess.run([*command, source, second.path], check=True, capture_output=True, timeout=600)
    before, after = (
        openpyxl.load_workbook(lab.folder / "out" / path.name, data_only=True) for path in (source, second.path)
    )

    assert list(after["other"].values) == list(before["other"].values)
    assert [cell.value for cell in after["other"]["A"][:2]] == [pytest.approx(sum(lab.yields)), 56 + 152]
    old_rows, new_rows = list(before["my runs"].values), list(after["my runs"].values)
    assert (new_rows[:9], new_rows[15:]) == (old_rows[:9], old_rows[10:])
    temperatures = [*(run[0] for run in lab.runs), *first.runs["temp"], *second.runs["temp"]]
    doubles = [2 * each for each in temperatures]
    assert [row[4] for row in new_rows[1:15]] == pytest.approx([*doubles, sum(doubles)])
    saved_again = lab.plan(lab.folder / "out" / second.path.name)
    assert saved_again.study.to_frame()["temp"][:13].tolist() == temperatures


def test_only_the_table_of_results_grows(lab):
    book = lab.workbook({"runs": [lab.header, *lab.runs]})
    sheet = book.active
    put(sheet, [["solvent", "yield"], ["THF", 1], ["DMF", "=G7*2"], ["DCM", "=G8*2"]], 6, left=6)
    put(sheet, STOCK, 11, left=6)
    for name, ref in {"Runs": "A1:D9", "Solvents": "F6:G9", "Stock": "F11:G13"}.items():
        add_table(sheet, name, ref)
    sheet.add_data_validation(DataValidation("list", '"a,b"', sqref="F7:F9"))
    plan = lab.plan(book, count=4)
    assert (lab.warnings[1:], plan.reasons["row"].tolist()) == ([], [10, 11, 12, 13])
    check_format(plan.path)
    sheet = openpyxl.load_workbook(plan.path).active
    assert dict(sheet.tables.items()) == {"Runs": "A1:D13", "Solvents": "F6:G9", "Stock": "F11:G13"}
    assert (sheet["G10"].value, str(sheet.data_validations.dataValidation[0].sqref)) == (None, "F7:F9")


def test_a_new_column_beyond_a_side_table_does_not_draw_it_in(lab):
    book = lab.workbook({"runs": [lab.header, *lab.runs]})
    put(book.active, [["reagent", "MW"], ["KOH", "=A8*2"], ["CsF", "=A9*2"]], 7, left=6)
    add_table(book.active, "Runs", "A1:D9")
    add_table(book.active, "Stock", "F7:G9")
    factors = "factor,low,high,options,earlier\ntemp,40,120\ntime,1,24\nsolvent,,,water|ethanol\nrpm,1,9,,3\n"
    path = lab.plan(lab.plan(book, factors).path, factors).path
    check_format(path)
    sheet = openpyxl.load_workbook(path).active
    assert dict(sheet.tables.items()) == {"Runs": "A1:D11", "Stock": "F7:G9"}
    assert (sheet["H1"].value, sheet["G10"].value, sheet["G11"].value) == ("rpm", None, None)


def test_rules_in_a_table_beside_the_factors_are_read(lab):
    book = lab.workbook({"factors": [line.split(",") for line in lab.factors.splitlines()]})
    put(book.active, [["forbidden"], ["solvent = 'ethanol'"]], 1, left=7)
    add_table(book.active, "Factors", "A1:E4")
    add_table(book.active, "Rules", "G1:G2")
    assert set(lab.plan(factors=lab.file("factors.xlsx", book), count=3).runs["solvent"]) == {"water"}


def test_without_totals_the_print_area_and_filter_grow_and_a_list_stops_at_the_next(lab):
    book = lab.workbook({"runs": [lab.header, *lab.runs]})
    sheet = book.active
    sheet.print_area, sheet.auto_filter.ref = "A1:D10", "A1:D9"
    sheet.add_data_validation(DataValidation("list", '"water,ethanol"', sqref="C2:C9"))
    sheet.add_data_validation(DataValidation("list", '"water"', sqref="C12:C20"))
    plan = lab.plan(book, count=4)
    check_format(plan.path)
    sheet = openpyxl.load_workbook(plan.path).active
    assert (sheet.print_area, sheet.auto_filter.ref) == ("'runs'!$A$1:$D$13", "A1:D13")
    assert [str(each.sqref) for each in sheet.data_validations.dataValidation] == ["C2:C11", "C12:C20"]
    assert re.search(r"_FilterDatabase[^>]*>'runs'!\$A\$1:\$D\$13<", parts(plan.path)["xl/workbook.xml"])


@pytest.mark.parametrize("form", ["declared", "plain", "titled", "text"])
@pytest.mark.parametrize("count", [1, 4])
def test_a_table_below_is_no_part_of_the_results_and_stays_apart(lab, form, count):
    rows = [lab.header, *lab.runs, [], [], *([["Stock"]] if form == "titled" else []), *STOCK]
    source = lab.workbook({"runs": rows})
    if form == "declared":
        add_table(source.active, "Runs", "A1:D9")
        add_table(source.active, "Stock", "A12:B14")
    if form == "text":
        source = "\n".join(",".join(map(str, row)) for row in rows)
    first = lab.plan(source, count=count)
    second = lab.plan(first.path, count=count)
    assert [*first.reasons["row"], *second.reasons["row"]] == list(range(10, 10 + 2 * count))
    assert second.study.to_frame()["state"].tolist() == ["done"] * 8 + ["pending"] * 2 * count
    if form == "text":
        assert second.path.read_text().endswith("\n\nreagent,MW\nKOH,56\nCsF,152\n")
    else:
        check_format(second.path)
        last = list(openpyxl.load_workbook(second.path).active.values)[-3:]
        assert [list(row[:2]) for row in last] == STOCK


def test_runs_that_were_typed_below_a_table_still_count_and_get_no_formula_of_the_table(lab):
    rows = [[*run, "=Runs[[#This Row],[temp]]*2"] for run in lab.runs[:6]]
    book = lab.workbook({"runs": [[*lab.header, "double"], *rows, [], *lab.runs[6:]]})
    add_table(book.active, "Runs", "A1:E7")
    plan = lab.plan(book)
    assert plan.study.to_frame()["value"].dropna().tolist() == lab.yields
    check_format(plan.path)


def test_a_table_uses_its_spare_rows_before_any_are_inserted(lab):
    book = lab.workbook({"runs": [lab.header, *lab.runs, [], [], ["Sum of all", None, None, 298.1]]})
    add_table(book.active, "Runs", "A1:D12", totals=True)
    plan = lab.plan(book, count=3)
    check_format(plan.path)
    assert plan.reasons["row"].tolist() == [10, 11, 12]
    assert openpyxl.load_workbook(plan.path).active.tables["Runs"].ref == "A1:D13"


def test_a_typed_mean_that_is_moved_down_does_not_become_a_run(lab):
    rows = [["run", "x", "yield"], ["a", 1, 10], ["b", 2, 30], ["c", 6, 20], ["Mean", 3, 20]]
    book = lab.workbook({"runs": rows})
    add_table(book.active, "Runs", "A1:C4")
    factors = "factor,low,high\nx,7,9\n"
    again = lab.plan(lab.plan(book, factors).path, factors)
    assert again.study.to_frame()["value"].dropna().tolist() == [10, 30, 20]


def test_a_shared_formula_is_moved_cell_by_cell(lab):
    rows = [[*run, f"=D{row}/$D$10"] for row, run in enumerate(lab.runs, 2)]
    book = lab.workbook({"runs": [[*lab.header, "share"], *rows, ["Total", None, None, "=SUM(D2:D9)"]]})
    add_table(book.active, "Runs", "A1:E9")
    contents = parts(path := lab.file("runs.xlsx", book))
    shared = re.sub(r"<f>D[3-9]/\$D\$10</f>", '<f t="shared" si="0"/>', contents[SHEET])
    contents[SHEET] = shared.replace("<f>D2/", '<f t="shared" si="0" ref="E2:E9">D2/')
    sheet = openpyxl.load_workbook(lab.plan(save_parts(path, contents), count=2).path).active
    assert [cell.value for cell in sheet["E"][1:11]] == [f"=D{row}/$D$12" for row in range(2, 12)]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("A9+A10+$B$11:C12", "A9+A12+$B$13:C14"),
        ("SUM(A2:A20)+SUM(10:11)+SUM(A:A)+SUM(C2:C1048576)", "SUM(A2:A22)+SUM(12:13)+SUM(A:A)+SUM(C2:C1048576)"),
        ("'Jo''s runs'!A10+'jo''s RUNS'!A10", "'Jo''s runs'!A12+'jo''s RUNS'!A12"),
        ("other!A10:B11+'A10 x'!A10+[1]other!A10+AB10!A10", None),
        ('LOG10(2)&"A10"&"say ""A10"""&1E10&Tab10[[#This Row],[CO20 level]]&rate.A10', None),
    ],
)
def test_only_references_to_the_sheet_are_moved(formula, expected):
    growth = Growth(Area(2, 1, 9, 4), new_bottom=11, inserted=range(10, 12))
    assert changed_formula(formula, "Jo's runs", True, growth.moved) == (expected or formula)
