"""Choose expensive experiments for parallel workers. The names in `__all__` are the public interface."""

from almab._algorithm1 import Paper
from almab._bench import next_runs
from almab._factors import Choice, Integer, Real
from almab._sheets import read_table
from almab._study import Study
from almab._surrogate import GP

__all__ = ["GP", "Choice", "Integer", "Paper", "Real", "Study", "next_runs", "read_table"]
__version__ = "0.1.0"
