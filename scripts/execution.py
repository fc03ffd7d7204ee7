"""Execute notebooks with papermill, and keep a record of each run."""

import argparse
import contextlib
import json
import logging
import multiprocessing
import os
import platform
import re
import runpy
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any
from unittest.mock import patch

import nbformat
import papermill
import psutil
from nbclient import NotebookClient
from nbclient.exceptions import DeadKernelError
from traitlets.config import Config

PROJECT = Path(__file__).resolve().parents[1]
# The packages whose versions can change a result.
_RECORDED = ("numpy", "scipy", "pandas", "GPy", "ray", "scikit-learn", "statsmodels", "optuna", "hpbandster")
_AT_ONCE = 2  # notebooks; the second uses the cores while the first draws its figures
_LONGEST = "23_many_benchmarks"  # it shares no runs with the others, so nothing is lost by starting with it
_SECONDS_BETWEEN_SAMPLES = 2  # reading the memory of all Ray's processes is too slow to do often
_SECONDS_FOR_SHUTDOWN = 60  # a kernel that started Ray needs time to stop it
_TERMINAL_COLOUR = re.compile(r"\x1b\[[\d;]*m")
logging.getLogger("papermill").setLevel(logging.CRITICAL)


@dataclass
class Usage:
    """The time and the peak memory of this process with all its children, Ray's included."""

    peak_mb: int = 0
    seconds: int = 0


@dataclass(frozen=True)
class Outcome:
    """What a notebook's run used, and why it failed, if it did."""

    notebook: Path
    usage: Usage
    failure: str | None = None


def _paper_scale(notebook: Path) -> dict[str, Any] | None:
    """The parameters for the paper's scale, or None for a notebook that is no part of the reproduction."""
    return nbformat.read(notebook, 4).metadata.get("paper_scale")


def parameters_for(notebook: Path, folder: Path, options: argparse.Namespace) -> dict[str, Any]:
    """The parameters that replace a notebook's defaults, which are its quick version.

    Only names that the notebook has are passed, because papermill would merely warn of others.
    """
    known = papermill.inspect_notebook(str(notebook))
    paper_scale = _paper_scale(notebook)
    wanted = {"seed": options.seed, "ray_address": options.ray_address, "results": str(folder)}
    wanted |= {name: options.replicates for name in known if name.endswith("replicates")}
    if options.peers:
        wanted["rerun"] = True
    if paper_scale is not None:  # the notebooks for your own experiment add nothing to the results
        wanted["output"] = str(folder)
    parameters = {name: value for name, value in wanted.items() if name in known and value is not None}
    if options.quick or paper_scale is None:
        return parameters
    return dict(paper_scale) | parameters


def _memory_mb() -> int:
    this_process = psutil.Process()
    total = 0
    for process in [this_process, *this_process.children(recursive=True)]:
        with contextlib.suppress(psutil.Error):  # it may have ended since it was listed
            memory = process.memory_full_info()
            total += getattr(memory, "pss", memory.rss)  # PSS counts shared pages once, but only Linux has it
    return total // 2**20


@contextlib.contextmanager
def measuring() -> Iterator[Usage]:
    """Measure a `with` block. The usage is complete once the block has ended."""
    usage = Usage()
    done = threading.Event()
    started = time.monotonic()

    def sample_memory() -> None:
        while not done.wait(_SECONDS_BETWEEN_SAMPLES):
            usage.peak_mb = max(usage.peak_mb, _memory_mb())

    threading.Thread(target=sample_memory, daemon=True).start()
    try:
        yield usage
    finally:
        done.set()
        usage.seconds = round(time.monotonic() - started)


def kernel_settings() -> Config:
    """Settings for a kernel that listens on local sockets rather than open ports."""
    sockets = Path(tempfile.gettempdir(), f"almab-kernel-{os.getpid()}")
    manager = {"transport": "ipc", "ip": str(sockets), "shutdown_wait_time": _SECONDS_FOR_SHUTDOWN}
    # A kernel that is being stopped logs tracebacks of its own. A cell's errors come by another route.
    quiet = {"extra_arguments": ["--IPKernelApp.log_level=CRITICAL"]}
    return Config({"KernelManager": manager, "NotebookClient": quiet})


def record(outcome: Outcome, folder: Path, options: argparse.Namespace, cold: bool) -> None:
    """Note a run's replicates, seed and usage in `record.json`. `cold` says that it began with no cache."""
    notebook = outcome.notebook
    defaults = {name: each["default"] for name, each in papermill.inspect_notebook(str(notebook)).items()}
    settings = defaults | parameters_for(notebook, folder, options)
    sizes = {name: int(value) for name, value in settings.items() if name.endswith(("replicates", "seed"))}

    path = folder / "record.json"
    entries = json.loads(path.read_text())["notebooks"] if path.exists() else {}
    earlier = entries.get(notebook.stem, {})
    same_sizes = all(earlier.get(name) == size for name, size in sizes.items())
    if same_sizes and earlier.get("cold") and not cold:
        return  # this is the same run again, from the cache, and the cold time says more
    entries[notebook.stem] = sizes | asdict(outcome.usage) | {"cold": cold}
    contents = {
        "machine": f"{os.cpu_count()} {platform.machine()} cores, {platform.system()}",
        "versions": {"python": platform.python_version()} | {name: metadata.version(name) for name in _RECORDED},
        "notebooks": dict(sorted(entries.items())),
    }
    path.write_text(json.dumps(contents, indent=1) + "\n")


def execute(notebook: Path, folder: Path, options: argparse.Namespace, progress_bar: bool = False) -> Outcome:
    """Run one notebook, with its results going to `folder` and its executed copy to build/executed."""
    executed = PROJECT / "build" / "executed" / folder.name / notebook.name
    executed.parent.mkdir(parents=True, exist_ok=True)
    try:
        with measuring() as usage:
            papermill.execute_notebook(
                notebook,
                executed,
                parameters_for(notebook, folder, options),
                progress_bar={"desc": notebook.stem, "leave": False} if progress_bar else False,
                cwd=notebook.parent,
                config=kernel_settings(),
                request_save_on_cell_execute=False,  # each save checks and writes every picture so far
            )
    except DeadKernelError:
        cause = "its kernel died"
    except papermill.PapermillExecutionError as error:
        message = _TERMINAL_COLOUR.sub("", f"{error.ename}: {error.evalue}")
        cause = message.strip().splitlines()[-1]
    else:
        return Outcome(notebook, usage)
    return Outcome(notebook, usage, f"{cause}\n    Details: {os.path.relpath(executed)}")


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _ignore_interrupts() -> None:
    """Leave an interrupt to the parent process, which then ends the pool."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def outcomes(notebooks: list[Path], folder: Path, options: argparse.Namespace) -> Iterator[Outcome]:
    """Run the experiments two at a time, with half the cores each, and then the report, which reads them."""
    job = partial(execute, folder=folder, options=options)
    reports = sorted({path for path in notebooks if "report" in path.stem})
    experiments = [path for path in notebooks if path not in reports]
    if min(len(experiments), cores()) >= _AT_ONCE:
        # The short ones fill the gaps at the end.
        experiments.sort(key=lambda path: (path.stem != _LONGEST, not _paper_scale(path)))
        share_of_cores = patch.dict(os.environ, ALMAB_CORES=str(cores() // _AT_ONCE))
        with share_of_cores, multiprocessing.Pool(_AT_ONCE, _ignore_interrupts) as pool:
            yield from pool.imap_unordered(job, experiments)
        one_at_a_time = reports
    else:
        one_at_a_time = sorted(set(experiments)) + reports
    for notebook in one_at_a_time:
        yield job(notebook, progress_bar=sys.stderr.isatty())


def run(notebooks: list[Path], folder: Path, options: argparse.Namespace) -> bool:
    """Run notebooks into `folder`, and return whether all succeeded. A failure does not stop the others."""
    folder.mkdir(parents=True, exist_ok=True)
    cold = not (folder / ".cache").exists()
    started = time.monotonic()
    failed = []
    for number, outcome in enumerate(outcomes(notebooks, folder, options), 1):
        label = f"[{number}/{len(notebooks)}] {outcome.notebook.stem}"
        if outcome.failure:
            print(f"{label} FAILED: {outcome.failure}", file=sys.stderr)
            failed.append(outcome.notebook.stem)
        else:
            print(f"{label}: {outcome.usage.seconds} s", flush=True)
            record(outcome, folder, options, cold)
    summary = f"Failed: {', '.join(failed)}." if failed else f"Results are in {os.path.relpath(folder)}."
    print(f"{summary} It took {(time.monotonic() - started) / 60:.1f} minutes.")
    return not failed


def _refresh_one(path: Path) -> Outcome:
    notebook = nbformat.read(path, 4)
    client = NotebookClient(
        notebook, config=kernel_settings(), record_timing=False, coalesce_streams=True, store_widget_state=False
    )
    with measuring() as usage:
        client.execute(cwd=str(path.parent))
    notebook.metadata["language_info"] = {"name": "python"}  # without this machine's version of it
    nbformat.write(notebook, path)
    return Outcome(path, usage)


def refresh(notebooks: list[Path]) -> None:
    """Run notebooks with their defaults, in the environment that nbval uses, and store the outputs in them."""
    nbval_settings = runpy.run_path(str(PROJECT / "notebooks" / "conftest.py"))
    with patch.dict(os.environ):
        nbval_settings["pytest_configure"]()
        with multiprocessing.Pool(min(_AT_ONCE, cores())) as pool:
            for outcome in pool.imap(_refresh_one, notebooks):
                print(
                    f"{outcome.notebook.stem}: {outcome.usage.seconds} s, {outcome.usage.peak_mb} MB", flush=True
                )
