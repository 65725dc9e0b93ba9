"""Solves with a symmetric operator that has a few dense rows, by their Schur complement."""

import numpy as np
from mpi4py import MPI
from scipy.linalg import lu_factor, lu_solve

from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.linear.krylov_arrays import Map
from madmm_fd.tuning import Rounding


class Bordered:
    """The inverse of [A Bᵀ; B C], from that of A. `rows` are this rank's columns of B, and every
    rank has the whole `corner` C."""

    def __init__(self, comm: MPI.Comm, inverse: Map, rows: np.ndarray, corner: np.ndarray) -> None:
        self._comm, self._inverse, self._rows = comm, inverse, rows
        if not len(rows):
            return
        self._responses = np.array([inverse(row) for row in rows])
        schur = corner - total(comm, rows @ self._responses.T)
        if not np.isfinite(schur).all():
            raise FloatingPointError
        sizes = np.abs(schur.diagonal())
        self._scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1.0))
        scaled = self._scale[:, None] * schur * self._scale
        # Rows that repeat each other would make it singular.
        signs = np.where(scaled.diagonal() > 0, 1.0, -1.0)
        self._factors = lu_factor(scaled + Rounding.border_shift * np.diag(signs))

    def __call__(self, force: Vector, in_border: Vector) -> tuple[Vector, Vector]:
        solution = self._inverse(force)
        if not len(self._rows):
            return solution, in_border
        left = in_border - total(self._comm, self._rows @ solution)
        border = self._scale * lu_solve(self._factors, self._scale * left, check_finite=False)
        return solution - border @ self._responses, border
