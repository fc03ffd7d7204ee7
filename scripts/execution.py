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
_RECORDED = ("numpy", "scipy", "pandas", "GPy", "ray", "scikit-learn", "statsmodels", "optuna", "hpbandster")
logging.getLogger("papermill").setLevel(logging.CRITICAL)


def parameters_for(notebook: Path, folder: Path, options: argparse.Namespace) -> dict[str, Any]:
    """A notebook's defaults are its quick profile, and its metadata holds the paper-scale one.

    Only names that the notebook has are passed: papermill would merely warn of others.
    """
    known = papermill.inspect_notebook(str(notebook))
    paper_scale = nbformat.read(notebook, 4).metadata.get("paper_scale")
    chosen = {} if options.quick else dict(paper_scale or {})
    wanted = {"seed": options.seed, "ray_address": options.ray_address, "results": str(folder)}
    wanted |= {name: options.replicates for name in known if name.endswith("replicates")}
    wanted["rerun"] = options.peers or None
    if paper_scale is not None:  # the two notebooks for your own experiment add nothing to the results
        wanted["output"] = str(folder)
    return chosen | {name: value for name, value in wanted.items() if name in known and value is not None}


@contextlib.contextmanager
def watching() -> Iterator[dict[str, int]]:
    """Seconds, and the peak memory of this process with all its children, Ray's included."""
    usage, done, started = {"peak_mb": 0}, threading.Event(), time.monotonic()

    def watch() -> None:
        while not done.wait(2):
            total = 0
            for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
                with contextlib.suppress(psutil.Error):
                    memory = process.memory_full_info()
                    total += getattr(memory, "pss", memory.rss)  # PSS counts shared pages once
            usage["peak_mb"] = max(usage["peak_mb"], total // 2**20)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield usage
    finally:
        done.set()
        usage["seconds"] = round(time.monotonic() - started)


def kernel_settings() -> Config:
    """Local sockets rather than open ports, and time enough for Ray to shut down."""
    sockets = Path(tempfile.gettempdir(), f"almab-kernel-{os.getpid()}")
    manager = {"transport": "ipc", "ip": str(sockets), "shutdown_wait_time": 60}
    # A kernel that is being stopped logs tracebacks of its own. A cell's errors come by another route.
    quiet = {"extra_arguments": ["--IPKernelApp.log_level=CRITICAL"]}
    return Config({"KernelManager": manager, "NotebookClient": quiet})


def record(folder: Path, notebook: Path, sizes: dict[str, int], usage: dict[str, Any]) -> None:
    entry = sizes | usage
    path = folder / "record.json"
    earlier = json.loads(path.read_text())["notebooks"] if path.exists() else {}
    before = earlier.get(notebook.stem, {})
    if before.get("cold") and not entry["cold"] and all(before.get(name) == size for name, size in sizes.items()):
        return  # the same run again, from the cache: the cold time says more
    whole = {
        "machine": f"{os.cpu_count()} {platform.machine()} cores, {platform.system()}",
        "versions": {"python": platform.python_version()} | {name: metadata.version(name) for name in _RECORDED},
        "notebooks": dict(sorted((earlier | {notebook.stem: entry}).items())),
    }
    path.write_text(json.dumps(whole, indent=1) + "\n")


def execute(
    notebook: Path, folder: Path, options: argparse.Namespace, bar: bool = False
) -> tuple[Path, dict[str, int] | str]:
    """The notebook, with what it used or why it failed."""
    executed = PROJECT / "build" / "executed" / folder.name / notebook.name
    executed.parent.mkdir(parents=True, exist_ok=True)
    try:
        with watching() as usage:
            papermill.execute_notebook(
                notebook,
                executed,
                parameters_for(notebook, folder, options),
                progress_bar={"desc": notebook.stem, "leave": False} if bar else False,
                cwd=notebook.parent,
                config=kernel_settings(),
                request_save_on_cell_execute=False,  # each save checks and writes every picture so far
            )
    except (papermill.PapermillExecutionError, DeadKernelError) as error:
        cause = "its kernel died" if isinstance(error, DeadKernelError) else f"{error.ename}: {error.evalue}"
        last_line = re.sub(r"\x1b\[[\d;]*m", "", cause).strip().splitlines()[-1]
        return notebook, f"{last_line}\n    Details: {os.path.relpath(executed)}"
    return notebook, usage


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def outcomes(
    notebooks: list[Path], folder: Path, options: argparse.Namespace
) -> Iterator[tuple[Path, dict[str, int] | str]]:
    """Two at a time, with half the cores each, so that no core idles during a drawing. The report comes last."""
    job = partial(execute, folder=folder, options=options)
    paired = [path for path in notebooks if "report" not in path.stem]
    paired.sort(key=lambda path: not nbformat.read(path, 4).metadata.get("paper_scale"))  # short ones fill the end
    if len(paired) < 2 or cores() < 2:
        paired = []
    else:  # an interrupt is left to this process, which then ends the pool
        share = patch.dict(os.environ, ALMAB_CORES=str(cores() // 2))
        with share, multiprocessing.Pool(2, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
            yield from pool.imap_unordered(job, paired)
    for notebook in sorted(set(notebooks) - set(paired), key=lambda path: ("report" in path.stem, path)):
        yield job(notebook, bar=sys.stderr.isatty())


def run(notebooks: list[Path], folder: Path, options: argparse.Namespace) -> int:
    """A notebook that fails does not stop the others."""
    folder.mkdir(parents=True, exist_ok=True)
    failed, cold, started = [], not (folder / ".cache").exists(), time.monotonic()
    for number, (notebook, outcome) in enumerate(outcomes(notebooks, folder, options), 1):
        label = f"[{number}/{len(notebooks)}] {notebook.stem}"
        if isinstance(outcome, str):
            print(f"{label} FAILED: {outcome}", file=sys.stderr)
            failed.append(notebook.stem)
            continue
        print(f"{label}: {outcome['seconds']} s", flush=True)
        defaults = {name: each["default"] for name, each in papermill.inspect_notebook(str(notebook)).items()}
        settings = defaults | parameters_for(notebook, folder, options)
        sizes = {name: int(value) for name, value in settings.items() if name.endswith(("replicates", "seed"))}
        record(folder, notebook, sizes, outcome | {"cold": cold})
    print(f"Failed: {', '.join(failed)}." if failed else f"Results are in {os.path.relpath(folder)}.", end=" ")
    print(f"It took {(time.monotonic() - started) / 60:.1f} minutes.")
    return len(failed) > 0


def _refreshed(path: Path) -> str:
    notebook = nbformat.read(path, 4)
    with watching() as usage:
        options: dict[str, Any] = {"record_timing": False, "coalesce_streams": True, "store_widget_state": False}
        NotebookClient(notebook, config=kernel_settings(), **options).execute(cwd=str(path.parent))
    notebook.metadata["language_info"] = {"name": "python"}
    nbformat.write(notebook, path)
    return f"{path.stem}: {usage['seconds']} s, {usage['peak_mb']} MB"


def refresh(notebooks: list[Path]) -> int:
    runpy.run_path(str(PROJECT / "notebooks" / "conftest.py"))["pytest_configure"]()  # as nbval will run them
    with multiprocessing.Pool(min(2, cores())) as pool:
        for line in pool.imap(_refreshed, notebooks):
            print(line, flush=True)
    return 0
