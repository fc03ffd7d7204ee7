"""The whole round on the served page, in a real browser. It needs the `browser` extra and Chromium on the PATH:

pytest tests/bench/in_browser.py      (ALMAB_SCREENSHOTS=FOLDER keeps pictures of it)
"""

import os
import re
import shutil
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import openpyxl
import psutil
import pytest
from playwright.sync_api import expect, sync_playwright

import almab

PROJECT = Path(__file__).parents[2]
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
expect.set_options(timeout=120_000)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    log = tmp_path_factory.mktemp("server") / "log"
    command = [sys.executable, PROJECT / "scripts/run_notebooks.py", "--bench"]
    with log.open("w") as file:
        process = subprocess.Popen(command, stdout=file, stderr=file, env=os.environ | {"BROWSER": "true"})
    try:
        while not (found := re.search(r"http://127\.0\.0\.1:\d+/\?token=\w+", log.read_text())):
            assert process.poll() is None, log.read_text()
            time.sleep(0.2)
        yield found[0], process.pid
    finally:
        process.terminate()
        process.wait()


@pytest.fixture
def page(server):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert chromium, "Install Chromium first."
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        page, elsewhere = browser.new_page(viewport={"width": 1120, "height": 800}), []
        page.set_default_timeout(120_000)
        page.route(
            re.compile(r"^https?://(?!127\.0\.0\.1)"), lambda r: (elsewhere.append(r.request.url), r.abort())
        )
        page.goto(server[0])
        yield page
        browser.close()
    assert elsewhere == []


def photograph(page, name):
    if folder := os.environ.get("ALMAB_SCREENSHOTS"):
        page.set_viewport_size(
            {"width": 1120, "height": int(page.locator(".almab").bounding_box()["height"]) + 60}
        )
        page.screenshot(path=Path(folder, f"{name}.png"))


def type_in(page, row, column, text):
    box = page.locator(f".cell-{row}-{column} input")
    box.fill(text)
    box.press("Tab")


def upload(page, *paths):
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name="Upload").click()
    chooser.value.set_files(paths)


def download(page, text, folder):
    with page.expect_download() as started:
        page.get_by_text(text).click()
    started.value.save_as(path := folder / started.value.suggested_filename)
    return path


def test_the_server_listens_on_loopback_and_wants_its_token(server):
    address, pid = server
    assert {each.laddr.ip for each in psutil.Process(pid).net_connections() if each.status == "LISTEN"} == {
        "127.0.0.1"
    }
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        answer = direct.open(address.partition("?")[0]).url
    except urllib.error.HTTPError as error:
        answer = f"{error.code} {error.url}"
    assert re.search("login|^40[13]", answer)


def test_the_example_from_typing_to_download_and_back(page, tmp_path):
    page.get_by_text("Start from the example").click()
    expect(page.locator(".account")).to_contain_text("15 runs with results")
    expect(page.locator(".picture img")).to_be_visible()
    expect(page.get_by_text("import almab")).to_have_count(0)

    type_in(page, 18, 6, "n.d.")
    expect(page.get_by_role("alert")).to_contain_text("'n.d.' could mean")
    type_in(page, 19, 6, "8120")
    page.get_by_text("Suggest the next runs").click()
    expect(page.locator(".status")).to_contain_text("First mend")
    photograph(page, "problem")
    type_in(page, 18, 6, "68,5")
    page.get_by_text("Update the advice").click()
    expect(page.locator(".entry")).to_contain_text("8120 is suspect")
    expect(page.locator(".picture img")).to_be_visible()
    photograph(page, "suspect")

    page.locator(".cell-19-6 input").fill("81.2")  # and straight to the button, without Tab or Enter
    page.get_by_text("Suggest the next runs").click()
    expect(page.locator(".runs tr")).to_have_count(5)
    expect(page.locator(".runs")).to_contain_text(re.compile("(explores|refines).*expect yield"))
    expect(page.locator(".status")).to_have_text("")
    photograph(page, "bench")
    page.get_by_text("Will more runs pay?").click()
    expect(page.get_by_alt_text("Will more runs pay?")).to_be_visible()

    path = download(page, "Download example-2.xlsx", tmp_path)
    book = openpyxl.load_workbook(path)
    assert [cell.value for cell in book["results"]["F"][17:]] == [68.5, 81.2, None, None, None, None]
    book["results"]["F20"] = 83
    book.save(path)
    upload(page, path)
    expect(page.locator(".account")).to_contain_text("example-2.xlsx, sheet 'results': 18 runs with results")


def test_two_text_files_whose_words_stay_words(page, tmp_path):
    name = "<img src=x onerror=alert(1)> $温度$"
    (tmp_path / "factors.csv").write_text(f"factor;low;high\n{name};1;warm\n", "utf-8")
    (tmp_path / "results.csv").write_text(f"{name};result\n2;1,5\n4;3,5\n7;2,5\n", "utf-8")
    upload(page, tmp_path / "factors.csv", tmp_path / "results.csv")
    expect(page.get_by_role("alert")).to_contain_text("'warm' is not a number")
    photograph(page, "factors")
    type_in(page, 2, 3, "9")
    expect(page.locator(".account")).to_contain_text(f"{name}: 1 to 9")
    page.get_by_text("Suggest the next runs").click()
    expect(page.locator(".runs th").nth(1)).to_have_text(name)
    expect(page.locator(".picture img")).to_be_visible()
    expect(page.locator("img[src=x]")).to_have_count(0)
    photograph(page, "words")
    assert len(almab.read_table(download(page, "Download results-2.csv", tmp_path))) == 7
