"""The unknowns and data of all steps on one mesh, and forms that are evaluated along them."""

from collections.abc import Callable, Iterable, Iterator

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from madmm_fd.base import interrupts, ticker
from madmm_fd.base.types import Expression, Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.assemblers import VectorAssembler
from madmm_fd.engines.forms.level import Level
from madmm_fd.linear.matrices import Operator
from madmm_fd.statement.form_checks import depends_on, derivative, has_jumps
from madmm_fd.statement.stepping import Values, fill
from madmm_fd.statement.watch import Live

#: Makes one matrix from those of several forms.
Join = Callable[[list[PETSc.Mat | None]], PETSc.Mat | None]
# A matrix, and what gives the array that it multiplies.
_Term = tuple[Operator, Callable[[], Vector]]


class Trajectory:
    """`states`, `adjoints` and `controls` have a row for each step. `step` is the level of one."""

    def __init__(self, step: Level, steps: int, time: fd.Constant) -> None:
        self.step, self.steps, self._time = step, steps, time
        forms = step.forms
        self.unknowns = [*forms.unknowns, forms.adjoint]
        self.clocked = list(forms.clocked.values())
        self.initial = np.zeros(step.size)
        self.states = self.adjoints = np.broadcast_to(self.initial, (steps, step.size))
        self.controls = np.broadcast_to(0.0, (steps, step.layout.size))
        self.times = np.zeros(steps)
        #: The values in each step of this mesh's copies of the series.
        self.series: dict[Live, list[Values]] = {}
        self._has_moving_boundary = any(
            depends_on(condition.value, self.clocked) for condition in forms.conditions
        )

    def rows(self, values: Vector) -> np.ndarray:
        """A view with a row for each step."""
        return values.reshape(self.steps, values.size // self.steps)

    def when(self, index: int) -> str:
        return f"in step {index + 1}, at time {self.times[index]:.6g}"

    def announce(self, index: int) -> None:
        """Shows progress, and lets Ctrl-C through. Collective."""
        interrupts.raise_pending(self.step.comm)
        ticker.tick(f"step {index + 1} of {self.steps}")

    def move_clock(self, index: int) -> None:
        """Gives the data their values in a step."""
        self.announce(index)
        fill(self._time, [self.times[index]])
        for datum, values in self.series.items():
            fill(datum, values[index])
        if self._has_moving_boundary:
            self.step.boundary_changed()

    def move_to(self, index: int) -> None:
        """Gives the data and the unknowns their values in a step."""
        self.move_clock(index)
        self.step.set_control(self.controls[index])
        self.step.set_state(self.states[index])
        self.step.set_adjoint(self.adjoints[index])
        arrays.write(self.step.forms.previous, self.states[index - 1] if index else self.initial)

    def each_step(self) -> Iterator[int]:
        for index in range(self.steps):
            self.move_to(index)
            yield index

    def earlier_states(self) -> Vector:
        return np.concatenate([self.initial, self.states[:-1].ravel()])

    def varies(self, things: Iterable[ufl.Form | Expression | None]) -> bool:
        """Whether any may differ from step to step."""
        return any(depends_on(thing, [*self.unknowns, *self.clocked]) for thing in things)

    def matrices(
        self, forms: list[ufl.Form | None], join: Join = lambda parts: parts[0]
    ) -> list[PETSc.Mat] | None:
        """One for each step, or None for zero. A constant one is assembled once."""
        if all(form is None for form in forms):
            return None

        def assembled() -> PETSc.Mat:
            return join([arrays.matrix_of(form) for form in forms])

        if self.varies(forms):
            return [assembled() for _ in self.each_step()]
        return [assembled()] * self.steps


class SteppedVector:
    """A form of rank 1 in every step, as an array with a row for each.

    If it is affine in the unknowns with constant matrices, then each step's data are integrated
    once, and the rest is products with those matrices. `loads` are Cofunctions with weights.
    """

    def __init__(
        self,
        form: ufl.Form | None,
        space: fd.FunctionSpace,
        trajectory: Trajectory,
        loads: Iterable[tuple[Expression, fd.Cofunction]] = (),
    ) -> None:
        self._trajectory, self._loads = trajectory, list(loads)
        self._assemble, self._size = VectorAssembler(form, space), arrays.size_of(space)
        self._slopes = {unknown: derivative(form, unknown) for unknown in trajectory.unknowns}
        self.is_zero = form is None
        self.is_affine = not trajectory.varies(self._slopes.values())
        self.is_affine &= not has_jumps(form, trajectory.unknowns)
        weights = [weight for weight, _ in self._loads]
        self._has_moving_data = any(depends_on(f, trajectory.clocked) for f in (form, *weights))
        self._has_moving_data |= any(load in set(trajectory.clocked) for _, load in self._loads)
        self.data_changed()

    def data_changed(self) -> None:
        self._parts: tuple[np.ndarray, list[_Term]] | None = None

    def __call__(self) -> np.ndarray:
        trajectory = self._trajectory
        if self.is_zero:
            return np.zeros((trajectory.steps, self._size))
        if not self.is_affine:
            return np.array([self._present() for _ in trajectory.each_step()])
        if self._parts is None:
            self._parts = self._at_zero(), self._linear_terms()
        constant, terms = self._parts
        values = np.broadcast_to(constant, (trajectory.steps, self._size)).copy()
        for operator, argument in terms:
            values += trajectory.rows(operator(argument()))
        return values

    def _present(self) -> Vector:
        values = self._assemble()
        for weight, load in self._loads:
            values += float(weight) * arrays.read_state(load)
        return values

    def _at_zero(self) -> np.ndarray:
        """With a row for each step, or one for all."""
        trajectory, rows = self._trajectory, []
        for unknown in trajectory.unknowns:
            arrays.write(unknown, 0.0)
        for index in range(trajectory.steps if self._has_moving_data else 1):
            trajectory.move_clock(index)
            rows.append(self._present())
        return np.array(rows)

    def _linear_terms(self) -> list[_Term]:
        trajectory, forms = self._trajectory, self._trajectory.step.forms
        matrices = {unknown: arrays.matrix_of(slope) for unknown, slope in self._slopes.items()}
        by_controls = trajectory.step.layout.beside([matrices[b.function] for b in forms.blocks])
        terms = [
            (matrices[forms.state], lambda: trajectory.states),
            (matrices[forms.previous], trajectory.earlier_states),
            (matrices[forms.adjoint], lambda: trajectory.adjoints),
            (by_controls, lambda: trajectory.controls),
        ]
        return [(Operator(m, trajectory.steps), values) for m, values in terms if m is not None]
