"""Where released copies of the notebooks for users import `Table` from."""

from almab.paper.figures.tables import Table

__all__ = ["Table"]
