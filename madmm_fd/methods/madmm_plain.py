"""The paper's multi-level ADMM to the letter: one refinement after each iteration."""
import numpy as np

from .base import Splitting


class MadmmPlain(Splitting):
    coarse_meshes = "step"

    def z_step(self, values: np.ndarray, z: np.ndarray) -> None:
        self.level.project(values, self.stage.beta / self.sigma, z, 1e-3)
