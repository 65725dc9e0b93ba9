"""A sparse LU factorisation that solves for NumPy arrays."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import interrupts
from madmm_fd.base.types import Parameters, Vector
from madmm_fd.linear.callbacks import kept_after_error, run
from madmm_fd.options.chosen import Options

LU: Parameters = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    # Small pivots are delayed, which takes more room than MUMPS foresees.
    "mat_mumps_icntl_14": 200,
}
#: On one rank, for a matrix that needs no pivoting. Each solve costs half of what MUMPS asks.
LU_WITHOUT_PIVOTS: Parameters = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "nd",
    "pc_factor_zeropivot": 0,
}


class ArraySolver:
    """A KSP under a prefix, with defaults. A solve that fails gives NaN."""

    def __init__(
        self, matrix: PETSc.Mat, options: Options, prefix: str, defaults: Parameters = LU
    ) -> None:
        self._options, self._comm = options, matrix.comm.tompi4py()
        self._defaults = {prefix + name: value for name, value in defaults.items()}
        self._solution, self._rhs = matrix.createVecs()
        self._is_set_up = False
        # Factors that the user has not asked to see or change need no KSP round them.
        self._is_plain = defaults.get("ksp_type") == "preonly" and not options.under(prefix)
        self._factors: PETSc.PC | None = None
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(options.prefix + prefix)
        self.ksp.setOperators(matrix)

    def options_lent(self) -> AbstractContextManager[None]:
        return self._options.lent(self._defaults)

    def set_up(self) -> None:
        with self.options_lent():
            self.ksp.setFromOptions()

    def precondition(self, rhs: Vector, transposed: bool = False) -> Vector:
        """One application of the preconditioner, after `set_up`."""
        self._rhs.array_w[:], pc = rhs, self.ksp.getPC()
        apply = pc.applyTranspose if transposed else pc.apply
        with kept_after_error(self.ksp), nullcontext() if self._is_set_up else self.options_lent():
            self.ksp.setUp()
            apply(self._rhs, self._solution)
        self._is_set_up = True
        interrupts.raise_pending(self._comm)
        return self._solution.array_r.copy()

    def solve(self, rhs: Vector, *, transposed: bool = False) -> Vector:
        self._rhs.array_w[:] = rhs
        if self._factors is not None:
            apply = self._factors.applyTranspose if transposed else self._factors.apply
            apply(self._rhs, self._solution)
            return self._solution.array_r.copy()
        size = self._rhs.norm()
        if not 0 < size < np.inf:
            return np.full(rhs.size, 0.0 if size == 0 else np.nan)
        # Of norm one, so that PETSc's absolute thresholds mean nothing.
        self._rhs.scale(1 / size)
        self._solution.zeroEntries()
        if self._is_set_up:
            run(self.ksp, self._rhs, self._solution, self._comm, transposed=transposed)
        else:
            # Inner solvers read their options during the first solve.
            if self.ksp.getType() is None:
                self.set_up()
            with self.options_lent():
                run(self.ksp, self._rhs, self._solution, self._comm, transposed=transposed)
            self._is_set_up = True
        if self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
            return np.full(rhs.size, np.nan)
        if self._is_plain:
            self._factors = self.ksp.getPC()
        return size * self._solution.array_r


def inverse_of_mass(mass: PETSc.Mat, options: Options, prefix: str) -> Callable[[Vector], Vector]:
    """It is positive definite, so it needs no pivots."""
    defaults = LU_WITHOUT_PIVOTS if mass.comm.size == 1 else LU
    return ArraySolver(mass, options, prefix, LU if options.under(prefix) else defaults).solve
