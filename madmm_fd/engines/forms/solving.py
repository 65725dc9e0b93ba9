"""Improves the state and the adjoint on one mesh, and so finds the gradient."""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from madmm_fd.base import interrupts
from madmm_fd.base.parallel import length
from madmm_fd.base.types import Parameters, Vector
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.contract.reduced import StateEquationError
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.level import Level
from madmm_fd.engines.forms.linear.operators import Solved

_MOST_NEWTON_STEPS, _MOST_HALVINGS = 40, 12
# A Newton step this much smaller than the state is rounding noise.
_NOISE = 1e-11

Solve = Callable[[Vector, float], Solved]


def finite(level: Level, values: Vector, name: str) -> Vector:
    """Raises FloatingPointError, which says what is not finite. Collective."""
    if not np.isfinite(length(level.comm, values)):
        raise FloatingPointError(name)
    return values


def improve_linear_state(level: Level, y: Vector, solve: Solve, reduction: float) -> float:
    """In place. Returns the error left, relative to the change made."""
    solved = solve(finite(level, level.equations_of(level.residual()), "F"), reduction)
    y -= solved.values
    level.set_state(y)
    return solved.left_over


def improve_nonlinear_state(
    level: Level, y: Vector, solve: Solve, jacobian: Callable[[Vector], Vector], reduction: float
) -> float:
    """The same by Newton's method, with backtracking. Raises StateEquationError if that fails."""
    comm, start = level.comm, y.copy()
    residual = finite(level, level.equations_of(level.residual()), "F")
    for _ in range(_MOST_NEWTON_STEPS):
        interrupts.raise_pending(comm)
        try:
            solved = solve(residual, reduction)
        except LinearSolveError as error:
            raise StateEquationError(str(error)) from error
        step, before = length(comm, solved.values), length(comm, residual)
        if step <= _NOISE * length(comm, y):
            y -= solved.values
            level.set_state(y)
            return 1.0
        predicted = residual - level.equations_of(jacobian(solved.values))
        share, residual = _backtrack(level, y, solved.values, before, predicted)
        # What the linear solve left, and what the equation's curvature added.
        left = step * (solved.left_over + 3 * length(comm, residual - predicted) / before)
        change = length(comm, y - start)
        if share == 1 and left <= 5 * max(reduction, solved.left_over) * change:
            return left / change
    raise StateEquationError(f"Newton's method did not converge in {_MOST_NEWTON_STEPS} steps")


def _backtrack(
    level: Level, y: Vector, step: Vector, before: float, predicted: Vector
) -> tuple[float, Vector]:
    """Subtracts a share of the step, and returns that share and the new residual."""
    start, share = y.copy(), 1.0
    for _ in range(_MOST_HALVINGS):
        y[:] = start - share * step
        level.set_state(y)
        residual = level.equations_of(level.residual())
        # A preconditioned solve lowers the error, and need not lower the residual.
        is_as_predicted = share == 1 and length(level.comm, residual - predicted) < before / 2
        if is_as_predicted or length(level.comm, residual) < (1 - 1e-4 * share) * before:
            return share, residual
        if share == 1 and length(level.comm, step) <= 1e3 * _NOISE * length(level.comm, y):
            return share, predicted
        share /= 2
    raise StateEquationError("Newton's method found no step that lowers the residual")


def solve_as_the_user_would(level: Level, y: Vector, arguments: Parameters) -> None:
    """By Firedrake's own nonlinear solver, in place."""
    forms = level.forms
    residual = forms.F
    for weight, load in forms.loads:
        residual = residual + weight * arrays.write(
            fd.Cofunction(level.space.dual()), arrays.read_state(load)
        )
    bcs = [condition.bc for condition in forms.conditions]
    level.set_state(y)
    try:
        problem = fd.NonlinearVariationalProblem(residual, forms.state, bcs=bcs)
        fd.NonlinearVariationalSolver(problem, **arguments).solve()
    except fd.ConvergenceError as error:
        raise StateEquationError(" ".join(str(error).split())) from error
    y[:] = arrays.read(forms.state)
