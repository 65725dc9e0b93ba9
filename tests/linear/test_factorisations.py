"""Direct solves that fail at first, and are tried again."""

import numpy as np
import pytest
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from madmm_fd.engines.forms.curvature.dense import DenseSystem
from madmm_fd.linear.bordering import Bordered
from madmm_fd.linear.definite import ExactInverse, noise_by_factors
from madmm_fd.linear.ksp import LU, ArraySolver
from madmm_fd.linear.saddle_point import SaddlePointSolver
from madmm_fd.options.chosen import Options


def petsc_matrix(entries):
    entries = sparse.csr_matrix(entries)
    csr = entries.indptr, entries.indices, entries.data
    return PETSc.Mat().createAIJ(entries.shape, csr=csr, comm=PETSc.COMM_SELF)


def test_factors_that_need_pivots_get_them():
    K, eye = np.array([[1e-30, 1, 2], [1, 1e-30, 3], [4, 1, 1e-30]]), np.eye(3)
    blocks = [[K, None, -eye], [1e-30 * eye, K.T, None], [None, -eye, eye]]
    solver = SaddlePointSolver(
        [[None if own is None else petsc_matrix(own) for own in row] for row in blocks],
        *np.ones((3, 3)),
        Options({}, None),
        may_skip_pivots=True,
    )
    solver.set_diagonal(np.zeros(3))
    rhs = np.random.default_rng(0).normal(size=(3, 3))
    found = solver.solve(*rhs)
    exact = np.linalg.solve(sparse.bmat(blocks).toarray(), rhs.ravel())
    assert found.trusted and np.r_[found.y, found.p, found.u] == pytest.approx(exact)


TIGHT = {**LU, "mat_mumps_icntl_14": 1, "mat_mumps_icntl_6": 0}


def with_delayed_pivots():
    """A diagonal this small makes MUMPS delay its pivots, which its analysis has not foreseen."""
    side, random = 20, np.random.default_rng(0)
    line = sparse.diags([1.0, 1.0], [-1, 1], shape=(side, side))
    entries = sparse.csr_matrix(sparse.kronsum(line, line))
    entries.data *= random.uniform(1, 2, entries.nnz)
    return entries + 1e-9 * sparse.identity(side**2), np.ones(side**2)


def test_mumps_gets_more_work_space_when_it_runs_out():
    entries, rhs = with_delayed_pivots()
    solver = ArraySolver(petsc_matrix(entries), Options({}, None), "", TIGHT)
    assert entries @ solver.solve(rhs) == pytest.approx(rhs, abs=1e-5)
    assert solver.ksp.getPC().getFactorMatrix().getMumpsIcntl(14) > 1


def test_a_work_space_that_the_user_chose_is_kept():
    entries, rhs = with_delayed_pivots()
    options = Options({"mat_mumps_icntl_14": 1}, None)
    with pytest.raises(MemoryError, match="Raise .*mat_mumps_icntl_14"):
        ArraySolver(petsc_matrix(entries), options, "", TIGHT).solve(rhs)


@pytest.mark.parametrize("entries", [[[1.0, 1.0], [1.0, 1.0]], [[1.0, 2.0], [2.0, 1.0]]])
def test_a_matrix_that_is_not_definite_has_no_noise(entries):
    assert noise_by_factors(petsc_matrix(entries)) is None


def test_a_force_with_nan_is_not_blamed_on_the_factors():
    one = petsc_matrix([[1.0]])
    blocks = [[one, None, one], [one, one, None], [None, one, one]]
    solver = SaddlePointSolver(blocks, *np.ones((3, 1)), Options({}, None))
    solver.set_diagonal(np.zeros(1))
    with pytest.raises(FloatingPointError):
        solver.solve(*np.full((3, 1), np.nan))


def test_dense_factors_of_nan_raise_the_error_that_the_solver_reports():
    """SciPy's own is a ValueError, which would pass for bad input."""

    def broken(vector):
        return np.nan * vector

    with pytest.raises(FloatingPointError):
        Bordered(MPI.COMM_SELF, broken, np.ones((1, 3)), np.zeros((1, 1)))
    with pytest.raises(FloatingPointError):
        DenseSystem(MPI.COMM_SELF, 3, broken).inverse(np.zeros(3))


def test_an_unfinished_solve_with_a_prior_is_not_passed_on():
    hasty = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}
    inverse = ExactInverse(petsc_matrix(np.diag([1.0, 5, 30])), Options({}, None), "own_", hasty)
    with pytest.raises(ValueError, match="own_ksp_converged_reason"):
        inverse(np.ones(3))
