"""The cache, run_all.sh, and the notebooks as files."""

import ast
import re
import runpy
import shutil
import subprocess
import sys
from decimal import Decimal

import nbformat
import pytest

from almab.paper.problems.datasets import PROJECT

NOTEBOOKS = sorted((PROJECT / "notebooks").glob("*.ipynb"))
NBVAL = runpy.run_path(str(PROJECT / "notebooks/conftest.py"))
agree = NBVAL["agree"]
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
    source = tmp_path / "almab/core/acquisition.py"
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
    assert agree("K 4 0.849 1,204", fresh, **tolerance) is expected


def excused_by(tolerance, stored):
    """The numbers that could be zeroed or doubled, one at a time, with only the tolerance to let that pass."""
    excused = set()
    for number in set(NBVAL["_NUMBER"].findall(stored)):
        for factor in (0, 2):
            wrong = str(factor * Decimal(number.replace(",", "")))
            if agree(number, wrong, **tolerance) and not agree(number, wrong):
                excused.add(number)
    return excused


@pytest.mark.parametrize(
    ("tolerance", "excused"),
    [({"relative": 0.25}, set()), ({"absolute": 0.1}, {"0.0056"}), ({"relative": 0.5}, {"0.0056", "2000"})],
)
def test_a_tolerance_that_checks_nothing_is_noticed(tolerance, excused):
    assert excused_by(tolerance, "regret 0.0056 of 2000, at least 0") == excused


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_no_tolerance_lets_a_number_be_zeroed_or_doubled(path):
    for position, cell in enumerate(nbformat.read(path, 4).cells):
        if "tolerance" in cell.metadata:
            assert not excused_by(cell.metadata.tolerance, NBVAL["texts"](cell.outputs)), f"cell {position}"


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


@pytest.mark.parametrize("path", [path for path in NOTEBOOKS if "paper_scale" in nbformat.read(path, 4).metadata])
def test_a_quick_notebook_says_so_and_shows_the_paper_scale_verdicts(path):
    notebook = nbformat.read(path, 4)
    said = any("quick-only" in cell.metadata.get("tags", ()) for cell in notebook.cells)
    assert said == bool(notebook.metadata.paper_scale)
    prose = " ".join(cell.source for cell in notebook.cells if "quick-only" in cell.metadata.get("tags", ()))
    stated = {name: ast.literal_eval(size) for name, size in re.findall(r"`(\w+) = (.*?)`", prose)}
    assert stated == notebook.metadata.paper_scale
    for cell in notebook.cells:
        shown = "".join(output.get("data", {}).get("text/plain", "") for output in cell.get("outputs", ()))
        if "reproduced" in shown and "report" not in path.stem:
            assert shown.startswith("From the paper-scale run")


def test_the_checks_end_by_naming_what_they_skipped(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(PROJECT / "scripts")
    script = runpy.run_path(str(PROJECT / "scripts/run_notebooks.py"))["check_everything"].__globals__
    (tmp_path / "tests/core").mkdir(parents=True)
    (tmp_path / "tests/test_page.py").write_text(
        "import pytest\npytest.importorskip('none', reason='No browser.')"
    )
    (tmp_path / "tests/core/test_ray.py").write_text(
        "import pytest\ndef test_one(): pass\ndef test_two(): pytest.skip('One core.')"
    )
    monkeypatch.setitem(script, "PROJECT", tmp_path)
    monkeypatch.setitem(script, "NOTEBOOKS", [PROJECT / "notebooks/12_gdsc.ipynb"])
    monkeypatch.setitem(script, "lacking_data", lambda notebooks: notebooks)
    script["check_everything"]([])
    assert capsys.readouterr().out.splitlines()[-4:] == [
        "Skipped:",
        "  12_gdsc: its data could not be downloaded.",
        "  tests.core.test_ray (test_two): One core.",
        "  tests.test_page (all its tests): No browser.",
    ]


def test_the_first_notebook_ends_with_the_readmes_example_of_the_core():
    cells = [cell.source for cell in nbformat.read(NOTEBOOKS[0], 4).cells if cell.cell_type == "code"]
    assert "from almab.core import" in cells[-1]
    assert f"```python\n{cells[-1]}\n```" in (PROJECT / "README.md").read_text("utf-8")
    assert len(cells[-1].splitlines()) <= 15
