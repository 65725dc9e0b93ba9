"""K by geometric multigrid: matrix-free on the mesh itself, and assembled on the coarser ones."""

from math import ceil, log

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base.parallel import largest
from madmm_fd.base.types import Parameters, Vector
from madmm_fd.contract.iterate import LinearSolveError
from madmm_fd.defaults import STATE_MULTIGRID
from madmm_fd.engines.forms.linear.operators import Solved
from madmm_fd.linear import matrices
from madmm_fd.linear.factorised import ArraySolver
from madmm_fd.options.chosen import Options

# A cycle that leaves more than POOR of the error is replaced. One that leaves more than HEALTHY,
# or a diagonal with large jumps, may hide errors from a loose solve, so its solves are CAREFUL.
POOR, HEALTHY, HEALTHY_CONTRAST, CAREFUL = 0.55, 0.35, 1e3, 1e-7
# The error can be this much larger than the preconditioned residual.
_SAFETY = 3

# For a problem that the default cannot solve, and that is too large to factorise.
_PATIENT: Parameters = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 100,
    "mg_levels_ksp_type": "gmres",
    "mg_levels_ksp_max_it": 4,
    "mg_levels_pc_type": "asm",
    "mg_levels_sub_pc_type": "ilu",
    "mg_levels_sub_pc_factor_shift_type": "nonzero",
}


class Multigrid:
    """`operators` run from coarse to fine, and `prolongations` join them."""

    def __init__(
        self,
        operators: list[PETSc.Mat],
        prolongations: list[PETSc.Mat],
        options: Options,
        prefix: str,
        *,
        is_patient: bool = False,
    ) -> None:
        self._options, self._is_patient, self.iterations = options, is_patient, 0
        is_assembled = operators[-1].getType() != PETSc.Mat.Type.PYTHON
        self.description = f"{'assembled' if is_assembled else 'matrix-free'} geometric multigrid"
        defaults = {**STATE_MULTIGRID, **(_PATIENT if is_patient else {})}
        self._solver = ArraySolver(operators[-1], options, prefix, defaults)
        self._ksp, pc = self._solver.ksp, self._solver.ksp.getPC()
        self._ksp.setConvergenceHistory(length=2, reset=True)
        pc.setType(PETSc.PC.Type.MG)
        with options.lent({}):  # PETSc looks for mg_fine_ options here.
            pc.setMGLevels(len(operators))
        for index, operator in enumerate(operators):
            pc.getMGSmoother(index).setOperators(operator, operator)
            if index:
                pc.setMGInterpolation(index, prolongations[index - 1])
                # Or PETSc would guess the direction from the sizes, which may be equal.
                pc.setMGRestriction(index, prolongations[index - 1])
        self._solver.set_up()
        self._is_careful = is_patient
        self._comm = operators[-1].comm.tompi4py()

    def look_for_jumps(self, is_free: np.ndarray) -> None:
        diagonal = np.abs(matrices.diagonal_of(self._ksp.getOperators()[0]))[is_free]
        least = -largest(self._comm, -diagonal)
        self._is_careful |= not largest(self._comm, diagonal) < HEALTHY_CONTRAST * least

    def solve(self, rhs: Vector, reduction: float, *, transposed: bool = False) -> Solved:
        ksp, rtol = self._ksp, min(reduction, CAREFUL) if self._is_careful else reduction
        if self._options.is_chosen_for(ksp, "ksp_rtol"):
            rtol = ksp.getTolerances()[0]
        most = 2000 if self._is_patient else ceil(log(max(rtol, 1e-16)) / log(POOR)) + 1
        ksp.setTolerances(rtol=rtol)
        if not self._options.is_chosen_for(ksp, "ksp_max_it"):
            ksp.setTolerances(max_it=most)
        if not largest(self._comm, np.abs(rhs)) > 0:
            return Solved(0 * rhs, 0.0)
        values, cycles = self._solver.solve(rhs, transposed=transposed), ksp.getIterationNumber()
        self.iterations += cycles
        first = ksp.getConvergenceHistory()[:1]
        if ksp.getConvergedReason() <= 0 or not cycles or not first.size:
            raise LinearSolveError("geometric multigrid does not converge for the state operator")
        achieved = ksp.getResidualNorm() / first[0]
        if achieved > HEALTHY**cycles and not self._is_careful:
            self._is_careful = True
            return self.solve(rhs, reduction, transposed=transposed)
        return Solved(values, (1e3 if self._is_careful else 1) * _SAFETY * achieved)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._ksp.view(viewer)
