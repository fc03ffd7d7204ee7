"""The cache, run_all.sh, the notebooks as files, and the examples in the docs."""

import re
import runpy
import shutil
import subprocess
import sys

import nbformat
import numpy as np
import pytest

from almab.paper.problems.datasets import PROJECT

NOTEBOOKS = sorted((PROJECT / "notebooks").glob("*.ipynb"))
JOB = """
import sys
from functools import partial
from pathlib import Path
from almab.paper.problems import cases
from almab.paper.methods.almab_dc import almab_dc
from almab.paper.methods.engine import Plan, simulate
from almab.paper.jobs import Jobs
from almab.paper.problems.streams import Streams

job = partial(simulate, cases.dose_finding(noise_sd=float(sys.argv[1])), almab_dc(), Plan(8), Streams())
Jobs(Path("cache")).map(job, [range(2), range(2, 4)])
"""


def run_all(*arguments, cwd=PROJECT):
    return subprocess.run(["bash", PROJECT / "run_all.sh", *arguments], capture_output=True, text=True, cwd=cwd)


@pytest.fixture
def copy(tmp_path):
    """A copy of the code in which UCB can be changed."""
    shutil.copytree(PROJECT / "almab", tmp_path / "almab", ignore=shutil.ignore_patterns("__pycache__"))
    source = tmp_path / "almab/_policy/acquisition.py"
    return lambda old, new: source.write_text(source.read_text().replace(old, new))


def test_cached_jobs_resume_and_are_dropped_when_code_or_data_change(tmp_path, copy):
    def computed(noise="3.2"):
        before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/*")}
        subprocess.run([sys.executable, "-c", JOB, noise], cwd=tmp_path, check=True)
        return sum(before.get(path) != path.stat().st_mtime_ns for path in tmp_path.glob("cache/*"))

    assert computed() == 2
    next(tmp_path.glob("cache/*")).write_bytes(b"")
    copy("import numpy", "# a remark\nimport numpy")
    assert computed() == 1
    assert computed("3.3") == 2
    copy("mean + np.sqrt(beta)", "mean - np.sqrt(beta)")
    assert computed() == 2


def test_nbval_fails_when_ucb_has_the_wrong_sign(tmp_path, copy, monkeypatch):
    copy("mean + np.sqrt(beta)", "mean - np.sqrt(beta)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("ALMAB_OUTPUT", str(tmp_path / "results"))
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-x",
        "--nbval",
        "--nbval-current-env",
        PROJECT / "notebooks/14_theory.ipynb",
    ]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 1
    assert "Cell outputs differ" in result.stdout
    assert "Cumulative regret" in result.stdout


@pytest.mark.parametrize(
    ("fresh", "tolerance", "expected"),
    [
        ("K 4  0.850 1,204", {}, True),
        ("K 4 0.852 1,204", {}, False),
        ("K 5 0.849 1,204", {}, False),
        ("M 4 0.849 1,204", {}, False),
        ("K 4 0.88 1,250", {"relative": 0.05}, True),
    ],
)
def test_nbval_compares_numbers_within_the_stated_tolerance(fresh, tolerance, expected):
    agree = runpy.run_path(str(PROJECT / "notebooks/conftest.py"))["agree"]
    assert agree("K 4 0.849 1,204", fresh, **tolerance) is expected


@pytest.mark.parametrize(
    "arguments", [["--fast"], ["p9"], ["--replicates", "many"], ["--seed", "-1"], ["--quick", "--test"]]
)
def test_a_wrong_argument_gives_a_short_message(arguments):
    result = run_all(*arguments)
    assert result.returncode == 2
    assert len(result.stderr.splitlines()) == 2


@pytest.mark.parametrize(("size", "replicates"), [(["--replicates", "7"], 7), (["--quick"], 2000)])
def test_a_failed_notebook_is_reported_and_the_others_still_run(tmp_path, size, replicates):
    result = run_all(
        "sync",
        "mixture",
        *size,
        "--ray-address",
        "127.0.0.1:1",
        "--output",
        "my results",
        cwd=tmp_path,
    )
    assert result.returncode == 1
    assert "09_sync_async FAILED: ValueError: No Ray cluster answers" in result.stderr
    assert "Traceback" not in result.stderr
    assert f",{replicates}," in (tmp_path / "my results/measurements/15_gaussian_mixture.csv").read_text()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_run_clean_and_parameterised(path):
    notebook = nbformat.read(path, 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert cells[0].metadata.tags == ["parameters"]
    assert all(f"{name} = " in cells[0].source for name in notebook.metadata.get("paper_scale", {}))
    assert not [output for cell in cells for output in cell.outputs if output.get("name") == "stderr"]
    assert not re.search(r"[ \"'(]/(home|root|tmp|Users|work)/", path.read_text())


@pytest.mark.parametrize("page", ["README.md", "docs/bench.md", "docs/own-study.md"])
def test_the_examples_in_the_docs_run(page, tmp_path):
    shutil.copytree(PROJECT / "data/examples", tmp_path, dirs_exist_ok=True)
    code = "\n".join(re.findall(r"```python\n(.*?)```", (PROJECT / page).read_text(), re.DOTALL))
    result = subprocess.run(
        [sys.executable, "-c", code + "\nprint(best.mean)"], capture_output=True, text=True, cwd=tmp_path
    )
    assert result.stderr == ""
    assert np.isfinite(float(result.stdout.split()[-1]))


def test_the_example_of_a_method_of_your_own_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("ALMAB_OUTPUT", str(tmp_path))
    exec(re.findall(r"```python\n(.*?)```", (PROJECT / "docs/notebooks.md").read_text(), re.DOTALL)[0], {})
    assert re.search(r"Mine +0\.\d+ \[.*\nRandom +0\.\d+ \[", capsys.readouterr().out)


def test_links_in_the_docs_lead_somewhere():
    for page in [PROJECT / "README.md", *PROJECT.glob("*/*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize("path", [path for path in NOTEBOOKS if "paper_scale" in nbformat.read(path, 4).metadata])
def test_a_quick_notebook_says_so_and_shows_the_paper_scale_verdicts(path):
    notebook = nbformat.read(path, 4)
    said = any("quick-only" in cell.metadata.get("tags", ()) for cell in notebook.cells)
    assert said == bool(notebook.metadata.paper_scale)
    for cell in notebook.cells:
        shown = "".join(output.get("data", {}).get("text/plain", "") for output in cell.get("outputs", ()))
        if "reproduced" in shown and "report" not in path.stem:
            assert shown.startswith("From the paper-scale run")


def test_the_book_has_working_links_and_mathematics_and_needs_no_network(tmp_path):
    assert not runpy.run_path(str(PROJECT / "scripts/book.py"))["build"](tmp_path, PROJECT / "notebooks")
    pages = {path: path.read_text() for path in tmp_path.rglob("*.html")}
    assert len(pages) > len(NOTEBOOKS) + 8
    for path, page in pages.items():
        assert not re.search(r'<script|src="https?:', page)
        for target in re.findall(r'(?:href|src)="(?!https?:|data:)([^"#]+)', page):
            assert (path.parent / target).exists(), f"{path.name}: {target}"
    theory = pages[tmp_path / "notebooks/14_theory.html"]
    assert "<msup>" in theory and "\\alpha" not in theory and "quick version" not in theory
