"""Helpers that released copies of the two notebooks about your own experiment import, and so must stay."""

import _thread
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from almab._optimiser.study.study import Study
from almab.paper.notebook import output_folder
from almab.paper.problems.datasets import data_file

_POLL_SECONDS = 0.1  # To someone who is watching, this looks immediate.


def bench_files(factors: str, results: str, output: str) -> tuple[str | Path, str | Path, str | Path | None]:
    """Return the files of factors and results, and the output folder. Without files, return the example's."""
    if bool(factors) != bool(results):
        raise ValueError("Give both factors_file and results_file, or neither to see the example.")
    if factors:
        return factors, results, output or None
    return data_file("examples/factors.csv"), data_file("examples/results.csv"), output or output_folder()


def study_path(file: str) -> Path:
    """Return the user's path for a study, or else one in a new temporary folder."""
    if file:
        return Path(file).expanduser()
    return Path(tempfile.mkdtemp(prefix="almab-"), "study.sqlite")


@contextmanager
def interrupted_after(study: Study, results: int) -> Iterator[None]:
    """Interrupt the block, as a notebook's stop button would, once the study reaches this many results."""
    block_ended = threading.Event()

    def done() -> int:
        return int((study.to_frame()["state"] == "done").sum())

    def watch() -> None:
        while not block_ended.wait(_POLL_SECONDS):
            if done() >= results:
                _thread.interrupt_main()
                return

    if done() < results:
        threading.Thread(target=watch, daemon=True).start()
    with suppress(KeyboardInterrupt):
        try:
            yield
        finally:
            block_ended.set()
