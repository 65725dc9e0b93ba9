"""The inexact heterogeneous ADMM, on the finest mesh. Its z-step uses the lumped mass, and so is a clip."""
import numpy as np

from ..discrete.iterate import Iterate
from .base import Splitting


class Ihadmm(Splitting):
    def push(self, iterate: Iterate) -> np.ndarray:
        return self.level.inverse_lumped * self.dual(iterate)

    def z_step(self, values: np.ndarray, z: np.ndarray) -> None:
        z[:] = self.level.shrink_and_clip(values, self.stage.beta / self.sigma)
