"""An interior point method, for nearly bang-bang controls and for α = 0."""

import numpy as np

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.contract.distance import Distance, Gap
from madmm_fd.contract.iterate import Correction, Iterate, LinearSolveError
from madmm_fd.contract.subproblem import Controls, DirectSolver, FactorisableSubproblem
from madmm_fd.methods.barrier import Barrier
from madmm_fd.methods.error_bound import rounding_error
from madmm_fd.methods.method import Method

# Below this α/‖S‖², rounding errors can hide the control's cost.
NEGLIGIBLE = 1e-12
# With α = 0 the Hessian is singular. This multiple of ‖S‖² is added to it, but not to the gradient.
REGULARISATION = 1e-16
# Nodes that head for a bound are put on it once they are this near, relative to the control's size.
NEAR = 1e-3


def has_negligible_cost(problem: FactorisableSubproblem) -> bool:
    return problem.alpha <= NEGLIGIBLE * problem.operator_norm**2


class InteriorPoint(Method):
    """u stays strictly within its bounds, and z is u put on those that it is heading for."""

    phase, name = "newton", "interior"
    linear: DirectSolver
    problem: FactorisableSubproblem

    def __init__(self, problem: FactorisableSubproblem) -> None:
        super().__init__(problem)
        controls = self.controls
        self.linear = problem.direct_solver()
        self._barrier = Barrier(controls)
        self._volume = total(controls.comm, controls.lumped.sum())
        self._started = False

    def step(self, iterate: Iterate, count: int) -> Distance:
        problem, controls = self.problem, self.controls
        if not self._started:
            self._start(iterate)
        regularisation = 0.0 if problem.alpha else REGULARISATION * problem.operator_norm**2
        self.linear.set_diagonal(self._barrier.diagonal() + regularisation * controls.lumped)
        correction, length = self._barrier.step(
            self._gradient(iterate), lambda force: self._solve(iterate, force)
        )
        correction.add_to(iterate, length)
        iterate.z[:] = self._barrier.snapped(iterate.u, NEAR * self._typical_value(iterate.u))
        iterate.multiplier[:] = (iterate.p - problem.alpha * iterate.z) * (controls.lumped > 0)
        return self._distance(iterate, last_step=controls.norm(correction.u))

    def _start(self, iterate: Iterate) -> None:
        problem = self.problem
        z = self.controls.shrink_and_clip(iterate.z, 0.0)
        # Without a control to go by, take one whose state is as large as the misfit.
        misfit = problem.target_norm + problem.state_norm(iterate.y)
        needed = misfit / (problem.operator_norm or 1.0) / np.sqrt(self._volume)
        iterate.u[:] = self._barrier.move_inside(z, self._typical_value(z) or needed or 1.0)
        self.linear.set_diagonal(np.full(z.size, np.inf))
        self._solve(iterate, np.zeros(z.size)).add_to(iterate)
        self._barrier.start(self._gradient(iterate))
        self._started = True

    def _solve(self, iterate: Iterate, force: Vector) -> Correction:
        correction = self.linear.solve(iterate, force)
        if not correction.converged:
            raise LinearSolveError("the control_direct_ solver left a large residual")
        return correction

    def _gradient(self, iterate: Iterate) -> Vector:
        return self.controls.mass(self.problem.alpha * iterate.u - iterate.p)

    def _typical_value(self, control: Vector) -> float:
        return self.controls.norm(control) / np.sqrt(self._volume)

    def _distance(self, iterate: Iterate, last_step: float) -> Distance:
        """α ‖u − u*‖² is at most Σ λ s. The last step shows what the residuals add to that."""
        problem, controls, alpha = self.problem, self.controls, self.problem.alpha
        complementarity = self._barrier.complementarity
        moved = controls.norm(iterate.u - iterate.z)
        if not np.isfinite([moved, complementarity, last_step]).all():
            raise FloatingPointError
        return Distance(
            primal=moved,
            dual=float(np.sqrt(complementarity / alpha)) if alpha else np.inf,
            linear=last_step,
            size=controls.norm(iterate.z),
            rounding=rounding_error(problem, iterate) if alpha else 0.0,
            gap=self._gap(iterate, moved) if has_negligible_cost(problem) else None,
        )

    def _gap(self, iterate: Iterate, moved: float) -> Gap:
        problem = self.problem
        objective = problem.objective(iterate)
        drop = tangent_drop(self.controls, self._gradient(iterate), iterate.z)
        # The gradient is that of u, and the objective curves on the way from there to z.
        shift = (problem.operator_norm * moved) ** 2
        return Gap(
            proven=max(min(drop, objective), 0.0) + shift + problem.alpha * moved**2,
            complementarity=self._barrier.complementarity,
            shift=shift,
            objective=objective,
            data_size=problem.target_norm**2 + problem.state_norm(iterate.y) ** 2,
        )


def tangent_drop(controls: Controls, gradient: Vector, z: Vector) -> float:
    """How far the tangent plane, with the L¹ term, falls from z within the bounds.

    A convex objective lies above that plane, so it can fall no further.
    """
    costs = controls.costs

    def fall_to(control: Vector) -> Vector:
        fall = gradient * (z - control) + costs * (np.abs(z) - np.abs(control))
        return np.where(np.isnan(fall), np.inf, fall)

    corners = (controls.lower, controls.upper, np.clip(0.0, controls.lower, controls.upper))
    return total(controls.comm, np.max([fall_to(corner) for corner in corners], axis=0).sum())
