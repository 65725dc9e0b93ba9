"""All steps on one mesh as one equation and one objective, with their first derivatives.

The equation is F in each step, and the objective Δt Σ J + final. A steady problem is one step with
Δt = 1. With the Lagrangian J + F(y, u; p), the adjoint equation is J_y + Kᵀ p = 0 at the free
entries, and the gradient is J_u + F_uᵀ p, plus what Dirichlet values add. That p is Δt times the
adjoint that users see.

Arrays hold one step after another. Every method is given the iterate at which it works.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import largest
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.controls.vector import ControlVector
from madmm_fd.engines.forms.step.step import Point, Step, StepNumber, StepVector
from madmm_fd.engines.forms.system.observation import Observation
from madmm_fd.engines.forms.system.trajectory import ChainVector, Trajectory
from madmm_fd.linear.matrices import Operator, block_diagonal
from madmm_fd.statement.form_checks import by_pairs, depends_on, derivative
from madmm_fd.tuning import Models


class Chain:
    #: The measurements' term. A coarser mesh gets its own from the next finer.
    observation: Observation | None = None

    def __init__(self, step: Step, steps: int, time_step: float) -> None:
        self.step, self.steps, self.time_step = step, steps, time_step
        self.comm, self.size, forms = step.comm, steps * step.size, step.forms
        self.is_over_time = forms.previous is not None
        self.controls = ControlVector(step.layout, steps, time_step)
        self.is_free = np.tile(step.dirichlet.is_free, steps)
        self.equations = ChainVector(step.residual, may_split=self.is_over_time)
        # J and F are assembled apart, since their sum could get another quadrature rule.
        self._J_y = self._slope(forms.J, forms.state, may_split=True)
        self._F_y = self._slope(step.tested, forms.state)
        self._J_previous, self._F_previous = (
            self._slope(form, forms.previous) for form in (forms.J, step.tested)
        )
        self._J_u = [self._slope(forms.J, control) for control in forms.controls]
        self._F_u = [self._slope(step.tested, control) for control in forms.controls]
        forms_by_control = [slope.in_step.form for slope in (*self._J_u, *self._F_u)]
        self.has_gradient_of_adjoint_alone = not step.dirichlet.is_controlled and not any(
            depends_on(form, forms.unknowns) for form in forms_by_control
        )
        self._final_y = StepVector(step, derivative(forms.final, forms.state), step.space)
        #: J and `final`, in one step.
        self.running, self.final = StepNumber(step, forms.J), StepNumber(step, forms.final)
        self.data_changed()

    def _slope(
        self, functional: ufl.Form | None, by: fd.Function | None, may_split: bool = False
    ) -> ChainVector:
        form = None if by is None else derivative(functional, by)
        vector = StepVector(self.step, form, self.step.space if by is None else by.function_space())
        return ChainVector(vector, may_split=may_split or self.is_over_time)

    def data_changed(self) -> None:
        self.step.data_changed()
        self._boundary_values: np.ndarray | None = None
        self._lifting: Operator | None = None
        for name in ("constant_coupling", "_initial"):
            vars(self).pop(name, None)
        of_states = (self._J_y, self._F_y, self._J_previous, self._F_previous)
        for vector in (self.equations, *of_states, *self._J_u, *self._F_u):
            vector.data_changed()

    @cached_property
    def _initial(self) -> Vector:
        initial = self.step.forms.initial
        return np.empty(0) if initial is None else arrays.read_state(initial)

    def rows(self, values: Vector) -> np.ndarray:
        """A view of a state or its dual, with a row for each step."""
        return values.reshape(self.steps, self.step.size)

    def along(self, at: Iterate) -> Trajectory:
        """It is made of views, so it follows the iterate."""
        controls = self.controls.in_steps(at.z)
        return Trajectory(controls, self.rows(at.y), self.rows(at.p), self._initial)

    def rest(self) -> Iterate:
        """Zeros, which serve as the point for all that does not depend on one."""
        return Iterate(*np.zeros((2, self.controls.size)), *np.zeros((2, self.size)))

    def start(self) -> Vector:
        """The user's state, from which a nonlinear solve starts."""
        first = self._initial if self.is_over_time else arrays.read_state(self.step.forms.start)
        return np.tile(first, self.steps)

    def where_largest(self, values: Vector) -> tuple[Vector, str]:
        """The step in which these values at the state's entries are largest, and words for it."""
        index = int(np.argmax([largest(self.comm, row) for row in self.rows(values)]))
        return self.rows(values)[index], self.step.clock.when(index)

    def impose_boundary_values(self, at: Iterate) -> None:
        step, dirichlet = self.step, self.step.dirichlet

        def values_at(point: Point) -> Vector:
            step.enter(point, only=step.forms.controls if dirichlet.is_controlled else ())
            return dirichlet.values()

        if self._boundary_values is None or dirichlet.is_controlled:
            varies = step.varies(condition.value for condition in step.forms.conditions)
            points = self.along(at) if varies else [self.along(at)[0]]
            self._boundary_values = np.array([values_at(point) for point in points])
        self.rows(at.y)[:, dirichlet.fixed] = self._boundary_values

    def lifting(self, at: Iterate) -> Operator | None:
        """The derivative of the state's fixed entries by the controls."""
        step, dirichlet = self.step, self.step.dirichlet

        def matrix_at(point: Point) -> PETSc.Mat:
            step.enter(point, only=step.forms.controls)
            return step.layout.beside([dirichlet.derivative(u) for u in step.forms.controls])

        if dirichlet.is_controlled and (self._lifting is None or dirichlet.is_curved):
            if step.varies(slope for u in step.forms.controls for slope in dirichlet.slopes(u)):
                in_steps = [matrix_at(point) for point in self.along(at)]
            else:
                in_steps = [matrix_at(self.along(at)[0])] * self.steps
            self._lifting = Operator(self.controls.columns(in_steps))
        return self._lifting

    def null_basis(self, transposed: bool = False) -> PETSc.Mat | None:
        basis = self.step.null_basis(transposed)
        return None if basis is None else block_diagonal([basis] * self.steps)

    @cached_property
    def coupling_form(self) -> ufl.Form | None:
        """F_previous."""
        forms = self.step.forms
        return derivative(forms.F, forms.previous) if self.is_over_time else None

    @cached_property
    def constant_coupling(self) -> Operator | None:
        """Its matrix for one step, if it is the same in all."""
        if self.coupling_form is None or self.step.varies([self.coupling_form]):
            return None
        return Operator(arrays.matrix_of(self.coupling_form))

    def carried_back(self, point: Point) -> Vector:
        """F_previousᵀ times the point's adjoint."""
        return self._F_previous.in_step(point)

    def residual(self, at: Iterate) -> Vector:
        """F, also at the fixed entries."""
        return self.equations(self.along(at)).ravel()

    def objective_by_state(self, at: Iterate) -> Vector:
        along = self.along(at)
        rows = _by_states(self._J_y, self._J_previous, along)
        if self.is_over_time:
            rows *= self.time_step
            rows[-1] += self._final_y(along[-1])
        if self.observation is None:
            return rows.ravel()
        return rows.ravel() + self.observation.gradient(at.y)

    def equation_by_state(self, at: Iterate) -> Vector:
        """Kᵀ p."""
        return _by_states(self._F_y, self._F_previous, self.along(at)).ravel()

    def by_control(self, at: Iterate, by_state: Vector | None) -> Vector:
        """The gradient without the cost α/2 ‖u‖². Only Dirichlet controls need `by_state`, which
        is the source of the adjoint equation."""
        along, parts = self.along(at), []
        for J, F in zip(self._J_u, self._F_u):
            parts.append(F(along) if J.is_zero else F(along) + self.time_step * J(along))
        gradient = self.controls.from_steps(parts)
        if (lifting := self.lifting(at)) is not None:
            gradient += lifting.transposed(by_state + self.equation_by_state(at))
        return gradient

    def objective(self, at: Iterate) -> float:
        """Without the control's costs α and β."""
        return self.time_step * sum(map(self.running, self.along(at))) + self._other_terms(at)

    def objective_size(self, at: Iterate) -> float:
        """The squares of the state and of its misfit, in the objective's own norm."""
        along, (of_running, of_final) = self.along(at), self._squares
        samples = np.unique(np.linspace(0, self.steps - 1, Models.sampled_steps).round())
        points = [along[int(index)] for index in samples]
        running = np.mean([2 * abs(self.running(own)) + abs(of_running(own)) for own in points])
        size = running * self.steps * self.time_step + abs(of_final(along[-1]))
        measured = self.observation.square(at.y) if self.observation else 0.0
        return float(size + measured + 2 * abs(self._other_terms(at)))

    def _other_terms(self, at: Iterate) -> float:
        measured = self.observation.value(at.y) if self.observation else 0.0
        return self.final(self.along(at)[-1]) + measured

    @cached_property
    def _squares(self) -> list[StepNumber]:
        """J″(y, y), and the same for `final`."""
        forms, squares = self.step.forms, []
        for functional in (forms.J, forms.final):
            (twice,) = by_pairs(functional, [forms.state])
            if twice is not None:
                twice = ufl.replace(twice, dict.fromkeys(twice.arguments(), forms.state))
            squares.append(StepNumber(self.step, twice))
        return squares


def _by_states(now: ChainVector, before: ChainVector, along: Trajectory) -> np.ndarray:
    """Each state appears in its own step and in the next."""
    rows = now(along)
    if not before.is_zero:
        rows[:-1] += before(along)[1:]
    return rows
