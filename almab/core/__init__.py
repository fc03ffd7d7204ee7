"""The paper's Algorithm 1, and all that it needs. Nothing else of almab is loaded with it.

Read `algorithm1` first. It joins the method's three parts:

surrogate      the Gaussian process, which `gpy` fits, and whose `posterior` allows for pending points
region_bandit  the choice of a region, within which `candidate_selection` finds the best point
wait_for_any   the loop that keeps the `workers` busy, on `ray` or on a `virtual_clock`

The names in `__all__` keep working in later releases. The modules behind them may change.
"""

from almab.core.algorithm1 import Algorithm1
from almab.core.options import GP, Paper
from almab.core.wait_for_any import run_loop
from almab.core.workers import ray_workers, virtual_workers

__all__ = ["GP", "Algorithm1", "Paper", "ray_workers", "run_loop", "virtual_workers"]
