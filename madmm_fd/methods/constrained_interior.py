"""The interior point method with bounds on the state too.

The barrier sees the control and a copy of the state as one vector. The copy starts inside its
bounds, wherever the state is, and each step closes its share of the gap between the two.
"""

from dataclasses import dataclass

import numpy as np

from madmm_fd.base.parallel import largest, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.constrained import ConstrainedSubproblem
from madmm_fd.contract.distance import Distance, Gap
from madmm_fd.contract.iterate import Correction, Iterate, LinearSolveError
from madmm_fd.contract.subproblem import DirectSolver
from madmm_fd.methods.barrier import Barrier, Box
from madmm_fd.methods.constrained import Constrained
from madmm_fd.methods.error_bound import rounding_error
from madmm_fd.methods.interior import NEAR, REGULARISATION, has_negligible_cost, tangent_drop
from madmm_fd.statement.state_bounds import violation

# The state's bounds are widened by this share of its size, so that they have an inside.
WIDENING = 1e-12


@dataclass
class JointCorrection:
    #: Of the control and the state's copy together.
    u: Vector
    correction: Correction


class ConstrainedInterior(Constrained):
    name = "interior"
    linear: DirectSolver

    def __init__(self, problem: ConstrainedSubproblem) -> None:
        super().__init__(problem)
        self.linear = problem.direct_solver()
        self._volume = total(self.comm, self.controls.lumped.sum())
        self._count = self.controls.lumped.size
        self._started = False

    def step(self, iterate: Iterate, count: int) -> Distance:
        problem, controls, split = self.problem, self.controls, self._count
        if not self._started:
            self._start(iterate)
        regularisation = 0.0 if problem.alpha else REGULARISATION * problem.operator_norm**2
        of_control, of_state = np.split(self._barrier.diagonal(), [split])
        self.linear.set_diagonal(of_control + regularisation * controls.lumped, of_state)
        multiplier = self._multiplier()

        def solve(force: Vector) -> JointCorrection:
            on_state = force[split:] - multiplier - of_state * self._gap
            found = self._solve(iterate, force[:split], on_state)
            return JointCorrection(np.append(found.u, found.y + self._gap), found)

        joint, length = self._barrier.step(np.append(self._gradient(iterate), -multiplier), solve)
        joint.correction.add_to(iterate, length)
        self._gap *= 1 - length
        self._put_on_bounds(iterate)
        is_outside = largest(self.comm, violation(self.limits.bounds, iterate.y)) > 0
        if length < 0.5 and is_outside:
            self.raise_if_conflict(iterate, self._multiplier())
        return self._distance(iterate, last_step=controls.norm(joint.correction.u))

    def _start(self, iterate: Iterate) -> None:
        """From nothing, since it gains little from a good start, and is given the bad ones."""
        problem, limits, zero = self.problem, self.limits, np.zeros_like(iterate.y)
        self.first_multiplier(iterate)
        self.reset(iterate)
        self.linear.set_diagonal(np.full(self._count, np.inf))
        self._solve(iterate, 0 * iterate.u, zero).add_to(iterate)
        self._barrier = Barrier(self._box(WIDENING * limits.size(iterate.y)))

        # The control's scale is that of one whose state is as large as the misfit.
        nearest = np.clip(iterate.y, limits.bounds.lower, limits.bounds.upper)
        misfit = problem.target_norm + problem.state_norm(nearest)
        needed = misfit / (problem.operator_norm or 1.0) / np.sqrt(self._volume)
        size = max(self._typical_value(iterate.z), needed) or 1.0
        iterate.u[:] = Barrier(self.controls).move_inside(iterate.z, size)
        self._solve(iterate, 0 * iterate.u, zero).add_to(iterate)

        observed = total(self.comm, problem.state_weights.sum())
        state_size = max(limits.size(iterate.y), misfit / np.sqrt(observed) if observed else 0.0)
        sizes = np.repeat([size, state_size], [self._count, zero.size])
        inside = self._barrier.move_inside(np.append(iterate.z, iterate.y), sizes)
        self._gap = iterate.y - inside[self._count :]
        energy = misfit**2 / 100 + problem.alpha * size**2 * self._volume
        self._barrier.start(np.append(self._gradient(iterate), zero), least=energy)
        self._solve(iterate, 0 * iterate.u, -self._multiplier()).add_to(iterate)
        self._started = True

    def _box(self, widening: float) -> Box:
        controls, limits = self.controls, self.limits
        return Box(
            self.comm,
            lower=np.append(controls.lower, limits.bounds.lower - widening),
            upper=np.append(controls.upper, limits.bounds.upper + widening),
            lumped=np.append(controls.lumped, limits.volumes),
            costs=np.append(controls.costs, np.zeros_like(limits.volumes)),
        )

    def _solve(self, iterate: Iterate, force: Vector, on_state: Vector) -> Correction:
        correction = self.linear.solve(iterate, force, on_state)
        if not correction.converged:
            raise LinearSolveError("the control_direct_ solver left a large residual")
        return correction

    def _multiplier(self) -> Vector:
        return self._barrier.bound_multipliers()[self._count :]

    def _gradient(self, iterate: Iterate) -> Vector:
        return self.controls.mass(self.problem.alpha * iterate.u - iterate.p)

    def _typical_value(self, control: Vector) -> float:
        return self.controls.norm(control) / np.sqrt(self._volume)

    def _put_on_bounds(self, iterate: Iterate) -> None:
        """Sets z, and the multipliers without what the barrier leaves far from the bounds."""
        near = NEAR * self._typical_value(iterate.u)
        iterate.z[:] = self._barrier.snapped(np.append(iterate.u, iterate.y), near)[: self._count]
        force = iterate.p - self.problem.alpha * iterate.z
        iterate.multiplier[:] = force * (self.controls.lumped > 0)
        multiplier = self._multiplier()
        slack = np.abs(self.bound_on(multiplier) - iterate.y) / self.limits.size(iterate.y)
        is_active = slack * largest(self.comm, np.abs(multiplier)) <= np.abs(multiplier)
        iterate.state_multiplier = multiplier * (is_active & (slack <= NEAR))

    def _distance(self, iterate: Iterate, last_step: float) -> Distance:
        problem, controls, alpha = self.problem, self.controls, self.problem.alpha
        complementarity = self._barrier.complementarity
        moved = controls.norm(iterate.u - iterate.z)
        if not np.isfinite([moved, complementarity, last_step]).all():
            raise FloatingPointError
        found = Distance(
            primal=moved,
            dual=float(np.sqrt(complementarity / alpha)) if alpha else np.inf,
            linear=last_step,
            size=controls.norm(iterate.z),
            rounding=rounding_error(problem, iterate) if alpha else 0.0,
            gap=self._objective_gap(iterate, moved) if has_negligible_cost(problem) else None,
        )
        self.add_violation(found, iterate.y)
        return found

    def _objective_gap(self, iterate: Iterate, moved: float) -> Gap:
        """The Lagrangian's tangent plane lies below the objective of every feasible control."""
        problem, limits, multiplier = self.problem, self.limits, self._multiplier()
        objective = problem.objective(iterate)
        drop = tangent_drop(self.controls, self._gradient(iterate), iterate.z)
        drop += total(self.comm, multiplier @ (self.bound_on(multiplier) - iterate.y))
        shift = (problem.operator_norm * moved) ** 2
        return Gap(
            proven=max(min(drop, objective), 0.0) + shift + problem.alpha * moved**2,
            complementarity=self._barrier.complementarity,
            shift=shift,
            objective=objective,
            data_size=problem.target_norm**2 + problem.state_norm(iterate.y) ** 2,
            violation=largest(self.comm, violation(limits.bounds, iterate.y))
            / limits.size(iterate.y),
        )
