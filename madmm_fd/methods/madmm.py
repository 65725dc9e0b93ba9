"""The default: ADMM with a penalty fitted to the problem, over-relaxed and accelerated, on each mesh in turn."""
import numpy as np

from ..discrete.iterate import Iterate
from .anderson import Anderson
from .base import Splitting, Stage


class Madmm(Splitting):
    coarse_meshes = "solve"
    default_tau, default_relaxation = 1.0, 1.8

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        level = self.level
        # y and p belong to the fixed point too, since each u-step starts from them. All four in units of u.
        self._anderson = Anderson(level, [(level.lumped, 1.0), (level.lumped, self.sigma**-2),
                                          (level.lumped_observation, 1 / self.gamma), (level.lumped, self.gamma**-2)])

    def default_sigma(self) -> float:
        # The Hessian's spectrum runs from α to α + ‖S‖², but the error left by a coarser mesh is near its low end.
        alpha = self.stage.alpha
        return np.sqrt(alpha) * np.sqrt(alpha + self.stage.operator_norm**2 / 16)

    def step(self, iterate: Iterate, count: int) -> float:
        with self._anderson.accelerating(iterate.rows):
            return super().step(iterate, count)

    def adopt(self, iterate: Iterate) -> None:
        self._anderson.restart()

    def summable_error(self, iterate: Iterate, count: int) -> None:
        """A fixed reduction of a warm-started residual falls with the iteration by itself."""

    def z_step(self, values: np.ndarray, z: np.ndarray) -> None:
        self.level.project(values, self.stage.beta / self.sigma, z, 0.15)
