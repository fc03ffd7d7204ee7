"""Exit with 0 if this interpreter has every package at its pinned version."""

import sys
from importlib import metadata
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1]


def has_pinned_versions() -> bool:
    """Raises ImportError if a pinned package is not installed at all."""
    from packaging.requirements import Requirement

    for file in PROJECT.glob("requirements*.txt"):
        for line in file.read_text().splitlines():
            if not line[:1].isalnum():  # a comment or a blank line
                continue
            pin = Requirement(line)
            applies_here = pin.marker is None or pin.marker.evaluate()
            if applies_here and metadata.version(pin.name) not in pin.specifier:
                return False
    return True


if __name__ == "__main__":
    try:
        sys.exit(0 if has_pinned_versions() else 1)
    except ImportError:
        sys.exit(1)
