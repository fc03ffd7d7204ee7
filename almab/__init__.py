"""Choose expensive experiments for parallel workers. The names in `__all__` are the public interface."""

from almab._policy.algorithm1 import Paper
from almab._sheets.round_trip import next_runs
from almab._sheets.table import read_table
from almab._space.factors import Choice, Integer, Real
from almab._surrogate.model import GP
from almab._views.study import Study

__all__ = ["GP", "Choice", "Integer", "Paper", "Real", "Study", "next_runs", "read_table"]
__version__ = "0.1.0"
