"""Choose expensive experiments for parallel workers.

almab.core    the paper's Algorithm 1, which stands alone
almab.paper   what the notebooks reproduce the paper with
almab.Study   the optimiser for your own experiments, with the other names in `__all__`

Each name is loaded when it is first used.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

_HOMES = {
    "GP": "core.options",
    "Block": "_optimiser.space.factors.blocking",
    "Bound": "_optimiser.responses",
    "Choice": "_optimiser.space.factors.kinds",
    "Integer": "_optimiser.space.factors.kinds",
    "Levels": "_optimiser.space.factors.kinds",
    "Notice": "core.errors",
    "OptunaSampler": "_optimiser.optuna.sampler",
    "Paper": "core.options",
    "Real": "_optimiser.space.factors.kinds",
    "Response": "_optimiser.responses",
    "Study": "_optimiser.study.study",
    "bench": "_workbench.page.start",
    "next_runs": "_workbench.sheets.runs.round_trip",
    "read_table": "_workbench.sheets.tables.table",
    "replay": "_optimiser.replay.replay",
    "write_template": "_workbench.sheets.setup.template",
}
_PACKAGES = ("core", "paper")
# Type checkers read this list only if it is written out.
# With OptunaSampler in it, `import *` would need Optuna.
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

if TYPE_CHECKING:
    from almab import core as core
    from almab import paper as paper
    from almab._optimiser.optuna.sampler import OptunaSampler as OptunaSampler
    from almab._optimiser.replay.replay import replay
    from almab._optimiser.responses import Bound, Response
    from almab._optimiser.space.factors.blocking import Block
    from almab._optimiser.space.factors.kinds import Choice, Integer, Levels, Real
    from almab._optimiser.study.study import Study
    from almab._workbench.page.start import bench
    from almab._workbench.sheets.runs.round_trip import next_runs
    from almab._workbench.sheets.setup.template import write_template
    from almab._workbench.sheets.tables.table import read_table
    from almab.core.errors import Notice
    from almab.core.options import GP, Paper
else:  # A type checker that saw this function would accept any misspelt name.

    def __getattr__(name: str) -> Any:
        if name in _PACKAGES:
            return import_module(f"almab.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'almab' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"almab.{_HOMES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES, "__version__"]


# Modules that released notebooks or manual pages import, and where they are now. A folder is listed before them.
_MOVED = {
    "almab._dispatch": "almab.core",
    "almab._dispatch.virtual_clock": "almab.core.virtual_clock",
    "almab._dispatch.wait_for_any": "almab.core.wait_for_any",
    "almab._errors": "almab.core.errors",
    "almab._policy": "almab.core",
    "almab._policy.region_bandit": "almab.core.region_bandit",
    "almab._space": "almab._optimiser.space",
    "almab._space.space": "almab._optimiser.space.space",
    "almab._views": "almab._optimiser.views",
    "almab._views.plots": "almab._optimiser.views.plots",
    "almab.paper.claims.standing": "almab.paper.scoreboard.standing",
    "almab.paper.contests.synthetic": "almab.paper.scoreboard.synthetic_contest",
    "almab.paper.problems.further": "almab.paper.scoreboard.further_problems",
    "almab.paper.problems.synthetic": "almab.paper.scoreboard.synthetic_problems",
    "almab.paper.problems.tables": "almab.paper.scoreboard.measured_tables",
    "almab.paper.tables": "almab.paper.figures.tables",
    "almab.paper.verdicts": "almab.paper.claims.verdicts",
}


class _MovedModules:
    """An import hook that answers to a module's old name with the module itself, and not with a second copy."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make a placeholder, which `exec_module` replaces."""

    def exec_module(self, placeholder: ModuleType) -> None:
        sys.modules[placeholder.__name__] = import_module(_MOVED[placeholder.__name__])


sys.meta_path.insert(0, _MovedModules())
