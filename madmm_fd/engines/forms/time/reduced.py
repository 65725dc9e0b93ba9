"""The problem over time on each mesh with the state eliminated. Only its solves are its own."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from madmm_fd.base import ticker
from madmm_fd.base.parallel import length, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate, LinearSolveError
from madmm_fd.contract.reduced import StateEquationError
from madmm_fd.engines.forms.dense import has_few_controls
from madmm_fd.engines.forms.linear.choosing import COARSE_PREFIX
from madmm_fd.engines.forms.linear.direct import Factors
from madmm_fd.engines.forms.linear.operators import Solved, StateOperators, can_factorise
from madmm_fd.engines.forms.reduced import Family, FormProblem
from madmm_fd.engines.forms.time import sweeps
from madmm_fd.engines.forms.time.discretisation import TimeDiscretisation
from madmm_fd.linear.matrices import Operator

# The most unknowns in all steps for which the optimality system is factorised, by dimension.
_FACTORISED = {1: 200_000, 2: 20_000, 3: 8_000}
# And for which a model keeps the factors of an operator that changes from step to step.
_KEPT_FACTORS = 1_000_000
# Minimising a model by sweeps on the mesh itself costs about this many iterations.
_PRICE_OF_SWEEPS = 25


class TimeFamily(Family):
    discretisation: TimeDiscretisation
    model_dofs = 300

    def problem(self, index: int) -> FormProblem:
        return TimeProblem(self, index)

    def can_factorise_model(self, index: int) -> bool:
        level = self.discretisation.levels[index]
        most = _FACTORISED[level.dimension]
        return level.steps * level.dofs <= most or has_few_controls(level)

    def price_of_model(self, index: int, iterated: int = -1) -> float:
        """Any mesh can supply one, by sweeps. Only the first is dear, since it may be large."""
        is_first = index == self.solvers.first
        return _PRICE_OF_SWEEPS if is_first and not self.can_factorise_model(index) else 0.0

    def _coarse_states(self, coarser: int, iterate: Iterate) -> tuple[Vector, Vector]:
        coarsen = self.discretisation.transfers[coarser].coarse_state
        return coarsen(iterate.y), coarsen(iterate.p)

    def _linear_solver(self, index: int, is_factorised: bool) -> Callable[[Vector, bool], Vector]:
        level = self.discretisation.time_levels[index]
        trajectory, factors = level.trajectory, self._factors_in_steps(index)
        couplings = [level.constant_coupling] * level.steps
        if level.constant_coupling is None:
            couplings = [Operator(matrix) for matrix in level.couplings()]

        def solve(rhs: Vector, transposed: bool) -> Vector:
            ticker.tick()

            def in_step(step: int, force: Vector) -> Vector:
                if factors:
                    return factors[step].substitute(force, transposed)
                trajectory.move_to(step)
                force = level.step.equations_of(force, transposed)
                return self.solvers.solve(index, force, 1e-8, transposed=transposed).values

            def couple(step: int, values: Vector) -> Vector:
                coupling = couplings[step]
                assert coupling is not None
                return coupling.transposed(values) if transposed else coupling(values)

            sweep = sweeps.backward if transposed else sweeps.forward
            return sweep(trajectory, rhs, in_step, couple)

        return solve

    def _factors_in_steps(self, index: int) -> list[Factors]:
        """Of each step's F_y, or none if they would take too much room."""
        level = self.discretisation.time_levels[index]
        if not can_factorise(level, times_larger=8):
            return []
        if self.discretisation.structure.has_constant_jacobian:
            return [self.solvers.direct(index).inner] * level.steps
        if level.steps * level.dofs > _KEPT_FACTORS:
            return []
        return [
            Factors(StateOperators(level.step), self.options, COARSE_PREFIX)
            for _ in level.trajectory.each_step()
        ]


class TimeProblem(FormProblem):
    def __init__(self, family: TimeFamily, index: int) -> None:
        super().__init__(family, index)
        self._time_level = family.discretisation.time_levels[index]
        self._trajectory = self._time_level.trajectory
        self._left_over = 0.0

    def _improve_state(self, y: Vector, reduction: float) -> float:
        level, coupling = self._time_level, self._time_level.constant_coupling
        if not level.equations.is_affine or coupling is None:
            return self._step_by_step(y, reduction)
        residual, self._left_over = level.residual(), 0.0
        if not np.isfinite(length(level.comm, residual)):
            raise FloatingPointError(f"F {self._first_without_value(residual)},")
        y -= sweeps.forward(
            self._trajectory,
            residual,
            lambda index, force: self._solve_step(index, force, reduction, transposed=False),
            lambda index, values: coupling(values),
        )
        return self._left_over

    def _solve_transposed(self, rhs: Vector, reduction: float) -> Solved:
        self._left_over = 0.0
        values = sweeps.backward(
            self._trajectory,
            rhs,
            lambda index, force: self._solve_step(index, force, reduction, transposed=True),
            lambda index, values: self._time_level.carried_back(values),
        )
        return Solved(values, self._left_over)

    def _solve_step(self, index: int, rhs: Vector, reduction: float, transposed: bool) -> Vector:
        """The errors of all steps add up, so each gets a share of the reduction."""
        level = self._time_level
        if self._structure.has_constant_jacobian and level.constant_coupling is not None:
            self._trajectory.announce(index)
        else:
            self._trajectory.move_to(index)
        with self._naming(index):
            rhs = level.step.without_null_part(rhs, not transposed)
            solved = self._solve(rhs, reduction / level.steps, transposed=transposed)
        self._left_over += solved.left_over
        return solved.values

    def _step_by_step(self, y: Vector, reduction: float) -> float:
        """Each step starts from its old state, moved as the step before it was."""
        trajectory, comm = self._trajectory, self._level.comm
        is_free, change = trajectory.step.dirichlet.is_free, np.zeros(trajectory.step.size)
        left = moved = 0.0
        for index, state in enumerate(trajectory.rows(y)):
            old = state.copy()
            state += is_free * change
            start = state.copy()
            trajectory.move_to(index)
            with self._naming(index):
                try:
                    share = super()._improve_state(state, reduction / trajectory.steps)
                except (StateEquationError, LinearSolveError, FloatingPointError):
                    self._start_as_a_time_loop_would(index, state)
                    share = super()._improve_state(state, reduction / trajectory.steps)
            change = state - old
            left += share * length(comm, state - start)
            moved += total(comm, change @ change) / trajectory.steps
        return left / np.sqrt(moved) if moved else 0.0

    def _solve_by_any_means(self, y: Vector) -> None:
        self._level.set_state(y)
        for index, state in enumerate(self._trajectory.rows(y)):
            self._start_as_a_time_loop_would(index, state)
            with self._naming(index):
                super()._solve_by_any_means(state)

    def _start_as_a_time_loop_would(self, index: int, state: Vector) -> None:
        trajectory, is_free = self._trajectory, self._trajectory.step.dirichlet.is_free
        state[is_free] = (trajectory.states[index - 1] if index else trajectory.initial)[is_free]
        trajectory.move_to(index)

    def _first_without_value(self, values: Vector) -> str:
        counts = total(self._level.comm, (~np.isfinite(self._trajectory.rows(values))).sum(axis=1))
        return self._trajectory.when(int(np.argmax(counts > 0)))

    @contextmanager
    def _naming(self, index: int) -> Iterator[None]:
        """Adds the step's number and time to a failure."""
        try:
            yield
        except (StateEquationError, LinearSolveError) as error:
            raise type(error)(f"{self._trajectory.when(index)}: {error}") from error
        except FloatingPointError as error:
            raise FloatingPointError(f"{error} {self._trajectory.when(index)},") from error
