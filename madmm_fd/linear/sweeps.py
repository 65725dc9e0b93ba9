"""Projection on bounds in the norm of a mass matrix, by Gauss-Seidel sweeps in C.

One does the work of three Jacobi sweeps in NumPy, for less than the price of one.
"""

import ctypes
from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc

from madmm_fd.base import internals
from madmm_fd.base.types import Vector
from madmm_fd.linear import matrices

_SOURCE = Path(__file__).with_name("sweeps.c").read_text()


class ProjectedSweeps:
    """For a positive definite matrix, which acts on each of `copies` pieces of an array."""

    def __init__(self, matrix: PETSc.Mat, copies: int = 1) -> None:
        comm, self._copies = matrix.comm.tompi4py(), copies
        self._sweep = internals.compile_library(_SOURCE, comm).projected_sweep
        self._sweep.argtypes = [ctypes.c_int64] * 3 + [ctypes.c_void_p] * 10
        self._sweep.restype = None
        starts, columns, entries = matrix.getValuesCSR()
        diagonal, self._outside = matrices.diagonal_of(matrix), None
        if comm.size > 1:
            first, end = matrix.getOwnershipRange()
            is_own = (first <= columns) & (columns < end)
            rows = np.repeat(np.arange(diagonal.size), np.diff(starts))[~is_own]
            others = entries[~is_own]
            shape = (diagonal.size, diagonal.size)
            outside = matrices.from_entries(comm, shape, rows, columns[~is_own], others)
            self._outside = matrices.Operator(outside, copies)
            # Ranks sweep at the same time, which converges only with this much damping.
            diagonal += np.bincount(rows, np.abs(others), diagonal.size) / 2
            starts = np.searchsorted(np.flatnonzero(is_own), starts)
            columns, entries = columns[is_own] - first, entries[is_own]
        self._matrix = starts.astype(np.int64), columns.astype(np.int32), entries, 1 / diagonal

    def __call__(
        self,
        values: Vector,
        force: Vector | None,
        z: Vector,
        lower: Vector,
        upper: Vector,
        costs: Vector | None,
        count: int,
    ) -> None:
        """Moves z, in place, toward the least ½ ‖z − values‖² − (force, z) + Σ costsᵢ |zᵢ|."""
        size, apart = z.size // self._copies, values - z
        for index in range(count):
            outside = force
            if self._outside is not None:
                outside = self._outside(apart) + (0 if force is None else force)
            arrays = (outside, lower, upper, costs, apart, z)
            addresses = [own.ctypes.data for own in self._matrix]
            addresses += [_address(array, z.size) for array in arrays]
            self._sweep(self._copies, size, index % 2, *addresses)


def _address(array: Vector | None, size: int) -> int | None:
    if array is None:
        return None
    assert array.dtype == np.float64 and array.flags.c_contiguous and array.shape == (size,)
    return array.ctypes.data
