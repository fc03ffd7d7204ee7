"""What released copies of the two notebooks about your own experiment import."""

import _thread
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from almab._study.study import Study
from almab.paper.notebook import output_folder
from almab.paper.problems.datasets import data_file


def bench_files(factors: str, results: str, output: str) -> tuple[str | Path, str | Path, str | Path | None]:
    """The user's files, or the example's if none is given."""
    if bool(factors) != bool(results):
        raise ValueError("Give both factors_file and results_file, or neither to see the example.")
    if factors:
        return factors, results, output or None
    return data_file("examples/factors.csv"), data_file("examples/results.csv"), output or output_folder()


def study_path(file: str) -> Path:
    return Path(file).expanduser() if file else Path(tempfile.mkdtemp(prefix="almab-"), "study.sqlite")


@contextmanager
def interrupted_after(study: Study, results: int) -> Iterator[None]:
    """Do what the stop button does, once a new study has this many results."""
    over = threading.Event()

    def done() -> int:
        return int((study.to_frame()["state"] == "done").sum())

    def watch() -> None:
        while not over.wait(0.1):
            if done() >= results:
                return _thread.interrupt_main()
        return None

    if done() < results:
        threading.Thread(target=watch, daemon=True).start()
    with suppress(KeyboardInterrupt):
        try:
            yield
        finally:
            over.set()
