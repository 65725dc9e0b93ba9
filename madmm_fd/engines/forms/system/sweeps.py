"""Solves the state equation of a chain forward through its steps, and the adjoint's backward."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from madmm_fd.base import ticker
from madmm_fd.base.parallel import length, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate, LinearSolveError
from madmm_fd.contract.reduced import StateEquationError
from madmm_fd.engines.forms.linear.choosing import StateSolvers
from madmm_fd.engines.forms.linear.operators import Solved
from madmm_fd.engines.forms.step import newton
from madmm_fd.engines.forms.step.step import Point
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.engines.forms.system.trajectory import Trajectory
from madmm_fd.linear.matrices import Operator
from madmm_fd.options import database


def sweep(
    chain: Chain,
    along: Trajectory,
    rhs: Vector,
    solve: Callable[[Point, Vector], Vector],
    couplings: list[Operator] | None = None,
    *,
    transposed: bool = False,
) -> Vector:
    """K⁻¹ rhs, or K⁻ᵀ rhs. `solve` is with one step's block, and `couplings` join each step to the
    one before. Only a forward sweep needs them, and only if they differ."""
    ticker.tick()
    rows, is_free, steps = chain.rows(rhs), chain.step.dirichlet.is_free, range(chain.steps)
    if chain.steps == 1:
        return solve(along[0], rhs * is_free)
    if chain.constant_coupling is not None:
        couplings = [chain.constant_coupling] * chain.steps

    def from_neighbour(index: int) -> Vector:
        if not transposed:
            return couplings[index](values[index - 1]) if couplings else 0 * values[index - 1]
        if couplings:
            return couplings[index + 1].transposed(values[index + 1])
        return chain.carried_back(replace(along[index + 1], adjoint=values[index + 1]))

    values = np.empty_like(rows)
    for count, index in enumerate(reversed(steps) if transposed else steps):
        force = rows[index] - from_neighbour(index) if count else rows[index]
        values[index] = solve(along[index], force * is_free)
    return values.ravel()


class Sweeps:
    """For the mesh with this index. The errors of all steps add up, so each gets a share of a
    solve's reduction."""

    def __init__(self, chain: Chain, solvers: StateSolvers, index: int) -> None:
        self._chain, self._step, self._solvers, self._index = chain, chain.step, solvers, index

    def improve_state(self, iterate: Iterate, reduction: float) -> float:
        """In place. Returns the error left, relative to the change made."""
        chain = self._chain
        if not chain.equations.is_split:
            return self._step_by_step(iterate, reduction / chain.steps)
        residual = chain.residual(iterate)
        if not np.isfinite(length(chain.comm, residual)):
            _, when = chain.where_largest(1.0 * ~np.isfinite(residual))
            raise FloatingPointError(f"F{when.removeprefix(',')},")
        solved = self.solve(iterate, residual, reduction, transposed=False)
        iterate.y -= solved.values
        return solved.left_over

    def adjoint_product(self, at: Iterate) -> Vector:
        """Kᵀ p, at least at the free entries. A solver's matrix is far quicker than the form."""
        operators = self._solvers.operators[self._index]
        is_constant = self._solvers.structure.has_constant_jacobian and not self._chain.is_over_time
        if is_constant and operators.is_assembled:
            return Operator(operators.assembled).transposed(at.p)
        return self._chain.equation_by_state(at)

    def solve(self, at: Iterate, rhs: Vector, reduction: float, *, transposed: bool) -> Solved:
        chain, left_over = self._chain, 0.0

        def in_step(point: Point, force: Vector) -> Vector:
            nonlocal left_over
            force = self._step.without_null_part(force, not transposed)
            with self._naming(point):
                jacobian = self._solvers.at(self._index, point)
                solved = jacobian.solve(force, reduction / chain.steps, transposed=transposed)
            left_over += solved.left_over
            return solved.values

        return Solved(sweep(chain, chain.along(at), rhs, in_step, transposed=transposed), left_over)

    def solve_by_any_means(self, iterate: Iterate) -> None:
        """For a start from which our own Newton method fails."""
        step, choice = self._step, self._solvers.choice
        for point in self._chain.along(iterate):
            self._start_from_previous(point)
            with self._naming(point):
                newton.finite(step.comm, step.equations_of(step.residual(point)), "F")
                slope = self._solvers.at(self._index, point).apply(1.0 * step.dirichlet.is_free)
                newton.finite(step.comm, slope, "the derivative of F")
                if step.is_finest or not choice.is_complete:
                    step.enter(point)
                    arguments = choice.solver_arguments(step, is_linear=False)
                    with database.changed({}, []):
                        newton.solve_as_the_user_would(step, point, arguments)

    def _step_by_step(self, iterate: Iterate, reduction: float) -> float:
        """Each step starts from its old state, moved as the step before it was."""
        comm, along = self._step.comm, self._chain.along(iterate)
        if not self._chain.is_over_time:
            return self._improve_step(along[0], reduction)
        change, left, moved = np.zeros(self._step.size), 0.0, 0.0
        for point in along:
            old = point.state.copy()
            point.state += self._step.dirichlet.is_free * change
            start = point.state.copy()
            with self._naming(point):
                try:
                    share = self._improve_step(point, reduction)
                except (StateEquationError, LinearSolveError, FloatingPointError):
                    self._start_from_previous(point)
                    share = self._improve_step(point, reduction)
            change = point.state - old
            left += share * length(comm, point.state - start)
            moved += total(comm, change @ change) / len(along)
        return left / np.sqrt(moved) if moved else 0.0

    def _improve_step(self, point: Point, reduction: float) -> float:
        jacobian, structure = self._solvers.at(self._index, point), self._solvers.structure
        if structure.has_coefficient_control:
            jacobian.require_same_type()
        if structure.is_linear_in_state:
            return newton.improve_linear_state(self._step, point, jacobian, reduction)
        return newton.improve_nonlinear_state(self._step, point, jacobian, reduction)

    def _start_from_previous(self, point: Point) -> None:
        """As a time loop would."""
        if self._chain.is_over_time:
            np.copyto(point.state, point.previous, where=self._step.dirichlet.is_free)

    @contextmanager
    def _naming(self, point: Point) -> Iterator[None]:
        """Adds the step's number and time to a failure."""
        try:
            yield
        except (StateEquationError, LinearSolveError, FloatingPointError) as error:
            if not (when := self._step.clock.when(point.index, before="")):
                raise
            is_nan = isinstance(error, FloatingPointError)
            raise type(error)(f"{error} {when}," if is_nan else f"{when}: {error}") from error
