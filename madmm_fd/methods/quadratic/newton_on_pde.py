"""Newton's method where y and p are unknowns of their own. The force is M p, with p = S*(y_d − y).

So the control is the projection of p/α, and a step is one coupled solve for y and p.
"""

import numpy as np

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.engine import Checker
from madmm_fd.contract.iterate import Iterate
from madmm_fd.contract.quadratic import PdeProblem, Response
from madmm_fd.linear.chebyshev import chebyshev
from madmm_fd.methods.error_bound import distance, effect_on_control
from madmm_fd.methods.inexact import InexactMethod
from madmm_fd.methods.method import free_nodes
from madmm_fd.methods.quadratic.newton import DualLine, Newton
from madmm_fd.tuning import Projection, Stopping


class NewtonOnPde(Newton, InexactMethod):
    problem: PdeProblem

    def __init__(self, problem: PdeProblem) -> None:
        super().__init__(problem)
        self.linear = problem.coupled_solver(for_newton=True)
        controls = self.controls
        is_limited = (
            np.isfinite(controls.lower) | np.isfinite(controls.upper) | (controls.costs > 0)
        )
        self._is_free = not anywhere(controls.comm, is_limited & (controls.lumped > 0))

    def solve_for_step(self, iterate: Iterate) -> None:
        if not self.lengths:  # Later steps have left z as that projection.
            iterate.z[:] = self._projection(iterate.p, start=iterate.z)
        iterate.u[:] = iterate.z
        self.linearise(iterate.z)
        self._correction = self.linear.solve(iterate)

    def line(self, iterate: Iterate) -> DualLine:
        controls, correction = self.controls, self._correction
        pull, state_residual = controls.mass(correction.p), self.problem.residuals(iterate).state
        products = [correction.p @ state_residual, pull @ correction.u]
        slope, predicted = total(controls.comm, products)
        # ‖δy‖², in the form that puts the minimum at length 1 while no node changes sets, even
        # after an inexact solve.
        curvature = -slope - predicted
        return DualLine(slope, curvature, pull, lambda: -self.problem.gradient(iterate))

    def control_at(self, iterate: Iterate, length: float) -> Vector:
        p = iterate.p + length * self._correction.p
        return self._projection(p, start=iterate.z + length * self._correction.u)

    def move(self, iterate: Iterate, length: float, z: Vector) -> Distance:
        self._correction.add_to(iterate, length)
        self._set_control(iterate, z)
        not_taken = 1 - length + Stopping.left_over_in_newton
        linear_error = not_taken * effect_on_control(self.problem, self._correction)
        return distance(self.problem, iterate, linear_error)

    def linearise(self, z: Vector) -> None:
        """At z, the projection's derivative is the L² projection on the nodes that may move."""
        controls = self.controls
        may_move = free_nodes(controls, z)
        jacobi = controls.inverse_lumped * may_move

        def project(p: Vector) -> Vector:
            def residual(u: Vector) -> Vector:
                return jacobi * controls.mass(p - u)

            return chebyshev(
                residual, p * may_move, controls.lowest_mass_eigenvalue, Projection.derivative
            )

        # Where every node may move, the projection changes nothing.
        apply = (lambda p: p * may_move) if self._is_free else project
        self.linear.couple(self.problem.alpha, Response(apply, shares=may_move))

    def for_zero(self, iterate: Iterate) -> Checker:
        return linearised_at(self.problem, iterate.z)

    def adopt(self, iterate: Iterate) -> None:
        self._set_control(iterate, self._projection(iterate.p, start=iterate.u))

    def _projection(self, p: Vector, start: Vector) -> Vector:
        alpha = self.problem.alpha
        if self._is_free:
            return p / alpha * (self.controls.lumped > 0)
        feasible = self.controls.shrink_and_clip(start.copy(), 0.0)
        return self.controls.project(p / alpha, 1 / alpha, feasible, Projection.in_newton)

    def _set_control(self, iterate: Iterate, z: Vector) -> None:
        iterate.z[:] = z
        iterate.multiplier[:] = (iterate.p - self.problem.alpha * z) * (self.controls.lumped > 0)


def linearised_at(problem: PdeProblem, z: Vector) -> NewtonOnPde:
    newton = NewtonOnPde(problem)
    newton.linearise(z)
    return newton
