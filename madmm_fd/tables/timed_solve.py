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
from madmm_fd.problems.problem import Problem, backend_of, seconds_to_state, statement_of
from madmm_fd.results.parts import broken_function, degree_of, listed
from madmm_fd.results.result import ControlResult, solutions_of
from madmm_fd.solve.callbacks import Callback
from madmm_fd.solve.solver import ControlSolver
from madmm_fd.statement.variational import VariationalStatement
from madmm_fd.tables.formats import KEYS


def build(problem: Callable[[int], Problem], levels: int) -> tuple[Problem, float]:
    """problem(levels), and the seconds that it spent on meshes and on its own data."""
    start = perf_counter()
    built = problem(levels)
    if not isinstance(built, Problem):
        raise TypeError(
            f"problem(levels) must return a ControlProblem or its like, not {type(built).__name__}"
        )
    return built, max(perf_counter() - start - seconds_to_state(built), 0.0)


class TableSolver(ControlSolver):
    """Solves a table's coarsest row in full, where `control_stop mesh` would be refused; and
    gives adaptive refinement rows from the coarsest mesh on."""

    _refuses_single_mesh, _starts_on_coarsest = False, True
    _refuses_checkpoint = True


def solve(
    problem: Problem,
    parameters: Parameters,
    prefix: str = "",
    solver: type[ControlSolver] = ControlSolver,
    callback: Callback | None = None,
) -> ControlResult:
    """The result, converged or not."""
    try:
        made = solver(problem, solver_parameters=parameters, options_prefix=prefix)
        return made.solve(callback=callback)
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
    return row_of(name, outcome, problem, level, seconds, mesh_seconds, reference), outcome


def row_of(
    name: str | None,
    outcome: Unchecked,
    problem: Problem,
    level: int,
    seconds: float,
    mesh_seconds: float,
    reference: "Reference | None" = None,
) -> Record:
    control = getattr(outcome, "control", outcome)
    # Over time, each step may have a list of controls.
    pieces = [own for step in listed(control) for own in listed(step)]
    if not all(isinstance(own, ufl.classes.Expr) for own in pieces):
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
    return {key: _plain(value) for key, value in row.items()}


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
        finest, backend = self._result, backend_of(self.problem)
        steps = [control] if finest.times is None else listed(control)
        places = self._places(len(steps), getattr(outcome, "times", None))
        lifted = [backend.lifted(step) for step in steps]
        in_step = self._as_control([lifted[place] for place in places])
        error = _distance(self.problem, in_step, finest.control)
        if not isinstance(outcome, ControlResult):
            return error, None
        solutions, others = solutions_of(finest), solutions_of(outcome)
        pairs = zip(solutions[0].details, others[0].details)
        # A control without such a formula counts as it is.
        with_formula = [
            index
            for index, (own, other) in enumerate(pairs)
            if own.has_pull_in_cells and other.has_pull_in_cells
        ]
        if not with_formula:
            return error, None
        coarse_steps, fine_steps = [], []
        for solution, place in zip(solutions, places):
            coarse, fine = listed(lifted[place]), list(solution.controls)
            for index in with_formula:
                own, other = solution.details[index], others[place].details[index]
                rest = fine[index], listed(finest.alpha)[index], listed(finest.beta)[index]
                moved = dataclasses.replace(own, pull=backend.lifted(other.pull))
                coarse[index], fine[index] = moved.recovered(*rest), own.recovered(*rest)
            coarse_steps.append(solution.as_given(coarse))
            fine_steps.append(solution.as_given(fine))
        return error, _distance(self.problem, *map(self._as_control, (coarse_steps, fine_steps)))

    def _as_control(self, steps: list[Expression]) -> Expression:
        return steps[0] if self._result.times is None else steps

    def _places(self, count: int, times: np.ndarray | None) -> list[int]:
        """For each step of the reference, which of a coarser row's steps holds its middle."""
        own = self._result.times
        if own is None:
            return [0]
        if times is not None and abs(times[-1] - own[-1]) > 1e-9 * np.abs(own).max():
            raise ValueError(
                "problem(levels) must end at the same time on every level, "
                f"not at {times[-1]:g} and {own[-1]:g}"
            )
        statement = statement_of(self.problem)
        if times is None or not isinstance(statement, VariationalStatement):
            return [int((step + 0.5) * count / len(own)) for step in range(len(own))]
        middles = own - statement.schedule.read().lengths / 2
        return np.searchsorted(times, middles, side="right").clip(max=count - 1).tolist()
