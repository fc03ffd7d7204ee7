"""A served page and a browser, shared by the tests in test_in_browser.py."""

import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import matplotlib
import psutil
import pytest

PROJECT = Path(__file__).parents[3]
PATIENCE = 180  # seconds to wait for a condition: generous, since other tests run beside these
NO_BACKGROUND_NETWORK = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--disable-gpu",
    "--no-first-run",
]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "The condition never came true."
        time.sleep(0.05)
    return found


class Server:
    """What `./run_all.sh --bench` starts, with a home folder of its own."""

    def __init__(self, home):
        self.home = home
        self.work = home / "almab-work"
        self.start()

    def start(self):
        log = self.home / "server.log"
        environment = os.environ | {
            "HOME": str(self.home),
            "USERPROFILE": str(self.home),
            "MPLCONFIGDIR": matplotlib.get_cachedir(),  # or each new home would have its fonts listed again
            "BROWSER": "true",  # a command that opens nothing
        }
        command = [sys.executable, PROJECT / "scripts/run_notebooks.py", "--bench"]
        with log.open("w") as file:
            self.process = psutil.Popen(command, stdout=file, stderr=subprocess.STDOUT, env=environment)

        def address():
            assert self.process.poll() is None, log.read_text()
            return re.search(r"http://127\.0\.0\.1:\d+/\?token=\w+", log.read_text())

        self.address = wait_until(address)[0]

    def kernel(self, kernel_id):
        for process in self.process.children():
            with suppress(psutil.NoSuchProcess):  # the kernel of a page that has just closed
                if kernel_id in " ".join(process.cmdline()):
                    return process
        raise AssertionError(f"No process runs the kernel {kernel_id}.")

    def kill(self):
        if self.process.poll() is not None:
            return
        for process in [*self.process.children(), self.process]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()


@pytest.fixture(scope="module")
def browser():
    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if chromium is None:
        pytest.skip("Chromium is not installed, so the page cannot be tested in a browser.")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=1000 * PATIENCE)
    elsewhere = []

    def refuse(route):
        elsewhere.append(route.request.url)
        route.abort()

    with sync_playwright() as playwright:
        program = playwright.chromium.launch(executable_path=chromium, args=NO_BACKGROUND_NETWORK)
        context = program.new_context(viewport={"width": 1366, "height": 768})
        context.set_default_timeout(1000 * PATIENCE)
        context.grant_permissions(["clipboard-read", "clipboard-write"])
        context.route(re.compile(r"^https?://(?!127\.0\.0\.1)"), refuse)
        yield context
        program.close()
    assert elsewhere == []


@pytest.fixture(scope="module")
def server(browser, tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("home"))
    yield server
    server.kill()


@pytest.fixture(name="wait_until")
def wait_until_fixture():
    return wait_until
