"""True residuals, since options can make a KSP call anything converged."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from madmm_fd.linear.callbacks import run

#: The reduction of the residual in a solve that convergence rests on.
CHECK_RTOL = 1e-6


def is_solved(matrix: PETSc.Mat, rhs: PETSc.Vec, solution: PETSc.Vec, rtol: float) -> bool:
    """Whether the true residual is within the tolerance, or as small as rounding lets it be."""
    work = rhs.duplicate()
    matrix.mult(solution, work)
    work.axpy(-1, rhs)
    residual = work.norm()
    matrix.getDiagonal(work)
    work.pointwiseMult(work, solution)
    rounding = 100 * np.finfo(float).eps * work.norm()
    work.destroy()
    return bool(np.isfinite(residual) and residual <= rtol * rhs.norm() + rounding)


def make_sure(
    ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec, comm: MPI.Comm
) -> tuple[bool, int]:
    """Whether a solve that claims success has reached CHECK_RTOL, and the iterations added.

    If it has not, FGMRES goes on from it, with the same preconditioner and no options.
    """
    matrix, slack = ksp.getOperators()[0], 10
    if is_solved(matrix, rhs, solution, slack * CHECK_RTOL):
        return True, 0
    finisher = PETSc.KSP().create(comm)
    finisher.setType(PETSc.KSP.Type.FGMRES)
    finisher.setGMRESRestart(100)
    finisher.setTolerances(rtol=CHECK_RTOL, max_it=1000)
    finisher.setPC(ksp.getPC())
    finisher.setInitialGuessNonzero(True)
    run(finisher, rhs, solution, comm)
    return is_solved(matrix, rhs, solution, slack * CHECK_RTOL), finisher.getIterationNumber()
