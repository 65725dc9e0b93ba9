"""Semismooth Newton on y and p, with u the projection of p/α, and a line search that keeps it from cycling."""
import numpy as np

from ..discrete.iterate import Iterate
from ..linear.krylov import Correction, StateAdjointSolver
from ..linear.mass import chebyshev
from ..parallel import total
from .base import Method, Stage

_SUFFICIENT_DECREASE, _FLAT_ENOUGH, _MOST_TRIALS = 1e-4, 0.3, 20


class Newton(Method):
    phase = name = "newton"

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self.linear: StateAdjointSolver = stage.linear(True)
        #: The share of each step that was taken.
        self.lengths: list[float] = []

    def step(self, iterate: Iterate, count: int) -> float:
        if not self.lengths:
            iterate.z[:] = self._control(iterate.p, iterate.z)
        iterate.u[:] = iterate.z
        self.couple(iterate.z)
        correction = self.linear.solve(iterate)
        # The line search needs the adjoint equation to hold, which one full step brings about.
        if self.lengths:
            length, z = self._line_search(iterate, correction)
        else:
            length, z = 1.0, self._control(iterate.p + correction.p, iterate.z + correction.u)
        self.lengths.append(length)
        correction.add_to(iterate, length)
        self._settle(iterate, z)
        return (1 - length + 1e-3) * self.stage.effect_on_control(correction)

    def adopt(self, iterate: Iterate) -> None:
        self._settle(iterate, self._control(iterate.p, iterate.u))

    def _settle(self, iterate: Iterate, z: np.ndarray) -> None:
        iterate.z[:] = z
        iterate.multiplier[:] = (iterate.p - self.stage.alpha * z) * self.level.controlled

    def _control(self, p: np.ndarray, start: np.ndarray) -> np.ndarray:
        alpha = self.stage.alpha
        return self.level.project(p / alpha, self.stage.beta / alpha, self.level.shrink_and_clip(start.copy(), 0.0),
                                  1e-4)

    def couple(self, z: np.ndarray) -> None:
        """Linearises the projection at z: it becomes the L² projection on the nodes that are free to move."""
        level = self.level
        free = (z > level.data.lower) & (z < level.data.upper) & ((z != 0) | (self.stage.beta == 0))
        steps = level.inverse_lumped * free

        def response(p: np.ndarray) -> np.ndarray:
            return chebyshev(lambda u: steps * level.mass(p - u), p * free, level.lowest_mass_eigenvalue, 1e-2)

        # The share of a simplex's mass that the projection on k of its n vertices keeps, for a constant.
        k, n = level.cells.at_vertices(free).sum(axis=1), level.cells.kernels.vertices
        self.linear.couple(self.stage.alpha, response, k * (n + 1) / (n * (k + 1)))

    def _line_search(self, iterate: Iterate, correction: Correction) -> tuple[float, np.ndarray]:
        """A step length that lowers the convex dual function Φ of docs/method.md, and the control there."""
        level, alpha, z0 = self.level, self.stage.alpha, iterate.z
        pull = level.mass(correction.p)
        residuals = level.residuals(z0, iterate.y, iterate.p, np.empty((level.size, 2)), np.empty((level.size, 2)))
        slope0, predicted = total(level.comm, [correction.p @ residuals[:, 0], pull @ correction.u])
        # ‖δy‖², in the form that puts the minimum at 1 while no node changes sets, even after an inexact solve.
        curvature = -slope0 - predicted
        low, high, length = (0.0, slope0, z0), (1.0, 0.0), 1.0
        for _ in range(_MOST_TRIALS):
            p = iterate.p + length * correction.p
            z = self._control(p, z0 + length * correction.u)
            gain = (level.mass(z - z0) @ (p - alpha / 2 * (z + z0))
                    - self.stage.beta * level.lumped @ (np.abs(z) - np.abs(z0)))
            gain, bend = total(level.comm, [gain, pull @ (z - z0)])
            change, slope = length * slope0 + length**2 / 2 * curvature + gain, slope0 + length * curvature + bend
            lowered = change <= _SUFFICIENT_DECREASE * length * slope0 or slope <= 0
            if slope0 >= 0 or (lowered and (length == 1 or abs(slope) <= -_FLAT_ENOUGH * slope0)):
                return length, z
            if slope < 0:
                low = length, slope, z
            else:
                high = length, slope
            length = low[0] + (high[0] - low[0]) * float(np.clip(low[1] / (low[1] - high[1]), 0.1, 0.9))
        return low[0], low[2]
