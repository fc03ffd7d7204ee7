"""The reproduction of the ALMAB-DC paper, and the names in which its notebooks are written.

An experiment makes a `problem`, lists its methods, runs them with `Notebook.replicate`, and compares them with
`final` and `against`. docs/notebooks.md has a worked example. The names in `__all__` keep working in later
releases. Anything else in this package may change.
"""

from almab.paper.claims.scores import final, in_rounds, time_to
from almab.paper.claims.statistics import (
    against,
    bootstrap,
    exact,
    mean,
    median,
    ratio,
    sd,
    share,
    speed_ups,
    weakest,
    wins,
)
from almab.paper.claims.verdicts import paper_value
from almab.paper.contests.replication import bohb, optuna
from almab.paper.figures.style import AUTO, TPE, TS, UCB, colour, hues, legend_below, lines, panels
from almab.paper.figures.tables import Prose, Table
from almab.paper.methods import baselines
from almab.paper.methods.almab_dc import almab_dc
from almab.paper.methods.engine import rule
from almab.paper.methods.live import Live
from almab.paper.notebook import Notebook
from almab.paper.problems.cases import problem
from almab.paper.problems.datasets import data_file
from almab.paper.problems.measured import benchmark

__all__ = [
    "AUTO",
    "Live",
    "Notebook",
    "Prose",
    "TPE",
    "TS",
    "Table",
    "UCB",
    "against",
    "almab_dc",
    "baselines",
    "benchmark",
    "bohb",
    "bootstrap",
    "colour",
    "data_file",
    "exact",
    "final",
    "hues",
    "in_rounds",
    "legend_below",
    "lines",
    "mean",
    "median",
    "optuna",
    "panels",
    "paper_value",
    "problem",
    "ratio",
    "rule",
    "sd",
    "share",
    "speed_ups",
    "time_to",
    "weakest",
    "wins",
]
