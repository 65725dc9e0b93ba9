"""The problem on one mesh with the state eliminated: `madmm_fd.contract.reduced` explains it."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.disk import Rows
from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate, LinearSolveError
from madmm_fd.contract.reduced import Gradient, Hessian, StateEquationError, not_convex
from madmm_fd.engines.forms.constraints.problem import FormConstraints
from madmm_fd.engines.forms.curvature.costs import repays_factors
from madmm_fd.engines.forms.curvature.hessian import OwnPart
from madmm_fd.engines.forms.curvature.models import CoarseHessian, ExactHessian, OwnCostHessian
from madmm_fd.engines.forms.curvature.rough import RoughCurvature
from madmm_fd.engines.forms.curvature.supply import ModelSupply
from madmm_fd.engines.forms.curvature.with_prior import (
    PriorHessian,
    prior_model,
    way_down_with_prior,
)
from madmm_fd.engines.forms.step.newton import finite
from madmm_fd.engines.forms.system.derivatives import Derivatives
from madmm_fd.engines.forms.system.sweeps import Sweeps
from madmm_fd.engines.forms.system.trajectory import Trajectory
from madmm_fd.linear.krylov_arrays import Map
from madmm_fd.methods.method import free_nodes
from madmm_fd.tuning import Accuracy, Models, Sizes, Verifying


class FormProblem:
    def __init__(self, supply: ModelSupply, index: int) -> None:
        discretisation = self._discretisation = supply.discretisation
        self._supply, self._solvers, self._index = supply, supply.solvers, index
        self._chain, self._structure = discretisation.chains[index], discretisation.structure
        self._sweeps = Sweeps(self._chain, supply.solvers, index)
        self.controls, self.settings = discretisation.controls[index], supply.options.settings
        self.is_affine, self.is_quadratic = self._structure.is_affine, self._structure.is_quadratic
        self.has_cost = not discretisation.costless
        self.has_constraints = bool(discretisation.limits)
        self._prior = supply.priors[index] if supply.priors else None
        self.has_prior = self._prior is not None
        self._model: CoarseHessian | OwnCostHessian | PriorHessian | None = None
        self._own_part: OwnPart | None = None
        self._modelled_at: Iterate | None = None
        # An adjoint, and the gradient that belongs to it.
        self._last_gradient: tuple[Vector, Vector] | None = None
        # The last control that was evaluated, and its objective if that is known.
        self._evaluated: Vector | None = None
        self._objective: float | None = None
        self._on_disk: tuple[Rows, Rows] | None = None
        # About how large the error of the last state is, relative to that state.
        self._state_error = 0.0

    @property
    def linear_iterations(self) -> int:
        return self._solvers.iterations

    @property
    def has_other_start(self) -> bool:
        return not self.is_quadratic and self._index > self._solvers.first

    @cached_property
    def constraints(self) -> FormConstraints:
        return FormConstraints(
            self._chain,
            self.controls,
            self._discretisation.limits[self._index],
            Sweeps(self._chain, self._solvers, self._index),
            self._with_error,
            is_equation_affine=self.is_affine,
        )

    def _with_error(self, iterate: Iterate) -> tuple[Trajectory, float]:
        return self.solved_along(iterate), self._state_error

    def start(self) -> Iterate:
        """The user's. The answer to a quadratic problem does not depend on it."""
        iterate, chain = self._chain.rest(), self._chain
        if not self.is_quadratic:
            iterate.z[:] = self._discretisation.start_control(self._index)
        iterate.u[:] = self.controls.shrink_and_clip(iterate.z, 0.0)
        self._on_disk = None
        if not (self.is_quadratic or chain.step.is_on_disk):
            chain.start(chain.along(iterate))
        return iterate

    def _along(self, iterate: Iterate) -> Trajectory:
        """States on disk belong to no iterate. They are the last that were solved for, and serve
        the next solve as a start."""
        chain, step = self._chain, self._chain.step
        if not step.is_on_disk:
            return chain.along(iterate)
        if self._on_disk is None:
            self._on_disk = (
                step.new_rows(chain.links, step.size),
                step.new_rows(chain.links, step.size),
            )
            chain.start(chain.trajectory(iterate, *self._on_disk))
        return chain.trajectory(iterate, *self._on_disk)

    def solved_along(self, iterate: Iterate) -> Trajectory:
        """With the state and the adjoint of this very iterate."""
        if self._chain.step.is_on_disk and not self._is_last_evaluated(iterate.z):
            # The last iterate of a solve that has failed may have no state.
            with suppress(StateEquationError, LinearSolveError, FloatingPointError):
                self.evaluate(iterate, Accuracy.exact)
            self._evaluated = iterate.z.copy()
        return self._along(iterate)

    def _is_last_evaluated(self, z: Vector) -> bool:
        return self._evaluated is not None and not anywhere(self._chain.comm, self._evaluated != z)

    def gradient(self, iterate: Iterate) -> Vector:
        """From its state and adjoint as they are."""
        controls, z = self.controls, iterate.z
        slope = self._chain.gradient(self.solved_along(iterate)) + self._own_slope(z)
        if self._prior is not None:
            # At a free node, a prior leaves little but its magnified rounding errors.
            is_free = self._prior.covers & free_nodes(controls, z)
            slope[is_free] = -(controls.costs * np.sign(z))[is_free]
        return slope

    def _own_slope(self, z: Vector) -> Vector:
        slope = self.controls.slope(z)
        return slope if self._prior is None else slope + self._prior.slope(z)

    def evaluate(self, iterate: Iterate, reduction: float) -> Gradient:
        may_be_flat = self.has_cost and not (self.controls.alpha or self.has_prior)
        if may_be_flat and self.is_quadratic and self._index <= self._supply.model_index:
            # Along a direction that the data leave open, an exact model's step is the gradient's
            # error over next to nothing. So that error must be no more than rounding.
            self._evaluate(iterate, reduction := Accuracy.exact)
        return self._evaluate(iterate, reduction)

    def _evaluate(self, iterate: Iterate, reduction: float) -> Gradient:
        chain, self._evaluated, self._objective = self._chain, None, None
        chain.crew.agree(iterate.z)
        along = self._along(iterate)
        self._solvers.points.record(self._index, partial(self._along, iterate))
        before = self._gradient_before(iterate, along)

        # 1. The state equation, F = 0.
        state_error = self._improve_state(along, reduction)

        # 2. The adjoint equation, J_y + Kᵀ p = 0, and the gradient.
        gradient, adjoint_error = self._sweeps.improve_adjoint(along, reduction)
        finite(chain.comm, gradient, "the derivative of F or J")
        self._evaluated = iterate.z.copy()
        if chain.links > 1 or chain.has_gradient_of_adjoint_alone:
            self._last_gradient = iterate.p[: chain.step.size].copy(), gradient

        # 3. What the solves left moves the gradient by a share of what they did.
        error = min(state_error + adjoint_error, 1.0) * (gradient - before)
        return Gradient(gradient + self._own_slope(iterate.z), error)

    def _gradient_before(self, iterate: Iterate, along: Trajectory) -> Vector:
        """With the new control and the old solves. For a source that is the last one again. Over
        many links that is near enough for an estimate, and saves a sweep."""
        chain, last = self._chain, self._last_gradient
        if last is not None and (chain.links > 1 or not anywhere(chain.comm, last[0] != iterate.p)):
            return last[1]
        return chain.gradient(along)

    def finish_state(self, iterate: Iterate, tolerance: float) -> None:
        """The control may be accurate before a part of the state is that hardly affects it."""
        along = self.solved_along(iterate)
        if self._state_error > tolerance:
            self._improve_state(along, max(tolerance / self._state_error, Verifying.finest))

    def _improve_state(self, along: Trajectory, reduction: float) -> float:
        found, self._objective = self._sweeps.improve_state(along, reduction), None
        self._state_error = found.left_over * found.change
        return found.left_over

    def evaluate_start(self, iterate: Iterate, reduction: float) -> Gradient:
        is_finest = self._chain.step.is_finest
        try:
            if self.is_quadratic:
                return self.evaluate(iterate, reduction)
            gradient = self._evaluate_from_any_start(iterate, reduction)
            if is_finest:
                self._solvers.at(self._index, self._along(iterate)[0]).require_null_space()
            return gradient
        except FloatingPointError as error:
            if not is_finest:
                raise
            raise ValueError(_not_finite(str(error), self.is_quadratic)) from None
        except StateEquationError as error:
            if not is_finest:
                raise LinearSolveError(str(error)) from error
            raise ValueError(
                f"the state equation cannot be solved at the start ({error}). Give the state and "
                "the control values from which your forward solve converges"
            ) from None

    def _evaluate_from_any_start(self, iterate: Iterate, reduction: float) -> Gradient:
        """From the coarser mesh's answer, or else from the user's start, by any means."""
        with suppress(StateEquationError, LinearSolveError, FloatingPointError):
            return self.evaluate(iterate, reduction)
        self._supply.skip_below(self._index)
        for values, start in zip(iterate.carried, self.start().carried):
            values[:] = start
        self._sweeps.solve_by_any_means(self._along(iterate))
        return self.evaluate(iterate, reduction)

    def objective(self, iterate: Iterate) -> float:
        """A line search asks again for the one at which the last has ended."""
        if self._objective is not None and self._is_last_evaluated(iterate.z):
            return self._objective
        size = self._supply.data_size**2 or np.inf
        value = self._chain.objective(self.solved_along(iterate), size)
        value += self.controls.cost(iterate.z)
        value += 0.0 if self._prior is None else self._prior.value(iterate.z)
        if self._is_last_evaluated(iterate.z):
            self._objective = value
        return value

    def data_size(self, iterate: Iterate) -> float:
        supply = self._supply
        # It need not be exact, and the objective is dear to integrate.
        is_known = self.is_quadratic and self.has_cost and not self.has_constraints
        if not (is_known and self._index > supply.model_index and supply.data_size):
            supply.data_size = float(
                np.sqrt(self._chain.objective_size(self.solved_along(iterate)))
            )
        return supply.data_size

    def model(self, iterate: Iterate, gradient: Gradient) -> Hessian:
        supply, index, has_mesh = self._supply, self._index, self._supply.has_model_mesh
        if self.has_prior:
            return self._model_with_prior(iterate)
        if index <= supply.model_index:
            if not supply.gives_up_on(exact := self._exact_model(iterate)):
                return exact
        if supply.is_given_up:
            return self._own_cost_alone(iterate)
        follows_point = not self.is_quadratic if has_mesh else not self._structure.has_constant_cost
        if self._model and follows_point and self._has_moved(iterate, Models.moved_if_coarse):
            self._model = None
            supply.models.clear()
            self._solvers.points.forget_below(index)
        if self._model is None:
            self._note_model(iterate)
            supply.weigh_controls(index, self._along(iterate))
            coarse = supply.exact_model(supply.model_index) if has_mesh else None
            if coarse is not None and supply.gives_up_on(coarse):
                return self._own_cost_alone(iterate)
            # A shift would not reach what is concave at this mesh's own scale.
            if coarse is not None and coarse.is_shifted and self.improve_model(np.inf):
                return self.model(iterate, gradient)
            if coarse is None or coarse.is_shifted:
                self._model = self._plain_model(iterate, gradient)
            else:
                transfers = self._discretisation.transfers[supply.model_index : index]
                steps = [transfer.controls for transfer in transfers]
                cost = self._cost(iterate)
                self._model = CoarseHessian(cost, self.controls, coarse, steps, supply.options)
        return self._model

    def _model_with_prior(self, iterate: Iterate) -> Hessian:
        supply, index = self._supply, self._index
        has_rows = self._discretisation.has_many_rows
        share = Models.moved_if_constrained if has_rows else Models.moved_if_coarse
        if self._model is not None and not self.is_quadratic and self._has_moved(iterate, share):
            self._model = None
            self._solvers.points.forget_below(index)
        if self._model is None:
            self._note_model(iterate)
            # The model outlasts the iterate's present values.
            along = self._along(iterate.copy() if has_rows else iterate)
            supply.weigh_controls(index, along)
            # Factors cost no more than the prior's own solves, and their model is far better.
            is_exact = self._chain.links == 1 and repays_factors(self._chain)
            rough = None if supply.has_model_mesh or is_exact else self.rough_curvature(iterate)
            self._model = prior_model(supply, index, Derivatives(self._chain, along), rough)
        return self._model

    @property
    def wants_secants(self) -> bool:
        return self._supply.is_given_up

    def _own_cost_alone(self, iterate: Iterate) -> OwnCostHessian:
        if not (isinstance(self._model, OwnCostHessian) and self._structure.has_constant_cost):
            self._supply.weigh_controls(self._index, self._along(iterate))
            self._model = OwnCostHessian(self._cost(iterate), self.controls, 0.0)
        return self._model

    def _plain_model(self, iterate: Iterate, gradient: Gradient) -> OwnCostHessian:
        controls, typical = self.controls, 0.0
        if not controls.alpha:
            # A step along the gradient can hardly gain more than the objective's size.
            slope = total(controls.comm, gradient.values**2 @ controls.inverse_lumped)
            typical = slope / (self.data_size(iterate) ** 2 or 1.0) or 1.0
        model = OwnCostHessian(self._cost(iterate), controls, typical)
        if self.is_quadratic and model.lowest < 0:
            raise not_convex(model.lowest)
        return model

    def rough_curvature(self, iterate: Iterate) -> Map | None:
        """That of Gauss and Newton, with the state in a coarse space of algebraic multigrid."""
        chain, most = self._chain, Sizes.coarse_space[self._chain.step.dimension]
        if chain.links > 1:
            most = min(
                Sizes.coarse_space_over_links,
                self._supply.budget.most_coarse(chain, self._structure.is_affine),
            )
        here = Derivatives(chain, self.solved_along(iterate))
        coarse = self._solvers.at(self._index, here.along[0]).coarse_space(most)
        return None if coarse is None else RoughCurvature(here, *coarse, self._supply.options)

    def _cost(self, at: Iterate) -> OwnPart:
        if self._own_part is None or not self._structure.has_constant_cost:
            here = Derivatives(self._chain, self._along(at))
            self._own_part = OwnPart(here, self.controls, self._supply.options)
        return self._own_part

    def _exact_model(self, iterate: Iterate) -> ExactHessian:
        supply, index = self._supply, self._index
        # The rows at nodes are linearised with the model.
        share = Models.moved_if_constrained if self._discretisation.has_many_rows else Models.moved
        if not self.is_quadratic and self._has_moved(iterate, share):
            supply.models.pop(index, None)
            self._note_model(iterate)
        supply.weigh_controls(index, self._along(iterate))
        return supply.exact_model(index, iterate)

    def improve_model(self, spent: float) -> bool:
        supply = self._supply
        if self._index <= supply.model_index and self.has_prior:
            return False  # A new model would only lose what the steps have learnt.
        if self._index <= supply.model_index:
            is_new = not (self.is_affine or supply.is_gauss_newton)
            supply.is_gauss_newton, self._modelled_at = True, None
            return is_new
        if is_new := supply.has_refined(spent, self._index):
            self._model = self._modelled_at = None
        return is_new

    def way_down(self, iterate: Iterate, is_free: Vector, *, at_any_cost: bool) -> Vector | None:
        supply, index = self._supply, self._index
        normals = self.constraints.normals(iterate) if self.has_constraints else []
        is_at_hand = index <= supply.model_index
        if not (is_at_hand or (at_any_cost and supply.budget.holds_model(self._chain))):
            return None
        if self.has_prior:
            here = Derivatives(self._chain, self._along(iterate))
            return way_down_with_prior(supply, index, here, is_free)
        if is_at_hand:
            return self._exact_model(iterate).way_down(is_free, normals)
        direction = supply.exact_model(index, iterate).way_down(is_free, normals)
        del supply.models[index]
        return direction

    def release(self) -> None:
        """Frees what only this mesh's iteration needs."""
        self._solvers.release(self._index)
        vars(self).pop("constraints", None)
        if self._discretisation.has_many_rows and not self._solvers.is_small(self._index):
            self._supply.models.pop(self._index, None)
        self._model = self._own_part = self._last_gradient = None

    def view(self, viewer: PETSc.Viewer) -> None:
        self._solvers.view(self._index, viewer)

    def _note_model(self, at: Iterate) -> None:
        self._modelled_at = replace(at, y=np.empty(0), p=np.empty(0)).copy()

    def _has_moved(self, iterate: Iterate, share: float) -> bool:
        if (before := self._modelled_at) is None:
            return True
        change = self.controls.largest_change(iterate.z - before.z, iterate.z)
        if change > share * self.controls.least_size(iterate.z):
            return True
        if iterate.prices is None or self.constraints.are_affine:
            return False
        # The constraints' curvature is weighted by their prices.
        blocks, moved = self._chain.constraints.blocks, np.abs(iterate.prices - before.prices)
        sums = [[own.of(v).sum() for own in blocks] for v in (moved, np.abs(iterate.prices))]
        moved, size = total(self._chain.comm, sums)
        return bool((moved > max(share, Models.moved) * size).any())


def _not_finite(name: str, is_quadratic: bool) -> str:
    if is_quadratic or not name.startswith("the derivative"):
        where = "" if is_quadratic else ", or is not differentiable, at the start"
        return f"{name.removeprefix('the derivative of ')} has NaN or infinite values{where}"
    return f"{name} is not finite at the start, so the form is not differentiable there"
