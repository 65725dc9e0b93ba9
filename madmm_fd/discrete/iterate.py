"""The unknowns of an iteration on one mesh."""
import numpy as np

from .level import Level
from .transfer import Transfer


class Iterate:
    """The feasible control z, multiplier λ, state y and adjoint p as rows of `rows`, and the control u behind y."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows
        self.z, self.multiplier, self.y, self.p = rows
        self.u = self.z.copy()

    @classmethod
    def zero(cls, level: Level) -> "Iterate":
        rows = np.zeros((4, level.size))
        rows[2, level.fixed] = level.data.boundary_values
        return cls(rows)

    def prolonged(self, transfer: Transfer) -> "Iterate":
        rows = np.zeros((4, transfer.fine.size))
        for coarse, fine in zip(self.rows, rows):
            transfer.add_prolonged(coarse, fine)
        return Iterate(rows)

    def fitted(self, level: Level) -> "Iterate":
        """Imposes the level's bounds, control region and boundary values, in place."""
        self.u[:] = level.shrink_and_clip(self.z, 0.0)
        self.multiplier[level.uncontrolled] = 0
        self.y[level.fixed], self.p[level.fixed] = level.data.boundary_values, 0
        return self
