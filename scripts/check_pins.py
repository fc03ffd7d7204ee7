"""Exit with 0 if this interpreter has every package at its pinned version."""

import sys
from importlib import metadata
from pathlib import Path


def fits() -> bool:
    try:
        from packaging.requirements import Requirement

        files = Path(__file__).parents[1].glob("requirements*.txt")
        lines = [line for file in files for line in file.read_text().splitlines() if line[:1].isalnum()]
        needed = [pin for pin in map(Requirement, lines) if pin.marker is None or pin.marker.evaluate()]
        return all(metadata.version(pin.name) in pin.specifier for pin in needed)
    except ImportError:  # also raised for a package that is not installed
        return False


if __name__ == "__main__":
    sys.exit(not fits())
