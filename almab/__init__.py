"""Choose expensive experiments for parallel workers. The names in `__all__` are the public interface."""

from almab._bench.start import bench
from almab._errors import Notice
from almab._policy.algorithm1 import Paper
from almab._replay.replay import replay
from almab._sheets.round_trip import next_runs
from almab._sheets.table import read_table
from almab._sheets.template import write_template
from almab._space.blocking import Block
from almab._space.factors import Choice, Integer, Levels, Real
from almab._space.responses import Bound, Response
from almab._study.study import Study
from almab._surrogate.options import GP

__all__ = [
    "GP",
    "Block",
    "Bound",
    "Choice",
    "Integer",
    "Levels",
    "Notice",
    "Paper",
    "Real",
    "Response",
    "Study",
    "bench",
    "next_runs",
    "read_table",
    "replay",
    "write_template",
]
__version__ = "0.1.0"
