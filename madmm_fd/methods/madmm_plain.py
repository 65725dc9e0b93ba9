"""The paper's multi-level ADMM to the letter: one refinement after each iteration."""

from madmm_fd.base.types import Vector
from madmm_fd.contract.engine import CoarseMeshes
from madmm_fd.methods.splitting import Splitting


class MadmmPlain(Splitting):
    coarse_meshes = CoarseMeshes.STEP_ONCE

    def z_step(self, values: Vector, z: Vector) -> None:
        self.controls.project(values, 1 / self.sigma, z, reduction=1e-3)
