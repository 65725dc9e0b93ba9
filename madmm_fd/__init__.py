"""Elliptic optimal control in Firedrake by matrix-free multi-level ADMM."""
from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = ["ControlProblem", "ControlResult", "ControlSolver", "Table", "defaults", "load", "meshes", "plot", "table"]

if TYPE_CHECKING:
    from . import defaults, meshes
    from .plots import plot
    from .problem import ControlProblem
    from .result import ControlResult
    from .solver import ControlSolver
    from .storage import load
    from .tables import Table
    from .tabulation import table

_HOMES = {"ControlProblem": "problem", "ControlResult": "result", "ControlSolver": "solver", "Table": "tables",
          "load": "storage", "plot": "plots", "table": "tabulation", "BlockJacobi": "linear.preconditioners"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `madmm-fd --help` does not wait for Firedrake.
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
