"""Semismooth Newton on y and p, with u the projection of p/α.

Undamped it cycles, so a line search lowers the convex dual function

    Φ(y) = ½‖y‖² + max over u of [(p, u) − α/2 ‖u‖² − g(u)],    p = S*(y_d − y)
"""

import numpy as np

from madmm_fd.base.parallel import anywhere, total
from madmm_fd.base.types import Vector
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.engine import Checker
from madmm_fd.contract.iterate import Correction, Iterate
from madmm_fd.contract.quadratic import PdeProblem, Response
from madmm_fd.linear.chebyshev import chebyshev
from madmm_fd.methods.error_bound import distance, effect_on_control
from madmm_fd.methods.inexact import InexactMethod
from madmm_fd.methods.line_search import Length, Trial, line_search
from madmm_fd.methods.method import free_nodes
from madmm_fd.tuning import Projection, Searching, Stopping


class Newton(InexactMethod):
    phase = name = "newton"
    problem: PdeProblem

    def __init__(self, problem: PdeProblem) -> None:
        super().__init__(problem)
        self.linear = problem.coupled_solver(for_newton=True)
        #: The share of each step that was taken.
        self.lengths: list[float] = []
        controls = self.controls
        is_limited = (
            np.isfinite(controls.lower) | np.isfinite(controls.upper) | (controls.costs > 0)
        )
        self._is_free = not anywhere(controls.comm, is_limited & (controls.lumped > 0))

    def restart(self) -> None:
        """After a change of the objective."""
        self.lengths = []

    def step(self, iterate: Iterate, count: int) -> Distance:
        is_first = not self.lengths

        # 1. The control is the projection of p/α. Later steps have left it so.
        if is_first:
            iterate.z[:] = self._projection(iterate.p, start=iterate.z)
        iterate.u[:] = iterate.z

        # 2. Linearise that projection, and solve the state and adjoint equations with it.
        self.linearise(iterate.z)
        correction = self.linear.solve(iterate)

        # 3. Choose a length. Φ needs the adjoint equation to hold, which a full step brings about.
        if is_first:
            length = 1.0
            z = self._projection(iterate.p + correction.p, start=iterate.z + correction.u)
        else:
            length, z = self._length_and_control(iterate, correction)
        correction.add_to(iterate, length)
        self._set_control(iterate, z)
        self.lengths.append(length)

        not_taken = 1 - length + Stopping.left_over_in_newton
        linear_error = not_taken * effect_on_control(self.problem, correction)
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

    def _projection(self, p: Vector, start: Vector) -> Vector:
        """The u at which the maximum in Φ is taken."""
        alpha = self.problem.alpha
        if self._is_free:
            return p / alpha * (self.controls.lumped > 0)
        feasible = self.controls.shrink_and_clip(start.copy(), 0.0)
        return self.controls.project(p / alpha, 1 / alpha, feasible, Projection.in_newton)

    def _set_control(self, iterate: Iterate, z: Vector) -> None:
        iterate.z[:] = z
        iterate.multiplier[:] = (iterate.p - self.problem.alpha * z) * (self.controls.lumped > 0)

    def _length_and_control(self, iterate: Iterate, correction: Correction) -> tuple[float, Vector]:
        controls, alpha, z0 = self.controls, self.problem.alpha, iterate.z
        costs, pull = controls.costs, controls.mass(correction.p)
        state_residual = self.problem.residuals(iterate).state
        products = [correction.p @ state_residual, pull @ correction.u]
        slope0, predicted = total(controls.comm, products)
        # ‖δy‖², in the form that puts the minimum at length 1 while no node changes sets, even
        # after an inexact solve.
        curvature = -slope0 - predicted

        # The longest step so far that is not too long.
        best = 0.0, z0

        def judge(length: float) -> Trial:
            nonlocal best
            p = iterate.p + length * correction.p
            z = self._projection(p, start=z0 + length * correction.u)
            # What the change of control adds to Φ, and to its slope.
            gain = controls.mass(z - z0) @ (p - alpha / 2 * (z + z0))
            gain -= costs @ (np.abs(z) - np.abs(z0))
            gain, bend = total(controls.comm, [gain, pull @ (z - z0)])
            change = length * slope0 + length**2 / 2 * curvature + gain
            slope = slope0 + length * curvature + bend

            is_lower = slope <= 0 or change <= Searching.sufficient_decrease * length * slope0
            is_flat = length == 1 or abs(slope) <= -Searching.flat_enough * slope0
            is_good = slope0 >= 0 or (is_lower and is_flat)
            if not (is_good or slope < 0):
                return Trial(Length.TOO_LONG, slope)
            best = length, z
            return Trial(Length.GOOD if is_good else Length.TOO_SHORT, slope)

        line_search(judge, slope0)
        return best

    def for_zero(self, iterate: Iterate) -> Checker:
        return linearised_at(self.problem, iterate.z)

    def adopt(self, iterate: Iterate) -> None:
        self._set_control(iterate, self._projection(iterate.p, start=iterate.u))


def linearised_at(problem: PdeProblem, z: Vector) -> Newton:
    newton = Newton(problem)
    newton.linearise(z)
    return newton
