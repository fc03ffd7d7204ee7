"""Files as people save them, and the round trip at the bench."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

import almab
from almab import Choice, Real

CLEAN = "temp °C,solvent,result\n180.5,éthanol,1250.25\n200,water,\n-3,water,0.125\n"
EXPECTED = pd.DataFrame(
    {"temp °C": [180.5, 200, -3], "solvent": ["éthanol", "water", "water"], "result": [1250.25, np.nan, 0.125]}
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN.encode(),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": EUROPEAN.encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "declared": f"sep=;\n{EUROPEAN}".encode(),
    "title": f"Runs of March,,\n\n{CLEAN}".encode(),
    "title with a comma": f"Runs, March\n{EUROPEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "thousands": EUROPEAN.replace("1250", "1.250").replace("-3", "−3").encode(),
    "row of dashes": CLEAN.replace("result\n", "result\n-,,---\n").encode(),
    "units row": CLEAN.replace("result\n", "result\n°C,,kg\n").encode(),
    "full-width": CLEAN.replace("180.5", "１８０．５").encode(),
    "NA": CLEAN.replace("water,\n", "water,NA\n").encode(),
    "code fence": f"```csv\n{CLEAN}```\n".encode(),
    "padded with zeros": CLEAN.replace("water", "water\0\0").encode(),
    "trailing delimiter": CLEAN.replace("\n", ",\n").encode(),
}
SPACE = {"temp": Real(0, 1), "solvent": Choice(["water", "=1+1"])}


def saved(folder, text, name="results.csv"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def workbook(folder, *sheets):
    book = openpyxl.Workbook()
    for page, rows in zip([book.active, book.create_sheet("other")], sheets, strict=False):
        for row in rows:
            page.append(row)
    book.save(folder / "results.xlsx")
    return folder / "results.xlsx"


@pytest.mark.filterwarnings("ignore:.*second header line")
@pytest.mark.parametrize("form", SAVED)
def test_every_form_reads_as_the_clean_file(tmp_path, form):
    pd.testing.assert_frame_equal(almab.read_table(saved(tmp_path, SAVED[form])), EXPECTED)


def test_a_workbook_reads_as_the_clean_file(tmp_path):
    rows = [
        ["Title"],
        [],
        [None, *EXPECTED],
        [None, "180,5", "éthanol", 1250.25],
        [None, 200, " water"],
        [None, -3, "water", 0.125],
    ]
    pd.testing.assert_frame_equal(almab.read_table(workbook(tmp_path, rows)), EXPECTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('a,b\n1,"1,234"\n', "row 2, column 'b': '1,234' could be 1234 or 1.234"),
        ("a;b\n\n1;1.234\n", "row 3, column 'b'"),
        ("a,b\n1,2\n1,2,5\n3,4\n", "row 3, column 3: more cells"),
        ("a,a\n1,2\n", "column 2: the header 'a' appears twice"),
        ("1,2,3\n3,4,5\n", "row 1: found numbers"),
        ("a,b\n1,물엿\n".encode("cp949"), "row 2, column 2: the code page"),
        ('a,b\n1,"x\n2,y\n3,z\n', "row 2: a quotation mark"),
        ("\n\n", "is empty"),
        (b"PK\x03\x04broken", "not a readable xlsx"),
    ],
)
def test_an_ambiguous_file_is_refused_by_row_and_column(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        almab.read_table(saved(tmp_path, text))


def test_options_settle_ambiguity(tmp_path):
    path = saved(tmp_path, "a;b\nвода;1.234\n".encode("cp1251"))
    assert almab.read_table(path, decimal=",", encoding="cp1251").iloc[0].tolist() == ["вода", 1234]
    path = workbook(tmp_path, [["a"], ["=1+1"]], [["b"], [2]])
    with pytest.raises(ValueError, match="Name one as the sheet"):
        almab.read_table(path)
    with pytest.raises(ValueError, match=r"row 2, column 'a' \(A2\): a formula has no value"):
        almab.read_table(path, sheet="Sheet")
    assert almab.read_table(path, sheet="other")["b"].tolist() == [2]


@pytest.mark.parametrize("seed", range(20))
def test_random_numbers_survive_either_convention(tmp_path, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(6, rng.integers(1, 4))) * 10.0 ** rng.integers(-8, 8)).add_prefix("c")
    delimiter, decimal = [(",", "."), (";", ","), ("\t", ","), (",", ",")][seed % 4]
    frame.to_csv(tmp_path / "f.csv", sep=delimiter, decimal=decimal, index=False)
    pd.testing.assert_frame_equal(almab.read_table(tmp_path / "f.csv"), frame)


def test_the_round_trip_keeps_the_users_format_and_continues(tmp_path):
    factors = saved(
        tmp_path, "Factor;Type;Low;High;Options\ntemp;real;0;1;\nsolvent;choice;;;water | éthanol\n", "factors.csv"
    )
    text = "Log\nNote; TEMP (°C) ;Solvent;Result\nfirst;1,02;Water;5,5\n;0,2;éthanol;failed\n;0,4;water;\n".encode(
        "cp1252"
    )
    first = almab.next_runs(factors, saved(tmp_path, text), count=3)
    trials = first.study.to_frame()
    assert trials["temp"][0] == 1.02
    assert trials["state"].tolist() == ["done", "failed", *["pending"] * 4]
    assert (tmp_path / "results.csv").read_bytes() == text
    lines = first.path.read_text("cp1252").splitlines()
    assert lines[2] == "first;1,02;Water;5,5"
    assert lines[5:] == [f";{str(temp).replace('.', ',')};{solvent};" for temp, solvent in first.runs.to_numpy()]

    first.path.write_text("\n".join(line + "7,5" * line.endswith(";") for line in lines), "cp1252")
    second = almab.next_runs(factors, first.path, count=2)
    assert second.path.name == "results-3.csv"
    assert second.study.to_frame()["value"].dropna().tolist() == [5.5, 7.5, 7.5, 7.5, 7.5]
    assert len(second.runs.merge(first.runs)) < len(second.runs)  # A model that sees noise may repeat a run.


def test_a_header_alone_starts_a_study_and_no_file_is_overwritten(tmp_path):
    results = saved(tmp_path, "temp,solvent,result\n")
    assert len(almab.next_runs(SPACE, results).runs.drop_duplicates()) == 4
    with pytest.raises(ValueError, match="exists already"):
        almab.next_runs(SPACE, results, results)


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_text_never_becomes_a_formula_and_still_reads_back(tmp_path, ending):
    results = saved(tmp_path, "temp,solvent,result,@note\n0.5,=1+1,-2,+SUM(A1)\n")
    path = almab.next_runs(SPACE, results, tmp_path / f"next.{ending}").path
    if ending == "csv":
        cells = [cell for row in csv.reader(path.read_text().splitlines()) for cell in row]
        assert [cell for cell in cells if cell.startswith(tuple("=+-@"))] == ["-2"]
    else:
        assert {cell.data_type for row in openpyxl.load_workbook(path).active for cell in row} == {"s", "n"}
    assert almab.read_table(path).iloc[0].to_dict() == {
        "temp": 0.5,
        "solvent": "=1+1",
        "result": -2,
        "@note": "+SUM(A1)",
    }


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("0.5,water,8l.3", "row 2, column 'result': '8l.3' is not a number"),
        (",water,1", "row 2, column 'temp': the cell is empty"),
        ("0.5,oil,1", "row 2, column 'solvent': 'solvent' must be one of"),
        ("50,water,1", "row 2, column 'temp': 'temp' is 50, far outside"),
    ],
)
def test_a_bad_row_is_named_and_nothing_is_written(tmp_path, row, message):
    with pytest.raises(ValueError, match=message):
        almab.next_runs(SPACE, saved(tmp_path, f"temp,solvent,result\n{row}\n"))
    assert len(list(tmp_path.iterdir())) == 1


LANGUAGES = {
    "Russian": ("температура время растворитель выход вода этанол", "cp1251 koi8_r cp866"),
    "Chinese": ("温度 时间 溶剂 产率 水 乙醇", "gbk"),
    "traditional Chinese": ("溫度 時間 溶劑 產率 水 乙醇", "big5"),
    "Japanese": ("温度 時間 溶媒 収率 水 エタノール", "cp932 euc_jp"),
    "Korean": ("온도 시간 용매 수율 물 에탄올", "cp949"),
    "German": ("Wärme Größe Lösung Maß Öl Äther", "cp1252"),
}
CODE_PAGES = [(words.split(), page) for words, pages in LANGUAGES.values() for page in pages.split()]


@pytest.mark.parametrize(("words", "page"), CODE_PAGES, ids=[page for _, page in CODE_PAGES])
def test_a_code_page_is_detected_and_kept(tmp_path, words, page):
    a, b, solvent, result, water, ethanol = words
    text = f"{a};{b};{solvent};{result}\r\n1;2;{water};3\r\n4;5;{ethanol};6\r\n"
    path = saved(tmp_path, text.encode(page))
    table = almab.read_table(path)
    assert [*table, *table[solvent]] == words
    space = {a: Real(0, 9), b: Real(0, 9), solvent: Choice([water, ethanol])}
    assert almab.next_runs(space, path, response=result, count=1).path.read_bytes().startswith(text.encode(page))


@pytest.mark.parametrize(("words", "page"), CODE_PAGES, ids=[page for _, page in CODE_PAGES])
def test_one_short_word_is_settled_by_the_factors(tmp_path, words, page):
    path = saved(tmp_path, f"x,solvent,result\n1,{words[4]},3\n".encode(page))
    plan = almab.next_runs({"x": Real(0, 9), "solvent": Choice(words[4:])}, path, count=1)
    assert plan.study.to_frame()["solvent"][0] == words[4]


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_declared_separator_and_the_line_ends_are_kept(tmp_path, newline):
    text = newline.join(["sep=;", "temp;solvent;result", "0,5;water;2", ""]).encode()
    written = almab.next_runs(SPACE, saved(tmp_path, text), count=1).path.read_bytes()
    assert written.startswith(text) and written.count(newline.encode()) == 4


def test_a_sheet_of_notes_is_passed_over_aloud(tmp_path):
    with pytest.warns(almab.Notice, match="'Sheet' has no numbers"):
        table = almab.read_table(workbook(tmp_path, [["Read me"], ["Runs of March"]], [["a", "b"], [1, 2]]))
    assert table.to_dict("list") == {"a": [1], "b": [2]}
