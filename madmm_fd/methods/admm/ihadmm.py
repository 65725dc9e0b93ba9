"""The inexact heterogeneous ADMM, on the finest mesh. Its z-step is lumped, and so is a clip."""

from madmm_fd.base.types import Vector
from madmm_fd.contract.iterate import Iterate
from madmm_fd.methods.admm.splitting import Splitting


class Ihadmm(Splitting):
    def multiplier_in_z_step(self, iterate: Iterate) -> Vector:
        return self.controls.inverse_lumped * self.dual_multiplier(iterate)

    def z_step(self, values: Vector, z: Vector) -> None:
        controls = self.controls
        threshold = controls.costs * controls.inverse_lumped / self.sigma
        z[:] = controls.shrink_and_clip(values, threshold)
