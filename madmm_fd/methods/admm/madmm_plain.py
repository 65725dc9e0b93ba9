"""The paper's multi-level ADMM to the letter: one refinement after each iteration."""

from madmm_fd.base.types import Vector
from madmm_fd.contract.engine import CoarseMeshes
from madmm_fd.methods.admm.splitting import Splitting
from madmm_fd.tuning import Projection


class MadmmPlain(Splitting):
    coarse_meshes = CoarseMeshes.STEP_ONCE

    def z_step(self, values: Vector, z: Vector) -> None:
        self.controls.project(values, 1 / self.sigma, z, Projection.in_plain_admm)
