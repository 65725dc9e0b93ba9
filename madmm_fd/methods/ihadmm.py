"""The inexact heterogeneous ADMM, on the finest mesh. Its z-step uses the lumped mass, and so is a clip."""
import numpy as np

from ..discrete.iterate import Iterate
from .base import Splitting


class Ihadmm(Splitting):
    def z_step(self, u: np.ndarray, iterate: Iterate) -> np.ndarray:
        pushed = u + self.level.inverse_lumped * self.dual(iterate) / self.sigma
        return self.level.shrink_and_clip(pushed, self.stage.beta / self.sigma)
