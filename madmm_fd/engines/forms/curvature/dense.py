"""Solves with a Hessian that is written out in full, for a few controls."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.linalg import lu_factor, lu_solve

from madmm_fd.base import interrupts
from madmm_fd.base.parallel import total
from madmm_fd.base.types import Vector
from madmm_fd.engines.forms.curvature.hessian import StatePart
from madmm_fd.engines.forms.system.chain import Chain
from madmm_fd.linear.krylov_arrays import Map
from madmm_fd.linear.matrices import first_index
from madmm_fd.tuning import Sizes


def has_few_controls(chain: Chain) -> bool:
    controls, states = total(chain.comm, [chain.controls.size, chain.size])
    return controls <= Sizes.dense_controls and controls * states <= Sizes.dense_entries


def is_quicker_dense(chain: Chain) -> bool:
    """Whether two solves for each control cost less than work with the optimality system."""
    controls, dofs = total(chain.comm, chain.controls.size), chain.step.dofs
    is_large = dofs >= Sizes.dense_from[chain.step.dimension] and chain.steps == 1
    return is_large and controls <= min(Sizes.dense_controls, dofs / Sizes.dense_states_a_control)


class DenseSystem:
    """It serves as `OptimalitySystem` does. Every rank has the whole Hessian."""

    def __init__(self, comm: MPI.Comm, size: int, hessian: Map, part: StatePart) -> None:
        self._comm, self._part = comm, part
        first = first_index(comm, size)
        self._own, self._count = slice(first, first + size), comm.allreduce(size)
        matrix = np.vstack(comm.allgather(self._by_columns(hessian)))
        self._matrix = (matrix + matrix.T) / 2

    def inverse(self, diagonal: Vector) -> Map:
        solve = self._solver(self._matrix, diagonal)
        return lambda force: solve(self._whole(force))[self._own]

    def inverse_with_state(
        self, diagonal: Vector, of_state: Vector
    ) -> Callable[[Vector, Vector], tuple[Vector, Vector]]:
        derivative, is_bounded = self._state_derivative, of_state > 0
        weighted = derivative[is_bounded] * np.sqrt(of_state[is_bounded])[:, None]
        solve = self._solver(self._matrix + self._comm.allreduce(weighted.T @ weighted), diagonal)

        def solve_both(force: Vector, on_state: Vector) -> tuple[Vector, Vector]:
            through_state = self._comm.allreduce(on_state @ derivative)
            change = solve(self._whole(force) + through_state)
            return change[self._own], derivative @ change

        return solve_both

    @cached_property
    def _state_derivative(self) -> np.ndarray:
        """This rank's rows."""
        return self._by_columns(self._part.state_change)

    def _by_columns(self, apply: Map) -> np.ndarray:
        columns = []
        for unit in np.eye(self._count):
            interrupts.raise_pending(self._comm)
            columns.append(apply(unit[self._own]))
        return np.column_stack(columns)

    def _whole(self, values: Vector) -> Vector:
        return np.concatenate(self._comm.allgather(values))

    def _solver(self, matrix: np.ndarray, diagonal: Vector) -> Map:
        diagonal = self._whole(diagonal)
        free = np.flatnonzero(np.isfinite(diagonal))
        matrix = matrix[np.ix_(free, free)] + np.diag(diagonal[free])
        scale = 1 / np.sqrt(np.abs(matrix.diagonal()))
        if not np.isfinite(scale).all():
            raise FloatingPointError
        # Rounding errors could make it singular.
        factors = lu_factor(scale[:, None] * matrix * scale + 1e-15 * np.eye(free.size))

        def solve(force: Vector) -> Vector:
            change = np.zeros(self._count)
            change[free] = scale * lu_solve(factors, scale * force[free], check_finite=False)
            return self._comm.bcast(change)

        return solve
