"""An estimate of the discretisation error, from how the control changes from mesh to mesh."""

import numpy as np

from madmm_fd.base.types import Vector
from madmm_fd.contract.engine import Stage
from madmm_fd.tuning import Stopping


class MeshError:
    """Uses the change since the coarser mesh, and if it is known, the change before that.

    Every cell must have been refined: a change says nothing of cells that stayed.
    """

    def __init__(
        self, stage: Stage, halvings: int, coarser_control: Vector, earlier_change: float | None
    ) -> None:
        self.halvings = halvings
        self._norm = stage.norm
        self.coarser_control, self.earlier_change = coarser_control, earlier_change

    def change(self, z: Vector) -> float:
        return self._norm(z - self.coarser_control)

    def estimate(self, z: Vector) -> float:
        change, (slowest, usual, fastest) = self.change(z), Stopping.mesh_falls
        if self.halvings > 1:
            ratio = fastest**self.halvings
        elif self.earlier_change and change:
            ratio = float(np.clip(self.earlier_change / change, slowest, fastest))
        else:
            ratio = usual
        # The errors of successive meshes are nearly orthogonal to their difference.
        return float(change / np.sqrt(ratio**2 - 1))
