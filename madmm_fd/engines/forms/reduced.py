"""The problem on each mesh with the state eliminated: `madmm_fd.contract.reduced` explains it."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate, LinearSolveError
from madmm_fd.contract.reduced import (
    Gradient,
    Hessian,
    ReducedControls,
    StateEquationError,
    not_convex,
)
from madmm_fd.engines.forms import arrays, curvature, solving
from madmm_fd.engines.forms.constraint import FormConstraint
from madmm_fd.engines.forms.dense import is_quicker_dense
from madmm_fd.engines.forms.discretisation import Discretisation
from madmm_fd.engines.forms.hessian import OwnPart, StatePart, coarse_state_part
from madmm_fd.engines.forms.linear.choosing import COARSE_PREFIX, StateSolvers
from madmm_fd.engines.forms.linear.configured import Choice
from madmm_fd.engines.forms.linear.direct import Factors
from madmm_fd.engines.forms.linear.operators import Solved, StateOperators
from madmm_fd.engines.forms.models import CoarseModel, ExactModel, PlainModel
from madmm_fd.linear.krylov_arrays import Map
from madmm_fd.linear.matrices import Operator
from madmm_fd.options import database
from madmm_fd.options.chosen import Options

# The first model mesh is the finest with at most this many unknowns, or this share of all.
_MODEL_DOFS, _MODEL_SHARE = 1200, 1 / 50
# Failing that, the coarsest mesh serves if its model costs at most this many iterations.
_CHEAP_MODEL = 12
# So many numbers without a cost get their exact Hessian, since nothing else bounds their error.
_FEW_NUMBERS = 10
# The Hessian of a nonlinear problem is kept until the control has moved by this share. That of
# a coarser mesh is rough anyway.
_MOVED, _MOVED_FAR = 0.01, 0.1


class Family:
    """The problems on all meshes in one solve, and which of them supplies the model."""

    model_dofs = _MODEL_DOFS

    def __init__(
        self,
        discretisation: Discretisation,
        solvers: StateSolvers,
        options: Options,
        choice: Choice,
        models: dict[int, ExactModel],
    ) -> None:
        self.discretisation, self.solvers = discretisation, solvers
        self.options, self.choice = options, choice
        #: Exact models by level. Those of a quadratic problem outlast the solve.
        self.models = models
        #: The last iterate on each level at which the state equation was solved.
        self.points: dict[int, Iterate] = {}
        #: Whether K's diagonal had no negative entry at the start.
        self.is_elliptic: bool | None = None
        #: Whether models leave out the second derivatives of F.
        self.is_gauss_newton = self._is_weighed = False
        #: What the last mesh found for it.
        self.data_size = 0.0
        #: The level of the model mesh. Below the first level, it stands for none.
        self.model_index = self._first_model_index()

    def problem(self, index: int) -> "FormProblem":
        return FormProblem(self, index)

    def skip_below(self, index: int) -> None:
        """Leaves out the coarser meshes, which cannot carry the problem."""
        self.solvers.skip_below(index)
        self.points, self.is_elliptic, self.is_gauss_newton = {}, None, False
        self.models.clear()
        self.model_index = self._first_model_index()

    def can_factorise_model(self, index: int) -> bool:
        return curvature.can_factorise_model(self.discretisation.levels[index])

    def price_of_model(self, index: int, iterated: int = -1) -> float:
        """In iterations on a level, by default the finest."""
        levels = self.discretisation.levels
        if not self.can_factorise_model(index):
            return np.inf
        return curvature.price_of_model(levels[index], levels[iterated])

    def _first_model_index(self) -> int:
        discretisation, first = self.discretisation, self.solvers.first
        levels = discretisation.levels
        if discretisation.costless or discretisation.state_bounds or self._has_few_numbers():
            return len(levels) - 1
        most = max(self.model_dofs, _MODEL_SHARE * levels[-1].dofs)
        small = [index for index in range(first, len(levels)) if levels[index].dofs <= most]
        return max(
            small, default=first if self.price_of_model(first) <= _CHEAP_MODEL else first - 1
        )

    def _has_few_numbers(self) -> bool:
        discretisation = self.discretisation
        level, controls = discretisation.levels[-1], discretisation.statement.controls
        is_few = level.steps * len(level.layout.blocks) <= _FEW_NUMBERS
        return is_few and all(own.is_real for own in controls) and not all(discretisation.alphas)

    def weigh_controls(self, index: int) -> None:
        """Once in a solve, at the level's present point. Without α, only their curvatures say how
        the units of several controls compare."""
        level, controls = self.discretisation.levels[index], self.discretisation.controls[index]
        if self._is_weighed or controls.alpha or controls.count == 1:
            return
        self._is_weighed, own = True, OwnPart(level, controls, self.options)
        part = StatePart(level, level.objective_curvature(), self._linear_solver(index, False))
        curvatures = []
        for ones in controls.indicators():
            energy = abs(total(level.comm, ones @ (own.apply(ones) + part.apply(ones))))
            curvatures.append(energy / total(level.comm, ones @ level.layout.mass(ones)))
        # Powers of two, so that a later solve finds the same, and can keep the models.
        usual = max(curvatures) or 1.0
        rounded = [2.0 ** np.round(np.log2(value or usual)) for value in curvatures]
        for on_mesh in self.discretisation.controls:
            on_mesh.weigh(rounded)

    def move_to(self, index: int, iterate: Iterate) -> None:
        self.discretisation.levels[index].move_to(iterate)

    def linearise_below(self, index: int, iterate: Iterate) -> None:
        """Gives coarser meshes that were not solved a point to linearise about."""
        for coarser in reversed(range(self.solvers.first, index)):
            if coarser not in self.points:
                z = self.discretisation.transfers[coarser].coarse_control(iterate.z)
                self.points[coarser] = Iterate(z, 0 * z, *self._coarse_states(coarser, iterate))
            iterate = self.points[coarser]
            self.move_to(coarser, iterate)

    def _coarse_states(self, coarser: int, iterate: Iterate) -> tuple[Vector, Vector]:
        self.move_to(coarser + 1, iterate)
        coarse, fine = (level.forms for level in self.discretisation.levels[coarser : coarser + 2])
        self.discretisation.injector.inject(fine.state, coarse.state)
        self.discretisation.injector.inject(fine.adjoint, coarse.adjoint)
        return arrays.read(coarse.state), arrays.read(coarse.adjoint)

    def exact_model(self, index: int) -> ExactModel:
        if index not in self.models:
            self.models[index] = self._new_model(index)
        return self.models[index]

    def _linear_solver(self, index: int, is_factorised: bool) -> Callable[[Vector, bool], Vector]:
        """With K at the level's present point, or its transpose."""
        level, solvers, factors = self.discretisation.levels[index], self.solvers, None
        if is_factorised and self.discretisation.structure.has_constant_jacobian:
            factors = solvers.direct(index).inner
        elif is_factorised:
            factors = Factors(StateOperators(level), self.options, COARSE_PREFIX)

        def solve(rhs: Vector, transposed: bool) -> Vector:
            if factors is not None:
                return factors.substitute(rhs, transposed)
            rhs = level.equations_of(rhs, transposed)
            return solvers.solve(index, rhs, 1e-8, transposed=transposed).values

        return solve

    def _new_model(self, index: int) -> ExactModel:
        discretisation = self.discretisation
        level, structure = discretisation.levels[index], discretisation.structure
        if not structure.is_quadratic:
            self.move_to(index, self.points[index])
        is_dense = self._has_few_numbers() and not discretisation.state_bounds
        is_dense &= self.price_of_model(index) > _CHEAP_MODEL
        is_factorised = self.can_factorise_model(index) or bool(discretisation.state_bounds)
        # Beyond the model mesh, it serves only for a few products.
        is_factorised &= index <= self.model_index and not is_dense
        solve = self._linear_solver(index, is_factorised)
        if structure.is_quadratic and is_factorised and not discretisation.state_bounds:
            is_dense = index == self.model_index and not level.is_finest and is_quicker_dense(level)
        model = ExactModel(
            level,
            discretisation.controls[index],
            solve,
            self.options,
            is_affine=structure.is_affine,
            is_factorised=is_factorised,
            is_dense=is_dense,
            is_gauss_newton=self.is_gauss_newton,
        )
        if structure.is_quadratic and model.lowest < 0:
            raise not_convex(model.lowest)
        return model


class FormProblem:
    def __init__(self, family: Family, index: int) -> None:
        discretisation = family.discretisation
        self._family, self._index, self._level = family, index, discretisation.levels[index]
        self._structure, self._own = discretisation.structure, discretisation.controls[index]
        self.controls: ReducedControls = self._own
        self.settings = family.options.settings
        self.is_quadratic, self.has_cost = self._structure.is_quadratic, not discretisation.costless
        self.is_affine = self._structure.is_affine
        bounds = discretisation.state_bounds
        self.state_bounds = FormConstraint(self._level, bounds[index]) if bounds else None
        self._model: CoarseModel | PlainModel | None = None
        self._own_part: OwnPart | None = None
        self._modelled_at: Vector | None = None
        # About how large the error of the last state is, relative to that state.
        self._state_error = 0.0
        self._solve = partial(family.solvers.solve, index)

    @property
    def linear_iterations(self) -> int:
        return self._family.solvers.iterations

    @property
    def has_other_start(self) -> bool:
        return not self.is_quadratic and self._index > self._family.solvers.first

    @property
    def constraint(self) -> FormConstraint:
        assert self.state_bounds is not None
        return self.state_bounds

    def by_state(self) -> Vector:
        """The source of the adjoint equation, at the level's present point."""
        slope = self._level.objective_by_state()
        return slope if self.state_bounds is None else slope + self.state_bounds.multiplier

    def gradient(self, by_state: Vector | None = None) -> Vector:
        """At the level's present point, without the cost α/2 ‖u‖²."""
        if by_state is None and self._level.dirichlet.is_controlled:
            by_state = self.by_state()
        return self._level.by_control(by_state)

    def start(self) -> Iterate:
        """The user's. The answer to a quadratic problem does not depend on it."""
        level = self._level
        z, y = np.zeros(level.layout.size), np.zeros(level.size)
        if not self.is_quadratic:
            z = self._family.discretisation.start_control(self._index)
            y = level.start()
        return Iterate(self.controls.shrink_and_clip(z, 0.0), 0 * z, y, 0 * y)

    def evaluate(self, iterate: Iterate, reduction: float) -> Gradient:
        level, y, p = self._level, iterate.y, iterate.p
        level.set_control(iterate.z)
        level.impose_boundary_values(y)
        level.set_state(y)
        level.set_adjoint(p)
        before = self.gradient()

        # 1. The state equation, F = 0.
        state_error = self._improve_and_measure(y, reduction)

        # 2. The adjoint equation, J_y + Kᵀ p = 0.
        by_state = solving.finite(level, self.by_state(), "J")
        residual = solving.finite(level, level.equation_by_state(), "the derivative of F")
        solved = self._solve_transposed(level.equations_of(by_state + residual, True), reduction)
        p -= solved.values
        level.set_adjoint(p)

        # 3. The gradient. What the solves left moves it by a share of what they did.
        gradient = solving.finite(level, self.gradient(by_state), "the derivative of F or J")
        error = min(state_error + solved.left_over, 1.0) * (gradient - before)
        self._family.points[self._index] = iterate
        return Gradient(gradient + self._own.alphas * self._own.mass(iterate.z), error)

    def finish_state(self, iterate: Iterate, tolerance: float) -> None:
        """The control may be accurate before a part of the state is that hardly affects it."""
        if self._state_error > tolerance:
            self._level.move_to(iterate)
            self._improve_and_measure(iterate.y, max(tolerance / self._state_error, 1e-6))

    def _improve_and_measure(self, y: Vector, reduction: float) -> float:
        before, comm = y.copy(), self._level.comm
        share = self._improve_state(y, reduction)
        size = largest(comm, np.abs(y))
        self._state_error = share * largest(comm, np.abs(y - before)) / size if size else 0.0
        return share

    def _improve_state(self, y: Vector, reduction: float) -> float:
        """For one time step, in place. Returns the error left, relative to the change made."""
        operators = self._family.solvers.operators[self._index]
        if self._structure.has_coefficient_control:
            self._require_same_type()
        if self._structure.is_linear_in_state:
            return solving.improve_linear_state(operators.level, y, self._solve, reduction)
        return solving.improve_nonlinear_state(
            operators.level, y, self._solve, operators.matrix_free, reduction
        )

    def _solve_transposed(self, rhs: Vector, reduction: float) -> Solved:
        return self._solve(rhs, reduction, transposed=True)

    def _require_same_type(self) -> None:
        """A step to a negative conductivity can lower the objective, but it has jumped a pole."""
        diagonal = self._family.solvers.operators[self._index].diagonal()
        is_negative = anywhere(self._level.comm, diagonal < 0)
        if self._family.is_elliptic is None:
            self._family.is_elliptic = not is_negative
        if is_negative and self._family.is_elliptic:
            raise StateEquationError("a coefficient has made the state operator indefinite")

    def evaluate_start(self, iterate: Iterate, reduction: float) -> Gradient:
        try:
            if self.is_quadratic:
                return self.evaluate(iterate, reduction)
            gradient = self._evaluate_from_any_start(iterate, reduction)
            if self._level.is_finest:
                self._family.solvers.operators[self._index].require_null_space()
            return gradient
        except FloatingPointError as error:
            if not self._level.is_finest:
                raise
            raise ValueError(_not_finite(str(error), self.is_quadratic)) from None
        except StateEquationError as error:
            if not self._level.is_finest:
                raise LinearSolveError(str(error)) from error
            raise ValueError(
                f"the state equation cannot be solved at the start ({error}). Give the state and "
                "the control values from which your forward solve converges"
            ) from None

    def _evaluate_from_any_start(self, iterate: Iterate, reduction: float) -> Gradient:
        """From the coarser mesh's answer, or else from the user's start, by any means."""
        family, level = self._family, self._level
        family.linearise_below(self._index, iterate)
        with suppress(StateEquationError, LinearSolveError, FloatingPointError):
            return self.evaluate(iterate, reduction)
        if self._index > family.solvers.first:
            family.skip_below(self._index)
        family.is_elliptic = None
        for values, start in zip(iterate.carried, self.start().carried):
            values[:] = start
        level.set_control(iterate.z)
        level.impose_boundary_values(iterate.y)
        self._solve_by_any_means(iterate.y)
        return self.evaluate(iterate, reduction)

    def _solve_by_any_means(self, y: Vector) -> None:
        """For one time step, in place."""
        level, choice = self._family.discretisation.step_levels[self._index], self._family.choice
        level.set_state(y)
        solving.finite(level, level.equations_of(level.residual()), "F")
        solving.finite(level, level.equation_by_state(), "the derivative of F")
        if level.is_finest or not choice.is_complete:
            arguments = choice.solver_arguments(level, is_linear=False)
            with database.changed({}, []):
                solving.solve_as_the_user_would(level, y, arguments)

    def objective(self, iterate: Iterate) -> float:
        level, controls, z = self._level, self._own, iterate.z
        self._family.move_to(self._index, iterate)
        cost = (controls.alphas * z) @ controls.mass(z) / 2 + controls.costs @ np.abs(z)
        # With the adjoint's share of the residual, the error is of second order in the state's.
        unsolved = iterate.p @ level.residual()
        return level.objective() + total(level.comm, cost + unsolved)

    def data_size(self, iterate: Iterate) -> float:
        family = self._family
        # It need not be exact, and the objective is dear to integrate.
        is_known = self.is_quadratic and self.has_cost and self.state_bounds is None
        if is_known and self._index > family.model_index and family.data_size:
            return family.data_size
        family.move_to(self._index, iterate)
        family.data_size = float(np.sqrt(self._level.objective_size()))
        return family.data_size

    def model(self, iterate: Iterate, gradient: Gradient) -> Hessian:
        family, index = self._family, self._index
        if index <= family.model_index:
            return self.constrained_model(iterate)
        has_mesh = family.model_index >= family.solvers.first
        follows_point = not self.is_quadratic if has_mesh else not self._structure.has_constant_cost
        if self._model is not None and follows_point and self._has_moved(iterate.z, _MOVED_FAR):
            family.points, self._model = {index: iterate}, None
            family.models.clear()
            family.linearise_below(index, iterate)
        if self._model is None:
            self._modelled_at = iterate.z.copy()
            family.move_to(index, iterate)
            family.weigh_controls(index)
            coarse = family.exact_model(family.model_index) if has_mesh else None
            # A shift would not reach what is concave at this mesh's own scale.
            if coarse is not None and coarse.is_shifted and self.improve_model(np.inf):
                return self.model(iterate, gradient)
            if coarse is None or coarse.is_shifted:
                self._model = self._plain_model(iterate, gradient)
            else:
                transfers = family.discretisation.transfers[family.model_index : index]
                steps = [Operator(transfer.controls, transfer.steps) for transfer in transfers]
                self._model = CoarseModel(self._cost(), self._own, coarse, steps, family.options)
        return self._model

    def _plain_model(self, iterate: Iterate, gradient: Gradient) -> PlainModel:
        typical = 0.0
        if not self._own.alpha:
            # A step along the gradient can hardly gain more than the objective's size.
            slope = total(self._own.comm, gradient.values**2 @ self._own.inverse_lumped)
            typical = slope / (self.data_size(iterate) ** 2 or 1.0) or 1.0
        model = PlainModel(self._cost(), self._own, typical)
        if self.is_quadratic and model.lowest < 0:
            raise not_convex(model.lowest)
        return model

    def rough_curvature(self, iterate: Iterate) -> Map | None:
        """That of Gauss and Newton, with the state in a coarse space of algebraic multigrid."""
        family, level = self._family, self._level
        coarse = family.solvers.coarse_space(self._index) if level.steps == 1 else None
        if coarse is None:
            return None
        family.move_to(self._index, iterate)
        return coarse_state_part(level, *coarse, family.options)

    def _cost(self) -> OwnPart:
        if self._own_part is None or not self._structure.has_constant_cost:
            self._own_part = OwnPart(self._level, self._own, self._family.options)
        return self._own_part

    def constrained_model(self, iterate: Iterate) -> ExactModel:
        family, index = self._family, self._index
        if not self.is_quadratic and self._has_moved(iterate.z, _MOVED):
            family.models.pop(index, None)
            self._modelled_at = iterate.z.copy()
        family.weigh_controls(index)
        return family.exact_model(index)

    def improve_model(self, spent: float) -> bool:
        family = self._family
        if self._index <= family.model_index:
            is_new = not (self.is_affine or family.is_gauss_newton)
            family.is_gauss_newton, self._modelled_at = True, None
            return is_new
        price = family.price_of_model(family.model_index + 1, self._index)
        if price == np.inf or price > spent:
            return False
        family.models.pop(family.model_index, None)
        family.model_index += 1
        self._model = self._modelled_at = None
        return True

    def way_down(self, iterate: Iterate, is_free: Vector, *, at_any_cost: bool) -> Vector | None:
        family, index = self._family, self._index
        if index <= family.model_index:
            return self.constrained_model(iterate).way_down(is_free)
        if not at_any_cost:
            return None
        direction = family.exact_model(index).way_down(is_free)
        del family.models[index]
        return direction

    def release(self) -> None:
        """Frees what only this mesh's iteration needs."""
        self._family.solvers.release(self._index)
        self._model = self._own_part = None

    def view(self, viewer: PETSc.Viewer) -> None:
        self._family.solvers.view(self._index, viewer)

    def _has_moved(self, z: Vector, share: float) -> bool:
        if self._modelled_at is None:
            return True
        change = self.controls.largest_change(z - self._modelled_at, z)
        return change > share * self.controls.least_size(z)


def _not_finite(name: str, is_quadratic: bool) -> str:
    if is_quadratic or not name.startswith("the derivative"):
        where = "" if is_quadratic else ", or is not differentiable, at the start"
        return f"{name.removeprefix('the derivative of ')} has NaN or infinite values{where}"
    return f"{name} is not finite at the start, so the form is not differentiable there"
