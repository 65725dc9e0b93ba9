"""The paper's multi-level ADMM to the letter: one refinement after each iteration."""
import numpy as np

from ..discrete.iterate import Iterate
from .base import Splitting


class MadmmPlain(Splitting):
    coarse_meshes = "step"

    def z_step(self, u: np.ndarray, iterate: Iterate) -> np.ndarray:
        return self.level.project(u + iterate.multiplier / self.sigma, self.stage.beta / self.sigma, iterate.z, 1e-3)
