"""Python preconditioners for the state-adjoint system."""

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import interrupts
from madmm_fd.engines.cells.linear.operators import system_of


class BlockJacobi:
    """Inverts a 2 × 2 block at each node, from absolute row sums of K and lumped masses.

    Both bound their matrices from above, so the smoother is stable for every α and mesh size.

    It is the default smoother for a ControlProblem, and takes no arguments. PETSc makes it, given
    `pc_type python` and `pc_python_type madmm_fd.BlockJacobi`.
    """

    def setUp(self, pc: PETSc.PC) -> None:
        system = system_of(pc.getOperators()[1])
        if system is None:
            raise ValueError(
                "madmm_fd.BlockJacobi needs the whole state-adjoint system of a mesh; "
                "choose another pc_type for this matrix"
            )
        level = system.level
        lumped = (
            level.lumped
            if system.control is level.control
            else level.mass(np.ones(level.size), system.control)
        )
        observed = level.lumped_observation
        if system.penalty is not None:
            observed = observed + level.lumped_listed(system.penalty)
        self._kernels = level.kernels
        self._inverse = level.kernels.invert_blocks(
            level.stiffness_diagonals,
            -system.scales[0],
            lumped,
            system.scales[1],
            observed,
        )
        self._inverse[level.fixed] = 1, 0, 0

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with interrupts.caught():
            self._kernels.solve_blocks(self._inverse, x.array_r, y.array_w)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII("l1-Jacobi on the 2 x 2 (y, p) block at each node\n")


class Wrapper:
    """Leaves the work to a PETSc preconditioner, which a subclass's `setUp` makes."""

    _inner: PETSc.PC | None = None

    def _new_inner(self, pc: PETSc.PC, prefix: str) -> PETSc.PC:
        inner = PETSc.PC().create(pc.comm)
        inner.incrementTabLevel(1, parent=pc)
        inner.setOptionsPrefix((pc.getOptionsPrefix() or "") + prefix)
        return inner

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self._inner is not None
        self._inner.apply(x, y)

    def destroy(self, pc: PETSc.PC) -> None:
        # Merely dropped here, it would be lost; see MatrixContext.
        if self._inner is not None:
            self._inner.destroy()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._inner is not None:
            self._inner.view(viewer)


class Assembled(Wrapper):
    """Takes the place of firedrake.AssembledPC, which needs a UFL form.

    It reads the same `assembled_` options.
    """

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        if matrix.getType() == PETSc.Mat.Type.PYTHON and (system := system_of(matrix)):
            matrix = system.assembled()
        if self._inner is None:
            self._inner = self._new_inner(pc, "assembled_")
            self._inner.setOperators(matrix)
            self._inner.setFromOptions()
        self._inner.setOperators(matrix)
        self._inner.setUp()
