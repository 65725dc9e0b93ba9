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
from madmm_fd.engines.forms.level import Level
from madmm_fd.linear import matrices
from madmm_fd.linear.krylov_arrays import Map
from madmm_fd.linear.matrices import Operator

#: The most unknowns for a direct solver that the user did not ask for, by dimension.
DIRECT_DOFS = {1: 20_000_000, 2: 2_500_000, 3: 200_000}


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
        """With K at the level's present state. Raises LinearSolveError if it cannot."""

    def view(self, viewer: PETSc.Viewer) -> None: ...


def can_factorise(level: Level, times_larger: int = 1) -> bool:
    return times_larger * level.dofs <= DIRECT_DOFS[level.dimension]


class StateOperators:
    def __init__(self, level: Level) -> None:
        self.level = level

    @cached_property
    def matrix_free(self) -> Operator:
        """It follows the level's state and data."""
        bcs = self.level.dirichlet.homogeneous
        return Operator(fd.assemble(self.level.jacobian, bcs=bcs, mat_type="matfree").petscmat)

    @cached_property
    def assembled(self) -> PETSc.Mat:
        """At the state and data of the first call since `forget`."""
        return constrained(self.level, self.level.state_matrix())

    @property
    def has_matrix_free_diagonal(self) -> bool:
        """Firedrake has none for interior facets."""
        integrals = self.level.jacobian.integrals()
        return not any("interior_facet" in integral.integral_type() for integral in integrals)

    def diagonal(self) -> Vector:
        """At the present state and data."""
        is_plain = self.has_matrix_free_diagonal and len(self.level.space) == 1
        matrix = self.matrix_free.matrix if is_plain else self.level.state_matrix()
        return matrices.diagonal_of(matrix) * self.level.dirichlet.is_free

    def require_numbers(self) -> None:
        if not np.isfinite(self.assembled.norm()):
            raise ValueError("F has NaN or infinite values")

    def require_null_space(self) -> None:
        """At the present state and data. A coarser mesh has only approximations of the vectors."""
        level = self.level
        if level.null_vectors:
            _require_zeros("nullspace", "", self.matrix_free, level.null_vectors, level.comm)
        if level.forms.transpose_nullspace:
            apply, vectors = self.matrix_free.transposed, level.transpose_null_vectors
            _require_zeros("transpose_nullspace", "'s transpose", apply, vectors, level.comm)

    def forget(self) -> None:
        vars(self).pop("assembled", None)


def _require_zeros(name: str, side: str, apply: Map, vectors: list[Vector], comm: MPI.Comm) -> None:
    for vector in vectors:
        signs = np.random.default_rng(comm.rank).choice([-1.0, 1.0], vector.size)
        if length(comm, apply(vector)) > 1e-6 * length(comm, apply(signs * vector)):
            raise ValueError(
                f"{name} has a vector that the state operator{side} does not take to zero"
            )


def fixed_diagonal(level: Level, matrix: PETSc.Mat) -> Vector:
    """At the fixed entries, numbers of the size of K's own, so that no pivot looks small."""
    diagonal = np.abs(matrices.diagonal_of(matrix))
    diagonal = np.where(diagonal > 0, diagonal, largest(level.comm, diagonal) or 1.0)
    return np.where(level.dirichlet.is_free, 0.0, diagonal)


def constrained(level: Level, matrix: PETSc.Mat) -> PETSc.Mat:
    """In place."""
    addition, is_free = matrix.createVecs()
    addition.array_w[:], is_free.array_w[:] = fixed_diagonal(level, matrix), level.dirichlet.is_free
    matrix.diagonalScale(is_free, is_free)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setDiagonal(addition, PETSc.InsertMode.ADD_VALUES)
    return matrix


def bordered(level: Level, matrix: PETSc.Mat) -> PETSc.Mat:
    """[K L; Nᵀ 0], which is regular if N and L span the null spaces of K and Kᵀ. Rank 0 has the
    new rows."""
    if (basis := level.null_basis()) is None:
        return matrix
    diagonal = np.abs(matrices.diagonal_of(matrix))
    size = largest(level.comm, diagonal) or 1.0
    border, left = (matrices.scaled(own, size) for own in (basis, level.null_basis(True)))
    corner = matrices.diagonal_matrix(level.comm, np.zeros(border.getLocalSize()[1]))
    return matrices.stacked([[matrix, left], [matrices.transpose(border), corner]])
