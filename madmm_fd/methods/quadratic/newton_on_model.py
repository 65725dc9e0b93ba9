"""Newton's method for a model whose Hessian is α M + G, where G is what the state adds.

A model has no state of its own. So the guess is a step w of the control, which stands for the state
that it would make, and pushes back with the force G w. The linear systems take a diagonal for M,
which is right for the smooth functions that G sees.
"""

import numpy as np

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.contract.distance import Distance
from madmm_fd.contract.iterate import Iterate
from madmm_fd.linear.krylov_arrays import conjugate_gradients
from madmm_fd.methods.method import free_nodes
from madmm_fd.methods.outer import judging
from madmm_fd.methods.quadratic.model import QuadraticModel
from madmm_fd.methods.quadratic.newton import DualLine, Newton
from madmm_fd.tuning import ModelSolves, Projection


class NewtonOnModel(Newton):
    problem: QuadraticModel

    def __init__(self, problem: QuadraticModel) -> None:
        super().__init__(problem)
        self._through_state = problem.hessian.through_state
        #: w, and the model's slope plus G w.
        self._guess, self._gradient = np.zeros(problem.z.size), problem.slope.copy()

    @property
    def linear_iterations(self) -> int:
        return 0

    def solve_for_step(self, iterate: Iterate) -> None:
        model, controls, z = self.problem, self.controls, iterate.z
        is_free = free_nodes(controls, z)
        if not self.lengths:
            # From the nodes that are free now, since the control for w = 0 overshoots by far.
            self._step = self._solved(-(model.slope + controls.costs * np.sign(z)), is_free)
        else:
            missing = self._missing(z)
            held = missing * ~is_free
            force = model.alpha * controls.lumped * missing - self._through_state(held)
            self._step = held + self._solved(force, is_free)
        self._push = self._through_state(self._step)

    def line(self, iterate: Iterate) -> DualLine:
        model, controls, push = self.problem, self.controls, self._push
        products = [-push @ self._missing(iterate.z), push @ self._step]
        slope, curvature = total(controls.comm, products)

        def net_force() -> Vector:
            return model.alpha * controls.mass(model.z - iterate.z) - self._gradient

        return DualLine(slope, curvature, -push, net_force)

    def control_at(self, iterate: Iterate, length: float) -> Vector:
        """G magnifies what the sweeps leave, so harder models take more."""
        model, controls = self.problem, self.problem.controls
        gradient = self._gradient + length * self._push
        if model.is_nearly_diagonal and not model.is_hard:
            # The guess is then right for all that is smooth, and one descent mends the rest.
            z = controls.shrink_and_clip(model.z + self._guess + length * self._step, 0.0)
            controls.descend(model.z, gradient, z)
            return z
        z = iterate.z.copy()
        moves: list[float] = []
        share = Projection.in_dual**2 * model.alpha / (model.alpha + model.hessian.highest)
        while len(moves) < 2 or (moves[-1] > share * moves[0] and moves[-1] < moves[-2]):
            before = z.copy()
            controls.descend(model.z, gradient, z)
            moves.append(total(controls.comm, controls.lumped_square(z, before)))
        return z

    def move(self, iterate: Iterate, length: float, z: Vector) -> Distance:
        model = self.problem
        self._guess += length * self._step
        self._gradient += length * self._push
        iterate.z[:] = iterate.u[:] = z
        error = judging.unbalanced(model.controls, z, model.gradient(iterate)) / model.alpha
        return Distance(0.0, error, 0.0, 0.0, 0.0)

    def _missing(self, z: Vector) -> Vector:
        """The control's step less the guess at it, which is 0 at the answer."""
        return z - self.problem.z - self._guess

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
