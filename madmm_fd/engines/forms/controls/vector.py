"""How the controls of all steps lie in the one vector that the optimiser sees."""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.controls.layout import Layout
from madmm_fd.linear import matrices
from madmm_fd.linear.matrices import Operator
from madmm_fd.linear.sweeps import ProjectedSweeps


class ControlVector:
    """Each step has values of its own, one step after another, and they count for Δt.

    Only `in_steps` and its transposes, `from_steps`, `columns` and `square`, know that.
    """

    def __init__(self, layout: Layout, steps: int, time_step: float) -> None:
        self.comm, self._layout, self._steps = layout.comm, layout, steps
        self.size, self.block_count = steps * layout.size, len(layout.blocks)
        #: For each entry, the index of the user's control, and of its block.
        self.owners, self.in_block = np.tile(layout.owners, steps), np.tile(layout.in_block, steps)
        mass = layout.mass.matrix
        self.mass = Operator(mass if time_step == 1 else matrices.scaled(mass, time_step), steps)
        self.lumped = np.tile(time_step * layout.lumped, steps)
        self.l1_weights = np.tile(time_step * layout.l1_weights, steps)
        self.lowest_eigenvalue = layout.lowest_eigenvalue

    @cached_property
    def sweeps(self) -> ProjectedSweeps:
        return ProjectedSweeps(self.mass.piece, self.mass.copies)

    def unit_vectors(self) -> list[Vector]:
        """One for each Real number, in all steps together."""
        return [np.tile(vector, self._steps) for vector in self._layout.unit_vectors()]

    def in_steps(self, values: Vector) -> np.ndarray:
        """The controls that act in each step, as rows."""
        return values.reshape(self._steps, self._layout.size)

    def from_steps(self, duals: list[np.ndarray]) -> Vector:
        """A dual vector, from an array for each block with a row for each step."""
        return self._layout.gather(duals).ravel()

    def columns(self, in_steps: list[PETSc.Mat] | None) -> PETSc.Mat | None:
        """From a matrix that acts on each step's controls, the one that acts on the vector."""
        return matrices.block_diagonal(in_steps)

    def square(self, in_steps: list[PETSc.Mat] | None) -> PETSc.Mat | None:
        """The same for second derivatives."""
        return matrices.block_diagonal(in_steps)
