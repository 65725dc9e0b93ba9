"""Lanczos and conjugate gradients on arrays, against known spectra and solutions."""

import numpy as np
import pytest
from mpi4py import MPI

from madmm_fd.linear.krylov_arrays import (
    SolverWithMemory,
    conjugate_gradients,
    minimal_residuals,
    spectrum,
)


@pytest.mark.parametrize("size", [25, 49, 300])
def test_lanczos_finds_no_eigenvalue_outside_a_clustered_spectrum(size):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    values = 0.1 + 20 / np.arange(1, size + 1) ** 3
    matrix = basis * values @ basis.T
    found = spectrum(MPI.COMM_SELF, matrix.dot, lambda dual: dual, rng.normal(size=size), 60)
    assert (found.lowest, found.highest) == pytest.approx((values[-1], values[0]), rel=1e-3)


def test_a_solver_with_memory_needs_no_step_for_a_known_force():
    rng, calls = np.random.default_rng(0), []
    values, force = 1 + 50 / np.arange(1, 200) ** 2, rng.normal(size=199)
    solve = SolverWithMemory(MPI.COMM_SELF, lambda x: calls.append(1) or values * x, np.copy)
    first, count = solve(force), len(calls)
    assert np.linalg.norm(first - force / values) <= 2e-3 * np.linalg.norm(force)
    assert solve(3 * force) == pytest.approx(3 * first) and len(calls) == count


@pytest.mark.parametrize("curvature", [0.0, -1.0])
def test_no_step_is_taken_along_a_direction_that_does_not_curve_upward(curvature):
    def apply(values):
        return curvature * values

    force = np.ones(3)
    assert not conjugate_gradients(MPI.COMM_SELF, apply, np.copy, force, 1e-6, 10).any()
    assert not SolverWithMemory(MPI.COMM_SELF, apply, np.copy)(force).any()


def test_a_breakdown_of_gmres_claims_no_reduction():
    solution, left, _ = minimal_residuals(MPI.COMM_SELF, np.zeros_like, np.copy, np.ones(3), 0.1, 9)
    assert left == 1 and np.isfinite(solution).all()


def test_the_spectrum_of_an_empty_space():
    found = spectrum(MPI.COMM_SELF, np.copy, np.copy, np.zeros(3), 5)
    assert found.lowest == found.highest == 0 and not found.lowest_vector.any()
