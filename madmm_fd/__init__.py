"""Optimal control of PDEs in Firedrake, by matrix-free multi-level ADMM.

State a `VariationalControlProblem`, a `TimeDependentControlProblem` or a `ControlProblem`, solve it
with a `ControlSolver`, and `plot` or save the `ControlResult`. `meshes` makes hierarchies, `table`
compares methods, and `defaults` holds the default options.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from madmm_fd.base import old_names

__version__ = "0.3.0"
__all__ = [
    "Constraint",
    "ControlProblem",
    "ControlResult",
    "ControlSolver",
    "Posterior",
    "Table",
    "TimeDependentControlProblem",
    "VariationalControlProblem",
    "defaults",
    "load",
    "meshes",
    "plot",
    "table",
]

if TYPE_CHECKING:
    from madmm_fd import defaults, meshes
    from madmm_fd.plotting.solutions import plot
    from madmm_fd.problems.elliptic import ControlProblem
    from madmm_fd.problems.time_dependent import TimeDependentControlProblem
    from madmm_fd.problems.variational import VariationalControlProblem
    from madmm_fd.results.posterior import Posterior
    from madmm_fd.results.result import ControlResult, load
    from madmm_fd.solve.solver import ControlSolver
    from madmm_fd.statement.constraints import Constraint
    from madmm_fd.tables.comparison import table
    from madmm_fd.tables.error_table import Table

_HOMES = {
    "BlockJacobi": "engines.cells.linear.preconditioners",
    "Constraint": "statement.constraints",
    "ControlProblem": "problems.elliptic",
    "ControlResult": "results.result",
    "ControlSolver": "solve.solver",
    "Posterior": "results.posterior",
    "Table": "tables.error_table",
    "TimeDependentControlProblem": "problems.time_dependent",
    "VariationalControlProblem": "problems.variational",
    "load": "results.result",
    "plot": "plotting.solutions",
    "table": "tables.comparison",
}

old_names.install()


def __getattr__(name: str) -> object:
    # Imported on first use, so that `madmm-fd --help` does not wait for Firedrake.
    if name in _HOMES:
        return getattr(import_module(f"madmm_fd.{_HOMES[name]}"), name)
    if name in __all__ or f"madmm_fd.{name}" in old_names.MOVED:
        return import_module(f"madmm_fd.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
