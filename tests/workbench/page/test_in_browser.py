"""The served page in a real browser, as a user works it. ALMAB_SCREENSHOTS=FOLDER keeps pictures of its screens.

The tests share one tab, since each new one starts a kernel. Each begins a study of its own. A table that has the
factors of the study before it would take over that study's setup, so neighbours use different names.
"""

import io
import json
import os
import random
import re
import urllib.error
import urllib.request
from pathlib import Path

import openpyxl
import pytest

import almab

expect = pytest.importorskip("playwright.sync_api", reason="The browser tests need playwright.").expect

RESULTS_ONLY = """Entry,Date,Temp (°C),Time (h),Solvent,Yield (%),Notes
101,2026-03-02,40,19,THF,12.9,
102,2026-03-02,95,21,DMF,35.3,went dark
103,2026-03-02,35,16,THF,8.3,
104,2026-03-03,20,23,DMF,6.0,
105,2026-03-03,75,8,THF,37.8,
106,2026-03-03,65,1,toluene,45.7,
107,2026-03-04,65,4,toluene,49.3,
108,2026-03-04,100,14,toluene,39.8,
"""
FACTORS = "factor,low,high\nx,0,5000\n"
IS_IN_SIGHT = """part => {
    const { left, right, top, bottom } = part.getBoundingClientRect();
    const corners = [[left + 3, top + 3], [right - 3, bottom - 3]];
    return corners.every(corner => part.contains(document.elementFromPoint(...corner)));
}"""


class Tab:
    """What a user does in one tab."""

    def __init__(self, browser, server):
        self.page = browser.new_page()
        self.server = server
        self.errors = []
        self.page.on("pageerror", lambda error: self.errors.append(error))
        self.load()

    def load(self):
        self.page.goto(self.server.address)
        expect(self.part("start-screen")).to_be_visible()
        self.settle()
        kernel_id = json.loads(self.page.locator("#jupyter-config-data").text_content())["kernelId"]
        self.kernel = self.server.kernel(kernel_id)

    def part(self, name):
        return self.page.locator(f".almab .{name}")

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def settle(self):
        expect(self.part("activity")).to_be_hidden()

    def press(self, name):
        self.button(name).click()
        self.settle()

    def cell(self, row, column, grid="results"):
        return self.page.locator(f'.{grid} [data-row="{row}"] [data-column="{column}"]')

    def type(self, row, column, text, grid="results"):
        """Leaves the cursor in the last box."""
        self.cell(row, column, grid).click()
        self.page.keyboard.type(text)

    def paste(self, text):
        self.page.evaluate("text => navigator.clipboard.writeText(text)", text)
        self.page.keyboard.press("ControlOrMeta+V")

    def upload(self, **contents):
        files = [
            {"name": name.replace("_", "."), "mimeType": "text/plain", "buffer": data}
            for name, content in contents.items()
            for data in [content.encode() if isinstance(content, str) else content]
        ]
        with self.page.expect_file_chooser() as chooser:
            self.button("Upload a table").click()
        chooser.value.set_files(files)
        expect(self.part("study-bar")).to_be_visible()
        self.settle()

    def plate(self, name, runs):
        """Begin a study with this many runs, none of which has a result yet."""
        rows = "".join(f"{run},{run},,\n" for run in range(1, runs + 1))
        self.upload(factors_csv=FACTORS, **{f"{name}_csv": f"run,x,result,notes\n{rows}"})

    def resume(self, name):
        self.part("resume").filter(has_text=name).get_by_role("button").first.click()
        expect(self.part("study-name")).to_have_text(f"{name}.xlsx")
        self.settle()

    def download(self, button="Download workbook"):
        with self.page.expect_download() as started:
            self.button(button).click()
        return Path(started.value.path()).read_bytes()

    def folder(self):
        return Path(self.part("study-folder").text_content().replace("~", str(self.server.home), 1))

    def wait_until_saved(self):
        expect(self.part("saving")).to_have_text("Saved in")

    def choice(self, header):
        return self.page.get_by_role("radiogroup", name=header, exact=True)

    def choose(self, header, role):
        self.choice(header).get_by_label(role).click()
        expect(self.part("own-table")).to_have_attribute("aria-busy", "false")

    def keys(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)

    def clipboard(self):
        return self.page.evaluate("navigator.clipboard.readText()").splitlines()

    def is_in_sight(self, locator):
        """Whether all of it is in the window, with nothing lying over its corners."""
        return locator.evaluate(IS_IN_SIGHT)

    def photograph(self, name, width=1366, height=768):
        folder = os.environ.get("ALMAB_SCREENSHOTS")
        if folder:
            self.page.set_viewport_size({"width": width, "height": height})
            self.page.screenshot(path=Path(folder, f"{name}.png"))
            self.page.set_viewport_size({"width": 1366, "height": 768})


def column_of(workbook, header, sheet="results"):
    headers, *rows = openpyxl.load_workbook(io.BytesIO(workbook))[sheet].values
    return [row[headers.index(header)] for row in rows]


@pytest.fixture(scope="module")
def shared_tab(browser, server):
    return Tab(browser, server)


@pytest.fixture
def tab(shared_tab):
    if shared_tab.part("stopped").is_visible():
        shared_tab.load()
    if not shared_tab.part("start-screen").is_visible():
        shared_tab.press("Open another")
    shared_tab.errors.clear()
    yield shared_tab
    assert shared_tab.errors == []


def test_the_server_listens_on_loopback_and_wants_its_token(server):
    listening = {each.laddr.ip for each in server.process.net_connections() if each.status == "LISTEN"}
    assert listening == {"127.0.0.1"}
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        answer = direct.open(server.address.partition("?")[0]).url
    except urllib.error.HTTPError as error:
        answer = f"{error.code} {error.url}"
    assert re.search("login|^40[13]", answer)


def test_a_table_of_results_alone_leads_to_the_next_runs(tab):
    expect(tab.part("start-screen")).to_contain_text("Which experiments should you run next?")
    tab.photograph("start")
    tab.upload(screen_csv=RESULTS_ONLY)
    for header, reason in {"Entry": "run numbers", "Date": "dates", "Notes": "notes"}.items():
        expect(tab.choice(header).get_by_label("ignore it")).to_be_checked()
        expect(tab.choice(header)).to_contain_text(reason)
    assert tab.is_in_sight(tab.cell(2, "Yield (%)", "roles")) and tab.is_in_sight(tab.part("confirmation"))
    temperature = [
        tab.cell(2, column, "factors").input_value() for column in ("factor", "low", "high", "step", "unit")
    ]
    assert temperature == ["Temp", "20", "100", "5", "°C"]
    expect(tab.cell(4, "options", "factors")).to_have_value("THF | DMF | toluene")
    expect(tab.cell(2, "response", "responses")).to_have_value("Yield")
    tab.photograph("proposal")

    tab.cell(2, "high", "factors").fill("50")  # a correction, with the cursor still in its box
    tab.press("Confirm, and suggest runs")
    expect(tab.part("run-count")).to_have_text("8 with results, 4 to do")
    expect(tab.cell(10, "Yield (%)")).to_be_focused()
    workbook = tab.download()
    assert column_of(workbook, "Entry")[8:] == [109, 110, 111, 112]
    assert max(column_of(workbook, "Temp (°C)")[8:]) <= 50


def test_the_advice_names_the_best_measured_run_by_the_users_own_number(tab):
    tab.upload(screen_csv=RESULTS_ONLY)
    tab.press("Confirm, and enter results first")
    expect(tab.cell(10, "Entry")).to_be_focused()
    rows = tab.part("comparison").locator("tr")
    expect(rows.nth(1).locator("> *")).to_have_text(["Best measured Entry 107", "65", "4", "toluene", "49.3"])
    expect(rows.nth(2).locator("td").last).to_have_text(re.compile(r"^[\d.]+ \(.* to .*\)$"))
    tab.cell(4, "Yield (%)").fill("n.d.")
    expect(tab.part("runs-screen .problems")).to_contain_text("Entry 103, Yield (%): 'n.d.' could mean")
    expect(tab.cell(4, "Yield (%)")).to_have_class(re.compile("problem"))
    tab.photograph("problem")


def test_with_no_file_factors_goals_and_rules_are_set_up_and_come_back_in_the_workbook(tab):
    tab.press("Set up an experiment")
    tab.press("Confirm, and suggest runs")
    expect(tab.part("complaint")).to_contain_text("Name at least one factor")
    for row, name in ((2, "oil"), (3, "water")):
        tab.type(row, "factor", name, "factors")
        tab.type(row, "low", "10", "factors")
        tab.type(row, "high", "90", "factors")
    tab.type(2, "response", "haze", "responses")
    tab.cell(2, "goal", "responses").select_option("as low as possible")
    tab.type(2, "constraint", "oil + water = 100", "rules")
    tab.type(2, "forbidden", "oil > 60", "rules")
    tab.photograph("setup")
    tab.press("Confirm, and suggest runs")
    expect(tab.part("run-count")).to_have_text("4 to do")

    workbook = tab.download()
    tab.press("Open another")
    tab.upload(again_xlsx=workbook)
    tab.press("Suggest the next runs")
    workbook = tab.download()
    assert column_of(workbook, "goal", "responses") == ["minimize"]
    assert column_of(workbook, "run") == list(range(1, 9))
    for oil, water in zip(column_of(workbook, "oil"), column_of(workbook, "water"), strict=True):
        assert oil + water == pytest.approx(100) and oil <= 60


def test_one_click_changes_a_role_and_ranges_and_rules_follow(tab):
    runs = ["10,70,20,31,5.1", "30,60,10,48,9.3", "50,20,30,62,2.2", "20,40,40,57,7.4", "60,35,5,40,6.8"]
    tab.upload(blend_csv="\n".join(["resin,filler,wax,yield,mixing", *runs]))
    expect(tab.cell(2, "constraint", "rules")).to_have_value("resin + filler + wax = 100")
    expect(tab.page.locator(".choice.doubtful")).to_have_attribute("aria-label", "mixing")
    expect(tab.part("doubts")).to_contain_text("mixing")
    tab.photograph("doubt")

    tab.choose("mixing", "I set it")
    assert [tab.cell(5, name, "factors").input_value() for name in ("factor", "low", "high")] == [
        "mixing",
        "2.2",
        "9.3",
    ]
    expect(tab.page.locator(".choice.doubtful")).to_have_count(0)
    expect(tab.choice("mixing").get_by_label("I set it")).to_be_focused()
    tab.choose("wax", "a day or batch")
    expect(tab.cell(4, "role", "factors")).to_have_value("block")
    expect(tab.cell(2, "constraint", "rules")).to_have_value("")
    tab.choose("yield", "ignore it")
    expect(tab.part("complaint")).to_contain_text("which column is your result")
    expect(tab.choice("yield").get_by_label("I measure it")).to_be_checked()
    tab.press("Undo")
    expect(tab.choice("wax").get_by_label("I set it")).to_be_checked()


def test_a_direction_without_a_clue_is_asked_for_and_the_second_tab_confirms_nothing(tab):
    tab.upload(films_csv="temp,instability index\n20,31\n35,48\n50,12\n65,57\n80,40\n")
    expect(tab.part("directions")).to_contain_text("Is a higher or a lower instability index better?")
    expect(tab.part("setup-screen .problems")).to_be_hidden()
    tab.press("Confirm, and suggest runs")
    expect(tab.part("complaint")).to_contain_text("a higher or a lower instability index")
    tab.press("Lower is better")
    expect(tab.part("directions")).to_be_hidden()
    expect(tab.part("assumptions")).not_to_contain_text("Higher")

    tab.press("2. Runs and advice")
    expect(tab.cell(4, "instability index")).to_have_value("12")
    assert column_of(tab.download(), "goal", "responses") == ["minimize"]  # so every request has been answered
    expect(tab.button("Suggest the next runs")).to_be_hidden()
    tab.press("Check them")
    tab.press("Confirm, and enter results first")
    expect(tab.part("comparison")).to_contain_text("Best measured row 4")


def test_a_second_result_gets_its_goal_above_its_column_and_a_prediction_of_its_own(tab):
    runs = ["20,31,910", "35,48,750", "50,62,820", "65,57,640", "80,40,700"]
    tab.upload(two_csv="\n".join(["heat,yield,yield loss", *runs]))
    tab.choice("yield loss").get_by_role("combobox").select_option("want it low")
    expect(tab.cell(3, "goal", "responses")).to_have_value("minimize")
    expect(tab.part("assumptions")).not_to_contain_text("better")
    tab.press("Confirm, and suggest runs")
    means = [float(tab.cell(7, f"predicted {name}").input_value().split()[0]) for name in ("yield", "yield loss")]
    assert 20 < means[0] < 80 and 500 < means[1] < 1000


@pytest.mark.parametrize("options", [("a", "b"), ("tricyclohexylphosphine", "tetramethylethylenediamine")])
def test_the_results_and_the_advice_are_in_sight_with_eight_factors(tab, options):
    """With the long options, the table is wider than the window."""
    names = [f"{name} in the reactor" for name in ("temperature", "pressure", "stirring speed", "feed rate")]
    kinds = [f"{name} {options[0][0]}" for name in ("solvent", "catalyst", "base", "ligand")]  # new to the page
    rng = random.Random(0)
    runs = [[rng.randint(10, 40) for _ in names] + [rng.choice(options) for _ in kinds] for _ in range(20)]
    rows = [[*names, *kinds, "yield"], *([*run, run[0] + 7 * rng.random()] for run in runs)]
    tab.upload(eight_csv="\n".join(",".join(map(str, row)) for row in rows))
    tab.press("Confirm, and suggest runs")
    expect(tab.part("advice-remarks")).to_be_visible()
    tab.photograph(f"eight factors {len(options[0])}")
    assert all(tab.is_in_sight(tab.cell(row, column)) for row in (22, 25) for column in (names[0], "yield"))
    assert tab.is_in_sight(tab.part("comparison")) and tab.is_in_sight(tab.part("advice-remarks"))
    tab.keys("ArrowLeft")
    assert tab.is_in_sight(tab.cell(22, kinds[-1]))


def test_arrows_change_cell_unless_the_cursor_was_put_into_the_text(tab):
    tab.plate("arrows", 2)
    tab.type(2, "result", "12")
    tab.keys("ArrowRight", "a", "ArrowDown", "ArrowLeft", "3", "4", "F2", "ArrowLeft", "9", "ArrowUp")
    expect(tab.cell(2, "result")).to_be_focused()
    tab.keys("7", "Escape", "ArrowLeft")
    expect(tab.cell(2, "x")).to_be_focused()
    workbook = tab.download()
    assert (column_of(workbook, "result"), column_of(workbook, "notes")) == ([12, 394], ["a", None])


def test_enter_after_tabbing_returns_to_the_first_column_and_tab_leaves_the_grid(tab):
    tab.plate("tabs", 1)
    tab.cell(3, "x").click()
    tab.keys("2", "Tab", "5", "Enter")
    tab.keys("3", "Tab", "6", "Tab", "a", "Tab")  # past the last column
    tab.keys("4", "Tab", "7", "Tab", "b", "Tab", "Enter", "5")
    assert column_of(tab.download(), "x") == [1, 2, 3, 4, 5]
    assert column_of(tab.download(), "result") == [None, 5, 6, 7, None]
    tab.cell(2, "result").click()
    tab.keys("Tab", "Tab")
    expect(tab.button("Suggest the next runs")).to_be_focused()
    tab.keys("Shift+Tab")
    expect(tab.cell(2, "notes")).to_be_focused()
    tab.keys("Home", "Shift+Tab")
    expect(tab.button("2. Runs and advice")).to_be_focused()


def test_runs_are_selected_by_mouse_or_keys_and_copied_with_every_digit(tab):
    table = "run,x,result,notes\n1,1550.125,0.123456789,\n2,1550.0625,33.33333333,=1+1\n3,1550.25,7,\n"
    tab.upload(factors_csv=FACTORS, digits_csv=table)
    shown = [tab.cell(row, column).input_value() for column in ("x", "result") for row in (2, 3)]
    assert shown == ["1550.125", "1550.0625", "0.1235", "33.33"]
    tab.cell(2, "x").drag_to(tab.cell(3, "notes"))
    tab.keys("ControlOrMeta+C")
    assert tab.clipboard() == ["1550.125\t0.123456789\t", "1550.0625\t33.33333333\t'=1+1"]
    tab.cell(3, "run").click()
    tab.cell(3, "run").drag_to(tab.cell(4, "run"))  # from the cell that has the cursor
    tab.keys("ControlOrMeta+C")
    assert tab.clipboard() == ["2", "3"]
    tab.cell(4, "x").click()
    tab.keys("Shift+Space", "ControlOrMeta+C")
    assert tab.clipboard() == ["3\t1550.25\t7\t"]
    tab.cell(2, "result").click()
    expect(tab.cell(2, "result")).to_have_value("0.123456789")
    tab.keys("Shift+ArrowDown", "Delete")
    assert column_of(tab.download(), "result") == [None, None, 7]
    tab.press("Undo")
    assert column_of(tab.download(), "result") == [0.123456789, 33.33333333, 7]


def test_a_download_holds_all_that_was_typed_quickly_with_the_cursor_still_in_a_box(tab):
    tab.plate("quick", 8)
    results = [11.5, 22, 33.25, 44, 55, 66.5, 77, 88.125]
    tab.type(2, "result", "\n".join(map(str, results)))
    assert column_of(tab.download(), "result") == results
    for attempt in range(4):
        tab.cell(9, "result").fill(str(attempt))
        assert column_of(tab.download(), "result")[-1] == attempt


def test_a_double_click_on_suggest_gives_one_batch(tab):
    tab.plate("twice", 2)
    tab.button("Suggest the next runs").dblclick()
    tab.settle()
    assert len(column_of(tab.download(), "x")) == 6
    # On a small study the first batch can be there before the second click, which the browser counts as such.
    tab.button("Suggest the next runs").dispatch_event("click", {"detail": 2})
    tab.settle()
    assert len(column_of(tab.download(), "x")) == 6


def test_a_plate_of_96_is_one_compact_grid_that_takes_a_pasted_column(tab):
    tab.plate("plate", 96)
    assert tab.page.locator(".almab").bounding_box()["height"] < 768
    results = [None if run == 40 else run / 4 for run in range(96)]
    tab.cell(2, "result").click()
    tab.paste("".join(f"{'' if result is None else result}\r\n" for result in results))
    assert column_of(tab.download(), "result") == results
    tab.press("Undo")
    expect(tab.part("run-count")).to_have_text("96 to do")
    tab.press("Redo")
    expect(tab.part("run-count")).to_have_text("95 with results, 1 to do")


def test_typing_after_a_click_replaces_a_result_and_after_a_second_click_adds_to_it(tab):
    tab.plate("corrected", 2)
    tab.type(2, "result", "11\n22")
    tab.type(2, "result", "45")
    tab.cell(3, "result").click()
    tab.cell(3, "result").click(position={"x": 4, "y": 10})
    tab.page.keyboard.type("1")
    assert column_of(tab.download(), "result") == [45, 122]


def test_the_undo_key_takes_back_a_paste_and_not_the_result_typed_before_it(tab):
    tab.plate("keys", 3)
    tab.type(2, "result", "11\n")
    tab.paste("22\n33\n")
    tab.page.keyboard.press("ControlOrMeta+Z")
    expect(tab.cell(3, "result")).to_have_value("")
    tab.settle()
    assert column_of(tab.download(), "result") == [11, None, None]
    tab.cell(3, "result").press("ControlOrMeta+Shift+Z")
    expect(tab.cell(4, "result")).to_have_value("33")


def test_a_paste_that_would_run_into_the_totals_is_refused(tab):
    table = "run,x,result\n1,10,5\n2,20,6\n3,30,\nTotal,,11\n"
    tab.upload(factors_csv=FACTORS, totals_csv=table)
    tab.cell(4, "result").click()
    tab.paste("7\n8\n")
    expect(tab.part("complaint")).to_contain_text("totals")
    assert tab.download("Download CSV").decode() == table


def test_2000_rows_cost_the_browser_no_more_than_those_in_sight(tab):
    tab.plate("long", 2000)
    tab.type(2, "notes", "\n" * 50 + "far down")
    expect(tab.cell(52, "notes")).to_be_focused()
    tab.part("grid.results").evaluate("grid => grid.scrollTo(0, grid.scrollHeight)")
    tab.type(2001, "notes", "the last")
    assert tab.part("grid.results .line").count() < 60
    notes = column_of(tab.download(), "notes")
    assert {row: note for row, note in enumerate(notes, 2) if note} == {52: "far down", 2001: "the last"}


def test_a_column_that_appears_while_one_types_takes_neither_the_cursor_nor_a_keystroke(tab):
    tab.plate("meanwhile", 2)
    tab.button("Suggest the next runs").click()
    tab.type(2, "result", "12")
    expect(tab.cell(4, "why chosen")).to_be_visible()
    tab.page.keyboard.type("34")
    assert column_of(tab.download(), "result")[0] == 1234


def test_a_problem_on_an_earlier_sheet_leads_to_its_cell(tab):
    workbook = openpyxl.Workbook()
    for sheet, result in ((workbook.active, "n.d."), (workbook.create_sheet("later"), 7)):
        for row in [("temp", "yield"), (20, 5), (45, result), (80, 6), (60, 4)]:
            sheet.append(row)
    data = io.BytesIO()
    workbook.save(data)
    tab.upload(rounds_xlsx=data.getvalue())
    tab.part("setup-screen .problems div").click()
    expect(tab.cell(3, "yield")).to_be_focused()
    tab.page.keyboard.type("3")
    assert column_of(tab.download(), "yield", "Sheet") == [5, 3, 6, 4]


def test_the_users_text_stays_text(tab):
    name = "<img src=x onerror=alert(1)> $温度$"
    tab.upload(words_csv=f"{name};result;notes\n2;1,5;\n4;3,5;\n7;2,5;\n9;1;\n")
    tab.press("Higher is better")
    tab.press("Confirm, and enter results first")
    notes = ["=1+1", "007", "<b>x</b>", "1E5"]
    tab.type(2, "notes", "\n".join(notes))
    expect(tab.part("comparison")).to_contain_text(name)
    expect(tab.page.locator("img[src=x], .almab .grid b")).to_have_count(0)
    workbook = tab.download()
    assert column_of(workbook, "notes") == notes
    assert openpyxl.load_workbook(io.BytesIO(workbook))["results"]["C2"].data_type == "s"
    assert tab.download("Download CSV").decode().splitlines()[1] == "2;1,5;'=1+1"


def test_the_example_from_results_to_pictures(tab):
    tab.press("Open the example")
    tab.type(18, "yield (%)", "68.5\n81.2")
    tab.press("Suggest the next runs")
    expect(tab.cell(20, "why chosen")).to_have_value(re.compile(r"^(explores|refines)\D*$"))
    predicted = tab.cell(20, "predicted").input_value()
    assert re.fullmatch(r"[\d.]+ \([\d.]+ to [\d.]+\)", predicted)
    assert column_of(tab.download(), "why chosen")[18].endswith(f"expect yield {predicted}")
    expect(tab.part("advice")).not_to_have_class(re.compile("outdated"))
    expect(tab.page.locator('.picture[aria-busy="false"]').get_by_alt_text("Where is it best?")).to_be_visible()
    tab.photograph("bench", width=1100, height=1220)
    tab.button("Progress").click()
    expect(tab.page.get_by_alt_text("Progress")).to_be_visible()


def test_a_disk_that_refuses_is_reported_and_nothing_is_lost_when_it_is_back(tab, server):
    tab.plate("disk", 2)
    folder = tab.folder()
    folder.rename(server.home / "moved away")
    folder.write_text("A file in the folder's place makes every write fail, even for root.")
    tab.type(2, "result", "5")
    expect(tab.part("not-saved")).to_be_visible()
    tab.photograph("not-saved")
    assert column_of(tab.download(), "result") == [5, None]
    folder.unlink()
    tab.wait_until_saved()
    expect(tab.part("not-saved")).to_be_hidden()
    assert (folder / "history.sqlite").exists()


def test_two_tabs_share_their_work_and_a_closed_one_leaves_no_kernel(tab, browser, server, wait_until):
    tab.plate("shared", 3)
    other = Tab(browser, server)
    other.resume("shared")
    other.type(3, "result", "22")
    tab.type(2, "result", "11")
    expect(tab.cell(3, "result")).to_have_value("22")
    expect(other.cell(2, "result")).to_have_value("11")
    other.type(2, "result", "12")  # where the first tab's cursor still is
    expect(tab.cell(2, "result")).to_have_value("12")
    other.type(4, "result", "33")
    other.wait_until_saved()
    other.page.close(run_before_unload=True)
    assert column_of(tab.download(), "result") == [12, 22, 33]
    wait_until(lambda: not other.kernel.is_running())


def test_a_reload_even_during_suggest_loses_nothing_and_leaves_no_kernel(tab, server, wait_until):
    tab.plate("reloaded", 3)
    assert tab.folder().parent == server.work
    tab.type(2, "result", "11\n22")
    tab.button("Suggest the next runs").click()
    tab.type(4, "result", "33")
    old_kernel = tab.kernel
    tab.load()
    wait_until(lambda: not old_kernel.is_running())
    tab.resume("reloaded")
    assert column_of(tab.download(), "result") in ([11, 22, 33], [11, 22, 33, None, None, None, None])


def test_what_is_typed_after_the_kernel_died_is_there_on_resuming(tab):
    tab.plate("crashed", 2)
    tab.type(2, "result", "11")
    tab.wait_until_saved()
    tab.kernel.kill()
    tab.type(3, "result", "22")
    expect(tab.part("stopped")).to_be_visible()
    tab.load()
    tab.resume("crashed")
    assert column_of(tab.download(), "result") == [11, 22]


def test_a_stopped_server_is_reported_and_a_reload_after_its_restart_is_explained(tab, server, tmp_path):
    """This comes last, since it ends the server."""
    tab.plate("stopped", 2)
    tab.type(2, "result", "11")
    tab.wait_until_saved()
    server.kill()
    expect(tab.part("stopped")).to_be_visible()
    expect(tab.button("Download workbook")).to_be_disabled()
    tab.type(3, "result", "22")
    expect(tab.part("saving")).to_have_text("Not saved in")
    tab.photograph("stopped")
    rescued = tmp_path / "screen.csv"
    rescued.write_bytes(tab.download("Save the table on the screen as CSV"))
    assert almab.read_table(rescued)["result"].tolist() == [11, 22]

    old_token = server.address.partition("?")[2]
    server.start()
    tab.page.goto(f"{server.address.partition('?')[0]}?{old_token}")  # a reload, whichever port was free
    expect(tab.page.locator("body")).to_contain_text(re.compile("out of date.*saved work is still there", re.S))
    tab.errors.clear()  # Jupyter's own scripts complain of the lost server
