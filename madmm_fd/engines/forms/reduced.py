"""The problem on each mesh with the state eliminated: `madmm_fd.contract.reduced` explains it."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate, LinearSolveError
from madmm_fd.contract.reduced import Gradient, Hessian, ReducedControls, StateEquationError
from madmm_fd.engines.forms import arrays, solving
from madmm_fd.engines.forms.constraint import FormConstraint
from madmm_fd.engines.forms.discretisation import Discretisation
from madmm_fd.engines.forms.linear.choosing import COARSE_PREFIX, StateSolvers
from madmm_fd.engines.forms.linear.configured import Choice
from madmm_fd.engines.forms.linear.direct import Factors
from madmm_fd.engines.forms.linear.operators import Solved, StateOperators, can_factorise
from madmm_fd.engines.forms.models import CoarseModel, ExactModel
from madmm_fd.linear.matrices import Operator
from madmm_fd.options import database
from madmm_fd.options.chosen import Options

# The first model mesh is the finest with at most this many unknowns, or this share of all.
_MODEL_DOFS, _MODEL_SHARE = 1200, 1 / 50
# The optimality system costs as much to factorise as a state operator this many times larger.
_OPTIMALITY_SYSTEM = 6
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
        levels = discretisation.levels
        #: The last iterate on each level at which the state equation was solved.
        self.points: dict[int, Iterate] = {}
        #: Whether K's diagonal had no negative entry at the start.
        self.is_elliptic: bool | None = None
        most = max(self.model_dofs, _MODEL_SHARE * levels[-1].dofs)
        small = [index for index, level in enumerate(levels) if level.dofs <= most]
        self.model_index = max([*small, solvers.first])
        if discretisation.costless or discretisation.state_bounds:
            self.model_index = len(levels) - 1

    def problem(self, index: int) -> "FormProblem":
        return FormProblem(self, index)

    def can_factorise_model(self, index: int) -> bool:
        return can_factorise(self.discretisation.levels[index], _OPTIMALITY_SYSTEM)

    def next_model_index(self) -> int:
        index = self.model_index + 1
        return index if self.can_factorise_model(index) else len(self.discretisation.levels) - 1

    def move_to(self, index: int, iterate: Iterate) -> None:
        self.discretisation.levels[index].move_to(iterate)

    def linearise_below(self, index: int, iterate: Iterate) -> None:
        """Gives coarser meshes that were not solved a point to linearise about."""
        for coarser in reversed(range(index)):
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
            factors = solvers.direct(index).factors
        elif is_factorised:
            factors = Factors(StateOperators(level), self.options, COARSE_PREFIX)

        def solve(rhs: Vector, transposed: bool) -> Vector:
            if factors is not None:
                return factors.solve(rhs, transposed=transposed)
            return solvers.solve(index, level.equations_of(rhs), 1e-8, transposed=transposed).values

        return solve

    def _new_model(self, index: int) -> ExactModel:
        discretisation = self.discretisation
        level, structure = discretisation.levels[index], discretisation.structure
        if not structure.is_quadratic:
            self.move_to(index, self.points[index])
        is_factorised = self.can_factorise_model(index) or bool(discretisation.state_bounds)
        solve = self._linear_solver(index, is_factorised)
        model = ExactModel(
            level,
            discretisation.controls[index],
            solve,
            self.options,
            is_affine=structure.is_affine,
            is_factorised=is_factorised,
        )
        if structure.is_quadratic and model.lowest < 0:
            raise ValueError(
                "the objective is not convex: with the state eliminated, its Hessian has an "
                f"eigenvalue of about {model.lowest:.2g}. Check the signs in J, or raise alpha"
            )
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
        self._coarse_model: CoarseModel | None = None
        self._modelled_at: Vector | None = None
        self._solve = partial(family.solvers.solve, index)

    @property
    def linear_iterations(self) -> int:
        return self._family.solvers.iterations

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
        state_error = self._improve_state(y, reduction)

        # 2. The adjoint equation, J_y + Kᵀ p = 0.
        by_state = solving.finite(level, self.by_state(), "J")
        residual = solving.finite(level, level.equation_by_state(), "the derivative of F")
        solved = self._solve_transposed(level.equations_of(by_state + residual), reduction)
        p -= solved.values
        level.set_adjoint(p)

        # 3. The gradient. What the solves left moves it by a share of what they did.
        gradient = solving.finite(level, self.gradient(by_state), "the derivative of F or J")
        error = min(state_error + solved.left_over, 1.0) * (gradient - before)
        self._family.points[self._index] = iterate
        return Gradient(gradient + self._own.alphas * self._own.mass(iterate.z), error)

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
        if self._index:
            self._family.solvers.release(self._index - 1)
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
        self._family.move_to(self._index, iterate)
        return float(np.sqrt(self._level.objective_size()))

    def model(self, iterate: Iterate) -> Hessian:
        family, index = self._family, self._index
        if index > family.model_index:
            if self._coarse_model is None:
                self._modelled_at = iterate.z.copy()
            elif not self.is_quadratic and self._has_moved(iterate.z, _MOVED_FAR):
                family.points = {index: iterate}
                family.models.clear()
                family.linearise_below(index, iterate)
                self._coarse_model, self._modelled_at = None, iterate.z.copy()
            if self._coarse_model is None:
                transfers = family.discretisation.transfers[family.model_index : index]
                steps = [Operator(transfer.controls, transfer.steps) for transfer in transfers]
                coarse = family.exact_model(family.model_index)
                family.move_to(index, iterate)
                if coarse.is_shifted:
                    # The shift would not reach what is concave at this mesh's own scale.
                    self.improve_model()
                    return self.model(iterate)
                self._coarse_model = CoarseModel(
                    self._level, self._own, coarse, steps, family.options
                )
            return self._coarse_model
        return self.constrained_model(iterate)

    def constrained_model(self, iterate: Iterate) -> ExactModel:
        family, index = self._family, self._index
        if not self.is_quadratic and self._has_moved(iterate.z, _MOVED):
            family.models.pop(index, None)
            self._modelled_at = iterate.z.copy()
        return family.exact_model(index)

    def improve_model(self) -> None:
        family = self._family
        family.models.pop(family.model_index, None)
        family.model_index = family.next_model_index()
        self._coarse_model = self._modelled_at = None

    def way_down(self, iterate: Iterate, is_free: Vector) -> Vector | None:
        """Only an exact model can tell. Finer meshes start from a minimum of such a mesh."""
        if self._index > self._family.model_index:
            return None
        return self.constrained_model(iterate).way_down(is_free)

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
