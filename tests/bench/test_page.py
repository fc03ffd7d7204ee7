"""The page, worked through its widgets. `in_browser.py` does so in a browser."""

import base64
import html
import io
import re
import shutil
from pathlib import Path

import openpyxl
import pytest

import almab

FACTORS = b"factor,low,high\nx,0,10\n"


def upload(page, **files):
    page._uploaded({"new": [{"name": name.replace("_", "."), "content": data} for name, data in files.items()]})


def box(page, row, column):
    return next(box for place, box in page.entry.boxes.items() if place[2:] == (row, column))


def downloaded(page):
    links = re.findall(r'download="(.*?)" href="[^,]*,(.*?)"', page.texts["downloads"].value)
    return {name: base64.b64decode(data) for name, data in links}


def test_a_round_on_a_workbook_that_is_never_changed(tmp_path):
    path = almab.write_template(tmp_path / "mine.xlsx", example=True)
    before, page = path.read_bytes(), almab.bench(path, count=2)
    box(page, 18, 6).value, box(page, 19, 6).value, box(page, 19, 2).value = "80,5", "=1+1", "199"
    assert "=1+1&#x27; is not a number" in page.entry.widget.children[-1].value
    assert openpyxl.load_workbook(io.BytesIO(downloaded(page)["mine-2.xlsx"]))["results"]["F19"].data_type == "s"
    page.next.click()
    assert "First mend" in page.texts["status"].value
    box(page, 19, 6).value = "<60"
    page.next.click()
    sheet = openpyxl.load_workbook(io.BytesIO(downloaded(page)["mine-2.xlsx"]))["results"]
    assert [sheet[at].value for at in ("F18", "F19", "B19", "A21")] == [80.5, "<60", 199, 20]
    assert sheet["H21"].value in html.unescape(page.texts["runs"].value)
    assert "<img" in page.texts["picture"].value
    page.undo.click()
    assert page.texts["runs"].value == "" and not page.entry.boxes
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


def test_files_may_come_one_at_a_time_and_settings_settle_doubts():
    page = almab.bench()
    upload(page, r_csv=b"x;gloss\n1;20%\n2;n.d.\n3;\n")
    assert "upload the factors" in page.texts["problems"].value
    upload(page, f_csv=FACTORS)
    assert "has no column" in page.texts["problems"].value
    page.settings["response"].value, page.settings["meanings"].value = "gloss", "n.d. = <0.1"
    box(page, 4, 2).value = "35,5"
    assert downloaded(page) == {"r-2.csv": b"x;gloss\n1;20%\n2;n.d.\n3;35,5%\n"}
    assert page.desk.campaign.study.to_frame()["value"].tolist() == [20, 0.1, 35.5]


def test_an_ods_file_is_typed_into_and_comes_back_as_xlsx(tmp_path):
    factors = tmp_path / "factors.csv"
    factors.write_text("factor,low,high,options\ntemp,40,120\ntime,1,24\nsolvent,,,water|ethanol\n")
    results = shutil.copy(Path(__file__).parents[1] / "sheets/saved.ods", tmp_path)
    page = almab.bench(factors, results, response="yield", sheet="broken")
    box(page, 10, 4).value = "31"
    assert "without formats or formulas" in page.texts["account"].value
    assert openpyxl.load_workbook(io.BytesIO(downloaded(page)["saved-2.xlsx"]))["broken"]["D10"].value == 0.31


@pytest.mark.parametrize("data", [b"", b"PK\x03\x04broken", b"\x89PNG\0\0", b"<b>x</b>,<script>\n1,2\n"])
def test_a_useless_upload_is_explained_and_can_be_undone(data):
    page = almab.bench()
    upload(page, f_csv=FACTORS, r_csv=b"x,result\n1,\n")
    box(page, 2, 2).value = "5"
    upload(page, other_csv=data)
    assert "other.csv" in page.texts["problems"].value
    assert not any("<script>" in text.value for text in page.texts.values())
    page.undo.click()
    assert page.desk.ready and downloaded(page) == {"r-2.csv": b"x,result\n1,5\n"}
