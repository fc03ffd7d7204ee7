"""Execute notebooks with papermill, and keep a record of each run."""

import argparse
import contextlib
import json
import logging
import os
import platform
import re
import runpy
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import nbformat
import papermill
import psutil
from nbclient import NotebookClient
from nbclient.exceptions import DeadKernelError
from traitlets.config import Config

PROJECT = Path(__file__).resolve().parents[1]
_RECORDED = ("numpy", "scipy", "pandas", "GPy", "ray", "scikit-learn", "statsmodels", "optuna", "hpbandster")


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
        while not done.wait(1):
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
    return Config({"KernelManager": {"transport": "ipc", "ip": str(sockets), "shutdown_wait_time": 60}})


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


def run(notebooks: list[Path], folder: Path, options: argparse.Namespace) -> int:
    """A notebook that fails does not stop the others."""
    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    executed = PROJECT / "build" / "executed" / folder.name
    for each in (folder, executed):
        each.mkdir(parents=True, exist_ok=True)
    failed, cold = [], not (folder / ".cache").exists()
    for number, notebook in enumerate(notebooks, 1):
        label, parameters = (
            f"[{number}/{len(notebooks)}] {notebook.stem}",
            parameters_for(notebook, folder, options),
        )
        bar = {"desc": label, "leave": False} if sys.stderr.isatty() else False
        try:
            with watching() as usage:
                papermill.execute_notebook(
                    notebook,
                    executed / notebook.name,
                    parameters,
                    progress_bar=bar,
                    cwd=notebook.parent,
                    config=kernel_settings(),
                )
        except (papermill.PapermillExecutionError, DeadKernelError) as error:
            cause = "its kernel died" if isinstance(error, DeadKernelError) else f"{error.ename}: {error.evalue}"
            last_line = re.sub(r"\x1b\[[\d;]*m", "", cause).strip().splitlines()[-1]
            print(
                f"{label} FAILED: {last_line}\n    Details: {os.path.relpath(executed / notebook.name)}",
                file=sys.stderr,
            )
            failed.append(notebook.stem)
            continue
        print(f"{label}: {usage['seconds']} s", flush=True)
        defaults = {name: each["default"] for name, each in papermill.inspect_notebook(str(notebook)).items()}
        sizes = {
            name: int(parameters.get(name, value))
            for name, value in defaults.items()
            if name.endswith(("replicates", "seed"))
        }
        record(folder, notebook, sizes, usage | {"cold": cold})
    print(f"Failed: {', '.join(failed)}." if failed else f"Results are in {os.path.relpath(folder)}.")
    return len(failed) > 0


def refresh(notebooks: list[Path]) -> int:
    runpy.run_path(str(PROJECT / "notebooks" / "conftest.py"))["pytest_configure"]()  # as nbval will run them
    for path in notebooks:
        notebook = nbformat.read(path, 4)
        with watching() as usage:
            NotebookClient(notebook, record_timing=False, coalesce_streams=True, config=kernel_settings()).execute(
                cwd=str(path.parent)
            )
        notebook.metadata["language_info"] = {"name": "python"}
        nbformat.write(notebook, path)
        print(f"{path.stem}: {usage['seconds']} s, {usage['peak_mb']} MB", flush=True)
    return 0
