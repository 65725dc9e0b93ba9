"""Runs one method on one problem, and measures its time and error."""
import dataclasses
import math
from collections.abc import Callable
from itertools import combinations
from time import perf_counter
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from . import _internals
from .annotation import unannotated
from .fields import Field
from .markers import inside
from .parallel import largest
from .problem import ControlProblem
from .result import ControlResult
from .solver import ControlSolver
from .tables import KEYS, Row

_ERROR_DEGREE = 6


def build(problem: Callable[[int], ControlProblem], levels: int) -> tuple[ControlProblem, float]:
    """problem(levels), and the seconds that it spent outside ControlProblem: on meshes and on its own data."""
    start = perf_counter()
    built = problem(levels)
    if not isinstance(built, ControlProblem):
        raise TypeError(f"problem(levels) must return a ControlProblem, not {type(built).__name__}")
    return built, max(perf_counter() - start - built._seconds, 0.0)


class TableSolver(ControlSolver):
    """Solves a table's coarsest row in full under `control_stop mesh`, where ControlSolver would refuse it."""

    def _has_coarser_mesh(self) -> bool:
        return True


def solve(problem: ControlProblem, parameters: dict[str, Any], prefix: str = "",
          solver: type[ControlSolver] = ControlSolver) -> ControlResult:
    """The result, converged or not."""
    try:
        return solver(problem, solver_parameters=parameters, options_prefix=prefix).solve()
    except fd.ConvergenceError as error:
        return error.result


def measure(name: str | None, method: Callable[[ControlProblem], Any], problem: ControlProblem, level: int,
            mesh_seconds: float, reference: "Reference | None" = None) -> tuple[Row, Any]:
    """A row without its EOC, and the method's outcome: a control, or an object with one."""
    start = perf_counter()
    outcome = method(problem)
    seconds = perf_counter() - start + (problem._seconds if isinstance(outcome, ControlResult) else 0)
    control = getattr(outcome, "control", outcome)
    if not isinstance(control, ufl.classes.Expr):
        raise TypeError(f"types: {name} must return the control, or an object with a `control`, "
                        f"not {type(outcome).__name__}")
    comm = problem.mesh.comm
    row = {key: getattr(outcome, key, None) for key in KEYS}
    row.update(type=name or outcome.options["control_type"], level=level, h=_largest_diameter(problem.mesh),
               dofs=problem._discretisation.levels[-1].dofs, converged=bool(getattr(outcome, "converged", True)),
               seconds=largest(comm, seconds), mesh_seconds=largest(comm, mesh_seconds))
    if (exact := problem.exact_control) is not None:
        row["error"] = _distance(problem, control, exact)
        if isinstance(outcome, ControlResult):
            row["recovered_error"] = _distance(problem, outcome.recovered_control, exact)
    elif reference is not None and problem is not reference.problem:
        row["error"], row["recovered_error"] = reference.errors(control, outcome)
    plain = {key: value.item() if isinstance(value, np.generic) else value for key, value in row.items()}
    return {key: None if isinstance(value, float) and not math.isfinite(value) else value
            for key, value in plain.items()}, outcome


@unannotated
def _distance(problem: ControlProblem, first: Any, second: Any) -> float:
    square = inside(problem._model.control_region.indicator, (first - second) ** 2)
    return math.sqrt(abs(fd.assemble(square * fd.dx(problem.mesh, degree=_ERROR_DEGREE))))


def _largest_diameter(mesh: fd.MeshGeometry) -> float:
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    cells = _internals.cell_nodes(mesh.coordinates.function_space())
    squares = [((points[a] - points[b]) ** 2).sum(axis=1).max(initial=0) for a, b in combinations(cells.T, 2)]
    return math.sqrt(largest(mesh.comm, squares))


class Reference:
    """The answer on the finest mesh, which stands in for an unknown exact control."""

    def __init__(self, problem: ControlProblem, result: ControlResult) -> None:
        self.problem, self._result = problem, result

    @unannotated
    def errors(self, control: Any, outcome: Any) -> tuple[float, float | None]:
        error = _distance(self.problem, self._lifted(control), self._result.control)
        if not isinstance(outcome, ControlResult):
            return error, None
        lifted = dataclasses.replace(self._result, adjoint=self._lifted(outcome.adjoint))
        return error, _distance(self.problem, lifted.recovered_control, self._result.recovered_control)

    def _lifted(self, function: Any) -> Any:
        """On the finest mesh: by prolongation if its mesh is a copy of one in the hierarchy, else by interpolation."""
        transfers = self.problem._discretisation.transfers
        for index, transfer in enumerate(transfers):
            if isinstance(function, fd.Function) and function.ufl_element() == transfer.coarse.space.ufl_element():
                own, other = function.function_space().mesh(), transfer.coarse.mesh
                if all(own.comm.allgather(np.array_equal(own.coordinates.dat.data_ro, other.coordinates.dat.data_ro))):
                    values = function.dat.data_ro.copy()
                    for step in transfers[index:]:
                        values = step.prolong(values)
                    lifted = fd.Function(transfers[-1].fine.space)
                    lifted.dat.data[:] = values
                    return lifted
        field = Field("the control", function, self.problem.mesh)
        field.version()
        return field.expression
