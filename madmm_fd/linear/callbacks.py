"""How PETSc calls our Python objects, and how we call PETSc, so that all of it can be freed."""

import re
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from madmm_fd.base import interrupts

# MUMPS's codes for a lack of memory, and the most extra work space to ask of it, in per cent.
_TOO_LITTLE_FORESEEN, _TOO_LITTLE_AVAILABLE = (-8, -9, -11, -14, -17, -20), (-5, -7, -13, -19)
_LARGEST_MARGIN = 3000


class MatrixContext:
    """Stands between a matrix-free Mat and the object that does its work, which it does not own.

    On several ranks PETSc destroys a dropped Mat later, in `garbage_cleanup`, and loses for good
    any PETSc object that Python drops during that call. So nothing that PETSc holds may be the
    last to hold a Level or a mesh: whoever uses the Mat must keep its worker alive.
    """

    def __init__(self, worker: object) -> None:
        self.worker = weakref.ref(worker)
        for name in ("mult", "multAdd", "multTranspose", "getDiagonal", "view"):
            if hasattr(worker, name):
                setattr(self, name, _guarded(self.worker, name))


def _guarded(worker: Callable[[], object], name: str) -> Callable[..., None]:
    def call(*arguments: PETSc.Object) -> None:
        with interrupts.caught():
            getattr(worker(), name)(*arguments)
        if name == "mult" and interrupts.is_pending():
            # The KSP's next norm takes this to every rank, and it ends in good order.
            arguments[-1].array_w[:] = np.nan

    return call


@contextmanager
def kept_after_error(ksp: PETSc.KSP) -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        # Only PETSc's own errors, and those of a user's preconditioner, come this way. A multigrid
        # that one stops in mid-cycle crashes when it is destroyed, so it has to be kept.
        trace = str(error)
        if "KSPSolve" not in trace or re.search(r"PCMG\w*Cycle", trace):
            ksp.incRef()
        raise


def run(
    ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec, comm: MPI.Comm, *, transposed: bool = False
) -> None:
    """`ksp.solve`, and then whatever was held back during it. Collective.

    Raises MemoryError if a factorisation does not fit.
    """
    with kept_after_error(ksp):
        (ksp.solveTranspose if transposed else ksp.solve)(rhs, solution)
    interrupts.raise_pending(comm)
    if ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
        if _has_made_room(ksp):
            solution.zeroEntries()
            return run(ksp, rhs, solution, comm, transposed=transposed)
        explain_failure(ksp)


def explain_failure(ksp: PETSc.KSP) -> None:
    """Raises MemoryError if that is why its factorisation failed."""
    if (status := _mumps_status(ksp)) in (*_TOO_LITTLE_FORESEEN, *_TOO_LITTLE_AVAILABLE):
        prefix, size = ksp.getOptionsPrefix() or "", ksp.getOperators()[1].getSize()[0]
        raise MemoryError(
            f"a factorisation of {size:,} unknowns ran out of memory (MUMPS error {status}). Raise "
            f"{prefix}mat_mumps_icntl_14, raise {prefix}mat_mumps_icntl_23 if it is set, or use "
            "more ranks or a coarser mesh"
        )


def _mumps_status(ksp: PETSc.KSP) -> int:
    pc = ksp.getPC()
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return 0
    return pc.getFactorMatrix().getMumpsInfog(1)


def _has_made_room(ksp: PETSc.KSP) -> bool:
    """If MUMPS has run out of the work space that it foresaw, and may have more."""
    if _mumps_status(ksp) not in _TOO_LITTLE_FORESEEN:
        return False
    pc = ksp.getPC()
    factors = pc.getFactorMatrix()
    if (margin := factors.getMumpsIcntl(14)) >= _LARGEST_MARGIN or factors.getMumpsIcntl(23):
        return False
    factors.setMumpsIcntl(14, 4 * max(margin, 50))
    pc.setFailedReason(0)
    pc.getOperators()[1].stateIncrease()
    return True
