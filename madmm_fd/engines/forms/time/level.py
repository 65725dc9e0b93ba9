"""The discrete problem on one mesh in all steps, which looks like a steady one that is larger.

Its equation is F in each step, and its objective Δt Σ J + final. So K is block bidiagonal, with
F_y on the diagonal and F_previous below, and its adjoint is Δt times the one that users see.
"""

from copy import copy
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from madmm_fd.base import internals
from madmm_fd.base.parallel import largest, total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.dirichlet import Dirichlet
from madmm_fd.engines.forms.layout import Layout
from madmm_fd.engines.forms.level import Level, SecondDerivatives, by_pairs, quadratic_part
from madmm_fd.engines.forms.time.trajectory import SteppedVector, Trajectory
from madmm_fd.linear import matrices
from madmm_fd.linear.matrices import Operator, added, block_diagonal, product, scaled, transpose
from madmm_fd.statement.form_checks import derivative

# The objective's size, which need not be exact, is taken from this many steps.
_SAMPLES = 4


class TimeLayout(Layout):
    def __init__(self, step: Layout, steps: int, time_step: float) -> None:
        self.comm, self.blocks, self._step, self._steps = step.comm, step.blocks, step, steps
        self.size, self.owners = steps * step.size, np.tile(step.owners, steps)
        self.in_block = np.tile(step.in_block, steps)
        self.mass = Operator(scaled(step.mass.matrix, time_step), steps)
        self.lumped = np.tile(time_step * step.lumped, steps)
        self.l1_weights = np.tile(time_step * step.l1_weights, steps)
        self.lowest_eigenvalue = step.lowest_eigenvalue

    def gather(self, values: list[Vector]) -> Vector:
        """From an array for each block, with a row for each step."""
        return self._step.gather(values).ravel()

    def unit_vectors(self) -> list[Vector]:
        """One for each Real number, in all steps together."""
        return [np.tile(vector, self._steps) for vector in self._step.unit_vectors()]


def _repeated(step: Dirichlet, steps: int) -> Dirichlet:
    whole, is_beyond = copy(step), np.zeros(step.is_free.size, dtype=bool)
    is_beyond[step.beyond_control] = True
    whole.is_free = np.tile(step.is_free, steps)
    whole.fixed = np.flatnonzero(~whole.is_free)
    whole.beyond_control = np.flatnonzero(np.tile(is_beyond, steps))
    return whole


class TimeLevel(Level):
    """`dofs`, `space` and `forms` are those of one step."""

    def __init__(self, trajectory: Trajectory, time_step: float) -> None:
        self.trajectory, self.time_step = trajectory, time_step
        self.step, self.steps = step, steps = trajectory.step, trajectory.steps
        self.forms, self.comm, self.space = forms, _, _ = step.forms, step.comm, step.space
        self.size, self.dofs, self.is_finest = steps * step.size, step.dofs, step.is_finest
        self.dirichlet = _repeated(step.dirichlet, steps)
        self.layout = TimeLayout(step.layout, steps, time_step)
        self.observation = step.observation and step.observation.over_time(steps, time_step)
        _, *self._controls, previous = forms.unknowns

        def slopes(functional: ufl.Form | None) -> list[SteppedVector]:
            """By the state, by the state before, and by each control."""
            return [
                SteppedVector(derivative(functional, unknown), unknown.function_space(), trajectory)
                for unknown in (forms.state, previous, *self._controls)
            ]

        self.equations = SteppedVector(forms.F, self.space, trajectory, forms.loads)
        self._of_J, self._of_F = slopes(forms.J), slopes(step.tested)
        self.tested = step.tested
        self._final_y = self._slope(forms.final, forms.state)
        self._carried = self._slope(step.tested, forms.previous)
        self._by_previous = derivative(forms.F, forms.previous)
        self._boundary_values = self._lifting = None

    def data_changed(self) -> None:
        self.step.data_changed()
        self.boundary_changed()
        self.trajectory.initial = arrays.read_state(self.forms.initial)
        vars(self).pop("constant_coupling", None)
        for vector in (self.equations, *self._of_J, *self._of_F):
            vector.data_changed()

    def start(self) -> Vector:
        return np.tile(self.trajectory.initial, self.steps)

    def set_control(self, control: Vector) -> None:
        self.trajectory.controls = self.trajectory.rows(control)
        if self.dirichlet.is_controlled:
            self._boundary_values = None
            if self.dirichlet.is_curved:
                self._lifting = None

    def set_state(self, state: Vector) -> None:
        self._state, self.trajectory.states = state, self.trajectory.rows(state)

    def set_adjoint(self, adjoint: Vector) -> None:
        self.trajectory.adjoints = self.trajectory.rows(adjoint)

    def impose_boundary_values(self, state: Vector) -> None:
        if self._boundary_values is None:
            values, trajectory = self.step.dirichlet.values, self.trajectory
            if trajectory.varies(condition.value for condition in self.forms.conditions):
                self._boundary_values = np.concatenate([values() for _ in trajectory.each_step()])
            else:
                self._boundary_values = np.tile(values(), self.steps)
        state[self.dirichlet.fixed] = self._boundary_values

    def null_basis(self, transposed: bool = False) -> PETSc.Mat | None:
        basis = self.step.null_basis(transposed)
        return None if basis is None else block_diagonal([basis] * self.steps)

    def without_null_part(self, vector: Vector, transposed: bool = False) -> Vector:
        for basis in self.step.null_vectors_of(transposed):
            shares = total(self.comm, self.trajectory.rows(vector) @ basis)
            vector = vector - np.outer(shares, basis).ravel()
        return vector

    def when(self, values: Vector) -> tuple[Vector, str]:
        rows = self.trajectory.rows(values)
        index = int(np.argmax([largest(self.comm, row) for row in rows]))
        return rows[index], ", " + self.trajectory.when(index)

    def residual(self) -> Vector:
        return self.equations().ravel()

    def residual_in(self, index: int) -> Vector:
        """One step of `residual`. The trajectory then stands there."""
        values = self.equations()[index] if self.equations.is_affine else None
        self.trajectory.move_to(index)
        return self.step.residual() if values is None else values

    def objective_by_state(self) -> Vector:
        rows = self._by_states(self._of_J)
        rows *= self.time_step
        if self.forms.final is not None:
            self.trajectory.move_to(self.steps - 1)
            rows[-1] += self._final_y()
        if self.observation is None:
            return rows.ravel()
        return rows.ravel() + self.observation.gradient(self._state)

    def equation_by_state(self) -> Vector:
        return self._by_states(self._of_F).ravel()

    def by_control(self, objective_by_state: Vector | None) -> Vector:
        pairs = zip(self._of_J[2:], self._of_F[2:])
        parts = [F() if J.is_zero else F() + self.time_step * J() for J, F in pairs]
        gradient = self.layout.gather(parts)
        if (lifting := self.lifting()) is not None:
            gradient += lifting.transposed(objective_by_state + self.equation_by_state())
        return gradient

    def objective(self) -> float:
        running = 0.0
        if self.forms.J is not None:
            running = sum(float(self._assemble_objective()) for _ in self.trajectory.each_step())
        return self.time_step * running + self._other_terms()

    def objective_size(self) -> float:
        samples = np.unique(np.linspace(0, self.steps - 1, _SAMPLES).round().astype(int))
        running = 0.0
        for index in samples if self.forms.J is not None else ():
            self.trajectory.move_to(index)
            running += 2 * abs(float(self._assemble_objective())) + _size_of(self._squares[0])
        size = running / samples.size * self.steps * self.time_step + 2 * abs(self._other_terms())
        size += _size_of(self._squares[1])
        return size + (self.observation.square(self._state) if self.observation else 0.0)

    @cached_property
    def constant_coupling(self) -> Operator | None:
        """F_previous for one step, if it is the same in all."""
        if self.trajectory.varies([self._by_previous]):
            return None
        return Operator(self.couplings()[0])

    def couplings(self) -> list[PETSc.Mat]:
        """F_previous in each step."""
        zero = [matrices.zero_matrix(self.comm, (self.step.size, self.step.size))]
        return self.trajectory.matrices([self._by_previous]) or zero * self.steps

    def carried_back(self, adjoint: Vector) -> Vector:
        """F_previousᵀ adjoint, in the step at which the trajectory stands."""
        if self.constant_coupling is not None:
            return self.constant_coupling.transposed(adjoint)
        self.step.set_adjoint(adjoint)
        return self._carried()

    def lifting(self) -> Operator | None:
        if self._lifting is None and self.dirichlet.is_controlled:
            if self.trajectory.varies(self._boundary_slopes):
                blocks = [self._step_lifting() for _ in self.trajectory.each_step()]
                self._lifting = Operator(block_diagonal(blocks))
            else:
                self._lifting = Operator(self._step_lifting(), self.steps)
        return self._lifting

    def state_matrix(self) -> PETSc.Mat:
        diagonal = block_diagonal(self.trajectory.matrices([self.step.jacobian]))
        return added(diagonal, block_diagonal(self.couplings(), below=1))

    def control_matrix(self) -> PETSc.Mat | None:
        return self._by_controls(self.forms.F)

    def objective_curvature(self) -> SecondDerivatives:
        running = self._curvature(self.forms.J)
        yy, yu = (scaled(block, self.time_step) for block in (running.yy, running.yu))
        (twice,) = by_pairs(self.forms.final, [self.forms.state])
        if twice is not None:
            self.trajectory.move_to(self.steps - 1)
            zero = matrices.zero_matrix(self.comm, (self.step.size, self.step.size))
            yy = added(yy, block_diagonal([zero] * (self.steps - 1) + [arrays.matrix_of(twice)]))
        measured = None if self.observation is None else self.observation.hessian()
        return SecondDerivatives(added(yy, measured), yu, None)

    def boundary_curvature(self, force: Vector) -> PETSc.Mat | None:
        rows, steps = self.trajectory.rows(force), self.trajectory.each_step()
        blocks = [self.step.boundary_curvature(rows[index]) for index in steps]
        return None if blocks[0] is None else block_diagonal(blocks)

    def control_curvature(self) -> PETSc.Mat | None:
        return scaled(self._by_controls_twice(self.forms.J), self.time_step)

    def _curvature(self, functional: ufl.Form | None) -> SecondDerivatives:
        states = [self.forms.state, self.forms.previous]
        now, across, _, before = by_pairs(functional, states)
        now, across, before = (
            block_diagonal(self.trajectory.matrices([form])) for form in (now, across, before)
        )
        mixed = [self._by_controls(derivative(functional, state)) for state in states]
        # This takes the states of all steps to the states before them.
        identity = matrices.diagonal_matrix(self.comm, np.ones(self.step.size))
        delay = block_diagonal([identity] * self.steps, below=1)
        across, advance = product(across, delay), transpose(delay)
        yy = added(now, across, transpose(across), product(advance, before, delay))
        return SecondDerivatives(yy, added(mixed[0], product(advance, mixed[1])), None)

    def _by_controls(self, form: ufl.Form | None) -> PETSc.Mat | None:
        forms = [derivative(form, control) for control in self._controls]
        return block_diagonal(self.trajectory.matrices(forms, self.step.layout.beside))

    def _by_controls_twice(self, functional: ufl.Form | None) -> PETSc.Mat | None:
        forms = by_pairs(functional, self._controls)
        return block_diagonal(self.trajectory.matrices(forms, self.step.layout.in_rows))

    def _by_states(self, slopes: list[SteppedVector]) -> np.ndarray:
        """Each state appears in its own step and in the next."""
        rows = slopes[0]()
        if not slopes[1].is_zero:
            rows[:-1] += slopes[1]()[1:]
        return rows

    def final(self) -> float:
        self.trajectory.move_to(self.steps - 1)
        return 0.0 if self.forms.final is None else float(fd.assemble(self.forms.final))

    def _other_terms(self) -> float:
        """`final` and the measurements' term."""
        return self.final() + (self.observation.value(self._state) if self.observation else 0.0)

    @cached_property
    def _squares(self) -> list[internals.Assembler | None]:
        forms = [quadratic_part(J, self.forms.state) for J in (self.forms.J, self.forms.final)]
        return [None if form is None else internals.assembler(form) for form in forms]

    @cached_property
    def _boundary_slopes(self) -> list[ufl.classes.Expr]:
        return [slope for u in self._controls for slope in self.step.dirichlet.slopes(u)]

    def _step_lifting(self) -> PETSc.Mat:
        return self.step.layout.beside([self.step.dirichlet.derivative(u) for u in self._controls])


def _size_of(assemble: internals.Assembler | None) -> float:
    return 0.0 if assemble is None else abs(float(assemble()))
