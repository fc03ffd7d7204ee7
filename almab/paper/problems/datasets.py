"""Where a clone of the repository keeps its data."""

from pathlib import Path

PROJECT = Path(__file__).parents[3]


def data_file(name: str) -> Path:
    """Find a file in the repository's `data` folder, which an installed package does not have.

    Parameters
    ----------
    name : str
        The file's path within `data`.

    Returns
    -------
    Path
        Its full path.

    Examples
    --------
    >>> from almab.paper import data_file
    >>> data_file("airfoil.csv").exists()
    True
    """
    path = PROJECT / "data" / name
    if not path.exists():
        raise FileNotFoundError(
            f"data/{name} comes with a clone of the repository, not with the installed package."
        )
    return path
