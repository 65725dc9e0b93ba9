"""Runs one method on one problem, and measures its time and error."""

import dataclasses
import math
from collections.abc import Callable
from itertools import combinations
from time import perf_counter

import firedrake as fd
import numpy as np
import ufl

from madmm_fd.base import internals
from madmm_fd.base.annotation import unannotated
from madmm_fd.base.parallel import largest
from madmm_fd.base.types import Expression, Parameters, Record, Unchecked
from madmm_fd.problems.problem import Problem, backend_of, seconds_to_state
from madmm_fd.results.parts import broken_function, degree_of
from madmm_fd.results.result import ControlResult, details_of, listed
from madmm_fd.solve.solver import ControlSolver
from madmm_fd.tables.formats import KEYS


def build(problem: Callable[[int], Problem], levels: int) -> tuple[Problem, float]:
    """problem(levels), and the seconds that it spent on meshes and on its own data."""
    start = perf_counter()
    built = problem(levels)
    if not isinstance(built, Problem):
        raise TypeError(
            "problem(levels) must return a ControlProblem or a VariationalControlProblem, "
            f"not {type(built).__name__}"
        )
    return built, max(perf_counter() - start - seconds_to_state(built), 0.0)


class TableSolver(ControlSolver):
    """Solves a table's coarsest row in full, where `control_stop mesh` would be refused."""

    _refuses_single_mesh = False


def solve(
    problem: Problem,
    parameters: Parameters,
    prefix: str = "",
    solver: type[ControlSolver] = ControlSolver,
) -> ControlResult:
    """The result, converged or not."""
    try:
        return solver(problem, solver_parameters=parameters, options_prefix=prefix).solve()
    except fd.ConvergenceError as error:
        return error.result


def measure(
    name: str | None,
    method: Callable[[Problem], Unchecked],
    problem: Problem,
    level: int,
    mesh_seconds: float,
    reference: "Reference | None" = None,
) -> tuple[Record, Unchecked]:
    """A row without its EOC, and the method's outcome: a control, or an object with one."""
    start = perf_counter()
    outcome = method(problem)
    seconds = perf_counter() - start
    if isinstance(outcome, ControlResult):
        seconds += seconds_to_state(problem)
    control = getattr(outcome, "control", outcome)
    if not all(isinstance(own, ufl.classes.Expr) for own in listed(control)):
        raise TypeError(
            f"types: {name} must return the control, or an object with a `control`, "
            f"not {type(outcome).__name__}"
        )
    comm = problem.mesh.comm
    row = {key: getattr(outcome, key, None) for key in KEYS}
    row.update(
        type=name or outcome.options["control_type"],
        level=level,
        h=_largest_diameter(problem.mesh),
        dofs=backend_of(problem).dofs,
        converged=bool(getattr(outcome, "converged", True)),
        seconds=largest(comm, seconds),
        mesh_seconds=largest(comm, mesh_seconds),
    )
    if (exact := problem.exact_control) is not None:
        row["error"] = _distance(problem, control, exact)
        if isinstance(outcome, ControlResult):
            row["recovered_error"] = _distance(problem, outcome.recovered_control, exact)
    elif reference is not None and problem is not reference.problem:
        row["error"], row["recovered_error"] = reference.errors(control, outcome)
    return {key: _plain(value) for key, value in row.items()}, outcome


def _plain(value: object) -> object:
    """Python's number for NumPy's, and None for one that is not finite."""
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


@unannotated
def _distance(problem: Problem, first: Expression, second: Expression) -> float:
    return backend_of(problem).distance(first, second)


def _largest_diameter(mesh: fd.MeshGeometry) -> float:
    """Between the vertices of a cell."""
    corners = mesh.coordinates
    if mesh.extruded or degree_of(corners) > 1:
        corners = broken_function(mesh, fd.SpatialCoordinate(mesh), 1, "equispaced")
    points = corners.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    cells = internals.cell_nodes(corners.function_space())
    if mesh.extruded:  # Those are only the lowest layer's. Each cell has its nodes together.
        cells = np.arange(len(corners.dat.data_ro)).reshape(-1, cells.shape[1])
    squares = [
        ((points[a] - points[b]) ** 2).sum(axis=1).max(initial=0)
        for a, b in combinations(cells.T, 2)
    ]
    return math.sqrt(largest(mesh.comm, squares))


class Reference:
    """The answer on the finest mesh, which stands in for an unknown exact control."""

    def __init__(self, problem: Problem, result: ControlResult) -> None:
        self.problem, self._result = problem, result

    @unannotated
    def errors(self, control: Expression, outcome: Unchecked) -> tuple[float, float | None]:
        backend, finest = backend_of(self.problem), self._result
        lifted = backend.lifted(control)
        error = _distance(self.problem, lifted, finest.control)
        if not isinstance(outcome, ControlResult):
            return error, None
        pairs = list(zip(details_of(finest), details_of(outcome)))
        if not any(own.has_pull_in_cells and other.has_pull_in_cells for own, other in pairs):
            return error, None
        # A control without such a formula counts as it is.
        coarse, fine = listed(lifted), listed(finest.control)
        for index, (own, other) in enumerate(pairs):
            if own.has_pull_in_cells and other.has_pull_in_cells:
                rest = fine[index], listed(finest.alpha)[index], listed(finest.beta)[index]
                moved = dataclasses.replace(own, pull=backend.lifted(other.pull))
                coarse[index], fine[index] = moved.recovered(*rest), own.recovered(*rest)
        if isinstance(finest.control, list):
            return error, _distance(self.problem, coarse, fine)
        return error, _distance(self.problem, coarse[0], fine[0])
