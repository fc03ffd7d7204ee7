"""Run the examples in the manual, and renew the outputs and pictures that it shows.

An example is a ```python block, followed by a ```text block if it prints or warns. A page's examples run in
order as one program, in a copy of data/examples. A picture that they save replaces the one of that name that
the page shows. tests/commands/test_manual.py compares the outputs, to within one in a number's last digit. For a
wider tolerance, put a line such as `<!-- tolerance: {"relative": 0.05} -->` between the two blocks.

Usage: python scripts/examples.py [PAGE ...]
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1]
_EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?P<output_block>\s*(?:<!-- tolerance: (?P<tolerance>[^\n]*) -->\s*)?^```text\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
_END_OF_EXAMPLE = "-- end of example --"
# Python's own format for a warning has a file and a line, which would differ from one machine to the next.
_SHORT_WARNINGS = r"""
import warnings
warnings.formatwarning = lambda message, category, *where: f"{category.__name__}: {message}\n"
"""


@dataclass(frozen=True)
class Example:
    """A block of code, the output that the page shows for it, and the tolerance for that output's numbers."""

    code: str
    shown: str
    tolerance: dict[str, float]


def examples_in(page: Path) -> list[Example]:
    return [
        Example(found["code"], found["output"] or "", json.loads(found["tolerance"] or "{}"))
        for found in _EXAMPLE.finditer(page.read_text("utf-8"))
    ]


def pages_with_examples() -> list[Path]:
    pages = [PROJECT / "README.md", *sorted(PROJECT.glob("docs/*.md")), PROJECT / "data" / "README.md"]
    return [page for page in pages if examples_in(page)]


def run_examples(page: Path, folder: Path) -> list[str]:
    """Run a page's examples in `folder`, and return what each one printed, warnings included."""
    shutil.copytree(PROJECT / "data" / "examples", folder, dirs_exist_ok=True)
    program = _SHORT_WARNINGS
    for example in examples_in(page):
        program += f"{example.code}\nprint({_END_OF_EXAMPLE!r})\n"
    finished = subprocess.run(
        [sys.executable, "-u", "-X", "utf8", "-c", program],
        cwd=folder,
        env=os.environ | {"ALMAB_OUTPUT": str(folder), "MPLBACKEND": "Agg", "OMP_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    *outputs, rest = finished.stdout.split(f"{_END_OF_EXAMPLE}\n")
    if finished.returncode != 0 or rest:
        raise RuntimeError(f"Example {len(outputs) + 1} of {page.name} failed:\n{rest}")
    return [re.sub(r"(?m) +$", "", output) for output in outputs]


def with_outputs(text: str, outputs: list[str]) -> str:
    """The text of a page, with these outputs in place of those that it shows."""
    remaining = iter(outputs)

    def renewed(found: re.Match[str]) -> str:
        output = next(remaining)
        blocks = [f"```python\n{found['code']}```\n"]
        if output and found["tolerance"]:
            blocks.append(f"<!-- tolerance: {found['tolerance']} -->\n")
        if output:
            blocks.append(f"```text\n{output}```\n")
        return "\n".join(blocks)

    return _EXAMPLE.sub(renewed, text)


def renew(pages: list[Path]) -> None:
    """Store fresh outputs in these pages, and fresh pictures beside them."""
    for page in pages:
        text = page.read_text("utf-8")
        with tempfile.TemporaryDirectory() as folder:
            outputs = run_examples(page, Path(folder))
            for picture in Path(folder).glob("*.png"):
                if f'src="{picture.name}"' in text or f"]({picture.name})" in text:
                    shutil.copy(picture, page.parent)
        page.write_text(with_outputs(text, outputs), "utf-8")
        print(f"Renewed {os.path.relpath(page)}.", flush=True)


if __name__ == "__main__":
    renew([Path(argument) for argument in sys.argv[1:]] or pages_with_examples())
