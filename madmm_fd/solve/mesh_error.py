"""An estimate of the discretisation error, from how the control changes from mesh to mesh."""

import numpy as np

from madmm_fd.base.types import Vector
from madmm_fd.contract.engine import Stage

# How much the error falls when h is halved. A control with kinks converges like h^1.5, a smooth
# one like h², and a nearly bang-bang one more slowly until h resolves it.
_SLOWEST, _USUAL, _FASTEST = 2**0.5, 2**1.5, 3.2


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
        change = self.change(z)
        if self.halvings > 1:
            ratio = _FASTEST**self.halvings
        elif self.earlier_change and change:
            ratio = float(np.clip(self.earlier_change / change, _SLOWEST, _FASTEST))
        else:
            ratio = _USUAL
        # The errors of successive meshes are nearly orthogonal to their difference.
        return float(change / np.sqrt(ratio**2 - 1))
