"""Where the checkout keeps its data."""

from pathlib import Path

PROJECT = Path(__file__).parents[3]


def data_file(name: str) -> Path:
    path = PROJECT / "data" / name
    if not path.exists():
        raise FileNotFoundError(
            f"data/{name} comes with a clone of the repository, not with the installed package."
        )
    return path
