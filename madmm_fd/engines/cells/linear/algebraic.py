"""Algebraic multigrid for the state-adjoint system, in place of the meshes that there are not."""

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import interrupts
from madmm_fd.base.types import Parameters
from madmm_fd.engines.cells.linear.operators import FreeNodeAssembler, system_of
from madmm_fd.engines.cells.linear.preconditioners import Wrapper
from madmm_fd.tuning import CoupledSolves

#: Under the prefix `mg_coarse_`.
COARSE_SOLVER: Parameters = {
    "pc_type": "python",
    "pc_python_type": "madmm_fd.engines.cells.linear.algebraic.AlgebraicCycle",
    "stiffness_pc_type": "gamg",
    "stiffness_pc_gamg_threshold": 0.02,
    "stiffness_pc_gamg_coarse_eq_limit": 500,
    "cycle_pc_mg_galerkin": "both",
    "cycle_mg_levels_ksp_type": "chebyshev",
    "cycle_mg_levels_ksp_max_it": 2,
    "cycle_mg_levels_ksp_chebyshev_esteig": "0,0.2,0,1.2",
    "cycle_mg_levels_esteig_ksp_max_it": 5,
    "cycle_mg_levels_pc_type": "pbjacobi",
    "cycle_mg_coarse_pc_type": "lu",
    "cycle_mg_coarse_pc_factor_mat_solver_type": "mumps",
}
#: With the default Krylov method outside, which allows an inner one.
INNER_KRYLOV: Parameters = {
    "ksp_type": "fgmres",
    "ksp_rtol": CoupledSolves.inner,
    "ksp_max_it": CoupledSolves.most_inner_steps,
}


class AlgebraicCycle(Wrapper):
    """Both y and p take the prolongations that GAMG finds for K alone, so the cycle keeps their
    coupling on every level. It is smoothed node by node, as the geometric one is."""

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        if self._inner is None:
            prolongations = _prolongations(matrix, (pc.getOptionsPrefix() or "") + "stiffness_")
            self._inner = self._new_inner(pc, "cycle_")
            self._inner.setType(PETSc.PC.Type.MG)
            self._inner.setMGLevels(len(prolongations) + 1)
            for index, prolongation in enumerate(prolongations, 1):
                self._inner.setMGInterpolation(index, prolongation)
            self._inner.setFromOptions()
        self._inner.setOperators(matrix)
        self._inner.setUp()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with interrupts.caught():
            super().apply(pc, x, y)


def _prolongations(matrix: PETSc.Mat, prefix: str) -> list[PETSc.Mat]:
    """From the coarsest level up."""
    system = system_of(matrix)
    assert system is not None
    scalar = PETSc.PC().create(matrix.comm)
    scalar.setOptionsPrefix(prefix)
    stiffness = FreeNodeAssembler(system.level).stiffness()
    stiffness.setOption(PETSc.Mat.Option.SPD, True)
    scalar.setOperators(stiffness)
    scalar.setFromOptions()
    scalar.setUp()
    found = [_for_pairs(scalar.getMGInterpolation(i)) for i in range(1, scalar.getMGLevels())]
    scalar.destroy()
    return found


def _for_pairs(matrix: PETSc.Mat) -> PETSc.Mat:
    """The same for each of two interleaved unknowns."""
    starts, columns, values = matrix.getValuesCSR()
    counts = np.diff(starts)
    first = np.arange(columns.size) + np.repeat(starts[:-1], counts)
    pair_columns, pair_values = np.empty(2 * columns.size, PETSc.IntType), np.empty(2 * values.size)
    for offset, places in enumerate((first, first + np.repeat(counts, counts))):
        pair_columns[places], pair_values[places] = 2 * columns + offset, values
    pair_starts = np.append(0, np.cumsum(np.repeat(counts, 2))).astype(PETSc.IntType)
    sizes = [(2 * own, 2 * whole) for own, whole in matrix.getSizes()]
    csr = (pair_starts, pair_columns, pair_values)
    return PETSc.Mat().createAIJ(sizes, bsize=2, csr=csr, comm=matrix.comm)
