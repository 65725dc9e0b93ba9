"""Positive definite sparse matrices: exact solves, and noise that has one as its covariance."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from numpy.polynomial import Chebyshev
from scipy import sparse
from scipy.sparse.linalg import splu

from madmm_fd.base import interrupts
from madmm_fd.base.parallel import on_root
from madmm_fd.base.types import Parameters
from madmm_fd.defaults import STATE_ALGEBRAIC
from madmm_fd.linear import matrices
from madmm_fd.linear.krylov_arrays import spectrum
from madmm_fd.linear.ksp import LU_WITHOUT_PIVOTS, ArraySolver
from madmm_fd.linear.matrices import Operator
from madmm_fd.options.chosen import Options
from madmm_fd.tuning import Priors, Sizes

PREFIX = "control_prior_"
#: Makes so many independent vectors, one in each row.
Noise = Callable[[np.random.Generator, int], np.ndarray]

_CHOLESKY: Parameters = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
}
_JACOBI: Parameters = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": Priors.exact}
_MULTIGRID: Parameters = {**STATE_ALGEBRAIC, "ksp_type": "cg", "ksp_rtol": Priors.exact}


class ExactInverse:
    """It takes one vector, or an array with one in each row."""

    def __init__(self, matrix: PETSc.Mat, options: Options, prefix: str, how: Parameters) -> None:
        self._solver = ArraySolver(matrix, options, prefix, how)
        self._name, self._comm = options.prefix + prefix, matrix.comm.tompi4py()

    def __call__(self, forces: np.ndarray) -> np.ndarray:
        solver = self._solver
        if forces.ndim == 1:
            found = solver.solve(forces)
            if solver.ksp.getConvergedReason() < 0:
                raise ValueError(
                    f"a solve with the prior has failed; see {self._name}ksp_converged_reason"
                )
            return found
        if solver.ksp.getType() is None:
            self(np.ones(forces.shape[1]))  # Only a first solve tells whether it has factors.
        if not (solver.has_factors and len(forces)):
            return np.array([self(force) for force in forces]).reshape(forces.shape)
        interrupts.raise_pending(self._comm)
        return solver.solve_rows(forces)


def inverse_of(
    matrix: PETSc.Mat, dimension: int, options: Options, *, is_like_mass: bool, is_in_batches: bool
) -> ExactInverse:
    """By the method that is quickest for many solves. MUMPS is twice as quick as PETSc for a batch
    of them, and half as quick for one."""
    if (size := matrix.getSize()[0]) <= Sizes.direct_prior[dimension]:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        is_own = matrix.comm.size == 1 and size <= Sizes.unpivoted[dimension] and not is_in_batches
        how = {**LU_WITHOUT_PIVOTS, "pc_type": "cholesky"} if is_own else _CHOLESKY
        return ExactInverse(matrix, options, PREFIX, how)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return ExactInverse(matrix, options, PREFIX, _JACOBI if is_like_mass else _MULTIGRID)


def inverse_of_mass_by_iteration(mass: PETSc.Mat, options: Options) -> ExactInverse:
    """It needs no set-up, which suits a few solves."""
    return ExactInverse(mass, options, PREFIX + "mass_", _JACOBI)


def noise_by_polynomial(mass: PETSc.Mat) -> Noise:
    """For a matrix that is like a mass matrix, whose root is near a polynomial of low degree."""
    comm, roots = mass.comm.tompi4py(), np.sqrt(matrices.diagonal_of(mass))
    unit = Operator(matrices.scaled(mass, 1 / roots, 1 / roots))
    start = np.random.default_rng(comm.rank).normal(size=roots.size)
    found = spectrum(comm, unit, lambda dual: dual, start, Priors.lanczos_steps)
    # Lanczos finds the spectrum from within.
    low, high = found.lowest / Priors.margin, found.highest * Priors.margin
    degree = int(np.ceil(Priors.root_degree * np.sqrt(high / low)))
    coefficients = Chebyshev.interpolate(np.sqrt, degree, domain=[low, high]).coef

    def centred(rows: np.ndarray) -> np.ndarray:
        return (2 * unit.on_rows(rows) - (high + low) * rows) / (high - low)

    def noise(random: np.random.Generator, count: int) -> np.ndarray:
        before = random.standard_normal((count, roots.size))
        term = centred(before)
        whole = coefficients[0] * before + coefficients[1] * term
        for coefficient in coefficients[2:]:
            before, term = term, 2 * centred(term) - before
            whole += coefficient * term
        return roots * whole

    return noise


def noise_by_factors(matrix: PETSc.Mat) -> Noise | None:
    """From Cholesky's factor, or None if there is none. PETSc gives no access to a parallel one,
    so rank 0 has it all."""
    comm, (starts, columns, entries) = matrix.comm.tompi4py(), matrix.getValuesCSR()
    shape = (len(starts) - 1, matrix.getSize()[1])
    pieces = comm.gather(sparse.csr_array((entries, columns, starts), shape=shape))
    ends, factors = matrix.getOwnershipRanges()[1:-1], []

    def factorise() -> bool:
        whole, symmetric = sparse.vstack(pieces, format="csc"), {"SymmetricMode": True}
        try:
            found = splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=symmetric)
        except RuntimeError:  # A pivot is zero.
            return False
        pivots = found.U.diagonal()
        factors.append(found.L.multiply(np.sqrt(np.abs(pivots))).tocsr()[found.perm_c])
        return bool((pivots > 0).all() and (found.perm_r == found.perm_c).all())

    def noise(random: np.random.Generator, count: int) -> np.ndarray:
        if comm.rank:
            return comm.scatter(None)
        whole = factors[0] @ random.standard_normal((shape[1], count))
        return comm.scatter([np.ascontiguousarray(own.T) for own in np.split(whole, ends)])

    return noise if on_root(comm, factorise) else None
