"""Solves the state equation of a chain forward through its steps, and the adjoint's backward."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from madmm_fd.base import ticker
from madmm_fd.base.parallel import length, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.contract.reduced import StateEquationError
from madmm_fd.engines.forms.linear.choosing import SolverSupply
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
    rows = rhs.reshape(chain.links, rhs.size // chain.links)
    values = np.empty_like(rows)
    with chain.crew.at_work() as experiments:
        for links in map(chain.step.clock.links_of, experiments):
            for count, link in enumerate(reversed(links) if transposed else links):
                force = rows[link]
                if count and transposed:
                    force = force - couplings[link + 1].transposed(values[link + 1])
                elif count:
                    force = force - couplings[link](values[link - 1])
                values[link] = solve(link, force)
    chain.crew.share(values)
    return values.ravel()


@dataclass
class Improvement:
    """Of a state or an adjoint."""

    #: The error left, relative to the change made.
    left_over: float
    #: That change, relative to the state.
    change: float
    #: The sum of what all steps solved for, relative to the change.
    work: float


class _Changes:
    """What one sweep does to each link, and what it leaves undone."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._last = chain, np.empty(0)
        self._left_overs = np.zeros(chain.links)
        # On this rank: the squares of what was solved for and of the change, and the largest
        # change and value.
        self._squares, self._peaks = np.zeros((2, chain.links)), np.zeros(2)

    @contextmanager
    def of(self, link: int, values: Vector, is_first: bool) -> Iterator[Vector]:
        """The block improves the values, and notes the share that its solve has left."""
        old = values.copy()
        guess = 0.0 if is_first else self._chain.step.dirichlet.is_free * self._last
        values += guess
        yield self._left_overs
        change = self._last = values - old
        self._squares[:, link] = (change - guess) @ (change - guess), change @ change
        self._peaks = np.maximum(self._peaks, [np.abs(v).max(initial=0) for v in (change, values)])

    def improvement(self) -> Improvement:
        """The errors of an experiment's steps add up, and the worst experiment counts."""
        chain, crew = self._chain, self._chain.crew
        solved, changed = total(chain.comm, self._squares).reshape(2, -1, chain.steps)
        means = changed.mean(axis=1, keepdims=True)
        shares = np.sqrt(solved / np.where(means > 0, means, 1.0))
        left = (self._left_overs.reshape(shares.shape) * shares).sum(axis=1).max()
        moved, size = total(chain.comm, self._peaks, MPI.MAX)
        found = [left, moved / size if size else 0.0, max(shares.sum(axis=1).max(), 1.0)]
        return Improvement(*crew.total(found, MPI.MAX))


class Sweeps:
    """For the mesh with this index. Each step starts from its old values, moved as its neighbour's
    were, and so has only a small share of the whole change left to solve for."""

    def __init__(self, chain: Chain, solvers: SolverSupply, index: int) -> None:
        self._chain, self._step, self._solvers, self._index = chain, chain.step, solvers, index
        # The steps' errors add up, so each solve is more exact by the last sweep's `work`.
        self._state_work = self._adjoint_work = float(np.sqrt(chain.steps))

    def improve_state(self, along: Trajectory, reduction: float) -> Improvement:
        chain, changes, in_step = self._chain, _Changes(self._chain), reduction / self._state_work
        with chain.crew.at_work() as experiments:
            for point in (point for experiment in experiments for point in along.of(experiment)):
                chain.impose_boundary_values(point)
                is_first = self._step.clock.is_first(point.index)
                with self._naming(point), changes.of(point.index, point.state, is_first) as left:
                    left[point.index] = self._improve_from_any_start(point, in_step)
                along.keep(point)
        chain.crew.share(along.states)
        found = changes.improvement()
        self._state_work = found.work
        return found

    def improve_adjoint(
        self, along: Trajectory, reduction: float, *, with_objective: bool = True
    ) -> tuple[Vector, float]:
        """Returns the gradient, and the error left relative to the change made."""
        chain, step, changes = self._chain, self._step, _Changes(self._chain)

        def improve(point: Point, source: Vector) -> None:
            is_first = step.clock.is_last(point.index)
            with (
                self._naming(point),
                changes.of(point.index, point.adjoint, is_first) as left_overs,
            ):
                jacobian = self._solvers.at(self._index, point)
                product = jacobian.quick_transposed(point.adjoint)
                residual = source + (chain.equation_by_state(point) if product is None else product)
                if not np.isfinite(length(step.comm, residual)):
                    newton.finite(step.comm, source, "J")
                    raise FloatingPointError("the derivative of F")
                force = step.equations_of(residual, transposed=True)
                solved = jacobian.solve(force, reduction / self._adjoint_work, transposed=True)
                point.adjoint -= solved.values
                left_overs[point.index] = solved.left_over

        gradient = chain.gradient(along, improve, with_objective=with_objective)
        chain.crew.share(along.adjoints)
        found = changes.improvement()
        self._adjoint_work = found.work
        return gradient, found.left_over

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
        has_own_control = self._step.clock.is_first(point.index) or self._chain.controls.has_varying
        if structure.has_coefficient_control and has_own_control:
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
