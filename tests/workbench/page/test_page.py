"""The page's requests without a browser: what becomes of uploads, and that no edit is lost."""

import io
import itertools
import queue
import re
import shutil
import sqlite3
import threading
import uuid
from contextlib import closing
from pathlib import Path

import openpyxl
import pytest
from openpyxl.styles import PatternFill

import almab
from almab._workbench.page import actions, history
from almab._workbench.page.importing import ImportOptions

STORED = Path(__file__).parents[2] / "stored" / "version1_page"
SOLVENTS = [("water", "H2O"), ("ethanol", "C2H6O"), ("toluene", "C7H8")]
FACTORS = b"factor,low,high\nx,0,10\n"
RESULTS = b"run,x,result\nA-08,1,5\nA-09,4,\nA-10,9,\n"


class User:
    """One page, with the requests that a browser would send."""

    def __init__(self, folder, files=None, **options):
        self.actions = actions.Actions(folder, files or {}, ImportOptions(**options), count=2, seed=0)
        self.tab = uuid.uuid4().hex
        self.study = self.actions.start()["study"]

    def upload(self, **files):
        names = [name.replace("_", ".") for name in files]
        reading = {"decimal": "", "encoding": "", "sheet": self.actions._options.sheet}
        self.study = self.actions.upload(names, list(files.values()), reading, self.study)["study"]
        return self.show()

    def show(self):
        self.view = self.actions.show(self.study)
        return self.view

    def type(self, row, column, text, sheet="results", key=None, version=1):
        cells = [[sheet, row, column, text]]
        key = key or uuid.uuid4().hex
        return self.actions.edit(self.study, key, version, self.tab, cells, self.view["revision"])

    def suggest(self, key=None):
        self.actions.suggest(self.study, 2, key or uuid.uuid4().hex)

    def workbook(self):
        return openpyxl.load_workbook(io.BytesIO(self.actions.download(self.study)["file"]))

    def column(self, letter, sheet="results"):
        return [cell.value for cell in self.workbook()[sheet][letter][1:]]

    def choose(self, header, role, goal=None):
        self.actions.choose_role(self.study, header, role, goal, None)
        return self.show()

    def setup(self, sheet, *headers):
        """These columns of the filled rows of a sheet of the setup, as they are downloaded."""
        names, *rows = self.workbook()[sheet].values
        return [tuple(row[names.index(header)] for header in headers) for row in rows if any(row)]

    def roles(self):
        return {column["header"]: column["use"] for column in self.show()["grids"]["results"]["columns"]}

    def another_tab(self):
        other = User(self.actions._folder)
        other.study = self.study
        other.show()
        return other


@pytest.fixture
def user(tmp_path):
    return User(tmp_path / "work")


@pytest.fixture
def at_work(user):
    user.upload(factors_csv=FACTORS, runs_csv=RESULTS)
    return user


def saved(workbook):
    data = io.BytesIO()
    workbook.save(data)
    return data.getvalue()


def test_showing_the_page_writes_nothing_and_the_given_file_never_changes(tmp_path):
    path = almab.write_template(tmp_path / "mine.xlsx", example=True)
    before = path.read_bytes()
    page = almab.bench(path, folder=tmp_path / "work")
    assert str(tmp_path) not in str([page._repr_mimebundle_(), page.get_state()])
    user = User(tmp_path / "work", {path.name: before})
    user.show()
    user.actions.status(user.study)
    user.actions.advise(user.study)
    assert list(tmp_path.iterdir()) == [path]
    assert user.type(18, 6, "80,5")["saved"]
    assert user.another_tab().workbook()["results"]["F18"].value == 80.5
    assert path.read_bytes() == before


def test_the_empty_template_can_be_filled_in_on_the_page(user, tmp_path):
    view = user.upload(empty_xlsx=almab.write_template(tmp_path / "empty.xlsx").read_bytes())
    assert not view["confirmed"] and view["assumptions"] == []
    for column, text in [(1, "x"), (3, "0"), (4, "9")]:
        user.type(2, column, text, sheet="factors")
    user.type(2, 1, "gloss", sheet="responses")
    user.type(2, 2, "minimize", sheet="responses")
    user.actions.confirm(user.study)
    user.suggest()
    assert [cell.value for cell in user.workbook()["results"][1]] == ["x", "gloss", "why chosen"]
    assert len(user.column("A")) == 2


def test_the_folder_holds_a_workbook_that_opens_without_the_page(at_work):
    at_work.type(3, 3, "7")
    copy = Path(at_work.show()["folder"], "latest copy.xlsx").expanduser()
    assert openpyxl.load_workbook(copy)["results"]["C3"].value == 7


def test_the_users_own_sheets_are_kept_and_the_download_suits_next_runs(user, tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.title = "Responses"  # as a form names its table
    for row in [("temp", "yield"), (20, 5), (45, 9), (80, 7)]:
        workbook.active.append(row)
    workbook.active["B3"].fill = PatternFill("solid", fgColor="FFFF00")
    workbook.create_sheet("rules")["A1"] = "Wear goggles"
    assert user.upload(mine_xlsx=saved(workbook))["problems"] == []
    user.type(2, 2, "temp < 60", sheet="rules 2")
    result = user.workbook()
    assert result["Responses"]["B3"].fill.fgColor.rgb == "00FFFF00"
    assert result["rules"]["A1"].value == "Wear goggles"
    path = tmp_path / "download.xlsx"
    path.write_bytes(user.actions.download(user.study)["file"])
    assert almab.next_runs(path, path, count=2).runs["temp"].min() >= 60


@pytest.mark.parametrize("order", [("f_csv", "r_csv"), ("r_csv", "f_csv")])
def test_factors_and_results_may_come_one_at_a_time(user, order):
    files = {"f_csv": FACTORS, "r_csv": b"x;yield\n1;20%\n2;n.d.\n3;\n4;25%\n"}
    for name in order:
        view = user.upload(**{name: files[name]})
    assert view["grids"]["factors"]["rows"][0][:4] == ["x", "", "0", "10"]
    assert "'n.d.' could mean" in view["problems"][0]["text"]
    user.actions.set_reading(user.study, "", "n.d. = <0.1")
    user.type(4, 2, "35,5")
    assert user.show()["problems"] == []
    assert user.column("B") == [0.2, "n.d.", 0.355, 0.25]


def test_a_text_file_comes_back_in_its_own_form(user):
    user.upload(r_csv="lot name;x;gloss\r\n1,1;1;2,5\r\n1,10;2;\r\nbrûlé;3;1\r\n".encode("cp1252"))
    user.type(3, 3, "3.5")
    reply = user.actions.download(user.study, as_csv=True)
    assert reply["name"] == "r-2.csv"
    assert reply["file"].decode("cp1252") == "lot name;x;gloss\r\n1,1;1;2,5\r\n1,10;2;3,5\r\nbrûlé;3;1\r\n"


def test_an_ods_file_is_typed_into_and_comes_back_as_xlsx(tmp_path):
    factors = b"factor,low,high,options\ntemp,40,120\ntime,1,24\nsolvent,,,water|ethanol\n"
    results = (Path(__file__).parents[2] / "workbench/sheets/saved.ods").read_bytes()
    user = User(tmp_path, {"factors.csv": factors, "saved.ods": results}, response="yield", sheet="broken")
    assert "without formats or formulas" in " ".join(user.show()["cautions"])
    user.type(10, 4, "31", sheet="broken")
    assert user.workbook()["broken"]["D10"].value == 0.31


def test_the_arguments_of_bench_end_up_in_the_workbook(tmp_path):
    files = {"f.csv": FACTORS, "r.csv": b"x,cost,haze\n1,3,5\n2,4,6\n"}
    user = User(tmp_path, files, response="haze", goal="minimize", forbidden="x > 8")
    assert user.show()["confirmed"]
    assert (user.column("A", "responses"), user.column("B", "responses")) == (["haze"], ["minimize"])
    assert user.column("B", "rules") == ["x > 8"]


def test_a_column_that_was_left_out_can_be_used_and_a_missing_one_added(user):
    view = user.upload(r_csv=b"x,yield,cost\n1,5,2\n4,6,3\n9,7,9\n")
    assert view["grids"]["results"]["columns"][2]["use"] == "measured" and len(user.column("A", "responses")) == 1
    user.choose("cost", "measured", "minimize")
    user.type(4, 1, "haze", sheet="responses")
    user.type(4, 5, "3", sheet="responses")
    assert user.show()["missing"] == ["haze"]
    user.actions.add_column(user.study, "haze")
    assert user.show()["problems"] == []
    assert user.column("B", "responses") == ["maximize", "minimize", None]


def test_a_column_that_is_recorded_or_ignored_raises_no_caution(user):
    user.upload(r_csv=b"x,speed,yield,cost\n1,70,5,2\n4,20,6,3\n9,40,7,9\n")
    assert user.roles() == {"x": "set", "speed": "set", "yield": "measured", "cost": "measured"}
    assert user.view["cautions"] == []
    assert user.choose("speed", "ignored")["cautions"] == []
    assert user.actions.advise(user.study)["cautions"] == []


def test_a_column_that_the_users_factors_omit_raises_a_caution_until_it_is_given_a_role(user):
    view = user.upload(factors_csv=FACTORS, r_csv=b"x,speed,load,result\n1,70,3,5\n4,20,8,6\n9,40,4,7\n")
    assert "'speed', 'load'" in view["cautions"][0]
    [caution] = user.choose("speed", "ignored")["cautions"]
    assert "'load'" in caution and "'speed'" not in caution
    assert user.choose("load", "measured")["cautions"] == []


def test_a_column_that_the_factors_lack_keeps_its_place_when_another_is_taken_up(at_work):
    def places():
        return {column["header"]: column["number"] for column in at_work.show()["grids"]["factors"]["columns"]}

    before = places()
    at_work.type(1, before["unit"], "unit", sheet="factors")
    assert places() == before


@pytest.mark.parametrize("data", [b"", b"PK\x03\x04broken", b"\x89PNG\0\0", b"just a line\n"])
def test_a_useless_upload_is_explained_and_leaves_the_work_as_it_was(at_work, data):
    at_work.type(3, 3, "7")
    with pytest.raises(ValueError, match=r"other\.csv"):
        at_work.upload(other_csv=data)
    assert at_work.column("C") == [5, 7, None]


def test_an_upload_of_the_same_file_never_replaces_the_work_on_it(at_work):
    at_work.type(3, 3, "7")
    first = at_work.study
    at_work.upload(runs_csv=RESULTS)
    assert at_work.column("C") == [5, None, None]
    assert first in [study["id"] for study in at_work.actions.start()["saved"]]
    at_work.study = first
    assert at_work.another_tab().column("C") == [5, 7, None]


def test_keystrokes_in_one_cell_are_one_step_and_a_late_repeat_changes_nothing(at_work):
    for version, text in [(1, "7"), (2, "7."), (3, "7.5"), (2, "7.")]:
        at_work.type(3, 3, text, key="visit", version=version)
    assert at_work.column("C") == [5, 7.5, None]
    at_work.actions.undo(at_work.study)
    assert at_work.column("C") == [5, None, None]
    at_work.actions.redo(at_work.study)
    assert at_work.column("C") == [5, 7.5, None]


def test_a_repeated_request_adds_one_batch_which_is_numbered_like_the_users_runs(at_work):
    at_work.suggest("click")
    at_work.suggest("click")
    assert at_work.column("A") == ["A-08", "A-09", "A-10", "A-11", "A-12"]
    assert "run A-09 to A-12: still running." in at_work.show()["notes"]


@pytest.fixture
def meanwhile(monkeypatch):
    """Have something happen while runs are being chosen."""
    choose = actions.with_next_runs

    def arrange(event):
        def choose_slowly(*arguments):
            monkeypatch.setattr(actions, "with_next_runs", choose)
            event()
            return choose(*arguments)

        monkeypatch.setattr(actions, "with_next_runs", choose_slowly)

    return arrange


def test_what_is_typed_while_runs_are_chosen_is_kept_even_if_they_are_undone(at_work, meanwhile):
    at_work.type(3, 3, "7", key="visit", version=1)
    meanwhile(lambda: at_work.type(3, 3, "7.5", key="visit", version=2))
    at_work.suggest()
    assert at_work.column("C") == [5, 7.5, None, None, None]
    at_work.actions.undo(at_work.study)
    assert at_work.column("C") == [5, 7.5, None]


def test_new_runs_never_take_a_row_that_was_typed_into_meanwhile(at_work, meanwhile):
    meanwhile(lambda: at_work.type(5, 2, "2.5"))
    with pytest.raises(ValueError, match="changed while"):
        at_work.suggest()
    assert at_work.column("B") == [1, 4, 9, 2.5]


def test_two_tabs_that_suggest_at_once_get_one_batch(at_work, meanwhile):
    meanwhile(at_work.another_tab().suggest)
    with pytest.raises(ValueError, match="in the meantime"):
        at_work.suggest()
    assert len(at_work.column("B")) == 5


def test_typing_over_what_another_tab_has_just_typed_is_pointed_out(at_work):
    other = at_work.another_tab()
    assert not other.type(3, 3, "7")["clash"]
    assert not at_work.type(4, 3, "9")["clash"]
    assert "replaced '7'" in at_work.type(3, 3, "8")["clash"]
    at_work.actions.undo(at_work.study)
    assert other.column("C") == [5, 7, 9]


@pytest.mark.parametrize(("limit", "cause"), [("max_page_count = 1", "full"), ("query_only = ON", "readonly")])
def test_edits_wait_for_a_full_or_read_only_disk(at_work, monkeypatch, limit, cause):
    connect = sqlite3.connect

    def limited(*arguments, **options):
        database = connect(*arguments, **options)
        database.execute(f"PRAGMA {limit}")
        return database

    note = "long enough to need a new page " * 500
    with monkeypatch.context() as patch:
        patch.setattr(history.sqlite3, "connect", limited)
        reply = at_work.type(3, 1, note.strip())
        assert not reply["saved"] and cause in reply["failure"]
        assert at_work.column("A")[1] == note.strip()
    assert at_work.actions.status(at_work.study)["saved"]
    assert at_work.another_tab().column("A")[1] == note.strip()


def test_a_folder_that_was_deleted_is_written_again_whole(at_work):
    at_work.type(3, 3, "7")
    shutil.rmtree(Path(at_work.view["folder"]).expanduser())
    at_work.type(4, 3, "9")
    assert at_work.another_tab().column("C") == [5, 7, 9]


def test_a_history_that_cannot_be_read_says_so(at_work):
    Path(at_work.view["folder"], history.FILE_NAME).expanduser().write_bytes(b"damaged" * 100)
    with pytest.raises(ValueError, match="cannot be read"):
        at_work.another_tab()


def test_a_pass_or_fail_column_is_proposed_and_takes_pass_and_fail(user):
    user.upload(r_csv=b"x,yield,stable\n1,5,pass\n3,6,pass\n8,9,fail\n9,10,fail\n5,7,\n")
    assert user.column("B", "responses") == ["maximize", "must pass"]
    user.type(6, 3, "pass")
    advice = user.actions.advise(user.study)
    assert advice["measured"]["values"] == ["5", "7", "pass"]
    assert advice["recommended"]["values"][-1].endswith("likely to pass")


def test_replicates_side_by_side_are_all_results(user):
    view = user.upload(r_csv=b"run,x,yield 1,yield 2\n1,1,5,6\n2,4,9,8\n3,9,2,\n")
    assert [column["role"] for column in view["grids"]["results"]["columns"]] == [
        "label",
        "setting",
        "result",
        "result",
    ]
    measured = user.actions.advise(user.study)["measured"]
    assert (measured["name"], measured["values"]) == ("run 2", ["4", "9 / 8"])


def test_every_round_is_read_and_can_be_edited_when_each_has_a_sheet(user):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for title, rows in {"one": [(1, 10, 5), (2, 90, 9), (3, 30, 4)], "two": [(4, 40, 6), (5, 50, 7)]}.items():
        sheet = workbook.create_sheet(title)
        for row in [("Entry", "temp", "yield"), *rows]:
            sheet.append(row)
    view = user.upload(rounds_xlsx=saved(workbook))
    assert (view["resultSheets"], view["grids"]["results"]["sheet"]) == (["one", "two"], "two")
    assert user.actions.advise(user.study)["measured"]["name"] == "one, Entry 2"
    user.type(3, 3, "n.d.", sheet="one")
    assert user.show()["problems"][0]["text"].startswith("one, Entry 2, yield:")
    user.type(3, 3, "8", sheet="one")
    user.suggest()
    assert (user.column("C", "one"), user.column("A", "two")) == ([5, 8, 4], [4, 5, 6, 7])


@pytest.mark.parametrize("other_merges", [[], ["A7:A8"]])
def test_what_is_typed_into_merged_cells_is_kept_and_the_other_runs_keep_their_value(user, other_merges):
    workbook = openpyxl.Workbook()
    sheet = workbook.active
    sheet.title = "results"
    runs = [(1, 5, 90), (1, 6, 91), (1, 7, 92), (1, 8, 93), (4, "insoluble"), (9, 2, 94), (9, 3, 95)]
    for row in [("x", "result", "purity"), *runs]:
        sheet.append(row)
    for area in ["A2:A5", "B6:C6", *other_merges]:
        sheet.merge_cells(area)
    user.upload(factors_csv=FACTORS, runs_xlsx=saved(workbook))
    for row, column, text in [(2, 1, "2"), (4, 1, "7"), (2, 1, "3"), (6, 2, "4"), (6, 3, "88")]:
        user.type(row, column, text)
    assert [row[0] for row in user.show()["grids"]["results"]["rows"]] == ["3", "2", "7", "2", "4", "9", "9"]
    assert user.column("C")[4] == 88
    assert list(map(str, user.workbook()["results"].merged_cells.ranges)) == other_merges


@pytest.mark.parametrize(
    ("typed", "advice"), [("n.d.", '"n.d. = <0.1" in the meanings'), ("1,250", "decimal mark")]
)
def test_a_query_names_a_field_of_the_page_and_no_python_argument(at_work, typed, advice):
    at_work.type(3, 3, typed)
    [problem] = at_work.show()["problems"]
    assert f'{advice} under "How the table was read"' in problem["text"]


@pytest.mark.parametrize(
    ("headers", "factors", "responses"),
    [
        ("temp,time,titer day 1,titer day 2", ["temp", "time"], ["titer day 1"]),
        ("temp,time,titer 1,titer 2", ["temp", "time"], ["titer"]),
        ("temp,time,rate 1,rate 2", ["temp", "time"], ["rate"]),
        ("Zone 1 (°C),Zone 2 (°C),speed,gloss", ["Zone 1", "Zone 2", "speed"], ["gloss"]),
        (
            "Ionic strength (mM),Laser output (W),pH,activity",
            ["Ionic strength", "Laser output", "pH"],
            ["activity"],
        ),
        ("Seed (wt%),Tube ID (mm),Plate,yield", ["Seed", "Tube ID"], ["yield"]),
    ],
)
def test_an_upload_of_results_alone_tells_settings_series_and_replicates_apart(user, headers, factors, responses):
    runs = "30,31,11,12\n50,53,35,33\n70,72,52,55\n90,95,41,40\n"
    grids = user.upload(runs_csv=f"{headers}\n{runs}".encode())["grids"]
    assert [row[0] for row in grids["factors"]["rows"]] == factors
    assert [row[0] for row in grids["responses"]["rows"]] == responses


def test_a_pass_or_fail_column_is_proposed_even_if_some_runs_lack_a_verdict(user):
    view = user.upload(runs_csv=b"temp,yield,clear\n30,11,pass\n50,35,pass\n70,52,fail\n90,failed,\n")
    assert [row[:2] for row in view["grids"]["responses"]["rows"]] == [
        ["yield", "maximize"],
        ["clear", "must pass"],
    ]


def test_an_earlier_campaign_and_a_block_are_uploaded_beside_the_results(user):
    factors = b"factor,low,high,role,learn from\nx,0,10,,old.csv\nday,,,block,\n"
    results = b"x,day,result\n1,Mon,5\n4,Mon,8\n6,Tue,19\n9,Tue,14\n"
    view = user.upload(factors_csv=factors, runs_csv=results, old_csv=b"x,result\n0,1\n3,5\n5,9\n8,4\n10,0\n")
    assert view["problems"] == []
    advice = user.actions.advise(user.study)
    assert "groups" in advice["questions"]
    assert advice["labels"] == ["x", "result"]
    assert len(advice["recommended"]["values"]) == 2
    user.suggest()
    assert len(user.column("A", sheet=user.show()["grids"]["results"]["sheet"])) == 6


@pytest.mark.parametrize(
    "name",
    ["solvent descriptors from the literature [2025].csv", "what?*.csv", "'quoted'", "a:b.csv", "x" * 40 + ".csv"],
)
def test_a_supporting_file_of_any_name_becomes_a_sheet_that_excel_allows(tmp_path, name):
    """The two files' names differ only in their ends, which a title that is cut short would lose."""
    factors = f"factor,low,high,options,descriptors,learn from\nx,0,10,,,{name}2\ns,,,a|b|c,{name},\n"
    files = {
        "factors.csv": factors.encode(),
        "runs.csv": b"x,s,result\n1,a,5\n4,b,8\n6,a,9\n",
        name: b"s,polarity\na,1\nb,2\nc,5\n",
        f"{name}2": b"x,s,result\n0,a,1\n3,b,5\n5,c,9\n",
    }
    user = User(tmp_path / "work", files)
    assert user.show()["problems"] == []
    titles = user.workbook().sheetnames
    assert len(set(titles)) == 6
    assert all(re.fullmatch(r"(?!')[^][\\*?:/]{1,31}(?<!')", title) for title in titles)
    path = tmp_path / "download.xlsx"
    path.write_bytes(user.actions.download(user.study)["file"])
    account = " ".join(almab.next_runs(path, path, count=1).account)
    assert "described by 1 columns" in account and "earlier campaign" in account


# Saying what the columns are.

BLEND = b"""oil,water,wax,temp,yield
10,70,20,40,31
30,60,10,75,48
50,20,30,55,62
20,40,40,90,57
60,35,5,20,40
40,45,15,60,66
25,50,25,35,51
"""


@pytest.mark.parametrize("is_confirmed", [False, True])
def test_a_role_that_lifts_a_total_says_so(user, is_confirmed):
    def doubts():
        return [column["doubt"] for column in user.view["grids"]["results"]["columns"] if column["doubt"]]

    user.upload(blend_csv=BLEND)
    if is_confirmed:
        user.actions.confirm(user.study)
    user.choose("wax", "measured")
    assert doubts() == ["With this role for 'wax', new runs no longer keep to oil + water + wax = 100."]
    user.choose("wax", "set")
    user.choose("temp", "ignored")
    assert doubts() == []


def test_ranges_and_rules_follow_a_role_and_what_the_user_typed_stays(user):
    user.upload(blend_csv=BLEND)
    user.type(2, 4, "80", sheet="factors")
    user.type(2, 2, "temp > 85", sheet="rules")
    user.choose("wax", "ignored")
    assert user.setup("factors", "factor", "low", "high") == [("oil", 10, 80), ("water", 20, 70), ("temp", 20, 90)]
    assert user.setup("rules", "constraint", "forbidden") == [(None, "temp > 85")]
    assert user.choose("wax", "set")["problems"] == []
    assert user.setup("factors", "factor", "high") == [("oil", 80), ("water", 70), ("wax", 40), ("temp", 90)]
    assert set(user.setup("rules", "constraint")) - {(None,)} == {("oil + water + wax = 100",)}
    user.actions.undo(user.study)
    assert user.roles()["wax"] == "ignored"


def test_a_rule_that_the_user_has_removed_does_not_come_back(user):
    user.upload(blend_csv=BLEND)
    user.type(2, 1, "", sheet="rules")
    user.choose("temp", "ignored")
    assert user.setup("rules", "constraint") == []


@pytest.mark.parametrize("has_own_factors", [False, True])
def test_any_role_can_follow_any_other_and_no_other_column_changes(user, has_own_factors):
    factors = {"f_csv": b"name,min,max\nOIL,0,100\nTemp,0,200\n"} if has_own_factors else {}
    user.upload(**factors, blend_csv=BLEND)
    expected = user.roles()
    roles = ["set", "measured", "block", "ignored"]
    for role in [each for pair in itertools.combinations(roles, 2) for each in pair] + ["block", "set"]:
        assert user.choose("temp", role)["problems"] == []
        assert user.roles() == expected | {"temp": role}
    assert user.setup("responses", "response", "goal") == [("yield", "maximize")]
    assert not has_own_factors or user.setup("factors", "name", "min", "max")[0] == ("OIL", "0", "100")


def test_another_column_can_become_the_result_but_the_last_result_stays(user):
    user.upload(blend_csv=BLEND)
    with pytest.raises(ValueError, match="which column is your result"):
        user.choose("yield", "ignored")
    user.choose("temp", "measured")
    user.choose("temp", "measured", "minimize")
    user.choose("yield", "measured", "")
    assert user.setup("responses", "response", "goal") == [("temp", "minimize")]
    assert user.roles()["yield"] == "measured"


def test_a_plan_without_a_column_of_results_can_be_given_one(user):
    view = user.upload(plan_csv=b"base,ligand\nKOH,A\nNaOH,B\nKOH,B\nNaOH,A\n")
    assert "no column of numbers" in view["assumptions"][0]
    user.type(2, 1, "gloss", sheet="responses")
    user.type(2, 2, "maximize", sheet="responses")
    user.actions.add_column(user.study, "gloss")
    user.choose("base", "set")
    assert user.choose("ligand", "set")["problems"] == []
    assert user.setup("factors", "factor", "options") == [("base", "KOH | NaOH"), ("ligand", "A | B")]


def test_a_column_that_followed_from_another_takes_its_place(user):
    rows = [f"{name},{formula},{temp},{temp / 2}" for name, formula in SOLVENTS for temp in (20, 45, 70, 90)]
    user.upload(runs_csv="\n".join(["solvent,formula,temp,yield", *rows]).encode())
    assert user.setup("factors", "factor") == [("solvent",), ("temp",)]
    user.choose("solvent", "ignored")
    assert sorted(user.setup("factors", "factor")) == [("formula",), ("temp",)]


def test_a_range_covers_the_rounds_on_all_sheets(user):
    workbook = openpyxl.Workbook()
    for sheet, shift in ((workbook.active, 0), (workbook.create_sheet("later"), 100)):
        for row in [("temp", "time", "yield"), (20, 3 + shift, 5), (45, 9 + shift, 7), (80, 4 + shift, 6)]:
            sheet.append(row)
    user.upload(rounds_xlsx=saved(workbook))
    user.choose("time", "ignored")
    user.choose("time", "set")
    assert user.setup("factors", "factor", "low", "high")[1] == ("time", 3, 109)


# What the page says.


PYTHON = re.compile(r"\w=(?!=)|\b[a-z]+_[a-z]+\b|\b(A Response|Real|Integer|True|None)\b|\w\(\)|the Choice")


@pytest.mark.parametrize(
    ("sheet", "cells"),
    [
        ("responses", {"goal": ""}),
        ("responses", {"target": "3"}),
        ("responses", {"goal": "map", "at least": "1"}),
        ("responses", {"at least": "5", "at most": "2"}),
        ("responses", {"goal": "must pass", "at least": "2"}),
        ("responses", {"goal": "must pass"}),
        ("factors", {"low": "20"}),
        ("factors", {"step": "50"}),
        ("factors", {"type": "integer", "low": "0.5"}),
        ("factors", {"when": "x > 1"}),
        ("rules", {"constraint": "x * x = 1"}),
        ("rules", {"constraint": "x + s = 1"}),
        ("rules", {"constraint": "x != 2"}),
        ("rules", {"forbidden": "1 / (x - x) > 1"}),
        ("results", {"yield": "pass"}),
    ],
)
def test_no_refusal_speaks_python(user, sheet, cells):
    grid = user.upload(runs_csv=b"x,s,yield\n1,a,5\n4,b,6\n9,a,3\n6,b,7\n")["grids"][sheet]
    for column in grid["columns"]:
        if column["header"] in cells:
            user.type(2, column["number"], cells[column["header"]], sheet=sheet)
    with pytest.raises(ValueError) as refusal:
        user.suggest()
    assert not PYTHON.search(str(refusal.value))


def noisy_runs(header, results):
    """Each of three settings is run four times."""
    rows = [f"{x},{result}" for x, result in zip([1, 5, 9] * 4, results, strict=True)]
    return "\n".join([f"x,{header}", *rows]).encode()


@pytest.mark.parametrize(("header", "sign"), [("yield", 1), ("loss", -1)])
def test_a_lucky_best_reading_is_explained(user, header, sign):
    results = [sign * result for result in (20, 50, 31, 28, 58, 22, 17, 44, 35, 25, 47, 27)]
    user.upload(runs_csv=noisy_runs(header, results))
    [remark] = user.actions.advise(user.study)["recommended"]["remarks"]
    average = re.search(r"worse than the best reading.*lucky: repeats of row 6 should average (\S+)", remark)
    assert sign * float(average[1]) == pytest.approx(49.75, abs=4)  # the mean of its four runs


def test_a_best_reading_that_the_rules_put_out_of_reach_is_not_called_lucky(user):
    user.upload(runs_csv=b"x,yield\n" + b"".join(b"%d,%d\n" % (x, 10 * x) for x in range(1, 10)))
    user.type(2, 2, "x > 5", sheet="rules")
    assert "must also suit your other goals" in user.actions.advise(user.study)["recommended"]["remarks"][0]


def test_a_recommendation_that_beats_the_best_reading_needs_no_excuse(user):
    user.upload(factors_csv=FACTORS, runs_csv=b"x,result\n0,0\n1,9\n2,16\n3,21\n7,21\n8,16\n9,9\n10,0\n")
    assert user.actions.advise(user.study)["recommended"]["remarks"] == []


# Folders that the released page (b976e07) saved. What is expected is what was typed into that page.


def resumed(name, tmp_path):
    user = User(shutil.copytree(STORED, tmp_path / "work"))
    [user.study] = [each["id"] for each in user.actions.start()["saved"] if each["name"] == name]
    user.show()
    return user


def file_of(user):
    return Path(user.view["folder"], history.FILE_NAME).expanduser()


def sql(user, statement):
    with closing(sqlite3.connect(file_of(user))) as database:
        return database.execute(statement).fetchall()


def test_a_study_with_every_kind_of_step_resumes_whole_and_goes_on(tmp_path):
    """It has keystrokes, a paste from a second tab, changed details, a batch of runs, two undos and a redo."""
    user = resumed("screen", tmp_path)
    assert (user.view["problems"], user.view["confirmed"], user.view["meanings"]) == ([], True, "n.d. = <0,1")
    assert user.column("A") == list(range(101, 111))
    assert user.column("D") == [12.9, 35.3, "n.d.", 6, 37.8, 45.7, 49.3, 39.8, 51.5, None]
    assert user.column("F")[8] == "redone"
    assert user.column("D", "factors")[0] == 90
    assert user.column("A", "responses") == ["Yield", "cost", "haze"]
    assert user.column("B", "rules") == ["Temp > 80 and Solvent = 'THF'"]
    assert "Yield 37 (12 to 61)" in str(user.view["grids"]["results"])
    csv = user.actions.download(user.study, as_csv=True)["file"]
    assert csv.decode().splitlines()[1] == "101;40;THF;12,9;3;;2"
    assert file_of(user).read_bytes() == (STORED / user.study / history.FILE_NAME).read_bytes()
    assert user.actions.advise(user.study)["recommended"]

    user.actions.redo(user.study)
    assert user.column("D")[-1] == 44
    user.suggest()
    assert user.another_tab().column("A") == list(range(101, 113))
    assert sql(user, "PRAGMA user_version") == [(history.VERSION,)]
    while user.show()["canUndo"]:
        user.actions.undo(user.study)
    assert user.column("A") == list(range(101, 109))


def test_a_study_that_was_never_confirmed_resumes_and_takes_new_roles(tmp_path):
    user = resumed("draft", tmp_path)
    assert not user.view["confirmed"]
    assert user.roles() == {"temp": "set", "day": "set", "time": "set", "gloss": "measured"}
    assert user.choose("day", "block")["problems"] == []
    assert user.setup("factors", "factor", "high", "role") == [
        ("temp", 120, None),
        ("day", None, "block"),
        ("time", 9, None),
    ]


@pytest.mark.parametrize("is_open", [False, True])
def test_a_file_of_a_newer_version_is_refused_and_left_as_it_is(tmp_path, is_open):
    user = resumed("screen", tmp_path)
    sql(user, f"PRAGMA user_version = {history.VERSION + 1}")
    before = file_of(user).read_bytes()
    with pytest.raises(ValueError, match=r"saved by a newer almab.*Update almab"):
        user.type(2, 4, "1") if is_open else user.another_tab()
    assert file_of(user).read_bytes() == before


def test_the_page_at_work_neither_takes_nor_shows_the_notices_of_a_notebook(tmp_path, monkeypatch):
    """The notebook's study gives its notice just while the page's thread is collecting its own."""
    page = almab.bench(almab.write_template(tmp_path / "mine.xlsx", example=True), folder=tmp_path / "work")
    replies = queue.Queue()
    monkeypatch.setattr(page, "send", lambda reply, buffers=None: replies.put(reply))
    page._receive(page, {"id": 1, "action": "start", "arguments": {}}, [])
    study = replies.get(timeout=60)["content"]["study"]

    meeting = threading.Barrier(2, timeout=60)
    recommend = almab.Study.recommend

    def recommend_after_the_notebook(*arguments, **options):
        meeting.wait()
        meeting.wait()
        return recommend(*arguments, **options)

    monkeypatch.setattr(almab.Study, "recommend", recommend_after_the_notebook)
    with pytest.warns(almab.Notice, match="'humidity' is 95"):
        page._receive(page, {"id": 2, "action": "advise", "arguments": {"study": study}}, [])
        meeting.wait()
        almab.Study({"humidity": almab.Real(20, 80)}).add({"humidity": 95}, 1)
        meeting.wait()
        advice = replies.get(timeout=60)["content"]
    assert advice["recommended"] and "humidity" not in str(advice)
