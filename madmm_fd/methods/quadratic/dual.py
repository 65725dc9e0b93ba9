"""Semismooth Newton on the dual of a model whose Hessian is α M + G, and G is what the state adds.

For a guess w at the step u − z, the control u(w) minimises the model with G (u − z) replaced by the
fixed force G w. That is a projection on the bounds. The answer has w = u(w) − z, where the convex
function

    Φ(w) = ½ (G w, w) − (the least value of that model)

is least. So a line search on Φ makes Newton's method converge from anywhere, however small α is.
Its systems take a diagonal for M, which is right for the smooth functions that G sees.
"""

import numpy as np

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.iterate import Iterate
from madmm_fd.linear.krylov_arrays import conjugate_gradients
from madmm_fd.methods.line_search import Length, Trial, line_search
from madmm_fd.methods.method import Method, free_nodes
from madmm_fd.methods.outer import judging
from madmm_fd.methods.quadratic.model import Model
from madmm_fd.tuning import ModelSolves, Projection, Searching


class DualNewton(Method):
    phase = name = "newton"
    problem: Model

    def __init__(self, problem: Model) -> None:
        super().__init__(problem)
        self._through_state = problem.hessian.through_state
        # w and G w.
        self._guess, self._force = np.zeros((2, problem.z.size))

    @property
    def linear_iterations(self) -> int:
        return 0

    def step(self, iterate: Iterate, count: int) -> Distance:
        model, controls, z = self.problem, self.problem.controls, iterate.z
        is_free = free_nodes(controls, z)
        if count == 1:
            # From the nodes that are free now, since u(0) overshoots by far.
            self._guess = self._solved(-(model.slope + controls.costs * np.sign(z)), is_free)
            self._force = self._through_state(self._guess)
            self._project(self._force, z)
        else:
            missing = z - model.z - self._guess
            held = missing * ~is_free
            force = model.alpha * controls.lumped * missing - self._through_state(held)
            self._search(held + self._solved(force, is_free), missing, z)
        iterate.u[:] = z
        error = judging.unbalanced(controls, z, model.gradient(iterate)) / model.alpha
        return Distance(0.0, error, 0.0, 0.0, 0.0)

    def _search(self, direction: Vector, missing: Vector, z: Vector) -> None:
        comm, push = self.controls.comm, self._through_state(direction)
        first, last = -total(comm, push @ missing), 0.0

        def judge(length: float) -> Trial:
            nonlocal last
            last = length
            self._project(self._force + length * push, z)
            slope = total(comm, push @ (self._guess + length * direction - z + self.problem.z))
            is_flat = abs(slope) <= -Searching.flat_enough * first
            # An inexact direction need not lead down, and is then taken as it is.
            if is_flat or first >= 0 or (length == 1 and slope < 0):
                return Trial(Length.GOOD)
            return Trial(Length.TOO_LONG if slope > 0 else Length.TOO_SHORT, slope)

        line_search(judge, first)
        self._guess += last * direction
        self._force += last * push

    def _solved(self, force: Vector, is_free: np.ndarray) -> Vector:
        """(α W + G)⁻¹ force on the free nodes, where W is that diagonal."""
        model, diagonal = self.problem, self.problem.alpha * self.controls.lumped
        precondition = model.hessian.preconditioner(np.where(is_free, 0.0, np.inf))
        if model.is_nearly_diagonal:
            return precondition(force)

        def apply(change: Vector) -> Vector:
            return is_free * (diagonal * change + self._through_state(change))

        return conjugate_gradients(
            self.controls.comm,
            apply,
            precondition,
            is_free * force,
            ModelSolves.in_dual,
            ModelSolves.most_steps,
        )

    def _project(self, force: Vector, z: Vector) -> None:
        """Moves z to u(w). G magnifies what is left, so harder models take more sweeps."""
        model, controls = self.problem, self.problem.controls
        gradient = model.slope + force
        moves: list[float] = []
        share = Projection.in_dual**2 * model.alpha / (model.alpha + model.hessian.highest)
        while len(moves) < 2 or (moves[-1] > share * moves[0] and moves[-1] < moves[-2]):
            before = z.copy()
            controls.descend(model.z, gradient, z)
            moves.append(total(controls.comm, controls.lumped_square(z, before)))
