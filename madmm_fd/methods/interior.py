"""An interior point method, for nearly bang-bang controls and for α = 0."""

import numpy as np

from ..discrete.iterate import Iterate
from ..linear.krylov import Correction, LinearSolveError
from ..parallel import total
from ..stopping import Distance, Gap, rounding_error
from .barrier import Barrier
from .base import Method, Stage

# With α = 0 the Hessian is singular. This multiple of ‖S‖² is added to it, and not to the objective.
_REGULARISATION = 1e-16
# Nodes that head for a bound are put on it once they are this near, relative to the control's size.
_NEAR = 1e-3


class InteriorPoint(Method):
    """u stays strictly within its bounds, and z is u put on those that it is heading for."""

    phase, name = "newton", "interior"
    solves_exactly = True

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        level = self.level
        self.linear = self._direct = stage.direct()
        self._costs = stage.beta * level.lumped
        self._barrier = Barrier(
            level.comm, level.data.lower, level.data.upper, level.lumped, self._costs
        )
        self._volume = total(level.comm, level.lumped.sum())
        self._started = False

    def step(self, iterate: Iterate, count: int) -> float:
        if not self._started:
            self._start(iterate)
        regularisation = 0.0 if self.stage.alpha else _REGULARISATION * self.stage.operator_norm**2
        self._direct.set_diagonal(self._barrier.diagonal() + regularisation * self.level.lumped)
        correction, length = self._barrier.step(
            self._gradient(iterate), lambda force: self._solve(iterate, force)
        )
        correction.add_to(iterate, length)
        iterate.z[:] = self._barrier.snapped(iterate.u, _NEAR * self._size(iterate.u))
        iterate.multiplier[:] = (iterate.p - self.stage.alpha * iterate.z) * self.level.controlled
        return self.level.norm(correction.u)

    def distance(self, iterate: Iterate, linear: float) -> Distance:
        """α ‖u − u*‖² is at most Σ λ s. The last step shows what the residuals add to that."""
        level, alpha = self.level, self.stage.alpha
        complementarity = self._barrier.complementarity
        moved = level.norm(iterate.u - iterate.z)
        if not np.isfinite([moved, complementarity, linear]).all():
            raise FloatingPointError
        dual = float(np.sqrt(complementarity / alpha)) if alpha else np.inf
        rounding = rounding_error(self.stage, iterate) if alpha else 0.0
        gap = self._gap(iterate, moved, complementarity)
        return Distance(moved, dual, linear, level.norm(iterate.z), rounding, gap)

    def _start(self, iterate: Iterate) -> None:
        level = self.level
        z = level.shrink_and_clip(iterate.z, 0.0)
        # Without a control to go by, take one whose state is as large as the misfit.
        misfit = np.sqrt(abs(level.data.target_squared)) + self.stage.state_norm(iterate)
        needed = misfit / (self.stage.operator_norm or 1.0) / np.sqrt(self._volume)
        iterate.u[:] = self._barrier.move_inside(z, self._size(z) or needed or 1.0)
        self._direct.set_diagonal(np.full(level.size, np.inf))
        self._solve(iterate, np.zeros(level.size)).add_to(iterate)
        self._barrier.start(self._gradient(iterate))
        self._started = True

    def _solve(self, iterate: Iterate, force: np.ndarray) -> Correction:
        correction = self._direct.solve(iterate, force)
        if not correction.converged:
            raise LinearSolveError("the control_direct_ solver left a large residual")
        return correction

    def _gradient(self, iterate: Iterate) -> np.ndarray:
        return self.level.mass(self.stage.alpha * iterate.u - iterate.p)

    def _size(self, control: np.ndarray) -> float:
        return self.level.norm(control) / np.sqrt(self._volume)

    def _gap(self, iterate: Iterate, moved: float, complementarity: float) -> Gap:
        """The objective is convex, so it is nowhere below its tangent plane at u."""
        stage, data, gradient = self.stage, self.level.data, self._gradient(iterate)

        def above_u(control: np.ndarray) -> np.ndarray:
            change = gradient * (control - iterate.u) + self._costs * np.abs(control)
            return np.nan_to_num(change, nan=0.0, posinf=np.inf, neginf=-np.inf)

        corners = (data.lower, data.upper, np.clip(0.0, data.lower, data.upper))
        lowest = np.min([above_u(corner) for corner in corners], axis=0)
        drop = total(self.level.comm, (above_u(iterate.z) - lowest).sum())
        shift = (stage.operator_norm * moved) ** 2
        objective = stage.objective(iterate)
        data_size = abs(data.target_squared) + stage.state_norm(iterate) ** 2
        proven = max(min(drop, objective), 0.0) + shift + stage.alpha * moved**2
        return Gap(proven, complementarity, shift, objective, data_size)
