"""Improves the state of one step, in place."""

from typing import Protocol

import firedrake as fd
import numpy as np
from mpi4py import MPI

from madmm_fd.base import interrupts
from madmm_fd.base.parallel import length
from madmm_fd.base.types import Parameters, Vector
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.contract.reduced import StateEquationError
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.linear.operators import Solved
from madmm_fd.engines.forms.step.step import Point, Step
from madmm_fd.engines.forms.step.vectors import AtPoint
from madmm_fd.methods.line_search import Length, Trial, line_search
from madmm_fd.tuning import Searching, StateSolves


class Jacobian(Protocol):
    """K at the point, which it follows as the state moves."""

    def apply(self, values: Vector) -> Vector: ...

    def solve(self, rhs: Vector, reduction: float) -> Solved: ...


def finite(comm: MPI.Comm, values: Vector, name: str) -> Vector:
    """Raises FloatingPointError, which says what is not finite. Collective."""
    if not np.isfinite(length(comm, values)):
        raise FloatingPointError(name)
    return values


def improve_linear_state(
    step: Step, F: AtPoint, point: Point, jacobian: Jacobian, reduction: float
) -> float:
    """Returns the error left, relative to the change made."""
    residual = finite(step.comm, step.equations_of(F(point)), "F")
    solved = jacobian.solve(residual, reduction)
    point.state -= solved.values
    return solved.left_over


def improve_nonlinear_state(
    step: Step, F: AtPoint, point: Point, jacobian: Jacobian, reduction: float
) -> float:
    """The same by Newton's method. Raises StateEquationError if that fails."""
    comm, y, start = step.comm, point.state, point.state.copy()
    residual = finite(comm, step.equations_of(F(point)), "F")
    for _ in range(StateSolves.most_newton_steps):
        interrupts.raise_pending(comm)
        try:
            solved = jacobian.solve(residual, reduction)
        except LinearSolveError as error:
            raise StateEquationError(str(error)) from error
        size, before = length(comm, solved.values), length(comm, residual)
        if size <= StateSolves.noise * length(comm, y):
            y -= solved.values
            return 1.0
        predicted = residual - step.equations_of(jacobian.apply(solved.values))
        share, residual = _subtract(step, F, point, solved.values, before, predicted)
        # What the linear solve left, and what the equation's curvature added.
        bend = length(comm, residual - predicted) / before
        left = size * (solved.left_over + StateSolves.curvature_safety * bend)
        change = length(comm, y - start)
        allowed = StateSolves.newton_slack * max(reduction, solved.left_over)
        if share == 1 and left <= allowed * change:
            return left / change
    raise StateEquationError(
        f"Newton's method did not converge in {StateSolves.most_newton_steps} steps"
    )


def _subtract(
    step: Step, F: AtPoint, point: Point, correction: Vector, before: float, predicted: Vector
) -> tuple[float, Vector]:
    """Returns the share of the correction that it has subtracted, and the new residual."""
    comm, start, residual = step.comm, point.state.copy(), predicted

    def judge(share: float) -> Trial:
        nonlocal residual
        point.state[:] = start - share * correction
        residual = step.equations_of(F(point))
        # A preconditioned solve lowers the error, and need not lower the residual.
        is_as_predicted = share == 1 and length(comm, residual - predicted) < before / 2
        enough = (1 - Searching.sufficient_decrease * share) * before
        if is_as_predicted or length(comm, residual) < enough:
            return Trial(Length.GOOD)
        is_tiny = length(comm, correction) <= StateSolves.noisy_residual * length(comm, start)
        if share == 1 and is_tiny:
            residual = predicted  # The true one is rounding noise.
            return Trial(Length.GOOD)
        return Trial(Length.TOO_LONG)

    if (share := line_search(judge, most_trials=StateSolves.most_halvings)) is None:
        raise StateEquationError("Newton's method found no step that lowers the residual")
    return share, residual


def solve_as_the_user_would(step: Step, point: Point, arguments: Parameters) -> None:
    """By Firedrake's own nonlinear solver."""
    forms, residual = step.forms, step.forms.F
    step.enter(point)
    for weight, load in forms.loads:
        whole = arrays.write(fd.Cofunction(step.space.dual()), arrays.read_state(load))
        residual = residual + weight * whole
    bcs = [condition.bc for condition in forms.conditions]
    try:
        problem = fd.NonlinearVariationalProblem(residual, forms.state, bcs=bcs)
        fd.NonlinearVariationalSolver(problem, **arguments).solve()
    except fd.ConvergenceError as error:
        raise StateEquationError(" ".join(str(error).split())) from error
    point.state[:] = arrays.read(forms.state)
