"""All links on one mesh as one equation and one objective, with their first derivatives.

The equation is F in each link, and the objective Σ Δt J + final, over all experiments. A steady
problem has steps of length 1. With the Lagrangian J + F(y, u; p), where J includes the
constraints times their prices, the adjoint equation is
J_y + Kᵀ p = 0 at the free entries. The gradient is J_u + F_uᵀ p, plus what Dirichlet values and the
initial state add. That p is Δt times the adjoint that users see.

Every method is given its point or its trajectory, and needs only one link at a time in memory.
"""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from madmm_fd.base.disk import Rows
from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.controls.vector import ControlVector
from madmm_fd.engines.forms.step.lifting import Lifting
from madmm_fd.engines.forms.step.step import Point, Step
from madmm_fd.engines.forms.step.vectors import KeptData, SplitVector, StepNumber, StepVector
from madmm_fd.engines.forms.system.crew import Crew
from madmm_fd.engines.forms.system.observation import Observation
from madmm_fd.engines.forms.system.rows import RowVector
from madmm_fd.engines.forms.system.trajectory import Trajectory
from madmm_fd.linear.matrices import Operator, block_diagonal
from madmm_fd.statement.form_checks import by_pairs, depends_on, derivative
from madmm_fd.tuning import Models


class Chain:
    #: The measurements' term. A coarser mesh gets its own from the next finer.
    observation: Observation | None = None

    def __init__(self, step: Step, crew: Crew) -> None:
        self.step, self.crew, self.comm, forms = step, crew, step.comm, step.forms
        self.steps, self.links = step.clock.steps, step.clock.links
        self.is_over_time = forms.previous is not None
        self.controls = ControlVector(step.layout, step.clock)
        self.constraints = RowVector(step)
        self._vectors: list[SplitVector] = []
        #: F, also at the fixed entries.
        self.residual = self._split(StepVector(step, forms.F, step.space, forms.loads))
        # J and F are assembled apart, since their sum could get another quadrature rule.
        self._J_y = self._slope(forms.J, forms.state, may_split=True)
        #: Kᵀ p, without what the next link adds.
        self.equation_by_state = self._slope(step.tested, forms.state)
        self._final_y = self._slope(forms.final, forms.state)
        self._J_previous = self._slope(forms.J, forms.previous)
        #: F_previousᵀ p.
        self.carried_back = self._slope(step.tested, forms.previous)
        self._priced_y = self._slope(step.priced, forms.state)
        self._priced_previous = self._slope(step.priced, forms.previous)
        functionals = (step.tested, step.priced, forms.J, forms.final)
        self._by_controls = [
            [self._slope(form, control) for form in functionals] for control in forms.controls
        ]
        by_control = [slope.form for slopes in self._by_controls for slope in slopes]
        prices = [own.price for own in step.constraints]
        self.has_gradient_of_adjoint_alone = not step.dirichlet.is_controlled and not any(
            depends_on(form, forms.unknowns + prices) for form in by_control
        )
        #: J and `final`, in one link.
        self.running, self.final = StepNumber(step, forms.J), StepNumber(step, forms.final)
        self.data_changed()

    def _slope(
        self, functional: ufl.Form | None, by: fd.Function | None, may_split: bool = False
    ) -> SplitVector:
        form = None if by is None else derivative(functional, by)
        space = self.step.space if by is None else by.function_space()
        whole = StepVector(self.step, form, space)
        if functional is self.step.priced:  # Prices would pass for data, which are kept.
            return SplitVector(whole, may_split=False)
        return self._split(whole, may_split)

    def _split(self, whole: StepVector, may_split: bool = False) -> SplitVector:
        self._vectors.append(SplitVector(whole, may_split=may_split or self.steps > 1))
        return self._vectors[-1]

    def data_changed(self) -> None:
        step = self.step
        step.data_changed()
        self.lifting = Lifting.of(step, step.dirichlet, step.enter)
        self.initial_lifting = Lifting.of(step, step.initial, step.enter_start)
        for name in ("constant_coupling", "_boundary_values"):
            vars(self).pop(name, None)
        for vector in self._vectors:
            vector.data_changed()

    @property
    def size(self) -> int:
        """Of an iterate's state, which is empty if that is kept on disk."""
        return 0 if self.step.is_on_disk else self.links * self.step.size

    @cached_property
    def is_free(self) -> np.ndarray:
        return np.tile(self.step.dirichlet.is_free, self.links)

    def rows(self, values: Vector) -> np.ndarray:
        """A view of a state or its dual, with a row for each link."""
        return values.reshape(self.links, self.step.size)

    def along(self, at: Iterate) -> Trajectory:
        """It is made of views, so it follows the iterate's state and adjoint."""
        return self.trajectory(at, self.rows(at.y), self.rows(at.p))

    def trajectory(self, at: Iterate, states: Rows, adjoints: Rows) -> Trajectory:
        return Trajectory(
            self.step, self.controls, self.constraints, at.z, at.prices, states, adjoints
        )

    def rest(self) -> Iterate:
        """Zeros, which serve as the point for all that does not depend on one."""
        prices = np.zeros(self.constraints.size) if self.step.constraints else None
        (z, multiplier), (y, p) = np.zeros((2, self.controls.size)), np.zeros((2, self.size))
        return Iterate(z, multiplier, y, p, prices)

    def start(self, along: Trajectory) -> None:
        """Sets the state from which a nonlinear solve starts: the user's, or the initial one."""
        first = None if self.is_over_time else arrays.read_state(self.step.forms.start)
        for point in along:
            point.state[:], point.adjoint[:] = point.previous if first is None else first, 0.0
            along.keep(point)

    def impose_boundary_values(self, point: Point) -> None:
        if self.step.forms.conditions:
            point.state[self.step.dirichlet.fixed] = self._boundary_values(point)

    @cached_property
    def _boundary_values(self) -> Callable[[Point], Vector]:
        step, dirichlet = self.step, self.step.dirichlet

        def values_at(point: Point) -> Vector:
            step.enter(point, only=step.forms.controls if dirichlet.is_controlled else ())
            return dirichlet.values()

        if dirichlet.is_controlled:
            return values_at
        moves = step.follows_clock(condition.value for condition in step.forms.conditions)
        return KeptData(step, values_at, dirichlet.fixed.size, moves)

    def null_basis(self, transposed: bool = False) -> PETSc.Mat | None:
        basis = self.step.null_basis(transposed)
        return None if basis is None else block_diagonal([basis] * self.links)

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

    def source(self, point: Point, with_objective: bool = True) -> Vector:
        """Of the adjoint equation, without what the next link adds."""
        clock, slope = self.step.clock, self._priced_y(point)
        if not with_objective:
            return slope
        slope += clock.length(point.index) * self._J_y(point)
        if self._final_y.form is not None and clock.is_last(point.index):
            slope += self._final_y(point)
        return slope if self.observation is None else slope + self.observation.gradient(point)

    def by_previous(self, point: Point, with_objective: bool = True) -> Vector:
        """The Lagrangian's derivative by the state before this link."""
        slope = self.carried_back(point)
        if self._priced_previous.form is not None:
            slope += self._priced_previous(point)
        if with_objective and self._J_previous.form is not None:
            slope += self.step.clock.length(point.index) * self._J_previous(point)
        return slope

    def _by_control(self, point: Point, with_objective: bool) -> Vector:
        clock, parts = self.step.clock, []
        for F, priced, J, final in self._by_controls:
            parts.append(F(point))
            if priced.form is not None:
                parts[-1] += priced(point)
            if with_objective and J.form is not None:
                parts[-1] += clock.length(point.index) * J(point)
            if with_objective and final.form is not None and clock.is_last(point.index):
                parts[-1] += final(point)
        return self.step.layout.gather(parts)

    def gradient(
        self,
        along: Trajectory,
        improve_adjoint: Callable[[Point, Vector], None] | None = None,
        *,
        with_objective: bool = True,
    ) -> Vector:
        """Of the objective without the control's own costs, and of the priced constraints.

        It goes backward through the links. In each, `improve_adjoint` is first given the source.
        """
        gradient, is_first = np.zeros(self.controls.size), self.step.clock.is_first
        needs_source = improve_adjoint is not None or self.lifting is not None

        def add_experiment(experiment: int) -> None:
            carried: Vector | float = 0.0
            for point in along.of(experiment, backward=True):
                if needs_source:
                    source = self.source(point, with_objective) + carried
                if improve_adjoint is not None:
                    improve_adjoint(point, source)
                    along.keep(point)
                dual = self._by_control(point, with_objective)
                if self.lifting is not None:
                    dual += self.lifting(point).transposed(source + self.equation_by_state(point))
                if not is_first(point.index):
                    carried = self.by_previous(point, with_objective) if needs_source else 0.0
                elif self.initial_lifting is not None:
                    by_initial = self.by_previous(point, with_objective)
                    dual += self.initial_lifting(point).transposed(by_initial)
                self.controls.merge(gradient, point.index, dual)

        with self.crew.at_work() as experiments:
            for experiment in experiments:
                add_experiment(experiment)
        return self.crew.total(gradient)

    def objective(self, along: Trajectory, size: float) -> float:
        """Without the control's own costs. With the adjoint's share of the residual, its error is
        of second order in the state's.

        A share beyond the objective's usual `size` says only that the solves have failed. It then
        counts as a rise, so that no search mistakes it for a gain.
        """
        clock, whole, (own, share) = self.step.clock, 0.0, (0.0, 0.0)
        with self.crew.at_work() as experiments:
            for point in (point for experiment in experiments for point in along.of(experiment)):
                whole += clock.length(point.index) * self.running(point)
                whole += self.final(point) if clock.is_last(point.index) else 0.0
                share += point.adjoint @ self.residual(point)
                own += self.observation.value(point) if self.observation else 0.0
        value, share = self.crew.total(total(self.comm, [own, share]) + np.array([whole, 0.0]))
        return float(value + (abs(share) if abs(share) > size + abs(value) else share))

    def objective_size(self, along: Trajectory) -> float:
        """The squares of the state and of its misfit, in the objective's own norm."""
        clock, (of_running, of_final) = self.step.clock, self._squares
        samples = np.unique(np.linspace(0, self.links - 1, Models.sampled_steps).round())
        points = [along[int(link)] for link in samples]
        running = np.mean([2 * abs(self.running(own)) + abs(of_running(own)) for own in points])
        size = running * clock.lengths.sum() + abs(of_final(points[-1]))
        size = (size + 2 * abs(self.final(points[-1]))) * (clock.experiments or 1)
        if observation := self.observation:
            measured = (observation.square(own) + 2 * observation.value(own) for own in along)
            size += total(self.comm, sum(measured))
        return float(size)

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
