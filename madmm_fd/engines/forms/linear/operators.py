"""K on one mesh, with rows and columns of the identity at the fixed entries."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from madmm_fd.base.parallel import largest, length
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms import arrays
from madmm_fd.engines.forms.step.step import Point, Step
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.linear import matrices
from madmm_fd.linear.krylov_arrays import Map
from madmm_fd.linear.matrices import Operator
from madmm_fd.tuning import Rounding, Sizes


@dataclass
class Solved:
    values: Vector
    #: About how large the error is, relative to the values.
    left_over: float


class StateSolver(Protocol):
    #: A running total.
    iterations: int

    @property
    def description(self) -> str: ...

    def solve(self, rhs: Vector, reduction: float, *, transposed: bool = False) -> Solved:
        """With K at the point of its operators. Raises LinearSolveError if it cannot."""

    def view(self, viewer: PETSc.Viewer) -> None: ...


def can_factorise(step: Step, share_of_limit: float = 1) -> bool:
    return step.dofs <= share_of_limit * Sizes.direct[step.dimension]


class StateOperators:
    """They are at the point of the last call of `linearise`, which a constant K does not need."""

    def __init__(self, step: Step) -> None:
        self.step = step

    def linearise(self, point: Point) -> "StateOperators":
        self.step.enter(point)
        return self

    @cached_property
    def matrix_free(self) -> Operator:
        bcs = self.step.dirichlet.homogeneous
        return Operator(fd.assemble(self.step.jacobian, bcs=bcs, mat_type="matfree").petscmat)

    @cached_property
    def assembled(self) -> PETSc.Mat:
        """At the point of the first call since `forget`."""
        return constrained(self.step, arrays.matrix_of(self.step.jacobian))

    @cached_property
    def product(self) -> Operator:
        """With that matrix."""
        return Operator(self.assembled)

    @property
    def has_matrix_free_diagonal(self) -> bool:
        """Firedrake has none for interior facets."""
        integrals = self.step.jacobian.integrals()
        return not any("interior_facet" in integral.integral_type() for integral in integrals)

    def diagonal(self) -> Vector:
        is_plain = self.has_matrix_free_diagonal and len(self.step.space) == 1
        matrix = self.matrix_free.matrix if is_plain else arrays.matrix_of(self.step.jacobian)
        return matrices.diagonal_of(matrix) * self.step.dirichlet.is_free

    def require_numbers(self) -> None:
        if not np.isfinite(self.assembled.norm()):
            raise ValueError("F has NaN or infinite values")

    def require_null_space(self) -> None:
        """A coarser mesh has only approximations of the vectors."""
        step = self.step
        if step.null_vectors:
            _require_zeros("nullspace", "", self.matrix_free, step.null_vectors, step.comm)
        if step.forms.transpose_nullspace:
            apply, vectors = self.matrix_free.transposed, step.transpose_null_vectors
            _require_zeros("transpose_nullspace", "'s transpose", apply, vectors, step.comm)

    @property
    def is_assembled(self) -> bool:
        return "assembled" in vars(self)

    def forget(self) -> None:
        for name in ("assembled", "product"):
            vars(self).pop(name, None)


def _require_zeros(name: str, side: str, apply: Map, vectors: list[Vector], comm: MPI.Comm) -> None:
    for vector in vectors:
        signs = np.random.default_rng(comm.rank).choice([-1.0, 1.0], vector.size)
        if length(comm, apply(vector)) > Rounding.null_image * length(comm, apply(signs * vector)):
            raise ValueError(
                f"{name} has a vector that the state operator{side} does not take to zero"
            )


def fixed_diagonal(matrix: PETSc.Mat, is_free: np.ndarray) -> Vector:
    """At the fixed entries, numbers of the size of K's own, so that no pivot looks small."""
    diagonal = np.abs(matrices.diagonal_of(matrix))
    diagonal = np.where(diagonal > 0, diagonal, largest(matrix.comm.tompi4py(), diagonal) or 1.0)
    return np.where(is_free, 0.0, diagonal)


def unconstrained(step: Step) -> Operator:
    """K without boundary conditions, matrix-free, at the point that the step has entered."""
    return Operator(fd.assemble(step.jacobian, mat_type="matfree").petscmat)


def constrained(step: Step, matrix: PETSc.Mat) -> PETSc.Mat:
    """In place."""
    addition, is_free = matrix.createVecs()
    is_free.array_w[:] = step.dirichlet.is_free
    addition.array_w[:] = fixed_diagonal(matrix, step.dirichlet.is_free)
    matrix.diagonalScale(is_free, is_free)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setDiagonal(addition, PETSc.InsertMode.ADD_VALUES)
    return matrix


def bordered(step: Step | Chain, matrix: PETSc.Mat) -> PETSc.Mat:
    """[K L; Nᵀ 0], which is regular if N and L span the null spaces of K and Kᵀ. Rank 0 has the
    new rows."""
    if (basis := step.null_basis()) is None:
        return matrix
    diagonal = np.abs(matrices.diagonal_of(matrix))
    size = largest(step.comm, diagonal) or 1.0
    border, left = (matrices.scaled(own, size) for own in (basis, step.null_basis(True)))
    corner = matrices.diagonal_matrix(step.comm, np.zeros(border.getLocalSize()[1]))
    return matrices.stacked([[matrix, left], [matrices.transpose(border), corner]])
