"""Keeps imports such as `from madmm_fd.solver import ControlSolver` working.

Released programs may name the module in which a public object, or a helper of the bundled scripts,
used to be defined.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "madmm_fd._internals": "madmm_fd.base.internals",
    "madmm_fd.parallel": "madmm_fd.base.parallel",
    "madmm_fd.plots": "madmm_fd.plotting.solutions",
    "madmm_fd.problem": "madmm_fd.problems.elliptic",
    "madmm_fd.result": "madmm_fd.results.result",
    "madmm_fd.sections": "madmm_fd.plotting.sections",
    "madmm_fd.solver": "madmm_fd.solve.solver",
    "madmm_fd.storage": "madmm_fd.results.result",
    "madmm_fd.tabulation": "madmm_fd.tables.comparison",
    "madmm_fd.linear.operators": "madmm_fd.engines.cells.linear.operators",
    "madmm_fd.linear.preconditioners": "madmm_fd.engines.cells.linear.preconditioners",
}


class _Redirect(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def install() -> None:
    # At the front, so that a file that an older installation left behind is not found first.
    sys.meta_path.insert(0, _Redirect())
