"""Released copies of the notebooks import `Table` from here, so this module must stay."""

from almab.paper.figures.tables import Table

__all__ = ["Table"]
