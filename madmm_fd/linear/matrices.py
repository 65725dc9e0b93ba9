"""Small tools for assembled PETSc matrices. None stands for a zero matrix."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from madmm_fd.base.parallel import anywhere, length, total
from madmm_fd.base.types import Vector
from madmm_fd.tuning import Algebra, Rounding, Sizes

#: A PETSc matrix, or None if it was made from None.
Matrix: TypeAlias = Any


class Operator:
    """A matrix that multiplies NumPy arrays. With `copies`, each of that many pieces of one, and
    with `factors`, each piece by its own number too."""

    def __init__(self, matrix: PETSc.Mat, copies: int = 1, factors: Vector | None = None) -> None:
        self.piece, self.copies, self.factors = matrix, copies, factors
        self._right, self._left = matrix.createVecs()
        #: On this rank, with all of its copies.
        self.shape = tuple(copies * size for size in matrix.getLocalSize())

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """With all of its copies."""
        whole = block_diagonal([self.piece] * self.copies)
        if self.factors is None:
            return whole
        return scaled(whole, np.repeat(self.factors, self._left.local_size))

    @cached_property
    def _whole(self) -> "Operator | None":
        """Many small products cost more than one with all copies."""
        is_small = self.copies * max(self.piece.getSize()) <= Sizes.joined_copies
        return Operator(self.matrix) if self.copies > 1 and is_small else None

    def __call__(self, values: Vector) -> Vector:
        return self._multiply(False, values, self._right, self._left)

    def transposed(self, values: Vector) -> Vector:
        return self._multiply(True, values, self._left, self._right)

    def on_rows(self, rows: np.ndarray) -> np.ndarray:
        """For one vector, or for an array with one in each row."""
        if rows.ndim == 1:
            return self(rows)
        found = np.empty((len(rows), self.shape[0]))
        for row, image in zip(rows, found):
            image[:] = self(row)
        return found

    def _multiply(self, transposed: bool, values: Vector, x: PETSc.Vec, y: PETSc.Vec) -> Vector:
        if self._whole is not None:
            return self._whole.transposed(values) if transposed else self._whole(values)
        pieces = np.ascontiguousarray(values, dtype=float).reshape(self.copies, x.local_size)
        out = np.empty((self.copies, y.local_size))
        for piece, product in zip(pieces, out):
            x.placeArray(piece)
            y.placeArray(product)
            try:
                (self.piece.multTranspose if transposed else self.piece.mult)(x, y)
            finally:
                x.resetArray()
                y.resetArray()
        if self.factors is not None:
            out *= self.factors[:, None]
        return out.ravel()


class Pair:
    """Two Operators on a diagonal."""

    def __init__(self, first: Operator, second: Operator) -> None:
        self._first, self._second = first, second

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return stacked([[self._first.matrix, None], [None, self._second.matrix]])

    def __call__(self, values: Vector) -> Vector:
        head, tail = np.split(values, [self._first.shape[1]])
        return np.append(self._first(head), self._second(tail))

    def transposed(self, values: Vector) -> Vector:
        head, tail = np.split(values, [self._first.shape[0]])
        return np.append(self._first.transposed(head), self._second.transposed(tail))


def from_entries(
    comm: MPI.Comm, shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray, values: object
) -> PETSc.Mat:
    """`shape` and `rows` are this rank's own, and `columns` are global."""
    order = np.argsort(rows, kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=shape[0]))])
    entries = np.broadcast_to(np.asarray(values, dtype=float), rows.shape)[order]
    csr = (starts.astype(PETSc.IntType), columns[order].astype(PETSc.IntType), entries)
    return PETSc.Mat().createAIJ([(size, None) for size in shape], csr=csr, comm=comm)


def first_index(comm: MPI.Comm, size: int) -> int:
    """The global number of this rank's first entry, if each rank has `size` of them."""
    return comm.exscan(size) or 0


def selection(
    comm: MPI.Comm, shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray
) -> PETSc.Mat:
    """Copies this rank's entries `columns` of one vector to its entries `rows` of another."""
    return from_entries(comm, shape, rows, columns + first_index(comm, shape[1]), 1.0)


def diagonal_matrix(comm: MPI.Comm, values: Vector) -> PETSc.Mat:
    rows = np.arange(values.size)
    columns = rows + first_index(comm, values.size)
    return from_entries(comm, (values.size, values.size), rows, columns, values)


def zero_matrix(comm: MPI.Comm, shape: tuple[int, int]) -> PETSc.Mat:
    return selection(comm, shape, np.empty(0, dtype=int), np.empty(0, dtype=int))


def from_columns(comm: MPI.Comm, columns: list[Vector]) -> PETSc.Mat:
    """A matrix with a few columns, which belong to rank 0."""
    dense = np.column_stack(columns)
    rows, numbers = np.nonzero(dense)
    shape = (len(dense), len(columns) if comm.rank == 0 else 0)
    return from_entries(comm, shape, rows, numbers, dense[rows, numbers])


def product(*factors: PETSc.Mat | None) -> Matrix:
    result = factors[-1]
    for factor in reversed(factors[:-1]):
        result = None if factor is None or result is None else factor.matMult(result)
    return result


def transpose(matrix: PETSc.Mat | None) -> Matrix:
    return None if matrix is None else matrix.transpose(PETSc.Mat())


def added(*terms: PETSc.Mat | None) -> Matrix:
    present = [term for term in terms if term is not None]
    if len(present) < 2:
        return present[0] if present else None
    result = present[0].duplicate(copy=True)
    for term in present[1:]:
        result.axpy(1.0, term, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return result


def scaled(
    matrix: PETSc.Mat | None, rows: Vector | float = 1.0, columns: Vector | float = 1.0
) -> Matrix:
    """diag(rows) matrix diag(columns)."""
    if matrix is None:
        return None
    result = matrix.duplicate(copy=True)
    right, left = matrix.createVecs()
    left.array_w[:], right.array_w[:] = rows, columns
    result.diagonalScale(left, right)
    return result


def stacked(blocks: list[list[PETSc.Mat | None]]) -> PETSc.Mat:
    """One matrix from blocks. Each rank has its rows of one block after another."""
    comm = next(block for block in blocks[0] if block is not None).comm
    nest = PETSc.Mat().createNest(blocks, comm=comm)
    matrix = nest.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
    nest.destroy()
    return matrix


def block_diagonal(blocks: list[PETSc.Mat] | None) -> Matrix:
    """From blocks of one shape. Each rank has its rows of one block after another."""
    if blocks is None:
        return None
    if len(blocks) == 1:
        return blocks[0]
    count, ranges = len(blocks), blocks[0].getOwnershipRangesColumn()
    rows, columns = blocks[0].getLocalSize()
    lengths = [np.zeros(1, dtype=int)]
    indices, entries = [np.empty(0, dtype=int)], [np.empty(0)]
    last = None
    for place, block in enumerate(blocks):
        if block is not last:
            last, (starts, own, values) = block, block.getValuesCSR()
            owners = np.searchsorted(ranges, own, side="right") - 1
            first, stride = own + (count - 1) * ranges[owners], np.diff(ranges)[owners]
        lengths.append(np.diff(starts))
        indices.append(first + place * stride)
        entries.append(values)
    pattern = (np.cumsum(np.concatenate(lengths)), np.concatenate(indices))
    csr = (*(numbers.astype(PETSc.IntType) for numbers in pattern), np.concatenate(entries))
    sizes = [(count * rows, None), (count * columns, None)]
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=blocks[0].comm)


def with_entries(
    matrix: PETSc.Mat, change: Callable[[np.ndarray], np.ndarray], negligible: float | None = None
) -> PETSc.Mat:
    """The matrix with a function applied to its entries, and without any `negligible` ones."""
    starts, columns, values = matrix.getValuesCSR()
    values = change(values)
    if negligible is not None:
        kept = np.flatnonzero(np.abs(values) > negligible)
        starts = np.searchsorted(kept, starts).astype(PETSc.IntType)
        columns, values = columns[kept], values[kept]
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=(starts, columns, values), comm=matrix.comm)


def diagonal_of(matrix: PETSc.Mat) -> Vector:
    return matrix.getDiagonal().array_r.copy()


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """To rounding, in every row, as a random vector shows it."""
    comm, operator = matrix.comm.tompi4py(), Operator(matrix)
    vector = np.random.default_rng(comm.rank).uniform(1, 2, operator.shape[0])
    sizes = Operator(with_entries(matrix, np.abs))(vector)
    difference = np.abs(operator(vector) - operator.transposed(vector))
    return not anywhere(comm, difference > Rounding.asymmetric_row * sizes)


def equilibration(matrix: PETSc.Mat) -> tuple[Vector, Vector]:
    """Ruiz's factors for the rows and the columns, which give each a norm of about 1."""
    squares = Operator(with_entries(matrix, np.square))
    rows, columns = np.ones((2, matrix.getLocalSize()[0]))
    for _ in range(Algebra.equilibration_sweeps):
        row_norms = rows**2 * squares(columns**2)
        column_norms = columns**2 * squares.transposed(rows**2)
        rows = rows / np.where(row_norms > 0, row_norms, 1) ** 0.25
        columns = columns / np.where(column_norms > 0, column_norms, 1) ** 0.25
    return rows, columns


def orthonormal(comm: MPI.Comm, vectors: list[Vector]) -> list[Vector]:
    """A basis of their span, by Gram and Schmidt."""
    basis: list[Vector] = []
    for vector in vectors:
        size = length(comm, vector)
        for other in 2 * basis:
            vector = vector - total(comm, other @ vector) * other
        if (left := length(comm, vector)) > Rounding.dependent * size:
            basis.append(vector / left)
    return basis


def null_space(matrix: PETSc.Mat, vectors: list[Vector]) -> PETSc.NullSpace:
    basis = []
    for vector in orthonormal(matrix.comm.tompi4py(), vectors):
        basis.append(matrix.createVecRight())
        basis[-1].array_w[:] = vector
    return PETSc.NullSpace().create(vectors=basis, comm=matrix.comm)


def is_solved(matrix: PETSc.Mat, rhs: Vector, solution: Vector, rtol: float) -> bool:
    """Whether the true residual is within the tolerance, or as small as rounding lets it be.

    Options can make a KSP call anything converged.
    """
    comm = matrix.comm.tompi4py()
    residual = length(comm, Operator(matrix)(solution) - rhs)
    terms = length(comm, diagonal_of(matrix) * solution)
    rounding = Rounding.of_residual * np.finfo(float).eps * terms
    return bool(np.isfinite(residual) and residual <= rtol * length(comm, rhs) + rounding)
