"""The one place that makes a PETSc KSP, lends it its options, runs it, and asks why it ended."""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from madmm_fd.base import interrupts
from madmm_fd.base.types import Parameters, Vector
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import Algebra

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
# MUMPS's codes for a lack of memory.
_TOO_LITTLE_FORESEEN, _TOO_LITTLE_AVAILABLE = (-8, -9, -11, -14, -17, -20), (-5, -7, -13, -19)


class Ksp:
    """Its options have a prefix, and lie over the defaults."""

    def __init__(self, comm: MPI.Comm, options: Options, prefix: str, defaults: Parameters) -> None:
        self._options, self._comm, self._prefix = options, comm, prefix
        self.defaults = {prefix + name: value for name, value in defaults.items()}
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(options.prefix + prefix)

    def options_lent(self) -> AbstractContextManager[None]:
        return self._options.lent(self.defaults)

    def set_up(self) -> None:
        with self.options_lent():
            self.ksp.setFromOptions()

    def aim_at(self, **tolerances: float) -> None:
        """Sets `rtol` or `max_it`, unless the user has."""
        for name, value in tolerances.items():
            if not self._options.is_chosen_for(self.ksp, f"ksp_{name}"):
                self.ksp.setTolerances(**{name: value})

    def run(self, rhs: PETSc.Vec, solution: PETSc.Vec, *, transposed: bool = False) -> int:
        """Solves, and returns PETSc's reason. Then raises whatever was held back during the solve,
        or MemoryError if a factorisation does not fit. Collective."""
        ksp = self.ksp
        with _kept_after_error(ksp):
            (ksp.solveTranspose if transposed else ksp.solve)(rhs, solution)
        interrupts.raise_pending(self._comm)
        if ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
            if self._has_made_room():
                solution.zeroEntries()
                return self.run(rhs, solution, transposed=transposed)
            explain_failure(ksp)
        return ksp.getConvergedReason()

    def _has_made_room(self) -> bool:
        """If MUMPS has run out of the work space that it foresaw, and may have more."""
        ksp = self.ksp
        if _mumps_status(ksp) not in _TOO_LITTLE_FORESEEN:
            return False
        factors, operators = ksp.getPC().getFactorMatrix(), ksp.getOperators()
        margin, name = factors.getMumpsIcntl(14), "mat_mumps_icntl_14"
        is_chosen = self._options.is_chosen_for(ksp, name) or factors.getMumpsIcntl(23)
        if margin >= Algebra.largest_margin or is_chosen:
            return False
        # Only a new analysis takes the margin into account.
        self.defaults[self._prefix + name] = Algebra.margin_growth * max(
            margin, Algebra.least_margin
        )
        ksp.reset()
        ksp.setOperators(*operators)
        with self.options_lent():
            ksp.setUp()
        return True


class ArraySolver(Ksp):
    """For one matrix and NumPy arrays. A solve that fails gives NaN."""

    def __init__(
        self, matrix: PETSc.Mat, options: Options, prefix: str, defaults: Parameters = LU
    ) -> None:
        super().__init__(matrix.comm.tompi4py(), options, prefix, defaults)
        self.ksp.setOperators(matrix)
        self._solution, self._rhs = matrix.createVecs()
        self._is_set_up = False
        # Factors that the user has not asked to see or change need no KSP round them.
        self._is_plain = defaults.get("ksp_type") == "preonly" and not options.under(prefix)
        self._factors: PETSc.PC | None = None

    @property
    def has_factors(self) -> bool:
        return self._factors is not None

    def solve_rows(self, rows: np.ndarray) -> np.ndarray:
        """With those factors, which are far quicker for many at once."""
        found, sizes = np.empty(rows.shape), ((rows.shape[1], None), (None, len(rows)))
        rhs, solutions = (
            PETSc.Mat().createDense(sizes, array=own.reshape(-1), comm=self._comm)
            for own in (np.ascontiguousarray(rows), found)
        )
        self.ksp.getPC().matApply(rhs, solutions)
        rhs.destroy()
        solutions.destroy()
        return found

    def matrix_changed(self) -> None:
        self._is_set_up, self._factors = False, None

    def precondition(self, rhs: Vector, transposed: bool = False) -> Vector:
        """One application of the preconditioner, after `set_up`."""
        self._rhs.array_w[:], pc = rhs, self.ksp.getPC()
        apply = pc.applyTranspose if transposed else pc.apply
        with _kept_after_error(self.ksp), self._lent_at_first():
            self.ksp.setUp()
            apply(self._rhs, self._solution)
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
        if self.ksp.getType() is None:
            self.set_up()
        with self._lent_at_first():
            reason = self.run(self._rhs, self._solution, transposed=transposed)
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
            return np.full(rhs.size, np.nan)
        if self._is_plain:
            self._factors = self.ksp.getPC()
        return size * self._solution.array_r

    @contextmanager
    def _lent_at_first(self) -> Iterator[None]:
        """Inner solvers read their options during the first solve."""
        with nullcontext() if self._is_set_up else self.options_lent():
            yield
        self._is_set_up = True


def inverse_of_mass(mass: PETSc.Mat, options: Options, prefix: str) -> Callable[[Vector], Vector]:
    """It is positive definite, so it needs no pivots."""
    defaults = LU_WITHOUT_PIVOTS if mass.comm.size == 1 else LU
    return ArraySolver(mass, options, prefix, LU if options.under(prefix) else defaults).solve


@contextmanager
def _kept_after_error(ksp: PETSc.KSP) -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        # Only PETSc's own errors, and those of a user's preconditioner, come this way. A multigrid
        # that one stops in mid-cycle crashes when it is destroyed, so it has to be kept.
        trace = str(error)
        if "KSPSolve" not in trace or re.search(r"PCMG\w*Cycle", trace):
            ksp.incRef()
        raise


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
