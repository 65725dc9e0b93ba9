"""The interior point method: for nearly bang-bang controls, for α = 0 and for constraints.

u stays strictly within its bounds, and z is u put on those that it is heading for. If y has bounds,
as a state or as a model's rows, the barrier sees the control and a copy of y as one vector. The
copy starts inside its bounds, wherever y is, and each step closes its share of the gap between the
two.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from madmm_fd.base.parallel import largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.distance import Distance, Gap
from madmm_fd.contract.iterate import Correction, Iterate
from madmm_fd.contract.limits import StateLimits
from madmm_fd.contract.quadratic import Controls, DirectSolver, PdeProblem, QuadraticProblem
from madmm_fd.methods.error_bound import rounding_error
from madmm_fd.methods.method import Method
from madmm_fd.methods.quadratic.barrier import Barrier, Box
from madmm_fd.methods.quadratic.feasibility import Feasibility
from madmm_fd.statement.state_bounds import bound_on
from madmm_fd.tuning import Choosing, Interior

# It stands for the infinite stiffness of an equation, which could not multiply a gap of 0.
_RIGID = 1e150


def has_negligible_cost(problem: QuadraticProblem) -> bool:
    return problem.alpha <= Choosing.negligible_cost * problem.operator_norm**2


@dataclass
class _Step:
    #: Of the control and the state's copy together.
    u: Vector
    correction: Correction


class InteriorPoint(Method):
    phase, name = "newton", "interior"
    linear: DirectSolver

    def __init__(self, problem: QuadraticProblem) -> None:
        super().__init__(problem)
        self.linear, self._limits = problem.direct_solver(), problem.limits
        if problem.limits is not None:
            self.feasibility = Feasibility(problem, problem.limits)
        self._comm, self._count = self.controls.comm, self.controls.lumped.size
        self._volume = total(self._comm, self.controls.lumped.sum())
        self._first_complementarity: float | None = None
        # The state less its copy.
        self._gap = np.empty(0)

    @property
    def fall(self) -> float:
        """Σ λ s, as a share of what it was at the start."""
        return self._barrier.complementarity / (self._first_complementarity or 1.0)

    def step(self, iterate: Iterate, count: int) -> Distance:
        found = self.advance(iterate)
        force = iterate.p - self.problem.alpha * iterate.z
        iterate.multiplier[:] = force * (self.controls.lumped > 0)
        if self.problem.alpha:
            # Below that α, the allowance would grow until any control passed for zero.
            negligible = Choosing.negligible_cost * self.problem.operator_norm**2
            found.rounding = rounding_error(self.problem, iterate, negligible)
        if has_negligible_cost(self.problem):
            found.gap = self._objective_gap(iterate, found.primal)
        if self.feasibility is not None:
            self.feasibility.add_violation(found, iterate.y)
        return found

    def advance(self, iterate: Iterate) -> Distance:
        """α ‖u − u*‖² is at most Σ λ s. The last step shows what the residuals add to that."""
        if self._first_complementarity is None:
            self._start(iterate)
        barrier, count, has_limits = self._barrier, self._count, self._limits is not None
        of_control, of_state = np.split(barrier.diagonal(), [count])
        of_state = np.minimum(of_state, _RIGID)
        self.linear.set_diagonal(of_control, of_state if has_limits else None)

        def solve(force: Vector) -> _Step:
            on_state = force[count:] - of_state * self._gap if has_limits else None
            found = self.linear.solve(iterate, force[:count], on_state)
            return _Step(self._joined(found.u, found.y + self._gap if has_limits else None), found)

        step, length = barrier.step(self._gradient(iterate), solve)
        step.correction.add_to(iterate, length)
        self._gap *= 1 - length
        self._put_on_bounds(iterate)
        if self.feasibility and length < Interior.blocked and self.feasibility.violation(iterate.y):
            self.feasibility.raise_if_conflict(iterate, self._state_multiplier())

        norm, alpha = self.controls.norm, self.problem.alpha
        moved, last_step = norm(iterate.u - iterate.z), norm(step.correction.u)
        if not np.isfinite([moved, complementarity := barrier.complementarity, last_step]).all():
            raise FloatingPointError
        dual = float(np.sqrt(complementarity / alpha)) if alpha else np.inf
        return Distance(moved, dual, last_step, norm(iterate.z), 0.0)

    def _start(self, iterate: Iterate) -> None:
        problem, controls = self.problem, self.controls
        if self.feasibility is not None and iterate.prices is not None:
            # Newton's method or a coarser mesh has failed, and may have left any values at all.
            self.feasibility.try_coarser_proof(iterate)
            cast(PdeProblem, problem).reset(iterate)
            self.linear.follow(iterate)
        z = controls.shrink_and_clip(iterate.z, 0.0)

        # Without a control to go by, take one whose state is as large as the misfit.
        misfit, curvature = problem.data_size(iterate), problem.operator_norm**2 + problem.alpha
        needed = misfit / np.sqrt((curvature or 1.0) * self._volume)
        size = self._typical_value(z) or needed or 1.0
        if self._limits is not None:
            size = max(size, needed)
        self._barrier = Barrier(controls)
        iterate.u[:] = self._barrier.move_inside(z, size)
        self.linear.follow(iterate)
        if self._limits is None:
            self._barrier.start(self._gradient(iterate))
        else:
            self._start_with_state(iterate, self._limits, size, misfit)
        self._first_complementarity = self._barrier.complementarity

    def _start_with_state(
        self, iterate: Iterate, limits: StateLimits, size: float, misfit: float
    ) -> None:
        """`size` is a typical value of the control."""
        problem, controls, count = self.problem, self.controls, self._count
        state_size = np.broadcast_to(limits.size(iterate.y), iterate.y.shape)
        widening = Interior.widening * state_size * np.logical_not(limits.is_pinned)
        box = Box(
            self._comm,
            lower=np.append(controls.lower, limits.bounds.lower - widening),
            upper=np.append(controls.upper, limits.bounds.upper + widening),
            lumped=np.append(controls.lumped, limits.volumes),
            costs=np.append(controls.costs, 0 * limits.volumes),
        )
        observed = total(self._comm, problem.state_weights.sum()) or np.inf
        sizes = np.append(np.full(count, size), np.maximum(state_size, misfit / np.sqrt(observed)))
        self._barrier = Barrier(box)
        inside = self._barrier.move_inside(np.append(iterate.z, iterate.y), sizes)
        self._gap = iterate.y - inside[count:]
        energy = Interior.first_energy * misfit**2 + problem.alpha * size**2 * self._volume
        self._barrier.start(self._gradient(iterate), least=energy)
        self.linear.follow(iterate, -self._state_multiplier())

    def _joined(self, control: Vector, state: Vector | None) -> Vector:
        return control if state is None or self._limits is None else np.append(control, state)

    def _gradient(self, iterate: Iterate) -> Vector:
        """The solver takes the barrier's whole force on the state, so there it is zero."""
        return self._joined(self.problem.gradient(iterate), 0 * self._gap)

    def _state_multiplier(self) -> Vector:
        return self._barrier.bound_multipliers()[self._count :]

    def _typical_value(self, control: Vector) -> float:
        return self.controls.norm(control) / np.sqrt(self._volume)

    def _put_on_bounds(self, iterate: Iterate) -> None:
        """Sets z, and the multipliers without what the barrier leaves far from the bounds."""
        near, limits = Interior.near * self._typical_value(iterate.u), self._limits
        snapped = self._barrier.snapped(self._joined(iterate.u, iterate.y), near)
        iterate.z[:] = snapped[: self._count]
        if limits is not None:
            multiplier, size = self._state_multiplier(), limits.size(iterate.y)
            slack = np.abs(bound_on(limits.bounds, multiplier) - iterate.y) / size
            work = np.abs(multiplier) * size
            is_active = slack * largest(self._comm, work) <= work
            iterate.prices = multiplier * (is_active & (slack <= Interior.near))

    def _objective_gap(self, iterate: Iterate, moved: float) -> Gap:
        """The Lagrangian's tangent plane lies below the objective of every feasible control."""
        problem = cast(PdeProblem, self.problem)
        objective, violation = problem.objective(iterate), 0.0
        drop = tangent_drop(self.controls, problem.gradient(iterate), iterate.z)
        if self.feasibility is not None:
            multiplier, bounds = self._state_multiplier(), self.feasibility.limits.bounds
            drop += total(self._comm, multiplier @ (bound_on(bounds, multiplier) - iterate.y))
            violation = self.feasibility.violation(iterate.y)
        # The gradient is that of u, and the objective curves on the way from there to z.
        shift = (problem.operator_norm * moved) ** 2
        return Gap(
            proven=max(min(drop, objective), 0.0) + shift + problem.alpha * moved**2,
            complementarity=self._barrier.complementarity,
            shift=shift,
            objective=objective,
            data_size=problem.target_norm**2 + problem.state_norm(iterate.y) ** 2,
            violation=violation,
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
