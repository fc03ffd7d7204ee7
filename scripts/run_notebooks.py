"""The command line behind run_all.sh. Only the standard library is imported before the arguments are checked."""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from multiprocessing.pool import ThreadPool
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1]
NOTEBOOKS = sorted((PROJECT / "notebooks").glob("*.ipynb"))
_LINT_IMPORTS = "from importlinter.cli import lint_imports_command as main; main(['--no-cache'])"  # it has no -m


def notebook_named(word: str) -> Path:
    stem = Path(word).name.removesuffix(".ipynb").lower()
    found = [path for path in NOTEBOOKS if f"_{stem.zfill(2)}_" in f"_{path.stem}_"]
    if len(found) != 1:
        names = ", ".join(path.stem for path in found or NOTEBOOKS)
        raise argparse.ArgumentTypeError(f"{word!r} must name one of these notebooks: {names}")
    return found[0]


def at_least(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"needs a whole number of at least {least}, not {text!r}")
        return int(text)

    return parse


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "./run_all.sh",
        usage="%(prog)s [options] [NOTEBOOK ...]   (--help for more)",
        description="Run the notebooks and write every table and figure to figures/. A stopped run resumes.",
        add_help=False,
        allow_abbrev=False,
    )
    parser.add_argument(
        "notebooks",
        nargs="*",
        type=notebook_named,
        metavar="NOTEBOOK",
        help="its name, number, or a word of it: p1",
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--quick", action="store_true", help="few replicates where they are costly; writes to build/quick"
    )
    mode.add_argument("--test", action="store_true", help="run ruff, import-linter, mypy, pytest and nbval")
    mode.add_argument("--book", action="store_true", help="make a static site of everything in build/book")
    mode.add_argument("--lab", action="store_true", help="open JupyterLab on the report")
    mode.add_argument("--bench", action="store_true", help="serve the page for your own experiment, without code")
    mode.add_argument(
        "--peers", action="store_true", help="install PyTorch, BoTorch and BayBE, and measure data/peers again"
    )
    mode.add_argument(
        "--refresh", action="store_true", help="run notebooks with their defaults and store the outputs in them"
    )
    parser.add_argument(
        "--replicates", type=at_least(2), metavar="R", help="for every method, Optuna and BOHB included"
    )
    parser.add_argument("--seed", type=at_least(0))
    parser.add_argument(
        "--ray-address", "--address", metavar="HOST:PORT", help="spread the work over this Ray cluster"
    )
    parser.add_argument("--output", type=Path, metavar="FOLDER")
    parser.add_argument("-h", "--help", action="store_true", help="show this")
    parser.add_argument("--check-arguments", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_intermixed_args()
    if options.help:
        parser.print_help()
        sys.exit(3)
    settings = (options.replicates, options.seed, options.ray_address, options.output)
    if (options.test or options.lab or options.bench or options.refresh or options.book) and any(
        setting is not None for setting in settings
    ):
        parser.error("--test, --lab, --bench, --book and --refresh use the notebooks' own defaults")
    if (options.bench or options.book) and options.notebooks:
        parser.error("--bench and --book take no notebook")
    return options


def module(*words: str | Path) -> int:
    return subprocess.run([sys.executable, "-m", *map(str, words)], cwd=PROJECT).returncode


def fetch_gdsc(notebooks: list[Path]) -> bool:
    """Here rather than in the notebook, so that the download's progress is seen."""
    from almab.paper.problems.wheels import GDSC, Unavailable, fetch

    try:
        if any("gdsc" in path.stem for path in notebooks):
            fetch(GDSC)
    except Unavailable as error:
        print(f"{error} The GDSC claims will be marked as not run.")
        return False
    return True


def check_everything(named: list[Path]) -> int:
    """Two checks at a time, the longest first. With notebooks named, only nbval on those."""
    notebooks = named or NOTEBOOKS
    if not fetch_gdsc(notebooks):
        notebooks = [path for path in notebooks if "gdsc" not in path.stem]
    tests = ["-m", "pytest", "-p", "no:cacheprovider"]
    checks = {"nbval": [*tests, "--nbval", "--nbval-current-env", *map(str, notebooks)]} if notebooks else {}
    if not named:
        checks |= {
            "pytest, all but dispatch": [*tests, "--ignore", "tests/dispatch"],
            "pytest, dispatch": [*tests, "tests/dispatch"],
            "mypy": ["-m", "mypy"],
            "import-linter": ["-c", _LINT_IMPORTS],
            "ruff check": ["-m", "ruff", "check", "."],
            "ruff format": ["-m", "ruff", "format", "--check", "."],
        }

    def passes(name: str) -> bool:
        done = subprocess.run([sys.executable, *checks[name]], cwd=PROJECT, stdout=subprocess.PIPE, text=True)
        print(f"== {name}\n{done.stdout}", end="", flush=True)
        return done.returncode == 0

    print(f"Running {', '.join(checks)}. Each reports when it ends.", flush=True)
    with ThreadPool(2) as pool:
        failed = [name for name, passed in zip(checks, pool.map(passes, checks, 1), strict=True) if not passed]
    print(f"Failed: {'; '.join(failed)}." if failed else "All checks passed.")
    return len(failed) > 0


def serve_bench() -> int:
    """On loopback, behind a token. Voilà takes this process's place, so that a signal reaches it."""
    page = PROJECT / "notebooks" / "page" / "bench.ipynb"
    settings = ["--Voila.ip=127.0.0.1", "--token", "--VoilaConfiguration.file_allowlist=[]"]
    # Voilà's template asks the web for icons that the page does not need.
    sources = "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'self'"
    settings.append(f"--Voila.tornado_settings={ {'headers': {'Content-Security-Policy': sources}} }")
    os.execv(sys.executable, [sys.executable, "-m", "voila", str(page), *settings])


def make_book(options: argparse.Namespace) -> int:
    """From the paper-scale run, whose notebooks are executed first if they are missing or have changed."""
    from book import build, is_current
    from execution import run

    if stale := [path for path in NOTEBOOKS if not is_current(path)]:
        print(f"Running {len(stale)} notebooks at paper scale first.")
        fetch_gdsc(stale)
        if run(sorted({*stale, notebook_named("report")}), PROJECT / "figures", options):
            return 1
    return build(PROJECT / "build" / "book")


def main() -> int:
    options = arguments()
    if options.check_arguments:
        return 0
    if options.lab:
        root = ["--allow-root"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
        offline = ["--LabApp.news_url=None", "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
        start = (options.notebooks or [notebook_named("report")])[0].relative_to(PROJECT).as_posix()
        return module(
            "jupyterlab",
            f"--LabApp.default_url=/lab/tree/{start}",
            "--LabApp.extension_manager=readonly",
            *offline,
            *root,
        )
    if options.bench:
        return serve_bench()
    from execution import refresh, run

    # Our matrices are small, so threads only contend. The rest lets glibc reuse their memory without page faults.
    quicker = {"OMP_NUM_THREADS": "1", "MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
    os.environ.update(quicker | dict(os.environ))
    if options.book:
        return make_book(options)
    if options.test or options.refresh:
        with tempfile.TemporaryDirectory() as fresh:  # so that nothing comes from a cache
            os.environ["ALMAB_OUTPUT"] = fresh
            if options.test:
                return check_everything(options.notebooks)
            return not fetch_gdsc(options.notebooks or NOTEBOOKS) or refresh(options.notebooks or NOTEBOOKS)
    notebooks, usual = options.notebooks or NOTEBOOKS, "build/quick" if options.quick else "figures"
    if options.peers:
        notebooks, usual = [notebook_named("peers")], "build/peers"
        if module(
            "pip",
            "install",
            "--quiet",
            "-c",
            "requirements.txt",
            "baybe==0.15.0",
            "botorch==0.18.1",
            "torch==2.13.0",
            "greenlet",
        ):
            return 1
    fetch_gdsc(notebooks)
    return run(notebooks, (options.output or PROJECT / usual).resolve(), options)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        print("\nStopped. Run the same command again to resume.", file=sys.stderr)
        sys.exit(130)
