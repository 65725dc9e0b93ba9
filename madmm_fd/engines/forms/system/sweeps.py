"""Solves the state equation of a chain forward through its steps, and the adjoint's backward."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from madmm_fd.base import ticker
from madmm_fd.base.disk import Rows
from madmm_fd.base.parallel import length, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.contract.reduced import StateEquationError
from madmm_fd.engines.forms.linear.choosing import StateSolvers
from madmm_fd.engines.forms.step import newton
from madmm_fd.engines.forms.step.step import Point
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.engines.forms.system.trajectory import Trajectory
from madmm_fd.linear.matrices import Operator
from madmm_fd.options import database


def sweep(
    chain: Chain,
    rhs: Vector,
    solve: Callable[[int, Vector], Vector],
    couplings: list[Operator],
    *,
    transposed: bool,
) -> Vector:
    """K⁻¹ rhs, or K⁻ᵀ rhs. `solve` is with one link's block, and `couplings` join each link to the
    one before."""
    ticker.tick()
    rows, is_free = chain.rows(rhs), chain.step.dirichlet.is_free
    values = np.empty_like(rows)
    with chain.crew.at_work() as experiments:
        for links in map(chain.step.clock.links_of, experiments):
            for count, link in enumerate(reversed(links) if transposed else links):
                force = rows[link]
                if count and transposed:
                    force = force - couplings[link + 1].transposed(values[link + 1])
                elif count:
                    force = force - couplings[link](values[link - 1])
                values[link] = solve(link, force * is_free)
    chain.crew.share(values)
    return values.ravel()


@dataclass
class Improvement:
    """Of a state."""

    #: The error left, relative to the change made.
    left_over: float
    #: That change, relative to the state.
    change: float


class Sweeps:
    """For the mesh with this index. The errors of all steps add up, so each gets a share of a
    solve's reduction."""

    def __init__(self, chain: Chain, solvers: StateSolvers, index: int) -> None:
        self._chain, self._step, self._solvers, self._index = chain, chain.step, solvers, index

    def improve_state(self, along: Trajectory, reduction: float) -> Improvement:
        chain, worst = self._chain, np.zeros(2)
        with chain.crew.at_work() as experiments:
            for experiment in experiments:
                found = self._forward(along, experiment, reduction / chain.steps)
                worst = np.maximum(worst, [found.left_over, found.change])
        chain.crew.share(along.states)
        return Improvement(*chain.crew.total(worst, MPI.MAX))

    def improve_adjoint(
        self, along: Trajectory, prices: Rows | None, reduction: float
    ) -> tuple[Vector, float]:
        """Returns the gradient, and the error left relative to the change made."""
        chain, step, left_overs = self._chain, self._step, np.zeros(self._chain.links)

        def improve(point: Point, source: Vector) -> None:
            with self._naming(point):
                residual = source + self._adjoint_product(point)
                if not np.isfinite(length(step.comm, residual)):
                    newton.finite(step.comm, source, "J")
                    raise FloatingPointError("the derivative of F")
                force = step.equations_of(residual, transposed=True)
                jacobian = self._solvers.at(self._index, point)
                solved = jacobian.solve(force, reduction / chain.steps, transposed=True)
            point.adjoint -= solved.values
            left_overs[point.index] = solved.left_over

        gradient = chain.gradient(along, prices, improve)
        chain.crew.share(along.adjoints)
        return gradient, chain.crew.total(left_overs).reshape(-1, chain.steps).sum(axis=1).max()

    def _adjoint_product(self, point: Point) -> Vector:
        """Kᵀ p, at least at the free entries. A solver's matrix is far quicker than the form."""
        operators = self._solvers.operators[self._index]
        if self._solvers.structure.has_constant_jacobian and operators.is_assembled:
            return operators.product.transposed(point.adjoint)
        return self._chain.equation_by_state(point)

    def solve_by_any_means(self, along: Trajectory) -> None:
        """For a start from which our own Newton method fails."""
        with self._chain.crew.at_work() as experiments:
            for point in (point for experiment in experiments for point in along.of(experiment)):
                with self._naming(point):
                    self._solve_as_the_user_would(point)
                along.keep(point)

    def _solve_as_the_user_would(self, point: Point) -> None:
        step, choice = self._step, self._solvers.choice
        self._chain.impose_boundary_values(point)
        self._start_from_previous(point)
        newton.finite(step.comm, step.equations_of(self._chain.residual(point)), "F")
        slope = self._solvers.at(self._index, point).apply(1.0 * step.dirichlet.is_free)
        newton.finite(step.comm, slope, "the derivative of F")
        if step.is_finest or not choice.is_complete:
            step.enter(point)
            arguments = choice.solver_arguments(step, is_linear=False)
            with database.changed({}, []):
                newton.solve_as_the_user_would(step, point, arguments)

    def _forward(self, along: Trajectory, experiment: int, reduction: float) -> Improvement:
        """Each step starts from its old state, moved as the step before it was."""
        comm, is_free = self._step.comm, self._step.dirichlet.is_free
        change, shares, squares, peaks = np.zeros(self._step.size), [], [], []
        for point in along.of(experiment):
            self._chain.impose_boundary_values(point)
            old = point.state.copy()
            point.state += is_free * change
            with self._naming(point):
                shares.append(self._improve_from_any_start(point, reduction))
            along.keep(point)
            guessed, change = change, point.state - old
            squares.append([(change - guessed) @ (change - guessed), change @ change])
            peaks.append([np.abs(own).max(initial=0) for own in (change, point.state)])
        corrections, changes = total(comm, squares).T
        moved, size = total(comm, np.max(peaks, axis=0), MPI.MAX)
        left = np.dot(shares, np.sqrt(corrections / (changes.mean() or 1.0)))
        return Improvement(float(left), moved / size if size else 0.0)

    def _improve_from_any_start(self, point: Point, reduction: float) -> float:
        try:
            return self._improve_step(point, reduction)
        except (StateEquationError, LinearSolveError, FloatingPointError):
            if not self._chain.is_over_time:
                raise
        self._start_from_previous(point)
        return self._improve_step(point, reduction)

    def _improve_step(self, point: Point, reduction: float) -> float:
        jacobian, structure = self._solvers.at(self._index, point), self._solvers.structure
        if structure.has_coefficient_control:
            jacobian.require_same_type()
        if structure.is_linear_in_state:
            return newton.improve_linear_state(
                self._step, self._chain.residual, point, jacobian, reduction
            )
        return newton.improve_nonlinear_state(
            self._step, self._chain.residual, point, jacobian, reduction
        )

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
