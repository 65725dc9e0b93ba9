"""The model that learns, on a matrix of ten rows."""

from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI

from madmm_fd.methods.outer.learning import LearningHessian

SIZE, ALPHA = 10, 0.1
CONTROLS = SimpleNamespace(
    comm=MPI.COMM_SELF,
    alpha=ALPHA,
    lumped=np.ones(SIZE),
    inverse_lumped=np.ones(SIZE),
    norm=np.linalg.norm,
    riesz=lambda force, start, reduction: force,
)


def hessian(seed):
    factor = np.random.default_rng(seed).normal(size=(SIZE, 4))
    return ALPHA * np.eye(SIZE) + factor @ factor.T


def model_of(matrix, highest):
    base = SimpleNamespace(
        suits_admm=True,
        suits_newton=not highest,
        is_by_sweeps=False,
        highest=highest,
        modulus=ALPHA,
        apply=matrix.__matmul__,
        preconditioner=lambda diagonal: lambda force: force / (ALPHA + diagonal),
        penalised=lambda sigma: np.linalg.inv(matrix + sigma * np.eye(SIZE)).__matmul__,
    )
    return LearningHessian(base, CONTROLS)


def written_out(apply):
    return np.column_stack([apply(unit) for unit in np.eye(SIZE)])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("has_coarse_model", [False, True])
def test_each_step_is_learnt_and_the_inverses_follow(seed, has_coarse_model):
    true = hessian(seed)
    model = model_of(hessian(99), 20) if has_coarse_model else model_of(ALPHA * np.eye(SIZE), 0)
    for step in np.random.default_rng(seed).normal(size=(4, SIZE)):
        model.learn(step, true @ step, 0 * step, is_quadratic=True)
        matrix = written_out(model.apply)
        np.testing.assert_allclose(matrix @ step, true @ step, atol=1e-10)
        assert np.linalg.eigvalsh(matrix)[0] > 0
        penalised = written_out(model.penalised(2.0))
        np.testing.assert_allclose(penalised, np.linalg.inv(matrix + 2 * np.eye(SIZE)), atol=1e-10)
        held = np.where(np.arange(SIZE) < 3, np.inf, 1.0)
        shifted = written_out(model.shifted(held, 1e-12))[3:, 3:]
        np.testing.assert_allclose(shifted, np.linalg.inv(matrix[3:, 3:] + np.eye(7)), atol=1e-8)


def test_negative_curvature_leaves_it_convex():
    model, step = model_of(hessian(0), 20), np.ones(SIZE)
    model.learn(step, -step, 0 * step, is_quadratic=False)
    assert np.linalg.eigvalsh(written_out(model.apply))[0] > 0
